/* Loads, writes and flushes that fail or are held up, and what runs beside them. */
#include "faulty_store.h"

#include <poll.h>

static faulty_store store;

static int64_t write_three(ucache_region *region, uint64_t page)
{
    return page_write(region, page, 3);
}

static int64_t sync_all(ucache_region *region, uint64_t page)
{
    return ucache_sync(region, page, UCACHE_ALL);
}

static int64_t evict_one(ucache_region *region, uint64_t page)
{
    return ucache_evict(region, page, 1);
}

static int64_t unmap(ucache_region *region, uint64_t page)
{
    (void)page;
    return ucache_unmap(region);
}

static int64_t abandon(ucache_region *region, uint64_t page)
{
    (void)page;
    return ucache_abandon(region);
}

static int64_t shrink_to(ucache_region *region, uint64_t page)
{
    return ucache_resize(region, page * PAGE);
}

static void eight_threads_on_a_failed_read_get_an_error_or_the_true_bytes(rig *t)
{
    rig_open_faulty(t, &store, 16, 4);
    store.hold[CALL_READ] = true;
    store.failures_left[CALL_READ] = 1;
    task readers[8];
    for (size_t i = 0; i < COUNT_OF(readers); i++) {
        task_start(&readers[i], page_read, t->region, 2);
        AWAIT(store.held);
        if (i)
            task_await_sleep(&readers[i]);
    }
    EXPECT(1, store.held);
    store.hold[CALL_READ] = false;
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        EXPECT(i ? 1 : -EIO, task_join(&readers[i]));
    EXPECT(2, store.calls[CALL_READ]);
    EXPECT(PAGE, rig_stats(t).resident_bytes);
}

static void failed_reads_give_their_room_back_and_spare_their_neighbours(rig *t)
{
    rig_open_faulty(t, &store, 8, 8);
    store.only_page = 5;
    store.failures_left[CALL_READ] = FOREVER;
    for (int i = 0; i < 20; i++)
        EXPECT(-EIO, page_read(t->region, 5));
    EXPECT(-EIO, ucache_ensure_cached(t->region, 0, UCACHE_ALL));
    SAYS("cannot read page 5 of faulty store: Input/output error");
    EXPECT(7 * PAGE, rig_stats(t).resident_bytes);
    static char buffer[8 * PAGE];
    EXPECT(5 * PAGE, ucache_read(t->region, buffer, sizeof buffer, 0));
    EXPECT(-EIO, ucache_read(t->region, buffer, sizeof buffer, 5 * PAGE));
    EXPECT(-EIO, ucache_pin(t->region, 0, UCACHE_ALL));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    store.failures_left[CALL_READ] = 0;
    EXPECT(1, page_read(t->region, 5));
}

static void failed_reads_leave_no_tables_behind(rig *t)
{
    rig_create(t, 4 * MIB);
    const ucache_store table = faulty_open(t, &store);
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.size = 8 * GIB, .flags = t->placement},
                        &t->region));
    store.failures_left[CALL_READ] = FOREVER;
    for (uint64_t offset = 0; offset < 8 * GIB; offset += 4 * MIB)
        EXPECT(-EIO, page_read(t->region, offset / PAGE));
    CHECK(rig_stats(t).table_bytes < 6 * MIB);
}

static void a_change_waits_for_the_write_in_flight_and_survives_it(rig *t)
{
    rig_open_faulty(t, &store, 16, 4);
    OK(page_write(t->region, 1, 2));
    store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 0, UCACHE_ALL));
    AWAIT(store.held);
    EXPECT(2, page_read(t->region, 1));
    task writer, syncer;
    task_start(&writer, write_three, t->region, 1);
    task_await_sleep(&writer);
    task_start(&syncer, sync_all, t->region, 0);
    task_await_sleep(&syncer);
    EXPECT(0, store.calls[CALL_SYNC]);
    store.hold[CALL_WRITE] = false;
    OK(task_join(&writer));
    OK(task_join(&syncer));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(3, file_stamp(t->path, 1, PAGE));
}

