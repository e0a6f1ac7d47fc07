/* What the readers of the trace formats share. They fail as trace_read does. */
#ifndef CLI_TRACE_READER_H
#define CLI_TRACE_READER_H

#include "input.h"
#include "trace.h"
#include "ucache.h"

typedef struct trace_slot {
    uint64_t page;
    uint32_t arrival; /* among the distinct pages, from 1; zero in an empty slot */
} trace_slot;

typedef struct trace_reader {
    input source;
    const trace_options *options;
    trace *result;
    uint64_t capacity; /* of result->requests, which hold arrivals until the end */
    trace_slot *slots;
    uint64_t slot_count;
    uint64_t hash_seed;
} trace_reader;

int trace_add(trace_reader *reader, uint64_t page, bool scanning);

bool trace_is_recording(const input_block *head);
bool trace_is_oracle(const input_block *head);

int trace_read_recording(trace_reader *reader);
int trace_read_oracle(trace_reader *reader);
int trace_read_text(trace_reader *reader);

#endif
