/* The pool placement: frames of one size, shared by a cache's pooled regions of that page size.
 *
 * A frame is cold (no memory behind it), warm (backed and free) or in use. Only the change between cold and
 * warm takes the mutex. Frames stay readable for the cache's life.
 *
 * Warm frames are bits in groups of neighbours, and the groups that have any are on lock-free stacks. So
 * frames come out in runs whatever order they went in, and a scan's requests need few segments. Runs of groups
 * are dealt out to the stacks, and each thread keeps to one stack until it is empty. */
#ifndef UCACHE_MEMORY_POOL_H
#define UCACHE_MEMORY_POOL_H

#include "../os/os.h"

typedef struct uc_pool_stack {
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t top; /* a count of changes, against ABA; and a group plus 1 */
    _Atomic int64_t frames;
} uc_pool_stack;

typedef struct uc_pool {
    struct uc_pool *next; /* the cache's other pools */
    size_t regions;       /* under the cache's mutex */
    char *base;
    size_t frame_bytes;
    uint32_t capacity;
    uint32_t slab_frames; /* the shortest run of frames that is also a run of huge pages */
    bool offers_buffers;
    char *tables;
    size_t table_bytes;
    _Atomic uint64_t *groups; /* for each: its warm frames, and whether it is on its stack */
    _Atomic uint32_t *links;  /* for each group on a stack, the next one plus 1 */

    pthread_mutex_t mutex;
    uint64_t *backed; /* one bit a frame */
    uint32_t backed_count;
    uint32_t first_cold; /* no frame below is cold */
    uint32_t committed;
    uint64_t *audited; /* during ucache_check: one bit for each frame that has been met */

    uc_pool_stack stacks[UC_STRIPES];
} uc_pool;

/* Reserves frames for `wanted_bytes` if it can, and for at least `needed_bytes`. */
UCACHE_INTERNAL int uc_pool_create(size_t frame_bytes, uint64_t needed_bytes, uint64_t wanted_bytes,
                                   uc_pool **pool);
UCACHE_INTERNAL void uc_pool_destroy(uc_pool *pool);

UCACHE_INTERNAL bool uc_pool_take(uc_pool *pool, uint32_t *frame);
UCACHE_INTERNAL void uc_pool_give(uc_pool *pool, const uint32_t *frames, size_t count);

/* Backs one frame for the caller, or a whole slab if `whole_slab` and the next one is cold. Returns the bytes
 * backed, or a negative errno. */
UCACHE_INTERNAL int64_t uc_pool_grow(uc_pool *pool, bool whole_slab, uint32_t *frame);

/* These make warm frames cold, and return the bytes given back, or -ENOMEM if the kernel takes none. Emptying
 * needs a pool with no frame in use. */
UCACHE_INTERNAL int64_t uc_pool_shed(uc_pool *pool, int dropper, uint64_t wanted_bytes);
UCACHE_INTERNAL uint64_t uc_pool_empty(uc_pool *pool);

UCACHE_INTERNAL uint64_t uc_pool_warm_bytes(const uc_pool *pool);
UCACHE_INTERNAL bool uc_pool_is_warm(const uc_pool *pool, uint32_t frame);

#endif
