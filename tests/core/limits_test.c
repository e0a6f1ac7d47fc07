/* Hosts that limit address space, memory or file size, and hosts with a larger OS page. */
#include "host.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

static void use_default_regions(rig *t, size_t count)
{
    OK(ucache_create(NULL, &t->cache));
    for (size_t i = 0; i < count; i++) {
        snprintf(t->path, sizeof t->path, "%s/%zu", t->directory, i);
        rig_map(t, (ucache_region_config){0});
        OK(ucache_resize(t->region, MIB));
        round_trip(t->region, i ? 4 : MIB / PAGE, i + 1);
    }
}

/* Valgrind runs this one too. */
static void defaults_work_untuned(rig *t)
{
    use_default_regions(t, 12);
}

/* Writes a file of a pretended /proc or /sys, inside the test's folder. */
static void pretend(rig *t, const char *name, const char *text)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s%s", t->directory, name);
    for (char *slash = path + strlen(t->directory); (slash = strchr(slash + 1, '/')); *slash = '/') {
        *slash = '\0';
        CHECK(!mkdir(path, 0700) || errno == EEXIST);
    }
    FILE *const file = fopen(path, "we");
    CHECK(file && fputs(text, file) >= 0);
    OK(fclose(file));
}

static void create_in_pretended_host(rig *t)
{
    uc_test_root = t->directory;
    OK(ucache_create(NULL, &t->cache));
    uc_test_root = "";
}

static void expect_memory_limit(rig *t, size_t bytes)
{
    create_in_pretended_host(t);
    ucache_cache_info info;
    OK(ucache_describe_cache(t->cache, &info));
    EXPECT(bytes, info.memory_limit);
    CHECK(info.budget >= bytes / 8 && info.budget <= bytes / 2);
    rig_destroy(t);
}

static void the_default_budget_is_below_the_tightest_cgroup_v2_limit(rig *t)
{
    pretend(t, "/proc/self/cgroup", "0::/outer/pod:1/inner\n");
    pretend(t, "/sys/fs/cgroup/outer/pod:1/inner/memory.max", "max\n");
    expect_memory_limit(t, uc_os_ram_bytes());
    pretend(t, "/sys/fs/cgroup/outer/pod:1/inner/memory.max", "134217728\n");
    pretend(t, "/sys/fs/cgroup/sibling/memory.max", "1048576\n");
    expect_memory_limit(t, 128 * MIB);
    pretend(t, "/sys/fs/cgroup/outer/memory.max", "67108864\n");
    expect_memory_limit(t, 64 * MIB);
    pretend(t, "/sys/fs/cgroup/outer/pod:1/memory.high", "33554432\n");
    expect_memory_limit(t, 32 * MIB);
}

static void the_default_budget_is_below_the_tightest_cgroup_v1_limit(rig *t)
{
    pretend(t, "/proc/self/cgroup", "5:cpu,cpuacct:/other\n4:memory:/outer/inner\n0::/\n");
    pretend(t, "/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n");
    pretend(t, "/sys/fs/cgroup/memory/other/memory.limit_in_bytes", "1048576\n");
    expect_memory_limit(t, uc_os_ram_bytes());
    pretend(t, "/sys/fs/cgroup/memory/outer/inner/memory.limit_in_bytes", "134217728\n");
    expect_memory_limit(t, 128 * MIB);
    pretend(t, "/sys/fs/cgroup/memory/outer/memory.limit_in_bytes", "67108864\n");
    expect_memory_limit(t, 64 * MIB);
}

static void a_container_that_sees_its_own_group_as_the_root_finds_its_limit(rig *t)
{
    pretend(t, "/proc/self/cgroup", "4:memory:/containers/4f2a\n");
    pretend(t, "/sys/fs/cgroup/memory/memory.limit_in_bytes", "134217728\n");
    expect_memory_limit(t, 128 * MIB);
    pretend(t, "/proc/self/cgroup", "0::/\n");
    pretend(t, "/sys/fs/cgroup/memory.max", "67108864\n");
    expect_memory_limit(t, 64 * MIB);
}

