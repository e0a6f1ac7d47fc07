/* The hookpoints: each one alone, the defaults, and hooks that misbehave. */
#include "rig.h"

enum { FILE_PAGES = 512 };

typedef struct notes {
    atomic_bool resident[FILE_PAGES];
    atomic_int hits, inserts, evictions, asked;
    atomic_bool refuse;
    _Atomic uint64_t chosen;
    ucache_region *other;
} notes;

static notes seen;

static void use_policy(rig *t, ucache_policy policy)
{
    seen = (notes){0};
    policy.context = &seen;
    OK(ucache_set_policy(t->region, &policy));
}

/* In an order that sets off no readahead. */
static void read_scattered(ucache_region *region, uint64_t first, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++)
        CHECK(page_read(region, first + i * 37 % count) > 0);
}

static void on_hit(void *context, ucache_region *region, uint64_t page)
{
    (void)region, (void)page;
    ((notes *)context)->hits++;
}

static void on_insert(void *context, ucache_region *region, uint64_t page)
{
    (void)region;
    CHECK(!atomic_exchange(&((notes *)context)->resident[page], true));
    seen.inserts++;
}

static void on_evict(void *context, ucache_region *region, uint64_t page)
{
    (void)region;
    CHECK(atomic_exchange(&((notes *)context)->resident[page], false));
    seen.evictions++;
}

static void events_track_residency_while_the_default_still_evicts(rig *t)
{
    rig_open(t, 32, FILE_PAGES);
    use_policy(t, (ucache_policy){.on_insert = on_insert, .on_evict = on_evict});
    for (uint64_t page = 0; page < FILE_PAGES; page++)
        OK(page_write(t->region, page, 2));
    OK(ucache_check(t->cache));
    for (uint64_t page = 0; page < FILE_PAGES; page++)
        EXPECT(ucache_is_cached(t->region, page), seen.resident[page]);
    rig_unmap(t);
    CHECK(seen.inserts >= FILE_PAGES);
    EXPECT(seen.inserts, seen.evictions);
}

static void on_hit_can_be_added_to_a_live_region_and_sees_every_kind_of_hit(rig *t)
{
    rig_open(t, 32, 8);
    OK(ucache_ensure_cached(t->region, 0, 2));
    use_policy(t, (ucache_policy){.on_insert = on_insert});
    ucache_policy policy;
    OK(ucache_get_policy(t->region, &policy));
    policy.on_hit = on_hit;
    OK(ucache_set_policy(t->region, &policy));
    ucache_guard guard;
    char byte;
    OK(ucache_latch(t->region, 0, UCACHE_OPTIMISTIC, &guard));
    OK(ucache_ensure_cached(t->region, 0, 1));
    OK(ucache_ensure_cached(t->region, 0, 2));
    EXPECT(1, ucache_read(t->region, &byte, 1, 0));
    EXPECT(1, page_read(t->region, 0));
    EXPECT(1, page_read(t->region, 7));
    EXPECT(6, seen.hits);
    EXPECT(1, seen.inserts);
    OK(ucache_set_policy(t->region, NULL));
    EXPECT(1, page_read(t->region, 0));
    EXPECT(6, seen.hits);
}

static size_t choose_one(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    (void)region, (void)capacity;
    pages[0] = ((notes *)context)->chosen;
    return 1;
}

static void the_policy_chooses_the_victim(rig *t)
{
    rig_open(t, 16, FILE_PAGES);
    use_policy(t, (ucache_policy){.choose_eviction_pages = choose_one});
    OK(ucache_ensure_cached(t->region, 0, 16));
    OK(page_write(t->region, 15, 2));
    seen.chosen = 15;
    for (uint64_t page = 100; page < FILE_PAGES; page += 7) {
        EXPECT(1, page_read(t->region, page));
        seen.chosen = page;
    }
    for (uint64_t page = 0; page < 16; page++)
        EXPECT(page < 15, ucache_is_cached(t->region, page));
    EXPECT(0, rig_stats(t).fallback_evictions);
}

