/* Who gets a contended page next (I3). Anyone may take a free latch, which is fast, until a waiter starves.
 * That waiter joins a queue and sets WANTED, and from then on the page goes by age.
 *
 * A NOWAIT latch leaves no thread behind, so a poller stands in the queue for it. Its caller may never come
 * back, so the cache's timer prompts it to try again, and drops a poller that does not. */
#include "core.h"

#include <stdlib.h>

enum {
    UC_TRIES_BEFORE_STARVING = 3, /* so that a try-lock which fails once holds nobody up */
    UC_TRIES_OF_SLOW_POLLER = 8,  /* the page is kept longer for it, so it must show that it needs the page */
    UC_PROMPT_NS = 10 * UC_MILLISECOND,
    UC_LEAST_LEASE_NS = 50 * UC_MILLISECOND,
    UC_MOST_LEASE_NS = 500 * UC_MILLISECOND,
};

static uc_turn_queue *uc_turn_queue_of(const ucache_region *region, uint64_t page)
{
    return &region->cache->turn_queues[(page + region->slot * UINT64_C(17)) % UC_LOCK_STRIPES];
}

static bool uc_same_page(const uc_waiter *a, const uc_waiter *b)
{
    return a->region == b->region && a->page == b->page;
}

static bool uc_has_senior(const uc_turn_queue *queue, const uc_waiter *waiter)
{
    for (const uc_waiter *other = queue->waiters; other; other = other->next)
        if (other->starving && uc_same_page(other, waiter) && (other->exclusive || waiter->exclusive) &&
            other->since_ns < waiter->since_ns)
            return true;
    return false;
}

static void uc_turn_join(uc_turn_queue *queue, uc_waiter *waiter)
{
    waiter->next = queue->waiters;
    queue->waiters = waiter;
    queue->pollers += waiter->polls;
}

static void uc_turn_leave(uc_turn_queue *queue, uc_waiter *waiter)
{
    bool still_wanted = false;
    for (uc_waiter **link = &queue->waiters; *link;)
        if (*link == waiter) {
            *link = waiter->next;
        } else {
            still_wanted |= (*link)->starving && uc_same_page(*link, waiter);
            link = &(*link)->next;
        }
    if (waiter->starving)
        uc_state_pass_turn(waiter->region, waiter->page, still_wanted);
    waiter->starving = false;
    queue->pollers -= waiter->polls;
}

static void uc_poller_drop(uc_turn_queue *queue, uc_waiter *poller)
{
    uc_turn_leave(queue, poller);
    free(poller);
}

/* WAITERS is set under the queue's mutex, so a senior that leaves afterwards wakes this waiter. */
static int uc_turn_decide(const uc_turn_queue *queue, const uc_waiter *waiter, uint64_t seen, bool gives_way)
{
    if (!(seen & uc_state_conflicts(waiter->exclusive)) && !(gives_way && uc_has_senior(queue, waiter)))
        return 0;
    return uc_state_add_waiter(waiter->region, waiter->page, seen, waiter->starving) ? -EAGAIN : UC_RETRY;
}

int uc_turn_ask(uc_waiter *waiter, uint64_t seen, bool starving, bool gives_way)
{
    uc_turn_queue *const queue = uc_turn_queue_of(waiter->region, waiter->page);
    pthread_mutex_lock(&queue->mutex);
    if (starving && !waiter->starving) {
        waiter->starving = true;
        uc_turn_join(queue, waiter);
    }
    const int result = uc_turn_decide(queue, waiter, seen, gives_way);
    pthread_mutex_unlock(&queue->mutex);
    return result;
}

void uc_turn_end(uc_waiter *waiter)
{
    if (!waiter->starving)
        return;
    uc_turn_queue *const queue = uc_turn_queue_of(waiter->region, waiter->page);
    pthread_mutex_lock(&queue->mutex);
    uc_turn_leave(queue, waiter);
    pthread_mutex_unlock(&queue->mutex);
}

/* This thread's poller for that page and mode. */
static uc_waiter *uc_find_poller(const uc_turn_queue *queue, const uc_waiter *like)
{
    uc_waiter *poller = queue->waiters;
    while (poller && !(poller->polls && uc_same_page(poller, like) && poller->exclusive == like->exclusive &&
                       pthread_equal(poller->thread, pthread_self())))
        poller = poller->next;
    return poller;
}

static bool uc_poller_gives_way(const uc_waiter *poller, uint64_t now_ns)
{
    return now_ns - poller->since_ns < UC_GIVE_WAY_NS;
}

