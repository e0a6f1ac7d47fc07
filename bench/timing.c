/* The one timed loop that every contender but fio goes through. */
#include "timing.h"

#include "data.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>

/* Each power of two of nanoseconds is cut into 64 buckets, so a percentile is within 1%. */
enum { FINE_BITS = 6, FINE_BUCKETS = 1 << FINE_BITS, BUCKETS = 64 * FINE_BUCKETS };

struct tally {
    uint64_t steps;
    uint32_t histogram[BUCKETS];
};

struct team {
    const struct trial *trial;
    const struct loop *loop;
    pthread_barrier_t barrier;
    uint64_t start_ns;
    double read_kib_at_start;
    struct tally *tallies;
};

struct thread {
    pthread_t id;
    void (*body)(void *context, uint32_t index);
    void *context;
    uint32_t index;
};

uint64_t timing_now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static void *thread_main(void *argument)
{
    const struct thread *thread = argument;
    thread->body(thread->context, thread->index);
    return NULL;
}

void timing_run_threads(uint32_t count, void (*body)(void *context, uint32_t index), void *context)
{
    struct thread *threads = trial_allocate(count * sizeof *threads);
    for (uint32_t i = 0; i < count; i++) {
        threads[i] = (struct thread){.body = body, .context = context, .index = i};
        errno = pthread_create(&threads[i].id, NULL, thread_main, &threads[i]);
        trial_require(errno == 0, "starting a thread");
    }
    for (uint32_t i = 0; i < count; i++)
        pthread_join(threads[i].id, NULL);
    free(threads);
}

static size_t bucket_of(uint64_t ns)
{
    const int shift = 63 - FINE_BITS - __builtin_clzll(ns | FINE_BUCKETS);
    return (size_t)shift * FINE_BUCKETS + (ns >> shift);
}

static double bucket_middle_ns(size_t bucket)
{
    const size_t shift = bucket < FINE_BUCKETS ? 0 : bucket / FINE_BUCKETS - 1;
    return ((double)(bucket - shift * FINE_BUCKETS) + 0.5) * (double)(UINT64_C(1) << shift);
}

static double percentile_us(const struct team *team, double rank)
{
    size_t bucket = 0;
    for (double seen = 0; bucket < BUCKETS - 1; bucket++) {
        for (uint32_t i = 0; i < team->trial->workload->threads; i++)
            seen += team->tallies[i].histogram[bucket];
        if (seen >= rank)
            break;
    }
    return bucket_middle_ns(bucket) / 1e3;
}

static double device_read_kib(void)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return (double)usage.ru_inblock / 2;
}

/* The threads that warm up are the ones that are timed, so setting up a thread's ring is off the clock. */
static void work(void *context, uint32_t index)
{
    struct team *team = context;
    const struct loop *loop = team->loop;
    struct tally *tally = &team->tallies[index];
    struct worker worker = {.trial = team->trial,
                            .context = loop->context,
                            .index = index,
                            .random = data_word(team->trial->seed + index)};
    const uint32_t divisor = team->trial->options->scale_divisor;
    for (; worker.steps < (loop->warm_up_steps + divisor - 1) / divisor; worker.steps++)
        loop->step(&worker);

    pthread_barrier_wait(&team->barrier);
    if (index == 0) {
        if (loop->settle)
            loop->settle(loop->context);
        team->read_kib_at_start = device_read_kib();
        team->start_ns = timing_now_ns();
    }
    pthread_barrier_wait(&team->barrier);

    const uint64_t end_ns = team->start_ns + (uint64_t)(team->trial->options->seconds * 1e9);
    uint64_t now_ns = timing_now_ns();
    do {
        const uint64_t before_ns = now_ns;
        loop->step(&worker);
        now_ns = timing_now_ns();
        tally->histogram[bucket_of(now_ns - before_ns)]++;
        tally->steps++;
        worker.steps++;
    } while (now_ns < end_ns || tally->steps < loop->least_steps / divisor);
}

void timing_measure(const struct trial *trial, const struct loop *loop)
{
    const uint32_t threads = trial->workload->threads;
    struct team team = {
        .trial = trial, .loop = loop, .tallies = trial_allocate(threads * sizeof(struct tally))};
    pthread_barrier_init(&team.barrier, NULL, threads);
    timing_run_threads(threads, work, &team);
    if (loop->settle)
        loop->settle(loop->context);
    const double seconds = (double)(timing_now_ns() - team.start_ns) / 1e9;

    double steps = 0;
    if (loop->sides[0])
        trial_add_figure(loop->sides[0], (double)team.tallies[0].steps * loop->units_per_step / seconds);
    for (uint32_t i = loop->sides[0] ? 1 : 0; i < threads; i++)
        steps += (double)team.tallies[i].steps;
    const double units = steps * loop->units_per_step;
    double *measures = trial_add_figure(loop->sides[1], units / seconds)->measures;
    if (loop->latencies) {
        measures[MEASURE_P50_US] = percentile_us(&team, steps * 0.5);
        measures[MEASURE_P99_US] = percentile_us(&team, steps * 0.99);
        measures[MEASURE_READ_KIB] = (device_read_kib() - team.read_kib_at_start) / units;
    }
    if (trial->contender->way != WAY_PREAD) /* its pages are not the process's */
        measures[MEASURE_MEMORY_MIB] = trial_memory_mib();
    pthread_barrier_destroy(&team.barrier);
    free(team.tallies);
}
