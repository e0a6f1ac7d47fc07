/* Scans in either direction. Each leaf is found from the root and copied, so the visitor holds no latch. */
#include "tree.h"

#include <stdlib.h>

enum { SCAN_AHEAD_PAGES = 64 };

typedef struct scan {
    slice first;
    slice end;
    bool descending;
    tree_key from;  /* where to go on, itself included */
    tree_key limit; /* of the leaf, on the side that the scan moves to; zero bytes for the outermost leaf */
    void *copy;
    node_view leaf; /* of the copy */
    uint64_t leaves_done;
} scan;

/* The greatest key that can come before `bound`, or before none at all if that has zero bytes. */
static void set_to_key_before(tree_key *key, slice bound)
{
    tree_key_set(key, bound);
    if (bound.bytes && key->data[bound.bytes - 1]-- == 0) {
        key->bytes--;
        return;
    }
    memset(key->data + bound.bytes, UINT8_MAX, sizeof key->data - bound.bytes);
    key->bytes = sizeof key->data;
}

/* Whether the range goes on past a border between two leaves. */
static bool reaches_past(const scan *state, slice border)
{
    if (state->descending)
        return slice_compare(state->first, border) < 0;
    return border.bytes && (!state->end.bytes || slice_compare(border, state->end) < 0);
}

/* Leaves lie anywhere in the file, so readahead cannot guess them. Their parent knows. */
static void prefetch_next_leaves(btree *tree, const scan *state, tree_path *path)
{
    const size_t most = tree_affordable_pages(tree, SCAN_AHEAD_PAGES);
    node_view *parent = &path->parent_view;
    uint64_t pages[SCAN_AHEAD_PAGES];
    size_t count = 0;
    ucache_racy_reads_begin();
    for (size_t index = path->index_in_parent; count < most; count++) {
        const size_t border = state->descending ? index-- : ++index;
        if (!border || border >= parent->count || !reaches_past(state, node_entry_at(parent, border).key))
            break;
        pages[count] = node_child_at(parent, index);
    }
    ucache_racy_reads_end();
    /* A page that cannot be had is reported when the scan gets there. */
    if (count && ucache_validate(&path->parent_guard))
        (void)ucache_prefetch_list(tree->region, pages, count);
}

/* The limit must move on, or a damaged file could keep the scan going for ever. */
static bool is_limit_sound(scan *state)
{
    const slice limit = tree_key_slice(&state->limit);
    if (!limit.bytes)
        return true;
    const bool is_above = slice_compare(limit, tree_key_slice(&state->from)) > 0;
    const size_t keys_below = node_search(&state->leaf, limit).index;
    return state->descending ? !is_above && !keys_below : is_above && keys_below == state->leaf.count;
}

static int try_copy_leaf(btree *tree, scan *state)
{
    tree_path path;
    int error = tree_descend(tree, tree_key_slice(&state->from), 0, &path, &state->limit);
    if (error)
        return error;
    const bool needs_lower_limit = state->descending && path.guard.page != TREE_ROOT_PAGE;
    ucache_racy_reads_begin();
    memcpy(state->copy, path.guard.data, tree->node_bytes);
    if (needs_lower_limit)
        tree_key_set(&state->limit, node_entry_at(&path.parent_view, path.index_in_parent).key);
    ucache_racy_reads_end();
    if (!ucache_validate(&path.guard) || (needs_lower_limit && !ucache_validate(&path.parent_guard)))
        return -EAGAIN;

    state->leaf = node_view_of(state->copy, tree->node_bytes);
    if (!node_is_sound(&state->leaf) || !is_limit_sound(state))
        return tree_damaged(path.guard.page);
    /* Most scans are short: the first two leaves ask for nothing more. */
    if (state->leaves_done == 2 ||
        (state->leaves_done > 2 && path.index_in_parent % (SCAN_AHEAD_PAGES / 2) == 0))
        prefetch_next_leaves(tree, state, &path);
    return 0;
}

/* Returns whether the visitor wants more. */
static bool visit_leaf(scan *state, btree_visitor *visit, void *context)
{
    node_view *leaf = &state->leaf;
    const node_position from = node_search(leaf, tree_key_slice(&state->from));
    size_t low = from.index, high = from.index + from.exact;
    if (state->descending)
        low = node_search(leaf, state->first).index;
    else
        high = state->end.bytes ? node_search(leaf, state->end).index : leaf->count;
    while (low < high) {
        const node_entry entry = node_entry_at(leaf, state->descending ? --high : low++);
        if (!visit(context, entry.key.data, entry.key.bytes, entry.value.data, entry.value.bytes))
            return false;
    }
    return true;
}

static void move_to(scan *state, slice border)
{
    if (state->descending)
        set_to_key_before(&state->from, border);
    else
        tree_key_set(&state->from, border);
}

static int take_bound(const void *key, size_t bytes, slice *bound)
{
    *bound = (slice){bytes ? key : "", bytes};
    return bytes ? tree_check_key(bytes) : 0;
}

int btree_scan_range(btree *tree, const btree_range *range, btree_visitor *visit, void *context)
{
    scan state = {.descending = range->descending};
    int error = take_bound(range->first, range->first_bytes, &state.first);
    if (error || (error = take_bound(range->end, range->end_bytes, &state.end)))
        return error;
    void *copy = state.copy = malloc(tree->node_bytes);
    if (!copy)
        return ucache_set_error(-ENOMEM, "no memory for a scan");
    move_to(&state, state.descending ? state.end : state.first);
    for (;; state.leaves_done++) {
        tree_retries tries = {0};
        do
            error = try_copy_leaf(tree, &state);
        while (tree_should_retry(tree, tree_key_slice(&state.from), &error, &tries));
        if (error || !visit_leaf(&state, visit, context) || !reaches_past(&state, tree_key_slice(&state.limit)))
            break;
        move_to(&state, tree_key_slice(&state.limit));
    }
    free(copy);
    return error;
}

int btree_scan(btree *tree, const void *first, size_t first_bytes, btree_visitor *visit, void *context)
{
    return btree_scan_range(tree, &(btree_range){.first = first, .first_bytes = first_bytes}, visit, context);
}
