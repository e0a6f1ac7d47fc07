/* What `ucache run` and its preload library agree on: settings go down in the environment, and results come
 * back in shared memory, since the program may close or reuse its standard error. */
#ifndef PRELOAD_RUN_H
#define PRELOAD_RUN_H

#include <stdatomic.h>
#include <stdint.h>

#define RUN_BUDGET "UCACHE_RUN_BUDGET"       /* bytes; 0 is the default */
#define RUN_PAGE_SIZE "UCACHE_RUN_PAGE_SIZE" /* likewise */
#define RUN_PATTERNS "UCACHE_RUN_PATTERNS"   /* each ends with a newline */
#define RUN_TIER "UCACHE_RUN_TIER"           /* an absolute path */
#define RUN_TIER_BYTES "UCACHE_RUN_TIER_BYTES"
#define RUN_POLICY "UCACHE_RUN_POLICY"
#define RUN_PREFETCH "UCACHE_RUN_PREFETCH"
#define RUN_HEAP "UCACHE_RUN_HEAP"   /* 1 or 0 */
#define RUN_TALLY "UCACHE_RUN_TALLY" /* a path to the run_tally */
#define RUN_TALLY_NAME "ucache-run"

enum { RUN_MOST_PATTERNS = 16, RUN_MOST_MESSAGES = 8, RUN_MESSAGE_BYTES = 1024 };

typedef struct run_message {
    atomic_bool ready;
    char text[RUN_MESSAGE_BYTES];
} run_message;

/* Summed over all the program's processes. */
typedef struct run_tally {
    atomic_int first_process;
    atomic_bool loaded; /* into the first process */
    atomic_bool lost_stores;
    atomic_bool matched[RUN_MOST_PATTERNS];
    _Atomic uint64_t misses, prefetches, evictions, read_bytes, written_bytes, written_through_bytes;
    _Atomic uint64_t heap_allocations;
    _Atomic uint64_t message_count;
    run_message messages[RUN_MOST_MESSAGES];
} run_tally;

#endif
