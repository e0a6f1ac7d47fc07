/* Where direct I/O meets the kernel's cache: a file's ragged end, a part's edges, and unaligned transfers. */
#include "host.h"
#include "src/store/file/file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>

enum { PAGES = 64, TAIL_BYTES = 100, RAGGED_BYTES = PAGES * PAGE + TAIL_BYTES, FILLER = 0x11 };

#define FOLIO (2 * MIB)

static ucache_store store;

static char *memory_of(size_t bytes, int value)
{
    char *const memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return value ? memset(memory, value, bytes) : memory;
}

/* Leaves none of it in the kernel's cache. */
static void make_file(const rig *t, size_t bytes)
{
    char *const data = memory_of(bytes, FILLER);
    const int fd = open(t->path, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    EXPECT(bytes, write(fd, data, bytes));
    OK(fsync(fd) || posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) || close(fd) || munmap(data, bytes));
}

static bool is_direct(const ucache_store *subject)
{
    ucache_store_info info = {0};
    subject->describe(subject->context, &info);
    return info.direct_io;
}

static ucache_store open_part(rig *t, uint64_t offset, uint64_t length)
{
    ucache_store opened;
    if (!t->cache)
        rig_create(t, MIB);
    OK(ucache_open_file_store(t->cache, t->path, &(ucache_region_config){.offset = offset, .length = length},
                              &opened));
    return opened;
}

static void open_file(rig *t, size_t bytes)
{
    make_file(t, bytes);
    store = open_part(t, 0, 0);
    if (is_direct(&store))
        return;
    store.close(store.context);
    rig_cannot_run("this folder has no direct I/O");
}

static void close_file(void)
{
    uc_test_fault = NULL;
    OK(store.sync(store.context));
    store.close(store.context);
}

/* Unlike a store that the host holds, it leaves queued writes in flight when submit returns. */
static void open_file_as_for_a_region(rig *t, size_t bytes)
{
    open_file(t, bytes);
    const uc_file_options options = {.path = t->path,
                                     .config = &(ucache_region_config){.page_size = PAGE},
                                     .engine = ((const uc_file *)store.context)->engine};
    close_file();
    OK(uc_file_open(&options, &store));
}

static void fill(const ucache_store *subject, uint64_t offset, size_t bytes, int value)
{
    char *const data = memory_of(bytes, value);
    EXPECT(bytes, subject->write(subject->context, data, bytes, offset));
    OK(munmap(data, bytes));
}

static void expect_in_file(const rig *t, uint64_t offset, size_t bytes, int value)
{
    char *const data = memory_of(bytes, 0);
    const int fd = open(t->path, O_RDONLY);
    EXPECT(bytes, pread(fd, data, bytes, (off_t)offset));
    for (size_t i = 0; i < bytes; i++)
        EXPECT((char)value, data[i]);
    OK(close(fd) || munmap(data, bytes));
}

static size_t kernel_pages(const rig *t, uint64_t offset, size_t bytes)
{
    unsigned char present[4 * FOLIO / PAGE] = {0};
    const int fd = open(t->path, O_RDONLY);
    void *const map = mmap(NULL, bytes, PROT_READ, MAP_SHARED, fd, (off_t)offset);
    CHECK(map != MAP_FAILED && bytes <= 4 * FOLIO);
    OK(mincore(map, bytes, present) || munmap(map, bytes) || close(fd));
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(present); i++)
        count += present[i] & 1;
    return count;
}

/* Steps that run as tasks. */

static int64_t write_page(ucache_region *unused, uint64_t page)
{
    (void)unused;
    fill(&store, page * PAGE, page == PAGES ? TAIL_BYTES : PAGE, 2);
    return 0;
}

static int64_t resize_to(ucache_region *unused, uint64_t bytes)
{
    (void)unused;
    return store.resize(store.context, bytes);
}

static const char *held_call;
static atomic_bool holds_next, is_holding;
static atomic_int changes, flag_changes;

