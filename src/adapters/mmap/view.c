/* A view: a transparent region, with a count of the maps that cover each part and protection to match. */
#include "mmap.h"

int uc_view_open(uc_view *view, const ucache_store *store, size_t page_size, unsigned placement)
{
    const ucache_mmap_config *const settings = &uc_registry()->config;
    const ucache_region_config config = {
        .page_size = page_size, .max_size = view->reach_bytes, .flags = placement, .policy = settings->policy};
    const int error = ucache_map_store(settings->cache, store, &config, &view->region);
    if (!error)
        view->base = ucache_base(view->region);
    return error;
}

uc_view_part uc_view_whole(uc_view *view)
{
    return (uc_view_part){view, 0, view->reach_bytes};
}

static uc_view_part uc_span_within(const uc_map_range *range, uc_view_part part)
{
    const uint64_t end = range->next ? range->next->start : part.view->reach_bytes;
    return (uc_view_part){part.view, range->start > part.start ? range->start : part.start,
                          end < part.end ? end : part.end};
}

uint64_t uc_view_mapped_bytes(uc_view_part part, bool writable)
{
    uint64_t bytes = 0;
    for (const uc_map_range *range = &part.view->ranges; range; range = range->next) {
        const uc_view_part piece = uc_span_within(range, part);
        if (piece.start < piece.end && (writable ? range->writable_maps : range->maps))
            bytes += piece.end - piece.start;
    }
    return bytes;
}

/* What is not mapped stays readable, since the cache and ucache_pread still read it. */
static int uc_view_protect(uc_view_part part)
{
    for (const uc_map_range *range = &part.view->ranges; range && part.view->base; range = range->next) {
        const uc_view_part piece = uc_span_within(range, part);
        if (piece.start < piece.end && mprotect(part.view->base + piece.start, piece.end - piece.start,
                                                PROT_READ | (range->writable_maps ? PROT_WRITE : 0)))
            return uc_call_failed("protect a map of", part.view->file->name);
    }
    return 0;
}

static uc_view_part uc_view_whole_pages(uc_view_part part)
{
    const uint64_t page_size = ucache_page_size(part.view->region);
    const uint64_t end = (part.end + page_size - 1) / page_size * page_size;
    return (uc_view_part){part.view, part.start / page_size * page_size,
                          end < part.view->reach_bytes ? end : part.view->reach_bytes};
}

/* Lets the cache store to the part, until the next uc_view_protect. */
static int uc_view_unprotect(uc_view_part part)
{
    return part.view->base &&
                   mprotect(part.view->base + part.start, part.end - part.start, PROT_READ | PROT_WRITE)
               ? uc_call_failed("protect a map of", part.view->file->name)
               : 0;
}

static uc_map_range *uc_view_split(uc_view *view, uint64_t at)
{
    uc_map_range *range = &view->ranges;
    while (range->next && range->next->start <= at)
        range = range->next;
    if (range->start == at)
        return range;
    uc_map_range *const rest = malloc(sizeof *rest);
    if (rest) {
        *rest = *range;
        rest->start = at;
        range->next = rest;
    }
    return rest;
}

static void uc_view_merge(uc_view *view)
{
    for (uc_map_range *range = &view->ranges, *next; (next = range->next);)
        if (next->maps == range->maps && next->writable_maps == range->writable_maps) {
            range->next = next->next;
            free(next);
        } else {
            range = next;
        }
}

int uc_view_change(uc_view_part part, uc_range_change change)
{
    uc_map_range *range = uc_view_split(part.view, part.start);
    const uc_map_range *const end = range ? uc_view_split(part.view, part.end) : NULL;
    if (!end)
        return ucache_set_error(-ENOMEM, "cannot change a map of %s: out of memory", part.view->file->name);
    for (; range != end; range = range->next) {
        if (change != UC_RANGE_UNMAP)
            range->maps++;
        else if (range->maps)
            range->maps--;
        range->writable_maps += change == UC_RANGE_MAP_WRITABLE;
        /* An address does not tell which of two maps is meant, so the writable one is taken to stay. */
        if (range->writable_maps > range->maps)
            range->writable_maps = range->maps;
    }
    uc_view_merge(part.view);
    return uc_view_protect(part);
}

int uc_view_apply(uc_view_part part, uc_page_primitive *primitive)
{
    ucache_region *const region = part.view->region;
    const uint64_t size = ucache_size(region), page_size = ucache_page_size(region);
    const uint64_t end = part.end < size ? part.end : size, first = part.start / page_size;
    if (part.start >= end)
        return 0;
    const int error = primitive(region, first, (end + page_size - 1) / page_size - first);
    /* -ERANGE means that the file has just shrunk. */
    return error == -ERANGE && ucache_size(region) < size ? uc_view_apply(part, primitive) : error;
}

int uc_view_follow_size(uc_view *view)
{
    uint64_t bytes = 0;
    const ucache_store *const reader = &view->file->reader;
    int error = reader->size(reader->context, &bytes);
    const uint64_t before = ucache_size(view->region);
    if (error || bytes == before)
        return error;
    /* A cut clears the rest of its last page. */
    const uc_view_part last = uc_view_whole_pages((uc_view_part){view, bytes, bytes});
    if (bytes < before && (error = uc_view_unprotect(last)))
        return error;
    error = ucache_resize(view->region, bytes);
    const int protect_error = uc_view_protect(last);
    return error ? error : protect_error;
}

int uc_view_store(uc_view_part part, const void *data)
{
    const uc_view_part pages = uc_view_whole_pages(part);
    int error = uc_view_unprotect(pages);
    for (uint64_t at = part.start; !error && at < part.end;) {
        const ssize_t bytes =
            ucache_write(part.view->region, (const char *)data + (at - part.start), part.end - at, at);
        if (bytes < 0)
            error = (int)bytes;
        else
            at += (uint64_t)bytes;
    }
    const int protect_error = uc_view_protect(pages);
    return error ? error : protect_error;
}
