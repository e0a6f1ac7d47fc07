/* Finding victims: which region's turn it is, and what its policy nominates. */
#include "../policy/policy.h"
#include "core.h"

enum {
    UC_SLOT_OPEN = 1 << 30,
    /* Regions take turns, and in each turn this share of a region's pages is examined. So all clock hands go
     * round at one pace, as if there were a single one, and the coldest region loses the most. */
    UC_TURNS_PER_ROUND = 32,
    UC_CHOSEN_REGIONS = 16,
    UC_RULES_STEP_SHARE = 128, /* a larger batch would reach past the 1% that LIRS keeps ready to go */
};

void uc_slot_open(ucache_region *region)
{
    atomic_store(&region->cache->slots[region->slot].visitors, UC_SLOT_OPEN);
}

void uc_slot_close(ucache_region *region)
{
    _Atomic uint32_t *const visitors = &region->cache->slots[region->slot].visitors;
    atomic_fetch_and(visitors, ~(uint32_t)UC_SLOT_OPEN);
    for (uint32_t seen; (seen = atomic_load(visitors));)
        uc_os_futex_wait(visitors, seen, 0);
}

void uc_slot_leave(uc_slot *slot)
{
    if (atomic_fetch_sub(&slot->visitors, 1) == 1)
        uc_os_futex_wake(&slot->visitors, 1);
}

ucache_region *uc_slot_visit(uc_slot *slot)
{
    uint32_t visitors = atomic_load(&slot->visitors);
    do
        if (!(visitors & UC_SLOT_OPEN))
            return NULL;
    while (!atomic_compare_exchange_weak(&slot->visitors, &visitors, visitors + 1));
    return slot->region;
}

/* A hook that misses must not set off its own region's hooks. And another region whose pages are all dirty has
 * nothing to give while its workers are busy, or its store is being left alone. */
static bool uc_has_victims(ucache_region *region, uc_eviction *eviction)
{
    const uint64_t resident_bytes = uc_resident_bytes(region);
    if (!resident_bytes || uc_inside(region->cache, region))
        return false;
    if (region == eviction->own || eviction->dirty != UC_DIRTY_IS_WRITTEN ||
        uc_dirty_bytes(region) < resident_bytes)
        return true;
    eviction->met_dirty = true;
    return uc_may_hand_off(region, eviction);
}

/* NULL if there is nothing to evict there. Even so, its idle tables may have to go. */
static ucache_region *uc_visit_for_victims(uc_slot *slot, uc_eviction *eviction)
{
    ucache_region *const region = uc_slot_visit(slot);
    if (!region || uc_has_victims(region, eviction))
        return region;
    uc_table_trim(region, false);
    uc_slot_leave(slot);
    return NULL;
}

uint64_t uc_step_pages(const ucache_region *region)
{
    const uint64_t share =
        uc_has_hook(&region->hooks, UC_HOOK_RULES) ? UC_RULES_STEP_SHARE : UC_TURNS_PER_ROUND;
    return uc_min(uc_resident_pages(region) / share + 1, UC_BATCH);
}

/* A caller that cannot write does better to come back when it can. */
static bool uc_reclaim_is_over(const uc_eviction *eviction)
{
    return eviction->freed_bytes || eviction->awaits_worker ||
           (eviction->dirty == UC_DIRTY_STAYS && eviction->met_dirty);
}

void uc_evict_fallback(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    const uint64_t freed_bytes = eviction->freed_bytes;
    uc_evict_pages(region, pages, count, eviction);
    uc_count(&region->stats.fallback_evictions,
             (int64_t)((eviction->freed_bytes - freed_bytes) / region->head.page_size));
}

static void uc_evict_nominees(ucache_region *region, size_t capacity, uc_eviction *eviction)
{
    uint64_t pages[UC_BATCH];
    const uint64_t freed_bytes = eviction->freed_bytes,
                   busy_bytes = eviction->busy_bytes + eviction->exempt_bytes;
    const bool met_dirty_before = eviction->met_dirty;
    eviction->met_dirty = false;
    uc_evict_pages(region, pages, uc_sort_pages(pages, uc_hook_victims(region, pages, capacity)), eviction);
    /* Victims that another thread is evicting, or that this one may not write, were good ones. */
    const bool useless =
        eviction->freed_bytes == freed_bytes && eviction->busy_bytes + eviction->exempt_bytes == busy_bytes &&
        !(eviction->met_dirty && (eviction->dirty == UC_DIRTY_STAYS || eviction->awaits_worker));
    if (useless && uc_has_hook(&region->hooks, UC_HOOK_EVICTION))
        uc_evict_fallback(region, pages, uc_sort_pages(pages, uc_clock_choose(NULL, region, pages, capacity)),
                          eviction);
    if (eviction->met_dirty && !region->cache->victims_are_dirty)
        region->cache->victims_are_dirty = true;
    eviction->met_dirty |= met_dirty_before;
}

