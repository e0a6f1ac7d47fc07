/* Policies on live regions: the toolkit, swapping, prefetchers, shares, the limit on pins, and recording. */
#include "rig.h"

#include <endian.h>

static ucache_policy policy_with(const char *name, const char *prefetcher)
{
    ucache_policy policy = *ucache_policy_named(name);
    policy.choose_prefetch_pages = ucache_prefetcher_named(prefetcher);
    return policy;
}

static ucache_region *map_memory(rig *t, uint64_t pages, ucache_policy policy, ucache_region_config config)
{
    ucache_store store;
    ucache_region *region;
    config.flags |= t->placement;
    config.policy = &policy;
    OK(ucache_open_memory_store(pages * PAGE, &store));
    OK(ucache_map_store(t->cache, &store, &config, &region));
    return region;
}

static void open_memory(rig *t, uint64_t budget_pages, uint64_t pages, ucache_policy policy)
{
    rig_create(t, budget_pages * PAGE);
    t->region = map_memory(t, pages, policy, (ucache_region_config){0});
}

static void use(ucache_region *region, uint64_t first, uint64_t count)
{
    for (uint64_t page = first; page < first + count; page++)
        OK(ucache_ensure_cached(region, page, 1));
}

static uint64_t cached(const ucache_region *region, uint64_t first, uint64_t count)
{
    uint64_t found = 0;
    for (uint64_t page = first; page < first + count; page++)
        found += ucache_is_cached(region, page);
    return found;
}

static void hits_that_overflow_the_buffer_still_save_their_pages(rig *t)
{
    open_memory(t, 2000, 4000, policy_with("lru", "none"));
    use(t->region, 0, 2000);
    for (int i = 0; i < 8; i++) /* until the misses have no credit left, and the buffer stays full */
        use(t->region, 1500, 500);
    use(t->region, 0, 1000);
    use(t->region, 2000, 400);
    EXPECT(1000, cached(t->region, 0, 1000));
}

static void count_hit(ucache_toolkit *kit, ucache_entry *entry)
{
    (void)entry;
    ++*(uint64_t *)kit->context;
}

static void hits_wait_for_the_next_miss_and_a_batch_load_is_one_use(rig *t)
{
    uint64_t hits = 0;
    ucache_policy policy = policy_with("fifo", "none");
    static ucache_rules rules;
    rules = *policy.rules;
    rules.hit = count_hit;
    policy.rules = &rules;
    policy.context = &hits;
    open_memory(t, 100, 100, policy);
    static char buffer[8 * PAGE];
    EXPECT(sizeof buffer, ucache_read(t->region, buffer, sizeof buffer, 0));
    use(t->region, 50, 1);
    for (int i = 0; i < 10; i++)
        use(t->region, 0, 8);
    EXPECT(0, hits);
    use(t->region, 51, 1);
    EXPECT(8, hits);
    rig_unmap(t);
}

static void the_toolkit_takes_memory_for_cached_pages_only_and_gives_it_back(rig *t)
{
    open_memory(t, 8192, 32768, policy_with("lru", "none"));
    const uint64_t empty_bytes = rig_stats(t).policy_bytes;
    CHECK(empty_bytes && empty_bytes <= 2 * PAGE);
    use(t->region, 0, 12000);
    CHECK(rig_stats(t).policy_bytes > 8192 * 32 && rig_stats(t).policy_bytes < 8192 * 64);
    OK(ucache_evict(t->region, 0, 11900));
    CHECK(rig_stats(t).policy_bytes <= empty_bytes + 3 * PAGE);
    OK(ucache_check(t->cache));
}

static void new_rules_take_over_cached_pages_and_the_same_rules_keep_their_order(rig *t)
{
    open_memory(t, 100, 400, policy_with("sweep", "none"));
    use(t->region, 0, 100);
    ucache_policy policy = policy_with("lru", "none");
    OK(ucache_set_policy(t->region, &policy));
    use(t->region, 0, 50);
    use(t->region, 100, 1);
    policy.context = t;
    OK(ucache_set_policy(t->region, &policy));
    use(t->region, 101, 49);
    EXPECT(50, cached(t->region, 0, 50));
    EXPECT(0, cached(t->region, 50, 50));
    EXPECT(0, rig_stats(t).fallback_evictions);
    EXPECT(-EINVAL, ucache_set_policy(t->region, &(ucache_policy){.rules = &(ucache_rules){0}}));
}

