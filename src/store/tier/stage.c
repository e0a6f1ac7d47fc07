/* Write-back: written blocks wait on the SSD until a worker or a sync takes them to the source.
 *
 * The store borrows one way of the file, which no process then promotes into, and keeps its table in private
 * memory (T7). A block has one slot there, and goes straight through while another block has it. */
#include "tier.h"

#include <stdio.h>
#include <stdlib.h>

enum { UC_TIER_STAGE_BYTES = UC_TIER_BATCH * UC_TIER_BLOCK_BYTES, UC_TIER_DRAIN_MS = 1000 };

typedef struct uc_tier_staged {
    uint64_t block;
    uint64_t checksum;
    bool used;
    bool busy; /* in a transfer. Nobody waits for a slot while keeping another busy */
} uc_tier_staged;

typedef struct uc_tier_stage {
    uint64_t way;
    uint64_t seed;
    uc_tier_worker worker;
    pthread_mutex_t drain_mutex; /* for the batch and its buffer */
    uc_tier_batch batch;
    char *buffer;
    pthread_mutex_t mutex; /* for the slots and their count */
    pthread_cond_t slot_freed;
    uint64_t count;
    uc_tier_staged slots[];
} uc_tier_stage;

static uc_tier_staged *uc_tier_slot_of(const uc_tier *tier, const uc_tier_piece *piece)
{
    return &tier->stage->slots[piece->offset / UC_TIER_BLOCK_BYTES % tier->index.sets];
}

static bool uc_tier_is_staged(const uc_tier *tier, const uc_tier_piece *piece)
{
    const uc_tier_staged *const slot = uc_tier_slot_of(tier, piece);
    return slot->used && slot->block == piece->offset / UC_TIER_BLOCK_BYTES;
}

static void uc_tier_stage_claim(uc_tier *tier, uc_tier_piece *piece)
{
    uc_tier_stage *const stage = tier->stage;
    uc_tier_staged *const slot = uc_tier_slot_of(tier, piece);
    stage->count += !slot->used;
    slot->block = piece->offset / UC_TIER_BLOCK_BYTES;
    slot->used = slot->busy = true;
    piece->route = UC_TIER_TO_SSD;
    piece->ssd_offset = uc_tier_slot_offset(&tier->index, (uint64_t)(slot - stage->slots), stage->way);
    piece->tag = stage->seed ^ slot->block; /* never zero, so it also marks the piece as claimed */
    piece->checksum = slot->checksum;
}

static void uc_tier_stage_release(uc_tier *tier, const uc_tier_piece *piece, bool stays)
{
    uc_tier_staged *const slot = uc_tier_slot_of(tier, piece);
    *slot = (uc_tier_staged){slot->block, piece->checksum, stays, false};
    tier->stage->count -= !stays;
}

/* The SSD has the only copy of a staged block, so here damage is an error. */
static int uc_tier_stage_read(uc_tier *tier, uc_tier_batch *batch)
{
    uc_tier_read_ssd(tier, batch);
    for (const uc_tier_piece *piece = batch->pieces; piece < batch->pieces + batch->count; piece++)
        if (piece->route == UC_TIER_TO_SSD && piece->error)
            return UCACHE_FAIL(-EBADMSG, "the tier %s has lost the unsynced write at byte %" PRIu64 ": %s",
                               tier->path, piece->offset,
                               piece->error == -EBADMSG ? "it fails its checksum" : strerror(-piece->error));
    return 0;
}

/* Claims the next staged blocks from `*cursor` on. */
static void uc_tier_stage_gather(uc_tier *tier, uint64_t *cursor)
{
    uc_tier_stage *const stage = tier->stage;
    uc_tier_batch *const batch = &stage->batch;
    batch->count = 0;
    pthread_mutex_lock(&stage->mutex);
    for (; *cursor < tier->index.sets && batch->count < uc_min(UC_TIER_BATCH, stage->count); ++*cursor) {
        const uc_tier_staged *const slot = &stage->slots[*cursor];
        if (slot->busy && batch->count)
            break;
        while (slot->busy)
            pthread_cond_wait(&stage->slot_freed, &stage->mutex);
        if (!slot->used)
            continue;
        batch->pieces[batch->count] =
            (uc_tier_piece){.data = stage->buffer + batch->count * UC_TIER_BLOCK_BYTES,
                            .offset = slot->block * UC_TIER_BLOCK_BYTES,
                            .bytes = UC_TIER_BLOCK_BYTES};
        uc_tier_stage_claim(tier, &batch->pieces[batch->count++]);
    }
    pthread_mutex_unlock(&stage->mutex);
}

