/* Stand-ins on the kernel's mmap for the ucache calls that the tree makes. The kernel decides what is in
 * memory, so all that is left is a version latch for each page: odd while the page is held. */
#ifndef TPCC_MAPPED_H
#define TPCC_MAPPED_H

#include "../bench.h"

#include <errno.h>
#include <sched.h>
#include <stdatomic.h>
#include <string.h>

struct mapped {
    char *memory;
    _Atomic uint64_t *versions;
    _Atomic uint64_t bytes;
    uint64_t max_bytes;
    int fd;
};

static inline struct mapped *mapped_of(const ucache_region *region)
{
    return (struct mapped *)(void *)region;
}

static inline _Atomic uint64_t *mapped_version(const ucache_guard *guard)
{
    return &mapped_of(guard->region)->versions[guard->page];
}

static inline bool mapped_validate(const ucache_guard *guard)
{
    UCACHE_FENCE(__ATOMIC_ACQUIRE);
    return guard->region && atomic_load_explicit(mapped_version(guard), memory_order_relaxed) == guard->seen;
}

static inline int mapped_upgrade(ucache_guard *guard)
{
    uint64_t expected = guard->seen;
    if (!atomic_compare_exchange_strong(mapped_version(guard), &expected, expected + 1))
        return -EAGAIN;
    UCACHE_FENCE(__ATOMIC_RELEASE);
    guard->seen++;
    guard->mode = UCACHE_EXCLUSIVE;
    return 0;
}

static inline int mapped_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    enum { EAGER_TRIES = 1000 };
    *guard = (ucache_guard){0};
    if (page >= mapped_of(region)->bytes / PAGE_BYTES)
        return -ERANGE;
    *guard = (ucache_guard){mapped_of(region)->memory + page * PAGE_BYTES, page, region, 0, UCACHE_OPTIMISTIC};
    for (unsigned tries = 0;; tries++) {
        guard->seen = atomic_load_explicit(mapped_version(guard), memory_order_acquire);
        if (guard->seen % 2 == 0 && (mode == UCACHE_OPTIMISTIC || mapped_upgrade(guard) == 0))
            break;
        if (tries >= EAGER_TRIES)
            sched_yield();
    }
    if (mode & UCACHE_FRESH)
        memset(guard->data, 0, PAGE_BYTES);
    return 0;
}

static inline void mapped_unlatch(ucache_guard *guard)
{
    if (guard->mode == UCACHE_EXCLUSIVE)
        atomic_store_explicit(mapped_version(guard), guard->seen + 1, memory_order_release);
    *guard = (ucache_guard){0};
}

/* The kernel tracks dirty pages by itself. */
static inline void mapped_unlatch_unchanged(ucache_guard *guard)
{
    mapped_unlatch(guard);
}

/* The tree pins only against evictions that fail its validations, which the kernel's never do. */
static inline int mapped_refuse_pin(ucache_region *region, uint64_t first, uint64_t count)
{
    (void)region, (void)first, (void)count;
    return -ENOTSUP;
}

bool mapped_is_cached(const ucache_region *region, uint64_t page);
int mapped_prefetch_list(ucache_region *region, const uint64_t *pages, size_t count);
int mapped_ensure_cached_list(ucache_region *region, const uint64_t *pages, size_t count);
ssize_t mapped_read(ucache_region *region, void *buffer, size_t bytes, uint64_t offset); /* takes no latch */
int mapped_resize(ucache_region *region, uint64_t bytes);
int mapped_sync(ucache_region *region, uint64_t first, uint64_t count);

#endif
