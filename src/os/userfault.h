/* userfaultfd, thin, and the ways to end an access that cannot be served. Ranges are whole OS pages. */
#ifndef UCACHE_OS_USERFAULT_H
#define UCACHE_OS_USERFAULT_H

#include "os.h"

typedef struct uc_userfault {
    int fd;
    int poller;
    int stopper;
    bool kernel_faults; /* system calls wait for pages too, instead of failing with EFAULT */
} uc_userfault;

typedef struct uc_fault {
    char *address;
    pid_t thread;
    bool is_store;
    _Atomic bool is_stale; /* its thread is known to have left it */
    struct uc_fault *next; /* of those in hand */
} uc_fault;

/* userfault.c */

UCACHE_INTERNAL int uc_userfault_open(uc_userfault *source);            /* close it even after a failure */
UCACHE_INTERNAL int uc_userfault_open_signalling(uc_userfault *source); /* only `fd`; its faults are SIGBUS */
UCACHE_INTERNAL void uc_userfault_close(const uc_userfault *source);
UCACHE_INTERNAL int uc_userfault_watch(const uc_userfault *source, const char *memory, size_t bytes);

/* Waits for a fault. No other thread's wait ends until the rearm. -ECANCELED for ever after the stop. */
UCACHE_INTERNAL int uc_userfault_await(const uc_userfault *source);
UCACHE_INTERNAL int uc_userfault_read(const uc_userfault *source, uc_fault *fault); /* -EAGAIN: it has ended */
UCACHE_INTERNAL int uc_userfault_rearm(const uc_userfault *source);
UCACHE_INTERNAL bool uc_userfault_has_unread(const uc_userfault *source);
UCACHE_INTERNAL void uc_userfault_stop(const uc_userfault *source);

/* Only uc_userfault_wake wakes threads. It makes them repeat their access. */
UCACHE_INTERNAL int uc_userfault_fill(const uc_userfault *source, const char *memory, const char *data,
                                      size_t bytes); /* write-protected */
UCACHE_INTERNAL int uc_userfault_protect(const uc_userfault *source, const char *memory, size_t bytes, bool on);
/* Accesses to this absent OS page fail, until it is dropped or filled. Needs Linux 6.6. */
UCACHE_INTERNAL int uc_userfault_poison(const uc_userfault *source, const char *address);
UCACHE_INTERNAL void uc_userfault_wake(const uc_userfault *source, const char *address);

/* bus_error.c */

typedef enum uc_whereabouts {
    UC_THREAD_UNKNOWN,
    UC_THREAD_RUNNING,
    UC_THREAD_IN_FAULT,
    UC_THREAD_IN_SYSTEM_CALL
} uc_whereabouts;

UCACHE_INTERNAL pid_t uc_os_thread_id(void);
UCACHE_INTERNAL uc_whereabouts uc_os_find_thread(pid_t thread);
UCACHE_INTERNAL bool uc_os_cannot_take_bus_error(pid_t thread); /* it is blocked or ignored */
UCACHE_INTERNAL void uc_os_allow_bus_errors(void);              /* in this thread */
UCACHE_INTERNAL int uc_os_send_bus_error(const uc_fault *fault);
UCACHE_INTERNAL void uc_os_die_of_bus_error(void);
/* Installs a handler, once and for good. What `serve` declines goes to the handler that was there before. The
 * caller holds the process's lock. */
UCACHE_INTERNAL int uc_os_catch_bus_errors(bool (*serve)(const uc_fault *fault));

#endif