/* It goes on past a lost block, but not past a source that fails. */
int uc_tier_stage_drain(uc_tier *tier)
{
    uc_tier_stage *const stage = tier->stage;
    if (!stage)
        return 0;
    uc_tier_batch *const batch = &stage->batch;
    char loss[UC_TIER_CAUSE_BYTES] = "";
    int error = 0;
    pthread_mutex_lock(&stage->drain_mutex);
    for (uint64_t cursor = 0; !error && (uc_tier_stage_gather(tier, &cursor), batch->count);) {
        if (uc_tier_stage_read(tier, batch))
            snprintf(loss, sizeof loss, "%s", ucache_last_error());
        for (size_t i = 0; i < batch->count; i++)
            batch->pieces[i].route = batch->pieces[i].error ? UC_TIER_DONE : UC_TIER_TO_SOURCE;
        error = uc_tier_write_through(tier, batch);
        pthread_mutex_lock(&stage->mutex);
        for (size_t i = 0; i < batch->count; i++)
            uc_tier_stage_release(tier, &batch->pieces[i], batch->pieces[i].error);
        pthread_cond_broadcast(&stage->slot_freed);
        pthread_mutex_unlock(&stage->mutex);
    }
    pthread_mutex_unlock(&stage->drain_mutex);
    return error || !loss[0] ? error : UCACHE_FAIL(-EBADMSG, "%s", loss);
}

/* Claims all at once. False, with none claimed, if the batch has only a part of a staged block. */
static bool uc_tier_stage_route(uc_tier *tier, uc_tier_batch *batch, ucache_op op)
{
    uc_tier_stage *const stage = tier->stage;
    bool whole = true;
    pthread_mutex_lock(&stage->mutex);
    for (size_t i = 0; whole && i < batch->count;) {
        const uc_tier_piece *const piece = &batch->pieces[i++];
        if (!uc_tier_is_staged(tier, piece))
            continue;
        whole = piece->bytes == UC_TIER_BLOCK_BYTES;
        if (uc_tier_slot_of(tier, piece)->busy) {
            pthread_cond_wait(&stage->slot_freed, &stage->mutex);
            i = 0;
        }
    }
    for (uc_tier_piece *piece = batch->pieces; whole && piece < batch->pieces + batch->count; piece++)
        if (uc_tier_is_staged(tier, piece) || (op == UCACHE_OP_WRITE && piece->bytes == UC_TIER_BLOCK_BYTES &&
                                               !uc_tier_slot_of(tier, piece)->used))
            uc_tier_stage_claim(tier, piece);
    pthread_mutex_unlock(&stage->mutex);
    return whole;
}

/* What the SSD refuses goes to the source while its slot is still busy, so that a sync cannot pass it. */
static int uc_tier_stage_write(uc_tier *tier, uc_tier_batch *batch)
{
    uc_tier_piece *const end = batch->pieces + batch->count;
    for (uc_tier_piece *piece = batch->pieces; piece < end; piece++)
        if (piece->route == UC_TIER_TO_SSD)
            piece->checksum = uc_tier_checksum(piece);
    if (uc_tier_batch_move(batch, &tier->ssd, UCACHE_OP_WRITE, UC_TIER_TO_SSD))
        uc_tier_explain(tier, "some writes went straight through", batch->cause);
    for (uc_tier_piece *piece = batch->pieces; piece < end; piece++)
        if (piece->error)
            piece->route = UC_TIER_TO_SOURCE;
        else if (piece->route == UC_TIER_TO_SSD)
            tier->written_bytes += piece->bytes;
    return uc_tier_write_through(tier, batch);
}