enum { WRITERS = 3, WRITER_PAGES = 100 };
static atomic_int writers_left;

static void write_or_swap(void *context, size_t index)
{
    const rig *const t = context;
    uint64_t random = t->random + index, counters[WRITER_PAGES] = {0};
    for (size_t i = 0; index == WRITERS && writers_left; i++, usleep(500)) {
        i = ucache_policy_at(i) ? i : 0;
        OK(ucache_set_policy(t->region, ucache_policy_at(i)));
    }
    for (int step = 0; index < WRITERS && step < 6000; step++) {
        const uint64_t slot = rig_random(&random) % WRITER_PAGES, page = index * WRITER_PAGES + slot;
        ucache_set_scanning(step % 5 == 0);
        EXPECT(counters[slot], page_read(t->region, page));
        if (step % 3 == 0)
            OK(page_write(t->region, page, ++counters[slot]));
        if (step % 50 == 0)
            OK(ucache_prefetch(t->region, page / 2, 16));
    }
    writers_left -= index < WRITERS;
}

static void policies_can_be_swapped_under_writers_within_a_share(rig *t)
{
    rig_create(t, 200 * PAGE);
    t->region = map_memory(t, (uint64_t)WRITERS * WRITER_PAGES, policy_with("auto", "strided"),
                           (ucache_region_config){.max_share_bytes = 64 * PAGE});
    writers_left = WRITERS;
    run_threads(WRITERS + 1, write_or_swap, t);
    CHECK(rig_stats(t).evictions > 1000 && rig_stats(t).resident_bytes <= 64 * PAGE);
}

static void misuse_lists(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, 99, entry);
    ucache_list_push_front(kit, 0, NULL);
    ucache_list_push_back(kit, entry->page ? 1 : 0, entry);
}

static void hoard_ghosts(ucache_toolkit *kit, ucache_entry *entry, unsigned from)
{
    (void)from;
    ucache_list_push_back(kit, 2, entry);
}

/* Nothing, a stranger, the pinned page 0, or a ghost. */
static ucache_entry *choose_badly(ucache_toolkit *kit)
{
    static ucache_entry stranger;
    ucache_entry *const choices[4] = {NULL, &stranger, ucache_list_front(kit, 0), ucache_list_front(kit, 2)};
    return choices[(*(size_t *)kit->state)++ % 4];
}

static void bad_rules_lose_no_data_and_their_fallbacks_are_counted(rig *t)
{
    static const ucache_rules rules = {
        .state_bytes = sizeof(size_t), .insert = misuse_lists, .choose = choose_badly, .evict = hoard_ghosts};
    open_memory(t, 32, 2000,
                (ucache_policy){.rules = &rules, .choose_prefetch_pages = ucache_prefetcher_named("none")});
    OK(ucache_pin(t->region, 0, 1));
    for (uint64_t page = 0; page < 2000; page++)
        OK(page_write(t->region, page, page + 1));
    for (uint64_t page = 0; page < 2000; page++)
        EXPECT(page + 1, page_read(t->region, page));
    const ucache_stats stats = rig_stats(t);
    CHECK(stats.evictions > 3900 && stats.fallback_evictions == stats.evictions &&
          stats.policy_bytes < 4 * PAGE);
}

static void every_policy_looks_past_pinned_pages(rig *t)
{
    rig_create(t, 200 * PAGE);
    for (size_t i = 0; ucache_policy_at(i); i++) {
        t->region =
            map_memory(t, 1000, policy_with(ucache_policy_at(i)->name, "none"), (ucache_region_config){0});
        OK(ucache_pin(t->region, 0, 100));
        use(t->region, 100, 900);
        EXPECT(0, rig_stats(t).fallback_evictions);
        rig_unmap(t);
    }
}

/* Each step waits for the workers, so the count is exact. */
static uint64_t misses_of_walk(rig *t, const char *prefetcher, int64_t stride)
{
    t->region = map_memory(t, 4000, policy_with("s3fifo", prefetcher), (ucache_region_config){0});
    for (int64_t i = 0; i < 250; i++) {
        use(t->region, (uint64_t)(2000 + i * stride), 1);
        OK(ucache_check(t->cache));
    }
    const ucache_stats stats = rig_stats(t);
    EXPECT(250, stats.misses + stats.prefetch_hits);
    rig_unmap(t);
    return stats.misses;
}

