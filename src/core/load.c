/* Loading pages: take room, claim the word, read, publish. Room comes first, since a thread that has claimed a
 * page may wait for nothing but its own I/O. */
#include "core.h"

bool uc_claim_evicted(ucache_region *region, uint64_t page)
{
    uint64_t *const word = uc_word(region, page);
    for (uint64_t seen = uc_state_load(word); uc_state_is_evicted(seen);) {
        const uint64_t version =
            seen & UCACHE_STATE_VERSION ? seen & UCACHE_STATE_VERSION : region->table.version_floor;
        if (uc_state_swap(word, &seen, version | UCACHE_STATE_CLAIMED))
            return true;
    }
    uc_span_leave(region, page);
    return false;
}

/* Takes all that the page will cost: its span first, since that changes how much room is left. Returns UC_RETRY
 * if there is none but the page no longer needs any. */
static int uc_load_reserve(ucache_region *region, uint64_t page, uc_need need, uint32_t *frame)
{
    uc_span_use(region, page);
    const int error = uc_room_make(region, need, frame);
    if (!error)
        return 0;
    uc_span_leave(region, page);
    return uc_state_is_evicted(uc_peek(region, page)) ? error : UC_RETRY;
}

/* Claims a reserved page and gives it its frame, or gives the reservation back. */
static bool uc_load_claim(ucache_region *region, uint64_t page, uint32_t frame)
{
    if (uc_claim_evicted(region, page)) {
        /* Read after the claim: a shrink either sees the claim or is seen here. */
        if (page < region->cut_from && uc_page_exists(region, page)) {
            UCACHE_FENCE(__ATOMIC_RELEASE); /* a stale reader that sees the new bytes must see the eviction */
            if (region->pool)
                __atomic_store_n(&region->head.frames[page],
                                 frame * (uint32_t)(region->head.page_size >> UCACHE_FRAME_SHIFT),
                                 __ATOMIC_RELAXED);
            return true;
        }
        uc_publish_evicted(region, page, 0);
    }
    uc_room_give(region, &frame, 1);
    return false;
}

/* Returns 0 with the page claimed and its memory in place, UC_RETRY, or an error. */
static int uc_load_begin(ucache_region *region, uint64_t page, uc_need need)
{
    if (page >= region->cut_from) { /* the shrink may yet fail */
        if (need == UC_NEED_NOW)
            return -ENOBUFS;
        if (uc_inside(region->cache, region))
            return UCACHE_FAIL(-EDEADLK, "cannot load page %" PRIu64 " of %s from inside its own shrink", page,
                               region->name);
        uc_os_sleep(100 * UC_MICROSECOND);
        return UC_RETRY;
    }
    if (!uc_page_exists(region, page))
        return uc_past_the_end(region, page);
    uint32_t frame = 0;
    const int result = uc_load_reserve(region, page, need, &frame);
    return result ? result : uc_load_claim(region, page, frame) ? 0 : UC_RETRY;
}

static void uc_load_publish(ucache_region *region, uint64_t page, uint64_t bits, uc_arrival arrival)
{
    bits |= uc_toolkit_insert(region, page, arrival);
    uc_hook_event(region, UC_HOOK_INSERT, page);
    uc_count(&uc_own_counts(region)->loaded_bytes, (int64_t)region->head.page_size);
    uc_state_release(region, page, UCACHE_STATE_CLAIMED, UCACHE_STATE_RESIDENT + bits);
}

/* The page goes back to evicted (I4). */
static void uc_load_abort(ucache_region *region, uint64_t page, uint64_t note)
{
    uint32_t frame = 0;
    if (region->pool)
        frame = uc_frame_of(region, page);
    else
        uc_drop_pages(-1, region->area.base, region->head.page_size, &page, 1);
    uc_publish_evicted(region, page, note);
    uc_room_give(region, &frame, 1);
}

static int uc_load_verify(uc_batch *batch, uint64_t page)
{
    ucache_region *const region = batch->region;
    if (!(region->flags & UCACHE_CHECKSUMS) ||
        uc_checksum_holds(batch->finished_data, region->head.page_size, page))
        return 0;
    uc_count(&region->stats.checksum_errors, 1);
    ucache_set_error(-EBADMSG,
                     "page %" PRIu64 " of %s fails its checksum: it is torn, damaged or misplaced, unless the "
                     "file has another page size or no checksums; `ucache verify` tells which",
                     page, region->name);
    uc_failure_note(&batch->failure, -EBADMSG, ucache_last_error());
    return -EBADMSG;
}

static int uc_load_unstage(uc_batch *batch, uint64_t page)
{
    const int error = batch->stage ? uc_fill_page(batch->region, page, batch->finished_data) : 0;
    if (error)
        uc_failure_note(&batch->failure, error, ucache_last_error());
    return error;
}

/* What a failed load leaves in the word for the next NOWAIT latch to find. */
static uint64_t uc_load_note(int error)
{
    const uint64_t note = (uint64_t)-error * UCACHE_STATE_ONE_SHARER;
    return note & ~UCACHE_STATE_SHARERS ? EIO * UCACHE_STATE_ONE_SHARER : note;
}

static void uc_load_end(uc_batch *batch, uint64_t page, int error, bool leave_note)
{
    ucache_region *const region = batch->region;
    if (error || (error = uc_load_verify(batch, page)) || (error = uc_load_unstage(batch, page))) {
        uc_load_abort(region, page, leave_note ? uc_load_note(error) : 0);
        return;
    }
    if (batch->arrival == UC_ARRIVES_EXPECTED) /* so that the caller's first touches of a list overlap */
        __builtin_prefetch(batch->finished_data);
    uc_counts *const counts = uc_own_counts(region);
    uc_count(batch->published_state & UCACHE_STATE_PREFETCHED ? &counts->prefetches : &counts->misses, 1);
    uc_load_publish(region, page, batch->published_state, batch->arrival);
}

