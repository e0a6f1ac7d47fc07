/* What the library adds to the process: resident memory, page tables, locked memory and core dumps. A test that
 * measures runs in a child, so that it inherits no freed memory from another. */
#include "host.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

static const void *table_of(const ucache_region *region)
{
    return ((const struct ucache_region_head *)(const void *)region)->states;
}

static const void *address_of(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    OK(ucache_latch(region, page, UCACHE_OPTIMISTIC, &guard));
    return guard.data;
}

/* Looks twice, since memory that is given back is mapped afresh. */
static void expect_flag_on_pages_and_tables(rig *t, const char *flag)
{
    rig_create(t, 16 * MIB);
    rig_map(t, (ucache_region_config){.size = 64 * MIB});
    for (int look = 0; look < 2; look++) {
        CHECK(mapping_has_flag(address_of(t->region, 1000), flag));
        CHECK(mapping_has_flag(table_of(t->region), flag));
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
        OK(ucache_set_budget(t->cache, PAGE));
        OK(ucache_set_budget(t->cache, 16 * MIB));
    }
}

static void reservations_are_left_out_of_core_dumps(rig *t)
{
    expect_flag_on_pages_and_tables(t, " dd");
}

static void the_kernel_may_not_widen_a_page_to_a_huge_one(rig *t)
{
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK))
        rig_cannot_run("the kernel has no huge pages");
    expect_flag_on_pages_and_tables(t, " nh");
}

static void three_quarters_of_a_4_mib_budget_holds_pages(rig *t)
{
    for (size_t page_size = PAGE; page_size <= MIB; page_size *= 4) {
        rig_create(t, 4 * MIB);
        rig_map(t, (ucache_region_config){.page_size = page_size, .size = 256 * MIB});
        for (uint64_t page = 0; page < 3 * MIB / page_size; page++)
            OK(ucache_pin(t->region, page * 61, 1));
        rig_destroy(t);
    }
}

/* A retired span's words go back to zero, and the versions that they held must not come round again. */
static void a_version_does_not_return_after_its_table_was_given_back(rig *t)
{
    rig_open(t, 64, 4);
    ucache_guard stale[8];
    for (size_t i = 0; i < COUNT_OF(stale); i++) {
        OK(ucache_latch(t->region, 1, UCACHE_OPTIMISTIC, &stale[i]));
        for (size_t older = 0; older <= i; older++)
            EXPECT(older == i, ucache_validate(&stale[older]));
        const uint64_t table_bytes = rig_stats(t).table_bytes;
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
        CHECK(rig_stats(t).table_bytes < table_bytes);
    }
}

#ifndef SHADOW_MEMORY
static uint64_t baseline_bytes;

static void expect_growth_at_most(uint64_t bytes)
{
    const uint64_t now = footprint_bytes();
    EXPECT(bytes, uc_max(bytes, now - uc_min(now, baseline_bytes)));
}

static void expect_within_budget(const ucache *cache)
{
    expect_growth_at_most(ucache_budget(cache) + ucache_budget(cache) / 20 + 8 * MIB);
}

static void open_measured(rig *t, size_t budget, ucache_region_config config)
{
    baseline_bytes = footprint_bytes();
    rig_create(t, budget);
    rig_map(t, config);
}

/* Reads random pages of a sparse file. Holes cost the device nothing, and fill memory as any page does. */
static void churn(ucache_region *region, uint64_t count, uint64_t *random)
{
    const uint64_t pages = ucache_size(region) / ucache_page_size(region);
    for (uint64_t i = 0; i < count; i++) {
        OK(ucache_ensure_cached(region, rig_random(random) % pages, 1));
        if (i % (count / 16 + 1) == 0)
            expect_within_budget(ucache_cache_of(region));
    }
    expect_within_budget(ucache_cache_of(region));
}

CHILD_TEST(memory_stays_within_the_budget_at_any_page_size)
{
    static const size_t sizes[] = {4 * KIB, 12 * KIB, 64 * KIB, MIB + 4 * KIB, 2 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        open_measured(t, 32 * MIB, (ucache_region_config){.page_size = sizes[i], .size = GIB});
        churn(t->region, 128 * MIB / sizes[i], &t->random);
        CHECK(rig_stats(t).resident_bytes >= 24 * MIB);
        rig_destroy(t);
    }
}

CHILD_TEST(memory_moves_between_placements_and_page_sizes_within_one_budget)
{
    open_measured(t, 32 * MIB, (ucache_region_config){0});
    enum { REGIONS = 4 };
    ucache_region *regions[REGIONS];
    for (size_t i = 0; i < REGIONS; i++) {
        const ucache_region_config config = {
            .page_size = i < 2 ? PAGE : 48 * KIB, .size = GIB, .flags = i % 2 ? UCACHE_POOLED : 0};
        OK(ucache_map_scratch(t->cache, t->directory, &config, &regions[i]));
    }
    for (size_t turn = 0; turn < 2 * REGIONS; turn++) {
        ucache_region *const region = regions[turn % REGIONS];
        churn(region, 48 * MIB / ucache_page_size(region), &t->random);
    }
}

