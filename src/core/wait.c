/* Sleeping on a state word, and finding that a thread waits for itself. */
#include "core.h"

enum {
    UC_SPINS = 100,
    /* A thread that holds anything gives way only briefly: the starving one may be waiting for it. */
    UC_HOLDER_GIVES_WAY_NS = 20 * UC_MILLISECOND,
    /* Not at once: the thread may have handed its guard to another, which is about to release it. */
    UC_DEADLOCK_NS = UC_SECOND,
    UC_DEADLOCK_CHECK_NS = UC_DEADLOCK_NS / 4,
};

static uint64_t uc_waited_ns(uc_waiter *waiter)
{
    const uint64_t now_ns = uc_os_now_ns();
    if (!waiter->since_ns)
        waiter->since_ns = now_ns;
    return now_ns - waiter->since_ns;
}

static int uc_sleep_for_io(uc_waiter *waiter, uint64_t seen)
{
    ucache_region *const region = waiter->region;
    const bool inside = uc_inside(region->cache, region);
    if (inside && uc_waited_ns(waiter) > UC_DEADLOCK_NS)
        return UCACHE_FAIL(-EDEADLK,
                           "this thread waits for page %" PRIu64
                           " of %s, which it holds itself around a hook or store call",
                           waiter->page, region->name);
    if (uc_state_add_waiter(region, waiter->page, seen, false))
        uc_state_sleep(region, waiter->page, seen, false, inside ? UC_DEADLOCK_CHECK_NS : 0);
    return UC_RETRY;
}

/* Sharers who overlap would never wake a writer, so it starves from the start. */
static int uc_sleep_for_latch(uc_waiter *waiter, uint64_t seen)
{
    ucache_region *const region = waiter->region;
    if (waiter->tries < UC_SPINS) {
        waiter->tries++;
        uc_os_pause();
        return UC_RETRY;
    }
    const uint64_t waited_ns = uc_waited_ns(waiter);
    if (waited_ns > UC_DEADLOCK_NS && uc_thread_holds(uc_word(region, waiter->page)))
        return UCACHE_FAIL(-EDEADLK,
                           "this thread waits for page %" PRIu64
                           " of %s, which it holds itself; release the guard first",
                           waiter->page, region->name);
    const bool starving = waiter->starving || waited_ns > UC_STARVING_NS || (seen & UCACHE_STATE_SHARERS);
    if (starving ? uc_turn_ask(waiter, seen, true, false) == -EAGAIN
                 : uc_state_add_waiter(region, waiter->page, seen, false))
        uc_state_sleep(region, waiter->page, seen, starving,
                       waited_ns > UC_DEADLOCK_NS ? 0
                       : starving                 ? UC_DEADLOCK_CHECK_NS
                                                  : UC_STARVING_NS);
    return UC_RETRY;
}

static int uc_give_way(uc_waiter *waiter, uint64_t seen)
{
    ucache_region *const region = waiter->region;
    const uint64_t waited_ns = uc_waited_ns(waiter);
    if (waited_ns > UC_GIVE_WAY_NS || uc_thread_holds(uc_word(region, waiter->page)) ||
        (waited_ns > UC_HOLDER_GIVES_WAY_NS && (uc_thread_holds(NULL) || uc_inside(region->cache, NULL))))
        return 0;
    const int result = uc_turn_ask(waiter, seen, waited_ns > UC_STARVING_NS, true);
    if (result == -EAGAIN)
        uc_state_sleep(region, waiter->page, seen, waiter->starving, UC_HOLDER_GIVES_WAY_NS);
    return result ? UC_RETRY : 0;
}

int uc_wait(uc_waiter *waiter, uint64_t seen, uint64_t conflicts)
{
    if (!(seen & conflicts))
        return seen & UCACHE_STATE_WANTED ? uc_give_way(waiter, seen) : 0;
    return seen & UCACHE_STATE_IO ? uc_sleep_for_io(waiter, seen) : uc_sleep_for_latch(waiter, seen);
}

int uc_wait_for_io(ucache_region *region, uint64_t page, uint64_t *state)
{
    uc_waiter waiter = {.region = region, .page = page};
    while ((*state = uc_peek(region, page)) & UCACHE_STATE_IO) {
        const int result = uc_sleep_for_io(&waiter, *state);
        if (result < 0)
            return result;
    }
    return 0;
}
