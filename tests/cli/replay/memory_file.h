/* Reads a trace from bytes in memory. */
#ifndef REPLAY_MEMORY_FILE_H
#define REPLAY_MEMORY_FILE_H

#include "trace.h"

#include <stddef.h>

/* As trace_read, within 16 MiB of memory. */
int read_from_memory(const void *data, size_t bytes, trace_options options, trace *result);

#endif