/* A pod's path is long, and version 1 repeats it for each controller. */
static void a_limit_is_found_behind_many_long_cgroup_lines(rig *t)
{
    char text[16 * KIB];
    size_t used = 0;
    for (int line = 0; line < 14; line++)
        used += (size_t)snprintf(text + used, sizeof text - used, "%d:pids:/%0400d\n", line + 2, line);
    snprintf(text + used, sizeof text - used, "1:memory:/inner\n");
    pretend(t, "/proc/self/cgroup", text);
    pretend(t, "/sys/fs/cgroup/memory/inner/memory.limit_in_bytes", "67108864\n");
    expect_memory_limit(t, 64 * MIB);
}

static void without_readable_cgroups_the_limit_is_ram(rig *t)
{
    expect_memory_limit(t, uc_os_ram_bytes());
    pretend(t, "/proc/self/cgroup", "nonsense\n:\n0::/\n");
    pretend(t, "/sys/fs/cgroup/memory.max", "plenty\n");
    expect_memory_limit(t, uc_os_ram_bytes());
}

#ifndef SHADOW_MEMORY
static void expect_host_can_map(size_t bytes, int protection)
{
    void *const memory = mmap(NULL, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    CHECK(memory != MAP_FAILED);
    OK(munmap(memory, bytes));
}

CHILD_TEST(defaults_work_in_4_gib_of_address_space_and_leave_the_host_some)
{
    set_limit(RLIMIT_AS, 4 * GIB);
    use_default_regions(t, 40);
    CHECK(ucache_budget(t->cache) <= 2 * GIB);
    expect_host_can_map(512 * MIB, PROT_NONE);
}

CHILD_TEST(defaults_work_under_a_data_limit_and_leave_the_host_most_of_it)
{
    set_limit(RLIMIT_DATA, 256 * MIB);
    use_default_regions(t, 12);
    expect_host_can_map(128 * MIB, PROT_READ | PROT_WRITE);
}

CHILD_TEST(a_request_past_the_address_limit_names_the_size_and_the_setting)
{
    set_limit(RLIMIT_AS, 4 * GIB);
    rig_create(t, 8 * GIB);
    ucache_region_config config = {.max_size = 16 * TIB, .flags = UCACHE_CREATE | UCACHE_POOLED};
    EXPECT(-ENOMEM, ucache_map(t->cache, t->path, &config, &t->region));
    SAYS("budget of 8589934592");
    SAYS("ulimit -v");
    OK(ucache_set_budget(t->cache, MIB));
    config.flags = UCACHE_CREATE | t->placement;
    EXPECT(-ENOMEM, ucache_map(t->cache, t->path, &config, &t->region));
    SAYS("max_size of 17592186044416");
    SAYS("ulimit -v");
    rig_map(t, (ucache_region_config){.size = MIB});
    round_trip(t->region, 16, 1);
}

/* Strict overcommit charges what VmData counts: private writable mappings, touched or not. */
static void under_strict_overcommit_empty_regions_charge_a_small_share_of_ram(rig *t)
{
    pretend(t, "/proc/sys/vm/overcommit_memory", "2\n");
    create_in_pretended_host(t);
    const uint64_t before_kib = process_status("VmData");
    for (int i = 0; i < 20; i++)
        OK(ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.flags = t->placement},
                              &t->region));
    CHECK((process_status("VmData") - before_kib) * KIB < uc_os_ram_bytes() / 8);
    OK(ucache_resize(t->region, MIB));
    round_trip(t->region, 16, 1);
}
#endif

