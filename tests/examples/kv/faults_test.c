/* Failing disks, full caches, power cuts and damaged files. */
#include "rig.h"

static void a_failed_change_changes_nothing(void **state)
{
    rig *self = *state;
    model expected = {0};
    unsigned failures = 0;
    for (uint32_t round = 0; round < 6; round++) {
        rig_set_failures(self, round % 2 ? 50 : 10);
        for (uint32_t step = 1; step <= 3000; step++) {
            const uint32_t number = next_random(&self->random) % MODEL_KEYS;
            const int error = model_write(&expected, self->tree, number, round % 6 < 3 ? step : 0);
            assert_true(!error || error == -EIO || error == -ENOSPC);
            failures += error != 0;
        }
        rig_set_failures(self, 0);
        rig_check(self);
        assert_ok(model_compare(&expected, self->tree, 0));
    }
    assert_true(failures > 500);
}

static void a_split_that_finds_no_room_in_the_cache_changes_nothing(void **state)
{
    rig *self = *state;
    model expected = {0};
    model_fill(&expected, self, 100);
    const btree_summary before = rig_check(self);
    assert_ok(ucache_pin(self->region, 0, 1 + before.node_pages + before.free_pages));

    ucache_region *hog;
    const ucache_region_config config = {.size = 2 * BUDGET_PAGES * PAGE_BYTES, .flags = self->config.flags};
    assert_ok(ucache_map_scratch(self->cache, NULL, &config, &hog));
    uint64_t pinned = 0;
    while (ucache_pin(hog, pinned, 1) == 0)
        pinned++;
    unsigned refusals = 0;
    for (uint32_t number = 0; number < MODEL_KEYS; number += 7) {
        const int error = model_write(&expected, self->tree, number, 2);
        assert_true(!error || error == -ENOBUFS);
        refusals += error != 0;
    }
    assert_true(refusals > 0);
    assert_ok(ucache_unpin(hog, 0, pinned));
    assert_ok(ucache_unmap(hog));
    assert_ok(ucache_unpin(self->region, 0, 1 + before.node_pages + before.free_pages));
    rig_check(self);
    assert_ok(model_compare(&expected, self->tree, 0));
}

static void a_tree_at_its_size_limit_stays_whole(void **state)
{
    rig *self = *state;
    rig_close(self);
    self->config.max_size = 100 * PAGE_BYTES;
    assert_ok(rig_open(self));
    model expected = {0};
    int error = 0;
    for (uint32_t number = 0; number < MODEL_KEYS && !error; number++)
        error = model_write(&expected, self->tree, number, 1);
    assert_int_equal(error, -EFBIG);
    assert_int_equal(rig_check(self).node_pages, 99);
    assert_ok(model_compare(&expected, self->tree, 0));
}

static void a_failed_sync_can_be_repeated(void **state)
{
    rig *self = *state;
    model expected = {0};
    model_fill(&expected, self, 1000);
    assert_ok(btree_sync(self->tree));
    assert_ok(model_write(&expected, self->tree, 5, 2));
    rig_set_failures(self, 100);
    assert_int_equal(btree_sync(self->tree), -EIO);
    rig_set_failures(self, 0);
    rig_close(self);
    assert_ok(rig_open(self));
    assert_ok(model_compare(&expected, self->tree, 0));
}

/* Power cuts. Until a flush ends, each page written since the last one may or may not have landed. */
enum { IMAGES_PER_FLUSH = 6, MAX_IMAGES = 2 * IMAGES_PER_FLUSH + 1, IMAGE_BYTES = 1 << 20 };

typedef struct outage {
    uint8_t durable[IMAGE_BYTES];
    uint8_t images[MAX_IMAGES][IMAGE_BYTES];
    size_t image_count;
    unsigned refused;
    unsigned opened;
    model synced;
    model current;
    rig *survivor;
} outage;

static void cut_power(rig *self, unsigned landed_percent)
{
    outage *cut = self->context;
    uint8_t *image = cut->images[cut->image_count++ % MAX_IMAGES];
    for (size_t offset = 0; offset < IMAGE_BYTES; offset += PAGE_BYTES) {
        const bool landed = next_random(&self->disk_random) % 100 < landed_percent;
        memcpy(image + offset, (landed ? self->disk : cut->durable) + offset, PAGE_BYTES);
    }
}

static void cut_power_during_flush(rig *self)
{
    for (unsigned i = 0; i < IMAGES_PER_FLUSH; i++)
        cut_power(self, i * 100 / (IMAGES_PER_FLUSH - 1));
    memcpy(((outage *)self->context)->durable, self->disk, IMAGE_BYTES);
}

static void examine_images(outage *cut, bool was_syncing)
{
    assert_in_range(cut->image_count, 0, MAX_IMAGES);
    for (; cut->image_count; cut->image_count--) {
        memcpy(cut->survivor->disk, cut->images[cut->image_count - 1], IMAGE_BYTES);
        cut->survivor->disk_bytes = IMAGE_BYTES;
        const int error = rig_open(cut->survivor);
        cut->refused += error == -EUCLEAN;
        if (error == -EUCLEAN)
            continue;
        assert_ok(error);
        cut->opened++;
        if (!was_syncing || model_compare(&cut->current, cut->survivor->tree, 0) != 0)
            assert_ok(model_compare(&cut->synced, cut->survivor->tree, 0));
        rig_check(cut->survivor);
        rig_close(cut->survivor);
    }
}

