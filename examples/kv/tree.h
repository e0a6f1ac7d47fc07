/* What the parts of the tree share: its state, and the way down from the root.
 *
 * 1. The root is always page 1. It grows by moving its entries to a child, and shrinks by taking them back.
 * 2. A node's range of keys changes only while both it and its parent are latched exclusively. So a reader
 *    that latches a child, and then finds the parent unchanged, is in the right node.
 * 3. Latches are taken in this order: a page to allocate, the parent, the left child, the right child.
 * 4. A change takes every latch that it needs before it writes a byte. Nothing after that can fail.
 * 5. The file is durably marked unclean before any node changes, and clean only after all are durable.
 *    A store whose syncs are atomic needs no mark: the nodes and the header go in one sync. */
#ifndef KV_TREE_H
#define KV_TREE_H

#include "node.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>

enum { TREE_HEADER_PAGE = 0, TREE_ROOT_PAGE = 1, TREE_CACHE_LINE_BYTES = 64, TREE_PREFETCHED_LINES = 6 };
enum { TREE_GATES = 16, TREE_PINNED_LEVELS = 14 };
enum { TREE_ABSENT = 1 }; /* a result beside 0 and the errors */

/* What the device holds. It is unsure from a change of the header until that change is durable. */
typedef enum tree_mark { TREE_CLEAN, TREE_UNSURE, TREE_UNCLEAN } tree_mark;

/* A change shares its thread's gate; a sync or a check takes them all. With a single one, writers to
 * different leaves would still fight over its cache line. */
typedef struct tree_gate {
    _Alignas(TREE_CACHE_LINE_BYTES) pthread_rwlock_t lock;
} tree_gate;

struct btree {
    ucache_region *region;
    size_t node_bytes;
    bool checksums;
    bool atomic_sync;
    _Atomic tree_mark mark;
    /* Most calls only read the above, so what is written often starts another cache line. */
    tree_gate gates[TREE_GATES];
    pthread_mutex_t file_lock; /* orders growth, and marking the file unclean */
    _Atomic uint32_t page_count;
    _Atomic uint32_t first_free; /* a page joins or leaves the list only while latched exclusively */
    bool has_grown;
};

/* Optimistic guards on a node and its parent. The views mean nothing until their guards validate. */
typedef struct tree_path {
    ucache_guard guard;
    node_view view;
    ucache_guard parent_guard; /* unset at the root */
    node_view parent_view;
    size_t index_in_parent;
} tree_path;

typedef struct tree_key {
    size_t bytes;
    uint8_t data[BTREE_MAX_KEY_BYTES];
} tree_key;

static inline slice tree_key_slice(const tree_key *key)
{
    return (slice){key->data, key->bytes};
}

static inline void tree_key_set(tree_key *key, slice source)
{
    key->bytes = source.bytes;
    memcpy(key->data, source.data, source.bytes);
}

typedef struct tree_retries {
    unsigned count;
    unsigned pinned;
    uint32_t pages[TREE_PINNED_LEVELS];
} tree_retries;

/* retry.c */
bool tree_prepare_retry(btree *tree, slice key, int *error, tree_retries *tries);

/* Inside the tree, -EAGAIN means that a page changed under a reader, who starts again from the root. Returns
 * whether to do so; once the tries run out, it turns `*error` into one for the caller. */
static inline bool tree_should_retry(btree *tree, slice key, int *error, tree_retries *tries)
{
    return (*error == -EAGAIN || tries->pinned) && tree_prepare_retry(tree, key, error, tries);
}

/* file.c */
int tree_begin_change(btree *tree); /* on success, pair it with tree_end_change */
void tree_end_change(btree *tree);
void tree_stop_changes(btree *tree); /* waits for those under way */
void tree_resume_changes(btree *tree);
int tree_allocate(btree *tree, ucache_guard *guard); /* exclusive; hold no other latch */
void tree_free(btree *tree, ucache_guard *guard);    /* takes an exclusive guard, and releases it */

/* shape.c */
int tree_split(btree *tree, slice key, size_t wanted_bytes);
void tree_shrink(btree *tree, slice key);
bool tree_is_underfull(const node_view *view);

