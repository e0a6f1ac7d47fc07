/* Prints what a workload's trials measured. */
#ifndef BENCH_REPORT_H
#define BENCH_REPORT_H

#include "bench.h"

/* One contender's trials. One that did not end as done is the last. */
struct series {
    uint32_t count;
    struct result results[MAX_REPETITIONS];
};

void report_begin(const struct options *options);

/* `series` has an entry for each of the workload's contenders. */
void report_workload(const struct options *options, const struct workload *workload,
                     const struct series *series);

#endif
