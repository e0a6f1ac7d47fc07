/* Closing and replacing descriptors. The cache's own survive a program that closes every number. */
#include "preload.h"

#include <limits.h>
#include <sys/resource.h>
#include <sys/syscall.h>

/* Ours sit in the top quarter of the first 1,024 numbers, or of the limit if that is lower. */
enum { GUARDED_DESCRIPTORS = 1 << 20, USUAL_LIMIT = 1024, OWN_SHARE = 4 };

static atomic_bool own[GUARDED_DESCRIPTORS];
static atomic_uint own_end;

/* Closing any descriptor of a file, but for an O_PATH one, drops the process's fcntl locks on it. */
static bool may_have_locks(int fd)
{
    struct flock any = {.l_type = F_WRLCK};
    return !fcntl(fd, F_OFD_GETLK, &any) && any.l_type != F_UNLCK;
}

int preload_keep_descriptor(int fd)
{
    struct rlimit limit;
    if (fd < 0 || getrlimit(RLIMIT_NOFILE, &limit))
        return fd;
    const int top = limit.rlim_cur < USUAL_LIMIT ? (int)limit.rlim_cur : USUAL_LIMIT;
    const int moved = may_have_locks(fd) ? -1 : fcntl(fd, F_DUPFD_CLOEXEC, top - top / OWN_SHARE);
    if (moved >= 0) {
        NEXT(close)(fd);
        fd = moved;
    }
    if (fd < GUARDED_DESCRIPTORS) {
        own[fd] = true;
        for (unsigned end = own_end; end <= (unsigned)fd;)
            atomic_compare_exchange_weak(&own_end, &end, (unsigned)fd + 1);
    }
    return fd;
}

void preload_drop_descriptor(int fd)
{
    if ((unsigned)fd < own_end)
        own[fd] = false;
}

static bool is_own(int fd)
{
    return (unsigned)fd < own_end && own[fd] && preload_in_own_process();
}

static void before_closing(int fd)
{
    const int before = errno;
    if (preload_forget_match(fd) && preload_has_cache() && preload_enter()) {
        preload_close_file(fd);
        preload_leave();
    }
    errno = before;
}

static int refuse(int cause)
{
    errno = cause;
    return -1;
}

HOOK(int, close, int fd)
{
    if (is_own(fd))
        return refuse(EBADF);
    before_closing(fd);
    return NEXT(close)(fd);
}

HOOK(int, fclose, FILE *stream)
{
    const int before = errno, fd = fileno(stream);
    errno = before;
    before_closing(fd);
    return NEXT(fclose)(stream);
}

HOOK(int, close_range, unsigned first, unsigned last, int flags)
{
    if (first > last)
        return refuse(EINVAL);
    for (unsigned fd = first; fd <= last && fd < own_end; fd++)
        if (!flags)
            before_closing((int)fd);
    for (unsigned fd = first; fd <= last && fd < own_end; fd++) {
        if (!is_own((int)fd))
            continue;
        if (fd > first && syscall(SYS_close_range, first, fd - 1, flags))
            return -1;
        first = fd + 1;
    }
    return first > last ? 0 : (int)syscall(SYS_close_range, first, last, flags);
}

HOOK(void, closefrom, int first)
{
    first = first < 0 ? 0 : first;
    if (hook_close_range((unsigned)first, UINT_MAX, 0))
        for (long fd = first, end = sysconf(_SC_OPEN_MAX); fd < end; fd++)
            hook_close((int)fd);
}

static bool may_replace(int fd, int target)
{
    if (is_own(target)) {
        ucache_set_error(-EBUSY, "the program tried to replace descriptor %d, which the cache uses", target);
        preload_tell_error();
        return false;
    }
    if (fd != target)
        before_closing(target);
    return true;
}

HOOK(int, dup2, int fd, int target)
{
    return may_replace(fd, target) ? NEXT(dup2)(fd, target) : refuse(EBUSY);
}

HOOK(int, dup3, int fd, int target, int flags)
{
    return may_replace(fd, target) ? NEXT(dup3)(fd, target, flags) : refuse(EBUSY);
}
