/* The primitives that bring pages in and keep them: ensure_cached, prefetch and pins. */
#include "core.h"

extern inline int ucache_ensure_cached(ucache_region *region, uint64_t first, uint64_t count);

enum { UC_ENSURE_PASSES = 4 };

static uint64_t uc_budget_pages(const ucache_region *region)
{
    return ucache_region_budget(region) / region->head.page_size;
}

/* The bits that a visit clears. Rules would take a cleared mark for a hit. */
static uint64_t uc_use_bits(const ucache_region *region, bool is_hit)
{
    return is_hit || !uc_has_hook(&region->hooks, UC_HOOK_RULES) ? UCACHE_STATE_UNUSED : 0;
}

/* One attempt on a page that was last seen in this state, and under no I/O. */
static int uc_ensure_once(ucache_region *region, uint64_t page, uint64_t seen, uint64_t pin, bool is_hit)
{
    if (uc_state_is_evicted(seen))
        return uc_load_page(region, page, UCACHE_SHARED, pin);
    if (pin && (seen & UCACHE_STATE_PINS) == UCACHE_STATE_PINS)
        return UCACHE_FAIL(-EOVERFLOW, "page %" PRIu64 " of %s has as many pins as it can count", page,
                           region->name);
    const uint64_t marks = uc_use_bits(region, is_hit);
    if (!uc_state_use(region, page, seen, marks, pin))
        return UC_RETRY;
    if (is_hit)
        uc_hook_hit(region, page, seen);
    else if (seen & marks & UCACHE_STATE_PREFETCHED)
        uc_count(&uc_own_counts(region)->prefetch_hits, 1);
    return 0;
}

/* Waits out any I/O on the page, loads it if need be, and adds `pin` to its state. */
static int uc_ensure_page(ucache_region *region, uint64_t page, uint64_t pin, bool is_hit)
{
    int result;
    do {
        uint64_t seen;
        if ((result = uc_wait_for_io(region, page, &seen)))
            return result;
        const bool first_pin = pin && !(seen & UCACHE_STATE_PINS);
        if (first_pin && (result = uc_pin_charge(region, page)))
            return result;
        result = uc_ensure_once(region, page, seen, pin, is_hit);
        if (first_pin && result)
            uc_pin_refund(region, region->head.page_size);
    } while (result == UC_RETRY);
    return result;
}

static uint64_t uc_page_at(const uc_pages *pages, uint64_t index)
{
    return pages->list ? pages->list[index] : index;
}

/* Counts a use of each cached page, so that loading the others does not evict it. Returns whether all are. */
static bool uc_touch_cached(ucache_region *region, uc_pages pages, bool are_hits)
{
    const uint64_t bits = uc_use_bits(region, are_hits);
    bool all = true;
    for (uint64_t i = pages.first; i < pages.end; i++) {
        const uint64_t page = uc_page_at(&pages, i);
        uint64_t seen = uc_peek(region, page);
        while (!uc_state_use(region, page, seen, bits, 0))
            seen = uc_peek(region, page);
        if (are_hits)
            uc_record(region, page);
        else if (seen & bits & UCACHE_STATE_PREFETCHED)
            uc_count(&uc_own_counts(region)->prefetch_hits, 1);
        if (are_hits && (seen & UCACHE_STATE_RESIDENT))
            uc_hook_hit(region, page, seen);
        all &= (seen & UCACHE_STATE_PRESENT) == UCACHE_STATE_RESIDENT;
    }
    return all;
}

static int uc_ensure_pages(ucache_region *region, uc_pages pages)
{
    if (uc_touch_cached(region, pages, true))
        return 0;
    if (!pages.list)
        uc_hook_prefetch(region, pages.first, pages.end - pages.first);
    /* A set that nearly fills the budget can evict its own first pages, so it gets further passes. */
    const bool large = pages.end - pages.first > uc_budget_pages(region) / 4;
    for (uint32_t pass = 0; pass < (large ? UC_ENSURE_PASSES : 1); pass++) {
        int error = uc_load_pages(region, pages, UC_NEED_TO_READ);
        if (error || uc_touch_cached(region, pages, false))
            return error;
        for (uint64_t i = pages.first; i < pages.end; i++)
            if ((error = uc_ensure_page(region, uc_page_at(&pages, i), 0, false)))
                return error;
    }
    return 0;
}