static void uc_load_finish(uc_batch *batch, uint64_t page, int error)
{
    uc_load_end(batch, page, error, false);
}

static void uc_load_finish_nowait(uc_batch *batch, uint64_t page, int error)
{
    uc_load_end(batch, page, error, true);
}

static void uc_evict_if_asked(ucache_region *region, size_t pages)
{
    if (uc_hook_need_to_evict(region->cache, pages * region->head.page_size)) {
        uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .caller_waits = true};
        uc_reclaim(region->cache, &eviction);
    }
}

/* With NOWAIT there is room now, or a worker makes some by loading the page after all. */
static int uc_load_fresh(ucache_region *region, uint64_t page, unsigned mode, uint64_t latch)
{
    int result = uc_load_begin(region, page, mode & UCACHE_NOWAIT ? UC_NEED_NOW : UC_NEED_TO_WRITE);
    if (!result && region->faults && (result = uc_fill_page_with_zeros(region, page)))
        uc_load_abort(region, page, 0);
    if (!result)
        uc_load_publish(region, page, latch, UC_ARRIVES_IN_USE);
    if (result != -ENOBUFS || !(mode & UCACHE_NOWAIT))
        return result;
    const uint64_t state = uc_peek(region, page);
    return uc_state_is_evicted(state) ? uc_latch_start_load(region, page, state) : UC_RETRY;
}

int uc_load_page(ucache_region *region, uint64_t page, unsigned mode, uint64_t latch)
{
    if (!(mode & UCACHE_NOWAIT))
        uc_evict_if_asked(region, 1);
    if (mode & UCACHE_FRESH)
        return uc_load_fresh(region, page, mode, latch);
    uc_hook_prefetch(region, page, 1);
    const int result =
        uc_load_begin(region, page, mode & UCACHE_EXCLUSIVE ? UC_NEED_TO_WRITE : UC_NEED_TO_READ);
    if (result)
        return result;
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_READ, uc_load_finish);
    batch.published_state = latch;
    uc_batch_add(&batch, page);
    uc_batch_run(&batch);
    return uc_failure_raise(&batch.failure);
}

/* Loads what is evicted of up to UC_BATCH sorted pages, as many at a time as there is room for without waiting.
 * Returns 0, or why there was no room at all. */
static int uc_load_sorted(uc_batch *batch, const uint64_t *pages, size_t count, uc_need need)
{
    ucache_region *const region = batch->region;
    uint64_t reserved[UC_BATCH];
    uint32_t frames[UC_BATCH] = {0};
    batch->arrival = need == UC_NEED_AHEAD ? UC_ARRIVES_PREFETCHED : UC_ARRIVES_EXPECTED;
    for (size_t next = 0; next < count;) {
        size_t reserved_count = 0;
        for (; next < count; next++) {
            if (!uc_state_is_evicted(uc_peek(region, pages[next])) || !uc_page_exists(region, pages[next]))
                continue;
            if (!reserved_count)
                uc_evict_if_asked(region, count - next);
            const int result = uc_load_reserve(region, pages[next], reserved_count ? UC_NEED_NOW : need,
                                               &frames[reserved_count]);
            if (result < 0 && !reserved_count)
                return result;
            if (result < 0)
                break;
            if (!result)
                reserved[reserved_count++] = pages[next];
        }
        for (size_t i = 0; i < reserved_count; i++)
            if (uc_load_claim(region, reserved[i], frames[i]))
                uc_batch_add(batch, reserved[i]);
        uc_batch_run(batch);
    }
    return 0;
}

int uc_load_pages(ucache_region *region, uc_pages pages, uc_need need)
{
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_READ, uc_load_finish);
    batch.published_state = need == UC_NEED_AHEAD ? UCACHE_STATE_PREFETCHED : 0;
    uint64_t sorted[UC_BATCH];
    int error = 0;
    for (size_t count;
         !error && !batch.failure.error && (count = uc_pages_next(region, &pages, UC_EVERY_PAGE, sorted));)
        error = uc_load_sorted(&batch, sorted, count, need);
    return batch.failure.error ? uc_failure_raise(&batch.failure) : error;
}

void uc_load_for_nowait(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_READ, uc_load_finish_nowait);
    const int error = uc_load_sorted(&batch, pages, count, UC_NEED_TO_READ);
    for (size_t i = 0; error && i < count; i++) {
        uc_span_use(region, pages[i]);
        if (uc_claim_evicted(region, pages[i]))
            uc_publish_evicted(region, pages[i], uc_load_note(error));
    }
    if (error || batch.failure.error) /* the word has room for the errno alone */
        uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "%s",
                     batch.failure.error ? batch.failure.message : ucache_last_error());
    uc_signal_event(region->cache);
}

void uc_note_hit(ucache_region *region, uint64_t page, uint64_t before)
{
    if ((before & UCACHE_STATE_UNUSED) && uc_has_hook(&region->hooks, UC_HOOK_RULES))
        uc_toolkit_hit(region, page, before & UCACHE_STATE_PREFETCHED);
    if (before & UCACHE_STATE_PREFETCHED) {
        uc_count(&uc_own_counts(region)->prefetch_hits, 1);
        uc_hook_prefetch(region, page, 1);
    }
    if (uc_has_hook(&region->hooks, UC_HOOK_HIT))
        uc_hook_event(region, UC_HOOK_HIT, page);
}
