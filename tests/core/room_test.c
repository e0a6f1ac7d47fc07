/* When there is room and when there is none: held pages, stacked stores, tables, and a lower budget. */
#include "faulty_store.h"

static faulty_store store;

static ucache_region *map_memory(const rig *t, uint64_t pages, ucache_region_config config)
{
    ucache_store memory;
    ucache_region *region;
    config.flags |= t->placement;
    OK(ucache_open_memory_store(pages * (config.page_size ? config.page_size : PAGE), &memory));
    OK(ucache_map_store(t->cache, &memory, &config, &region));
    return region;
}

static void read_at_random(void *context, size_t index)
{
    const rig *const t = context;
    const size_t page_size = ucache_page_size(t->region);
    uint64_t random = t->random + index;
    char byte;
    for (int i = 0; i < 100; i++)
        EXPECT(1, ucache_read(t->region, &byte, 1, rig_random(&random) % 64 * page_size));
}

static void hold_at_random(void *context, size_t index)
{
    const rig *const t = context;
    uint64_t random = t->random + index;
    for (int i = 0; i < 2000; i++)
        OK(page_write(t->region, rig_random(&random) % 64, 2));
}

static void threads_that_each_hold_one_page_at_a_time_get_no_enobufs(rig *t)
{
    rig_create(t, 4 * PAGE);
    t->region = map_memory(t, 64, (ucache_region_config){0});
    run_threads(4, hold_at_random, t);
    OK(ucache_set_budget(t->cache, MIB));
    t->region = map_memory(t, 64, (ucache_region_config){.max_share_bytes = 4 * PAGE});
    run_threads(4, hold_at_random, t);
}

static int size_of_lower(void *context, uint64_t *bytes)
{
    *bytes = ucache_size(context);
    return 0;
}

static ssize_t read_lower(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    usleep(500);
    return ucache_read(context, buffer, bytes, offset);
}

static void stores_stacked_on_regions_get_room_though_their_own_loads_fill_the_budget(rig *t)
{
    const ucache_region_config config = {.page_size = MIB, .flags = t->placement | UCACHE_READ_ONLY};
    rig_create(t, 4 * MIB);
    t->region = map_memory(t, 64, config);
    for (int level = 0; level < 2; level++) {
        const ucache_store upper = {.context = t->region, .size = size_of_lower, .read = read_lower};
        OK(ucache_map_store(t->cache, &upper, &config, &t->region));
    }
    run_threads(6, read_at_random, t);
    OK(ucache_unmap(t->region));
}

static bool refuse(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)context, (void)region, (void)page, (void)data;
    return false;
}

static void pages_that_another_region_holds_back_give_enobufs(rig *t)
{
    rig_create(t, 8 * PAGE);
    ucache_region *const holder =
        map_memory(t, 8, (ucache_region_config){.policy = &(ucache_policy){.before_write = refuse}});
    t->region = map_memory(t, 8, (ucache_region_config){0});
    for (uint64_t page = 0; page < 8; page++)
        OK(page_write(holder, page, 2));
    EXPECT(-ENOBUFS, page_read(t->region, 0));
    OK(ucache_set_policy(holder, NULL));
    EXPECT(0, page_read(t->region, 0));
}

static int64_t lower_budget(ucache_region *region, uint64_t pages)
{
    return ucache_set_budget(ucache_cache_of(region), pages * PAGE);
}

static void a_budget_is_not_in_force_until_the_cache_has_fitted_it(rig *t)
{
    rig_open_faulty(t, &store, 64, 64);
    ucache_region *const other = map_memory(t, 64, (ucache_region_config){0});
    for (uint64_t page = 0; page < 16; page++)
        OK(page_write(t->region, page, 2));
    store.hold[CALL_WRITE] = true;
    task setter;
    task_start(&setter, lower_budget, t->region, 8);
    AWAIT(store.held);
    EXPECT(64 * PAGE, ucache_budget(t->cache));
    OK(ucache_pin(other, 0, 32));
    store.hold[CALL_WRITE] = false;
    EXPECT(-ENOBUFS, task_join(&setter));
    EXPECT(64 * PAGE, ucache_budget(t->cache));
}

static atomic_bool lowering;

static void lower_or_read(void *context, size_t index)
{
    rig *const t = context;
    while (index && lowering)
        read_at_random(t, index);
    for (uint64_t pages = 48; !index && pages >= 8; pages -= 8)
        OK(ucache_set_budget(t->cache, pages * PAGE));
    lowering = false;
}

static void a_budget_can_be_lowered_while_threads_keep_filling_the_cache(rig *t)
{
    rig_create(t, 56 * PAGE);
    t->region = map_memory(t, 64, (ucache_region_config){0});
    OK(ucache_ensure_cached(t->region, 0, 56));
    lowering = true;
    run_threads(4, lower_or_read, t);
    read_at_random(t, 0);
    CHECK(rig_stats(t).resident_bytes <= 8 * PAGE);
}

static void latch_and_lower_or_read(void *context, size_t index)
{
    rig *const t = context;
    ucache_guard guards[16];
    while (index && lowering)
        read_at_random(t, index);
    if (index)
        return;
    for (uint64_t page = 0; page < COUNT_OF(guards); page++)
        OK(ucache_latch(t->region, page, UCACHE_SHARED, &guards[page]));
    EXPECT(-ENOBUFS, ucache_set_budget(t->cache, 8 * PAGE));
    lowering = false;
    for (size_t page = 0; page < COUNT_OF(guards); page++)
        ucache_unlatch(&guards[page]);
}

static void a_budget_below_what_is_latched_is_refused_and_fails_no_reader(rig *t)
{
    rig_create(t, 56 * PAGE);
    t->region = map_memory(t, 64, (ucache_region_config){0});
    lowering = true;
    run_threads(4, latch_and_lower_or_read, t);
}

static void the_idle_tables_of_any_region_give_way(rig *t)
{
    enum { SCATTERED = 1200, SPAN_PAGES = 512 };
    ucache_region *cold;
    rig_create(t, 256 * MIB);
    const ucache_region_config config = {.size = (uint64_t)SCATTERED * SPAN_PAGES * PAGE,
                                         .flags = UCACHE_POOLED};
    OK(ucache_map_scratch(t->cache, t->directory, &config, &cold));
    for (uint64_t page = 0; page < (uint64_t)SCATTERED * SPAN_PAGES; page += SPAN_PAGES)
        OK(ucache_ensure_cached(cold, page, 1) | ucache_evict(cold, page, 1));
    t->region = map_memory(t, 2048, (ucache_region_config){0});
    OK(ucache_set_budget(t->cache, 8 * MIB));
    OK(ucache_pin(t->region, 0, 2048));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(threads_that_each_hold_one_page_at_a_time_get_no_enobufs),
        EACH_PLACEMENT(stores_stacked_on_regions_get_room_though_their_own_loads_fill_the_budget),
        EACH_PLACEMENT(pages_that_another_region_holds_back_give_enobufs),
        EACH_PLACEMENT(a_budget_is_not_in_force_until_the_cache_has_fitted_it),
        EACH_PLACEMENT(a_budget_can_be_lowered_while_threads_keep_filling_the_cache),
        EACH_PLACEMENT(a_budget_below_what_is_latched_is_refused_and_fails_no_reader),
        EACH_PLACEMENT(the_idle_tables_of_any_region_give_way),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
