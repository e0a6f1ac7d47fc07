/* The route on which a thread serves its own faults, in a SIGBUS handler. Other SIGBUS go to the host's. */
#include "faults.h"

static uc_faults *uc_signalled_caches;     /* under the process's lock */
static _Atomic bool uc_faults_are_signals; /* in any cache, ever */

void uc_memory_allow_faults(void)
{
    static _Thread_local bool seen_to;
    if (!atomic_load_explicit(&uc_faults_are_signals, memory_order_relaxed) || seen_to)
        return;
    seen_to = true;
    if (uc_os_in_own_thread())
        uc_os_allow_bus_errors();
}

/* In a forked child the parent's caches are still listed, and their addresses may have been used again. */
static uc_placement *uc_visit_signalled_placement(const char *address)
{
    uc_placement *placement = NULL;
    uc_os_lock_process();
    for (uc_faults *faults = uc_signalled_caches; faults && !placement; faults = faults->next_signalled)
        placement = *faults->memory->alive ? uc_visit_placement_at(faults, address) : NULL;
    uc_os_unlock_process();
    return placement;
}

static bool uc_serve_own_fault(const uc_fault *fault)
{
    uc_placement *const placement = uc_visit_signalled_placement(fault->address);
    if (!placement)
        return false;
    bool goes_on = placement->fault_source == &placement->faults->signal_source;
    const int error = goes_on ? uc_fault_serve(placement, fault, false) : 0;
    if (error)
        goes_on = placement->calls->report(placement->owner, fault->address, error);
    placement->faults_in_hand--;
    return goes_on;
}

int uc_fault_signals_start(uc_faults *faults)
{
    int error = 0;
    uc_os_lock_process();
    if (faults->signal_source.fd < 0 && !(error = uc_os_catch_bus_errors(uc_serve_own_fault)) &&
        !(error = uc_userfault_open_signalling(&faults->signal_source))) {
        faults->next_signalled = uc_signalled_caches;
        uc_signalled_caches = faults;
        uc_faults_are_signals = true;
    }
    uc_os_unlock_process();
    return error;
}

void uc_fault_signals_stop(uc_faults *faults)
{
    if (faults->signal_source.fd < 0)
        return;
    uc_os_lock_process();
    uc_faults **link = &uc_signalled_caches;
    while (*link != faults)
        link = &(*link)->next_signalled;
    *link = faults->next_signalled;
    uc_os_unlock_process();
    uc_os_close(faults->signal_source.fd);
}
