/* The Parquet prefetcher. Each column is a stream that jumps from one row group's chunk to the next one's, and
 * a reader who shows up in a chunk gets that stream loaded ahead. It keeps no record of readers, so any number
 * of threads and queries can share a file.
 *
 * As a hook it waits for nothing. It takes the footer from the cache, where the reader has just put it, and if
 * that is not all there yet, it asks for it and looks again at the next call. */
#include "parquet.h"

#include <errno.h>
#include <inttypes.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

enum {
    /* Parts of the region's budget. */
    UC_PARQUET_FOOTER_SHARE = 8,
    UC_PARQUET_LAYOUT_SHARE = 32,
    UC_PARQUET_AHEAD_SHARE = 8,
    UC_PARQUET_FAR_AHEAD_SHARE = 4,

    UC_PARQUET_FAR_GROUPS = 8, /* a row group is decoded much faster than a distant store answers */
    UC_PARQUET_MOST_FOOTER_BYTES = 64 << 20,
    UC_PARQUET_MOST_AHEAD_BYTES = 32 << 20, /* in one column */
    UC_PARQUET_REPLACING = -1,
};

typedef struct uc_parquet {
    _Atomic int32_t users;          /* of what follows, or UC_PARQUET_REPLACING */
    _Atomic uint64_t examined_size; /* the region's, when its footer was read; zero to read it again */
    uc_parquet_layout layout;       /* empty while prefetch is off */
    int error;                      /* why it is */
    bool far;
} uc_parquet;

typedef struct uc_parquet_pages {
    uint64_t first, end;
} uc_parquet_pages;

