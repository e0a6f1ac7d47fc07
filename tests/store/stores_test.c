/* What the core may expect of any store, tried through the public table on each built-in one and on the least
 * that a caller can write. With UCACHE_TEST_DEVICE or UCACHE_TEST_FLAGS, on that store alone. */
#include "volume_rig.h"

#include <sys/mman.h>

enum { STORE_PAGES = 1536, MARGIN_PAGES = 3, MOST_PARTS = 256 };

typedef struct subject {
    const char *name;
    /* Opens a store of STORE_PAGES pages stamped with counter 1. */
    void (*open)(rig *t, ucache_store *store);
    const char *engine;
    bool on_disk;        /* t->path shows its bytes after a sync */
    uint64_t first_page; /* where in t->path */
} subject;

static const subject *current;

static char *pages_allocate(size_t pages)
{
    char *const memory = mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static void move_all(const ucache_store *store, ucache_op op, char *data, size_t bytes, uint64_t offset)
{
    while (bytes) {
        const ssize_t moved = op == UCACHE_OP_READ ? store->read(store->context, data, bytes, offset)
                                                   : store->write(store->context, data, bytes, offset);
        CHECK(moved > 0 && (size_t)moved <= bytes);
        data += moved, bytes -= (size_t)moved, offset += (uint64_t)moved;
    }
}

static void write_pages(const ucache_store *store, uint64_t first, size_t count, uint64_t counter)
{
    char *const data = pages_allocate(count);
    for (size_t i = 0; i < count; i++)
        stamp(data + i * PAGE, PAGE, first + i, counter);
    move_all(store, UCACHE_OP_WRITE, data, count * PAGE, first * PAGE);
    OK(munmap(data, count * PAGE));
}

static void expect_pages(const ucache_store *store, uint64_t first, size_t count, uint64_t counter)
{
    char *const data = pages_allocate(count + 1);
    memset(data, 0xee, (count + 1) * PAGE);
    move_all(store, UCACHE_OP_READ, data, count * PAGE, first * PAGE);
    for (size_t i = 0; i < count; i++)
        EXPECT(counter, stamp_of(data + i * PAGE, PAGE, first + i));
    EXPECT(0xee, (uint8_t)data[count * PAGE]);
    OK(munmap(data, (count + 1) * PAGE));
}

static uint64_t size_of(const ucache_store *store)
{
    uint64_t bytes = 0;
    OK(store->size(store->context, &bytes));
    return bytes;
}

/* The subjects. */

static void open_memory(rig *t, ucache_store *store)
{
    (void)t;
    OK(ucache_open_memory_store(STORE_PAGES * PAGE, store));
    write_pages(store, 0, STORE_PAGES, 1);
}

static void open_file(rig *t, ucache_store *store)
{
    file_write_stamped(t->path, STORE_PAGES, PAGE, 1);
    OK(ucache_open_file_store(t->cache, t->path, &(ucache_region_config){.flags = rig_flags()}, store));
}

static void open_part(rig *t, ucache_store *store)
{
    file_write_stamped(t->path, STORE_PAGES + 2 * MARGIN_PAGES, PAGE, 7);
    const ucache_region_config part = {
        .offset = MARGIN_PAGES * PAGE, .length = STORE_PAGES * PAGE, .flags = rig_flags()};
    OK(ucache_open_file_store(t->cache, t->path, &part, store));
    write_pages(store, 0, STORE_PAGES, 1);
}

/* A third of the store's size, so that blocks are demoted too. */
static void stack_tier(rig *t, ucache_store *store, unsigned flags)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/tier", t->directory);
    const ucache_tier_config config = {.path = path, .bytes = STORE_PAGES * PAGE / 3, .flags = flags};
    OK(ucache_open_tier_store(t->cache, store, &config, store));
    ucache_store_info info = {0};
    store->describe(store->context, &info);
    CHECK(!strstr(info.reason, "not used") && !strstr(info.reason, "writes go through"));
}

static void open_tier(rig *t, ucache_store *store)
{
    open_file(t, store);
    stack_tier(t, store, 0);
}

static void open_write_back_tier(rig *t, ucache_store *store)
{
    open_file(t, store);
    stack_tier(t, store, UCACHE_TIER_WRITE_BACK);
}

static void open_tier_on_memory(rig *t, ucache_store *store)
{
    open_memory(t, store);
    stack_tier(t, store, UCACHE_TIER_WRITE_BACK);
}

