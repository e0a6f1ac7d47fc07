/* Many threads on few pages of memory. Each page counts its updates, and so does an array beside it. */
#include "rig.h"

enum { MOST_PAGES = 4096, LIST_PAGES = 8 };

typedef struct crowd {
    rig *t;
    ucache_region *regions[2];
    uint64_t pages;
    int steps;
    bool meddle; /* one thread changes the budget, the policy and the length meanwhile */
    _Atomic uint64_t counters[2][MOST_PAGES];
} crowd;

static void increment(ucache_guard *guard, _Atomic uint64_t *counter)
{
    const size_t bytes = ucache_usable_page_size(guard->region);
    EXPECT(*counter + 1, stamp_of(guard->data, bytes, guard->page));
    stamp(guard->data, bytes, guard->page, ++*counter + 1);
    ucache_unlatch(guard);
}

static void read_optimistically(ucache_region *region, uint64_t page, _Atomic uint64_t *counter,
                                bool then_update)
{
    const uint64_t least = *counter + 1;
    ucache_guard guard;
    OK(ucache_latch(region, page, UCACHE_OPTIMISTIC, &guard));
    ucache_racy_reads_begin();
    const uint64_t found = stamp_of(guard.data, ucache_usable_page_size(region), page);
    ucache_racy_reads_end();
    if (ucache_validate(&guard))
        CHECK(found >= least && found <= *counter + 1);
    if (then_update && !ucache_upgrade(&guard)) {
        EXPECT(*counter + 1, found);
        increment(&guard, counter);
    }
}

static void use_primitive(const crowd *c, ucache_region *region, uint64_t *random)
{
    uint64_t pages[LIST_PAGES];
    for (size_t i = 0; i < LIST_PAGES; i++)
        pages[i] = rig_random(random) % c->pages;
    const uint64_t die = rig_random(random) % 100;
    if (die < 30)
        OK(ucache_ensure_cached_list(region, pages, LIST_PAGES));
    else if (die < 55)
        OK(ucache_prefetch_list(region, pages, LIST_PAGES));
    else if (die < 70)
        OK(ucache_writeback(region, pages[0], UCACHE_ALL));
    else if (die < 72)
        OK(ucache_sync_list(region, pages, LIST_PAGES));
    else if (die < 85 && !ucache_pin(region, pages[0], 1))
        OK(ucache_unpin(region, pages[0], 1));
    else if (ucache_evict_list(region, pages, LIST_PAGES))
        SAYS("stays cached");
}

static void note_hit(void *context, ucache_region *region, uint64_t page)
{
    (void)context;
    CHECK(page < ucache_size(region) / ucache_page_size(region) + 64);
}

static void meddle(const crowd *c, ucache_region *region, uint64_t *random)
{
    const uint64_t die = rig_random(random) % 3;
    if (die == 0)
        OK(ucache_set_budget(c->t->cache, (128 + rig_random(random) % 2048) * PAGE));
    else if (die == 1)
        OK(ucache_set_policy(region, rig_random(random) % 2 ? &(ucache_policy){.on_hit = note_hit} : NULL));
    else
        OK(ucache_resize(region, (c->pages + rig_random(random) % 64) * ucache_page_size(region)));
}

static void work(void *context, size_t index)
{
    crowd *const c = context;
    uint64_t random = c->t->random + index * 7919;
    for (int step = 0; step < c->steps; step++) {
        const size_t which = c->regions[1] ? rig_random(&random) % 2 : 0;
        ucache_region *const region = c->regions[which];
        const uint64_t page = rig_random(&random) % (rig_random(&random) % 2 ? c->pages : 4);
        _Atomic uint64_t *const counter = &c->counters[which][page];
        const uint64_t die = rig_random(&random) % 100;
        ucache_guard guard;
        if (die < 40) {
            read_optimistically(region, page, counter, die < 15);
        } else if (die < 44) {
            uint64_t copy[12 * KIB / sizeof(uint64_t)];
            const size_t bytes = ucache_usable_page_size(region);
            EXPECT(bytes, ucache_read(region, copy, bytes, page * ucache_page_size(region)));
            CHECK(stamp_of(copy, bytes, page) - 1 <= *counter);
        } else if (die < 60) {
            OK(ucache_latch(region, page, UCACHE_SHARED, &guard));
            EXPECT(*counter + 1, stamp_of(guard.data, ucache_usable_page_size(region), page));
            if (die < 48 && !ucache_upgrade(&guard))
                increment(&guard, counter);
            ucache_unlatch(&guard);
        } else if (die < 92) {
            const int error =
                ucache_latch(region, page, UCACHE_EXCLUSIVE | (die < 68 ? UCACHE_NOWAIT : 0), &guard);
            CHECK(!error || (error == -EAGAIN && die < 68));
            if (!error)
                increment(&guard, counter);
        } else {
            (c->meddle && !index ? meddle : use_primitive)(c, region, &random);
        }
    }
}

