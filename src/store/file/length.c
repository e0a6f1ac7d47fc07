/* The file store's length: finding it, changing it, and noticing that someone else has. */
#include "file.h"

int uc_file_size(void *context, uint64_t *bytes)
{
    uc_file *const file = context;
    uc_inode_status status = {.bytes = file->bytes};
    pthread_mutex_lock(&file->mutex);
    const int error = file->fixed_size ? 0 : uc_os_inode_status(file->fd, &status);
    if (!error)
        file->bytes = status.bytes;
    *bytes = status.bytes;
    pthread_mutex_unlock(&file->mutex);
    return error;
}

/* Checks that the file can be written up to `end`. Writing to one that was cut short from outside would turn
 * the lost data into zeros, and writing past the file size limit would raise SIGXFSZ. */
static int uc_file_check_length(uc_file *file, uint64_t end)
{
    if (file->device)
        return 0;
    if (file->offset + end > uc_os_file_size_limit())
        return UCACHE_FAIL(-EFBIG, "the process's file size limit is lower; raise `ulimit -f`");
    /* A resize of our own can make the file look short for a moment. The mutex settles the doubt. */
    uc_inode_status status;
    int error = uc_os_inode_status(file->fd, &status);
    if (error || status.bytes >= file->offset + file->bytes)
        return error;
    pthread_mutex_lock(&file->mutex);
    error = uc_os_inode_status(file->fd, &status);
    const bool cut = !error && status.bytes < file->offset + file->bytes;
    pthread_mutex_unlock(&file->mutex);
    if (cut)
        return UCACHE_FAIL(-EIO,
                           "the file was cut short from outside, to %" PRIu64 " bytes; restore its length",
                           status.bytes);
    return error;
}

/* The core never writes past the end, unless `size` has since found the file shorter. */
int uc_file_begin_write(uc_file *file, uint64_t end)
{
    const uint64_t length = file->bytes;
    if (end > length)
        return UCACHE_FAIL(-EIO, "the file was cut short from outside, to %" PRIu64 " bytes", length);
    if (!file->changed)
        file->changed = true;
    return uc_file_check_length(file, end);
}

/* The caller holds the mutex. Growing never cuts off what someone else has appended. */
static int uc_file_truncate(uc_file *file, uint64_t bytes)
{
    uint64_t length = 0;
    int error = uc_os_length(file->fd, &length);
    if (!error && (bytes <= file->bytes || length < bytes))
        error = uc_os_truncate(file->fd, bytes);
    if (error)
        return error;
    file->bytes = bytes;
    file->changed = true;
    return 0;
}

int uc_file_resize(void *context, uint64_t bytes)
{
    uc_file *const file = context;
    uc_inode_status now;
    int error = uc_os_inode_status(file->fd, &now);
    if (error || ((bytes > file->bytes || bytes > now.bytes) && (error = uc_file_check_length(file, bytes))))
        return error;
    /* The file system zeroes the rest of a block that either end lies in, through the kernel's cache (F3). */
    const bool alone = file->direct && (now.bytes % file->block_bytes || bytes % file->block_bytes);
    if (alone)
        uc_write_gate_close(&file->gate);
    pthread_mutex_lock(&file->mutex);
    error = uc_file_truncate(file, bytes);
    pthread_mutex_unlock(&file->mutex);
    if (alone)
        uc_write_gate_open(&file->gate);
    return error;
}
