/* A region's length: appends, growth, shrinking, and adopting a length from outside. */
#include "faulty_store.h"

#include <fcntl.h>

static faulty_store store;

/* Maps a file of so many bytes 'a'. */
static void open_ragged(rig *t, uint64_t budget_pages, size_t bytes, unsigned flags)
{
    FILE *const file = fopen(t->path, "we");
    CHECK(file);
    for (size_t i = 0; i < bytes; i++)
        EXPECT('a', fputc('a', file));
    OK(fclose(file));
    rig_create(t, budget_pages * PAGE);
    const ucache_store table = faulty_open(t, &store);
    const int error =
        ucache_map_store(t->cache, &table, &(ucache_region_config){.flags = t->placement | flags}, &t->region);
    if (error == -ENOTSUP)
        rig_cannot_run(ucache_last_error());
    OK(error);
}

static void append_from_outside(const rig *t, char value, size_t bytes)
{
    char data[3 * PAGE];
    const int fd = open(t->path, O_WRONLY | O_APPEND | O_CLOEXEC);
    EXPECT(bytes, write(fd, memset(data, value, bytes), bytes));
    OK(fsync(fd) | close(fd));
}

static int64_t byte_at(ucache_region *region, uint64_t offset)
{
    char byte;
    const ssize_t result = ucache_read(region, &byte, 1, offset);
    return result == 1 ? byte : result ? result : -ERANGE;
}

static int64_t file_byte_at(const rig *t, uint64_t offset)
{
    char byte;
    const int fd = open(t->path, O_RDONLY | O_CLOEXEC);
    EXPECT(1, pread(fd, &byte, 1, (off_t)offset));
    OK(close(fd));
    return byte;
}

static int64_t append_record(ucache_region *region, uint64_t offset)
{
    return ucache_write(region, "record", 6, offset);
}

static int64_t grow_to(ucache_region *region, uint64_t bytes)
{
    return ucache_grow(region, bytes);
}

static int64_t resize_to(ucache_region *region, uint64_t bytes)
{
    return ucache_resize(region, bytes);
}

static int64_t invalidate_all(ucache_region *region, uint64_t first)
{
    return ucache_invalidate(region, first, UCACHE_ALL);
}

static void an_append_shows_no_length_before_its_bytes(rig *t)
{
    open_ragged(t, 16, 100, 0);
    store.hold[CALL_READ] = true;
    task appender;
    task_start(&appender, append_record, t->region, 100);
    AWAIT(store.held);
    EXPECT(100, ucache_size(t->region));
    store.hold[CALL_READ] = false;
    EXPECT(6, task_join(&appender));
    EXPECT(106, ucache_size(t->region));
    EXPECT('d', byte_at(t->region, 105));
}

static void a_failed_append_changes_nothing(rig *t)
{
    open_ragged(t, 2, 2 * PAGE + 100, 0);
    store.failures_left[CALL_READ] = 1;
    EXPECT(-EIO, append_record(t->region, 2 * PAGE + 100));
    store.failures_left[CALL_RESIZE] = 3;
    EXPECT(-EIO, append_record(t->region, 2 * PAGE + 98));
    EXPECT(-EIO, append_record(t->region, 5 * PAGE));
    static char pages[3 * PAGE];
    EXPECT(-EIO, ucache_write(t->region, pages, sizeof pages, 0));
    OK(ucache_pin(t->region, 0, 2));
    EXPECT(-ENOBUFS, append_record(t->region, 5 * PAGE));
    OK(ucache_unpin(t->region, 0, 2));
    EXPECT(2 * PAGE + 100, ucache_size(t->region));
    EXPECT(2 * PAGE + 100, file_size(t->path));
    EXPECT(0, rig_stats(t).dirty_bytes);
    EXPECT('a', byte_at(t->region, 0));
    EXPECT('a', byte_at(t->region, 2 * PAGE + 99));
}

static int refuse_second_resize(faulty_store *self, store_call call)
{
    return call == CALL_RESIZE && self->calls[CALL_RESIZE] == 2 ? -EIO : 0;
}

