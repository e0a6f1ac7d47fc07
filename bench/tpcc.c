/* TPC-C on the example's tree, in ucache's pool and area and on the kernel's mmap. */
#include "tpcc/tpcc.h"

#include "size.h"
#include "source.h"
#include "timing.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

enum { THREADS = 2, WAREHOUSES_PER_GIB = 20, RESIDENT_WARM_UP_STEPS = 20000 };

#define GROWTH_BYTES_PER_SECOND (512 * MIB) /* more than two threads can write */

struct meter {
    double transactions;
    double pages_read;
    double pages_written;
};

struct session {
    struct tpcc database;
    bool batches_when_timed;
    struct meter meter;
    struct {
        _Alignas(64) uint64_t transactions;
    } threads[THREADS];
};

static struct tpcc_scale scale_of(const struct trial *trial)
{
    const uint32_t warehouses = trial->workload->out_of_memory
                                    ? (uint32_t)(trial->options->memory_bytes * WAREHOUSES_PER_GIB / GIB)
                                    : 0;
    return tpcc_scale_of(warehouses > THREADS ? warehouses / THREADS * THREADS : THREADS,
                         trial->options->scale_divisor);
}

/* The file's name tells its scale: the items, and then the warehouses in the place of a size. */
static struct path name_of(struct tpcc_scale scale)
{
    struct path name;
    snprintf(name.text, sizeof name.text, "tpcc-%" PRIu32, scale.items);
    return name;
}

static struct tpcc_scale scale_to_load; /* data_ensure passes no context */

static void fill(const char *path, uint64_t warehouses)
{
    (void)warehouses;
    const ucache_region_config config = {.page_size = PAGE_BYTES, .flags = UCACHE_CREATE | UCACHE_POOLED};
    ucache *cache;
    ucache_region *region;
    struct tpcc database = {.scale = scale_to_load, .calls = &tree_on_ucache};
    trial_require_ucache(ucache_create(&(ucache_config){.budget = 64 * MIB}, &cache));
    trial_require_ucache(ucache_map(cache, path, &config, &region));
    trial_require_ucache(btree_open(region, &database.tree));
    tpcc_load(&database);
    trial_require_ucache(btree_close(database.tree));
    trial_require_ucache(ucache_destroy(cache));
}

static void prepare(const struct trial *trial)
{
    scale_to_load = scale_of(trial);
    data_ensure(name_of(scale_to_load).text, scale_to_load.warehouses, fill);
}

/* Every trial starts from the loaded database. The copy has blocks of its own, so that no trial pays for
 * copy-on-write, and it is written in steps that a small cgroup can hold. Returns its size. */
static uint64_t copy_database(struct tpcc_scale scale, const char *path)
{
    enum { STEP_BYTES = 4 * MIB };
    const struct path loaded = data_path(name_of(scale).text, scale.warehouses);
    const int from = open(loaded.text, O_RDONLY | O_CLOEXEC);
    const int to = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    trial_require(from >= 0 && to >= 0, "copying the database");
    (void)fcntl(from, F_SETFL, O_DIRECT);
    (void)fcntl(to, F_SETFL, O_DIRECT);
    void *buffer = trial_allocate(STEP_BYTES);
    for (ssize_t bytes; (bytes = read(from, buffer, STEP_BYTES)) != 0;)
        trial_require(bytes > 0 && write(to, buffer, (size_t)bytes) == bytes, "copying the database");
    free(buffer);
    close(from);
    close(to);
    return data_make_cold(path);
}

static void step(struct worker *worker)
{
    struct session *session = (struct session *)worker->context;
    tpcc_run_one(&session->database, worker->index, THREADS, &worker->random);
    session->threads[worker->index].transactions++;
}

/* Called as the clock starts and as it stops, which leaves the differences in the meter. */
static void settle(const void *context)
{
    enum { SECTORS_PER_PAGE = PAGE_BYTES / 512 };
    struct session *session = (struct session *)context;
    struct meter *meter = &session->meter;
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    meter->pages_read = (double)usage.ru_inblock / SECTORS_PER_PAGE - meter->pages_read;
    meter->pages_written = (double)usage.ru_oublock / SECTORS_PER_PAGE - meter->pages_written;
    meter->transactions = -meter->transactions;
    for (size_t i = 0; i < THREADS; i++)
        meter->transactions += (double)session->threads[i].transactions;
    session->database.batches = session->batches_when_timed;
}

