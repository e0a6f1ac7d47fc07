/* The demo: loads a tree ten times its cache, works on it from many threads, and checks every value. */
#include "command.h"

#include "progress.h"
#include "size.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

enum {
    DEFAULT_BUDGET_BYTES = 64 << 20,
    DEFAULT_THREADS = 8,
    DEFAULT_SECONDS = 8,
    MAX_THREADS = 256,
    TIMES_THE_CACHE = 10,
    DISK_TIMES_THE_CACHE = 22, /* updates can split every page */
    MIN_VALUE_BYTES = 40,
    MAX_VALUE_BYTES = 360,
    MEAN_ROW_BYTES = 220, /* in a page; a little under, so that the tree is never too small */
    KEY_BUFFER_BYTES = 32
};

typedef struct demo demo;
typedef struct worker worker;

/* Does one operation. Returns 0, WORKER_DONE or an error. */
typedef int worker_step(worker *self);
enum { WORKER_DONE = 1 };

/* Each writes only the rows from `first` to `end`, so the last version of every row is known. */
struct worker {
    _Alignas(64) demo *run;
    pthread_t thread;
    uint64_t first;
    uint64_t end;
    uint64_t random;
    _Atomic uint64_t operations;
};

struct demo {
    settings chosen;
    database opened;
    uint64_t rows;
    _Atomic uint32_t *versions; /* of each row: set once its put has returned */
    worker_step *step;
    atomic_bool stop;
    atomic_uint running;
    atomic_int error;
    char cause[1024]; /* of the first error */
    worker workers[MAX_THREADS];
};

static uint64_t scramble(uint64_t number)
{
    for (int round = 0; round < 2; round++)
        number = (number ^ number >> 31) * UINT64_C(0x9e3779b97f4a7c15) + 1;
    return number ^ number >> 29;
}

/* Keys sort as their rows do, and differ in length. */
static size_t make_key(uint64_t row, char *key)
{
    return (size_t)snprintf(key, KEY_BUFFER_BYTES, "%010" PRIu64 "%.*s", row, (int)(row % 8), "/padding");
}

/* A value starts with its version. Its length and other bytes follow from that and the row. */
static size_t make_value(uint64_t row, uint32_t version, uint64_t *words)
{
    const uint64_t seed = scramble(scramble(row) + version);
    const size_t bytes = MIN_VALUE_BYTES + seed % (MAX_VALUE_BYTES - MIN_VALUE_BYTES + 1);
    words[0] = version;
    for (size_t i = 1; i * sizeof *words < bytes; i++)
        words[i] = scramble(seed + i);
    return bytes;
}

static int check_value(uint64_t row, uint32_t oldest, uint32_t newest, const void *value, size_t bytes)
{
    uint64_t expected[MAX_VALUE_BYTES / sizeof(uint64_t)];
    for (uint32_t version = oldest; version <= newest; version++)
        if (make_value(row, version, expected) == bytes && memcmp(expected, value, bytes) == 0)
            return 0;
    return ucache_set_error(-EBADMSG, "MISMATCH: row %" PRIu64 " does not hold the value last written", row);
}

static int write_row(demo *run, uint64_t row)
{
    char key[KEY_BUFFER_BYTES];
    uint64_t value[MAX_VALUE_BYTES / sizeof(uint64_t)];
    const uint32_t version = run->versions[row] + 1;
    const int error =
        btree_put(run->opened.tree, key, make_key(row, key), value, make_value(row, version, value));
    if (!error)
        run->versions[row] = version;
    return error;
}

static int load_step(worker *self)
{
    const uint64_t row = self->first + self->operations;
    return row < self->end ? write_row(self->run, row) : WORKER_DONE;
}

static int read_step(worker *self)
{
    demo *run = self->run;
    const uint64_t row = scramble(++self->random) % run->rows;
    char key[KEY_BUFFER_BYTES], value[BTREE_MAX_VALUE_BYTES];
    size_t bytes;
    const uint32_t oldest = run->versions[row];
    const int error = btree_get(run->opened.tree, key, make_key(row, key), value, sizeof value, &bytes);
    if (error)
        return error == -ENOENT ? ucache_set_error(-EBADMSG, "MISMATCH: row %" PRIu64 " is missing", row)
                                : error;
    /* The row's writer may have stored one version more than it has told. */
    return check_value(row, oldest, run->versions[row] + 1, value, bytes);
}

static int mixed_step(worker *self)
{
    if (self->operations % 2 || self->first == self->end)
        return read_step(self);
    return write_row(self->run, self->first + scramble(++self->random) % (self->end - self->first));
}

