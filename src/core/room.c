/* The budget: taking room for a page, making room when there is none, and deciding that there can be none. */
#include "core.h"

enum {
    UC_FREE_TABLE_BYTES =
        4 * UC_MIB, /* with a 32nd of the budget, this much of the tables comes on top of it */
    UC_FREE_TABLE_SHARE = 32,
    UC_THREAD_BYTES = 48 * UC_KIB, /* of stack and ring, which share that allowance */
    UC_PAGES_KEEP_SHARE = 8,       /* however large the tables grow */
    UC_HUGE_SLAB_SHARE = 4,        /* a smaller budget gets no huge pages */
    UC_RESERVE_SHARE = 16,         /* kept free by the workers while victims are dirty */
    UC_RESERVE_MAX_BYTES = 16 * UC_MIB,
    UC_RESERVE_MIN_PAGES = 8,
    UC_RESERVE_LOOKS = 256, /* by a thread that uses all of it */
};

static uint64_t uc_table_excess(const ucache *cache, uint64_t budget)
{
    const uint64_t table_bytes = atomic_load_explicit(&cache->table_bytes, memory_order_relaxed);
    const uint64_t thread_bytes =
        uc_min((uint64_t)uc_queue_thread_count() * UC_THREAD_BYTES, UC_FREE_TABLE_BYTES - UC_MIB);
    return table_bytes - uc_min(table_bytes, UC_FREE_TABLE_BYTES - thread_bytes + budget / UC_FREE_TABLE_SHARE);
}

bool uc_tables_crowd_pages(const ucache *cache)
{
    return uc_table_excess(cache, cache->budget) > 0;
}

uint64_t uc_room_limit(const ucache *cache)
{
    const uint64_t budget = cache->budget;
    return budget - uc_min(uc_table_excess(cache, budget), budget - budget / UC_PAGES_KEEP_SHARE);
}

uint64_t uc_room_free(const ucache *cache)
{
    uint64_t room = uc_room_limit(cache);
    for (const uc_pool *pool = cache->pools; pool; pool = pool->next)
        room += uc_pool_warm_bytes(pool);
    return room - uc_min(room, cache->page_bytes);
}

bool uc_room_allows_slabs(const uc_pool *pool, uint64_t limit)
{
    return pool->slab_frames * pool->frame_bytes <= limit / UC_HUGE_SLAB_SHARE;
}

/* Returns 0, -ENOBUFS if there is no room under `limit`, or another error. */
static int uc_room_take(ucache_region *region, uint64_t limit, uint32_t *frame)
{
    ucache *const cache = region->cache;
    uc_pool *const pool = region->pool;
    uint64_t bytes = region->head.page_size;
    if (!pool)
        return uc_charge(&cache->page_bytes, bytes, limit) ? 0 : -ENOBUFS;
    if (cache->page_bytes <= limit && uc_pool_take(pool, frame))
        return 0;
    const uint64_t slab_bytes = pool->slab_frames * bytes;
    const bool slab = uc_room_allows_slabs(pool, limit) && uc_charge(&cache->page_bytes, slab_bytes, limit);
    if (slab)
        bytes = slab_bytes;
    else if (!uc_charge(&cache->page_bytes, bytes, limit))
        return -ENOBUFS;
    const int64_t backed_bytes = uc_pool_grow(pool, slab, frame);
    cache->page_bytes -= bytes - (backed_bytes < 0 ? 0 : (uint64_t)backed_bytes);
    if (backed_bytes < 0)
        return UCACHE_FAIL((int)backed_bytes, "cannot get memory for a page of %s: %s; lower the budget",
                           region->name, strerror((int)-backed_bytes));
    return 0;
}

void uc_room_give(ucache_region *region, const uint32_t *frames, size_t count)
{
    if (region->max_share_bytes)
        region->share_bytes -= count * region->head.page_size;
    if (region->pool)
        uc_pool_give(region->pool, frames, count);
    else
        region->cache->page_bytes -= count * region->head.page_size;
}

/* Gives back warm frames until `wanted_bytes` fit under the limit. The taker's own pool only gets it down to
 * the limit, since a warm frame there is room already. Returns the bytes that went, or a negative errno. */
static int64_t uc_room_shed(ucache *cache, const uc_pool *own, uint64_t wanted_bytes, uint64_t limit)
{
    int64_t bytes = 0;
    for (uc_pool *pool = cache->pools; pool && !bytes; pool = pool->next) {
        const uint64_t needed = cache->page_bytes + (pool == own ? 0 : wanted_bytes);
        bytes = needed > limit ? uc_pool_shed(pool, cache->dropper, needed - limit) : 0;
    }
    if (bytes > 0)
        cache->page_bytes -= (uint64_t)bytes;
    return bytes;
}

typedef struct uc_search {
    const uc_pool *own_pool;
    uc_need need;
    uint32_t verdicts;
    uint32_t pauses;
    uc_eviction eviction;
} uc_search;

static uc_search uc_search_for(const uc_pool *own_pool, uc_need need)
{
    return (uc_search){.own_pool = own_pool,
                       .need = need,
                       .eviction = {.dirty = need == UC_NEED_NOW ? UC_DIRTY_STAYS : UC_DIRTY_IS_WRITTEN,
                                    .caller_waits = need >= UC_NEED_TO_WRITE}};
}

/* Frees something, or waits a moment for others' I/O. Returns false once it is sure that pages which cannot go
 * leave no room for `wanted_bytes` (I7). Anything short of that is in transit, and will be free or evictable.
 */
