/* A volume as a store. Writes go to new chunks that no manifest names, and sync commits them all at once. */
#include "volume.h"
#include "../nvme/nvme.h"

#include <stdio.h>
#include <stdlib.h>

static uc_commit uc_volume_view(uc_volume *volume)
{
    pthread_mutex_lock(&volume->mutex);
    const uc_commit view = volume->view;
    pthread_mutex_unlock(&volume->mutex);
    return view;
}

void uc_volume_set_view(uc_volume *volume, uc_commit view)
{
    pthread_mutex_lock(&volume->mutex);
    volume->view = view;
    pthread_mutex_unlock(&volume->mutex);
}

static int uc_volume_size(void *context, uint64_t *bytes)
{
    *bytes = uc_volume_view(context).bytes;
    return 0;
}

/* Reading. */

typedef struct uc_block_reads {
    size_t count;
    uint64_t blocks[UC_STEP_BLOCKS];
    char *data[UC_STEP_BLOCKS];
    uc_link links[UC_STEP_BLOCKS];
} uc_block_reads;

/* A writer's own commit, with a collection after it, can take the tree from under one of its reads. */
static int uc_volume_read_blocks(uc_volume *volume, const uint64_t *blocks, char *const *data, uc_link *links,
                                 size_t count)
{
    enum { TRIES = 16 };
    for (uint32_t tries = 1;; tries++) {
        uc_link root = {0};
        int error = uc_tree_find(volume, blocks, links, count, &root);
        if (!error)
            error = uc_blocks_fetch(volume, links, data, count);
        if (error != -ESTALE || tries == TRIES || uc_same_link(root, uc_volume_view(volume).root))
            return error;
    }
}

static int uc_volume_read_block(uc_volume *volume, uint64_t block, char *data)
{
    uc_link link;
    return uc_volume_read_blocks(volume, &block, &data, &link, 1);
}

static int uc_reads_finish(uc_volume *volume, uc_block_reads *reads)
{
    const size_t count = reads->count;
    reads->count = 0;
    return uc_volume_read_blocks(volume, reads->blocks, reads->data, reads->links, count);
}

/* Every offset and length is whole blocks. */
static int uc_volume_read_requests(uc_volume *volume, ucache_io *const *requests, size_t count)
{
    uc_block_reads *const reads = malloc(sizeof *reads);
    if (!reads)
        return UCACHE_VOLUME_NO_MEMORY(volume);
    reads->count = 0;
    int error = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t block = requests[i]->offset / UC_BLOCK_BYTES;
        for (const struct iovec *part = requests[i]->parts; part < requests[i]->parts + requests[i]->part_count;
             part++)
            for (size_t at = 0; !error && at < part->iov_len; at += UC_BLOCK_BYTES) {
                reads->blocks[reads->count] = block++;
                reads->data[reads->count++] = (char *)part->iov_base + at;
                if (reads->count == UC_STEP_BLOCKS)
                    error = uc_reads_finish(volume, reads);
            }
    }
    if (!error && reads->count)
        error = uc_reads_finish(volume, reads);
    free(reads);
    return error;
}

/* How much of a transfer one call moves: whole blocks, or else what lies in the first. */
static size_t uc_volume_step(uc_volume *volume, size_t bytes, uint64_t offset)
{
    const uint64_t size = uc_volume_view(volume).bytes;
    bytes = uc_min(bytes, size - uc_min(size, offset));
    return offset % UC_BLOCK_BYTES || bytes < UC_BLOCK_BYTES
               ? uc_min(bytes, UC_BLOCK_BYTES - offset % UC_BLOCK_BYTES)
               : uc_min(bytes / UC_BLOCK_BYTES, UC_STEP_BLOCKS) * UC_BLOCK_BYTES;
}