static void open_volume(rig *t, ucache_store *store)
{
    OK(ucache_volume_create(volume_url(t).text, NULL, STORE_PAGES * PAGE));
    OK(ucache_open_file_store(t->cache, volume_url(t).text, NULL, store));
    write_pages(store, 0, STORE_PAGES, 1);
    OK(store->sync(store->context));
}

static void open_tier_on_volume(rig *t, ucache_store *store)
{
    open_volume(t, store);
    stack_tier(t, store, UCACHE_TIER_WRITE_BACK);
}

static uint64_t array[STORE_PAGES * PAGE / sizeof(uint64_t)];

static int array_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = sizeof array;
    return 0;
}

/* Both move at most 3000 bytes, as a socket might. */
static ssize_t array_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    bytes = bytes < 3000 ? bytes : 3000;
    memcpy(buffer, (char *)context + offset, bytes);
    return (ssize_t)bytes;
}

static ssize_t array_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    bytes = bytes < 3000 ? bytes : 3000;
    memcpy((char *)context + offset, buffer, bytes);
    return (ssize_t)bytes;
}

static void open_minimal(rig *t, ucache_store *store)
{
    (void)t;
    *store = (ucache_store){.context = array, .size = array_size, .read = array_read, .write = array_write};
    write_pages(store, 0, STORE_PAGES, 1);
}

static ucache_store open_store(rig *t)
{
    ucache_store store;
    t->engine = current->engine;
    rig_create(t, 4 * MIB);
    current->open(t, &store);
    return store;
}

static void close_store(const rig *t, const ucache_store *store)
{
    if (store->close)
        store->close(store->context);
    if (current->open == open_volume || current->open == open_tier_on_volume)
        volume_remove(t);
    for (uint64_t page = 0; page < current->first_page; page++) {
        EXPECT(7, file_stamp(t->path, page, PAGE));
        EXPECT(7, file_stamp(t->path, current->first_page + STORE_PAGES + page, PAGE));
    }
}

/* Batches. */

typedef struct transfer {
    ucache_io io;
    struct iovec parts[MOST_PARTS];
    char *memory;
    atomic_int done_calls;
    ssize_t result;
} transfer;

static void transfer_done(ucache_io *io, ssize_t result, const char *cause)
{
    (void)cause;
    transfer *const self = io->owner;
    self->result = result;
    self->done_calls++;
}

/* The parts lie in memory in reverse order, so that a store which takes them for one piece shows. */
static void transfer_init(transfer *self, ucache_op op, uint64_t first, uint32_t parts, size_t part_pages,
                          uint64_t counter)
{
    self->memory = pages_allocate(parts * part_pages);
    self->done_calls = 0;
    self->io = (ucache_io){.op = op,
                           .part_count = parts,
                           .parts = self->parts,
                           .offset = first * PAGE,
                           .bytes = parts * part_pages * PAGE,
                           .done = transfer_done,
                           .owner = self};
    for (size_t i = 0; i < parts; i++) {
        char *const part = self->memory + (parts - 1 - i) * part_pages * PAGE;
        self->parts[i] = (struct iovec){part, part_pages * PAGE};
        for (size_t page = 0; op == UCACHE_OP_WRITE && page < part_pages; page++)
            stamp(part + page * PAGE, PAGE, first + i * part_pages + page, counter);
    }
}

/* Moves what the store left, as the core would, and checks every page. */
static void transfer_finish(const ucache_store *store, transfer *self, size_t moved, uint64_t counter)
{
    uint64_t offset = self->io.offset;
    for (uint32_t i = 0; i < self->io.part_count; offset += self->parts[i++].iov_len) {
        char *const part = self->parts[i].iov_base;
        const size_t bytes = self->parts[i].iov_len, skip = moved < bytes ? moved : bytes;
        move_all(store, self->io.op, part + skip, bytes - skip, offset + skip);
        moved -= skip;
        for (size_t start = 0; start < bytes; start += PAGE)
            EXPECT(counter, stamp_of(part + start, PAGE, (offset + start) / PAGE));
    }
    OK(munmap(self->memory, self->io.bytes));
}

