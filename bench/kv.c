/* Uniform random lookups in the B+tree of ucache-kv, beside LMDB with the same records. */
#include "kv.h"

#include "size.h"
#include "source.h"

#include <stdio.h>

enum { RESIDENT_LOOKUPS_PER_STEP = 256 }; /* enough to hide the clock */
enum { BATCH_LOOKUPS = 64 };

struct readers {
    btree *tree;
    uint32_t lookups_per_step;
};

void kv_put(btree *tree, uint64_t number)
{
    const struct record record = record_numbered(number);
    trial_require_ucache(btree_put(tree, &record.key, sizeof record.key, record.value, sizeof record.value));
}

void kv_look_up(btree *tree, uint64_t number)
{
    const uint64_t key = htobe64(number);
    uint64_t value[VALUE_WORDS];
    size_t bytes = 0;
    const int error = btree_get(tree, &key, sizeof key, value, sizeof value, &bytes);
    if (error)
        trial_fail("record %" PRIu64 ": %s; %s", number, strerror(-error), ucache_last_error());
    kv_check_value(number, value, bytes);
}

void kv_fill_tree(const char *path, uint64_t bytes)
{
    const ucache_region_config config = {.page_size = PAGE_BYTES, .flags = UCACHE_CREATE | UCACHE_POOLED};
    ucache *cache;
    ucache_region *region;
    btree *tree;
    trial_require_ucache(ucache_create(&(ucache_config){.budget = 64 * MIB}, &cache));
    trial_require_ucache(ucache_map(cache, path, &config, &region));
    trial_require_ucache(btree_open(region, &tree));
    for (uint64_t number = 0; number < bytes / sizeof(struct record); number++)
        kv_put(tree, number);
    trial_require_ucache(btree_close(tree));
    trial_require_ucache(ucache_destroy(cache));
}

static void prepare(const struct trial *trial)
{
    data_ensure("btree", kv_data_bytes(trial), kv_fill_tree);
    kv_lmdb_prepare(trial);
}

static void step(struct worker *worker)
{
    const struct readers *readers = worker->context;
    for (uint32_t i = 0; i < readers->lookups_per_step; i++)
        kv_look_up(readers->tree, kv_random_number(worker));
}

static void step_batched(struct worker *worker)
{
    const struct readers *readers = worker->context;
    struct record records[BATCH_LOOKUPS];
    btree_lookup lookups[BATCH_LOOKUPS];
    for (size_t i = 0; i < BATCH_LOOKUPS; i++) {
        records[i].key = htobe64(kv_random_number(worker));
        lookups[i] = (btree_lookup){.key = &records[i].key,
                                    .key_bytes = sizeof records[i].key,
                                    .value = records[i].value,
                                    .capacity = sizeof records[i].value};
    }
    trial_require_ucache(btree_get_many(readers->tree, lookups, BATCH_LOOKUPS));
    for (size_t i = 0; i < BATCH_LOOKUPS; i++)
        kv_check_value(be64toh(records[i].key), records[i].value,
                       lookups[i].found ? lookups[i].value_bytes : 0);
}

static void measure_tree(const struct trial *trial, struct loop loop, const char *path, uint64_t file_bytes)
{
    const bool out_of_memory = trial->workload->out_of_memory;
    const uint64_t budget_bytes =
        out_of_memory ? trial->options->memory_bytes : source_budget_to_hold(file_bytes);
    const struct source source = source_open(trial, path, budget_bytes, false);
    struct readers readers = {.lookups_per_step = (uint32_t)loop.units_per_step};
    trial_require_ucache(btree_open(source.region, &readers.tree));
    if (!out_of_memory)
        trial_require_ucache(ucache_ensure_cached(source.region, 0, UCACHE_ALL));
    loop.context = &readers;
    loop.step = step;
    if (trial->contender->detail) {
        loop.step = step_batched;
        loop.units_per_step = BATCH_LOOKUPS;
        loop.warm_up_steps = loop.warm_up_steps / BATCH_LOOKUPS + 1;
    }
    timing_measure(trial, &loop);
    trial_require_ucache(btree_close(readers.tree));
    source_close(&source);
}

static void run(const struct trial *trial)
{
    const bool is_lmdb = trial->contender->way == WAY_LMDB;
    const struct path path = data_path(is_lmdb ? "lmdb" : "btree", kv_data_bytes(trial));
    const uint64_t file_bytes = data_make_cold(path.text);
    snprintf(trial->result->note, sizeof trial->result->note, "file of %s", size_format(file_bytes).text);
    /* Six lookups a page leave almost no page whose first touch, a fault under some hypervisors, is timed. */
    const uint64_t resident_warm_up_steps =
        6 * file_bytes / PAGE_BYTES / RESIDENT_LOOKUPS_PER_STEP / trial->workload->threads + 1;
    /* Some lookups hit, so filling the cache takes more of them than it has pages. */
    const struct loop loop = trial->workload->out_of_memory
                                 ? (struct loop){.units_per_step = 1,
                                                 .warm_up_steps = data_visits_to_fill(trial) * 5 / 4,
                                                 .latencies = true}
                                 : (struct loop){.units_per_step = RESIDENT_LOOKUPS_PER_STEP,
                                                 .warm_up_steps = resident_warm_up_steps};
    if (is_lmdb)
        kv_lmdb_measure(trial, loop);
    else
        measure_tree(trial, loop, path.text, file_bytes);
}

static const bool batches = true;

static const struct contender memory_contenders[] = {POOL, AREA, {.name = "lmdb", .way = WAY_LMDB}, {0}};
static const struct contender device_contenders[] = {
    POOL,
    AREA,
    {.name = "lmdb", .way = WAY_LMDB},
    {.name = "pool-batch", .way = WAY_UCACHE, .flags = UCACHE_POOLED, .detail = &batches},
    {.name = "area-batch", .way = WAY_UCACHE, .detail = &batches},
    {0},
};

/* The targets are for the pool, which is what ucache-kv uses unless told otherwise. */
static const struct comparison in_memory[] = {{"pool", "lmdb", 0.9}, {"area", "lmdb", 0}, {0}};
static const struct comparison one_reader[] = {
    {"pool", "lmdb", 0}, {"area", "lmdb", 0}, {"pool-batch", "lmdb", 0}, {"area-batch", "lmdb", 0}, {0}};
static const struct comparison many_readers[] = {
    {"pool", "lmdb", 2}, {"area", "lmdb", 0}, {"pool-batch", "lmdb", 0}, {"area-batch", "lmdb", 0}, {0}};

#define LOOKUPS(place, is_out, count, ratios, text)                                                            \
    {                                                                                                          \
        .name = "kv-" place "-" #count, .summary = "B+tree lookups " text, .unit = "lookups/s",                \
        .threads = (count), .out_of_memory = (is_out), .prepare = prepare, .run = run,                         \
        .contenders = (is_out) ? device_contenders : memory_contenders, .comparisons = (ratios),               \
    }

const struct workload kv_workloads[] = {
    LOOKUPS("memory", false, 1, in_memory, "in memory, 1 thread"),
    LOOKUPS("memory", false, 8, in_memory, "in memory, 8 threads"),
    LOOKUPS("device", true, 1, one_reader, "at ten times memory, 1 thread"),
    LOOKUPS("device", true, 8, many_readers, "at ten times memory, 8 threads"),
    {0},
};