static ssize_t uc_volume_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    int error = 0;
    bytes = uc_volume_step(context, bytes, offset);
    if (bytes >= UC_BLOCK_BYTES) {
        ucache_io request = {.part_count = 1, .parts = &(struct iovec){buffer, bytes}, .offset = offset};
        error = uc_volume_read_requests(context, &(ucache_io *){&request}, 1);
    } else if (bytes) {
        char block[UC_BLOCK_BYTES];
        if (!(error = uc_volume_read_block(context, offset / UC_BLOCK_BYTES, block)))
            memcpy(buffer, block + offset % UC_BLOCK_BYTES, bytes);
    }
    return error ? error : (ssize_t)bytes;
}

/* Writing. */

/* On success the caller holds write_mutex. */
static int uc_volume_begin_change(uc_volume *volume)
{
    if (!volume->epoch)
        return UCACHE_FAIL(-EROFS, "%s was opened with UCACHE_READ_ONLY", volume->name);
    pthread_mutex_lock(&volume->write_mutex);
    const int error = volume->commit_error;
    if (!error)
        return 0;
    pthread_mutex_unlock(&volume->write_mutex);
    return UCACHE_FAIL(error, "an earlier commit failed: %s", volume->commit_cause);
}

/* All or nothing, so that no commit holds half a page. */
static int uc_volume_write_blocks(uc_volume *volume, uint64_t first, const char *data, size_t count)
{
    int error = volume->change_count + count > UC_MAX_CHANGES ? uc_tree_fold(volume) : 0;
    if (error || (error = uc_stage_reserve(volume, count)))
        return error;
    for (size_t i = 0; i < count; i++)
        uc_tree_change(volume, first + i, uc_stage_append(volume, data + i * UC_BLOCK_BYTES, 1));
    volume->changed = true;
    return 0;
}

static ssize_t uc_volume_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    uc_volume *const volume = context;
    int error = uc_volume_begin_change(volume);
    if (error)
        return error;
    const uint64_t first = offset / UC_BLOCK_BYTES;
    char block[UC_BLOCK_BYTES];
    bytes = uc_volume_step(volume, bytes, offset);
    if (bytes >= UC_BLOCK_BYTES) {
        error = uc_volume_write_blocks(volume, first, buffer, bytes / UC_BLOCK_BYTES);
    } else if (bytes && !(error = uc_volume_read_block(volume, first, block))) {
        memcpy(block + offset % UC_BLOCK_BYTES, buffer, bytes);
        error = uc_volume_write_blocks(volume, first, block, 1);
    }
    pthread_mutex_unlock(&volume->write_mutex);
    return error ? error : (ssize_t)bytes;
}

static bool uc_is_whole_blocks(const ucache_io *request)
{
    uint64_t bits = request->offset;
    for (uint32_t i = 0; i < request->part_count; i++)
        bits |= request->parts[i].iov_len;
    return bits % UC_BLOCK_BYTES == 0;
}

static ssize_t uc_volume_write_parts(uc_volume *volume, const ucache_io *request)
{
    size_t done = 0;
    for (const struct iovec *part = request->parts; part < request->parts + request->part_count; part++) {
        const ssize_t moved = uc_volume_write(volume, part->iov_base, part->iov_len, request->offset + done);
        if (moved < 0)
            return moved;
        done += (size_t)moved;
        if ((size_t)moved < part->iov_len)
            break;
    }
    return (ssize_t)done;
}

/* It finishes what it takes before it returns. The gain is that reads go to the network together. */
static size_t uc_volume_submit(void *context, ucache_io *const *requests, size_t count)
{
    size_t taken = 0;
    while (taken < count && requests[taken]->op == requests[0]->op && uc_is_whole_blocks(requests[taken]))
        taken++;
    const bool reads = taken && requests[0]->op == UCACHE_OP_READ;
    const int error = reads ? uc_volume_read_requests(context, requests, taken) : 0;
    if (error == -EBADMSG || error == -ESTALE)
        return 0; /* one by one, so that a bad chunk fails only its own pages */
    for (size_t i = 0; i < taken; i++) {
        const ssize_t result = error   ? error
                               : reads ? (ssize_t)requests[i]->bytes
                                       : uc_volume_write_parts(context, requests[i]);
        requests[i]->done(requests[i], result, result < 0 ? ucache_last_error() : NULL);
    }
    return taken;
}