static int64_t mark_one(ucache_region *region, uint64_t page)
{
    return ucache_mark_dirty(region, page, 1);
}

static void a_mark_made_during_a_write_outlasts_it(rig *t)
{
    rig_open_faulty(t, &store, 16, 4);
    OK(page_write(t->region, 1, 2));
    store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 1, 1));
    AWAIT(store.held);
    task marker;
    task_start(&marker, mark_one, t->region, 1);
    task_await_sleep(&marker);
    store.hold[CALL_WRITE] = false;
    OK(task_join(&marker));
    EXPECT(PAGE, rig_stats(t).dirty_bytes);
}

static void unmap_waits_for_an_evictor_from_another_region(rig *t)
{
    rig_open_faulty(t, &store, 1, 4);
    ucache_region *other;
    OK(ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.size = PAGE}, &other));
    OK(page_write(t->region, 1, 2));
    store.hold[CALL_WRITE] = true;
    task evictor, leaver;
    task_start(&evictor, page_read, other, 0);
    AWAIT(store.held);
    task_start(&leaver, abandon, t->region, 0);
    task_await_sleep(&leaver);
    store.hold[CALL_WRITE] = false;
    OK(task_join(&leaver));
    EXPECT(0, task_join(&evictor));
}

static void two_evictors_of_one_page_write_and_free_it_once(rig *t)
{
    rig_open_faulty(t, &store, 16, 4);
    OK(page_write(t->region, 1, 2));
    store.hold[CALL_WRITE] = true;
    task evictors[2];
    task_start(&evictors[0], evict_one, t->region, 1);
    AWAIT(store.held);
    task_start(&evictors[1], evict_one, t->region, 1);
    task_await_sleep(&evictors[1]);
    store.hold[CALL_WRITE] = false;
    OK(task_join(&evictors[0]));
    OK(task_join(&evictors[1]));
    EXPECT(1, store.calls[CALL_WRITE]);
    EXPECT(1, rig_stats(t).evictions);
}

static void count_log_errors(void *context, ucache_log_level level, const char *message)
{
    *(atomic_int *)context += level == UCACHE_LOG_ERROR && strstr(message, "page 1 of faulty store");
}

static void a_failed_background_write_is_logged_and_stays_dirty(rig *t)
{
    static atomic_int logged;
    logged = 0;
    file_write_stamped(t->path, 4, PAGE, 1);
    OK(ucache_create(&(ucache_config){.budget = MIB, .log = count_log_errors, .log_context = &logged},
                     &t->cache));
    const ucache_store table = faulty_open(t, &store);
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.flags = t->placement}, &t->region));
    OK(page_write(t->region, 1, 2));
    store.failures_left[CALL_WRITE] = store.failures_left[CALL_READ] = 1;
    OK(ucache_writeback(t->region, 1, 1));
    OK(ucache_check(t->cache));
    EXPECT(1, logged);
    EXPECT(PAGE, rig_stats(t).dirty_bytes);
    OK(ucache_evict(t->region, 1, 1));
    OK(ucache_prefetch(t->region, 1, 1));
    OK(ucache_check(t->cache));
    EXPECT(2, logged);
    EXPECT(2, page_read(t->region, 1));
}

static int fail_with_a_cause(faulty_store *self, store_call call)
{
    (void)self;
    return call == CALL_READ ? ucache_set_error(-EIO, "the cable is out") : 0;
}

static void count_logged_causes(void *context, ucache_log_level level, const char *message)
{
    *(atomic_int *)context += level == UCACHE_LOG_ERROR && strstr(message, "the cable is out");
}

