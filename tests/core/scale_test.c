/* Very many regions, regions that grow very large, and requests past the limits. */
#include "faulty_store.h"
#include "host.h"

#include <sys/resource.h>

/* ThreadSanitizer takes minutes over its own bookkeeping for this many mappings. */
#ifndef UCACHE_THREAD_SANITIZER
static void five_thousand_regions_need_no_thread_or_ring_each_and_leak_nothing(rig *t)
{
    enum { REGIONS = 5000 };
    static ucache_region *regions[REGIONS];
    struct rlimit files;
    OK(getrlimit(RLIMIT_NOFILE, &files));
    const rlim_t wanted = uc_max(files.rlim_cur, REGIONS + 100);
    if (setrlimit(RLIMIT_NOFILE, &(struct rlimit){wanted, uc_max(files.rlim_max, wanted)}))
        rig_cannot_run("it needs 5,100 descriptors; raise `ulimit -Hn`");
    const size_t descriptors = open_descriptors();
#ifndef SHADOW_MEMORY
    const uint64_t before_bytes = footprint_bytes();
#endif
    rig_create(t, 256 * MIB);
    const uint64_t threads = process_status("Threads");
    const ucache_region_config config = {.size = 4 * PAGE, .flags = t->placement};
    for (size_t i = 0; i < REGIONS; i++) {
        OK(ucache_map_scratch(t->cache, t->directory, &config, &regions[i]));
        load_scattered(regions[i], 2);
        OK(page_write(regions[i], 2, i + 1));
    }
    /* io_uring may start a few helpers in the kernel. */
    CHECK(process_status("Threads") < threads + 32);
    CHECK(queue_mappings() <= 2 * threads);
    CHECK(open_descriptors() <= descriptors + REGIONS + threads + 1);
#ifndef SHADOW_MEMORY
    CHECK(footprint_bytes() <= before_bytes + (256 + 256 / 20 + 8) * MIB);
#endif
    OK(ucache_check(t->cache));
    for (size_t i = 0; i < REGIONS; i++) {
        EXPECT(i + 1, page_read(regions[i], 2));
        if (i % 2) /* the cache takes the others with it */
            OK(ucache_unmap(regions[i]));
    }
    rig_destroy(t);
    EXPECT(descriptors, open_descriptors());
    EXPECT(0, uc_os_reserved_bytes());
    CHECK(queue_mappings() <= 2); /* this thread keeps its ring */
}
#endif

/* A sanitizer's shadow of this many mappings would pass the kernel's limit on their number. */
#ifndef SHADOW_MEMORY
static void the_region_past_the_limit_is_refused_until_one_is_unmapped(rig *t)
{
    rig_create(t, MIB);
    ucache_store store;
    OK(ucache_open_memory_store(PAGE, &store));
    ucache_store shared = store;
    shared.close = NULL;
    const ucache_region_config config = {.max_size = PAGE, .flags = t->placement | UCACHE_READ_ONLY};
    for (int i = 0; i < 10000; i++)
        OK(ucache_map_store(t->cache, &shared, &config, &t->region));
    ucache_region *extra;
    EXPECT(-EMFILE, ucache_map_store(t->cache, &shared, &config, &extra));
    SAYS("at most 10000 regions");
    rig_unmap(t);
    OK(ucache_map_store(t->cache, &shared, &config, &extra));
    EXPECT(0, page_read(extra, 0));
    rig_destroy(t);
    store.close(store.context);
}
#endif

static void sizes_budgets_and_thread_counts_past_the_limits_are_refused_at_once(rig *t)
{
    EXPECT(-EINVAL, ucache_create(&(ucache_config){.budget = 8 * TIB + 1}, &t->cache));
    SAYS("8 TiB");
    EXPECT(-EINVAL, ucache_create(&(ucache_config){.io_threads = 65}, &t->cache));
    SAYS("the most is 64");
    rig_create(t, 8 * MIB);
    ucache_region_config config = {.size = 64 * TIB + 1, .flags = UCACHE_CREATE | t->placement};
    EXPECT(-EFBIG, ucache_map(t->cache, t->path, &config, &t->region));
    SAYS("64 TiB");
    config.size = 0;
    config.max_size = UINT64_MAX;
    EXPECT(-EFBIG, ucache_map(t->cache, t->path, &config, &t->region));
    SAYS("max_size");
    config.max_size = 0;
    config.page_size = 4 * MIB;
    EXPECT(-EINVAL, ucache_map(t->cache, t->path, &config, &t->region));
    SAYS("up to 2 MiB");
    CHECK(access(t->path, F_OK));
}

