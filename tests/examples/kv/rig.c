/* The disk, keys and model that the tree's tests share. */
#include "rig.h"

uint64_t next_random(uint64_t *state)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (*state ^ *state >> 32) * UINT64_C(0x9e3779b97f4a7c15) >> 32;
}

/* Takes the lock, unless the operation is to fail. */
static bool enter_disk(rig *self)
{
    pthread_mutex_lock(&self->lock);
    if (next_random(&self->disk_random) % 100 >= self->failure_percent)
        return true;
    pthread_mutex_unlock(&self->lock);
    return false;
}

static ssize_t copy_on_disk(rig *self, void *target, const void *source, size_t bytes)
{
    if (!enter_disk(self))
        return -EIO;
    memcpy(target, source, bytes);
    pthread_mutex_unlock(&self->lock);
    return (ssize_t)bytes;
}

static ssize_t disk_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    return copy_on_disk(context, buffer, ((rig *)context)->disk + offset, bytes);
}

static ssize_t disk_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    return copy_on_disk(context, ((rig *)context)->disk + offset, buffer, bytes);
}

static int disk_size(void *context, uint64_t *bytes)
{
    *bytes = ((rig *)context)->disk_bytes;
    return 0;
}

static int disk_resize(void *context, uint64_t bytes)
{
    rig *self = context;
    if (bytes > DISK_BYTES || !enter_disk(self))
        return -ENOSPC;
    if (bytes > self->disk_bytes)
        memset(self->disk + self->disk_bytes, 0, bytes - self->disk_bytes);
    self->disk_bytes = bytes;
    pthread_mutex_unlock(&self->lock);
    return 0;
}

static int disk_sync(void *context)
{
    rig *self = context;
    pthread_mutex_lock(&self->lock);
    if (self->before_flush)
        self->before_flush(self);
    pthread_mutex_unlock(&self->lock);
    return 0;
}

void rig_set_failures(rig *self, unsigned percent)
{
    pthread_mutex_lock(&self->lock);
    self->failure_percent = percent;
    pthread_mutex_unlock(&self->lock);
}

rig *rig_new(unsigned flags)
{
    rig *self = malloc(sizeof *self);
    assert_non_null(self);
    *self = (rig){.config = {.page_size = PAGE_BYTES, .max_size = DISK_BYTES, .flags = flags},
                  .random = 1,
                  .lock = PTHREAD_MUTEX_INITIALIZER,
                  .disk = calloc(1, DISK_BYTES)};
    assert_non_null(self->disk);
    assert_ok(ucache_create(&(ucache_config){.budget = BUDGET_PAGES * PAGE_BYTES}, &self->cache));
    return self;
}

int rig_open(rig *self)
{
    const ucache_store store = {.name = "test disk",
                                .context = self,
                                .size = disk_size,
                                .resize = disk_resize,
                                .read = disk_read,
                                .write = disk_write,
                                .sync = disk_sync};
    self->region = NULL;
    int error = ucache_map_store(self->cache, &store, &self->config, &self->region);
    if (!error && (error = btree_open(self->region, &self->tree)))
        rig_close(self);
    return error;
}

/* Unmapping also shows that no latch was left held. */
void rig_close(rig *self)
{
    btree *tree = self->tree;
    self->tree = NULL;
    assert_ok(btree_close(tree));
    assert_ok(ucache_unmap(self->region));
    self->region = NULL;
}

void rig_free(rig *self)
{
    rig_close(self);
    assert_ok(ucache_destroy(self->cache));
    free(self->disk);
    free(self);
}

int rig_set_up_pool(void **state)
{
    return rig_open(*state = rig_new(UCACHE_POOLED));
}

int rig_set_up_area(void **state)
{
    return rig_open(*state = rig_new(0));
}

int rig_tear_down(void **state)
{
    rig_free(*state);
    return 0;
}

btree_summary rig_check(rig *self)
{
    btree_summary summary;
    assert_ok(btree_check(self->tree, &summary));
    return summary;
}

/* A key is its run, the run's filler, its place in the run, and a tail. An odd key is the one before it and
 * a zero byte, which their heads cannot tell apart. */
enum { RUN_KEYS = 200 };

static size_t filler_bytes(uint32_t run)
{
    static const size_t lengths[] = {0, 3, BTREE_MAX_KEY_BYTES - 3, 46, 0, 120};
    return lengths[run % (sizeof lengths / sizeof *lengths)];
}

size_t make_key(uint32_t number, uint8_t *key)
{
    const size_t filler = filler_bytes(number / RUN_KEYS);
    key[0] = (uint8_t)(number / RUN_KEYS * 12);
    memset(key + 1, 0xff, filler);
    key[filler + 1] = (uint8_t)(number % RUN_KEYS / 2 * 2);
    key[filler + 2] = 0;
    return filler + 2 + number % 2;
}

uint32_t key_number(const uint8_t *key, size_t bytes)
{
    const uint32_t run = key[0] / 12;
    const size_t filler = filler_bytes(run);
    return run * RUN_KEYS + key[filler + 1] + (bytes > filler + 2);
}

