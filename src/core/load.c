/* Loading pages: take room, claim the word, read, publish. Room comes first, since a thread that has claimed a
 * page may wait for nothing but its own I/O. */
#include "core.h"

/* Its span comes first, since that changes how much room is left. Returns UC_RETRY if there is none but the
 * page no longer needs any. */
int uc_load_reserve(ucache_region *region, uint64_t page, uc_need need, uint32_t *frame)
{
    uc_span_use(region, page);
    const int error = uc_room_make(region, need, frame);
    if (!error)
        return 0;
    uc_span_leave(region, page);
    return uc_state_is_evicted(uc_peek(region, page)) ? error : UC_RETRY;
}

void uc_load_unreserve(ucache_region *region, uint64_t page, uint32_t frame)
{
    uc_span_leave(region, page);
    uc_room_give(region, &frame, 1);
}

bool uc_load_claim(ucache_region *region, uint64_t page, uint32_t frame, bool past_the_end)
{
    if (uc_state_claim_for_load(region, page)) {
        /* Read after the claim: a cut either sees the claim or is seen here. */
        if (page < region->length.cut_from && (past_the_end || uc_page_exists(region, page))) {
            UCACHE_FENCE(__ATOMIC_RELEASE); /* a stale reader that sees the new bytes must see the eviction */
            if (region->head.frames)
                __atomic_store_n(&region->head.frames[page],
                                 frame * (uint32_t)(region->head.page_size >> UCACHE_FRAME_SHIFT),
                                 __ATOMIC_RELAXED);
            return true;
        }
        uc_state_publish_evicted(region, page, 0);
    }
    uc_load_unreserve(region, page, frame);
    return false;
}

/* Returns 0 with the page claimed and its memory in place, UC_RETRY, or an error. */
static int uc_load_begin(ucache_region *region, uint64_t page, uc_need need)
{
    if (page >= region->length.cut_from) { /* the cut may yet fail */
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
    return result ? result : uc_load_claim(region, page, frame, false) ? 0 : UC_RETRY;
}

void uc_load_publish(ucache_region *region, uint64_t page, uint64_t bits, uc_arrival arrival)
{
    if (uc_toolkit_insert(region, page, arrival))
        bits |= UCACHE_STATE_MARKED;
    uc_hook_event(region, UC_HOOK_INSERT, page);
    uc_count(&uc_own_counts(region)->loaded_bytes, (int64_t)region->head.page_size);
    uc_state_publish_loaded(region, page, bits);
}

/* The page goes back to evicted (I4). */
void uc_load_abort(ucache_region *region, uint64_t page, int kept_error)
{
    const uint32_t frame = uc_frame_of(region, page);
    uc_placement_drop(&region->placement, &page, 1);
    uc_state_publish_evicted(region, page, kept_error);
    uc_load_unreserve(region, page, frame);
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
    uc_failure_record(&batch->failure, -EBADMSG, ucache_last_error());
    return -EBADMSG;
}

static int uc_load_unstage(uc_batch *batch, uint64_t page)
{
    const int error =
        batch->stage ? uc_placement_fill(&batch->region->placement, page, batch->finished_data) : 0;
    if (error)
        uc_failure_record(&batch->failure, error, ucache_last_error());
    return error;
}

static void uc_load_end(uc_batch *batch, uint64_t page, int error, bool keeps_error)
{
    ucache_region *const region = batch->region;
    if (error || (error = uc_load_verify(batch, page)) || (error = uc_load_unstage(batch, page))) {
        uc_load_abort(region, page, keeps_error ? error : 0);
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

void uc_evict_if_asked(ucache_region *region, size_t pages)
{
    if (uc_hook_need_to_evict(region->cache, pages * region->head.page_size)) {
        uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .own = region, .caller_waits = true};
        uc_reclaim(region->cache, &eviction);
    }
}

/* Has an evicted page loaded in the background, or hands over the error from the last such load. */
static int uc_load_in_background(ucache_region *region, uint64_t page)
{
    const uint64_t state = uc_peek(region, page);
    if (!uc_state_is_evicted(state))
        return UC_RETRY;
    const int error = uc_state_load_error(state);
    if (error) {
        uc_span_use(region, page);
        const bool taken = uc_state_clear_load_error(region, page, state);
        uc_span_leave(region, page);
        if (!taken)
            return UC_RETRY;
        return UCACHE_FAIL(error, "the background load of page %" PRIu64 " of %s failed: %s", page,
                           region->name, error == -EBADMSG ? "its checksum does not match" : strerror(-error));
    }
    uc_pages wanted = {NULL, page, page + 1};
    uc_jobs_push(region, UC_JOB_LOAD, &wanted);
    if (wanted.first != wanted.end) /* the queue is full, so no load will raise the event */
        uc_signal_event(region->cache);
    return -EAGAIN;
}

static int uc_load_fresh(ucache_region *region, uint64_t page, uc_need need, uint64_t hold)
{
    int result = uc_load_begin(region, page, need);
    if (!result && region->placement.plain_access &&
        (result = uc_placement_fill(&region->placement, page, NULL)))
        uc_load_abort(region, page, 0);
    if (!result)
        uc_load_publish(region, page, hold, UC_ARRIVES_IN_USE);
    return result;
}

/* A fresh page has room now, or a worker makes some by loading it after all. So it does for the region's own
 * hooks, which would otherwise call themselves. */
static int uc_load_without_waiting(ucache_region *region, uint64_t page, unsigned mode, uint64_t hold)
{
    const int result = (mode & UCACHE_FRESH) && !uc_inside(region->cache, region)
                           ? uc_load_fresh(region, page, UC_NEED_NOW, hold)
                           : -ENOBUFS;
    return result == -ENOBUFS ? uc_load_in_background(region, page) : result;
}

int uc_load_page(ucache_region *region, uint64_t page, unsigned mode, uint64_t hold)
{
    if (mode & UCACHE_NOWAIT)
        return uc_load_without_waiting(region, page, mode, hold);
    uc_evict_if_asked(region, 1);
    if (mode & UCACHE_FRESH)
        return uc_load_fresh(region, page, UC_NEED_TO_WRITE, hold);
    uc_hook_prefetch(region, page, 1);
    const int result =
        uc_load_begin(region, page, mode & UCACHE_EXCLUSIVE ? UC_NEED_TO_WRITE : UC_NEED_TO_READ);
    if (result)
        return result;
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_READ, uc_load_finish);
    batch.published_state = hold;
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
        UCACHE_ASSERT(I10, !batch->page_count);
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
            if (uc_load_claim(region, reserved[i], frames[i], false))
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
        if (uc_state_claim_for_load(region, pages[i]))
            uc_state_publish_evicted(region, pages[i], error);
        uc_span_leave(region, pages[i]);
    }
    if (error || batch.failure.error) /* the word has room for the errno alone */
        uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "%s",
                     batch.failure.error ? batch.failure.message : ucache_last_error());
    uc_signal_event(region->cache);
}