static void a_failed_nowait_load_logs_the_message_of_the_store(rig *t)
{
    static atomic_int logged;
    logged = 0;
    file_write_stamped(t->path, 4, PAGE, 1);
    OK(ucache_create(&(ucache_config){.budget = MIB, .log = count_logged_causes, .log_context = &logged},
                     &t->cache));
    const ucache_store table = faulty_open(t, &store);
    store.decide = fail_with_a_cause;
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.flags = t->placement}, &t->region));
    ucache_guard guard;
    EXPECT(-EAGAIN, ucache_latch(t->region, 1, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
    OK(ucache_check(t->cache));
    EXPECT(1, logged);
    EXPECT(-EIO, ucache_latch(t->region, 1, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
}

static void a_miss_waits_for_pages_in_transit_and_spares_a_smallest_share(rig *t)
{
    rig_open_faulty(t, &store, 16, 16);
    const ucache_region_config config = {.size = 8 * PAGE, .min_share_bytes = 8 * PAGE, .flags = t->placement};
    ucache_region *keeper;
    OK(ucache_map_scratch(t->cache, t->directory, &config, &keeper));
    OK(ucache_ensure_cached(keeper, 0, 8));
    OK(ucache_set_policy(t->region,
                         &(ucache_policy){.choose_prefetch_pages = ucache_prefetcher_named("none")}));
    for (uint64_t page = 0; page < 8; page++)
        OK(page_write(t->region, page, 2));
    store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 0, 8));
    AWAIT(store.held);
    task reader;
    task_start(&reader, page_read, t->region, 12);
    task_await_sleep(&reader);
    store.hold[CALL_WRITE] = false;
    EXPECT(1, task_join(&reader));
    for (uint64_t page = 0; page < 8; page++)
        CHECK(ucache_is_cached(keeper, page));
}

static void a_full_disk_loses_nothing_keeps_old_data_readable_and_does_not_spin(rig *t)
{
    rig_open_faulty(t, &store, 256, 1024);
    store.error = -ENOSPC;
    store.failures_left[CALL_WRITE] = store.failures_left[CALL_RESIZE] = FOREVER;
    uint64_t written = 0;
    int error;
    while (!(error = page_write(t->region, written * 3, 2)))
        written++;
    EXPECT(-ENOSPC, error);
    SAYS("No space left");
    EXPECT(256, written);
    EXPECT(1, page_read(t->region, 1000));
    EXPECT(-ENOSPC, ucache_write(t->region, "x", 1, 1024 * PAGE));
    EXPECT(1024 * PAGE, ucache_size(t->region));
    EXPECT(-ENOSPC, ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(-ENOSPC, ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(-ENOSPC, ucache_set_budget(t->cache, 16 * PAGE));
    EXPECT(-ENOSPC, ucache_unmap(t->region));
    EXPECT(-ENOSPC, ucache_destroy(t->cache));
    OK(ucache_check(t->cache)); /* which returns only once the workers are idle */
    EXPECT(written * PAGE, rig_stats(t).dirty_bytes);
    store.failures_left[CALL_WRITE] = 0;
    OK(page_write(t->region, 1, 2));
    rig_unmap(t);
    for (uint64_t i = 0; i < written; i++)
        EXPECT(2, file_stamp(t->path, i * 3, PAGE));
}

static void one_unwritable_page_fails_no_other(rig *t)
{
    rig_open_faulty(t, &store, 16, 200);
    store.only_page = 0;
    store.failures_left[CALL_WRITE] = FOREVER;
    for (uint64_t page = 0; page < 200; page++)
        OK(page_write(t->region, page, 2));
    OK(page_write(t->region, 1, 3));
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    SAYS("cannot write page 0");
    EXPECT(PAGE, rig_stats(t).dirty_bytes);
    EXPECT(3, file_stamp(t->path, 1, PAGE));
    store.failures_left[CALL_WRITE] = 0;
}

static void a_failed_flush_sticks(rig *t)
{
    rig_open_faulty(t, &store, 16, 4);
    OK(page_write(t->region, 1, 2));
    store.failures_left[CALL_SYNC] = 1;
    for (int i = 0; i < 3; i++) {
        EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
        SAYS("may be lost");
        OK(page_write(t->region, 2, 2));
    }
    EXPECT(-EIO, ucache_sync_list(t->region, NULL, 0));
    EXPECT(-EIO, ucache_unmap(t->region));
    EXPECT(2, page_read(t->region, 1));
    OK(ucache_abandon(t->region));
}

static void sync_flushes_what_eviction_wrote_and_nothing_twice(rig *t)
{
    rig_open_faulty(t, &store, 16, 4);
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    OK(page_write(t->region, 1, 2));
    OK(ucache_evict(t->region, 1, 1));
    EXPECT(1, store.calls[CALL_SYNC]);
    OK(ucache_sync(t->region, 1, 1));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(2, store.calls[CALL_SYNC]);
    OK(ucache_resize(t->region, 9 * PAGE));
    OK(ucache_sync(t->region, 0, 0));
    EXPECT(3, store.calls[CALL_SYNC]);
}

static void unmap_drains_prefetches_and_writes_in_flight(rig *t)
{
    rig_open_faulty(t, &store, 2048, 2048);
    OK(page_write(t->region, 1, 2));
    store.hold[CALL_READ] = store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 1, 1));
    OK(ucache_prefetch(t->region, 2, UCACHE_ALL));
    AWAIT(store.held >= 2);
    task unmapper;
    task_start(&unmapper, unmap, t->region, 0);
    task_await_sleep(&unmapper);
    store.hold[CALL_WRITE] = false;
    task_await_sleep(&unmapper);
    store.hold[CALL_READ] = false;
    OK(task_join(&unmapper));
    EXPECT(2, file_stamp(t->path, 1, PAGE));
}

static void a_shrink_drains_io_so_no_late_write_extends_the_file_and_regrown_pages_are_zero(rig *t)
{
    rig_open_faulty(t, &store, 64, 32);
    OK(page_write(t->region, 30, 2));
    OK(page_write(t->region, 10, 2));
    store.hold[CALL_READ] = store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 30, 1));
    OK(ucache_prefetch(t->region, 20, 4));
    AWAIT(store.held == 2);
    task shrinker;
    task_start(&shrinker, shrink_to, t->region, 4);
    task_await_sleep(&shrinker);
    EXPECT(0, store.calls[CALL_RESIZE]);
    store.hold[CALL_READ] = store.hold[CALL_WRITE] = false;
    OK(task_join(&shrinker));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(4 * PAGE, file_size(t->path));
    EXPECT(-ERANGE, page_read(t->region, 10));
    OK(ucache_resize(t->region, 32 * PAGE));
    for (uint64_t page = 0; page < 32; page++)
        EXPECT(page < 4, page_read(t->region, page));
}

