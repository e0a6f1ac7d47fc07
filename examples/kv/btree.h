/* A persistent B+tree with optimistic lock coupling, on one ucache region. docs/kv.md has the file format.
 *
 * Keys are ordered as by memcmp, the shorter first. Calls return 0 or a negative errno, and ucache_last_error
 * gives the cause; -ENOENT is an answer and leaves no text. A call that fails leaves the contents as they
 * were. Damage gives -EBADMSG. Any calls may run side by side, except btree_close.
 *
 * After a crash the file is either exactly as the last btree_sync or btree_close left it, or btree_open
 * refuses it with -EUCLEAN. There is no log, so a refused file cannot be recovered. */
#ifndef KV_BTREE_H
#define KV_BTREE_H

#include "ucache.h"

enum {
    BTREE_MAX_KEY_BYTES = 500,   /* and at least 1; other lengths give -EINVAL */
    BTREE_MAX_VALUE_BYTES = 1500 /* and at least 0 */
};

typedef struct btree btree;

/* Opens the tree in a region of either placement, with pages of 4 to 64 KiB. A region of size zero gets an
 * empty tree. The page size and UCACHE_CHECKSUMS must be as when the tree was made. The region stays the
 * caller's, and nothing else may write to its file while the tree is open. */
int btree_open(ucache_region *region, btree **opened);

/* Sets the page size and UCACHE_CHECKSUMS in `config` to suit the tree in the file, which is only read.
 * Refuses what btree_open would, so that a foreign file is never mapped. An empty file changes nothing. */
int btree_probe(int fd, ucache_region_config *config);
int btree_probe_region(ucache_region *region, ucache_region_config *config); /* mapped with any page size */

/* Makes every finished change durable and marks the file clean. Writers wait meanwhile; readers do not. It
 * can be repeated after a failure. */
int btree_sync(btree *tree);

/* Syncs, then frees the tree even if that failed. The region stays mapped. NULL is allowed. */
int btree_close(btree *tree);

/* Copies the key's value to `value` and its length to `value_bytes`. Returns -ENOENT if there is no such key,
 * and -EOVERFLOW, with the length set, if it exceeds `capacity`. After a failure the buffer holds garbage. */
int btree_get(btree *tree, const void *key, size_t key_bytes, void *value, size_t capacity,
              size_t *value_bytes);

typedef struct btree_lookup {
    const void *key;
    size_t key_bytes;
    void *value;
    size_t capacity;
    size_t value_bytes; /* set if the key is found */
    bool found;         /* set by the call */
} btree_lookup;

/* Does btree_get for each lookup, and reads the pages that they miss in batches. Keys may come in any order
 * and repeat. A missing key is no failure; any other ends the call, and then no answer holds. Beside writers
 * it is no snapshot. */
int btree_get_many(btree *tree, btree_lookup *lookups, size_t count);

/* Adds the key, or replaces its value. */
int btree_put(btree *tree, const void *key, size_t key_bytes, const void *value, size_t value_bytes);

/* Returns whether it changed the value, which is not aligned. It runs with the leaf latched, so it should be
 * brief and must not use the tree. */
typedef bool btree_updater(void *context, void *value, size_t value_bytes);

/* Has `update` change the key's value in place, in one step that no other call sees a part of. It is called
 * exactly once if the result is 0, and otherwise never. Returns -ENOENT if there is no such key. */
int btree_update(btree *tree, const void *key, size_t key_bytes, btree_updater *update, void *context);

/* Removes the key, or returns -ENOENT. Pages that fall empty are reused. */
int btree_delete(btree *tree, const void *key, size_t key_bytes);

/* Returns whether to go on. It runs with no latch held, and may use the tree. */
typedef bool btree_visitor(void *context, const void *key, size_t key_bytes, const void *value,
                           size_t value_bytes);

/* The keys from `first` up to, but not with, `end`. A bound of zero bytes is none. */
typedef struct btree_range {
    const void *first;
    size_t first_bytes;
    const void *end;
    size_t end_bytes;
    bool descending;
} btree_range;

/* Visits the keys in order. Beside writers it is no snapshot, but it visits exactly once every key that is
 * there throughout. It reads ahead, though never past the range. */
int btree_scan_range(btree *tree, const btree_range *range, btree_visitor *visit, void *context);

/* The same, upwards from `first` with no end. */
int btree_scan(btree *tree, const void *first, size_t first_bytes, btree_visitor *visit, void *context);

typedef struct btree_summary {
    uint64_t keys;
    uint64_t node_pages;
    uint64_t free_pages;
    uint32_t levels;
} btree_summary;

/* Reads every page, and checks the order of the keys and that each page is used exactly once. Writers wait
 * meanwhile. */
int btree_check(btree *tree, btree_summary *summary);

#endif
