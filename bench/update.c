/* Workloads that change one word of each page that they visit, and then make the changes durable. */
#include "source.h"
#include "timing.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/mman.h>
#include <unistd.h>

enum { AUDITED_PAGES = 512, MAX_THREADS = 8 };

struct updates {
    struct source source;
    uint64_t stamp; /* no earlier trial wrote it */
    struct visits {
        _Alignas(64) uint64_t count;
    } * visits; /* of each thread */
};

static void stamp_page(const struct updates *updates, uint64_t page, uint64_t *words)
{
    data_check(page * PAGE_WORDS, words[0]);
    words[STAMP_SLOT] = updates->stamp + page;
}

static void update_page(const struct updates *updates, uint64_t page)
{
    const struct source *source = &updates->source;
    if (source->way == WAY_UCACHE) {
        ucache_guard guard;
        trial_require_ucache(ucache_latch(source->region, page, UCACHE_EXCLUSIVE, &guard));
        stamp_page(updates, page, guard.data);
        ucache_unlatch(&guard);
    } else if (source->way == WAY_MMAP) {
        /* Storing first takes one fault where loading first would take two. */
        *(volatile uint64_t *)&source->words[page * PAGE_WORDS + STAMP_SLOT] = 0;
        stamp_page(updates, page, source->words + page * PAGE_WORDS);
    } else {
        uint64_t words[STAMP_SLOT + 1];
        source_pread(source, words, sizeof words, page * PAGE_BYTES);
        stamp_page(updates, page, words);
        trial_require(pwrite(source->fd, words, sizeof words, (off_t)(page * PAGE_BYTES)) == sizeof words,
                      "pwrite");
    }
}

static void update_one(struct worker *worker)
{
    const struct updates *updates = worker->context;
    update_page(updates, data_cold_page(worker->trial, worker->index, worker->steps));
    updates->visits[worker->index].count = worker->steps + 1;
}

static void sync_updates(const void *context)
{
    source_sync(&((const struct updates *)context)->source);
}

/* Reads the file behind the contender's back, from each thread's last update down to its first. It runs
 * before the region is unmapped, which would hide a sync that did nothing. */
static void audit(const struct trial *trial, const struct updates *updates, const char *path)
{
    const struct source file = {.way = WAY_PREAD, .fd = open(path, O_RDONLY | O_CLOEXEC)};
    trial_require(file.fd >= 0, path);
    posix_fadvise(file.fd, 0, 0, POSIX_FADV_RANDOM);
    const uint32_t threads = trial->workload->threads;
    for (uint32_t i = 0; i < AUDITED_PAGES; i++) {
        const uint64_t visits = updates->visits[i % threads].count;
        const uint64_t page = data_cold_page(trial, i % threads, visits - 1 - visits * i / AUDITED_PAGES);
        uint64_t words[STAMP_SLOT + 1];
        source_pread(&file, words, sizeof words, page * PAGE_BYTES);
        data_check(page * PAGE_WORDS, words[0]);
        if (words[STAMP_SLOT] != updates->stamp + page)
            trial_fail("the update of page %" PRIu64 " is not in the file after the sync", page);
    }
    source_close(&file);
}

static void run(const struct trial *trial)
{
    const struct path path = data_updated_path(trial);
    struct visits visits[MAX_THREADS] = {0};
    const struct updates updates = {.source = source_open(trial, path.text, trial->options->memory_bytes, true),
                                    .stamp = data_word(timing_now_ns()),
                                    .visits = visits};
    /* However short the time, dirty pages must be evicted, or the final sync would do all the writing. */
    timing_measure(trial, &(struct loop){.context = &updates,
                                         .step = update_one,
                                         .units_per_step = 1,
                                         .warm_up_steps = source_fill(trial, &updates.source),
                                         .least_steps = 2 * data_visits_to_fill(trial),
                                         .settle = sync_updates,
                                         .latencies = true});
    audit(trial, &updates, path.text);
    source_close(&updates.source);
}

static void prepare_resident(const struct trial *trial)
{
    data_ensure("stored", trial->options->memory_bytes, data_fill_plain);
}

/* Every page is in memory and clean, so all that is timed is finding out that it has changed. */
static void run_first_stores(const struct trial *trial)
{
    const uint64_t bytes = trial->options->memory_bytes, pages = bytes / PAGE_BYTES;
    const struct updates updates = {
        .source = source_open(trial, data_path("stored", bytes).text, source_budget_to_hold(bytes), true)};
    for (uint64_t page = 0; page < pages; page++)
        data_check(page * PAGE_WORDS, updates.source.way == WAY_MMAP
                                          ? updates.source.words[page * PAGE_WORDS]
                                          : region_word(updates.source.region, page, 0));
    const uint64_t start_ns = timing_now_ns();
    for (uint64_t i = 0; i < pages; i++)
        update_page(&updates, shuffled(i, pages, trial->seed));
    trial_add_figure(NULL, (double)pages * 1e9 / (double)(timing_now_ns() - start_ns));
    source_sync(&updates.source);
    source_close(&updates.source);
}

static const struct contender contenders[] = {
    POOL,
    AREA,
    TRANSPARENT,
    {.name = "mmap", .way = WAY_MMAP, .advice = MADV_RANDOM},
    {.name = "pread", .way = WAY_PREAD, .advice = POSIX_FADV_RANDOM},
    {0},
};

static const struct comparison comparisons[] = {{"pool", "mmap", 2},        {"pool", "pread", 0},
                                                {"area", "mmap", 1.2},      {"area", "pread", 0},
                                                {"transparent", "mmap", 0}, {0}};

#define UPDATES(count, threads_text)                                                                           \
    {                                                                                                          \
        .name = "update-" #count,                                                                              \
        .summary = "random updates out of memory, final sync counted, " threads_text, .unit = "updates/s",     \
        .threads = (count), .out_of_memory = true, .prepare = data_prepare_updated, .run = run,                \
        .contenders = contenders, .comparisons = comparisons,                                                  \
    }

const struct workload update_workloads[] = {
    UPDATES(1, "1 thread"),
    UPDATES(8, "8 threads"),
    {
        .name = "first-store",
        .summary = "the first store to each resident page, 1 thread",
        .unit = "stores/s",
        .threads = 1,
        .prepare = prepare_resident,
        .run = run_first_stores,
        .contenders =
            (const struct contender[]){POOL, TRANSPARENT, SIGNALLED, {.name = "mmap", .way = WAY_MMAP}, {0}},
        .comparisons =
            (const struct comparison[]){
                {"pool", "mmap", 0}, {"transparent", "mmap", 0}, {"sigbus", "mmap", 0}, {0}},
    },
    {0},
};
