/* Counting kernel events in this process. It takes a mounted tracefs, and usually root. */
#ifndef BENCH_TRACEPOINT_H
#define BENCH_TRACEPOINT_H

#include <stdint.h>

/* Counts an event such as "nvme/nvme_setup_cmd" on this thread and on those that it starts later. Returns a
 * descriptor, or -1. */
int tracepoint_open(const char *event);
uint64_t tracepoint_count(int counter);

#endif
