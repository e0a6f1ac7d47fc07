/* Plain loads and stores on one thread: the budget, dirty pages, guards, sizes and policies. */
#include "plain.h"

static void plain_access_stays_in_budget_at_any_page_size(rig *t)
{
    const size_t sizes[] = {PAGE, 3 * PAGE, 64 * KIB, 2 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        const uint64_t pages = sizes[i] < MIB ? 200 : 10, budget = pages * 2 / 5;
        plain_open(t, NULL, budget, pages, (ucache_region_config){.page_size = sizes[i]});
        for (uint64_t page = 0; page < pages; page++) {
            EXPECT(1, plain_stamp(t, page));
            if (page % 3)
                plain_write(t, page, 2);
            CHECK(rig_stats(t).resident_bytes <= budget * sizes[i]);
        }
        for (uint64_t page = 0; page < pages; page++)
            EXPECT(page % 3 ? 2 : 1, plain_stamp(t, page));
        rig_unmap(t);
        for (uint64_t page = 0; page < pages; page++)
            EXPECT(page % 3 ? 2 : 1, file_stamp(t->path, page, sizes[i]));
        OK(ucache_destroy(t->cache));
        t->cache = NULL;
    }
}

static void only_stores_dirty_a_page_and_again_after_each_sync(rig *t)
{
    plain_open(t, NULL, 16, 8, (ucache_region_config){0});
    EXPECT(1, plain_stamp(t, 3));
    for (uint64_t counter = 2; counter < 5; counter++) {
        EXPECT(0, rig_stats(t).dirty_bytes);
        plain_write(t, 3, counter);
        EXPECT(PAGE, rig_stats(t).dirty_bytes);
        OK(ucache_sync(t->region, 0, UCACHE_ALL));
        EXPECT(counter, file_stamp(t->path, 3, PAGE));
    }
    plain_write(t, 3, 9);
    OK(ucache_discard(t->region, 3, 1));
    EXPECT(4, plain_stamp(t, 3));
    EXPECT(3 * PAGE, rig_stats(t).written_bytes);
}

static void guards_and_plain_access_mix(rig *t)
{
    char *const base = plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    OK(page_write(t->region, 0, 2));
    EXPECT(2, plain_stamp(t, 0));
    ucache_guard guard;
    OK(ucache_latch(t->region, 2, UCACHE_SHARED, &guard));
    plain_write(t, 2, 3); /* under its own latch */
    ucache_unlatch(&guard);
    OK(ucache_latch(t->region, 4, UCACHE_FRESH, &guard));
    EXPECT(0, plain_stamp(t, 4));
    plain_write(t, 4, 4);
    ucache_unlatch(&guard);
    OK(ucache_latch(t->region, 6, UCACHE_OPTIMISTIC, &guard));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(1, stamp_of(guard.data, PAGE, 6));
    CHECK(!ucache_validate(&guard));
    EXPECT(3, page_read(t->region, 2));
    EXPECT(4, plain_stamp(t, 4));
    /* Both buffers are absent pages of the region itself. */
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(PAGE, ucache_write(t->region, base, PAGE, 7 * PAGE));
    EXPECT(PAGE, ucache_read(t->region, base + 5 * PAGE, PAGE, 7 * PAGE));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(2, stamp_of(base + 5 * PAGE, PAGE, 0));
}

static void checksums_are_sealed_and_checked(rig *t)
{
    plain_open(t, NULL, 4, 0, (ucache_region_config){.size = 32 * PAGE, .flags = UCACHE_CHECKSUMS});
    for (uint64_t page = 0; page < 32; page++)
        plain_write(t, page, 2);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    FILE *const file = fopen(t->path, "r+e");
    CHECK(file && fputs("damage", file) >= 0 && !fclose(file));
    plain_catch_bus_errors();
    CHECK(!plain_try_load(ucache_base(t->region)));
    for (uint64_t page = 1; page < 32; page++)
        EXPECT(2, plain_stamp(t, page));
}

static void the_end_moves_with_the_size(rig *t)
{
    char *const base = plain_open(t, NULL, 8, 4, (ucache_region_config){0});
    plain_catch_bus_errors();
    CHECK(!plain_try_load(base + 4 * PAGE) && !plain_try_store(base + GIB - 1, 1));
    for (int dirty = 0; dirty < 2; dirty++) {
        OK(ucache_resize(t->region, 5 * PAGE));
        memset(base + 3 * PAGE, 7, 2 * PAGE);
        if (!dirty)
            OK(ucache_sync(t->region, 0, UCACHE_ALL));
        OK(ucache_resize(t->region, 3 * PAGE + 10));
        CHECK(base[3 * PAGE + 9] == 7 && base[3 * PAGE + 10] == 0 && !plain_try_load(base + 4 * PAGE));
    }
    rig_unmap(t);
    EXPECT(3 * PAGE + 10, file_size(t->path));
}

