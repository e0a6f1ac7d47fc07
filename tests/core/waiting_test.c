/* Whose turn it is, who holds a guard, and what a hook may call without waiting for itself. */
#include "faulty_store.h"

#include "src/core/state.h"

#include <poll.h>

static atomic_bool done;
static ucache_guard moved;
static useconds_t loop_delay_us = 2000; /* too late to win any race for the page */

static int64_t write_and_say_so(ucache_region *region, uint64_t page)
{
    const int error = page_write(region, page, 2);
    done = true;
    return error;
}

/* As an event loop would: it tries again only when the descriptor fires. */
static int64_t latch_in_loop(ucache_region *region, unsigned mode)
{
    struct pollfd event = {.fd = ucache_event_fd(ucache_cache_of(region)), .events = POLLIN};
    ucache_guard guard;
    int error;
    for (uint64_t count; (error = ucache_latch(region, 0, mode | UCACHE_NOWAIT, &guard)) == -EAGAIN;) {
        EXPECT(1, poll(&event, 1, -1));
        usleep(loop_delay_us);
        EXPECT(sizeof count, read(event.fd, &count, sizeof count));
    }
    ucache_unlatch(&guard);
    done = true;
    return error;
}

static int64_t write_in_loop(ucache_region *region, uint64_t page)
{
    (void)page;
    return latch_in_loop(region, UCACHE_EXCLUSIVE);
}

/* Each guard is taken before the last is released, so the page is never free unless a latch is refused. */
static void overlap_nowait_readers_until_done(rig *t, int64_t (*writer)(ucache_region *, uint64_t))
{
    rig_open(t, 16, 4);
    ucache_guard guards[2] = {{0}};
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &guards[1]));
    done = false;
    task job;
    task_start(&job, writer, t->region, 0);
    for (size_t i = 0; !done; i++) {
        const int error = ucache_latch(t->region, 0, UCACHE_SHARED | UCACHE_NOWAIT, &guards[i % 2]);
        CHECK(!error || error == -EAGAIN);
        ucache_unlatch(&guards[(i + 1) % 2]);
        usleep(500);
    }
    ucache_unlatch(&guards[0]);
    ucache_unlatch(&guards[1]);
    OK(task_join(&job));
}

static void nowait_readers_starve_no_writer(rig *t)
{
    overlap_nowait_readers_until_done(t, write_and_say_so);
}

static void nowait_readers_starve_no_nowait_writer(rig *t)
{
    overlap_nowait_readers_until_done(t, write_in_loop);
}

static void nor_one_whose_loop_is_slow(rig *t)
{
    loop_delay_us = 80 * 1000;
    overlap_nowait_readers_until_done(t, write_in_loop);
    loop_delay_us = 2000;
}

static int64_t read_in_loop(ucache_region *region, uint64_t page)
{
    (void)page;
    return latch_in_loop(region, UCACHE_SHARED);
}

static int64_t upgrade_in_the_end(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    for (int upgrades = 0; upgrades < 8; ucache_unlatch(&guard)) {
        OK(ucache_latch(region, page, UCACHE_OPTIMISTIC, &guard));
        upgrades += !ucache_upgrade(&guard);
    }
    done = true;
    return 0;
}

static int64_t (*underdog)(ucache_region *region, uint64_t page);
static atomic_bool started;

static void write_on_end_or_try_once(void *context, size_t index)
{
    const rig *const t = context;
    ucache_guard guard;
    if (!index) {
        AWAIT(started);
        OK(underdog(t->region, 0));
    }
    while (!done) {
        OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
        started = true;
        usleep(3000);
        ucache_unlatch(&guard);
    }
}

static void beside_writers(rig *t, int64_t (*run)(ucache_region *, uint64_t))
{
    rig_open(t, 16, 4);
    underdog = run;
    done = started = false;
    run_threads(4, write_on_end_or_try_once, t);
}

static void writers_starve_no_nowait_reader(rig *t)
{
    beside_writers(t, read_in_loop);
}

