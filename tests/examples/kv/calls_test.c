/* Updates in place, the edges of ranges, and what a multi-get asks of the store. */
#include "rig.h"

#include <stdatomic.h>

enum { ROWS = 5000, COUNTERS = 40, ADDERS = 20, ADDITIONS = 400 };

static uint32_t key_of(uint32_t number)
{
    return __builtin_bswap32(number);
}

/* Leaves the rows on the disk, and none in the cache. */
static void put_cold_rows(rig *self)
{
    for (uint32_t i = 0; i < ROWS; i++)
        assert_ok(btree_put(self->tree, &(uint32_t){key_of(i)}, sizeof i, (uint32_t[25]){i}, 100));
    rig_close(self);
    assert_ok(rig_open(self));
}

static ucache_stats stats_of(const rig *self)
{
    ucache_stats stats;
    assert_ok(ucache_region_stats(self->region, &stats));
    return stats;
}

static bool add_one(void *calls, void *value, size_t value_bytes)
{
    uint32_t count;
    memcpy(&count, value, sizeof count);
    count += value_bytes == 100;
    memcpy(value, &count, sizeof count);
    ++*(atomic_uint *)calls;
    return true;
}

static bool change_nothing(void *calls, void *value, size_t value_bytes)
{
    (void)value, (void)value_bytes;
    ++*(atomic_uint *)calls;
    return false;
}

typedef struct adders {
    btree *tree;
    atomic_uint calls;
    atomic_uint failures;
} adders;

/* The puts split the leaves that the counters are in. */
static void *add_to_counters(void *context)
{
    adders *all = context;
    for (uint32_t i = 0; i < ADDITIONS; i++) {
        const uint32_t key[2] = {key_of(i % COUNTERS * (ROWS / COUNTERS)), all->calls};
        all->failures += btree_update(all->tree, key, sizeof *key, add_one, &all->calls) != 0;
        all->failures += btree_put(all->tree, key, sizeof key, key, sizeof key) != 0;
    }
    return NULL;
}

static void updates_from_many_threads_lose_nothing(void **state)
{
    rig *self = *state;
    put_cold_rows(self);
    adders all = {.tree = self->tree};
    pthread_t threads[ADDERS];
    for (size_t i = 0; i < ADDERS; i++)
        assert_ok(pthread_create(&threads[i], NULL, add_to_counters, &all));
    while (all.calls < ADDERS * ADDITIONS / 8 && !all.failures)
        rig_check(self);
    for (size_t i = 0; i < ADDERS; i++)
        assert_ok(pthread_join(threads[i], NULL));
    assert_int_equal(all.failures, 0);
    assert_int_equal(all.calls, ADDERS * ADDITIONS);
    rig_close(self);
    assert_ok(rig_open(self));
    for (uint32_t i = 0; i < ROWS; i += ROWS / COUNTERS) {
        uint32_t value[25];
        size_t bytes;
        assert_ok(btree_get(self->tree, &(uint32_t){key_of(i)}, sizeof i, value, sizeof value, &bytes));
        assert_int_equal(value[0], i + ADDERS * ADDITIONS / COUNTERS);
    }
}

static void an_update_dirties_only_what_it_changes(void **state)
{
    rig *self = *state;
    put_cold_rows(self);
    atomic_uint calls = 0;
    assert_int_equal(btree_update(self->tree, "absent", 6, add_one, &calls), -ENOENT);
    assert_int_equal(btree_update(self->tree, "", 0, add_one, &calls), -EINVAL);
    rig_set_failures(self, 100);
    assert_int_equal(btree_update(self->tree, &(uint32_t){key_of(7)}, 4, add_one, &calls), -EIO);
    rig_set_failures(self, 0);
    assert_int_equal(calls, 0);
    const uint64_t written_bytes = stats_of(self).written_bytes;
    assert_ok(btree_update(self->tree, &(uint32_t){key_of(7)}, 4, change_nothing, &calls));
    assert_int_equal(calls, 1);
    assert_ok(ucache_sync(self->region, 0, UCACHE_ALL));
    assert_int_equal(stats_of(self).written_bytes, written_bytes);
}

static bool count_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    (void)key, (void)key_bytes, (void)value, (void)value_bytes;
    ++*(size_t *)context;
    return true;
}

static size_t rows_in(const rig *self, btree_range range)
{
    size_t count = 0;
    assert_ok(btree_scan_range(self->tree, &range, count_row, &count));
    return count;
}

