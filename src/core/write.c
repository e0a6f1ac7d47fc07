/* Dirty pages: marking them, writing them, and sync. Every write of a page goes through uc_write_claim. */
#include "core.h"

/* Evictors leave a failing store alone for this long, as long as they have any other choice. */
enum { UC_WRITE_BACKOFF_NS = 100 * UC_MILLISECOND };

typedef enum uc_write_claim_result {
    UC_WRITE_CLAIMED,
    UC_WRITE_CLEAN,
    UC_WRITE_BUSY,
    UC_WRITE_REFUSED
} uc_write_claim_result;

bool uc_set_dirty_bit(ucache_region *region, uint64_t page, uint64_t *state)
{
    const uint64_t bits = UCACHE_STATE_RESIDENT | UCACHE_STATE_IO | UCACHE_STATE_DIRTY;
    uint64_t *const word = uc_word(region, page);
    *state = uc_state_load(word);
    if ((*state & bits) == UCACHE_STATE_RESIDENT) {
        /* Counted first: sync passes over a span whose count is zero. */
        uc_count_dirty(region, page, 1);
        while ((*state & bits) == UCACHE_STATE_RESIDENT)
            if (uc_state_swap(word, state, *state | UCACHE_STATE_DIRTY))
                return true;
        uc_count_dirty(region, page, -1);
    }
    return (*state & bits) == (UCACHE_STATE_RESIDENT | UCACHE_STATE_DIRTY);
}

bool uc_set_dirty(ucache_region *region, uint64_t page, uint64_t *state)
{
    return region->faults ? uc_set_dirty_and_unprotect(region, page, state)
                          : uc_set_dirty_bit(region, page, state);
}

/* A write in flight may have missed the change, so the mark is made after that write has ended (I5). */
static int uc_mark_page_dirty(ucache_region *region, uint64_t page)
{
    uint64_t state = 0;
    int error = 0;
    uc_span_use(region, page);
    while (!error && !uc_set_dirty(region, page, &state))
        error = state & UCACHE_STATE_RESIDENT
                    ? uc_wait_for_io(region, page, &state)
                    : UCACHE_FAIL(-ENOENT,
                                  "cannot mark page %" PRIu64
                                  " of %s dirty: it is not cached; keep it with a pin or is_evictable",
                                  page, region->name);
    uc_span_leave(region, page);
    return error;
}

int ucache_mark_dirty(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    int error = uc_pages_of_range(region, first, count, "ucache_mark_dirty", &pages);
    if (error || (error = uc_check_writable(region)))
        return error;
    UCACHE_FENCE(__ATOMIC_SEQ_CST); /* a writer that claims the page after we look must see the change */
    /* One missing page must not cost the others their marks. */
    const uint64_t end = pages.end;
    uint64_t present[UC_BATCH], missing = end, next = first;
    for (size_t taken; (taken = uc_pages_next(region, &pages, UC_PRESENT_PAGES, present));)
        for (size_t i = 0; i < taken; next = present[i++] + 1) {
            const int page_error = uc_mark_page_dirty(region, present[i]);
            error = page_error ? page_error : error;
            missing = present[i] == next ? missing : uc_min(missing, next);
        }
    missing = uc_min(missing, next);
    return error || missing == end ? error : uc_mark_page_dirty(region, missing);
}

static void uc_write_leave_dirty(const ucache_region *region, uint64_t page)
{
    if (region->faults)
        uc_unprotect_unwritten(region, page);
    uc_state_release(region, page, UCACHE_STATE_IO, 0);
}

