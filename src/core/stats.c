/* Statistics, and what was chosen and why. */
#include "core.h"

#include <stdio.h>

#define UCACHE_SUM(region, field) uc_sum_stripes(region, offsetof(uc_counts, field))

static uint64_t uc_sum_stripes(const ucache_region *region, size_t offset)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < UC_STRIPES; i++)
        sum += uc_counted((const uint64_t *)(const void *)((const char *)&region->counts[i] + offset));
    return sum;
}

/* A level is what came, less what went. Read in that order, it is never more than was true at one moment. */
uint64_t uc_resident_bytes(const ucache_region *region)
{
    const uint64_t loaded_bytes = UCACHE_SUM(region, loaded_bytes);
    return loaded_bytes - uc_min(loaded_bytes, uc_counted(&region->dropped_bytes));
}

static uint64_t uc_dirty_bytes(const ucache_region *region)
{
    const uint64_t dirtied_bytes = UCACHE_SUM(region, dirtied_bytes);
    return dirtied_bytes - uc_min(dirtied_bytes, UCACHE_SUM(region, cleaned_bytes));
}

void uc_stats_add(ucache_stats *total, const ucache_region *region)
{
    for (size_t offset = 0; offset < sizeof *total; offset += sizeof(uint64_t))
        *(uint64_t *)(void *)((char *)total + offset) +=
            uc_counted((const uint64_t *)(const void *)((const char *)&region->stats + offset));
    total->resident_bytes += uc_resident_bytes(region);
    total->dirty_bytes += uc_dirty_bytes(region);
    total->misses += UCACHE_SUM(region, misses);
    total->prefetches += UCACHE_SUM(region, prefetches);
    total->prefetch_hits += UCACHE_SUM(region, prefetch_hits);
    total->wasted_prefetches += UCACHE_SUM(region, wasted_prefetches);
    total->read_requests += UCACHE_SUM(region, read_requests);
    total->read_bytes += UCACHE_SUM(region, read_bytes);
    total->write_requests += UCACHE_SUM(region, write_requests);
    total->written_bytes += UCACHE_SUM(region, written_bytes);
}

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
