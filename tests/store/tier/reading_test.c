/* What a tier keeps, what it lets go, and when it stops trusting its copies. */
#include "tier_rig.h"

#include <fcntl.h>
#include <sys/stat.h>

enum { PAGES = 200 };

static void it_is_warm_after_a_restart_and_leaves_the_source_alone(rig *t)
{
    static faulty_store source;
    const size_t bytes = PAGES * PAGE + 1234;
    file_write_stamped(t->path, PAGES + 1, PAGE, 1);
    OK(truncate(t->path, (off_t)bytes));
    char *const seen = calloc(2, bytes);
    CHECK(seen);
    for (size_t run = 0; run < 2; run++) {
        const ucache_store store = tier_open_faulty(t, &source, run ? 0 : 2 * MIB, 0);
        const ucache_region_config config = {.page_size = run ? 3 * PAGE : PAGE, .flags = t->placement};
        OK(ucache_map_store(t->cache, &store, &config, &t->region));
        EXPECT(bytes, ucache_read(t->region, seen + run * bytes, bytes, 0));
        rig_unmap(t);
        EXPECT(run, !source.calls[CALL_READ]);
    }
    for (uint64_t page = 0; page < PAGES; page++)
        EXPECT(1, stamp_of(seen + page * PAGE, PAGE, page));
    CHECK(!memcmp(seen, seen + bytes, bytes));
    free(seen);
}

static void a_scan_does_not_flush_it_but_pages_read_often_take_over(rig *t)
{
    enum { SCAN_PAGES = 4096, LATER = 3000 };
    file_write_stamped(t->path, SCAN_PAGES, PAGE, 1);
    EXPECT(0, tier_visit(t, MIB, 0, PAGES, 1));
    EXPECT(0, tier_visit(t, MIB, PAGES, SCAN_PAGES - PAGES, 1));
    EXPECT(PAGES, tier_visit(t, MIB, 0, PAGES, 1));

    const ucache_store store = tier_open(t, MIB, 0, UCACHE_READ_ONLY);
    AWAIT(tier_expect(&store, 0, PAGES / 4, 1) + tier_expect(&store, LATER, PAGES / 4, 1) == PAGES / 2);
    CHECK(tier_expect(&store, PAGES / 4, PAGES - PAGES / 4, 1) < PAGES - PAGES / 4);
    tier_close(&store);
    CHECK(file_size(tier_path(t)) <= MIB);
}

static void a_source_changed_behind_its_back_is_read_afresh(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    for (uint64_t counter = 1; counter < 6; counter++) {
        EXPECT(0, tier_visit(t, 8 * MIB, 7, 1, counter));
        EXPECT(1, tier_visit(t, 8 * MIB, 7, 1, counter));
        struct stat before;
        OK(stat(t->path, &before));
        file_overwrite_page(t->path, 7, counter + 1);
        OK(utimensat(AT_FDCWD, t->path, (struct timespec[]){before.st_atim, before.st_mtim}, 0));
    }
    const ucache_store store = tier_open(t, 8 * MIB, 0, UCACHE_READ_ONLY);
    for (uint64_t counter = 6; counter < 9; counter++) {
        AWAIT(tier_expect(&store, 7, 1, counter));
        file_overwrite_page(t->path, 7, counter + 1);
    }
    tier_close(&store);
}

static void sources_and_parts_of_one_do_not_mix(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    tier_visit(t, 4 * MIB, 0, PAGES, 1);
    const ucache_tier_config tier = {.path = tier_path(t)};
    rig_map(t, (ucache_region_config){.offset = PAGE, .tier = &tier, .flags = UCACHE_READ_ONLY});
    _Alignas(PAGE) char data[PAGE];
    EXPECT(PAGE, ucache_read(t->region, data, PAGE, 0));
    EXPECT(1, stamp_of(data, PAGE, 1));
    rig_unmap(t);
    const size_t length = strlen(t->path);
    t->path[length] = '2', t->path[length + 1] = '\0';
    file_write_stamped(t->path, PAGES, PAGE, 2);
    EXPECT(0, tier_visit(t, 0, 0, PAGES, 2));
    EXPECT(PAGES, tier_visit(t, 0, 0, PAGES, 2));
    t->path[length] = '\0';
    EXPECT(PAGES, tier_visit(t, 0, 0, PAGES, 1));
}

