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

/* A sweep stops after this many parked descriptors that must stay, and the next goes on from there. */
enum { UC_SWEEP_MOST_KEPT = 32 };

typedef struct uc_host_file {
    uc_file_id id;
    int fd;
} uc_host_file;

/* What the host had open at one look, so that a sweep needs no more. */
typedef struct uc_host_files {
    uc_host_file *files;
    size_t count, capacity;
    bool listed, incomplete;
} uc_host_files;

typedef struct uc_fd_walk {
    bool (*visit)(void *context, int fd); /* true stops the walk */
    void *context;
} uc_fd_walk;

/* The kernel names only one lock, so another process's may be hiding the host's. */
bool uc_fd_may_have_locks(int fd)
{
    struct flock any = {.l_type = F_WRLCK, .l_len = UCACHE_OWN_LOCKS};
    return fcntl(fd, F_OFD_GETLK, &any) || any.l_type != F_UNLCK;
}

static bool uc_fd_shows_hosts_lock(int fd)
{
    struct flock any = {.l_type = F_WRLCK, .l_len = UCACHE_OWN_LOCKS};
    return !fcntl(fd, F_OFD_GETLK, &any) && any.l_type != F_UNLCK && any.l_pid == getpid();
}

static bool uc_fd_lets_host_lock(int fd)
{
    return !(fcntl(fd, F_GETFL) & O_PATH) && !uc_os_owns_descriptor(fd);
}

static bool uc_fd_is_hosts(int fd, uc_file_id file)
{
    uc_file_id id;
    return !uc_os_file_id(fd, &id) && uc_is_same_file(id, file) && uc_fd_lets_host_lock(fd);
}

static bool uc_fd_visit_name(void *context, const char *name)
{
    const uc_fd_walk *const walk = context;
    return walk->visit(walk->context, (int)strtol(name, NULL, 10));
}

/* Visits every open number, and perhaps others. */
static void uc_fd_each_number(uc_fd_walk walk)
{
    if (uc_os_each_entry(UCACHE_OWN_DESCRIPTORS, uc_fd_visit_name, &walk) >= 0)
        return;
    struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
    getrlimit(RLIMIT_NOFILE, &limit);
    for (int fd = 0; (uint64_t)fd < uc_min(limit.rlim_max, UC_USUAL_MOST_DESCRIPTORS); fd++)
        if (walk.visit(walk.context, fd))
            return;
}

static bool uc_fd_note_if_hosts(void *context, int fd)
{
    uc_host_file *const wanted = context;
    if (uc_fd_is_hosts(fd, wanted->id))
        wanted->fd = fd;
    return wanted->fd >= 0;
}

/* A descriptor of the host's for the same file, or -1. */
static int uc_fd_find_hosts(uc_file_id file)
{
    uc_host_file wanted = {file, -1};
    uc_fd_each_number((uc_fd_walk){uc_fd_note_if_hosts, &wanted});
    return wanted.fd;
}

static bool uc_host_files_add(void *context, int fd)
{
    uc_host_files *const list = context;
    uc_file_id id;
    if (uc_os_file_id(fd, &id))
        return false;
    if (list->count == list->capacity) {
        const size_t capacity = 2 * list->capacity + 64;
        uc_host_file *const files = realloc(list->files, capacity * sizeof *files);
        if (!files)
            return list->incomplete = true;
        list->files = files;
        list->capacity = capacity;
    }
    list->files[list->count++] = (uc_host_file){id, fd};
    return false;
}

/* As uc_fd_find_hosts, but it may miss what was opened since the first call. */
static int uc_host_files_find(uc_host_files *list, uc_file_id file)
{
    if (!list->listed)
        uc_fd_each_number((uc_fd_walk){uc_host_files_add, list});
    list->listed = true;
    for (size_t i = 0; i < list->count; i++)
        if (uc_is_same_file(list->files[i].id, file) && uc_fd_is_hosts(list->files[i].fd, file))
            return list->files[i].fd;
    return list->incomplete ? uc_fd_find_hosts(file) : -1;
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
    if (!file->id.regular || uc_os_host_has_one_thread()) /* it is in the way of other processes too */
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
    if (!uc_fd_may_have_locks(fd))
        return false;
    const bool certain = uc_fd_shows_hosts_lock(fd);
    const int host_fd = certain ? -1 : uc_fd_find_hosts(file->id);
    if (certain || host_fd >= 0)
        uc_fd_park(fd, host_fd);
    return certain || host_fd >= 0;
}

static void uc_fd_close_file(int fd, const uc_fd_record *file)
{
    if (uc_fd_park_if_locked(fd, file))
        return;
    const int fence = uc_fence_open(fd, file);
    const int host_fd = fence >= 0 && !uc_fence_raise(fence, file) ? uc_fd_find_hosts(file->id) : -1;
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
static bool uc_fd_stays_parked(int fd, uc_fd_record *file, bool also_writers, uc_host_files *hosts)
{
    if (uc_fd_shows_hosts_lock(fd))
        return true;
    if (also_writers && (file->flags & O_ACCMODE) != O_RDONLY && !uc_fd_may_have_locks(fd))
        return false;
    if (!uc_fd_is_hosts(file->host_fd, file->id))
        file->host_fd = uc_host_files_find(hosts, file->id);
    return file->host_fd >= 0;
}

/* Returns the number at which it stopped, or 0 if it got to the end. */
static int uc_fd_sweep(int first, uint32_t most_kept, bool also_writers)
{
    uc_host_files hosts = {0};
    uc_fd_record file;
    int fd = first;
    for (uint32_t kept = 0; kept < most_kept && (fd = uc_fd_unpark(fd, NULL, &file)) >= 0; fd++) {
        const bool stays = uc_fd_stays_parked(fd, &file, also_writers, &hosts);
        uc_fd_begin();
        if (stays)
            uc_fd_park(fd, file.host_fd);
        else
            uc_fd_close_file(fd, &file);
        uc_fd_end();
        kept += stays;
    }
    free(hosts.files);
    return fd < 0 ? 0 : fd;
}

void uc_fd_close_abandoned(void)
{
    static _Atomic int next;
    if (!uc_fd_any_parked())
        return;
    const int first = next;
    next = uc_fd_sweep(first, UC_SWEEP_MOST_KEPT, false);
    if (first && !next)
        next = uc_fd_sweep(0, UC_SWEEP_MOST_KEPT, false);
}

void uc_os_close_unlocked(void)
{
    if (uc_fd_any_parked())
        uc_fd_sweep(0, UINT32_MAX, true);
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
