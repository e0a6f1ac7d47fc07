/* The tier's table: cuts transfers into blocks, and sends each to the stage, the SSD or the source. */
#include "tier.h"

#include <stdio.h>
#include <stdlib.h>

enum { UC_TIER_STACK_PIECES = 16 };
enum { UC_TIER_NEXT, UC_TIER_STORE }; /* the scratch words of a request that waits for poll */

/* Submitting only collects, so that all of a batch's misses reach the source together. */
static _Thread_local ucache_io *uc_tier_first_waiting, *uc_tier_last_waiting;

static void *uc_tier_scratch(const ucache_io *io, size_t word)
{
    void *pointer;
    memcpy(&pointer, &io->scratch[word], sizeof pointer);
    return pointer;
}

static void uc_tier_set_scratch(ucache_io *io, size_t word, void *pointer)
{
    memcpy(&io->scratch[word], &pointer, sizeof pointer);
}

void uc_tier_read_ssd(uc_tier *tier, uc_tier_batch *batch)
{
    if (uc_tier_batch_move(batch, &tier->ssd, UCACHE_OP_READ, UC_TIER_TO_SSD))
        uc_tier_explain(tier, "some reads failed", batch->cause);
    for (uc_tier_piece *piece = batch->pieces; piece < batch->pieces + batch->count; piece++)
        if (piece->route == UC_TIER_TO_SSD && !piece->error && uc_tier_checksum(piece) != piece->checksum)
            piece->error = -EBADMSG;
}

static void uc_tier_read_copies(uc_tier *tier, uc_tier_view view, uc_tier_batch *batch)
{
    uc_tier_piece *const end = batch->pieces + batch->count;
    for (uc_tier_piece *piece = batch->pieces; piece < end; piece++)
        if (piece->route == UC_TIER_TO_SOURCE && uc_tier_find(tier, view.epoch, piece))
            piece->route = UC_TIER_TO_SSD;
    /* After the search: a writer that has taken the epoch over may have added newer blocks to it. */
    bool usable = uc_tier_view_holds(tier, view);
    if (usable)
        uc_tier_read_ssd(tier, batch);
    for (const uc_tier_piece *piece = batch->pieces; tier->whole_requests && piece < end; piece++)
        usable &= piece->route == UC_TIER_TO_SSD && !piece->error;
    uint64_t read_bytes = 0;
    for (uc_tier_piece *piece = batch->pieces; piece < end; piece++) {
        if (piece->route != UC_TIER_TO_SSD)
            continue;
        if (piece->error)
            uc_tier_forget(tier, piece->offset / UC_TIER_BLOCK_BYTES, piece->offset / UC_TIER_BLOCK_BYTES + 1);
        piece->route = usable && !piece->error ? UC_TIER_DONE : UC_TIER_TO_SOURCE;
        read_bytes += piece->route == UC_TIER_DONE ? piece->bytes : 0;
    }
    tier->read_bytes += read_bytes;
}

static int uc_tier_read_through(uc_tier *tier, uc_tier_batch *batch)
{
    const uc_tier_view view = uc_tier_look(tier);
    if (view.epoch)
        uc_tier_read_copies(tier, view, batch);
    const int error = uc_tier_batch_move(batch, &tier->source, UCACHE_OP_READ, UC_TIER_TO_SOURCE);
    if (view.epoch)
        uc_tier_offer_batch(tier, view, batch);
    return error ? UCACHE_FAIL(error, "%s", batch->cause) : 0;
}

int uc_tier_write_through(uc_tier *tier, uc_tier_batch *batch)
{
    const uc_tier_piece *piece = batch->pieces, *const end = piece + batch->count;
    while (piece < end && piece->route != UC_TIER_TO_SOURCE)
        piece++;
    if (piece == end)
        return 0;
    const uc_tier_view view = uc_tier_begin_change(tier);
    while (piece < end) {
        const uint64_t start = piece->offset;
        uint64_t offset = start;
        for (; piece < end && piece->route == UC_TIER_TO_SOURCE && piece->offset == offset; piece++)
            offset += piece->bytes;
        if (offset == start)
            piece++;
        else
            uc_tier_forget(tier, start / UC_TIER_BLOCK_BYTES, uc_divide_up(offset, UC_TIER_BLOCK_BYTES));
    }
    const int error = uc_tier_batch_move(batch, &tier->source, UCACHE_OP_WRITE, UC_TIER_TO_SOURCE);
    uc_tier_end_change(tier);
    uc_tier_offer_batch(tier, view, batch);
    return error ? UCACHE_FAIL(error, "%s", batch->cause) : 0;
}

/* Appends the request's pieces, or with no `pieces` only counts them. Returns the new count. */
static size_t uc_tier_cut(const ucache_io *io, uc_tier_piece *pieces, size_t count)
{
    uint64_t offset = io->offset;
    for (const struct iovec *part = io->parts; part < io->parts + io->part_count; part++)
        for (size_t done = 0; done < part->iov_len; count++) {
            const uint32_t bytes =
                (uint32_t)uc_min(part->iov_len - done, UC_TIER_BLOCK_BYTES - offset % UC_TIER_BLOCK_BYTES);
            if (pieces)
                pieces[count] = (uc_tier_piece){.data = (char *)part->iov_base + done,
                                                .offset = offset,
                                                .bytes = bytes,
                                                .route = UC_TIER_TO_SOURCE};
            done += bytes, offset += bytes;
        }
    return count;
}