static size_t choose_nothing(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)pages, (void)capacity;
    return 0;
}

static size_t choose_nonsense(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    (void)context, (void)region;
    const uint64_t nonsense[] = {0, 0, UINT64_MAX, FILE_PAGES, UINT64_C(1) << 40};
    for (size_t i = 0; i < capacity && i < COUNT_OF(nonsense); i++)
        pages[i] = nonsense[i];
    return SIZE_MAX;
}

static size_t prefetch_nonsense(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                uint64_t *pages, size_t capacity)
{
    (void)first, (void)count;
    return choose_nonsense(context, region, pages, capacity);
}

static void a_useless_policy_cannot_stop_progress_and_only_held_pages_give_enobufs(rig *t)
{
    rig_open(t, 64, FILE_PAGES);
    const ucache_policy policies[] = {
        {0},
        {.choose_eviction_pages = choose_nothing},
        {.choose_eviction_pages = choose_nonsense, .choose_prefetch_pages = prefetch_nonsense}};
    for (size_t i = 0; i < COUNT_OF(policies); i++) {
        use_policy(t, policies[i]);
        ucache_guard guards[64];
        for (uint64_t page = 0; page < 64; page++)
            OK(ucache_latch(t->region, page * 3, page % 2 ? UCACHE_SHARED : UCACHE_EXCLUSIVE, &guards[page]));
        EXPECT(-ENOBUFS, page_read(t->region, 500));
        SAYS("latched, pinned");
        EXPECT(-ENOBUFS, ucache_set_budget(t->cache, 32 * PAGE));
        EXPECT(64 * PAGE, ucache_budget(t->cache));
        ucache_unlatch(&guards[40]);
        read_scattered(t->region, 256, 256);
        for (size_t page = 0; page < 64; page++)
            ucache_unlatch(&guards[page]);
    }
    CHECK(rig_stats(t).fallback_evictions >= 500);
}

static size_t choose_then_dirty(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    if (!seen.asked++)
        OK(page_write(region, seen.chosen, 9));
    return choose_one(context, region, pages, capacity);
}

static void a_victim_dirtied_after_its_nomination_is_written(rig *t)
{
    rig_open(t, 4, 16);
    OK(ucache_ensure_cached(t->region, 0, 4));
    use_policy(t, (ucache_policy){.choose_eviction_pages = choose_then_dirty});
    EXPECT(1, page_read(t->region, 10));
    CHECK(!ucache_is_cached(t->region, 0));
    EXPECT(9, file_stamp(t->path, 0, PAGE));
}

static bool keep_page_zero(void *context, ucache_region *region, uint64_t page)
{
    (void)region;
    return page != 0 || !((notes *)context)->refuse;
}

