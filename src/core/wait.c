/* Sleeping on a state word and waking its sleepers; whose turn it is; and a thread that waits for itself. */
#include "core.h"

enum {
    UC_SPINS = 100,
    UC_STARVING_NS = UC_MILLISECOND,
    UC_GIVE_WAY_NS = 20 * UC_MILLISECOND,
    /* Not at once: the thread may have handed its guard to another, which is about to release it. */
    UC_DEADLOCK_NS = UC_SECOND,
    UC_REMEMBERED_LATCHES = 32,
};

/* Only a hint. The oldest latches are forgotten, and one released by another thread stays until its page's
 * version moves. */
static _Thread_local struct {
    size_t count;
    struct {
        const uint64_t *word;
        uint64_t state;
    } latches[UC_REMEMBERED_LATCHES];
} uc_own;

static void uc_forget_at(size_t index)
{
    uc_own.count--;
    for (size_t i = index; i < uc_own.count; i++)
        uc_own.latches[i] = uc_own.latches[i + 1];
}

void uc_remember_latch(const uint64_t *word, uint64_t state)
{
    if (uc_own.count == UC_REMEMBERED_LATCHES)
        uc_forget_at(0);
    uc_own.latches[uc_own.count].word = word;
    uc_own.latches[uc_own.count++].state = state;
}

void uc_forget_latch(const uint64_t *word)
{
    for (size_t i = uc_own.count; i-- > 0;)
        if (uc_own.latches[i].word == word) {
            uc_forget_at(i);
            return;
        }
}

static bool uc_holds_latch(const uint64_t *word, uint64_t state)
{
    for (size_t i = 0; i < uc_own.count; i++)
        if (uc_own.latches[i].word == word && uc_state_same_version(uc_own.latches[i].state, state))
            return uc_state_is_latched(state);
    return false;
}

/* The half of the word that holds the flags. Every change that ends a wait changes it. */
static const void *uc_futex_of(const uint64_t *word)
{
    return (const char *)word + (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? sizeof(uint32_t) : 0);
}

/* Each waiter gives way for one writer's turn, so readers and writers alternate. Never for ever, and only
 * briefly if it holds latches: the starving thread may be waiting for this one, through others. */
bool uc_must_give_way(const ucache_region *region, uint64_t page, uint64_t state, const uc_waiter *waiter)
{
    if (!(state & UCACHE_STATE_WANTED) || waiter->insisted || uc_holds_latch(uc_word(region, page), state))
        return false;
    if (!waiter->since_ns)
        return true;
    if (!uc_state_same_version(state, waiter->first_state))
        return false;
    return uc_os_now_ns() - waiter->since_ns < (uc_own.count ? UC_GIVE_WAY_NS : UC_DEADLOCK_NS);
}

int uc_wait(ucache_region *region, uint64_t page, uint64_t seen, uc_urge urge, uc_waiter *waiter)
{
    uint64_t *const word = uc_word(region, page);
    if (!(seen & UCACHE_STATE_IO) && waiter->spins < UC_SPINS) {
        waiter->spins++;
        uc_os_pause();
        return 0;
    }
    const uint64_t now_ns = uc_os_now_ns();
    if (!waiter->since_ns) {
        waiter->since_ns = now_ns;
        waiter->first_state = seen;
    }
    const uint64_t waited_ns = now_ns - waiter->since_ns;
    const bool own = seen & UCACHE_STATE_IO ? uc_inside(region->cache, region) : uc_holds_latch(word, seen);
    if (own && waited_ns > UC_DEADLOCK_NS)
        return UCACHE_FAIL(-EDEADLK, "this thread waits for page %" PRIu64 " of %s, which it holds itself%s",
                           page, region->name,
                           seen & UCACHE_STATE_IO ? " around a hook or store call"
                                                  : "; release the guard first");
    uint64_t bits = UCACHE_STATE_WAITERS;
    if (uc_state_is_latched(seen) &&
        (urge == UC_WAIT_INSISTING || (urge == UC_WAIT_IN_TURN && waited_ns > UC_STARVING_NS)))
        bits |= UCACHE_STATE_WANTED;
    if ((seen & bits) != bits && !uc_state_swap(word, &seen, seen | bits))
        return 0;
    waiter->insisted |= (bits & UCACHE_STATE_WANTED) != 0;
    const bool timed = own || ((seen & UCACHE_STATE_WANTED) && !waiter->insisted);
    uc_os_futex_wait(uc_futex_of(word), (uint32_t)(seen | bits), timed ? UC_GIVE_WAY_NS : 0);
    return 0;
}

/* Others may have been insisting too. They wake, and say so again. */
void uc_wait_end(ucache_region *region, uint64_t page, const uc_waiter *waiter)
{
    if (!waiter->insisted)
        return;
    uint64_t *const word = uc_word(region, page);
    uint64_t seen = uc_state_load(word);
    while ((seen & UCACHE_STATE_WANTED) && !uc_state_publish(region, word, &seen, seen & ~UCACHE_STATE_WANTED))
        continue;
}

int uc_wait_for_io(ucache_region *region, uint64_t page, uint64_t *state)
{
    uc_waiter waiter = {0};
    int error = 0;
    while (!error && ((*state = uc_peek(region, page)) & UCACHE_STATE_IO))
        error = uc_wait(region, page, *state, UC_WAIT_QUIETLY, &waiter);
    return error;
}

void uc_signal_event(const ucache *cache)
{
    const int event_fd = cache->event_fd;
    if (event_fd >= 0)
        uc_os_signal_event(event_fd);
}

bool uc_state_publish(const ucache_region *region, uint64_t *word, uint64_t *seen, uint64_t next)
{
    const bool waiters = *seen & UCACHE_STATE_WAITERS;
    const ucache *const cache = region->cache; /* once its last guard is released, the region may be unmapped */
    if (!uc_state_swap(word, seen, next & ~UCACHE_STATE_WAITERS))
        return false;
    if (waiters) {
        uc_os_futex_wake(uc_futex_of(word), INT32_MAX);
        uc_signal_event(cache);
    }
    return true;
}

uint64_t uc_state_release(const ucache_region *region, uint64_t page, uint64_t clear, uint64_t add)
{
    uint64_t *const word = uc_word(region, page);
    uint64_t seen = uc_state_load(word);
    while (!uc_state_publish(region, word, &seen, (seen & ~clear) + add))
        continue;
    return (seen & ~clear) + add;
}
