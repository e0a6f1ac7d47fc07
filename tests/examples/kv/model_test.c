/* One thread: the tree against a plain array, its limits, and its use of space. */
#include "rig.h"

static void run_against_model(rig *self, uint32_t steps)
{
    model expected = {0};
    for (uint32_t step = 1; step <= steps; step++) {
        /* Tides of puts and of deletes, so that levels come and go. */
        const unsigned put_percent = step / (steps / 4) % 2 ? 3 : 85;
        const uint32_t number = next_random(&self->random) % MODEL_KEYS;
        const bool puts = next_random(&self->random) % 100 < put_percent;
        assert_ok(model_write(&expected, self->tree, number, puts ? step : 0));
        const uint32_t other = next_random(&self->random) % MODEL_KEYS;
        assert_ok(compare_key(self->tree, other, expected.versions[other]));
        if (step % 100 == 0) /* some of these ranges are empty, or end before they start */
            assert_ok(model_compare_range(&expected, self->tree, other, (other + number % 200 - 9) % MODEL_KEYS,
                                          step % 200));
        if (step % 2000 == 0) {
            assert_ok(model_compare_range(&expected, self->tree, 0, MODEL_KEYS, true));
            rig_check(self);
            assert_ok(model_compare(&expected, self->tree, other));
            rig_close(self);
            assert_ok(rig_open(self));
            assert_ok(model_compare(&expected, self->tree, 0));
        }
    }
}

static void random_operations_agree_with_an_array(void **state)
{
    run_against_model(*state, 32000);
}

static void large_pages_with_checksums_agree_with_an_array(void **state)
{
    rig *self = *state;
    for (size_t page_bytes = 12288; page_bytes <= 65536; page_bytes += 65536 - 12288) {
        rig_close(self);
        self->disk_bytes = 0;
        self->config.page_size = page_bytes;
        self->config.flags |= UCACHE_CHECKSUMS;
        assert_ok(ucache_set_budget(self->cache, 16 * page_bytes));
        assert_ok(rig_open(self));
        run_against_model(self, 12000);
    }
}

static void deleting_everything_frees_every_page_for_reuse(void **state)
{
    rig *self = *state;
    model expected = {0};
    model_fill(&expected, self, MODEL_KEYS);
    const btree_summary full = rig_check(self);
    assert_true(full.levels >= 3);
    assert_int_equal(full.keys, MODEL_KEYS);
    const uint32_t strides[] = {1, MODEL_KEYS - 1, 771};
    for (size_t round = 0; round < sizeof strides / sizeof *strides; round++) {
        for (uint32_t i = 0; i < MODEL_KEYS; i++)
            assert_ok(model_write(&expected, self->tree, i * strides[round] % MODEL_KEYS, 0));
        assert_int_equal(rig_check(self).node_pages, 1);
        rig_close(self);
        assert_ok(rig_open(self));
        model_fill(&expected, self, MODEL_KEYS);
        const btree_summary again = rig_check(self);
        assert_int_equal(again.node_pages + again.free_pages, full.node_pages + full.free_pages);
    }
}

static void keys_put_in_order_fill_their_pages(void **state)
{
    rig *self = *state;
    const uint8_t value[100] = {0};
    const uint32_t count = 10000;
    assert_ok(btree_put(self->tree, "a later key", 11, NULL, 0));
    for (uint32_t i = 0; i < count; i++)
        assert_ok(btree_put(self->tree, &(uint32_t){__builtin_bswap32(i)}, sizeof i, value, sizeof value));
    assert_in_range(rig_check(self).node_pages * PAGE_BYTES, count * sizeof value,
                    count * sizeof value * 13 / 10);
}

static void lengths_past_the_limits_are_refused(void **state)
{
    rig *self = *state;
    uint8_t bytes[BTREE_MAX_VALUE_BYTES + 1] = {0};
    size_t length = 0;
    assert_int_equal(btree_put(self->tree, bytes, 0, bytes, 1), -EINVAL);
    assert_int_equal(btree_put(self->tree, bytes, BTREE_MAX_KEY_BYTES + 1, bytes, 1), -EINVAL);
    assert_non_null(strstr(ucache_last_error(), "501"));
    assert_int_equal(btree_put(self->tree, bytes, 1, bytes, sizeof bytes), -EINVAL);
    assert_int_equal(btree_delete(self->tree, bytes, BTREE_MAX_KEY_BYTES + 1), -EINVAL);
    assert_int_equal(btree_scan(self->tree, bytes, BTREE_MAX_KEY_BYTES + 1, NULL, NULL), -EINVAL);
    assert_int_equal(rig_check(self).keys, 0);

    for (uint8_t i = 0; i < 200; i++) {
        bytes[BTREE_MAX_KEY_BYTES - 1] = (uint8_t)(i * 37);
        assert_ok(btree_put(self->tree, bytes, BTREE_MAX_KEY_BYTES, bytes, BTREE_MAX_VALUE_BYTES));
    }
    assert_int_equal(rig_check(self).keys, 200);
    uint8_t small[8];
    assert_int_equal(btree_get(self->tree, bytes, BTREE_MAX_KEY_BYTES, small, sizeof small, &length),
                     -EOVERFLOW);
    assert_int_equal(length, BTREE_MAX_VALUE_BYTES);
}

static void a_read_only_tree_answers_and_refuses_changes(void **state)
{
    rig *self = *state;
    assert_ok(write_key(self->tree, 7, 1));
    rig_close(self);
    self->config.flags |= UCACHE_READ_ONLY;
    assert_ok(rig_open(self));
    assert_int_equal(write_key(self->tree, 7, 2), -EROFS);
    assert_int_equal(write_key(self->tree, 7, 0), -EROFS);
    assert_ok(compare_key(self->tree, 7, 1));
}

static void a_region_mapped_otherwise_than_at_creation_is_refused(void **state)
{
    rig *self = *state;
    rig_close(self);
    self->config.page_size = 2 * PAGE_BYTES;
    assert_int_equal(rig_open(self), -EINVAL);
    assert_non_null(strstr(ucache_last_error(), "4096"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH(random_operations_agree_with_an_array),
        ON_BOTH(large_pages_with_checksums_agree_with_an_array),
        ON_BOTH(deleting_everything_frees_every_page_for_reuse),
        ON_BOTH(keys_put_in_order_fill_their_pages),
        ON_BOTH(lengths_past_the_limits_are_refused),
        ON_BOTH(a_read_only_tree_answers_and_refuses_changes),
        ON_BOTH(a_region_mapped_otherwise_than_at_creation_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
