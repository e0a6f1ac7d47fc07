/* The I/O engines on a hostile host: denied, short of rings, interrupted, and left behind by their threads. */
#include "host.h"
#include "seccomp.h"

#include <signal.h>
#include <sys/syscall.h>

static char notice[1024];

static void keep_notice(void *context, ucache_log_level level, const char *message)
{
    (void)context;
    if (level == UCACHE_LOG_NOTICE && strstr(message, "engine"))
        snprintf(notice, sizeof notice, "%s", message);
}

static void expect_fallback(rig *t, const char *refused, const char *chosen)
{
    CHECK(ucache_create(&(ucache_config){.io_engine = refused}, &t->cache) < 0);
    CHECK(!t->cache);
    SAYS(refused);
    SAYS("seccomp");
    OK(ucache_create(&(ucache_config){.budget = 32 * PAGE, .log = keep_notice}, &t->cache));
    ucache_cache_info info;
    OK(ucache_describe_cache(t->cache, &info));
    OK(strcmp(chosen, info.io_engine));
    CHECK(strstr(info.reason, refused) && strstr(info.reason, "seccomp"));
    CHECK(strstr(notice, chosen) && strstr(notice, info.reason));
    rig_map(t, (ucache_region_config){.size = 64 * PAGE});
    OK(strcmp(chosen, rig_describe(t).store.engine));
    round_trip(t->region, 64, 2);
    rig_destroy(t);
}

CHILD_TEST(with_io_uring_and_then_libaio_denied_it_falls_back_and_says_why)
{
    OK(deny_io_uring(t->placement ? EPERM : ENOSYS)); /* profiles answer with either */
    expect_fallback(t, "uring", "aio");
    OK(deny_system_calls(SYS_io_setup, SYS_io_setup, EPERM));
    expect_fallback(t, "aio", "sync");
}

CHILD_TEST(a_ring_that_can_be_made_but_not_entered_counts_as_denied)
{
    OK(deny_system_calls(SYS_io_uring_enter, SYS_io_uring_enter, EPERM));
    expect_fallback(t, "uring", "aio");
}

CHILD_TEST(a_libaio_context_that_cannot_be_used_counts_as_denied)
{
    OK(deny_io_uring(EPERM));
    const long call = t->placement ? SYS_io_submit : SYS_io_getevents;
    OK(deny_system_calls(call, call, EPERM));
    expect_fallback(t, "aio", "sync");
}

CHILD_TEST(a_host_that_locks_itself_down_after_mapping_loses_nothing)
{
    rig_open(t, 32, 64);
    round_trip(t->region, 64, 2);
    OK(deny_io_uring(EPERM));
    OK(deny_system_calls(SYS_io_submit, SYS_io_submit, EPERM));
    OK(deny_system_calls(SYS_process_madvise, SYS_process_madvise, EPERM));
    round_trip(t->region, 64, 3);
}

static atomic_int queues_left;

static int run_out_of_queues(const char *call)
{
    const bool makes_queue = !strcmp(call, "io_uring_setup") || !strcmp(call, "io_setup");
    return makes_queue && atomic_fetch_sub(&queues_left, 1) <= 0 ? -EMFILE : 0;
}