static void is_evictable_keeps_a_page_but_lets_sync_write_it(rig *t)
{
    rig_open(t, 8, FILE_PAGES);
    use_policy(t, (ucache_policy){.is_evictable = keep_page_zero});
    seen.refuse = true;
    OK(page_write(t->region, 0, 2));
    read_scattered(t->region, 256, 256);
    EXPECT(1, file_stamp(t->path, 0, PAGE));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(2, file_stamp(t->path, 0, PAGE));
    EXPECT(-EBUSY, ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(-EBUSY, ucache_discard(t->region, 0, 1));
    EXPECT(PAGE, rig_stats(t).resident_bytes);
}

static bool wait_in_hook(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region, (void)page;
    seen.asked++;
    AWAIT(!seen.refuse);
    return true;
}

static int64_t evict_one(ucache_region *region, uint64_t page)
{
    return ucache_evict(region, page, 1);
}

static int64_t ensure_one(ucache_region *region, uint64_t page)
{
    return ucache_ensure_cached(region, page, 1);
}

static int64_t restore_defaults(ucache_region *region, uint64_t page)
{
    (void)page;
    return ucache_set_policy(region, NULL);
}

static void while_is_evictable_runs_ensure_cached_and_set_policy_wait(rig *t)
{
    rig_open(t, 8, 4);
    use_policy(t, (ucache_policy){.is_evictable = wait_in_hook});
    OK(ucache_ensure_cached(t->region, 1, 1));
    seen.refuse = true;
    task evictor, engine, setter;
    task_start(&evictor, evict_one, t->region, 1);
    AWAIT(seen.asked);
    task_start(&engine, ensure_one, t->region, 1);
    task_await_sleep(&engine);
    task_start(&setter, restore_defaults, t->region, 0);
    task_await_sleep(&setter);
    seen.refuse = false;
    OK(task_join(&evictor) | task_join(&engine) | task_join(&setter));
    CHECK(ucache_is_cached(t->region, 1));
}

static bool hold_page_zero(void *context, ucache_region *region, uint64_t page, const void *data)
{
    EXPECT(2, stamp_of(data, PAGE, page));
    return keep_page_zero(context, region, page);
}

static void before_write_holds_a_page_back_on_every_path(rig *t)
{
    rig_open(t, 256, FILE_PAGES);
    use_policy(t, (ucache_policy){.before_write = hold_page_zero});
    seen.refuse = true;
    const uint64_t zero = 0;
    for (uint64_t page = 0; page < FILE_PAGES; page++)
        OK(page_write(t->region, page, 2));
    OK(ucache_writeback(t->region, 0, UCACHE_ALL));
    OK(ucache_writeback_list(t->region, &zero, 1));
    OK(ucache_check(t->cache));
    EXPECT(-EBUSY, ucache_sync(t->region, 0, UCACHE_ALL));
    SAYS("before_write holds back page 0");
    EXPECT(-EBUSY, ucache_sync_list(t->region, &zero, 1));
    EXPECT(-EBUSY, ucache_evict_list(t->region, &zero, 1));
    OK(ucache_set_budget(t->cache, PAGE));
    EXPECT(-ENOBUFS, page_read(t->region, 1));
    EXPECT(-EBUSY, ucache_unmap(t->region));
    EXPECT(-EBUSY, ucache_destroy(t->cache));
    EXPECT(1, file_stamp(t->path, 0, PAGE));
    seen.refuse = false;
    rig_unmap(t);
    EXPECT(2, file_stamp(t->path, 0, PAGE));
}

static void a_change_of_eviction_keeps_the_other_hooks(rig *t)
{
    rig_open(t, 16, 64);
    use_policy(t, (ucache_policy){.before_write = hold_page_zero});
    seen.refuse = true;
    EXPECT(-ENOENT, ucache_set_eviction(t->region, "LRU"));
    SAYS("\"lru\"");
    OK(ucache_set_eviction(t->region, "lru"));
    ucache_policy policy;
    OK(ucache_get_policy(t->region, &policy));
    CHECK(policy.rules == ucache_policy_named("lru")->rules);
    OK(page_write(t->region, 0, 2));
    EXPECT(-EBUSY, ucache_sync(t->region, 0, UCACHE_ALL));
    seen.refuse = false;
}

static bool log_to_other_region(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)context, (void)data;
    EXPECT(-EDEADLK, ucache_sync(region, 0, UCACHE_ALL));
    EXPECT(-EDEADLK, ucache_resize(region, 0));
    EXPECT(-EDEADLK, ucache_set_policy(region, NULL));
    EXPECT(-EDEADLK, ucache_unmap(seen.other));

    return !page_write(seen.other, page, 5) && !ucache_sync(seen.other, page, 1);
}

static void a_hook_can_use_another_region_of_a_full_cache_but_not_undo_its_own(rig *t)
{
    rig_open(t, 8, 64);
    use_policy(t, (ucache_policy){.before_write = log_to_other_region});
    OK(ucache_map_scratch(t->cache, t->directory,
                          &(ucache_region_config){.size = 64 * PAGE, .flags = t->placement}, &seen.other));
    for (uint64_t page = 0; page < 64; page++)
        OK(page_write(t->region, page, 2));
    rig_unmap(t);
    for (uint64_t page = 0; page < 64; page++)
        EXPECT(5, page_read(seen.other, page));
}

