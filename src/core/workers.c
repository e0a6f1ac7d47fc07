/* The cache's own threads, and their queue. All I/O that outlives its call is done here, so none depends on a
 * caller's thread (I6). A queued job claims nothing: whoever needs one of its pages first just loads it. */
#include "core.h"

#include <stdlib.h>

enum {
    UC_LANES = UC_STRIPES, /* so that callers seldom share a lock */
    UC_LANE_JOBS = 2048,
    UC_JOB_BYTES = 2 * UC_MIB, /* taken at a time, so that a long range keeps every worker busy */
    UC_RECENT_JOBS = 16,
};

typedef struct uc_job {
    ucache_region *region; /* NULL once cancelled */
    uc_job_kind kind;
    uint64_t first, end;
} uc_job;

typedef struct uc_lane {
    _Alignas(UC_CACHE_LINE) pthread_mutex_t mutex;
    uint32_t head;
    _Atomic uint32_t count;
    uc_job *jobs;
} uc_lane;

typedef struct uc_worker {
    _Alignas(UC_CACHE_LINE) pthread_t thread;
    ucache *cache;
    ucache_region *_Atomic region; /* of the job in hand; set under its lane's mutex */
    _Atomic uint32_t finished_jobs;
} uc_worker;

typedef enum uc_room_job { UC_ROOM_JOB_NONE, UC_ROOM_JOB_WANTED, UC_ROOM_JOB_RUNNING } uc_room_job;

struct uc_workers {
    _Atomic uint32_t signals; /* moves whenever there is new work */
    _Atomic uint32_t sleepers;
    _Atomic bool stopping;
    _Atomic uc_room_job room_job;
    _Atomic size_t count; /* grows under the cache's mutex */
    bool may_grow;
    char *job_memory;
    uc_lane lanes[UC_LANES];
    uc_worker threads[UC_MAX_WORKERS];
};

static void uc_workers_signal(uc_workers *workers, int32_t threads)
{
    workers->signals++;
    if (workers->sleepers)
        uc_os_futex_wake(&workers->signals, threads);
}

static uc_job *uc_lane_job(const uc_lane *lane, uint32_t index)
{
    return &lane->jobs[(lane->head + index) % UC_LANE_JOBS];
}

static bool uc_lane_push(uc_lane *lane, uc_job job)
{
    /* A caller that polls with NOWAIT asks for the same page again and again. */
    const uint32_t count = lane->count, recent = job.kind == UC_JOB_NOWAIT ? UC_RECENT_JOBS : 1;
    for (uint32_t back = 1; back <= uc_min(count, recent); back++) {
        uc_job *const queued = uc_lane_job(lane, count - back);
        if (queued->region == job.region && queued->kind == job.kind && queued->first <= job.first &&
            job.first <= queued->end) {
            queued->end = uc_max(queued->end, job.end);
            return true;
        }
    }
    if (lane->count == UC_LANE_JOBS)
        return false;
    *uc_lane_job(lane, lane->count) = job;
    lane->count++;
    return true;
}

static void uc_push_jobs(ucache_region *region, uc_job_kind kind, uc_pages *pages)
{
    const uint32_t own_lane = uc_own_stripe();
    uc_workers *const workers = region->cache->workers;
    bool pushed = false;
    for (uint32_t i = 0; i < UC_LANES && pages->first < pages->end; i++) {
        uc_lane *const lane = &workers->lanes[(own_lane + i) % UC_LANES];
        pthread_mutex_lock(&lane->mutex);
        if (region->closing) /* a hook is asking */
            pages->first = pages->end;
        while (pages->first < pages->end) {
            const uint64_t first = pages->list ? pages->list[pages->first] : pages->first;
            const uint64_t end = pages->list ? first + 1 : pages->end;
            const bool needless =
                end == first + 1 && kind == UC_JOB_PREFETCH && !uc_state_is_evicted(uc_peek(region, first));
            if (!needless && !uc_lane_push(lane, (uc_job){region, kind, first, end}))
                break;
            pushed |= !needless;
            pages->first += end - first;
        }
        pthread_mutex_unlock(&lane->mutex);
    }
    if (pushed)
        uc_workers_signal(workers, 1);
}

