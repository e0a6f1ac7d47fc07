/* Calls that cut, extend, copy or flush a file. */
#include "preload.h"

typedef enum change_kind {
    CHANGE_OPEN,
    CHANGE_TRUNCATE,
    CHANGE_FTRUNCATE,
    CHANGE_FALLOCATE,
    CHANGE_POSIX_FALLOCATE,
    CHANGE_SENDFILE,
    CHANGE_COPY
} change_kind;

/* The arguments of one such call. */
typedef struct change {
    change_kind kind;
    int fd; /* for an open, the directory */
    const char *path;
    int flags;
    mode_t mode;
    off_t offset, length;
    int source;
    off_t *source_offset, *target_offset;
    size_t bytes;
} change;

static ssize_t make_change(void *context)
{
    const change *const call = context;
    switch (call->kind) {
    case CHANGE_OPEN:
        return NEXT(openat)(call->fd, call->path, call->flags, call->mode);
    case CHANGE_TRUNCATE:
        return NEXT(truncate)(call->path, call->length);
    case CHANGE_FTRUNCATE:
        return NEXT(ftruncate)(call->fd, call->length);
    case CHANGE_FALLOCATE:
        return NEXT(fallocate)(call->fd, call->flags, call->offset, call->length);
    case CHANGE_POSIX_FALLOCATE:
        return (errno = NEXT(posix_fallocate)(call->fd, call->offset, call->length)) ? -1 : 0;
    case CHANGE_SENDFILE:
        return NEXT(sendfile)(call->fd, call->source, call->source_offset, call->bytes);
    default:
        return NEXT(copy_file_range)(call->source, call->source_offset, call->fd, call->target_offset,
                                     call->bytes, (unsigned)call->flags);
    }
}

/* `from` is the first byte that the call may alter, other than by moving the file's end. */
static ssize_t change_file(int fd, uint64_t from, change *call)
{
    if (!preload_has_cache() || !preload_matches(fd) || !preload_enter())
        return make_change(call);
    const ssize_t result = ucache_mmap_change_file(fd, from, UINT64_MAX, make_change, call);
    if (result < 0 && errno == ESTALE)
        preload_tell_error();
    preload_leave();
    return result;
}

#define LENGTH_ONLY UINT64_MAX

static int change_path(change *call)
{
    if (!preload_has_cache() || !preload_in_own_process())
        return (int)make_change(call);
    const int fd = preload_keep_descriptor(NEXT(openat)(call->fd, call->path, O_PATH | O_CLOEXEC));
    const int result = (int)change_file(fd, LENGTH_ONLY, call);
    if (fd >= 0) {
        preload_forget_match(fd);
        preload_drop_descriptor(fd);
        NEXT(close)(fd);
    }
    return result;
}

static int open_file(int directory, const char *path, int flags, mode_t mode)
{
    change call = {.kind = CHANGE_OPEN, .fd = directory, .path = path, .flags = flags, .mode = mode};
    return flags & O_TRUNC ? change_path(&call) : (int)make_change(&call);
}

HOOK(int, openat, int directory, const char *path, int flags, ...)
{
    return open_file(directory, path, flags, MODE_AFTER(flags));
}

HOOK(int, open, const char *path, int flags, ...)
{
    return open_file(AT_FDCWD, path, flags, MODE_AFTER(flags));
}

HOOK(int, __open_2, const char *path, int flags)
{
    return open_file(AT_FDCWD, path, flags, 0);
}

HOOK(int, creat, const char *path, mode_t mode)
{
    return open_file(AT_FDCWD, path, O_CREAT | O_WRONLY | O_TRUNC, mode);
}

HOOK(int, truncate, const char *path, off_t length)
{
    return change_path(&(change){.kind = CHANGE_TRUNCATE, .fd = AT_FDCWD, .path = path, .length = length});
}

HOOK(int, ftruncate, int fd, off_t length)
{
    return (int)change_file(fd, LENGTH_ONLY, &(change){.kind = CHANGE_FTRUNCATE, .fd = fd, .length = length});
}

HOOK(int, fallocate, int fd, int mode, off_t offset, off_t length)
{
    change call = {.kind = CHANGE_FALLOCATE, .fd = fd, .flags = mode, .offset = offset, .length = length};
    return (int)change_file(fd, mode & ~FALLOC_FL_KEEP_SIZE ? (uint64_t)offset : LENGTH_ONLY, &call);
}

HOOK(int, posix_fallocate, int fd, off_t offset, off_t length)
{
    change call = {.kind = CHANGE_POSIX_FALLOCATE, .fd = fd, .offset = offset, .length = length};
    return change_file(fd, LENGTH_ONLY, &call) ? errno : 0;
}

/* The file's stores must be in it before the kernel flushes or copies it. -1 means every file. */
static int write_maps(int fd)
{
    if (!preload_has_cache() || (fd != -1 && !preload_matches(fd)) || !preload_enter())
        return 0;
    const int result = ucache_mmap_write_dirty(fd);
    if (result)
        preload_tell_error();
    preload_leave();
    return result;
}

HOOK(ssize_t, sendfile, int fd, int source, off_t *source_offset, size_t bytes)
{
    change call = {
        .kind = CHANGE_SENDFILE, .fd = fd, .source = source, .source_offset = source_offset, .bytes = bytes};
    return write_maps(source) ? -1 : change_file(fd, 0, &call);
}

HOOK(ssize_t, copy_file_range, int source, off_t *source_offset, int fd, off_t *offset, size_t bytes, int flags)
{
    change call = {.kind = CHANGE_COPY,
                   .fd = fd,
                   .flags = flags,
                   .source = source,
                   .source_offset = source_offset,
                   .target_offset = offset,
                   .bytes = bytes};
    return write_maps(source) ? -1 : change_file(fd, 0, &call);
}

HOOK(int, fsync, int fd)
{
    return write_maps(fd) ? -1 : NEXT(fsync)(fd);
}

HOOK(int, fdatasync, int fd)
{
    return write_maps(fd) ? -1 : NEXT(fdatasync)(fd);
}

HOOK(int, sync_file_range, int fd, off_t offset, off_t length, unsigned flags)
{
    return write_maps(fd) ? -1 : NEXT(sync_file_range)(fd, offset, length, flags);
}

HOOK(int, syncfs, int fd)
{
    return write_maps(-1) ? -1 : NEXT(syncfs)(fd);
}

HOOK(void, sync, void)
{
    write_maps(-1);
    NEXT(sync)();
}

HOOK_ALIAS(open64, open);
HOOK_ALIAS(openat64, openat);
HOOK_ALIAS(__open64_2, __open_2);
HOOK_ALIAS(creat64, creat);
HOOK_ALIAS(truncate64, truncate);
HOOK_ALIAS(ftruncate64, ftruncate);
HOOK_ALIAS(fallocate64, fallocate);
HOOK_ALIAS(posix_fallocate64, posix_fallocate);
HOOK_ALIAS(sendfile64, sendfile);
