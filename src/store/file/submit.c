/* The file store's batches. What is not taken here comes back through read or write, which also reports why. */
#include "file.h"

#include <stdio.h>

static void uc_file_note_slower_engine(uc_file *file, uc_engine failed, int error)
{
    if (file->slowest_engine > failed)
        return;
    char what[64];
    snprintf(what, sizeof what, "a thread uses %s, since it cannot set up %s", uc_engine_name(failed + 1),
             uc_engine_name(failed));
    pthread_mutex_lock(&file->mutex);
    if (file->slowest_engine <= failed) {
        file->slowest_engine = failed + 1;
        uc_file_explain(file, what, strerror(-error));
    }
    pthread_mutex_unlock(&file->mutex);
}

static size_t uc_file_queue(uc_file *file, int fd, bool gated, ucache_io *const *requests, size_t count)
{
    for (uc_engine engine = file->engine; engine != UC_ENGINE_SYNC; engine++) {
        const ssize_t taken = gated
                                  ? uc_write_gate_submit(&file->gate, engine, fd, file->offset, requests, count)
                                  : uc_queue_submit(engine, fd, file->offset, requests, count);
        if (taken >= 0)
            return (size_t)taken;
        uc_file_note_slower_engine(file, engine, (int)taken);
    }
    return 0;
}

static bool uc_file_writes_an_edge(const uc_file *file, const ucache_io *request)
{
    if (request->op != UCACHE_OP_WRITE)
        return false;
    const uc_file_range direct = uc_file_direct_writes(file);
    return request->offset < direct.from || request->offset + request->bytes > direct.to;
}

static bool uc_file_can_queue_direct(const uc_file *file, const ucache_io *request)
{
    for (uint32_t i = 0; i < request->part_count; i++)
        if (!uc_file_is_aligned(file, request->parts[i].iov_base, request->parts[i].iov_len, request->offset))
            return false;
    return !uc_file_writes_an_edge(file, request);
}

static size_t uc_file_queue_direct(uc_file *file, ucache_io *const *requests, size_t count)
{
    for (size_t i = 0; file->needs_present_memory && i < count; i++)
        for (uint32_t part = 0; part < requests[i]->part_count; part++)
            uc_os_fault_in(requests[i]->op, requests[i]->parts[part].iov_base,
                           requests[i]->parts[part].iov_len);
    if (requests[0]->op == UCACHE_OP_READ)
        return uc_file_queue(file, file->fd, false, requests, count);
    uc_write_gate_enter(&file->gate);
    const size_t taken = file->direct ? uc_file_queue(file, file->fd, true, requests, count) : 0;
    uc_write_gate_leave(&file->gate);
    return taken;
}

/* A part's edge comes first in a batch. Refusing it would take all that follows off the queue. */
static void uc_file_write_now(uc_file *file, ucache_io *request)
{
    const uint32_t mark = uc_error_mark();
    size_t done = 0;
    ssize_t moved = 0;
    for (const struct iovec *part = request->parts; part < request->parts + request->part_count; part++) {
        moved = uc_file_write(file, part->iov_base, part->iov_len, request->offset + done);
        done += moved > 0 ? (size_t)moved : 0;
        if (moved != (ssize_t)part->iov_len)
            break;
    }
    if (moved < 0 && !done)
        request->done(request, moved, uc_error_cause(mark, (int)moved));
    else
        request->done(request, (ssize_t)done, NULL);
}

/* Takes some of the first requests, which all go one way. */
static size_t uc_file_submit_run(uc_file *file, ucache_io *const *requests, size_t count)
{
    const bool direct = file->direct;
    const ucache_op op = requests[0]->op;
    if (direct && file->part && uc_file_writes_an_edge(file, requests[0])) {
        uc_file_write_now(file, requests[0]);
        return 1;
    }
    uint64_t end = 0;
    size_t run = 0;
    for (; run < count && requests[run]->op == op && (!direct || uc_file_can_queue_direct(file, requests[run]));
         run++)
        end = uc_max(end, requests[run]->offset + requests[run]->bytes);
    if (!run || (op == UCACHE_OP_WRITE && uc_file_begin_write(file, end)))
        return 0;
    return direct ? uc_file_queue_direct(file, requests, run)
                  : uc_file_queue(file, file->buffered_fd, false, requests, run);
}

size_t uc_file_submit(void *context, ucache_io *const *requests, size_t count)
{
    uc_file *const file = context;
    size_t taken = 0;
    for (size_t step = file->engine != UC_ENGINE_SYNC; step && taken < count; taken += step)
        step = uc_file_submit_run(file, requests + taken, count - taken);
    /* Before it polls, a stack may wait for a lock of its own, whose holder may be waiting at the gate. */
    if (file->for_host)
        uc_write_gate_finish_own();
    return taken;
}

void uc_file_poll(void *context, uint32_t timeout_ms)
{
    (void)context;
    uc_write_gate_poll(timeout_ms);
}
