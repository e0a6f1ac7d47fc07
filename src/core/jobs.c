/* What the workers are to do. Each region has a queue for each kind of job, and the queues share the workers. A
 * queued job claims nothing: whoever needs one of its pages first just loads it. */
#include "core.h"

enum {
    UC_MAX_JOBS = 32768,
    UC_JOB_BYTES = 2 * UC_MIB, /* taken at a time, so that a long range keeps every worker busy */
    UC_RECENT_JOBS = 16,
    UC_COMPARED_QUEUES = 8,
};

typedef struct uc_job {
    struct uc_job *next, *previous;
    uint64_t first, end;
} uc_job;

int uc_jobs_start(ucache *cache)
{
    char *memory = NULL;
    const int error = uc_os_reserve_table(UC_MAX_JOBS * sizeof(uc_job), &memory);
    if (error)
        return error;
    cache->jobs.memory = (uc_job *)(void *)memory;
    pthread_mutex_init(&cache->jobs.mutex, NULL);
    pthread_cond_init(&cache->jobs.wakeup, NULL);
    return 0;
}

void uc_jobs_stop(ucache *cache)
{
    pthread_mutex_lock(&cache->jobs.mutex);
    cache->jobs.stopping = true;
    pthread_cond_broadcast(&cache->jobs.wakeup);
    pthread_mutex_unlock(&cache->jobs.mutex);
}

void uc_jobs_free(ucache *cache)
{
    uc_os_unreserve(cache->jobs.memory, UC_MAX_JOBS * sizeof(uc_job));
    pthread_mutex_destroy(&cache->jobs.mutex);
    pthread_cond_destroy(&cache->jobs.wakeup);
}

static struct uc_ready_list *uc_ready_list_of(uc_jobs *jobs, const uc_job_queue *queue)
{
    return &jobs->ready[queue->kind >= UC_JOB_WRITE];
}

static void uc_job_queue_unlist(uc_jobs *jobs, uc_job_queue *queue)
{
    struct uc_ready_list *const list = uc_ready_list_of(jobs, queue);
    uc_job_queue **link = &list->first, *previous = NULL;
    for (; *link != queue; link = &previous->next_ready)
        previous = *link;
    *link = queue->next_ready;
    if (list->last == queue)
        list->last = previous;
    queue->is_ready = false;
}

/* Follows a change of the queue. Prefetches that hang would keep their room, so they get half the budget. */
static void uc_job_queue_update(uc_jobs *jobs, uc_job_queue *queue)
{
    const ucache_region *const region = queue->region;
    const bool ready = queue->queued && queue->running < jobs->workers_per_queue &&
                       (queue->kind != UC_JOB_PREFETCH ||
                        queue->running_pages * region->head.page_size < region->cache->budget / 2);
    queue->has_work = queue->queued || queue->running;
    if (queue->is_ready && !ready)
        uc_job_queue_unlist(jobs, queue);
    if (queue->is_ready || !ready)
        return;
    struct uc_ready_list *const list = uc_ready_list_of(jobs, queue);
    *(list->last ? &list->last->next_ready : &list->first) = queue;
    list->last = queue;
    queue->next_ready = NULL;
    queue->is_ready = true;
}

/* Unlocks, and has what is ready seen to: by a free worker, or in the end by the timer. */
static void uc_jobs_unlock_and_wake(ucache *cache)
{
    uc_jobs *const jobs = &cache->jobs;
    const bool ready = jobs->ready[0].first || jobs->ready[1].first, idle = jobs->idle_workers;
    pthread_mutex_unlock(&jobs->mutex);
    if (ready && idle)
        pthread_cond_signal(&jobs->wakeup);
    else if (ready)
        uc_timer_arm(cache);
}

