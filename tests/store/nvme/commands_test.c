/* Which commands carry the pages, as counted by the kernel. */
#include "guest_rig.h"

#include "src/os/os.h"

#include <fcntl.h>

static const ucache_region_config strict = {.flags = UCACHE_NVME_STRICT};
static atomic_int fixed_commands, plain_commands;

/* The first use of a thread's ring sends an entry that is no command. */
static void map_and_count(rig *t, const char *path, ucache_region_config config)
{
    events_start();
    OK(guest_map(t, path, config));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    events_reset();
}

static void expect_only_commands(uint64_t count)
{
    EXPECT(0, events_seen(BIOS));
    EXPECT(0, events_seen(IOCTLS));
    EXPECT(count, events_seen(RING_ENTRIES));
    EXPECT(count, events_seen(COMMANDS));
    events_reset();
}

static void the_format_comes_from_the_device(rig *t)
{
    const char *const paths[] = {"/drive/plain-node", "/drive/plain", "/drive/big-node", "/drive/big"};
    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        OK(guest_map(t, paths[i], (ucache_region_config){.flags = i % 2 ? UCACHE_NVME : 0}));
        const ucache_store_info info = guest_store_info(t);
        assert_string_equal("nvme", info.engine);
        assert_string_equal("", info.reason);
        EXPECT(i < 2 ? 512 : 4096, info.alignment);
        EXPECT(i >= 2 ? 32 * KIB : guest_is_linux_6_1() ? 127 * PAGE : 128 * PAGE, info.max_transfer_bytes);
        EXPECT(32 * MIB, ucache_size(t->region));
        EXPECT(-ENOTSUP, ucache_resize(t->region, 64 * MIB));
        rig_unmap(t);
    }
}

static void a_block_device_takes_the_block_layer_unless_asked(rig *t)
{
    map_and_count(t, "/drive/big", (ucache_region_config){0});
    CHECK(guest_store_info(t).direct_io);
    assert_string_equal("uring", guest_store_info(t).engine);
    EXPECT(32 * MIB, ucache_size(t->region));
    guest_write_pages(t, 8000, 192, 3);
    guest_expect_pages(t, 8000, 192, 3);
    CHECK(events_seen(BIOS) >= 2);
    rig_unmap(t);
    OK(guest_map(t, "/drive/big-node", strict));
    guest_expect_pages(t, 8000, 192, 3);
}

static void a_miss_is_one_command_and_one_system_call(rig *t)
{
    map_and_count(t, "/drive/plain", strict);
    guest_write_pages(t, 77, 1, 4);
    expect_only_commands(1);
    EXPECT(4, page_read(t->region, 77));
    EXPECT(1, events_seen(RING_CALLS));
    expect_only_commands(1);
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    expect_only_commands(1);
}

