/* SIGBUS: raising it in another thread, as its own fault would; and catching it, ahead of the host. */
#include "userfault.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

pid_t uc_os_thread_id(void)
{
    return (pid_t)syscall(SYS_gettid);
}

/* The text is empty if the file cannot be read. */
static void uc_os_read_about_thread(pid_t thread, const char *file, char *text, size_t capacity)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/%s", (int)thread, file);
    uc_os_read_system_file(path, text, capacity);
}

uc_whereabouts uc_os_find_thread(pid_t thread)
{
    char text[16]; /* "running", or the number of the call in which it sleeps, or -1 */
    uc_os_read_about_thread(thread, "syscall", text, sizeof text);
    return !*text         ? UC_THREAD_UNKNOWN
           : *text == 'r' ? UC_THREAD_RUNNING
           : *text == '-' ? UC_THREAD_IN_FAULT
                          : UC_THREAD_IN_SYSTEM_CALL;
}

bool uc_os_cannot_take_bus_error(pid_t thread)
{
    struct sigaction action = {0};
    if (!sigaction(SIGBUS, NULL, &action) && action.sa_handler == SIG_IGN)
        return true;
    static const char label[] = "\nSigBlk:";
    char text[8 * UC_KIB];
    uc_os_read_about_thread(thread, "status", text, sizeof text);
    const char *const line = strstr(text, label);
    return line && (strtoull(line + strlen(label), NULL, 16) >> (SIGBUS - 1) & 1);
}

void uc_os_die_of_bus_error(void)
{
    sigaction(SIGBUS, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    uc_os_allow_bus_errors();
    raise(SIGBUS);
}

void uc_os_allow_bus_errors(void)
{
    sigset_t bus;
    sigemptyset(&bus);
    sigaddset(&bus, SIGBUS);
    pthread_sigmask(SIG_UNBLOCK, &bus, NULL);
}

int uc_os_send_bus_error(const uc_fault *fault)
{
    /* The kernel lets no thread send BUS_ADRERR to another, but passes si_addr on. */
    siginfo_t info = {.si_signo = SIGBUS, .si_code = SI_QUEUE};
    info.si_addr = fault->address;
    const int error =
        (int)UCACHE_SYSCALL("sigqueue", syscall(SYS_rt_tgsigqueueinfo, getpid(), fault->thread, SIGBUS, &info));
    return error == -ESRCH ? 0 : error;
}

#ifdef __x86_64__
static struct sigaction uc_hosts_action;
static bool (*uc_serve_bus_error)(const uc_fault *fault);

static void uc_os_pass_bus_error_on(siginfo_t *info, ucontext_t *context)
{
    const struct sigaction *const action = &uc_hosts_action;
    if (action->sa_handler == SIG_IGN && info->si_code <= 0)
        return; /* it was sent, and is no fault */
    if (action->sa_handler == SIG_DFL || action->sa_handler == SIG_IGN) {
        uc_os_die_of_bus_error();
        return;
    }
    /* SIGBUS stays open, since the host's handler may touch a region too. */
    pthread_sigmask(SIG_SETMASK, &context->uc_sigmask, NULL);
    pthread_sigmask(SIG_BLOCK, &action->sa_mask, NULL);
    if (action->sa_flags & SA_SIGINFO)
        action->sa_sigaction(SIGBUS, info, context);
    else
        action->sa_handler(SIGBUS);
}

static void uc_os_on_bus_error(int signal, siginfo_t *info, void *context)
{
    enum { ERROR_CODE_WRITE = 2 };
    (void)signal;
    const int saved_errno = errno;
    const uc_fault fault = {.address = info->si_addr,
                            .thread = uc_os_thread_id(),
                            .is_store =
                                (((ucontext_t *)context)->uc_mcontext.gregs[REG_ERR] & ERROR_CODE_WRITE) != 0};
    int cancelling; /* a load is no cancellation point, but the read behind it would be */
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancelling);
    const bool served = info->si_code == BUS_ADRERR && uc_serve_bus_error(&fault);
    pthread_setcancelstate(cancelling, NULL);
    errno = saved_errno;
    if (!served)
        uc_os_pass_bus_error_on(info, context);
}

int uc_os_catch_bus_errors(bool (*serve)(const uc_fault *fault))
{
    if (uc_serve_bus_error)
        return 0;
    /* No other handler may interrupt the library and then fault itself. */
    struct sigaction action = {.sa_sigaction = uc_os_on_bus_error,
                               .sa_flags = SA_SIGINFO | SA_NODEFER | SA_RESTART};
    sigfillset(&action.sa_mask);
    sigdelset(&action.sa_mask, SIGBUS);
    sigdelset(&action.sa_mask, SIGSEGV);
    uc_serve_bus_error = serve;
    const int error = (int)UCACHE_SYSCALL("sigaction", sigaction(SIGBUS, &action, &uc_hosts_action));
    if (error)
        uc_serve_bus_error = NULL;
    return error;
}
#else
int uc_os_catch_bus_errors(bool (*serve)(const uc_fault *fault))
{
    (void)serve;
    return -ENOTSUP; /* telling a store from a load takes code for each processor */
}
#endif
