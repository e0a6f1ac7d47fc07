/* A user's program, in C or C++: it passes a file through a cache an eighth of its size. */
#include <ucache.h>

#include <stdio.h>
#include <stdlib.h>

enum { PAGE_BYTES = 64 * 1024, PAGES = 256 };

static void must(int error)
{
    if (error) {
        fprintf(stderr, "%d: %s\n", error, ucache_last_error());
        exit(1);
    }
}

static uint64_t read_number(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    uint64_t number;
    do {
        must(ucache_latch(region, page, UCACHE_OPTIMISTIC, &guard));
        number = *(const uint64_t *)guard.data;
    } while (!ucache_validate(&guard));
    return number;
}

int main(void)
{
    static ucache_config config;
    static ucache_region_config file;
    config.budget = PAGES / 8 * PAGE_BYTES;
    file.page_size = PAGE_BYTES;
    file.size = PAGES * PAGE_BYTES;
    file.flags = UCACHE_CREATE;
    ucache *cache;
    ucache_region *region;
    must(ucache_create(&config, &cache));
    must(ucache_map(cache, "program.data", &file, &region));
    for (uint64_t page = 0; page < PAGES; page++) {
        ucache_guard guard;
        must(ucache_latch(region, page, UCACHE_FRESH, &guard));
        *(uint64_t *)guard.data = ~page;
        ucache_unlatch(&guard);
    }
    must(ucache_ensure_cached(region, 0, 8));
    for (uint64_t page = 0; page < PAGES; page++)
        must(read_number(region, page) != ~page);
    ucache_cache_info info;
    must(ucache_describe_cache(cache, &info));
    printf("every page came back, through %s\n", info.io_engine);
    must(ucache_destroy(cache));
    return remove("program.data");
}
