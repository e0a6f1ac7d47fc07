/* Keeping a second writer off a file, without disturbing the host's own fcntl locks on it. */
#include "os.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

/* Parts are locked at this offset plus their own, far from any range that a host locks by number. */
#define UCACHE_PART_LOCKS (INT64_C(1) << 62)

typedef struct uc_parked_fd {
    struct uc_parked_fd *next;
    int fd;
    pid_t process; /* a forked child must not reuse it: the two would share one flock */
} uc_parked_fd;

static uc_parked_fd *uc_parked_fds; /* under the process lock */

static int uc_os_lock_part(int fd, uint64_t offset, uint64_t length)
{
    struct flock part = {
        .l_type = F_WRLCK, .l_start = UCACHE_PART_LOCKS + (off_t)offset, .l_len = (off_t)length};
    const int error = (int)UCACHE_SYSCALL("fcntl", fcntl(fd, F_OFD_SETLK, &part));
    if (error != -EAGAIN && error != -EACCES)
        return error;
    /* A lock on the whole file is the host's, which then keeps writers apart itself. */
    return !fcntl(fd, F_OFD_GETLK, &part) && part.l_start < UCACHE_PART_LOCKS ? 0 : -EAGAIN;
}

/* flock, because it does not meet fcntl locks. Parts share it, so that they keep out only the whole. */
int uc_os_lock_file(int fd, uint64_t offset, uint64_t length)
{
    int error = (int)UCACHE_SYSCALL("flock", flock(fd, (length ? LOCK_SH : LOCK_EX) | LOCK_NB));
    if (!error && length)
        error = uc_os_lock_part(fd, offset, length);
    return error == -EAGAIN ? -EBUSY : error;
}

/* Closing would not do: a forked child keeps the descriptor, and so the lock, alive. */
void uc_os_unlock_file(int fd)
{
    struct flock parts = {.l_type = F_UNLCK, .l_start = UCACHE_PART_LOCKS};
    fcntl(fd, F_OFD_SETLK, &parts);
    flock(fd, LOCK_UN);
}

/* The kernel names only one lock, so any lock may be hiding one of ours. */
static bool uc_os_file_has_locks(int fd)
{
    struct flock any = {.l_type = F_WRLCK, .l_len = UCACHE_PART_LOCKS};
    return !fcntl(fd, F_OFD_GETLK, &any) && any.l_type != F_UNLCK;
}

static int uc_os_unpark(uc_parked_fd **link)
{
    uc_parked_fd *const parked = *link;
    const int fd = parked->fd;
    *link = parked->next;
    free(parked);
    return fd;
}

void uc_os_close_unlocked(void)
{
    uc_os_lock_process();
    for (uc_parked_fd **link = &uc_parked_fds; *link;)
        if (uc_os_file_has_locks((*link)->fd))
            link = &(*link)->next;
        else
            uc_os_close(uc_os_unpark(link));
    uc_os_unlock_process();
}

void uc_os_close_keeping_locks(int fd)
{
    uc_os_close_unlocked();
    if (!uc_os_file_has_locks(fd)) {
        uc_os_close(fd);
        return;
    }
    uc_parked_fd *const parked = uc_os_allocate(sizeof *parked);
    if (!parked)
        return; /* better to leak a descriptor than to drop a lock */
    uc_os_lock_process();
    *parked = (uc_parked_fd){uc_parked_fds, fd, getpid()};
    uc_parked_fds = parked;
    uc_os_unlock_process();
}

int uc_os_reuse_descriptor(const struct stat *file, int access)
{
    int fd = -ENOENT;
    uc_os_lock_process();
    for (uc_parked_fd **link = &uc_parked_fds; *link; link = &(*link)->next) {
        struct stat other;
        if ((*link)->process == getpid() && !fstat((*link)->fd, &other) && other.st_dev == file->st_dev &&
            other.st_ino == file->st_ino && (fcntl((*link)->fd, F_GETFL) & O_ACCMODE) == access) {
            fd = uc_os_unpark(link);
            break;
        }
    }
    uc_os_unlock_process();
    return fd;
}
