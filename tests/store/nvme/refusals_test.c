/* What must not be mapped or written, and what is said instead. guest.sh picks tests by their prefix. */
#include "guest_rig.h"

#include <fcntl.h>
#include <linux/dm-ioctl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

static int map_with(rig *t, const char *path, unsigned flags)
{
    return guest_map(t, path, (ucache_region_config){.flags = flags});
}

static void expect_fallback(rig *t, const char *path, const char *reason, int strict_error)
{
    OK(map_with(t, path, UCACHE_NVME));
    const ucache_store_info info = guest_store_info(t);
    CHECK(info.direct_io && strncmp(info.engine, "nvme", 4) != 0 && strstr(info.reason, reason));
    guest_write_pages(t, 0, 8, 2);
    guest_expect_pages(t, 0, 8, 2);
    rig_unmap(t);
    const size_t descriptors = open_descriptors();
    EXPECT(strict_error, map_with(t, path, UCACHE_NVME_STRICT));
    SAYS(reason);
    EXPECT(descriptors, open_descriptors());
}

static void root_a_format_with_metadata_is_refused(rig *t)
{
    EXPECT(-ENOTSUP, map_with(t, "/drive/metadata-node", 0));
    SAYS("8 bytes of metadata a block, with protection information");
    expect_fallback(t, "/drive/metadata", "metadata", -ENOTSUP);
}

static void root_a_zoned_namespace_is_refused(rig *t)
{
    EXPECT(-ENOTSUP, map_with(t, "/drive/zoned-node", 0));
    SAYS("zoned");
}

static void root_another_engine_has_no_passthrough(rig *t)
{
    t->engine = "aio";
    expect_fallback(t, "/drive/plain", "needs io_uring", -ENOTSUP);
    EXPECT(-ENOTSUP, map_with(t, "/drive/plain-node", 0));
}

static void root_a_range_must_fit_and_lie_on_blocks(rig *t)
{
    EXPECT(-ERANGE,
           guest_map(t, "/drive/big-node", (ucache_region_config){.offset = 32 * MIB, .length = PAGE}));
    EXPECT(-ERANGE,
           guest_map(t, "/drive/big-node", (ucache_region_config){.offset = -PAGE, .length = 2 * PAGE}));
    EXPECT(-EINVAL, guest_map(t, "/drive/big-node", (ucache_region_config){.offset = 512}));
    SAYS("blocks of 4096 bytes");
}

static void keep_result(ucache_io *request, ssize_t result, const char *cause)
{
    (void)cause;
    *(ssize_t *)request->owner = result;
}

static void root_the_store_itself_keeps_bounds_and_read_only(rig *t)
{
    static char page[2 * PAGE];
    ucache_store store;
    rig_create(t, MIB);
    ucache_region_config config = {.flags = UCACHE_NVME_STRICT};
    OK(ucache_open_file_store(t->cache, "/drive/parted-2", &config, &store));
    EXPECT(-ERANGE, store.write(store.context, page, PAGE, 16 * MIB));
    EXPECT(-ERANGE, store.write(store.context, page, 2 * PAGE, 16 * MIB - PAGE));
    EXPECT(-ERANGE, store.write(store.context, page, 2 * PAGE, -PAGE));
    EXPECT(-ERANGE, store.read(store.context, page, 100, 16 * MIB));
    EXPECT(-EINVAL, store.write(store.context, page, PAGE, 100));
    store.close(store.context);
    config.flags |= UCACHE_READ_ONLY;
    OK(ucache_open_file_store(t->cache, "/drive/parted-1", &config, &store));
    CHECK(!store.write);
    ssize_t result = 0;
    ucache_io request = {.op = UCACHE_OP_WRITE,
                         .part_count = 1,
                         .parts = &(struct iovec){page, PAGE},
                         .bytes = PAGE,
                         .done = keep_result,
                         .owner = &result};
    CHECK(!store.submit(store.context, &(ucache_io *){&request}, 1) || result == -EROFS);
    store.close(store.context);
}

static void root_a_device_set_read_only_is_not_written(rig *t)
{
    const int fd = open("/drive/plain", O_RDONLY | O_CLOEXEC);
    OK(ioctl(fd, BLKROSET, &(int){1}));
    EXPECT(-EROFS, map_with(t, "/drive/plain-node", 0));
    EXPECT(-EROFS, map_with(t, "/drive/plain", UCACHE_NVME_STRICT));
    OK(map_with(t, "/drive/plain-node", UCACHE_READ_ONLY));
    OK(ioctl(fd, BLKROSET, &(int){0}) | close(fd));
}

static void root_a_read_only_descriptor_gives_no_writable_region(rig *t)
{
    const int fd = open("/drive/plain-node", O_RDONLY | O_CLOEXEC);
    rig_create(t, MIB);
    EXPECT(-EACCES, ucache_map_fd(t->cache, fd, NULL, &t->region));
    OK(close(fd));
}

