/* The command line, and the table of workloads that it chooses from. */
#ifndef BENCH_OPTIONS_H
#define BENCH_OPTIONS_H

#include "bench.h"

enum { MAX_WORKLOADS = 256 };

struct plan {
    struct options options;
    size_t count;
    const struct workload *workloads[MAX_WORKLOADS];
};

/* Exits after --help, --version or a mistake. */
struct plan options_parse(int argc, char **argv);

bool options_want(const struct options *options, const struct contender *contender);

#endif
