/* Page checksums: set on every path that writes, checked on every path that loads, and format 1 kept. */
#include "rig.h"

#include <endian.h>
#include <fcntl.h>
#include <xxhash.h>

enum { TRAILER = 8, USABLE = PAGE - TRAILER, PAGES = 16, BAD = 5 };

static void file_move(const char *path, ucache_op op, void *data, size_t bytes, uint64_t offset)
{
    const int fd = open(path, (op == UCACHE_OP_READ ? O_RDONLY : O_WRONLY | O_CREAT) | O_CLOEXEC, 0600);
    CHECK(fd >= 0);
    EXPECT(bytes, op == UCACHE_OP_READ ? pread(fd, data, bytes, (off_t)offset)
                                       : pwrite(fd, data, bytes, (off_t)offset));
    OK(close(fd));
}

static void flip_bit(const char *path, uint64_t offset)
{
    char byte;
    file_move(path, UCACHE_OP_READ, &byte, 1, offset);
    byte ^= 0x10;
    file_move(path, UCACHE_OP_WRITE, &byte, 1, offset);
}

/* Checks a page of the file against xxHash itself, and returns its stamp. */
static uint64_t sealed_stamp(const char *path, uint64_t page, size_t page_size)
{
    char *const data = malloc(page_size);
    CHECK(data);
    file_move(path, UCACHE_OP_READ, data, page_size, page * page_size);
    uint64_t trailer;
    memcpy(&trailer, data + page_size - TRAILER, TRAILER);
    CHECK(le64toh(trailer) == XXH3_64bits_withSeed(data, page_size - TRAILER, page));
    const uint64_t counter = stamp_of(data, page_size - TRAILER, page);
    free(data);
    return counter;
}

/* PAGES pages stamped 1, none of them cached. */
static void open_sealed(rig *t, size_t budget_pages)
{
    rig_create(t, budget_pages * PAGE);
    rig_map(t, (ucache_region_config){.size = PAGES * PAGE, .flags = UCACHE_CHECKSUMS});
    for (uint64_t page = 0; page < PAGES; page++)
        OK(page_write(t->region, page, 1));
    OK(ucache_check(t->cache));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
}

static void open_damaged(rig *t)
{
    open_sealed(t, 256);
    flip_bit(t->path, BAD * PAGE + rig_random(&t->random) % PAGE);
}

/* Also leaves nothing cached, and another message, for the next path. */
static void expect_only_the_bad_page_refused(rig *t, int64_t result)
{
    EXPECT(-EBADMSG, result);
    SAYS(t->path);
    SAYS("page 5 ");
    for (uint64_t page = 0; page < PAGES; page++)
        EXPECT(page == BAD ? -EBADMSG : 1, page_read(t->region, page));
    OK(ucache_check(t->cache));
    CHECK(!ucache_is_cached(t->region, BAD));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    OK(ucache_set_error(0, "no failure"));
}

static void every_latch_refuses_a_damaged_page(rig *t)
{
    open_damaged(t);
    const unsigned modes[] = {UCACHE_OPTIMISTIC, UCACHE_SHARED, UCACHE_EXCLUSIVE};
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        ucache_guard guard;
        expect_only_the_bad_page_refused(t, ucache_latch(t->region, BAD, modes[i], &guard));
        CHECK(!guard.data);
        int result;
        AWAIT((result = ucache_latch(t->region, BAD, modes[i] | UCACHE_NOWAIT, &guard)) != -EAGAIN);
        expect_only_the_bad_page_refused(t, result);
    }
}

static void ranges_lists_and_pins_refuse_a_damaged_page(rig *t)
{
    open_damaged(t);
    const uint64_t list[] = {9, BAD, 0, BAD + 1, BAD - 1, BAD};
    expect_only_the_bad_page_refused(t, ucache_ensure_cached(t->region, BAD, 1));
    expect_only_the_bad_page_refused(t, ucache_ensure_cached(t->region, 0, UCACHE_ALL));
    expect_only_the_bad_page_refused(t, ucache_ensure_cached_list(t->region, list, COUNT_OF(list)));
    expect_only_the_bad_page_refused(t, ucache_pin(t->region, 0, PAGES));
}