static void each_prefetcher_follows_its_own_patterns_only(rig *t)
{
    rig_create(t, 128 * PAGE);
    EXPECT(250, misses_of_walk(t, "none", 1));
    CHECK(misses_of_walk(t, "sequential", 1) <= 3 && misses_of_walk(t, "sequential", -1) <= 3);
    EXPECT(250, misses_of_walk(t, "sequential", 7));
    CHECK(misses_of_walk(t, "strided", 7) <= 4 && misses_of_walk(t, "strided", -5) <= 4);
    CHECK(misses_of_walk(t, "strided", 1) <= 3);
    CHECK(!ucache_prefetcher_named("psychic"));
    SAYS("strided");
}

static void loops_keep_their_place_under_readahead_and_batches(rig *t)
{
    rig_create(t, 1400 * PAGE);
    const char *const names[] = {"mru", "lirs", "auto"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        t->region = map_memory(t, 2000, policy_with(names[i], "sequential"), (ucache_region_config){0});
        for (uint64_t page = 0; page < 8 * 2000; page += 50) {
            use(t->region, page % 2000, 50);
            OK(ucache_check(t->cache)); /* waits for the workers */
        }
        const uint64_t loads = rig_stats(t).read_bytes / PAGE;
        print_message("%s loads %llu\n", names[i], (unsigned long long)loads);
        CHECK(loads < 2000 + 7 * 1000); /* 600 cannot fit, and LRU would load all */
        rig_unmap(t);
    }
}

static void unused_prefetches_go_first_and_count_as_wasted(rig *t)
{
    open_memory(t, 200, 2000, policy_with("lru", "none"));
    use(t->region, 0, 120);
    for (uint64_t page = 1000; page < 2000; page += 10) {
        OK(ucache_prefetch(t->region, page, 10));
        OK(ucache_check(t->cache));
    }
    use(t->region, 1990, 10);
    EXPECT(120, cached(t->region, 0, 120));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    const ucache_stats stats = rig_stats(t);
    CHECK(stats.prefetches == 1000 && stats.prefetch_hits == 10 && stats.wasted_prefetches == 990);
}

static void a_scan_cannot_take_a_smallest_share_or_pass_a_largest(rig *t)
{
    rig_create(t, 200 * PAGE);
    const char *const names[] = {"sweep", "lru"};
    for (size_t i = 0; i < 2 * COUNT_OF(names); i++) {
        const ucache_policy policy = policy_with(names[i / 2], "sequential");
        ucache_region *const idle =
            map_memory(t, 150, policy, (ucache_region_config){.min_share_bytes = i % 2 ? 0 : 100 * PAGE});
        /* Half of what is free, since an evicted page leaves its share before it gives back its room. */
        t->region =
            map_memory(t, 3000, policy, (ucache_region_config){.max_share_bytes = i % 2 ? 24 * PAGE : 0});
        OK(ucache_ensure_cached(idle, 0, 150));
        use(t->region, 0, 3000);
        rig_unmap(t);
        if (i % 2)
            EXPECT(150, cached(idle, 0, 150));
        else /* this thread and four workers can each take the last spare batch */
            CHECK(cached(idle, 0, 150) >= 80 && cached(idle, 0, 150) <= 100);
        OK(ucache_unmap(idle));
    }
}

static void a_region_in_use_outlasts_a_scan_without_any_share(rig *t)
{
    open_memory(t, 400, 4000, policy_with("lru", "none"));
    ucache_region *const busy = map_memory(t, 100, policy_with("lru", "none"), (ucache_region_config){0});
    for (uint64_t page = 0; page < 4000; page += 20) {
        use(busy, 0, 100);
        use(t->region, page, 20);
    }
    ucache_stats stats;
    OK(ucache_region_stats(busy, &stats));
    CHECK(stats.misses < 250);
}

