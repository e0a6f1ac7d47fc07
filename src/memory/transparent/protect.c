/* The memory of transparent pages: filling it, and keeping its write protection in step with the state word.
 *
 * A cached page is writable only while it is dirty, so a clean victim can be dropped as it is. A page is made
 * dirty and writable under its stripe's mutex, and only while nobody has claimed it. Whoever claims it passes
 * through that mutex before touching its protection, so an unprotect never lands after a later protect. */
#include "faults.h"

static pthread_mutex_t *uc_protection_mutex(const ucache_region *region, uint64_t page)
{
    return &region->faults->stripes[(page + region->slot) % UC_FAULT_STRIPES].protection_mutex;
}

static int uc_set_protection(const ucache_region *region, uint64_t page, bool on)
{
    return uc_userfault_protect(region->fault_source, uc_page_data(region, page), region->head.page_size, on);
}

void uc_await_protection(const ucache_region *region, uint64_t page)
{
    pthread_mutex_lock(uc_protection_mutex(region, page));
    pthread_mutex_unlock(uc_protection_mutex(region, page));
}

/* If the kernel refuses, the next store faults, and uc_unprotect_for_fault reports it. */
bool uc_set_dirty_and_unprotect(ucache_region *region, uint64_t page, uint64_t *state)
{
    pthread_mutex_lock(uc_protection_mutex(region, page));
    const bool dirty = uc_set_dirty_bit(region, page, state);
    if (dirty && !(*state & UCACHE_STATE_DIRTY))
        uc_set_protection(region, page, false);
    pthread_mutex_unlock(uc_protection_mutex(region, page));
    return dirty;
}

int uc_unprotect_for_fault(ucache_region *region, uint64_t page)
{
    uint64_t state;
    uc_span_use(region, page); /* nothing else keeps the page from going, and its span with it */
    pthread_mutex_lock(uc_protection_mutex(region, page));
    const int result =
        uc_set_dirty_bit(region, page, &state) ? uc_set_protection(region, page, false) : UC_RETRY;
    pthread_mutex_unlock(uc_protection_mutex(region, page));
    uc_span_leave(region, page);
    if (result < 0)
        return UCACHE_FAIL(result, "cannot make page %" PRIu64 " of %s writable: %s", page, region->name,
                           strerror(-result));
    return result;
}

/* A system call may be writing to a pinned page, and would fail if it were protected. */
bool uc_protect_for_write(const ucache_region *region, uint64_t page, uint64_t state)
{
    uc_await_protection(region, page);
    return !(state & UCACHE_STATE_PINS) && !uc_set_protection(region, page, true);
}

void uc_unprotect_unwritten(const ucache_region *region, uint64_t page)
{
    uc_set_protection(region, page, false);
}

int uc_fill_page(const ucache_region *region, uint64_t page, const char *data)
{
    uc_await_protection(region, page); /* it may have been discarded while being made writable */
    const int error =
        uc_userfault_fill(region->fault_source, uc_page_data(region, page), data, region->head.page_size);
    return error ? UCACHE_FAIL(error, "cannot put page %" PRIu64 " of %s in place: %s", page, region->name,
                               strerror(-error))
                 : 0;
}

int uc_fill_page_with_zeros(const ucache_region *region, uint64_t page)
{
    char *const stage = uc_stage_take(&region->faults->stages);
    const int error = uc_fill_page(region, page, memset(stage, 0, region->head.page_size));
    uc_stage_give(&region->faults->stages, stage, region->head.page_size);
    return error;
}
