/* Writing dirty pages. Every write of a page goes through uc_write_claim. */
#include "core.h"

typedef enum uc_write_claim_result {
    UC_WRITE_CLAIMED,
    UC_WRITE_CLEAN,
    UC_WRITE_BUSY,
    UC_WRITE_REFUSED
} uc_write_claim_result;

static void uc_write_leave_dirty(ucache_region *region, uint64_t page)
{
    if (region->placement.plain_access)
        uc_placement_protect(&region->placement, page, false);
    uc_state_end_write(region, page, false);
}

/* Returns false if stores can go on, so that the page must stay dirty. A system call may be writing to a pinned
 * page, and would fail if it were protected. */
static bool uc_stop_plain_stores(ucache_region *region, uint64_t page, uint64_t state)
{
    if (!region->placement.plain_access)
        return true;
    uc_await_tail(region, page);
    uc_await_protection(region, page);
    return !(state & UCACHE_STATE_PINS) && !uc_placement_protect(&region->placement, page, true);
}

/* While the page is claimed no exclusive latch is granted, so what is written is what stays in memory (I5). */
static uc_write_claim_result uc_write_claim(uc_batch *batch, uint64_t page, bool to_evict, uint64_t *seen)
{
    ucache_region *const region = batch->region;
    do {
        *seen = uc_peek(region, page);
        if (!(*seen & UCACHE_STATE_DIRTY))
            return UC_WRITE_CLEAN;
        if (*seen & UCACHE_STATE_CLAIMED)
            return UC_WRITE_BUSY;
    } while (!uc_state_claim_for_write(region, page, *seen));
    UCACHE_FENCE(__ATOMIC_SEQ_CST); /* pairs with the one in ucache_mark_dirty */
    const bool stays_dirty = !uc_stop_plain_stores(region, page, *seen);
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
    uc_state_end_write(region, page, true);
}

size_t uc_write_victims(ucache_region *region, const uint64_t *pages, size_t count, uc_eviction *eviction)
{
    UCACHE_ASSERT(I12, region == eviction->own);
    const uint64_t again_at_ns = region->write_again_at_ns;
    if (!eviction->forced_failures && again_at_ns && uc_os_now_ns() < again_at_ns)
        return count;
    uc_batch batch;
    uc_batch_init(&batch, region, UCACHE_OP_WRITE, uc_write_finish);
    uint64_t seen;
    size_t tried = 0, refused = 0;
    for (size_t i = 0; i < count; i++) {
        const uc_write_claim_result result = uc_write_claim(&batch, pages[i], true, &seen);
        tried += result == UC_WRITE_CLAIMED;
        refused += result == UC_WRITE_REFUSED;
    }
    if (!tried)
        return refused;
    uc_batch_run(&batch);
    if (eviction->caller_waits)
        uc_count(&region->stats.eviction_writes, (int64_t)(tried - batch.failed_pages));
    if (again_at_ns || batch.failed_pages == tried)
        region->write_again_at_ns = batch.failed_pages == tried ? uc_os_now_ns() + UC_WRITE_BACKOFF_NS : 0;
    eviction->own_write_failed |= batch.failed_pages > 0;
    eviction->forced_failures -= uc_min(eviction->forced_failures, batch.failed_pages);
    uc_failure_record(&eviction->failure, batch.failure.error, batch.failure.message);
    return refused + batch.failed_pages;
}

/* Writes one page that was busy, whenever it stops being so. */
static uc_write_claim_result uc_write_when_free(uc_batch *batch, uint64_t page)
{
    uc_waiter waiter = {.region = batch->region, .page = page};
    uc_write_claim_result result;
    uint64_t seen;
    int error = 0;
    while (error >= 0 && (result = uc_write_claim(batch, page, false, &seen)) == UC_WRITE_BUSY)
        error = uc_wait(&waiter, seen, UCACHE_STATE_CLAIMED);
    if (error < 0) { /* it outranks an earlier failure, as it ends the waiting */
        batch->failure.error = 0;
        uc_failure_record(&batch->failure, error, ucache_last_error());
    }
    uc_turn_end(&waiter);
    uc_batch_run(batch);
    return result;
}

int uc_write_pages(ucache_region *region, uc_pages pages, bool for_sync)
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

static int uc_start_writeback(ucache_region *region, uc_pages pages)
{
    uc_jobs_push(region, UC_JOB_WRITE, &pages);
    /* If the queue is full the caller does the work, unless that would call the hook that it is in. */
    if (pages.first < pages.end && !uc_inside(region->cache, region))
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
