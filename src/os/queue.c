/* The life of each thread's queues: opened on first use, and closed at thread exit or when their buffers go
 * stale. */
#include "queue.h"

#include <stdlib.h>

typedef struct uc_thread_queues {
    uc_queue queues[UC_QUEUE_KINDS];
    struct uc_thread_queues *next, **link; /* under the process lock */
    bool listed;
    bool exited;
} uc_thread_queues;

static _Thread_local uc_thread_queues uc_own_queues;
static uc_thread_queues *uc_all_queues;
static pthread_once_t uc_queue_once = PTHREAD_ONCE_INIT;
static _Atomic uint32_t uc_listed_threads;
static pthread_key_t uc_queue_key;
static int uc_queue_setup_error;

static uc_queue_kind uc_kind_of(uc_engine engine)
{
    return engine == UC_ENGINE_URING ? UC_QUEUE_URING : UC_QUEUE_AIO;
}

static const uc_queue_driver *uc_driver_of(uc_queue_kind kind)
{
    return kind == UC_QUEUE_AIO ? uc_aio_driver() : uc_uring_driver();
}

const char *uc_engine_name(uc_engine engine)
{
    return engine == UC_ENGINE_URING ? "uring" : engine == UC_ENGINE_AIO ? "aio" : "sync";
}

int uc_engine_probe(uc_engine engine)
{
    if (engine == UC_ENGINE_SYNC)
        return 0;
    const uc_queue_driver *const driver = uc_driver_of(uc_kind_of(engine));
    return driver ? driver->probe() : -ENOPKG;
}

static void uc_queue_close(uc_queue *queue, uc_queue_kind kind)
{
    uc_driver_of(kind)->close(queue);
    atomic_store_explicit(&queue->has_buffers, false, memory_order_relaxed);
    atomic_store_explicit(&queue->state, UC_QUEUE_CLOSED, memory_order_release);
}

static void uc_queue_close_thread(uc_thread_queues *thread, bool only_with_buffers)
{
    for (uc_queue_kind kind = 0; kind < UC_QUEUE_KINDS; kind++) {
        uc_queue *const queue = &thread->queues[kind];
        uc_queue_state idle = UC_QUEUE_IDLE;
        if ((!only_with_buffers || atomic_load_explicit(&queue->has_buffers, memory_order_relaxed)) &&
            atomic_compare_exchange_strong(&queue->state, &idle, UC_QUEUE_CLOSING))
            uc_queue_close(queue, kind);
    }
}

void uc_queue_close_idle(bool only_with_buffers)
{
    uc_os_lock_process();
    for (uc_thread_queues *thread = uc_all_queues; thread; thread = thread->next)
        uc_queue_close_thread(thread, true);
    uc_os_unlock_process();
    if (!only_with_buffers)
        uc_aio_close_spares();
}

static void uc_queue_on_thread_exit(void *argument)
{
    uc_thread_queues *const thread = argument;
    if (!thread->listed)
        return;
    uc_os_lock_process();
    uc_listed_threads--;
    *thread->link = thread->next;
    if (thread->next)
        thread->next->link = thread->link;
    uc_os_unlock_process();
    uc_queue_close_thread(thread, false);
    thread->exited = true; /* a later destructor of the host's that does I/O gets pread */
}

/* The child has neither the descriptors nor the memory of its parent's rings, and no libaio context. */
void uc_queue_forget_all(void)
{
    for (uc_thread_queues *thread = uc_all_queues; thread; thread = thread->next)
        for (uc_queue_kind kind = 0; kind < UC_QUEUE_KINDS; kind++)
            free(thread->queues[kind].slots);
    uc_all_queues = NULL;
    uc_listed_threads = 0;
    memset(&uc_own_queues, 0, sizeof uc_own_queues);
    uc_fixed_forget_all();
    uc_aio_forget_all();
#ifndef UCACHE_NO_URING
    uc_ring_forget_all();
#endif
}

static void uc_queue_set_up(void)
{
    uc_queue_setup_error = -pthread_key_create(&uc_queue_key, uc_queue_on_thread_exit);
}

static int uc_queue_list_thread(uc_thread_queues *thread)
{
    if (thread->listed)
        return thread->exited ? -ESRCH : 0;
    pthread_once(&uc_queue_once, uc_queue_set_up);
    const int error = uc_queue_setup_error ? uc_queue_setup_error : -pthread_setspecific(uc_queue_key, thread);
    if (error)
        return error;
    uc_os_lock_process();
    thread->next = uc_all_queues;
    thread->link = &uc_all_queues;
    if (thread->next)
        thread->next->link = &thread->next;
    uc_all_queues = thread;
    uc_listed_threads++;
    uc_os_unlock_process();
    thread->listed = true;
    return 0;
}

