/* The same hit loops through ucache.h and ucache.hpp, for cost.sh to count their instructions. */
#include "ucache.hpp"

#include <cstdio>
#include <cstdlib>

namespace
{

constexpr uint64_t page_count = 16;

/* It fills the page, which is the dearest case for a check of its size. */
struct counters {
    uint64_t values[512];
};

using view = ucachepp::pages<counters>;

} // namespace

/* Each loop adds up what it reads, and gives 0 on failure. C names are the same to Callgrind on any compiler.
 */
#define LOOP extern "C" __attribute__((noinline)) uint64_t

LOOP optimistic_c(ucache_region *region, uint64_t hits)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < hits; i++) {
        ucache_guard page;
        uint64_t value;
        do {
            if (ucache_latch(region, i % page_count, UCACHE_OPTIMISTIC, &page))
                return 0;
            value = static_cast<const counters *>(page.data)->values[0];
        } while (!ucache_validate(&page));
        sum += value;
    }
    return sum;
}

LOOP optimistic_cpp(view pages, uint64_t hits)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < hits; i++) {
        uint64_t value = 0;
        if (pages.read(i % page_count, [&](const counters &page) { value = page.values[0]; }))
            return 0;
        sum += value;
    }
    return sum;
}

LOOP shared_c(ucache_region *region, uint64_t hits)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < hits; i++) {
        ucache_guard page;
        if (ucache_latch(region, i % page_count, UCACHE_SHARED, &page))
            return 0;
        sum += static_cast<const counters *>(page.data)->values[0];
        ucache_unlatch(&page);
    }
    return sum;
}

LOOP shared_cpp(view pages, uint64_t hits)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < hits; i++) {
        ucachepp::shared_guard<counters> page;
        if (pages.latch(i % page_count, page))
            return 0;
        sum += page->values[0];
    }
    return sum;
}

LOOP exclusive_c(ucache_region *region, uint64_t hits)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < hits; i++) {
        ucache_guard page;
        if (ucache_latch(region, i % page_count, UCACHE_EXCLUSIVE, &page))
            return 0;
        sum += static_cast<counters *>(page.data)->values[0] = 1;
        ucache_unlatch(&page);
    }
    return sum;
}

LOOP exclusive_cpp(view pages, uint64_t hits)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < hits; i++) {
        ucachepp::exclusive_guard<counters> page;
        if (pages.latch(i % page_count, page))
            return 0;
        sum += page->values[0] = 1;
    }
    return sum;
}

int main(int argc, char **argv)
{
    const uint64_t hits = argc == 2 ? std::strtoull(argv[1], nullptr, 10) : 0;
    ucache_config config{};
    config.budget = 64 << 20;
    config.io_engine = "sync";
    ucache *cache = nullptr;
    ucache_store store;
    ucache_region *region = nullptr;
    view pages;
    if (ucache_create(&config, &cache) || ucache_open_memory_store(page_count << 16, &store) ||
        ucache_map_store(cache, &store, nullptr, &region) || pages.attach(region))
        return std::puts(ucache_last_error()), 1;
    const uint64_t one = 1;
    for (uint64_t page = 0; page < page_count; page++) /* so that the loops find every page cached and dirty */
        if (ucache_write(region, &one, sizeof one, page * ucache_page_size(region)) < 0)
            return std::puts(ucache_last_error()), 1;
    const uint64_t sum = optimistic_c(region, hits) + optimistic_cpp(pages, hits) + shared_c(region, hits) +
                         shared_cpp(pages, hits) + exclusive_c(region, hits) + exclusive_cpp(pages, hits);
    return ucache_destroy(cache) || !hits || sum != 6 * hits;
}
