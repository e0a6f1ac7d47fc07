/* ucache_read and ucache_write: copies at any offset, built on guards. */
#include "core.h"

/* Pages are loaded this share of the budget at a time, so that they are still there when their turn comes. */
enum { UC_COPY_BUDGET_SHARE = 8 };

static int uc_read_in_page(ucache_region *region, uint64_t page, size_t start, void *buffer, size_t bytes)
{
    ucache_guard guard;
    /* An optimistic read of a transparent page could fault, and then a failure would be a signal. */
    int error = ucache_latch(region, page, region->faults ? UCACHE_SHARED : UCACHE_OPTIMISTIC, &guard);
    if (error)
        return error;
    ucache_racy_reads_begin();
    memcpy(buffer, (const char *)guard.data + start, bytes);
    ucache_racy_reads_end();
    if (!ucache_validate(&guard) && !(error = ucache_latch(region, page, UCACHE_SHARED, &guard)))
        memcpy(buffer, (const char *)guard.data + start, bytes);
    if (guard.mode == UCACHE_SHARED)
        ucache_unlatch(&guard);
    return error;
}

static int uc_write_in_page(ucache_region *region, uint64_t page, size_t start, const void *buffer,
                            size_t bytes)
{
    /* Plain readers take no latch, and would see the zeros of a fresh page. */
    const bool whole = !region->faults && !start && bytes == ucache_usable_page_size(region);
    ucache_guard guard;
    const int error = uc_latch(region, page, UCACHE_EXCLUSIVE | (whole ? UCACHE_FRESH : 0), &guard);
    if (error)
        return error;
    memmove((char *)guard.data + start, buffer, bytes);
    if (whole) /* the trailer, if there is one */
        memset((char *)guard.data + bytes, 0, region->head.page_size - bytes);
    ucache_unlatch(&guard);
    return 0;
}

static int uc_check_copy(const ucache_region *region, const void *buffer, size_t bytes, uint64_t offset,
                         const char *call)
{
    const int error = uc_check_region(region, bytes ? buffer : region, call);
    if (!error && (offset > INT64_MAX || bytes > INT64_MAX - offset))
        return UCACHE_FAIL(-EINVAL, "%s on %s: %zu bytes at offset %" PRIu64 " overflow", call, region->name,
                           bytes, offset);
    return error;
}

ssize_t ucache_read(ucache_region *region, void *buffer, size_t bytes, uint64_t offset)
{
    int error = uc_check_copy(region, buffer, bytes, offset, "ucache_read");
    if (error)
        return error;
    const uint64_t size = region->size;
    const size_t page_size = region->head.page_size;
    bytes = offset < size ? uc_min(bytes, size - offset) : 0;
    uint64_t page = offset / page_size, loaded_end = page;
    size_t done = 0;
    for (size_t start = offset % page_size; done < bytes; start = 0, page++) {
        const size_t piece = uc_min(bytes - done, page_size - start);
        if (piece < bytes - done && page >= loaded_end) {
            const uint64_t step =
                uc_min(UC_BATCH, ucache_region_budget(region) / UC_COPY_BUDGET_SHARE / page_size + 1);
            loaded_end = page + uc_min(uc_divide_up(start + bytes - done, page_size), step);
            uc_load_ahead_of_latches(region, page, loaded_end - page);
        }
        if ((error = uc_read_in_page(region, page, start, (char *)buffer + done, piece)))
            break;
        done += piece;
    }
    /* -ERANGE means that the region has just shrunk, which is an end like any other. */
    return done || error == -ERANGE ? (ssize_t)done : error;
}

ssize_t ucache_write(ucache_region *region, const void *buffer, size_t bytes, uint64_t offset)
{
    int error = uc_check_copy(region, buffer, bytes, offset, "ucache_write");
    if (error || (error = uc_check_writable(region)) || !bytes)
        return error;
    const size_t page_size = region->head.page_size;
    uint64_t page = offset / page_size;
    if ((region->flags & UCACHE_CHECKSUMS) && offset % page_size + bytes > ucache_usable_page_size(region))
        return UCACHE_FAIL(-EINVAL,
                           "a write of %zu bytes at offset %" PRIu64
                           " of %s reaches the checksum of page %" PRIu64
                           "; only the first %zu bytes of a page are usable",
                           bytes, offset, region->name, page, ucache_usable_page_size(region));
    if ((error = uc_grow(region, offset + bytes)))
        return error;
    size_t done = 0;
    for (size_t start = offset % page_size; done < bytes; start = 0, page++) {
        const size_t piece = uc_min(bytes - done, page_size - start);
        if ((error = uc_write_in_page(region, page, start, (const char *)buffer + done, piece)))
            break;
        done += piece;
    }
    return done ? (ssize_t)done : error;
}
