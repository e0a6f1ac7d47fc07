/* Moves claimed pages to or from the store: merges neighbours, submits, and sees each request to its end. */
#include "core.h"

#include <stdio.h>

enum {
    UC_REQUEST_BYTES = 2 * UC_MIB,
    UC_SUBMIT_STEP = 16, /* the device starts on the first requests while the kernel prepares the next */
    UC_POLL_MS = 50,
    UC_TRANSIENT_TRIES = 100,
};

#define UCACHE_IN_FLIGHT INT64_MIN
#define UCACHE_SETTLED INT64_MAX

void uc_batch_init(uc_batch *batch, ucache_region *region, ucache_op op,
                   void (*finish)(uc_batch *, uint64_t, int))
{
    batch->region = region;
    batch->op = op;
    batch->finish = finish;
    batch->published_state = 0;
    batch->arrival = UC_ARRIVES_IN_USE;
    batch->stage = NULL;
    batch->failure.error = 0;
    batch->failed_pages = 0;
    batch->page_count = batch->request_count = batch->part_count = 0;
}

static void uc_batch_done(ucache_io *request, ssize_t result, const char *cause)
{
    uc_batch *const batch = request->owner;
    ucache_io *none = NULL;
    if (result < 0 && cause && atomic_compare_exchange_strong(&batch->explained, &none, request))
        snprintf(batch->cause, sizeof batch->cause, "%s", cause);
    const bool sleeps = !batch->region->store.poll;
    const void *const futex = &batch->done_count;
    atomic_store_explicit(&batch->results[request - batch->requests],
                          result < -4095 || result > (ssize_t)request->bytes ? -EIO : result,
                          memory_order_release);
    /* The batch may be gone once the count is full. Waking a stale address does no harm. */
    atomic_fetch_add_explicit(&batch->done_count, 1, memory_order_release);
    if (sleeps)
        uc_os_futex_wake(futex, 1);
}

static char *uc_batch_stage(uc_batch *batch, uint64_t page)
{
    const size_t page_size = batch->region->head.page_size;
    if ((batch->page_count + 1) * page_size > UC_STAGE_BATCH_BYTES)
        uc_batch_run(batch);
    if (!batch->stage)
        batch->stage = uc_placement_take_stage(&batch->region->placement);
    char *const data = batch->stage + batch->page_count * page_size;
    if (batch->op == UCACHE_OP_WRITE) {
        ucache_racy_reads_begin(); /* ThreadSanitizer knows nothing of write protection */
        memcpy(data, uc_page_data(batch->region, page), page_size);
        ucache_racy_reads_end();
    }
    return data;
}

char *uc_batch_add(uc_batch *batch, uint64_t page)
{
    const size_t page_size = batch->region->head.page_size;
    const uint64_t offset = page * page_size;
    UCACHE_ASSERT(I11,
                  uc_page_exists(batch->region, page) && (uc_state_of(batch->region, page) & UCACHE_STATE_IO));
    const size_t bytes = uc_min(page_size, batch->region->size - offset);
    char *const data =
        batch->region->placement.plain_access ? uc_batch_stage(batch, page) : uc_page_data(batch->region, page);
    if (bytes < page_size && batch->op == UCACHE_OP_READ)
        memset(data + bytes, 0, page_size - bytes);
    batch->page_count++;
    /* A ragged last page goes alone, so that it does not take its neighbours off the direct path. */
    ucache_io *request = batch->request_count ? &batch->requests[batch->request_count - 1] : NULL;
    if (!request || request->offset + request->bytes != offset || bytes < page_size ||
        request->bytes + bytes > UC_REQUEST_BYTES) {
        request = &batch->requests[batch->request_count++];
        *request = (ucache_io){.op = batch->op,
                               .parts = &batch->parts[batch->part_count],
                               .offset = offset,
                               .done = uc_batch_done,
                               .owner = batch};
    }
    struct iovec *const last = request->part_count ? &batch->parts[batch->part_count - 1] : NULL;
    if (last && (char *)last->iov_base + last->iov_len == data) {
        last->iov_len += bytes;
    } else {
        batch->parts[batch->part_count++] = (struct iovec){data, bytes};
        request->part_count++;
    }
    request->bytes += bytes;
    return data;
}