int uc_turn_poll(ucache_region *region, uint64_t page, bool exclusive, uint64_t seen)
{
    uc_turn_queue *const queue = uc_turn_queue_of(region, page);
    pthread_mutex_lock(&queue->mutex);
    const uint64_t now_ns = uc_os_now_ns();
    uc_waiter first_try = {.region = region,
                           .page = page,
                           .exclusive = exclusive,
                           .polls = true,
                           .thread = pthread_self(),
                           .since_ns = now_ns,
                           .tried_ns = now_ns};
    uc_waiter *poller = uc_find_poller(queue, &first_try);
    if (!poller && (poller = uc_os_allocate(sizeof *poller))) {
        *poller = first_try;
        uc_turn_join(queue, poller);
    }
    /* With no record of when it came, it could give way for ever. */
    const bool gives_way = poller && uc_poller_gives_way(poller, now_ns);
    if (!poller)
        poller = &first_try;
    poller->lease_ns = uc_min(uc_max(2 * (now_ns - poller->tried_ns), UC_LEAST_LEASE_NS), UC_MOST_LEASE_NS);
    const uint32_t enough_tries =
        poller->lease_ns > UC_LEAST_LEASE_NS ? UC_TRIES_OF_SLOW_POLLER : UC_TRIES_BEFORE_STARVING;
    poller->starving |= poller->tries + 1 >= enough_tries && now_ns - poller->since_ns > UC_STARVING_NS;
    poller->tried_ns = now_ns;
    poller->prompted = false;
    const int result = uc_turn_decide(queue, poller, seen, gives_way);
    poller->tries += result == -EAGAIN && poller->tries < UC_TRIES_OF_SLOW_POLLER;
    pthread_mutex_unlock(&queue->mutex);
    uc_timer_arm(region->cache);
    return result;
}

void uc_turn_end_poll(ucache_region *region, uint64_t page, bool exclusive)
{
    uc_turn_queue *const queue = uc_turn_queue_of(region, page);
    if (!atomic_load_explicit(&queue->pollers, memory_order_relaxed))
        return;
    pthread_mutex_lock(&queue->mutex);
    uc_waiter *const poller =
        uc_find_poller(queue, &(uc_waiter){.region = region, .page = page, .exclusive = exclusive});
    if (poller)
        uc_poller_drop(queue, poller);
    pthread_mutex_unlock(&queue->mutex);
}

/* Returns whether its caller is to be prompted. That is in no hurry while the poller keeps nobody out, and the
 * release of an exclusive latch will prompt it anyway. */
static bool uc_poller_tick(uc_turn_queue *queue, uc_waiter *poller, uint64_t now_ns)
{
    const uint64_t state = uc_state_of(poller->region, poller->page), silent_ns = now_ns - poller->tried_ns;
    const bool can_wait = !poller->starving && (state & UCACHE_STATE_EXCLUSIVE);
    const bool lapsed = silent_ns > (poller->starving ? poller->lease_ns : UC_MOST_LEASE_NS);
    const bool prompts = !poller->prompted && (state & UCACHE_STATE_WAITERS) &&
                         silent_ns > (can_wait ? UC_MOST_LEASE_NS / 2 : UC_PROMPT_NS);
    poller->prompted |= prompts;
    if (lapsed)
        uc_poller_drop(queue, poller);
    return prompts;
}

bool uc_turns_tick(ucache *cache)
{
    bool prompts = false, any = false;
    for (uc_turn_queue *queue = cache->turn_queues; queue < cache->turn_queues + UC_LOCK_STRIPES; queue++) {
        if (!queue->pollers)
            continue;
        pthread_mutex_lock(&queue->mutex);
        const uint64_t now_ns = uc_os_now_ns();
        for (uc_waiter *waiter = queue->waiters, *next; waiter; waiter = next) {
            next = waiter->next;
            prompts |= waiter->polls && uc_poller_tick(queue, waiter, now_ns);
        }
        pthread_mutex_unlock(&queue->mutex);
        any = true;
    }
    if (prompts)
        uc_signal_event(cache);
    return any;
}

void uc_turns_drop_polls(ucache *cache, const ucache_region *region)
{
    for (uc_turn_queue *queue = cache->turn_queues; queue < cache->turn_queues + UC_LOCK_STRIPES; queue++) {
        pthread_mutex_lock(&queue->mutex);
        for (uc_waiter *waiter = queue->waiters, *next; waiter; waiter = next) {
            next = waiter->next;
            if (waiter->polls && (!region || waiter->region == region))
                uc_poller_drop(queue, waiter);
        }
        pthread_mutex_unlock(&queue->mutex);
    }
}