/* While the page is claimed no exclusive latch is granted, so what is written is what stays in memory (I5). */
static uc_write_claim_result uc_write_claim(uc_batch *batch, uint64_t page, bool to_evict, uint64_t *seen)
{
    ucache_region *const region = batch->region;
    *seen = uc_peek(region, page);
    do {
        if (!(*seen & UCACHE_STATE_DIRTY))
            return UC_WRITE_CLEAN;
        if (*seen & UCACHE_STATE_CLAIMED)
            return UC_WRITE_BUSY;
    } while (!uc_state_swap(uc_word(region, page), seen, *seen | UCACHE_STATE_IO));
    UCACHE_FENCE(__ATOMIC_SEQ_CST); /* pairs with the one in ucache_mark_dirty */
    const bool stays_dirty = region->faults && !uc_protect_for_write(region, page, *seen);
    if ((to_evict && !uc_hook_allows(region, UC_HOOK_EVICTABLE, page)) ||
        !uc_hook_allows(region, UC_HOOK_BEFORE_WRITE, page)) {
        uc_write_leave_dirty(region, page);
        return UC_WRITE_REFUSED;
    }
    char *const data = uc_batch_add(batch, page);
    batch->stays_dirty[batch->page_count - 1] = stays_dirty;
    if (region->flags & UCACHE_CHECKSUMS)
        uc_checksum_seal(data, region->head.page_size, page);
    return UC_WRITE_CLAIMED;
}

static void uc_write_finish(uc_batch *batch, uint64_t page, int error)
{
    ucache_region *const region = batch->region;
    /* Before the page looks clean: a sync that then passes over it must still flush. */
    if (!error && !region->unflushed)
        region->unflushed = true;
    if (error || (batch->stage &&
                  batch->stays_dirty[(size_t)(batch->finished_data - batch->stage) / region->head.page_size])) {
        uc_write_leave_dirty(region, page);
        return;
    }
    uc_count_dirty(region, page, -1);
    uc_state_release(region, page, UCACHE_STATE_IO | UCACHE_STATE_DIRTY, 0);
}

void uc_write_victims(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    const uint64_t again_at_ns = region->write_again_at_ns;
    if (!eviction->forced_failures && again_at_ns && uc_os_now_ns() < again_at_ns)
        return;
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_WRITE, uc_write_finish);
    uint64_t seen;
    size_t tried = 0;
    for (size_t i = 0; i < count; i++)
        tried += uc_write_claim(&batch, pages[i], true, &seen) == UC_WRITE_CLAIMED;
    if (!tried)
        return;
    uc_batch_run(&batch);
    if (eviction->caller_waits)
        uc_count(&region->stats.eviction_writes, (int64_t)(tried - batch.failed_pages));
    if (again_at_ns || batch.failed_pages == tried)
        region->write_again_at_ns = batch.failed_pages == tried ? uc_os_now_ns() + UC_WRITE_BACKOFF_NS : 0;
    eviction->forced_failures -= uc_min(eviction->forced_failures, batch.failed_pages);
    uc_failure_note(&eviction->failure, batch.failure.error, batch.failure.message);
}

/* Writes one page that was busy, whenever it stops being so. */
static uc_write_claim_result uc_write_when_free(uc_batch *batch, uint64_t page)
{
    uc_waiter waiter = {0};
    uc_write_claim_result result;
    uint64_t seen;
    int error = 0;
    while (!error && (result = uc_write_claim(batch, page, false, &seen)) == UC_WRITE_BUSY)
        error = uc_wait(batch->region, page, seen, UC_WAIT_IN_TURN, &waiter);
    if (error) /* it outranks an earlier failure, as it ends the waiting */
        batch->failure.error = 0;
    uc_failure_note(&batch->failure, error, ucache_last_error());
    uc_wait_end(batch->region, page, &waiter);
    uc_batch_run(batch);
    return result;
}

/* Goes on after a failure, so that all that can be written is. Only a sync waits for busy pages, or minds
 * refused ones. */
