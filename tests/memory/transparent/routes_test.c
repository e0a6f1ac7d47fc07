/* Hosts that allow userfaultfd wholly, for user code only, or not at all; and system calls under each. */
#include "plain.h"

#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

enum { USER_MODE_ONLY = 1, NOBODY = 65534 };

/* Denies userfaultfd to this process, but for calls that have one of `allowed_flags`. */
static void deny_userfaultfd(uint32_t allowed_flags)
{
    const uint32_t low_half = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? sizeof(uint32_t) : 0;
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_userfaultfd, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, (uint32_t)offsetof(struct seccomp_data, args) + low_half),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, allowed_flags, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(filter), filter}));
}

static void map_without_userfaultfd(rig *t)
{
    deny_userfaultfd(0);
    rig_open(t, 8, 8);
    ucache_region *region;
    EXPECT(-ENOTSUP, ucache_map_scratch(t->cache, t->directory,
                                        &(ucache_region_config){.flags = UCACHE_TRANSPARENT}, &region));
    SAYS("seccomp profile");
    OK(page_write(t->region, 1, 2));
    OK(ucache_destroy(t->cache));
    EXPECT(2, file_stamp(t->path, 1, PAGE));
}

static void without_userfaultfd_the_error_has_the_remedy_and_guards_work(rig *t)
{
    OK(plain_in_child(t, map_without_userfaultfd));
}

/* Has the kernel copy a page, through a pipe. A sanitizer's wrappers would touch the memory first. */
static long kernel_copy(void *to, const void *from)
{
    int ends[2];
    OK(pipe2(ends, O_CLOEXEC));
    long result = syscall(SYS_write, ends[1], from, PAGE);
    if (result > 0)
        result = syscall(SYS_read, ends[0], to, PAGE);
    result = result < 0 ? -errno : result;
    CHECK(!close(ends[0]) && !close(ends[1]));
    return result;
}

static void use_pins_and_guards_in_system_calls(rig *t)
{
    char *const base = ucache_base(t->region);
    char buffer[PAGE];
    OK(ucache_pin(t->region, 6, 1));
    EXPECT(PAGE, kernel_copy(buffer, base + 6 * PAGE));
    EXPECT(1, stamp_of(buffer, PAGE, 6));
    OK(ucache_mark_dirty(t->region, 6, 1));
    for (uint64_t counter = 2; counter < 5; counter++) {
        stamp(buffer, PAGE, 6, counter);
        EXPECT(PAGE, kernel_copy(base + 6 * PAGE, buffer));
        OK(ucache_sync(t->region, 0, UCACHE_ALL));
        EXPECT(counter, file_stamp(t->path, 6, PAGE));
    }
    OK(ucache_unpin(t->region, 6, 1));
    ucache_guard guard;
    OK(ucache_latch(t->region, 4, UCACHE_OPTIMISTIC, &guard));
    OK(ucache_upgrade(&guard));
    stamp(buffer, PAGE, 4, 7);
    EXPECT(PAGE, kernel_copy(guard.data, buffer));
    ucache_unlatch(&guard);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(7, file_stamp(t->path, 4, PAGE));
}

static void map_for_user_code_only(rig *t)
{
    deny_userfaultfd(USER_MODE_ONLY);
    if (!geteuid()) /* root can open the device */
        CHECK(!chown(t->directory, NOBODY, NOBODY) && !setgid(NOBODY) && !setuid(NOBODY));
    char *const base = plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    char buffer[PAGE] = "";
    if (access("/dev/userfaultfd", R_OK | W_OK)) {
        CHECK(!plain_serves_system_calls(t));
        EXPECT(-EFAULT, kernel_copy(buffer, base));
        EXPECT(1, plain_stamp(t, 0));
        EXPECT(-EFAULT, kernel_copy(base, buffer));
    }
    use_pins_and_guards_in_system_calls(t);
    plain_catch_bus_errors();
    CHECK(!plain_try_load(base + 8 * PAGE));
    OK(ucache_destroy(t->cache));
}

static void where_kernel_faults_are_denied_pins_make_system_calls_work(rig *t)
{
    OK(plain_in_child(t, map_for_user_code_only));
}

