/* Many threads on the same pages under constant eviction: every one gets through, and no store is lost. */
#include "plain.h"

#include "src/os/os.h"

enum { THREADS = 16, PAGES = 24, STEPS = 150 };

typedef struct crowd {
    rig *t;
    atomic_int running;
    uint64_t added[THREADS][PAGES];
} crowd;

typedef struct __attribute__((packed, may_alias)) unaligned {
    volatile uint64_t value;
} unaligned;

/* Thread 0's counters lie across the boundaries of pages. The others' are spread over the page. */
static unaligned *counter_of(const rig *t, size_t thread, uint64_t page)
{
    const size_t page_size = ucache_page_size(t->region);
    return (void *)((char *)ucache_base(t->region) + (page + 1) * page_size + thread * (page_size / THREADS) -
                    4);
}

static void disturb(crowd *all, uint64_t *random)
{
    while (all->running) {
        const uint64_t choice = rig_random(random) % 3;
        const int error = choice == 0   ? ucache_sync(all->t->region, 0, UCACHE_ALL)
                          : choice == 1 ? ucache_writeback(all->t->region, 0, UCACHE_ALL)
                                        : ucache_evict(all->t->region, rig_random(random) % PAGES, 1);
        CHECK(!error || error == -EBUSY);
        usleep(200);
    }
}

static void add_to_counters(void *context, size_t thread)
{
    crowd *const all = context;
    uint64_t random = all->t->random + thread * STEPS * 7;
    if (thread == THREADS) {
        disturb(all, &random);
        return;
    }
    ucache_region_info info;
    OK(ucache_describe_region(all->t->region, &info));
    sigset_t signals;
    sigfillset(&signals);
    OK(pthread_sigmask(thread % 2 && !(info.flags & UCACHE_SIGNAL_FAULTS) ? SIG_BLOCK : SIG_UNBLOCK, &signals,
                       NULL));
    const uint64_t step = UINT64_C(0x100000001); /* changes both halves */
    for (int i = 0; i < STEPS; i++) {
        const uint64_t page = rig_random(&random) % PAGES;
        unaligned *const counter = counter_of(all->t, thread, page);
        ucache_guard guard = {0};
        const int error = thread == 1 ? ucache_latch(all->t->region, page + 1, UCACHE_EXCLUSIVE, &guard) : 0;
        OK(error);
        EXPECT(all->added[thread][page], counter->value);
        counter->value = all->added[thread][page] += step;
        ucache_unlatch(&guard);
    }
    all->running--;
}

static void run_crowd(rig *t, uint64_t budget_pages, ucache_region_config config)
{
    config.size = (PAGES + 1) * config.page_size;
    plain_open(t, NULL, budget_pages, 0, config);
    crowd all = {.t = t, .running = THREADS};
    run_threads(THREADS + 1, add_to_counters, &all);
    OK(ucache_check(t->cache));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    for (size_t thread = 0; thread < THREADS; thread++)
        for (uint64_t page = 0; page < PAGES; page++)
            EXPECT(all.added[thread][page], counter_of(t, thread, page)->value);
}

static void sixteen_threads_lose_no_store_in_the_least_budget(rig *t)
{
    run_crowd(t, 4, (ucache_region_config){.page_size = PAGE});
}

static void nor_do_they_with_pages_of_several_os_pages(rig *t)
{
    run_crowd(t, 12, (ucache_region_config){.page_size = 3 * PAGE, .policy = ucache_policy_named("mru")});
}

static void run_signalled_crowd(rig *t)
{
    run_crowd(t, 8, (ucache_region_config){.page_size = 2 * PAGE, .flags = UCACHE_SIGNAL_FAULTS});
}

static void nor_when_each_serves_its_own_faults(rig *t)
{
    OK(plain_in_child(t, run_signalled_crowd));
}

static _Atomic uint64_t newest_page;

static void note_newest(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region;
    newest_page = page;
}

static size_t choose_newest(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)capacity;
    *pages = newest_page;
    return 1;
}

static void an_access_across_two_pages_outlasts_a_policy_that_evicts_each_for_the_other(rig *t)
{
    const ucache_policy policy = {.choose_eviction_pages = choose_newest, .on_insert = note_newest};
    plain_open(t, NULL, 4, 0, (ucache_region_config){.size = 64 * PAGE, .policy = &policy});
    for (uint64_t page = 0; page < 60; page += 3)
        counter_of(t, 0, page)->value = UINT64_MAX - page;
    for (uint64_t page = 0; page < 60; page += 3)
        CHECK(counter_of(t, 0, page)->value == UINT64_MAX - page);
}

static void a_smallest_share_gives_way_to_an_access_that_needs_two_pages_at_once(rig *t)
{
    plain_open(t, NULL, 4, 8, (ucache_region_config){0});
    ucache_region *keeper;
    OK(ucache_map_scratch(t->cache, t->directory,
                          &(ucache_region_config){.size = 3 * PAGE, .min_share_bytes = 3 * PAGE}, &keeper));
    OK(ucache_ensure_cached(keeper, 0, 3));
    counter_of(t, 0, 0)->value = UINT64_MAX;
    CHECK(counter_of(t, 0, 0)->value == UINT64_MAX);
}

enum { LIST_PAGES = 128 };

static atomic_uint misses_on_the_first_page;

static size_t prefetch_at_the_first_page(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                         uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)count, (void)capacity;
    if (first)
        return 0;
    misses_on_the_first_page++;
    *pages = LIST_PAGES;
    return 1;
}

/* The list is longer than the budget, so its start is gone again once it has been checked. The thread serves
 * the next fault itself, and the prefetch which that sets off goes to the same queue as the list. */