/* Transfers `count` runs, one after another from `first`, as one batch. */
static void run_batch(const ucache_store *store, ucache_op op, uint64_t first, size_t count, uint32_t parts,
                      size_t part_pages, uint64_t counter)
{
    transfer *const transfers = calloc(count, sizeof *transfers);
    ucache_io **const requests = calloc(count, sizeof(ucache_io *));
    CHECK(transfers && requests);
    for (size_t i = 0; i < count; i++) {
        transfer_init(&transfers[i], op, first + i * parts * part_pages, parts, part_pages, counter);
        requests[i] = &transfers[i].io;
    }
    const size_t taken = store->submit ? store->submit(store->context, requests, count) : 0;
    CHECK(taken <= count);
    CHECK(taken || !store->submit || (current->engine && !strcmp(current->engine, "sync")));
    for (size_t i = 0; i < taken; i++)
        while (!transfers[i].done_calls)
            store->poll ? store->poll(store->context, 50) : (void)usleep(200);
    for (size_t i = 0; i < count; i++) {
        EXPECT(i < taken, transfers[i].done_calls);
        CHECK(transfers[i].result >= 0 && (size_t)transfers[i].result <= transfers[i].io.bytes);
        transfer_finish(store, &transfers[i], (size_t)transfers[i].result, counter);
    }
    free(requests);
    free(transfers);
}

/* The tests. */

static const uint32_t shapes[][3] = {/* requests, parts, pages in a part */
                                     {1, 1, 1},          {400, 1, 1}, {16, 5, 3},
                                     {2, MOST_PARTS, 1}, {2, 1, 512}, {2, 3, 200}};

static void it_reports_its_size_and_an_alignment_that_fits_a_page(rig *t)
{
    const ucache_store store = open_store(t);
    EXPECT(STORE_PAGES * PAGE, size_of(&store));
    CHECK(!store.alignment || PAGE % store.alignment(store.context) == 0);
    ucache_store_info info = {0};
    if (store.describe)
        store.describe(store.context, &info);
    CHECK(!store.describe || info.engine);
    CHECK(!rig_flags() || (info.engine && !strncmp(info.engine, "nvme", 4)));
    close_store(t, &store);
}

static void a_write_changes_its_own_pages_and_no_others(rig *t)
{
    const ucache_store store = open_store(t);
    const uint64_t runs[][2] = {{0, 1}, {2, 3}, {7, 127}, {135, 129}, {300, 512}, {STORE_PAGES - 1, 1}};
    for (size_t i = 0; i < COUNT_OF(runs); i++)
        write_pages(&store, runs[i][0], runs[i][1], 2 + i);
    for (size_t i = 0; i < COUNT_OF(runs); i++) {
        const uint64_t end = runs[i][0] + runs[i][1];
        expect_pages(&store, runs[i][0], runs[i][1], 2 + i);
        if (i + 1 < COUNT_OF(runs))
            expect_pages(&store, end, runs[i + 1][0] - end, 1);
    }
    close_store(t, &store);
}

static void batches_of_every_shape_finish_once_with_the_right_bytes(rig *t)
{
    const ucache_store store = open_store(t);
    for (size_t i = 0; i < COUNT_OF(shapes); i++) {
        const uint32_t *const shape = shapes[i];
        run_batch(&store, UCACHE_OP_WRITE, 1, shape[0], shape[1], shape[2], 2 + i);
        expect_pages(&store, 1, (size_t)shape[0] * shape[1] * shape[2], 2 + i);
        run_batch(&store, UCACHE_OP_READ, 1, shape[0], shape[1], shape[2], 2 + i);
    }
    expect_pages(&store, 0, 1, 1);
    expect_pages(&store, 1201, STORE_PAGES - 1201, 1);
    close_store(t, &store);
}

static void use_own_pages(void *context, size_t index)
{
    for (uint64_t counter = 2; counter < 12; counter++) {
        run_batch(context, UCACHE_OP_WRITE, index * 64, 8, 2, 2, counter);
        write_pages(context, index * 64 + 32, 1, counter);
        run_batch(context, UCACHE_OP_READ, index * 64, 11, 3, 1, counter);
    }
}

static void threads_transfer_at_once(rig *t)
{
    ucache_store store = open_store(t);
    run_threads(8, use_own_pages, &store);
    for (uint64_t index = 0; index < 8; index++) {
        expect_pages(&store, index * 64, 33, 11);
        expect_pages(&store, index * 64 + 33, 31, 1);
    }
    close_store(t, &store);
}

static void others_see_a_write_after_sync(rig *t)
{
    const ucache_store store = open_store(t);
    char *const seen = pages_allocate(1);
    /* Stays open, since a device's cached pages go when its last reader does. */
    FILE *const other = current->on_disk ? fopen(t->path, "re") : NULL;
    for (uint64_t counter = 2; counter < 5; counter++) {
        write_pages(&store, 9, 1, counter);
        OK(store.sync ? store.sync(store.context) : 0);
        if (current->on_disk)
            EXPECT(PAGE, pread(fileno(other), seen, PAGE, (off_t)((current->first_page + 9) * PAGE)));
        else
            move_all(&store, UCACHE_OP_READ, seen, PAGE, 9 * PAGE);
        EXPECT(counter, stamp_of(seen, PAGE, 9));
    }
    OK(other ? fclose(other) : 0);
    OK(munmap(seen, PAGE));
    close_store(t, &store);
}