/* Bytes past the end are kept zero, so growth has nothing to do. */
static int uc_volume_shrink(uc_volume *volume, uint64_t bytes)
{
    uc_change last = {.block = bytes ? (bytes - 1) / UC_BLOCK_BYTES : 0};
    const size_t kept_bytes = bytes - last.block * UC_BLOCK_BYTES;
    char block[UC_BLOCK_BYTES];
    int error = uc_tree_fold(volume);
    if (error || (kept_bytes && (error = uc_volume_read_block(volume, last.block, block))) ||
        (error = uc_stage_reserve(volume, 1)))
        return error;
    memset(block + kept_bytes, 0, UC_BLOCK_BYTES - kept_bytes);
    last.link = uc_stage_append(volume, block, 1);
    return uc_tree_cut(volume, last);
}

static int uc_volume_resize(void *context, uint64_t bytes)
{
    uc_volume *const volume = context;
    if (bytes > UCACHE_VOLUME_MAX_BYTES)
        return UCACHE_FAIL(-EFBIG, "a volume has at most 64 TiB");
    int error = uc_volume_begin_change(volume);
    if (error)
        return error;
    if (bytes < volume->view.bytes)
        error = uc_volume_shrink(volume, bytes);
    if (!error) {
        uc_volume_set_view(volume, (uc_commit){volume->view.number, bytes, volume->view.root});
        volume->changed = true;
    }
    pthread_mutex_unlock(&volume->write_mutex);
    return error;
}

/* Committing. */

/* V3. Taking an epoch twice does no harm, so one that was won and lost again unseen is not looked for. */
static int uc_edit_take_over(const uc_volume *volume, uc_manifest *manifest, bool in_doubt, void *context)
{
    (void)in_doubt, (void)context;
    if (manifest->writer == volume->writer)
        return UC_EDIT_IS_THERE;
    memmove(manifest->last_commits + 1, manifest->last_commits, (UC_PAST_EPOCHS - 1) * sizeof(uint64_t));
    manifest->last_commits[0] = manifest->head.number;
    manifest->epoch++;
    manifest->writer = volume->writer;
    manifest->settled_slots = 0;
    return 0;
}

/* V5. Only this writer commits in its epoch, so the number at which that epoch stands, or ended, decides. */
static int uc_edit_commit(const uc_volume *volume, uc_manifest *manifest, bool in_doubt, void *context)
{
    const uc_commit *const next = context;
    if (manifest->epoch > volume->epoch) {
        const uint64_t age = manifest->epoch - volume->epoch - 1;
        if (age < UC_PAST_EPOCHS && manifest->last_commits[age] == next->number)
            return UC_EDIT_IS_THERE;
        return UCACHE_FAIL(-ESTALE, "this writer is fenced off, since another has opened %s; %s", volume->name,
                           in_doubt && age >= UC_PAST_EPOCHS ? "the commit may or may not have been made first"
                                                             : "the commit was not made");
    }
    if (manifest->writer == volume->writer && manifest->head.number == next->number)
        return UC_EDIT_IS_THERE;
    if (manifest->writer != volume->writer || manifest->head.number != next->number - 1)
        return UCACHE_FAIL(-ESTALE, "the manifest of %s was replaced by an older one", volume->name);
    manifest->head = *next;
    manifest->settled_slots = volume->stage_slot;
    return 0;
}

static int uc_volume_commit(uc_volume *volume)
{
    int error = uc_tree_fold(volume);
    if (error || (error = uc_stage_upload(volume)))
        return error;
    uc_commit next = volume->view;
    next.number++;
    if ((error = uc_manifest_update(volume, uc_edit_commit, &next)))
        return error;
    uc_volume_set_view(volume, next);
    volume->changed = false;
    return 0;
}