static void shares_give_way_or_refuse_when_pages_are_held(rig *t)
{
    rig_create(t, 20 * PAGE);
    const ucache_policy policy = policy_with("sweep", "none");
    ucache_region *const greedy =
        map_memory(t, 20, policy, (ucache_region_config){.min_share_bytes = 20 * PAGE});
    t->region = map_memory(t, 20, policy, (ucache_region_config){.max_share_bytes = 4 * PAGE});
    use(greedy, 0, 20);
    EXPECT(-ENOBUFS, ucache_ensure_cached(t->region, 0, 5));
    OK(ucache_pin(t->region, 0, 4));
    EXPECT(-ENOBUFS, ucache_ensure_cached(t->region, 10, 1));
    SAYS("max_share_bytes");
    OK(ucache_unpin(t->region, 0, 1));
    use(t->region, 10, 5);
    ucache_region *refused;
    EXPECT(-EINVAL,
           ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.max_share_bytes = 1}, &refused));
}

static void pinned_bytes_are_counted_once_and_limited(rig *t)
{
    OK(ucache_create(&(ucache_config){.budget = 100 * PAGE, .max_pinned_bytes = 10 * PAGE}, &t->cache));
    for (int round = 0; round < 2; round++) { /* an unmap gives its pins back */
        t->region = map_memory(t, 100, policy_with("sweep", "none"), (ucache_region_config){0});
        OK(ucache_pin(t->region, 0, 8));
        OK(ucache_pin(t->region, 0, 8));
        EXPECT(-EDQUOT, ucache_pin(t->region, 20, 3));
        SAYS("max_pinned_bytes");
        OK(ucache_unpin(t->region, 0, 8));
        EXPECT(8 * PAGE, rig_stats(t).pinned_bytes);
        OK(ucache_unpin(t->region, 0, 1));
        OK(ucache_pin(t->region, 20, 3));
        rig_unmap(t);
    }
}

static void a_recording_holds_each_use_once_in_order(rig *t)
{
    rig_open(t, 16, 64);
    char path[PATH_MAX], buffer[2 * PAGE];
    snprintf(path, sizeof path, "%s/trace", t->directory);
    EXPECT(-ENOENT, ucache_record_start(t->region, "/no/such/folder"));
    EXPECT(-EBUSY, ucache_record_start(t->region, t->path));
    OK(ucache_record_start(t->region, path));
    EXPECT(-EBUSY, ucache_record_start(t->region, path));
    EXPECT(1, page_read(t->region, 5));
    EXPECT(sizeof buffer, ucache_read(t->region, buffer, sizeof buffer, 20 * PAGE));
    OK(ucache_ensure_cached(t->region, 30, 2));
    ucache_set_scanning(true);
    for (int i = 0; i < 10000; i++)
        use(t->region, 5, 1);
    CHECK(ucache_set_scanning(false));
    OK(ucache_record_stop(t->region));
    use(t->region, 6, 1);
    const uint64_t expected[] = {1 | PAGE << 32, 5, 20, 21, 30, 31, 5 | UCACHE_TRACE_SCANNING};
    uint64_t words[1 + COUNT_OF(expected)];
    FILE *const file = fopen(path, "rb");
    CHECK(file && fread(words, sizeof words, 1, file) == 1 && !fclose(file));
    CHECK(!memcmp(words, "\x89ucache\n", 8));
    for (size_t i = 0; i < COUNT_OF(expected); i++)
        EXPECT(expected[i], le64toh(words[i + 1]));
    EXPECT(16 + 8 * 10005, file_size(path));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(hits_that_overflow_the_buffer_still_save_their_pages),
        ONCE(hits_wait_for_the_next_miss_and_a_batch_load_is_one_use),
        ONCE(the_toolkit_takes_memory_for_cached_pages_only_and_gives_it_back),
        EACH_PLACEMENT(new_rules_take_over_cached_pages_and_the_same_rules_keep_their_order),
        EACH_PLACEMENT(policies_can_be_swapped_under_writers_within_a_share),
        EACH_PLACEMENT(bad_rules_lose_no_data_and_their_fallbacks_are_counted),
        ONCE(every_policy_looks_past_pinned_pages),
        ONCE(each_prefetcher_follows_its_own_patterns_only),
        ONCE(loops_keep_their_place_under_readahead_and_batches),
        ONCE(unused_prefetches_go_first_and_count_as_wasted),
        EACH_PLACEMENT(a_scan_cannot_take_a_smallest_share_or_pass_a_largest),
        ONCE(a_region_in_use_outlasts_a_scan_without_any_share),
        EACH_PLACEMENT(shares_give_way_or_refuse_when_pages_are_held),
        ONCE(pinned_bytes_are_counted_once_and_limited),
        ONCE(a_recording_holds_each_use_once_in_order),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