static void it_has_a_fixed_size_or_keeps_a_ragged_end_and_grows_with_zeros(rig *t)
{
    const ucache_store store = open_store(t);
    EXPECT(current->first_page || current->open == open_minimal, !store.resize);
    char *const data = pages_allocate(1);
    for (size_t tail = 100; store.resize && tail < PAGE; tail += 924) {
        OK(store.resize(store.context, 10 * PAGE + tail));
        EXPECT(10 * PAGE + tail, size_of(&store));
        memset(data, 0x5a, PAGE);
        move_all(&store, UCACHE_OP_WRITE, data, tail, 10 * PAGE);
        memset(data, 0xee, PAGE);
        move_all(&store, UCACHE_OP_READ, data, tail, 10 * PAGE);
        for (size_t i = 0; i < PAGE; i++)
            EXPECT(i < tail ? 0x5a : 0xee, (uint8_t)data[i]);
        EXPECT(10 * PAGE + tail, size_of(&store));
        OK(store.resize(store.context, 300 * PAGE));
        move_all(&store, UCACHE_OP_READ, data, PAGE, 10 * PAGE);
        for (size_t i = 0; i < PAGE; i++)
            EXPECT(i < tail ? 0x5a : 0, data[i]);
        expect_pages(&store, 0, 10, 1);
        expect_pages(&store, 11, 289, 0);
        write_pages(&store, 10, 290, 2);
    }
    OK(munmap(data, PAGE));
    close_store(t, &store);
}

static void a_region_larger_than_its_cache_keeps_every_page(rig *t)
{
    const size_t page_sizes[] = {PAGE, 12 * KIB, 2 * MIB};
    const ucache_store store = open_store(t);
    ucache_store lent = store;
    lent.close = NULL;
    for (size_t i = 0; i < COUNT_OF(page_sizes); i++) {
        const ucache_region_config config = {.page_size = page_sizes[i], .flags = t->placement};
        const uint64_t pages = STORE_PAGES * PAGE / page_sizes[i];
        OK(ucache_map_store(t->cache, &lent, &config, &t->region));
        for (uint64_t page = 0; page < pages; page++)
            OK(page_write(t->region, page * 7 % pages, 2 + i));
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
        OK(ucache_ensure_cached(t->region, 0, pages / 3));
        for (uint64_t page = 0; page < pages; page++)
            EXPECT(2 + i, page_read(t->region, page));
        rig_unmap(t);
    }
    close_store(t, &store);
}

/* Stores that can only be read. They need the servers of `make test-remote`. */

static void open_url(rig *t, const char *url, ucache_store *store)
{
    const ucache_remote_config remote = {.ca_file = remote_setting("CA")};
    OK(ucache_open_file_store(t->cache, url,
                              &(ucache_region_config){.flags = UCACHE_READ_ONLY, .remote = &remote}, store));
}

static void open_s3(rig *t, ucache_store *store)
{
    open_url(t, remote_put_s3(t, STORE_PAGES, 1).text, store);
}

/* The subject's name is the scheme. */
static void open_web(rig *t, ucache_store *store)
{
    remote_put_web(t, STORE_PAGES, 1);
    open_url(
        t,
        remote_format("%s://127.0.0.1:%u/%s", current->name, remote_port(current->name), remote_name(t)).text,
        store);
}

static void open_tier_on_s3(rig *t, ucache_store *store)
{
    open_s3(t, store);
    stack_tier(t, store, 0);
}

static void read_every_shape(void *context, size_t index)
{
    for (size_t i = 0; i < COUNT_OF(shapes); i++)
        run_batch(context, UCACHE_OP_READ, index, shapes[i][0], shapes[i][1], shapes[i][2], 1);
    expect_pages(context, index, STORE_PAGES - index, 1);
}

static void threads_read_batches_of_every_shape_at_once(rig *t)
{
    ucache_store store = open_store(t);
    run_threads(3, read_every_shape, &store);
    close_store(t, &store);
}

