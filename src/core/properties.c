/* The plain properties of a cache and a region. None of these blocks or fails. */
#include "core.h"

size_t ucache_budget(const ucache *cache)
{
    return cache ? cache->budget : 0;
}

uc_engine uc_cache_engine(const ucache *cache)
{
    return cache->engine;
}

uc_log uc_cache_log(const ucache *cache)
{
    return cache->log;
}

size_t ucache_region_budget(const ucache_region *region)
{
    if (!region)
        return 0;
    return region->max_share_bytes ? uc_min(region->max_share_bytes, region->cache->budget)
                                   : region->cache->budget;
}

const ucache_store *uc_region_store(const ucache_region *region)
{
    return &region->store;
}

uint64_t ucache_size(const ucache_region *region)
{
    return region ? region->size : 0;
}

size_t ucache_page_size(const ucache_region *region)
{
    return region ? region->head.page_size : 0;
}

size_t ucache_usable_page_size(const ucache_region *region)
{
    return region ? region->head.page_size - (region->flags & UCACHE_CHECKSUMS ? UC_CHECKSUM_BYTES : 0) : 0;
}

ucache *ucache_cache_of(const ucache_region *region)
{
    return region ? region->cache : NULL;
}

void *ucache_base(const ucache_region *region)
{
    return region && !region->head.frames ? region->head.memory : NULL;
}

uc_toolkit *uc_active_toolkit(const ucache_region *region)
{
    return uc_has_hook(&region->hooks, UC_HOOK_RULES) ? region->toolkit : NULL;
}

uc_region_facts uc_region_facts_of(const ucache_region *region)
{
    const ucache *const cache = region->cache;
    return (uc_region_facts){
        .name = region->name,
        .plain_access = region->placement.plain_access,
        .max_pages = region->max_size / region->head.page_size,
        .max_cached_pages = uc_max(cache->budget, cache->memory_limit) / region->head.page_size,
        .address_space = cache->address_space,
    };
}
