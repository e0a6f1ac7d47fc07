/* What the host must not notice: interrupted calls, a used-up allowance, and a kernel that lacks an advice. */
#include "host.h"
#include "seccomp.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

/* The kernel takes some tens of milliseconds to end a ring. */
static void expect_undisturbed_wait(void)
{
    struct epoll_event event;
    const int poller = epoll_create1(EPOLL_CLOEXEC);
    EXPECT(0, epoll_wait(poller, &event, 1, 300));
    close(poller);
}

static void making_and_destroying_a_cache_interrupts_nothing(rig *t)
{
    rig_open(t, 64, 16);
    load_scattered(t->region, 8);
    rig_destroy(t);
    expect_undisturbed_wait();
}

static pthread_barrier_t step;

static void wait_or_disturb(void *context, size_t index)
{
    const rig *const t = context;
    ucache *other;
    if (index)
        load_scattered(t->region, 8);
    pthread_barrier_wait(&step);
    if (index) {
        expect_undisturbed_wait();
        return;
    }
    OK(ucache_set_budget(t->cache, 16 * PAGE));
    OK(ucache_create(&(ucache_config){.budget = MIB}, &other));
    OK(ucache_destroy(other));
}

static void another_threads_budget_change_or_destroy_interrupts_nothing(rig *t)
{
    rig_open(t, 4096, 16);
    OK(pthread_barrier_init(&step, NULL, 2));
    run_threads(2, wait_or_disturb, t);
    pthread_barrier_destroy(&step);
}

static pthread_key_t late_key;

static void wait_at_exit(void *value)
{
    (void)value;
    expect_undisturbed_wait();
}

/* Destructors run in the order of their keys, so this one follows the library's. */
static int64_t load_and_exit(ucache_region *region, uint64_t count)
{
    load_scattered(region, count);
    OK(pthread_key_create(&late_key, wait_at_exit));
    return pthread_setspecific(late_key, region);
}

static void the_hosts_destructors_at_thread_exit_are_not_interrupted(rig *t)
{
    rig_open(t, 64, 16);
    task thread;
    task_start(&thread, load_and_exit, t->region, 8);
    OK(task_join(&thread));
    OK(pthread_key_delete(late_key));
}

static void drop_lock_capability(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[2] = {{0}};
    OK(syscall(SYS_capget, &header, sets));
    sets[0].effective &= ~CAP_TO_MASK(CAP_IPC_LOCK);
    OK(syscall(SYS_capset, &header, sets));
}

CHILD_TEST(without_the_capability_to_lock_memory_none_is_pinned)
{
    struct rlimit limit;
    OK(getrlimit(RLIMIT_MEMLOCK, &limit));
    set_limit(RLIMIT_MEMLOCK, uc_min(limit.rlim_cur, 8 * MIB));
    drop_lock_capability();
    t->placement = UCACHE_POOLED;
    rig_open(t, 8192, 64);
    load_scattered(t->region, 8);
    OK(ucache_prefetch_list(t->region, (const uint64_t[]){40, 42}, 2));
    AWAIT(ucache_is_cached(t->region, 42));
    CHECK(!rig_describe(t).registered_buffers);
    CHECK(process_status("VmPin") < KIB);
}

static void expect_child_refused(rig *t)
{
    ucache_guard guard;
    OK(ucache_latch(t->region, 1, UCACHE_OPTIMISTIC, &guard));
    const pid_t child = child_start();
    if (!child) {
        EXPECT(-ECHILD, page_read(t->region, 1));
        EXPECT(-ECHILD, ucache_ensure_cached(t->region, 1, 1));
        EXPECT(-ECHILD, ucache_destroy(t->cache));
        _exit(ucache_validate(&guard) ? 1 : *(volatile char *)guard.data + 2);
    }
    EXPECT(-SIGSEGV, child_wait(child));
}

/* gvisor.sh runs the tests whose names start so. */
static void anywhere_pages_come_back_and_a_child_is_refused(rig *t)
{
    rig_open(t, 32, 128);
    round_trip(t->region, 128, 2);
    expect_child_refused(t);
    OK(ucache_resize(t->region, 8 * GIB)); /* tables this large are given back by replacing them */
    OK(page_write(t->region, MIB, 3));
    OK(ucache_resize(t->region, 64 * PAGE));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    expect_child_refused(t);
    expect_pages(t->region, 64, 2);
}

static void anywhere_a_part_can_be_written_and_the_hosts_lock_stays(rig *t)
{
    file_write_stamped(t->path, 8, PAGE, 1);
    const int fd = open(t->path, O_RDWR);
    struct flock lock = {.l_type = F_WRLCK, .l_len = 1};
    OK(fcntl(fd, F_SETLK, &lock));
    rig_create(t, MIB);
    rig_map(t, (ucache_region_config){.length = 4 * PAGE});
    round_trip(t->region, 4, 2);
    rig_unmap(t);
    const pid_t child = child_start();
    if (!child)
        _exit(!fcntl(fd, F_SETLK, &lock));
    OK(child_wait(child));
    close(fd);
}

CHILD_TEST(without_wipe_on_fork_a_cache_works_and_a_child_is_refused)
{
    OK(deny_advice(MADV_WIPEONFORK, EINVAL));
    anywhere_pages_come_back_and_a_child_is_refused(t);
}

CHILD_TEST(without_wipe_on_fork_a_child_wipes_only_tables_that_still_exist)
{
    (void)t;
    OK(deny_advice(MADV_WIPEONFORK, EINVAL));
    char *kept, *gone;
    OK(uc_os_reserve_table(8 * MIB, &kept));
    OK(uc_os_reserve_table(PAGE, &gone));
    uc_os_release(kept, 4 * MIB, UC_MEMORY_TABLE);
    uc_os_unreserve(gone, PAGE);
    CHECK(mmap(gone, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == gone);
    kept[0] = kept[6 * MIB] = *gone = 1;
    const pid_t child = child_start();
    if (!child)
        _exit(kept[0] || kept[6 * MIB] || !*gone);
    OK(child_wait(child));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_ENGINE(making_and_destroying_a_cache_interrupts_nothing),
        EACH_PLACEMENT(another_threads_budget_change_or_destroy_interrupts_nothing),
        ONCE(the_hosts_destructors_at_thread_exit_are_not_interrupted),
        ONCE(without_the_capability_to_lock_memory_none_is_pinned),
        EACH_PLACEMENT(anywhere_pages_come_back_and_a_child_is_refused),
        ONCE(anywhere_a_part_can_be_written_and_the_hosts_lock_stays),
        EACH_PLACEMENT(without_wipe_on_fork_a_cache_works_and_a_child_is_refused),
        ONCE(without_wipe_on_fork_a_child_wipes_only_tables_that_still_exist),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