static void a_shrink_that_fails_is_never_seen(rig *t)
{
    rig_open_faulty(t, &store, 64, 32);
    OK(page_write(t->region, 10, 2));
    store.hold[CALL_RESIZE] = true;
    store.failures_left[CALL_RESIZE] = 2;
    task shrinker, readers[2];
    task_start(&shrinker, shrink_to, t->region, 4);
    AWAIT(store.held);
    for (size_t i = 0; i < 2; i++) {
        task_start(&readers[i], page_read, t->region, 10 + i);
        task_await_sleep(&readers[i]);
    }
    store.hold[CALL_RESIZE] = false;
    EXPECT(-EIO, task_join(&shrinker));
    EXPECT(2, task_join(&readers[0]));
    EXPECT(1, task_join(&readers[1]));
    EXPECT(-EIO, ucache_resize(t->region, 10 * PAGE + 1));
    OK(ucache_pin(t->region, 20, 1));
    EXPECT(-EBUSY, ucache_resize(t->region, 5 * PAGE + 1));
    EXPECT(-EBUSY, ucache_resize(t->region, 20 * PAGE + 1));
    rig_unmap(t);
    EXPECT(32 * PAGE, file_size(t->path));
    EXPECT(2, file_stamp(t->path, 10, PAGE));
}

