/* Finding room: one loop serves a miss under the budget, a miss under its region's largest share, and a lower
 * budget. It frees what it can, waits for what is in transit, and refuses only what can never fit (I7). */
#include "core.h"

enum {
    UC_CONFIRM_NS = 5 * UC_MILLISECOND,      /* for which the same pages must stay held */
    UC_GIVE_UP_NS = UC_SECOND,               /* or any pages, or no page may move */
    UC_FIT_STALLS_NS = 100 * UC_MILLISECOND, /* after which a lower budget looks at every page */
    UC_BUDGET_PATIENCE_SECONDS = 5,          /* that it waits for a stalled store */
    UC_CRAMPED_SHARE = 8,
    UC_PAUSE_STEP_NS = 50 * UC_MICROSECOND,
    UC_MOST_PAUSE_STEPS = 20,
    UC_MOST_WORKER_PAUSES = 40,
};

typedef struct uc_room_request {
    ucache *cache;
    ucache_region *region; /* that wants a page; NULL if the cache is to fit `budget` */
    uint64_t budget;
    uc_need need;
    uint32_t frame;

    /* What the last try ran into. */
    bool share_is_full;
    bool is_confined; /* to the region's own pages: by its share, or by its trouble in an overdrawn cache */
    uint64_t limit;
    bool frames_are_stuck; /* free ones, which the kernel will not take back */

    uint32_t overdrafts; /* granted to this request alone */
    bool asked_again;
    uint64_t least_used_bytes, least_used_at_ns; /* so far, for a lower budget */
    uint32_t pauses, worker_pauses;
    uint64_t stuck_since_ns, confirming_since_ns, nothing_moves_since_ns;
    uint32_t releases;      /* as the last search saw them */
    uint64_t dropped_bytes; /* the same */
} uc_room_request;

static uint64_t uc_wanted_bytes(const uc_room_request *request)
{
    return request->region ? request->region->head.page_size : 0;
}

/* Returns 0, -ENOBUFS if there is no room, or another error. */
static int uc_room_try(uc_room_request *request)
{
    ucache *const cache = request->cache;
    ucache_region *const region = request->region;
    if (!region) {
        request->limit = uc_room_limit(cache, request->budget);
        return cache->memory.used_bytes <= request->limit ? 0 : -ENOBUFS;
    }
    const uint64_t page_size = region->head.page_size, unit = uc_overdraft_unit(cache);
    request->limit = region->max_share_bytes + request->overdrafts * unit;
    request->share_is_full =
        region->max_share_bytes && !uc_charge(&region->share_bytes, page_size, request->limit);
    request->is_confined = request->share_is_full;
    if (request->share_is_full)
        return -ENOBUFS;
    uint64_t shared_bytes;
    request->is_confined =
        uc_overdraft_offer(region, request->need, &shared_bytes) && !shared_bytes && !uc_inside(cache, NULL);
    request->limit = uc_room_limit(cache, request->budget ? request->budget : cache->budget) +
                     uc_max(request->overdrafts * unit, shared_bytes);
    const int error = uc_placement_take(&region->placement, request->limit, &request->frame);
    if (error && region->max_share_bytes)
        region->share_bytes -= page_size;
    return error;
}

static void uc_room_pause(uc_room_request *request)
{
    request->pauses += request->pauses < UC_MOST_PAUSE_STEPS;
    uc_os_sleep(request->pauses * UC_PAUSE_STEP_NS);
}

/* Gives back free frames, or evicts what the policies nominate. */
static bool uc_room_reclaim(uc_room_request *request, uc_eviction *eviction)
{
    ucache_region *const region = request->region;
    eviction->may_take_share = request->share_is_full;
    if (request->is_confined) {
        uc_reclaim_region(region, UC_BATCH, eviction);
        return eviction->freed_bytes;
    }
    const int64_t shed_bytes =
        uc_memory_shed(&request->cache->memory, region ? &region->placement : NULL, request->limit);
    request->frames_are_stuck = shed_bytes < 0;
    if (shed_bytes < 0)
        uc_failure_record(&eviction->failure, (int)shed_bytes,
                          "the kernel refuses MADV_DONTNEED on free frames");
    if (shed_bytes > 0)
        return true;
    uc_reclaim(request->cache, eviction);
    /* The last few pages that a troubled region leaves would do for every miss, and hold no working set. */
    const uint64_t limit = uc_room_limit(request->cache, request->cache->budget);
    if (region &&
        eviction->troubled_bytes + uc_min(uc_overdraft_unit(request->cache), limit / UC_CRAMPED_SHARE) >
            limit &&
        uc_overdraft_renew(region, request->need, eviction->troubled_bytes) > request->limit)
        return true;
    /* A region that has its smallest share loses nothing by replacing a page of its own, and need not wait for
     * another's dirty pages. */
    if (!eviction->freed_bytes && !eviction->awaits_worker && eviction->met_dirty && region &&
        region->min_share_bytes && uc_resident_bytes(region) >= region->min_share_bytes) {
        eviction->may_take_share = true;
        uc_reclaim_region(region, 1, eviction);
    }
    return eviction->freed_bytes;
}