static void a_short_append_ends_with_its_last_byte_and_sync_trims_the_store(rig *t)
{
    open_ragged(t, 4, 0, 0);
    store.decide = refuse_second_resize;
    store.failures_left[CALL_WRITE] = FOREVER;
    static char data[10 * PAGE];
    EXPECT(4 * PAGE, ucache_write(t->region, memset(data, 'b', sizeof data), sizeof data, 0));
    EXPECT(4 * PAGE, ucache_size(t->region));
    EXPECT(10 * PAGE, file_size(t->path));
    store.failures_left[CALL_WRITE] = 0;
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(4 * PAGE, file_size(t->path));
    EXPECT('b', file_byte_at(t, 4 * PAGE - 1));
}

static void a_long_append_grows_the_store_once_and_reads_nothing(rig *t)
{
    open_ragged(t, 4, PAGE, 0);
    static char data[20 * PAGE + 1];
    EXPECT(sizeof data, ucache_write(t->region, memset(data, 'b', sizeof data), sizeof data, PAGE + 7));
    EXPECT(1, store.calls[CALL_RESIZE]);
    EXPECT(0, store.calls[CALL_READ]);
    EXPECT(0, byte_at(t->region, PAGE + 6));
    EXPECT('b', byte_at(t->region, 21 * PAGE + 7));
    EXPECT(-ERANGE, byte_at(t->region, 21 * PAGE + 8));
}

static void growth_never_shrinks_waits_for_no_latch_and_gives_zeros(rig *t)
{
    open_ragged(t, 16, 100, 0);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
    memset(guard.data, 'x', PAGE);
    OK(ucache_grow(t->region, 200));
    OK(ucache_grow(t->region, 150));
    EXPECT(200, ucache_size(t->region));
    ((char *)guard.data)[199] = 'y';
    ucache_unlatch(&guard);
    OK(ucache_grow(t->region, 2 * PAGE));
    EXPECT('x', byte_at(t->region, 99));
    EXPECT(0, byte_at(t->region, 100));
    EXPECT('y', byte_at(t->region, 199));
    EXPECT(0, byte_at(t->region, 200));
    EXPECT(-EFBIG, ucache_grow(t->region, UINT64_MAX));
    EXPECT(-EINVAL, ucache_grow(NULL, 1));
}

static void growth_is_by_whole_pages_with_checksums(rig *t)
{
    open_ragged(t, 16, 0, UCACHE_CHECKSUMS);
    OK(ucache_grow(t->region, PAGE + 1));
    EXPECT(2 * PAGE, ucache_size(t->region));
    EXPECT(6, append_record(t->region, 3 * PAGE));
    EXPECT(4 * PAGE, ucache_size(t->region));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT('r', byte_at(t->region, 3 * PAGE));
}

static void readers_do_not_wait_for_growth(rig *t)
{
    open_ragged(t, 16, 100, 0);
    store.hold[CALL_RESIZE] = true;
    task grower;
    task_start(&grower, grow_to, t->region, 3 * PAGE);
    AWAIT(store.held);
    EXPECT('a', byte_at(t->region, 99));
    store.hold[CALL_RESIZE] = false;
    OK(task_join(&grower));
}

static bool keep_page_three(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region;
    return page != 3;
}

static void is_evictable_binds_a_shrink(rig *t)
{
    open_ragged(t, 16, 8 * PAGE, 0);
    OK(ucache_set_policy(t->region, &(ucache_policy){.is_evictable = keep_page_three}));
    OK(ucache_ensure_cached(t->region, 0, 8));
    EXPECT(-EBUSY, ucache_resize(t->region, PAGE));
    SAYS("page 3");
    EXPECT(-EBUSY, ucache_resize(t->region, 3 * PAGE + 1));
    EXPECT(8 * PAGE, rig_stats(t).resident_bytes);
    OK(ucache_resize(t->region, 4 * PAGE));
}

static void a_shrink_lets_an_append_that_holds_the_last_page_finish(rig *t)
{
    open_ragged(t, 16, 2 * PAGE + 100, 0);
    store.hold[CALL_READ] = true;
    task appender, shrinker;
    task_start(&appender, append_record, t->region, 2 * PAGE + 100);
    AWAIT(store.held);
    task_start(&shrinker, resize_to, t->region, 50);
    task_await_sleep(&shrinker);
    store.hold[CALL_READ] = false;
    EXPECT(6, task_join(&appender));
    OK(task_join(&shrinker));
    EXPECT(50, file_size(t->path));
}

