/* ucache_check must notice each kind of damage to the accounting. */
#include "rig.h"

#include "src/core/core.h"
#include "src/memory/pool.h"

static void expect_noticed(const rig *t, void *field, size_t bytes, uint64_t flipped_bits, const char *message)
{
    for (int pass = 0; pass < 2; pass++) {
        if (bytes == sizeof(uint64_t))
            __atomic_fetch_xor((uint64_t *)field, flipped_bits, __ATOMIC_RELAXED);
        else
            __atomic_fetch_xor((uint32_t *)field, (uint32_t)flipped_bits, __ATOMIC_RELAXED);
        EXPECT(pass ? 0 : -EUCLEAN, ucache_check(t->cache));
        SAYS(message);
    }
}

#define NOTICED(field, bits, message) expect_noticed(t, (void *)&(field), sizeof(field), bits, message)

static void each_kind_of_damage_is_noticed(rig *t)
{
    rig_open(t, 16, 8);
    OK(ucache_ensure_cached(t->region, 0, 4));
    OK(ucache_evict(t->region, 3, 1));
    ucache_region *const region = t->region;
    uint64_t *const words = region->head.states;
    NOTICED(words[5], UCACHE_STATE_DIRTY, "is evicted, but has flags");
    NOTICED(words[0], UCACHE_STATE_IO, "no I/O runs");
    NOTICED(words[0], UCACHE_STATE_WANTED, "nobody waits");
    NOTICED(words[0], UCACHE_STATE_EXCLUSIVE | UCACHE_STATE_ONE_SHARER, "both exclusive and shared");
    NOTICED(words[0], UCACHE_STATE_DIRTY, "statistics disagree");
    NOTICED(region->size, 9 * PAGE, "past the end");
    NOTICED(region->table.spans[0], 1, "its words make");
    NOTICED(region->table.idle_spans, 1, "live spans");
    NOTICED(t->cache->memory.used_bytes, PAGE, "are charged");
    NOTICED(t->cache->table_bytes, PAGE, "are charged");
    if (region->placement.pool) {
        NOTICED(region->head.frames[0], 1, "another page's");
        NOTICED(region->placement.pool->stacks[0].frames, 1, "lost a frame");
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {EACH_PLACEMENT(each_kind_of_damage_is_noticed)};
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
