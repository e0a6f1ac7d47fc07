/* The io_uring queue driver, for file transfers and for NVMe commands. */
#include "queue.h"

#include <stdlib.h>

#ifdef UCACHE_NO_URING

const uc_queue_driver *uc_uring_driver(void)
{
    return NULL;
}

#else

enum { UC_LONG_BATCH = 48 };

/* The commands in flight. An entry carries its slot's number. */
typedef struct uc_command_slots {
    uint8_t spare[UC_QUEUE_DEPTH]; /* a stack of free slots, from index in_flight on */
    bool fixed[UC_QUEUE_DEPTH];
    uc_nvme_command commands[UC_QUEUE_DEPTH];
} uc_command_slots;

/* A filter can allow the setup and refuse the rest. Waiting with a timeout needs EXT_ARG. */
static int uc_uring_try(struct io_uring *ring)
{
    if (!(ring->features & IORING_FEAT_EXT_ARG))
        return -ENOSYS;
    struct io_uring_cqe *completion;
    io_uring_prep_nop(io_uring_get_sqe(ring));
    const int submitted = io_uring_submit_and_wait(ring, 1);
    return submitted < 0 ? submitted : io_uring_peek_cqe(ring, &completion);
}

static void *uc_uring_run_probe(void *result)
{
    struct io_uring ring;
    int error = uc_ring_open(&ring, 0, false);
    if (!error) {
        error = uc_uring_try(&ring);
        uc_ring_close(&ring, false);
    }
    *(int *)result = error;
    return NULL;
}

/* On a thread of its own, which closing the ring may interrupt. */
static int uc_uring_probe(void)
{
    pthread_t thread;
    int result = 0;
    const int error = uc_os_start_thread(&thread, uc_uring_run_probe, &result);
    if (!error)
        pthread_join(thread, NULL);
    return error ? error : result;
}

static int uc_uring_set_up(uc_queue *queue, unsigned flags)
{
    queue->for_host = !uc_os_in_own_thread();
    /* Only its thread can take buffers out of a ring, so an idle host thread would pin them for good. */
    queue->buffers_refused |= queue->for_host;
    return uc_ring_open(&queue->ring, flags, queue->for_host);
}

static int uc_uring_open(uc_queue *queue, uc_queue_kind kind)
{
    if (kind == UC_QUEUE_URING)
        return uc_uring_set_up(queue, 0);
#if UCACHE_HAS_COMMAND_RINGS
    uc_command_slots *const slots = uc_os_allocate(sizeof *slots);
    const unsigned polled = kind == UC_QUEUE_NVME_POLLED ? IORING_SETUP_IOPOLL : 0;
    const int error =
        slots ? uc_uring_set_up(queue, IORING_SETUP_SQE128 | IORING_SETUP_CQE32 | polled) : -ENOMEM;
    if (error) {
        free(slots);
        return error;
    }
    for (size_t i = 0; i < UC_QUEUE_DEPTH; i++)
        slots->spare[i] = (uint8_t)i;
    queue->slots = slots;
    return 0;
#else
    return -ENOPKG;
#endif
}

static void uc_uring_close(uc_queue *queue)
{
    uc_command_slots *const slots = queue->slots;
    queue->slots = NULL; /* first, or a child forked meanwhile would free them again */
    free(slots);
    uc_ring_close(&queue->ring, queue->for_host);
}

static bool uc_uring_make_buffer_table(uc_queue *queue, uint64_t generation)
{
    static struct iovec empty[UC_FIXED_CHUNKS]; /* never written */
    /* Asked again, since the host may have dropped its privileges after the memory was offered. */
    if (!uc_os_may_lock_memory() || UCACHE_FAULT("io_uring_register") < 0 ||
        io_uring_register_buffers_tags(&queue->ring, empty, NULL, UC_FIXED_CHUNKS) < 0)
        return false;
    memset(queue->registered, 0, sizeof queue->registered);
    queue->buffer_generation = generation;
    atomic_store_explicit(&queue->has_buffers, true, memory_order_relaxed);
    return true;
}

/* The ring's buffer that holds `part`, registered now if need be; or -1. */
static int uc_uring_buffer_for(uc_queue *queue, const struct iovec *part)
{
    struct iovec chunk;
    const uint64_t generation = uc_fixed_generation();
    const int index = queue->buffers_refused ? -1 : uc_fixed_find(part, &chunk);
    if (index < 0)
        return -1;
    if (!atomic_load_explicit(&queue->has_buffers, memory_order_relaxed) &&
        !uc_uring_make_buffer_table(queue, generation)) {
        queue->buffers_refused = true;
        return -1;
    }
    if (queue->buffer_generation != uc_fixed_generation())
        return -1;
    uint64_t *const bits = &queue->registered[index / 64];
    const uint64_t bit = UINT64_C(1) << index % 64;
    if (!(*bits & bit)) {
        queue->buffers_refused =
            UCACHE_FAULT("io_uring_register") < 0 ||
            io_uring_register_buffers_update_tag(&queue->ring, (unsigned)index, &chunk, NULL, 1) != 1;
        if (queue->buffers_refused)
            return -1;
        *bits |= bit;
    }
    return index;
}

