/* Splits and merges. Each is one step that leaves a whole tree, so a failure between two loses nothing. */
#include "tree.h"

enum { MERGED = 1, MAX_SHRINK_STEPS = 1024 };

static node_entry child_entry(slice key, const uint32_t *page)
{
    return (node_entry){key, {(const uint8_t *)page, sizeof *page}};
}

/* Makes a guard exclusive, and checks the whole node, since its entries are about to be trusted. */
static int claim(ucache_guard *guard, node_view *view)
{
    const int error = ucache_upgrade(guard);
    if (error)
        return error;
    return node_is_sound(view) ? 0 : tree_damaged(guard->page);
}

static void release_unchanged(tree_path *path)
{
    ucache_unlatch_unchanged(&path->guard);
    ucache_unlatch_unchanged(&path->parent_guard);
}

static void push_root_down(node_view *root, const ucache_guard *fresh)
{
    const uint32_t child = (uint32_t)fresh->page;
    memcpy(fresh->data, root->page, root->bytes);
    *root = node_format(root->page, root->bytes, root->level + 1);
    node_store(root, (node_position){0}, child_entry((slice){(const uint8_t *)"", 0}, &child));
}

/* The first entry that moves to the new node. If the key follows the newest record, keys are arriving in
 * order, and a cut at that place leaves full pages behind them. */
static size_t split_index(node_view *view, slice key)
{
    const size_t place = node_search(view, key).index;
    if (place > view->count / 2 && view->page->slots[place - 1].offset == view->page->heap_offset)
        return place < view->count ? place : view->count - 1;
    size_t index = 0;
    for (size_t bytes = 0; index < view->count - 1 && bytes < view->page->used_bytes / 2u; index++)
        bytes += node_entry_bytes(node_entry_at(view, index));
    return index;
}

/* Between leaves, the shortest key that tells them apart will do. */
static slice separator_at(node_view *view, size_t index)
{
    slice separator = node_entry_at(view, index).key;
    if (!view->level)
        separator.bytes = slice_common_bytes(node_entry_at(view, index - 1).key, separator) + 1;
    return separator;
}

/* Returns 0, or the bytes that the parent lacks room for, in which case nothing changed. */
static size_t split_child(tree_path *path, slice key, const ucache_guard *fresh)
{
    const size_t index = split_index(&path->view, key);
    const uint32_t right_page = (uint32_t)fresh->page;
    const node_entry link = child_entry(separator_at(&path->view, index), &right_page);
    if (!node_has_room(&path->parent_view, node_entry_bytes(link)))
        return node_entry_bytes(link);
    node_store(&path->parent_view, (node_position){path->index_in_parent + 1, false}, link);
    node_view right = node_format(fresh->data, path->view.bytes, path->view.level);
    node_append(&right, &path->view, index);
    node_truncate(&path->view, index);
    return 0;
}

/* Splits the key's node at `level` unless it has room. Leaves in `wanted_bytes` what the level above must
 * make room for first, or zero. */
static int split_level(btree *tree, slice key, unsigned level, size_t *wanted_bytes)
{
    tree_path path;
    int error = tree_descend(tree, key, level, &path, NULL);
    if (error)
        return error;
    ucache_racy_reads_begin();
    const bool has_room = node_has_room(&path.view, *wanted_bytes);
    ucache_racy_reads_end();
    *wanted_bytes = 0;
    if (has_room || path.view.level != level)
        return 0;

    ucache_guard fresh;
    if ((error = tree_allocate(tree, &fresh)))
        return error;
    const bool is_root = path.guard.page == TREE_ROOT_PAGE;
    if (!is_root)
        error = claim(&path.parent_guard, &path.parent_view);
    if (!error)
        error = claim(&path.guard, &path.view);
    if (!error && is_root)
        push_root_down(&path.view, &fresh);
    else if (!error)
        *wanted_bytes = split_child(&path, key, &fresh);

    if (error || *wanted_bytes) {
        release_unchanged(&path);
        tree_free(tree, &fresh);
        return error;
    }
    ucache_unlatch(&fresh);
    ucache_unlatch(&path.guard);
    ucache_unlatch(&path.parent_guard);
    return 0;
}

/* Takes one step towards room in the key's leaf. The caller then tries again. */
int tree_split(btree *tree, slice key, size_t wanted_bytes)
{
    int error = 0;
    for (unsigned level = 0; wanted_bytes && !error; level++)
        error = split_level(tree, key, level, &wanted_bytes);
    return error;
}

