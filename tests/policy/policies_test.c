/* What each built-in policy promises, shown by replay, and that a live region does the same. */
#include "rig.h"

enum { ROOM = 200, PAGES = 4000, MOST_ACCESSES = 200000 };

static uint64_t trace[MOST_ACCESSES];
static size_t length;

static void add_run(uint64_t first, uint64_t count, size_t times, uint64_t flag)
{
    CHECK(length + count * times <= MOST_ACCESSES);
    for (size_t i = 0; i < count * times; i++)
        trace[length++] = (first + i % count) | flag;
}

/* Low pages are far likelier. The seeds are fixed, since the bounds below are statistical. */
static void add_skewed(uint64_t first, size_t count, uint64_t seed)
{
    while (count--) {
        const uint64_t range = UINT64_C(8) << rig_random(&seed) % 9;
        add_run(first + rig_random(&seed) % range * 7919 % (PAGES / 2), 1, 1, 0);
    }
}

/* Each page is used for a while, and then never again. */
static void add_drifting(size_t count, uint64_t seed)
{
    for (size_t i = 0; i < count; i++)
        add_run((i / 8 + rig_random(&seed) % (ROOM * 3 / 4)) % PAGES, 1, 1, 0);
}

static uint64_t misses_from(const char *name, size_t start)
{
    ucache_replay *replay;
    uint64_t before = 0, misses = 0;
    CHECK(ucache_policy_named(name));
    OK(ucache_replay_create(ucache_policy_named(name), ROOM, PAGES, &replay));
    OK(ucache_replay_run(replay, trace, start, &before));
    OK(ucache_replay_run(replay, trace + start, length - start, &misses));
    ucache_replay_destroy(replay);
    return misses;
}

/* The simple policies again, on an array with the oldest page first. */
typedef struct model {
    uint64_t pages[ROOM];
    size_t count, hand;
    bool visited[PAGES];
} model;

static size_t model_find(const model *m, uint64_t page)
{
    size_t at = 0;
    while (at < m->count && m->pages[at] != page)
        at++;
    return at;
}

static uint64_t model_take(model *m, size_t index)
{
    const uint64_t page = m->pages[index];
    memmove(&m->pages[index], &m->pages[index + 1], (--m->count - index) * sizeof page);
    return page;
}

static uint64_t model_misses(const char *name)
{
    const bool mru = !strcmp(name, "mru"), moves = mru || !strcmp(name, "lru");
    const bool clock = !strcmp(name, "clock"), sieve = !strcmp(name, "sieve");
    model m = {0};
    uint64_t misses = 0;
    for (size_t i = 0; i < length; i++) {
        size_t at = model_find(&m, trace[i]);
        m.visited[trace[i]] = at < m.count && (clock || sieve);
        if (at < m.count && !moves)
            continue;
        misses += at == m.count;
        if (at == ROOM) {
            for (; m.visited[m.pages[m.hand]]; m.hand = (m.hand + sieve) % ROOM) {
                m.visited[m.pages[m.hand]] = false;
                if (clock)
                    m.pages[ROOM - 1] = model_take(&m, 0), m.count++;
            }
            at = mru ? ROOM - 1 : m.hand;
            m.hand %= ROOM - 1;
        }
        if (at < m.count)
            model_take(&m, at);
        m.pages[m.count++] = trace[i];
    }
    return misses;
}

