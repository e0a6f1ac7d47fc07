/* The tree's calls as a table, since the program holds two builds of the same source. */
#ifndef TPCC_TREE_CALLS_H
#define TPCC_TREE_CALLS_H

#include "btree.h"

struct tree_calls {
    __typeof__(btree_open) *open;
    __typeof__(btree_close) *close;
    __typeof__(btree_get) *get;
    __typeof__(btree_get_many) *get_many;
    __typeof__(btree_put) *put;
    __typeof__(btree_update) *update;
    __typeof__(btree_delete) *remove;
    __typeof__(btree_scan_range) *scan_range;
};

#define TREE_CALLS                                                                                             \
    {                                                                                                          \
        btree_open, btree_close, btree_get, btree_get_many, btree_put, btree_update, btree_delete,             \
            btree_scan_range                                                                                   \
    }

extern const struct tree_calls tree_on_ucache;
extern const struct tree_calls tree_on_mmap; /* takes the regions of mapped_open */

/* Maps a file with the kernel's mmap, in pages of 4 KiB. */
ucache_region *mapped_open(const char *path, uint64_t max_bytes);
void mapped_close(ucache_region *region);

/* Loads the start of the file. If `dirty`, it also takes the fault that each page's first store would. */
void mapped_populate(ucache_region *region, uint64_t bytes, bool dirty);

#endif