static void load_own_pages(void *context, size_t index)
{
    const rig *const t = context;
    const uint64_t pages[] = {index * 8, index * 8 + 2, index * 8 + 4};
    OK(ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        EXPECT(1, page_read(t->region, pages[i]));
}

static void a_thread_that_cannot_have_the_nth_ring_falls_back_and_says_so(rig *t)
{
    for (int queues = 0; queues < 3; queues++) {
        rig_open(t, 64, 64);
        queues_left = queues;
        uc_test_fault = run_out_of_queues;
        run_threads(4, load_own_pages, t);
        uc_test_fault = NULL;
        const ucache_store_info store = rig_describe(t).store;
        const bool fell_back = strstr(store.reason, "uses sync, since it cannot");
        /* Threads that take turns can all use one libaio context. */
        CHECK(queues || fell_back == (strcmp(store.engine, "sync") != 0));
        CHECK(strcmp(store.engine, "uring") != 0 || fell_back);
        rig_destroy(t);
    }
}

static atomic_bool released;

static int64_t prefetch_and_exit(ucache_region *region, uint64_t page)
{
    load_scattered(region, 4); /* so that the thread has a ring */
    return ucache_prefetch(region, page, 8);
}

static atomic_bool has_returned;

static int64_t prefetch_and_sleep(ucache_region *region, uint64_t page)
{
    const int64_t result = prefetch_and_exit(region, page);
    has_returned = true;
    AWAIT(released);
    return result;
}

static void expect_prefetched(const rig *t, uint64_t first)
{
    for (uint64_t page = first; page < first + 8; page++)
        AWAIT(ucache_is_cached(t->region, page));
    for (uint64_t page = first; page < first + 8; page++)
        EXPECT(1, page_read(t->region, page));
}

static void a_thread_that_prefetches_and_exits_leaves_its_pages_and_no_ring(rig *t)
{
    file_write_stamped(t->path, 256, PAGE, 1);
    OK(ucache_create(&(ucache_config){.budget = 2 * MIB, .io_engine = t->engine, .io_threads = 1}, &t->cache));
    rig_map(t, (ucache_region_config){0});
    const size_t descriptors = open_descriptors();
    for (uint64_t first = 32; first < 256; first += 32) {
        task job;
        task_start(&job, prefetch_and_exit, t->region, first);
        OK(task_join(&job));
        expect_prefetched(t, first);
    }
    /* The cache's one thread may have a ring. */
    CHECK(queue_mappings() <= 2 && open_descriptors() <= descriptors + 1);
}

static void a_thread_that_prefetches_and_sleeps_holds_up_no_page_and_keeps_no_descriptor(rig *t)
{
    const size_t descriptors = open_descriptors(), mappings = queue_mappings();
    rig_open(t, 256, 64);
    released = has_returned = false;
    task job;
    task_start(&job, prefetch_and_sleep, t->region, 32);
    AWAIT(has_returned);
    expect_prefetched(t, 32);
    rig_destroy(t);
    EXPECT(descriptors, open_descriptors());
    released = true;
    OK(task_join(&job));
    EXPECT(mappings, queue_mappings());
}

enum { SIGNALLED_THREADS = 3 };

static _Thread_local bool is_host_thread;
static atomic_int handled, handled_elsewhere, threads_at_work;
static atomic_int thread_ids[SIGNALLED_THREADS];

static void count_signal(int signal)
{
    (void)signal;
    atomic_fetch_add(is_host_thread ? &handled : &handled_elsewhere, 1);
}

static void work_or_signal(void *context, size_t index)
{
    const rig *const t = context;
    is_host_thread = true;
    if (index == SIGNALLED_THREADS) {
        for (size_t turn = 0; threads_at_work; turn++, usleep(20))
            if (thread_ids[turn % SIGNALLED_THREADS])
                tgkill(getpid(), thread_ids[turn % SIGNALLED_THREADS], SIGUSR1);
        return;
    }
    thread_ids[index] = gettid();
    for (uint64_t round = 2; round < 8 || handled < 300; round++) {
        uint64_t pages[24];
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            pages[i] = 2 * (i * SIGNALLED_THREADS + index);
        OK(ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            OK(page_write(t->region, pages[i], round));
        OK(page_write(t->region, 1, round)); /* all want this one, so some sleep on it */
        OK(ucache_sync(t->region, 0, UCACHE_ALL));
        OK(ucache_evict_list(t->region, pages, COUNT_OF(pages)));
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            EXPECT(round, page_read(t->region, pages[i]));
    }
    threads_at_work--;
}

CHILD_TEST(signals_without_sa_restart_cause_no_error)
{
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL));
    rig_open(t, 64, 256);
    threads_at_work = SIGNALLED_THREADS;
    run_threads(SIGNALLED_THREADS + 1, work_or_signal, t);
    const ucache_stats stats = rig_stats(t);
    EXPECT(0, stats.read_errors + stats.write_errors);
    EXPECT((stats.misses + stats.prefetches) * PAGE, stats.read_bytes);
}

/* The kernel gives a signal for the process to any thread that does not block it. */
CHILD_TEST(no_handler_of_the_hosts_runs_on_the_caches_threads)
{
    is_host_thread = true;
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = count_signal}, NULL));
    rig_open(t, 64, 64);
    sigset_t signals, before;
    sigemptyset(&signals);
    sigaddset(&signals, SIGUSR1);
    OK(pthread_sigmask(SIG_BLOCK, &signals, &before));
    CHECK(!sigismember(&before, SIGUSR1));
    OK(kill(getpid(), SIGUSR1));
    OK(ucache_prefetch(t->region, 0, 8));
    expect_prefetched(t, 0);
    rig_destroy(t);
    EXPECT(0, handled_elsewhere);
    OK(pthread_sigmask(SIG_UNBLOCK, &signals, NULL));
    AWAIT(handled);
}

