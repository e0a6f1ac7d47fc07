/* The self-check: recounts everything from the state words. */
#include "core.h"

enum {
    UC_MOST_OVERDRAFT_BYTES = 3 * UC_HUGE_PAGE_BYTES
}; /* in a store that stacks on a region, beside a failing one */

typedef struct uc_census {
    uint64_t page_bytes;
    uint64_t table_bytes;
} uc_census;

static const char *uc_page_flaw(const ucache_region *region, uint64_t page, uint64_t state)
{
    if (!(state & UCACHE_STATE_RESIDENT))
        return state & ~(UCACHE_STATE_VERSION | UCACHE_STATE_SHARERS) ? "is evicted, but has flags" : NULL;
    if (state & UCACHE_STATE_IO)
        return "is claimed, but no I/O runs";
    if (state & UCACHE_STATE_WANTED)
        return "is wanted, but nobody waits";
    if ((state & UCACHE_STATE_EXCLUSIVE) && (state & UCACHE_STATE_SHARERS))
        return "is both exclusive and shared";
    if (page >= uc_page_count(region))
        return "lies past the end";
    if (region->head.frames && !uc_memory_audit_frame(&region->placement, uc_frame_of(region, page)))
        return "has a frame that is cold, or another page's";
    return NULL;
}

static int uc_check_pages(ucache_region *region, uc_census *census)
{
    uint64_t pages[UC_BATCH], from = 0, resident_bytes = 0, dirty_bytes = 0, pinned_bytes = 0;
    for (size_t count;
         (count = uc_table_find(region, &from, UINT64_MAX, ~UCACHE_STATE_VERSION, pages, UC_BATCH));)
        for (size_t i = 0; i < count; i++) {
            const uint64_t state = uc_peek(region, pages[i]);
            const char *const flaw = uc_page_flaw(region, pages[i], state);
            if (flaw)
                return UCACHE_FAIL(-EUCLEAN, "page %" PRIu64 " of %s %s (state %#" PRIx64 ")", pages[i],
                                   region->name, flaw, state);
            resident_bytes += state & UCACHE_STATE_RESIDENT ? region->head.page_size : 0;
            pinned_bytes += state & UCACHE_STATE_PINS ? region->head.page_size : 0;
            dirty_bytes += state & UCACHE_STATE_DIRTY ? region->head.page_size : 0;
        }
    ucache_stats stats = {0};
    uc_stats_add(&stats, region);
    if (resident_bytes != stats.resident_bytes || dirty_bytes != stats.dirty_bytes)
        return UCACHE_FAIL(-EUCLEAN,
                           "%s: the statistics disagree with %" PRIu64 " resident and %" PRIu64 " dirty bytes",
                           region->name, resident_bytes, dirty_bytes);
    if (pinned_bytes != stats.pinned_bytes ||
        region->share_bytes != (region->max_share_bytes ? resident_bytes : 0))
        return UCACHE_FAIL(-EUCLEAN, "%s: the count of its share, or of its pinned bytes, is wrong",
                           region->name);
    const int error = uc_toolkit_check(region);
    census->page_bytes += resident_bytes;
    census->table_bytes += stats.table_bytes + stats.policy_bytes;
    return error ? error : uc_table_check(region);
}

static int uc_check_regions(ucache *cache, uc_census *census)
{
    int error = uc_memory_audit_begin(&cache->memory);
    while (!uc_jobs_are_done(cache))
        uc_os_sleep(100 * UC_MICROSECOND);
    uc_turns_drop_polls(cache, NULL);
    for (uint32_t slot = 0; !error && slot < cache->slot_count; slot++)
        if (cache->slots[slot].region)
            error = uc_check_pages(cache->slots[slot].region, census);
    if (!uc_memory_audit_end(&cache->memory) && !error)
        return UCACHE_FAIL(-EUCLEAN, "the cache has lost a frame, or has one twice");
    census->page_bytes += uc_memory_idle_bytes(&cache->memory);
    return error;
}

int ucache_check(ucache *cache)
{
    int error = uc_check_cache(cache, cache, "ucache_check");
    if (error || (error = uc_check_outside(cache, "ucache_check")))
        return error;
    uc_census census = {0};
    error = uc_check_regions(cache, &census);
    if (!error && (census.page_bytes != cache->memory.used_bytes || census.table_bytes != cache->table_bytes ||
                   census.page_bytes > cache->budget + cache->overdraft_bytes + UC_MOST_OVERDRAFT_BYTES))
        return UCACHE_FAIL(-EUCLEAN,
                           "%" PRIu64 " bytes of pages and %" PRIu64 " of tables exist; %" PRIu64
                           " and %" PRIu64 " are charged to a budget of %zu",
                           census.page_bytes, census.table_bytes, atomic_load(&cache->memory.used_bytes),
                           atomic_load(&cache->table_bytes), ucache_budget(cache));
    return error;
}