/* Returns whether the tables of all regions together now take less. */
static bool uc_room_trim_tables(ucache *cache, uint64_t budget)
{
    const uint64_t before = cache->table_bytes;
    for (uc_slot *slot = cache->slots;
         slot < cache->slots + cache->slot_count && uc_tables_crowd_pages(cache, budget); slot++) {
        ucache_region *const region = uc_slot_visit(slot);
        if (!region)
            continue;
        uc_table_trim(region, true);
        uc_slot_leave(slot);
    }
    return cache->table_bytes < before;
}

/* Returns whether the request's limit has risen. */
static bool uc_room_overdraw_for_trouble(uc_room_request *request, const uc_obstacles *obstacles)
{
    const uint64_t troubled_bytes = obstacles->failed_bytes + obstacles->stalled_bytes;
    if (!troubled_bytes || !request->region)
        return false;
    if (request->share_is_full) {
        const bool granted =
            !request->overdrafts && obstacles->failed_bytes && request->need == UC_NEED_TO_READ;
        request->overdrafts += granted;
        return granted;
    }
    return uc_overdraft_renew(request->region, request->need, troubled_bytes) > request->limit;
}

/* Tries every page. Returns whether there may be room now. */
static bool uc_room_search(uc_room_request *request, uc_search *search)
{
    ucache *const cache = request->cache;
    uc_eviction *const eviction = &search->eviction;
    uc_obstacles *const obstacles = &search->obstacles;
    *obstacles =
        (uc_obstacles){.stuck_bytes = request->frames_are_stuck ? uc_memory_idle_bytes(&cache->memory) : 0};
    search->limit = request->limit;
    eviction->freed_bytes = 0;
    eviction->may_take_share = request->is_confined;
    eviction->forced_failures = request->stuck_since_ns ? 0 : UC_FORCED_FAILURES;
    if (request->is_confined)
        uc_search_region(request->region, UC_BATCH, search);
    else
        uc_search_above_shares(cache, search);
    bool found = uc_search_is_over(eviction) || uc_room_overdraw_for_trouble(request, obstacles);
    if (!found && !request->is_confined) {
        uc_search_within_shares(cache, search);
        found = uc_search_is_over(eviction) || uc_room_overdraw_for_trouble(request, obstacles);
    } else if (!found && !request->share_is_full && obstacles->failed_bytes) {
        obstacles->stuck_bytes = request->limit; /* the rest of the budget is closed to it */
    } else if (!found && !request->share_is_full && !obstacles->stalled_bytes) {
        uc_trouble_ends(request->region);
        found = true;
    }
    eviction->forced_failures = 0;
    return found;
}

static void uc_room_restart_clocks(uc_room_request *request)
{
    request->stuck_since_ns = request->confirming_since_ns = request->nothing_moves_since_ns = 0;
}

/* Starts or stops a clock, and returns how long it has run. */
static uint64_t uc_time_while(bool condition, uint64_t *since_ns, uint64_t now_ns)
{
    *since_ns = !condition ? 0 : *since_ns ? *since_ns : now_ns;
    return condition ? now_ns - *since_ns : 0;
}

/* A search is not atomic, so it can see one thread's latch on several pages. But it watches each latch that it
 * sees. If none has been released by a later search, they were all held at once. */
static bool uc_room_is_hopeless(uc_room_request *request, const uc_obstacles *obstacles, uint64_t now_ns)
{
    /* Overdrafts past the first are for the pages of outer regions. */
    const uint64_t further_bytes = (uc_max(request->overdrafts, 1) - 1) * uc_overdraft_unit(request->cache);
    const bool stuck = obstacles->stuck_bytes + uc_wanted_bytes(request) > request->limit - further_bytes;
    if (obstacles->releases != request->releases)
        request->confirming_since_ns = 0;
    request->releases = obstacles->releases;
    const uint64_t confirmed_ns = uc_time_while(stuck, &request->confirming_since_ns, now_ns);
    return uc_time_while(stuck, &request->stuck_since_ns, now_ns) > UC_GIVE_UP_NS ||
           confirmed_ns > UC_CONFIRM_NS;
}