/* The C library takes a thread's static storage out of its stack, the cache's threads included. */
_Thread_local char large_host_storage[448 * KIB];

static void use_much_stack(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region;
    volatile char bytes[256 * KIB];
    for (size_t left = sizeof bytes; left; left -= KIB)
        bytes[left - 1] = large_host_storage[page];
}

CHILD_TEST(a_hosts_large_thread_local_storage_leaves_the_caches_threads_their_stacks)
{
    rig_open(t, 64, 8);
    OK(ucache_set_policy(t->region, &(ucache_policy){.on_insert = use_much_stack}));
    OK(ucache_prefetch(t->region, 0, 8));
    expect_prefetched(t, 0);
}

static atomic_int transfers, submit_answer, fault_turn;

static bool is_transfer(const char *call)
{
    return !strcmp(call, "pread") || !strcmp(call, "pwrite") || !strncmp(call, "queued_", strlen("queued_"));
}

static int disturb_submissions(const char *call)
{
    transfers += is_transfer(call);
    if (!strcmp(call, "io_uring_wait"))
        return ++fault_turn % 2 ? -EINTR : 0;
    return strstr(call, "_submit") && (submit_answer > 0 || ++fault_turn % 3 == 0) ? submit_answer : 0;
}

static void partial_and_refused_submissions_move_each_page_exactly_once(rig *t)
{
    enum { PAGES = 60 };
    static const int answers[] = {1, 5, -EAGAIN, -EINTR, -EBUSY};
    rig_open(t, 256, 2 * PAGES);
    load_scattered(t->region, PAGES);
    for (size_t i = 0; i < COUNT_OF(answers); i++) {
        for (uint64_t page = 0; page < 2 * PAGES; page += 2)
            OK(page_write(t->region, page, i + 2));
        submit_answer = answers[i];
        transfers = 0;
        uc_test_fault = disturb_submissions;
        load_scattered(t->region, PAGES);
        uc_test_fault = NULL;
        EXPECT(2 * PAGES, transfers);
        for (uint64_t page = 0; page < 2 * PAGES; page += 2)
            EXPECT(i + 2, page_read(t->region, page));
    }
}

static int ask_to_try_again(const char *call)
{
    static _Thread_local unsigned turn;
    if (is_transfer(call))
        return ++turn % 3 == 0 ? 0 : turn % 3 == 1 ? -EAGAIN : -EINTR;
    const bool may_sleep = !strcmp(call, "open") || strstr(call, "sync") || !strcmp(call, "ftruncate");
    return may_sleep && ++turn % 2 ? -EINTR : 0;
}

static void eagain_and_eintr_from_the_kernel_are_retried(rig *t)
{
    rig_create(t, 16 * PAGE);
    uc_test_fault = ask_to_try_again;
    rig_map(t, (ucache_region_config){.size = 32 * PAGE});
    round_trip(t->region, 32, 2);
    EXPECT(0, rig_stats(t).read_errors + rig_stats(t).write_errors);
    rig_unmap(t);
    uc_test_fault = NULL;
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(with_io_uring_and_then_libaio_denied_it_falls_back_and_says_why),
        EACH_PLACEMENT(a_ring_that_can_be_made_but_not_entered_counts_as_denied),
        EACH_PLACEMENT(a_libaio_context_that_cannot_be_used_counts_as_denied),
        EACH_ENGINE(a_host_that_locks_itself_down_after_mapping_loses_nothing),
        EACH_ENGINE(a_thread_that_cannot_have_the_nth_ring_falls_back_and_says_so),
        EACH_ENGINE(a_thread_that_prefetches_and_exits_leaves_its_pages_and_no_ring),
        EACH_ENGINE(a_thread_that_prefetches_and_sleeps_holds_up_no_page_and_keeps_no_descriptor),
        EACH_ENGINE(signals_without_sa_restart_cause_no_error),
        ONCE(no_handler_of_the_hosts_runs_on_the_caches_threads),
        ONCE(a_hosts_large_thread_local_storage_leaves_the_caches_threads_their_stacks),
        EACH_ENGINE(partial_and_refused_submissions_move_each_page_exactly_once),
        EACH_ENGINE(eagain_and_eintr_from_the_kernel_are_retried),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
