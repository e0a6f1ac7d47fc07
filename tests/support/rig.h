/* What every test starts from: a scratch folder, a cache and a region in one of the variants, and pages whose
 * contents show whether they are zeroed, stale, torn or misplaced. */
#ifndef UCACHE_TESTS_RIG_H
#define UCACHE_TESTS_RIG_H

#include "ucache.h"

#include <errno.h>
#include <limits.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#define KIB ((size_t)1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)
#define PAGE (4 * KIB)
#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

typedef struct rig {
    unsigned placement;           /* 0 or UCACHE_POOLED */
    const char *engine;           /* NULL: the best that works */
    char directory[PATH_MAX / 2]; /* removed after the test, with all in it */
    char path[PATH_MAX];          /* "data" in that folder */
    ucache *cache;                /* if set after the test: self-checked, then destroyed */
    ucache_region *region;
    uint64_t random; /* seeded from UCACHE_SEED, or else the clock; a failing run prints the seed */
} rig;

typedef enum rig_variants { RIG_ONCE, RIG_PLACEMENTS, RIG_ENGINES /* times placements */ } rig_variants;

typedef struct rig_test {
    const char *name;
    void (*run)(rig *t);
    rig_variants variants;
} rig_test;

/* clang-format off */
#define ONCE(test) {#test, test, RIG_ONCE}
#define EACH_PLACEMENT(test) {#test, test, RIG_PLACEMENTS}
#define EACH_ENGINE(test) {#test, test, RIG_ENGINES}
/* clang-format on */

/* Runs the tests, or those that match the pattern in argv[1]. A test that hangs ends the program. */
int rig_main(int argc, char **argv, const rig_test *tests, size_t count);

/* Ends a test that cannot run here. In CI that is a failure. */
void rig_cannot_run(const char *reason);

/* cmocka's assertions work on the test's own thread only. These work on any thread, and in a child. */
#define CHECK(condition) ((condition) ? (void)0 : rig_fail(__FILE__, __LINE__, #condition, 0, 0))
#define EXPECT(expected, call)                                                                                 \
    do {                                                                                                       \
        const long long got_ = (long long)(call), wanted_ = (long long)(expected);                             \
        if (got_ != wanted_)                                                                                   \
            rig_fail(__FILE__, __LINE__, #call, got_, wanted_);                                                \
    } while (0)
#define OK(call) EXPECT(0, call)
#define SAYS(text) CHECK(strstr(ucache_last_error(), text))
_Noreturn void rig_fail(const char *file, int line, const char *what, long long got, long long wanted);

/* Polls until the condition holds. The watchdog ends a wait that never does. */
#define AWAIT(condition)                                                                                       \
    while (!(condition))                                                                                       \
    usleep(200)

uint64_t rig_random(uint64_t *state);

/* The NVMe guests run tests on other stores. UCACHE_TEST_FLAGS, a number, is added to the flags of rig_map.
 * UCACHE_TEST_DEVICE names a block device, to be overwritten, that stands in for the file. */
unsigned rig_flags(void);
const char *rig_device(void);

void rig_create(rig *t, size_t budget);
void rig_map(rig *t, ucache_region_config config); /* t->path, with UCACHE_CREATE unless read-only */
/* A cache of `budget_pages`, on a file of `file_pages` pages stamped with counter 1. */
void rig_open(rig *t, uint64_t budget_pages, uint64_t file_pages);
void rig_unmap(rig *t);
ucache_stats rig_stats(const rig *t);

void stamp(void *data, size_t bytes, uint64_t page, uint64_t counter);
uint64_t stamp_of(const void *data, size_t bytes, uint64_t page); /* the counter; 0 if all zero */
#define STAMP_BAD UINT64_MAX

void file_write_stamped(const char *path, uint64_t pages, size_t page_size, uint64_t counter);
uint64_t file_stamp(const char *path, uint64_t page, size_t page_size);
uint64_t file_size(const char *path);

/* Through a shared or an exclusive guard. Reading returns the counter, or a negative errno. */
int64_t page_read(ucache_region *region, uint64_t page);
int page_write(ucache_region *region, uint64_t page, uint64_t counter);

void run_threads(size_t count, void (*work)(void *context, size_t index), void *context);

/* One call on a thread of its own, so that the test can go on while it waits. */
typedef struct task {
    pthread_t thread;
    int64_t (*run)(ucache_region *region, uint64_t page);
    ucache_region *region;
    uint64_t page;
    int64_t result;
    atomic_int thread_id;
    atomic_bool done;
} task;

void task_start(task *job, int64_t (*run)(ucache_region *, uint64_t), ucache_region *region, uint64_t page);
void task_await_sleep(task *job); /* fails if it finishes instead */
int64_t task_join(task *job);

uint64_t process_status(const char *field); /* a number from /proc/self/status, such as "VmRSS" in KiB */
size_t open_descriptors(void);

#endif