static void run_crowd(crowd *c, size_t threads)
{
    c->regions[0] = c->t->region;
    run_threads(threads, work, c);
    OK(ucache_check(c->t->cache));
    for (size_t which = 0; which < 2 && c->regions[which]; which++) {
        OK(ucache_evict(c->regions[which], 0, UCACHE_ALL));
        for (uint64_t page = 0; page < c->pages; page++)
            EXPECT(c->counters[which][page] + 1, page_read(c->regions[which], page));
    }
}

static void no_update_is_lost_among_eight_threads(rig *t)
{
    rig_open(t, 512, 2048);
    run_crowd(&(crowd){.t = t, .pages = 2048, .steps = 1200}, 8);
}

static void thirty_two_threads_on_64_pages_get_no_error(rig *t)
{
    rig_open(t, 64, 512);
    run_crowd(&(crowd){.t = t, .pages = 512, .steps = 250}, 32);
}

static void writers_on_four_resident_pages_take_turns(rig *t)
{
    rig_open(t, 64, 4);
    run_crowd(&(crowd){.t = t, .pages = 4, .steps = 4000}, 12);
}

static void regions_of_both_kinds_survive_changes_of_budget_policy_and_length(rig *t)
{
    rig_open(t, 512, 1024);
    crowd c = {.t = t, .pages = 1024, .steps = 1500, .meddle = true};
    const ucache_region_config other = {
        .page_size = 12 * KIB, .size = 12 * MIB, .flags = (t->placement ^ UCACHE_POOLED) | UCACHE_CHECKSUMS};
    OK(ucache_map_scratch(t->cache, t->directory, &other, &c.regions[1]));
    for (uint64_t page = 0; page < c.pages; page++)
        OK(page_write(c.regions[1], page, 1));
    run_crowd(&c, 6);
}

enum { WATCHED_BUDGET_PAGES = 8, LOADERS = 2, WATCHERS = 2 };

static atomic_int loaders_left;

static void load_or_watch(void *context, size_t index)
{
    rig *const t = context;
    if (index >= LOADERS) {
        while (loaders_left)
            CHECK(rig_stats(t).resident_bytes <= WATCHED_BUDGET_PAGES * PAGE);
        return;
    }
    uint64_t random = t->random + index;
    for (int step = 0; step < 8000; step++)
        OK(ucache_ensure_cached(t->region, rig_random(&random) % MOST_PAGES, 1));
    loaders_left--;
}

static void statistics_never_show_a_region_above_the_budget(rig *t)
{
    rig_create(t, WATCHED_BUDGET_PAGES * PAGE);
    ucache_store store;
    OK(ucache_open_memory_store(MOST_PAGES * PAGE, &store));
    OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = UCACHE_POOLED}, &t->region));
    loaders_left = LOADERS;
    run_threads(LOADERS + WATCHERS, load_or_watch, t);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_ENGINE(no_update_is_lost_among_eight_threads),
        EACH_ENGINE(thirty_two_threads_on_64_pages_get_no_error),
        EACH_PLACEMENT(writers_on_four_resident_pages_take_turns),
        EACH_PLACEMENT(regions_of_both_kinds_survive_changes_of_budget_policy_and_length),
        ONCE(statistics_never_show_a_region_above_the_budget),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
