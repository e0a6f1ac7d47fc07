/* Writes through a tier and back from one. */
#include "tier_rig.h"

enum { PAGES = 200 };

static const unsigned modes[] = {0, UCACHE_TIER_WRITE_BACK};

static void a_synced_writer_leaves_it_warm_with_the_new_bytes(rig *t)
{
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        file_write_stamped(t->path, PAGES, PAGE, 1);
        tier_visit(t, 16 * MIB, 0, PAGES, 1);
        const ucache_store store = tier_open(t, 0, modes[i], 0);
        for (uint64_t page = 0; page < 50; page++)
            OK(tier_write(&store, page, 2));
        tier_sync_and_close(&store);
        EXPECT(50, tier_visit(t, 0, 0, 50, 2));
        /* A stage takes a way, and with it whatever was there. */
        CHECK(tier_visit(t, 0, 50, PAGES - 50, 1) == PAGES - 50 || modes[i]);
    }
}

/* The source may yet lose such writes, and then go back to bytes that the tier does not have. */
static void writes_that_were_not_synced_leave_it_cold(rig *t)
{
    static faulty_store source;
    file_write_stamped(t->path, PAGES, PAGE, 1);
    for (int sync_fails = 0; sync_fails < 2; sync_fails++) {
        const ucache_store store = tier_open_faulty(t, &source, 4 * MIB, 0);
        OK(tier_write(&store, 3, 2));
        source.failures_left[CALL_SYNC] = 1;
        if (sync_fails) {
            EXPECT(-EIO, store.sync(store.context));
            OK(tier_write(&store, 3, 2));
            OK(store.sync(store.context));
        }
        tier_close(&store);
        EXPECT(0, tier_visit(t, 0, 3, 1, 2));
    }
}

static void a_writer_notices_a_change_behind_its_back(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    tier_visit(t, 4 * MIB, 0, PAGES, 1);
    const ucache_store store = tier_open(t, 0, 0, 0);
    OK(tier_write(&store, 0, 2));
    usleep(30 * 1000); /* past the grain of the file's time stamps */
    file_overwrite_page(t->path, 9, 3);
    OK(tier_write(&store, 1, 2));
    tier_sync_and_close(&store);
    tier_visit(t, 0, 9, 1, 3);
}

static void a_reader_follows_a_writer_and_is_warm_again_after_it(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    tier_visit(t, 4 * MIB, 0, PAGES, 1);
    const ucache_store reader = tier_open(t, 0, 0, UCACHE_READ_ONLY), writer = tier_open(t, 0, 0, 0);
    EXPECT(PAGES, tier_expect(&reader, 0, PAGES, 1));
    for (uint64_t counter = 2; counter < 20; counter++) {
        OK(tier_write(&writer, 0, counter));
        EXPECT(0, tier_expect(&reader, 0, 1, counter));
    }
    tier_sync_and_close(&writer);
    AWAIT(tier_expect(&reader, 0, 1, 19));
    EXPECT(PAGES - 1, tier_expect(&reader, 1, PAGES - 1, 1));
    EXPECT(0, tier_info(&reader).tier_written_bytes);
    tier_close(&reader);
}

static void cut_pages_come_back_as_zeros(rig *t)
{
    for (size_t i = 0; i < 2 * COUNT_OF(modes); i++) {
        file_write_stamped(t->path, PAGES, PAGE, 1);
        const ucache_store store = tier_open(t, i < 2 ? 16 * MIB : 256 * KIB, modes[i % 2], 0);
        AWAIT(tier_expect(&store, 10, 10, 1) == 10);
        OK(tier_write(&store, 12, 2));
        OK(store.resize(store.context, 10 * PAGE));
        OK(store.resize(store.context, PAGES * PAGE));
        tier_expect(&store, 10, 10, 0);
        tier_sync_and_close(&store);
        tier_visit(t, 0, 10, 10, 0);
    }
}

static void evicted_pages_land_on_the_ssd_and_sync_takes_them_to_the_source(rig *t)
{
    static faulty_store source;
    file_write_stamped(t->path, PAGES, PAGE, 1);
    const ucache_store store = tier_open_faulty(t, &source, 32 * MIB, UCACHE_TIER_WRITE_BACK);
    OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = t->placement}, &t->region));
    source.failures_left[CALL_WRITE] = FOREVER;
    for (uint64_t page = 0; page < PAGES; page++)
        OK(page_write(t->region, page, 2));
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    for (uint64_t page = 0; page < PAGES; page++) {
        EXPECT(2, page_read(t->region, page));
        EXPECT(1, file_stamp(t->path, page, PAGE));
    }
    EXPECT(-EIO, store.sync(store.context));
    EXPECT(0, source.calls[CALL_SYNC]);
    source.failures_left[CALL_WRITE] = 0;
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(1, source.calls[CALL_SYNC]);
    for (uint64_t page = 0; page < PAGES; page++)
        EXPECT(2, file_stamp(t->path, page, PAGE));
}