/* A queue never takes the last of the spare jobs, only as many as it leaves. */
static bool uc_job_queue_add(uc_jobs *jobs, uc_job_queue *queue, uint64_t first, uint64_t end)
{
    /* A caller that polls with NOWAIT asks for the same page again and again. */
    uint32_t recent = queue->kind == UC_JOB_LOAD ? UC_RECENT_JOBS : 1;
    for (uc_job *job = queue->last; job && recent; job = job->previous, recent--)
        if (job->first <= first && first <= job->end) {
            job->end = uc_max(job->end, end);
            return true;
        }
    if (queue->queued >= UC_MAX_JOBS - jobs->queued)
        return false;
    uc_job *const job = jobs->spare ? jobs->spare : &jobs->memory[jobs->made++];
    jobs->spare = job->next;
    *job = (uc_job){NULL, queue->last, first, end};
    *(queue->last ? &queue->last->next : &queue->first) = job;
    queue->last = job;
    queue->queued++;
    jobs->queued++;
    return true;
}

static void uc_job_queue_remove(uc_jobs *jobs, uc_job_queue *queue, uc_job *job)
{
    *(job->previous ? &job->previous->next : &queue->first) = job->next;
    *(job->next ? &job->next->previous : &queue->last) = job->previous;
    job->next = jobs->spare;
    jobs->spare = job;
    queue->queued--;
    jobs->queued--;
}

static void uc_push_jobs(ucache_region *region, uc_job_kind kind, uc_pages *pages)
{
    uc_jobs *const jobs = &region->cache->jobs;
    pthread_mutex_lock(&jobs->mutex);
    if (region->closing) /* a hook or an evictor is asking */
        pages->first = pages->end;
    while (pages->first < pages->end) {
        const uint64_t first = pages->list ? pages->list[pages->first] : pages->first;
        const uint64_t end = pages->list ? first + 1 : pages->end;
        const bool needless =
            end == first + 1 && kind == UC_JOB_PREFETCH && !uc_state_is_evicted(uc_peek(region, first));
        if (!needless && !uc_job_queue_add(jobs, &region->queues[kind], first, end))
            break;
        pages->first += end - first;
    }
    uc_job_queue_update(jobs, &region->queues[kind]);
    uc_jobs_unlock_and_wake(region->cache);
}

/* Reading a list may fault, so it is not read under the mutex. */
void uc_jobs_push(ucache_region *region, uc_job_kind kind, uc_pages *pages)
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

void uc_jobs_request(ucache_region *region, uc_job_kind kind)
{
    if (!region->queues[kind].has_work)
        uc_push_jobs(region, kind, &(uc_pages){NULL, 0, 1});
}

/* The queue with the fewest workers, and among those an urgent one, and then the one that has waited longest.
 */
static uc_job_queue *uc_jobs_choose(const uc_jobs *jobs)
{
    uc_job_queue *best = NULL;
    for (size_t i = 0; i < 2; i++) {
        uc_job_queue *queue = jobs->ready[i].first;
        for (size_t compared = 0; queue && compared < UC_COMPARED_QUEUES; compared++, queue = queue->next_ready)
            if (!best || queue->running < best->running)
                best = queue;
    }
    return best;
}

/* Takes a batch from the front. A long range of writes goes whole, since most of its pages may be clean. */
static void uc_job_queue_take(uc_jobs *jobs, uc_job_queue *queue, uc_work *work)
{
    const size_t capacity = uc_min(UC_BATCH, UC_JOB_BYTES / queue->region->head.page_size);
    work->pages = (uc_pages){work->list, 0, 0};
    work->page_count = 0;
    for (uc_job *job; work->pages.list && (job = queue->first); uc_job_queue_remove(jobs, queue, job)) {
        if (queue->kind == UC_JOB_WRITE && job->end - job->first > UC_BATCH) {
            if (work->page_count)
                return;
            work->pages = (uc_pages){NULL, job->first, job->end};
            continue;
        }
        while (work->page_count < capacity && job->first < job->end)
            work->list[work->page_count++] = job->first++;
        if (job->first < job->end)
            return;
    }
}

