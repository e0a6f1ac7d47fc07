/* Every change of a state word, each under the name that it has in the model (docs/model.md). */
#include "core.h"

/* The words are plain integers with the compiler's atomics, because ucache.h must compile as C++ too. */
static bool uc_state_cas(ucache_region *region, uint64_t page, uint64_t *seen, uint64_t next)
{
    UCACHE_ASSERT(I3, !(next & UCACHE_STATE_EXCLUSIVE) || !(next & UCACHE_STATE_SHARERS));
    UCACHE_ASSERT(I4, (next & UCACHE_STATE_RESIDENT) ||
                          !(next & (UCACHE_STATE_DIRTY | UCACHE_STATE_PINS | UCACHE_STATE_WANTED)));
    return __atomic_compare_exchange_n(&region->head.states[page], seen, next, false, __ATOMIC_SEQ_CST,
                                       __ATOMIC_SEQ_CST);
}

/* The half of the word that holds the flags. Every change that ends a wait changes it. */
static const void *uc_futex_of(const ucache_region *region, uint64_t page)
{
    return (const char *)uc_word(region, page) +
           (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? sizeof(uint32_t) : 0);
}

void uc_signal_event(const ucache *cache)
{
    const int event_fd = cache->event_fd;
    if (event_fd >= 0)
        uc_os_signal_event(event_fd);
}

/* Every change that can end a wait goes through here. */
static bool uc_state_cas_and_wake(ucache_region *region, uint64_t page, uint64_t *seen, uint64_t next)
{
    const uint64_t before = *seen;
    if (!(before & UCACHE_STATE_WAITERS))
        return uc_state_cas(region, page, seen, next);
    /* Once its last guard is released, the region may be unmapped. */
    ucache *const cache = region->cache;
    const void *const futex = uc_futex_of(region, page);
    if (uc_state_is_latched(before) && !(before & UCACHE_STATE_PINS))
        cache->slots[region->slot].releases++;
    if (!uc_state_cas(region, page, seen, next & ~UCACHE_STATE_WAITERS))
        return false;
    uc_os_futex_wake(futex, INT32_MAX);
    uc_signal_event(cache);
    return true;
}

/* Clears bits that the caller owns, adds `add`, and returns the new state. */
static uint64_t uc_state_release(ucache_region *region, uint64_t page, uint64_t owned, uint64_t add)
{
    uint64_t seen = uc_state_of(region, page);
    do
        UCACHE_ASSERT(I3, (seen & owned) == owned);
    while (!uc_state_cas_and_wake(region, page, &seen, (seen & ~owned) + add));
    return (seen & ~owned) + add;
}

/* ---- Users ---- */

bool uc_state_use(ucache_region *region, uint64_t page, uint64_t seen, uint64_t cleared_marks, uint64_t hold)
{
    UCACHE_ASSERT(I5, hold != UCACHE_STATE_EXCLUSIVE || !(seen & uc_state_conflicts(true)));
    UCACHE_ASSERT(I4, !hold || ((seen & UCACHE_STATE_RESIDENT) && !uc_state_is_claimed(seen)));
    const uint64_t next = (seen & ~cleared_marks) + hold;
    return next == seen /* I1 */ || uc_state_cas(region, page, &seen, next);
}

bool uc_state_upgrade(ucache_region *region, uint64_t page, uint64_t seen)
{
    UCACHE_ASSERT(I5,
                  !(seen & UCACHE_STATE_CLAIMED) && (seen & UCACHE_STATE_SHARERS) <= UCACHE_STATE_ONE_SHARER);
    return uc_state_cas(region, page, &seen, (seen & ~UCACHE_STATE_SHARERS) | UCACHE_STATE_EXCLUSIVE);
}

uint64_t uc_state_release_exclusive(ucache_region *region, uint64_t page, uint64_t next_hold)
{
    return uc_state_release(region, page, UCACHE_STATE_EXCLUSIVE, UCACHE_STATE_ONE_VERSION + next_hold);
}

/* Only the last sharer frees anyone. A guard that is released twice may find none. */
uint64_t uc_state_release_shared(ucache_region *region, uint64_t page)
{
    uint64_t seen = uc_state_of(region, page);
    while (seen & UCACHE_STATE_SHARERS) {
        const uint64_t next = seen - UCACHE_STATE_ONE_SHARER;
        if (next & UCACHE_STATE_SHARERS ? uc_state_cas(region, page, &seen, next)
                                        : uc_state_cas_and_wake(region, page, &seen, next))
            return next;
    }
    return seen;
}

bool uc_state_unpin(ucache_region *region, uint64_t page, uint64_t seen)
{
    if ((seen & UCACHE_STATE_PINS) == UCACHE_STATE_ONE_PIN)
        region->cache->slots[region->slot].releases++;
    return uc_state_cas(region, page, &seen, seen - UCACHE_STATE_ONE_PIN);
}

bool uc_state_mark(ucache_region *region, uint64_t page, uint64_t seen)
{
    return uc_state_cas(region, page, &seen, seen | UCACHE_STATE_MARKED);
}