static bool uc_room_search(ucache *cache, uint64_t wanted_bytes, uint64_t limit, uc_search *search)
{
    uc_eviction *const eviction = &search->eviction;
    const int64_t shed_bytes = uc_room_shed(cache, search->own_pool, wanted_bytes, limit);
    if (shed_bytes < 0)
        uc_failure_note(&eviction->failure, (int)shed_bytes, "the kernel refuses MADV_DONTNEED on free frames");
    if (shed_bytes)
        return shed_bytes > 0;
    if (!search->verdicts) {
        uc_reclaim(cache, eviction);
        if (eviction->freed_bytes)
            return true;
    }
    if (search->need < UC_NEED_TO_WRITE)
        return false;
    eviction->forced_failures = search->verdicts ? 0 : UC_FORCED_FAILURES;
    const bool searched = uc_reclaim_anything(cache, eviction);
    eviction->forced_failures = 0;
    if (searched && eviction->freed_bytes) {
        search->verdicts = 0;
        return true;
    }
    /* Inside a hook, what is in transit may be this thread's own. */
    if ((searched && eviction->stuck_bytes + wanted_bytes > limit) || uc_inside(cache, NULL))
        search->verdicts++;
    if (search->verdicts == UC_VERDICTS)
        return false;
    search->pauses += search->pauses < 20;
    uc_os_sleep(search->verdicts ? UC_MILLISECOND : search->pauses * 50 * UC_MICROSECOND);
    return true;
}

static int uc_room_refuse(const ucache *cache, const char *name, const uc_search *search)
{
    if (search->need < UC_NEED_TO_WRITE)
        return -ENOBUFS;
    const uc_failure *const failure = &search->eviction.failure;
    if (failure->error)
        return UCACHE_FAIL(failure->error, "no room for %s: %s", name, failure->message);
    return UCACHE_FAIL(
        -ENOBUFS,
        "no room for %s: every page in the budget of %zu bytes is latched, pinned or held back by a "
        "hook; release some, or raise the budget",
        name, ucache_budget(cache));
}

static uint64_t uc_reserve_bytes(const ucache *cache)
{
    return uc_min(cache->budget / UC_RESERVE_SHARE, UC_RESERVE_MAX_BYTES);
}

/* Clean victims cost a miss almost nothing. Dirty ones cost a write, which a worker can do ahead of need. */
static void uc_room_keep_reserve(const ucache_region *region)
{
    ucache *const cache = region->cache;
    if (!atomic_load_explicit(&cache->victims_are_dirty, memory_order_relaxed))
        return;
    const uint64_t reserve = uc_reserve_bytes(cache);
    /* Adding up the free room reads lines that every thread writes, so a large reserve is looked at seldom. */
    static _Thread_local uint64_t unseen_bytes;
    unseen_bytes += region->head.page_size;
    if (reserve < UC_RESERVE_MIN_PAGES * region->head.page_size || unseen_bytes < reserve / UC_RESERVE_LOOKS)
        return;
    unseen_bytes = 0;
    if (uc_room_free(cache) < reserve / 2)
        uc_workers_want_room(cache);
}

int uc_room_make(ucache_region *region, uc_need need, uint32_t *frame)
{
    ucache *const cache = region->cache;
    const uint64_t page_size = region->head.page_size;
    int error = region->max_share_bytes ? uc_share_take(region, need) : 0;
    if (error)
        return error;
    uint64_t limit = uc_max(uc_room_limit(cache), page_size);
    error = uc_room_take(region, limit, frame);
    if (error == -ENOBUFS) {
        uc_search search = uc_search_for(region->pool, need);
        while (error == -ENOBUFS && uc_room_search(cache, page_size, limit, &search)) {
            limit = uc_max(uc_room_limit(cache), page_size);
            error = uc_room_take(region, limit, frame);
        }
        /* The overdraft keeps old data readable when a failing store has filled the cache with dirty pages, and
         * lets a hook use a region. The next search takes it back. */
        const bool may_overdraw =
            need >= UC_NEED_TO_WRITE &&
            (uc_inside(cache, NULL) || (need == UC_NEED_TO_READ && search.eviction.failure.error));
        if (error == -ENOBUFS)
            error =
                uc_room_take(region, limit + (may_overdraw ? uc_max(UC_OVERDRAFT_BYTES, page_size) : 0), frame);
        if (error == -ENOBUFS)
            error = uc_room_refuse(cache, region->name, &search);
    }
    if (!error)
        uc_room_keep_reserve(region);
    else if (region->max_share_bytes)
        region->share_bytes -= page_size;
    return error;
}

int uc_room_fit_budget(ucache *cache)
{
    uc_search search = uc_search_for(NULL, UC_NEED_TO_WRITE);
    /* With large tables, the one page that a miss may always have can lie above the limit. */
    for (uint64_t limit;
         cache->page_bytes > (limit = uc_max(uc_room_limit(cache), uc_min(cache->budget, UC_HUGE_PAGE_BYTES)));)
        if (!uc_room_search(cache, 0, limit, &search))
            return uc_room_refuse(cache, "what is cached", &search);
    return 0;
}

void uc_room_make_ahead(ucache *cache)
{
    uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .freed_bytes = 1};
    cache->victims_are_dirty = false;
    /* Bounded, so that the worker gets back to its queue however fast callers use the room up. */
    const uint64_t reserve = uc_reserve_bytes(cache);
    for (uint64_t freed = 0; eviction.freed_bytes && freed < 4 * reserve && uc_room_free(cache) < reserve;
         freed += eviction.freed_bytes)
        uc_reclaim(cache, &eviction);
    if (!eviction.freed_bytes) /* nothing can go: wait for a caller to find otherwise */
        cache->victims_are_dirty = false;
    if (eviction.failure.error)
        uc_log_write(&cache->log, UCACHE_LOG_ERROR, "%s", eviction.failure.message);
}
