/* The state word of a page. docs/architecture.md has the diagram and the invariants, numbered I1 to I13.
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
 * Whoever sets IO owns the page until it clears IO. Meanwhile it waits for no latch and no room of its own
 * region, so waiting for IO cannot deadlock (I10). Only state.c changes a word. */
#ifndef UCACHE_CORE_STATE_H
#define UCACHE_CORE_STATE_H

#include "../internal.h"

#define UCACHE_STATE_DIRTY UINT64_C(0x20)
#define UCACHE_STATE_WAITERS UINT64_C(0x40) /* someone is to be told of the next release */
#define UCACHE_STATE_WANTED UINT64_C(0x80)  /* a waiter is starving, so newcomers look at the queue */
#define UCACHE_STATE_ONE_SHARER (UINT64_C(1) << 8)
#define UCACHE_STATE_SHARERS (UINT64_C(0x3ff) << 8)
#define UCACHE_STATE_ONE_PIN (UINT64_C(1) << 18)
#define UCACHE_STATE_PINS (UINT64_C(0xf) << 18)
#define UCACHE_STATE_ONE_VERSION (UINT64_C(1) << 22)

#define UCACHE_STATE_CLAIMED (UCACHE_STATE_EXCLUSIVE | UCACHE_STATE_IO)
#define UCACHE_STATE_PRESENT (UCACHE_STATE_RESIDENT | UCACHE_STATE_IO)
#define UCACHE_STATE_UNUSED (UCACHE_STATE_MARKED | UCACHE_STATE_PREFETCHED) /* what a use clears */

/* Checks one of the numbered invariants, in the tests' build only. */
#ifdef UCACHE_TESTING
#include <stdio.h>
#include <stdlib.h>
#define UCACHE_ASSERT(invariant, condition)                                                                    \
    ((condition) ? (void)0                                                                                     \
                 : (fprintf(stderr, "%s:%d: %s is broken: %s\n", __FILE__, __LINE__, #invariant, #condition),  \
                    abort()))
#else
#define UCACHE_ASSERT(invariant, condition) ((void)sizeof(!(condition)))
#endif

static inline bool uc_state_is_evicted(uint64_t state)
{
    return !(state & UCACHE_STATE_PRESENT);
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

static inline bool uc_state_is_claimed(uint64_t state)
{
    return (state & UCACHE_STATE_CLAIMED) == UCACHE_STATE_CLAIMED;
}

static inline bool uc_state_same_version(uint64_t a, uint64_t b)
{
    return !((a ^ b) & UCACHE_STATE_VERSION);
}

/* The bits that keep a latch from being granted. */
static inline uint64_t uc_state_conflicts(bool exclusive)
{
    return exclusive ? UCACHE_STATE_CLAIMED | UCACHE_STATE_SHARERS : UCACHE_STATE_EXCLUSIVE;
}

/* The transitions, in state.c. One that takes `seen` is a single compare-and-swap from that state, and fails if
 * the word has changed. The others always happen. */

/* `hold` is what the user adds: UCACHE_STATE_EXCLUSIVE, one sharer, one pin, or nothing. */
UCACHE_INTERNAL bool uc_state_use(ucache_region *region, uint64_t page, uint64_t seen, uint64_t cleared_marks,
                                  uint64_t hold);
UCACHE_INTERNAL bool uc_state_upgrade(ucache_region *region, uint64_t page, uint64_t seen);
/* These two return the new state. `next_hold` is one sharer, or nothing. */
UCACHE_INTERNAL uint64_t uc_state_release_exclusive(ucache_region *region, uint64_t page, uint64_t next_hold);
UCACHE_INTERNAL uint64_t uc_state_release_shared(ucache_region *region, uint64_t page);
UCACHE_INTERNAL bool uc_state_unpin(ucache_region *region, uint64_t page, uint64_t seen);
UCACHE_INTERNAL bool uc_state_mark(ucache_region *region, uint64_t page, uint64_t seen);
UCACHE_INTERNAL bool uc_state_set_dirty(ucache_region *region, uint64_t page, uint64_t seen);

UCACHE_INTERNAL bool uc_state_claim_for_load(ucache_region *region, uint64_t page); /* if it is evicted */
UCACHE_INTERNAL void uc_state_publish_loaded(ucache_region *region, uint64_t page, uint64_t bits);
/* Ends a claim on a page that has no memory. `load_error` is kept for the next NOWAIT latch. */
UCACHE_INTERNAL void uc_state_publish_evicted(ucache_region *region, uint64_t page, int load_error);
UCACHE_INTERNAL int uc_state_load_error(uint64_t state); /* of an evicted page */
UCACHE_INTERNAL bool uc_state_clear_load_error(ucache_region *region, uint64_t page, uint64_t seen);

UCACHE_INTERNAL bool uc_state_claim_for_write(ucache_region *region, uint64_t page, uint64_t seen);
UCACHE_INTERNAL void uc_state_end_write(ucache_region *region, uint64_t page, bool is_clean);
UCACHE_INTERNAL bool uc_state_claim_for_eviction(ucache_region *region, uint64_t page, uint64_t seen);
UCACHE_INTERNAL void uc_state_unclaim(ucache_region *region, uint64_t page, bool changed);

UCACHE_INTERNAL bool uc_state_add_waiter(ucache_region *region, uint64_t page, uint64_t seen, bool starving);
/* Sleeps unless the word has changed since that succeeded. A timeout of zero is none. */
UCACHE_INTERNAL void uc_state_sleep(const ucache_region *region, uint64_t page, uint64_t seen, bool starving,
                                    uint64_t timeout_ns);
UCACHE_INTERNAL void uc_state_pass_turn(ucache_region *region, uint64_t page, bool still_wanted);

/* Where there is one thread and no I/O. */
UCACHE_INTERNAL void uc_state_simulate(ucache_region *region, uint64_t page, uint64_t state);

#endif