/* SIGXFSZ keeps its default action, which would end the child. */
CHILD_TEST(the_file_size_limit_gives_an_error_and_no_signal)
{
    rig_open(t, 64, 32);
    write_pages(t->region, 32, 2);
    struct rlimit before;
    OK(getrlimit(RLIMIT_FSIZE, &before));
    set_limit(RLIMIT_FSIZE, 16 * PAGE);
    const int grown = ucache_resize(t->region, 64 * PAGE), synced = ucache_sync(t->region, 0, UCACHE_ALL);
    set_limit(RLIMIT_FSIZE, before.rlim_cur); /* before any report, which may go to a long file */
    EXPECT(-EFBIG, grown);
    EXPECT(-EFBIG, synced);
    SAYS("ulimit -f");
    EXPECT(32 * PAGE, ucache_size(t->region));
    EXPECT(16 * PAGE, rig_stats(t).dirty_bytes);
    rig_unmap(t);
    for (uint64_t page = 0; page < 32; page++)
        EXPECT(2, file_stamp(t->path, page, PAGE));
}

static void neighbours_survive_eviction_on_a_larger_os_page(rig *t)
{
    for (uc_test_page_size = 16 * KIB; uc_test_page_size <= 64 * KIB; uc_test_page_size *= 4)
        for (size_t multiple = 1; multiple <= 3; multiple += 2) {
            const size_t page_size = multiple * uc_test_page_size;
            file_write_stamped(t->path, 48, page_size, 1);
            rig_create(t, 16 * page_size);
            rig_map(t, (ucache_region_config){.page_size = multiple > 1 ? page_size : 0});
            EXPECT(page_size, ucache_page_size(t->region));
            write_pages(t->region, 3, 2);
            OK(ucache_evict(t->region, 1, 1));
            CHECK(ucache_is_cached(t->region, 0) && ucache_is_cached(t->region, 2));
            expect_pages(t->region, 3, 2);
            round_trip(t->region, 48, 3);
            write_pages(t->region, 48, 4);
            OK(ucache_set_budget(t->cache, 4 * page_size));
            OK(ucache_resize(t->region, 40 * page_size));
            expect_pages(t->region, 40, 4);
            rig_destroy(t);
        }
    uc_test_page_size = 0;
}

static void a_page_size_that_splits_an_os_page_is_refused_at_map(rig *t)
{
    uc_test_page_size = 16 * KIB;
    rig_create(t, MIB);
    static const size_t sizes[] = {512, 4 * KIB, 12 * KIB, 24 * KIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        const ucache_region_config config = {.page_size = sizes[i], .flags = UCACHE_CREATE | t->placement};
        EXPECT(-EINVAL, ucache_map(t->cache, t->path, &config, &t->region));
        SAYS("multiple of the OS page, 16384");
    }
    CHECK(access(t->path, F_OK));
    rig_destroy(t);
    uc_test_page_size = 0;
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(defaults_work_untuned),
        ONCE(the_default_budget_is_below_the_tightest_cgroup_v2_limit),
        ONCE(the_default_budget_is_below_the_tightest_cgroup_v1_limit),
        ONCE(a_container_that_sees_its_own_group_as_the_root_finds_its_limit),
        ONCE(a_limit_is_found_behind_many_long_cgroup_lines),
        ONCE(without_readable_cgroups_the_limit_is_ram),
#ifndef SHADOW_MEMORY
        EACH_PLACEMENT(defaults_work_in_4_gib_of_address_space_and_leave_the_host_some),
        EACH_PLACEMENT(defaults_work_under_a_data_limit_and_leave_the_host_most_of_it),
        EACH_PLACEMENT(a_request_past_the_address_limit_names_the_size_and_the_setting),
        EACH_PLACEMENT(under_strict_overcommit_empty_regions_charge_a_small_share_of_ram),
#endif
        EACH_ENGINE(the_file_size_limit_gives_an_error_and_no_signal),
        EACH_PLACEMENT(neighbours_survive_eviction_on_a_larger_os_page),
        EACH_PLACEMENT(a_page_size_that_splits_an_os_page_is_refused_at_map),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
