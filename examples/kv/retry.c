/* What happens between two tries of an operation, so that it ends even in a tiny cache. */
#include "tree.h"

#include <sched.h>

enum { EAGER_TRIES = 8, MAX_TRIES = 100000 };

/* A policy such as MRU evicts a parent to load its child, every time. So the way to the key is pinned from the
 * top down. Where that fails, the next try goes without. */
static void pin_path(btree *tree, slice key, tree_retries *tries)
{
    tree_path path;
    for (unsigned level = NODE_MAX_LEVELS; level && tries->pinned < TREE_PINNED_LEVELS;
         level = path.view.level) {
        if (tree_descend(tree, key, level - 1, &path, NULL) || ucache_pin(tree->region, path.guard.page, 1))
            return;
        tries->pages[tries->pinned++] = (uint32_t)path.guard.page;
    }
}

bool tree_prepare_retry(btree *tree, slice key, int *error, tree_retries *tries)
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
