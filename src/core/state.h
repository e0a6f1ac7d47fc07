/* The state word of a page. docs/architecture.md has the diagram and the invariants, numbered I1 to I10.
 *
 *   63         22 21  18 17      8    7       6      5        4         3      2       1         0
 *   |  version   | pins | sharers | WANTED WAITERS DIRTY PREFETCHED MARKED    IO  EXCLUSIVE RESIDENT
 *
 *   RESIDENT EXCLUSIVE IO
 *       -        -      -   evicted; the sharers field may hold the errno of a failed NOWAIT load
 *       -        x      x   being loaded
 *       x        -      -   cached: unlatched, or shared
 *       x        x      -   latched exclusively
 *       x        -      x   being written; readers go on
 *       x        x      x   claimed for eviction
 *
 * Whoever sets IO owns the page until it clears IO. Meanwhile it waits for no latch and no room, so waiting
 * for IO cannot deadlock (I10). */
#ifndef UCACHE_CORE_STATE_H
#define UCACHE_CORE_STATE_H

#include "../os/os.h"

#define UCACHE_STATE_DIRTY UINT64_C(0x20)
#define UCACHE_STATE_WAITERS UINT64_C(0x40) /* someone sleeps on the word */
#define UCACHE_STATE_WANTED UINT64_C(0x80)  /* someone is starving, and newcomers give way */
#define UCACHE_STATE_ONE_SHARER (UINT64_C(1) << 8)
#define UCACHE_STATE_SHARERS (UINT64_C(0x3ff) << 8)
#define UCACHE_STATE_ONE_PIN (UINT64_C(1) << 18)
#define UCACHE_STATE_PINS (UINT64_C(0xf) << 18)
#define UCACHE_STATE_ONE_VERSION (UINT64_C(1) << 22)

#define UCACHE_STATE_CLAIMED (UCACHE_STATE_EXCLUSIVE | UCACHE_STATE_IO)
#define UCACHE_STATE_UNUSED (UCACHE_STATE_MARKED | UCACHE_STATE_PREFETCHED) /* what a use clears */

/* The words are plain integers with the compiler's atomics, because ucache.h must compile as C++ too. */
static inline uint64_t uc_state_load(const uint64_t *word)
{
    return __atomic_load_n(word, __ATOMIC_SEQ_CST);
}

/* On failure, `seen` is brought up to date. */
static inline bool uc_state_swap(uint64_t *word, uint64_t *seen, uint64_t next)
{
    return __atomic_compare_exchange_n(word, seen, next, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
}

static inline bool uc_state_is_evicted(uint64_t state)
{
    return !(state & (UCACHE_STATE_RESIDENT | UCACHE_STATE_IO));
}

static inline bool uc_state_is_latched(uint64_t state)
{
    return (state & UCACHE_STATE_RESIDENT) &&
           ((state & UCACHE_STATE_SHARERS) || (state & UCACHE_STATE_CLAIMED) == UCACHE_STATE_EXCLUSIVE);
}

/* Latched or pinned: only a caller can free it. */
static inline bool uc_state_is_held(uint64_t state)
{
    return uc_state_is_latched(state) || (state & UCACHE_STATE_PINS);
}

static inline bool uc_state_same_version(uint64_t a, uint64_t b)
{
    return !((a ^ b) & UCACHE_STATE_VERSION);
}

#endif
