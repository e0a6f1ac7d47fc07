/* Awkward files: ragged, cut short, without direct I/O, or no files at all. */
#include "host.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

enum { MOST_BYTES = 8 * PAGE };

static void fill(char *bytes, size_t count, size_t salt)
{
    for (size_t i = 0; i < count; i++)
        bytes[i] = (char)((i + salt) % 251 + 1);
}

static void expect_file(const char *path, const char *bytes, size_t count)
{
    char found[MOST_BYTES + 1];
    const int fd = open(path, O_RDONLY);
    EXPECT(count, read(fd, found, sizeof found));
    OK(memcmp(bytes, found, count));
    close(fd);
}

static void use_file_of(rig *t, size_t size)
{
    char bytes[MOST_BYTES] = "", found[MOST_BYTES];
    fill(bytes, size, 0);
    const int fd = open(t->path, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    EXPECT(size, write(fd, bytes, size));
    close(fd);
    rig_map(t, (ucache_region_config){0});
    EXPECT(size, ucache_size(t->region));
    EXPECT(size, ucache_read(t->region, found, sizeof found, 0));
    OK(memcmp(bytes, found, size));
    EXPECT(0, ucache_read(t->region, found, 1, size));
    const uint64_t pages = uc_divide_up(size, PAGE);
    ucache_guard guard;
    EXPECT(-ERANGE, ucache_latch(t->region, pages, UCACHE_SHARED, &guard));
    for (uint64_t page = 0; page < pages; page++) {
        OK(ucache_latch(t->region, page, UCACHE_EXCLUSIVE, &guard));
        OK(memcmp(bytes + page * PAGE, guard.data, PAGE)); /* with its zero tail */
        fill(guard.data, PAGE, page * PAGE + 7);
        ucache_unlatch(&guard);
    }
    rig_unmap(t);
    fill(bytes, size, 7);
    expect_file(t->path, bytes, size);
}

static void ragged_files_give_exact_bytes_and_a_zero_tail_and_keep_their_length(rig *t)
{
    static const size_t sizes[] = {0, 1, 511, 512, 4095, 4096, 4097, 5 * PAGE + 1000};
    rig_create(t, 8 * PAGE);
    /* Keeps the pool's frames, so that each ragged page lands in one that held other bytes. */
    ucache_region *other;
    OK(ucache_map_scratch(t->cache, t->directory,
                          &(ucache_region_config){.size = 8 * PAGE, .flags = t->placement}, &other));
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        write_pages(other, 8, i + 1);
        use_file_of(t, sizes[i]);
    }
}

static atomic_int cut_bytes;

static int cut_transfers(const char *call)
{
    return !strcmp(call, "transfer_length") || !strncmp(call, "queued_", strlen("queued_")) ? cut_bytes : 0;
}

static void short_transfers_are_finished(rig *t)
{
    static const int cuts[] = {512, 1000, 4095, 4096, 6000};
    rig_open(t, 32, 16);
    for (size_t i = 0; i < COUNT_OF(cuts); i++) {
        cut_bytes = cuts[i];
        uc_test_fault = cut_transfers;
        round_trip(t->region, 16, i + 2);
        uc_test_fault = NULL;
        for (uint64_t page = 0; page < 16; page++)
            EXPECT(i + 2, file_stamp(t->path, page, PAGE));
    }
    EXPECT(16 * PAGE, file_size(t->path));
}

static void data_that_was_cut_from_outside_gives_an_error_and_never_zeros(rig *t)
{
    rig_open(t, 32, 16);
    OK(truncate(t->path, 8 * PAGE + 100));
    EXPECT(-EIO, ucache_ensure_cached_list(t->region, (uint64_t[]){2, 7, 8, 9, 12}, 5));
    for (uint64_t page = 0; page < 16; page++)
        EXPECT(page < 8 ? 1 : -EIO, page_read(t->region, page));
    SAYS("truncated");
    SAYS(t->path);
    char bytes[2 * PAGE];
    EXPECT(PAGE, ucache_read(t->region, bytes, sizeof bytes, 7 * PAGE));
    OK(ucache_invalidate(t->region, 0, UCACHE_ALL));
    EXPECT(100, ucache_read(t->region, bytes, sizeof bytes, 8 * PAGE));
}

