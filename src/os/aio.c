/* The libaio queue driver. Contexts come out of a limit for the whole system, and are slow to destroy, so a
 * thread borrows one for each batch. */
#include "queue.h"

#ifdef UCACHE_NO_AIO

const uc_queue_driver *uc_aio_driver(void)
{
    return NULL;
}

void uc_aio_close_spares(void)
{
}

void uc_aio_forget_all(void)
{
}

#else

#include <libaio.h>

enum { UC_AIO_STEP = 32 }; /* control blocks on the stack at once */

enum { UC_AIO_CONTEXTS = 128 };

static struct uc_aio_spare {
    _Alignas(UC_CACHE_LINE) struct io_context *_Atomic context;
} uc_aio_spares[UC_AIO_CONTEXTS];

static _Atomic uint32_t uc_aio_contexts; /* spare or borrowed */

static int uc_aio_set_up(struct io_context **context)
{
    const int error = UCACHE_FAULT("io_setup");
    *context = NULL;
    return error < 0 ? error : io_setup(UC_QUEUE_DEPTH, context);
}

/* Each stripe of threads starts its search at a place of its own. */
static struct io_context *_Atomic *uc_aio_spare_at(uint32_t step)
{
    return &uc_aio_spares[(uc_own_stripe() * (UC_AIO_CONTEXTS / UC_STRIPES) + step) % UC_AIO_CONTEXTS].context;
}

static struct io_context *uc_aio_take_spare(void)
{
    struct io_context *context = NULL;
    for (uint32_t step = 0; !context && step < UC_AIO_CONTEXTS; step++)
        if (atomic_load_explicit(uc_aio_spare_at(step), memory_order_relaxed))
            context = atomic_exchange(uc_aio_spare_at(step), NULL);
    return context;
}

static bool uc_aio_has_spares(void)
{
    for (size_t i = 0; i < UC_AIO_CONTEXTS; i++)
        if (uc_aio_spares[i].context)
            return true;
    return false;
}

static void uc_aio_destroy(struct io_context *context)
{
    io_destroy(context);
    uc_aio_contexts--;
}

static int uc_aio_open(uc_queue *queue, uc_queue_kind kind)
{
    (void)kind;
    if ((queue->aio = uc_aio_take_spare()))
        return 0;
    const int error = uc_aio_contexts++ < UC_AIO_CONTEXTS ? uc_aio_set_up(&queue->aio) : -EUSERS;
    if (error)
        uc_aio_contexts--;
    return error;
}

static void uc_aio_close(uc_queue *queue)
{
    for (uint32_t step = 0; step < UC_AIO_CONTEXTS; step++) {
        struct io_context *none = NULL;
        if (atomic_compare_exchange_strong(uc_aio_spare_at(step), &none, queue->aio))
            return;
    }
    uc_aio_destroy(queue->aio);
}

/* Destroying one takes tens of milliseconds, all spent waiting, so each thread starts another for the rest. */
static void *uc_aio_destroy_spares(void *unused)
{
    for (uint32_t step = 0; step < UC_AIO_CONTEXTS; step++) {
        struct io_context *const context = uc_aio_take_spare();
        if (!context)
            break;
        pthread_t helper;
        const bool helped = uc_aio_has_spares() && !uc_os_start_thread(&helper, uc_aio_destroy_spares, NULL);
        uc_aio_destroy(context);
        if (helped) {
            pthread_join(helper, NULL);
            break;
        }
    }
    return unused;
}

void uc_aio_close_spares(void)
{
    uc_aio_destroy_spares(NULL);
}

void uc_aio_forget_all(void)
{
    for (size_t i = 0; i < UC_AIO_CONTEXTS; i++)
        uc_aio_spares[i].context = NULL;
    uc_aio_contexts = 0;
}

static int uc_aio_probe(void)
{
    struct io_context *context;
    int error = uc_aio_set_up(&context);
    if (error)
        return error;
    /* A filter can allow the setup and refuse the rest. libaio answers a wait of no time by itself. */
    struct io_event event;
    struct timespec instant = {0, 1};
    if ((error = io_submit(context, 0, NULL)) >= 0)
        error = io_getevents(context, 0, 1, &event, &instant);
    io_destroy(context);
    return error >= 0 || error == -EINTR ? 0 : error;
}

/* The kernel copies each control block as it takes it. */
static size_t uc_aio_submit_step(uc_queue *queue, int fd, uint64_t base, ucache_io *const *requests,
                                 size_t count)
{
    struct iocb blocks[UC_AIO_STEP], *pointers[UC_AIO_STEP];
    for (size_t i = 0; i < count; i++) {
        ucache_io *const request = requests[i];
        const uint64_t offset = base + request->offset;
        (request->op == UCACHE_OP_READ ? io_prep_preadv : io_prep_pwritev)(
            &blocks[i], fd, request->parts, (int)request->part_count, (long long)offset);
        blocks[i].data = request;
        pointers[i] = &blocks[i];
    }
    int taken = UCACHE_FAULT("io_submit");
    if (taken >= 0)
        taken = io_submit(queue->aio, (long)(taken ? uc_min(count, (uint64_t)taken) : count), pointers);
    return taken < 0 ? 0 : (size_t)taken;
}

static size_t uc_aio_submit(uc_queue *queue, int fd, uint64_t base, ucache_io *const *requests, size_t count)
{
    size_t taken = 0;
    for (size_t step = 1; step && taken < count; taken += step)
        step = uc_aio_submit_step(queue, fd, base, requests + taken, uc_min(count - taken, UC_AIO_STEP));
    queue->in_flight += (uint32_t)taken;
    return taken;
}

/* A completion may poll in its turn, for a request whose event the kernel has already handed over. */
static _Thread_local const struct io_event *uc_aio_next_event, *uc_aio_events_end;

static void uc_aio_finish_events(uc_queue *queue)
{
    while (uc_aio_next_event != uc_aio_events_end) {
        const struct io_event *const event = uc_aio_next_event++;
        uc_queue_finish(queue, event->data, (int64_t)event->res);
    }
    uc_aio_next_event = uc_aio_events_end = NULL;
}

static void uc_aio_reap(uc_queue *queue, uint32_t timeout_ms)
{
    struct timespec timeout = {timeout_ms / 1000, (long)(timeout_ms % 1000) * UC_MILLISECOND};
    struct io_event events[UC_QUEUE_DEPTH];
    if (uc_aio_next_event == uc_aio_events_end) {
        const int count = io_getevents(queue->aio, queue->in_flight, UC_QUEUE_DEPTH, events, &timeout);
        if (count < 0 && count != -EINTR)
            uc_os_sleep(100 * UC_MICROSECOND);
        uc_aio_next_event = events;
        uc_aio_events_end = events + (count < 0 ? 0 : count);
    }
    uc_aio_finish_events(queue);
}

const uc_queue_driver *uc_aio_driver(void)
{
    static const uc_queue_driver driver = {uc_aio_probe,  uc_aio_open, uc_aio_close,
                                           uc_aio_submit, NULL,        uc_aio_reap};
    return &driver;
}

#endif
