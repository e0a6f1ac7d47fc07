/* Evicting given pages: claim, ask, write if dirty, free, publish. */
#include "core.h"

enum {
    UC_CLAIM_PAUSE_NS = 20 * UC_MICROSECOND,
    /* For so long a miss waits for victims that a worker is writing, rather than take warmer clean pages. */
    UC_HAND_OFF_WAIT_NS = 2 * UC_MILLISECOND,
};

size_t uc_evict_claimed(ucache_region *region, const uint64_t *pages, size_t count, bool must_go)
{
    uc_await_tail(region, pages[count - 1]);
    /* A page whose memory cannot be dropped may still go if it must: the next load overwrites it. */
    const size_t dropped = uc_placement_drop(&region->placement, pages, count);
    const size_t going = must_go ? count : dropped;
    uint32_t frames[UC_BATCH];
    uc_count(&region->dropped_bytes, (int64_t)(going * region->head.page_size));
    uc_toolkit_evict(region, pages, going);
    for (size_t i = 0; i < going; i++) {
        uc_hook_event(region, UC_HOOK_EVICT, pages[i]);
        frames[i] = uc_frame_of(region, pages[i]);
        const uint64_t state = uc_state_of(region, pages[i]);
        if (state & UCACHE_STATE_DIRTY)
            uc_count_dirty(region, pages[i], -1);
        if (state & UCACHE_STATE_PREFETCHED)
            uc_count(&uc_own_counts(region)->wasted_prefetches, 1);
        uc_state_publish_evicted(region, pages[i], 0);
        uc_span_leave(region, pages[i]);
    }
    uc_room_give(region, frames, going);
    for (size_t i = going; i < count; i++)
        uc_state_unclaim(region, pages[i], false);
    return going;
}

/* The claim succeeds only on the very word that was seen clean: a writer may have come and gone since the
 * policy nominated the page (I5). The hook is asked after the claim (I9). */
uc_victim uc_claim_victim(ucache_region *region, uint64_t page, bool even_dirty, uint64_t *seen)
{
    do {
        *seen = uc_peek(region, page);
        if (uc_state_is_evicted(*seen))
            return UC_VICTIM_GONE;
        if (uc_state_is_held(*seen))
            return UC_VICTIM_HELD;
        if (*seen & UCACHE_STATE_IO)
            return UC_VICTIM_BUSY;
        if ((*seen & UCACHE_STATE_DIRTY) && !even_dirty)
            return UC_VICTIM_DIRTY;
    } while (!uc_state_claim_for_eviction(region, page, *seen));
    if (uc_hook_allows(region, UC_HOOK_EVICTABLE, page))
        return UC_VICTIM_CLAIMED;
    uc_state_unclaim(region, page, false);
    return UC_VICTIM_HELD;
}

/* A search must learn of the release of each latch that it counts. It also waits out another evictor's claim,
 * or two searches would each take the other's for pages about to be freed. */
static uc_victim uc_claim_for_eviction(ucache_region *region, uint64_t page, uc_eviction *eviction,
                                       bool may_wait)
{
    for (;;) {
        uint64_t seen;
        const uc_victim victim = uc_claim_victim(region, page, eviction->dirty == UC_DIRTY_IS_DROPPED, &seen);
        if (!eviction->is_search)
            return victim;
        if (uc_state_is_latched(seen) && !(seen & UCACHE_STATE_PINS) &&
            !uc_state_add_waiter(region, page, seen, false))
            continue;
        if (!may_wait || !eviction->patience || !uc_state_is_claimed(seen) || !(seen & UCACHE_STATE_RESIDENT))
            return victim;
        eviction->patience--;
        uc_os_sleep(UC_CLAIM_PAUSE_NS);
    }
}

static void uc_evict_and_count(ucache_region *region, const uint64_t *claimed, size_t count,
                               uc_eviction *eviction)
{
    const size_t evicted = uc_evict_claimed(region, claimed, count, false);
    uc_count(&region->stats.evictions, (int64_t)evicted);
    eviction->freed_bytes += evicted * region->head.page_size;
    if (evicted == count)
        return;
    eviction->held_bytes += (count - evicted) * region->head.page_size;
    ucache_set_error(-ENOMEM, "cannot evict page %" PRIu64 " of %s: the kernel refuses MADV_DONTNEED",
                     claimed[evicted], region->name);
    uc_failure_record(&eviction->failure, -ENOMEM, ucache_last_error());
}

