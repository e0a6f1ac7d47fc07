/* A trace of page requests, read into memory from any of the forms in docs/replay.md. */
#ifndef CLI_TRACE_H
#define CLI_TRACE_H

#include <stdbool.h>
#include <stdint.h>

#define TRACE_SCANNING (UINT32_C(1) << 31)

typedef struct trace_options {
    const char *format;    /* "text", "arc" or "oracle"; NULL to detect it */
    const char *column;    /* a name, or a number from 1; NULL to detect it */
    const char *encoding;  /* NULL to detect it */
    uint64_t memory_bytes; /* the most that reading and replaying the trace may take */
} trace_options;

typedef struct trace {
    uint32_t *requests; /* each the rank of its page among the trace's pages, perhaps with TRACE_SCANNING */
    uint32_t count;
    uint32_t distinct;
    bool has_scans;
    char form[120]; /* how it was understood, for the user */
} trace;

/* Returns 0, or a negative errno with the place and the cause in ucache_last_error. An empty trace is a
 * failure. After a success, free `requests`. */
int trace_read(int fd, const trace_options *options, trace *result);

/* The misses of Belady's rule, which evicts the page whose next use is furthest away. Fails as above. */
int trace_optimal_misses(const trace *self, uint64_t room_pages, uint64_t *misses);

#endif
