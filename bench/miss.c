/* Workloads in which every read goes to the device, through a cache that is already full. */
#include "fio.h"
#include "source.h"

#include <fcntl.h>
#include <sys/mman.h>

static void measure_misses(const struct trial *trial, const char *path, bool in_lists)
{
    if (trial->contender->way == WAY_FIO) {
        fio_add_figure(fio_read(trial, path));
        return;
    }
    const struct source source = source_open(trial, path, trial->options->memory_bytes, false);
    source_measure_misses(trial, &source, in_lists);
    source_close(&source);
}

static void run_single(const struct trial *trial)
{
    measure_misses(trial, data_large_path(trial).text, false);
}

static void run_lists(const struct trial *trial)
{
    measure_misses(trial, data_large_path(trial).text, true);
}

static void prepare_checksummed(const struct trial *trial)
{
    data_ensure("checksummed", trial->options->file_bytes, data_fill_checksummed);
}

/* Both sides read the same file, so its place on the device favours neither. */
static void run_checksummed(const struct trial *trial)
{
    measure_misses(trial, data_path("checksummed", trial->options->file_bytes).text, false);
}

#define FIO_RANDOM "--rw=randread", "--time_based"
#define FIO_RING FIO_RANDOM, "--ioengine=io_uring", "--fixedbufs", "--registerfiles"

static const char *const fio_single[] = {FIO_RANDOM, "--ioengine=psync", NULL};
static const char *const fio_lists[] = {FIO_RING, "--iodepth=64", "--iodepth_batch_submit=64",
                                        "--iodepth_batch_complete_min=64", NULL};
static const char *const fio_deep[] = {FIO_RING, "--iodepth=128", "--iodepth_batch_submit=32",
                                       "--iodepth_batch_complete_min=32", NULL};
static const char *const fio_aio[] = {FIO_RANDOM,
                                      "--ioengine=libaio",
                                      "--iodepth=128",
                                      "--iodepth_batch_submit=32",
                                      "--iodepth_batch_complete_min=32",
                                      NULL};

// clang-format off
#define MMAP {.name = "mmap", .way = WAY_MMAP, .advice = MADV_RANDOM}
#define PREAD {.name = "pread", .way = WAY_PREAD, .advice = POSIX_FADV_RANDOM}
#define FIO(label, options) {.name = (label), .way = WAY_FIO, .fio_options = (options)}
// clang-format on

static const struct contender single_contenders[] = {
    POOL, AREA, TRANSPARENT, SIGNALLED, MMAP, PREAD, FIO("fio", fio_single), {0}};
static const struct contender list_contenders[] = {
    POOL, AREA, MMAP, FIO("fio", fio_lists), FIO("fio-deep", fio_deep), FIO("fio-aio", fio_aio), {0}};

static const struct contender checksum_contenders[] = {
    {.name = "pool-checksums", .way = WAY_UCACHE, .flags = UCACHE_POOLED | UCACHE_CHECKSUMS},
    POOL,
    {.name = "area-checksums", .way = WAY_UCACHE, .flags = UCACHE_CHECKSUMS},
    AREA,
    {0},
};

#define SINGLE_MISSES(count, threads_text, pool_to_mmap, pool_to_fio, area_to_mmap)                            \
    {                                                                                                          \
        .name = "miss-" #count, .summary = "random misses, " threads_text, .unit = "misses/s",                 \
        .threads = (count), .out_of_memory = true, .prepare = data_prepare_large, .run = run_single,           \
        .contenders = single_contenders,                                                                       \
        .comparisons = (const struct comparison[]){{"pool", "mmap", pool_to_mmap},                             \
                                                   {"pool", "fio", pool_to_fio},                               \
                                                   {"pool", "pread", 0},                                       \
                                                   {"area", "mmap", area_to_mmap},                             \
                                                   {"area", "fio", 0},                                         \
                                                   {"transparent", "mmap", 0.8},                               \
                                                   {"sigbus", "mmap", 0.8},                                    \
                                                   {0}},                                                       \
    }

const struct workload miss_workloads[] = {
    SINGLE_MISSES(1, "1 thread", 1.3, 0.97, 1.1),
    SINGLE_MISSES(2, "2 threads", 2, 0.97, 1.25),
    SINGLE_MISSES(8, "8 threads", 3, 0, 1),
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
                                                   {"pool", "fio*", 0.95},
                                                   {"pool", "mmap", 0},
                                                   {"area", "fio", 0.25},
                                                   {"area", "fio*", 0},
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

/* A sweep is the single misses above with one thing varied. */
#define SWEEP(label, text, peer, peer_name, ...)                                                               \
    {                                                                                                          \
        .name = "sweep-" label, .summary = "random misses, " text, .unit = "misses/s", .out_of_memory = true,  \
        .prepare = data_prepare_large, .run = run_single,                                                      \
        .contenders = (const struct contender[]){POOL, AREA, peer, {0}},                                       \
        .comparisons = (const struct comparison[]){{"pool", peer_name, 0}, {"area", peer_name, 0}, {0}},       \
        __VA_ARGS__                                                                                            \
    }
#define PAGE_SIZE_OF(count, unit)                                                                              \
    SWEEP("page-" #count #unit, "pages of " #count " " #unit "iB", FIO("fio", fio_single), "fio",              \
          .threads = 1, .page_bytes = (count)*unit##IB)
#define THREADS_OF(count, text) SWEEP("threads-" #count, #count " " text, MMAP, "mmap", .threads = (count))
/* Not beside mmap, whose page tables for a large file would alone pass the memory limit. */
#define FILE_SIZE_OF(count, unit)                                                                              \
    SWEEP("file-" #count #unit, "a sparse file of " #count " " #unit "iB", PREAD, "pread", .threads = 1,       \
          .sparse_bytes = (count)*unit##IB)

const struct workload sweep_workloads[] = {
    PAGE_SIZE_OF(4, K),        PAGE_SIZE_OF(16, K),       PAGE_SIZE_OF(64, K),
    PAGE_SIZE_OF(256, K),      PAGE_SIZE_OF(1, M),        PAGE_SIZE_OF(2, M),
    THREADS_OF(1, "thread"),   THREADS_OF(2, "threads"),  THREADS_OF(4, "threads"),
    THREADS_OF(8, "threads"),  THREADS_OF(16, "threads"), THREADS_OF(32, "threads"),
    THREADS_OF(64, "threads"), FILE_SIZE_OF(1, G),        FILE_SIZE_OF(8, G),
    FILE_SIZE_OF(64, G),       FILE_SIZE_OF(1, T),        {0},
};