static int hold_and_count(const char *call)
{
    flag_changes += !strcmp(call, "fcntl_direct");
    changes += !strcmp(call, "pwrite") || !strcmp(call, "ftruncate");
    if (held_call && !strcmp(call, held_call) && atomic_exchange(&holds_next, false)) {
        is_holding = true;
        AWAIT(!is_holding);
    }
    return 0;
}

static void start_counting(const char *call_to_hold)
{
    held_call = call_to_hold;
    holds_next = true;
    changes = flag_changes = 0;
    uc_test_fault = hold_and_count;
}

typedef struct step {
    int64_t (*run)(ucache_region *unused, uint64_t argument);
    uint64_t argument;
} step;

/* Stops the first step at its system call. The second must not make its own until then. */
static void expect_one_after_the_other(step first, step second)
{
    task earlier, later;
    start_counting(first.run == resize_to ? "ftruncate" : "pwrite");
    task_start(&earlier, first.run, NULL, first.argument);
    AWAIT(is_holding);
    task_start(&later, second.run, NULL, second.argument);
    task_await_sleep(&later);
    usleep(20000);
    const int changes_meanwhile = changes;
    is_holding = false;
    OK(task_join(&earlier) | task_join(&later));
    uc_test_fault = NULL;
    EXPECT(1, changes_meanwhile);
}

static void the_ragged_end_and_a_direct_write_wait_for_each_other(rig *t)
{
    open_file(t, RAGGED_BYTES);
    expect_one_after_the_other((step){write_page, PAGES - 1}, (step){write_page, PAGES});
    expect_one_after_the_other((step){write_page, PAGES}, (step){write_page, PAGES - 2});
    close_file();
    expect_in_file(t, (PAGES - 2) * PAGE, 2 * PAGE + TAIL_BYTES, 2);
    EXPECT(RAGGED_BYTES, file_size(t->path));
}

static void a_resize_inside_a_block_and_a_direct_write_wait_for_each_other(rig *t)
{
    open_file(t, PAGES * PAGE);
    expect_one_after_the_other((step){write_page, 1}, (step){resize_to, RAGGED_BYTES});
    expect_one_after_the_other((step){write_page, 1}, (step){resize_to, 2 * PAGES * PAGE});
    expect_one_after_the_other((step){resize_to, RAGGED_BYTES}, (step){write_page, 1});
    close_file();
}

static void whole_blocks_and_reads_wait_for_no_write(rig *t)
{
    task held;
    open_file(t, PAGES * PAGE);
    start_counting("pwrite");
    task_start(&held, write_page, NULL, 1);
    AWAIT(is_holding);
    OK(write_page(NULL, 2) | resize_to(NULL, 2 * PAGES * PAGE));
    is_holding = false;
    OK(task_join(&held) | resize_to(NULL, RAGGED_BYTES));

    start_counting("pwrite");
    task_start(&held, write_page, NULL, PAGES);
    AWAIT(is_holding);
    char byte;
    EXPECT(1, store.read(store.context, &byte, 1, 2 * PAGE));
    EXPECT(2, byte);
    is_holding = false;
    OK(task_join(&held));
    close_file();
}

typedef struct queued {
    ucache_io io;
    struct iovec part;
    ssize_t result;
    int done_calls;
} queued;

static void note_done(ucache_io *io, ssize_t result, const char *cause)
{
    (void)cause;
    queued *const self = io->owner;
    self->result = result;
    self->done_calls++;
}

static bool submit_page(queued *self, ucache_op op, uint64_t page)
{
    *self = (queued){.part = {memory_of(PAGE, op == UCACHE_OP_WRITE ? 3 : 0), PAGE}};
    self->io = (ucache_io){.op = op,
                           .part_count = 1,
                           .parts = &self->part,
                           .offset = page * PAGE,
                           .bytes = PAGE,
                           .done = note_done,
                           .owner = self};
    return store.submit(store.context, (ucache_io *[]){&self->io}, 1);
}

static void await_page(queued *self)
{
    while (!self->done_calls)
        store.poll(store.context, 50);
    CHECK(self->done_calls == 1 && self->io.done == note_done && self->result >= 0);
    OK(munmap(self->part.iov_base, PAGE));
}