bool uc_jobs_take(ucache *cache, uc_work *work)
{
    uc_jobs *const jobs = &cache->jobs;
    uc_job_queue *queue = NULL;
    pthread_mutex_lock(&jobs->mutex);
    while (!jobs->stopping && !(queue = uc_jobs_choose(jobs))) {
        jobs->idle_workers++;
        pthread_cond_wait(&jobs->wakeup, &jobs->mutex);
        jobs->idle_workers--;
    }
    if (queue) {
        uc_job_queue_take(jobs, queue, work);
        work->queue = queue;
        work->number = ++jobs->started;
        work->next = jobs->running;
        jobs->running = work;
        queue->running++;
        queue->running_pages += work->page_count;
        uc_job_queue_unlist(jobs, queue);
        uc_job_queue_update(jobs, queue);
    }
    uc_jobs_unlock_and_wake(cache);
    if (queue && work->pages.list)
        work->pages.end = uc_sort_pages(work->list, work->page_count);
    return queue;
}

/* It wakes nobody, since the same worker comes back for more. */
void uc_jobs_finish(ucache *cache, const uc_work *work)
{
    uc_jobs *const jobs = &cache->jobs;
    pthread_mutex_lock(&jobs->mutex);
    uc_work **link = &jobs->running;
    while (*link != work)
        link = &(*link)->next;
    *link = work->next;
    work->queue->running--;
    work->queue->running_pages -= work->page_count;
    uc_job_queue_update(jobs, work->queue);
    pthread_mutex_unlock(&jobs->mutex);
}

static bool uc_job_queue_still_runs(const uc_jobs *jobs, const uc_job_queue *queue, uint64_t last_number)
{
    const uc_work *work = jobs->running;
    while (work && (work->queue != queue || work->number > last_number))
        work = work->next;
    return work;
}

void uc_jobs_cancel(ucache_region *region, uc_job_kind kind, uint64_t first)
{
    uc_jobs *const jobs = &region->cache->jobs;
    uc_job_queue *const queue = &region->queues[kind];
    pthread_mutex_lock(&jobs->mutex);
    for (uc_job *job = queue->first, *next; job; job = next) {
        next = job->next;
        job->end = uc_min(job->end, first);
        if (job->first >= job->end)
            uc_job_queue_remove(jobs, queue, job);
    }
    uc_job_queue_update(jobs, queue);
    for (const uint64_t last_number = jobs->started; uc_job_queue_still_runs(jobs, queue, last_number);) {
        pthread_mutex_unlock(&jobs->mutex);
        uc_os_sleep(50 * UC_MICROSECOND);
        pthread_mutex_lock(&jobs->mutex);
    }
    pthread_mutex_unlock(&jobs->mutex);
}

/* Prefetches last: the hooks of the other jobs may ask for more of them. */
void uc_cancel_all_jobs(ucache_region *region)
{
    for (uc_job_kind kind = UC_JOB_LOAD; kind < UC_JOB_KINDS; kind++)
        uc_jobs_cancel(region, kind, 0);
}

bool uc_jobs_lack_worker(ucache *cache, uint64_t *started)
{
    uc_jobs *const jobs = &cache->jobs;
    bool lacks = false;
    pthread_mutex_lock(&jobs->mutex);
    for (size_t i = 0; i < 2 && !jobs->idle_workers; i++)
        for (const uc_job_queue *queue = jobs->ready[i].first; queue && !lacks; queue = queue->next_ready)
            lacks = !queue->running;
    *started = jobs->started;
    pthread_mutex_unlock(&jobs->mutex);
    return lacks;
}

bool uc_jobs_are_done(ucache *cache)
{
    pthread_mutex_lock(&cache->jobs.mutex);
    const bool done = !cache->jobs.queued && !cache->jobs.running;
    pthread_mutex_unlock(&cache->jobs.mutex);
    return done;
}