bool tree_is_underfull(const node_view *view)
{
    return view->page->used_bytes < node_capacity_bytes(view) / 4;
}

/* Latches a child optimistically, and checks that it is one. */
static int open_child(btree *tree, tree_path *path, size_t index, ucache_guard *guard, node_view *view)
{
    ucache_racy_reads_begin();
    const uint32_t page = node_child_at(&path->parent_view, index);
    ucache_racy_reads_end();
    if (!ucache_validate(&path->parent_guard))
        return -EAGAIN;
    const int error = tree_latch(tree, page, path->parent_guard.page, UCACHE_OPTIMISTIC, guard);
    if (error)
        return error;
    ucache_racy_reads_begin();
    *view = node_view_of(guard->data, tree->node_bytes);
    ucache_racy_reads_end();
    if (!ucache_validate(&path->parent_guard))
        return -EAGAIN;
    return tree_validate(guard, view->damaged || view->level + 1 != path->parent_view.level);
}

/* A merge leaves a quarter of the page free, so that the next put does not undo it. But a node with nothing
 * of its own goes whenever it can. */
static bool is_worth_merging(const node_view *left, const node_view *right)
{
    const size_t least_count = left->level > 0;
    const bool either_is_bare = left->count == least_count || right->count == least_count;
    return node_has_room(left, right->page->used_bytes + (either_is_bare ? 0 : node_capacity_bytes(left) / 4));
}

/* Moves the parent's child at `index` into the child before it. Returns MERGED, 0 or an error. */
static int merge_children(btree *tree, tree_path *path, size_t index)
{
    ucache_guard left_guard, right_guard;
    node_view left, right;
    int error = open_child(tree, path, index - 1, &left_guard, &left);
    if (error || (error = open_child(tree, path, index, &right_guard, &right)))
        return error;
    if (left_guard.page == right_guard.page)
        return tree_damaged(path->parent_guard.page);
    ucache_racy_reads_begin();
    const bool worthwhile = is_worth_merging(&left, &right);
    ucache_racy_reads_end();
    if (!worthwhile)
        return 0;

    if ((error = claim(&path->parent_guard, &path->parent_view)) || (error = claim(&left_guard, &left)) ||
        (error = claim(&right_guard, &right))) {
        ucache_unlatch_unchanged(&right_guard);
        ucache_unlatch_unchanged(&left_guard);
        release_unchanged(path);
        return error;
    }
    node_truncate(&left, left.count);
    node_append(&left, &right, 0);
    node_remove(&path->parent_view, index);
    tree_free(tree, &right_guard);
    ucache_unlatch(&left_guard);
    ucache_unlatch(&path->parent_guard);
    return MERGED;
}

static int pull_into_root(btree *tree, tree_path *path)
{
    int error = claim(&path->parent_guard, &path->parent_view);
    if (error || (error = claim(&path->guard, &path->view))) {
        release_unchanged(path);
        return error;
    }
    memcpy(path->parent_guard.data, path->guard.data, tree->node_bytes);
    tree_free(tree, &path->guard);
    ucache_unlatch(&path->parent_guard);
    return MERGED;
}

static int shrink_node(btree *tree, tree_path *path)
{
    if (path->parent_guard.page == TREE_ROOT_PAGE && path->parent_view.count == 1)
        return pull_into_root(tree, path);
    ucache_racy_reads_begin();
    const bool underfull = tree_is_underfull(&path->view);
    ucache_racy_reads_end();
    int result = 0;
    if (underfull && path->index_in_parent > 0)
        result = merge_children(tree, path, path->index_in_parent);
    if (underfull && !result && path->index_in_parent + 1 < path->parent_view.count)
        result = merge_children(tree, path, path->index_in_parent + 1);
    return result;
}

/* Merges what it can on the way from the key's leaf to the root. This is housekeeping: after an error the
 * tree is whole, only larger, and a later delete tries again. */
void tree_shrink(btree *tree, slice key)
{
    unsigned level = 0;
    for (unsigned step = 0; step < MAX_SHRINK_STEPS; step++) {
        tree_path path;
        int result = tree_descend(tree, key, level, &path, NULL);
        if (!result && path.guard.page == TREE_ROOT_PAGE)
            return;
        if (!result)
            result = shrink_node(tree, &path);
        if (result == MERGED)
            level = 0; /* the nodes below have new neighbours */
        else if (!result)
            level++;
        else if (result != -EAGAIN)
            return;
    }
}
