/* Files mapped by their extents. $TMPDIR is on a fragmented ext4; guest.sh mounts the others under /mnt. */
#include "guest_rig.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/fscrypt.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

static const ucache_region_config extents = {.flags = UCACHE_NVME_EXTENTS | UCACHE_CREATE};

static int open_file(const char *path)
{
    const int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    CHECK(fd >= 0);
    return fd;
}

static const char *path_beside(const rig *t, const char *name)
{
    static char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", t->directory, name);
    return path;
}

static void a_fragmented_file_goes_by_commands_and_pread_sees_it_afterwards(rig *t)
{
    OK(ucache_prepare_extents(t->path, 8 * MIB));
    const int fd = open_file(t->path);
    struct fiemap map = {.fm_length = FIEMAP_MAX_OFFSET};
    OK(ioctl(fd, FS_IOC_FIEMAP, &map) | close(fd));
    CHECK(map.fm_mapped_extents > 64);
    events_start();
    OK(guest_map(t, t->path, extents));
    for (uint64_t page = 0; page < 2048; page++)
        EXPECT(0, file_stamp(t->path, page, PAGE)); /* so that the kernel has old copies */
    events_reset();
    guest_write_pages(t, 0, 2048, 2);
    guest_expect_pages(t, 0, 2048, 2);
    EXPECT(0, events_seen(BIOS));
    CHECK(events_seen(RING_ENTRIES) >= 2 * (uint64_t)map.fm_mapped_extents - 16);
    rig_unmap(t);
    for (uint64_t page = 0; page < 2048; page++)
        EXPECT(2, file_stamp(t->path, page, PAGE));
}

static void a_file_is_never_mapped_so_unless_asked(rig *t)
{
    file_write_stamped(t->path, 8, PAGE, 1);
    OK(guest_map(t, t->path, (ucache_region_config){.flags = UCACHE_NVME}));
    const ucache_store_info info = guest_store_info(t);
    assert_string_equal("uring", info.engine);
    CHECK(strstr(info.reason, "needs UCACHE_NVME_EXTENTS"));
}

static void holes_and_unwritten_extents_are_refused_until_prepared(rig *t)
{
    for (int unwritten = 0; unwritten < 2; unwritten++) {
        file_write_stamped(t->path, 64, PAGE, 1);
        const int fd = open_file(t->path);
        OK(fallocate(fd, unwritten ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                     8 * PAGE, 16 * PAGE));
        OK(close(fd));
        EXPECT(-ENOTSUP, guest_map(t, t->path, extents));
        SAYS("at byte 32768; run `ucache prepare`");
        OK(ucache_prepare_extents(t->path, 80 * PAGE));
        OK(guest_map(t, t->path, extents));
        EXPECT(-EBUSY, ucache_prepare_extents(t->path, 0));
        EXPECT(80 * PAGE, ucache_size(t->region));
        for (uint64_t page = 0; page < 80; page++)
            EXPECT(page < 8 || (page >= 24 && page < 64), page_read(t->region, page));
        rig_unmap(t);
    }
}

static void expect_unfit(rig *t, const char *path, const char *cause)
{
    EXPECT(-ENOTSUP, ucache_prepare_extents(path, PAGE));
    SAYS(cause);
    EXPECT(-ENOTSUP, guest_map(t, path, extents));
    SAYS(cause);
    OK(unlink(path));
}

static void other_kinds_of_file_are_refused_with_the_cause(rig *t)
{
    expect_unfit(t, "/tmp/data", "not ext4");
    expect_unfit(t, "/mnt/journalled/data", "journalled");
    expect_unfit(t, "/mnt/loop/data", "not directly on an NVMe namespace");

    const int folder = open(t->directory, O_RDONLY | O_CLOEXEC);
    struct fscrypt_add_key_arg *const key = calloc(1, sizeof *key + 64);
    CHECK(key);
    key->key_spec.type = FSCRYPT_KEY_SPEC_TYPE_IDENTIFIER;
    key->raw_size = 64;
    stamp(key->raw, 64, 1, 1);
    OK(ioctl(folder, FS_IOC_ADD_ENCRYPTION_KEY, key));
    struct fscrypt_policy_v2 policy = {.version = FSCRYPT_POLICY_V2,
                                       .contents_encryption_mode = FSCRYPT_MODE_AES_256_XTS,
                                       .filenames_encryption_mode = FSCRYPT_MODE_AES_256_CTS};
    memcpy(policy.master_key_identifier, key->key_spec.u.identifier, FSCRYPT_KEY_IDENTIFIER_SIZE);
    free(key);
    OK(ioctl(folder, FS_IOC_SET_ENCRYPTION_POLICY, &policy) | close(folder));
    expect_unfit(t, t->path, "encrypted");
}

static void append_or_evict(void *context, size_t index)
{
    static const char text[] = "0123456789abcdefghijklmnopqrstuvwxyz";
    ucache_region *const region = context;
    for (uint64_t step = 0; step < 60; step++)
        if (index)
            (void)ucache_evict(region, 0, UCACHE_ALL);
        else
            for (uint64_t i = step * 1008; i < (step + 1) * 1008; i += 252)
                for (uint64_t j = 7; j--;)
                    EXPECT(36, ucache_write(region, text, 36, i + 36 * j));
}