static void prefetch_leaves_out_only_the_damaged_page(rig *t)
{
    open_damaged(t);
    const uint64_t list[] = {BAD + 1, BAD, BAD - 1};
    for (int by_list = 0; by_list < 2; by_list++) {
        const uint64_t errors = rig_stats(t).checksum_errors;
        OK(by_list ? ucache_prefetch_list(t->region, list, 3) : ucache_prefetch(t->region, BAD - 1, 3));
        OK(ucache_check(t->cache));
        for (size_t i = 0; i < COUNT_OF(list); i++)
            EXPECT(list[i] != BAD, ucache_is_cached(t->region, list[i]));
        EXPECT(errors + 1, rig_stats(t).checksum_errors);
        expect_only_the_bad_page_refused(t, page_read(t->region, BAD));
    }
}

static void reads_stop_at_a_damaged_page_and_partial_writes_refuse_it(rig *t)
{
    open_damaged(t);
    static uint64_t buffer[PAGES][PAGE / sizeof(uint64_t)];
    memset(buffer, 0, sizeof buffer);
    EXPECT(BAD * PAGE, ucache_read(t->region, buffer, sizeof buffer, 0));
    for (uint64_t page = 0; page < PAGES; page++)
        EXPECT(page < BAD, stamp_of(buffer[page], USABLE, page));
    expect_only_the_bad_page_refused(t, ucache_read(t->region, buffer, 2 * PAGE, BAD * PAGE + 1));
    expect_only_the_bad_page_refused(t, ucache_write(t->region, buffer, 1, BAD * PAGE));
}

static void a_flip_in_any_byte_is_caught(rig *t)
{
    ucache_store store;
    OK(ucache_open_memory_store(PAGE, &store));
    rig_create(t, 4 * PAGE);
    OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = UCACHE_CHECKSUMS}, &t->region));
    for (int written = 0; written < 2; written++) {
        unsigned char page[PAGE];
        EXPECT(PAGE, store.read(store.context, page, PAGE, 0));
        for (size_t i = 0; i < PAGE; i++) {
            page[i] ^= 1U << i % 8;
            EXPECT(PAGE, store.write(store.context, page, PAGE, 0));
            EXPECT(-EBADMSG, ucache_ensure_cached(t->region, 0, 1));
            page[i] ^= 1U << i % 8;
        }
        EXPECT(PAGE, store.write(store.context, page, PAGE, 0));
        EXPECT(written, page_read(t->region, 0));
        OK(page_write(t->region, 0, 1));
        OK(ucache_evict(t->region, 0, 1));
    }
}