static uint64_t uc_parquet_least(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static uc_parquet_pages uc_parquet_pages_of(const ucache_region *region, uint64_t start, uint64_t end)
{
    const size_t page_size = ucache_page_size(region);
    return (uc_parquet_pages){start / page_size, (end + page_size - 1) / page_size};
}

static uc_parquet_pages uc_parquet_skip_cached(const ucache_region *region, uc_parquet_pages pages)
{
    while (pages.first < pages.end && ucache_is_cached(region, pages.first))
        pages.first++;
    return pages;
}

/* Gives -EAGAIN if a page is yet to come. */
static int uc_parquet_copy(ucache_region *region, uint8_t *buffer, uint64_t start, uint64_t end)
{
    const size_t page_size = ucache_page_size(region);
    while (start < end) {
        ucache_guard guard;
        const int error = ucache_latch(region, start / page_size, UCACHE_SHARED | UCACHE_NOWAIT, &guard);
        if (error)
            return error;
        const size_t bytes = uc_parquet_least(end - start, page_size - start % page_size);
        memcpy(buffer, (const uint8_t *)guard.data + start % page_size, bytes);
        ucache_unlatch(&guard);
        buffer += bytes, start += bytes;
    }
    return 0;
}

static int uc_parquet_read_footer(ucache_region *region, uint64_t start, uint64_t end,
                                  uc_parquet_layout *layout)
{
    const uc_parquet_pages absent = uc_parquet_skip_cached(region, uc_parquet_pages_of(region, start, end));
    if (absent.first < absent.end) {
        /* A latch asks for the first page, since a failed prefetch would go unnoticed and be tried for ever. */
        const uint64_t offset = absent.first * ucache_page_size(region);
        const int error = uc_parquet_copy(region, &(uint8_t){0}, offset, offset + 1);
        ucache_prefetch(region, absent.first + 1, absent.end - absent.first - 1);
        return error ? error : -EAGAIN;
    }
    uint8_t *const footer = malloc(end - start);
    if (!footer)
        return ucache_set_error(-ENOMEM, "there is no memory for its footer");
    int error = uc_parquet_copy(region, footer, start, end);
    if (!error)
        error = uc_parquet_parse(footer, end - start, start,
                                 ucache_region_budget(region) / UC_PARQUET_LAYOUT_SHARE, layout);
    free(footer);
    return error;
}

static int uc_parquet_examine(ucache_region *region, uint64_t size, uc_parquet_layout *layout)
{
    enum { UC_FRAME_BYTES = UC_PARQUET_MAGIC_BYTES + UC_PARQUET_TAIL_BYTES };
    uint8_t tail[UC_PARQUET_TAIL_BYTES] = {0};
    const int error = size > UC_FRAME_BYTES ? uc_parquet_copy(region, tail, size - sizeof tail, size) : 0;
    if (error)
        return error;
    const uint8_t *const magic = tail + sizeof tail - UC_PARQUET_MAGIC_BYTES;
    if (!memcmp(magic, "PARE", UC_PARQUET_MAGIC_BYTES))
        return ucache_set_error(-ENOTSUP, "it is encrypted");
    if (memcmp(magic, "PAR1", UC_PARQUET_MAGIC_BYTES) != 0)
        return ucache_set_error(-EBADMSG, "it does not end as a Parquet file does");
    const uint64_t bytes = tail[0] | (uint64_t)tail[1] << 8 | (uint64_t)tail[2] << 16 | (uint64_t)tail[3] << 24;
    if (!bytes || bytes > size - UC_FRAME_BYTES)
        return ucache_set_error(-EBADMSG, "its footer is damaged: it cannot have %" PRIu64 " bytes", bytes);
    const uint64_t most_bytes =
        uc_parquet_least(ucache_region_budget(region) / UC_PARQUET_FOOTER_SHARE, UC_PARQUET_MOST_FOOTER_BYTES);
    if (bytes > most_bytes)
        return ucache_set_error(-EFBIG, "its footer has %" PRIu64 " bytes, and the budget allows %" PRIu64,
                                bytes, most_bytes);
    return uc_parquet_read_footer(region, size - sizeof tail - bytes, size - sizeof tail, layout);
}

/* The old layout serves until there is a new one. At worst it is bad advice. */
static void uc_parquet_refresh(uc_parquet *file, ucache_region *region, uint64_t size)
{
    int32_t none = 0;
    if (!atomic_compare_exchange_strong(&file->users, &none, UC_PARQUET_REPLACING))
        return;
    uc_parquet_layout layout = {0};
    const int error = uc_parquet_examine(region, size, &layout);
    if (error != -EAGAIN) {
        if (error && error != file->error) {
            ucache_set_error(error, "Parquet prefetch is off, since %s", ucache_last_error());
            ucache_log(region, UCACHE_LOG_ERROR, ucache_last_error());
        }
        ucache_region_info info;
        file->far = !ucache_describe_region(region, &info) && info.store.in_flight_bytes;
        uc_parquet_free(&file->layout);
        file->layout = layout;
        file->error = error;
        file->examined_size = size;
    }
    file->users = 0;
}

/* The chunk's part of what may be loaded ahead, so that all columns together stay within that. */
static uint64_t uc_parquet_window_pages(const uc_parquet *file, const ucache_region *region,
                                        const uc_parquet_chunk *chunk)
{
    const size_t share_bytes =
        ucache_region_budget(region) / (file->far ? UC_PARQUET_FAR_AHEAD_SHARE : UC_PARQUET_AHEAD_SHARE);
    const double part = (double)(chunk->end - chunk->start) / (double)chunk->group_bytes;
    return uc_parquet_least((uint64_t)(part * (double)share_bytes), UC_PARQUET_MOST_AHEAD_BYTES) /
           ucache_page_size(region);
}

/* Loads at most `window` pages of the column: in this chunk from page `from` on, then in later row groups. */
static void uc_parquet_load_column(const uc_parquet *file, ucache_region *region, const uc_parquet_chunk *chunk,
                                   uint64_t from, uint64_t window)
{
    const uc_parquet_layout *const layout = &file->layout;
    size_t index = (size_t)(chunk - layout->chunks);
    for (size_t groups = 1 + (file->far ? UC_PARQUET_FAR_GROUPS : 1);
         groups && window && index < layout->chunk_count; groups--, index += layout->column_count, from = 0) {
        uc_parquet_pages pages =
            uc_parquet_pages_of(region, layout->chunks[index].start, layout->chunks[index].end);
        if (from > pages.first)
            pages.first = uc_parquet_least(from, pages.end);
        pages.end = uc_parquet_least(pages.end, pages.first + window);
        window -= pages.end - pages.first;
        pages = uc_parquet_skip_cached(region, pages);
        if (pages.first < pages.end)
            ucache_prefetch(region, pages.first, pages.end - pages.first);
    }
}

static void uc_parquet_visit(const uc_parquet *file, ucache_region *region, const uc_parquet_chunk *chunk,
                             uc_parquet_pages used, bool missed)
{
    /* A page that two chunks share does not tell which is being read, and a guess would spread to every column.
     * Only a chunk that is too small for a page of its own has to go by those. */
    const size_t page_size = ucache_page_size(region);
    uc_parquet_pages own = {(chunk->start + page_size - 1) / page_size, chunk->end / page_size};
    if (own.first >= own.end)
        own = uc_parquet_pages_of(region, chunk->start, chunk->end);
    if (used.end <= own.first || used.first >= own.end)
        return;
    /* A reader who finds its pages prefetched moves the window in halves, which makes for large requests. */
    const uint64_t window = uc_parquet_window_pages(file, region, chunk);
    if (missed || (used.first - own.first) % (window / 2 + 1) == 0)
        uc_parquet_load_column(file, region, chunk, used.end, window);
}

static void uc_parquet_follow(const uc_parquet *file, ucache_region *region, uc_parquet_pages used, bool missed)
{
    const uc_parquet_layout *const layout = &file->layout;
    const size_t page_size = ucache_page_size(region);
    size_t low = 0;
    for (size_t high = layout->placed_count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (layout->by_start[middle]->end <= used.first * page_size)
            low = middle + 1;
        else
            high = middle;
    }
    for (; low < layout->placed_count && layout->by_start[low]->start < used.end * page_size; low++)
        uc_parquet_visit(file, region, layout->by_start[low], used, missed);
}

static void uc_parquet_release(void *state)
{
    uc_parquet_free(&((uc_parquet *)state)->layout);
}

/* A chunk can be far more than `capacity` pages, so it starts the loads itself and names none. */
size_t ucache_parquet_prefetcher(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                 uint64_t *pages, size_t capacity)
{
    (void)context, (void)pages, (void)capacity;
    static const char key;
    uc_parquet *const file = ucache_hook_state(region, &key, sizeof *file, uc_parquet_release);
    if (!file)
        return 0;
    const uint64_t size = ucache_size(region), page_count = uc_parquet_pages_of(region, 0, size).end;
    if (first >= page_count)
        return 0;
    const uc_parquet_pages used = {first, first + uc_parquet_least(count, page_count - first)};
    /* The footer is about to be loaded, perhaps because the file has changed. */
    if (used.end == page_count && !ucache_is_cached(region, page_count - 1))
        file->examined_size = 0;
    else if (file->examined_size != size)
        uc_parquet_refresh(file, region, size);
    int32_t users = file->users;
    do
        if (users == UC_PARQUET_REPLACING)
            return 0;
    while (!atomic_compare_exchange_weak(&file->users, &users, users + 1));
    uc_parquet_follow(file, region, used, count > 1 || !ucache_is_cached(region, first));
    file->users--;
    return 0;
}
