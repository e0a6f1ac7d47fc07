/* Moves a tier's pieces through a store's table, all at once, and waits for them. */
#include "tier.h"

#include <stdio.h>
#include <stdlib.h>

enum { UC_TIER_REQUEST_BYTES = 2 * UC_MIB, UC_TIER_REQUEST_PARTS = 256, UC_TIER_SUBMIT_STEP = 16 };
enum { UC_TIER_POLL_MS = 50, UC_TIER_TRANSIENT_TRIES = 100 };

bool uc_tier_batch_allocate(uc_tier_batch *batch, size_t capacity)
{
    const size_t bytes = capacity * (sizeof *batch->pieces + sizeof *batch->requests + sizeof *batch->parts);
    uc_tier_piece *const pieces = UCACHE_FAULT("allocate") < 0 ? NULL : malloc(bytes);
    if (!pieces)
        return false;
    batch->pieces = pieces;
    batch->requests = (void *)(pieces + capacity);
    batch->parts = (void *)(batch->requests + capacity);
    return true;
}

static void uc_tier_batch_explain(uc_tier_batch *batch, const char *cause)
{
    if (!atomic_exchange(&batch->explained, true))
        snprintf(batch->cause, sizeof batch->cause, "%s", cause);
}

static bool uc_tier_is_transient(ssize_t result)
{
    return result == -EINTR || result == -EAGAIN;
}

static void uc_tier_batch_done(ucache_io *io, ssize_t result, const char *cause)
{
    uc_tier_batch *const batch = io->owner;
    const bool sleeps = batch->sleeps;
    const void *const futex = &batch->done_count;
    result = uc_tier_is_transient(result) ? 0 : result < -4095 || result > (ssize_t)io->bytes ? -EIO : result;
    if (result < 0)
        uc_tier_batch_explain(batch, cause ? cause : strerror((int)-result));
    ((uc_tier_request *)io)->result = result;
    batch->done_count++; /* the batch may be gone after this */
    if (sleeps)
        uc_os_futex_wake(futex, 1);
}

static size_t uc_tier_batch_merge(uc_tier_batch *batch, ucache_op op, uc_tier_route route)
{
    size_t count = 0;
    struct iovec *next_part = batch->parts;
    ucache_io *io = NULL;
    for (const uc_tier_piece *piece = batch->pieces; piece < batch->pieces + batch->count; piece++) {
        if (piece->route != route)
            continue;
        const uint64_t offset = route == UC_TIER_TO_SSD ? piece->ssd_offset : piece->offset;
        /* A ragged piece goes alone, so that it does not take its neighbours off the direct path. */
        const bool ragged = route == UC_TIER_TO_SSD && piece->bytes < UC_TIER_BLOCK_BYTES;
        const bool adjoins = io && (char *)next_part[-1].iov_base + next_part[-1].iov_len == piece->data;
        const bool full = io && (io->bytes >= UC_TIER_REQUEST_BYTES || io->part_count == UC_TIER_REQUEST_PARTS);
        if (!io || io->offset + io->bytes != offset || ragged || (full && !adjoins)) {
            batch->requests[count] = (uc_tier_request){.io = {.op = op,
                                                              .parts = next_part,
                                                              .offset = offset,
                                                              .done = uc_tier_batch_done,
                                                              .owner = batch}};
            io = &batch->requests[count++].io;
        }
        if (io->part_count && adjoins) {
            next_part[-1].iov_len += piece->bytes;
        } else {
            *next_part++ = (struct iovec){piece->data, piece->bytes};
            io->part_count++;
        }
        io->bytes += piece->bytes;
    }
    return count;
}

static void uc_tier_batch_submit(uc_tier_batch *batch, const ucache_store *store, size_t count)
{
    batch->sleeps = !store->poll;
    atomic_init(&batch->done_count, 0);
    size_t submitted = 0;
    for (size_t taken = 1; taken && submitted < count; submitted += taken) {
        ucache_io *step[UC_TIER_SUBMIT_STEP];
        const size_t step_count = uc_min(count - submitted, UC_TIER_SUBMIT_STEP);
        for (size_t i = 0; i < step_count; i++)
            step[i] = &batch->requests[submitted + i].io;
        taken = uc_min(store->submit(store->context, step, step_count), step_count);
    }
    for (uint32_t done_count; (done_count = batch->done_count) < submitted;)
        if (store->poll)
            store->poll(store->context, UC_TIER_POLL_MS);
        else
            uc_os_futex_wait(&batch->done_count, done_count, 0);
}

/* Moves what is left of a request with the store's plain calls. On failure the message is the cause. */
static int uc_tier_batch_finish(const ucache_store *store, const ucache_io *io, size_t done)
{
    const struct iovec *part = io->parts;
    size_t part_start = 0;
    for (uint32_t tries = 0; done < io->bytes;) {
        while (done >= part_start + part->iov_len)
            part_start += part++->iov_len;
        char *const data = (char *)part->iov_base + (done - part_start);
        const size_t bytes = part_start + part->iov_len - done;
        const uint32_t mark = uc_error_mark();
        const ssize_t moved = io->op == UCACHE_OP_READ
                                  ? store->read(store->context, data, bytes, io->offset + done)
                                  : store->write(store->context, data, bytes, io->offset + done);
        if (uc_tier_is_transient(moved) && ++tries < UC_TIER_TRANSIENT_TRIES)
            uc_os_sleep(tries * 10 * UC_MICROSECOND);
        else if (moved < 0 && moved >= -4095 && !uc_tier_is_transient(moved))
            return UCACHE_FAIL((int)moved, "%s", uc_error_cause(mark, (int)moved));
        else if (moved <= 0 || (size_t)moved > bytes)
            return UCACHE_FAIL(-EIO,
                               "the store answered %zd at byte %" PRIu64 "; was it truncated from outside?",
                               moved, io->offset + done);
        else
            done += (size_t)moved, tries = 0;
    }
    return 0;
}

int uc_tier_batch_move(uc_tier_batch *batch, const ucache_store *store, ucache_op op, uc_tier_route route)
{
    const size_t count = uc_tier_batch_merge(batch, op, route);
    if (!count)
        return 0;
    atomic_init(&batch->explained, false);
    if (store->submit && (count > 1 || batch->requests->io.part_count > 1))
        uc_tier_batch_submit(batch, store, count);
    int first_error = 0;
    uc_tier_piece *piece = batch->pieces;
    for (const uc_tier_request *request = batch->requests; request < batch->requests + count; request++) {
        int error = (int)request->result;
        if (request->result >= 0 &&
            (error = uc_tier_batch_finish(store, &request->io, (size_t)request->result)))
            uc_tier_batch_explain(batch, ucache_last_error());
        first_error = first_error ? first_error : error;
        for (size_t bytes = 0; bytes < request->io.bytes; piece++)
            if (piece->route == route) {
                piece->error = error;
                bytes += piece->bytes;
            }
    }
    return first_error;
}
