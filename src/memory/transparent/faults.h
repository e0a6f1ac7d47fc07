/* What the files behind transparent regions share. One of these serves a cache, from its first such region on.
 *
 * A fault runs fault_threads.c or fault_signal.c -> fault.c -> load.c or protect.c, and if that fails,
 * fault_error.c. */
#ifndef UCACHE_CORE_FAULTS_H
#define UCACHE_CORE_FAULTS_H

#include "../../core/core.h"
#include "../../os/userfault.h"
#include "../../policy/policy.h"
#include "stage.h"

enum { UC_MAX_HANDLERS = 256, UC_FAULT_STRIPES = 64, UC_FAULTERS = 128 };

/* What is remembered of a thread between its faults. Threads that share a record only lose some readahead. */
typedef struct uc_faulter {
    pid_t thread;
    uint32_t repeats;                    /* faults in a row on pages that it had just been given */
    const char *recent[UC_ACCESS_PAGES]; /* the newest first */
    uc_streams streams;
} uc_faulter;

typedef struct uc_fault_stripe {
    _Alignas(UC_CACHE_LINE) pthread_mutex_t protection_mutex; /* by page: see protect.c */
    pthread_mutex_t thread_mutex;                             /* by thread: for callouts and faulters */
    uc_callout *callouts;
} uc_fault_stripe;

struct uc_faults {
    ucache *cache;
    uc_userfault source;
    uc_userfault signal_source; /* opened for the first region with UCACHE_SIGNAL_FAULTS */
    uc_faults *next_signalled;
    uc_stages stages;

    pthread_mutex_t mutex;  /* for the regions, for starting handlers, and for granting grace */
    ucache_region *regions; /* the last to fault comes first */
    bool stopping;
    _Atomic uint32_t handler_count;
    _Atomic uint32_t busy_handlers;
    pthread_t handlers[UC_MAX_HANDLERS];

    pthread_mutex_t in_hand_mutex; /* held while a fault is read, so that they are listed in order */
    uc_fault *in_hand;

    /* The pages of one starving thread, which are not evicted for room until the time is up. */
    pid_t graced_thread;
    _Atomic uint64_t grace_until_ns;
    const char *_Atomic graced[UC_ACCESS_PAGES];

    uc_fault_stripe stripes[UC_FAULT_STRIPES];
    uc_faulter faulters[UC_FAULTERS];
};

static inline uc_fault_stripe *uc_stripe_of_thread(uc_faults *faults, pid_t thread)
{
    return &faults->stripes[(uint32_t)thread % UC_FAULT_STRIPES];
}

/* fault_threads.c */

/* The region stays until its faults_in_hand is lowered. NULL if it has been unmapped. */
UCACHE_INTERNAL ucache_region *uc_visit_region_at(uc_faults *faults, const char *address);

/* fault_signal.c */

UCACHE_INTERNAL int uc_fault_signals_start(uc_faults *faults);
UCACHE_INTERNAL void uc_fault_signals_stop(uc_faults *faults);

/* fault.c */

/* Leaves the thread to be woken. The last free handler serves only threads that others may be waiting for. */
UCACHE_INTERNAL int uc_fault_serve(ucache_region *region, const uc_fault *fault, bool is_last_handler);

/* fault_error.c */

UCACHE_INTERNAL int uc_fault_begin(uc_faults *faults, uc_fault *fault); /* reads one, or gives -EAGAIN */
UCACHE_INTERNAL void uc_fault_end(uc_faults *faults, const uc_fault *fault);
/* Tells the log and the callback. Returns whether the access is to be tried again. */
UCACHE_INTERNAL bool uc_fault_report(ucache_region *region, const uc_fault *fault, int error);
UCACHE_INTERNAL void uc_fault_fail(ucache_region *region, const uc_fault *fault, int error);

#endif
