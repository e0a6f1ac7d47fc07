/* Bounds within the budget: a region's largest share, and the limit on pinned bytes. reclaim.c keeps the
 * smallest share. */
#include "core.h"

size_t ucache_region_budget(const ucache_region *region)
{
    if (!region)
        return 0;
    return region->max_share_bytes ? uc_min(region->max_share_bytes, region->cache->budget)
                                   : region->cache->budget;
}

int uc_check_shares(const ucache *cache, const ucache_region_config *config)
{
    if (config->max_share_bytes &&
        config->max_share_bytes <
            uc_max(uc_least_budget(config->page_size, config->flags), config->min_share_bytes))
        return UCACHE_FAIL(-EINVAL,
                           "max_share_bytes, %" PRIu64
                           ", is less than one page (four if transparent) or than min_share_bytes",
                           config->max_share_bytes);
    if (config->min_share_bytes > cache->budget)
        return UCACHE_FAIL(-EINVAL, "min_share_bytes, %" PRIu64 ", is more than the budget of %zu bytes",
                           config->min_share_bytes, ucache_budget(cache));
    return 0;
}

/* As uc_room_make, within one region. */
int uc_share_take(ucache_region *region, uc_need need)
{
    const uint64_t page_size = region->head.page_size, share = region->max_share_bytes;
    const bool waits = need >= UC_NEED_TO_WRITE, inside = uc_inside(region->cache, NULL);
    uc_eviction eviction = {.dirty = need == UC_NEED_NOW ? UC_DIRTY_STAYS : UC_DIRTY_IS_WRITTEN,
                            .caller_waits = waits};
    for (uint32_t verdicts = 0; verdicts < UC_VERDICTS;) {
        if (uc_charge(&region->share_bytes, page_size, share))
            return 0;
        eviction.forced_failures = waits && !verdicts ? UC_FORCED_FAILURES : 0;
        uc_reclaim_region(region, waits, &eviction);
        if (eviction.freed_bytes) {
            verdicts = 0;
            continue;
        }
        if (!waits)
            return -ENOBUFS;
        verdicts += inside || eviction.stuck_bytes + page_size > share;
        uc_os_sleep(verdicts ? UC_MILLISECOND : 100 * UC_MICROSECOND);
    }
    const bool may_overdraw = inside || (need == UC_NEED_TO_READ && eviction.failure.error);
    if (uc_charge(&region->share_bytes, page_size,
                  share + (may_overdraw ? uc_max(UC_OVERDRAFT_BYTES, page_size) : 0)))
        return 0;
    if (eviction.failure.error)
        return UCACHE_FAIL(eviction.failure.error, "no room for %s: %s", region->name,
                           eviction.failure.message);
    return UCACHE_FAIL(-ENOBUFS,
                       "no room for %s: every page in its max_share_bytes of %" PRIu64
                       " is latched, pinned or held back by a hook; release some",
                       region->name, share);
}

int uc_pin_charge(ucache_region *region, uint64_t page)
{
    ucache *const cache = region->cache;
    if (!uc_charge(&cache->pinned_bytes, region->head.page_size, cache->max_pinned_bytes))
        return UCACHE_FAIL(-EDQUOT,
                           "cannot pin page %" PRIu64 " of %s: that would pass max_pinned_bytes, %" PRIu64
                           "; unpin some",
                           page, region->name, cache->max_pinned_bytes);
    uc_count(&region->stats.pinned_bytes, (int64_t)region->head.page_size);
    return 0;
}

void uc_pin_refund(ucache_region *region, uint64_t bytes)
{
    uc_count(&region->stats.pinned_bytes, -(int64_t)bytes);
    region->cache->pinned_bytes -= bytes;
}
