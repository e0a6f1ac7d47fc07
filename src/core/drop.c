/* The primitives that evict the pages which a caller names: evict, discard and invalidate. */
#include "core.h"

enum { UC_EVICT_TRIES = 8 };

/* Evicts one batch for a caller, waiting out other threads' I/O. Returns whether every page went. */
static bool uc_evict_batch(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    for (uint32_t tries = 0; tries < UC_EVICT_TRIES; tries++) {
        uint64_t state;
        for (size_t i = 0; i < count; i++) {
            const int error = uc_wait_for_io(region, pages[i], &state);
            uc_failure_record(&eviction->failure, error, ucache_last_error());
            if (error)
                return false;
        }
        eviction->held_bytes = eviction->dirty_bytes = eviction->busy_bytes = 0;
        uc_evict_pages(region, pages, count, eviction);
        if (!eviction->busy_bytes)
            return !eviction->held_bytes && !eviction->dirty_bytes;
    }
    eviction->stuck_page = pages[0];
    return false;
}

static int uc_evict_for_caller(ucache_region *region, uc_pages pages, uc_dirty_victims dirty, bool to_the_end)
{
    /* Or readahead that is still queued would bring pages straight back. */
    if (to_the_end && !uc_inside(region->cache, NULL))
        uc_jobs_cancel(region, UC_JOB_PREFETCH, pages.first);
    uc_eviction eviction = {.dirty = dirty,
                            .own = region,
                            .forced_failures = UINT64_MAX,
                            .pages_are_named = true,
                            .may_take_share = true};
    uint64_t present[UC_BATCH];
    bool all = true;
    for (size_t count; (count = uc_pages_next(region, &pages, UC_PRESENT_PAGES, present));)
        all &= uc_evict_batch(region, present, count, &eviction);
    if (region->trouble == UC_WRITES_FAIL && !uc_dirty_bytes(region))
        uc_trouble_ends(region);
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
    return error || count != UCACHE_ALL ? error : uc_adopt_length(region);
}
