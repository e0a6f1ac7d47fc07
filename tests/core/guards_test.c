/* Guards: modes, upgrades, waiting, fairness, and loads that do not block. */
#include "faulty_store.h"

#include <poll.h>
#include <sys/mman.h>

static ucache_guard handed_over;

static int64_t write_two(ucache_region *region, uint64_t page)
{
    return page_write(region, page, 2);
}

static void an_optimistic_guard_fails_after_a_write_and_not_after_a_read(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard;
    OK(ucache_latch(t->region, 1, UCACHE_OPTIMISTIC, &guard));
    EXPECT(1, stamp_of(guard.data, PAGE, 1));
    EXPECT(1, page_read(t->region, 1));
    OK(page_write(t->region, 2, 2));
    CHECK(ucache_validate(&guard));
    ucache_guard writer;
    OK(ucache_latch(t->region, 1, UCACHE_EXCLUSIVE, &writer));
    CHECK(!ucache_validate(&guard));
    ucache_unlatch(&writer);
    CHECK(!ucache_validate(&guard));
    EXPECT(-EAGAIN, ucache_upgrade(&guard));
}

static void an_optimistic_guard_fails_after_eviction_and_reload(rig *t)
{
    rig_open(t, 16, 4);
    /* Evicting the whole region gives its state words back too, so they restart from zero. */
    for (int round = 0; round < 4; round++) {
        ucache_guard guard;
        OK(ucache_latch(t->region, 1, UCACHE_OPTIMISTIC, &guard));
        OK(round % 2 ? ucache_evict(t->region, 1, 1) : ucache_evict(t->region, 0, UCACHE_ALL));
        (void)*(volatile const char *)guard.data;
        CHECK(!ucache_validate(&guard));
        EXPECT(1, page_read(t->region, 1));
        CHECK(!ucache_validate(&guard));
        EXPECT(-EAGAIN, ucache_upgrade(&guard));
    }
}

static void a_hit_writes_no_shared_memory(rig *t)
{
    rig_open(t, 16, 4);
    OK(ucache_ensure_cached(t->region, 0, 4));
    const ucache_stats before = rig_stats(t);
    void *const states = ((const struct ucache_region_head *)(const void *)t->region)->states;
    OK(mprotect(states, PAGE, PROT_READ));
    ucache_guard guard;
    OK(ucache_latch(t->region, 3, UCACHE_OPTIMISTIC, &guard));
    CHECK(ucache_validate(&guard));
    OK(ucache_ensure_cached(t->region, 2, 1));
    OK(mprotect(states, PAGE, PROT_READ | PROT_WRITE));
    const ucache_stats after = rig_stats(t);
    CHECK(!memcmp(&before, &after, sizeof after));
}

static void upgrade_and_downgrade_keep_the_page(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard, other;
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &guard));
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &other));
    EXPECT(-EAGAIN, ucache_upgrade(&guard));
    EXPECT(-EINVAL, ucache_downgrade(&guard));
    ucache_unlatch(&other);
    OK(ucache_upgrade(&guard));
    EXPECT(-EAGAIN, ucache_latch(t->region, 0, UCACHE_SHARED | UCACHE_NOWAIT, &other));
    stamp(guard.data, PAGE, 0, 5);
    OK(ucache_downgrade(&guard));
    EXPECT(5, page_read(t->region, 0));
    EXPECT(-EAGAIN, ucache_latch(t->region, 0, UCACHE_EXCLUSIVE | UCACHE_NOWAIT, &other));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(5, file_stamp(t->path, 0, PAGE));
    ucache_unlatch(&guard);
    OK(page_write(t->region, 0, 6));
}

