/* A store that hangs or is full, beside a healthy region of the same cache. */
#include "faulty_store.h"

#include <poll.h>

enum { BUDGET_PAGES = 1024, FILE_PAGES = 4096, SHARE_PAGES = 256, SICK_REGIONS = 6 };

static faulty_store stores[SICK_REGIONS];
static faulty_store *const store = stores;
static pthread_t test_thread;

static void create(rig *t, size_t io_threads)
{
    test_thread = pthread_self();
    OK(ucache_create(&(ucache_config){.budget = BUDGET_PAGES * PAGE, .io_threads = io_threads}, &t->cache));
}

/* Without readahead, so that the tests know what is cached. */
static ucache_region *map(const rig *t, const ucache_store *table, ucache_region_config config)
{
    ucache_region *region;
    config.flags = t->placement;
    config.size = FILE_PAGES * PAGE;
    config.policy = &(ucache_policy){.choose_prefetch_pages = ucache_prefetcher_named("none")};
    OK(ucache_map_store(t->cache, table, &config, &region));
    return region;
}

static ucache_region *map_healthy(const rig *t, uint64_t share_pages)
{
    ucache_store memory;
    OK(ucache_open_memory_store(0, &memory));
    ucache_region *const region =
        map(t, &memory, (ucache_region_config){.min_share_bytes = share_pages * PAGE});
    OK(ucache_ensure_cached(region, 0, share_pages));
    return region;
}

static ucache_region *map_sick(rig *t, size_t index)
{
    snprintf(t->path, sizeof t->path, "%s/sick%zu", t->directory, index);
    const ucache_store table = faulty_open(t, &stores[index]);
    return map(t, &table, (ucache_region_config){0});
}

static void dirty(ucache_region *region, uint64_t pages)
{
    for (uint64_t page = 0; page < pages; page++)
        EXPECT(1, ucache_write(region, "x", 1, page * PAGE));
}

static void use_whole_file(ucache_region *region)
{
    for (uint64_t page = 0; page < FILE_PAGES; page++)
        OK(page_write(region, page, 2));
    for (uint64_t page = 0; page < FILE_PAGES; page++)
        EXPECT(2, page_read(region, page));
}

static uint64_t resident_pages(const ucache_region *region)
{
    ucache_stats stats;
    OK(ucache_region_stats(region, &stats));
    return stats.resident_bytes / PAGE;
}

static int refuse_the_test_thread(faulty_store *self, store_call call)
{
    (void)self;
    CHECK(call != CALL_WRITE || !pthread_equal(pthread_self(), test_thread));
    return 0;
}

static void a_miss_leaves_the_writes_of_other_regions_to_the_workers(rig *t)
{
    create(t, 0);
    ucache_region *const other = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    dirty(other, BUDGET_PAGES);
    store->decide = refuse_the_test_thread;
    OK(ucache_pin(healthy, 0, BUDGET_PAGES));
    CHECK(resident_pages(other) <=
          MIB / PAGE); /* on a busy disk, a write may be slow enough for an overdraft */
    store->decide = NULL;
}

static void hung_writes_stop_no_other_region_however_much_they_hold(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    store->hold[CALL_WRITE] = true;
    for (uint64_t pages = BUDGET_PAGES / 4; pages <= BUDGET_PAGES; pages *= 4) {
        OK(ucache_evict(healthy, 0, UCACHE_ALL));
        for (uint64_t page = resident_pages(sick); page < pages; page++)
            EXPECT(1, ucache_write(sick, "x", 1, page * PAGE));
        use_whole_file(healthy);
        CHECK(resident_pages(healthy) + pages <= BUDGET_PAGES + MIB / PAGE);
    }
    store->hold[CALL_WRITE] = false;
    OK(ucache_sync(sick, 0, UCACHE_ALL));
    use_whole_file(healthy);
    CHECK(resident_pages(healthy) + resident_pages(sick) <= BUDGET_PAGES);
}

static void hung_loads_that_fill_the_budget_stop_no_other_region(rig *t)
{
    enum { READERS = BUDGET_PAGES / 16 };
    OK(ucache_create(&(ucache_config){.budget = READERS * PAGE}, &t->cache));
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    store->hold[CALL_READ] = true;
    static task readers[READERS];
    for (size_t i = 0; i < READERS; i++)
        task_start(&readers[i], page_read, sick, i);
    AWAIT(store->held == READERS);
    use_whole_file(healthy);
    store->hold[CALL_READ] = false;
    for (size_t i = 0; i < READERS; i++)
        OK(task_join(&readers[i]));
}

