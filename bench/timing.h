/* Runs a step over and over on several threads, and turns that into a figure. */
#ifndef BENCH_TIMING_H
#define BENCH_TIMING_H

#include "trial.h"

struct worker {
    const struct trial *trial;
    const void *context;
    uint32_t index;
    uint64_t steps;  /* done so far, warm-up included */
    uint64_t random; /* seeded; the step's to advance */
};

struct loop {
    const void *context;
    void (*step)(struct worker *worker);
    double units_per_step;
    uint64_t warm_up_steps; /* these two count for each thread */
    uint64_t least_steps;   /* timed, even if that takes longer than asked */
    /* If set, runs once after the warm-up and once more at the end, that time on the clock. */
    void (*settle)(const void *context);
    bool latencies; /* report percentiles of a step, and what the device read for it */
    /* If set, the first thread and the others do different work, and get a figure each under these names. */
    const char *sides[2];
};

/* Adds the trial's figure: units a second over all of the workload's threads. */
void timing_measure(const struct trial *trial, const struct loop *loop);

/* Calls `body` with each index below `count`, each on a thread of its own, and waits for all. */
void timing_run_threads(uint32_t count, void (*body)(void *context, uint32_t index), void *context);

uint64_t timing_now_ns(void);

#endif
