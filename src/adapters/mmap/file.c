/* A mapped file: the store under its shared view, which also watches for changes from outside. The store has
 * no sync, so ucache_sync on the view writes without flushing. */
#include "mmap.h"

uc_fd_path uc_path_of_descriptor(int fd)
{
    /* Not /proc/self, which loses its descriptors when the first thread ends. */
    uc_fd_path path;
    snprintf(path.text, sizeof path.text, "/proc/thread-self/fd/%d", fd);
    return path;
}

static bool uc_times_differ(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec || a.tv_nsec != b.tv_nsec;
}

/* The caller holds stamp_mutex. */
static int uc_mapped_file_compare(uc_mapped_file *file)
{
    struct stat now;
    if (!file->own_changes && !fstat(file->path_fd, &now)) {
        /* The status time shows a writer who puts the other back. But a chmod moves it too, and must not cost a
         * map. */
        file->changed_outside |= now.st_size != file->stamp.st_size ||
                                 uc_times_differ(now.st_mtim, file->stamp.st_mtim) ||
                                 (!file->mapped && uc_times_differ(now.st_ctim, file->stamp.st_ctim));
        file->stamp = now;
    }
    if (file->changed_outside && file->mapped && uc_registry()->config.sole_writer)
        return ucache_set_error(-ESTALE,
                                "%s was changed from outside the cache while it was mapped; keep other "
                                "writers away from it",
                                file->name);
    return 0;
}

int uc_mapped_file_check(uc_mapped_file *file)
{
    if (!uc_registry()->config.sole_writer)
        return 0;
    pthread_mutex_lock(&file->stamp_mutex);
    const int error = uc_mapped_file_compare(file);
    pthread_mutex_unlock(&file->stamp_mutex);
    return error;
}

int uc_mapped_file_begin_change(uc_mapped_file *file)
{
    pthread_mutex_lock(&file->stamp_mutex);
    const int error = uc_mapped_file_compare(file);
    file->own_changes += !error;
    pthread_mutex_unlock(&file->stamp_mutex);
    return error;
}

void uc_mapped_file_end_change(uc_mapped_file *file)
{
    pthread_mutex_lock(&file->stamp_mutex);
    fstat(file->path_fd, &file->stamp);
    file->own_changes--;
    pthread_mutex_unlock(&file->stamp_mutex);
}

int uc_mapped_file_follow_size(uc_mapped_file *file)
{
    int error = uc_view_follow_size(&file->shared);
    for (uc_view *view = uc_registry()->views; view && file->private_views && !error; view = view->next)
        if (view->file == file && view->overlay)
            error = uc_overlay_follow_size(view);
    return error;
}

void uc_mapped_file_await_readers(uc_mapped_file *file)
{
    pthread_rwlock_wrlock(&file->reading_lock);
    pthread_rwlock_unlock(&file->reading_lock);
}

int uc_mapped_file_refresh(uc_mapped_file *file)
{
    pthread_mutex_lock(&file->stamp_mutex);
    int error = uc_mapped_file_compare(file);
    const bool stale = !error && file->changed_outside;
    if (stale)
        file->changed_outside = false;
    pthread_mutex_unlock(&file->stamp_mutex);
    if (!stale)
        return error;
    uc_mapped_file_await_readers(file);
    if (!(error = uc_mapped_file_follow_size(file)) &&
        (error = uc_view_apply(uc_view_whole(&file->shared), ucache_invalidate)) == -EBUSY)
        return 0; /* the program's own stores win */
    pthread_mutex_lock(&file->stamp_mutex);
    file->changed_outside |= error != 0; /* so that the next call tries again */
    pthread_mutex_unlock(&file->stamp_mutex);
    return error;
}

static int uc_shared_size(void *context, uint64_t *bytes)
{
    const uc_mapped_file *const file = context;
    /* Asking is also how each file store learns of a new length. */
    const int error = file->has_writer ? file->writer.size(file->writer.context, bytes) : 0;
    return error ? error : file->reader.size(file->reader.context, bytes);
}

/* The region only ever follows the file. */
static int uc_shared_resize(void *context, uint64_t bytes)
{
    return uc_shared_size(context, &bytes);
}

static ssize_t uc_shared_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    uc_mapped_file *const file = context;
    const int error = uc_mapped_file_check(file);
    return error ? error : file->reader.read(file->reader.context, buffer, bytes, offset);
}

static ssize_t uc_shared_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    uc_mapped_file *const file = context;
    if (!file->has_writer)
        return ucache_set_error(-EBADF, "%s has no writable map", file->name);
    const int error = uc_mapped_file_begin_change(file);
    if (error)
        return error;
    pthread_rwlock_rdlock(&file->length_lock);
    /* The file is cut before the region is, and a write must not bring back what was cut. */
    uint64_t length = 0;
    ssize_t result = file->writer.size(file->writer.context, &length);
    if (!result && offset >= length)
        result = (ssize_t)bytes;
    else if (!result)
        result = file->writer.write(file->writer.context, buffer,
                                    bytes < length - offset ? bytes : length - offset, offset);
    pthread_rwlock_unlock(&file->length_lock);
    uc_mapped_file_end_change(file);
    return result;
}

