/* Who may store to a cached page: making it dirty, its write protection, and the tail of the last page.
 *
 * With plain access a page is writable only while it is dirty, so a clean victim can be dropped as it is. A
 * page is made dirty and writable under its placement's lock, and only while nobody has claimed it. Whoever
 * claims it passes through that lock before touching its protection, so an unprotect never lands after a later
 * protect.
 *
 * The tail's mutex works in the same way for the bytes past the region's end: see length.c. */
#include "core.h"

static bool uc_set_dirty_bit(ucache_region *region, uint64_t page, uint64_t *state)
{
    const uint64_t bits = UCACHE_STATE_PRESENT | UCACHE_STATE_DIRTY;
    *state = uc_state_of(region, page);
    if ((*state & bits) == UCACHE_STATE_RESIDENT) {
        /* Counted first: sync passes over a span whose count is zero. */
        uc_count_dirty(region, page, 1);
        for (; (*state & bits) == UCACHE_STATE_RESIDENT; *state = uc_state_of(region, page))
            if (uc_state_set_dirty(region, page, *state))
                return true;
        uc_count_dirty(region, page, -1);
    }
    return (*state & bits) == (UCACHE_STATE_RESIDENT | UCACHE_STATE_DIRTY);
}

/* If the kernel refuses to unprotect it, the next store faults, and uc_set_dirty_for_fault reports that. */
bool uc_set_dirty(ucache_region *region, uint64_t page, uint64_t *state)
{
    const uc_placement *const placement = &region->placement;
    if (!placement->plain_access)
        return uc_set_dirty_bit(region, page, state);
    uc_placement_lock_page(placement, page);
    const bool dirty = uc_set_dirty_bit(region, page, state);
    if (dirty && !(*state & UCACHE_STATE_DIRTY))
        uc_placement_protect(placement, page, false);
    uc_placement_unlock_page(placement, page);
    return dirty;
}

int uc_set_dirty_for_fault(ucache_region *region, uint64_t page)
{
    const uc_placement *const placement = &region->placement;
    uint64_t state;
    uc_span_use(region, page); /* nothing else keeps the page from going, and its span with it */
    uc_placement_lock_page(placement, page);
    const int result =
        uc_set_dirty_bit(region, page, &state) ? uc_placement_protect(placement, page, false) : UC_RETRY;
    uc_placement_unlock_page(placement, page);
    uc_span_leave(region, page);
    if (result < 0)
        return UCACHE_FAIL(result, "cannot make page %" PRIu64 " of %s writable: %s", page, region->name,
                           strerror(-result));
    return result;
}

void uc_await_protection(const ucache_region *region, uint64_t page)
{
    if (!region->placement.plain_access)
        return;
    uc_placement_lock_page(&region->placement, page);
    uc_placement_unlock_page(&region->placement, page);
}

void uc_await_tail(ucache_region *region, uint64_t page)
{
    if (!uc_page_passes_end(region, page))
        return;
    pthread_mutex_lock(&region->length.tail_mutex);
    pthread_mutex_unlock(&region->length.tail_mutex);
}

/* The size is read under the mutex: bytes that growth has published may already hold someone's stores (I11). */
void uc_clear_tail(ucache_region *region, uint64_t page)
{
    if (!uc_page_passes_end(region, page))
        return;
    pthread_mutex_lock(&region->length.tail_mutex);
    const uint64_t kept_bytes = uc_min(region->size - page * region->head.page_size, region->head.page_size);
    memset(uc_page_data(region, page) + kept_bytes, 0, region->head.page_size - kept_bytes);
    pthread_mutex_unlock(&region->length.tail_mutex);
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
