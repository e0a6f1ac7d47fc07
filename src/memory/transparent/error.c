/* A fault that cannot be served: the callback, then SIGBUS, or EFAULT for a system call. */
#include "faults.h"

enum { UC_LOOKS_AT_A_THREAD = 20, UC_LOOKS_AT_THE_QUEUE = 1000, UC_POISON_NS = UC_MILLISECOND };

/* Any signal or kernel task takes a thread out of its fault and makes it fault again, so several of its faults
 * can be in hand. Only one may signal it, and none once it has moved on. A stale fault just wakes it, which is
 * always safe. The caller holds in_hand_mutex. */
static void uc_mark_stale(const uc_faults *faults, pid_t thread, const char *but_at)
{
    for (uc_fault *other = faults->in_hand; other; other = other->next)
        if (other->thread == thread && other->address != but_at)
            other->is_stale = true;
}

int uc_fault_begin(uc_faults *faults, uc_fault *fault)
{
    pthread_mutex_lock(&faults->in_hand_mutex);
    const int error = uc_userfault_read(&faults->source, fault);
    if (!error) {
        uc_mark_stale(faults, fault->thread, fault->address);
        fault->next = faults->in_hand;
        faults->in_hand = fault;
    }
    pthread_mutex_unlock(&faults->in_hand_mutex);
    return error;
}

void uc_fault_end(uc_faults *faults, const uc_fault *fault)
{
    pthread_mutex_lock(&faults->in_hand_mutex);
    uc_fault **link = &faults->in_hand;
    while (*link != fault)
        link = &(*link)->next;
    *link = fault->next;
    pthread_mutex_unlock(&faults->in_hand_mutex);
}

/* The thread has been seen in a fault. If that was a later one, reading it makes this one stale. */
static void uc_signal_once(uc_faults *faults, const uc_fault *fault, bool is_fatal)
{
    for (uint32_t looks = 0; looks < UC_LOOKS_AT_THE_QUEUE && uc_userfault_has_unread(&faults->source); looks++)
        uc_os_sleep(50 * UC_MICROSECOND);
    pthread_mutex_lock(&faults->in_hand_mutex);
    if (!fault->is_stale) {
        if (is_fatal || uc_os_send_bus_error(fault))
            uc_os_die_of_bus_error(); /* as the kernel has it */
        uc_mark_stale(faults, fault->thread, NULL);
    }
    pthread_mutex_unlock(&faults->in_hand_mutex);
}

/* No signal ends a fault inside a system call: only a poisoned page does. The poison lasts a moment, and if the
 * thread sleeps through that, it faults again. */
static int uc_poison_briefly(const uc_placement *placement, char *address)
{
    const uint64_t page = uc_watched_page_at(placement, address);
    const int error = uc_userfault_poison(&placement->faults->source, address);
    if (error)
        return error;
    uc_userfault_wake(&placement->faults->source, address);
    uc_os_sleep(UC_POISON_NS);
    uc_placement_drop(placement, &page, 1);
    return 0;
}

void uc_fault_fail(const uc_placement *placement, const uc_fault *fault, int error)
{
    if (fault->is_stale || placement->calls->report(placement->owner, fault->address, error))
        return;
    /* Asked twice, since a handler that is just leaving an earlier SIGBUS has it blocked for a moment. */
    const bool was_fatal = uc_os_cannot_take_bus_error(fault->thread);
    /* A thread that keeps running has left its fault, as for a signal. If it comes back, it faults anew. */
    uc_whereabouts where = uc_os_find_thread(fault->thread);
    for (uint32_t looks = 1; where == UC_THREAD_RUNNING && looks < UC_LOOKS_AT_A_THREAD; looks++) {
        uc_os_sleep(50 * UC_MICROSECOND);
        where = uc_os_find_thread(fault->thread);
    }
    if (where == UC_THREAD_RUNNING)
        return;
    if (where == UC_THREAD_IN_FAULT || (where == UC_THREAD_UNKNOWN && !placement->faults->source.kernel_faults))
        uc_signal_once(placement->faults, fault, was_fatal && uc_os_cannot_take_bus_error(fault->thread));
    else if (placement->faults->source.kernel_faults &&
             placement->calls->while_absent(placement->owner, fault->address, error, uc_poison_briefly))
        uc_os_die_of_bus_error();
}
