/* Files that lose their names while they are mapped. With UCACHE_TEST_DEVICE, block devices instead. */
#include "host.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>

static atomic_int deletion_notices;
static char other[PATH_MAX], third[PATH_MAX];

static void count_notices(void *context, ucache_log_level level, const char *message)
{
    (void)context;
    deletion_notices += level == UCACHE_LOG_NOTICE && strstr(message, "was deleted");
}

static void prepare(rig *t)
{
    deletion_notices = 0;
    snprintf(other, sizeof other, "%s/other", t->directory);
    snprintf(third, sizeof third, "%s/third", t->directory);
    file_write_stamped(t->path, 4, PAGE, 1);
    file_write_stamped(other, 4, PAGE, 7);
    OK(ucache_create(&(ucache_config){.budget = MIB, .log = count_notices}, &t->cache));
}

static void prepare_and_map(rig *t)
{
    prepare(t);
    rig_map(t, (ucache_region_config){0});
}

static int change_and_sync(const rig *t)
{
    OK(page_write(t->region, 0, 2));
    return ucache_sync(t->region, 0, UCACHE_ALL);
}

static void expect_replaced(rig *t)
{
    EXPECT(-ESTALE, change_and_sync(t));
    SAYS("was replaced");
    EXPECT(-ESTALE, ucache_unmap(t->region));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(2, page_read(t->region, 0));
    OK(ucache_abandon(t->region));
    t->region = NULL;
}

static void sync_fails_once_another_file_has_the_name_and_the_data_can_be_read(rig *t)
{
    prepare_and_map(t);
    OK(change_and_sync(t));
    OK(rename(other, t->path));
    expect_replaced(t);
    EXPECT(7, file_stamp(t->path, 0, PAGE));
}

static void so_it_does_after_an_editors_rename_write_and_delete(rig *t)
{
    prepare_and_map(t);
    OK(rename(t->path, third) || rename(other, t->path) || unlink(third));
    expect_replaced(t);
}

static void and_when_the_file_is_replaced_under_a_later_name(rig *t)
{
    prepare_and_map(t);
    OK(rename(t->path, third) || rename(other, third));
    expect_replaced(t);
}

CHILD_TEST(a_relative_path_is_watched_after_a_change_of_directory)
{
    prepare(t);
    OK(chdir(t->directory) || ucache_map(t->cache, "data", NULL, &t->region) || chdir("/"));
    OK(rename(t->path, third) || rename(other, t->path) || unlink(third));
    expect_replaced(t);
}

static void a_deleted_file_is_logged_once_and_is_temporary_from_then_on(rig *t)
{
    prepare_and_map(t);
    OK(unlink(t->path));
    OK(change_and_sync(t) || change_and_sync(t));
    OK(rename(other, t->path));
    OK(change_and_sync(t));
    rig_unmap(t);
    EXPECT(1, deletion_notices);
}

static void a_renamed_file_syncs_though_another_has_its_old_name(rig *t)
{
    prepare_and_map(t);
    OK(rename(t->path, third) || rename(other, t->path));
    OK(change_and_sync(t));
    EXPECT(2, file_stamp(third, 0, PAGE));
    EXPECT(0, deletion_notices);
}

static void a_file_with_no_unsynced_change_can_be_replaced_and_unmapped(rig *t)
{
    prepare_and_map(t);
    OK(rename(other, t->path));
    rig_unmap(t);
    rig_map(t, (ucache_region_config){0});
    OK(change_and_sync(t));
    file_write_stamped(other, 4, PAGE, 8);
    OK(rename(other, t->path));
    rig_unmap(t);
}

static void files_that_were_not_mapped_by_a_name_are_not_watched(rig *t)
{
    prepare(t);
    const int fd = open(t->path, O_RDWR);
    OK(ucache_map_fd(t->cache, fd, NULL, &t->region) || rename(other, t->path));
    OK(change_and_sync(t));
    rig_unmap(t);
    snprintf(other, sizeof other, "/proc/self/fd/%d", fd);
    OK(ucache_map(t->cache, other, NULL, &t->region) || change_and_sync(t));
    rig_unmap(t);
    OK(ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.size = PAGE}, &t->region));
    OK(change_and_sync(t) || close(fd));
    EXPECT(0, deletion_notices);
}

static void nor_is_one_that_was_mapped_through_proc(rig *t)
{
    prepare(t);
    const int fd = open(t->path, O_RDWR);
    snprintf(third, sizeof third, "/proc/thread-self/fd/%d", fd);
    OK(ucache_map(t->cache, third, NULL, &t->region) || rename(other, t->path));
    OK(change_and_sync(t) || close(fd));
}

static void a_read_only_device_maps_only_for_reading(rig *t)
{
    rig_create(t, MIB);
    const int fd = open(rig_device(), O_RDONLY);
    OK(ioctl(fd, BLKROSET, &(int){1}));
    const int locked = ucache_map(t->cache, rig_device(), NULL, &t->region);
    const int unlocked =
        ucache_map(t->cache, rig_device(), &(ucache_region_config){.flags = UCACHE_NO_LOCK}, &t->region);
    const bool says_why = strstr(ucache_last_error(), "UCACHE_READ_ONLY");
    const int reading =
        ucache_map(t->cache, rig_device(), &(ucache_region_config){.flags = UCACHE_READ_ONLY}, &t->region);
    OK(ioctl(fd, BLKROSET, &(int){0}) || close(fd));
    CHECK(locked == -EROFS && unlocked == -EROFS && says_why && !reading);
}

static void a_shared_flock_does_not_keep_a_writer_off_a_device_but_an_exclusive_one_does(rig *t)
{
    ucache_region *second;
    rig_create(t, MIB);
    const int fd = open(rig_device(), O_RDONLY);
    OK(flock(fd, LOCK_EX));
    EXPECT(-EBUSY, ucache_map(t->cache, rig_device(), NULL, &t->region));
    OK(flock(fd, LOCK_SH));
    OK(ucache_map(t->cache, rig_device(), NULL, &t->region));
    OK(close(fd));
    EXPECT(-EBUSY, ucache_map(t->cache, rig_device(), NULL, &second));
}

int main(int argc, char **argv)
{
    static const rig_test on_files[] = {
        EACH_PLACEMENT(sync_fails_once_another_file_has_the_name_and_the_data_can_be_read),
        ONCE(so_it_does_after_an_editors_rename_write_and_delete),
        ONCE(and_when_the_file_is_replaced_under_a_later_name),
        ONCE(a_relative_path_is_watched_after_a_change_of_directory),
        ONCE(a_deleted_file_is_logged_once_and_is_temporary_from_then_on),
        ONCE(a_renamed_file_syncs_though_another_has_its_old_name),
        ONCE(a_file_with_no_unsynced_change_can_be_replaced_and_unmapped),
        ONCE(files_that_were_not_mapped_by_a_name_are_not_watched),
        ONCE(nor_is_one_that_was_mapped_through_proc),
    };
    static const rig_test on_a_device[] = {
        ONCE(a_read_only_device_maps_only_for_reading),
        ONCE(a_shared_flock_does_not_keep_a_writer_off_a_device_but_an_exclusive_one_does),
    };
    return rig_device() ? rig_main(argc, argv, on_a_device, COUNT_OF(on_a_device))
                        : rig_main(argc, argv, on_files, COUNT_OF(on_files));
}