static void without_a_version_copies_last_until_invalidate_or_unmap(rig *t)
{
    static faulty_store source;
    file_write_stamped(t->path, PAGES, PAGE, 1);
    rig_create(t, MIB);
    for (uint64_t counter = 1; counter < 5; counter += 2) {
        ucache_store store = faulty_open(t, &source);
        OK(ucache_open_tier_store(t->cache, &store, &(ucache_tier_config){.path = tier_path(t), .bytes = MIB},
                                  &store));
        CHECK(strstr(tier_info(&store).reason, "has no version"));
        OK(ucache_map_store(t->cache, &store, NULL, &t->region));
        AWAIT(tier_expect(&store, 7, 1, counter));
        file_overwrite_page(t->path, 7, counter + 1);
        OK(ucache_invalidate(t->region, 7, 1));
        EXPECT(counter + 1, page_read(t->region, 7));
        AWAIT(tier_expect(&store, 7, 1, counter + 1));
        rig_unmap(t);
        file_overwrite_page(t->path, 7, counter + 2);
    }
}

/* A source whose version moves with writes through it, and otherwise only as the test says. */
static faulty_store scripted;
static _Atomic uint8_t scripted_version;
static atomic_bool unsettled;
static atomic_int invalidations;

static int identify_as_scripted(void *context, ucache_store_identity *identity)
{
    (void)context;
    identity->version[0] = scripted_version;
    identity->settle_ns = unsettled ? UINT64_MAX / 2 : 0;
    return 0;
}

static int move_version_at_writes(faulty_store *source, store_call call)
{
    (void)source;
    scripted_version += call == CALL_WRITE;
    return 0;
}

static void count_invalidation(void *context)
{
    (void)context;
    invalidations++;
}

static ucache_store open_scripted(rig *t)
{
    ucache_store store = faulty_open(t, &scripted);
    store.identify = identify_as_scripted, store.invalidate = count_invalidation;
    scripted.decide = move_version_at_writes;
    OK(ucache_open_tier_store(t->cache, &store, &(ucache_tier_config){.path = tier_path(t), .bytes = MIB},
                              &store));
    return store;
}

static uint64_t visit_scripted(rig *t, uint64_t counter)
{
    const ucache_store store = open_scripted(t);
    const uint64_t hits = tier_expect(&store, 7, 1, counter);
    tier_close(&store);
    return hits;
}

static void start_scripted(rig *t)
{
    file_write_stamped(t->path, 8, PAGE, 1);
    rig_create(t, MIB);
    unsettled = false;
    invalidations = 0;
}

static void invalidate_drops_copies_for_good_though_the_version_stands_and_is_passed_on(rig *t)
{
    start_scripted(t);
    EXPECT(0, visit_scripted(t, 1));
    const ucache_store store = open_scripted(t);
    OK(ucache_map_store(t->cache, &store, NULL, &t->region));
    file_overwrite_page(t->path, 7, 2);
    EXPECT(1, page_read(t->region, 7));
    OK(ucache_invalidate(t->region, 7, 1));
    EXPECT(1, invalidations);
    EXPECT(2, page_read(t->region, 7));
    rig_unmap(t);
    visit_scripted(t, 2);
}

static void a_reader_keeps_no_copies_under_a_version_that_has_not_settled(rig *t)
{
    start_scripted(t);
    unsettled = true;
    EXPECT(0, visit_scripted(t, 1));
    file_overwrite_page(t->path, 7, 2);
    unsettled = false;
    EXPECT(0, visit_scripted(t, 2));
    EXPECT(1, visit_scripted(t, 2));
}

static void nor_does_a_writer_that_closes_before_its_own_change_has_settled(rig *t)
{
    start_scripted(t);
    for (int settles = 0; settles < 2; settles++) {
        const ucache_store store = open_scripted(t);
        OK(tier_write(&store, 7, 2));
        AWAIT(tier_expect(&store, 7, 1, 2));
        unsettled = !settles;
        tier_sync_and_close(&store);
        unsettled = false;
        EXPECT(settles, visit_scripted(t, 2));
    }
}