static void system_calls_fault_if_the_route_says_so(rig *t)
{
    static faulty_store store;
    char *const base = plain_open(t, &store, 8, 8, (ucache_region_config){0});
    const bool served = plain_serves_system_calls(t);
    const long allowed = syscall(SYS_userfaultfd, O_CLOEXEC);
    CHECK(allowed < 0 || (served && !close((int)allowed)));
    EXPECT(1, plain_stamp(t, 2));
    EXPECT(served ? (long)PAGE : -EFAULT, kernel_copy(base + 2 * PAGE, base));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(1, stamp_of(base + 2 * PAGE, PAGE, served ? 0 : 2));
    use_pins_and_guards_in_system_calls(t);
    /* A failure is EFAULT, as under mmap, and leaves nothing behind. */
    char buffer[PAGE];
    EXPECT(-EFAULT, kernel_copy(buffer, base + 8 * PAGE));
    OK(ucache_resize(t->region, 9 * PAGE));
    EXPECT(0, plain_stamp(t, 8));
    store.failures_left[CALL_READ] = FOREVER;
    EXPECT(-EFAULT, kernel_copy(buffer, base + 5 * PAGE));
    store.failures_left[CALL_READ] = 0;
    EXPECT(1, page_read(t->region, 5));
}

static void fault_in_the_threads_own_handler(rig *t)
{
    static faulty_store store;
    plain_catch_bus_errors();
    char *const base = plain_open(t, &store, 4, 8, (ucache_region_config){.flags = UCACHE_SIGNAL_FAULTS});
#ifdef __x86_64__
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    CHECK(!strcmp(info.fault_route, "sigbus"));
#endif
    for (uint64_t page = 0; page < 8; page++)
        EXPECT(1, plain_stamp(t, page));
    EXPECT(0, rig_stats(t).dirty_bytes);
    plain_write(t, 7, 2);
    use_pins_and_guards_in_system_calls(t);
    EXPECT(2, file_stamp(t->path, 7, PAGE));
    /* The host's handler gets failed accesses, and the faults of its own maps. */
    store.failures_left[CALL_READ] = FOREVER;
    CHECK(!plain_try_load(base) && !plain_try_store(base + 8 * PAGE, 1));
    store.failures_left[CALL_READ] = 0;
    const char *const own = mmap(NULL, PAGE, PROT_READ, MAP_SHARED, memfd_create("empty", MFD_CLOEXEC), 0);
    CHECK(own != MAP_FAILED && !plain_try_load(own));
    EXPECT(1, plain_stamp(t, 0));
    OK(ucache_check(t->cache));
    OK(ucache_destroy(t->cache));
    CHECK(!plain_try_load(own));
}

static void fail_with_no_handler_of_the_hosts(rig *t)
{
    plain_open(t, NULL, 4, 8, (ucache_region_config){.flags = UCACHE_SIGNAL_FAULTS});
    plain_stamp(t, 8);
}

static void the_signal_route_passes_on_what_is_not_its_own(rig *t)
{
    OK(plain_in_child(t, fault_in_the_threads_own_handler));
    EXPECT(SIGBUS, plain_in_child(t, fail_with_no_handler_of_the_hosts));
}

static void a_destroyed_cache_leaves_no_thread_or_descriptor(rig *t)
{
    const uint64_t threads = process_status("Threads");
    const size_t descriptors = open_descriptors();
    plain_open(t, NULL, 8, 8, (ucache_region_config){0});
    EXPECT(1, plain_stamp(t, 0));
    OK(ucache_destroy(t->cache));
    t->cache = NULL;
    CHECK(open_descriptors() <= descriptors);
    AWAIT(process_status("Threads") <= threads);
}

static void store_through_base(void *context, ucache_region *region, uint64_t page)
{
    (void)region;
    ((volatile char *)ucache_base(context))[page * PAGE] = 'x';
}

static void a_hook_on_a_worker_may_touch_a_region_that_faults_by_signal(rig *t)
{
    ucache_region *other;
    rig_open(t, 16, 4);
    OK(ucache_map_scratch(t->cache, t->directory,
                          &(ucache_region_config){.size = 4 * PAGE, .flags = UCACHE_SIGNAL_FAULTS}, &other));
    OK(ucache_set_policy(t->region, &(ucache_policy){.context = other, .on_insert = store_through_base}));
    OK(ucache_prefetch(t->region, 2, 1));
    OK(ucache_check(t->cache));
    char byte = 0;
    EXPECT(1, ucache_read(other, &byte, 1, 2 * PAGE));
    EXPECT('x', byte);
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(without_userfaultfd_the_error_has_the_remedy_and_guards_work),
        ONCE(where_kernel_faults_are_denied_pins_make_system_calls_work),
        ONCE(system_calls_fault_if_the_route_says_so),
        ONCE(the_signal_route_passes_on_what_is_not_its_own),
        ONCE(a_destroyed_cache_leaves_no_thread_or_descriptor),
        ONCE(a_hook_on_a_worker_may_touch_a_region_that_faults_by_signal),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
