/* Finding victims: which region's turn it is, what its policy nominates, and the search of last resort. */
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

static void uc_slot_leave(uc_slot *slot)
{
    if (atomic_fetch_sub(&slot->visitors, 1) == 1)
        uc_os_futex_wake(&slot->visitors, 1);
}

/* NULL if there is nothing to evict there. A hook that misses must not set off its own region's hooks. */
static ucache_region *uc_slot_visit(ucache *cache, uc_slot *slot)
{
    uint32_t visitors = atomic_load(&slot->visitors);
    do
        if (!(visitors & UC_SLOT_OPEN))
            return NULL;
    while (!atomic_compare_exchange_weak(&slot->visitors, &visitors, visitors + 1));
    ucache_region *const region = slot->region;
    if (uc_resident_bytes(region) && !uc_inside(cache, region))
        return region;
    uc_slot_leave(slot);
    return NULL;
}

static uint64_t uc_resident_pages(const ucache_region *region)
{
    return uc_resident_bytes(region) / region->head.page_size;
}

/* Of so many pages, those that others' misses may take. */
static uint64_t uc_spare_pages(const ucache_region *region, uint64_t pages)
{
    return pages - uc_min(pages, uc_divide_up(region->min_share_bytes, region->head.page_size));
}

/* The most pages to examine at a time. */
static uint64_t uc_step_pages(const ucache_region *region, uint64_t pages)
{
    const uint64_t share =
        uc_has_hook(&region->hooks, UC_HOOK_RULES) ? UC_RULES_STEP_SHARE : UC_TURNS_PER_ROUND;
    return uc_min(pages / share + 1, UC_BATCH);
}

static void uc_evict_own_choice(ucache_region *region, const uint64_t *pages, size_t count,
                                uc_eviction *eviction)
{
    const uint64_t freed_bytes = eviction->freed_bytes;
    uc_evict_pages(region, pages, count, eviction);
    uc_count(&region->stats.fallback_evictions,
             (int64_t)((eviction->freed_bytes - freed_bytes) / region->head.page_size));
}

static void uc_evict_nominees(ucache_region *region, size_t capacity, uc_eviction *eviction)
{
    uint64_t pages[UC_BATCH];
    const uint64_t freed_bytes = eviction->freed_bytes, busy_pages = eviction->busy_pages;
    eviction->met_dirty = false;
    uc_evict_pages(region, pages, uc_sort_pages(pages, uc_hook_victims(region, pages, capacity)), eviction);
    /* Victims that another thread is evicting, or that a later try may write, were good ones. */
    const bool useless = eviction->freed_bytes == freed_bytes && eviction->busy_pages == busy_pages &&
                         !(eviction->met_dirty && eviction->dirty == UC_DIRTY_STAYS);
    if (useless && uc_has_hook(&region->hooks, UC_HOOK_EVICTION))
        uc_evict_own_choice(region, pages, uc_sort_pages(pages, uc_clock_choose(NULL, region, pages, capacity)),
                            eviction);
    if (eviction->met_dirty && !region->cache->victims_are_dirty)
        region->cache->victims_are_dirty = true;
}

static void uc_ask_until_freed(ucache_region *region, uint64_t most_pages, uc_eviction *eviction)
{
    const uint64_t pages = uc_resident_pages(region), step = uc_min(uc_step_pages(region, pages), most_pages);
    for (uint64_t examined = 0; step && examined <= 2 * pages && !eviction->freed_bytes; examined += step) {
        uc_toolkit_count_cold(region, step); /* for the hits that the hand finds */
        uc_evict_nominees(region, step, eviction);
        if (eviction->dirty == UC_DIRTY_STAYS && eviction->met_dirty)
            return;
    }
}

static void uc_reclaim_chosen_regions(ucache *cache, uc_eviction *eviction)
{
    ucache_region *chosen[UC_CHOSEN_REGIONS];
    const size_t count = uc_hook_regions(cache, chosen, UC_CHOSEN_REGIONS);
    for (size_t i = 0; i < count && !eviction->freed_bytes; i++)
        /* The hook's pointer may be stale, so it is only compared. */
        for (uc_slot *slot = cache->slots; slot < cache->slots + cache->slot_count; slot++) {
            ucache_region *const region = slot->region == chosen[i] ? uc_slot_visit(cache, slot) : NULL;
            if (!region)
                continue;
            uc_ask_until_freed(region, uc_spare_pages(region, uc_resident_pages(region)), eviction);
            uc_slot_leave(slot);
        }
}

/* Spends some of the current region's credit, which is counted in fractions of a page. Returns the bytes
 * examined. Threads that race here make a turn a little longer or shorter, and nothing else. */
