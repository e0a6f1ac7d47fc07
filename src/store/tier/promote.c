/* Where a block lies in a tier, and the worker that puts it there.
 *
 * Any block may take a free slot. To take another block's, it must have missed twice within about one tier's
 * worth of misses, which no block of a scan does. The loser is the coldest of its set. */
#include "tier.h"

#include <stdlib.h>

enum {
    UC_TIER_MOST_HEAT = 3,
    UC_TIER_TAG_FILLING = 1, /* no block's tag; if the worker dies, it cools and goes like any other */
    UC_TIER_QUEUE_BYTES = UC_TIER_BATCH * UC_TIER_BLOCK_BYTES,
    UC_TIER_SAVE_MS = 1000,
    UC_TIER_REST_SECONDS = 10
};

typedef struct uc_tier_place {
    uint64_t tag;
    uint64_t set;
    uint64_t way; /* the one to try first */
    uc_tier_entry *ways;
    _Atomic uint8_t *heat;
} uc_tier_place;

/* Neighbours in the source are neighbours in the file, in whatever order they came, while there is room. */
static uc_tier_place uc_tier_place_of(const uc_tier_index *index, uint64_t epoch, uint64_t block)
{
    const uint64_t name[] = {epoch, block}, position = (epoch >> 1) + block, set = position % index->sets;
    return (uc_tier_place){XXH3_64bits(name, sizeof name) | UINT64_C(1) << 63, set,
                           position / index->sets % UC_TIER_WAYS, &index->entries[set * UC_TIER_WAYS],
                           &index->heat[set * UC_TIER_WAYS]};
}

/* These return UC_TIER_WAYS for none. */
static uint64_t uc_tier_way_with(const uc_tier_place *place, uint64_t tag, uint64_t lent_ways)
{
    for (uint64_t i = 0; i < UC_TIER_WAYS; i++) {
        const uint64_t way = (place->way + i) % UC_TIER_WAYS;
        if (place->ways[way].tag == tag && !(lent_ways >> way & 1))
            return way;
    }
    return UC_TIER_WAYS;
}

/* The others cool by as much as the coldest had left. Races on heat cost only accuracy. */
static uint64_t uc_tier_coldest_way(const uc_tier_place *place, uint64_t lent_ways)
{
    uint64_t coldest = UC_TIER_WAYS;
    uint8_t least = UINT8_MAX;
    for (uint64_t i = 0; i < UC_TIER_WAYS; i++) {
        const uint64_t way = (place->way + i) % UC_TIER_WAYS;
        const uint8_t heat = place->heat[way];
        if (heat < least && !(lent_ways >> way & 1))
            coldest = way, least = heat;
    }
    for (uint64_t way = 0; least && way < UC_TIER_WAYS; way++) {
        const uint8_t heat = place->heat[way];
        place->heat[way] = heat > least ? (uint8_t)(heat - least) : 0;
    }
    return coldest;
}

bool uc_tier_find(uc_tier *tier, uint64_t epoch, uc_tier_piece *piece)
{
    const uc_tier_place place = uc_tier_place_of(&tier->index, epoch, piece->offset / UC_TIER_BLOCK_BYTES);
    const uint64_t way = uc_tier_way_with(&place, place.tag, 0);
    if (way == UC_TIER_WAYS || piece->offset % UC_TIER_BLOCK_BYTES)
        return false;
    piece->tag = place.tag;
    piece->checksum = place.ways[way].value;
    piece->ssd_offset = uc_tier_slot_offset(&tier->index, place.set, way);
    const uint8_t heat = place.heat[way];
    if (heat < UC_TIER_MOST_HEAT)
        atomic_store_explicit(&place.heat[way], (uint8_t)(heat + 1), memory_order_relaxed);
    return true;
}

/* The worker adds entries under the same mutex, so an old copy is either withdrawn or removed. */
void uc_tier_forget(uc_tier *tier, uint64_t first_block, uint64_t end_block)
{
    pthread_mutex_lock(&tier->mutex);
    for (uc_tier_queue *queue = tier->queues; queue < tier->queues + 2; queue++)
        for (uc_tier_offer *offer = queue->offers; offer < queue->offers + queue->count; offer++)
            if (offer->block >= first_block && offer->block < end_block)
                offer->bytes = 0;
    for (uint64_t block = first_block; block < end_block; block++) {
        const uc_tier_place place = uc_tier_place_of(&tier->index, tier->view.epoch, block);
        uc_tier_index_remove(&tier->index, place.ways, place.tag);
    }
    pthread_mutex_unlock(&tier->mutex);
}

