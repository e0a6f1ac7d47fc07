/* Reading an object that is 20 ms away: a cold scan beside parallel curl, and a list beside one round trip. */
#include "origin.h"
#include "source.h"
#include "timing.h"

#include <inttypes.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef UCACHE_WITH_CURL

enum { MEMORY_FACTOR = 4 /* curl has at least this much in flight */ };

/* In `cache`, or in a new one if that is NULL. */
static struct source open_origin(const struct trial *trial, const char *url, ucache *cache)
{
    const struct contender *const contender = trial->contender;
    struct source source = {.way = WAY_UCACHE, .bytes = trial->options->file_bytes, .fd = -1, .cache = cache};
    const ucache_config config = {.budget = MEMORY_FACTOR * trial->options->memory_bytes};
    const ucache_region_config region = {.page_size = data_page_bytes(trial),
                                         .flags = contender->flags | UCACHE_READ_ONLY};
    if (!cache)
        trial_require_ucache(ucache_create(&config, &source.cache));
    trial_require_ucache(ucache_map(source.cache, url, &region, &source.region));
    return source;
}

/* Users pay for both. */
static void note_traffic(const struct trial *trial, uint64_t useful_bytes)
{
    const struct traffic traffic = origin_take_traffic();
    if (traffic.bytes < useful_bytes)
        trial_fail("only %" PRIu64 " of %" PRIu64 " bytes were fetched", traffic.bytes, useful_bytes);
    snprintf(trial->result->note, sizeof trial->result->note,
             "%.2f requests per useful MiB; %.3f bytes per useful byte",
             (double)traffic.requests * MIB / (double)useful_bytes,
             (double)traffic.bytes / (double)useful_bytes);
}

/* These return the time taken. */

static uint64_t scan_with_ucache(struct source source)
{
    const size_t page_bytes = ucache_page_size(source.region);
    const uint64_t start_ns = timing_now_ns();
    for (uint64_t page = 0; page < source.bytes / page_bytes; page++) {
        ucache_guard guard;
        trial_require_ucache(ucache_latch(source.region, page, UCACHE_SHARED, &guard));
        const uint64_t *const words = guard.data;
        for (size_t slot = 0; slot < page_bytes / sizeof *words; slot += PAGE_WORDS)
            data_check(page * page_bytes / sizeof *words + slot, words[slot]);
        ucache_unlatch(&guard);
    }
    return timing_now_ns() - start_ns;
}

/* curl throws the bytes away, unchecked. */
static uint64_t scan_with_curl(const struct trial *trial, const char *url)
{
    const uint64_t bytes = trial->options->file_bytes, range_bytes = trial->contender->page_bytes;
    struct path path = data_path("curl-ranges", range_bytes);
    FILE *const ranges = fopen(path.text, "we");
    trial_require(ranges != NULL, path.text);
    for (uint64_t first = 0; first < bytes; first += range_bytes)
        fprintf(ranges, "%surl = %s\nfail\noutput = /dev/null\nrange = %" PRIu64 "-%" PRIu64 "\n",
                first ? "next\n" : "", url, first,
                (first + range_bytes < bytes ? first + range_bytes : bytes) - 1);
    trial_require(fclose(ranges) == 0, path.text);
    char *const arguments[] = {"curl",
                               "-q",
                               "--no-progress-meter",
                               "--parallel",
                               "--parallel-immediate",
                               "--parallel-max",
                               "64",
                               "--config",
                               path.text,
                               NULL};
    const uint64_t start_ns = timing_now_ns();
    pid_t child;
    int status = -1;
    if (posix_spawnp(&child, "curl", NULL, NULL, arguments, environ) != 0)
        trial_skip("curl is not installed");
    if (waitpid(child, &status, 0) != child || status != 0)
        trial_fail("curl failed");
    return timing_now_ns() - start_ns;
}

/* Each scan has a new region and new connections. The first also pays the kernel for the cache's memory. */
static void run_scan(const struct trial *trial)
{
    static const char *const steps[] = {"new-cache", "full-cache"};
    const char *const url = origin_start(data_large_path(trial).text);
    const bool curl = trial->contender->way == WAY_CURL;
    struct source source = {0};
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        if (!curl)
            source = open_origin(trial, url, source.cache);
        const uint64_t taken_ns = curl ? scan_with_curl(trial, url) : scan_with_ucache(source);
        trial_add_figure(steps[i], (double)trial->options->file_bytes / MIB / ((double)taken_ns / 1e9));
    }
    if (!curl)
        source_close(&source);
    note_traffic(trial, COUNT_OF(steps) * trial->options->file_bytes);
}

static _Atomic uint64_t pages_read;

static void read_list(struct worker *worker)
{
    const struct source *source = worker->context;
    const size_t count = worker->trial->contender->one_page ? 1 : SOURCE_LIST_PAGES;
    uint64_t pages[SOURCE_LIST_PAGES];
    source_next_list(worker, pages, count);
    source_check_list(source, pages, count);
    trial_require_ucache(ucache_evict_list(source->region, pages, count));
    pages_read += count;
}

static void run_lists(const struct trial *trial)
{
    const struct source source = open_origin(trial, origin_start(data_large_path(trial).text), NULL);
    origin_take_traffic();
    timing_measure(
        trial,
        &(struct loop){
            .context = &source, .step = read_list, .units_per_step = 1, .warm_up_steps = 2, .least_steps = 1});
    source_close(&source);
    note_traffic(trial, pages_read * PAGE_BYTES);
}

const struct workload remote_workloads[] = {
    {
        .name = "remote-scan",
        .summary = "cold sequential scan over HTTP, 20 ms away, with 4 x memory",
        .unit = "MiB/s",
        .threads = 1,
        .prepare = data_prepare_large,
        .run = run_scan,
        .contenders = (const struct contender[]){POOL,
                                                 AREA,
                                                 {.name = "pool-1M", .flags = UCACHE_POOLED, .page_bytes = MIB},
                                                 {.name = "curl-1M", .way = WAY_CURL, .page_bytes = MIB},
                                                 {.name = "curl-8M", .way = WAY_CURL, .page_bytes = 8 * MIB},
                                                 {0}},
        .comparisons = (const struct comparison[]){{"pool", "curl-1M", 0.8},
                                                   {"pool", "curl-8M", 0.8},
                                                   {"pool-1M", "curl-1M", 0.8},
                                                   {"pool-1M", "curl-8M", 0.8},
                                                   {"area", "curl-8M", 0},
                                                   {0}},
    },
    {
        .name = "remote-list",
        .summary = "lists of 64 scattered pages over HTTP, 20 ms away",
        .unit = "lists/s",
        .threads = 1,
        .prepare = data_prepare_large,
        .run = run_lists,
        .contenders =
            (const struct contender[]){
                POOL, AREA, {.name = "round-trip", .flags = UCACHE_POOLED, .one_page = true}, {0}},
        .comparisons =
            (const struct comparison[]){{"pool", "round-trip", 1.0 / 3}, {"area", "round-trip", 1.0 / 3}, {0}},
    },
    {0},
};

#else

const struct workload remote_workloads[] = {{0}};

#endif
