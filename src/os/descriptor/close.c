/* Closing. The kernel drops all of a process's fcntl locks on a file when any descriptor of that file is
 * closed, so ours is parked while the host may hold one. The host can hold one only through a descriptor of its
 * own, and so there are no more parked files than it has open. */
#include "descriptor.h"

#include <stdlib.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

/* SQLite takes any lock on this byte to mean a living writer, and would then ignore a dead one's journal. */
enum { UC_SQLITE_RESERVED_BYTE = 0x40000001 };
enum { UC_USUAL_MOST_DESCRIPTORS = 1 << 20 };

typedef struct uc_fd_search {
    const uc_fd_record *file;
    int host_fd;
} uc_fd_search;

/* The kernel names only one lock, so another process's may be hiding the host's. */
bool uc_fd_may_have_locks(int fd)
{
    struct flock any = {.l_type = F_WRLCK, .l_len = UCACHE_OWN_LOCKS};
    return fcntl(fd, F_OFD_GETLK, &any) || any.l_type != F_UNLCK;
}

static bool uc_fd_is_hosts(int fd, const uc_fd_record *file)
{
    struct stat status;
    return !fstat(fd, &status) && status.st_dev == file->device && status.st_ino == file->inode &&
           !(fcntl(fd, F_GETFL) & O_PATH) && !uc_os_owns_descriptor(fd);
}

static bool uc_fd_visit_number(void *context, const char *name)
{
    uc_fd_search *const search = context;
    const int fd = (int)strtol(name, NULL, 10);
    if (uc_fd_is_hosts(fd, search->file))
        search->host_fd = fd;
    return search->host_fd >= 0;
}

/* A descriptor of the host's for the same file, or -1. */
static int uc_fd_find_hosts(const uc_fd_record *file)
{
    uc_fd_search search = {file, -1};
    if (uc_os_each_entry(UCACHE_OWN_DESCRIPTORS, uc_fd_visit_number, &search) >= 0)
        return search.host_fd;
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_NOFILE, &limit);
    for (int fd = 0; (uint64_t)fd < uc_min(limit.rlim_max, UC_USUAL_MOST_DESCRIPTORS); fd++)
        if (uc_fd_is_hosts(fd, file))
            return fd;
    return -1;
}

static bool uc_fence_set(int fence, short type)
{
    struct flock below = {.l_type = type, .l_len = UC_SQLITE_RESERVED_BYTE};
    struct flock above = {.l_type = type, .l_start = UC_SQLITE_RESERVED_BYTE + 1};
    above.l_len = UCACHE_OWN_LOCKS - above.l_start;
    const bool below_is_set = !fcntl(fence, F_OFD_SETLK, &below);
    return !fcntl(fence, F_OFD_SETLK, &above) && below_is_set;
}

/* A fence is a lock of our own that keeps other threads from taking one between our last look and the close:
 * the kernel lifts it only after it has dropped the process's. It needs a new open file, since a ring or a
 * child can keep the old one alive. */
static int uc_fence_open(int fd, const uc_fd_record *file)
{
    if (!file->regular)
        return -ENOTSUP;
    const uc_fd_link link = uc_os_link_to(fd);
    const int access = file->flags & O_ACCMODE;
    uc_os_plug_streams();
    /* A raw call, since the preload library would move it, and close the first number. */
    const long opened = syscall(SYS_openat, AT_FDCWD, link.path, access | O_CLOEXEC | O_NONBLOCK);
    const int fence = uc_fd_adopt((int)opened, UC_FD_WRITER, access);
    uc_os_unplug_streams();
    return fence;
}

/* Returns whether the file then has no other lock. A reader's fence stops only write locks, but opening for
 * writing would tell watchers of a change, and make overlayfs copy the file. */
static bool uc_fence_raise(int fence, const uc_fd_record *file)
{
    const bool writes = (file->flags & O_ACCMODE) != O_RDONLY;
    if (writes && uc_fence_set(fence, F_WRLCK))
        return true;
    return uc_fence_set(fence, F_RDLCK) && !writes && !uc_fd_may_have_locks(fence);
}

static bool uc_fd_park_if_locked(int fd, const uc_fd_record *file)
{
    const int host_fd = uc_fd_may_have_locks(fd) ? uc_fd_find_hosts(file) : -1;
    if (host_fd >= 0)
        uc_fd_park(fd, host_fd);
    return host_fd >= 0;
}

static void uc_fd_close_file(int fd, const uc_fd_record *file)
{
    if (uc_fd_park_if_locked(fd, file))
        return;
    const int fence = uc_fence_open(fd, file);
    const int host_fd = fence >= 0 && !uc_fence_raise(fence, file) ? uc_fd_find_hosts(file) : -1;
    if (host_fd >= 0) {
        uc_fence_set(fence, F_UNLCK);
        uc_fd_park(fence, host_fd);
        uc_fd_park(fd, host_fd);
        return;
    }
    uc_fd_discard(fd);
    if (fence >= 0)
        uc_fd_discard(fence);
}

/* While the host has the file open it may take a lock at any moment, and expects no fence in its way. */
static void uc_fd_close_parked(bool also_writers)
{
    if (!uc_fd_any_parked())
        return;
    uc_fd_record file;
    for (int fd = 0; (fd = uc_fd_unpark(fd, NULL, &file)) >= 0; fd++) {
        const int host_fd = uc_fd_is_hosts(file.host_fd, &file) ? file.host_fd : uc_fd_find_hosts(&file);
        uc_fd_begin();
        if (host_fd < 0 || (also_writers && (file.flags & O_ACCMODE) != O_RDONLY))
            uc_fd_close_file(fd, &file);
        else
            uc_fd_park(fd, host_fd);
        uc_fd_end();
    }
}

void uc_fd_close_abandoned(void)
{
    uc_fd_close_parked(false);
}

void uc_os_close_unlocked(void)
{
    uc_fd_close_parked(true);
}

void uc_os_close(int fd)
{
    uc_fd_record record;
    if (!uc_fd_find(fd, &record) || record.parked)
        return;
    if (record.kind != UC_FD_PLAIN)
        uc_fd_close_abandoned();
    uc_fd_begin();
    if (record.kind == UC_FD_PLAIN)
        uc_fd_discard(fd);
    else
        uc_fd_close_file(fd, &record);
    uc_fd_end();
}
