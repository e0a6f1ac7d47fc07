/* Statistics, and what was chosen and why. */
#include "core.h"

#include <stdio.h>

void uc_stats_add(ucache_stats *total, const ucache_stats *part)
{
    for (size_t offset = 0; offset < sizeof *total; offset += sizeof(uint64_t))
        *(uint64_t *)(void *)((char *)total + offset) +=
            uc_counted((const uint64_t *)(const void *)((const char *)part + offset));
}

int ucache_region_stats(const ucache_region *region, ucache_stats *stats)
{
    const int error = uc_check_region(region, stats, "ucache_region_stats");
    if (error)
        return error;
    *stats = (ucache_stats){0};
    uc_stats_add(stats, &region->stats);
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
            uc_stats_add(stats, &region->stats);
    }
    pthread_mutex_unlock(&cache->mutex);
    return 0;
}

int ucache_describe(const ucache *cache, ucache_info *info)
{
    const int error = uc_check_cache(cache, info, "ucache_describe");
    if (error)
        return error;
    *info = (ucache_info){
        .budget = cache->budget,
        .memory_limit = cache->memory_limit,
        .io_threads = uc_workers_count(cache),
        .io_engine = uc_engine_name(cache->engine),
        .vectored_eviction = cache->dropper >= 0,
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
    const bool huge = region->pool ? uc_room_allows_slabs(region->pool, region->cache->budget)
                                   : region->area.kind == UC_MEMORY_HUGE_PAGES;
    *info = (ucache_region_info){
        .max_size = region->max_size,
        .flags = region->flags,
        .huge_pages = huge,
        .fault_route = uc_fault_route(region),
        .store = {.engine = "custom", .alignment = store->alignment ? store->alignment(store->context) : 1},
    };
    if (store->describe)
        store->describe(store->context, &info->store);
    info->registered_buffers =
        huge && region->pool && region->pool->offers_buffers && info->store.engine &&
        (!strcmp(info->store.engine, "uring") || !strncmp(info->store.engine, "nvme", 4));
    return 0;
}