/* A list may lie in transparent memory, so it is not read under a lane's mutex. */
void uc_workers_push(ucache_region *region, uc_job_kind kind, uc_pages *pages)
{
    if (!pages->list) {
        uc_push_jobs(region, kind, pages);
        return;
    }
    uint64_t copy[UC_BATCH];
    for (uc_pages part = {0}; part.first == part.end && pages->first < pages->end; pages->first += part.first) {
        part = (uc_pages){copy, 0, uc_min(pages->end - pages->first, UC_BATCH)};
        memcpy(copy, pages->list + pages->first, part.end * sizeof *copy);
        uc_push_jobs(region, kind, &part);
    }
}

void uc_workers_want_room(ucache *cache)
{
    uc_room_job none = UC_ROOM_JOB_NONE;
    if (cache->workers->room_job == none &&
        atomic_compare_exchange_strong(&cache->workers->room_job, &none, UC_ROOM_JOB_WANTED))
        uc_workers_signal(cache->workers, 1);
}

typedef struct uc_work {
    uc_job job;
    size_t count; /* of pages; zero if the job is one long range */
    uint64_t pages[UC_BATCH];
} uc_work;

/* Takes a batch of like jobs from the front. */
static void uc_lane_take(uc_lane *lane, uc_work *work)
{
    work->job.region = NULL;
    work->count = 0;
    for (; lane->count; atomic_fetch_sub(&lane->count, 1), lane->head++) {
        uc_job *const job = uc_lane_job(lane, 0);
        if (!job->region)
            continue;
        if (!work->job.region)
            work->job = *job;
        else if (job->region != work->job.region || job->kind != work->job.kind)
            return;
        if (job->kind == UC_JOB_WRITE && job->end - job->first > UC_BATCH) {
            if (!work->count)
                job->region = NULL;
            return;
        }
        const size_t capacity = uc_min(UC_BATCH, UC_JOB_BYTES / job->region->head.page_size);
        while (work->count < capacity && job->first < job->end)
            work->pages[work->count++] = job->first++;
        if (job->first < job->end)
            return;
    }
    lane->head = 0; /* a short queue then stays in one page of memory */
}

static void uc_work_run(uc_work *work)
{
    ucache_region *const region = work->job.region;
    const size_t count = uc_sort_pages(work->pages, work->count);
    const uc_pages pages =
        count ? (uc_pages){work->pages, 0, count} : (uc_pages){NULL, work->job.first, work->job.end};
    if (work->job.kind == UC_JOB_WRITE) {
        uc_write_back(region, pages);
    } else if (work->job.kind == UC_JOB_NOWAIT) {
        uc_load_for_nowait(region, work->pages, count);
    } else {
        const int error = uc_load_pages(region, pages, UC_NEED_AHEAD);
        if (error && error != -ENOBUFS && error != -ERANGE)
            uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "a prefetch failed: %s", ucache_last_error());
    }
}

static bool uc_worker_serve(uc_worker *worker, uc_lane *lane)
{
    if (!lane->count)
        return false;
    uc_work work;
    pthread_mutex_lock(&lane->mutex);
    uc_lane_take(lane, &work);
    worker->region = work.job.region;
    const bool more = lane->count;
    pthread_mutex_unlock(&lane->mutex);
    if (more)
        uc_workers_signal(worker->cache->workers, 1);
    if (!work.job.region)
        return false;
    uc_work_run(&work);
    worker->region = NULL;
    worker->finished_jobs++;
    return true;
}

static void *uc_worker_main(void *argument)
{
    uc_worker *const worker = argument;
    uc_workers *const workers = worker->cache->workers;
    for (;;) {
        const uint32_t signals = workers->signals;
        if (workers->stopping)
            return NULL;
        uc_room_job wanted = UC_ROOM_JOB_WANTED;
        bool worked = atomic_compare_exchange_strong(&workers->room_job, &wanted, UC_ROOM_JOB_RUNNING);
        if (worked) {
            uc_room_make_ahead(worker->cache);
            workers->room_job = UC_ROOM_JOB_NONE;
        }
        for (size_t i = 0; i < UC_LANES; i++)
            worked |= uc_worker_serve(worker, &workers->lanes[i]);
        if (worked)
            continue;
        workers->sleepers++;
        uc_os_futex_wait(&workers->signals, signals, 0);
        workers->sleepers--;
    }
}