/* A new ghost replaces one at random, or blocks that are read in turn could keep each other out for ever. */
static bool uc_tier_missed_lately(uc_tier *tier, const uc_tier_place *place)
{
    _Atomic uint32_t *const ghosts = &tier->index.ghosts[place->set * UC_TIER_WAYS];
    const uint32_t print = (uint32_t)(place->tag >> 32);
    for (size_t way = 0; way < UC_TIER_WAYS; way++)
        if (ghosts[way] == print)
            return true;
    const uint64_t count = tier->ghost_count++;
    ghosts[XXH3_64bits_withSeed(&count, sizeof count, place->tag) % UC_TIER_WAYS] = print;
    return false;
}

/* A full queue is waited for: the SSD is taken to be faster than the source. */
static void uc_tier_enqueue(uc_tier *tier, const uc_tier_piece *piece, uc_tier_offer offer)
{
    pthread_mutex_lock(&tier->mutex);
    while (tier->filling->count == UC_TIER_BATCH)
        pthread_cond_wait(&tier->queue_has_room, &tier->mutex);
    uc_tier_queue *const queue = tier->filling;
    const bool taken = uc_os_now_ns() >= tier->rest_until_ns;
    if (taken) {
        char *const copy = queue->data + queue->count * UC_TIER_BLOCK_BYTES;
        memcpy(copy, piece->data, piece->bytes);
        memset(copy + piece->bytes, 0, UC_TIER_BLOCK_BYTES - piece->bytes);
        queue->offers[queue->count++] = offer;
    }
    const bool first = taken && queue->count == 1;
    pthread_mutex_unlock(&tier->mutex);
    if (first)
        uc_tier_worker_ring(&tier->promoter);
}

void uc_tier_offer_batch(uc_tier *tier, uc_tier_view view, const uc_tier_batch *batch)
{
    for (const uc_tier_piece *piece = batch->pieces; piece < batch->pieces + batch->count; piece++) {
        if (piece->route != UC_TIER_TO_SOURCE || piece->error || piece->offset % UC_TIER_BLOCK_BYTES)
            continue;
        const uint64_t block = piece->offset / UC_TIER_BLOCK_BYTES;
        const uc_tier_place place = uc_tier_place_of(&tier->index, view.epoch, block);
        const bool again = uc_tier_missed_lately(tier, &place);
        if (again || uc_tier_way_with(&place, 0, tier->index.shared->lent_ways) < UC_TIER_WAYS)
            uc_tier_enqueue(tier, piece, (uc_tier_offer){block, view.turn, piece->bytes, again});
    }
}

void uc_tier_note_lent_ways(uc_tier *tier)
{
    uint64_t ways = tier->own_ways;
    for (uint64_t way = UC_TIER_FIRST_LENT_WAY; way < UC_TIER_WAYS; way++)
        ways |= (uint64_t)uc_os_others_hold_lock(tier->index.fd, UC_TIER_LOCK_WAYS + way) << way;
    tier->index.shared->lent_ways = ways;
}

static void uc_tier_claim_slot(uc_tier *tier, const uc_tier_offer *offer, uc_tier_piece *piece)
{
    const uint64_t lent_ways = tier->index.shared->lent_ways;
    const uc_tier_place place = uc_tier_place_of(&tier->index, tier->view.epoch, offer->block);
    if (!offer->bytes || offer->turn != tier->view.turn ||
        uc_tier_way_with(&place, place.tag, 0) < UC_TIER_WAYS)
        return;
    uint64_t way = uc_tier_way_with(&place, 0, lent_ways);
    if (way == UC_TIER_WAYS && offer->may_demote)
        way = uc_tier_coldest_way(&place, lent_ways);
    if (way == UC_TIER_WAYS)
        return;
    place.ways[way].tag = UC_TIER_TAG_FILLING;
    place.heat[way] = 1;
    piece->route = UC_TIER_TO_SSD;
    piece->tag = place.tag;
    piece->ssd_offset = uc_tier_slot_offset(&tier->index, place.set, way);
}

static uc_tier_entry *uc_tier_entry_at(const uc_tier_index *index, uint64_t ssd_offset)
{
    const uint64_t slot = (ssd_offset - index->data_offset) / UC_TIER_BLOCK_BYTES;
    return &index->entries[slot % index->sets * UC_TIER_WAYS + slot / index->sets];
}