static void writers_starve_no_optimistic_reader_that_upgrades(rig *t)
{
    beside_writers(t, upgrade_in_the_end);
}

static int64_t try_latch(ucache_region *region, unsigned mode)
{
    ucache_guard guard;
    const int error = ucache_latch(region, 0, mode | UCACHE_NOWAIT, &guard);
    ucache_unlatch(&guard);
    return error;
}

static void one_failed_try_holds_nobody_up_and_an_abandoned_turn_ends(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &guard));
    EXPECT(-EAGAIN, try_latch(t->region, UCACHE_EXCLUSIVE));
    usleep(2000);
    OK(try_latch(t->region, UCACHE_SHARED));
    while (!try_latch(t->region, UCACHE_SHARED))
        EXPECT(-EAGAIN, try_latch(t->region, UCACHE_EXCLUSIVE));
    const uint64_t *const word = ((const struct ucache_region_head *)(const void *)t->region)->states;
    AWAIT(!(__atomic_load_n(word, __ATOMIC_SEQ_CST) & UCACHE_STATE_WANTED));
    ucache_unlatch(&guard);
    OK(try_latch(t->region, UCACHE_SHARED));
}

static void a_nowait_reader_that_the_writer_waits_for_gets_through_in_the_end(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &guard));
    task writer;
    task_start(&writer, write_and_say_so, t->region, 0);
    task_await_sleep(&writer);
    OK(latch_in_loop(t->region, UCACHE_SHARED));
    ucache_unlatch(&guard);
    OK(task_join(&writer));
}

static void a_thread_that_waits_for_any_of_thousands_of_its_guards_gets_edeadlk(rig *t)
{
    enum { GUARDS = 5000 };
    static ucache_guard guards[GUARDS];
    rig_create(t, GUARDS * PAGE);
    rig_map(t, (ucache_region_config){.size = GUARDS * PAGE});
    for (uint64_t page = 0; page < GUARDS; page++)
        OK(ucache_latch(t->region, page, UCACHE_FRESH, &guards[page]));
    EXPECT(-EDEADLK, page_read(t->region, 0));
    EXPECT(-EDEADLK, page_read(t->region, GUARDS - 1));
    for (uint64_t page = 0; page < GUARDS; page++)
        ucache_unlatch(&guards[page]);
    OK(ucache_abandon(t->region));
}

static void hold_for_longer_than_a_deadlock_takes(void)
{
    done = true;
    usleep(1500 * 1000);
    ucache_unlatch(&moved);
}

static int64_t release_and_share_anew(ucache_region *region, uint64_t page)
{
    ucache_unlatch(&moved);
    OK(ucache_latch(region, page, UCACHE_SHARED, &moved));
    hold_for_longer_than_a_deadlock_takes();
    return 0;
}

static int64_t adopt_and_wait_for_itself(ucache_region *region, uint64_t page)
{
    OK(ucache_adopt_guard(&moved));
    done = true;
    const int error = page_write(region, page, 2);
    hold_for_longer_than_a_deadlock_takes();
    return error;
}

static int64_t move_guard_and_write(rig *t, int64_t (*receiver)(ucache_region *, uint64_t))
{
    rig_open(t, 16, 4);
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &moved));
    done = false;
    task job;
    task_start(&job, receiver, t->region, 0);
    AWAIT(done);
    OK(page_write(t->region, 0, 3));
    return task_join(&job);
}

static void a_guard_that_another_thread_released_is_no_longer_its_takers(rig *t)
{
    OK(move_guard_and_write(t, release_and_share_anew));
}

static void an_adopted_guard_is_its_new_threads_alone(rig *t)
{
    EXPECT(-EDEADLK, move_guard_and_write(t, adopt_and_wait_for_itself));
    EXPECT(-EINVAL, ucache_adopt_guard(&moved));
}

static _Thread_local int depth;

