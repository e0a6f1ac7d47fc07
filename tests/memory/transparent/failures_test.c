/* Accesses that cannot be served: each ends promptly in a callback or a signal, and never in zeros. */
#include "plain.h"

#include "src/os/os.h"

static faulty_store store;

static void a_failed_read_raises_sigbus_until_the_store_heals(rig *t)
{
    char *const base = plain_open(t, &store, 8, 8, (ucache_region_config){0});
    plain_catch_bus_errors();
    store.only_page = 2;
    store.failures_left[CALL_READ] = FOREVER;
    CHECK(!plain_try_load(base + 2 * PAGE + 5) && !plain_try_store(base + 2 * PAGE, 1));
    char byte;
    EXPECT(-EIO, ucache_read(t->region, &byte, 1, 2 * PAGE));
    EXPECT(1, plain_stamp(t, 6));
    store.failures_left[CALL_READ] = 0;
    EXPECT(1, plain_stamp(t, 2));
}

static void do_nothing(int signal)
{
    (void)signal;
}

static pthread_t faulting_thread;

static int64_t interrupt_the_fault(ucache_region *region, uint64_t times)
{
    (void)region;
    for (uint64_t i = 0; i < times; i++) {
        OK(pthread_kill(faulting_thread, SIGUSR1));
        usleep(1000);
    }
    store.hold[CALL_READ] = false;
    return 0;
}

/* Each interruption leaves one more fault in hand. A second SIGBUS, in a later access, would end the test. */
static void an_interrupted_fault_raises_one_sigbus(rig *t)
{
    char *const base = plain_open(t, &store, 4, 64, (ucache_region_config){0});
    plain_catch_bus_errors();
    signal(SIGUSR1, do_nothing);
    faulting_thread = pthread_self();
    store.only_page = 0;
    store.failures_left[CALL_READ] = FOREVER;
    for (int round = 0; round < 20; round++) {
        store.hold[CALL_READ] = true;
        task interrupter;
        task_start(&interrupter, interrupt_the_fault, t->region, 8);
        CHECK(!plain_try_load(base));
        for (uint64_t page = 63; page > 2; page--)
            EXPECT(1, plain_stamp(t, page));
        OK(task_join(&interrupter));
    }
}

typedef struct report {
    atomic_int count, error;
    void *_Atomic address;
    int retries;
} report;

static bool note_failure(void *context, ucache_region *region, void *address, int error)
{
    report *const seen = context;
    CHECK(region && *ucache_last_error());
    seen->error = error;
    seen->address = address;
    return ++seen->count <= seen->retries;
}

static void the_callback_chooses_between_a_retry_and_sigbus(rig *t)
{
    static report seen = {.retries = 2};
    char *const base = plain_open(
        t, &store, 8, 8, (ucache_region_config){.on_fault_error = note_failure, .fault_context = &seen});
    plain_catch_bus_errors();
    store.failures_left[CALL_READ] = 2;
    EXPECT(1, plain_stamp(t, 3));
    CHECK(seen.count == 2 && seen.error == -EIO && (size_t)((char *)seen.address - base) / PAGE == 3);
    CHECK(!plain_try_load(base + 8 * PAGE) && seen.error == -ERANGE);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    OK(ucache_pin(t->region, 0, 8));
    OK(ucache_resize(t->region, 9 * PAGE));
    CHECK(!plain_try_load(base + 8 * PAGE) && seen.error == -ENOBUFS);
}

static void a_failed_write_keeps_the_page_dirty_and_writable(rig *t)
{
    char *const base = plain_open(t, &store, 4, 8, (ucache_region_config){0});
    plain_catch_bus_errors();
    store.failures_left[CALL_WRITE] = FOREVER;
    for (uint64_t page = 0; page < 8; page += 2)
        plain_write(t, page, 2);
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    plain_write(t, 0, 3);
    CHECK(!plain_try_store(base + PAGE, 1)); /* nothing can make room for more changes */
    store.failures_left[CALL_WRITE] = 0;
    rig_unmap(t);
    EXPECT(3, file_stamp(t->path, 0, PAGE));
    EXPECT(1, file_stamp(t->path, 1, PAGE));
}

