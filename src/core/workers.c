/* The cache's own threads: the workers, and a timer. All I/O that outlives its call is done here, so none
 * depends on a caller's thread (I6). */
#include "core.h"

enum {
    UC_TICK_NS = 5 * UC_MILLISECOND,
    UC_STALLED_TICKS = 4, /* in which no worker has come free */
};

static void uc_evict_for_others(ucache_region *region, uc_pages pages)
{
    uc_eviction eviction = {.dirty = UC_DIRTY_IS_WRITTEN, .own = region};
    uc_evict_pages(region, pages.list, pages.end, &eviction);
    if (eviction.failure.error)
        uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "%s", eviction.failure.message);
}

static void uc_prefetch_now(ucache_region *region, uc_pages pages)
{
    const int error = uc_load_pages(region, pages, UC_NEED_AHEAD);
    if (error && error != -ENOBUFS && error != -ERANGE)
        uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "a prefetch failed: %s", ucache_last_error());
}

static void uc_work_run(const uc_work *work)
{
    ucache_region *const region = work->queue->region;
    UCACHE_ASSERT(I6, !uc_inside(region->cache, NULL));
    switch (work->queue->kind) {
    case UC_JOB_LOAD:
        uc_load_for_nowait(region, work->pages.list, work->pages.end);
        break;
    case UC_JOB_EVICT:
        uc_evict_for_others(region, work->pages);
        break;
    case UC_JOB_SEARCH:
        uc_search_for_others(region);
        break;
    case UC_JOB_RESERVE:
        uc_room_make_ahead(region);
        break;
    case UC_JOB_WRITE:
        uc_write_back(region, work->pages);
        break;
    default:
        uc_prefetch_now(region, work->pages);
    }
}

static void *uc_worker_main(void *cache)
{
    for (uc_work work; uc_jobs_take(cache, &work); uc_jobs_finish(cache, &work))
        uc_work_run(&work);
    return NULL;
}

/* The caller holds the cache's mutex. */
static int uc_workers_add(ucache *cache, size_t count)
{
    int error = 0;
    while (cache->thread_count < uc_min(count, UC_MAX_THREADS) &&
           !(error = uc_os_start_thread(&cache->threads[cache->thread_count], uc_worker_main, cache)))
        cache->thread_count++;
    return error;
}

typedef struct uc_stall_watch {
    uint64_t started;
    uint32_t ticks;
} uc_stall_watch;

/* Stores that hang keep their workers, so a queue that is left with none gets a new one (I12). Returns whether
 * to go on watching. */
static bool uc_workers_tick(ucache *cache, uc_stall_watch *watch)
{
    const uint64_t before = watch->started;
    const bool lacks_worker = uc_jobs_lack_worker(cache, &watch->started);
    watch->ticks = lacks_worker && watch->started == before ? watch->ticks + 1 : 0;
    if (watch->ticks == UC_STALLED_TICKS) {
        watch->ticks = 0;
        pthread_mutex_lock(&cache->mutex);
        uc_workers_add(cache, cache->thread_count + 1);
        pthread_mutex_unlock(&cache->mutex);
    }
    return lacks_worker;
}

/* It sleeps for good unless it is armed. */
static void *uc_timer_main(void *argument)
{
    ucache *const cache = argument;
    uc_stall_watch watch = {0};
    for (uint32_t state; (state = cache->timer) != UC_TIMER_STOPPING;) {
        uc_os_futex_wait(&cache->timer, state, state == UC_TIMER_ARMED ? UC_TICK_NS : 0);
        if (state == UC_TIMER_IDLE || !atomic_compare_exchange_strong(&cache->timer, &state, UC_TIMER_IDLE))
            continue;
        const bool has_pollers = uc_turns_tick(cache);
        if (uc_workers_tick(cache, &watch) || has_pollers)
            uc_timer_arm(cache);
    }
    return NULL;
}

void uc_workers_cover(const ucache_region *region)
{
    ucache *const cache = region->cache;
    const uint64_t job_bytes = uc_min(UC_BATCH * region->head.page_size, UC_HUGE_PAGE_BYTES);
    const size_t count = uc_min(uc_divide_up(region->in_flight_bytes, job_bytes), UC_MAX_WORKERS);
    if (!cache->workers_may_grow || count <= cache->jobs.workers_per_queue)
        return;
    uc_workers_add(cache, count); /* with fewer, prefetch is only slower */
    cache->jobs.workers_per_queue = (uint32_t)uc_min(count, cache->thread_count);
}

int uc_workers_start(ucache *cache, size_t count, bool may_grow)
{
    cache->workers_may_grow = may_grow;
    cache->jobs.workers_per_queue = (uint32_t)count;
    int error = uc_jobs_start(cache);
    if (!error && !(error = uc_workers_add(cache, count)))
        cache->has_timer = !(error = uc_os_start_thread(&cache->timer_thread, uc_timer_main, cache));
    if (error)
        return UCACHE_FAIL(error,
                           "cannot start %zu I/O threads: %s; lower io_threads, or raise the process's limits",
                           count, strerror(-error));
    return 0;
}

void uc_workers_stop(ucache *cache)
{
    if (!cache->jobs.memory)
        return;
    cache->timer = UC_TIMER_STOPPING;
    uc_os_futex_wake(&cache->timer, 1);
    if (cache->has_timer)
        pthread_join(cache->timer_thread, NULL);
    uc_jobs_stop(cache);
    for (size_t i = 0; i < cache->thread_count; i++)
        pthread_join(cache->threads[i], NULL);
    uc_jobs_free(cache);
}