static void an_unchanged_release_leaves_the_page_clean_unless_it_was_fresh(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    ucache_unlatch_unchanged(&guard);
    EXPECT(0, rig_stats(t).dirty_bytes);
    for (uint64_t page = 0; page < 2; page++) {
        OK(ucache_latch(t->region, page, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
        EXPECT(0, stamp_of(guard.data, PAGE, page));
        ucache_unlatch_unchanged(&guard);
    }
    EXPECT(PAGE, rig_stats(t).read_bytes);
    rig_unmap(t);
    EXPECT(0, file_stamp(t->path, 0, PAGE) + file_stamp(t->path, 1, PAGE));
}

static void a_released_or_failed_guard_is_harmless(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard, copy;
    EXPECT(-ERANGE, ucache_latch(t->region, 4, UCACHE_SHARED, &guard));
    CHECK(!guard.data && !ucache_validate(&guard));
    ucache_unlatch(&guard);
    EXPECT(-EINVAL, ucache_upgrade(&guard));
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    copy = guard;
    ucache_unlatch(&guard);
    ucache_unlatch(&guard);
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    ucache_unlatch(&copy);
    CHECK(ucache_validate(&guard));
    EXPECT(-EBUSY, ucache_unmap(t->region));
    SAYS("still latched");
    ucache_unlatch(&guard);
    const unsigned bad_modes[] = {0, UCACHE_NOWAIT, UCACHE_SHARED | UCACHE_EXCLUSIVE,
                                  UCACHE_SHARED | UCACHE_FRESH, 64};
    for (size_t i = 0; i < COUNT_OF(bad_modes); i++)
        EXPECT(-EINVAL, ucache_latch(t->region, 0, bad_modes[i], &guard));
}

static void waiters_sleep_and_then_see_the_change(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    task readers[3];
    for (size_t i = 0; i < COUNT_OF(readers); i++) {
        task_start(&readers[i], page_read, t->region, 0);
        task_await_sleep(&readers[i]);
    }
    stamp(guard.data, PAGE, 0, 7);
    ucache_unlatch(&guard);
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        EXPECT(7, task_join(&readers[i]));
}

static int64_t try_to_share(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    const int error = ucache_latch(region, page, UCACHE_SHARED | UCACHE_NOWAIT, &guard);
    ucache_unlatch(&guard);
    return error;
}

static void new_readers_give_way_to_a_waiting_writer_but_its_own_sharer_does_not(rig *t)
{
    rig_open(t, 16, 4);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &guard));
    task writer, reader;
    task_start(&writer, write_two, t->region, 0);
    task_await_sleep(&writer);
    task_start(&reader, try_to_share, t->region, 0);
    EXPECT(-EAGAIN, task_join(&reader));
    EXPECT(1, page_read(t->region, 0));
    ucache_unlatch(&guard);
    OK(task_join(&writer));
    EXPECT(2, page_read(t->region, 0));
}

static int64_t share_and_hand_over(ucache_region *region, uint64_t page)
{
    return ucache_latch(region, page, UCACHE_SHARED, &handed_over);
}

/* This thread seems to hold nothing, so it gives way to the writer that waits for it; but not for ever. */
static void the_holder_of_a_moved_guard_can_share_again_past_a_writer(rig *t)
{
    rig_open(t, 16, 4);
    task giver, writer;
    task_start(&giver, share_and_hand_over, t->region, 0);
    OK(task_join(&giver));
    task_start(&writer, write_two, t->region, 0);
    task_await_sleep(&writer);
    EXPECT(1, page_read(t->region, 0));
    ucache_unlatch(&handed_over);
    OK(task_join(&writer));
}

static void sync_while_latched(void *context, size_t index)
{
    static atomic_int latched;
    const rig *const t = context;
    ucache_guard guard;
    OK(page_write(t->region, index, 2));
    OK(ucache_latch(t->region, index, UCACHE_EXCLUSIVE, &guard));
    latched++;
    AWAIT(latched == 2);
    EXPECT(-EDEADLK, ucache_sync(t->region, 0, UCACHE_ALL));

    ucache_unlatch(&guard);
}

static void two_threads_that_sync_under_their_own_latches_both_return(rig *t)
{
    rig_open(t, 16, 4);
    run_threads(2, sync_while_latched, t);
}

static void a_thread_that_waits_for_itself_gets_edeadlk(rig *t)
{
    rig_open(t, 16, 4);
    OK(page_write(t->region, 0, 2));
    ucache_guard guard, again;
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    EXPECT(-EDEADLK, ucache_latch(t->region, 0, UCACHE_SHARED, &again));
    SAYS("holds itself");
    EXPECT(-EDEADLK, ucache_sync(t->region, 0, UCACHE_ALL));
    OK(ucache_ensure_cached(t->region, 0, 1));
    ucache_unlatch(&guard);
}

static void too_many_sharers_are_refused(rig *t)
{
    rig_open(t, 16, 4);
    static ucache_guard guards[1024];
    for (size_t i = 0; i < COUNT_OF(guards); i++)
        EXPECT(i < 1023 ? 0 : -EOVERFLOW, ucache_latch(t->region, 0, UCACHE_SHARED, &guards[i]));
    for (size_t i = 0; i < COUNT_OF(guards); i++)
        ucache_unlatch(&guards[i]);
    OK(page_write(t->region, 0, 2));
}

