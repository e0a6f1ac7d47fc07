/* ucache_read and ucache_write: copies at any offset, built on guards. */
#include "core.h"

#include <stdlib.h>

/* Pages are loaded this share of the budget at a time, so that they are still there when their turn comes. */
enum { UC_COPY_BUDGET_SHARE = 8 };
enum { UC_SMALL_PIECE_BYTES = 4 * UC_KIB };
enum { UC_MOST_SHRINKS = 64 }; /* that may overtake one page of a write */

/* The size is read under the guard: a shrink may have cut the page since the caller looked. */
static size_t uc_copy_out(const ucache_guard *guard, size_t start, void *buffer, size_t bytes)
{
    const uint64_t offset = guard->page * guard->region->head.page_size + start, size = guard->region->size;
    bytes = uc_min(bytes, size - uc_min(size, offset));
    memcpy(buffer, (const char *)guard->data + start, bytes);
    return bytes;
}

/* Lowers *bytes if the region ends first. */
static int uc_read_in_page(ucache_region *region, uint64_t page, size_t start, void *buffer, size_t *bytes)
{
    ucache_guard guard;
    /* With plain access an optimistic read could fault, and then a failure would be a signal. */
    int error =
        ucache_latch(region, page, region->placement.plain_access ? UCACHE_SHARED : UCACHE_OPTIMISTIC, &guard);
    if (error)
        return error;
    ucache_racy_reads_begin();
    size_t copied = uc_copy_out(&guard, start, buffer, *bytes);
    ucache_racy_reads_end();
    if (!ucache_validate(&guard) && !(error = ucache_latch(region, page, UCACHE_SHARED, &guard)))
        copied = uc_copy_out(&guard, start, buffer, *bytes);
    if (guard.mode & UCACHE_SHARED)
        ucache_unlatch(&guard);
    *bytes = copied;
    return error;
}

/* Whether the piece must go through length.c. The first of a write grows the store for all, so that a write
 * that cannot grow it changes nothing. */
static bool uc_piece_grows(const ucache_region *region, const uc_piece *piece, bool is_first)
{
    const uint64_t end = piece->page * region->head.page_size + piece->start + piece->bytes;
    return (is_first ? piece->length : end) > region->size;
}

/* The caller's buffer may fault, and serving that may need this region's length. So an append works on a copy.
 */
static int uc_append_copy(ucache_region *region, uc_piece piece,
                          int (*append)(ucache_region *, const uc_piece *))
{
    char small[UC_SMALL_PIECE_BYTES];
    char *const copy = piece.bytes <= sizeof small ? small : uc_os_allocate(piece.bytes);
    if (!copy)
        return UCACHE_FAIL(-ENOMEM, "cannot append to %s: out of memory", region->name);
    piece.data = memcpy(copy, piece.data, piece.bytes);
    const int result = append(region, &piece);
    if (copy != small)
        free(copy);
    return result;
}

/* A fresh page must be filled whatever happens. If a shrink has just cut it, and it cannot grow back, the write
 * is short. */
static void uc_finish_fresh_page(ucache_guard *guard, uc_piece *piece, bool is_copied)
{
    const ucache_region *const region = guard->region;
    if (!is_copied) {
        piece->bytes = uc_min(piece->bytes, region->size - piece->page * region->head.page_size);
        memmove(guard->data, piece->data, piece->bytes);
    }
    memset((char *)guard->data + piece->bytes, 0, region->head.page_size - piece->bytes); /* or the checksum */
    uc_unlatch_within_end(guard);
}

static int uc_write_in_page(ucache_region *region, uc_piece *piece, bool is_first)
{
    /* A whole page is not read first. Plain readers take no latch, though, and would see its zeros. */
    const bool fresh = piece->bytes == ucache_usable_page_size(region) && !region->placement.plain_access &&
                       !uc_piece_grows(region, piece, is_first);
    ucache_guard guard;
    int error = uc_latch(region, piece->page, UCACHE_EXCLUSIVE | (fresh ? UCACHE_FRESH : 0), &guard);
    if (error)
        return error;
    const bool grows =
        uc_piece_grows(region, piece, is_first); /* under the latch, no shrink can cut this page */
    if (grows)
        error = uc_append_copy(region, *piece, uc_length_append_in_page);
    else if (!fresh)
        memmove((char *)guard.data + piece->start, piece->data, piece->bytes);
    if (fresh)
        uc_finish_fresh_page(&guard, piece, grows && !error);
    else if (error)
        ucache_unlatch_unchanged(&guard);
    else
        uc_unlatch_within_end(&guard);
    return fresh ? 0 : error;
}

/* Lowers the piece's bytes if it is cut short. Others may grow or shrink the region between the look and the
 * write. The retries are bounded, since a store may give -ERANGE too. */
static int uc_write_piece(ucache_region *region, uc_piece *piece, bool is_first)
{
    for (uint32_t shrinks = 0;;) {
        const bool exists = uc_page_exists(region, piece->page);
        const int result = exists ? uc_write_in_page(region, piece, is_first)
                                  : uc_append_copy(region, *piece, uc_length_append_page);
        if (result != UC_RETRY && !(result == -ERANGE && exists && ++shrinks < UC_MOST_SHRINKS))
            return result;
    }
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
        size_t copied = piece;
        if ((error = uc_read_in_page(region, page, start, (char *)buffer + done, &copied)))
            break;
        done += copied;
        if (copied < piece)
            break;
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
    const uint64_t page = offset / page_size;
    if ((region->flags & UCACHE_CHECKSUMS) && offset % page_size + bytes > ucache_usable_page_size(region))
        return UCACHE_FAIL(-EINVAL,
                           "a write of %zu bytes at offset %" PRIu64
                           " of %s reaches the checksum of page %" PRIu64
                           "; only the first %zu bytes of a page are usable",
                           bytes, offset, region->name, page, ucache_usable_page_size(region));
    uc_piece piece = {page, offset % page_size, buffer, 0, uc_length_to_hold(region, offset + bytes)};
    size_t done = 0;
    for (bool whole = true; whole && done < bytes; piece.start = 0, piece.page++) {
        const size_t wanted = piece.bytes = uc_min(bytes - done, page_size - piece.start);
        piece.data = (const char *)buffer + done;
        error = uc_write_piece(region, &piece, !done);
        whole = !error && piece.bytes == wanted;
        done += error ? 0 : piece.bytes;
    }
    if (done == bytes)
        return (ssize_t)done;
    uc_failure failure = {0};
    uc_failure_record(&failure, error, ucache_last_error());
    uc_length_trim_store(region); /* if this fails too, the next sync does it */
    uc_failure_raise(&failure);
    return done ? (ssize_t)done : error;
}