static void load_a_failing_page(rig *t)
{
    plain_open(t, &store, 8, 8, (ucache_region_config){0});
    store.failures_left[CALL_READ] = FOREVER;
    plain_stamp(t, 0);
}

static void load_with_sigbus_blocked(rig *t)
{
    sigset_t bus;
    sigemptyset(&bus);
    sigaddset(&bus, SIGBUS);
    plain_catch_bus_errors();
    OK(pthread_sigmask(SIG_BLOCK, &bus, NULL));
    load_a_failing_page(t);
}

static void load_with_sigbus_ignored(rig *t)
{
    signal(SIGBUS, SIG_IGN);
    load_a_failing_page(t);
}

static void an_unhandled_failure_kills_as_under_mmap(rig *t)
{
    EXPECT(SIGBUS, plain_in_child(t, load_a_failing_page));
    EXPECT(SIGBUS, plain_in_child(t, load_with_sigbus_blocked));
    EXPECT(SIGBUS, plain_in_child(t, load_with_sigbus_ignored));
}

static void store_to_a_read_only_region(rig *t)
{
    plain_open(t, NULL, 8, 8, (ucache_region_config){.flags = UCACHE_READ_ONLY});
    EXPECT(1, plain_stamp(t, 0));
    plain_write(t, 0, 2);
}

static void load_page_one(rig *t)
{
    plain_stamp(t, 1);
}

static void a_read_only_region_and_a_forked_child_get_sigsegv(rig *t)
{
    EXPECT(SIGSEGV, plain_in_child(t, store_to_a_read_only_region));
    plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    EXPECT(SIGSEGV, plain_in_child(t, load_page_one));
    EXPECT(1, plain_stamp(t, 1));
    EXPECT(SIGSEGV, plain_in_child(t, load_page_one));
}

/* Returns the signal that the load met. Once the memory is gone, that is SIGSEGV. */
static int64_t load_while_unmapped(ucache_region *base, uint64_t page)
{
    return plain_try_load((const char *)base + page * PAGE) ? 0 : SIGBUS;
}

static int64_t unmap_region(ucache_region *region, uint64_t page)
{
    (void)page;
    return ucache_unmap(region);
}

static void unmap_under_a_fault(rig *t)
{
    char *const base = plain_open(t, &store, 8, 8, (ucache_region_config){0});
    store.hold[CALL_READ] = true;
    task reader, unmapper;
    task_start(&reader, load_while_unmapped, (ucache_region *)(void *)base, 3);
    AWAIT(store.held);
    task_start(&unmapper, unmap_region, t->region, 0);
    task_await_sleep(&unmapper);
    store.failures_left[CALL_READ] = FOREVER;
    store.hold[CALL_READ] = false;
    OK(task_join(&unmapper));
    task_join(&reader);
}

static void unmap_ends_a_waiting_fault_with_a_signal(rig *t)
{
    EXPECT(SIGBUS, plain_in_child(t, unmap_under_a_fault));
}

static atomic_bool store_in_hook_failed;

static bool store_into_the_page(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)context;
    EXPECT(2, stamp_of(data, PAGE, page));
    store_in_hook_failed = !plain_try_store((char *)ucache_base(region) + page * PAGE, 1);
    return true;
}

static void touch_next_page(void *context, ucache_region *region, uint64_t page)
{
    (void)context;
    (void)*((volatile char *)ucache_base(region) + (page + 1) * PAGE);
}

static bool touch_again(void *context, ucache_region *region, void *address, int error)
{
    (void)context, (void)region;
    EXPECT(-EDEADLK, error);
    return *(volatile char *)address;
}

static void touch_from_a_handlers_hook(rig *t)
{
    plain_open(t, NULL, 8, 8,
               (ucache_region_config){.policy = &(ucache_policy){.on_insert = touch_next_page},
                                      .on_fault_error = touch_again});
    plain_stamp(t, 0);
    pause(); /* the page is in place before its hook runs, so the load may get through */
}

