/* What the files behind transparent regions share. One of these serves a cache, from its first such region on.
 *
 * A fault runs threads.c or signal.c -> fault.c -> the placement's owner, and if that fails, error.c. */
#ifndef UCACHE_MEMORY_FAULTS_H
#define UCACHE_MEMORY_FAULTS_H

#include "../../os/userfault.h"
#include "../placement.h"
#include "stage.h"

enum {
    UC_MAX_HANDLERS = 256,
    UC_FAULT_STRIPES = 64,
    UC_FAULTERS = 128,
    UC_ACCESS_PAGES = 4, /* that one instruction can need: two operands, each across a boundary */
};

/* What is remembered of a thread between its faults. Threads that share a record only lose some readahead. */
typedef struct uc_faulter {
    pid_t thread;
    uint32_t repeats;                    /* faults in a row on pages that it had just been given */
    const char *recent[UC_ACCESS_PAGES]; /* the newest first */
    uint64_t notes[UC_ACCESS_NOTES_WORDS];
} uc_faulter;

typedef struct uc_fault_stripe {
    _Alignas(UC_CACHE_LINE) pthread_mutex_t protection_mutex; /* by page */
    pthread_mutex_t thread_mutex;                             /* by thread, for its uc_faulter */
} uc_fault_stripe;

typedef struct uc_faults {
    const uc_memory *memory;
    uc_userfault source;
    uc_userfault signal_source; /* opened for the first region with UCACHE_SIGNAL_FAULTS */
    struct uc_faults *next_signalled;
    uc_stages stages;

    pthread_mutex_t mutex; /* for the watched placements, for starting handlers, and for exemptions */
    uc_placement *watched; /* the last to fault comes first */
    bool stopping;
    _Atomic uint32_t handler_count;
    _Atomic uint32_t busy_handlers;
    pthread_t handlers[UC_MAX_HANDLERS];

    pthread_mutex_t in_hand_mutex; /* held while a fault is read, so that they are listed in order */
    uc_fault *in_hand;

    /* The pages of one thrashing thread, which are not evicted for room until the time is up. */
    pid_t exempt_thread;
    _Atomic uint64_t exempt_until_ns;
    const char *_Atomic exempt[UC_ACCESS_PAGES];

    uc_fault_stripe stripes[UC_FAULT_STRIPES];
    uc_faulter faulters[UC_FAULTERS];
} uc_faults;

static inline char *uc_watched_page(const uc_placement *placement, uint64_t page)
{
    return placement->base + page * placement->page_size;
}

static inline uint64_t uc_watched_page_at(const uc_placement *placement, const char *address)
{
    return (uint64_t)(address - placement->base) / placement->page_size;
}

/* threads.c */

UCACHE_INTERNAL int uc_faults_watch(uc_placement *placement);
UCACHE_INTERNAL void uc_faults_forget(uc_placement *placement);
UCACHE_INTERNAL void uc_faults_settle(const uc_faults *faults);
UCACHE_INTERNAL void uc_faults_stop(uc_faults *faults);
UCACHE_INTERNAL const char *uc_fault_route(const uc_placement *placement);
/* The placement stays until its faults_in_hand is lowered. NULL if it is no longer watched. */
UCACHE_INTERNAL uc_placement *uc_visit_placement_at(uc_faults *faults, const char *address);

/* signal.c */

UCACHE_INTERNAL int uc_fault_signals_start(uc_faults *faults);
UCACHE_INTERNAL void uc_fault_signals_stop(uc_faults *faults);

/* fault.c */

/* Leaves the thread to be woken. */
UCACHE_INTERNAL int uc_fault_serve(const uc_placement *placement, const uc_fault *fault, bool is_last_handler);

/* error.c */

UCACHE_INTERNAL int uc_fault_begin(uc_faults *faults, uc_fault *fault); /* reads one, or gives -EAGAIN */
UCACHE_INTERNAL void uc_fault_end(uc_faults *faults, const uc_fault *fault);
UCACHE_INTERNAL void uc_fault_fail(const uc_placement *placement, const uc_fault *fault, int error);

#endif
