/* Time and memory of a region's whole life, at a usual and a tenfold file size, region count or thread count.
 */
#include "source.h"
#include "timing.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

enum { READS = 25000, REGIONS = 500, THREADS = 8, MARKED_PAGES = 256 };
#define BUDGET_BYTES (32 * MIB)
#define SMALL_REGION_BYTES GIB

struct shape {
    uint32_t region_count;
    uint32_t threads;
    uint64_t region_bytes;
    uint64_t reads;
    uint64_t seed;
    ucache_region **regions;
};

struct place {
    uint32_t region;
    uint64_t page;
};

/* Reads go round the regions and never repeat a page. */
static struct place place_of(const struct shape *shape, uint64_t read)
{
    return (struct place){(uint32_t)(read % shape->region_count),
                          shuffled(read / shape->region_count, shape->region_bytes / PAGE_BYTES, shape->seed)};
}

/* The first few places hold a word, so that reading nothing but zeros does not pass. */
static uint64_t word_at(uint64_t read)
{
    return read < MARKED_PAGES ? data_word(read) : 0;
}

static struct path region_path(uint32_t region)
{
    return data_path("temporary-sparse", region);
}

static void make_files(const struct shape *shape)
{
    for (uint32_t region = 0; region < shape->region_count; region++) {
        const struct path path = region_path(region);
        const int fd = open(path.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
        trial_require(fd >= 0, path.text);
        if (ftruncate(fd, (off_t)shape->region_bytes) != 0)
            trial_skip("no sparse file of %" PRIu64 " GiB here (%s); see --sparse", shape->region_bytes / GIB,
                       strerror(errno));
        for (uint64_t read = region; read < MARKED_PAGES; read += shape->region_count) {
            const uint64_t word = word_at(read);
            const off_t offset = (off_t)(place_of(shape, read).page * PAGE_BYTES);
            trial_require(pwrite(fd, &word, sizeof word, offset) == sizeof word, path.text);
        }
        trial_require(region >= MARKED_PAGES || fdatasync(fd) == 0, path.text);
        close(fd);
    }
}

static void allow_descriptors(const struct shape *shape)
{
    const rlim_t needed = 2 * ((rlim_t)shape->region_count + shape->threads) + 64;
    struct rlimit limit;
    trial_require(getrlimit(RLIMIT_NOFILE, &limit) == 0, "getrlimit");
    if (limit.rlim_max < needed)
        trial_skip("needs %ju open files; raise ulimit -n", (uintmax_t)needed);
    limit.rlim_cur = limit.rlim_max;
    trial_require(setrlimit(RLIMIT_NOFILE, &limit) == 0, "setrlimit");
}

struct readers {
    const struct shape *shape;
    pthread_barrier_t barrier;
    double memory_mib;
};

/* Memory is read while every thread is still alive and holds its ring. */
static void read_share(void *context, uint32_t index)
{
    struct readers *readers = context;
    const struct shape *shape = readers->shape;
    for (uint64_t read = index; read < shape->reads; read += shape->threads) {
        const struct place place = place_of(shape, read);
        if (region_word(shape->regions[place.region], place.page, 0) != word_at(read))
            trial_fail("wrong bytes in page %" PRIu64 " of region %u", place.page, place.region);
    }
    pthread_barrier_wait(&readers->barrier);
    if (index == 0)
        readers->memory_mib = trial_memory_mib();
    pthread_barrier_wait(&readers->barrier);
}

/* Records the step that began at *clock_ns, and starts the next. */
static struct figure *end_step(const char *step, uint64_t *clock_ns)
{
    struct figure *figure = trial_add_figure(step, (double)(timing_now_ns() - *clock_ns) / 1e6);
    figure->measures[MEASURE_MEMORY_MIB] = trial_memory_mib();
    *clock_ns = timing_now_ns();
    return figure;
}

static void measure_life(const struct trial *trial, struct shape shape)
{
    shape.reads = READS / trial->options->scale_divisor;
    shape.seed = trial->seed;
    shape.regions = trial_allocate(shape.region_count * sizeof(ucache_region *));
    allow_descriptors(&shape);
    make_files(&shape);
    const ucache_region_config config = {
        .page_size = PAGE_BYTES, .max_size = shape.region_bytes, .flags = trial->contender->flags};
    struct readers readers = {.shape = &shape};
    pthread_barrier_init(&readers.barrier, NULL, shape.threads);
    ucache *cache;
    trial_require_ucache(ucache_create(&(ucache_config){.budget = BUDGET_BYTES}, &cache));

    uint64_t clock_ns = timing_now_ns();
    for (uint32_t i = 0; i < shape.region_count; i++)
        trial_require_ucache(ucache_map(cache, region_path(i).text, &config, &shape.regions[i]));
    end_step("map", &clock_ns);
    timing_run_threads(shape.threads, read_share, &readers);
    end_step("read", &clock_ns)->measures[MEASURE_MEMORY_MIB] = readers.memory_mib;
    for (uint32_t i = 0; i < shape.region_count; i++)
        trial_require_ucache(ucache_sync(shape.regions[i], 0, UCACHE_ALL));
    end_step("sync", &clock_ns);
    for (uint32_t i = 0; i < shape.region_count; i++)
        trial_require_ucache(ucache_evict(shape.regions[i], 0, UCACHE_ALL));
    end_step("evict", &clock_ns);
    for (uint32_t i = 0; i < shape.region_count; i++)
        trial_require_ucache(ucache_unmap(shape.regions[i]));
    end_step("unmap", &clock_ns);

    trial_require_ucache(ucache_destroy(cache));
    pthread_barrier_destroy(&readers.barrier);
    for (uint32_t i = 0; i < shape.region_count; i++)
        unlink(region_path(i).text);
    free(shape.regions);
}

static uint32_t factor_of(const struct trial *trial)
{
    return trial->contender->tenfold ? 10 : 1;
}

static void run_size(const struct trial *trial)
{
    const uint64_t bytes = trial->options->sparse_bytes * factor_of(trial);
    measure_life(trial, (struct shape){.region_count = 1, .threads = 1, .region_bytes = bytes});
}

static void run_regions(const struct trial *trial)
{
    const uint32_t count = REGIONS / trial->options->scale_divisor * factor_of(trial);
    measure_life(trial,
                 (struct shape){.region_count = count, .threads = 1, .region_bytes = SMALL_REGION_BYTES});
}

static void run_threads(const struct trial *trial)
{
    measure_life(trial, (struct shape){.region_count = 1,
                                       .threads = THREADS * factor_of(trial),
                                       .region_bytes = trial->options->sparse_bytes});
}

static const struct contender contenders[] = {
    POOL, {.name = "pool-10x", .way = WAY_UCACHE, .flags = UCACHE_POOLED, .tenfold = true},
    AREA, {.name = "area-10x", .way = WAY_UCACHE, .tenfold = true},
    {0},
};

static const struct comparison comparisons[] = {{"pool-10x", "pool", 0}, {"area-10x", "area", 0}, {0}};

#define SCALE(suffix, text)                                                                                    \
    {                                                                                                          \
        .name = "scale-" #suffix, .summary = "map, scattered reads, sync, evict, unmap: " text, .unit = "ms",  \
        .slow = true, .run = run_##suffix, .contenders = contenders, .comparisons = comparisons,               \
    }

const struct workload scale_workloads[] = {
    SCALE(size, "a sparse file, and one 10x its size"),
    SCALE(regions, "500 regions, and 10x as many"),
    SCALE(threads, "8 threads, and 10x as many"),
    {0},
};