static void the_ragged_end_waits_for_another_threads_queued_write(rig *t)
{
    queued request;
    task tail;
    open_file_as_for_a_region(t, RAGGED_BYTES);
    start_counting(NULL);
    if (submit_page(&request, UCACHE_OP_WRITE, PAGES - 1)) {
        task_start(&tail, write_page, NULL, PAGES);
        task_await_sleep(&tail);
        usleep(20000);
        const int changes_meanwhile = changes;
        await_page(&request);
        OK(task_join(&tail));
        EXPECT(0, changes_meanwhile);
    }
    close_file();
}

static void the_ragged_end_does_not_wait_for_its_own_thread_or_for_a_queued_read(rig *t)
{
    queued request;
    task tail;
    open_file_as_for_a_region(t, RAGGED_BYTES);
    if (submit_page(&request, UCACHE_OP_WRITE, PAGES - 1)) {
        OK(write_page(NULL, PAGES));
        await_page(&request);
        CHECK(submit_page(&request, UCACHE_OP_READ, 0));
        task_start(&tail, write_page, NULL, PAGES);
        OK(task_join(&tail));
        await_page(&request);
    }
    close_file();
}

/* As with a stack that holds one lock around each of its calls: the submitter cannot poll meanwhile. */
static void a_stack_may_wait_for_the_ragged_end_between_submit_and_poll(rig *t)
{
    queued request;
    task other;
    open_file(t, RAGGED_BYTES);
    if (submit_page(&request, UCACHE_OP_WRITE, PAGES - 1)) {
        task_start(&other, write_page, NULL, PAGES);
        OK(task_join(&other));
        task_start(&other, resize_to, NULL, RAGGED_BYTES + 1);
        OK(task_join(&other));
        EXPECT(0, request.done_calls);
        await_page(&request);
        expect_in_file(t, (PAGES - 1) * PAGE, PAGE, 3);
    }
    close_file();
}

static void write_the_end_when_done(ucache_io *io, ssize_t result, const char *cause)
{
    OK(write_page(NULL, PAGES));
    io->done = note_done;
    note_done(io, result, cause);
}

static void a_completion_may_write_the_ragged_end_before_others_are_seen_to(rig *t)
{
    queued read, written;
    open_file_as_for_a_region(t, RAGGED_BYTES);
    if (submit_page(&read, UCACHE_OP_READ, 0)) {
        read.io.done = write_the_end_when_done;
        usleep(20000); /* so that it ends first */
        CHECK(submit_page(&written, UCACHE_OP_WRITE, 1));
        await_page(&read);
        await_page(&written);
    }
    close_file();
}

/* The write finds the file long, waits at the gate for the trim, and must then look again. */
static void a_short_last_page_is_written_while_the_file_is_trimmed_to_it(rig *t)
{
    open_file(t, 2 * PAGES * PAGE);
    start_counting("ftruncate");
    task trim, tail;
    task_start(&trim, resize_to, NULL, RAGGED_BYTES);
    AWAIT(is_holding);
    task_start(&tail, write_page, NULL, PAGES);
    task_await_sleep(&tail);
    is_holding = false;
    OK(task_join(&trim) | task_join(&tail));
    close_file();
    expect_in_file(t, PAGES * PAGE, TAIL_BYTES, 2);
    EXPECT(RAGGED_BYTES, file_size(t->path));
}

static void only_a_written_edge_costs_a_descriptor_and_no_flag_changes(rig *t)
{
    char tail[TAIL_BYTES];
    open_file(t, RAGGED_BYTES);
    const size_t descriptors = open_descriptors();
    start_counting(NULL);
    OK(write_page(NULL, 0));
    EXPECT(TAIL_BYTES, store.read(store.context, tail, sizeof tail, PAGES * PAGE));
    EXPECT(descriptors, open_descriptors());
    EXPECT(0, kernel_pages(t, 0, RAGGED_BYTES));
    OK(write_page(NULL, PAGES) | write_page(NULL, PAGES));
    EXPECT(descriptors + 1, open_descriptors());
    EXPECT(0, flag_changes);
    CHECK(is_direct(&store));
    close_file();
    EXPECT(descriptors - 1, open_descriptors());
}