CHILD_TEST(a_smaller_budget_gives_memory_back_at_once)
{
    open_measured(t, 128 * MIB, (ucache_region_config){.size = 16 * GIB});
    load_scattered(t->region, 64); /* a ring may now hold frames as registered buffers */
    churn(t->region, 32 * KIB, &t->random);
    CHECK(footprint_bytes() > baseline_bytes + 96 * MIB);
    for (size_t budget = 32 * MIB; budget >= 2 * MIB; budget /= 4) {
        OK(ucache_set_budget(t->cache, budget));
        expect_within_budget(t->cache);
        CHECK(process_status("VmPin") * KIB <= budget);
        churn(t->region, 2 * KIB, &t->random);
    }
}

typedef struct crowd {
    rig *t;
    pthread_barrier_t all_loaded;
} crowd;

static void load_in_a_crowd(void *context, size_t index)
{
    crowd *const c = context;
    uint64_t random = c->t->random + index * 7919, pages[32];
    for (int round = 0; round < 10; round++) {
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            pages[i] = rig_random(&random) % (GIB / PAGE);
        OK(ucache_ensure_cached_list(c->t->region, pages, COUNT_OF(pages)));
        OK(page_write(c->t->region, pages[0], 1));
    }
    pthread_barrier_wait(&c->all_loaded);
    if (!index)
        expect_within_budget(c->t->cache);
    pthread_barrier_wait(&c->all_loaded);
}

CHILD_TEST(memory_stays_within_the_budget_with_64_threads)
{
    open_measured(t, 16 * MIB, (ucache_region_config){.size = GIB});
    crowd c = {.t = t};
    OK(pthread_barrier_init(&c.all_loaded, NULL, 64));
    run_threads(64, load_in_a_crowd, &c);
    OK(ucache_discard(t->region, 0, UCACHE_ALL));
}

CHILD_TEST(mapping_a_sparse_tebibyte_reads_nothing_and_adds_at_most_8_mib)
{
    open_measured(t, 32 * MIB, (ucache_region_config){.size = TIB});
    expect_growth_at_most(8 * MIB);
    EXPECT(0, rig_stats(t).read_bytes);
}

CHILD_TEST(a_hundred_thousand_pages_scattered_over_a_tebibyte_stay_within_the_budget)
{
    open_measured(t, 32 * MIB, (ucache_region_config){.size = TIB});
    ucache_guard stale;
    OK(ucache_latch(t->region, 12345, UCACHE_OPTIMISTIC, &stale));
    OK(ucache_evict(t->region, 12345, 1));
    const size_t mappings = count_mappings("");
    churn(t->region, 100000, &t->random);
    CHECK(count_mappings("") < mappings + 100);
    EXPECT(0, page_read(t->region, 12345));
    CHECK(!ucache_validate(&stale));
}

CHILD_TEST(tables_for_one_page_in_every_2_mib_count_toward_the_budget_and_are_given_back)
{
    open_measured(t, 32 * MIB, (ucache_region_config){.size = 64 * GIB});
    const uint64_t empty_table_bytes = rig_stats(t).table_bytes;
    for (uint64_t page = 0; page < 64 * GIB / PAGE; page += 2 * MIB / PAGE)
        EXPECT(0, page_read(t->region, page));
    expect_within_budget(t->cache);
    const ucache_stats stats = rig_stats(t);
    CHECK(stats.table_bytes > stats.resident_bytes);
    expect_growth_at_most(stats.resident_bytes + stats.table_bytes + 6 * MIB);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(empty_table_bytes, rig_stats(t).table_bytes);
    OK(ucache_set_budget(t->cache, PAGE)); /* a pool keeps its free frames until then */
    expect_growth_at_most(4 * MIB);
}

static long page_faults(void)
{
    struct rusage usage;
    OK(getrusage(RUSAGE_SELF, &usage));
    return usage.ru_minflt;
}

/* A walk over the state words of this file would fault in half a million pages of them. */
static void sync_eviction_and_unmap_touch_only_what_is_resident(rig *t)
{
    rig_create(t, 32 * MIB);
    rig_map(t, (ucache_region_config){.size = TIB});
    const long before = page_faults();
    for (uint64_t step = 1; step <= 3; step++) {
        for (uint64_t page = 0; page < TIB / PAGE; page += TIB / PAGE / 8)
            OK(page_write(t->region, page, step));
        OK(step == 1   ? ucache_sync(t->region, 0, UCACHE_ALL)
           : step == 2 ? ucache_evict(t->region, 0, UCACHE_ALL)
                       : ucache_unmap(t->region));
        EXPECT(step, file_stamp(t->path, TIB / PAGE / 8 * 7, PAGE));
    }
    CHECK(page_faults() - before < 2000);
}