static void the_simple_policies_match_plain_models_exactly(rig *t)
{
    length = 0;
    add_skewed(0, 10000, rig_random(&t->random));
    add_drifting(10000, rig_random(&t->random));
    const char *const names[] = {"fifo", "lru", "mru", "clock", "sieve"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        EXPECT(model_misses(names[i]), misses_from(names[i], 0));
}

static uint64_t s3fifo_model_misses(void)
{
    enum { MAIN_PAGES = ROOM * 9 / 10, MOST_HITS = 3 };
    model small = {0}, large = {0}, ghosts = {0};
    int hits[PAGES] = {0};
    uint64_t misses = 0;
    for (size_t i = 0; i < length; i++) {
        const uint64_t page = trace[i];
        if (model_find(&small, page) < small.count || model_find(&large, page) < large.count) {
            hits[page] += hits[page] < MOST_HITS;
            continue;
        }
        misses++;
        while (small.count + large.count == ROOM) {
            const bool from_small = small.count && large.count <= MAIN_PAGES;
            const uint64_t oldest = model_take(from_small ? &small : &large, 0);
            if (hits[oldest] >= (from_small ? 2 : 1))
                large.pages[large.count++] = oldest;
            else if (from_small)
                ghosts.pages[ghosts.count++] = oldest;
            hits[oldest] = from_small || !hits[oldest] ? 0 : hits[oldest] - 1;
        }
        if (ghosts.count > MAIN_PAGES)
            model_take(&ghosts, 0);
        const size_t ghost = model_find(&ghosts, page);
        if (ghost < ghosts.count)
            large.pages[large.count++] = model_take(&ghosts, ghost);
        else
            small.pages[small.count++] = page;
    }
    return misses;
}

static void s3fifo_matches_a_plain_model_exactly(rig *t)
{
    length = 0;
    add_skewed(0, 10000, rig_random(&t->random));
    add_drifting(10000, rig_random(&t->random));
    EXPECT(s3fifo_model_misses(), misses_from("s3fifo", 0));
}

static void pages_that_came_back_soon_after_their_eviction_outlast_new_ones(rig *t)
{
    (void)t;
    length = 0;
    add_run(0, ROOM + 50, 1, 0);
    add_run(0, 50, 1, 0);
    add_run(1000, ROOM, 1, 0);
    const size_t start = length;
    add_run(0, 50, 1, 0);
    EXPECT(50, misses_from("lru", start));
    EXPECT(0, misses_from("mglru", start));
    EXPECT(0, misses_from("s3fifo", start));
}

static void mru_lirs_lhd_and_auto_keep_most_of_a_loop_that_defeats_lru(rig *t)
{
    (void)t;
    length = 0;
    add_run(0, 300, 200, 0);
    const size_t half = length / 2;
    EXPECT(half, misses_from("lru", half));
    const char *const names[] = {"mru", "lirs", "lhd", "auto"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        CHECK(misses_from(names[i], half) < half * 2 / 5); /* a third cannot fit */
}

static void a_scan_does_not_flush_pages_that_were_used_often(rig *t)
{
    (void)t;
    length = 0;
    add_run(0, 100, 6, 0);
    add_run(1000, 2 * ROOM, 1, 0);
    const size_t start = length;
    add_run(0, 100, 1, 0);
    EXPECT(100, misses_from("lru", start));
    const char *const names[] = {"lfu", "sieve", "s3fifo", "lirs", "mglru", "auto"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        EXPECT(0, misses_from(names[i], start));
}

static void lirs_turns_a_page_hot_when_it_comes_back_before_the_oldest_hot_one(rig *t)
{
    (void)t;
    length = 0;
    add_run(0, ROOM, 1, 0);
    add_run(500, 50, 2, 0);
    add_run(1000, 2 * ROOM, 1, 0);
    const size_t start = length;
    add_run(500, 50, 1, 0);
    EXPECT(0, misses_from("lirs", start));
}

static void lfu_beats_lru_on_steady_skew_and_forgets_old_favourites(rig *t)
{
    (void)t;
    length = 0;
    add_skewed(0, 40000, 1);
    CHECK(misses_from("lfu", 10000) < misses_from("lru", 10000) * 9 / 10);
    length = 0;
    add_run(0, ROOM, 200, 0);
    add_run(1000, ROOM * 3 / 4, 400, 0);
    EXPECT(0, misses_from("lfu", length - 3000));
}

static void lhd_learns_whether_age_or_use_foretells_a_hit(rig *t)
{
    (void)t;
    length = 0;
    add_skewed(0, 40000, 2);
    CHECK(misses_from("lhd", 20000) < misses_from("lru", 20000) * 95 / 100);
    length = 0;
    add_drifting(40000, 3);
    CHECK(misses_from("lhd", 20000) < misses_from("lfu", 20000) / 2);
}

/* 120 pages are used twice in each round, amid more than a cacheful of pages that are used once. */
static void mglru_protects_a_tier_whose_pages_come_back_and_drops_idle_generations(rig *t)
{
    (void)t;
    length = 0;
    for (uint64_t round = 0; round < 40; round++) {
        add_run(0, 120, 2, 0);
        add_run(1000 + round % 20 * 150, 150, 1, 0);
    }
    EXPECT(20 * 270, misses_from("lru", length / 2));
    CHECK(misses_from("mglru", length / 2) < 20 * 160);
    add_run(500, ROOM * 9 / 10, 20, 0);
    EXPECT(0, misses_from("mglru", length - ROOM));
}

static void get_scan_gives_up_scanned_pages_first_however_often_they_are_read(rig *t)
{
    (void)t;
    length = 0;
    add_run(0, 150, 1, 0);
    for (uint64_t page = 1000; page < 2000; page += 10)
        add_run(page, 10, 3, UCACHE_TRACE_SCANNING);
    const size_t start = length;
    add_run(0, 150, 1, 0);
    EXPECT(0, misses_from("get-scan", start));
    CHECK(misses_from("lfu", start) > 100);
}

static void get_scan_keeps_a_scanned_page_once_something_else_has_used_it(rig *t)
{
    (void)t;
    length = 0;
    add_run(0, 150, 1, UCACHE_TRACE_SCANNING);
    add_run(0, 100, 1, 0);
    add_run(1000, ROOM, 1, UCACHE_TRACE_SCANNING);
    const size_t start = length;
    add_run(0, 100, 1, 0);
    EXPECT(0, misses_from("get-scan", start));
}

static void auto_follows_a_workload_from_a_loop_to_recency_and_back(rig *t)
{
    (void)t;
    length = 0;
    add_run(3000, 300, 50, 0);
    size_t start = length + 2000; /* time to notice */
    add_drifting(20000, 4);
    CHECK(misses_from("lirs", start) > misses_from("clock", start) * 120 / 100);
    CHECK(misses_from("auto", start) < misses_from("clock", start) * 106 / 100);
    start = length;
    add_run(3000, 300, 100, 0);
    CHECK(misses_from("auto", start) < misses_from("clock", start) / 2);
}

static void a_live_region_misses_about_as_often_as_its_replay(rig *t)
{
    length = 0;
    add_skewed(0, 8000, 5);
    add_run(3000, 300, 10, 0);
    add_drifting(4000, 6);
    rig_create(t, ROOM * PAGE);
    for (size_t i = 0; ucache_policy_at(i); i++) {
        ucache_policy policy = *ucache_policy_at(i);
        policy.choose_prefetch_pages = ucache_prefetcher_named("none");
        ucache_store store;
        OK(ucache_open_memory_store(PAGES * PAGE, &store));
        OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = t->placement, .policy = &policy},
                            &t->region));
        for (size_t at = 0; at < length; at++)
            OK(ucache_ensure_cached(t->region, trace[at], 1));
        const ucache_stats live = rig_stats(t);
        const uint64_t replayed = misses_from(policy.name, 0);
        print_message("%-8s live %5llu, replay %5llu\n", policy.name, (unsigned long long)live.misses,
                      (unsigned long long)replayed);
        /* What LHD learns in so small a cache hangs on its samples. */
        CHECK((size_t)llabs((long long)(live.misses - replayed)) <
              length / (strcmp(policy.name, "lhd") ? 50 : 20));
        EXPECT(0, live.fallback_evictions);
        rig_unmap(t);
    }
}