static void a_hook_that_faults_on_its_region_gets_sigbus(rig *t)
{
    EXPECT(SIGBUS, plain_in_child(t, touch_from_a_handlers_hook));
    static report seen;
    plain_open(t, NULL, 8, 8,
               (ucache_region_config){.policy = &(ucache_policy){.before_write = store_into_the_page},
                                      .on_fault_error = note_failure,
                                      .fault_context = &seen});
    plain_catch_bus_errors();
    plain_write(t, 0, 2);
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    CHECK(store_in_hook_failed && seen.error == -EDEADLK);
    EXPECT(2, file_stamp(t->path, 0, PAGE));
}

static bool log_the_write(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)region, (void)data;
    __atomic_store_n((char *)context + page * PAGE, 1, __ATOMIC_RELAXED);
    return true;
}

static void a_hook_may_fault_on_another_region(rig *t)
{
    plain_open(t, NULL, 4, 64, (ucache_region_config){0});
    ucache_region *log;
    OK(ucache_map_scratch(
        t->cache, t->directory,
        &(ucache_region_config){.size = 64 * PAGE, .max_size = GIB, .flags = UCACHE_TRANSPARENT}, &log));
    char *const entries = ucache_base(log);
    OK(ucache_set_policy(t->region, &(ucache_policy){.context = entries, .before_write = log_the_write}));
    for (uint64_t page = 0; page < 64; page++)
        plain_write(t, page, 2);
    rig_unmap(t);
    for (uint64_t page = 0; page < 64; page++)
        CHECK(__atomic_load_n(entries + page * PAGE, __ATOMIC_RELAXED) == 1 &&
              file_stamp(t->path, page, PAGE) == 2);
}

static const char *_Atomic failing_call;

static int fail_that_call(const char *call)
{
    const char *const failing = failing_call;
    return failing && !strcmp(call, failing) ? -ENOMEM : 0;
}

static void a_refusing_kernel_loses_nothing(rig *t)
{
    uc_test_fault = fail_that_call;
    rig_create(t, 8 * PAGE);
    const char *const calls[] = {"uffdio_api", "epoll_create", "epoll_ctl", "pthread_create",
                                 "uffdio_register"};
    for (size_t i = 0; i < COUNT_OF(calls); i++) {
        failing_call = calls[i];
        EXPECT(-ENOMEM, ucache_map_scratch(t->cache, t->directory,
                                           &(ucache_region_config){.flags = UCACHE_TRANSPARENT}, &t->region));
    }
    failing_call = NULL;
    OK(ucache_destroy(t->cache));
    char *const base = plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    plain_catch_bus_errors();
    plain_write(t, 0, 2);
    failing_call = "uffdio_copy";
    CHECK(!plain_try_load(base + 5 * PAGE));
    ucache_guard guard;
    EXPECT(-ENOMEM, ucache_latch(t->region, 5, UCACHE_FRESH, &guard));
    failing_call = "uffdio_writeprotect";
    CHECK(!plain_try_store(base + 5 * PAGE, 1));
    OK(ucache_sync(t->region, 0, 1));
    plain_write(t, 0, 3); /* unseen, so the page must have stayed dirty */
    failing_call = NULL;
    rig_unmap(t);
    EXPECT(3, file_stamp(t->path, 0, PAGE));
    uc_test_fault = NULL;
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(a_failed_read_raises_sigbus_until_the_store_heals),
        ONCE(an_interrupted_fault_raises_one_sigbus),
        ONCE(the_callback_chooses_between_a_retry_and_sigbus),
        ONCE(a_failed_write_keeps_the_page_dirty_and_writable),
        ONCE(an_unhandled_failure_kills_as_under_mmap),
        ONCE(a_read_only_region_and_a_forked_child_get_sigsegv),
        ONCE(unmap_ends_a_waiting_fault_with_a_signal),
        ONCE(a_hook_that_faults_on_its_region_gets_sigbus),
        ONCE(a_hook_may_fault_on_another_region),
        ONCE(a_refusing_kernel_loses_nothing),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