/* A message belongs to its thread, so the first one is copied. */
static void fail(demo *run, int error)
{
    if (atomic_compare_exchange_strong(&run->error, &(int){0}, error))
        snprintf(run->cause, sizeof run->cause, "%s", ucache_last_error());
    run->stop = true;
}

static void *work(void *context)
{
    worker *self = context;
    int result = 0;
    while (!self->run->stop && !(result = self->run->step(self)))
        self->operations++;
    if (result < 0)
        fail(self->run, result);
    self->run->running--;
    return NULL;
}

static int check_interrupt(void)
{
    return interrupt_signal() ? ucache_set_error(-EINTR, "interrupted") : 0;
}

static uint64_t count_operations(const demo *run)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < run->chosen.threads; i++)
        sum += run->workers[i].operations;
    return sum;
}

typedef struct phase {
    progress display;
    ucache_stats before;
} phase;

static phase start_phase(demo *run, const char *label, uint64_t total, const char *unit)
{
    phase started = {.display = progress_start(label, total, unit)};
    ucache_region_stats(run->opened.region, &started.before);
    return started;
}

static int end_phase(demo *run, phase *ending, uint64_t operations, int error)
{
    const double seconds = progress_finish(&ending->display);
    ucache_stats after;
    if (error || (error = ucache_region_stats(run->opened.region, &after)))
        return error;
    printf("%-24s %10" PRIu64 " %8.1f %11.0f %11.0f %11.0f\n", ending->display.label, operations, seconds,
           (double)operations / seconds,
           (double)(after.read_bytes - ending->before.read_bytes) / seconds / 0x1p20,
           (double)(after.written_bytes - ending->before.written_bytes) / seconds / 0x1p20);
    fflush(stdout);
    return 0;
}

static size_t start_workers(demo *run, worker_step *step)
{
    run->step = step;
    run->stop = false;
    for (size_t i = 0; i < run->chosen.threads; i++) {
        run->workers[i].operations = 0;
        run->running++;
        const int error = pthread_create(&run->workers[i].thread, NULL, work, &run->workers[i]);
        if (error) {
            run->running--;
            fail(run, ucache_set_error(-error, "cannot start thread %zu: %s", i + 1, strerror(error)));
            return i;
        }
    }
    return run->chosen.threads;
}

/* Runs for `seconds`, or if that is zero until the workers are done. The sync at the end is timed too. */
static int run_workers(demo *run, const char *label, worker_step *step, uint64_t seconds)
{
    phase current = start_phase(run, label, seconds ? seconds * 1000 : run->rows, seconds ? "" : "rows");
    const size_t started = start_workers(run, step);
    while (run->running) {
        usleep(20000);
        const uint64_t elapsed_ms = (uint64_t)((progress_now_seconds() - current.display.start_seconds) * 1000);
        progress_update(&current.display, seconds ? elapsed_ms : count_operations(run));
        if (interrupt_signal() || (seconds && elapsed_ms / 1000 >= seconds))
            run->stop = true;
    }
    for (size_t i = 0; i < started; i++)
        pthread_join(run->workers[i].thread, NULL);
    int error = run->error ? ucache_set_error(run->error, "%s", run->cause) : check_interrupt();
    if (!error)
        error = btree_sync(run->opened.tree);
    return end_phase(run, &current, count_operations(run), error);
}

typedef struct verifier {
    demo *run;
    phase current;
    uint64_t row;
    int error;
} verifier;

static bool verify_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    verifier *state = context;
    const uint64_t row = state->row++;
    char expected[KEY_BUFFER_BYTES];
    if (row >= state->run->rows || make_key(row, expected) != key_bytes ||
        memcmp(expected, key, key_bytes) != 0)
        state->error = ucache_set_error(-EBADMSG, "MISMATCH: row %" PRIu64 " has the wrong key", row);
    else
        state->error =
            check_value(row, state->run->versions[row], state->run->versions[row], value, value_bytes);
    if (row % 1024 == 0)
        progress_update(&state->current.display, row);
    return !state->error && !(state->error = check_interrupt());
}

static int verify_all(demo *run, const char *label)
{
    verifier state = {.run = run, .current = start_phase(run, label, run->rows, "rows")};
    int error = btree_scan(run->opened.tree, NULL, 0, verify_row, &state);
    if (!error && !(error = state.error) && state.row != run->rows)
        error = ucache_set_error(-EBADMSG, "MISMATCH: the rows from %" PRIu64 " on are missing", state.row);
    return end_phase(run, &state.current, state.row, error);
}

