/* The search of last resort: trying every page until one goes, and saying what is in the way if none does. */
#include "core.h"

enum { UC_SEARCH_PATIENCE = 64 };

static void uc_try_pages(ucache_region *region, uint64_t from, uint64_t end, size_t step, uc_eviction *eviction)
{
    uint64_t pages[UC_BATCH];
    for (size_t count; !uc_search_is_over(eviction) &&
                       (count = uc_table_find(region, &from, end, UCACHE_STATE_PRESENT, pages, step));)
        uc_evict_fallback(region, pages, count, eviction);
}

/* From the hand on, so that each search tries other pages of a store that fails on some. */
static void uc_try_every_page(ucache_region *region, uint64_t most_pages, uc_eviction *eviction)
{
    const uint64_t hand = region->hand, step = uc_min(uc_step_pages(region), most_pages);
    eviction->is_search = true;
    eviction->patience = UC_SEARCH_PATIENCE;
    uc_try_pages(region, hand, UINT64_MAX, step, eviction);
    uc_try_pages(region, 0, hand, step, eviction);
    eviction->is_search = false;
}

void uc_search_for_others(ucache_region *region)
{
    uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .own = region, .forced_failures = UC_FORCED_FAILURES};
    eviction.may_take_share = region->search_may_take_share;
    const uint64_t started_ns = uc_os_now_ns();
    uc_try_every_page(region, region->min_share_bytes ? uc_max(uc_spare_pages(region), 1) : UC_BATCH,
                      &eviction);
    if (eviction.failure.error)
        uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "%s", eviction.failure.message);
    pthread_mutex_lock(&region->failure_mutex);
    region->report = (uc_search_report){0};
    if (!eviction.freed_bytes)
        region->report =
            (uc_search_report){started_ns, eviction.failure.error ? uc_os_now_ns() + UC_WRITE_BACKOFF_NS : 0,
                               eviction.dirty_bytes, eviction.failure};
    pthread_mutex_unlock(&region->failure_mutex);
}

/* A miss trusts a report of failed writes for a while, so that not every miss has them tried again. */
static bool uc_read_report(ucache_region *region, const uc_search *search, uc_search_report *report)
{
    pthread_mutex_lock(&region->failure_mutex);
    *report = region->report;
    pthread_mutex_unlock(&region->failure_mutex);
    return report->started_ns >= search->started_ns ||
           (search->eviction.own && uc_os_now_ns() < report->good_until_ns);
}

/* Only a worker can tell whether another region's dirty pages can go. Until it has, they are in transit. */
static void uc_search_other_region(ucache_region *region, uint64_t most_pages, uc_search *search, bool *failed)
{
    uc_eviction *const eviction = &search->eviction;
    uc_search_report report;
    const bool reported = uc_read_report(region, search, &report);
    const uint64_t resident_bytes = uc_resident_bytes(region);
    if (!reported && resident_bytes && uc_dirty_bytes(region) >= resident_bytes)
        eviction->dirty_bytes = resident_bytes;
    else
        uc_try_every_page(region, most_pages, eviction);
    const uint64_t untried_bytes =
        eviction->dirty_bytes - (reported ? uc_min(eviction->dirty_bytes, report.unwritable_bytes) : 0);
    if (untried_bytes && !uc_search_is_over(eviction)) {
        region->search_may_take_share = eviction->may_take_share;
        uc_jobs_request(region, UC_JOB_SEARCH);
    }
    eviction->dirty_bytes -= untried_bytes;
    eviction->busy_bytes += untried_bytes;
    *failed = eviction->dirty_bytes && report.failure.error;
    search->trusts_refusals |= eviction->dirty_bytes && !*failed;
    if (*failed)
        uc_failure_record(&eviction->failure, report.failure.error, report.failure.message);
}

static uint64_t uc_present_bytes(const ucache_region *region)
{
    uint64_t pages[UC_BATCH], from = 0, bytes = 0;
    for (size_t count; (count = uc_find_present(region, &from, pages));)
        bytes += count * region->head.page_size;
    return bytes;
}

/* Whether one page has stayed under I/O for too long. */
static bool uc_store_stalls(ucache_region *region)
{
    uc_stall_probe *const probe = &region->probe;
    const uint64_t now_ns = uc_os_now_ns();
    pthread_mutex_lock(&region->failure_mutex);
    const uint64_t state = uc_peek(region, probe->page);
    if (!probe->since_ns || !(state & UCACHE_STATE_IO) || !uc_state_same_version(state, probe->state) ||
        ((state ^ probe->state) & (UCACHE_STATE_RESIDENT | UCACHE_STATE_EXCLUSIVE))) {
        uint64_t from = 0;
        probe->since_ns =
            uc_table_find(region, &from, UINT64_MAX, UCACHE_STATE_IO, &probe->page, 1) ? now_ns : 0;
        probe->state = uc_peek(region, probe->page);
    }
    const bool stalls = probe->since_ns && now_ns > probe->since_ns + UC_STALL_NS;
    pthread_mutex_unlock(&region->failure_mutex);
    return stalls;
}