static void neighbours_share_a_command_and_a_list_shares_system_calls(rig *t)
{
    map_and_count(t, "/drive/plain-node", strict);
    guest_write_pages(t, 0, 64, 5);
    expect_only_commands(1);
    uint64_t pages[32];
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        pages[i] = 2 * i;
    OK(ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
    CHECK(events_seen(RING_CALLS) <= 8);
    expect_only_commands(32);
    guest_expect_pages(t, 0, 64, 5);
}

static void large_pages_are_split_at_the_transfer_limit(rig *t)
{
    const ucache_region_config config = {.page_size = 2 * MIB, .flags = UCACHE_NVME_STRICT, .length = 6 * MIB};
    map_and_count(t, "/drive/plain", config);
    guest_write_pages(t, 0, 1, 6);
    expect_only_commands(guest_is_linux_6_1() ? 5 : 4);
    guest_expect_pages(t, 0, 1, 6);
    rig_unmap(t);
    /* More commands than a ring holds. */
    map_and_count(t, "/drive/big", config);
    guest_write_pages(t, 0, 3, 7);
    guest_expect_pages(t, 0, 3, 7);
    EXPECT(0, events_seen(BIOS) + events_seen(IOCTLS));
    rig_unmap(t);
    EXPECT(7, file_stamp("/drive/big", 2, 2 * MIB));
}

static int count_buffers(const char *call)
{
    fixed_commands += strcmp(call, "nvme_fixed_result") == 0;
    plain_commands += strcmp(call, "nvme_result") == 0;
    return 0;
}

static void *read_every_eighth(void *region)
{
    for (uint64_t page = 0; page < 64; page += 8)
        EXPECT(8, page_read(region, page));
    return NULL;
}

static void pool_frames_go_as_registered_buffers_and_area_pages_never(rig *t)
{
    rig_create(t, 64 * MIB);
    map_and_count(t, "/drive/plain", strict);
    guest_write_pages(t, 0, 64, 8);
    events_reset();
    fixed_commands = plain_commands = 0;
    uc_test_fault = count_buffers;
    pthread_t reader; /* a new one of the library's own, whose ring has been refused nothing yet */
    OK(uc_os_start_thread(&reader, read_every_eighth, t->region));
    OK(pthread_join(reader, NULL));
    uc_test_fault = NULL;
    /* Linux 6.1 holds all the pages of the buffer against the command's limit. Then we stop asking. */
    const bool refused = t->placement && guest_is_linux_6_1();
    EXPECT(refused ? 1 : t->placement ? 8 : 0, fixed_commands);
    EXPECT(8, fixed_commands + plain_commands);
    EXPECT(refused, events_seen(IOCTLS));
}

static uint64_t nvme_interrupts(void)
{
    FILE *const file = fopen("/proc/interrupts", "re");
    CHECK(file);
    uint64_t total = 0;
    for (char line[256], *next; fgets(line, sizeof line, file);)
        if (strstr(line, "nvme")) {
            total += strtoull(strchr(line, ':') + 1, &next, 10);
            total += strtoull(next, NULL, 10);
        }
    fclose(file);
    return total;
}

static void polling_takes_no_interrupts_or_is_reported_as_off(rig *t)
{
    OK(guest_map(t, "/drive/plain", (ucache_region_config){.flags = UCACHE_NVME_POLL}));
    const uint64_t before = nvme_interrupts();
    guest_write_pages(t, 0, 64, 9);
    for (uint64_t page = 64; page--;)
        EXPECT(9, page_read(t->region, page));
    const ucache_store_info info = guest_store_info(t);
    assert_string_equal(guest_is_linux_6_1() ? "nvme" : "nvme-polled", info.engine);
    EXPECT(guest_is_linux_6_1(), nvme_interrupts() > before);
    EXPECT(guest_is_linux_6_1(), strstr(info.reason, "can crash Linux") != NULL);
    rig_unmap(t);
    EXPECT(
        guest_is_linux_6_1() ? -ENOTSUP : 0,
        guest_map(t, "/drive/plain", (ucache_region_config){.flags = UCACHE_NVME_POLL | UCACHE_NVME_STRICT}));
}

static int64_t start_loads(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    EXPECT(-EAGAIN, ucache_latch(region, page, UCACHE_SHARED | UCACHE_NOWAIT, &guard));
    return ucache_prefetch(region, 0, page);
}

static void loads_finish_after_the_thread_that_asked_has_exited(rig *t)
{
    OK(guest_map(t, "/drive/plain", (ucache_region_config){.flags = UCACHE_NVME_POLL}));
    guest_write_pages(t, 0, 512, 10);
    task asker;
    task_start(&asker, start_loads, t->region, 511);
    OK(task_join(&asker));
    for (uint64_t page = 0; page < 512; page++)
        AWAIT(ucache_is_cached(t->region, page));
    guest_expect_pages(t, 0, 512, 10);
}

static void the_kernels_cache_and_ours_agree_at_map_and_unmap(rig *t)
{
    uint64_t data[PAGE / 8];
    const int other = open("/drive/plain", O_RDWR | O_CLOEXEC);
    stamp(data, PAGE, 5, 11);
    EXPECT(PAGE, pwrite(other, data, PAGE, 5 * PAGE));
    const int node = open("/drive/plain-node", O_RDWR | O_CLOEXEC);
    rig_create(t, MIB);
    OK(ucache_map_fd(t->cache, node, NULL, &t->region));
    EXPECT(11, page_read(t->region, 5));
    OK(page_write(t->region, 5, 12));
    rig_unmap(t);
    EXPECT(12, file_stamp("/drive/plain", 5, PAGE));
    OK(close(node) | close(other));
}

static void a_range_of_odd_blocks_leaves_its_neighbours_alone(rig *t)
{
    static char before[4 * PAGE], after[4 * PAGE];
    const size_t offset = 3 * 512, length = 2 * PAGE + 512;
    const int other = open("/drive/plain", O_RDWR | O_CLOEXEC);
    memset(before, 'n', sizeof before);
    EXPECT(sizeof before, pwrite(other, before, sizeof before, 0));
    OK(guest_map(t, "/drive/plain-node", (ucache_region_config){.offset = offset, .length = length}));
    memset(before + offset, 'w', length);
    EXPECT(length, ucache_write(t->region, before + offset, length, 0));
    rig_unmap(t);
    EXPECT(sizeof after, pread(other, after, sizeof after, 0));
    assert_memory_equal(before, after, sizeof after);
    OK(close(other));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(the_format_comes_from_the_device),
        EACH_PLACEMENT(a_block_device_takes_the_block_layer_unless_asked),
        EACH_PLACEMENT(a_miss_is_one_command_and_one_system_call),
        EACH_PLACEMENT(neighbours_share_a_command_and_a_list_shares_system_calls),
        EACH_PLACEMENT(large_pages_are_split_at_the_transfer_limit),
        EACH_PLACEMENT(pool_frames_go_as_registered_buffers_and_area_pages_never),
        EACH_PLACEMENT(polling_takes_no_interrupts_or_is_reported_as_off),
        EACH_PLACEMENT(loads_finish_after_the_thread_that_asked_has_exited),
        ONCE(the_kernels_cache_and_ours_agree_at_map_and_unmap),
        EACH_PLACEMENT(a_range_of_odd_blocks_leaves_its_neighbours_alone),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
