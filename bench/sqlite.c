#include "bench.h"

const struct workload sqlite_workloads[] = {{0}};
