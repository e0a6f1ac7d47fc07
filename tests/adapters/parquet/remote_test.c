/* The Parquet prefetcher on an object behind HTTP, from the benchmarks' server on loopback. */
#include "remote_rig.h"
#include "sample.h"

const char *origin_start(const char *path); /* bench/origin.h and the rig define the same macros */

static void one_column_comes_in_a_request_a_chunk_and_several_groups_ahead(rig *t)
{
#ifndef UCACHE_WITH_CURL
    rig_cannot_run("this build has no libcurl");
#endif
    const sample shape = {.groups = 16, .columns = 4, .chunk_bytes = 32 * PAGE};
    const ucache_policy policy = {.choose_prefetch_pages = ucache_parquet_prefetcher};
    sample_write(&shape, t->path);
    remote_forget_environment();
    rig_create(t, 32 * MIB);
    OK(ucache_map(t->cache, origin_start(t->path),
                  &(ucache_region_config){.flags = UCACHE_READ_ONLY | UCACHE_POOLED, .policy = &policy},
                  &t->region));
    uint8_t data[PAGE];
    EXPECT(8, ucache_read(t->region, data, 8, ucache_size(t->region) - 8));
    for (size_t group = 0; group < shape.groups; group++) {
        const uint64_t start = sample_start(&shape, group, 2);
        for (uint64_t offset = start; offset < start + shape.chunk_bytes; offset += PAGE) {
            EXPECT(PAGE, ucache_read(t->region, data, PAGE, offset));
            for (size_t i = 0; i < PAGE; i++)
                CHECK(data[i] == sample_filler(offset + i));
            OK(ucache_check(t->cache));
        }
        CHECK(group + 4 >= shape.groups ||
              ucache_is_cached(t->region, sample_start(&shape, group + 4, 2) / PAGE));
    }
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    CHECK(rig_stats(t).misses <= 4);
    CHECK(info.store.network_requests <= 2 * shape.groups);
    CHECK(info.store.network_bytes <= shape.groups * (shape.chunk_bytes + 2 * PAGE));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {ONCE(one_column_comes_in_a_request_a_chunk_and_several_groups_ahead)};
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
