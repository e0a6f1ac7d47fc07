/* The overdraft: room past the budget, in which other regions go on while troubled ones fill it (I12). It lasts
 * for as long as searches keep finding them in the way. */
#include "core.h"

enum {
    UC_OVERDRAFT_BYTES = UC_MIB,
    UC_LEAST_STEP_BYTES = 64 * UC_KIB,
    UC_OVERDRAFT_LEASE_NS = 500 * UC_MILLISECOND,
};

uint64_t uc_overdraft_unit(const ucache *cache)
{
    return uc_max(UC_OVERDRAFT_BYTES, cache->largest_page);
}

/* A troubled region would only fill it with more pages that cannot go. But where just its writes fail, its old
 * data is to stay readable. */
static uint64_t uc_part_of_overdraft(const ucache_region *region, uc_need need, uint64_t bytes)
{
    const uc_trouble trouble = region->trouble;
    if (trouble == UC_NO_TROUBLE)
        return bytes;
    return trouble == UC_WRITES_FAIL && need == UC_NEED_TO_READ ? uc_overdraft_unit(region->cache) : 0;
}

bool uc_overdraft_offer(const ucache_region *region, uc_need need, uint64_t *bytes)
{
    ucache *const cache = region->cache;
    if (cache->overdraft_bytes && uc_os_now_ns() > cache->overdraft_ends_ns)
        cache->overdraft_bytes = 0;
    const uint64_t whole_bytes = cache->overdraft_bytes;
    *bytes = whole_bytes ? uc_part_of_overdraft(region, need, whole_bytes) : 0;
    return whole_bytes;
}

/* A region may get into trouble with pages in the overdraft, so it grows to stay a step ahead. Other pages that
 * cannot go count only as far as they lay within the budget, or pins could raise it without end. */
uint64_t uc_overdraft_renew(const ucache_region *region, uc_need need, uint64_t troubled_bytes)
{
    ucache *const cache = region->cache;
    const uint64_t limit = uc_room_limit(cache, cache->budget), used_bytes = cache->memory.used_bytes;
    const uint64_t other_bytes = used_bytes - uc_min(used_bytes, troubled_bytes);
    if (used_bytes <= limit)
        cache->untroubled_bytes = other_bytes;
    const uint64_t step_bytes =
        uc_max(UC_LEAST_STEP_BYTES, region->head.page_size * uc_placement_least_pages(region->flags));
    const uint64_t needed_bytes = troubled_bytes + uc_min(other_bytes, cache->untroubled_bytes) + step_bytes;
    const uint64_t bytes = uc_part_of_overdraft(
        region, need, uc_max(uc_overdraft_unit(cache), needed_bytes - uc_min(needed_bytes, limit)));
    if (bytes)
        cache->overdraft_ends_ns = uc_os_now_ns() + UC_OVERDRAFT_LEASE_NS;
    for (uint64_t before = cache->overdraft_bytes; before < bytes;)
        if (atomic_compare_exchange_weak(&cache->overdraft_bytes, &before, bytes))
            break;
    return limit + bytes;
}
