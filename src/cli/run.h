/* The two halves of `ucache run`: run.c prepares the program's environment, run_watch.c sees it through. */
#ifndef CLI_RUN_H
#define CLI_RUN_H

#include "../adapters/preload/run.h"

#include <stdbool.h>
#include <stddef.h>

/* As for env and timeout. */
enum { RUN_FAILED = 125, RUN_CANNOT_EXECUTE = 126, RUN_NOT_FOUND = 127 };

typedef struct run_request {
    uint64_t budget, page_size, tier_bytes;
    const char *patterns[RUN_MOST_PATTERNS];
    size_t pattern_count;
    const char *policy, *prefetch, *tier;
    bool stats, heap;
    char **words;
} run_request;

/* Runs the program, passes signals to it, prints what it reports, and ends as it did. */
_Noreturn void run_watch(const run_request *request, run_tally *tally);

#endif