static int refuse_to_open(const char *call)
{
    return strcmp(call, "open") ? 0 : -EMFILE;
}

static void without_a_second_descriptor_the_end_is_written_and_the_file_stays_direct(rig *t)
{
    open_file(t, RAGGED_BYTES);
    uc_test_fault = refuse_to_open;
    OK(write_page(NULL, PAGES) | write_page(NULL, 0));
    CHECK(is_direct(&store));
    EXPECT(0, kernel_pages(t, 0, PAGE));
    close_file();
    expect_in_file(t, 0, PAGE, 2);
    expect_in_file(t, PAGES * PAGE, TAIL_BYTES, 2);
}

static int refuse_to_open_or_be_direct(const char *call)
{
    return strcmp(call, "fcntl_direct") ? refuse_to_open(call) : -EINVAL;
}

static void a_file_that_cannot_be_made_direct_again_says_so(rig *t)
{
    open_file(t, RAGGED_BYTES);
    uc_test_fault = refuse_to_open_or_be_direct;
    OK(write_page(NULL, PAGES) | write_page(NULL, PAGES - 1));
    ucache_store_info info = {0};
    store.describe(store.context, &info);
    CHECK(!info.direct_io && strstr(info.reason, "O_DIRECT"));
    close_file();
    expect_in_file(t, (PAGES - 1) * PAGE, PAGE + TAIL_BYTES, 2);
}

CHILD_TEST(many_ragged_files_take_about_one_descriptor_each)
{
    enum { FILES = 100 };
    static ucache_store stores[FILES];
    open_file(t, PAGE);
    close_file();
    set_limit(RLIMIT_NOFILE, open_descriptors() + FILES + 40);
    for (int i = 0; i < FILES; i++) {
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%s/%d", t->directory, i);
        const ucache_region_config config = {.flags = UCACHE_CREATE, .size = TAIL_BYTES};
        OK(ucache_open_file_store(t->cache, path, &config, &stores[i]));
        fill(&stores[i], 0, TAIL_BYTES, i + 1);
    }
    for (int i = 0; i < FILES; i++) {
        char last;
        EXPECT(1, stores[i].read(stores[i].context, &last, 1, TAIL_BYTES - 1));
        CHECK(last == i + 1 && is_direct(&stores[i]));
        stores[i].close(stores[i].context);
    }
}

static void any_bytes_move_to_and_from_any_memory_past_the_kernels_cache(rig *t)
{
    enum { BYTES = 3 * MIB };
    char *const model = memory_of(BYTES, FILLER), *const buffer = memory_of(BYTES + 2 * PAGE, 0);
    open_file(t, BYTES);
    for (int round = 0; round < 120; round++) {
        const size_t grain = round % 3 ? 1 : 512, most = round % 20 < 2 ? BYTES : 5 * PAGE;
        const size_t bytes = uc_round_up(1 + rig_random(&t->random) % most, grain);
        const uint64_t offset = uc_round_down(rig_random(&t->random) % (BYTES - bytes + 1), grain);
        char *const data = buffer + (round % 5 ? rig_random(&t->random) % PAGE : 0);
        if (round % 2) {
            for (size_t i = 0; i < bytes; i++)
                data[i] = model[offset + i] = (char)(i % 251 + (size_t)round);
            EXPECT(bytes, store.write(store.context, data, bytes, offset));
        } else {
            data[bytes] = '!';
            EXPECT(bytes, store.read(store.context, data, bytes, offset));
            CHECK(!memcmp(data, model + offset, bytes) && data[bytes] == '!');
        }
    }
    EXPECT(BYTES, store.read(store.context, buffer, BYTES, 0));
    OK(memcmp(buffer, model, BYTES));
    EXPECT(0, kernel_pages(t, 0, BYTES));
    close_file();
    OK(munmap(model, BYTES) || munmap(buffer, BYTES + 2 * PAGE));
}

static void write_own_bytes(void *context, size_t index)
{
    (void)context;
    for (int value = 1; value <= 40; value++) {
        char found;
        EXPECT(1, store.read(store.context, &found, 1, 10 * index));
        EXPECT(value == 1 ? FILLER : value - 1, found);
        fill(&store, 10 * index, 10, value);
    }
}

