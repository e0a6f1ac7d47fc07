/* Mixed work from many threads under store and system-call faults, for as long as the caller likes. Each page
 * counts its updates, and so does an array beside it. */
#include "faulty_store.h"
#include "host.h"

enum {
    REGIONS = 4,
    THREADS = 12,
    COUNTED_PAGES = 384,
    TAIL_PAGES = 32, /* past the counted ones; one thread grows and cuts them */
    LIST_PAGES = 8,
    ROUND_MS = 150,
    ROUNDS_PER_CACHE = 3,
    ROUND_WATCHDOG_SECONDS = 120,
};

typedef struct subject {
    ucache_region_config config;
    bool stacked; /* on a faulty store */
    faulty_store store;
    ucache_region *region;
    _Atomic uint64_t counters[COUNTED_PAGES];
    uint64_t tail_counters[TAIL_PAGES];
} subject;

static subject subjects[REGIONS] = {
    {.config = {.page_size = 4 * KIB}},
    {.config = {.page_size = 4 * KIB, .flags = UCACHE_POOLED}},
    {.config = {.page_size = 12 * KIB, .flags = UCACHE_CHECKSUMS}, .stacked = true},
    {.config = {.page_size = 16 * KIB, .flags = UCACHE_POOLED}, .stacked = true},
};

static uint64_t seconds, round_end_ns;
static _Atomic uint64_t fault_odds; /* one call in this many fails; zero for none */
static _Atomic uint64_t fault_random, operations, store_faults, system_faults, reported_errors;

static uint64_t fault_die(void)
{
    /* Relaxed, or the die would order the threads and hide races from ThreadSanitizer. */
    uint64_t state = atomic_fetch_add_explicit(&fault_random, 1, memory_order_relaxed);
    return rig_random(&state);
}

static bool strikes(_Atomic uint64_t *tally)
{
    const uint64_t odds = atomic_load_explicit(&fault_odds, memory_order_relaxed);
    if (!odds || fault_die() % odds)
        return false;
    atomic_fetch_add_explicit(tally, 1, memory_order_relaxed);
    return true;
}

static int fail_store(faulty_store *store, store_call call)
{
    (void)store;
    return !strikes(&store_faults) ? 0 : call == CALL_WRITE || call == CALL_RESIZE ? -ENOSPC : -EIO;
}

static int fail_system_call(const char *call)
{
    if (!strikes(&system_faults))
        return 0;
    if (!strcmp(call, "transfer_length"))
        return 512;
    static const int errors[] = {-EIO, -ENOMEM, -EINTR};
    return errors[fault_die() % COUNT_OF(errors)];
}

/* Only a fault excuses an error. */
static bool succeeded(int64_t result)
{
    if (result >= 0)
        return true;
    EXPECT(0, fault_odds && (result == -EIO || result == -ENOSPC || result == -ENOMEM) ? 0 : result);
    CHECK(*ucache_last_error());
    atomic_fetch_add_explicit(&reported_errors, 1, memory_order_relaxed);
    return false;
}

static uint64_t counter_under(const ucache_guard *guard)
{
    return stamp_of(guard->data, ucache_usable_page_size(guard->region), guard->page);
}

static void use_guard(subject *s, uint64_t page, uint64_t *random)
{
    static const unsigned modes[] = {UCACHE_OPTIMISTIC, UCACHE_SHARED, UCACHE_EXCLUSIVE, UCACHE_FRESH};
    const unsigned mode = modes[rig_random(random) % COUNT_OF(modes)];
    const bool nowait = rig_random(random) % 8 == 0;
    const uint64_t least = s->counters[page];
    ucache_guard guard;
    const int error = ucache_latch(s->region, page, mode | (nowait ? UCACHE_NOWAIT : 0), &guard);
    if ((nowait && error == -EAGAIN) || !succeeded(error))
        return;
    ucache_racy_reads_begin();
    const uint64_t found = counter_under(&guard);
    ucache_racy_reads_end();
    if (mode != UCACHE_OPTIMISTIC)
        EXPECT(mode == UCACHE_FRESH ? 0 : s->counters[page], found);
    else if (ucache_validate(&guard))
        CHECK(found >= least && found <= s->counters[page]);
    if ((mode >= UCACHE_EXCLUSIVE || rig_random(random) % 4 == 0) && !ucache_upgrade(&guard)) {
        CHECK(mode == UCACHE_FRESH || found == s->counters[page]);
        stamp(guard.data, ucache_usable_page_size(s->region), page, ++s->counters[page]);
    }
    ucache_unlatch(&guard);
}

