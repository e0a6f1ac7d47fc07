/* Statistics, and what was chosen and why. */
#include "core.h"

int ucache_region_stats(const ucache_region *region, ucache_stats *stats)
{
    const int error = uc_check_region(region, stats, "ucache_region_stats");
    if (error)
        return error;
    *stats = (ucache_stats){0};
    uc_stats_add(stats, region);
    return 0;
}

int ucache_cache_stats(ucache *cache, ucache_stats *stats)
{
    const int error = uc_check_cache(cache, stats, "ucache_cache_stats");
    if (error)
        return error;
    pthread_mutex_lock(&cache->mutex);
    *stats = cache->unmapped_stats;
    for (uint32_t slot = 0; slot < cache->slot_count; slot++) {
        const ucache_region *const region = cache->slots[slot].region;
        if (region)
            uc_stats_add(stats, region);
    }
    pthread_mutex_unlock(&cache->mutex);
    return 0;
}

int ucache_version_number(void)
{
    return UCACHE_VERSION_NUMBER;
}

int ucache_describe_cache(const ucache *cache, ucache_cache_info *info)
{
    const int error = uc_check_cache(cache, info, "ucache_describe_cache");
    if (error)
        return error;
    *info = (ucache_cache_info){
        .budget = cache->budget,
        .memory_limit = cache->memory_limit,
        .io_threads = cache->jobs.workers_per_queue,
        .io_engine = uc_engine_name(cache->engine),
        .vectored_eviction = uc_memory_drops_in_batches(&cache->memory),
    };
    memcpy(info->reason, cache->engine_reason, sizeof info->reason);
    return 0;
}

int ucache_describe_region(const ucache_region *region, ucache_region_info *info)
{
    const int error = uc_check_region(region, info, "ucache_describe_region");
    if (error)
        return error;
    const ucache_store *const store = &region->store;
    *info = (ucache_region_info){
        .max_size = region->max_size,
        .flags = region->flags,
        .store = {.engine = "custom", .alignment = store->alignment ? store->alignment(store->context) : 1},
    };
    if (store->describe)
        store->describe(store->context, &info->store);
    uc_placement_describe(&region->placement, region->cache->budget, info);
    return 0;
}
