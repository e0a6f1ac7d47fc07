/* A policy of one's own: segmented LRU. A page is on probation until it is used again, so a scan cannot flush
 * the pages that are. */
#include "ucache.h"

#include <stdio.h>

enum { PROBATION, PROTECTED };

static void insert(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, PROBATION, entry);
}

static void hit(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, PROTECTED, entry);
    if (ucache_list_length(kit, PROTECTED) > kit->capacity * 4 / 5)
        ucache_list_push_back(kit, PROBATION, ucache_list_front(kit, PROTECTED));
}

static ucache_entry *choose(ucache_toolkit *kit)
{
    return ucache_list_front(kit, ucache_list_length(kit, PROBATION) ? PROBATION : PROTECTED);
}

static const ucache_rules rules = {.insert = insert, .hit = hit, .choose = choose};
static const ucache_policy segmented_lru = {.name = "segmented-lru", .rules = &rules};

int main(void)
{
    enum { HOT = 100, SCAN = 1000, ROOM = 200, PAGE_BYTES = 64 << 10 };
    const ucache_region_config config = {
        .page_size = PAGE_BYTES, .size = (uint64_t)SCAN * PAGE_BYTES, .policy = &segmented_lru};
    ucache *cache;
    ucache_region *region;
    int error = ucache_create(&(ucache_config){.budget = (size_t)ROOM * PAGE_BYTES}, &cache);
    if (error || (error = ucache_map_scratch(cache, NULL, &config, &region)))
        return puts(ucache_last_error()), 1;
    for (uint64_t i = 0; i < HOT + SCAN && !error; i++) /* the hot pages, then a scan that begins with them */
        error = ucache_ensure_cached(region, i < HOT ? i : i - HOT, 1);
    int kept = 0;
    for (uint64_t page = 0; page < HOT; page++)
        kept += ucache_is_cached(region, page);
    if (error || ucache_destroy(cache))
        return puts(ucache_last_error()), 1;
    printf("%d of %d hot pages outlived the scan\n", kept, HOT);
    return kept != HOT;
}
