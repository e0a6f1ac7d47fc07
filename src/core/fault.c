/* Serving a plain access that has faulted, on behalf of its thread: with that thread's readahead, and inside
 * its hooks. A fault waits for I/O and for room, but never for a latch, which its own thread may hold. */
#include "../policy/policy.h"
#include "core.h"

enum {
    UC_ROOM_PATIENCE_NS = UC_SECOND, /* a fault cannot return -ENOBUFS, and most latches are brief */
    UC_NESTED_CALLBACKS = 16,
};

static uint64_t uc_page_at_address(const ucache_region *region, const char *address)
{
    return (uint64_t)(address - region->head.memory) / region->head.page_size;
}

/* Returns 0, UC_RETRY or an error. */
static int uc_fault_try(ucache_region *region, uint64_t page, const uc_access *access)
{
    uint64_t seen = 0;
    int result =
        uc_page_exists(region, page) ? uc_wait_for_io(region, page, &seen) : uc_past_the_end(region, page);
    if (result)
        return result;
    if (uc_state_is_evicted(seen)) {
        uc_placement_count_miss(&region->placement, access);
        if (!(result = uc_load_page(region, page, access->is_store ? UCACHE_EXCLUSIVE : UCACHE_SHARED, 0)))
            uc_record(region, page);
    } else {
        result = ucache_ensure_cached_slow(region, page, 1); /* it counts as a use */
    }
    return result || !access->is_store ? result : uc_set_dirty_for_fault(region, page);
}

static int uc_fault_resolve(ucache_region *region, const uc_access *access)
{
    _Static_assert(sizeof(uc_streams) <= UC_ACCESS_NOTES_WORDS * sizeof(uint64_t), "the streams fit the notes");
    const uint64_t page = uc_page_at_address(region, access->address);
    int result = access->is_store ? uc_check_writable(region) : 0;
    if (!result && !uc_page_exists(region, page)) /* as under mmap, the file may have been grown from outside */
        result = uc_length_adopt_growth(region);
    if (result)
        return result;
    uc_streams streams;
    uc_readahead_follow(memcpy(&streams, access->notes, sizeof streams));
    const uint64_t give_up_at_ns = uc_os_now_ns() + UC_ROOM_PATIENCE_NS;
    do
        result = region->closing ? UCACHE_FAIL(-ESHUTDOWN, "%s is being unmapped", region->name)
                                 : uc_fault_try(region, page, access);
    while (result == UC_RETRY || (result == -ENOBUFS && uc_os_now_ns() < give_up_at_ns));
    uc_readahead_follow(NULL);
    memcpy(access->notes, &streams, sizeof streams);
    return result;
}

/* The last free handler serves only threads that others may be waiting for. */
static int uc_serve_access(void *owner, const uc_access *access)
{
    ucache_region *const region = owner, *host = NULL;
    if (!uc_find_callout(region, access->thread, &host)) {
        if (!access->on_last_handler)
            return uc_fault_resolve(region, access);
        uc_os_sleep(100 * UC_MICROSECOND); /* it will fault again */
        return 0;
    }
    if (host == region)
        return UCACHE_FAIL(-EDEADLK, "a hook or the store of %s touched that region's own memory, at %p",
                           region->name, (void *)access->address);
    /* The thread may hold claims, so room is made for it as it would be inside its hook. */
    uc_callout callout;
    uc_callout_begin(&callout, region->cache, host);
    const int error = uc_fault_resolve(region, access);
    uc_callout_end(&callout);
    return error;
}

static bool uc_report_access(void *owner, char *address, int error)
{
    ucache_region *const region = owner;
    uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "an access at %p failed: %s", (void *)address,
                 ucache_last_error());
    /* A callback that itself touches the region would otherwise be called without end. */
    if (!region->on_fault_error || (error == -EDEADLK && region->fault_callbacks >= UC_NESTED_CALLBACKS))
        return false;
    region->fault_callbacks++;
    uc_callout callout;
    uc_callout_begin(&callout, region->cache, region);
    const bool retry = region->on_fault_error(region->fault_context, region, address, error);
    uc_callout_end(&callout);
    region->fault_callbacks--;
    return retry;
}

/* The length stays put meanwhile, so a page past the end needs no claim. After -EDEADLK, what is in the way may
 * be the faulting thread's own, and would never go. */
static int uc_while_absent(void *owner, char *address, int error, int (*action)(const uc_placement *, char *))
{
    ucache_region *const region = owner;
    const uint64_t page = uc_page_at_address(region, address);
    int result = error == -EDEADLK ? error : 0;
    if (pthread_mutex_trylock(&region->length.mutex))
        return result;
    if (!uc_page_exists(region, page)) {
        result = action(&region->placement, address);
    } else {
        uc_span_use(region, page);
        if (uc_state_claim_for_load(region, page)) {
            result =
                error == -ERANGE ? 0 : action(&region->placement, address); /* the region has grown since */
            uc_state_publish_evicted(region, page, 0);
        }
        uc_span_leave(region, page);
    }
    pthread_mutex_unlock(&region->length.mutex);
    return result;
}

const uc_fault_calls *uc_region_fault_calls(void)
{
    static const uc_fault_calls calls = {uc_serve_access, uc_report_access, uc_while_absent};
    return &calls;
}