static void prefetch_by_a_list_that_faults(rig *t)
{
    ucache_policy policy = *ucache_policy_named("fifo");
    policy.choose_prefetch_pages = prefetch_at_the_first_page;
    const ucache_region_config config = {
        .size = (LIST_PAGES + 1) * PAGE, .flags = UCACHE_SIGNAL_FAULTS, .policy = &policy};
    uint64_t *const list = (void *)plain_open(t, NULL, LIST_PAGES / 4, 0, config);
    ucache_region *target;
    OK(ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.size = 8 * PAGE}, &target));
    list[0] = 3, list[1] = 5;
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    misses_on_the_first_page = 0;
    OK(ucache_prefetch_list(target, list, LIST_PAGES * PAGE / sizeof *list));
    OK(ucache_check(t->cache));
    EXPECT(2, misses_on_the_first_page);
    ucache_stats stats;
    OK(ucache_region_stats(target, &stats));
    CHECK(stats.prefetches >= 3); /* the rest of the list names page 0 */
}

static void a_list_of_pages_to_prefetch_may_lie_in_transparent_memory(rig *t)
{
    OK(plain_in_child(t, prefetch_by_a_list_that_faults));
}

static int64_t store_counter_three(ucache_region *region, uint64_t page)
{
    stamp((char *)ucache_base(region) + page * PAGE, PAGE, page, 3);
    return 0;
}

static int64_t sync_page(ucache_region *region, uint64_t page)
{
    return ucache_sync(region, page, 1);
}

static void a_store_during_a_write_waits_for_it_and_is_kept(rig *t)
{
    static faulty_store store;
    plain_open(t, &store, 8, 8, (ucache_region_config){0});
    plain_write(t, 0, 2);
    store.hold[CALL_WRITE] = true;
    task syncer, writer;
    task_start(&syncer, sync_page, t->region, 0);
    AWAIT(store.held);
    EXPECT(2, plain_stamp(t, 0));
    task_start(&writer, store_counter_three, t->region, 0);
    task_await_sleep(&writer);
    EXPECT(1, plain_stamp(t, 5)); /* other faults go on */
    store.hold[CALL_WRITE] = false;
    CHECK(!task_join(&syncer) && !task_join(&writer));
    EXPECT(2, file_stamp(t->path, 0, PAGE));
    rig_unmap(t);
    EXPECT(3, file_stamp(t->path, 0, PAGE));
}

static atomic_bool hold_next_change, change_is_held;

static int hold_a_change_of_protection(const char *call)
{
    if (!strcmp(call, "uffdio_writeprotect") && atomic_exchange(&hold_next_change, false)) {
        change_is_held = true;
        AWAIT(!change_is_held);
    }
    return 0;
}

static void a_late_unprotect_cannot_leave_a_clean_page_writable(rig *t)
{
    plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    EXPECT(1, plain_stamp(t, 0));
    hold_next_change = true;
    uc_test_fault = hold_a_change_of_protection;
    task syncer, writer;
    task_start(&writer, store_counter_three, t->region, 0);
    AWAIT(change_is_held); /* the page is dirty, and about to become writable */
    task_start(&syncer, sync_page, t->region, 0);
    task_await_sleep(&syncer);
    change_is_held = false;
    CHECK(!task_join(&syncer) && !task_join(&writer));
    uc_test_fault = NULL;
    rig_unmap(t);
    EXPECT(3, file_stamp(t->path, 0, PAGE));
}

static void a_store_fault_holds_on_to_its_span_when_the_last_page_there_goes(rig *t)
{
    plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    const uint64_t empty_table_bytes = rig_stats(t).table_bytes;
    EXPECT(1, plain_stamp(t, 0));
    hold_next_change = true;
    uc_test_fault = hold_a_change_of_protection;
    task writer;
    task_start(&writer, store_counter_three, t->region, 0);
    AWAIT(change_is_held);
    OK(ucache_discard(t->region, 0, UCACHE_ALL));
    const ucache_stats meanwhile = rig_stats(t);
    change_is_held = false;
    OK(task_join(&writer));
    uc_test_fault = NULL;
    CHECK(!meanwhile.resident_bytes && meanwhile.table_bytes > empty_table_bytes);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    OK(ucache_check(t->cache));
    EXPECT(3, file_stamp(t->path, 0, PAGE));
}

static void load_own_page(void *context, size_t index)
{
    EXPECT(1, plain_stamp(context, index));
}

static faulty_store slow_store;

static int64_t release_reads_later(ucache_region *region, uint64_t count)
{
    (void)region;
    AWAIT((uint64_t)slow_store.held >= count);
    slow_store.hold[CALL_READ] = false;
    return 0;
}

static void more_threads_than_handlers_all_get_through(rig *t)
{
    plain_open(t, &slow_store, 512, 300, (ucache_region_config){0});
    slow_store.hold[CALL_READ] = true;
    task releaser;
    task_start(&releaser, release_reads_later, t->region, 128);
    run_threads(300, load_own_page, t);
    OK(task_join(&releaser));
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(sixteen_threads_lose_no_store_in_the_least_budget),
        ONCE(nor_do_they_with_pages_of_several_os_pages),
        ONCE(nor_when_each_serves_its_own_faults),
        ONCE(an_access_across_two_pages_outlasts_a_policy_that_evicts_each_for_the_other),
        ONCE(a_smallest_share_gives_way_to_an_access_that_needs_two_pages_at_once),
        ONCE(a_list_of_pages_to_prefetch_may_lie_in_transparent_memory),
        ONCE(a_store_during_a_write_waits_for_it_and_is_kept),
        ONCE(a_late_unprotect_cannot_leave_a_clean_page_writable),
        ONCE(a_store_fault_holds_on_to_its_span_when_the_last_page_there_goes),
        ONCE(more_threads_than_handlers_all_get_through),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
