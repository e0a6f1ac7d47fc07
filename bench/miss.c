/* Workloads in which every read goes to the device, through a cache that is already full. */
#include "fio.h"
#include "source.h"
#include "timing.h"

#include <fcntl.h>
#include <sys/mman.h>

enum { LIST_PAGES = 64 };

static void miss_one(struct worker *worker)
{
    source_check_page(worker->context, data_cold_page(worker->trial, worker->index, worker->steps));
}

static void miss_list(struct worker *worker)
{
    const struct source *source = worker->context;
    uint64_t pages[LIST_PAGES];
    for (size_t i = 0; i < LIST_PAGES; i++)
        pages[i] = data_cold_page(worker->trial, worker->index, worker->steps * LIST_PAGES + i);
    if (source->way == WAY_UCACHE)
        trial_require_ucache(ucache_ensure_cached_list(source->region, pages, LIST_PAGES));
    else
        for (size_t i = 0; i < LIST_PAGES; i++)
            trial_require(madvise(source->words + pages[i] * PAGE_WORDS, PAGE_BYTES, MADV_WILLNEED) == 0,
                          "madvise");
    for (size_t i = 0; i < LIST_PAGES; i++)
        source_check_page(source, pages[i]);
}

static void measure_misses(const struct trial *trial, const char *path, uint32_t pages_per_step)
{
    if (trial->contender->way == WAY_FIO) {
        fio_add_figure(fio_read(trial, path));
        return;
    }
    const struct source source = source_open(trial, path, trial->options->memory_bytes, false);
    timing_measure(trial, &(struct loop){.context = &source,
                                         .step = pages_per_step == 1 ? miss_one : miss_list,
                                         .units_per_step = pages_per_step,
                                         .warm_up_steps = data_visits_to_fill(trial) / pages_per_step + 1,
                                         .latencies = true});
    source_close(&source);
}

static void run_single(const struct trial *trial)
{
    measure_misses(trial, data_large_path(trial).text, 1);
}

static void run_lists(const struct trial *trial)
{
    measure_misses(trial, data_large_path(trial).text, LIST_PAGES);
}

static void prepare_checksummed(const struct trial *trial)
{
    data_ensure("checksummed", trial->options->file_bytes, data_fill_checksummed);
}

/* Both sides read the same file, so its place on the device favours neither. */
static void run_checksummed(const struct trial *trial)
{
    measure_misses(trial, data_path("checksummed", trial->options->file_bytes).text, 1);
}

#define FIO_RANDOM "--rw=randread", "--bs=4k", "--time_based"
#define FIO_RING FIO_RANDOM, "--ioengine=io_uring", "--fixedbufs", "--registerfiles"

static const char *const fio_single[] = {FIO_RANDOM, "--ioengine=psync", NULL};
static const char *const fio_lists[] = {FIO_RING, "--iodepth=64", "--iodepth_batch_submit=64",
                                        "--iodepth_batch_complete_min=64", NULL};
static const char *const fio_deep[] = {FIO_RING, "--iodepth=128", "--iodepth_batch_submit=32",
                                       "--iodepth_batch_complete_min=32", NULL};

static const struct contender single_contenders[] = {
    POOL,
    AREA,
    TRANSPARENT,
    SIGNALLED,
    {.name = "mmap", .way = WAY_MMAP, .advice = MADV_RANDOM},
    {.name = "pread", .way = WAY_PREAD, .advice = POSIX_FADV_RANDOM},
    {.name = "fio", .way = WAY_FIO, .fio_options = fio_single},
    {0},
};

static const struct contender list_contenders[] = {
    POOL,
    AREA,
    {.name = "mmap", .way = WAY_MMAP, .advice = MADV_RANDOM},
    {.name = "fio", .way = WAY_FIO, .fio_options = fio_lists},
    {.name = "fio-deep", .way = WAY_FIO, .fio_options = fio_deep},
    {0},
};

static const struct contender checksum_contenders[] = {
    {.name = "pool-checksums", .way = WAY_UCACHE, .flags = UCACHE_POOLED | UCACHE_CHECKSUMS},
    POOL,
    {.name = "area-checksums", .way = WAY_UCACHE, .flags = UCACHE_CHECKSUMS},
    AREA,
    {0},
};

#define SINGLE_MISSES(count, threads_text, pool_to_mmap, pool_to_fio)                                          \
    {                                                                                                          \
        .name = "miss-" #count, .summary = "random misses, " threads_text, .unit = "misses/s",                 \
        .threads = (count), .out_of_memory = true, .prepare = data_prepare_large, .run = run_single,           \
        .contenders = single_contenders,                                                                       \
        .comparisons = (const struct comparison[]){{"pool", "mmap", pool_to_mmap},                             \
                                                   {"pool", "fio", pool_to_fio},                               \
                                                   {"pool", "pread", 0},                                       \
                                                   {"area", "mmap", 1},                                        \
                                                   {"transparent", "mmap", 0.8},                               \
                                                   {"sigbus", "mmap", 0.8},                                    \
                                                   {0}},                                                       \
    }

const struct workload miss_workloads[] = {
    SINGLE_MISSES(1, "1 thread", 1.3, 0.9),
    SINGLE_MISSES(2, "2 threads", 2, 0),
    SINGLE_MISSES(8, "8 threads", 2.5, 0),
    {
        .name = "miss-list",
        .summary = "random misses in lists of 64, 1 thread",
        .unit = "misses/s",
        .threads = 1,
        .out_of_memory = true,
        .prepare = data_prepare_large,
        .run = run_lists,
        .contenders = list_contenders,
        .comparisons = (const struct comparison[]){{"pool", "fio", 0.85},
                                                   {"pool", "fio-deep", 0},
                                                   {"pool", "mmap", 0},
                                                   {"area", "fio", 0.25},
                                                   {"area", "fio-deep", 0},
                                                   {"area", "mmap", 0},
                                                   {0}},
    },
    {
        .name = "miss-checksums",
        .summary = "random misses with and without checksums, 1 thread",
        .unit = "misses/s",
        .threads = 1,
        .out_of_memory = true,
        .prepare = prepare_checksummed,
        .run = run_checksummed,
        .contenders = checksum_contenders,
        .comparisons = (const struct comparison[]){{"pool-checksums", "pool", 0.95},
                                                   {"area-checksums", "area", 0.95},
                                                   {0}},
    },
    {0},
};