static void a_full_store_takes_no_smallest_share_and_is_not_retried_by_each_miss(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, SHARE_PAGES);
    store->error = -ENOSPC;
    store->failures_left[CALL_WRITE] = FOREVER;
    dirty(sick, BUDGET_PAGES - SHARE_PAGES);
    EXPECT(-ENOSPC, ucache_write(sick, "x", 1, BUDGET_PAGES * PAGE));
    EXPECT(SHARE_PAGES, resident_pages(healthy));
    store->decide = refuse_the_test_thread;
    const int before = store->calls[CALL_WRITE];
    use_whole_file(healthy);
    /* One batch in each pause, at the most; a slow host makes more pauses. */
    CHECK(store->calls[CALL_WRITE] - before < 2 * FILE_PAGES);
    CHECK(resident_pages(healthy) >= SHARE_PAGES);
    OK(ucache_abandon(sick));
}

static void a_full_store_that_fills_the_budget_fails_no_other_region(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    store->failures_left[CALL_WRITE] = FOREVER;
    dirty(sick, BUDGET_PAGES);
    use_whole_file(healthy);
    EXPECT(-EIO, ucache_write(sick, "x", 1, BUDGET_PAGES * PAGE));
    OK(ucache_abandon(sick));
    use_whole_file(healthy);
    CHECK(resident_pages(healthy) <= BUDGET_PAGES);
}

static void readers_of_a_hung_store_take_neither_the_overdraft_nor_a_smallest_share(rig *t)
{
    enum { BUDGET = 32, SHARE = 8, READERS = 50 };
    OK(ucache_create(&(ucache_config){.budget = BUDGET * PAGE}, &t->cache));
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, SHARE);
    store->hold[CALL_READ] = true;
    static task readers[READERS];
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        task_start(&readers[i], page_read, sick, i);
    AWAIT(store->held == BUDGET - SHARE);
    use_whole_file(healthy);
    EXPECT(BUDGET - SHARE, store->held);
    store->hold[CALL_READ] = false;
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        OK(task_join(&readers[i]));
}

static void a_full_store_that_dirties_the_overdraft_too_fails_no_other_region(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    store->failures_left[CALL_WRITE] = FOREVER;
    OK(ucache_pin(healthy, 0, 32));
    uint64_t page = 0;
    while (!page_read(sick, page))
        OK(page_write(sick, page++, 2));
    EXPECT(BUDGET_PAGES - 32 + MIB / PAGE, page);
    use_whole_file(healthy);
    OK(ucache_abandon(sick));
}

static bool hold_back_page_zero(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)context, (void)region, (void)data;
    return page != 0;
}

static void a_full_store_fails_no_region_whose_hook_holds_the_last_page(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    OK(ucache_set_policy(healthy, &(ucache_policy){.before_write = hold_back_page_zero,
                                                   .choose_prefetch_pages = ucache_prefetcher_named("none")}));
    OK(page_write(healthy, 0, 2));
    store->failures_left[CALL_WRITE] = FOREVER;
    dirty(sick, BUDGET_PAGES - 1);
    for (uint64_t page = 1; page < FILE_PAGES; page++)
        OK(page_write(healthy, page, 2));
    OK(ucache_abandon(sick) | ucache_abandon(healthy));
}

static void a_full_store_that_leaves_two_pages_leaves_others_a_working_set(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    store->failures_left[CALL_WRITE] = FOREVER;
    dirty(sick, BUDGET_PAGES - 2);
    for (uint64_t i = 0; resident_pages(healthy) < 100; i++) {
        CHECK(i < 100 * FILE_PAGES);
        EXPECT(0, page_read(healthy, i % 100));
    }
    OK(ucache_abandon(sick));
}

static int read_slowly(faulty_store *self, store_call call)
{
    (void)self;
    if (call == CALL_READ)
        usleep(1000);
    return 0;
}

static atomic_bool reading;

static int64_t read_until_told(ucache_region *region, uint64_t page)
{
    while (reading)
        EXPECT(0, page_read(region, page++ % FILE_PAGES));
    return 0;
}

static void a_write_to_a_full_store_fails_beside_a_busy_region(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_sick(t, 1);
    stores[1].decide = read_slowly;
    store->failures_left[CALL_WRITE] = FOREVER;
    dirty(sick, BUDGET_PAGES);
    reading = true;
    task readers[8];
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        task_start(&readers[i], read_until_told, healthy, i * 500);
    AWAIT(stores[1].calls[CALL_READ] > 1000);
    for (int i = 0; i < 10; i++)
        EXPECT(-EIO, page_write(sick, BUDGET_PAGES, 2));
    reading = false;
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        OK(task_join(&readers[i]));
    OK(ucache_abandon(sick));
}

static int64_t lower_budget(ucache_region *region, uint64_t pages)
{
    return ucache_set_budget(ucache_cache_of(region), pages * PAGE);
}

static void a_lower_budget_gives_up_on_a_hung_store(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0);
    dirty(sick, BUDGET_PAGES / 2);
    store->hold[CALL_WRITE] = true;
    task setter;
    task_start(&setter, lower_budget, sick, 8);
    AWAIT(store->held);
    OK(lower_budget(sick, 2 * BUDGET_PAGES));
    EXPECT(-EBUSY, task_join(&setter));
    store->hold[CALL_WRITE] = false;
}

