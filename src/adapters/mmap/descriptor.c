/* Reads and changes through a descriptor, kept in agreement with the file's maps. A change is made to the
 * file first, on the caller's own descriptor, so its flags, limits and errors are the kernel's. */
#include "mmap.h"

/* Takes the read lock. NULL if the file is not cached, or the descriptor is bad. */
static uc_mapped_file *uc_lock_file_behind(int fd)
{
    struct stat status;
    const bool valid = !fstat(fd, &status);
    uc_registry_read();
    return valid ? uc_registry_find(&status) : NULL;
}

static bool uc_is_cached_file(int fd)
{
    const bool cached = uc_lock_file_behind(fd);
    uc_registry_unlock();
    return cached;
}

static ssize_t uc_posix_count(ssize_t result)
{
    return result < 0 ? uc_posix((int)result) : result;
}

static int uc_check_transfer(const void *buffer, size_t bytes, off_t offset)
{
    if (offset < -1)
        return ucache_set_error(-EINVAL, "an offset cannot be less than -1");
    /* Its fault could wait for a lock, in the kernel or the cache, that the transfer itself holds. */
    if (ucache_mmap_region(buffer, bytes))
        return ucache_set_error(-EFAULT, "the buffer is in a map; copy through ordinary memory");
    return 0;
}

/* Returns with the read lock held. */
static int uc_lock_file_to_read(int fd, const struct stat *status, uc_mapped_file **file)
{
    int error = 0;
    uc_registry_read();
    while (!error &&
           (!(*file = uc_registry_find(status)) || (uint64_t)status->st_size > (*file)->shared.reach_bytes)) {
        uc_registry_unlock();
        uc_registry_write();
        error = uc_registry_attach(fd, status, 0, file);
        uc_registry_unlock();
        uc_registry_read();
    }
    return error;
}

static ssize_t uc_read_file(uc_mapped_file *file, int fd, void *buffer, size_t bytes, off_t offset)
{
    pthread_mutex_lock(&file->change_mutex);
    ssize_t result = uc_mapped_file_refresh(file);
    if (!result && offset < 0) {
        const off_t position = lseek(fd, 0, SEEK_CUR);
        if ((result = ucache_read(file->shared.region, buffer, bytes, (uint64_t)position)) > 0)
            lseek(fd, result, SEEK_CUR);
    }
    pthread_rwlock_rdlock(&file->reading_lock);
    pthread_mutex_unlock(&file->change_mutex);
    if (!result && offset >= 0)
        result = ucache_read(file->shared.region, buffer, bytes, (uint64_t)offset);
    pthread_rwlock_unlock(&file->reading_lock);
    return result;
}

ssize_t ucache_pread(int fd, void *buffer, size_t bytes, off_t offset)
{
    ssize_t result = uc_check_transfer(buffer, bytes, offset);
    if (result)
        return uc_posix_count(result);
    struct stat status;
    const int flags = fcntl(fd, F_GETFL);
    /* Files in /proc and /sys have no blocks, and a length that means nothing. */
    if (flags < 0 || (flags & O_PATH) || (flags & O_ACCMODE) == O_WRONLY || !buffer || fstat(fd, &status) ||
        !S_ISREG(status.st_mode) || (!status.st_blocks && !uc_is_cached_file(fd)))
        return offset < 0 ? read(fd, buffer, bytes) : pread(fd, buffer, bytes, offset);
    uc_mapped_file *file;
    if (!(result = uc_lock_file_to_read(fd, &status, &file)))
        result = uc_read_file(file, fd, buffer, bytes, offset);
    uc_registry_unlock();
    return uc_posix_count(result);
}

typedef struct uc_file_change {
    uint64_t start, bytes;
    ssize_t (*make)(void *context);
    void *context;
    /* Brings the cached bytes up to date, given the result of `make`. */
    int (*follow)(uc_mapped_file *file, const struct uc_file_change *change, ssize_t result);
    bool may_cut;
} uc_file_change;

static uc_view_part uc_changed_part(uc_mapped_file *file, const uc_file_change *change)
{
    return (uc_view_part){&file->shared, change->start,
                          change->bytes > ~change->start ? UINT64_MAX : change->start + change->bytes};
}

static ssize_t uc_make_change(uc_mapped_file *file, const uc_file_change *change)
{
    uc_mapped_file_await_readers(file);
    int error = uc_mapped_file_refresh(file);
    if (error || (error = uc_view_apply(uc_changed_part(file, change), ucache_sync)) ||
        (error = uc_mapped_file_begin_change(file)))
        return error;
    if (change->may_cut)
        pthread_rwlock_wrlock(&file->length_lock);
    ssize_t result = change->make(change->context);
    if (result < 0)
        result = uc_call_failed("change", file->name);
    if (change->may_cut)
        pthread_rwlock_unlock(&file->length_lock);
    uc_mapped_file_end_change(file);
    /* Even after a failure, which may have come part of the way. */
    if (!(error = uc_mapped_file_follow_size(file)))
        error = change->follow(file, change, result);
    return error ? error : result;
}