static void read_bytes(subject *s, uint64_t page)
{
    uint64_t data[16 * KIB / sizeof(uint64_t)];
    const size_t bytes = ucache_usable_page_size(s->region);
    const uint64_t least = s->counters[page];
    if (!succeeded(ucache_read(s->region, data, bytes, page * s->config.page_size)))
        return;
    const uint64_t found = stamp_of(data, bytes, page);
    CHECK(found >= least && found <= s->counters[page]);
}

static void use_primitive(ucache_region *region, uint64_t *random)
{
    uint64_t pages[LIST_PAGES];
    for (size_t i = 0; i < LIST_PAGES; i++)
        pages[i] = rig_random(random) % (COUNTED_PAGES - LIST_PAGES);
    static int (*const on_lists[])(ucache_region *, const uint64_t *, size_t) = {
        ucache_ensure_cached_list, ucache_prefetch_list, ucache_writeback_list, ucache_evict_list};
    static int (*const on_ranges[])(ucache_region *, uint64_t, uint64_t) = {
        ucache_ensure_cached, ucache_prefetch, ucache_writeback, ucache_evict};
    const uint64_t die = rig_random(random) % 100;
    int error = 0;
    if (die < 50)
        error = on_lists[die % COUNT_OF(on_lists)](region, pages, LIST_PAGES);
    else if (die < 90)
        error = on_ranges[die % COUNT_OF(on_ranges)](region, pages[0], LIST_PAGES);
    else if (die < 92)
        error = ucache_sync(region, 0, UCACHE_ALL);
    else if (!(error = ucache_pin(region, pages[0], 2)))
        OK(ucache_unpin(region, pages[0], 2));
    if (error == -EBUSY)
        SAYS("stays cached");
    else
        succeeded(error);
}

static uint64_t tail_pages(const subject *s)
{
    return ucache_size(s->region) / s->config.page_size - COUNTED_PAGES;
}

static void resize_and_use_tail(subject *s, uint64_t *random)
{
    const uint64_t before = tail_pages(s), wanted = rig_random(random) % TAIL_PAGES + 1;
    const bool resized = succeeded(ucache_resize(s->region, (COUNTED_PAGES + wanted) * s->config.page_size));
    const uint64_t pages = resized ? wanted : before;
    EXPECT(pages, tail_pages(s));
    memset(s->tail_counters + pages, 0, (TAIL_PAGES - pages) * sizeof *s->tail_counters);
    const uint64_t index = rig_random(random) % pages;
    const int64_t found = page_read(s->region, COUNTED_PAGES + index);
    if (succeeded(found))
        EXPECT(s->tail_counters[index], found);
    if (succeeded(page_write(s->region, COUNTED_PAGES + index, s->tail_counters[index] + 1)))
        s->tail_counters[index]++;
}

static void work(void *context, size_t index)
{
    const rig *const t = context;
    uint64_t random = t->random + index * 7919, steps = 0;
    for (; uc_os_now_ns() < round_end_ns; steps++) {
        subject *const s = &subjects[rig_random(&random) % REGIONS];
        const uint64_t page = rig_random(&random) % (rig_random(&random) % 2 ? COUNTED_PAGES : 4);
        const uint64_t die = rig_random(&random) % 100;
        if (die < 75)
            use_guard(s, page, &random);
        else if (die < 88)
            read_bytes(s, page);
        else if (index)
            use_primitive(s->region, &random);
        else if (die < 96)
            resize_and_use_tail(s, &random);
        else
            succeeded(ucache_set_budget(t->cache, MIB + rig_random(&random) % (11 * MIB)));
    }
    operations += steps;
}