static void uc_uring_prepare(uc_queue *queue, int fd, uint64_t base, ucache_io *request)
{
    const bool read = request->op == UCACHE_OP_READ;
    const int buffer = request->part_count == 1 ? uc_uring_buffer_for(queue, request->parts) : -1;
    struct io_uring_sqe *const entry = io_uring_get_sqe(&queue->ring);
    if (request->part_count > 1) {
        io_uring_prep_rw(read ? IORING_OP_READV : IORING_OP_WRITEV, entry, fd, request->parts,
                         request->part_count, base + request->offset);
    } else {
        const int fixed = read ? IORING_OP_READ_FIXED : IORING_OP_WRITE_FIXED;
        const int plain = read ? IORING_OP_READ : IORING_OP_WRITE;
        io_uring_prep_rw(buffer < 0 ? plain : fixed, entry, fd, request->parts->iov_base,
                         (unsigned)request->bytes, base + request->offset);
        entry->buf_index = buffer < 0 ? 0 : (uint16_t)buffer;
    }
    io_uring_sqe_set_data(entry, request);
}

/* Submits what was prepared, and returns how much the kernel took. The rest is taken back, or the next
 * submission would carry it again. Without a polling thread the kernel reads the ring only when entered. */
static size_t uc_uring_flush(uc_queue *queue, size_t wait_count)
{
    struct io_uring_sq *const ring = &queue->ring.sq;
    const unsigned before = *ring->khead;
    const int injected = UCACHE_FAULT("io_uring_submit");
    if (injected > 0)
        ring->sqe_tail = before + (unsigned)uc_min(ring->sqe_tail - before, (uint64_t)injected);
    if (injected >= 0)
        io_uring_submit_and_wait(&queue->ring, injected ? 0 : (unsigned)wait_count);
    const unsigned after = *ring->khead;
    *ring->ktail = ring->sqe_head = ring->sqe_tail = after;
    queue->in_flight += after - before;
    return after - before;
}

static size_t uc_uring_submit(uc_queue *queue, int fd, uint64_t base, ucache_io *const *requests, size_t count)
{
    for (size_t i = 0; i < count; i++)
        uc_uring_prepare(queue, fd, base, requests[i]);
    return uc_uring_flush(queue, 0);
}

static size_t uc_uring_submit_commands(uc_queue *queue, const uc_nvme_command *commands, size_t count,
                                       bool wait)
{
#if UCACHE_HAS_COMMAND_RINGS
    uc_command_slots *const slots = queue->slots;
    for (size_t i = 0; i < count; i++) {
        const uint8_t slot = slots->spare[queue->in_flight + i];
        struct io_uring_sqe *const entry = io_uring_get_sqe(&queue->ring);
        slots->commands[slot] = commands[i];
        io_uring_prep_rw(IORING_OP_URING_CMD, entry, commands[i].fd, NULL, 0, 0);
        entry->user_data = slot;
        entry->cmd_op = uc_os_nvme_encode(&commands[i], (char *)entry + offsetof(struct io_uring_sqe, cmd));
#ifdef IORING_URING_CMD_FIXED
        const int buffer = commands[i].parts ? -1 : uc_uring_buffer_for(queue, &commands[i].piece);
        slots->fixed[slot] = buffer >= 0;
        entry->uring_cmd_flags = buffer < 0 ? 0 : IORING_URING_CMD_FIXED;
        entry->buf_index = buffer < 0 ? 0 : (uint16_t)buffer;
#endif
    }
#else
    (void)commands;
#endif
    return uc_uring_flush(queue, wait ? count : 0);
}

static void uc_uring_finish_command(uc_queue *queue, uint8_t slot, int32_t result)
{
    const uc_nvme_command command = queue->slots->commands[slot];
    const int injected = UCACHE_FAULT(queue->slots->fixed[slot] ? "nvme_fixed_result" : "nvme_result");
    if (injected)
        result = injected;
    /* Some kernels take registered buffers for files but not for commands. */
    if (result == -EINVAL && queue->slots->fixed[slot])
        queue->buffers_refused = true;
    queue->slots->spare[--queue->in_flight] = slot;
    command.done(&command, result);
}

static void uc_uring_reap(uc_queue *queue, uint32_t timeout_ms)
{
    struct __kernel_timespec timeout = {timeout_ms / 1000, (long long)(timeout_ms % 1000) * UC_MILLISECOND};
    struct io_uring_cqe *completion;
    /* Most of a long batch is seen to while the device does the rest. */
    const uint32_t wanted = queue->in_flight - (queue->in_flight >= UC_LONG_BATCH ? queue->in_flight / 4 : 0);
    int error = UCACHE_FAULT("io_uring_wait");
    if (error < 0)
        io_uring_submit_and_wait(&queue->ring, 1); /* a real failure comes after the kernel has done its work */
    else
        error = io_uring_wait_cqes(&queue->ring, &completion, wanted, &timeout, NULL);
    /* The requests still own their buffers, so there is nothing to do about a failure but to ask again. */
    if (error < 0 && error != -ETIME && error != -EINTR)
        uc_os_sleep(100 * UC_MICROSECOND);
    while (queue->in_flight && !io_uring_peek_cqe(&queue->ring, &completion)) {
        ucache_io *const request = io_uring_cqe_get_data(completion);
        const uint8_t slot = (uint8_t)completion->user_data;
        const int32_t result = completion->res;
        io_uring_cqe_seen(&queue->ring, completion);
        if (queue->slots)
            uc_uring_finish_command(queue, slot, result);
        else
            uc_queue_finish(queue, request, result);
    }
}

const uc_queue_driver *uc_uring_driver(void)
{
    static const uc_queue_driver driver = {uc_uring_probe,           uc_uring_open,
                                           uc_uring_close,           uc_uring_submit,
                                           uc_uring_submit_commands, uc_uring_reap};
    return &driver;
}

#endif