static void prefetch_on_evict(void *context, ucache_region *region, uint64_t page)
{
    (void)context;
    OK(ucache_prefetch(region, page + 1, 1));
    usleep(20000); /* time for a worker to do what it must not */
}

static void no_job_that_a_hook_asks_for_outlives_the_region(rig *t)
{
    rig_open(t, 8, 8);
    EXPECT(1, page_read(t->region, 0));
    use_policy(t, (ucache_policy){.on_insert = on_insert, .on_evict = prefetch_on_evict});
    rig_unmap(t);
    EXPECT(0, seen.inserts);
}

static size_t prefetch_partner(void *context, ucache_region *region, uint64_t first, uint64_t count,
                               uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)count, (void)capacity;
    pages[0] = first + 100;
    return 1;
}

static void the_prefetch_hook_runs_on_misses_and_on_first_uses(rig *t)
{
    rig_open(t, 64, FILE_PAGES);
    use_policy(t, (ucache_policy){.choose_prefetch_pages = prefetch_partner});
    for (uint64_t page = 3; page < FILE_PAGES; page += 100) {
        EXPECT(1, page_read(t->region, page));
        OK(ucache_check(t->cache));
    }
    const ucache_stats stats = rig_stats(t);
    CHECK(stats.misses == 1 && stats.prefetches == 5 && stats.prefetch_hits == 5);
}

static void scatter_then_scan(void *context, size_t index)
{
    (void)index;
    rig *const t = context;
    rig_open(t, 1024, 4096);
    read_scattered(t->region, 0, 4096);
    EXPECT(0, rig_stats(t).prefetches);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    const ucache_stats before = rig_stats(t);
    for (uint64_t page = 0; page < 1024; page++) {
        EXPECT(1, page_read(t->region, page));
        EXPECT(1, page_read(t->region, 2048 + page));
        if (page < 64 || page % 32 == 0)
            OK(ucache_check(t->cache)); /* the workers get all the time they need */
    }
    const ucache_stats after = rig_stats(t);
    CHECK(after.misses - before.misses <= 8);
    CHECK(after.read_requests - before.read_requests < 128);
}

/* On a new thread, which follows no stream from an earlier test. */
static void readahead_serves_two_interleaved_scans_and_leaves_random_reads_alone(rig *t)
{
    run_threads(1, scatter_then_scan, t);
}

static void clock_keeps_hot_pages_and_the_cold_region_pays(rig *t)
{
    rig_open(t, 256, 4096);
    ucache_region *hot;
    OK(ucache_map_scratch(t->cache, t->directory,
                          &(ucache_region_config){.size = 64 * PAGE, .flags = t->placement}, &hot));
    uint64_t hot_misses = 0;
    for (uint64_t i = 0; i < 4000; i++) {
        EXPECT(1, page_read(t->region, 64 + i * 37 % 4000));
        for (uint64_t page = i % 8; page < 64; page += 8) {
            hot_misses += i >= 2000 && !(ucache_is_cached(hot, page) && ucache_is_cached(t->region, page));
            EXPECT(0, page_read(hot, page));
            EXPECT(1, page_read(t->region, page));
        }
    }
    EXPECT(0, hot_misses);
}

static bool over_sixteen_pages(void *context, ucache *cache, size_t used_bytes, size_t wanted_bytes)
{
    (void)context, (void)cache;
    return used_bytes + wanted_bytes > 16 * PAGE;
}

static void need_to_evict_can_keep_the_cache_below_its_budget(rig *t)
{
    rig_open(t, 256, FILE_PAGES);
    OK(ucache_set_cache_policy(t->cache, &(ucache_cache_policy){.need_to_evict = over_sixteen_pages}));
    read_scattered(t->region, 0, FILE_PAGES);
    EXPECT(16 * PAGE, rig_stats(t).resident_bytes);
}