static inline int tree_check_key(size_t bytes)
{
    if (bytes >= 1 && bytes <= BTREE_MAX_KEY_BYTES)
        return 0;
    return ucache_set_error(-EINVAL, "the key has %zu bytes; it must have 1 to %d", bytes, BTREE_MAX_KEY_BYTES);
}

/* How many of the pages wanted one call may load ahead, without evicting them again before their use. */
static inline size_t tree_affordable_pages(const btree *tree, size_t wanted)
{
    const size_t affordable = ucache_region_budget(tree->region) / tree->node_bytes / 8;
    return wanted < affordable ? wanted : affordable;
}

static inline int tree_damaged(uint64_t page)
{
    ucache_set_error(-EBADMSG, "page %" PRIu64 " of the tree is damaged: restore the file from a copy", page);
    return -EBADMSG;
}

/* Judges what was read under an optimistic guard: -EAGAIN, damage, or 0. */
static inline int tree_validate(const ucache_guard *guard, bool damaged)
{
    if (!ucache_validate(guard))
        return -EAGAIN;
    return damaged ? tree_damaged(guard->page) : 0;
}

/* A store's -ENOENT must not pass for a missing key. */
static inline int tree_store_error(int error)
{
    return error == -ENOENT ? -EIO : error;
}

/* Latches a page that `referrer` points to. */
static inline __attribute__((always_inline)) int tree_latch(btree *tree, uint32_t page, uint64_t referrer,
                                                            unsigned mode, ucache_guard *guard)
{
    if (page <= TREE_ROOT_PAGE) {
        *guard = (ucache_guard){0};
        return tree_damaged(referrer);
    }
    const int error = ucache_latch(tree->region, page, mode, guard);
    return error == -ERANGE ? tree_damaged(referrer) : tree_store_error(error);
}

/* Finds the node at `level` whose range holds the key, or the root if that is lower. If there is a `limit`,
 * it gets the key at which the range ends, or zero bytes for the last node. Levels fall by one at each step,
 * so no file can make this loop.
 *
 * If there is an `absent_page`, it gets the first page below the root that is not cached, which is then not
 * loaded, and the result is TREE_ABSENT. */
static inline __attribute__((always_inline)) int tree_descend_cached(btree *tree, slice key, unsigned level,
                                                                     tree_path *path, tree_key *limit,
                                                                     uint64_t *absent_page)
{
    *path = (tree_path){0};
    if (limit)
        limit->bytes = 0;
    int error = tree_store_error(ucache_latch(tree->region, TREE_ROOT_PAGE, UCACHE_OPTIMISTIC, &path->guard));
    while (!error) {
        /* The first slots then arrive together with the header. */
        for (size_t line = 1; line < TREE_PREFETCHED_LINES; line++)
            __builtin_prefetch((const char *)path->guard.data + line * TREE_CACHE_LINE_BYTES);
        ucache_racy_reads_begin();
        node_view view = node_view_of(path->guard.data, tree->node_bytes);
        view.damaged |= path->parent_view.level && view.level + 1 != path->parent_view.level;
        if (view.damaged || view.level <= level) {
            ucache_racy_reads_end();
            path->view = view;
            return view.damaged ? tree_validate(&path->guard, true) : 0;
        }
        const node_position position = node_search(&view, key);
        const size_t index = position.index - !position.exact;
        const uint32_t child = node_child_at(&view, index);
        if (limit && index + 1 < view.count)
            tree_key_set(limit, node_entry_at(&view, index + 1).key);
        ucache_racy_reads_end();

        if ((error = tree_validate(&path->guard, view.damaged)))
            break;
        if (absent_page && !ucache_is_cached(tree->region, child)) {
            *absent_page = child;
            return TREE_ABSENT;
        }
        path->parent_guard = path->guard;
        path->parent_view = view;
        path->index_in_parent = index;
        error = tree_latch(tree, child, path->parent_guard.page, UCACHE_OPTIMISTIC, &path->guard);
        if (!error && !ucache_validate(&path->parent_guard))
            error = -EAGAIN;
    }
    return error;
}

static inline __attribute__((always_inline)) int tree_descend(btree *tree, slice key, unsigned level,
                                                              tree_path *path, tree_key *limit)
{
    return tree_descend_cached(tree, key, level, path, limit, NULL);
}

#endif