static void a_full_queue_makes_the_caller_do_the_work(rig *t)
{
    enum { JOBS = 17000, PAGES = 2 * JOBS + 8, LAST = PAGES - 1 };
    OK(ucache_create(&(ucache_config){.budget = PAGES * PAGE, .io_threads = 1}, &t->cache));
    const ucache_store table = faulty_open(t, &store);
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.size = PAGES * PAGE}, &t->region));
    OK(page_write(t->region, 2 * JOBS, 2));
    OK(page_write(t->region, 0, 2));
    store.only_page = 0;
    store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 0, 1));
    AWAIT(store.held);
    static uint64_t pages[JOBS];
    for (size_t i = 0; i < JOBS; i++)
        pages[i] = 2 * (i + 1);
    OK(ucache_writeback_list(t->region, pages, JOBS));
    EXPECT(PAGE, rig_stats(t).dirty_bytes);

    store.only_page = 1;
    store.hold[CALL_READ] = true;
    OK(ucache_prefetch(t->region, 1, 1));
    AWAIT(store.held == 2);
    OK(ucache_prefetch_list(t->region, pages, JOBS / 2));
    OK(ucache_prefetch(t->region, LAST, 1));
    CHECK(ucache_is_cached(t->region, LAST));
    store.hold[CALL_READ] = store.hold[CALL_WRITE] = false;
}

static void a_nowait_latch_that_finds_its_queue_full_raises_the_event(rig *t)
{
    enum { JOBS = 17000 };
    OK(ucache_create(&(ucache_config){.budget = 16 * PAGE, .io_threads = 1}, &t->cache));
    const ucache_store table = faulty_open(t, &store);
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.size = 2 * JOBS * PAGE}, &t->region));
    struct pollfd event = {.fd = ucache_event_fd(t->cache), .events = POLLIN};
    store.hold[CALL_READ] = true;
    ucache_guard guard;
    for (uint64_t i = 0; i < JOBS; i++) {
        EXPECT(-EAGAIN, ucache_latch(t->region, 2 * i, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
        AWAIT(store.held);
        CHECK(i > 1000 || !poll(&event, 1, 0));
    }
    EXPECT(1, poll(&event, 1, 0));
    store.failures_left[CALL_READ] = FOREVER;
    store.hold[CALL_READ] = false;
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(eight_threads_on_a_failed_read_get_an_error_or_the_true_bytes),
        EACH_PLACEMENT(failed_reads_give_their_room_back_and_spare_their_neighbours),
        EACH_PLACEMENT(failed_reads_leave_no_tables_behind),
        EACH_PLACEMENT(a_change_waits_for_the_write_in_flight_and_survives_it),
        ONCE(a_mark_made_during_a_write_outlasts_it),
        EACH_PLACEMENT(unmap_waits_for_an_evictor_from_another_region),
        EACH_PLACEMENT(two_evictors_of_one_page_write_and_free_it_once),
        EACH_PLACEMENT(a_failed_background_write_is_logged_and_stays_dirty),
        EACH_PLACEMENT(a_failed_nowait_load_logs_the_message_of_the_store),
        EACH_PLACEMENT(a_miss_waits_for_pages_in_transit_and_spares_a_smallest_share),
        EACH_PLACEMENT(a_full_disk_loses_nothing_keeps_old_data_readable_and_does_not_spin),
        EACH_PLACEMENT(one_unwritable_page_fails_no_other),
        EACH_PLACEMENT(a_failed_flush_sticks),
        EACH_PLACEMENT(sync_flushes_what_eviction_wrote_and_nothing_twice),
        EACH_PLACEMENT(unmap_drains_prefetches_and_writes_in_flight),
        EACH_PLACEMENT(a_shrink_drains_io_so_no_late_write_extends_the_file_and_regrown_pages_are_zero),
        EACH_PLACEMENT(a_shrink_that_fails_is_never_seen),
        ONCE(a_full_queue_makes_the_caller_do_the_work),
        ONCE(a_nowait_latch_that_finds_its_queue_full_raises_the_event),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