void uc_search_region(ucache_region *region, uint64_t most_pages, uc_search *search)
{
    uc_eviction *const eviction = &search->eviction;
    uc_obstacles *const obstacles = &search->obstacles;
    /* A hook that misses must not set off its own region's hooks. */
    if (uc_inside(region->cache, region)) {
        *(region == eviction->own ? &obstacles->stuck_bytes : &obstacles->outer_bytes) +=
            uc_present_bytes(region);
        return;
    }
    obstacles->dropped_bytes += uc_counted(&region->dropped_bytes);
    obstacles->releases += region->cache->slots[region->slot].releases;
    eviction->held_bytes = eviction->dirty_bytes = eviction->busy_bytes = eviction->exempt_bytes = 0;
    bool failed = false;
    if (region == eviction->own) {
        uc_try_every_page(region, most_pages, eviction);
        failed = eviction->dirty_bytes && eviction->own_write_failed;
    } else {
        uc_search_other_region(region, most_pages, search, &failed);
    }
    if (uc_search_is_over(eviction))
        return;
    obstacles->stuck_bytes += eviction->held_bytes + eviction->dirty_bytes;
    obstacles->failed_bytes += failed ? eviction->dirty_bytes : 0;
    if (eviction->busy_bytes && region != eviction->own && uc_store_stalls(region))
        region->trouble = UC_STORE_STALLS;
    else if (failed)
        region->trouble = UC_WRITES_FAIL;
    else if (!eviction->busy_bytes)
        uc_trouble_ends(region);
    /* Two threads inside hooks must not each wait for the other's claims. */
    if (region->blocked_callouts && uc_inside(region->cache, NULL))
        obstacles->blocked_bytes += eviction->busy_bytes;
    else
        *(region->trouble ? &obstacles->stalled_bytes : &obstacles->transit_bytes) += eviction->busy_bytes;
}

bool uc_all_stalls_go_on(ucache *cache)
{
    bool any = false, all = true;
    for (uc_slot *slot = cache->slots; slot < cache->slots + cache->slot_count; slot++) {
        ucache_region *const region = uc_slot_visit(slot);
        if (!region)
            continue;
        if (region->trouble == UC_STORE_STALLS) {
            any = true;
            all &= uc_store_stalls(region);
        }
        uc_slot_leave(slot);
    }
    return any && all;
}

static bool uc_is_within_share(const ucache_region *region)
{
    return region->min_share_bytes && !uc_spare_pages(region);
}

void uc_search_above_shares(ucache *cache, uc_search *search)
{
    for (uc_slot *slot = cache->slots;
         slot < cache->slots + cache->slot_count && !uc_search_is_over(&search->eviction); slot++) {
        ucache_region *const region = uc_slot_visit(slot);
        if (!region)
            continue;
        if (!uc_is_within_share(region))
            uc_search_region(region, region->min_share_bytes ? uc_max(uc_spare_pages(region), 1) : UC_BATCH,
                             search);
        uc_slot_leave(slot);
    }
}

/* A smallest share gives way to pages that callers hold. It gives way neither to pages in transit nor to a
 * store in trouble, though its own region may then replace its pages. It also gives way to a lower budget that
 * the rest would fit. */
void uc_search_within_shares(ucache *cache, uc_search *search)
{
    const uc_obstacles above = search->obstacles;
    const bool shares_give_way = search->eviction.own
                                     ? !above.stalled_bytes && !above.failed_bytes
                                     : above.stuck_bytes + above.stalled_bytes <= search->limit;
    search->eviction.may_take_share = true;
    for (uc_slot *slot = cache->slots; !above.transit_bytes && slot < cache->slots + cache->slot_count &&
                                       !uc_search_is_over(&search->eviction);
         slot++) {
        ucache_region *const region = uc_slot_visit(slot);
        if (!region)
            continue;
        if (uc_is_within_share(region)) {
            if (region == search->eviction.own || shares_give_way)
                uc_search_region(region, 1, search);
            else if (!above.stalled_bytes)
                search->obstacles.stuck_bytes += uc_resident_bytes(region);
        }
        uc_slot_leave(slot);
    }
}