static void misplaced_and_torn_pages_are_caught(rig *t)
{
    open_sealed(t, 256);
    char old[PAGE], other[PAGE];
    file_move(t->path, UCACHE_OP_READ, old, PAGE, BAD * PAGE);
    file_move(t->path, UCACHE_OP_READ, other, PAGE, 0);
    file_move(t->path, UCACHE_OP_WRITE, other, PAGE, BAD * PAGE);
    expect_only_the_bad_page_refused(t, ucache_ensure_cached(t->region, BAD, 1));

    ucache_guard guard;
    OK(ucache_latch(t->region, BAD, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
    stamp(guard.data, USABLE, BAD, 2);
    ucache_unlatch(&guard);
    OK(ucache_evict(t->region, BAD, 1));
    EXPECT(2, sealed_stamp(t->path, BAD, PAGE));
    file_move(t->path, UCACHE_OP_WRITE, old, 512, BAD * PAGE);
    expect_only_the_bad_page_refused(t, ucache_ensure_cached(t->region, BAD, 1));
}

/* The documented blind spots. */
static void zeroed_and_stale_pages_pass(rig *t)
{
    open_sealed(t, 256);
    char page[PAGE] = {0};
    file_move(t->path, UCACHE_OP_WRITE, page, PAGE, 0);
    EXPECT(0, page_read(t->region, 0));
    file_move(t->path, UCACHE_OP_READ, page, PAGE, BAD * PAGE);
    OK(page_write(t->region, BAD, 2));
    OK(ucache_evict(t->region, BAD, 1));
    file_move(t->path, UCACHE_OP_WRITE, page, PAGE, BAD * PAGE);
    EXPECT(1, page_read(t->region, BAD));
}

static void a_damaged_page_heals_when_overwritten_whole_or_restored(rig *t)
{
    open_damaged(t);
    uint64_t data[USABLE / sizeof(uint64_t)];
    stamp(data, USABLE, BAD, 3);
    EXPECT(USABLE, ucache_write(t->region, data, USABLE, BAD * PAGE));
    OK(ucache_evict(t->region, BAD, 1));
    flip_bit(t->path, BAD * PAGE);
    EXPECT(-EBADMSG, page_read(t->region, BAD));
    flip_bit(t->path, BAD * PAGE);
    EXPECT(3, page_read(t->region, BAD));
}

static void every_write_path_sets_the_checksum(rig *t)
{
    enum { SYNC, SYNC_LIST, WRITEBACK, WRITEBACK_LIST, EVICT, EVICT_LIST, PRESSURE, SHRUNK_BUDGET, UNMAP };
    open_sealed(t, 4);
    const uint64_t list[] = {1, 0};
    for (uint64_t path = SYNC; path <= UNMAP; path++) {
        for (uint64_t page = 0; page < 2; page++)
            OK(page_write(t->region, page, path + 2));
        if (path <= SYNC_LIST)
            OK(path == SYNC ? ucache_sync(t->region, 0, 2) : ucache_sync_list(t->region, list, 2));
        else if (path <= WRITEBACK_LIST)
            OK(path == WRITEBACK ? ucache_writeback(t->region, 0, 2)
                                 : ucache_writeback_list(t->region, list, 2));
        else if (path <= EVICT_LIST)
            OK(path == EVICT ? ucache_evict(t->region, 0, 2) : ucache_evict_list(t->region, list, 2));
        else if (path == PRESSURE)
            OK(ucache_pin(t->region, 8, 4) || ucache_unpin(t->region, 8, 4));
        else if (path == SHRUNK_BUDGET)
            OK(ucache_pin(t->region, 8, 1) || ucache_set_budget(t->cache, PAGE) ||
               ucache_unpin(t->region, 8, 1));
        else
            rig_unmap(t);
        OK(ucache_check(t->cache));
        for (uint64_t page = 0; page < 2; page++)
            EXPECT(path + 2, sealed_stamp(t->path, page, PAGE));
    }
}

static void changes_through_the_base_are_sealed_and_a_scribbled_trailer_is_replaced(rig *t)
{
    open_sealed(t, 4);
    OK(ucache_pin(t->region, BAD, 1));
    char *const data = (char *)ucache_base(t->region) + BAD * PAGE;
    stamp(data, PAGE, BAD, 2);
    OK(ucache_mark_dirty(t->region, BAD, 1));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(2, sealed_stamp(t->path, BAD, PAGE));
}

static void a_write_that_reaches_a_trailer_is_refused_whole(rig *t)
{
    open_sealed(t, 256);
    static const char zeros[2 * PAGE];
    const struct {
        size_t bytes;
        uint64_t offset;
    } refused[] = {{USABLE + 1, 0}, {1, USABLE},   {1, PAGE - 1},
                   {2, USABLE - 1}, {2 * PAGE, 0}, {PAGE, PAGES * PAGE}};
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        EXPECT(-EINVAL, ucache_write(t->region, zeros, refused[i].bytes, refused[i].offset));
        SAYS("checksum");
    }
    EXPECT(0, rig_stats(t).dirty_bytes);
    EXPECT(PAGES * PAGE, ucache_size(t->region));
    EXPECT(1, ucache_write(t->region, zeros, 1, USABLE - 1));
}

static void offsets_and_sizes_are_those_of_the_file_at_any_page_size(rig *t)
{
    rig_create(t, 16 * MIB);
    const size_t page_sizes[] = {PAGE, 3 * PAGE, 2 * MIB};
    for (size_t i = 0; i < COUNT_OF(page_sizes); i++) {
        const size_t size = page_sizes[i];
        rig_map(t, (ucache_region_config){.page_size = size, .flags = UCACHE_CHECKSUMS});
        EXPECT(size - TRAILER, ucache_usable_page_size(t->region));
        EXPECT(1, ucache_write(t->region, "x", 1, 2 * size + 7));
        EXPECT(3 * size, ucache_size(t->region));
        EXPECT(0, page_read(t->region, 0));
        OK(page_write(t->region, 1, 9));
        EXPECT(-EINVAL, ucache_resize(t->region, 3 * size + 1));
        rig_unmap(t);
        EXPECT(3 * size, file_size(t->path));
        EXPECT(9, sealed_stamp(t->path, 1, size));
        char byte;
        file_move(t->path, UCACHE_OP_READ, &byte, 1, 2 * size + 7);
        EXPECT('x', byte);
        OK(unlink(t->path));
    }
    rig_map(t, (ucache_region_config){0});
    EXPECT(PAGE, ucache_usable_page_size(t->region));
}

static void a_ragged_file_is_refused(rig *t)
{
    file_move(t->path, UCACHE_OP_WRITE, "x", 1, PAGE);
    rig_create(t, MIB);
    EXPECT(-EINVAL,
           ucache_map(t->cache, t->path, &(ucache_region_config){.flags = UCACHE_CHECKSUMS}, &t->region));
    SAYS("whole pages");
    EXPECT(PAGE + 1, file_size(t->path));
}

static void a_part_counts_pages_from_its_own_start(rig *t)
{
    open_sealed(t, 256);
    rig_unmap(t);
    char page[PAGE];
    file_move(t->path, UCACHE_OP_READ, page, PAGE, 0);
    file_move(t->path, UCACHE_OP_WRITE, page, PAGE, BAD * PAGE);
    rig_map(t, (ucache_region_config){.flags = UCACHE_CHECKSUMS, .offset = BAD * PAGE});
    EXPECT(1, page_read(t->region, 0));
    EXPECT(-EBADMSG, page_read(t->region, 1));
}

/* tests/fixtures/README.md lists its pages. */
static void format_1_is_read_and_written_byte_for_byte(rig *t)
{
    enum { FIXTURE_PAGES = 4, NEVER_WRITTEN = 2 };
    static const char fixture[] = FIXTURES "/checksums-1.pages";
    static const char *const texts[FIXTURE_PAGES] = {"ucache checksums, format 1", "the same text", "",
                                                     "the same text"};
    static char kept[FIXTURE_PAGES][PAGE], written[FIXTURE_PAGES][PAGE];
    EXPECT(sizeof kept, file_size(fixture));
    file_move(fixture, UCACHE_OP_READ, kept, sizeof kept, 0);
    ucache_region *old;
    rig_create(t, MIB);
    const unsigned flags = UCACHE_CHECKSUMS | t->placement;
    OK(ucache_map(t->cache, fixture, &(ucache_region_config){.flags = flags | UCACHE_READ_ONLY}, &old));
    rig_map(t, (ucache_region_config){.size = sizeof kept, .flags = flags});
    for (uint64_t page = 0; page < FIXTURE_PAGES; page++) {
        char text[64];
        EXPECT(sizeof text, ucache_read(old, text, sizeof text, page * PAGE));
        CHECK(!strcmp(text, texts[page]));
        if (page == NEVER_WRITTEN)
            continue;
        sealed_stamp(fixture, page, PAGE);
        EXPECT(strlen(text), ucache_write(t->region, text, strlen(text), page * PAGE));
    }
    rig_unmap(t);
    file_move(t->path, UCACHE_OP_READ, written, sizeof written, 0);
    CHECK(!memcmp(kept, written, sizeof kept));
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        EACH_ENGINE(every_latch_refuses_a_damaged_page),
        EACH_ENGINE(ranges_lists_and_pins_refuse_a_damaged_page),
        EACH_ENGINE(prefetch_leaves_out_only_the_damaged_page),
        EACH_ENGINE(reads_stop_at_a_damaged_page_and_partial_writes_refuse_it),
        ONCE(a_flip_in_any_byte_is_caught),
        EACH_PLACEMENT(misplaced_and_torn_pages_are_caught),
        EACH_PLACEMENT(zeroed_and_stale_pages_pass),
        EACH_PLACEMENT(a_damaged_page_heals_when_overwritten_whole_or_restored),
        EACH_ENGINE(every_write_path_sets_the_checksum),
        ONCE(changes_through_the_base_are_sealed_and_a_scribbled_trailer_is_replaced),
        EACH_PLACEMENT(a_write_that_reaches_a_trailer_is_refused_whole),
        EACH_PLACEMENT(offsets_and_sizes_are_those_of_the_file_at_any_page_size),
        ONCE(a_ragged_file_is_refused),
        EACH_PLACEMENT(a_part_counts_pages_from_its_own_start),
        EACH_PLACEMENT(format_1_is_read_and_written_byte_for_byte),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