static void a_read_beside_invalidate_leaves_no_zeros_for_what_was_appended(rig *t)
{
    open_ragged(t, 16, 100, 0);
    append_from_outside(t, 'b', 100);
    store.hold[CALL_SIZE] = true;
    task adopter;
    task_start(&adopter, invalidate_all, t->region, 0);
    AWAIT(store.held);
    EXPECT('a', byte_at(t->region, 0));
    store.hold[CALL_SIZE] = false;
    OK(task_join(&adopter));
    EXPECT('b', byte_at(t->region, 150));
}

static void a_dirty_last_page_keeps_a_length_from_being_adopted(rig *t)
{
    open_ragged(t, 16, 100, 0);
    EXPECT(6, append_record(t->region, 0));
    append_from_outside(t, 'b', 100);
    EXPECT(-EBUSY, invalidate_all(t->region, 1));
    EXPECT(100, ucache_size(t->region));
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    OK(invalidate_all(t->region, 1));
    EXPECT('r', byte_at(t->region, 0));
    EXPECT('b', byte_at(t->region, 199));
}

static void a_fault_past_the_end_adopts_appended_bytes_and_keeps_stores(rig *t)
{
    open_ragged(t, 16, 100, UCACHE_TRANSPARENT);
    volatile char *const base = ucache_base(t->region);
    EXPECT('a', base[0]);
    append_from_outside(t, 'b', PAGE);
    EXPECT('b', base[PAGE]);
    EXPECT('b', base[100]);
    base[PAGE] = 'x';
    append_from_outside(t, 'c', PAGE);
    base[PAGE + 200] = 'y';
    EXPECT('c', base[2 * PAGE]);
    rig_unmap(t);
    EXPECT('x', file_byte_at(t, PAGE));
    EXPECT('c', file_byte_at(t, PAGE + 100));
    EXPECT('y', file_byte_at(t, PAGE + 200));
}

static void a_fault_past_the_end_adopts_appended_bytes_beside_a_held_last_page(rig *t)
{
    open_ragged(t, 16, 100, UCACHE_TRANSPARENT | UCACHE_READ_ONLY);
    const volatile char *const base = ucache_base(t->region);
    ucache_guard guard;
    OK(ucache_latch(t->region, 0, UCACHE_SHARED, &guard));
    append_from_outside(t, 'b', PAGE);
    EXPECT('b', base[PAGE]);
    EXPECT('a', base[99]);
    EXPECT('b', base[100]);
    ucache_unlatch(&guard);
}

static bool append_and_sync(void *log, ucache_region *region, uint64_t page, const void *data)
{
    (void)region, (void)page, (void)data;
    return ucache_write(log, "w", 1, 0) == 1 && !ucache_grow(log, ucache_size(log) + 1) &&
           !ucache_sync(log, 0, 0);
}

static void an_append_whose_buffer_faults_lets_before_write_use_the_same_log(rig *t)
{
    open_ragged(t, 16, 64 * PAGE, UCACHE_TRANSPARENT);
    ucache_region *log;
    OK(ucache_map_scratch(t->cache, t->directory, &(ucache_region_config){.size = 1}, &log));
    OK(ucache_pin(log, 0, 1));
    OK(ucache_set_policy(t->region, &(ucache_policy){.context = log, .before_write = append_and_sync}));
    char *const base = ucache_base(t->region);
    for (uint64_t page = 0; page < 32; page++) {
        base[page * PAGE] = 'x';
        EXPECT(PAGE, ucache_write(log, base + (32 + page) * PAGE, PAGE, 2 * (page + 1) * PAGE));
    }
    rig_unmap(t);
}

static bool shrink_once(void *context, ucache *cache, size_t used_bytes, size_t wanted_bytes)
{
    (void)cache, (void)used_bytes, (void)wanted_bytes;
    ucache_region *const region = atomic_exchange((ucache_region * _Atomic *)context, NULL);
    task shrinker;
    if (region) {
        task_start(&shrinker, resize_to, region, 100);
        OK(task_join(&shrinker));
    }
    return false;
}