static void read_under_every_guard(ucache_region *region)
{
    const size_t page_size = ucache_page_size(region);
    const unsigned modes[] = {UCACHE_SHARED, UCACHE_OPTIMISTIC, UCACHE_SHARED | UCACHE_NOWAIT};
    ucache_guard guard;
    for (uint64_t page = 0; page < ucache_size(region) / page_size; page++) {
        for (bool valid = false; !valid; ucache_unlatch(&guard)) {
            int error;
            AWAIT((error = ucache_latch(region, page, modes[page / 2 % COUNT_OF(modes)], &guard)) != -EAGAIN);
            OK(error);
            ucache_racy_reads_begin();
            const uint64_t counter =
                stamp_of((char *)guard.data + page_size - PAGE, PAGE, (page + 1) * page_size / PAGE - 1);
            ucache_racy_reads_end();
            valid = ucache_validate(&guard);
            CHECK(!valid || counter == 1);
        }
    }
    EXPECT(-EROFS, ucache_latch(region, 0, UCACHE_EXCLUSIVE, &guard));
}

static void a_region_larger_than_its_cache_reads_under_every_guard_and_policy(rig *t)
{
    const size_t page_sizes[] = {PAGE, 12 * KIB, 2 * MIB};

    const ucache_store store = open_store(t);
    ucache_store lent = store;
    lent.close = NULL;
    for (size_t i = 0; ucache_policy_at(i); i++) {
        const size_t page_size = page_sizes[i % COUNT_OF(page_sizes)];
        const bool transparent = !t->placement && i % 2 == 0 && page_size < MIB;
        const ucache_region_config config = {.page_size = page_size,
                                             .flags = (transparent ? UCACHE_TRANSPARENT : t->placement) |
                                                      UCACHE_READ_ONLY,
                                             .policy = ucache_policy_at(i)};
        OK(ucache_map_store(t->cache, &lent, &config, &t->region));
        for (uint64_t page = 0; transparent && page < ucache_size(t->region) / PAGE; page += 7)
            EXPECT(1, stamp_of((char *)ucache_base(t->region) + page * PAGE, PAGE, page));
        read_under_every_guard(t->region);
        CHECK(rig_stats(t).evictions > 0);
        rig_unmap(t);
    }
    close_store(t, &store);
}

static int run_read_only(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(it_reports_its_size_and_an_alignment_that_fits_a_page),
        ONCE(threads_read_batches_of_every_shape_at_once),
        EACH_PLACEMENT(a_region_larger_than_its_cache_reads_under_every_guard_and_policy),
    };
    static const subject subjects[] = {{.name = "S3", .open = open_s3},
                                       {.name = "HTTP", .open = open_web},
                                       {.name = "HTTPS", .open = open_web},
                                       {.name = "tier on S3", .open = open_tier_on_s3}};
    int failed = 0;
    for (current = subjects; current < subjects + COUNT_OF(subjects); current++) {
        printf("The store: %s\n", current->name);
        failed |= rig_main(argc, argv, tests, COUNT_OF(tests));
    }
    return failed;
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(it_reports_its_size_and_an_alignment_that_fits_a_page),
        ONCE(a_write_changes_its_own_pages_and_no_others),
        ONCE(batches_of_every_shape_finish_once_with_the_right_bytes),
        ONCE(threads_transfer_at_once),
        ONCE(others_see_a_write_after_sync),
        ONCE(it_has_a_fixed_size_or_keeps_a_ragged_end_and_grows_with_zeros),
        EACH_PLACEMENT(a_region_larger_than_its_cache_keeps_every_page),
    };
    static const subject subjects[] = {
        {"part", open_part, NULL, true, MARGIN_PAGES},
        {"file", open_file, NULL, true, 0},
        {"file on aio", open_file, "aio", true, 0},
        {"file on sync", open_file, "sync", true, 0},
        {"memory", open_memory, NULL, false, 0},
        {"minimal", open_minimal, NULL, false, 0},
        {"tier", open_tier, NULL, true, 0},
        {"write-back tier", open_write_back_tier, NULL, true, 0},
        {"write-back tier on memory", open_tier_on_memory, NULL, false, 0},
    };
    static const subject volumes[] = {{"volume", open_volume, NULL, false, 0},
                                      {"write-back tier on a volume", open_tier_on_volume, NULL, false, 0}};
    const bool remote = getenv("UCACHE_TEST_REMOTE");
    const subject *const first = remote ? volumes : subjects;
    const size_t count = remote ? COUNT_OF(volumes) : rig_device() ? 1 : rig_flags() ? 2 : COUNT_OF(subjects);
    int failed = remote ? run_read_only(argc, argv) : 0;
    for (current = first; current < first + count; current++) {
        printf("The store: %s\n", current->name);
        failed |= rig_main(argc, argv, tests, COUNT_OF(tests));
    }
    return failed;
}