static void small_appends_beside_evictions_keep_every_byte(rig *t)
{
    static char bytes[60 * 1008 + 1];
    OK(guest_map(t, t->path, extents));
    run_threads(2, append_or_evict, t->region);
    rig_unmap(t);
    const int fd = open_file(t->path);
    EXPECT(sizeof bytes - 1, pread(fd, bytes, sizeof bytes, 0));
    for (size_t i = 0; i < sizeof bytes - 1; i++)
        EXPECT(i % 36 < 10 ? '0' + i % 36 : 'a' + i % 36 - 10, bytes[i]);
    OK(close(fd));
}

static void a_full_disk_fails_growth_and_changes_nothing(rig *t)
{
    file_write_stamped(t->path, 8, PAGE, 1);
    OK(guest_map(t, t->path, extents));
    EXPECT(-ENOSPC, ucache_resize(t->region, GIB));
    SAYS("No space left");
    EXPECT(8 * PAGE, file_size(t->path));
    OK(ucache_resize(t->region, 16 * PAGE));
    guest_expect_pages(t, 0, 8, 1);
    guest_expect_pages(t, 8, 8, 0);
    rig_unmap(t);
    EXPECT(-ENOSPC, ucache_prepare_extents(t->path, GIB));
    EXPECT(16 * PAGE, file_size(t->path));
}

static void invalidate_adopts_what_was_appended_from_outside(rig *t)
{
    file_write_stamped(t->path, 8, PAGE, 1);
    OK(guest_map(t, t->path, extents));
    uint64_t data[PAGE / 8];
    stamp(data, PAGE, 8, 5);
    const int fd = open_file(t->path);
    EXPECT(PAGE, pwrite(fd, data, PAGE, 8 * PAGE));
    OK(close(fd));
    OK(ucache_invalidate(t->region, 0, UCACHE_ALL));
    EXPECT(5, page_read(t->region, 8));
}

/* As e4defrag does: the file gets the donor's blocks, and the donor the file's. */
static void swap_blocks(const char *path, const char *donor_path, uint64_t bytes)
{
    struct {
        uint32_t reserved, donor_fd;
        uint64_t start, donor_start, blocks, moved_blocks;
    } move = {.donor_fd = (uint32_t)open_file(donor_path)};
    const int fd = open_file(path);
    struct stat status;
    OK(fstat(fd, &status) | fsync((int)move.donor_fd));
    move.blocks = bytes / (uint64_t)status.st_blksize;
    OK(ioctl(fd, _IOWR('f', 15, move), &move));
    OK(close(fd) | close((int)move.donor_fd));
}

static void map_then_move(rig *t)
{
    file_write_stamped(t->path, 16, PAGE, 1);
    file_write_stamped(path_beside(t, "donor"), 16, PAGE, 7);
    OK(guest_map(t, t->path, extents));
    swap_blocks(t->path, path_beside(t, "donor"), 16 * PAGE);
}

static void a_write_after_defragmentation_is_never_sent(rig *t)
{
    events_start();
    map_then_move(t);
    ucache_guard guard;
    OK(ucache_latch(t->region, 3, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
    ucache_unlatch(&guard);
    events_reset();
    EXPECT(-ESTALE, ucache_evict(t->region, 3, 1));
    SAYS("moved or freed from outside");
    EXPECT(-ESTALE, page_read(t->region, 9));
    EXPECT(0, events_seen(COMMANDS));
    OK(ucache_abandon(t->region));
}

static void sync_notices_defragmentation(rig *t)
{
    map_then_move(t);
    EXPECT(-ESTALE, ucache_sync(t->region, 0, UCACHE_ALL));
    OK(ucache_abandon(t->region));
}

static void reads_soon_notice_a_truncation(rig *t)
{
    file_write_stamped(t->path, 16, PAGE, 1);
    OK(guest_map(t, t->path, (ucache_region_config){.flags = UCACHE_NVME_EXTENTS | UCACHE_READ_ONLY}));
    EXPECT(1, page_read(t->region, 9));
    OK(truncate(t->path, PAGE));
    AWAIT(!ucache_evict(t->region, 9, 1) && ucache_ensure_cached(t->region, 9, 1) == -ESTALE);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(a_fragmented_file_goes_by_commands_and_pread_sees_it_afterwards),
        ONCE(a_file_is_never_mapped_so_unless_asked),
        ONCE(holes_and_unwritten_extents_are_refused_until_prepared),
        ONCE(other_kinds_of_file_are_refused_with_the_cause),
        ONCE(small_appends_beside_evictions_keep_every_byte),
        ONCE(a_full_disk_fails_growth_and_changes_nothing),
        ONCE(invalidate_adopts_what_was_appended_from_outside),
        ONCE(a_write_after_defragmentation_is_never_sent),
        ONCE(sync_notices_defragmentation),
        ONCE(reads_soon_notice_a_truncation),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
