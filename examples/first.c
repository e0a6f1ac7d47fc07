/* Counts its own runs in the first page of a file. */
#define UCACHE_IMPLEMENTATION
#include "ucache.h"
#include <stdio.h>

int main(void)
{
    const ucache_region_config file = {.size = 1 << 20, .flags = UCACHE_CREATE};
    ucache *cache;
    ucache_region *region;
    ucache_guard page;
    if (ucache_create(&(ucache_config){.budget = 64 << 20}, &cache) ||
        ucache_map(cache, "runs.db", &file, &region) || ucache_latch(region, 0, UCACHE_EXCLUSIVE, &page))
        return puts(ucache_last_error()), 1;
    printf("run %d\n", ++*(int *)page.data);
    ucache_unlatch(&page);
    if (ucache_destroy(cache)) /* syncs */
        return puts(ucache_last_error()), 1;
    return 0;
}
