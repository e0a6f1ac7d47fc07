/* Reads from a warm tier, beside the same reads of a plain local file. The tier's source fails if it is read.
 */
#include "source.h"
#include "timing.h"

#include <errno.h>
#include <string.h>

enum { SCAN_PAGES = 512 };

static bool warming;
static uint64_t source_bytes;

static int made_up_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = source_bytes;
    return 0;
}

static ssize_t made_up_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    (void)context;
    if (!warming)
        return ucache_set_error(-EIO, "the warm tier fetched data");
    uint64_t *const words = buffer;
    for (size_t i = 0; i < bytes / sizeof *words; i++)
        words[i] = data_word(offset / sizeof *words + i);
    return (ssize_t)bytes;
}

static int made_up_identify(void *context, ucache_store_identity *identity)
{
    (void)context;
    memcpy(identity->version, &source_bytes, sizeof source_bytes);
    return 0;
}

static struct source open_tier(const char *path, uint64_t bytes, uint64_t budget_bytes, unsigned flags)
{
    struct source source = {.way = WAY_UCACHE, .bytes = source_bytes = bytes, .fd = -1};
    ucache_store store = {.size = made_up_size, .read = made_up_read, .identify = made_up_identify};
    const ucache_tier_config tier = {.path = path, .bytes = bytes + bytes / 32 + MIB};
    const ucache_region_config config = {.page_size = PAGE_BYTES, .flags = flags | UCACHE_READ_ONLY};
    trial_require_ucache(ucache_create(&(ucache_config){.budget = budget_bytes}, &source.cache));
    trial_require_ucache(ucache_open_tier_store(source.cache, &store, &tier, &store));
    trial_require_ucache(ucache_map_store(source.cache, &store, &config, &source.region));
    ucache_region_info info;
    trial_require_ucache(ucache_describe_region(source.region, &info));
    if (info.store.reason[0])
        trial_fail("%s", info.store.reason);
    return source;
}

static void fill_tier(const char *path, uint64_t bytes)
{
    warming = true;
    const struct source source = open_tier(path, bytes, 8 * MIB, UCACHE_POOLED);
    for (uint64_t page = 0; page < bytes / PAGE_BYTES; page++)
        source_check_page(&source, page);
    source_close(&source);
}

static void prepare(const struct trial *trial)
{
    data_prepare_large(trial);
    data_ensure("tier", trial->options->file_bytes, fill_tier);
}

static void read_on(struct worker *worker)
{
    const struct source *source = worker->context;
    for (uint64_t i = 0; i < SCAN_PAGES; i++)
        source_check_page(source, (worker->steps * SCAN_PAGES + i) % (source->bytes / PAGE_BYTES));
}

static struct source open_contender(const struct trial *trial)
{
    const struct options *options = trial->options;
    if (strcmp(trial->contender->name, "tier") != 0)
        return source_open(trial, data_large_path(trial).text, options->memory_bytes, false);
    return open_tier(data_path("tier", options->file_bytes).text, options->file_bytes, options->memory_bytes,
                     trial->contender->flags);
}

static void run_single(const struct trial *trial)
{
    const struct source source = open_contender(trial);
    source_measure_misses(trial, &source, false);
    source_close(&source);
}

static void run_lists(const struct trial *trial)
{
    const struct source source = open_contender(trial);
    source_measure_misses(trial, &source, true);
    source_close(&source);
}

static void run_scan(const struct trial *trial)
{
    const struct source source = open_contender(trial);
    timing_measure(trial, &(struct loop){.context = &source,
                                         .step = read_on,
                                         .units_per_step = SCAN_PAGES,
                                         .warm_up_steps = data_visits_to_fill(trial) / SCAN_PAGES + 1});
    source_close(&source);
}

static const struct contender contenders[] = {
    {.name = "tier", .way = WAY_UCACHE, .flags = UCACHE_POOLED},
    {.name = "file", .way = WAY_UCACHE, .flags = UCACHE_POOLED},
    {0},
};

static const struct comparison comparisons[] = {{"tier", "file", 0.8}, {0}};

#define TIER_WORKLOAD(suffix, what, function)                                                                  \
    {                                                                                                          \
        .name = "tier-" suffix, .summary = what " from a warm tier, 1 thread", .unit = "pages/s",              \
        .threads = 1, .prepare = prepare, .run = (function), .contenders = contenders,                         \
        .comparisons = comparisons                                                                             \
    }

const struct workload tier_workloads[] = {
    TIER_WORKLOAD("miss", "random misses", run_single),
    TIER_WORKLOAD("list", "random misses in lists of 64", run_lists),
    TIER_WORKLOAD("scan", "a sequential scan", run_scan),
    {0},
};
