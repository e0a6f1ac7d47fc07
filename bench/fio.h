/* The real fio as a contender. */
#ifndef BENCH_FIO_H
#define BENCH_FIO_H

#include "bench.h"

struct fio_report {
    double transfers_per_second;
    double mib_per_second;
    double p50_us;
    double p99_us;
};

/* Reads the file directly with the contender's options. Skips the trial if fio cannot run them here. */
struct fio_report fio_read(const struct trial *trial, const char *path);

/* The same on an open file, which it closes, with more options: a list that ends with NULL. */
struct fio_report fio_run(const struct trial *trial, int file, const char *const *more_options, bool writes);

void fio_add_figure(struct fio_report report); /* transfers a second, and their latencies */

#endif