static void uc_reclaim_begin(uc_eviction *eviction)
{
    eviction->freed_bytes = eviction->troubled_bytes = 0;
    eviction->met_dirty = eviction->awaits_worker = false;
}

void uc_reclaim_region(ucache_region *region, uint64_t most_pages, uc_eviction *eviction)
{
    const uint64_t pages = uc_resident_pages(region);
    const uint64_t step = uc_inside(region->cache, region) ? 0 : uc_min(uc_step_pages(region), most_pages);
    uc_reclaim_begin(eviction);
    for (uint64_t examined = 0; step && examined <= 2 * pages && !uc_reclaim_is_over(eviction);
         examined += step) {
        uc_toolkit_count_cold(region, step); /* for the hits that the hand finds */
        uc_evict_nominees(region, step, eviction);
    }
}

static void uc_reclaim_chosen_regions(ucache *cache, uc_eviction *eviction)
{
    ucache_region *chosen[UC_CHOSEN_REGIONS];
    const size_t count = uc_hook_regions(cache, chosen, UC_CHOSEN_REGIONS);
    for (size_t i = 0; i < count && !uc_reclaim_is_over(eviction); i++)
        /* The hook's pointer may be stale, so it is only compared. */
        for (uc_slot *slot = cache->slots; slot < cache->slots + cache->slot_count; slot++) {
            ucache_region *const region =
                slot->region == chosen[i] ? uc_visit_for_victims(slot, eviction) : NULL;
            if (!region)
                continue;
            uc_reclaim_region(region, uc_spare_pages(region), eviction);
            uc_slot_leave(slot);
        }
}

/* Spends some of the current region's credit, which is counted in fractions of a page. Returns the bytes
 * examined. Threads that race here make a turn a little longer or shorter, and nothing else. */
static uint64_t uc_take_turn(ucache *cache, uc_eviction *eviction, uint64_t *ended_turns)
{
    const uint32_t turn = atomic_load_explicit(&cache->turn, memory_order_relaxed);
    uc_slot *const slot = &cache->slots[turn];
    ucache_region *const region = uc_visit_for_victims(slot, eviction);
    uint64_t credit = 0, capacity = 0;
    if (region) {
        const uint64_t pages = uc_resident_pages(region), spare_pages = uc_spare_pages(region);
        credit = atomic_load_explicit(&region->credit, memory_order_relaxed);
        if (credit < UC_TURNS_PER_ROUND)
            credit += pages;
        capacity = uc_min(uc_min(credit / UC_TURNS_PER_ROUND, uc_step_pages(region)), spare_pages);
        credit = spare_pages ? credit - capacity * UC_TURNS_PER_ROUND : 0;
        atomic_store_explicit(&region->credit, credit, memory_order_relaxed);
    }
    if (credit < UC_TURNS_PER_ROUND) {
        atomic_store_explicit(&cache->turn, turn + 1 < cache->slot_count ? turn + 1 : 0, memory_order_relaxed);
        ++*ended_turns;
    }
    if (!region)
        return 0;
    /* Rules always have a victim, so they give only as many as CLOCK would, unless there is no other region. */
    const size_t cold = capacity ? uc_toolkit_count_cold(region, capacity) : 0;
    const size_t wanted = cache->slot_count == 1 ? capacity : cold;
    if (wanted)
        uc_evict_nominees(region, wanted, eviction);
    const uint64_t examined_bytes = capacity * region->head.page_size;
    uc_slot_leave(slot);
    return examined_bytes;
}

/* Gives up when every hand has been round twice and more. */
void uc_reclaim(ucache *cache, uc_eviction *eviction)
{
    uc_reclaim_begin(eviction);
    if (uc_has_hook(&cache->hooks, UC_HOOK_REGIONS))
        uc_reclaim_chosen_regions(cache, eviction);
    uint64_t examined_bytes = 0, empty_turns = 0, turns = 0;
    const uint64_t round_turns = (uint64_t)cache->slot_count * UC_TURNS_PER_ROUND;
    while (!uc_reclaim_is_over(eviction) && examined_bytes <= cache->memory.used_bytes / 2 * 5 &&
           empty_turns <= round_turns && turns <= 3 * round_turns) {
        const uint64_t bytes = uc_take_turn(cache, eviction, &turns);
        examined_bytes += bytes;
        empty_turns = bytes ? 0 : empty_turns + 1;
    }
}
