/* Running one trial in a child process, and giving up from inside it. */
#ifndef BENCH_TRIAL_H
#define BENCH_TRIAL_H

#include "bench.h"

/* From here on, a signal that asks us to stop kills the running trial and is kept for trial_stop_signal. */
void trial_catch_signals(void);
int trial_stop_signal(void); /* zero if none came */

/* Runs `body` in a child and fills in trial->result, however the child ends. */
void trial_run(struct trial trial, void (*body)(const struct trial *trial));

/* These are for the child, on any of its threads. */
_Noreturn void trial_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void trial_skip(const char *format, ...) __attribute__((format(printf, 1, 2)));
void trial_require(bool succeeded, const char *what); /* fails with errno's text */
void *trial_allocate(size_t bytes);                   /* zeroed, and aligned for direct I/O */
struct figure *trial_add_figure(const char *step, double value);
double trial_memory_mib(void); /* growth of resident memory and page tables since the trial began */

static inline void trial_require_ucache(int64_t returned)
{
    if (__builtin_expect(returned < 0, 0))
        trial_fail("%s", ucache_last_error());
}

#endif
