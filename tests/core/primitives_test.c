/* The primitives and the smaller calls, one behaviour at a time. */
#include "rig.h"

static size_t prefetch_nothing(void *context, ucache_region *region, uint64_t first, uint64_t count,
                               uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)first, (void)count, (void)pages, (void)capacity;
    return 0;
}

static void neighbours_are_merged_in_reads_and_writes(rig *t)
{
    rig_open(t, 256, 256);
    const uint64_t pages[] = {12, 200, 10, 11, 10, 201, 90};
    OK(ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
    EXPECT(3, rig_stats(t).read_requests);
    EXPECT(6, rig_stats(t).misses);
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        OK(page_write(t->region, pages[i], 2));
    OK(ucache_sync_list(t->region, pages, 4));
    EXPECT(2, rig_stats(t).write_requests);
    EXPECT(2 * PAGE, rig_stats(t).dirty_bytes);
    EXPECT(2, file_stamp(t->path, 11, PAGE));
    EXPECT(1, file_stamp(t->path, 201, PAGE));
    OK(ucache_evict_list(t->region, pages, COUNT_OF(pages)));
    EXPECT(0, rig_stats(t).resident_bytes);
    EXPECT(2, file_stamp(t->path, 201, PAGE));
}

static void prefetch_and_writeback_finish_with_no_further_call(rig *t)
{
    rig_open(t, 512, 4096);
    OK(ucache_prefetch(t->region, 100, UCACHE_ALL));
    AWAIT(rig_stats(t).resident_bytes == 512 * PAGE);
    OK(ucache_check(t->cache));
    EXPECT(512, rig_stats(t).prefetches); /* a budget's worth, no more */
    for (uint64_t page = 100; page < 400; page += 2)
        OK(page_write(t->region, page, 2));
    OK(ucache_writeback(t->region, 0, UCACHE_ALL));
    AWAIT(!rig_stats(t).dirty_bytes);
    EXPECT(2, file_stamp(t->path, 398, PAGE));
}

static void ensure_cached_holds_a_whole_budget_and_refuses_more(rig *t)
{
    rig_open(t, 200, 1024);
    OK(ucache_set_policy(t->region, &(ucache_policy){.choose_prefetch_pages = prefetch_nothing}));
    static uint64_t pages[201];
    for (uint64_t first = 0; first < 800; first += 130) {
        OK(ucache_ensure_cached(t->region, first, 200));
        EXPECT(200, ucache_cached_pages(t->region, first, pages, 201));
        EXPECT(first + 199, pages[199]);
    }
    EXPECT(-ENOBUFS, ucache_ensure_cached(t->region, 0, 201));
    SAYS("room for 200");
    pages[200] = 1000;
    EXPECT(-ENOBUFS, ucache_ensure_cached_list(t->region, pages, 201));
    memset(pages, 0, sizeof pages);
    OK(ucache_ensure_cached_list(t->region, pages, 201));
}

static void pins_nest_and_keep_pages_without_latching_them(rig *t)
{
    rig_open(t, 8, 64);
    for (int i = 0; i < 15; i++)
        OK(ucache_pin(t->region, 3, 1));
    EXPECT(-EOVERFLOW, ucache_pin(t->region, 2, 2));
    EXPECT(-EINVAL, ucache_unpin(t->region, 2, 2));
    for (uint64_t page = 0; page < 64; page++)
        OK(page_write(t->region, page, 2));
    for (int i = 0; i < 15; i++) {
        EXPECT(-EBUSY, ucache_evict(t->region, 0, UCACHE_ALL));
        SAYS("page 3 of");
        OK(ucache_unpin(t->region, 3, 1));
    }
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(2, file_stamp(t->path, 3, PAGE));
}

static void changes_through_the_base_are_kept_once_marked(rig *t)
{
    rig_open(t, 8, 64);
    char *const base = ucache_base(t->region);
    OK(ucache_pin(t->region, 5, 1));
    OK(ucache_pin(t->region, 7, 1));
    stamp(base + 5 * PAGE, PAGE, 5, 2);
    stamp(base + 7 * PAGE, PAGE, 7, 2);
    EXPECT(-ENOENT, ucache_mark_dirty(t->region, 5, 3));
    SAYS("page 6");
    OK(ucache_mark_dirty(t->region, 5, 1));
    rig_unmap(t);
    EXPECT(4, file_stamp(t->path, 5, PAGE) + file_stamp(t->path, 7, PAGE));
}

static void a_page_can_be_written_from_its_own_address(rig *t)
{
    rig_open(t, 8, 4);
    OK(ucache_pin(t->region, 0, 1));
    EXPECT(PAGE, ucache_write(t->region, ucache_base(t->region), PAGE, 0));
    EXPECT(1, page_read(t->region, 0));
}

static void discard_forgets_changes_and_invalidate_keeps_them(rig *t)
{
    rig_open(t, 8, 4);
    OK(page_write(t->region, 0, 2));
    EXPECT(1, page_read(t->region, 1));
    file_write_stamped(t->path, 6, PAGE, 7);
    EXPECT(-EBUSY, ucache_invalidate(t->region, 0, UCACHE_ALL));
    EXPECT(2, page_read(t->region, 0));
    EXPECT(7, page_read(t->region, 1));
    OK(ucache_discard(t->region, 0, 1));
    EXPECT(7, page_read(t->region, 0));
    OK(ucache_invalidate(t->region, 0, UCACHE_ALL));
    EXPECT(7, page_read(t->region, 5));
    OK(truncate(t->path, PAGE + 8));
    OK(ucache_invalidate(t->region, 0, UCACHE_ALL));
    EXPECT(PAGE + 8, ucache_size(t->region));
    EXPECT(0, rig_stats(t).written_bytes);
}

static void an_address_leads_back_to_its_page(rig *t)
{
    rig_open(t, 8, 64);
    EXPECT(!t->placement, ucache_base(t->region) != NULL);
    uint64_t found;
    for (uint64_t page = 0; page < 64; page += 3) {
        ucache_guard guard;
        OK(ucache_latch(t->region, page, UCACHE_SHARED, &guard));
        OK(ucache_page_of(t->region, (char *)guard.data + PAGE - 1, &found));
        EXPECT(page, found);
        CHECK(t->placement || guard.data == (char *)ucache_base(t->region) + page * PAGE);
        ucache_unlatch(&guard);
    }
    EXPECT(-ERANGE, ucache_page_of(t->region, &found, &found));
}

static void regions_of_any_page_size_share_one_budget(rig *t)
{
    const size_t sizes[] = {PAGE, 12 * KIB, 64 * KIB, 2044 * KIB, 2 * MIB};
    enum { REGIONS = 2 * COUNT_OF(sizes) };
    ucache_region *regions[REGIONS];
    rig_create(t, 6 * MIB);
    for (size_t i = 0; i < REGIONS; i++) {
        const ucache_region_config config = {
            .page_size = sizes[i / 2], .size = 8 * MIB, .flags = i % 2 ? UCACHE_POOLED : 0};
        OK(ucache_map_scratch(t->cache, t->directory, &config, &regions[i]));
    }
    ucache_stats total;
    for (int pass = 0; pass < 2; pass++)
        for (size_t i = 0; i < REGIONS; i++)
            for (uint64_t page = 0; page < 8 * MIB / sizes[i / 2]; page += 2) {
                EXPECT(pass ? i + 1 : 0,
                       pass ? page_read(regions[i], page) : page_write(regions[i], page, i + 1));
                OK(ucache_cache_stats(t->cache, &total));
                CHECK(total.resident_bytes <=
                      6 * MIB + 2 * MIB); /* the regions are not added up in one instant */
            }
    EXPECT(-EINVAL, ucache_set_budget(t->cache, MIB));
    SAYS("cannot hold one page");
    OK(ucache_set_budget(t->cache, 2 * MIB));
    OK(ucache_check(t->cache));
    OK(ucache_cache_stats(t->cache, &total));
    CHECK(total.resident_bytes <= 2 * MIB);
    const uint64_t evictions = total.evictions;
    for (size_t i = 0; i < REGIONS; i++)
        OK(ucache_unmap(regions[i]));
    OK(ucache_cache_stats(t->cache, &total));
    CHECK(!total.resident_bytes && !total.dirty_bytes && !total.table_bytes && total.evictions == evictions);
}

static void a_raised_budget_is_used(rig *t)
{
    rig_open(t, 16, 4096);
    OK(ucache_set_budget(t->cache, 16 * MIB));
    OK(ucache_ensure_cached(t->region, 0, UCACHE_ALL));
    EXPECT(16 * MIB, rig_stats(t).resident_bytes);
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    EXPECT(t->placement != 0, info.huge_pages);
    /* Frames that are given back, and later backed again, must not be read through a stale registration. */
    for (int round = 0; round < 3; round++) {
        OK(ucache_set_budget(t->cache, MIB));
        OK(ucache_set_budget(t->cache, 16 * MIB));
        static uint64_t pages[2048];
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            pages[i] = 2 * i + round % 2;
        OK(ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            EXPECT(1, page_read(t->region, pages[i]));
    }
}

static void null_arguments_and_unknown_settings_are_refused(rig *t)
{
    rig_open(t, 8, 4);
    ucache *cache;
    ucache_region *region;
    ucache_guard guard;
    ucache_stats stats;
    const int results[] = {
        ucache_create(NULL, NULL),
        ucache_create(&(ucache_config){.budget = 1}, &cache),
        ucache_create(&(ucache_config){.budget = SIZE_MAX}, &cache),
        ucache_create(&(ucache_config){.io_engine = "fast"}, &cache),
        ucache_create(&(ucache_config){.io_threads = 65}, &cache),
        ucache_create(&(ucache_config){.reserved[3] = 1}, &cache),
        ucache_create(&(ucache_config){.policy = &(ucache_cache_policy){.reserved[0] = 1}}, &cache),
        ucache_set_budget(NULL, MIB),
        ucache_set_budget(t->cache, 0),
        ucache_event_fd(NULL),
        ucache_check(NULL),
        ucache_map(NULL, t->path, NULL, &region),
        ucache_map(t->cache, NULL, NULL, &region),
        ucache_map(t->cache, t->path, NULL, NULL),
        ucache_map(t->cache, t->path, &(ucache_region_config){.page_size = 5000}, &region),
        ucache_map(t->cache, t->path, &(ucache_region_config){.page_size = 4 * MIB}, &region),
        ucache_map(t->cache, t->path, &(ucache_region_config){.page_size = MIB}, &region),
        ucache_map(t->cache, t->path, &(ucache_region_config){.flags = 1U << 30}, &region),
        ucache_map(t->cache, t->path, &(ucache_region_config){.flags = UCACHE_CREATE | UCACHE_READ_ONLY},
                   &region),
        ucache_map(t->cache, t->path, &(ucache_region_config){.size = 2 * MIB, .max_size = MIB}, &region),
        ucache_map(t->cache, t->path, &(ucache_region_config){.reserved[0] = 1}, &region),
        ucache_map_store(t->cache, &(ucache_store){0}, NULL, &region),
        ucache_map_fd(NULL, 0, NULL, &region),
        ucache_map_scratch(NULL, NULL, NULL, &region),
        ucache_open_file_store(t->cache, t->path, NULL, NULL),
        ucache_open_memory_store(0, NULL),
        ucache_resize(NULL, 0),
        ucache_page_of(t->region, NULL, NULL),
        ucache_latch(NULL, 0, UCACHE_OPTIMISTIC, &guard),
        ucache_latch(t->region, 0, UCACHE_SHARED, NULL),
        ucache_upgrade(NULL),
        ucache_downgrade(NULL),
        ucache_ensure_cached(NULL, 0, 1),
        ucache_ensure_cached_list(t->region, NULL, 1),
        ucache_prefetch_list(t->region, &stats.misses, SIZE_MAX),
        ucache_prefetch(NULL, 0, 1),
        ucache_writeback(NULL, 0, 1),
        ucache_writeback_list(NULL, NULL, 0),
        ucache_evict(NULL, 0, 1),
        ucache_evict_list(NULL, NULL, 0),
        ucache_sync(NULL, 0, 1),
        ucache_sync_list(NULL, NULL, 0),
        ucache_discard(NULL, 0, 1),
        ucache_invalidate(NULL, 0, 1),
        ucache_mark_dirty(NULL, 0, 1),
        ucache_pin(NULL, 0, 1),
        ucache_unpin(NULL, 0, 1),
        (int)ucache_read(t->region, NULL, 1, 0),
        (int)ucache_write(NULL, "", 1, 0),
        ucache_set_policy(NULL, NULL),
        ucache_set_policy(t->region, &(ucache_policy){.reserved[0] = 1}),
        ucache_get_policy(t->region, NULL),
        ucache_set_cache_policy(NULL, NULL),
        ucache_get_cache_policy(t->cache, NULL),
        ucache_region_stats(NULL, &stats),
        ucache_cache_stats(t->cache, NULL),
        ucache_describe_cache(t->cache, NULL),
        ucache_describe_region(t->region, NULL),
    };
    for (size_t i = 0; i < COUNT_OF(results); i++)
        EXPECT(i * 1000 - EINVAL, i * 1000 + results[i]);
    OK(ucache_unmap(NULL) | ucache_abandon(NULL) | ucache_destroy(NULL));
    CHECK(!ucache_size(NULL) && !ucache_page_size(NULL) && !ucache_usable_page_size(NULL) &&
          !ucache_base(NULL) && !ucache_cache_of(NULL) && !ucache_budget(NULL) && !ucache_is_cached(NULL, 0) &&
          !ucache_mark_unused(NULL, 0) && !ucache_sweep(NULL, NULL, 0) &&
          !ucache_cached_pages(NULL, 0, NULL, 0) && !ucache_validate(NULL));
    ucache_unlatch(NULL);
    EXPECT(-EINVAL, ucache_map(t->cache, t->path,
                               &(ucache_region_config){.flags = UCACHE_TRANSPARENT | UCACHE_POOLED}, &region));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_ENGINE(neighbours_are_merged_in_reads_and_writes),
        EACH_ENGINE(prefetch_and_writeback_finish_with_no_further_call),
        EACH_PLACEMENT(ensure_cached_holds_a_whole_budget_and_refuses_more),
        EACH_PLACEMENT(pins_nest_and_keep_pages_without_latching_them),
        ONCE(changes_through_the_base_are_kept_once_marked),
        ONCE(a_page_can_be_written_from_its_own_address),
        EACH_PLACEMENT(discard_forgets_changes_and_invalidate_keeps_them),
        EACH_PLACEMENT(an_address_leads_back_to_its_page),
        ONCE(regions_of_any_page_size_share_one_budget),
        EACH_PLACEMENT(a_raised_budget_is_used),
        ONCE(null_arguments_and_unknown_settings_are_refused),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
