/* Built against frozen/ucache.h, and run with the present library. Each struct ends where a forbidden page
 * starts, so a library that takes one for larger than it was faults. Use nothing here that the frozen header
 * lacks. */
#include <ucache.h>

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define CHECK(condition) check(condition, #condition)
#define FENCED(type, ...) ((type *)fenced(&(type){__VA_ARGS__}, sizeof(type)))

enum { PAGE_BYTES = 64 * 1024, PAGES = 64, BUDGET_BYTES = 16 * PAGE_BYTES };

static char stored[PAGES * PAGE_BYTES];
static _Atomic unsigned insertions, questions;

static void check(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "failed: %s\n  last error: %s\n", what, ucache_last_error());
        exit(1);
    }
}

static void *fenced(const void *value, size_t bytes)
{
    char *const memory = mmap(NULL, 2 * PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED && !mprotect(memory + PAGE_BYTES, PAGE_BYTES, PROT_NONE));
    return memcpy(memory + PAGE_BYTES - bytes, value, bytes);
}

static int store_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = sizeof stored;
    return 0;
}

static ssize_t store_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    memcpy(buffer, (char *)context + offset, bytes);
    return (ssize_t)bytes;
}

static ssize_t store_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    memcpy((char *)context + offset, buffer, bytes);
    return (ssize_t)bytes;
}

static void insert_last(ucache_toolkit *kit, ucache_entry *entry)
{
    insertions++;
    ucache_list_push_back(kit, 0, entry);
}

static ucache_entry *choose_first(ucache_toolkit *kit)
{
    return ucache_list_front(kit, 0);
}

static bool need_to_evict(void *context, ucache *cache, size_t used_bytes, size_t wanted_bytes)
{
    (void)context, (void)cache, (void)used_bytes, (void)wanted_bytes;
    questions++;
    return false;
}

/* The old inline paths read the present library's state words. */
static void pass_pages_through(ucache_region *region, char salt)
{
    ucache_guard *const reader = FENCED(ucache_guard, 0), *const writer = FENCED(ucache_guard, 0);
    for (uint64_t page = 0; page < PAGES; page++) {
        CHECK(!ucache_ensure_cached(region, page, 1) && !ucache_latch(region, page, UCACHE_OPTIMISTIC, reader));
        CHECK(!ucache_latch(region, page, UCACHE_EXCLUSIVE, writer) && !ucache_validate(reader));
        *(char *)writer->data = (char)(page + salt);
        ucache_unlatch(writer);
        CHECK(!ucache_validate(reader));
    }
    for (uint64_t i = 0; i < 2 * PAGES; i++) {
        char first;
        do {
            CHECK(!ucache_latch(region, i / 2, UCACHE_OPTIMISTIC, reader));
            first = *(const char *)reader->data;
        } while (!ucache_validate(reader));
        CHECK(first == (char)(i / 2 + salt));
    }
}

static void use_own_store_and_policy(ucache *cache, unsigned placement)
{
    const ucache_store *const store = FENCED(ucache_store, .name = "old", .context = stored, .size = store_size,
                                             .read = store_read, .write = store_write);
    const ucache_rules *const rules = FENCED(ucache_rules, .insert = insert_last, .choose = choose_first);
    const ucache_region_config *const config =
        FENCED(ucache_region_config, .page_size = PAGE_BYTES, .flags = placement,
               .policy = FENCED(ucache_policy, .name = "old", .rules = rules));
    ucache_region *region;
    CHECK(!ucache_map_store(cache, store, config, &region));
    insertions = 0;
    pass_pages_through(region, (char)(placement + 1));

    ucache_policy *const policy = FENCED(ucache_policy, 0);
    ucache_stats *const stats = FENCED(ucache_stats, 0);
    ucache_region_info *const info = FENCED(ucache_region_info, 0);
    CHECK(!ucache_get_policy(region, policy) && policy->rules == rules && insertions >= PAGES);
    CHECK(!ucache_region_stats(region, stats) && stats->evictions >= PAGES && stats->written_bytes);
    CHECK(!ucache_describe_region(region, info) && info->flags == placement);
    CHECK(!ucache_unmap(region) && stored[PAGE_BYTES] == (char)(placement + 2));
}

static void use_a_file_under_a_tier(ucache *cache)
{
    const ucache_region_config *const config =
        FENCED(ucache_region_config, .page_size = PAGE_BYTES, .size = sizeof stored, .flags = UCACHE_CREATE,
               .remote = FENCED(ucache_remote_config, 0),
               .tier = FENCED(ucache_tier_config, .path = "old.tier", .bytes = sizeof stored));
    ucache_store *const store = FENCED(ucache_store, 0);
    ucache_region *region;
    CHECK(!ucache_map(cache, "old.data", config, &region) && !access("old.tier", F_OK));
    pass_pages_through(region, 0);
    CHECK(!ucache_unmap(region) && !ucache_open_memory_store(PAGE_BYTES, store));
    store->close(store->context);
}

int main(void)
{
    const ucache_cache_policy *const policy = FENCED(ucache_cache_policy, .need_to_evict = need_to_evict);
    ucache *cache;
    CHECK(!ucache_create(FENCED(ucache_config, .budget = BUDGET_BYTES, .policy = policy), &cache));
    use_own_store_and_policy(cache, 0);
    use_own_store_and_policy(cache, UCACHE_POOLED);
    use_a_file_under_a_tier(cache);

    ucache_cache_info *const info = FENCED(ucache_cache_info, 0);
    CHECK(!ucache_describe_cache(cache, info) && info->budget == BUDGET_BYTES && questions);
    CHECK(!ucache_set_mmap_config(FENCED(ucache_mmap_config, .cache = cache)) && !ucache_set_mmap_config(NULL));
    CHECK(!ucache_destroy(cache));
    return 0;
}