void uc_workers_cancel(ucache_region *region, uc_job_kind kinds, uint64_t first)
{
    uc_workers *const workers = region->cache->workers;
    for (uc_lane *lane = workers->lanes; lane < workers->lanes + UC_LANES; lane++) {
        pthread_mutex_lock(&lane->mutex);
        for (uint32_t i = 0; i < lane->count; i++) {
            uc_job *const job = uc_lane_job(lane, i);
            if (job->region != region || !(job->kind & kinds))
                continue;
            job->end = uc_min(job->end, first);
            if (job->first >= job->end)
                job->region = NULL;
        }
        pthread_mutex_unlock(&lane->mutex);
    }
    for (const uc_worker *worker = workers->threads; worker < workers->threads + workers->count; worker++)
        for (const uint32_t jobs = worker->finished_jobs;
             worker->region == region && worker->finished_jobs == jobs;)
            uc_os_sleep(50 * UC_MICROSECOND);
}

static bool uc_workers_are_idle(uc_workers *workers)
{
    bool idle = true;
    for (uc_lane *lane = workers->lanes; lane < workers->lanes + UC_LANES; lane++) {
        pthread_mutex_lock(&lane->mutex);
        idle &= !lane->count;
        pthread_mutex_unlock(&lane->mutex);
    }
    for (size_t i = 0; i < workers->count; i++)
        idle &= !workers->threads[i].region;
    return idle && workers->room_job == UC_ROOM_JOB_NONE;
}

void uc_workers_settle(ucache *cache)
{
    while (!uc_workers_are_idle(cache->workers))
        uc_os_sleep(100 * UC_MICROSECOND);
}

size_t uc_workers_count(const ucache *cache)
{
    return cache->workers->count;
}

static int uc_workers_add(ucache *cache, size_t count)
{
    uc_workers *const workers = cache->workers;
    int error = 0;
    while (!error && workers->count < count) {
        /* Counted first: it may take a job at once, and a cancellation must wait for that. */
        uc_worker *const worker = &workers->threads[workers->count++];
        worker->cache = cache;
        if ((error = uc_os_start_thread(&worker->thread, uc_worker_main, worker)))
            workers->count--;
    }
    return error;
}

void uc_workers_cover(const ucache_region *region)
{
    const uint64_t job_bytes = uc_min(UC_BATCH * region->head.page_size, UC_JOB_BYTES);
    const size_t count = uc_min(uc_divide_up(region->in_flight_bytes, job_bytes), UC_MAX_WORKERS);
    if (region->cache->workers->may_grow)
        uc_workers_add(region->cache, count); /* with fewer, prefetch is only slower */
}

int uc_workers_start(ucache *cache, size_t count, bool may_grow)
{
    uc_workers *const workers = cache->workers = uc_os_allocate(sizeof *workers);
    int error =
        workers ? uc_os_reserve_table(UC_LANES * UC_LANE_JOBS * sizeof(uc_job), &workers->job_memory) : -ENOMEM;
    for (size_t i = 0; !error && i < UC_LANES; i++) {
        pthread_mutex_init(&workers->lanes[i].mutex, NULL);
        workers->lanes[i].jobs = (uc_job *)(void *)workers->job_memory + i * UC_LANE_JOBS;
    }
    if (!error) {
        workers->may_grow = may_grow;
        error = uc_workers_add(cache, count);
    }
    if (error)
        return UCACHE_FAIL(error,
                           "cannot start %zu I/O threads: %s; lower io_threads, or raise the process's limits",
                           count, strerror(-error));
    return 0;
}

void uc_workers_stop(ucache *cache)
{
    uc_workers *const workers = cache->workers;
    if (!workers)
        return;
    workers->stopping = true;
    uc_workers_signal(workers, INT32_MAX);
    for (size_t i = 0; i < workers->count; i++)
        pthread_join(workers->threads[i].thread, NULL);
    uc_os_unreserve(workers->job_memory, UC_LANES * UC_LANE_JOBS * sizeof(uc_job));
    free(workers);
}
