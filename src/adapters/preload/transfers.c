/* The read and write calls, in all their forms. */
#include "preload.h"

#include <limits.h>

typedef struct file_call {
    bool writes;
    int fd;
    off_t offset; /* -1: the descriptor's own */
    int flags;    /* of preadv2 and pwritev2 */
    bool matches;
} file_call;

static ssize_t move_in_kernel(const file_call *call, void *buffer, size_t bytes, off_t offset)
{
    const struct iovec part = {buffer, bytes};
    if (call->flags)
        return (call->writes ? NEXT(pwritev2) : NEXT(preadv2))(call->fd, &part, 1, offset, call->flags);
    if (call->writes)
        return offset < 0 ? NEXT(write)(call->fd, buffer, bytes)
                          : NEXT(pwrite)(call->fd, buffer, bytes, offset);
    return offset < 0 ? NEXT(read)(call->fd, buffer, bytes) : NEXT(pread)(call->fd, buffer, bytes, offset);
}

static ssize_t move_in_cache(const file_call *call, void *buffer, size_t bytes, off_t offset)
{
    if (call->flags & ~(RWF_HIPRI | RWF_DSYNC | RWF_SYNC)) {
        errno = EOPNOTSUPP;
        return -1;
    }
    if (!call->writes)
        return preload_cache() ? ucache_pread(call->fd, buffer, bytes, offset) : -1;
    const ssize_t written = ucache_pwrite(call->fd, buffer, bytes, offset);
    if (written <= 0)
        return written;
    preload_session()->tally->written_through_bytes += (uint64_t)written;
    return (call->flags & (RWF_DSYNC | RWF_SYNC)) && NEXT(fsync)(call->fd) ? -1 : written;
}

static ssize_t move_piece(const void *context, void *buffer, size_t bytes, size_t done)
{
    const file_call *const call = context;
    const off_t offset = call->offset < 0 ? -1 : call->offset + (off_t)done;
    if (!call->matches || !preload_enter())
        return move_in_kernel(call, buffer, bytes, offset);
    const int before = errno;
    const ssize_t moved = move_in_cache(call, buffer, bytes, offset);
    if (moved >= 0)
        errno = before;
    else if (errno == ESTALE || errno == EIO || errno == ENOMEM || errno == ENOBUFS)
        preload_tell_error();
    preload_leave();
    return moved;
}

/* False if the call is none of our business. */
static bool serve(file_call call, const struct iovec *parts, int count, ssize_t *result)
{
    if (count <= 0 || count > IOV_MAX || !parts || call.offset < -1)
        return false;
    call.matches = preload_matches(call.fd);
    const bool bounces = preload_needs_bounce(parts, (size_t)count);
    if (!bounces && !call.matches)
        return false;
    if (!bounces && count == 1) {
        *result = move_piece(&call, parts->iov_base, parts->iov_len, 0);
        return true;
    }
    /* A second read of a pipe or a socket could wait. */
    struct stat status;
    const bool fills = !call.writes && !fstat(call.fd, &status) && !S_ISFIFO(status.st_mode) &&
                       !S_ISSOCK(status.st_mode) && !S_ISCHR(status.st_mode);
    *result = preload_bounce(&(transfer){call.writes, fills, parts, (size_t)count, move_piece, &call});
    return true;
}

/* Each pair of hooks differs only in its direction. */
#define TRANSFER_HOOKS(name, direction)                                                                        \
    HOOK(ssize_t, name, int fd, void *buffer, size_t bytes)                                                    \
    {                                                                                                          \
        ssize_t result;                                                                                        \
        const file_call call = {.writes = (direction), .fd = fd, .offset = -1};                                \
        return serve(call, &(struct iovec){buffer, bytes}, 1, &result) ? result                                \
                                                                       : NEXT(name)(fd, buffer, bytes);        \
    }                                                                                                          \
    HOOK(ssize_t, p##name, int fd, void *buffer, size_t bytes, off_t offset)                                   \
    {                                                                                                          \
        ssize_t result;                                                                                        \
        const file_call call = {.writes = (direction), .fd = fd, .offset = offset};                            \
        return offset >= 0 && serve(call, &(struct iovec){buffer, bytes}, 1, &result)                          \
                   ? result                                                                                    \
                   : NEXT(p##name)(fd, buffer, bytes, offset);                                                 \
    }                                                                                                          \
    HOOK(ssize_t, name##v, int fd, const struct iovec *parts, int count)                                       \
    {                                                                                                          \
        ssize_t result;                                                                                        \
        const file_call call = {.writes = (direction), .fd = fd, .offset = -1};                                \
        return serve(call, parts, count, &result) ? result : NEXT(name##v)(fd, parts, count);                  \
    }                                                                                                          \
    HOOK(ssize_t, p##name##v, int fd, const struct iovec *parts, int count, off_t offset)                      \
    {                                                                                                          \
        ssize_t result;                                                                                        \
        const file_call call = {.writes = (direction), .fd = fd, .offset = offset};                            \
        return offset >= 0 && serve(call, parts, count, &result) ? result                                      \
                                                                 : NEXT(p##name##v)(fd, parts, count, offset); \
    }                                                                                                          \
    HOOK(ssize_t, p##name##v2, int fd, const struct iovec *parts, int count, off_t offset, int flags)          \
    {                                                                                                          \
        ssize_t result;                                                                                        \
        const file_call call = {.writes = (direction), .fd = fd, .offset = offset, .flags = flags};            \
        return serve(call, parts, count, &result) ? result                                                     \
                                                  : NEXT(p##name##v2)(fd, parts, count, offset, flags);        \
    }

TRANSFER_HOOKS(read, false)
TRANSFER_HOOKS(write, true)

HOOK_ALIAS(pread64, pread);
HOOK_ALIAS(pwrite64, pwrite);
HOOK_ALIAS(preadv64, preadv);
HOOK_ALIAS(pwritev64, pwritev);
HOOK_ALIAS(preadv64v2, preadv2);
HOOK_ALIAS(pwritev64v2, pwritev2);

HOOK(ssize_t, __read_chk, int fd, void *buffer, size_t bytes, size_t capacity)
{
    return hook_read(fd, buffer, preload_within(bytes, capacity));
}

HOOK(ssize_t, __pread_chk, int fd, void *buffer, size_t bytes, off_t offset, size_t capacity)
{
    return hook_pread(fd, buffer, preload_within(bytes, capacity), offset);
}
HOOK_ALIAS(__pread64_chk, __pread_chk);