static void a_write_does_not_fill_a_file_cut_from_outside_with_zeros(rig *t)
{
    rig_open(t, 32, 16);
    OK(page_write(t->region, 12, 2));
    OK(page_write(t->region, 15, 2));
    OK(truncate(t->path, 4 * PAGE));
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    SAYS("cut short");
    EXPECT(-EIO, ucache_resize(t->region, 20 * PAGE));
    EXPECT(4 * PAGE, file_size(t->path));
    file_write_stamped(t->path, 16, PAGE, 1);
    rig_unmap(t);
    EXPECT(2, file_stamp(t->path, 15, PAGE));
}

static void nor_does_it_once_the_store_has_learned_the_shorter_length(rig *t)
{
    file_write_stamped(t->path, 16, PAGE, 1);
    rig_create(t, 32 * PAGE);
    ucache_store store;
    OK(ucache_open_file_store(t->cache, t->path, NULL, &store));
    OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = t->placement}, &t->region));
    OK(page_write(t->region, 4, 2));
    OK(page_write(t->region, 15, 2));
    OK(truncate(t->path, 4 * PAGE));
    uint64_t bytes;
    OK(store.size(store.context, &bytes));
    EXPECT(4 * PAGE, bytes);
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    SAYS("cut short");
    EXPECT(4 * PAGE, file_size(t->path));
    OK(ucache_discard(t->region, 0, UCACHE_ALL));
}

typedef enum refusal { REFUSED_BY_STATX, REFUSED_BY_FCNTL, REFUSED_IN_USE } refusal;

static _Atomic refusal how_refused;
static atomic_bool flag_is_set;

static int refuse_direct_io(const char *call)
{
    if (how_refused == REFUSED_BY_STATX)
        return strcmp(call, "direct_alignment") ? 0 : -ENOTSUP;
    if (how_refused == REFUSED_BY_FCNTL)
        return strcmp(call, "fcntl_direct") ? 0 : -EINVAL;
    if (!strncmp(call, "fcntl", strlen("fcntl")))
        flag_is_set = strstr(call, "direct");
    return flag_is_set && (strstr(call, "read") || strstr(call, "write")) ? -EINVAL : 0;
}

static void expect_reported_fallback(const rig *t)
{
    const ucache_store_info store = rig_describe(t).store;
    CHECK(!store.direct_io && strstr(store.reason, "no direct I/O"));
}

static void refused_direct_io_is_found_at_map_and_reported(rig *t)
{
    file_write_stamped(t->path, 32, PAGE, 1);
    rig_create(t, 16 * PAGE);
    for (refusal how = REFUSED_BY_STATX; how <= REFUSED_IN_USE; how++) {
        how_refused = how;
        uc_test_fault = refuse_direct_io;
        rig_map(t, (ucache_region_config){0});
        expect_reported_fallback(t);
        round_trip(t->region, 32, how + 2);
        rig_unmap(t);
        uc_test_fault = NULL;
    }
}

/* An empty file has nothing to probe with. */
static void direct_io_that_fails_on_first_use_falls_back_and_is_reported(rig *t)
{
    rig_create(t, 64 * PAGE);
    how_refused = REFUSED_IN_USE;
    uc_test_fault = refuse_direct_io;
    rig_map(t, (ucache_region_config){.size = 32 * PAGE});
    load_scattered(t->region, 8);
    round_trip(t->region, 32, 2);
    expect_reported_fallback(t);
    rig_unmap(t);
    uc_test_fault = NULL;
}

static atomic_int sector_bytes;

static int pretend_sectors(const char *call)
{
    return strcmp(call, "direct_alignment") ? 0 : sector_bytes;
}

static void direct_io_is_used_where_pages_are_whole_sectors(rig *t)
{
    static const int sectors[] = {512, 4096, 16384};
    rig_create(t, MIB);
    for (size_t page_size = 4 * KIB; page_size <= 16 * KIB; page_size += 4 * KIB) {
        const ucache_region_config config = {.page_size = page_size, .size = 16 * page_size};
        rig_map(t, config);
        const bool host_offers_it = rig_describe(t).store.direct_io;
        rig_unmap(t);
        for (size_t i = 0; i < COUNT_OF(sectors); i++) {
            sector_bytes = sectors[i];
            uc_test_fault = pretend_sectors;
            rig_map(t, config);
            uc_test_fault = NULL;
            const ucache_store_info store = rig_describe(t).store;
            if (page_size % (size_t)sectors[i])
                CHECK(!store.direct_io && strstr(store.reason, "sector size"));
            else if (host_offers_it)
                CHECK(store.direct_io && store.alignment % (size_t)sectors[i] == 0);
            round_trip(t->region, 16, i + 1);
            rig_unmap(t);
        }
    }
}

