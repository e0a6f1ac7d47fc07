/* What a workload is, and what it gets and gives in one trial. */
#ifndef BENCH_H
#define BENCH_H

#include "ucache.h"

#include <limits.h>

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)
#define TIB (KIB * GIB)

enum { PAGE_BYTES = 4096, MAX_CONTENDERS = 12, MAX_FIGURES = 8, MAX_REPETITIONS = 99 };

struct options {
    const char *directory;
    const char *only;          /* names of contenders, with commas between; NULL for all */
    const char *parent_cgroup; /* NULL for the benchmark's own */
    const char *device;        /* of the nvme workloads */
    double seconds;
    uint32_t repetitions;
    uint32_t slow_repetitions;
    uint64_t memory_bytes;
    uint64_t file_bytes;
    uint64_t resident_bytes;
    uint64_t sparse_bytes;
    uint32_t scale_divisor;
    bool keep;
    bool prepare_only;
    bool csv;
    bool overwrite; /* the device */
};

enum way { WAY_UCACHE, WAY_MMAP, WAY_PREAD, WAY_FIO, WAY_LMDB, WAY_SQLITE, WAY_CURL };

struct contender {
    const char *name;
    enum way way;
    unsigned flags;                 /* of a ucache region */
    size_t page_bytes;              /* of a ucache region, or of curl's ranges; zero for PAGE_BYTES */
    const char *policy;             /* of a ucache region; NULL for the default */
    int advice;                     /* for madvise or posix_fadvise */
    const char *const *fio_options; /* ends with NULL */
    bool tenfold;                   /* the larger side of a scale workload */
    bool one_page;                  /* in place of a list */
    const void *detail;             /* whatever else its family needs */
};

/* The contenders that most workloads share. */
// clang-format off
#define POOL {.name = "pool", .way = WAY_UCACHE, .flags = UCACHE_POOLED}
#define AREA {.name = "area", .way = WAY_UCACHE}
#define TRANSPARENT {.name = "transparent", .way = WAY_UCACHE, .flags = UCACHE_TRANSPARENT}
#define SIGNALLED {.name = "sigbus", .way = WAY_UCACHE, .flags = UCACHE_TRANSPARENT | UCACHE_SIGNAL_FAULTS}
// clang-format on

struct comparison {
    const char *contender;
    const char *peer; /* "fio*" is the fastest of those whose names start so */
    double target;    /* the least ratio wanted; zero for none */
};

/* Everything that is measured. Zero means that it was not. */
enum measure { MEASURE_VALUE, MEASURE_P50_US, MEASURE_P99_US, MEASURE_READ_KIB, MEASURE_MEMORY_MIB, MEASURES };

struct figure {
    const char *step; /* a literal, so that it is valid in the parent too; NULL if there is only one */
    double measures[MEASURES];
};

enum outcome { OUTCOME_NOT_RUN, OUTCOME_DONE, OUTCOME_SKIPPED, OUTCOME_FAILED };

struct result {
    enum outcome outcome;
    size_t figure_count;
    struct figure figures[MAX_FIGURES];
    char note[400];
};

struct trial {
    const struct options *options;
    const struct workload *workload;
    const struct contender *contender; /* NULL while preparing */
    uint64_t seed;                     /* the same for every contender of a repetition */
    struct result *result;
};

struct workload {
    const char *name;
    const char *summary;
    const char *unit;
    uint32_t threads;
    uint32_t batch_pages; /* set in the workloads that need a device, and only there */
    bool slow;            /* a fixed, long task: repeated only on request */
    const void *detail;   /* whatever else its family needs */
    bool out_of_memory;   /* contenders that use the kernel's cache run under a memory limit */
    size_t page_bytes;    /* for contenders that name none; zero for PAGE_BYTES */
    uint64_t
        sparse_bytes; /* if set, the large file has this size, and data only in the pages that are visited */
    /* Each runs in a process of its own, and gives up through trial_fail or trial_skip. */
    void (*prepare)(const struct trial *trial); /* may be NULL */
    void (*run)(const struct trial *trial);
    const struct contender *contenders;   /* ends with an empty one */
    const struct comparison *comparisons; /* likewise */
};

/* Each family ends with an empty workload. */
extern const struct workload hit_workloads[];
extern const struct workload miss_workloads[];
extern const struct workload sweep_workloads[];
extern const struct workload parts_workloads[];
extern const struct workload update_workloads[];
extern const struct workload scan_workloads[];
extern const struct workload sort_workloads[];
extern const struct workload kv_workloads[];
extern const struct workload tpcc_workloads[];
extern const struct workload sqlite_workloads[];
extern const struct workload policy_workloads[];
extern const struct workload pagerank_workloads[];
extern const struct workload scale_workloads[];
extern const struct workload tier_workloads[];
extern const struct workload remote_workloads[];
extern const struct workload nvme_workloads[];

#endif