/* `depth` counts the regions whose hooks or stores the thread is inside. Their pages may lie in an overdraft
 * already, so it gets as many as it needs beyond those. Where other threads are in the way too, each level gets
 * one more than the level above, so that the deepest goes on. */
static bool uc_room_needs_overdraft(const uc_room_request *request, const uc_obstacles *obstacles,
                                    uint32_t depth)
{
    const uint64_t needed_bytes = obstacles->stuck_bytes + obstacles->outer_bytes + uc_wanted_bytes(request);
    if (!depth || request->stuck_since_ns)
        return false;
    return needed_bytes +
               (request->overdrafts <= depth ? obstacles->blocked_bytes + obstacles->stalled_bytes : 0) >
           request->limit;
}

/* After a search that found nothing: overdraws or waits, or returns false to refuse. */
static bool uc_room_wait(uc_room_request *request, uc_search *search, uint32_t depth)
{
    const uc_obstacles *const obstacles = &search->obstacles;
    const uint64_t now_ns = uc_os_now_ns();
    const bool nothing_moves = !obstacles->transit_bytes && !obstacles->stalled_bytes &&
                               obstacles->dropped_bytes == request->dropped_bytes;
    request->dropped_bytes = obstacles->dropped_bytes;
    const bool hopeless = uc_room_is_hopeless(request, obstacles, now_ns);
    /* Room that no page accounts for has been reserved by threads, which may be waiting for this one. */
    const bool deadlocked =
        uc_time_while(nothing_moves, &request->nothing_moves_since_ns, now_ns) > UC_GIVE_UP_NS;
    if (uc_room_needs_overdraft(request, obstacles, depth) ||
        (deadlocked && !hopeless && request->region && request->overdrafts <= depth)) {
        request->overdrafts++;
        uc_room_restart_clocks(request);
        return true;
    }
    if (hopeless && search->trusts_refusals && !request->asked_again) {
        search->started_ns = now_ns; /* another region's hooks, too, must have refused more than once */
        request->asked_again = true;
        uc_room_restart_clocks(request);
    } else if (hopeless || (deadlocked && depth)) {
        return false;
    }
    uc_room_pause(request);
    return true;
}

/* Others' misses give a lower budget new victims for ever, so it goes by whether the cache still shrinks. */
static bool uc_fit_has_stalled(uc_room_request *request)
{
    const uint64_t used_bytes = request->cache->memory.used_bytes, now_ns = uc_os_now_ns();
    if (!request->least_used_at_ns || used_bytes < request->least_used_bytes) {
        request->least_used_bytes = used_bytes;
        request->least_used_at_ns = now_ns;
    }
    return now_ns - request->least_used_at_ns > UC_FIT_STALLS_NS;
}

/* Waits until a store that stalls has answered, and leaves the other regions in peace meanwhile. It
 * keeps no later budget waiting. */
static bool uc_fit_await_stores(uc_room_request *request, uc_search *search)
{
    ucache *const cache = request->cache;
    const uint64_t give_up_at_ns = request->least_used_at_ns + (uint64_t)UC_BUDGET_PATIENCE_SECONDS * UC_SECOND;
    bool gives_up;
    cache->trial_is_paused = true;
    do {
        uc_os_sleep(UC_MILLISECOND);
        gives_up = uc_os_now_ns() > give_up_at_ns || cache->waiting_setters;
    } while (!gives_up && uc_all_stalls_go_on(cache));
    cache->trial_is_paused = false;
    if (gives_up)
        uc_failure_record(&search->eviction.failure, -EBUSY,
                          "a store does not answer, and its pages cannot go");
    return !gives_up;
}