static void replay_refuses_what_it_cannot_play(rig *t)
{
    (void)t;
    ucache_replay *replay;
    uint64_t misses = 0;
    EXPECT(-EINVAL, ucache_replay_create(NULL, 0, 10, &replay));
    EXPECT(-EINVAL, ucache_replay_create(NULL, 1, UINT64_MAX, &replay));
    for (size_t i = 0; ucache_policy_at(i); i++, misses = 0) {
        OK(ucache_replay_create(ucache_policy_at(i), 1, 10, &replay));
        EXPECT(-ERANGE, ucache_replay_run(replay, (const uint64_t[]){1, 1, 9, 1, 9, 9, 10, 2}, 8, &misses));
        EXPECT(4, misses);
        ucache_replay_destroy(replay);
    }
}

static void toggle_page(void *context, ucache_region *region, uint64_t page)
{
    (void)region;
    *(uint64_t *)context ^= UINT64_C(1) << page;
}

static void replay_tells_a_policy_of_each_page_that_comes_or_goes(rig *t)
{
    (void)t;
    uint64_t held = 0, misses = 0;
    const ucache_policy policy = {.context = &held, .on_insert = toggle_page, .on_evict = toggle_page};
    ucache_replay *replay;
    OK(ucache_replay_create(&policy, 1, 10, &replay));
    OK(ucache_replay_run(replay, (const uint64_t[]){1, 2, 2, 3}, 4, &misses));
    EXPECT(1 << 3, held);
    ucache_replay_destroy(replay);
    EXPECT(0, held);
}

static void replay_leaves_its_thread_scanning_or_not_as_it_was(rig *t)
{
    (void)t;
    for (int scanning = 0; scanning < 2; scanning++) {
        length = 0;
        add_run(0, 1, 1, scanning ? 0 : UCACHE_TRACE_SCANNING);
        ucache_set_scanning(scanning);
        misses_from("get-scan", 0);
        EXPECT(scanning, ucache_set_scanning(false));
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(the_simple_policies_match_plain_models_exactly),
        ONCE(s3fifo_matches_a_plain_model_exactly),
        ONCE(pages_that_came_back_soon_after_their_eviction_outlast_new_ones),
        ONCE(mru_lirs_lhd_and_auto_keep_most_of_a_loop_that_defeats_lru),
        ONCE(a_scan_does_not_flush_pages_that_were_used_often),
        ONCE(lirs_turns_a_page_hot_when_it_comes_back_before_the_oldest_hot_one),
        ONCE(lfu_beats_lru_on_steady_skew_and_forgets_old_favourites),
        ONCE(lhd_learns_whether_age_or_use_foretells_a_hit),
        ONCE(mglru_protects_a_tier_whose_pages_come_back_and_drops_idle_generations),
        ONCE(get_scan_gives_up_scanned_pages_first_however_often_they_are_read),
        ONCE(get_scan_keeps_a_scanned_page_once_something_else_has_used_it),
        ONCE(auto_follows_a_workload_from_a_loop_to_recency_and_back),
        ONCE(a_live_region_misses_about_as_often_as_its_replay),
        ONCE(replay_refuses_what_it_cannot_play),
        ONCE(replay_tells_a_policy_of_each_page_that_comes_or_goes),
        ONCE(replay_leaves_its_thread_scanning_or_not_as_it_was),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