static void nor_a_writer_that_has_seen_the_unsettled_change_of_another(rig *t)
{
    start_scripted(t);
    const ucache_store store = open_scripted(t);
    OK(tier_write(&store, 0, 2));
    unsettled = true;
    scripted_version++;
    EXPECT(1, tier_read(&store, 7));
    file_overwrite_page(t->path, 7, 2);
    unsettled = false;
    tier_sync_and_close(&store);
    EXPECT(0, visit_scripted(t, 2));
}

static size_t four_pages(void *context)
{
    (void)context;
    return 4 * PAGE;
}

static ssize_t read_four_pages(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    const faulty_store *const source = context;
    CHECK((bytes | offset) % (4 * PAGE) == 0);
    return source->inner.read(source->inner.context, buffer, bytes, offset);
}

static void a_source_with_a_large_alignment_gets_whole_requests(rig *t)
{
    static faulty_store source;
    file_write_stamped(t->path, PAGES, PAGE, 1);
    rig_create(t, MIB);
    ucache_store store = faulty_open(t, &source);
    store.alignment = four_pages, store.read = read_four_pages;
    OK(ucache_open_tier_store(t->cache, &store, &(ucache_tier_config){.path = tier_path(t), .bytes = 256 * KIB},
                              &store));
    _Alignas(PAGE) char data[4 * PAGE];
    for (uint64_t reads = 0; reads < 1000 || !tier_info(&store).tier_read_bytes; reads++) {
        const uint64_t first = rig_random(&t->random) % 16 * 4;
        EXPECT(sizeof data, store.read(store.context, data, sizeof data, first * PAGE));
        for (uint64_t i = 0; i < 4; i++)
            EXPECT(1, stamp_of(data + i * PAGE, PAGE, first + i));
    }
    tier_close(&store);
}

static void a_bad_config_is_refused(rig *t)
{
    file_write_stamped(t->path, 1, PAGE, 1);
    rig_create(t, MIB);
    const char *const path = tier_path(t);
    const ucache_tier_config bad[] = {{0},
                                      {.path = ""},
                                      {.path = path, .bytes = 1},
                                      {.path = path, .bytes = UINT64_MAX},
                                      {.path = path, .flags = 2},
                                      {.path = path, .reserved = {1}}};
    ucache_store store;
    OK(ucache_open_memory_store(PAGE, &store));
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        EXPECT(-EINVAL, ucache_map(t->cache, t->path, &(ucache_region_config){.tier = &bad[i]}, &t->region));
        SAYS("tier");
        EXPECT(-EINVAL, ucache_open_tier_store(t->cache, &store, &bad[i], &store));
    }
    const ucache_tier_config good = {.path = path};
    EXPECT(-EINVAL, ucache_open_tier_store(t->cache, NULL, &good, &store));
    EXPECT(-EINVAL, ucache_open_tier_store(t->cache, &store, NULL, &store));
    EXPECT(-EINVAL, ucache_map_store(t->cache, &store, &(ucache_region_config){.tier = &good}, &t->region));
    SAYS("ucache_open_tier_store");
    CHECK(access(path, F_OK));
    store.close(store.context);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_ENGINE(it_is_warm_after_a_restart_and_leaves_the_source_alone),
        ONCE(a_scan_does_not_flush_it_but_pages_read_often_take_over),
        ONCE(a_source_changed_behind_its_back_is_read_afresh),
        ONCE(sources_and_parts_of_one_do_not_mix),
        ONCE(without_a_version_copies_last_until_invalidate_or_unmap),
        ONCE(invalidate_drops_copies_for_good_though_the_version_stands_and_is_passed_on),
        ONCE(a_reader_keeps_no_copies_under_a_version_that_has_not_settled),
        ONCE(nor_does_a_writer_that_closes_before_its_own_change_has_settled),
        ONCE(nor_a_writer_that_has_seen_the_unsettled_change_of_another),
        ONCE(a_source_with_a_large_alignment_gets_whole_requests),
        ONCE(a_bad_config_is_refused),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