static void ranges_reach_the_least_and_the_greatest_key(void **state)
{
    rig *self = *state;
    uint8_t greatest[BTREE_MAX_KEY_BYTES + 1];
    memset(greatest, 0xff, sizeof greatest);
    assert_int_equal(rows_in(self, (btree_range){.descending = true}), 0);
    assert_ok(btree_put(self->tree, "\0", 1, NULL, 0));
    assert_ok(btree_put(self->tree, greatest, BTREE_MAX_KEY_BYTES, NULL, 0));
    for (int down = 0; down <= 1; down++) {
        assert_int_equal(rows_in(self, (btree_range){.descending = down}), 2);
        assert_int_equal(rows_in(self, (btree_range){NULL, 0, "\0", 1, down}), 0);
        assert_int_equal(rows_in(self, (btree_range){"\0", 1, "\0\0", 2, down}), 1);
        assert_int_equal(rows_in(self, (btree_range){NULL, 0, greatest, BTREE_MAX_KEY_BYTES, down}), 1);
        assert_int_equal(rows_in(self, (btree_range){greatest, BTREE_MAX_KEY_BYTES, NULL, 0, down}), 1);
    }
    const btree_range too_long = {.end = greatest, .end_bytes = sizeof greatest};
    assert_int_equal(btree_scan_range(self->tree, &too_long, count_row, NULL), -EINVAL);
}

static size_t no_readahead(void *context, ucache_region *region, uint64_t first, uint64_t count,
                           uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)first, (void)count, (void)pages, (void)capacity;
    return 0;
}

/* Only the tree then decides what is read, and nothing is evicted. */
static void put_cold_rows_in_a_large_cache(rig *self)
{
    static const ucache_policy policy = {.choose_prefetch_pages = no_readahead};
    self->config.policy = &policy;
    assert_ok(ucache_set_budget(self->cache, 2048 * PAGE_BYTES));
    put_cold_rows(self);
}

static void a_scan_reads_no_further_than_its_range(void **state)
{
    rig *self = *state;
    put_cold_rows_in_a_large_cache(self);
    for (uint32_t down = 0; down <= 1; down++) {
        const uint64_t before = stats_of(self).read_bytes;
        const uint32_t first = key_of(1000 + 2000 * down), end = key_of(1300 + 2000 * down);
        assert_int_equal(rows_in(self, (btree_range){&first, sizeof first, &end, sizeof end, down}), 300);
        assert_ok(ucache_check(self->cache)); /* which waits for prefetches */
        assert_in_range((stats_of(self).read_bytes - before) / PAGE_BYTES, 9, 12);
    }
}

/* Neighbours are merged only within a batch, so the count of requests shows that there was one. */
static void a_multi_get_reads_its_pages_together(void **state)
{
    enum { KEYS = 100 };
    rig *self = *state;
    put_cold_rows_in_a_large_cache(self);
    uint32_t keys[KEYS], values[KEYS][25];
    btree_lookup lookups[KEYS];
    for (uint32_t i = 0; i < KEYS; i++) {
        keys[i] = key_of(i * 30);
        lookups[i] = (btree_lookup){
            .key = &keys[i], .key_bytes = sizeof *keys, .value = values[i], .capacity = sizeof *values};
    }
    assert_ok(btree_get_many(self->tree, lookups, KEYS));
    for (uint32_t i = 0; i < KEYS; i++)
        assert_true(lookups[i].found && values[i][0] == i * 30);
    assert_true(stats_of(self).read_bytes > 80 * PAGE_BYTES);
    assert_in_range(stats_of(self).read_requests, 1, 20);

    lookups[50].capacity = 99;
    assert_int_equal(btree_get_many(self->tree, lookups, KEYS), -EOVERFLOW);
    lookups[70].key_bytes = 0;
    assert_int_equal(btree_get_many(self->tree, lookups, KEYS), -EINVAL);
    assert_ok(btree_get_many(self->tree, NULL, 0));
}

static void a_multi_get_answers_or_fails_in_a_tiny_cache(void **state)
{
    rig *self = *state;
    model expected = {0};
    model_fill(&expected, self, MODEL_KEYS / 2);
    uint32_t numbers[600];
    for (size_t i = 0; i < 600; i++)
        numbers[i] = next_random(&self->random) % MODEL_KEYS;
    const char *const policies[] = {"sweep", "mru"};
    for (size_t i = 0; i < 2; i++) {
        rig_close(self);
        self->config.policy = ucache_policy_named(policies[i]);
        assert_ok(rig_open(self));
        rig_set_failures(self, 50);
        assert_int_equal(model_compare_many(&expected, self->tree, numbers, 600), -EIO);
        rig_set_failures(self, 0);
        assert_ok(model_compare_many(&expected, self->tree, numbers, 600));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH(updates_from_many_threads_lose_nothing),
        ON_BOTH(an_update_dirties_only_what_it_changes),
        ON_BOTH(ranges_reach_the_least_and_the_greatest_key),
        ON_BOTH(a_scan_reads_no_further_than_its_range),
        ON_BOTH(a_multi_get_reads_its_pages_together),
        ON_BOTH(a_multi_get_answers_or_fails_in_a_tiny_cache),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
