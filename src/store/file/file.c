/* The file store's table: transfers, length and flushes on an open file. */
#include "file.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

void uc_file_explain(uc_file *file, const char *what, const char *why)
{
    const size_t used = strlen(file->reason);
    snprintf(file->reason + used, sizeof file->reason - used, "%s%s: %s", used ? "; " : "", what, why);
    uc_log_write(&file->log, UCACHE_LOG_NOTICE, "%s: %s: %s", file->name, what, why);
}

static int uc_file_size(void *context, uint64_t *bytes)
{
    uc_file *const file = context;
    uint64_t length = file->bytes;
    pthread_mutex_lock(&file->mutex);
    const int error = file->fixed_size ? 0 : uc_os_length(file->fd, &length);
    if (!error)
        file->bytes = length;
    *bytes = length;
    pthread_mutex_unlock(&file->mutex);
    return error;
}

/* Checks that the file can be written up to `end`. Writing to one that was cut short from outside would turn
 * the lost data into zeros, and writing past the file size limit would raise SIGXFSZ. */
static int uc_file_check_length(uc_file *file, uint64_t end, uint64_t *length)
{
    if (file->device)
        return 0;
    if (file->offset + end > uc_os_file_size_limit())
        return UCACHE_FAIL(-EFBIG, "the process's file size limit is lower; raise `ulimit -f`");
    /* A resize of our own can make the file look short for a moment. The mutex settles the doubt. */
    int error = uc_os_length(file->fd, length);
    if (error || *length >= file->offset + file->bytes)
        return error;
    pthread_mutex_lock(&file->mutex);
    error = uc_os_length(file->fd, length);
    const bool cut = !error && *length < file->offset + file->bytes;
    pthread_mutex_unlock(&file->mutex);
    if (cut)
        return UCACHE_FAIL(
            -EIO, "the file was cut short from outside, to %" PRIu64 " bytes; restore its length", *length);
    return error;
}

/* The core never writes past the end, unless `size` has since found the file shorter. */
static int uc_file_check_write(uc_file *file, uint64_t end)
{
    uint64_t length = file->bytes;
    if (end > length)
        return UCACHE_FAIL(-EIO, "the file was cut short from outside, to %" PRIu64 " bytes", length);
    return uc_file_check_length(file, end, &length);
}

static int uc_file_resize(void *context, uint64_t bytes)
{
    uc_file *const file = context;
    const bool grows = bytes > file->bytes;
    uint64_t length = 0;
    int error = grows ? uc_file_check_length(file, bytes, &length) : uc_os_length(file->fd, &length);
    if (!error && !grows && length < bytes)
        error = uc_file_check_length(file, bytes, &length);
    if (error)
        return error;
    pthread_mutex_lock(&file->mutex);
    /* Growing never cuts off what someone else has appended. */
    if (!grows || length < bytes)
        error = uc_os_truncate(file->fd, bytes);
    if (!error)
        file->bytes = bytes;
    pthread_mutex_unlock(&file->mutex);
    return error;
}

static bool uc_file_is_aligned(const uc_file *file, uintptr_t address, uint64_t bytes, uint64_t offset)
{
    return !((address % uc_os_page_size()) | ((bytes | offset) % file->alignment));
}

/* Direct I/O cannot move the ragged end of a file without changing its length, so the flag is dropped for that
 * one transfer. Others that run meanwhile pass through the kernel's cache too, which stays coherent. */
static ssize_t uc_file_transfer_buffered(uc_file *file, ucache_op op, void *buffer, size_t bytes,
                                         uint64_t offset, bool from_now_on)
{
    pthread_mutex_lock(&file->mutex);
    ssize_t result = uc_os_set_flags(file->fd, 0);
    if (!result) {
        result = uc_os_transfer(file->fd, op, buffer, bytes, file->offset + offset);
        if (file->direct && ((from_now_on && result >= 0) || uc_os_set_flags(file->fd, O_DIRECT))) {
            file->direct = false;
            uc_file_explain(file, "no direct I/O, so the kernel caches pages too",
                            "the file system refused it in use");
        }
    }
    pthread_mutex_unlock(&file->mutex);
    return result;
}

static ssize_t uc_file_transfer(uc_file *file, ucache_op op, void *buffer, size_t bytes, uint64_t offset)
{
    const bool direct = atomic_load_explicit(&file->direct, memory_order_relaxed);
    if (direct && !uc_file_is_aligned(file, (uintptr_t)buffer, bytes, offset))
        return uc_file_transfer_buffered(file, op, buffer, bytes, offset, false);
    const ssize_t result = uc_os_transfer(file->fd, op, buffer, bytes, file->offset + offset);
    return direct && result == -EINVAL ? uc_file_transfer_buffered(file, op, buffer, bytes, offset, true)
                                       : result;
}