static bool uc_is_transient(int64_t result)
{
    return result == -EINTR || result == -EAGAIN;
}

int uc_store_move(const ucache_store *store, ucache_op op, char *data, size_t bytes, uint64_t offset)
{
    for (uint32_t tries = 0; bytes;) {
        const uint32_t mark = uc_error_mark();
        const ssize_t moved = op == UCACHE_OP_READ ? store->read(store->context, data, bytes, offset)
                                                   : store->write(store->context, data, bytes, offset);
        if (uc_is_transient(moved)) {
            if (++tries == UC_TRANSIENT_TRIES)
                return UCACHE_FAIL(-EIO, "the store keeps answering \"%s\"", strerror((int)-moved));
            uc_os_sleep(moved == -EAGAIN ? tries * 10 * UC_MICROSECOND : 0);
            continue;
        }
        if (moved < -4095 || moved > (ssize_t)bytes)
            return UCACHE_FAIL(-EIO, "the store answered %zd when asked for %zu bytes", moved, bytes);
        if (moved == -1 && uc_error_mark() == mark)
            return UCACHE_FAIL(-EPERM, "%s, unless the store gives -1 in place of a negative errno",
                               strerror(EPERM));
        if (moved < 0)
            return UCACHE_FAIL((int)moved, "%s", uc_error_cause(mark, (int)moved));
        if (!moved)
            return UCACHE_FAIL(-EIO, "the data ends at byte %" PRIu64 "; was it truncated from outside?",
                               offset);
        data += moved, bytes -= (size_t)moved, offset += (uint64_t)moved;
        tries = 0;
    }
    return 0;
}

/* Moves what is left of a request after its first `moved` bytes. */
static int uc_batch_move_rest(const uc_batch *batch, const ucache_io *request, size_t moved)
{
    int error = 0;
    size_t start = 0;
    for (uint32_t i = 0; !error && i < request->part_count; start += request->parts[i++].iov_len) {
        const size_t skip = uc_min(moved - uc_min(moved, start), request->parts[i].iov_len);
        error = uc_store_move(&batch->region->store, batch->op, (char *)request->parts[i].iov_base + skip,
                              request->parts[i].iov_len - skip, request->offset + start + skip);
    }
    return error;
}

static void uc_batch_record_failure(uc_batch *batch, uint64_t page, int error)
{
    const bool read = batch->op == UCACHE_OP_READ;
    uc_count(read ? &batch->region->stats.read_errors : &batch->region->stats.write_errors, 1);
    ucache_set_error(error, "cannot %s page %" PRIu64 " of %s: %s%s", read ? "read" : "write", page,
                     batch->region->name, ucache_last_error(),
                     read ? "" : "; it stays in memory, and a later sync tries again");
    uc_failure_record(&batch->failure, error, ucache_last_error());
    batch->failed_pages++;
}

static void uc_batch_settle(uc_batch *batch, const ucache_io *request, int64_t result)
{
    ucache_region *const region = batch->region;
    const size_t page_size = region->head.page_size;
    const bool read = batch->op == UCACHE_OP_READ;
    int error = 0;
    if (result < 0 && !uc_is_transient(result))
        error =
            UCACHE_FAIL((int)result, "%s", batch->explained == request ? batch->cause : strerror((int)-result));
    else if (result != (int64_t)request->bytes)
        error = uc_batch_move_rest(batch, request, result < 0 ? 0 : (size_t)result);
    uc_counts *const counts = uc_own_counts(region);
    uc_count(read ? &counts->read_requests : &counts->write_requests, 1);
    /* A store that is far away has retried already, and its failures to connect are no one page's. */
    const bool hopeless = region->in_flight_bytes && error != -EIO && error != -EBADMSG;
    int64_t moved_bytes = 0;
    uint64_t page = request->offset / page_size;
    for (size_t start = 0; start < request->bytes; start += page_size, page++) {
        /* One bad sector must not take the whole run with it, so each page of a failed run is tried alone. */
        const size_t bytes = uc_min(page_size, request->bytes - start);
        batch->finished_data =
            batch->stage ? (char *)request->parts->iov_base + start : uc_page_data(region, page);
        const int page_error = error && !hopeless && request->bytes > page_size
                                   ? uc_store_move(&batch->region->store, batch->op, batch->finished_data,
                                                   bytes, request->offset + start)
                                   : error;
        if (page_error)
            uc_batch_record_failure(batch, page, page_error);
        else
            moved_bytes += (int64_t)bytes;
        batch->finish(batch, page, page_error);
    }
    uc_count(read ? &counts->read_bytes : &counts->written_bytes, moved_bytes);
}

