/* The example's tree, compiled a second time with its ucache calls bound to the kernel's mmap. So both run
 * the same source, and the example pays for no layer in between. */
#include "mapped.h"

#define ucache_latch mapped_latch
#define ucache_validate mapped_validate
#define ucache_upgrade mapped_upgrade
#define ucache_unlatch mapped_unlatch
#define ucache_is_cached mapped_is_cached
#define ucache_prefetch_list mapped_prefetch_list
#define ucache_ensure_cached_list mapped_ensure_cached_list
#define ucache_read mapped_read
#define ucache_resize mapped_resize
#define ucache_sync mapped_sync
#define ucache_unlatch_unchanged mapped_unlatch_unchanged
#define ucache_pin mapped_refuse_pin
#define ucache_unpin mapped_refuse_pin
#define ucache_size(region) (mapped_of(region)->bytes)
#define ucache_region_budget(region) (mapped_of(region)->bytes)
#define ucache_page_size(region) ((size_t)PAGE_BYTES)
#define ucache_describe_region(region, info) (*(info) = (ucache_region_info){0}, 0)

/* The second build needs names of its own. node.c knows nothing of ucache, and serves both. */
#define btree_open mapped_btree_open
#define btree_probe mapped_btree_probe
#define btree_probe_region mapped_btree_probe_region
#define btree_sync mapped_btree_sync
#define btree_close mapped_btree_close
#define btree_get mapped_btree_get
#define btree_get_many mapped_btree_get_many
#define btree_put mapped_btree_put
#define btree_update mapped_btree_update
#define btree_delete mapped_btree_delete
#define btree_scan mapped_btree_scan
#define btree_scan_range mapped_btree_scan_range
#define tree_prepare_retry mapped_tree_prepare_retry
#define tree_begin_change mapped_tree_begin_change
#define tree_end_change mapped_tree_end_change
#define tree_stop_changes mapped_tree_stop_changes
#define tree_resume_changes mapped_tree_resume_changes
#define tree_allocate mapped_tree_allocate
#define tree_free mapped_tree_free
#define tree_split mapped_tree_split
#define tree_shrink mapped_tree_shrink
#define tree_is_underfull mapped_tree_is_underfull

#include "../../examples/kv/change.c"
#include "../../examples/kv/file.c"
#include "../../examples/kv/get.c"
#include "../../examples/kv/retry.c"
#include "../../examples/kv/scan.c"
#include "../../examples/kv/shape.c"

#include "tree_calls.h"

const struct tree_calls tree_on_mmap = TREE_CALLS;