int uc_tier_stage_transfer(uc_tier *tier, uc_tier_batch *batch, ucache_op op)
{
    uc_tier_stage *const stage = tier->stage;
    int error = 0;
    while (!uc_tier_stage_route(tier, batch, op))
        if ((error = uc_tier_stage_drain(tier)))
            return error;
    const bool writes = op == UCACHE_OP_WRITE;
    error = writes ? uc_tier_stage_write(tier, batch) : uc_tier_stage_read(tier, batch);
    pthread_mutex_lock(&stage->mutex);
    for (uc_tier_piece *piece = batch->pieces; piece < batch->pieces + batch->count; piece++) {
        if (piece->tag)
            uc_tier_stage_release(tier, piece, piece->route == UC_TIER_TO_SSD || piece->error);
        if (piece->tag || writes)
            piece->route = UC_TIER_DONE;
    }
    const bool crowded = stage->count > tier->index.sets / 4;
    pthread_cond_broadcast(&stage->slot_freed);
    pthread_mutex_unlock(&stage->mutex);
    if (writes && crowded)
        uc_tier_worker_ring(&stage->worker);
    return error;
}

static void *uc_tier_stage_run(void *context)
{
    uc_tier *const tier = context;
    uc_tier_worker *const worker = &tier->stage->worker;
    for (int last_error = 0;;) {
        const uint32_t bell = worker->bell;
        if (!worker->stopping)
            uc_os_futex_wait(&worker->bell, bell, UC_TIER_DRAIN_MS * (uint64_t)UC_MILLISECOND);
        const bool stopping = worker->stopping;
        const int error = uc_tier_stage_drain(tier);
        if (error && error != last_error)
            uc_log_write(&tier->log, UCACHE_LOG_ERROR, "cannot write back from the tier %s: %s", tier->path,
                         ucache_last_error());
        last_error = error;
        if (stopping)
            return NULL;
    }
}

static bool uc_tier_borrow_way(uc_tier *tier, uint64_t *way)
{
    uc_tier_index *const index = &tier->index;
    if (!uc_tier_index_lock(index))
        return false;
    *way = UC_TIER_FIRST_LENT_WAY;
    while (*way < UC_TIER_WAYS && uc_os_take_lock(index->fd, UC_TIER_LOCK_WAYS + *way, true))
        ++*way;
    for (uint64_t set = 0; *way < UC_TIER_WAYS && set < index->sets; set++)
        if (index->entries[set * UC_TIER_WAYS + *way].tag)
            uc_tier_index_put(index, &index->entries[set * UC_TIER_WAYS + *way], 0, 0);
    tier->own_ways = *way < UC_TIER_WAYS ? UINT64_C(1) << *way : 0;
    uc_tier_note_lent_ways(tier);
    uc_tier_index_unlock(index);
    return *way < UC_TIER_WAYS;
}

int uc_tier_stage_open(uc_tier *tier)
{
    if (tier->whole_requests)
        return UCACHE_FAIL(-ENOTSUP, "the source's alignment is more than 4 KiB");
    uc_tier_stage *const stage = uc_os_allocate(sizeof *stage + tier->index.sets * sizeof *stage->slots);
    if (!stage)
        return UCACHE_FAIL(-ENOMEM, "out of memory");
    tier->stage = stage;
    stage->seed = uc_os_unique_number();
    pthread_mutex_init(&stage->drain_mutex, NULL);
    pthread_mutex_init(&stage->mutex, NULL);
    pthread_cond_init(&stage->slot_freed, NULL);
    if (uc_os_reserve_table(UC_TIER_STAGE_BYTES, &stage->buffer) ||
        !uc_tier_batch_allocate(&stage->batch, UC_TIER_BATCH))
        return UCACHE_FAIL(-ENOMEM, "out of memory");
    if (!uc_tier_borrow_way(tier, &stage->way))
        return UCACHE_FAIL(-EBUSY, "only four of its users can write back at once");
    return uc_tier_worker_start(&stage->worker, uc_tier_stage_run, tier);
}

void uc_tier_stage_close(uc_tier *tier)
{
    uc_tier_stage *const stage = tier->stage;
    if (!stage)
        return;
    uc_tier_worker_stop(&stage->worker);
    uc_os_unreserve(stage->buffer, UC_TIER_STAGE_BYTES);
    free(stage->batch.pieces);
    pthread_cond_destroy(&stage->slot_freed);
    pthread_mutex_destroy(&stage->mutex);
    pthread_mutex_destroy(&stage->drain_mutex);
    free(stage);
    tier->stage = NULL;
}
