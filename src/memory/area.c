/* The area placement: see area.h. */
#include "area.h"

/* Whole page tables, so that the last one can be freed too. */
static size_t uc_area_bytes(const uc_area *area, uint64_t pages)
{
    return uc_round_up(uc_max(pages, 1) * area->page_size + UC_STRAY_BYTES, UC_HUGE_PAGE_BYTES);
}

int uc_area_reserve(uc_area *area, uint64_t pages, size_t page_size, bool watched)
{
    area->page_size = page_size;
    area->reserved_bytes = uc_area_bytes(area, pages);
    /* With smaller pages, a huge page would fill neighbours that the budget knows nothing of. */
    const bool huge = page_size == UC_HUGE_PAGE_BYTES && uc_os_page_table_reach() == UC_HUGE_PAGE_BYTES;
    area->kind = watched ? UC_MEMORY_WATCHED : huge ? UC_MEMORY_HUGE_PAGES : UC_MEMORY_PAGES;
    return uc_os_reserve(area->reserved_bytes, area->kind, &area->base);
}

int uc_area_open_to_faults(uc_area *area, bool writable)
{
    const int error = writable ? uc_os_commit(area->base, area->reserved_bytes)
                               : uc_os_allow_reads(area->base, area->reserved_bytes);
    if (!error)
        area->usable_bytes = area->reserved_bytes;
    return writable ? 0 : error; /* under strict overcommit it grows as any other area does */
}

void uc_area_free(uc_area *area)
{
    uc_os_unreserve(area->base, area->reserved_bytes);
    area->base = NULL;
}

/* Only what the file needs is made writable, since strict overcommit charges for all of that. */
int uc_area_extend(uc_area *area, uint64_t pages)
{
    const size_t usable_bytes = area->usable_bytes, wanted_bytes = uc_area_bytes(area, pages);
    if (wanted_bytes <= usable_bytes)
        return 0;
    const int error = uc_os_commit(area->base + usable_bytes, wanted_bytes - usable_bytes);
    if (!error)
        area->usable_bytes = wanted_bytes;
    return error;
}

void uc_area_release(uc_area *area, uint64_t first, uint64_t end)
{
    const size_t start_bytes = first * area->page_size,
                 end_bytes = uc_min(end * area->page_size, area->usable_bytes);
    if (start_bytes < end_bytes)
        uc_os_release(area->base + start_bytes, end_bytes - start_bytes, area->kind);
}

size_t uc_drop_pages(int dropper, char *base, size_t page_size, const uint64_t *pages, size_t count)
{
    if (!count)
        return 0;
    struct iovec ranges[UC_DROP_BATCH];
    ranges[0] = (struct iovec){base + pages[0] * page_size, page_size};
    size_t range_count = 1;
    for (size_t i = 1; i < count; i++)
        if (pages[i] == pages[i - 1] + 1)
            ranges[range_count - 1].iov_len += page_size;
        else
            ranges[range_count++] = (struct iovec){base + pages[i] * page_size, page_size};
    for (const size_t dropped = uc_os_drop(dropper, ranges, range_count); range_count > dropped;)
        count -= ranges[--range_count].iov_len / page_size;
    return count;
}