static void after_a_power_cut_the_file_is_as_synced_or_refused(void **state)
{
    rig *self = *state;
    outage *cut = calloc(1, sizeof *cut);
    assert_non_null(cut);
    cut->survivor = rig_new(UCACHE_READ_ONLY);
    memcpy(cut->durable, self->disk, IMAGE_BYTES);
    self->context = cut;
    self->before_flush = cut_power_during_flush;
    for (uint32_t step = 1; step <= 1200; step++) {
        assert_ok(model_write(&cut->current, self->tree, next_random(&self->random) % MODEL_KEYS, step));
        if (step % 50 == 25) {
            pthread_mutex_lock(&self->lock);
            cut_power(self, 50);
            pthread_mutex_unlock(&self->lock);
        }
        examine_images(cut, false);
        if (step % 200)
            continue;
        assert_ok(btree_sync(self->tree));
        examine_images(cut, true);
        cut->synced = cut->current;
        const unsigned refused = cut->refused;
        cut_power(self, 0);
        examine_images(cut, false);
        assert_int_equal(cut->refused, refused);
    }
    assert_true(self->disk_bytes <= IMAGE_BYTES && cut->refused > 20 && cut->opened > 20);
    self->before_flush = NULL;
    rig_free(cut->survivor);
    free(cut);
}

/* Damage. */

static void damage_a_page(rig *self)
{
    const uint64_t pages = self->disk_bytes / PAGE_BYTES;
    const bool hits_root = next_random(&self->random) % 4 == 0;
    uint8_t *page = self->disk + (hits_root ? 1 : next_random(&self->random) % pages) * PAGE_BYTES;
    const uint64_t random = next_random(&self->random);
    switch (next_random(&self->random) % 5) {
    case 0: /* the header and first slots */
        page[random % 16 + (random & 16) * 4] ^= (uint8_t)(1 << random / 32 % 8);
        break;
    case 1: /* a sound page in the wrong place, which makes cycles and shared children */
        memmove(page, self->disk + random % pages * PAGE_BYTES, PAGE_BYTES);
        break;
    case 2: /* a wrong link: to the next free page, or to the first child */
        memcpy(page + (random & 1 ? 12 : PAGE_BYTES - 12), &(uint32_t){random / 2 % (pages + 2)},
               sizeof(uint32_t));
        break;
    case 3:
        memset(page, 0, PAGE_BYTES);
        break;
    default:
        for (size_t i = random % PAGE_BYTES; i < PAGE_BYTES; i += 1 + random % 64)
            page[i] = (uint8_t)next_random(&self->random);
    }
}

/* Returns whether damage was reported. */
static bool judge(const rig *self, int result)
{
    if (result && result != -EBADMSG &&
        (self->config.flags & UCACHE_CHECKSUMS || (result != 1 && result != -ENOENT)))
        fail_msg("result %d: %s", result, result < 0 ? ucache_last_error() : "a wrong answer");
    return result == -EBADMSG;
}

static void use_damaged_trees(rig *self)
{
    model original = {0};
    model_fill(&original, self, 1000);
    for (uint32_t number = 0; number < MODEL_KEYS / 3; number++)
        assert_ok(model_write(&original, self->tree, number, 0));
    rig_close(self);
    const size_t bytes = self->disk_bytes;
    uint8_t *sound = malloc(bytes);
    assert_non_null(sound);
    memcpy(sound, self->disk, bytes);

    unsigned noticed = 0;
    for (unsigned round = 0; round < 60; round++) {
        memcpy(self->disk, sound, self->disk_bytes = bytes);
        for (unsigned i = 0; i < 4; i++)
            damage_a_page(self);
        if (rig_open(self) != 0)
            continue;
        model expected = original;
        btree_summary summary;
        noticed += judge(self, btree_check(self->tree, &summary));
        judge(self, model_compare_range(&expected, self->tree, 0, MODEL_KEYS, round % 4 < 2));
        uint32_t numbers[50];
        for (uint32_t i = 0; i < 50; i++)
            numbers[i] = (round + i * 79) % MODEL_KEYS;
        judge(self, model_compare_many(&expected, self->tree, numbers, 50));
        for (uint32_t step = 0, number = next_random(&self->random) % MODEL_KEYS; step < 600; step++) {
            number = (number + 3) % MODEL_KEYS;
            judge(self, compare_key(self->tree, number, expected.versions[number]));
            judge(self, model_write(&expected, self->tree, number, round % 2));
        }
        rig_close(self);
    }
    assert_true(noticed > 40);
    free(sound);
}

static void damage_never_crashes_or_hangs(void **state)
{
    use_damaged_trees(*state);
}

static void with_checksums_damage_never_gives_a_wrong_answer(void **state)
{
    rig *self = *state;
    rig_close(self);
    self->disk_bytes = 0;
    self->config.flags |= UCACHE_CHECKSUMS;
    assert_ok(rig_open(self));
    use_damaged_trees(self);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_BOTH(a_failed_change_changes_nothing),
        ON_BOTH(a_split_that_finds_no_room_in_the_cache_changes_nothing),
        ON_BOTH(a_tree_at_its_size_limit_stays_whole),
        ON_BOTH(a_failed_sync_can_be_repeated),
        ON_BOTH(after_a_power_cut_the_file_is_as_synced_or_refused),
        ON_BOTH(damage_never_crashes_or_hangs),
        ON_BOTH(with_checksums_damage_never_gives_a_wrong_answer),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