static size_t uc_batch_submit(uc_batch *batch)
{
    const ucache_store *const store = &batch->region->store;
    /* One piece, with the caller waiting: a plain call costs one system call less. */
    if (!store->submit || batch->part_count == 1)
        return 0;
    ucache_io *requests[UC_BATCH];
    atomic_init(&batch->done_count, 0);
    atomic_init(&batch->explained, NULL);
    for (size_t i = 0; i < batch->request_count; i++) {
        requests[i] = &batch->requests[i];
        atomic_init(&batch->results[i], UCACHE_IN_FLIGHT);
    }
    size_t submitted = 0;
    for (size_t taken = 1; taken && submitted < batch->request_count; submitted += taken) {
        const size_t step = uc_min(batch->request_count - submitted, UC_SUBMIT_STEP);
        taken = uc_min(store->submit(store->context, requests + submitted, step), step);
    }
    return submitted;
}

static void uc_batch_collect(uc_batch *batch, size_t submitted)
{
    const ucache_store *const store = &batch->region->store;
    for (;;) {
        const uint32_t done_count = atomic_load_explicit(&batch->done_count, memory_order_acquire);
        for (size_t i = 0; done_count && i < submitted; i++) {
            const int64_t result = atomic_load_explicit(&batch->results[i], memory_order_acquire);
            if (result != UCACHE_IN_FLIGHT && result != UCACHE_SETTLED) {
                atomic_store_explicit(&batch->results[i], UCACHE_SETTLED, memory_order_relaxed);
                uc_batch_settle(batch, &batch->requests[i], result);
            }
        }
        if (done_count >= submitted)
            return;
        if (store->poll)
            store->poll(store->context, UC_POLL_MS);
        else
            uc_os_futex_wait(&batch->done_count, done_count, 0);
    }
}

/* A slow store stays in trouble for as long as it keeps any room. */
static void uc_batch_clear_trouble(const uc_batch *batch, uint64_t started_ns)
{
    ucache_region *const region = batch->region;
    const bool was_quick = started_ns && uc_os_now_ns() - started_ns < UC_STALL_NS;
    uint64_t from = 0, page;
    if (uc_dirty_bytes(region)
            ? was_quick && batch->op == UCACHE_OP_WRITE
            : was_quick || !uc_table_find(region, &from, UINT64_MAX, UCACHE_STATE_IO, &page, 1))
        uc_trouble_ends(region);
}

void uc_batch_run(uc_batch *batch)
{
    if (!batch->page_count)
        return;
    if (batch->page_count > 1)
        uc_queue_count_thread(); /* a batch is what makes its stack deep */
    uc_callout callout;
    uc_callout_begin(&callout, batch->region->cache, batch->region);
    const uint64_t started_ns = batch->region->trouble ? uc_os_now_ns() : 0;
    const size_t failed_before = batch->failed_pages, submitted = uc_batch_submit(batch);
    if (submitted)
        uc_batch_collect(batch, submitted);
    for (size_t i = submitted; i < batch->request_count; i++)
        uc_batch_settle(batch, &batch->requests[i], 0);
    uc_callout_end(&callout);
    if (batch->region->trouble && batch->failed_pages - failed_before < batch->page_count)
        uc_batch_clear_trouble(batch, started_ns);
    if (batch->stage)
        uc_placement_give_stage(&batch->region->placement, batch->stage,
                                batch->page_count * batch->region->head.page_size);
    batch->stage = NULL;
    batch->page_count = batch->request_count = batch->part_count = 0;
}