static ssize_t uc_file_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    return uc_file_transfer(context, UCACHE_OP_READ, buffer, bytes, offset);
}

static ssize_t uc_file_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    const int error = uc_file_check_write(context, offset + bytes);
    return error ? error : uc_file_transfer(context, UCACHE_OP_WRITE, (void *)buffer, bytes, offset);
}

static void uc_file_fall_back(uc_file *file, uc_engine failed, int error)
{
    if (file->slowest_engine > failed)
        return;
    char what[64];
    snprintf(what, sizeof what, "a thread uses %s, since it cannot set up %s", uc_engine_name(failed + 1),
             uc_engine_name(failed));
    pthread_mutex_lock(&file->mutex);
    if (file->slowest_engine <= failed) {
        file->slowest_engine = failed + 1;
        uc_file_explain(file, what, strerror(-error));
    }
    pthread_mutex_unlock(&file->mutex);
}

/* Whatever is not taken here comes back through read or write, which also reports why. */
static size_t uc_file_submit(void *context, ucache_io *const *requests, size_t count)
{
    uc_file *const file = context;
    uint64_t written_end = 0;
    size_t aligned = 0;
    for (; aligned < count; aligned++) {
        const ucache_io *const request = requests[aligned];
        if ((request->bytes | request->offset) % file->alignment)
            break;
        if (request->op == UCACHE_OP_WRITE)
            written_end = uc_max(written_end, request->offset + request->bytes);
    }
    if (!aligned || (written_end && uc_file_check_write(file, written_end)))
        return 0;
    for (uc_engine engine = file->engine; engine != UC_ENGINE_SYNC; engine++) {
        const ssize_t taken = uc_queue_submit(engine, file->fd, file->offset, requests, aligned);
        if (taken >= 0)
            return (size_t)taken;
        uc_file_fall_back(file, engine, (int)taken);
    }
    return 0;
}

static void uc_file_poll(void *context, uint32_t timeout_ms)
{
    (void)context;
    uc_queue_poll(timeout_ms);
}

static int uc_file_sync(void *context)
{
    uc_file *const file = context;
    int error = file->nameless ? 0 : uc_os_flush(file->fd);
    if (!error && file->name_is_new && !(error = uc_os_flush_name(file->fd)))
        file->name_is_new = false;
    return error;
}

static void uc_file_close(void *context)
{
    uc_file *const file = context;
    if (file->locked)
        uc_os_unlock_file(file->fd);
    if (file->fd >= 0 && !file->borrowed)
        uc_os_close_keeping_locks(file->fd);
    if (file->claim_fd >= 0)
        uc_os_close_keeping_locks(file->claim_fd);
    pthread_mutex_destroy(&file->mutex);
    free(file);
}

static void uc_file_describe(void *context, ucache_store_info *info)
{
    uc_file *const file = context;
    pthread_mutex_lock(&file->mutex);
    info->engine = uc_engine_name(file->engine);
    info->direct_io = file->direct;
    info->alignment = file->alignment;
    memcpy(info->reason, file->reason, sizeof info->reason);
    pthread_mutex_unlock(&file->mutex);
}

/* The change time, because no program can set it back. A device has nothing of the kind. */
static int uc_file_identify(void *context, ucache_store_identity *identity)
{
    const uc_file *const file = context;
    struct stat status;
    const int error = file->device || file->nameless ? -ENOTSUP : uc_os_stat(file->fd, &status);
    if (error)
        return error;
    const uint64_t source[] = {status.st_dev, status.st_ino, file->offset, file->fixed_size ? file->bytes : 0};
    const int64_t version[] = {status.st_ctim.tv_sec, status.st_ctim.tv_nsec, status.st_size,
                               status.st_mtim.tv_sec ^ (status.st_mtim.tv_nsec << 32)};
    memcpy(identity->source, source, sizeof source);
    memcpy(identity->version, version, sizeof version);
    identity->settle_ns = uc_os_time_to_settle_ns(status.st_ctim);
    return 0;
}

void uc_file_fill_table(uc_file *file, ucache_store *store)
{
    *store = (ucache_store){
        .name = file->name,
        .context = file,
        .size = uc_file_size,
        .resize = uc_file_resize,
        .read = uc_file_read,
        .write = uc_file_write,
        .submit = uc_file_submit,
        .poll = uc_file_poll,
        .sync = uc_file_sync,
        .close = uc_file_close,
        .describe = uc_file_describe,
        .identify = uc_file_identify,
    };
}