static uint64_t uc_take_turn(ucache *cache, uc_eviction *eviction)
{
    const uint32_t turn = atomic_load_explicit(&cache->turn, memory_order_relaxed);
    uc_slot *const slot = &cache->slots[turn];
    ucache_region *const region = uc_slot_visit(cache, slot);
    uint64_t credit = 0, capacity = 0;
    if (region) {
        const uint64_t pages = uc_resident_pages(region), spare_pages = uc_spare_pages(region, pages);
        credit = atomic_load_explicit(&region->credit, memory_order_relaxed);
        if (credit < UC_TURNS_PER_ROUND)
            credit += pages;
        capacity = uc_min(uc_min(credit / UC_TURNS_PER_ROUND, uc_step_pages(region, pages)), spare_pages);
        credit = spare_pages ? credit - capacity * UC_TURNS_PER_ROUND : 0;
        atomic_store_explicit(&region->credit, credit, memory_order_relaxed);
    }
    if (credit < UC_TURNS_PER_ROUND)
        atomic_store_explicit(&cache->turn, turn + 1 < cache->slot_count ? turn + 1 : 0, memory_order_relaxed);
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

/* Stops at the first batch that frees anything, or when every hand has been round twice and more. */
void uc_reclaim(ucache *cache, uc_eviction *eviction)
{
    eviction->freed_bytes = 0;
    if (uc_has_hook(&cache->hooks, UC_HOOK_REGIONS))
        uc_reclaim_chosen_regions(cache, eviction);
    uint64_t examined_bytes = 0, empty_turns = 0;
    while (!eviction->freed_bytes && examined_bytes <= cache->page_bytes / 2 * 5 &&
           empty_turns <= (uint64_t)cache->slot_count * UC_TURNS_PER_ROUND) {
        const uint64_t bytes = uc_take_turn(cache, eviction);
        examined_bytes += bytes;
        empty_turns = bytes ? 0 : empty_turns + 1;
        /* A caller that cannot write does better to come back when it can. */
        if (eviction->dirty == UC_DIRTY_STAYS && eviction->met_dirty)
            return;
    }
}

static void uc_search_pages(ucache_region *region, uint64_t from, uint64_t end, size_t step,
                            uc_eviction *eviction)
{
    uint64_t pages[UC_BATCH];
    for (size_t count; !eviction->freed_bytes &&
                       (count = uc_table_find(region, &from, end, UCACHE_STATE_RESIDENT, pages, step));)
        uc_evict_own_choice(region, pages, count, eviction);
}

/* From the hand on, so that each search tries other pages of a store that fails on some. */
static void uc_search_region(ucache_region *region, uint64_t most_pages, uc_eviction *eviction)
{
    const uint64_t hand = region->hand,
                   step = uc_min(uc_step_pages(region, uc_resident_pages(region)), most_pages);
    uc_search_pages(region, hand, UINT64_MAX, step, eviction);
    uc_search_pages(region, 0, hand, step, eviction);
}

void uc_reclaim_region(ucache_region *region, bool insist, uc_eviction *eviction)
{
    const uint64_t forced_failures = eviction->forced_failures;
    eviction->freed_bytes = eviction->forced_failures = 0;
    if (uc_inside(region->cache, region))
        return;
    uc_ask_until_freed(region, UC_BATCH, eviction);
    eviction->stuck_bytes = 0;
    eviction->forced_failures = forced_failures;
    if (insist && !eviction->freed_bytes && !pthread_mutex_trylock(&region->cache->search_mutex)) {
        uc_search_region(region, UC_BATCH, eviction);
        pthread_mutex_unlock(&region->cache->search_mutex);
    }
}

/* Either the regions that are above their smallest shares, or the others. */
static void uc_search_regions(ucache *cache, bool above_share, uc_eviction *eviction)
{
    for (uc_slot *slot = cache->slots; slot < cache->slots + cache->slot_count && !eviction->freed_bytes;
         slot++) {
        ucache_region *const region = uc_slot_visit(cache, slot);
        if (!region)
            continue;
        const uint64_t spare_pages =
            region->min_share_bytes ? uc_spare_pages(region, uc_resident_pages(region)) : UC_BATCH;
        if (above_share == (spare_pages > 0))
            uc_search_region(region, uc_max(spare_pages, 1), eviction);
        uc_slot_leave(slot);
    }
}

/* Tries every page until one goes. If none does, stuck_bytes says how much of the cache cannot. Only one thread
 * searches at a time: two would each take the other's claims for pages about to be freed. */
bool uc_reclaim_anything(ucache *cache, uc_eviction *eviction)
{
    if (pthread_mutex_trylock(&cache->search_mutex))
        return false;
    eviction->freed_bytes = eviction->stuck_bytes = 0;
    const uint64_t busy_pages = eviction->busy_pages - eviction->graced_pages;
    uc_search_regions(cache, true, eviction);
    /* A smallest share gives way only to pages that cannot go, not to those that are in transit. */
    if (eviction->busy_pages - eviction->graced_pages == busy_pages)
        uc_search_regions(cache, false, eviction);
    pthread_mutex_unlock(&cache->search_mutex);
    return true;
}
