/* Lookups, changes and scans. Each makes one optimistic try, and repeats it if a page changed meanwhile. */
#include "tree.h"

#include <sched.h>
#include <stdlib.h>

enum { EAGER_TRIES = 8, PINNED_LEVELS = 14, MAX_TRIES = 100000, SCAN_AHEAD_PAGES = 64 };

typedef struct retries {
    unsigned count;
    unsigned pinned;
    uint32_t pages[PINNED_LEVELS];
} retries;

/* A policy such as MRU evicts a parent to load its child, every time. So the way to the key is pinned from the
 * top down. Where that fails, the next try goes without. */
static void pin_path(btree *tree, slice key, retries *tries)
{
    tree_path path;
    for (unsigned level = NODE_MAX_LEVELS; level && tries->pinned < PINNED_LEVELS; level = path.view.level) {
        if (tree_descend(tree, key, level - 1, &path, NULL) || ucache_pin(tree->region, path.guard.page, 1))
            return;
        tries->pages[tries->pinned++] = (uint32_t)path.guard.page;
    }
}

/* Inside the tree, -EAGAIN means that a page changed under a reader, who starts again from the root. Returns
 * whether to do so; once the tries run out, it turns `*error` into one for the caller. */
static bool should_retry(btree *tree, slice key, int *error, retries *tries)
{
    while (tries->pinned)
        (void)ucache_unpin(tree->region, tries->pages[--tries->pinned], 1);
    if (*error != -EAGAIN)
        return false;
    if (++tries->count == MAX_TRIES) {
        *error = ucache_set_error(-ENOBUFS,
                                  "pages of the tree keep leaving the cache while in use: raise the budget");
        return false;
    }
    if (tries->count > EAGER_TRIES) {
        sched_yield();
        pin_path(tree, key, tries);
    }
    return true;
}

static int check_key(size_t bytes)
{
    if (bytes >= 1 && bytes <= BTREE_MAX_KEY_BYTES)
        return 0;
    return ucache_set_error(-EINVAL, "the key has %zu bytes; it must have 1 to %d", bytes, BTREE_MAX_KEY_BYTES);
}

static int try_get(btree *tree, slice key, void *value, size_t capacity, size_t *value_bytes)
{
    tree_path path;
    int error = tree_descend(tree, key, 0, &path, NULL);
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
    int error = check_key(key_bytes);
    if (error)
        return error;
    retries tries = {0};
    do
        error = try_get(tree, (slice){key, key_bytes}, value, capacity, value_bytes);
    while ((error || tries.pinned) && should_retry(tree, (slice){key, key_bytes}, &error, &tries));
    return error;
}

/* On success the caller holds the key's leaf exclusively, and nothing else. */
static int latch_leaf(btree *tree, slice key, tree_path *path, node_position *position)
{
    int error = tree_descend(tree, key, 0, path, NULL);
    if (error || (error = ucache_upgrade(&path->guard)))
        return error;
    *position = node_search(&path->view, key);
    if (!path->view.damaged)
        return 0;
    error = tree_damaged(path->guard.page);
    ucache_unlatch_unchanged(&path->guard);
    return error;
}

static int try_put(btree *tree, node_entry entry)
{
    tree_path path;
    node_position position;
    int error = latch_leaf(tree, entry.key, &path, &position);
    if (error)
        return error;
    const size_t new_bytes = node_entry_bytes(entry);
    const size_t old_bytes = position.exact ? node_entry_bytes(node_entry_at(&path.view, position.index)) : 0;
    if (new_bytes > old_bytes && !node_has_room(&path.view, new_bytes - old_bytes)) {
        ucache_unlatch_unchanged(&path.guard);
        error = tree_split(tree, entry.key, new_bytes - old_bytes);
        return error ? error : -EAGAIN;
    }
    if (node_store(&path.view, position, entry)) {
        ucache_unlatch(&path.guard);
        return 0;
    }
    error = tree_damaged(path.guard.page);
    ucache_unlatch_unchanged(&path.guard);
    return error;
}

int btree_put(btree *tree, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    if (value_bytes > BTREE_MAX_VALUE_BYTES)
        return ucache_set_error(-EINVAL, "the value has %zu bytes; it may have at most %d", value_bytes,
                                BTREE_MAX_VALUE_BYTES);
    int error = check_key(key_bytes);
    if (error || (error = tree_begin_change(tree)))
        return error;
    const node_entry entry = {{key, key_bytes}, {value_bytes ? value : "", value_bytes}};
    retries tries = {0};
    do
        error = try_put(tree, entry);
    while (should_retry(tree, entry.key, &error, &tries));
    tree_end_change(tree);
    return error;
}