/* As an event loop would: it retries only when the descriptor fires. */
static int latch_from_event_loop(const rig *t, uint64_t page, unsigned mode, ucache_guard *guard)
{
    struct pollfd event = {.fd = ucache_event_fd(t->cache), .events = POLLIN};
    int error;
    while ((error = ucache_latch(t->region, page, mode | UCACHE_NOWAIT, guard)) == -EAGAIN) {
        uint64_t count;
        EXPECT(1, poll(&event, 1, -1));
        EXPECT(sizeof count, read(event.fd, &count, sizeof count));
    }
    return error;
}

static void nowait_returns_at_once_and_the_event_tells_of_the_load(rig *t)
{
    static faulty_store store;
    rig_open_faulty(t, &store, 16, 4);
    struct pollfd event = {.fd = ucache_event_fd(t->cache), .events = POLLIN};
    store.hold[CALL_READ] = true;
    ucache_guard guard;
    EXPECT(-EAGAIN, ucache_latch(t->region, 3, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
    AWAIT(store.held);
    EXPECT(0, poll(&event, 1, 0));
    store.hold[CALL_READ] = false;
    EXPECT(1, poll(&event, 1, -1));
    OK(latch_from_event_loop(t, 3, UCACHE_SHARED, &guard));
    EXPECT(1, stamp_of(guard.data, PAGE, 3));
    ucache_unlatch(&guard);
    EXPECT(1, store.calls[CALL_READ]);
}

static void the_event_tells_of_a_released_latch(rig *t)
{
    rig_open(t, 16, 4);
    struct pollfd event = {.fd = ucache_event_fd(t->cache), .events = POLLIN};
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    EXPECT(-EAGAIN, try_to_share(t->region, 0));
    EXPECT(0, poll(&event, 1, 0));
    ucache_unlatch(&guard);
    EXPECT(1, poll(&event, 1, 0));
}

static void nowait_hands_over_the_error_of_its_load(rig *t)
{
    static faulty_store store;
    rig_open_faulty(t, &store, 2, 4);
    store.failures_left[CALL_READ] = FOREVER;
    ucache_guard guards[3];
    EXPECT(-EIO, latch_from_event_loop(t, 0, UCACHE_SHARED, &guards[0]));
    SAYS("page 0 of faulty store");
    store.failures_left[CALL_READ] = 0;
    OK(ucache_check(t->cache));
    EXPECT(1, page_read(t->region, 0));
    OK(latch_from_event_loop(t, 0, UCACHE_SHARED, &guards[0]));
    OK(latch_from_event_loop(t, 1, UCACHE_FRESH, &guards[1]));
    EXPECT(-ENOBUFS, latch_from_event_loop(t, 2, UCACHE_FRESH, &guards[2]));
    ucache_unlatch(&guards[0]);
    ucache_unlatch(&guards[1]);
}

static void a_read_that_strays_64_kib_past_any_page_does_not_fault(rig *t)
{
    rig_open(t, 2048, 2048);
    int ends[2];
    OK(pipe(ends));
    for (uint64_t page = 0; page < 2048; page++) {
        ucache_guard guard;
        OK(ucache_latch(t->region, page * 37 % 2048, UCACHE_SHARED, &guard));
        EXPECT(1, write(ends[1], (char *)guard.data + PAGE + 64 * KIB - 1, 1));
        ucache_unlatch(&guard);
    }
    OK(close(ends[0]) | close(ends[1]));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(an_optimistic_guard_fails_after_a_write_and_not_after_a_read),
        EACH_PLACEMENT(an_optimistic_guard_fails_after_eviction_and_reload),
        EACH_PLACEMENT(a_hit_writes_no_shared_memory),
        EACH_PLACEMENT(upgrade_and_downgrade_keep_the_page),
        EACH_PLACEMENT(an_unchanged_release_leaves_the_page_clean_unless_it_was_fresh),
        EACH_PLACEMENT(a_released_or_failed_guard_is_harmless),
        EACH_PLACEMENT(waiters_sleep_and_then_see_the_change),
        EACH_PLACEMENT(new_readers_give_way_to_a_waiting_writer_but_its_own_sharer_does_not),
        ONCE(a_thread_that_waits_for_itself_gets_edeadlk),
        ONCE(the_holder_of_a_moved_guard_can_share_again_past_a_writer),
        ONCE(two_threads_that_sync_under_their_own_latches_both_return),
        ONCE(too_many_sharers_are_refused),
        EACH_PLACEMENT(nowait_returns_at_once_and_the_event_tells_of_the_load),
        ONCE(the_event_tells_of_a_released_latch),
        EACH_PLACEMENT(nowait_hands_over_the_error_of_its_load),
        EACH_PLACEMENT(a_read_that_strays_64_kib_past_any_page_does_not_fault),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
