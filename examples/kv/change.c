/* Puts, updates and deletes. Each descends optimistically and latches the leaf alone. */
#include "tree.h"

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
    int error = tree_check_key(key_bytes);
    if (error || (error = tree_begin_change(tree)))
        return error;
    const node_entry entry = {{key, key_bytes}, {value_bytes ? value : "", value_bytes}};
    tree_retries tries = {0};
    do
        error = try_put(tree, entry);
    while (tree_should_retry(tree, entry.key, &error, &tries));
    tree_end_change(tree);
    return error;
}

static int try_update(btree *tree, slice key, btree_updater *update, void *context)
{
    tree_path path;
    node_position position;
    const int error = latch_leaf(tree, key, &path, &position);
    if (error)
        return error;
    const slice value = position.exact ? node_entry_at(&path.view, position.index).value : (slice){0};
    if (position.exact && update(context, (void *)value.data, value.bytes))
        ucache_unlatch(&path.guard);
    else
        ucache_unlatch_unchanged(&path.guard);
    return position.exact ? 0 : -ENOENT;
}

int btree_update(btree *tree, const void *key, size_t key_bytes, btree_updater *update, void *context)
{
    int error = tree_check_key(key_bytes);
    if (error || (error = tree_begin_change(tree)))
        return error;
    tree_retries tries = {0};
    do
        error = try_update(tree, (slice){key, key_bytes}, update, context);
    while (tree_should_retry(tree, (slice){key, key_bytes}, &error, &tries));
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
    int error = tree_check_key(key_bytes);
    if (error || (error = tree_begin_change(tree)))
        return error;
    tree_retries tries = {0};
    do
        error = try_delete(tree, (slice){key, key_bytes});
    while (tree_should_retry(tree, (slice){key, key_bytes}, &error, &tries));
    tree_end_change(tree);
    return error;
}