static ssize_t uc_change_behind(int fd, const uc_file_change *change)
{
    uc_mapped_file *const file = uc_lock_file_behind(fd);
    if (!file) {
        /* A regular file keeps the lock, so that no map can start in the middle of the change. */
        struct stat status;
        const bool may_block = fstat(fd, &status) || !S_ISREG(status.st_mode);
        if (may_block)
            uc_registry_unlock();
        const ssize_t result = change->make(change->context);
        if (!may_block)
            uc_registry_unlock();
        return result;
    }
    pthread_mutex_lock(&file->change_mutex);
    const ssize_t result = uc_make_change(file, change);
    pthread_mutex_unlock(&file->change_mutex);
    uc_registry_unlock();
    return uc_posix_count(result);
}

static int uc_drop_changed(uc_mapped_file *file, const uc_file_change *change, ssize_t result)
{
    (void)result;
    return uc_view_apply(uc_changed_part(file, change), ucache_invalidate);
}

ssize_t ucache_mmap_change_file(int fd, uint64_t offset, uint64_t bytes, ssize_t (*change)(void *context),
                                void *context)
{
    if (!change)
        return uc_posix(ucache_set_error(-EINVAL, "ucache_mmap_change_file was given no function"));
    return uc_change_behind(fd, &(uc_file_change){offset, bytes, change, context, uc_drop_changed, true});
}

typedef struct uc_write_call {
    int fd;
    const void *buffer;
    size_t bytes;
    off_t offset;
} uc_write_call;

static ssize_t uc_make_write(void *context)
{
    const uc_write_call *const call = context;
    return call->offset < 0 ? write(call->fd, call->buffer, call->bytes)
                            : pwrite(call->fd, call->buffer, call->bytes, call->offset);
}

static int uc_follow_write(uc_mapped_file *file, const uc_file_change *change, ssize_t written)
{
    const uc_write_call *const call = change->context;
    if (written <= 0)
        return 0;
    const int flags = fcntl(call->fd, F_GETFL);
    const uint64_t end = flags & O_APPEND   ? ucache_size(file->shared.region)
                         : call->offset < 0 ? (uint64_t)lseek(call->fd, 0, SEEK_CUR)
                                            : (uint64_t)(call->offset + written);
    const uc_view_part part = {&file->shared, end - (uint64_t)written, end};
    int error =
        uc_view_mapped_bytes(uc_view_whole(part.view), true) ? -EBUSY : uc_view_apply(part, ucache_invalidate);
    if (error != -EBUSY)
        return error;
    /* The pages may hold stores, and a write of them may just have undone ours. So repeat it from the cache. */
    if ((error = uc_mapped_file_allow_writes(file)) || (error = uc_view_store(part, call->buffer)) ||
        (error = uc_view_apply(part, ucache_sync)))
        return error;
    return (flags & O_DSYNC) && fdatasync(call->fd) ? uc_call_failed("flush", file->name) : 0;
}

ssize_t ucache_pwrite(int fd, const void *buffer, size_t bytes, off_t offset)
{
    uc_write_call call = {fd, buffer, bytes, offset};
    const int error = uc_check_transfer(buffer, bytes, offset);
    return error ? uc_posix(error)
                 : uc_change_behind(fd, &(uc_file_change){0, 0, uc_make_write, &call, uc_follow_write, false});
}

int ucache_mmap_write_dirty(int fd)
{
    const uc_mapped_file *const only = uc_lock_file_behind(fd);
    int first_error = 0;
    for (uc_view *view = uc_registry()->views; view; view = view->next) {
        if (view->overlay || (fd != -1 && view->file != only) ||
            !uc_view_mapped_bytes(uc_view_whole(view), true))
            continue;
        pthread_mutex_lock(&view->file->change_mutex);
        uc_mapped_file_refresh(view->file); /* if it is refused, so is any write below */
        pthread_mutex_unlock(&view->file->change_mutex);
        const int error = uc_view_apply(uc_view_whole(view), ucache_sync);
        first_error = first_error ? first_error : error;
    }
    uc_registry_unlock();
    return uc_posix(first_error);
}

int ucache_mmap_forget_file(int fd)
{
    struct stat status;
    if (fstat(fd, &status))
        return uc_posix(uc_call_failed("forget", "a file"));
    uc_registry_write();
    uc_mapped_file *const file = uc_registry_find(&status);
    if (file)
        uc_registry_release(&file->shared);
    uc_registry_unlock();
    return 0;
}