static void a_lower_budget_takes_smallest_shares_beside_a_hung_read(rig *t)
{
    create(t, 0);
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, SHARE_PAGES);
    store->hold[CALL_READ] = true;
    task reader;
    task_start(&reader, page_read, sick, 0);
    AWAIT(store->held);
    OK(lower_budget(healthy, SHARE_PAGES / 2));
    store->hold[CALL_READ] = false;
    OK(task_join(&reader));
}

static void the_overdraft_ends_with_a_stalled_read_that_fails(rig *t)
{
    OK(ucache_create(&(ucache_config){.budget = PAGE}, &t->cache));
    ucache_region *const sick = map_sick(t, 0), *const healthy = map_healthy(t, 0);
    store->hold[CALL_READ] = true;
    store->failures_left[CALL_READ] = 1;
    task reader;
    task_start(&reader, page_read, sick, 0);
    AWAIT(store->held);
    OK(ucache_pin(healthy, 0, 1));
    store->hold[CALL_READ] = false;
    EXPECT(-EIO, task_join(&reader));
    for (uint64_t page = 1; page_read(healthy, page) != -ENOBUFS; page = page % (FILE_PAGES - 1) + 1)
        usleep(1000);
}

static void await_nowait_latch(const rig *t, ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    int error;
    while ((error = ucache_latch(region, page, UCACHE_SHARED | UCACHE_NOWAIT, &guard)) == -EAGAIN)
        poll(&(struct pollfd){.fd = ucache_event_fd(t->cache), .events = POLLIN}, 1, 1);
    OK(error);
    ucache_unlatch(&guard);
}

static void hung_prefetches_leave_other_regions_a_worker_and_a_queue(rig *t)
{
    create(t, 1);
    ucache_region *const healthy = map_healthy(t, 0);
    for (size_t i = 0; i < SICK_REGIONS; i++) {
        ucache_region *const sick = map_sick(t, i);
        stores[i].hold[CALL_READ] = true;
        OK(ucache_prefetch(sick, 0, 1));
        AWAIT(stores[i].held);
        for (uint64_t page = 2; page < 200; page += 2)
            OK(ucache_prefetch(sick, page, 1));
    }
    await_nowait_latch(t, healthy, 7);
    OK(ucache_prefetch(healthy, 100, 1));
    AWAIT(ucache_is_cached(healthy, 100));
    for (size_t i = 0; i < SICK_REGIONS; i++) {
        EXPECT(1, stores[i].held);
        stores[i].hold[CALL_READ] = false;
    }
}

static atomic_int prefetched_before_the_load;

static void count_until_the_load(void *context, ucache_region *region, uint64_t page)
{
    (void)context;
    if (page == FILE_PAGES - 1)
        prefetched_before_the_load = (int)resident_pages(region);
}

static void a_load_that_someone_waits_for_goes_before_prefetches(rig *t)
{
    create(t, 1);
    ucache_region *const region = map_sick(t, 0);
    OK(ucache_set_policy(region, &(ucache_policy){.on_insert = count_until_the_load}));
    store->only_page = 0;
    store->hold[CALL_READ] = true;
    OK(ucache_prefetch(region, 0, BUDGET_PAGES - 1));
    AWAIT(store->held);
    ucache_guard guard;
    EXPECT(-EAGAIN, ucache_latch(region, FILE_PAGES - 1, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
    store->hold[CALL_READ] = false;
    OK(ucache_check(t->cache));
    CHECK(prefetched_before_the_load < BUDGET_PAGES - 1);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(a_miss_leaves_the_writes_of_other_regions_to_the_workers),
        EACH_PLACEMENT(hung_writes_stop_no_other_region_however_much_they_hold),
        EACH_PLACEMENT(hung_loads_that_fill_the_budget_stop_no_other_region),
        EACH_PLACEMENT(a_full_store_takes_no_smallest_share_and_is_not_retried_by_each_miss),
        EACH_PLACEMENT(a_full_store_that_fills_the_budget_fails_no_other_region),
        EACH_PLACEMENT(readers_of_a_hung_store_take_neither_the_overdraft_nor_a_smallest_share),
        EACH_PLACEMENT(a_full_store_that_dirties_the_overdraft_too_fails_no_other_region),
        EACH_PLACEMENT(a_write_to_a_full_store_fails_beside_a_busy_region),
        EACH_PLACEMENT(a_full_store_fails_no_region_whose_hook_holds_the_last_page),
        EACH_PLACEMENT(a_full_store_that_leaves_two_pages_leaves_others_a_working_set),
        ONCE(a_lower_budget_takes_smallest_shares_beside_a_hung_read),
        ONCE(a_lower_budget_gives_up_on_a_hung_store),
        ONCE(the_overdraft_ends_with_a_stalled_read_that_fails),
        ONCE(hung_prefetches_leave_other_regions_a_worker_and_a_queue),
        ONCE(a_load_that_someone_waits_for_goes_before_prefetches),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
