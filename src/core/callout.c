/* Knowing when a thread is inside a hook or a store, and so may hold claims. */
#include "core.h"

static _Thread_local const uc_callout *uc_innermost_callout;

static uc_callout_stripe *uc_callout_stripe_of(ucache *cache, pid_t thread)
{
    return &cache->callout_stripes[(uint32_t)thread % UC_LOCK_STRIPES];
}

/* Another thread serves this one's faults, and has to know where it is. */
void uc_callout_begin(uc_callout *callout, ucache *cache, ucache_region *region)
{
    *callout = (uc_callout){.outer = uc_innermost_callout, .cache = cache, .region = region};
    uc_innermost_callout = callout;
    uc_memory_allow_faults();
    if (!uc_memory_takes_faults(&cache->memory))
        return;
    callout->thread = uc_faulting_thread_id();
    uc_callout_stripe *const stripe = uc_callout_stripe_of(cache, callout->thread);
    pthread_mutex_lock(&stripe->mutex);
    callout->next = stripe->callouts;
    stripe->callouts = callout;
    pthread_mutex_unlock(&stripe->mutex);
}

void uc_callout_end(const uc_callout *callout)
{
    uc_innermost_callout = callout->outer;
    if (!callout->thread)
        return;
    uc_callout_stripe *const stripe = uc_callout_stripe_of(callout->cache, callout->thread);
    pthread_mutex_lock(&stripe->mutex);
    uc_callout **link = &stripe->callouts;
    while (*link != callout)
        link = &(*link)->next;
    *link = callout->next;
    pthread_mutex_unlock(&stripe->mutex);
}

bool uc_inside(const ucache *cache, const ucache_region *region)
{
    for (const uc_callout *callout = uc_innermost_callout; callout; callout = callout->outer)
        if (callout->cache == cache && (!region || callout->region == region))
            return true;
    return false;
}

int uc_check_outside(const ucache *cache, const char *call)
{
    return uc_inside(cache, NULL)
               ? UCACHE_FAIL(-EDEADLK, "%s cannot be called from a hook or a store of its cache", call)
               : 0;
}

uint32_t uc_callouts_block(const ucache *cache, int32_t change)
{
    uint32_t depth = 0;
    for (const uc_callout *callout = uc_innermost_callout; callout; callout = callout->outer) {
        if (callout->cache != cache || (callout->outer && callout->outer->region == callout->region))
            continue;
        depth++;
        if (callout->region)
            callout->region->blocked_callouts += (uint32_t)change;
    }
    return depth;
}

bool uc_find_callout(ucache_region *region, pid_t thread, ucache_region **host)
{
    uc_callout_stripe *const stripe = uc_callout_stripe_of(region->cache, thread);
    bool found = false;
    pthread_mutex_lock(&stripe->mutex);
    for (const uc_callout *callout = stripe->callouts; callout; callout = callout->next)
        if (callout->thread == thread && (!found || callout->region == region)) {
            *host = callout->region;
            found = true;
        }
    pthread_mutex_unlock(&stripe->mutex);
    return found;
}
