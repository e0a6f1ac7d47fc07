/* Checks on the arguments of public calls, and the sets of pages that they name. */
#include "core.h"

int uc_check_cache(const ucache *cache, const void *argument, const char *call)
{
    if (!cache || !argument)
        return UCACHE_FAIL(-EINVAL, "%s was given a NULL %s", call, cache ? "argument" : "cache");
    if (!*cache->alive)
        return UCACHE_FAIL(-ECHILD, "%s: the cache belongs to the parent process; make a new one after fork",
                           call);
    return 0;
}

int uc_check_region(const ucache_region *region, const void *argument, const char *call)
{
    if (!region)
        return UCACHE_FAIL(-EINVAL, "%s was given a NULL region", call);
    return uc_check_cache(region->cache, argument, call);
}

int uc_check_writable(const ucache_region *region)
{
    if (region->flags & UCACHE_READ_ONLY)
        return UCACHE_FAIL(-EROFS, "cannot change %s: it is mapped with UCACHE_READ_ONLY", region->name);
    return 0;
}

int uc_past_the_end(const ucache_region *region, uint64_t page)
{
    return UCACHE_FAIL(
        -ERANGE, "page %" PRIu64 " is past the end of %s, which has %" PRIu64 " pages; ucache_resize grows it",
        page, region->name, uc_page_count(region));
}

int uc_pages_of_range(const ucache_region *region, uint64_t first, uint64_t count, const char *call,
                      uc_pages *pages)
{
    const int error = uc_check_region(region, pages, call);
    if (error)
        return error;
    const uint64_t page_count = uc_page_count(region);
    if (first > page_count || (count != UCACHE_ALL && count > page_count - first))
        return count == 1 || count == UCACHE_ALL
                   ? uc_past_the_end(region, first)
                   : UCACHE_FAIL(-ERANGE,
                                 "%s was given %" PRIu64 " pages from page %" PRIu64
                                 ", which reach past the end of %s: it has %" PRIu64,
                                 call, count, first, region->name, page_count);
    *pages = (uc_pages){NULL, first, count == UCACHE_ALL ? page_count : first + count};
    return 0;
}

int uc_pages_of_list(const ucache_region *region, const uint64_t *list, size_t count, const char *call,
                     uc_pages *pages)
{
    const int error = uc_check_region(region, count ? (const void *)list : pages, call);
    if (error)
        return error;
    if (count > PTRDIFF_MAX / sizeof *list)
        return UCACHE_FAIL(-EINVAL, "%s needs the length of its list, not UCACHE_ALL", call);
    const uint64_t page_count = uc_page_count(region);
    for (size_t i = 0; i < count; i++)
        if (list[i] >= page_count)
            return uc_past_the_end(region, list[i]);
    *pages = (uc_pages){list, 0, count};
    return 0;
}

/* Insertion sort: there are at most UC_BATCH, mostly in order already, and qsort may allocate. */
size_t uc_sort_pages(uint64_t *pages, size_t count)
{
    size_t sorted = 0;
    for (size_t i = 0; i < count; i++) {
        const uint64_t page = pages[i];
        size_t place = sorted;
        while (place && pages[place - 1] > page)
            place--;
        if (place && pages[place - 1] == page)
            continue;
        if (place < sorted)
            memmove(&pages[place + 1], &pages[place], (sorted - place) * sizeof page);
        pages[place] = page;
        sorted++;
    }
    return sorted;
}

size_t uc_pages_next(const ucache_region *region, uc_pages *pages, uc_filter filter, uint64_t taken[UC_BATCH])
{
    const uint64_t bits = filter == UC_DIRTY_PAGES ? UCACHE_STATE_DIRTY : UCACHE_STATE_PRESENT;
    if (!pages->list && filter != UC_EVERY_PAGE)
        return uc_table_find(region, &pages->first, pages->end, bits, taken, UC_BATCH);
    size_t count = 0;
    for (; count < UC_BATCH && pages->first < pages->end; pages->first++) {
        const uint64_t page = pages->list ? pages->list[pages->first] : pages->first;
        if (filter == UC_EVERY_PAGE || (uc_peek(region, page) & bits))
            taken[count++] = page;
    }
    return pages->list ? uc_sort_pages(taken, count) : count;
}
