/* Picks a trace's reader, collects its requests, and renumbers their pages by rank. */
#include "trace_reader.h"

#include "size.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A request takes 4 bytes, and 4 more under `optimal`. The slots are doubled beside the old ones, and a replay
 * later needs about as much for each page. */
enum { FIRST_CAPACITY = 256, BYTES_PER_REQUEST = 8, BYTES_PER_SLOT = 2 * sizeof(trace_slot) };

static int refuse_size(const trace_reader *reader)
{
    return ucache_set_error(-ENOMEM,
                            "after %u requests to %u pages, the trace is too large for %s of memory or for "
                            "the limit of 2^31 - 1 requests; replay a part of it",
                            reader->result->count, reader->result->distinct,
                            size_format(reader->options->memory_bytes).text);
}

static bool fits(const trace_reader *reader, uint64_t capacity, uint64_t slot_count)
{
    return capacity * BYTES_PER_REQUEST + slot_count * BYTES_PER_SLOT <= reader->options->memory_bytes;
}

static trace_slot *slot_of(const trace_reader *reader, uint64_t page)
{
    const uint64_t golden = UINT64_C(0x9e3779b97f4a7c15);
    uint64_t hash = (page ^ reader->hash_seed) * golden;
    hash = (hash ^ hash >> 32) * golden >> 32;
    for (;; hash++) {
        trace_slot *const slot = &reader->slots[hash & (reader->slot_count - 1)];
        if (!slot->arrival || slot->page == page)
            return slot;
    }
}

static bool grow_slots(trace_reader *reader)
{
    trace_slot *const old = reader->slots;
    const uint64_t old_count = reader->slot_count, count = old ? 2 * old_count : FIRST_CAPACITY;
    trace_slot *const slots = fits(reader, reader->capacity, count) ? calloc(count, sizeof *slots) : NULL;
    if (!slots)
        return false;
    reader->slots = slots;
    reader->slot_count = count;
    for (uint64_t i = 0; old && i < old_count; i++)
        if (old[i].arrival)
            *slot_of(reader, old[i].page) = old[i];
    free(old);
    return true;
}

static bool grow_requests(trace_reader *reader)
{
    const uint64_t wanted = reader->capacity + reader->capacity / 4 + FIRST_CAPACITY;
    const uint64_t capacity = wanted < TRACE_SCANNING ? wanted : TRACE_SCANNING - 1;
    if (capacity == reader->capacity || !fits(reader, capacity, reader->slot_count))
        return false;
    uint32_t *const requests = realloc(reader->result->requests, capacity * sizeof *requests);
    if (!requests)
        return false;
    reader->result->requests = requests;
    reader->capacity = capacity;
    return true;
}

int trace_add(trace_reader *reader, uint64_t page, bool scanning)
{
    trace *const result = reader->result;
    if ((result->count == reader->capacity && !grow_requests(reader)) ||
        (result->distinct >= reader->slot_count / 4 * 3 && !grow_slots(reader)))
        return refuse_size(reader);
    trace_slot *const slot = slot_of(reader, page);
    if (!slot->arrival)
        *slot = (trace_slot){page, ++result->distinct};
    result->requests[result->count++] = slot->arrival | (scanning ? TRACE_SCANNING : 0);
    result->has_scans |= scanning;
    return 0;
}

static int compare_slots(const void *left, const void *right)
{
    const trace_slot *const a = left, *const b = right;
    return (a->page > b->page) - (a->page < b->page);
}

static int renumber(trace_reader *reader)
{
    trace *const result = reader->result;
    if (!reader->slots)
        return ucache_set_error(-ENODATA, "it holds no requests");
    uint32_t *const ranks = calloc((size_t)result->distinct + 1, sizeof *ranks);
    if (!ranks)
        return refuse_size(reader);
    for (uint64_t i = 0, kept = 0; i < reader->slot_count; i++)
        if (reader->slots[i].arrival)
            reader->slots[kept++] = reader->slots[i];
    qsort(reader->slots, result->distinct, sizeof *reader->slots, compare_slots);
    for (uint32_t rank = 0; rank < result->distinct; rank++)
        ranks[reader->slots[rank].arrival] = rank;
    for (uint32_t *request = result->requests; request < result->requests + result->count; request++)
        *request = ranks[*request & ~TRACE_SCANNING] | (*request & TRACE_SCANNING);
    free(ranks);
    return 0;
}

static int read_requests(trace_reader *reader)
{
    const trace_options *const options = reader->options;
    const input_block *const head = &reader->source.head;
    const bool recording = trace_is_recording(head);
    if (!recording && !(options->format ? !strcmp(options->format, "oracle") : trace_is_oracle(head)))
        return trace_read_text(reader);
    if (options->column || options->encoding || (recording && options->format))
        return ucache_set_error(-EINVAL, "it is %s: leave out --column, --encoding and --format",
                                recording ? "a ucache recording" : "in the oracleGeneral format");
    return recording ? trace_read_recording(reader) : trace_read_oracle(reader);
}

int trace_read(int fd, const trace_options *options, trace *result)
{
    *result = (trace){0};
    /* The seed keeps any one file from colliding in the table. It changes no result. */
    trace_reader reader = {
        .options = options, .result = result, .hash_seed = (uint64_t)(progress_now_seconds() * 1e9)};
    int error = input_open(&reader.source, fd);
    if (!error)
        error = read_requests(&reader);
    input_close(&reader.source);
    if (!error)
        error = renumber(&reader);
    free(reader.slots);
    if (error) {
        free(result->requests);
        *result = (trace){0};
    }
    return error;
}