static void threads_that_share_a_sector_keep_each_others_bytes(rig *t)
{
    open_file(t, PAGE);
    run_threads(4, write_own_bytes, NULL);
    close_file();
    expect_in_file(t, 0, 40, 40);
    expect_in_file(t, 40, PAGE - 40, FILLER);
}

static void reads_into_untouched_memory_pass_by_the_kernels_cache(rig *t)
{
    open_file(t, PAGES * PAGE);
    close_file();
    rig_map(t, (ucache_region_config){0});
    load_scattered(t->region, PAGES / 2);
    for (uint64_t page = 1; page < PAGES; page += 2)
        OK(ucache_ensure_cached(t->region, page, 1));
    EXPECT(0, kernel_pages(t, 0, PAGES * PAGE));
}

static void a_part_is_written_directly_only_where_no_folio_can_hold_a_neighbour(rig *t)
{
    const uint64_t offset = FOLIO - 16 * PAGE, bytes = FOLIO + 32 * PAGE;
    open_file(t, 3 * FOLIO);
    close_file();
    store = open_part(t, offset, bytes);
    fill(&store, 0, bytes, 2);
    EXPECT(16, kernel_pages(t, offset, 16 * PAGE));
    EXPECT(0, kernel_pages(t, FOLIO, FOLIO));
    EXPECT(16, kernel_pages(t, 2 * FOLIO, 16 * PAGE));
    close_file();
    EXPECT(0, kernel_pages(t, 0, 3 * FOLIO));
    expect_in_file(t, 0, offset, FILLER);
    expect_in_file(t, offset, bytes, 2);
    expect_in_file(t, offset + bytes, 3 * FOLIO - offset - bytes, FILLER);
}

static void write_all_and_read_back(ucache_region *region, int value)
{
    const size_t bytes = ucache_size(region);
    char *const data = memory_of(bytes, value), *const found = memory_of(bytes, 0);
    EXPECT(bytes, ucache_write(region, data, bytes, 0));
    OK(ucache_evict(region, 0, UCACHE_ALL));
    EXPECT(bytes, ucache_read(region, found, bytes, 0));
    OK(memcmp(data, found, bytes));
    OK(munmap(data, bytes) || munmap(found, bytes));
    OK(ucache_sync(region, 0, UCACHE_ALL));
}

static void rewrite_own_part(void *context, size_t index)
{
    for (int round = 2; round >= 0; round--)
        write_all_and_read_back(((ucache_region **)context)[index], (int)index + 1 + 100 * round);
}

static void neighbouring_parts_of_any_offset_and_length_keep_their_bytes(rig *t)
{
    static const uint64_t cuts[] = {512,           FOLIO + 7 * PAGE, FOLIO + 9 * PAGE + 1, FOLIO + 9 * PAGE + 2,
                                    FOLIO + 99840, 3 * FOLIO + 1000};
    enum { PARTS = COUNT_OF(cuts) - 1 };
    ucache_region *parts[PARTS];
    make_file(t, 3 * FOLIO + PAGE);
    rig_create(t, 16 * MIB);
    for (size_t i = 0; i < PARTS; i++) {
        const ucache_region_config part = {
            .offset = cuts[i], .length = cuts[i + 1] - cuts[i], .flags = t->placement};
        OK(ucache_map(t->cache, t->path, &part, &parts[i]));
    }
    run_threads(PARTS, rewrite_own_part, parts);
    expect_in_file(t, 0, cuts[0], FILLER);
    for (size_t i = 0; i < PARTS; i++)
        expect_in_file(t, cuts[i], cuts[i + 1] - cuts[i], (int)i + 1);
    expect_in_file(t, 3 * FOLIO + 1000, PAGE - 1000, FILLER);
}

typedef struct race {
    rig *t;
    uint64_t end_ns;
    int last_value;
} race;

static void read_as_a_backup(const rig *t)
{
    char chunk[32 * KIB];
    const int fd = open(t->path, O_RDONLY);
    OK(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED));
    while (read(fd, chunk, sizeof chunk) > 0)
        continue;
    OK(close(fd));
}