/* Until the pages that were in memory at the start have left it, evictions write too little. Two transactions
 * for each page see to that. They batch, which touches the same pages in less time. */
static void measure(const struct trial *trial, const struct tree_calls *calls, ucache_region *region,
                    uint64_t file_bytes)
{
    const bool out_of_memory = trial->workload->out_of_memory;
    struct session session = {.database = {.scale = scale_of(trial), .calls = calls, .batches = out_of_memory},
                              .batches_when_timed = trial->contender->detail != NULL};
    trial_require_ucache(calls->open(region, &session.database.tree));
    const uint64_t warm_up_steps = out_of_memory ? 2 * data_visits_to_fill(trial) : RESIDENT_WARM_UP_STEPS;
    timing_measure(trial, &(struct loop){.context = &session,
                                         .step = step,
                                         .units_per_step = 1,
                                         .warm_up_steps = warm_up_steps,
                                         .settle = settle,
                                         .latencies = true});
    const struct tpcc_verdict verdict = tpcc_check(&session.database);
    if (verdict.broken)
        trial_fail("%s", verdict.first_fault);
    trial_require_ucache(calls->close(session.database.tree));
    snprintf(trial->result->note, sizeof trial->result->note,
             "%" PRIu32 " warehouses in %s; %.2f pages read and %.2f written a transaction",
             session.database.scale.warehouses, size_format(file_bytes).text,
             session.meter.pages_read / session.meter.transactions,
             session.meter.pages_written / session.meter.transactions);
}

/* Memory starts full, so that evictions are under way from the first transaction. */
static void run(const struct trial *trial)
{
    const struct path path = data_path("temporary-tpcc", 0);
    const uint64_t file_bytes = copy_database(scale_of(trial), path.text);
    const uint64_t grown_bytes =
        2 * file_bytes + (uint64_t)(trial->options->seconds + 1) * GROWTH_BYTES_PER_SECOND;
    const uint64_t memory_bytes = trial->workload->out_of_memory ? trial->options->memory_bytes : grown_bytes;
    const uint64_t preloaded_bytes = file_bytes < memory_bytes / 8 * 7 ? file_bytes : memory_bytes / 8 * 7;
    if (trial->contender->way == WAY_MMAP) {
        ucache_region *region = mapped_open(path.text, grown_bytes);
        mapped_populate(region, preloaded_bytes, !trial->workload->out_of_memory);
        measure(trial, &tree_on_mmap, region, file_bytes);
        mapped_close(region);
    } else {
        const struct source source = source_open(trial, path.text, memory_bytes, true);
        trial_require_ucache(ucache_ensure_cached(source.region, 0, preloaded_bytes / PAGE_BYTES));
        measure(trial, &tree_on_ucache, source.region, file_bytes);
        source_close(&source);
    }
    unlink(path.text);
}

static const bool batches = true;

static const struct contender resident_contenders[] = {POOL, AREA, {.name = "mmap", .way = WAY_MMAP}, {0}};
static const struct contender device_contenders[] = {
    POOL,
    AREA,
    {.name = "mmap", .way = WAY_MMAP},
    {.name = "pool-batch", .way = WAY_UCACHE, .flags = UCACHE_POOLED, .detail = &batches},
    {.name = "area-batch", .way = WAY_UCACHE, .detail = &batches},
    {.name = "mmap-batch", .way = WAY_MMAP, .detail = &batches},
    {0},
};
static const struct comparison comparisons[] = {{"pool", "mmap", 0},
                                                {"area", "mmap", 0},
                                                {"pool-batch", "mmap-batch", 0},
                                                {"area-batch", "mmap-batch", 0},
                                                {0}};

#define TPCC(place, is_out, who, text)                                                                         \
    {                                                                                                          \
        .name = "tpcc-" place, .summary = "TPC-C on the B+tree, 2 threads, " text, .unit = "transactions/s",   \
        .threads = THREADS, .slow = true, .out_of_memory = (is_out), .prepare = prepare, .run = run,           \
        .contenders = (who), .comparisons = comparisons,                                                       \
    }

const struct workload tpcc_workloads[] = {
    TPCC("memory", false, resident_contenders, "2 warehouses in memory"),
    TPCC("device", true, device_contenders, "20 warehouses for each GiB of memory and at least 2"),
    {0},
};