static int print_heading(const demo *run)
{
    ucache_region_info info;
    const int error = ucache_describe_region(run->opened.region, &info);
    if (error)
        return error;
    printf("A B+tree of %" PRIu64 " rows in a cache of %s: %" PRIu64
           " threads, %s placement, %s engine, %s I/O\n",
           run->rows, size_format(run->chosen.budget_bytes).text, run->chosen.threads, run->chosen.placement,
           info.store.engine, info.store.direct_io ? "direct" : "buffered");
    if (*info.store.reason)
        printf("Note: %s\n", info.store.reason);
    printf("\n%-24s %10s %8s %11s %11s %11s\n", "phase", "operations", "seconds", "per second", "read MiB/s",
           "write MiB/s");
    fflush(stdout);
    return 0;
}

static int run_phases(demo *run, const char *path)
{
    int error = database_open(&run->opened, path, ACCESS_CREATE, &run->chosen);
    if (error || (error = print_heading(run)) || (error = run_workers(run, "load", load_step, 0)))
        return error;
    const uint64_t loaded_bytes = ucache_size(run->opened.region);
    if ((error = run_workers(run, "random reads", read_step, run->chosen.seconds)) ||
        (error = run_workers(run, "half reads, half updates", mixed_step, run->chosen.seconds)) ||
        (error = verify_all(run, "check every value")) || (error = database_close(&run->opened, 0)) ||
        (error = database_open(&run->opened, path, ACCESS_READ, &run->chosen)) ||
        (error = verify_all(run, "reopen, check again")))
        return error;
    printf("\nEvery value is right. The file was %s once loaded, %.1f times the cache, and ended at %s.\n",
           size_format(loaded_bytes).text, (double)loaded_bytes / (double)run->chosen.budget_bytes,
           size_format(ucache_size(run->opened.region)).text);
    return 0;
}

static int make_file(const char *directory, uint64_t budget_bytes, char *path, size_t capacity)
{
    struct statvfs disk;
    if (statvfs(directory, &disk) == 0 && disk.f_blocks &&
        disk.f_bavail * disk.f_frsize / DISK_TIMES_THE_CACHE < budget_bytes)
        return ucache_set_error(
            -ENOSPC,
            "the demo needs %d times its budget of %s free in %s, which has %s: name another "
            "directory, or lower --budget",
            DISK_TIMES_THE_CACHE, size_format(budget_bytes).text, directory,
            size_format(disk.f_bavail * disk.f_frsize).text);
    snprintf(path, capacity, "%s/ucache-demo-XXXXXX", directory);
    const int fd = mkstemp(path);
    if (fd < 0)
        return ucache_set_error(-EIO, "cannot make a file in %s: %s", directory, strerror(errno));
    close(fd);
    return 0;
}

int command_demo(char *const *operands, const settings *chosen)
{
    demo run = {.chosen = *chosen, .opened.lock_fd = -1};
    run.chosen.budget_bytes = chosen->budget_bytes ? chosen->budget_bytes : DEFAULT_BUDGET_BYTES;
    run.chosen.threads = chosen->threads ? chosen->threads : DEFAULT_THREADS;
    run.chosen.seconds = chosen->seconds ? chosen->seconds : DEFAULT_SECONDS;
    if (run.chosen.threads > MAX_THREADS)
        return ucache_set_error(-EINVAL, "--threads: the demo runs at most %d", MAX_THREADS);
    run.rows = (run.chosen.budget_bytes / MEAN_ROW_BYTES + 1) * TIMES_THE_CACHE;
    for (uint64_t i = 0; i < run.chosen.threads; i++)
        run.workers[i] = (worker){.run = &run,
                                  .first = run.rows * i / run.chosen.threads,
                                  .end = run.rows * (i + 1) / run.chosen.threads,
                                  .random = i << 48};

    const char *directory = operands[0] ? operands[0] : getenv("TMPDIR");
    char path[PATH_MAX];
    interrupt_defer();
    int error =
        make_file(directory && *directory ? directory : "/var/tmp", run.chosen.budget_bytes, path, sizeof path);
    if (error)
        return error;
    run.versions = calloc(run.rows, sizeof *run.versions);
    error = run.versions ? run_phases(&run, path)
                         : ucache_set_error(-ENOMEM, "no memory for the demo: lower --budget");
    error = database_close(&run.opened, error);
    unlink(path);
    free(run.versions);
    return error;
}