bool uc_state_set_dirty(ucache_region *region, uint64_t page, uint64_t seen)
{
    UCACHE_ASSERT(I5, (seen & UCACHE_STATE_PRESENT) == UCACHE_STATE_RESIDENT);
    return uc_state_cas(region, page, &seen, seen | UCACHE_STATE_DIRTY);
}

/* ---- Loads ---- */

bool uc_state_claim_for_load(ucache_region *region, uint64_t page)
{
    for (uint64_t seen = uc_state_of(region, page); uc_state_is_evicted(seen);) {
        const uint64_t version =
            seen & UCACHE_STATE_VERSION ? seen & UCACHE_STATE_VERSION : region->table.version_floor;
        if (uc_state_cas(region, page, &seen, version | UCACHE_STATE_CLAIMED))
            return true;
    }
    return false;
}

void uc_state_publish_loaded(ucache_region *region, uint64_t page, uint64_t bits)
{
    UCACHE_ASSERT(I11, uc_page_exists(region, page));
    uc_state_release(region, page, UCACHE_STATE_CLAIMED, UCACHE_STATE_RESIDENT + bits);
}

void uc_state_publish_evicted(ucache_region *region, uint64_t page, int load_error)
{
    uint64_t error_bits = (uint64_t)-load_error * UCACHE_STATE_ONE_SHARER;
    if (error_bits & ~UCACHE_STATE_SHARERS)
        error_bits = EIO * UCACHE_STATE_ONE_SHARER;
    uint64_t seen = uc_state_of(region, page);
    UCACHE_ASSERT(I9, uc_state_is_claimed(seen) || region->closing);
    /* Version zero is kept for words that have been given back. */
    const uint64_t version =
        uc_max((seen & UCACHE_STATE_VERSION) + UCACHE_STATE_ONE_VERSION, UCACHE_STATE_ONE_VERSION);
    UCACHE_ASSERT(I2, !uc_state_same_version(version, seen));
    while (!uc_state_cas_and_wake(region, page, &seen, version | error_bits))
        continue;
}

int uc_state_load_error(uint64_t state)
{
    return -(int)((state & UCACHE_STATE_SHARERS) / UCACHE_STATE_ONE_SHARER);
}

bool uc_state_clear_load_error(ucache_region *region, uint64_t page, uint64_t seen)
{
    return uc_state_cas(region, page, &seen, seen & ~UCACHE_STATE_SHARERS);
}

/* ---- Writes and evictions ---- */

bool uc_state_claim_for_write(ucache_region *region, uint64_t page, uint64_t seen)
{
    UCACHE_ASSERT(I5, (seen & (UCACHE_STATE_DIRTY | UCACHE_STATE_CLAIMED)) == UCACHE_STATE_DIRTY);
    return uc_state_cas(region, page, &seen, seen | UCACHE_STATE_IO);
}

void uc_state_end_write(ucache_region *region, uint64_t page, bool is_clean)
{
    UCACHE_ASSERT(I5, !(uc_state_of(region, page) & UCACHE_STATE_EXCLUSIVE));
    uc_state_release(region, page, UCACHE_STATE_IO | (is_clean ? UCACHE_STATE_DIRTY : 0), 0);
}

bool uc_state_claim_for_eviction(ucache_region *region, uint64_t page, uint64_t seen)
{
    UCACHE_ASSERT(I5, (seen & UCACHE_STATE_PRESENT) == UCACHE_STATE_RESIDENT && !uc_state_is_held(seen));
    return uc_state_cas(region, page, &seen, seen | UCACHE_STATE_CLAIMED);
}

void uc_state_unclaim(ucache_region *region, uint64_t page, bool changed)
{
    uc_state_release(region, page, UCACHE_STATE_CLAIMED, changed ? UCACHE_STATE_ONE_VERSION : 0);
}

/* ---- Waiters ---- */

static uint64_t uc_state_with_waiter(uint64_t seen, bool starving)
{
    return seen | UCACHE_STATE_WAITERS | (starving && (seen & UCACHE_STATE_RESIDENT) ? UCACHE_STATE_WANTED : 0);
}

bool uc_state_add_waiter(ucache_region *region, uint64_t page, uint64_t seen, bool starving)
{
    UCACHE_ASSERT(I3, !uc_state_is_evicted(seen));
    const uint64_t next = uc_state_with_waiter(seen, starving);
    return next == seen ? uc_state_of(region, page) == seen : uc_state_cas(region, page, &seen, next);
}

void uc_state_sleep(const ucache_region *region, uint64_t page, uint64_t seen, bool starving,
                    uint64_t timeout_ns)
{
    uc_os_futex_wait(uc_futex_of(region, page), (uint32_t)uc_state_with_waiter(seen, starving), timeout_ns);
}

void uc_state_pass_turn(ucache_region *region, uint64_t page, bool still_wanted)
{
    const uint64_t cleared = UCACHE_STATE_WAITERS | (still_wanted ? 0 : UCACHE_STATE_WANTED);
    uint64_t seen = uc_state_of(region, page);
    while ((seen & cleared) && !uc_state_cas_and_wake(region, page, &seen, seen & ~cleared))
        continue;
}

void uc_state_simulate(ucache_region *region, uint64_t page, uint64_t state)
{
    region->head.states[page] = state;
}
