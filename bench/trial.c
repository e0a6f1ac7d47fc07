/* A process for each trial: no contender inherits another's memory, and a crash or hang costs one row. */
#include "trial.h"

#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

enum { HANG_SECONDS = 300 };

static const int stop_signals[] = {SIGHUP, SIGINT, SIGQUIT, SIGPIPE, SIGTERM};
static volatile sig_atomic_t stop_signal;
static volatile sig_atomic_t running_child;

static struct result *shared_result;
static double memory_at_start_mib;

static void on_stop_signal(int number)
{
    stop_signal = number;
    if (running_child > 0)
        kill(running_child, SIGKILL);
}

static void handle_stop_signals(void (*handler)(int))
{
    const struct sigaction action = {.sa_handler = handler, .sa_flags = SA_RESTART};
    for (size_t i = 0; i < COUNT_OF(stop_signals); i++) {
        struct sigaction old;
        if (sigaction(stop_signals[i], NULL, &old) == 0 && old.sa_handler != SIG_IGN) /* as under nohup */
            sigaction(stop_signals[i], &action, NULL);
    }
}

void trial_catch_signals(void)
{
    handle_stop_signals(on_stop_signal);
}

int trial_stop_signal(void)
{
    return stop_signal;
}

__attribute__((format(printf, 2, 0))) static _Noreturn void give_up(enum outcome outcome, const char *format,
                                                                    va_list arguments)
{
    static atomic_flag giving_up = ATOMIC_FLAG_INIT;
    while (atomic_flag_test_and_set(&giving_up))
        pause(); /* the first thread to fail ends the process */
    vsnprintf(shared_result->note, sizeof shared_result->note, format, arguments);
    shared_result->outcome = outcome;
    _exit(EXIT_FAILURE);
}

void trial_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    give_up(OUTCOME_FAILED, format, arguments);
}

void trial_skip(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    give_up(OUTCOME_SKIPPED, format, arguments);
}

void trial_require(bool succeeded, const char *what)
{
    if (!succeeded)
        trial_fail("%s: %s", what, strerror(errno));
}

void *trial_allocate(size_t bytes)
{
    void *memory = aligned_alloc(PAGE_BYTES, (bytes + PAGE_BYTES - 1) / PAGE_BYTES * PAGE_BYTES);
    if (!memory)
        trial_fail("no memory for %zu bytes", bytes);
    return memset(memory, 0, bytes);
}

struct figure *trial_add_figure(const char *step, double value)
{
    if (shared_result->figure_count == MAX_FIGURES)
        trial_fail("more than %d figures", MAX_FIGURES);
    struct figure *figure = &shared_result->figures[shared_result->figure_count++];
    figure->step = step;
    figure->measures[MEASURE_VALUE] = value;
    return figure;
}

double trial_memory_mib(void)
{
    FILE *status = fopen("/proc/self/status", "re");
    trial_require(status != NULL, "/proc/self/status");
    double kib = 0;
    char line[256];
    while (fgets(line, sizeof line, status))
        if (strncmp(line, "VmRSS:", 6) == 0 || strncmp(line, "VmPTE:", 6) == 0)
            kib += strtod(line + 6, NULL);
    fclose(status);
    return kib / KIB - memory_at_start_mib;
}

static _Noreturn void run_child(struct trial trial, void (*body)(const struct trial *trial))
{
    handle_stop_signals(SIG_DFL);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (trial.contender) /* preparing takes as long as the sizes make it */
        alarm(HANG_SECONDS + (unsigned)trial.options->seconds);
    trial.result = shared_result;
    memory_at_start_mib = trial_memory_mib();
    body(&trial);
    shared_result->outcome = OUTCOME_DONE;
    exit(EXIT_SUCCESS); /* not _exit: sanitizers report here */
}

static void explain_ending(struct result *result, int status)
{
    if (result->outcome == OUTCOME_SKIPPED || result->outcome == OUTCOME_FAILED)
        return;
    if (status == 0 && result->outcome == OUTCOME_DONE)
        return;
    result->outcome = OUTCOME_FAILED;
    if (WIFEXITED(status))
        snprintf(result->note, sizeof result->note, "exited with status %d", WEXITSTATUS(status));
    else if (WTERMSIG(status) == SIGALRM)
        snprintf(result->note, sizeof result->note, "still running %d s past its time", HANG_SECONDS);
    else
        snprintf(result->note, sizeof result->note, "%s%s", strsignal(WTERMSIG(status)),
                 WTERMSIG(status) == SIGKILL ? ", perhaps for lack of memory" : "");
}

void trial_run(struct trial trial, void (*body)(const struct trial *trial))
{
    shared_result =
        mmap(NULL, sizeof *shared_result, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    fflush(NULL);
    const pid_t child = shared_result == MAP_FAILED ? -1 : fork();
    if (child == 0)
        run_child(trial, body);
    if (child < 0) {
        trial.result->outcome = OUTCOME_FAILED;
        snprintf(trial.result->note, sizeof trial.result->note, "cannot start: %s", strerror(errno));
    } else {
        running_child = child;
        if (stop_signal)
            kill(child, SIGKILL);
        int status = 0;
        waitpid(child, &status, 0);
        running_child = 0;
        *trial.result = *shared_result;
        explain_ending(trial.result, status);
    }
    if (shared_result != MAP_FAILED)
        munmap(shared_result, sizeof *shared_result);
}