static int uc_write_pages(ucache_region *region, uc_pages pages, bool for_sync)
{
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_WRITE, uc_write_finish);
    uint64_t dirty[UC_BATCH], refused = UINT64_MAX, seen;
    for (size_t count; (count = uc_pages_next(region, &pages, UC_DIRTY_PAGES, dirty));) {
        size_t busy = 0;
        for (size_t i = 0; i < count; i++) {
            const uc_write_claim_result result = uc_write_claim(&batch, dirty[i], false, &seen);
            if (result == UC_WRITE_REFUSED)
                refused = dirty[i];
            else if (result == UC_WRITE_BUSY)
                dirty[busy++] = dirty[i];
        }
        uc_batch_run(&batch);
        /* After one wait for itself, the thread may be what the other busy pages wait for. */
        for (size_t i = 0; for_sync && batch.failure.error != -EDEADLK && i < busy; i++)
            if (uc_write_when_free(&batch, dirty[i]) == UC_WRITE_REFUSED)
                refused = dirty[i];
    }
    if (for_sync && !batch.failure.error && refused != UINT64_MAX)
        return UCACHE_FAIL(-EBUSY,
                           "cannot sync %s: before_write holds back page %" PRIu64 ", which stays dirty",
                           region->name, refused);
    return uc_failure_raise(&batch.failure);
}

void uc_write_back(ucache_region *region, uc_pages pages)
{
    if (uc_write_pages(region, pages, false))
        uc_log_write(&region->cache->log, UCACHE_LOG_ERROR, "%s", ucache_last_error());
}

/* One at a time, because the kernel reports a lost write to only one caller. The failure sticks for the same
 * reason: a second flush would succeed, with the data gone (I8). */
static void uc_flush(ucache_region *region, uc_failure *failure)
{
    pthread_mutex_lock(&region->flush_mutex);
    if (!region->flush_failure.error && atomic_exchange(&region->unflushed, false) && region->store.sync) {
        uc_callout callout;
        uc_callout_begin(&callout, region->cache, region);
        const uint32_t mark = uc_error_mark();
        int error = region->store.sync(region->store.context);
        uc_callout_end(&callout);
        uc_count(&region->stats.flushes, 1);
        if (error) {
            error = error < 0 ? error : -EIO;
            ucache_set_error(error,
                             "a flush of %s failed: %s; writes since the last good sync may be lost, so call "
                             "ucache_abandon, map it again and recover",
                             region->name, uc_error_cause(mark, error));
            uc_failure_note(&region->flush_failure, error, ucache_last_error());
        }
    }
    if (region->flush_failure.error)
        *failure = region->flush_failure;
    pthread_mutex_unlock(&region->flush_mutex);
}

static bool uc_syncs_atomically(const ucache_region *region)
{
    ucache_store_info info = {0};
    if (region->store.describe)
        region->store.describe(region->store.context, &info);
    return info.atomic_sync;
}

static int uc_sync(ucache_region *region, uc_pages pages)
{
    if (uc_inside(region->cache, region))
        return UCACHE_FAIL(-EDEADLK, "cannot sync %s from inside its own hook or store", region->name);
    uc_failure failure = {0};
    const int error = uc_write_pages(region, pages, true);
    uc_failure_note(&failure, error, ucache_last_error());
    if (!error || !uc_syncs_atomically(region)) /* which would commit half of the caller's change */
        uc_flush(region, &failure);
    return uc_failure_raise(&failure);
}

int ucache_sync(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_sync", &pages);
    return error ? error : uc_sync(region, pages);
}

int ucache_sync_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_pages set;
    const int error = uc_pages_of_list(region, pages, count, "ucache_sync_list", &set);
    return error ? error : uc_sync(region, set);
}

static int uc_start_writeback(ucache_region *region, uc_pages pages)
{
    uc_workers_push(region, UC_JOB_WRITE, &pages);
    if (pages.first < pages.end) /* the queue is full */
        uc_write_back(region, pages);
    return 0;
}

int ucache_writeback(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_writeback", &pages);
    return error ? error : uc_start_writeback(region, pages);
}

int ucache_writeback_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_pages set;
    const int error = uc_pages_of_list(region, pages, count, "ucache_writeback_list", &set);
    return error ? error : uc_start_writeback(region, set);
}