/* Does one thing that may lead to room. Returns false if nothing will. */
static bool uc_room_step(uc_room_request *request, uc_search *search)
{
    ucache *const cache = request->cache;
    uc_eviction *const eviction = &search->eviction;
    eviction->awaits_worker = eviction->met_dirty = false;
    const bool searches_all = !request->region && uc_fit_has_stalled(request);
    const uint64_t used_bytes =
        searches_all ? cache->memory.used_bytes - uc_memory_idle_bytes(&cache->memory) : 0;
    eviction->search_past_bytes = used_bytes - uc_min(used_bytes, request->limit + 1);
    if (!request->stuck_since_ns && (!searches_all || used_bytes <= request->limit) &&
        uc_room_reclaim(request, eviction))
        return true;
    if (eviction->awaits_worker && request->worker_pauses++ < UC_MOST_WORKER_PAUSES) {
        uc_os_sleep(UC_PAUSE_STEP_NS);
        return true;
    }
    if (request->need < UC_NEED_TO_WRITE)
        return false;
    if (!search->started_ns)
        search->started_ns = uc_os_now_ns();
    if (!request->is_confined && uc_room_trim_tables(cache, request->region ? cache->budget : request->budget))
        return true;
    /* Inside a hook or a store, what fills the budget may be waiting for this very thread. */
    if (!request->overdrafts && uc_inside(cache, NULL)) {
        request->overdrafts++;
        return true;
    }
    if (uc_room_search(request, search)) {
        uc_room_restart_clocks(request);
        return true;
    }
    if (!request->region && search->obstacles.stuck_bytes <= request->limit &&
        search->obstacles.stuck_bytes + search->obstacles.stalled_bytes > request->limit)
        return uc_fit_await_stores(request, search);
    const uint32_t depth = uc_callouts_block(cache, 1);
    const bool goes_on = uc_room_wait(request, search, depth);
    uc_callouts_block(cache, -1);
    return goes_on;
}

static int uc_room_refuse(const uc_room_request *request, const uc_failure *failure)
{
    if (request->need < UC_NEED_TO_WRITE)
        return -ENOBUFS;
    const char *const name = request->region ? request->region->name : "what is cached";
    if (failure->error)
        return UCACHE_FAIL(failure->error, "no room for %s: %s", name, failure->message);
    if (request->region && request->share_is_full)
        return UCACHE_FAIL(-ENOBUFS,
                           "no room for %s: every page in its max_share_bytes of %" PRIu64
                           " is latched, pinned or held back by a hook; release some",
                           name, request->region->max_share_bytes);
    return UCACHE_FAIL(-ENOBUFS,
                       "no room for %s: every page in the budget of %" PRIu64
                       " bytes is latched, pinned or held back by a hook; release some, or raise the budget",
                       name, request->region ? request->cache->budget : request->budget);
}

/* After a first try has failed. */
static int uc_room_find(uc_room_request *request)
{
    uc_search search = {
        .eviction = {.dirty = request->need == UC_NEED_NOW ? UC_DIRTY_STAYS : UC_DIRTY_IS_WRITTEN,
                     .own = request->region,
                     .caller_waits = request->need >= UC_NEED_TO_WRITE}};
    for (;;) {
        const bool goes_on = uc_room_step(request, &search);
        const int error = uc_room_try(request);
        if (error != -ENOBUFS)
            return error;
        if (!goes_on)
            return uc_room_refuse(request, &search.eviction.failure);
    }
}

/* A budget on trial refuses nobody (I13). But a miss evicts before it takes room above that budget, or the
 * cache would fill as fast as it is emptied. */
static void uc_room_respect_trial(uc_room_request *request, uint64_t budget)
{
    ucache *const cache = request->cache;
    if (request->need < UC_NEED_TO_WRITE) {
        request->budget = budget;
    } else if (cache->memory.used_bytes + uc_wanted_bytes(request) > uc_room_limit(cache, budget)) {
        uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .own = request->region, .caller_waits = true};
        uc_reclaim(cache, &eviction);
    }
}

int uc_room_make(ucache_region *region, uc_need need, uint32_t *frame)
{
    uc_room_request request = {.cache = region->cache, .region = region, .need = need};
    const uint64_t budget_on_trial =
        atomic_load_explicit(&region->cache->budget_on_trial, memory_order_relaxed);
    if (budget_on_trial && (!region->cache->trial_is_paused || region->trouble))
        uc_room_respect_trial(&request, budget_on_trial);
    int error = uc_room_try(&request);
    if (error == -ENOBUFS)
        error = uc_room_find(&request);
    if (error)
        return error;
    *frame = request.frame;
    uc_room_keep_reserve(region);
    return 0;
}

int uc_room_fit(ucache *cache, uint64_t budget)
{
    uc_room_request request = {.cache = cache, .budget = budget, .need = UC_NEED_TO_WRITE};
    /* What is sure to fail need not empty the cache first. */
    if (cache->pinned_bytes > budget)
        return uc_room_refuse(&request, &(uc_failure){0});
    uc_room_trim_tables(cache, budget);
    const int error = uc_room_try(&request) ? uc_room_find(&request) : 0;
    uc_room_trim_tables(cache, budget);
    return error;
}