/* On failure the message is the first cause, and each piece that was not moved has an error. */
static int uc_tier_run_pieces(uc_tier *tier, uc_tier_batch *batch, ucache_op op)
{
    const int error = tier->stage ? uc_tier_stage_transfer(tier, batch, op) : 0;
    for (size_t i = 0; error && i < batch->count; i++)
        if (batch->pieces[i].route == UC_TIER_TO_SOURCE)
            batch->pieces[i].error = -EAGAIN; /* the caller asks again, for this alone */
    if (error)
        return error;
    return op == UCACHE_OP_READ ? uc_tier_read_through(tier, batch) : uc_tier_write_through(tier, batch);
}

/* A page's blocks may go partly to the stage and partly to the source, so no commit may fall between them. */
static int uc_tier_run(uc_tier *tier, uc_tier_batch *batch, ucache_op op)
{
    if (op == UCACHE_OP_READ || !tier->atomic_sync)
        return uc_tier_run_pieces(tier, batch, op);
    pthread_mutex_lock(&tier->commit_mutex);
    const int error = uc_tier_run_pieces(tier, batch, op);
    pthread_mutex_unlock(&tier->commit_mutex);
    return error;
}

static ssize_t uc_tier_transfer(uc_tier *tier, ucache_op op, void *buffer, size_t bytes, uint64_t offset)
{
    uc_tier_piece pieces[UC_TIER_STACK_PIECES];
    uc_tier_request requests[UC_TIER_STACK_PIECES];
    struct iovec parts[UC_TIER_STACK_PIECES], whole = {buffer, bytes};
    const ucache_io io = {.part_count = 1, .parts = &whole, .offset = offset};
    uc_tier_batch batch = {.pieces = pieces, .requests = requests, .parts = parts};
    const size_t count = uc_tier_cut(&io, NULL, 0);
    if (count > UC_TIER_STACK_PIECES && !uc_tier_batch_allocate(&batch, count))
        whole.iov_len = UC_TIER_STACK_PIECES * UC_TIER_BLOCK_BYTES - offset % UC_TIER_BLOCK_BYTES;
    batch.count = uc_tier_cut(&io, batch.pieces, 0);
    const int error = uc_tier_run(tier, &batch, op);
    if (batch.pieces != pieces)
        free(batch.pieces);
    return error ? error : (ssize_t)whole.iov_len;
}

static ssize_t uc_tier_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    uc_tier *const tier = context;
    return tier->usable ? uc_tier_transfer(tier, UCACHE_OP_READ, buffer, bytes, offset)
                        : tier->source.read(tier->source.context, buffer, bytes, offset);
}

static ssize_t uc_tier_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    uc_tier *const tier = context;
    return tier->usable ? uc_tier_transfer(tier, UCACHE_OP_WRITE, (void *)buffer, bytes, offset)
                        : tier->source.write(tier->source.context, buffer, bytes, offset);
}

static size_t uc_tier_submit(void *context, ucache_io *const *requests, size_t count)
{
    uc_tier *const tier = context;
    if (!tier->usable)
        return tier->source.submit ? tier->source.submit(tier->source.context, requests, count) : 0;
    for (size_t i = 0; i < count; i++) {
        uc_tier_set_scratch(requests[i], UC_TIER_NEXT, NULL);
        uc_tier_set_scratch(requests[i], UC_TIER_STORE, tier);
        if (uc_tier_first_waiting)
            uc_tier_set_scratch(uc_tier_last_waiting, UC_TIER_NEXT, requests[i]);
        else
            uc_tier_first_waiting = requests[i];
        uc_tier_last_waiting = requests[i];
    }
    return count;
}

/* Runs the leading requests that are of one tier and one kind, and returns the next. Without memory they end
 * with nothing moved, and come back through read and write. */
static ucache_io *uc_tier_run_waiting(ucache_io *first)
{
    uc_tier *const tier = uc_tier_scratch(first, UC_TIER_STORE);
    uc_tier_batch batch = {0};
    size_t count = 0;
    ucache_io *end = first;
    for (; end && end->op == first->op && uc_tier_scratch(end, UC_TIER_STORE) == tier;
         end = uc_tier_scratch(end, UC_TIER_NEXT))
        count = uc_tier_cut(end, NULL, count);
    char cause[UC_TIER_CAUSE_BYTES] = "";
    if (count && uc_tier_batch_allocate(&batch, count)) {
        for (const ucache_io *io = first; io != end; io = uc_tier_scratch(io, UC_TIER_NEXT))
            batch.count = uc_tier_cut(io, batch.pieces, batch.count);
        if (uc_tier_run(tier, &batch, first->op))
            snprintf(cause, sizeof cause, "%s", ucache_last_error());
    }
    size_t next_piece = 0;
    for (ucache_io *io = first, *next; io != end; io = next) {
        next = uc_tier_scratch(io, UC_TIER_NEXT);
        int error = 0;
        size_t bytes = 0;
        for (; bytes < io->bytes && next_piece < batch.count; bytes += batch.pieces[next_piece++].bytes)
            error = error ? error : batch.pieces[next_piece].error;
        io->done(io, error ? error : (ssize_t)bytes, error ? cause : NULL);
    }
    free(batch.pieces);
    return end;
}

