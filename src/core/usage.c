/* Accounting: how much memory regions and tables use, and how much the budget leaves for pages. */
#include "core.h"

enum {
    UC_FREE_TABLE_BYTES =
        4 * UC_MIB, /* with a 32nd of the budget, this much of the tables comes on top of it */
    UC_FREE_TABLE_SHARE = 32,
    UC_THREAD_BYTES = 48 * UC_KIB, /* of stack and ring, which share that allowance */
    UC_PAGES_KEEP_SHARE = 8,       /* however large the tables grow */
};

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

uint64_t uc_resident_pages(const ucache_region *region)
{
    return uc_resident_bytes(region) / region->head.page_size;
}

uint64_t uc_spare_pages(const ucache_region *region)
{
    const uint64_t pages = uc_resident_pages(region);
    return pages - uc_min(pages, uc_divide_up(region->min_share_bytes, region->head.page_size));
}

uint64_t uc_dirty_bytes(const ucache_region *region)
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

static uint64_t uc_table_excess(const ucache *cache, uint64_t budget)
{
    const uint64_t table_bytes = atomic_load_explicit(&cache->table_bytes, memory_order_relaxed);
    const uint64_t thread_bytes =
        uc_min((uint64_t)uc_queue_thread_count() * UC_THREAD_BYTES, UC_FREE_TABLE_BYTES - UC_MIB);
    return table_bytes - uc_min(table_bytes, UC_FREE_TABLE_BYTES - thread_bytes + budget / UC_FREE_TABLE_SHARE);
}

bool uc_tables_crowd_pages(const ucache *cache, uint64_t budget)
{
    return uc_table_excess(cache, budget) > 0;
}

/* Tables never take the pages that one access may need at once. */
uint64_t uc_room_limit(const ucache *cache, uint64_t budget)
{
    const uint64_t least_bytes = uc_max(budget / UC_PAGES_KEEP_SHARE, uc_min(budget, cache->least_budget));
    return budget - uc_min(uc_table_excess(cache, budget), budget - least_bytes);
}

uint64_t uc_room_free(const ucache *cache)
{
    const uint64_t room = uc_room_limit(cache, cache->budget) + uc_memory_idle_bytes(&cache->memory);
    return room - uc_min(room, cache->memory.used_bytes);
}

void uc_room_give(ucache_region *region, const uint32_t *frames, size_t count)
{
    if (region->max_share_bytes)
        region->share_bytes -= count * region->head.page_size;
    uc_placement_give(&region->placement, frames, count);
}

/* If other regions are still in trouble, the next miss that finds no room starts the overdraft again. */
void uc_trouble_ends(ucache_region *region)
{
    if (atomic_exchange(&region->trouble, UC_NO_TROUBLE) != UC_NO_TROUBLE)
        region->cache->overdraft_bytes = 0;
}

void uc_charge_policy(ucache_region *region, uint64_t total_bytes)
{
    const int64_t change = (int64_t)(total_bytes - uc_counted(&region->stats.policy_bytes));
    if (!change)
        return;
    uc_count(&region->stats.policy_bytes, change);
    atomic_fetch_add_explicit(&region->cache->table_bytes, (uint64_t)change, memory_order_relaxed);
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