static void call_what_does_not_block(void *context, ucache_region *region, uint64_t page)
{
    (void)context;
    CHECK(++depth == 1);
    ucache_guard guard;
    if (page < 32 && !ucache_latch(region, page + 1, UCACHE_FRESH | UCACHE_NOWAIT, &guard))
        ucache_unlatch(&guard);
    if (page < 32 && !ucache_latch(region, page, UCACHE_OPTIMISTIC | UCACHE_NOWAIT, &guard))
        ucache_unlatch(&guard);
    depth--;
}

static void a_hook_that_latches_without_waiting_does_not_call_itself(rig *t)
{
    rig_open(t, 64, 64);
    OK(ucache_set_policy(t->region, &(ucache_policy){.on_hit = call_what_does_not_block,
                                                     .on_insert = call_what_does_not_block}));
    EXPECT(1, page_read(t->region, 0));
    EXPECT(1, page_read(t->region, 0));
}

static void latch_the_next_page(void *context, ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    ++*(int *)context;
    EXPECT(-EAGAIN, ucache_latch(region, (page + 1) % 4, UCACHE_OPTIMISTIC | UCACHE_NOWAIT, &guard));
    EXPECT(-EAGAIN, ucache_latch(region, (page + 1) % 4, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
}

static void the_last_hooks_of_a_region_get_no_guard_on_its_memory(rig *t)
{
    int calls = 0;
    rig_open(t, 16, 4);
    OK(ucache_ensure_cached(t->region, 0, 4));
    OK(ucache_set_policy(t->region, &(ucache_policy){.context = &calls, .on_evict = latch_the_next_page}));
    rig_unmap(t);
    EXPECT(4, calls);
}

enum { QUEUED_PAGES = 17000 };

static void prefetch_more_than_a_queue_holds(void *context, ucache_region *region, uint64_t page)
{
    CHECK(++depth == 1);
    if (page == 1)
        OK(ucache_prefetch_list(region, context, QUEUED_PAGES));
    depth--;
}

static void a_hook_that_prefetches_into_a_full_queue_loads_nothing_itself(rig *t)
{
    static faulty_store store;
    static uint64_t pages[QUEUED_PAGES];
    for (size_t i = 0; i < QUEUED_PAGES; i++)
        pages[i] = 2 * (i + 2);
    OK(ucache_create(&(ucache_config){.budget = QUEUED_PAGES * PAGE, .io_threads = 1}, &t->cache));
    const ucache_store table = faulty_open(t, &store);
    const ucache_policy policy = {.context = pages, .on_insert = prefetch_more_than_a_queue_holds};
    OK(ucache_map_store(t->cache, &table,
                        &(ucache_region_config){.size = 3 * QUEUED_PAGES * PAGE, .policy = &policy},
                        &t->region));
    store.only_page = 0;
    store.hold[CALL_READ] = true;
    OK(ucache_prefetch(t->region, 0, 1));
    AWAIT(store.held);
    EXPECT(0, page_read(t->region, 1));
    EXPECT(PAGE, rig_stats(t).resident_bytes);
    store.hold[CALL_READ] = false;
    OK(ucache_unmap(t->region));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(nowait_readers_starve_no_writer),
        ONCE(nowait_readers_starve_no_nowait_writer),
        ONCE(nor_one_whose_loop_is_slow),
        ONCE(writers_starve_no_nowait_reader),
        ONCE(writers_starve_no_optimistic_reader_that_upgrades),
        ONCE(one_failed_try_holds_nobody_up_and_an_abandoned_turn_ends),
        ONCE(a_nowait_reader_that_the_writer_waits_for_gets_through_in_the_end),
        ONCE(a_thread_that_waits_for_any_of_thousands_of_its_guards_gets_edeadlk),
        ONCE(a_guard_that_another_thread_released_is_no_longer_its_takers),
        ONCE(an_adopted_guard_is_its_new_threads_alone),
        ONCE(a_hook_that_latches_without_waiting_does_not_call_itself),
        ONCE(the_last_hooks_of_a_region_get_no_guard_on_its_memory),
        ONCE(a_hook_that_prefetches_into_a_full_queue_loads_nothing_itself),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