/* Under the file's lock. The version is checked after the blocks were read, so they are of that version. */
static int uc_tier_promote(uc_tier *tier, const uc_tier_queue *queue)
{
    uc_tier_batch *const batch = &tier->promotions;
    uc_tier_note_lent_ways(tier);
    pthread_mutex_lock(&tier->mutex);
    uc_tier_epoch_check(tier);
    batch->count = queue->count;
    for (size_t i = 0; i < batch->count; i++) {
        batch->pieces[i] =
            (uc_tier_piece){.data = queue->data + i * UC_TIER_BLOCK_BYTES, .bytes = queue->offers[i].bytes};
        uc_tier_claim_slot(tier, &queue->offers[i], &batch->pieces[i]);
    }
    pthread_mutex_unlock(&tier->mutex);
    for (uc_tier_piece *piece = batch->pieces; piece < batch->pieces + batch->count; piece++) {
        piece->checksum = piece->route == UC_TIER_TO_SSD ? uc_tier_checksum(piece) : 0;
        piece->bytes = UC_TIER_BLOCK_BYTES;
    }
    const int error = uc_tier_batch_move(batch, &tier->ssd, UCACHE_OP_WRITE, UC_TIER_TO_SSD);
    pthread_mutex_lock(&tier->mutex);
    for (size_t i = 0; i < batch->count; i++) {
        const uc_tier_piece *const piece = &batch->pieces[i];
        if (piece->route != UC_TIER_TO_SSD)
            continue;
        const bool good = !piece->error && queue->offers[i].bytes && queue->offers[i].turn == tier->view.turn;
        uc_tier_index_put(&tier->index, uc_tier_entry_at(&tier->index, piece->ssd_offset),
                          good ? piece->tag : 0, piece->checksum);
        tier->written_bytes += good ? queue->offers[i].bytes : 0;
    }
    pthread_mutex_unlock(&tier->mutex);
    return error;
}

static uc_tier_queue *uc_tier_swap_queues(uc_tier *tier)
{
    pthread_mutex_lock(&tier->mutex);
    uc_tier_queue *const queue = tier->filling;
    tier->filling = &tier->queues[queue == tier->queues];
    tier->filling->count = 0;
    pthread_cond_broadcast(&tier->queue_has_room);
    pthread_mutex_unlock(&tier->mutex);
    return queue;
}

static void uc_tier_rest(uc_tier *tier, const char *why)
{
    uc_tier_explain(tier, "promotion has paused", why);
    pthread_mutex_lock(&tier->mutex);
    tier->rest_until_ns = uc_os_now_ns() + UC_TIER_REST_SECONDS * (uint64_t)UC_SECOND;
    tier->filling->count = 0;
    pthread_cond_broadcast(&tier->queue_has_room);
    pthread_mutex_unlock(&tier->mutex);
}

static void *uc_tier_promoter_run(void *context)
{
    uc_tier *const tier = context;
    const uint64_t save_period_ns = UC_TIER_SAVE_MS * (uint64_t)UC_MILLISECOND;
    for (uint64_t save_at_ns = 0;;) { /* zero: nothing to save */
        const uint32_t bell = tier->promoter.bell;
        const bool stopping = tier->promoter.stopping;
        const uc_tier_queue *const queue = uc_tier_swap_queues(tier);
        const bool saves = save_at_ns && uc_os_now_ns() >= save_at_ns;
        if (!queue->count && !saves) {
            if (stopping)
                return NULL;
            uc_os_futex_wait(&tier->promoter.bell, bell, save_at_ns ? save_period_ns / 4 : 0);
            continue;
        }
        if (!uc_tier_index_lock(&tier->index)) {
            uc_tier_rest(tier, "it cannot be locked; is one of its users stopped?");
            save_at_ns = 0;
            continue;
        }
        const int error = uc_tier_promote(tier, queue);
        if (saves)
            uc_tier_index_save(&tier->index); /* what fails stays marked as changed */
        uc_tier_index_unlock(&tier->index);
        save_at_ns = saves ? 0 : save_at_ns ? save_at_ns : uc_os_now_ns() + save_period_ns;
        if (error)
            uc_tier_rest(tier, tier->promotions.cause);
    }
}

int uc_tier_promoter_start(uc_tier *tier)
{
    tier->filling = tier->queues;
    if (uc_os_reserve_table(UC_TIER_QUEUE_BYTES, &tier->queues[0].data) ||
        uc_os_reserve_table(UC_TIER_QUEUE_BYTES, &tier->queues[1].data) ||
        !uc_tier_batch_allocate(&tier->promotions, UC_TIER_BATCH))
        return UCACHE_FAIL(-ENOMEM, "out of memory");
    return uc_tier_worker_start(&tier->promoter, uc_tier_promoter_run, tier);
}

void uc_tier_promoter_stop(uc_tier *tier)
{
    uc_tier_worker_stop(&tier->promoter);
    uc_os_unreserve(tier->queues[0].data, UC_TIER_QUEUE_BYTES);
    uc_os_unreserve(tier->queues[1].data, UC_TIER_QUEUE_BYTES);
    free(tier->promotions.pieces);
}
