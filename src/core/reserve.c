/* Keeping some room free while victims are dirty, so that misses seldom wait for a write. */
#include "core.h"

enum {
    UC_RESERVE_SHARE = 16, /* kept free by the workers while victims are dirty */
    UC_RESERVE_MAX_BYTES = 16 * UC_MIB,
    UC_RESERVE_MIN_PAGES = 8,
    UC_RESERVE_LOOKS = 256, /* by a thread that uses all of it */
};

static uint64_t uc_reserve_bytes(const ucache *cache)
{
    return uc_min(cache->budget / UC_RESERVE_SHARE, UC_RESERVE_MAX_BYTES);
}

/* Clean victims cost a miss almost nothing. Dirty ones cost a write, which a worker can do ahead of need. */
void uc_room_keep_reserve(ucache_region *region)
{
    const ucache *const cache = region->cache;
    if (!atomic_load_explicit(&cache->victims_are_dirty, memory_order_relaxed))
        return;
    const uint64_t reserve = uc_reserve_bytes(cache);
    /* Adding up the free room reads lines that every thread writes, so a large reserve is looked at seldom. */
    static _Thread_local uint64_t unseen_bytes;
    unseen_bytes += region->head.page_size;
    if (reserve < UC_RESERVE_MIN_PAGES * region->head.page_size || unseen_bytes < reserve / UC_RESERVE_LOOKS)
        return;
    unseen_bytes = 0;
    if (!cache->overdraft_bytes && uc_room_free(cache) < reserve / 2)
        uc_jobs_request(region, UC_JOB_RESERVE);
}

void uc_room_make_ahead(ucache_region *region)
{
    ucache *const cache = region->cache;
    uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .own = region, .freed_bytes = 1};
    cache->victims_are_dirty = false;
    /* Bounded, so that the worker gets back to other jobs however fast callers use the room up. */
    const uint64_t reserve = uc_reserve_bytes(cache);
    for (uint64_t freed = 0; eviction.freed_bytes && freed < 4 * reserve && uc_room_free(cache) < reserve;
         freed += eviction.freed_bytes)
        uc_reclaim(cache, &eviction);
    if (!eviction.freed_bytes &&
        !eviction.awaits_worker) /* nothing can go: wait for a caller to find otherwise */
        cache->victims_are_dirty = false;
    if (eviction.failure.error)
        uc_log_write(&cache->log, UCACHE_LOG_ERROR, "%s", eviction.failure.message);
}