static int try_delete(btree *tree, slice key)
{
    tree_path path;
    node_position position;
    const int error = latch_leaf(tree, key, &path, &position);
    if (error)
        return error;
    if (!position.exact) {
        ucache_unlatch_unchanged(&path.guard);
        return -ENOENT;
    }
    node_remove(&path.view, position.index);
    const bool underfull = tree_is_underfull(&path.view);
    ucache_unlatch(&path.guard);
    if (underfull)
        tree_shrink(tree, key);
    return 0;
}

int btree_delete(btree *tree, const void *key, size_t key_bytes)
{
    int error = check_key(key_bytes);
    if (error || (error = tree_begin_change(tree)))
        return error;
    retries tries = {0};
    do
        error = try_delete(tree, (slice){key, key_bytes});
    while (should_retry(tree, (slice){key, key_bytes}, &error, &tries));
    tree_end_change(tree);
    return error;
}

/* Leaves lie anywhere in the file, so readahead cannot guess them. Their parent knows. */
static void prefetch_next_leaves(btree *tree, tree_path *path)
{
    const size_t affordable = ucache_budget(ucache_cache_of(tree->region)) / tree->node_bytes / 8;
    uint64_t pages[SCAN_AHEAD_PAGES];
    size_t count = 0;
    ucache_racy_reads_begin();
    for (size_t i = path->index_in_parent + 1;
         i < path->parent_view.count && count < SCAN_AHEAD_PAGES && count < affordable; i++)
        pages[count++] = node_child_at(&path->parent_view, i);
    ucache_racy_reads_end();
    /* A page that cannot be had is reported when the scan gets there. */
    if (count && ucache_validate(&path->parent_guard))
        (void)ucache_prefetch_list(tree->region, pages, count);
}

typedef struct scan {
    tree_key from;
    tree_key limit; /* where the next leaf starts */
    void *copy;
    node_view leaf; /* of the copy */
    uint64_t leaves_done;
} scan;

static int try_copy_leaf(btree *tree, scan *state)
{
    const slice from = tree_key_slice(&state->from);
    tree_path path;
    int error = tree_descend(tree, from, 0, &path, &state->limit);
    if (error)
        return error;
    ucache_racy_reads_begin();
    memcpy(state->copy, path.guard.data, tree->node_bytes);
    ucache_racy_reads_end();
    if (!ucache_validate(&path.guard))
        return -EAGAIN;

    node_view *leaf = &state->leaf;
    *leaf = node_view_of(state->copy, tree->node_bytes);
    if (!node_is_sound(leaf))
        return tree_damaged(path.guard.page);
    /* The limit must rise, or a damaged file could keep the scan going for ever. */
    const slice limit = tree_key_slice(&state->limit);
    if (limit.bytes && (slice_compare(limit, from) <= 0 || node_search(leaf, limit).index != leaf->count))
        return tree_damaged(path.guard.page);
    /* Most scans are short: the first two leaves ask for nothing more. */
    if (state->leaves_done == 2 ||
        (state->leaves_done > 2 && path.index_in_parent % (SCAN_AHEAD_PAGES / 2) == 0))
        prefetch_next_leaves(tree, &path);
    return 0;
}

/* Returns whether the visitor wants more. */
static bool visit_leaf(scan *state, btree_visitor *visit, void *context)
{
    for (size_t i = node_search(&state->leaf, tree_key_slice(&state->from)).index; i < state->leaf.count; i++) {
        const node_entry entry = node_entry_at(&state->leaf, i);
        if (!visit(context, entry.key.data, entry.key.bytes, entry.value.data, entry.value.bytes))
            return false;
    }
    return true;
}

int btree_scan(btree *tree, const void *first, size_t first_bytes, btree_visitor *visit, void *context)
{
    int error = first_bytes ? check_key(first_bytes) : 0;
    if (error)
        return error;
    void *copy = malloc(tree->node_bytes);
    if (!copy)
        return ucache_set_error(-ENOMEM, "no memory for a scan");
    scan state = {.copy = copy};
    if (first_bytes)
        tree_key_set(&state.from, (slice){first, first_bytes});
    for (;; state.leaves_done++) {
        retries tries = {0};
        do
            error = try_copy_leaf(tree, &state);
        while (should_retry(tree, tree_key_slice(&state.from), &error, &tries));
        if (error || !visit_leaf(&state, visit, context) || !state.limit.bytes)
            break;
        state.from = state.limit;
    }
    free(copy);
    return error;
}
