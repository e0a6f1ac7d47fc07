/* Keeping a second writer off a file, without disturbing the host's own fcntl locks on it. */
#include "os.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

static int uc_os_lock_part(int fd, uint64_t offset, uint64_t length)
{
    struct flock part = {
        .l_type = F_WRLCK, .l_start = UCACHE_OWN_LOCKS + (off_t)offset, .l_len = (off_t)length};
    const int error = (int)UCACHE_SYSCALL("fcntl", fcntl(fd, F_OFD_SETLK, &part));
    if (error == -EINVAL) /* gVisor has no such locks, so the part takes the whole file */
        return (int)UCACHE_SYSCALL("flock", flock(fd, LOCK_EX | LOCK_NB));
    if (error != -EAGAIN && error != -EACCES)
        return error;
    /* A lock on the whole file is the host's, which then keeps writers apart itself. */
    return !fcntl(fd, F_OFD_GETLK, &part) && part.l_start < UCACHE_OWN_LOCKS ? 0 : -EAGAIN;
}

/* flock, because it does not meet fcntl locks. Parts share it, so that they keep out only the whole. */
int uc_os_lock_file(int fd, uint64_t offset, uint64_t length)
{
    int error = (int)UCACHE_SYSCALL("flock", flock(fd, (length ? LOCK_SH : LOCK_EX) | LOCK_NB));
    if (!error && length)
        error = uc_os_lock_part(fd, offset, length);
    return error == -EAGAIN ? -EBUSY : error;
}

/* Closing would not do: the descriptor may be parked, or shared with a child that has not run yet. */
void uc_os_unlock_file(int fd)
{
    if (!uc_os_owns_descriptor(fd))
        return;
    struct flock parts = {.l_type = F_UNLCK, .l_start = UCACHE_OWN_LOCKS};
    fcntl(fd, F_OFD_SETLK, &parts);
    flock(fd, LOCK_UN);
}
