/* Lookups, of one key or of many. Each makes an optimistic try, and repeats it if a page changed meanwhile. */
#include "tree.h"

/* A round brings each lookup down by a level, unless pages leave the cache as fast as they come. */
enum { BATCH_LOOKUPS = 128, BATCH_ROUNDS = 6 };

static inline __attribute__((always_inline)) int try_get(btree *tree, slice key, void *value, size_t capacity,
                                                         size_t *value_bytes, uint64_t *absent_page)
{
    tree_path path;
    int error = tree_descend_cached(tree, key, 0, &path, NULL, absent_page);
    if (error)
        return error;
    ucache_racy_reads_begin();
    const node_position position = node_search(&path.view, key);
    const slice found = position.exact ? node_entry_at(&path.view, position.index).value : (slice){0};
    if (found.bytes && found.bytes <= capacity)
        memcpy(value, found.data, found.bytes);
    ucache_racy_reads_end();

    if ((error = tree_validate(&path.guard, path.view.damaged)))
        return error;
    if (!position.exact)
        return -ENOENT;
    *value_bytes = found.bytes;
    if (found.bytes > capacity)
        return ucache_set_error(-EOVERFLOW, "the value has %zu bytes, the buffer %zu", found.bytes, capacity);
    return 0;
}

int btree_get(btree *tree, const void *key, size_t key_bytes, void *value, size_t capacity, size_t *value_bytes)
{
    int error = tree_check_key(key_bytes);
    if (error)
        return error;
    tree_retries tries = {0};
    do
        error = try_get(tree, (slice){key, key_bytes}, value, capacity, value_bytes, NULL);
    while (tree_should_retry(tree, (slice){key, key_bytes}, &error, &tries));
    return error;
}

static int record_answer(btree_lookup *lookup, int error)
{
    lookup->found = !error;
    return error == -ENOENT ? 0 : error;
}

/* Answers the lookups that the cache can, loads the page at which each of the others stopped, and repeats. */
static int get_batch(btree *tree, btree_lookup *lookups, size_t count)
{
    btree_lookup *waiting[BATCH_LOOKUPS];
    for (size_t i = 0; i < count; i++)
        waiting[i] = &lookups[i];
    for (unsigned round = 0; count && round < BATCH_ROUNDS; round++) {
        uint64_t pages[BATCH_LOOKUPS];
        size_t page_count = 0, still_waiting = 0;
        for (size_t i = 0; i < count; i++) {
            btree_lookup *lookup = waiting[i];
            int error = try_get(tree, (slice){lookup->key, lookup->key_bytes}, lookup->value, lookup->capacity,
                                &lookup->value_bytes, &pages[page_count]);
            page_count += error == TREE_ABSENT;
            if (error == TREE_ABSENT || error == -EAGAIN)
                waiting[still_waiting++] = lookup;
            else if ((error = record_answer(lookup, error)))
                return error;
        }
        count = still_waiting;
        /* A page that cannot be had is reported below, by the lookup that needs it. */
        if (page_count && ucache_ensure_cached_list(tree->region, pages, page_count) != 0)
            break;
    }
    int error = 0;
    for (size_t i = 0; i < count && !error; i++) {
        btree_lookup *lookup = waiting[i];
        error = record_answer(lookup, btree_get(tree, lookup->key, lookup->key_bytes, lookup->value,
                                                lookup->capacity, &lookup->value_bytes));
    }
    return error;
}

int btree_get_many(btree *tree, btree_lookup *lookups, size_t count)
{
    int error = 0;
    for (size_t i = 0; i < count && !error; i++)
        error = tree_check_key(lookups[i].key_bytes);
    const size_t step = tree_affordable_pages(tree, BATCH_LOOKUPS - 1) + 1;
    for (size_t done = 0; done < count && !error; done += step)
        error = get_batch(tree, lookups + done, count - done < step ? count - done : step);
    return error;
}