static int64_t grow_to(ucache_region *region, uint64_t pages)
{
    return ucache_resize(region, pages * PAGE);
}

static void growing_to_8_gib_moves_no_address_and_makes_no_reader_wait(rig *t)
{
    static faulty_store store;
    rig_open_faulty(t, &store, 64, MIB / PAGE);
    const void *const base = ucache_base(t->region);
    ucache_guard optimistic, shared, exclusive, again;
    OK(ucache_latch(t->region, 255, UCACHE_SHARED, &shared));
    OK(ucache_latch(t->region, 255, UCACHE_OPTIMISTIC, &optimistic));
    OK(ucache_latch(t->region, 7, UCACHE_EXCLUSIVE, &exclusive));
    store.hold[CALL_RESIZE] = true;
    task growth;
    task_start(&growth, grow_to, t->region, 8 * GIB / PAGE);
    AWAIT(store.held || growth.done);
    for (uint64_t page = 8; page < MIB / PAGE; page++)
        EXPECT(1, page_read(t->region, page));
    store.hold[CALL_RESIZE] = false;
    OK(task_join(&growth));
    CHECK(base == ucache_base(t->region) && ucache_validate(&optimistic));
    OK(ucache_latch(t->region, 255, UCACHE_OPTIMISTIC, &again));
    CHECK(again.data == shared.data);
    EXPECT(1, stamp_of(shared.data, PAGE, 255));
    stamp(exclusive.data, PAGE, 7, 2);
    ucache_unlatch(&exclusive);
    ucache_unlatch(&shared);
    EXPECT(0, page_read(t->region, 8 * GIB / PAGE - 1));
    rig_unmap(t);
    EXPECT(8 * GIB, file_size(t->path));
    EXPECT(2, file_stamp(t->path, 7, PAGE));
}

static const char *_Atomic failing_call;

static int fail_one_call(const char *call)
{
    return strcmp(call, failing_call) ? 0 : -ENOMEM;
}

static void a_failed_grow_changes_nothing(rig *t)
{
    file_write_stamped(t->path, MIB / PAGE, PAGE, 1);
    rig_create(t, 64 * PAGE);
    rig_map(t, (ucache_region_config){.max_size = 64 * MIB});
    OK(page_write(t->region, 3, 2));
    ucache_guard guard;
    OK(ucache_latch(t->region, 3, UCACHE_SHARED, &guard));
    EXPECT(-EFBIG, ucache_resize(t->region, 64 * MIB + 1));
    static const char *const calls[] = {"mprotect", "fstat", "ftruncate"};
    for (size_t i = t->placement ? 1 : 0; i < COUNT_OF(calls); i++) {
        failing_call = calls[i];
        uc_test_fault = fail_one_call;
        EXPECT(-ENOMEM, ucache_resize(t->region, 64 * MIB));
        uc_test_fault = NULL;
        SAYS(t->path);
        EXPECT(MIB, ucache_size(t->region));
        EXPECT(MIB, file_size(t->path));
        EXPECT(-ERANGE, page_read(t->region, MIB / PAGE));
        CHECK(ucache_validate(&guard));
        EXPECT(2, stamp_of(guard.data, PAGE, 3));
    }
    ucache_unlatch(&guard);
    OK(ucache_resize(t->region, 64 * MIB));
    EXPECT(0, page_read(t->region, 64 * MIB / PAGE - 1));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
#ifndef UCACHE_THREAD_SANITIZER
        EACH_PLACEMENT(five_thousand_regions_need_no_thread_or_ring_each_and_leak_nothing),
#endif
#ifndef SHADOW_MEMORY
        EACH_PLACEMENT(the_region_past_the_limit_is_refused_until_one_is_unmapped),
#endif
        EACH_PLACEMENT(sizes_budgets_and_thread_counts_past_the_limits_are_refused_at_once),
        EACH_PLACEMENT(growing_to_8_gib_moves_no_address_and_makes_no_reader_wait),
        EACH_PLACEMENT(a_failed_grow_changes_nothing),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