static void a_file_on_tmpfs_works_and_any_fallback_is_reported(rig *t)
{
    const int fd = memfd_create("tmpfs", MFD_CLOEXEC);
    CHECK(fd >= 0);
    snprintf(t->path, sizeof t->path, "/proc/self/fd/%d", fd);
    rig_open(t, 16, 64);
    if (!rig_describe(t).store.direct_io)
        expect_reported_fallback(t);
    round_trip(t->region, 64, 2);
    rig_unmap(t);
    EXPECT(2, file_stamp(t->path, 63, PAGE));
    use_file_of(t, 4097);
    close(fd);
}

static void expect_refusal(rig *t, const char *path, unsigned flags, int error, const char *cause)
{
    const size_t descriptors = open_descriptors();
    EXPECT(error,
           ucache_map(t->cache, path, &(ucache_region_config){.flags = flags | t->placement}, &t->region));
    CHECK(!t->region);
    SAYS(cause);
    EXPECT(descriptors, open_descriptors());
}

static void what_is_no_regular_file_is_refused_by_name(rig *t)
{
    rig_create(t, MIB);
    OK(mkfifo(t->path, 0600));
    static const unsigned flags[] = {0, UCACHE_READ_ONLY, UCACHE_CREATE};
    for (size_t i = 0; i < COUNT_OF(flags); i++) {
        expect_refusal(t, t->directory, flags[i], -EISDIR, "is a directory");
        SAYS(t->directory);
        expect_refusal(t, t->path, flags[i], -EINVAL, "FIFO");
        expect_refusal(t, "/dev/null", flags[i], -EINVAL, "character device");
    }
    const int fd = open(t->path, O_RDWR);
    EXPECT(-EINVAL, ucache_map_fd(t->cache, fd, NULL, &t->region));
    SAYS("FIFO");
    close(fd);
    EXPECT(-EBADF, ucache_map_fd(t->cache, -1, NULL, &t->region));
    SAYS("descriptor -1");
}

static void a_missing_file_is_refused_with_the_remedy(rig *t)
{
    rig_create(t, MIB);
    expect_refusal(t, t->path, 0, -ENOENT, "UCACHE_CREATE");
    SAYS(t->path);
    CHECK(access(t->path, F_OK));
    expect_refusal(t, "", 0, -ENOENT, "cannot open");
    snprintf(t->path, sizeof t->path, "%s/no/data", t->directory);
    expect_refusal(t, t->path, UCACHE_CREATE, -ENOENT, "directory must exist");
    char long_path[2 * PATH_MAX] = "";
    memset(long_path, 'x', sizeof long_path - 1);
    expect_refusal(t, long_path, UCACHE_CREATE, -ENAMETOOLONG, strerror(ENAMETOOLONG));
}

CHILD_TEST(a_read_only_file_can_be_read_and_refuses_every_change)
{
    drop_privileges(t);
    file_write_stamped(t->path, 8, PAGE, 1);
    OK(chmod(t->path, 0400));
    rig_create(t, MIB);
    expect_refusal(t, t->path, 0, -EACCES, "UCACHE_READ_ONLY");
    EXPECT(-EACCES, ucache_map_fd(t->cache, open(t->path, O_RDONLY), NULL, &t->region));
    SAYS("O_RDWR");
    rig_map(t, (ucache_region_config){.flags = UCACHE_READ_ONLY});
    expect_pages(t->region, 8, 1);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_OPTIMISTIC, &guard));
    EXPECT(-EROFS, ucache_upgrade(&guard));
    EXPECT(-EROFS, ucache_latch(t->region, 0, UCACHE_FRESH, &guard));
    EXPECT(-EROFS, page_write(t->region, 0, 2));
    EXPECT(-EROFS, ucache_write(t->region, "x", 1, 0));
    EXPECT(-EROFS, ucache_mark_dirty(t->region, 0, 1));
    EXPECT(-EROFS, ucache_resize(t->region, 0));
    SAYS("UCACHE_READ_ONLY");
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
}