static int uc_check_fits(const ucache_region *region, uint64_t count)
{
    if (count <= uc_budget_pages(region))
        return 0;
    return UCACHE_FAIL(-ENOBUFS,
                       "cannot hold %" PRIu64 " pages of %s at once: the budget has room for %" PRIu64, count,
                       region->name, uc_budget_pages(region));
}

int ucache_ensure_cached_slow(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    int error = uc_pages_of_range(region, first, count, "ucache_ensure_cached", &pages);
    if (error || (error = uc_check_fits(region, pages.end - first)))
        return error;
    if (count == 1)
        uc_record(region, first);
    return count == 1 ? uc_ensure_page(region, first, 0, true) : uc_ensure_pages(region, pages);
}

/* A long list may be mostly repeats, so only pages that rise above all before them are sure to differ. */
int ucache_ensure_cached_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_pages set;
    int error = uc_pages_of_list(region, pages, count, "ucache_ensure_cached_list", &set);
    if (error)
        return error;
    uint64_t different = 0, highest = 0;
    for (size_t i = 0; i < count && count > uc_budget_pages(region); i++)
        if (!i || pages[i] > highest)
            different++, highest = pages[i];
    return (error = uc_check_fits(region, different)) ? error : uc_ensure_pages(region, set);
}

void uc_load_ahead_of_latches(ucache_region *region, uint64_t first, uint64_t count)
{
    for (uint64_t page = first; page < first + count; page++)
        if (uc_state_is_evicted(uc_peek(region, page))) {
            uc_hook_prefetch(region, page, first + count - page);
            uc_load_pages(region, (uc_pages){NULL, page, first + count}, UC_NEED_TO_READ);
            return;
        }
}

static int uc_prefetch(ucache_region *region, uc_pages pages)
{
    pages.end = uc_min(pages.end, pages.first + uc_budget_pages(region));
    uc_jobs_push(region, UC_JOB_PREFETCH, &pages);
    /* If the queue is full the caller does the work. A hook does not: loads would call it again. */
    if (pages.first < pages.end && !uc_inside(region->cache, NULL))
        uc_load_pages(region, pages, UC_NEED_AHEAD);
    return 0;
}

int ucache_prefetch(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_prefetch", &pages);
    return error ? error : uc_prefetch(region, pages);
}

int ucache_prefetch_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_pages set;
    const int error = uc_pages_of_list(region, pages, count, "ucache_prefetch_list", &set);
    return error ? error : uc_prefetch(region, set);
}

static void uc_unpin(ucache_region *region, uint64_t first, uint64_t end)
{
    for (uint64_t page = first; page < end; page++) {
        uint64_t seen = uc_peek(region, page);
        while ((seen & UCACHE_STATE_PINS) && !uc_state_unpin(region, page, seen))
            seen = uc_peek(region, page);
        if ((seen & UCACHE_STATE_PINS) == UCACHE_STATE_ONE_PIN)
            uc_pin_refund(region, region->head.page_size);
    }
}

int ucache_pin(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    int error = uc_pages_of_range(region, first, count, "ucache_pin", &pages);
    if (error || (error = uc_check_fits(region, pages.end - first)))
        return error;
    for (uint64_t page = first; page < pages.end; page++) {
        if ((page - first) % UC_BATCH == 0 && pages.end - page > 1)
            uc_load_ahead_of_latches(region, page, uc_min(pages.end - page, UC_BATCH));
        if ((error = uc_ensure_page(region, page, UCACHE_STATE_ONE_PIN, false))) {
            uc_unpin(region, first, page);
            return error;
        }
        uc_record(region, page);
    }
    return 0;
}

int ucache_unpin(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_unpin", &pages);
    if (error)
        return error;
    for (uint64_t page = first; page < pages.end; page++)
        if (!(uc_peek(region, page) & UCACHE_STATE_PINS))
            return UCACHE_FAIL(-EINVAL, "cannot unpin page %" PRIu64 " of %s: it is not pinned", page,
                               region->name);
    uc_unpin(region, first, pages.end);
    return 0;
}
