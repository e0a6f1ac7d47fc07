/* Four columns of a Parquet object on a distant server, read through the library a row group at a time. */
#include "../origin.h"
#include "../timing.h"
#include "engine.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* DuckDB's own first read of a chunk, for a page header. */
enum { HEADER_BYTES = 256 };

static char *list_chunks(const char *path)
{
    char *const sql = engine_text(
        "SELECT coalesce(dictionary_page_offset, data_page_offset), total_compressed_size FROM "
        "parquet_metadata('%s')"
        " WHERE path_in_schema IN ('l_quantity', 'l_extendedprice', 'l_discount', 'l_shipdate') ORDER BY 1",
        path);
    char *const chunks = engine_run((const char *const[]){BENCH_SQL, sql, NULL});
    free(sql);
    return chunks;
}

static void read_and_check(ucache_region *region, const char *original, uint64_t offset, size_t bytes)
{
    char *const buffer = trial_allocate(bytes);
    const ssize_t got = ucache_read(region, buffer, bytes, offset);
    trial_require_ucache(got);
    if ((size_t)got != bytes || memcmp(buffer, original + offset, bytes) != 0)
        trial_fail("wrong bytes from offset %" PRIu64, offset);
    free(buffer);
}

static void run(const struct trial *trial)
{
#ifndef UCACHE_WITH_CURL
    trial_skip("libcurl is not installed");
#endif
    const struct path path = tables_path(trial, "lineitem");
    char *const chunks = list_chunks(path.text);
    const ucache_policy policy = {.choose_prefetch_pages = ucache_prefetcher_named(trial->contender->detail)};
    const ucache_region_config config = {.page_size = trial->contender->page_bytes,
                                         .flags = UCACHE_READ_ONLY | UCACHE_POOLED,
                                         .policy = &policy};
    ucache *cache;
    ucache_region *region;
    trial_require_ucache(ucache_create(&(ucache_config){.budget = trial->options->memory_bytes}, &cache));
    trial_require_ucache(ucache_map(cache, origin_start(path.text), &config, &region));
    const uint64_t size = ucache_size(region);
    const int fd = open(path.text, O_RDONLY | O_CLOEXEC);
    const char *const original = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
    trial_require(original != MAP_FAILED, path.text);
    close(fd);
    uint32_t footer_bytes;
    memcpy(&footer_bytes, original + size - 8, sizeof footer_bytes);

    const uint64_t start_ns = timing_now_ns();
    read_and_check(region, original, size - 8, 8);
    read_and_check(region, original, size - 8 - footer_bytes, footer_bytes);
    uint64_t wanted_bytes = 0;
    for (char *next = chunks; *next; next++) {
        const uint64_t offset = strtoull(next, &next, 10), bytes = strtoull(next, &next, 10);
        read_and_check(region, original, offset, HEADER_BYTES);
        read_and_check(region, original, offset, bytes);
        wanted_bytes += bytes;
    }
    struct figure *const figure =
        trial_add_figure(NULL, (double)wanted_bytes / MIB * 1e9 / (double)(timing_now_ns() - start_ns));
    trial_require_ucache(ucache_destroy(cache));
    figure->measures[MEASURE_READ_KIB] = (double)origin_take_traffic().bytes / KIB;
    free(chunks);
}

const struct workload column_workloads[] = {
    {
        .name = "remote",
        .summary = "the library alone: four columns over HTTP, with 20 ms for each request",
        .unit = "MiB/s",
        .threads = 1,
        .prepare = tables_prepare,
        .run = run,
        .contenders =
            (const struct contender[]){
                {.name = "parquet", .way = WAY_UCACHE, .page_bytes = 16 * KIB, .detail = "parquet"},
                {.name = "readahead", .way = WAY_UCACHE, .page_bytes = 16 * KIB, .detail = "sequential"},
                {0}},
        .comparisons = (const struct comparison[]){{"parquet", "readahead", 0}, {0}},
    },
    {0},
};
