/* Walks the whole tree and the free list, and accounts for every page. */
#include "tree.h"

#include <stdlib.h>

typedef struct audit {
    btree *tree;
    btree_summary *summary;
    uint8_t *seen;   /* a bit for each page */
    uint8_t *copies; /* a page for each depth, so that no latch is held on the way down */
} audit;

static bool was_seen(const audit *state, uint32_t page)
{
    return state->seen[page / 8] & (1u << page % 8);
}

static int copy_page_once(audit *state, uint32_t page, uint32_t referrer, void *copy)
{
    if (page == TREE_HEADER_PAGE || page >= state->tree->page_count || was_seen(state, page))
        return tree_damaged(referrer);
    state->seen[page / 8] |= (uint8_t)(1u << page % 8);
    const ssize_t bytes = ucache_read(state->tree->region, copy, state->tree->node_bytes,
                                      (uint64_t)page * ucache_page_size(state->tree->region));
    return bytes < 0 ? (int)bytes : 0;
}

/* A `limit` of zero bytes is none. */
static bool is_within(node_view *view, slice lowest, slice limit)
{
    if (!view->count)
        return true;
    const int order = slice_compare(node_entry_at(view, 0).key, lowest);
    return (view->level ? order == 0 : order >= 0) &&
           (!limit.bytes || slice_compare(node_entry_at(view, view->count - 1).key, limit) < 0);
}

static int check_node(audit *state, uint32_t page, uint32_t parent, uint32_t depth, slice lowest, slice limit)
{
    void *copy = state->copies + depth * state->tree->node_bytes;
    int error = copy_page_once(state, page, parent, copy);
    if (error)
        return error;
    node_view view = node_view_of(copy, state->tree->node_bytes);
    if (!depth)
        state->summary->levels = view.level + 1;
    if (!node_is_sound(&view) || depth + view.level + 1 != state->summary->levels ||
        !is_within(&view, lowest, limit))
        return tree_damaged(page);
    state->summary->node_pages++;
    if (!view.level) {
        state->summary->keys += view.count;
        return 0;
    }
    for (size_t i = 0; i < view.count && !error; i++)
        error = check_node(state, node_child_at(&view, i), page, depth + 1, node_entry_at(&view, i).key,
                           i + 1 < view.count ? node_entry_at(&view, i + 1).key : limit);
    return error;
}

static int check_free_list(audit *state)
{
    node *spare = (node *)(void *)state->copies;
    uint32_t referrer = TREE_HEADER_PAGE;
    for (uint32_t page = state->tree->first_free; page; referrer = page, page = spare->next_free) {
        const int error = copy_page_once(state, page, referrer, spare);
        if (error)
            return error;
        if (spare->kind != NODE_FREE)
            return tree_damaged(page);
        state->summary->free_pages++;
    }
    return 0;
}

static int check_all(audit *state)
{
    const slice none = {(const uint8_t *)"", 0};
    int error = check_node(state, TREE_ROOT_PAGE, TREE_HEADER_PAGE, 0, none, none);
    if (!error)
        error = check_free_list(state);
    for (uint32_t page = TREE_ROOT_PAGE; page < state->tree->page_count && !error; page++)
        if (!was_seen(state, page))
            error = tree_damaged(page);
    return error;
}

int btree_check(btree *tree, btree_summary *summary)
{
    *summary = (btree_summary){0};
    tree_stop_changes(tree);
    audit state = {tree, summary, calloc(tree->page_count / 8 + 1, 1),
                   calloc(NODE_MAX_LEVELS, tree->node_bytes)};
    const int error =
        state.seen && state.copies ? check_all(&state) : ucache_set_error(-ENOMEM, "no memory for a check");
    tree_resume_changes(tree);
    free(state.seen);
    free(state.copies);
    return error;
}