void uc_queue_count_thread(void)
{
    uc_queue_list_thread(&uc_own_queues);
}

uint32_t uc_queue_thread_count(void)
{
    return atomic_load_explicit(&uc_listed_threads, memory_order_relaxed);
}

static bool uc_queue_is_stale(const uc_queue *queue)
{
    return atomic_load_explicit(&queue->has_buffers, memory_order_relaxed) &&
           queue->buffer_generation != uc_fixed_generation();
}

static int uc_queue_acquire(uc_queue *queue, uc_queue_kind kind)
{
    uc_queue_state state = UC_QUEUE_IDLE;
    if (atomic_compare_exchange_strong(&queue->state, &state, UC_QUEUE_BUSY)) {
        if (!uc_queue_is_stale(queue))
            return 0;
        uc_queue_close(queue, kind);
    } else if (state == UC_QUEUE_BUSY) {
        return 0;
    } else if (state == UC_QUEUE_CLOSING) {
        uc_os_lock_process(); /* the closer holds it */
        uc_os_unlock_process();
    }
    if (queue->open_error && uc_os_now_ns() < queue->reopen_at_ns)
        return queue->open_error;
    const uc_queue_driver *const driver = uc_driver_of(kind);
    int error = driver ? uc_queue_list_thread(&uc_own_queues) : -ENOPKG;
    if (!error)
        error = driver->open(queue, kind);
    queue->open_error = error;
    if (error)
        queue->reopen_at_ns = uc_os_now_ns() + UC_SECOND;
    else
        atomic_store_explicit(&queue->state, UC_QUEUE_BUSY, memory_order_release);
    return error;
}

static void uc_queue_release(uc_queue *queue, uc_queue_kind kind)
{
    if (queue->in_flight)
        return;
    if (kind == UC_QUEUE_AIO) {
        uc_queue_close(queue, kind);
        return;
    }
    /* A stale ring pins memory that has been given back. Whoever made it so finds it idle, or is seen here. */
    uc_queue_state idle = UC_QUEUE_IDLE;
    atomic_store(&queue->state, UC_QUEUE_IDLE);
    if (uc_queue_is_stale(queue) && atomic_compare_exchange_strong(&queue->state, &idle, UC_QUEUE_BUSY))
        uc_queue_close(queue, kind);
}

ssize_t uc_queue_submit(uc_engine engine, int fd, uint64_t base, ucache_io *const *requests, size_t count)
{
    const uc_queue_kind kind = uc_kind_of(engine);
    uc_queue *const queue = &uc_own_queues.queues[kind];
    const int error = uc_queue_acquire(queue, kind);
    if (error)
        return error;
    const size_t taken =
        uc_driver_of(kind)->submit(queue, fd, base, requests, uc_min(count, UC_QUEUE_DEPTH - queue->in_flight));
    uc_queue_release(queue, kind);
    return (ssize_t)taken;
}

ssize_t uc_queue_submit_commands(uc_queue_kind kind, const uc_nvme_command *commands, size_t count, bool wait)
{
    uc_queue *const queue = &uc_own_queues.queues[kind];
    if (queue->in_flight == UC_QUEUE_DEPTH)
        return -ENOSPC;
    const int error = uc_queue_acquire(queue, kind);
    if (error)
        return error == -ENOSPC ? -ENOMEM : error;
    const size_t taken = uc_driver_of(kind)->submit_commands(
        queue, commands, uc_min(count, UC_QUEUE_DEPTH - queue->in_flight), wait);
    uc_queue_release(queue, kind);
    return (ssize_t)taken;
}

void uc_queue_poll(uint32_t timeout_ms)
{
    for (uc_queue_kind kind = 0; kind < UC_QUEUE_KINDS; kind++) {
        uc_queue *const queue = &uc_own_queues.queues[kind];
        if (queue->in_flight) {
            uc_driver_of(kind)->reap(queue, timeout_ms);
            /* A completion may have submitted and polled in its turn, and so released the queue already. */
            if (atomic_load_explicit(&queue->state, memory_order_relaxed) == UC_QUEUE_BUSY)
                uc_queue_release(queue, kind);
        }
    }
}

void uc_queue_finish(uc_queue *queue, ucache_io *request, int64_t result)
{
    const int injected = UCACHE_FAULT(request->op == UCACHE_OP_READ ? "queued_read" : "queued_write");
    if (injected && injected < result)
        result = injected;
    /* These say nothing about the device. As a transfer of no bytes, the request is redone by pread or pwrite,
     * which has the last word. */
    if (result == -EAGAIN || result == -EINTR || result == -ECANCELED || result == -EINVAL ||
        result == -EOPNOTSUPP || result == -EFAULT || result == -ENOMEM)
        result = 0;
    queue->in_flight--;
    request->done(request, result, NULL);
}
