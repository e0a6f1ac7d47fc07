/* Evicting given pages: claim, ask, write if dirty, free, publish. Also the primitives that do only that. */
#include "core.h"

enum { UC_EVICT_TRIES = 8 };

void uc_publish_evicted(ucache_region *region, uint64_t page, uint64_t note)
{
    uint64_t *const word = uc_word(region, page);
    uint64_t seen = uc_state_load(word);
    /* Version zero is kept for words that have been given back. */
    const uint64_t version =
        uc_max((seen & UCACHE_STATE_VERSION) + UCACHE_STATE_ONE_VERSION, UCACHE_STATE_ONE_VERSION);
    while (!uc_state_publish(region, word, &seen, version | note))
        continue;
    uc_span_leave(region, page);
}

size_t uc_evict_claimed(ucache_region *region, const uint64_t *pages, size_t count, bool must_go)
{
    const size_t page_size = region->head.page_size;
    size_t going = count;
    /* An area that is being unmapped has no base any more. A page whose memory cannot be dropped may still go
     * if it must: the next load overwrites it. */
    if (region->area.base) {
        const size_t dropped =
            uc_drop_pages(region->cache->dropper, region->area.base, page_size, pages, count);
        going = must_go ? count : dropped;
    }
    uint32_t frames[UC_BATCH];
    uc_count(&region->dropped_bytes, (int64_t)(going * page_size));
    uc_toolkit_evict(region, pages, going);
    for (size_t i = 0; i < going; i++) {
        uc_hook_event(region, UC_HOOK_EVICT, pages[i]);
        frames[i] = region->pool ? uc_frame_of(region, pages[i]) : 0;
        if (uc_state_load(uc_word(region, pages[i])) & UCACHE_STATE_DIRTY)
            uc_count_dirty(region, pages[i], -1);
        if (uc_state_load(uc_word(region, pages[i])) & UCACHE_STATE_PREFETCHED)
            uc_count(&uc_own_counts(region)->wasted_prefetches, 1);
        uc_publish_evicted(region, pages[i], 0);
    }
    uc_room_give(region, frames, going);
    for (size_t i = going; i < count; i++)
        uc_state_release(region, pages[i], UCACHE_STATE_CLAIMED, 0);
    return going;
}

typedef enum uc_victim {
    UC_VICTIM_CLAIMED,
    UC_VICTIM_GONE,
    UC_VICTIM_BUSY,
    UC_VICTIM_DIRTY,
    UC_VICTIM_STUCK
} uc_victim;

/* The claim succeeds only on the very word that was seen clean: a writer may have come and gone since the
 * policy nominated the page (I5). The hook is asked after the claim (I9). */
static uc_victim uc_claim_victim(ucache_region *region, uint64_t page, bool even_dirty)
{
    uint64_t seen = uc_peek(region, page);
    do {
        if (uc_state_is_evicted(seen))
            return UC_VICTIM_GONE;
        if (uc_state_is_held(seen))
            return UC_VICTIM_STUCK;
        if (seen & UCACHE_STATE_IO)
            return UC_VICTIM_BUSY;
        if ((seen & UCACHE_STATE_DIRTY) && !even_dirty)
            return UC_VICTIM_DIRTY;
    } while (!uc_state_swap(uc_word(region, page), &seen, seen | UCACHE_STATE_CLAIMED));
    if (uc_hook_allows(region, UC_HOOK_EVICTABLE, page))
        return UC_VICTIM_CLAIMED;
    uc_state_release(region, page, UCACHE_STATE_CLAIMED, 0);
    return UC_VICTIM_STUCK;
}

/* Evicts the clean pages. Leaves the dirty ones in `dirty` and returns their count, or counts them as stuck if
 * that is NULL. */