/* A failure is final: its PUT may yet arrive, and one number must never stand for two commits. */
static int uc_volume_sync(void *context)
{
    uc_volume *const volume = context;
    int error = uc_volume_begin_change(volume);
    if (error)
        return error;
    if (volume->changed && (error = uc_volume_commit(volume))) {
        volume->commit_error = error;
        snprintf(volume->commit_cause, sizeof volume->commit_cause, "%.*s", UC_HTTP_CAUSE_BYTES - 1,
                 ucache_last_error());
    }
    pthread_mutex_unlock(&volume->write_mutex);
    return error;
}

/* Opening. */

static void uc_volume_close(void *context)
{
    uc_volume_free(context);
}

static void uc_volume_describe(void *context, ucache_store_info *info)
{
    uc_volume *const volume = context;
    uc_http_describe(volume->client, info);
    info->engine = "volume";
    info->atomic_sync = true;
}

static int uc_volume_identify(void *context, ucache_store_identity *identity)
{
    uc_volume *const volume = context;
    const uint64_t number = uc_volume_view(volume).number;
    *identity = (ucache_store_identity){.source = "volume"};
    memcpy(identity->source + sizeof(uint64_t), &volume->id, sizeof volume->id);
    memcpy(identity->version, &number, sizeof number);
    return 0;
}

static int uc_volume_become_writer(uc_volume *volume, bool create)
{
    if (*volume->snapshot)
        return UCACHE_FAIL(-EROFS, "%s is a snapshot: map it with UCACHE_READ_ONLY", volume->name);
    volume->changes = calloc(UC_CHANGE_SLOTS, sizeof *volume->changes);
    volume->stage = calloc(UC_STAGE_BLOCKS, UC_BLOCK_BYTES);
    if (!volume->changes || !volume->stage)
        return UCACHE_VOLUME_NO_MEMORY(volume);
    int error = create ? uc_manifest_create(volume, 0) : 0;
    if ((error && error != -EEXIST) || (error = uc_os_random_token(&volume->writer)) ||
        (error = uc_manifest_update(volume, uc_edit_take_over, NULL)))
        return error;
    volume->epoch = volume->manifest.epoch;
    return 0;
}

int uc_volume_open(const char *url, const ucache_region_config *config, ucache_store *store)
{
    if (config->offset || config->length || (config->flags & UCACHE_NVME_FLAGS))
        return UCACHE_FAIL(-EINVAL, "offset, length and the NVMe flags are for files, not volumes");
    uc_volume *volume;
    int error = uc_volume_connect(url, config->remote, &volume);
    if (error)
        return error;
    const bool writes = !(config->flags & UCACHE_READ_ONLY);
    if (!(volume->nodes = calloc((size_t)UC_NODE_SETS * UC_NODE_WAYS, sizeof *volume->nodes)))
        error = UCACHE_VOLUME_NO_MEMORY(volume);
    else
        error =
            writes ? uc_volume_become_writer(volume, config->flags & UCACHE_CREATE) : uc_manifest_load(volume);
    if (error || (error = uc_manifest_choose(volume, volume->snapshot, &volume->view))) {
        uc_volume_free(volume);
        return error;
    }
    *store = (ucache_store){.name = volume->name,
                            .context = volume,
                            .size = uc_volume_size,
                            .resize = writes ? uc_volume_resize : NULL,
                            .read = uc_volume_read,
                            .write = writes ? uc_volume_write : NULL,
                            .submit = uc_volume_submit,
                            .sync = writes ? uc_volume_sync : NULL,
                            .close = uc_volume_close,
                            .describe = uc_volume_describe,
                            .identify = uc_volume_identify};
    return 0;
}

uc_volume *uc_volume_of_reader(const ucache_store *store)
{
    return store->read == uc_volume_read && !((uc_volume *)store->context)->epoch ? store->context : NULL;
}