static void root_a_second_writer_is_refused_by_either_node(rig *t)
{
    const char *const paths[] = {"/drive/parted-node", "/drive/parted", "/drive/parted-2"};
    for (size_t first = 0; first < COUNT_OF(paths); first++) {
        OK(map_with(t, paths[first], UCACHE_NVME_STRICT));
        ucache_region *const held = t->region;
        for (size_t second = 0; second < COUNT_OF(paths); second++)
            EXPECT(-EBUSY, map_with(t, paths[second], UCACHE_NVME_STRICT));
        OK(ucache_unmap(held));
    }
}

/* Partition 1 is mounted, and partition 2 is swap. */
static void mounted_and_swap_devices_are_not_written_and_the_holder_is_named(rig *t)
{
    const char *const paths[] = {"/drive/ext4-node", "/drive/ext4", "/drive/ext4-1", "/drive/ext4-2"};
    const unsigned flags[] = {0, UCACHE_NVME, UCACHE_NVME_STRICT | UCACHE_NO_LOCK};
    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        for (size_t j = 0; j < COUNT_OF(flags); j++) {
            EXPECT(-EBUSY, map_with(t, paths[i], flags[j]));
            SAYS(i < 3 ? "is mounted on /mnt/ext4" : "is in use as swap");
        }
        OK(map_with(t, paths[i], UCACHE_NVME_STRICT | UCACHE_READ_ONLY));
        rig_unmap(t);
    }
    OK(map_with(t, "/drive/ext4-3", UCACHE_NVME_STRICT));
}

static void tell_device_mapper(unsigned long request)
{
    struct {
        struct dm_ioctl head;
        struct dm_target_spec target;
        char arguments[32];
    } table = {{.version = {DM_VERSION_MAJOR},
                .data_size = sizeof table,
                .data_start = sizeof table.head,
                .target_count = 1,
                .name = "holder"},
               {.length = 8, .target_type = "linear"},
               "/drive/ext4-3 0"};
    const int control = open("/dev/mapper/control", O_RDWR | O_CLOEXEC);
    OK(ioctl(control, request, &table) | close(control));
}

static void mounted_or_not_a_device_under_the_device_mapper_is_not_written(rig *t)
{
    tell_device_mapper(DM_DEV_CREATE);
    tell_device_mapper(DM_TABLE_LOAD);
    EXPECT(-EBUSY, map_with(t, "/drive/ext4-3", UCACHE_NVME | UCACHE_NO_LOCK));
    SAYS("p3 is held by dm-0");
    tell_device_mapper(DM_DEV_REMOVE);
}

static void unpolled_a_driver_without_poll_queues_is_reported(rig *t)
{
    OK(map_with(t, "/drive/ext4-3", UCACHE_NVME_POLL));
    assert_string_equal("nvme", guest_store_info(t).engine);
    const ucache_store_info info = guest_store_info(t);
    CHECK(strstr(info.reason, guest_is_linux_6_1() ? "can crash" : "nvme.poll_queues"));
}

/* The user may open both nodes of "plain", the block node of "big", and the character node of "parted". */
static void user_passthrough_works_or_the_remedy_is_given(rig *t)
{
    CHECK(geteuid() != 0);
    expect_fallback(t, "/drive/big", "give this user access", -EACCES);
    if (guest_is_linux_6_1()) {
        expect_fallback(t, "/drive/plain", "CAP_SYS_ADMIN", -EACCES);
        EXPECT(-EACCES, map_with(t, "/drive/plain-node", 0));
        SAYS("Linux 6.2");
        return;
    }
    EXPECT(-EACCES, map_with(t, "/drive/parted-node", 0));
    SAYS("to keep mounts off it");
    OK(map_with(t, "/drive/parted-node", UCACHE_READ_ONLY));
    OK(ucache_ensure_cached(t->region, 0, 8));
    OK(map_with(t, "/drive/plain-node", 0));
    guest_write_pages(t, 0, 8, 3);
    guest_expect_pages(t, 0, 8, 3);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(root_a_format_with_metadata_is_refused),
        ONCE(root_a_zoned_namespace_is_refused),
        ONCE(root_another_engine_has_no_passthrough),
        ONCE(root_a_range_must_fit_and_lie_on_blocks),
        ONCE(root_the_store_itself_keeps_bounds_and_read_only),
        ONCE(root_a_device_set_read_only_is_not_written),
        ONCE(root_a_read_only_descriptor_gives_no_writable_region),
        ONCE(root_a_second_writer_is_refused_by_either_node),
        ONCE(mounted_and_swap_devices_are_not_written_and_the_holder_is_named),
        ONCE(mounted_or_not_a_device_under_the_device_mapper_is_not_written),
        ONCE(unpolled_a_driver_without_poll_queues_is_reported),
        ONCE(user_passthrough_works_or_the_remedy_is_given),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