static void a_staged_page_that_the_ssd_loses_is_an_error_until_it_is_written_again(rig *t)
{
    static faulty_store source;
    static const char zeros[MIB];
    file_write_stamped(t->path, PAGES, PAGE, 1);
    const ucache_store store = tier_open_faulty(t, &source, MIB, UCACHE_TIER_WRITE_BACK);
    source.failures_left[CALL_WRITE] = FOREVER;
    OK(tier_write(&store, 5, 2));
    file_overwrite(tier_path(t), 64 * KIB, zeros, MIB - 64 * KIB);
    EXPECT(-EBADMSG, tier_read(&store, 5));
    OK(tier_write(&store, 5, 2));
    file_overwrite(tier_path(t), 64 * KIB, zeros, MIB - 64 * KIB);
    OK(tier_write(&store, 6, 2));
    source.failures_left[CALL_WRITE] = 0;
    EXPECT(-EBADMSG, store.sync(store.context));
    SAYS("lost the unsynced write at byte 20480");
    EXPECT(2, file_stamp(t->path, 6, PAGE));
    OK(tier_write(&store, 5, 3));
    tier_sync_and_close(&store);
    EXPECT(3, file_stamp(t->path, 5, PAGE));
}

static void a_fifth_store_writes_through_and_none_spoils_another_s_stage(rig *t)
{
    ucache_store stores[5];
    file_write_stamped(t->path, 1000, PAGE, 1);
    for (uint64_t i = 0; i < COUNT_OF(stores); i++) {
        stores[i] = tier_open(t, MIB, UCACHE_TIER_WRITE_BACK, UCACHE_NO_LOCK);
        EXPECT(i == 4, !!strstr(tier_info(&stores[i]).reason, "writes go through"));
        OK(tier_write(&stores[i], 29 * i, 2));
    }
    for (int pass = 0; pass < 3; pass++)
        tier_expect(&stores[4], 500, 250, 1);
    for (size_t i = COUNT_OF(stores); i--;) {
        tier_sync_and_close(&stores[i]);
        EXPECT(2, file_stamp(t->path, 29 * i, PAGE));
    }
}

static uint64_t counters[4][PAGES / 4], seeds[4];

static void read_and_write_own_pages(void *context, size_t index)
{
    const ucache_store *const store = context;
    for (int step = 0; step < 1500; step++) {
        const uint64_t random = rig_random(&seeds[index]), own = (random >> 16) % (PAGES / 4);
        if (random % 3 == 0)
            OK(tier_write(store, own * 4 + index, 1 + ++counters[index][own]));
        else if (random % 499 == 0)
            OK(store->sync(store->context));
        else
            EXPECT(1 + counters[index][own], tier_read(store, own * 4 + index));
    }
}

static void threads_always_read_their_last_write_across_restarts(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    for (size_t run = 0; run < 4; run++) {
        for (size_t i = 0; i < COUNT_OF(seeds); i++)
            seeds[i] = rig_random(&t->random);
        ucache_store store = tier_open(t, 700 * KIB, modes[run % 2], 0);
        run_threads(4, read_and_write_own_pages, &store);
        CHECK(tier_info(&store).tier_read_bytes);
        tier_sync_and_close(&store);
        for (uint64_t page = 0; page < PAGES; page++)
            EXPECT(1 + counters[page % 4][page / 4], file_stamp(t->path, page, PAGE));
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(a_synced_writer_leaves_it_warm_with_the_new_bytes),
        ONCE(writes_that_were_not_synced_leave_it_cold),
        ONCE(a_writer_notices_a_change_behind_its_back),
        ONCE(a_reader_follows_a_writer_and_is_warm_again_after_it),
        ONCE(cut_pages_come_back_as_zeros),
        EACH_PLACEMENT(evicted_pages_land_on_the_ssd_and_sync_takes_them_to_the_source),
        ONCE(a_staged_page_that_the_ssd_loses_is_an_error_until_it_is_written_again),
        ONCE(a_fifth_store_writes_through_and_none_spoils_another_s_stage),
        ONCE(threads_always_read_their_last_write_across_restarts),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