static void a_fault_past_the_end_finds_that_the_file_has_grown(rig *t)
{
    plain_open(t, NULL, 8, 2, (ucache_region_config){0});
    OK(truncate(t->path, 4 * PAGE));
    plain_write(t, 3, 2);
    EXPECT(4 * PAGE, ucache_size(t->region));
    rig_unmap(t);
    EXPECT(2, file_stamp(t->path, 3, PAGE));
}

static void data_survives_the_release_of_page_tables(rig *t)
{
    plain_open(t, NULL, 8, 2048, (ucache_region_config){0});
    for (uint64_t counter = 1; counter < 4; counter++) {
        for (uint64_t page = 0; page < 2048; page += 100) {
            EXPECT(counter, plain_stamp(t, page));
            plain_write(t, page, counter + 1);
        }
        const uint64_t table_bytes = rig_stats(t).table_bytes;
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
        CHECK(rig_stats(t).table_bytes < table_bytes);
    }
}

static void scan_a_quarter(void *context, size_t index)
{
    for (uint64_t page = index * 1024; page < (index + 1) * 1024; page++)
        EXPECT(1, plain_stamp(context, page));
}

static void readahead_follows_each_scanning_thread(rig *t)
{
    plain_open(t, NULL, 8192, 4096, (ucache_region_config){0});
    run_threads(4, scan_a_quarter, t);
    CHECK(rig_stats(t).prefetches > 2048);
}

static size_t no_readahead(void *context, ucache_region *region, uint64_t first, uint64_t count,
                           uint64_t *pages, size_t capacity)
{
    ucache_policy_named("mru")->choose_prefetch_pages(context, region, first, count, pages, capacity);
    return 0;
}

static void mru_keeps_most_of_a_repeated_scan(rig *t)
{
    ucache_policy policy = *ucache_policy_named("mru");
    policy.choose_prefetch_pages = no_readahead;
    plain_open(t, NULL, 200, 280, (ucache_region_config){.policy = &policy});
    for (uint64_t visit = 0; visit < UINT64_C(11) * 280; visit++)
        EXPECT(1, plain_stamp(t, visit % 280));
    CHECK(rig_stats(t).misses < 280 + 10 * 100); /* no policy can miss fewer than 80 a pass */
}

static atomic_int hits, inserts;

static void count_hit(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region, (void)page;
    hits++;
}

static void count_insert(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region, (void)page;
    inserts++;
}

static void a_policy_sees_misses_and_first_stores_only(rig *t)
{
    const ucache_policy policy = {.on_hit = count_hit, .on_insert = count_insert};
    plain_open(t, NULL, 8, 8, (ucache_region_config){.policy = &policy});
    EXPECT(2, plain_stamp(t, 5) + plain_stamp(t, 5));
    CHECK(inserts == 1 && hits == 0);
    plain_write(t, 5, 2);
    plain_write(t, 5, 3);
    CHECK(inserts == 1 && hits == 1);
}

static void a_budget_under_four_pages_is_refused(rig *t)
{
    plain_open(t, NULL, 4, 8, (ucache_region_config){0});
    EXPECT(-EINVAL, ucache_set_budget(t->cache, 3 * PAGE));
    SAYS("four transparent pages");
    ucache_region *region;
    const ucache_region_config config = {.page_size = 2 * PAGE, .flags = UCACHE_TRANSPARENT};
    EXPECT(-EINVAL, ucache_map_scratch(t->cache, t->directory, &config, &region));
    SAYS("four transparent pages");
}

static void tables_leave_a_transparent_region_its_four_pages(rig *t)
{
    const ucache_region_config config = {.page_size = 2 * MIB, .size = 8 * MIB, .flags = UCACHE_TRANSPARENT};
    rig_create(t, 8 * MIB);
    for (int i = 0; i < 4; i++) {
        const int error = ucache_map_scratch(t->cache, t->directory, &config, &t->region);
        if (error == -ENOTSUP)
            rig_cannot_run(ucache_last_error());
        OK(error);
        OK(ucache_pin(t->region, 0, 1));
    }
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(plain_access_stays_in_budget_at_any_page_size),
        ONCE(only_stores_dirty_a_page_and_again_after_each_sync),
        ONCE(guards_and_plain_access_mix),
        ONCE(checksums_are_sealed_and_checked),
        ONCE(the_end_moves_with_the_size),
        ONCE(a_fault_past_the_end_finds_that_the_file_has_grown),
        ONCE(data_survives_the_release_of_page_tables),
        ONCE(readahead_follows_each_scanning_thread),
        ONCE(mru_keeps_most_of_a_repeated_scan),
        ONCE(a_policy_sees_misses_and_first_stores_only),
        ONCE(a_budget_under_four_pages_is_refused),
        ONCE(tables_leave_a_transparent_region_its_four_pages),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
