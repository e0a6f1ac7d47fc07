#include "bench.h"

const struct workload tpcc_workloads[] = {{0}};
