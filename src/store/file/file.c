/* The file store's table, and its calls that move no bytes: sync, close and the descriptions. */
#include "file.h"

#include <stdio.h>
#include <stdlib.h>

void uc_file_explain(uc_file *file, const char *what, const char *why)
{
    const size_t used = strlen(file->reason);
    snprintf(file->reason + used, sizeof file->reason - used, "%s%s: %s", used ? "; " : "", what, why);
    uc_log_write(&file->log, UCACHE_LOG_NOTICE, "%s: %s: %s", file->name, what, why);
}

/* Nothing reads the kernel's copies of a part's edges, so they go once they are clean. */
static void uc_file_drop_edges(const uc_file *file)
{
    const uc_file_range direct = uc_file_direct_writes(file);
    uc_os_drop_cached_range(file->fd, file->offset, direct.from);
    uc_os_drop_cached_range(file->fd, file->offset + direct.to, file->bytes - direct.to);
}

/* A flush through one descriptor covers what was written through the other, and its errors. */
static int uc_file_sync(void *context)
{
    uc_file *const file = context;
    int error = file->nameless ? 0 : uc_os_flush(file->fd);
    if (!error && file->name_is_new && !(error = uc_os_flush_name(file->fd)))
        file->name_is_new = false;
    if (file->part && file->direct && file->changed)
        uc_file_drop_edges(file);
    return error ? error : uc_file_check_name(file);
}

static void uc_file_close(void *context)
{
    uc_file *const file = context;
    if (file->locked)
        uc_os_unlock_file(file->fd);
    uc_file_close_buffered(file);
    if (file->fd >= 0 && !file->borrowed)
        uc_os_close(file->fd);
    if (file->claim_fd >= 0)
        uc_os_close(file->claim_fd);
    pthread_mutex_destroy(&file->mutex);
    pthread_mutex_destroy(&file->partial_sector_mutex);
    uc_write_gate_destroy(&file->gate);
    free(file->path);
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
    if (S_ISDIR(status.st_mode)) /* the placeholder that a forked child has */
        return -EBADF;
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
