/* Rows as calls of the tree. */
#include "rows.h"

#include <errno.h>

const struct tree_calls tree_on_ucache = TREE_CALLS;

static _Noreturn void fail_row(const uint8_t *key, const char *cause)
{
    trial_fail("a row of table %d in warehouse %d district %d: %s", key[2] >> 4, key[0] << 8 | key[1],
               key[2] & 15, cause);
}

static void require_done(const struct key *key, int error)
{
    if (error)
        fail_row(key->data, error == -ENOENT ? "it is missing" : ucache_last_error());
}

static void require_size(const uint8_t *key, size_t found_bytes, size_t bytes)
{
    if (found_bytes != bytes)
        fail_row(key, "it has the wrong size");
}

bool row_find(const struct tpcc *database, struct key key, void *row, size_t bytes)
{
    size_t found_bytes = 0;
    const int error = database->calls->get(database->tree, key.data, key.bytes, row, bytes, &found_bytes);
    if (error == -ENOENT)
        return false;
    require_done(&key, error);
    require_size(key.data, found_bytes, bytes);
    return true;
}

void row_get(const struct tpcc *database, struct key key, void *row, size_t bytes)
{
    require_done(&key, row_find(database, key, row, bytes) ? 0 : -ENOENT);
}

void row_put(const struct tpcc *database, struct key key, const void *row, size_t bytes)
{
    require_done(&key, database->calls->put(database->tree, key.data, key.bytes, row, bytes));
}

void row_delete(const struct tpcc *database, struct key key)
{
    require_done(&key, database->calls->remove(database->tree, key.data, key.bytes));
}

struct update {
    const struct key *key;
    size_t bytes;
    void (*change)(void *context, void *row);
    void *context;
};

static bool apply_update(void *context, void *value, size_t value_bytes)
{
    const struct update *update = context;
    require_size(update->key->data, value_bytes, update->bytes);
    update->change(update->context, value);
    return true;
}

void row_update(const struct tpcc *database, struct key key, size_t bytes,
                void (*change)(void *context, void *row), void *context)
{
    struct update update = {&key, bytes, change, context};
    require_done(&key, database->calls->update(database->tree, key.data, key.bytes, apply_update, &update));
}

struct visit {
    size_t row_bytes;
    row_visitor *visit;
    void *context;
};

static bool visit_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    const struct visit *visit = context;
    const uint8_t *bytes = key;
    require_size(bytes, value_bytes, visit->row_bytes);
    const size_t id_offset = bytes[2] >> 4 == TABLE_ORDER_LINE ? KEY_GROUP_BYTES : key_bytes - KEY_ID_BYTES;
    return visit->visit(visit->context, key_id_at(key, id_offset), value);
}

void rows_scan(const struct tpcc *database, struct row_range range, row_visitor *visit, void *context)
{
    const struct key end = range.end.bytes ? range.end : key_after(range.first);
    const btree_range keys = {range.first.data, range.first.bytes, end.data, end.bytes, range.descending};
    struct visit state = {range.row_bytes, visit, context};
    require_done(&range.first, database->calls->scan_range(database->tree, &keys, visit_row, &state));
}

static bool take_id(void *context, uint32_t id, const void *row)
{
    (void)row;
    *(uint32_t *)context = id;
    return false;
}

uint32_t rows_first_id(const struct tpcc *database, struct row_range range)
{
    uint32_t id = 0;
    rows_scan(database, range, take_id, &id);
    return id;
}

void rows_expect(const struct tpcc *database, const struct key *keys, size_t count)
{
    enum { STEP_ROWS = 128 };
    struct customer largest_row;
    btree_lookup lookups[STEP_ROWS];
    for (size_t done = 0; database->batches && done < count;) {
        size_t taken = 0;
        for (; taken < STEP_ROWS && done < count; taken++, done++)
            lookups[taken] = (btree_lookup){.key = keys[done].data,
                                            .key_bytes = keys[done].bytes,
                                            .value = &largest_row,
                                            .capacity = sizeof largest_row};
        require_done(keys, database->calls->get_many(database->tree, lookups, taken));
    }
}