static size_t uc_evict_clean(ucache_region *region, const uint64_t *pages, size_t count, uint64_t *dirty,
                             uc_eviction *eviction)
{
    const size_t page_size = region->head.page_size;
    uint64_t claimed[UC_BATCH];
    size_t claimed_count = 0, dirty_count = 0;
    for (size_t i = 0; i < count; i++) {
        const bool spared = region->faults && !eviction->pages_are_named && uc_page_has_grace(region, pages[i]);
        const uc_victim victim =
            spared ? UC_VICTIM_BUSY : uc_claim_victim(region, pages[i], eviction->dirty == UC_DIRTY_IS_DROPPED);
        eviction->met_dirty |= victim == UC_VICTIM_DIRTY;
        if (victim == UC_VICTIM_CLAIMED) {
            claimed[claimed_count++] = pages[i];
        } else if (victim == UC_VICTIM_BUSY) {
            eviction->busy_pages++;
            eviction->graced_pages += spared;
        } else if (victim == UC_VICTIM_DIRTY && dirty) {
            dirty[dirty_count++] = pages[i];
        } else if (victim != UC_VICTIM_GONE) {
            eviction->stuck_bytes += page_size;
            eviction->stuck_page = pages[i];
        }
    }
    if (!claimed_count)
        return dirty_count;
    const size_t evicted = uc_evict_claimed(region, claimed, claimed_count, false);
    uc_count(&region->stats.evictions, (int64_t)evicted);
    eviction->freed_bytes += evicted * page_size;
    if (evicted < claimed_count) {
        eviction->stuck_bytes += (claimed_count - evicted) * page_size;
        ucache_set_error(-ENOMEM, "cannot evict page %" PRIu64 " of %s: the kernel refuses MADV_DONTNEED",
                         claimed[evicted], region->name);
        uc_failure_note(&eviction->failure, -ENOMEM, ucache_last_error());
    }
    return dirty_count;
}

void uc_evict_pages(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    uint64_t dirty[UC_BATCH];
    const size_t dirty_count =
        uc_evict_clean(region, pages, count, eviction->dirty == UC_DIRTY_IS_WRITTEN ? dirty : NULL, eviction);
    if (dirty_count) {
        uc_write_victims(region, dirty, dirty_count, eviction);
        uc_evict_clean(region, dirty, dirty_count, NULL, eviction);
    }
    uc_table_trim(region, false);
}

/* Evicts one batch for a caller, waiting out other threads' I/O. Returns whether every page went. */
static bool uc_evict_batch(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    for (uint32_t tries = 0; tries < UC_EVICT_TRIES; tries++) {
        uint64_t state;
        for (size_t i = 0; i < count; i++) {
            const int error = uc_wait_for_io(region, pages[i], &state);
            uc_failure_note(&eviction->failure, error, ucache_last_error());
            if (error)
                return false;
        }
        eviction->stuck_bytes = eviction->busy_pages = 0;
        uc_evict_pages(region, pages, count, eviction);
        if (!eviction->busy_pages)
            return !eviction->stuck_bytes;
    }
    eviction->stuck_page = pages[0];
    return false;
}

static int uc_evict_for_caller(ucache_region *region, uc_pages pages, uc_dirty_victims dirty, bool to_the_end)
{
    /* Or readahead that is still queued would bring pages straight back. */
    if (to_the_end && !uc_inside(region->cache, NULL))
        uc_workers_cancel(region, UC_JOB_PREFETCH, pages.first);
    uc_eviction eviction = {.dirty = dirty, .forced_failures = UINT64_MAX, .pages_are_named = true};
    uint64_t present[UC_BATCH];
    bool all = true;
    for (size_t count; (count = uc_pages_next(region, &pages, UC_PRESENT_PAGES, present));)
        all &= uc_evict_batch(region, present, count, &eviction);
    if (to_the_end)
        uc_table_trim(region, true);
    if (all || eviction.failure.error)
        return uc_failure_raise(&eviction.failure);
    return UCACHE_FAIL(-EBUSY,
                       "page %" PRIu64 " of %s stays cached: it is %slatched, pinned, or held back by a hook",
                       eviction.stuck_page, region->name, dirty == UC_DIRTY_STAYS ? "dirty, " : "");
}

int ucache_evict(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_evict", &pages);
    return error ? error
                 : uc_evict_for_caller(region, pages, UC_DIRTY_IS_WRITTEN, pages.end == uc_page_count(region));
}

int ucache_evict_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_pages set;
    const int error = uc_pages_of_list(region, pages, count, "ucache_evict_list", &set);
    return error ? error : uc_evict_for_caller(region, set, UC_DIRTY_IS_WRITTEN, false);
}

int ucache_discard(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_discard", &pages);
    return error ? error
                 : uc_evict_for_caller(region, pages, UC_DIRTY_IS_DROPPED, pages.end == uc_page_count(region));
}

int ucache_invalidate(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    int error = uc_pages_of_range(region, first, count, "ucache_invalidate", &pages);
    if (!error && region->store.invalidate)
        region->store.invalidate(region->store.context);
    if (!error)
        error = uc_evict_for_caller(region, pages, UC_DIRTY_STAYS, pages.end == uc_page_count(region));
    return error || count != UCACHE_ALL ? error : uc_adopt_store_size(region, false);
}
