/* Serving one fault on behalf of the thread that took it: with its readahead, inside its hooks, and so that it
 * gets through. A fault waits for I/O and for room, but never for a latch, which its own thread may hold. */
#include "faults.h"

enum {
    UC_REPEATS_BEFORE_GRACE = 2,
    UC_GRACE_STEP_NS = UC_MILLISECOND,
    UC_GRACE_MAX_NS = 50 * UC_MILLISECOND,
    UC_ROOM_PATIENCE_NS = UC_SECOND, /* a fault cannot return -ENOBUFS, and most latches are brief */
};

void uc_faults_enter_callout(uc_callout *callout)
{
    callout->thread = uc_os_thread_id();
    uc_fault_stripe *const stripe = uc_stripe_of_thread(callout->cache->faults, callout->thread);
    pthread_mutex_lock(&stripe->thread_mutex);
    callout->next = stripe->callouts;
    stripe->callouts = callout;
    pthread_mutex_unlock(&stripe->thread_mutex);
}

void uc_faults_leave_callout(const uc_callout *callout)
{
    uc_fault_stripe *const stripe = uc_stripe_of_thread(callout->cache->faults, callout->thread);
    pthread_mutex_lock(&stripe->thread_mutex);
    uc_callout **link = &stripe->callouts;
    while (*link != callout)
        link = &(*link)->next;
    *link = callout->next;
    pthread_mutex_unlock(&stripe->thread_mutex);
}

/* Whether the thread is inside a hook or a store, and whose: `region` if it is inside any of that one's. */
static bool uc_find_callout(const ucache_region *region, pid_t thread, const ucache_region **host)
{
    uc_fault_stripe *const stripe = uc_stripe_of_thread(region->faults, thread);
    bool found = false;
    pthread_mutex_lock(&stripe->thread_mutex);
    for (const uc_callout *callout = stripe->callouts; callout; callout = callout->next)
        if (callout->thread == thread && (!found || callout->region == region)) {
            *host = callout->region;
            found = true;
        }
    pthread_mutex_unlock(&stripe->thread_mutex);
    return found;
}

static void uc_copy_faulter(uc_faults *faults, pid_t thread, uc_faulter *copy, bool back)
{
    _Static_assert(UC_FAULTERS % UC_FAULT_STRIPES == 0, "one mutex guards each record");
    uc_faulter *const record = &faults->faulters[(uint32_t)thread % UC_FAULTERS];
    pthread_mutex_lock(&uc_stripe_of_thread(faults, thread)->thread_mutex);
    if (back)
        *record = *copy;
    else
        *copy = record->thread == thread ? *record : (uc_faulter){.thread = thread};
    pthread_mutex_unlock(&uc_stripe_of_thread(faults, thread)->thread_mutex);
}

bool uc_page_has_grace(const ucache_region *region, uint64_t page)
{
    const uc_faults *const faults = region->faults;
    for (size_t i = 0; i < UC_ACCESS_PAGES; i++)
        if (faults->graced[i] == uc_page_data(region, page))
            return uc_os_now_ns() < faults->grace_until_ns;
    return false;
}

/* One instruction may need several pages at once, and loading each may evict another, for ever. So a thread
 * that keeps missing the same pages has them spared for a while. One thread at a time, so that they fit. */
static void uc_note_miss(uc_faults *faults, uc_faulter *faulter, const char *data)
{
    size_t age = 0;
    while (age < UC_ACCESS_PAGES - 1 && faulter->recent[age] != data)
        age++;
    const bool was_starving = faulter->repeats >= UC_REPEATS_BEFORE_GRACE;
    faulter->repeats = faulter->recent[age] == data ? faulter->repeats + 1 : 0;
    for (; age; age--)
        faulter->recent[age] = faulter->recent[age - 1];
    faulter->recent[0] = data;
    if (!was_starving && faulter->repeats < UC_REPEATS_BEFORE_GRACE)
        return;
    const uint64_t now_ns = uc_os_now_ns();
    pthread_mutex_lock(&faults->mutex);
    if (faults->graced_thread == faulter->thread || now_ns >= faults->grace_until_ns) {
        faults->graced_thread = faulter->thread;
        faults->grace_until_ns =
            now_ns + uc_min((uint64_t)faulter->repeats * UC_GRACE_STEP_NS, UC_GRACE_MAX_NS);
        for (size_t i = 0; i < UC_ACCESS_PAGES; i++)
            faults->graced[i] = faulter->recent[i];
    }
    pthread_mutex_unlock(&faults->mutex);
}

/* Returns 0, UC_RETRY or an error. */
static int uc_fault_try(ucache_region *region, uint64_t page, bool is_store, uc_faulter *faulter)
{
    uint64_t seen;
    int result = uc_wait_for_io(region, page, &seen);
    if (result)
        return result;
    if (uc_state_is_evicted(seen)) {
        uc_note_miss(region->faults, faulter, uc_page_data(region, page));
        if (!(result = uc_load_page(region, page, is_store ? UCACHE_EXCLUSIVE : UCACHE_SHARED, 0)))
            uc_record(region, page);
    } else {
        result = ucache_ensure_cached_slow(region, page, 1); /* it counts as a use */
    }
    return result || !is_store ? result : uc_unprotect_for_fault(region, page);
}

static int uc_fault_resolve(ucache_region *region, const uc_fault *fault)
{
    const uint64_t page = (uint64_t)(fault->address - region->head.memory) / region->head.page_size;
    int result = fault->is_store ? uc_check_writable(region) : 0;
    if (!result && !uc_page_exists(region, page)) /* as under mmap, the file may have been grown from outside */
        result = uc_adopt_store_size(region, true);
    if (result)
        return result;
    uc_faulter faulter;
    uc_copy_faulter(region->faults, fault->thread, &faulter, false);
    uc_readahead_follow(&faulter.streams);
    const uint64_t give_up_at_ns = uc_os_now_ns() + UC_ROOM_PATIENCE_NS;
    do
        result = region->closing ? UCACHE_FAIL(-ESHUTDOWN, "%s is being unmapped", region->name)
                                 : uc_fault_try(region, page, fault->is_store, &faulter);
    while (result == UC_RETRY || (result == -ENOBUFS && uc_os_now_ns() < give_up_at_ns));
    uc_readahead_follow(NULL);
    uc_copy_faulter(region->faults, fault->thread, &faulter, true);
    return result;
}

int uc_fault_serve(ucache_region *region, const uc_fault *fault, bool is_last_handler)
{
    const ucache_region *host = NULL;
    int error = 0;
    if (!uc_find_callout(region, fault->thread, &host)) {
        if (is_last_handler)
            uc_os_sleep(100 * UC_MICROSECOND); /* it will fault again */
        else
            error = uc_fault_resolve(region, fault);
    } else if (host == region) {
        error = UCACHE_FAIL(-EDEADLK, "a hook or the store of %s touched that region's own memory, at %p",
                            region->name, (void *)fault->address);
    } else {
        /* The thread may hold claims, so room is made for it as it would be inside its hook. */
        uc_callout callout;
        uc_callout_begin(&callout, region->cache, host);
        error = uc_fault_resolve(region, fault);
        uc_callout_end(&callout);
    }
    return error;
}