/* Writes are left to uc_shared_write, which can tell when each has ended. */
static size_t uc_shared_submit(void *context, ucache_io *const *requests, size_t count)
{
    uc_mapped_file *const file = context;
    size_t reads = 0;
    while (reads < count && requests[reads]->op == UCACHE_OP_READ)
        reads++;
    return !reads || uc_mapped_file_check(file) ? 0
                                                : file->reader.submit(file->reader.context, requests, reads);
}

static void uc_shared_poll(void *context, uint32_t timeout_ms)
{
    const uc_mapped_file *const file = context;
    file->reader.poll(file->reader.context, timeout_ms);
}

static void uc_shared_describe(void *context, ucache_store_info *info)
{
    const uc_mapped_file *const file = context;
    file->reader.describe(file->reader.context, info);
}

static int uc_mapped_file_open_store(const uc_mapped_file *file, unsigned flags, ucache_store *store)
{
    const ucache_region_config config = {.flags = flags | UCACHE_NO_LOCK,
                                         .tier = flags & UCACHE_READ_ONLY ? uc_registry()->config.tier : NULL};
    const int error = ucache_open_file_store(uc_registry()->config.cache,
                                             uc_path_of_descriptor(file->path_fd).text, &config, store);
    return error ? ucache_set_error(error, "cannot reopen %s: %s", file->name, strerror(-error)) : 0;
}

int uc_mapped_file_allow_writes(uc_mapped_file *file)
{
    const int error = file->has_writer ? 0 : uc_mapped_file_open_store(file, 0, &file->writer);
    file->has_writer = !error;
    return error;
}

/* The rules for the library's descriptors, as far as they concern one that can carry no lock and no data: it is
 * not a standard stream, and is closed only while the number is still ours. */
static int uc_path_descriptor_open(const char *path)
{
    const int fd = open(path, O_PATH | O_CLOEXEC);
    if (fd < 0 || fd > STDERR_FILENO)
        return fd;
    const int moved = fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    close(fd);
    return moved;
}

static void uc_path_descriptor_close(const uc_mapped_file *file)
{
    struct stat status;
    if (!fstat(file->path_fd, &status) && status.st_dev == file->device && status.st_ino == file->inode &&
        (fcntl(file->path_fd, F_GETFL) & O_PATH))
        close(file->path_fd);
}

void uc_mapped_file_close(uc_mapped_file *file)
{
    if (file->has_writer)
        file->writer.close(file->writer.context);
    if (file->reader.close)
        file->reader.close(file->reader.context);
    uc_path_descriptor_close(file);
    pthread_mutex_destroy(&file->change_mutex);
    pthread_mutex_destroy(&file->stamp_mutex);
    pthread_rwlock_destroy(&file->length_lock);
    pthread_rwlock_destroy(&file->reading_lock);
    free(file);
}

static int uc_mapped_file_start(uc_mapped_file *file, int fd, unsigned placement)
{
    const uc_fd_path path = uc_path_of_descriptor(fd);
    file->path_fd = uc_path_descriptor_open(path.text);
    if (file->path_fd < 0 || fstat(file->path_fd, &file->stamp))
        return uc_call_failed("open", path.text);
    file->device = file->stamp.st_dev;
    file->inode = file->stamp.st_ino;
    if (readlink(path.text, file->name, sizeof file->name - 1) < 0)
        return uc_call_failed("open", path.text);
    const ucache_store store = {.name = file->name,
                                .context = file,
                                .size = uc_shared_size,
                                .resize = uc_shared_resize,
                                .read = uc_shared_read,
                                .write = uc_shared_write,
                                .submit = uc_shared_submit,
                                .poll = uc_shared_poll,
                                .describe = uc_shared_describe};
    const int error = uc_mapped_file_open_store(file, UCACHE_READ_ONLY, &file->reader);
    return error ? error : uc_view_open(&file->shared, &store, uc_registry()->config.page_size, placement);
}

int uc_mapped_file_open(int fd, uint64_t reach_bytes, unsigned placement, uc_mapped_file **file)
{
    uc_mapped_file *const made = calloc(1, sizeof *made);
    if (!made)
        return ucache_set_error(-ENOMEM, "cannot map descriptor %d: out of memory", fd);
    made->shared = (uc_view){.file = made, .reach_bytes = reach_bytes};
    pthread_mutex_init(&made->change_mutex, NULL);
    pthread_mutex_init(&made->stamp_mutex, NULL);
    pthread_rwlock_init(&made->length_lock, NULL);
    pthread_rwlock_init(&made->reading_lock, NULL);
    const int error = uc_mapped_file_start(made, fd, placement);
    if (error)
        uc_mapped_file_close(made);
    *file = error ? NULL : made;
    return error;
}
