/* Workloads in which every page is in memory. */
#include "source.h"
#include "timing.h"

#include <sys/mman.h>

/* A step holds enough reads to hide the clock. */
enum { READS_PER_STEP = 8192, HOT_PAGES = 4, COPY_WORDS = 16 };

struct resident {
    struct source source;
    uint64_t pages;
};

/* Each page number depends on the word read before, so reads cannot overlap. `way` is a constant in each
 * caller, which leaves two loops that differ in the access alone. */
static inline __attribute__((always_inline)) void chase(struct worker *worker, enum way way)
{
    const struct resident *resident = worker->context;
    ucache_region *region = resident->source.region;
    const uint64_t *words = resident->source.words;
    const uint64_t pages = resident->pages;
    uint64_t random = worker->random;
    uint64_t word = 0;
    for (int i = 0; i < READS_PER_STEP; i++) {
        random = random_next(random);
        const uint64_t page = random_below(random + word, pages);
        const uint64_t slot = (random >> 20) % PAGE_WORDS;
        const uint64_t index = page * PAGE_WORDS + slot;
        word = way == WAY_MMAP ? words[index] : region_word(region, page, slot);
        /* Hidden from the compiler, which could otherwise go on with the expected word in place of the
         * one that was read, and so break the chain. */
        uint64_t checked = word;
        __asm__("" : "+r"(checked));
        data_check(index, checked);
    }
    worker->random = random;
}

static void chase_mmap(struct worker *worker)
{
    chase(worker, WAY_MMAP);
}

static void chase_ucache(struct worker *worker)
{
    chase(worker, WAY_UCACHE);
}

static void copy_out(struct worker *worker)
{
    const struct resident *resident = worker->context;
    const struct source *source = &resident->source;
    uint64_t copy[COPY_WORDS] = {0};
    for (int i = 0; i < READS_PER_STEP; i++) {
        worker->random = random_next(worker->random);
        const uint64_t index = random_below(worker->random, resident->pages * PAGE_WORDS - COPY_WORDS);
        if (source->way == WAY_UCACHE)
            trial_require_ucache(ucache_read(source->region, copy, sizeof copy, index * sizeof *copy));
        else
            source_pread(source, copy, sizeof copy, index * sizeof *copy);
        data_check(index, copy[0]);
        data_check(index + COPY_WORDS - 1, copy[COPY_WORDS - 1]);
    }
}

static uint64_t misses_of(const struct source *source)
{
    ucache_stats stats = {0};
    if (source->region)
        trial_require_ucache(ucache_region_stats(source->region, &stats));
    return stats.misses;
}

static void measure_resident(const struct trial *trial, uint64_t pages, void (*step)(struct worker *worker))
{
    const uint64_t bytes = trial->options->resident_bytes;
    const struct resident resident = {
        source_open(trial, data_path("plain", bytes).text, source_budget_to_hold(bytes), false), pages};
    if (resident.source.region)
        trial_require_ucache(ucache_ensure_cached(resident.source.region, 0, pages));
    for (uint64_t page = 0; page < pages; page++)
        source_check_page(&resident.source, page);
    const uint64_t misses = misses_of(&resident.source);
    timing_measure(
        trial, &(struct loop){
                   .context = &resident, .step = step, .units_per_step = READS_PER_STEP, .warm_up_steps = 8});
    if (misses_of(&resident.source) != misses)
        trial_fail("pages were evicted although they fit the budget");
    source_close(&resident.source);
}

static void prepare(const struct trial *trial)
{
    data_ensure("plain", trial->options->resident_bytes, data_fill_plain);
}

static bool is_plain(const struct contender *contender)
{
    return contender->way == WAY_MMAP || (contender->flags & UCACHE_TRANSPARENT);
}

static void run_spread(const struct trial *trial)
{
    measure_resident(trial, trial->options->resident_bytes / PAGE_BYTES,
                     is_plain(trial->contender) ? chase_mmap : chase_ucache);
}

static void run_hot(const struct trial *trial)
{
    measure_resident(trial, HOT_PAGES, is_plain(trial->contender) ? chase_mmap : chase_ucache);
}

static void run_copy(const struct trial *trial)
{
    measure_resident(trial, trial->options->resident_bytes / PAGE_BYTES, copy_out);
}

const struct workload hit_workloads[] = {
    {
        .name = "hit-random",
        .summary = "dependent random optimistic hits",
        .unit = "hits/s",
        .threads = 1,
        .prepare = prepare,
        .run = run_spread,
        .contenders =
            (const struct contender[]){POOL,
                                       AREA,
                                       TRANSPARENT,
                                       {.name = "mmap", .way = WAY_MMAP},
                                       {.name = "mmap-huge", .way = WAY_MMAP, .advice = MADV_HUGEPAGE},
                                       {0}},
        .comparisons = (const struct comparison[]){{"pool", "mmap", 0.95},
                                                   {"pool", "mmap-huge", 0},
                                                   {"area", "mmap", 0.95},
                                                   {"area", "mmap-huge", 0},
                                                   {"transparent", "mmap", 0.9},
                                                   {"transparent", "mmap-huge", 0},
                                                   {0}},
    },
    {
        .name = "hit-hot",
        .summary = "dependent optimistic hits, two threads on four pages",
        .unit = "hits/s",
        .threads = 2,
        .prepare = prepare,
        .run = run_hot,
        .contenders = (const struct contender[]){POOL, AREA, {.name = "mmap", .way = WAY_MMAP}, {0}},
        .comparisons = (const struct comparison[]){{"pool", "mmap", 0.4}, {"area", "mmap", 0.6}, {0}},
    },
    {
        .name = "hit-read",
        .summary = "ucache_read of 128 resident bytes at random offsets",
        .unit = "reads/s",
        .threads = 1,
        .prepare = prepare,
        .run = run_copy,
        .contenders = (const struct contender[]){POOL, AREA, {.name = "pread", .way = WAY_PREAD}, {0}},
        .comparisons = (const struct comparison[]){{"pool", "pread", 3}, {"area", "pread", 3}, {0}},
    },
    {0},
};
