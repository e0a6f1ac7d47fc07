/* Time, sleeping and waking, and the library's own threads. */
#include "os.h"

#include <link.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* From linux/futex.h, which not every C library ships. */
enum { UC_FUTEX_WAIT_PRIVATE = 128, UC_FUTEX_WAKE_PRIVATE = 129 };

/* Small, because a host that called mlockall pays for all of it. */
enum { UC_THREAD_STACK_BYTES = 512 * UC_KIB };

typedef struct uc_thread_start {
    void *(*run)(void *);
    void *argument;
} uc_thread_start;

static _Thread_local bool uc_is_own_thread;
static _Atomic uint32_t uc_own_threads_begun, uc_own_threads_ended;

uint32_t uc_own_stripe(void)
{
    static _Atomic uint32_t threads_seen;
    static _Thread_local uint32_t own; /* plus 1 */
    if (!own)
        own = atomic_fetch_add_explicit(&threads_seen, 1, memory_order_relaxed) % UC_STRIPES + 1;
    return own - 1;
}

static struct timespec uc_os_timespec(uint64_t duration_ns)
{
    return (struct timespec){(time_t)(duration_ns / UC_SECOND), (long)(duration_ns % UC_SECOND)};
}

uint64_t uc_os_now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * UC_SECOND + (uint64_t)now.tv_nsec;
}

void uc_os_sleep(uint64_t duration_ns)
{
    const struct timespec duration = uc_os_timespec(duration_ns);
    nanosleep(&duration, NULL);
}

void uc_os_futex_wait(const void *word, uint32_t expected, uint64_t timeout_ns)
{
    const struct timespec timeout = uc_os_timespec(timeout_ns);
    syscall(SYS_futex, word, UC_FUTEX_WAIT_PRIVATE, expected, timeout_ns ? &timeout : NULL, NULL, 0);
}

void uc_os_futex_wake(const void *word, int32_t threads)
{
    syscall(SYS_futex, word, UC_FUTEX_WAKE_PRIVATE, threads, NULL, NULL, 0);
}

static int uc_os_add_thread_storage(struct dl_phdr_info *module, size_t module_bytes, void *total_bytes)
{
    (void)module_bytes;
    for (size_t i = 0; i < module->dlpi_phnum; i++)
        if (module->dlpi_phdr[i].p_type == PT_TLS)
            *(size_t *)total_bytes += module->dlpi_phdr[i].p_memsz + module->dlpi_phdr[i].p_align;
    return 0;
}

/* glibc takes the process's thread-local storage out of each stack, so that comes on top. */
static size_t uc_os_stack_bytes(void)
{
    size_t bytes = UC_THREAD_STACK_BYTES;
    dl_iterate_phdr(uc_os_add_thread_storage, &bytes);
    return uc_round_up(bytes, uc_os_page_size());
}

static void *uc_os_run_thread(void *context)
{
    const uc_thread_start start = *(uc_thread_start *)context;
    free(context);
    uc_is_own_thread = true;
    uc_own_threads_begun++;
    void *const result = start.run(start.argument);
    uc_own_threads_ended++;
    return result;
}

/* The folder has two links, and one for each thread. The order of the reads never counts too many as ours. */
bool uc_os_host_has_one_thread(void)
{
    const uint32_t begun = uc_own_threads_begun;
    struct stat threads;
    return !uc_is_own_thread && !stat("/proc/self/task", &threads) && threads.st_nlink > 2 &&
           threads.st_nlink - 2 == begun - uc_own_threads_ended + 1;
}

void uc_os_forget_own_threads(void)
{
    uc_own_threads_begun = uc_is_own_thread;
    uc_own_threads_ended = 0;
}

bool uc_os_in_own_thread(void)
{
    return uc_is_own_thread;
}

static void uc_os_name_thread(pthread_t thread)
{
    uc_os_plug_streams(); /* the C library opens a file in /proc */
    pthread_setname_np(thread, "ucache-io");
    uc_os_unplug_streams();
}

int uc_os_start_thread(pthread_t *thread, void *(*run)(void *), void *argument)
{
    int error = UCACHE_FAULT("pthread_create");
    if (error < 0)
        return error;
    uc_thread_start *const start = malloc(sizeof *start);
    if (!start)
        return -ENOMEM;
    *start = (uc_thread_start){run, argument};
    /* The new thread inherits the mask, so no handler of the host's ever runs on it. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, uc_os_stack_bytes());
    error = pthread_create(thread, &attributes, uc_os_run_thread, start);
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error)
        free(start);
    else
        uc_os_name_thread(*thread);
    return -error;
}

int uc_os_random_token(uint64_t *token)
{
    const long result = UCACHE_SYSCALL("getrandom", syscall(SYS_getrandom, token, sizeof *token, 0));
    *token |= 1;
    return result < 0 ? UCACHE_FAIL((int)result, "cannot get random bytes: %s", strerror((int)-result)) : 0;
}

void uc_os_signal_event(int fd)
{
    eventfd_write(fd, 1);
}
