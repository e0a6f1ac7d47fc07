/* ucache run, while the program runs: signals in, messages and the exit status out. */
#include "command.h"
#include "run.h"
#include "size.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static _Noreturn void become_program(char **words, run_tally *tally, pid_t watcher)
{
    /* SIGKILL cannot be passed on, so the kernel repeats it. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != watcher)
        _exit(RUN_FAILED);
    tally->first_process = getpid();
    execvp(*words, words);
    const int cause = errno;
    tally->first_process = 0;
    complain("cannot run %s: %s", *words, strerror(cause));
    _exit(cause == ENOENT ? RUN_NOT_FOUND : RUN_CANNOT_EXECUTE);
}

static void print_messages(run_tally *tally, size_t *printed)
{
    for (; *printed < RUN_MOST_MESSAGES && tally->messages[*printed].ready; ++*printed)
        complain("%.*s", RUN_MESSAGE_BYTES, tally->messages[*printed].text);
}

static void warn_if_not_loaded(const run_request *request, run_tally *tally, bool *warned)
{
    if (*warned || tally->loaded || !tally->first_process)
        return;
    complain("warning: %s did not load the preload library, so it runs without the cache; is it statically "
             "linked, or set-user-ID?",
             *request->words);
    *warned = true;
}

static void print_summary(const run_request *request, run_tally *tally)
{
    for (size_t i = 0; i < request->pattern_count && tally->loaded; i++)
        if (!tally->matched[i])
            complain("warning: the pattern '%s' matched no file that the program mapped, read or wrote",
                     request->patterns[i]);
    if (tally->lost_stores)
        complain("stores to a map could not be written, and are lost");
    if (!request->stats)
        return;
    struct rusage usage = {0};
    getrusage(RUSAGE_CHILDREN, &usage);
    complain("%" PRIu64 " misses, %" PRIu64 " prefetches, %" PRIu64 " evictions, %" PRIu64 " heap allocations",
             (uint64_t)tally->misses, (uint64_t)tally->prefetches, (uint64_t)tally->evictions,
             (uint64_t)tally->heap_allocations);
    complain("%s read, %s written back, %s written through; peak memory %ld KiB",
             size_format(tally->read_bytes).text, size_format(tally->written_bytes).text,
             size_format(tally->written_through_bytes).text, usage.ru_maxrss);
}

/* Takes the signal's default action, whatever we inherited or blocked. */
static void suffer(int number)
{
    sigset_t one, before;
    sigemptyset(&one);
    sigaddset(&one, number);
    signal(number, SIG_DFL);
    sigprocmask(SIG_UNBLOCK, &one, &before);
    raise(number);
    sigprocmask(SIG_SETMASK, &before, NULL);
}

static int await_program(const run_request *request, run_tally *tally, pid_t program, const sigset_t *all)
{
    size_t printed = 0;
    bool warned = false;
    for (;;) {
        siginfo_t info;
        const int number = sigtimedwait(all, &info, &(struct timespec){.tv_sec = 1});
        /* What the terminal sends, the program gets by itself. A hang-up reaches only a session's leader. */
        if (number > 0 && ((info.si_code <= 0 && info.si_pid != program && info.si_pid != getpid()) ||
                           (number == SIGHUP && getsid(0) == getpid())))
            kill(program, number);
        const bool quiet_second = number < 0 && errno == EAGAIN;
        int status = 0;
        const bool changed = waitpid(program, &status, WNOHANG | WUNTRACED) == program;
        const bool ended = changed && !WIFSTOPPED(status);
        print_messages(tally, &printed);
        if (quiet_second || (ended && WIFEXITED(status)))
            warn_if_not_loaded(request, tally, &warned);
        if (ended)
            return status;
        /* A shell must see its job stop. Whoever sends SIGSTOP will continue the program alone. */
        if (changed && WSTOPSIG(status) != SIGSTOP)
            suffer(WSTOPSIG(status));
    }
}

void run_watch(const run_request *request, run_tally *tally)
{
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &before);
    void (*const on_child)(int) = signal(SIGCHLD, SIG_DFL);
    const pid_t watcher = getpid(), program = fork();
    if (program < 0) {
        complain("cannot run %s: %s", *request->words, strerror(errno));
        exit(RUN_FAILED);
    }
    if (!program) {
        signal(SIGCHLD, on_child);
        sigprocmask(SIG_SETMASK, &before, NULL);
        become_program(request->words, tally, watcher);
    }
    /* So that the other end of a pipe sees the program close it. */
    for (int fd = STDIN_FILENO; fd <= STDOUT_FILENO; fd++)
        close(fd);
    const int status = await_program(request, tally, program, &all);
    print_summary(request, tally);
    if (WIFSIGNALED(status)) {
        prctl(PR_SET_DUMPABLE, 0); /* the core that matters is the program's */
        suffer(WTERMSIG(status));
    }
    exit(WIFSIGNALED(status) || (tally->lost_stores && !WEXITSTATUS(status)) ? RUN_FAILED
                                                                             : WEXITSTATUS(status));
}
