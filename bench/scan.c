/* Sequential scans, cold and repeated: pages in order, with whatever readahead comes by default. */
#include "fio.h"
#include "source.h"
#include "timing.h"

#include <sys/mman.h>

#define STEP_BYTES (2 * MIB) /* the largest page */

/* Whatever the page size, one word in each PAGE_BYTES is checked. */
static void check_run(const uint64_t *words, uint64_t offset, uint64_t bytes)
{
    for (uint64_t slot = 0; slot < bytes / sizeof *words; slot += PAGE_WORDS)
        data_check(offset / sizeof *words + slot, words[slot]);
}

static void scan_step(struct worker *worker)
{
    const struct source *source = worker->context;
    const uint64_t start = worker->steps * STEP_BYTES % source->bytes;
    if (source->way == WAY_MMAP) {
        check_run(source->words + start / sizeof *source->words, start, STEP_BYTES);
        return;
    }
    const size_t page_bytes = ucache_page_size(source->region);
    for (uint64_t offset = start; offset < start + STEP_BYTES; offset += page_bytes) {
        ucache_guard guard;
        trial_require_ucache(ucache_latch(source->region, offset / page_bytes, UCACHE_SHARED, &guard));
        check_run(guard.data, offset, page_bytes);
        ucache_unlatch(&guard);
    }
}

static void run(const struct trial *trial)
{
    const struct path path = data_large_path(trial);
    if (trial->contender->way == WAY_FIO) {
        trial_add_figure(NULL, fio_read(trial, path.text).mib_per_second);
        return;
    }
    const struct source source = source_open(trial, path.text, trial->options->memory_bytes, false);
    timing_measure(
        trial,
        &(struct loop){.context = &source, .step = scan_step, .units_per_step = (double)STEP_BYTES / MIB});
    source_close(&source);
}

static uint64_t rescanned_bytes(const struct trial *trial)
{
    return trial->options->memory_bytes * 7 / 5 / STEP_BYTES * STEP_BYTES;
}

static void prepare_rescan(const struct trial *trial)
{
    data_ensure("rescanned", rescanned_bytes(trial), data_fill_plain);
}

/* A step is a whole pass, since hits and misses come in long runs. */
static void rescan_step(struct worker *worker)
{
    const struct source *source = worker->context;
    struct worker pass = *worker;
    for (pass.steps = 0; pass.steps < source->bytes / STEP_BYTES; pass.steps++)
        scan_step(&pass);
}

static void run_rescan(const struct trial *trial)
{
    const struct path path = data_path("rescanned", rescanned_bytes(trial));
    const struct source source = source_open(trial, path.text, trial->options->memory_bytes, false);
    timing_measure(trial, &(struct loop){.context = &source,
                                         .step = rescan_step,
                                         .units_per_step = (double)source.bytes / MIB,
                                         .warm_up_steps = 2,
                                         .least_steps = 4});
    source_close(&source);
}

// clang-format off
#define LARGE_PAGES(label, region_flags, policy_name) \
    {.name = (label), .way = WAY_UCACHE, .flags = (region_flags), .page_bytes = 256 * KIB, .policy = (policy_name)}
// clang-format on

static const struct contender rescan_contenders[] = {
    LARGE_PAGES("transparent-mru", UCACHE_TRANSPARENT, "mru"),
    LARGE_PAGES("transparent-clock", UCACHE_TRANSPARENT, "clock"),
    LARGE_PAGES("pool-mru", UCACHE_POOLED, "mru"),
    {.name = "mmap", .way = WAY_MMAP},
    {.name = "mmap-sequential", .way = WAY_MMAP, .advice = MADV_SEQUENTIAL},
    {.name = "mmap-huge", .way = WAY_MMAP, .advice = MADV_HUGEPAGE},
    {0},
};

static const char *const fio_scan[] = {"--rw=read",           "--bs=1m",     "--time_based",
                                       "--ioengine=io_uring", "--iodepth=8", NULL};

static const struct contender contenders[] = {
    POOL,
    {.name = "pool-2M", .way = WAY_UCACHE, .flags = UCACHE_POOLED, .page_bytes = 2 * MIB},
    AREA,
    {.name = "area-64K", .way = WAY_UCACHE, .page_bytes = 64 * KIB},
    {.name = "area-512K", .way = WAY_UCACHE, .page_bytes = 512 * KIB},
    {.name = "area-2M", .way = WAY_UCACHE, .page_bytes = 2 * MIB},
    {.name = "mmap", .way = WAY_MMAP, .advice = MADV_SEQUENTIAL},
    {.name = "mmap-huge", .way = WAY_MMAP, .advice = MADV_HUGEPAGE},
    {.name = "fio", .way = WAY_FIO, .fio_options = fio_scan},
    {0},
};

const struct workload scan_workloads[] = {
    {
        .name = "scan",
        .summary = "cold sequential scan",
        .unit = "MiB/s",
        .threads = 1,
        .out_of_memory = true,
        .prepare = data_prepare_large,
        .run = run,
        .contenders = contenders,
        .comparisons = (const struct comparison[]){{"pool", "fio", 0.7},
                                                   {"pool-2M", "fio", 0},
                                                   {"area", "fio", 0},
                                                   {"area-64K", "fio", 0},
                                                   {"area-512K", "fio", 0},
                                                   {"area-2M", "fio", 0.7},
                                                   {"mmap", "fio", 0},
                                                   {"mmap-huge", "fio", 0},
                                                   {0}},
    },
    {
        .name = "rescan",
        .summary = "repeated scans of a file 1.4 times the memory",
        .unit = "MiB/s",
        .threads = 1,
        .out_of_memory = true,
        .prepare = prepare_rescan,
        .run = run_rescan,
        .contenders = rescan_contenders,
        .comparisons = (const struct comparison[]){{"transparent-mru", "mmap", 2},
                                                   {"transparent-mru", "mmap-sequential", 2},
                                                   {"transparent-mru", "mmap-huge", 2},
                                                   {"transparent-clock", "mmap", 0},
                                                   {"pool-mru", "mmap", 0},
                                                   {0}},
    },
    {0},
};