static void pages_past_the_end_are_refused_before_any_work(rig *t)
{
    static int (*const on_ranges[])(ucache_region *, uint64_t, uint64_t) = {
        ucache_ensure_cached, ucache_prefetch,   ucache_writeback,  ucache_evict, ucache_sync,
        ucache_discard,       ucache_invalidate, ucache_mark_dirty, ucache_pin,   ucache_unpin};
    static int (*const on_lists[])(ucache_region *, const uint64_t *,
                                   size_t) = {ucache_ensure_cached_list, ucache_prefetch_list,
                                              ucache_writeback_list, ucache_evict_list, ucache_sync_list};
    static const uint64_t pages[] = {8, 9, UINT64_C(1) << 52, UINT64_C(1) << 61, UINT64_MAX};
    rig_open(t, 16, 8);
    for (const uint64_t *page = pages; page < pages + COUNT_OF(pages); page++) {
        ucache_guard guard;
        EXPECT(-ERANGE, ucache_latch(t->region, *page, UCACHE_OPTIMISTIC, &guard));
        SAYS("past the end");
        CHECK(!ucache_is_cached(t->region, *page));
        for (size_t i = 0; i < COUNT_OF(on_ranges); i++) {
            EXPECT(-ERANGE, on_ranges[i](t->region, *page, 1));
            EXPECT(-ERANGE, on_ranges[i](t->region, 2, *page - 1));
        }
        for (size_t i = 0; i < COUNT_OF(on_lists); i++)
            EXPECT(-ERANGE, on_lists[i](t->region, (uint64_t[]){0, *page}, 2));
    }
    OK(ucache_check(t->cache));
    EXPECT(0, rig_stats(t).read_requests);
}

static void overflowing_offsets_and_sizes_are_refused(rig *t)
{
    rig_open(t, 16, 8);
    char bytes[8] = "";
    EXPECT(-EINVAL, ucache_read(t->region, bytes, sizeof bytes, UINT64_MAX - 3));
    EXPECT(-EINVAL, ucache_read(t->region, bytes, SIZE_MAX, 1));
    EXPECT(-EINVAL, ucache_write(t->region, bytes, sizeof bytes, INT64_MAX - 3));
    SAYS("overflow");
    EXPECT(-EFBIG, ucache_write(t->region, bytes, sizeof bytes, INT64_MAX - 8));
    EXPECT(-EFBIG, ucache_resize(t->region, UINT64_MAX));
    SAYS("max_size");
    rig_unmap(t);
    static const ucache_region_config parts[] = {
        {.offset = UINT64_MAX}, {.offset = PAGE, .length = UINT64_MAX}, {.length = 8 * PAGE + 1}};
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        EXPECT(-ERANGE, ucache_map(t->cache, t->path, &parts[i], &t->region));
        SAYS("it has only 32768");
    }
    EXPECT(8 * PAGE, file_size(t->path));
}

static void a_path_may_hold_spaces_percent_signs_and_any_bytes(rig *t)
{
    static const char *const names[] = {" my data ", "Zürich 数据", "%s%n", "not\xff utf\n8"};
    rig_create(t, MIB);
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        snprintf(t->path, sizeof t->path, "%s/%s", t->directory, names[i]);
        rig_map(t, (ucache_region_config){.size = 4 * PAGE});
        write_pages(t->region, 4, 1);
        EXPECT(-ERANGE, page_read(t->region, 4));
        SAYS(t->path);
        rig_unmap(t);
        EXPECT(1, file_stamp(t->path, 3, PAGE));
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_ENGINE(ragged_files_give_exact_bytes_and_a_zero_tail_and_keep_their_length),
        EACH_ENGINE(short_transfers_are_finished),
        EACH_ENGINE(data_that_was_cut_from_outside_gives_an_error_and_never_zeros),
        EACH_ENGINE(a_write_does_not_fill_a_file_cut_from_outside_with_zeros),
        EACH_ENGINE(nor_does_it_once_the_store_has_learned_the_shorter_length),
        EACH_ENGINE(refused_direct_io_is_found_at_map_and_reported),
        EACH_ENGINE(direct_io_that_fails_on_first_use_falls_back_and_is_reported),
        EACH_ENGINE(direct_io_is_used_where_pages_are_whole_sectors),
        EACH_ENGINE(a_file_on_tmpfs_works_and_any_fallback_is_reported),
        EACH_PLACEMENT(what_is_no_regular_file_is_refused_by_name),
        EACH_PLACEMENT(a_missing_file_is_refused_with_the_remedy),
        EACH_PLACEMENT(a_read_only_file_can_be_read_and_refuses_every_change),
        EACH_PLACEMENT(pages_past_the_end_are_refused_before_any_work),
        EACH_PLACEMENT(overflowing_offsets_and_sizes_are_refused),
        EACH_PLACEMENT(a_path_may_hold_spaces_percent_signs_and_any_bytes),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