static void map_subject(rig *t, subject *s)
{
    snprintf(t->path, sizeof t->path, "%s/%td", t->directory, s - subjects);
    ucache_region_config config = s->config;
    config.flags |= UCACHE_CREATE;
    config.size = (COUNTED_PAGES + 1) * config.page_size;
    if (!s->stacked) {
        OK(ucache_map(t->cache, t->path, &config, &s->region));
        return;
    }
    const ucache_store table = faulty_open(t, &s->store);
    s->store.decide = fail_store;
    OK(ucache_map_store(t->cache, &table, &config, &s->region));
}

/* With the faults lifted, the store must get every change. A failed flush sticks until the next map. */
static void verify(rig *t, subject *s)
{
    OK(ucache_evict(s->region, 0, UCACHE_ALL));
    if (ucache_sync(s->region, 0, UCACHE_ALL)) {
        SAYS("a flush of");
        OK(ucache_abandon(s->region));
        map_subject(t, s);
    }
    for (uint64_t page = 0; page < COUNTED_PAGES + tail_pages(s); page++)
        EXPECT(page < COUNTED_PAGES ? s->counters[page] : s->tail_counters[page - COUNTED_PAGES],
               page_read(s->region, page));
}

static void run_round(rig *t)
{
    static const uint64_t odds[] = {0, 2000, 100, 10, 2};
    alarm(ROUND_WATCHDOG_SECONDS);
    round_end_ns = uc_os_now_ns() + ROUND_MS * UC_MILLISECOND;
    fault_odds = odds[rig_random(&t->random) % COUNT_OF(odds)];
    run_threads(THREADS, work, t);
    fault_odds = 0;
    OK(ucache_check(t->cache));
    for (subject *s = subjects; s < subjects + REGIONS; s++)
        verify(t, s);
    OK(ucache_check(t->cache));
}

static void mixed_work_survives_faults(rig *t)
{
    static const char *const engines[] = {NULL, "aio", "sync"};
    const uint64_t end_ns = uc_os_now_ns() + seconds * UC_SECOND;
    const size_t descriptors = open_descriptors();
    uint64_t rounds = 0;
    fault_random = rig_random(&t->random);
    uc_test_fault = fail_system_call;
    for (size_t caches = 0; uc_os_now_ns() < end_ns; caches++) {
        t->engine = engines[caches % COUNT_OF(engines)];
        rig_create(t, 4 * MIB);
        for (subject *s = subjects; s < subjects + REGIONS; s++)
            map_subject(t, s);
        for (size_t i = 0; i < ROUNDS_PER_CACHE && uc_os_now_ns() < end_ns; i++, rounds++)
            run_round(t);
        rig_destroy(t);
        EXPECT(descriptors, open_descriptors());
        EXPECT(0, uc_os_reserved_bytes());
    }
    printf("%" PRIu64 " operations in %" PRIu64 " rounds survived %" PRIu64 " store faults and %" PRIu64
           " system-call faults; %" PRIu64 " calls reported an error, and no value was wrong\n",
           atomic_load(&operations), rounds, atomic_load(&store_faults), atomic_load(&system_faults),
           atomic_load(&reported_errors));
}

int main(int argc, char **argv)
{
    char *end = NULL;
    seconds = argc == 2 ? strtoull(argv[1], &end, 10) : 0;
    if (!seconds || seconds > UINT32_MAX || *end) {
        fprintf(stderr, "usage: %s SECONDS\nIts files, about 16 MiB, go in $TMPDIR or /var/tmp.\n", argv[0]);
        return 2;
    }
    static const rig_test tests[] = {ONCE(mixed_work_survives_faults)};
    return rig_main(1, argv, tests, COUNT_OF(tests));
}