static void rewrite_every_second_page(ucache_region *region, char value)
{
    for (uint64_t page = 1; page < PAGES; page += 2) {
        char found;
        EXPECT(1, ucache_read(region, &found, 1, page * PAGE));
        EXPECT((char)(value - 1), found);
        EXPECT(1, ucache_write(region, &value, 1, page * PAGE));
    }
    OK(ucache_evict(region, 0, PAGES));
}

static void race_at_the_end(void *context, size_t index)
{
    race *const self = context;
    ucache_region *const region = self->t->region;
    for (int round = 1; round == 1 || uc_os_now_ns() < self->end_ns; round++) {
        if (index) {
            self->last_value = FILLER + round;
            rewrite_every_second_page(region, (char)self->last_value);
            continue;
        }
        read_as_a_backup(self->t);
        OK(ucache_resize(region, PAGES * PAGE + 1 + (uint64_t)round * 37 % 1000));
        EXPECT(1, ucache_write(region, "x", 1, PAGES * PAGE));
        OK(ucache_sync(region, PAGES, 1));
    }
}

static void an_end_that_moves_beside_writes_and_an_outside_reader_loses_nothing(rig *t)
{
    make_file(t, RAGGED_BYTES);
    rig_create(t, MIB);
    rig_map(t, (ucache_region_config){0});
    race shared = {.t = t, .end_ns = uc_os_now_ns() + 300 * UC_MILLISECOND};
    run_threads(2, race_at_the_end, &shared);
    rig_unmap(t);
    for (uint64_t page = 1; page < PAGES; page += 2)
        expect_in_file(t, page * PAGE, 1, shared.last_value);
}

static atomic_int full_stats;
static atomic_bool denies_statx;

static int count_full_stats(const char *call)
{
    full_stats += !strcmp(call, "fstat");
    return denies_statx && !strcmp(call, "statx") ? -EPERM : 0;
}

static void a_write_asks_for_the_files_times_only_where_statx_is_denied(rig *t)
{
    open_file(t, PAGES * PAGE);
    uc_test_fault = count_full_stats;
    for (int denied = 0; denied <= 1; denied++) {
        denies_statx = denied;
        full_stats = 0;
        OK(write_page(NULL, 0));
        EXPECT(denied, full_stats);
    }
    close_file();
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(the_ragged_end_and_a_direct_write_wait_for_each_other),
        ONCE(a_resize_inside_a_block_and_a_direct_write_wait_for_each_other),
        ONCE(whole_blocks_and_reads_wait_for_no_write),
        EACH_ENGINE(the_ragged_end_waits_for_another_threads_queued_write),
        EACH_ENGINE(the_ragged_end_does_not_wait_for_its_own_thread_or_for_a_queued_read),
        EACH_ENGINE(a_stack_may_wait_for_the_ragged_end_between_submit_and_poll),
        EACH_ENGINE(a_completion_may_write_the_ragged_end_before_others_are_seen_to),
        ONCE(a_short_last_page_is_written_while_the_file_is_trimmed_to_it),
        ONCE(only_a_written_edge_costs_a_descriptor_and_no_flag_changes),
        ONCE(without_a_second_descriptor_the_end_is_written_and_the_file_stays_direct),
        ONCE(a_file_that_cannot_be_made_direct_again_says_so),
        ONCE(many_ragged_files_take_about_one_descriptor_each),
        ONCE(any_bytes_move_to_and_from_any_memory_past_the_kernels_cache),
        ONCE(threads_that_share_a_sector_keep_each_others_bytes),
        EACH_ENGINE(reads_into_untouched_memory_pass_by_the_kernels_cache),
        ONCE(a_part_is_written_directly_only_where_no_folio_can_hold_a_neighbour),
        EACH_PLACEMENT(neighbouring_parts_of_any_offset_and_length_keep_their_bytes),
        EACH_ENGINE(an_end_that_moves_beside_writes_and_an_outside_reader_loses_nothing),
        ONCE(a_write_asks_for_the_files_times_only_where_statx_is_denied),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