static void uc_tier_poll(void *context, uint32_t timeout_ms)
{
    uc_tier *const tier = context;
    if (!tier->usable) {
        tier->source.poll(tier->source.context, timeout_ms);
        return;
    }
    ucache_io *waiting = uc_tier_first_waiting;
    uc_tier_first_waiting = NULL;
    while (waiting)
        waiting = uc_tier_run_waiting(waiting);
}

static int uc_tier_size(void *context, uint64_t *bytes)
{
    const uc_tier *const tier = context;
    return tier->source.size(tier->source.context, bytes);
}

static size_t uc_tier_alignment(void *context)
{
    const uc_tier *const tier = context;
    return tier->source.alignment(tier->source.context);
}

/* Growth needs no removal: a checksum covers its block's length, so a ragged block that grew just misses. */
static int uc_tier_resize(void *context, uint64_t bytes)
{
    uc_tier *const tier = context;
    if (!tier->usable)
        return tier->source.resize(tier->source.context, bytes);
    uint64_t old_bytes = 0;
    int error = uc_tier_size(tier, &old_bytes);
    if (error || (bytes < old_bytes && (error = uc_tier_stage_drain(tier))))
        return error;
    uc_tier_begin_change(tier);
    const uint64_t first = bytes / UC_TIER_BLOCK_BYTES, end = uc_divide_up(old_bytes, UC_TIER_BLOCK_BYTES);
    if (end > first + tier->index.sets * UC_TIER_WAYS)
        uc_tier_drop_epoch(tier);
    else if (bytes < old_bytes)
        uc_tier_forget(tier, first, end);
    error = tier->source.resize(tier->source.context, bytes);
    uc_tier_end_change(tier);
    return error;
}

static int uc_tier_sync(void *context)
{
    uc_tier *const tier = context;
    pthread_mutex_lock(&tier->commit_mutex);
    int error = uc_tier_stage_drain(tier);
    if (!error)
        error = uc_tier_sync_source(tier);
    pthread_mutex_unlock(&tier->commit_mutex);
    return error;
}

static void uc_tier_invalidate(void *context)
{
    uc_tier *const tier = context;
    if (tier->source.invalidate)
        tier->source.invalidate(tier->source.context);
    if (!tier->usable)
        return;
    uc_tier_drop_epoch(tier);
    /* Saved at once: the version may not have moved, so after a crash the old copies would look current. */
    if (tier->versioned && uc_tier_index_lock(&tier->index)) {
        if (!uc_tier_index_save(&tier->index))
            uc_os_flush(tier->index.fd);
        uc_tier_index_unlock(&tier->index);
    }
}

/* With a stage, the source's version would move behind the back of a tier on top. */
static int uc_tier_pass_identity(void *context, ucache_store_identity *identity)
{
    const uc_tier *const tier = context;
    return tier->stage ? -ENOTSUP : tier->source.identify(tier->source.context, identity);
}

static void uc_tier_describe(void *context, ucache_store_info *info)
{
    uc_tier *const tier = context;
    if (tier->source.describe)
        tier->source.describe(tier->source.context, info);
    info->engine = info->engine ? info->engine : "custom";
    info->tier_read_bytes += tier->read_bytes;
    info->tier_written_bytes += tier->written_bytes;
    const size_t used = strnlen(info->reason, sizeof info->reason - 1);
    pthread_mutex_lock(&tier->mutex);
    if (tier->reason[0] &&
        snprintf(info->reason + used, sizeof info->reason - used, "%s%s", used ? "; " : "", tier->reason) < 0)
        info->reason[used] = '\0';
    pthread_mutex_unlock(&tier->mutex);
}

void uc_tier_fill_table(uc_tier *tier, ucache_store *store)
{
    const ucache_store *const source = &tier->source;
    *store = (ucache_store){
        .name = source->name,
        .context = tier,
        .size = uc_tier_size,
        .resize = source->resize ? uc_tier_resize : NULL,
        .alignment = source->alignment ? uc_tier_alignment : NULL,
        .read = uc_tier_read,
        .write = source->write ? uc_tier_write : NULL,
        .submit = uc_tier_submit,
        .poll = tier->usable || source->poll ? uc_tier_poll : NULL,
        .sync = uc_tier_sync,
        .close = uc_tier_close,
        .describe = uc_tier_describe,
        .identify = source->identify ? uc_tier_pass_identity : NULL,
        .invalidate = uc_tier_invalidate,
    };
}
