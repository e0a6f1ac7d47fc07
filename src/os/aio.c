/* The libaio queue driver. */
#include "queue.h"

#ifdef UCACHE_NO_AIO

const uc_queue_driver *uc_aio_driver(void)
{
    return NULL;
}

#else

#include <libaio.h>

enum { UC_AIO_STEP = 32 }; /* control blocks on the stack at once */

static int uc_aio_open(uc_queue *queue, uc_queue_kind kind)
{
    (void)kind;
    int error = UCACHE_FAULT("io_setup");
    queue->aio = NULL;
    if (error < 0 || (error = io_setup(UC_QUEUE_DEPTH, &queue->aio)))
        return error;
    /* A filter can allow the setup and refuse the rest. libaio answers a wait of no time by itself. */
    struct io_event event;
    struct timespec instant = {0, 1};
    if ((error = io_submit(queue->aio, 0, NULL)) >= 0)
        error = io_getevents(queue->aio, 0, 1, &event, &instant);
    if (error >= 0 || error == -EINTR)
        return 0;
    io_destroy(queue->aio);
    return error;
}

static void uc_aio_close(uc_queue *queue)
{
    io_destroy(queue->aio);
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

static void uc_aio_reap(uc_queue *queue, uint32_t timeout_ms)
{
    struct timespec timeout = {timeout_ms / 1000, (long)(timeout_ms % 1000) * UC_MILLISECOND};
    struct io_event events[UC_QUEUE_DEPTH];
    const int count = io_getevents(queue->aio, queue->in_flight, UC_QUEUE_DEPTH, events, &timeout);
    if (count < 0 && count != -EINTR)
        uc_os_sleep(100 * UC_MICROSECOND);
    for (int i = 0; i < count; i++)
        uc_queue_finish(queue, events[i].data, (int64_t)events[i].res);
}

const uc_queue_driver *uc_aio_driver(void)
{
    static const uc_queue_driver driver = {uc_aio_open, uc_aio_close, uc_aio_submit, NULL, uc_aio_reap};
    return &driver;
}

#endif
