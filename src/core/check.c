/* The self-check: recounts everything from the state words. */
#include "core.h"

#include <stdlib.h>

typedef struct uc_census {
    uint64_t page_bytes;
    uint64_t table_bytes;
    uint64_t *frames; /* one bit for each frame of the pool in hand that has been met */
    uint64_t frame_count;
} uc_census;

static bool uc_census_meet_frame(uc_census *census, const uc_pool *pool, uint32_t frame)
{
    const uint64_t bit = UINT64_C(1) << frame % 64;
    if (frame >= pool->committed || !(pool->backed[frame / 64] & bit) || (census->frames[frame / 64] & bit))
        return false;
    census->frames[frame / 64] |= bit;
    census->frame_count++;
    return true;
}

static const char *uc_page_fault(const ucache_region *region, uint64_t page, uint64_t state, uc_census *census)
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
    if (census->frames && !uc_census_meet_frame(census, region->pool, uc_frame_of(region, page)))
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
            const char *const fault = uc_page_fault(region, pages[i], state, census);
            if (fault)
                return UCACHE_FAIL(-EUCLEAN, "page %" PRIu64 " of %s %s (state %#" PRIx64 ")", pages[i],
                                   region->name, fault, state);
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

/* Checks the regions of one pool, or the areas if it is NULL. */
static int uc_check_regions(const ucache *cache, const uc_pool *pool, uc_census *census)
{
    int error = 0;
    for (uint32_t slot = 0; !error && slot < cache->slot_count; slot++) {
        ucache_region *const region = cache->slots[slot].region;
        if (region && region->pool == pool)
            error = uc_check_pages(region, census);
    }
    return error;
}

static int uc_check_pool(const ucache *cache, const uc_pool *pool, uc_census *census)
{
    census->frame_count = 0;
    census->frames = uc_os_allocate((pool->committed / 64 + 1) * sizeof(uint64_t));
    if (!census->frames)
        return UCACHE_FAIL(-ENOMEM, "cannot check the cache: out of memory");
    int error = uc_check_regions(cache, pool, census);
    uint64_t warm_bytes = 0;
    for (uint32_t frame = 0; frame < pool->committed; frame++)
        if (uc_pool_is_warm(pool, frame) && uc_census_meet_frame(census, pool, frame))
            warm_bytes += pool->frame_bytes;
    if (!error && (warm_bytes != uc_pool_warm_bytes(pool) || census->frame_count != pool->backed_count))
        error = UCACHE_FAIL(-EUCLEAN, "the pool of %zu-byte frames has lost a frame, or has one twice",
                            pool->frame_bytes);
    census->page_bytes += warm_bytes;
    free(census->frames);
    return error;
}

int ucache_check(ucache *cache)
{
    int error = uc_check_cache(cache, cache, "ucache_check");
    if (error || (error = uc_check_outside(cache, "ucache_check")))
        return error;
    uc_faults_settle(cache->faults);
    uc_workers_settle(cache);
    uc_census census = {0};
    error = uc_check_regions(cache, NULL, &census);
    for (const uc_pool *pool = cache->pools; !error && pool; pool = pool->next)
        error = uc_check_pool(cache, pool, &census);
    if (!error && (census.page_bytes != cache->page_bytes || census.table_bytes != cache->table_bytes ||
                   census.page_bytes > cache->budget + UC_HUGE_PAGE_BYTES))
        return UCACHE_FAIL(-EUCLEAN,
                           "%" PRIu64 " bytes of pages and %" PRIu64 " of tables exist; %" PRIu64
                           " and %" PRIu64 " are charged to a budget of %zu",
                           census.page_bytes, census.table_bytes, atomic_load(&cache->page_bytes),
                           atomic_load(&cache->table_bytes), ucache_budget(cache));
    return error;
}