static void use_after_locking(rig *t)
{
    const size_t mappings = count_mappings("");
    OK(ucache_resize(t->region, 256 * MIB));
    expect_within_budget(t->cache);
    write_pages(t->region, 64, 1);
    churn(t->region, 4 * KIB, &t->random);
    CHECK(count_mappings("") < mappings + 100); /* the kernel allows a process about 65,000 */
    expect_pages(t->region, 64, 1);
}

static void lock_then_map(rig *t)
{
    /* Only a privileged process may lock all that it has already. */
    CHECK(!mlockall(MCL_CURRENT | MCL_FUTURE) || !mlockall(MCL_FUTURE));
    open_measured(t, 4 * MIB, (ucache_region_config){.size = 64 * MIB});
    expect_growth_at_most(8 * MIB);
    use_after_locking(t);
}

CHILD_TEST(mlockall_before_mapping_populates_nothing_and_the_budget_holds)
{
    lock_then_map(t);
}

CHILD_TEST(mlockall_works_without_privileges_in_8_mib_of_locked_memory)
{
    set_limit(RLIMIT_MEMLOCK, 8 * MIB);
    drop_privileges(t);
    lock_then_map(t);
}

/* The call itself fills whatever is writable by then, as it does any mapping, so the region starts small. */
CHILD_TEST(after_a_late_mlockall_growth_populates_nothing_and_eviction_works)
{
    open_measured(t, 4 * MIB, (ucache_region_config){.size = 2 * MIB, .max_size = 256 * MIB});
    const void *const first_page = address_of(t->region, 0);
    const uint64_t unlocked_bytes = footprint_bytes();
    if (mlockall(MCL_CURRENT | MCL_FUTURE)) /* unprivileged: the same, on as much as is allowed */
        OK(syscall(SYS_mlock2, first_page, 4 * MIB, MLOCK_ONFAULT));
    baseline_bytes += footprint_bytes() - unlocked_bytes;
    use_after_locking(t);
}

CHILD_TEST(a_late_mlockall_on_fault_keeps_the_budget)
{
    open_measured(t, 4 * MIB, (ucache_region_config){.size = 256 * MIB});
    const void *const first_page = address_of(t->region, 0);
    if (mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT))
        OK(syscall(SYS_mlock2, first_page, 4 * MIB, MLOCK_ONFAULT));
    use_after_locking(t);
}

/* A late mlockall fills what VmData counts: private writable mappings. A pool's links grow with RAM. */
static void a_small_file_makes_little_memory_writable_whatever_its_max_size(rig *t)
{
    rig_create(t, 4 * MIB);
    const uint64_t before_kib = process_status("VmData");
    rig_map(t, (ucache_region_config){.size = MIB});
    CHECK((process_status("VmData") - before_kib) * KIB < 16 * MIB + uc_os_ram_bytes() / 256);
}
#endif

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
#ifndef SHADOW_MEMORY
        EACH_PLACEMENT(memory_stays_within_the_budget_at_any_page_size),
        ONCE(memory_moves_between_placements_and_page_sizes_within_one_budget),
        EACH_PLACEMENT(a_smaller_budget_gives_memory_back_at_once),
        EACH_ENGINE(memory_stays_within_the_budget_with_64_threads),
        EACH_PLACEMENT(mapping_a_sparse_tebibyte_reads_nothing_and_adds_at_most_8_mib),
        EACH_PLACEMENT(a_hundred_thousand_pages_scattered_over_a_tebibyte_stay_within_the_budget),
        EACH_PLACEMENT(tables_for_one_page_in_every_2_mib_count_toward_the_budget_and_are_given_back),
        EACH_PLACEMENT(mlockall_before_mapping_populates_nothing_and_the_budget_holds),
        EACH_ENGINE(mlockall_works_without_privileges_in_8_mib_of_locked_memory),
        EACH_PLACEMENT(after_a_late_mlockall_growth_populates_nothing_and_eviction_works),
        EACH_PLACEMENT(a_late_mlockall_on_fault_keeps_the_budget),
        EACH_PLACEMENT(a_small_file_makes_little_memory_writable_whatever_its_max_size),
        EACH_PLACEMENT(sync_eviction_and_unmap_touch_only_what_is_resident),
#endif
        EACH_PLACEMENT(reservations_are_left_out_of_core_dumps),
        EACH_PLACEMENT(the_kernel_may_not_widen_a_page_to_a_huge_one),
        EACH_PLACEMENT(three_quarters_of_a_4_mib_budget_holds_pages),
        EACH_PLACEMENT(a_version_does_not_return_after_its_table_was_given_back),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
