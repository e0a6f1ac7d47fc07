/* Many threads in a tiny cache. Neighbouring keys have different writers, so every page is fought over. */
#include "rig.h"

#include <stdatomic.h>

/* Key n belongs to writer n % LANES. The last lane has none: its keys never change. */
enum { WRITERS = 6, LANES = WRITERS + 1, THREADS = WRITERS + 2, STEPS = 4000 };

typedef struct crowd {
    btree *tree;
    model expected;
    uint32_t keys;
    uint32_t steady_stride; /* a multiple of LANES */
    bool disk_fails;
    atomic_uint next_lane;
    atomic_uint writers_done;
    atomic_uint wrong;
} crowd;

static void expect(crowd *all, int result)
{
    if (!result || (all->disk_fails && (result == -EIO || result == -ENOSPC)))
        return;
    print_error("result %d: %s\n", result, result < 0 ? ucache_last_error() : "a wrong answer");
    all->wrong++;
}

static void write_lane(crowd *all, uint32_t lane)
{
    uint64_t random = lane;
    const uint32_t own_keys = all->keys / LANES;
    for (uint32_t step = 1; step <= STEPS && !all->wrong; step++) {
        const uint32_t number = next_random(&random) % own_keys * LANES + lane;
        const bool puts = step / (3 * own_keys) % 2 == 0;
        expect(all, compare_key(all->tree, number, all->expected.versions[number]));
        expect(all, model_write(&all->expected, all->tree, number, puts ? step : 0));
        if (step % 500 == 0)
            expect(all, btree_sync(all->tree));
    }
    all->writers_done++;
}

/* Keys are counted in the scan's direction, so that one watcher serves both. */
typedef struct watcher {
    crowd *all;
    bool descending;
    uint32_t least_next;
    uint32_t next_steady;
    uint32_t steady_seen;
} watcher;

static bool watch_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    watcher *state = context;
    const uint32_t number = key_number(key, key_bytes);
    const uint32_t place = state->descending ? MODEL_KEYS - number : number;
    expect(state->all, place < state->least_next || place > state->next_steady);
    state->least_next = place + 1;
    if (place == state->next_steady) {
        expect(state->all, !is_value(number, 1, value, value_bytes));
        state->next_steady += state->all->steady_stride;
        state->steady_seen++;
    }
    return true;
}

static void watch_steady_keys(crowd *all, bool descending)
{
    uint32_t steady[MODEL_KEYS / LANES + 1] = {WRITERS}, count = 1;
    for (; steady[count - 1] + all->steady_stride < all->keys; count++)
        steady[count] = steady[count - 1] + all->steady_stride;
    while (all->writers_done < WRITERS) {
        watcher state = {all, descending, 0, descending ? MODEL_KEYS - steady[count - 1] : steady[0], 0};
        const int error =
            btree_scan_range(all->tree, &(btree_range){.descending = descending}, watch_row, &state);
        expect(all, error ? error : state.steady_seen != count);
        for (uint32_t i = 0; i < count; i++)
            expect(all, compare_key(all->tree, steady[i], 1));
        expect(all, model_compare_many(&all->expected, all->tree, steady, count));
    }
}

static void *take_part(void *context)
{
    crowd *all = context;
    const uint32_t lane = all->next_lane++;
    if (lane < WRITERS)
        write_lane(all, lane);
    else
        watch_steady_keys(all, lane % 2);
    return NULL;
}

static void run_crowd(rig *self, uint32_t keys, unsigned failure_percent)
{
    crowd all = {.tree = self->tree, .keys = keys, .steady_stride = 8 * LANES, .disk_fails = failure_percent};
    for (uint32_t number = WRITERS; number < keys; number += all.steady_stride)
        assert_ok(model_write(&all.expected, self->tree, number, 1));
    rig_set_failures(self, failure_percent);
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        assert_ok(pthread_create(&threads[i], NULL, take_part, &all));
    for (size_t i = 0; i < THREADS; i++)
        assert_ok(pthread_join(threads[i], NULL));
    rig_set_failures(self, 0);
    assert_int_equal(all.wrong, 0);
    rig_check(self);
    rig_close(self);
    assert_ok(rig_open(self));
    assert_ok(model_compare(&all.expected, self->tree, 0));
}

static void threads_agree_with_the_model_while_pages_are_evicted(void **state)
{
    run_crowd(*state, MODEL_KEYS, 0);
}

static void threads_agree_with_the_model_while_the_root_splits_and_merges(void **state)
{
    run_crowd(*state, 6 * LANES, 0);
}

static void threads_agree_with_the_model_while_the_disk_fails(void **state)
{
    run_crowd(*state, MODEL_KEYS, 5);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH(threads_agree_with_the_model_while_pages_are_evicted),
        ON_BOTH(threads_agree_with_the_model_while_the_root_splits_and_merges),
        ON_BOTH(threads_agree_with_the_model_while_the_disk_fails),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