static size_t choose_region(void *context, ucache *cache, ucache_region **regions, size_t capacity)
{
    (void)cache, (void)capacity;
    regions[0] = (ucache_region *)&seen; /* no region at all */
    regions[1] = context;
    return 3;
}

static void choose_eviction_regions_says_who_pays_for_as_long_as_it_can(rig *t)
{
    rig_open(t, 64, FILE_PAGES);
    ucache_region *cold;
    OK(ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.size = 32 * PAGE}, &cold));
    OK(ucache_ensure_cached(cold, 0, UCACHE_ALL));
    ucache_cache_policy policy = {.context = t->region, .choose_eviction_regions = choose_region};
    OK(ucache_set_cache_policy(t->cache, &policy));
    read_scattered(t->region, 0, FILE_PAGES);
    uint64_t pages[64];
    EXPECT(32, ucache_cached_pages(cold, 0, pages, 64));
    OK(ucache_get_cache_policy(t->cache, &policy));
    CHECK(policy.context == t->region);
    OK(ucache_pin(t->region, 0, 64));
    EXPECT(0, ucache_cached_pages(cold, 0, pages, 64));
}

static void dirty_victims_are_written_ahead_of_need(rig *t)
{
    rig_open(t, 1024, 4096);
    for (uint64_t i = 0; i < 4096; i++) {
        OK(page_write(t->region, i * 37 % 4096, 2));
        if (i % 16 == 0)
            OK(ucache_check(t->cache));
    }
    const ucache_stats stats = rig_stats(t);
    CHECK(stats.evictions >= 3072 && stats.eviction_writes < 128);
}

static void policies_are_found_by_name(rig *t)
{
    rig_open(t, 8, 64);
    CHECK(!ucache_policy_named(NULL) && !ucache_policy_named("no such"));
    SAYS("\"no such\"");
    ucache_policy policy = *ucache_policy_named("clock");
    policy.on_hit = on_hit;
    use_policy(t, policy);
    read_scattered(t->region, 0, 64);
    EXPECT(0, rig_stats(t).fallback_evictions);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(events_track_residency_while_the_default_still_evicts),
        EACH_PLACEMENT(on_hit_can_be_added_to_a_live_region_and_sees_every_kind_of_hit),
        EACH_PLACEMENT(the_policy_chooses_the_victim),
        EACH_PLACEMENT(a_useless_policy_cannot_stop_progress_and_only_held_pages_give_enobufs),
        EACH_PLACEMENT(a_victim_dirtied_after_its_nomination_is_written),
        EACH_PLACEMENT(is_evictable_keeps_a_page_but_lets_sync_write_it),
        EACH_PLACEMENT(while_is_evictable_runs_ensure_cached_and_set_policy_wait),
        EACH_PLACEMENT(before_write_holds_a_page_back_on_every_path),
        ONCE(a_change_of_eviction_keeps_the_other_hooks),
        EACH_PLACEMENT(a_hook_can_use_another_region_of_a_full_cache_but_not_undo_its_own),
        EACH_PLACEMENT(no_job_that_a_hook_asks_for_outlives_the_region),
        EACH_PLACEMENT(the_prefetch_hook_runs_on_misses_and_on_first_uses),
        EACH_PLACEMENT(readahead_serves_two_interleaved_scans_and_leaves_random_reads_alone),
        EACH_PLACEMENT(clock_keeps_hot_pages_and_the_cold_region_pays),
        EACH_PLACEMENT(need_to_evict_can_keep_the_cache_below_its_budget),
        EACH_PLACEMENT(choose_eviction_regions_says_who_pays_for_as_long_as_it_can),
        EACH_PLACEMENT(dirty_victims_are_written_ahead_of_need),
        ONCE(policies_are_found_by_name),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
