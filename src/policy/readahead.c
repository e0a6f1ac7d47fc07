/* Readahead: up, down, or in strides. Each thread follows a few streams of its own, so a random miss writes
 * nothing shared. */
#include "policy.h"

enum {
    UC_STEPS_BEFORE_READAHEAD = 2, /* one step is often chance, or a record that spans two pages */
    UC_READAHEAD_MAX_BYTES = 16 * UC_MIB,
    UC_READAHEAD_STEP_BYTES = 2 * UC_MIB,
    UC_READAHEAD_BUDGET_SHARE = 8,
    UC_READAHEAD_GROWTH = 2,
    UC_READAHEAD_FAR_GROWTH = 8, /* where each step of the ramp costs a long round trip */
};

static _Thread_local uc_streams uc_own_streams;
static _Thread_local uc_streams *uc_followed_streams;

void uc_readahead_follow(uc_streams *streams)
{
    uc_followed_streams = streams;
}

static int64_t uc_stream_page(const uc_stream *stream, uint64_t position)
{
    return stream->origin + (int64_t)position / stream->width * stream->stride +
           (int64_t)position % stream->width;
}

/* If the pages continue the stream, moves it past them. */
static bool uc_stream_step(uc_stream *stream, int64_t first, uint64_t count)
{
    const int64_t distance = first - stream->origin;
    if (!stream->steps) {
        if (distance != stream->width && distance != -stream->width &&
            (!distance || distance != stream->stride))
            return false;
        stream->stride = distance;
    }
    const int64_t run = (stream->stride > 0 ? distance : distance - stream->width + 1) / stream->stride;
    const int64_t offset = distance - run * stream->stride;
    const uint64_t position = (uint64_t)(run * stream->width + offset);
    /* Pages that were cached all along make no call, so a stream may skip within what it has asked for. */
    if (run < 0 || offset < 0 || offset >= stream->width || position < stream->next || position > stream->ahead)
        return false;
    stream->next = position + count;
    stream->ahead = uc_max(stream->ahead, stream->next);
    stream->steps++;
    return true;
}

static uc_stream *uc_stream_for(const ucache_region *region, int64_t first, uint64_t count, bool guess_stride)
{
    uc_stream *const streams = (uc_followed_streams ? uc_followed_streams : &uc_own_streams)->each;
    uc_stream stream = {
        .region = region, .origin = first, .width = (int64_t)count, .next = count, .ahead = count};
    size_t i = 0;
    for (; i < UC_STREAMS; i++) {
        if (streams[i].region != region)
            continue;
        if (uc_stream_step(&streams[i], first, count)) {
            stream = streams[i];
            break;
        }
        const int64_t distance = first - streams[i].origin;
        if (guess_stride && !stream.stride && !streams[i].steps && imaxabs(distance) > stream.width)
            stream.stride = distance;
    }
    memmove(&streams[1], &streams[0], uc_min(i, UC_STREAMS - 1) * sizeof stream);
    streams[0] = stream;
    return &streams[0];
}

static size_t uc_read_ahead(ucache_region *region, uint64_t first, uint64_t count, bool guess_stride,
                            uint64_t *pages, size_t capacity)
{
    const size_t page_size = ucache_page_size(region);
    const uint64_t page_count = page_size ? uc_divide_up(ucache_size(region), page_size) : 0;
    if (!count || first >= page_count || count > page_count)
        return 0;
    uc_stream *const stream = uc_stream_for(region, (int64_t)first, count, guess_stride);
    if (stream->steps < UC_STEPS_BEFORE_READAHEAD)
        return 0;
    ucache_region_info info;
    if (stream->steps == UC_STEPS_BEFORE_READAHEAD && !ucache_describe_region(region, &info))
        stream->in_flight_bytes = info.store.in_flight_bytes;
    const uint64_t share = stream->in_flight_bytes ? UC_READAHEAD_BUDGET_SHARE / 2 : UC_READAHEAD_BUDGET_SHARE;
    const uint64_t growth = stream->in_flight_bytes ? UC_READAHEAD_FAR_GROWTH : UC_READAHEAD_GROWTH;
    /* The window grows with the distance covered, which bounds the waste when the stream stops. */
    const uint64_t limit_bytes = uc_min(uc_max(UC_READAHEAD_MAX_BYTES, 2 * stream->in_flight_bytes),
                                        ucache_region_budget(region) / share);
    const uint64_t window = uc_min(growth * stream->next, limit_bytes / page_size);
    /* Asking in large steps makes large requests. */
    const uint64_t step =
        uc_min(uc_min(uc_divide_up(window, 2), capacity), UC_READAHEAD_STEP_BYTES / page_size);
    if (stream->ahead + step > stream->next + window)
        return 0;
    size_t chosen = 0;
    while (chosen < capacity && stream->ahead < stream->next + window &&
           (uint64_t)uc_stream_page(stream, stream->ahead) < page_count)
        pages[chosen++] = (uint64_t)uc_stream_page(stream, stream->ahead++);
    return chosen;
}

size_t uc_readahead_choose(void *context, ucache_region *region, uint64_t first, uint64_t count,
                           uint64_t *pages, size_t capacity)
{
    (void)context;
    return uc_read_ahead(region, first, count, false, pages, capacity);
}

size_t uc_strided_choose(void *context, ucache_region *region, uint64_t first, uint64_t count, uint64_t *pages,
                         size_t capacity)
{
    (void)context;
    return uc_read_ahead(region, first, count, true, pages, capacity);
}