static void a_write_of_a_whole_page_that_a_shrink_overtakes_grows_it_back_or_is_short(rig *t)
{
    static ucache_region *_Atomic to_shrink;
    static char data[PAGE];
    open_ragged(t, 16, PAGE, 0);
    OK(ucache_set_cache_policy(t->cache,
                               &(ucache_cache_policy){.context = &to_shrink, .need_to_evict = shrink_once}));
    for (int round = 0; round < 2; round++) {
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
        to_shrink = t->region;
        store.calls[CALL_RESIZE] = 0;
        store.decide = round ? refuse_second_resize : NULL;
        EXPECT(round ? 100 : PAGE, ucache_write(t->region, memset(data, 'b' + round, PAGE), PAGE, 0));
        EXPECT(round ? 100 : PAGE, ucache_size(t->region));
        EXPECT('b' + round, byte_at(t->region, 99));
    }
}

static void an_append_may_copy_from_its_own_transparent_region(rig *t)
{
    open_ragged(t, 8, 3 * PAGE + 100, UCACHE_TRANSPARENT);
    EXPECT(3 * PAGE, ucache_write(t->region, ucache_base(t->region), 3 * PAGE, 3 * PAGE + 100));
    EXPECT('a', byte_at(t->region, 6 * PAGE + 99));
}

enum { WIDE_PAGE = 256 * KIB, WIDE_STEP = 512 };

static atomic_bool growing;

static void grow_or_release(void *context, size_t index)
{
    const rig *const t = context;
    ucache_guard guard;
    while (index && growing) {
        OK(ucache_latch(t->region, 0, UCACHE_EXCLUSIVE, &guard));
        ucache_unlatch(&guard);
    }
    for (size_t end = WIDE_STEP; !index && end < WIDE_PAGE; end += WIDE_STEP) {
        usleep(20);
        OK(ucache_grow(t->region, end));
        ((char *)ucache_base(t->region))[end - 1] = 'z';
    }
    growing = false;
}

static void a_release_wipes_no_store_to_bytes_that_have_just_been_grown(rig *t)
{
    ucache_store memory;
    rig_create(t, 4 * WIDE_PAGE);
    OK(ucache_open_memory_store(WIDE_PAGE, &memory));
    OK(ucache_map_store(t->cache, &memory, &(ucache_region_config){.page_size = WIDE_PAGE}, &t->region));
    OK(ucache_resize(t->region, 1));
    OK(ucache_pin(t->region, 0, 1));
    growing = true;
    run_threads(2, grow_or_release, t);
    for (size_t end = WIDE_STEP; end < WIDE_PAGE; end += WIDE_STEP)
        EXPECT('z', byte_at(t->region, end - 1));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(an_append_shows_no_length_before_its_bytes),
        EACH_PLACEMENT(a_failed_append_changes_nothing),
        EACH_PLACEMENT(a_short_append_ends_with_its_last_byte_and_sync_trims_the_store),
        EACH_PLACEMENT(a_long_append_grows_the_store_once_and_reads_nothing),
        EACH_PLACEMENT(growth_never_shrinks_waits_for_no_latch_and_gives_zeros),
        EACH_PLACEMENT(growth_is_by_whole_pages_with_checksums),
        EACH_PLACEMENT(readers_do_not_wait_for_growth),
        EACH_PLACEMENT(is_evictable_binds_a_shrink),
        EACH_PLACEMENT(a_shrink_lets_an_append_that_holds_the_last_page_finish),
        EACH_PLACEMENT(a_read_beside_invalidate_leaves_no_zeros_for_what_was_appended),
        EACH_PLACEMENT(a_dirty_last_page_keeps_a_length_from_being_adopted),
        ONCE(a_fault_past_the_end_adopts_appended_bytes_and_keeps_stores),
        ONCE(a_fault_past_the_end_adopts_appended_bytes_beside_a_held_last_page),
        ONCE(an_append_whose_buffer_faults_lets_before_write_use_the_same_log),
        EACH_PLACEMENT(a_write_of_a_whole_page_that_a_shrink_overtakes_grows_it_back_or_is_short),
        ONCE(an_append_may_copy_from_its_own_transparent_region),
        ONCE(a_release_wipes_no_store_to_bytes_that_have_just_been_grown),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