/* Evicts the clean pages. Leaves the dirty ones in `dirty`, which may be `pages`, and returns their count. */
static size_t uc_evict_clean(ucache_region *region, const uint64_t *pages, size_t count, uint64_t *dirty,
                             uc_eviction *eviction)
{
    const size_t page_size = region->head.page_size;
    const bool has_exemptions = region->placement.plain_access && !eviction->pages_are_named;
    uint64_t claimed[UC_BATCH];
    size_t claimed_count = 0, dirty_count = 0;
    for (size_t i = 0; i < count; i++) {
        const uint64_t page = pages[i];
        if (has_exemptions && uc_placement_is_exempt(&region->placement, page)) {
            eviction->exempt_bytes += page_size;
            continue;
        }
        const uc_victim victim = uc_claim_for_eviction(region, page, eviction, !claimed_count);
        if (victim == UC_VICTIM_CLAIMED)
            claimed[claimed_count++] = page;
        else if (victim == UC_VICTIM_DIRTY)
            dirty[dirty_count++] = page;
        eviction->busy_bytes += victim == UC_VICTIM_BUSY ? page_size : 0;
        eviction->held_bytes += victim == UC_VICTIM_HELD ? page_size : 0;
        if (victim == UC_VICTIM_HELD)
            eviction->stuck_page = page;
    }
    if (claimed_count)
        uc_evict_and_count(region, claimed, claimed_count, eviction);
    return dirty_count;
}

/* One batch at a time, and none while the store is being left alone. */
bool uc_may_hand_off(ucache_region *region, uc_eviction *eviction)
{
    const bool is_writing = region->queues[UC_JOB_EVICT].has_work;
    const uint64_t now_ns = uc_os_now_ns(), since_ns = region->handed_off_at_ns;
    if (!is_writing && now_ns >= region->write_again_at_ns)
        return true;
    eviction->awaits_worker |= is_writing && !region->trouble && now_ns < since_ns + UC_HAND_OFF_WAIT_NS;
    if (!is_writing || now_ns > since_ns + UC_STALL_NS) {
        region->trouble = is_writing ? UC_STORE_STALLS : UC_WRITES_FAIL;
        eviction->troubled_bytes = uc_max(eviction->troubled_bytes, uc_dirty_bytes(region));
    }
    return false;
}

/* A miss writes only its own region's pages (I12). The search of last resort has a job of its own for this. */
static void uc_hand_off(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    if (eviction->is_search || !uc_may_hand_off(region, eviction))
        return;
    region->handed_off_at_ns = uc_os_now_ns();
    eviction->awaits_worker |= !region->trouble;
    uc_jobs_push(region, UC_JOB_EVICT, &(uc_pages){pages, 0, count});
}

static void uc_evict_all(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    uint64_t dirty[UC_BATCH];
    size_t dirty_count = uc_evict_clean(region, pages, count, dirty, eviction);
    eviction->met_dirty |= dirty_count > 0;
    if (dirty_count && eviction->dirty == UC_DIRTY_IS_WRITTEN && region == eviction->own) {
        const size_t unwritten = uc_write_victims(region, dirty, dirty_count, eviction);
        const size_t left = uc_evict_clean(region, dirty, dirty_count, dirty, eviction);
        /* One that was written and is dirty again can still go. */
        dirty_count = uc_min(left, unwritten);
        eviction->busy_bytes += (left - dirty_count) * region->head.page_size;
    } else if (dirty_count && eviction->dirty == UC_DIRTY_IS_WRITTEN) {
        uc_hand_off(region, dirty, dirty_count, eviction);
    }
    if (dirty_count)
        eviction->stuck_page = dirty[0];
    eviction->dirty_bytes += dirty_count * region->head.page_size;
    uc_table_trim(region, false);
}

/* Evictors book what they take above a smallest share, so that together they leave it whole. */
void uc_evict_pages(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    if (!region->min_share_bytes || eviction->may_take_share) {
        uc_evict_all(region, pages, count, eviction);
        return;
    }
    const uint64_t others = atomic_fetch_add(&region->leaving_pages, count), spare = uc_spare_pages(region);
    const size_t booked = uc_min(count, spare - uc_min(spare, others));
    region->leaving_pages -= count - booked;
    uc_evict_all(region, pages, booked, eviction);
    region->leaving_pages -= booked;
    eviction->busy_bytes += (count - booked) * region->head.page_size;
}
