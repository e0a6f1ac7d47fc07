/* The ways in which a process ends or becomes another, other than exit, which runs preload_finish itself. */
#include "preload.h"

#include <alloca.h>
#include <signal.h>
#include <sys/syscall.h>

HOOK(void, _exit, int status)
{
    preload_finish();
    NEXT(_exit)(status);
}
HOOK_ALIAS(_Exit, _exit);

HOOK(int, execve, const char *path, char *const *words, char *const *environment)
{
    preload_finish();
    return NEXT(execve)(path, words, environment);
}

HOOK(int, execvpe, const char *file, char *const *words, char *const *environment)
{
    preload_finish();
    return NEXT(execvpe)(file, words, environment);
}

HOOK(int, fexecve, int fd, char *const *words, char *const *environment)
{
    preload_finish();
    return NEXT(fexecve)(fd, words, environment);
}

HOOK(int, execveat, int directory, const char *path, char *const *words, char *const *environment, int flags)
{
    preload_finish();
    return (int)syscall(SYS_execveat, directory, path, words, environment, flags);
}

HOOK(int, execv, const char *path, char *const *words)
{
    return hook_execve(path, words, environ);
}

HOOK(int, execvp, const char *file, char *const *words)
{
    return hook_execvpe(file, words, environ);
}

/* The words go on the stack, since a child of vfork may not allocate. */
static int exec_list(bool searches, const char *path, char *first, va_list rest, bool has_environment)
{
    va_list counting;
    va_copy(counting, rest);
    size_t count = 1;
    for (const char *word = first; word; word = va_arg(counting, char *))
        count++;
    va_end(counting);
    char **const words = alloca(count * sizeof *words);
    words[0] = first;
    for (size_t i = 1; i < count; i++)
        words[i] = va_arg(rest, char *);
    char *const *const environment = has_environment ? va_arg(rest, char **) : environ;
    return searches ? hook_execvpe(path, words, environment) : hook_execve(path, words, environment);
}

#define EXEC_LIST_HOOK(name, searches, has_environment)                                                        \
    HOOK(int, name, const char *path, char *first, ...)                                                        \
    {                                                                                                          \
        va_list rest;                                                                                          \
        va_start(rest, first);                                                                                 \
        const int result = exec_list(searches, path, first, rest, has_environment);                            \
        va_end(rest);                                                                                          \
        return result;                                                                                         \
    }

EXEC_LIST_HOOK(execl, false, false)
EXEC_LIST_HOOK(execle, false, true)
EXEC_LIST_HOOK(execlp, true, false)

/* A process whose first thread calls pthread_exit ends with its last thread. The cache's threads never end,
 * so one more watches for the moment when only they are left. */

enum { WATCH_INTERVAL_US = 20 * 1000 };

typedef struct thread_start {
    void *(*run)(void *);
    void *argument;
} thread_start;

static atomic_long own_threads;

static void *run_own_thread(void *context)
{
    const thread_start start = *(thread_start *)context;
    NEXT(free)(context);
    own_threads++;
    void *const result = start.run(start.argument);
    own_threads--;
    return result;
}

__typeof__(pthread_create) __real_pthread_create;
WRAP(int, pthread_create, pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
     void *argument)
{
    thread_start *const start = NEXT(malloc)(sizeof *start);
    if (!start)
        return EAGAIN;
    *start = (thread_start){run, argument};
    const int error = __real_pthread_create(thread, attributes, run_own_thread, start);
    if (error)
        NEXT(free)(start);
    return error;
}

static void forget_own_threads(void)
{
    own_threads = 0;
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, forget_own_threads);
}

static bool first_thread_has_ended(void)
{
    char target;
    return readlink("/proc/self/exe", &target, 1) < 0;
}

static void *await_last_thread(void *unused)
{
    (void)unused;
    /* The folder has a link for itself, one for its parent, and one for each thread, the first included. */
    for (struct stat tasks;; usleep(WATCH_INTERVAL_US)) {
        const long before = own_threads;
        if (first_thread_has_ended() && !stat("/proc/self/task", &tasks) &&
            (long)tasks.st_nlink - 3 <= before && own_threads == before)
            exit(0);
    }
}

HOOK(void, pthread_exit, void *result)
{
    if (gettid() == getpid()) {
        sigset_t all, before;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
        pthread_t watcher;
        __wrap_pthread_create(&watcher, NULL, await_last_thread, NULL);
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    }
    NEXT(pthread_exit)(result);
}
