/* Questions about what is cached, for callers and for policies. */
#include "core.h"

enum { UC_SWEEP_TRIES = 4 };

bool ucache_is_cached(const ucache_region *region, uint64_t page)
{
    return region && (uc_peek(region, page) & UCACHE_STATE_RESIDENT);
}

uc_page_status uc_page_status_of(const ucache_region *region, uint64_t page)
{
    const uint64_t state = uc_peek(region, page);
    return (uc_page_status){.evicted = uc_state_is_evicted(state),
                            .held = uc_state_is_held(state),
                            .busy = state & UCACHE_STATE_IO,
                            .dirty = state & UCACHE_STATE_DIRTY,
                            .prefetched = state & UCACHE_STATE_PREFETCHED};
}

size_t ucache_cached_pages(const ucache_region *region, uint64_t first, uint64_t *pages, size_t capacity)
{
    return region && pages ? uc_table_find(region, &first, UINT64_MAX, UCACHE_STATE_RESIDENT, pages, capacity)
                           : 0;
}

/* The hand goes in page order, so victims are often neighbours, and spans empty together. */
size_t ucache_sweep(ucache_region *region, uint64_t *pages, size_t capacity)
{
    if (!region || !pages)
        return 0;
    uint64_t start = atomic_load_explicit(&region->hand, memory_order_relaxed);
    /* Two threads must not pass the same pages: the second would find the first one's marks. */
    for (uint32_t tries = 0; tries < UC_SWEEP_TRIES; tries++) {
        uint64_t hand = start;
        size_t count = uc_table_find(region, &hand, UINT64_MAX, UCACHE_STATE_RESIDENT, pages, capacity);
        if (count < capacity) {
            hand = 0;
            count +=
                uc_table_find(region, &hand, start, UCACHE_STATE_RESIDENT, pages + count, capacity - count);
        }
        if (atomic_compare_exchange_strong_explicit(&region->hand, &start, hand, memory_order_relaxed,
                                                    memory_order_relaxed))
            return count;
    }
    return 0;
}

bool ucache_mark_unused(ucache_region *region, uint64_t page)
{
    uint64_t seen = region ? uc_peek(region, page) : 0;
    while ((seen & (UCACHE_STATE_RESIDENT | UCACHE_STATE_MARKED)) == UCACHE_STATE_RESIDENT &&
           !uc_state_mark(region, page, seen))
        seen = uc_state_of(region, page);
    return seen & UCACHE_STATE_MARKED;
}

/* There is no table from frames to pages, so this searches the cached ones. */
static bool uc_find_frame(const ucache_region *region, uintptr_t address, uint64_t *page)
{
    uint64_t pages[UC_BATCH], from = 0;
    for (size_t count;
         (count = uc_table_find(region, &from, UINT64_MAX, UCACHE_STATE_RESIDENT, pages, UC_BATCH));)
        for (size_t i = 0; i < count; i++)
            /* An evicted page keeps its last frame number, which may now be the caller's. */
            if (address - (uintptr_t)uc_page_data(region, pages[i]) < region->head.page_size &&
                (uc_peek(region, pages[i]) & UCACHE_STATE_RESIDENT) &&
                address - (uintptr_t)uc_page_data(region, pages[i]) < region->head.page_size) {
                *page = pages[i];
                return true;
            }
    return false;
}

int ucache_page_of(const ucache_region *region, const void *address, uint64_t *page)
{
    const int error = uc_check_region(region, page, "ucache_page_of");
    if (error)
        return error;
    const uint64_t index = ((uintptr_t)address - (uintptr_t)region->head.memory) / region->head.page_size;
    if (region->head.frames ? uc_find_frame(region, (uintptr_t)address, page)
                            : index < uc_page_count(region) && (*page = index, true))
        return 0;
    return UCACHE_FAIL(-ERANGE, "the address %p is in no page of %s", address, region->name);
}