size_t make_value(uint32_t number, uint32_t version, uint8_t *value)
{
    uint64_t random = (uint64_t)number << 32 | version;
    const uint64_t kind = next_random(&random) % 16;
    const size_t bytes = kind == 0   ? BTREE_MAX_VALUE_BYTES
                         : kind == 1 ? 0
                         : kind < 6  ? 64
                                     : next_random(&random) % 400;
    const uint64_t pattern = next_random(&random);
    for (size_t i = 0; i < bytes; i++)
        value[i] = (uint8_t)((pattern >> i % 4 * 8) + i);
    return bytes;
}

bool is_value(uint32_t number, uint32_t version, const void *value, size_t bytes)
{
    uint8_t expected[BTREE_MAX_VALUE_BYTES];
    return version && make_value(number, version, expected) == bytes && memcmp(expected, value, bytes) == 0;
}

int write_key(btree *tree, uint32_t number, uint32_t version)
{
    uint8_t key[BTREE_MAX_KEY_BYTES], value[BTREE_MAX_VALUE_BYTES];
    const size_t key_bytes = make_key(number, key);
    return version ? btree_put(tree, key, key_bytes, value, make_value(number, version, value))
                   : btree_delete(tree, key, key_bytes);
}

int compare_key(btree *tree, uint32_t number, uint32_t version)
{
    uint8_t key[BTREE_MAX_KEY_BYTES], value[BTREE_MAX_VALUE_BYTES];
    size_t bytes;
    const int error = btree_get(tree, key, make_key(number, key), value, sizeof value, &bytes);
    if (error)
        return error == -ENOENT ? version != 0 : error;
    return !is_value(number, version, value, bytes);
}

int model_write(model *expected, btree *tree, uint32_t number, uint32_t version)
{
    const int error = write_key(tree, number, version);
    if (!version && !expected->versions[number])
        return error == -ENOENT ? 0 : error ? error : 1;
    if (!error)
        expected->versions[number] = version;
    return error;
}

void model_fill(model *expected, rig *self, uint32_t count)
{
    const uint32_t coprime_stride = 1237;
    for (uint32_t i = 0; i < count; i++)
        assert_ok(model_write(expected, self->tree, i * coprime_stride % MODEL_KEYS, 1));
}

/* The keys from `low` up to `high` are still to come. */
typedef struct comparison {
    const model *expected;
    uint32_t low;
    uint32_t high;
    bool descending;
    bool differs;
} comparison;

static bool take_next(comparison *state, uint32_t *number)
{
    while (state->low < state->high)
        if (state->expected->versions[ *number = state->descending ? --state->high : state->low++])
            return true;
    return false;
}

static bool compare_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    comparison *state = context;
    uint8_t wanted[BTREE_MAX_KEY_BYTES];
    uint32_t number;
    state->differs |= !take_next(state, &number) || make_key(number, wanted) != key_bytes ||
                      memcmp(wanted, key, key_bytes) != 0 ||
                      !is_value(number, state->expected->versions[number], value, value_bytes);
    return true;
}

int model_compare_range(const model *expected, btree *tree, uint32_t first, uint32_t end, bool descending)
{
    uint8_t first_key[BTREE_MAX_KEY_BYTES], end_key[BTREE_MAX_KEY_BYTES];
    const btree_range range = {first_key, first ? make_key(first, first_key) : 0, end_key,
                               end < MODEL_KEYS ? make_key(end, end_key) : 0, descending};
    comparison state = {expected, first, end, descending, false};
    const int error = btree_scan_range(tree, &range, compare_row, &state);
    return error ? error : state.differs || take_next(&state, &first);
}

int model_compare(const model *expected, btree *tree, uint32_t first)
{
    return model_compare_range(expected, tree, first, MODEL_KEYS, false);
}

int model_compare_many(const model *expected, btree *tree, const uint32_t *numbers, size_t count)
{
    btree_lookup *lookups = malloc(count * sizeof *lookups);
    uint8_t(*buffers)[BTREE_MAX_KEY_BYTES + BTREE_MAX_VALUE_BYTES] = malloc(count * sizeof *buffers);
    if (!lookups || !buffers)
        abort();
    for (size_t i = 0; i < count; i++)
        lookups[i] = (btree_lookup){.key = buffers[i],
                                    .key_bytes = make_key(numbers[i], buffers[i]),
                                    .value = buffers[i] + BTREE_MAX_KEY_BYTES,
                                    .capacity = BTREE_MAX_VALUE_BYTES,
                                    .found = i % 2};
    int result = btree_get_many(tree, lookups, count);
    for (size_t i = 0; i < count && !result; i++) {
        const uint32_t version = expected->versions[numbers[i]];
        result = lookups[i].found ? !is_value(numbers[i], version, lookups[i].value, lookups[i].value_bytes)
                                  : version != 0;
    }
    free(lookups);
    free(buffers);
    return result;
}
