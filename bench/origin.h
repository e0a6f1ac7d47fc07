/* A far-away web server, on 127.0.0.1 and on threads of the trial's own process, with which it ends. */
#ifndef BENCH_ORIGIN_H
#define BENCH_ORIGIN_H

#include "trial.h"

struct traffic {
    uint64_t requests, bytes;
};

/* Serves ranges of the file, and returns its URL. Each request and each new connection waits 20 ms. */
const char *origin_start(const char *path);

struct traffic origin_take_traffic(void); /* since the last call */

#endif
