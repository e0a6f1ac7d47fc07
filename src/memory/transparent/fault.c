/* Handing a fault to the placement's owner with what is known of its thread, so that the thread gets through.
 */
#include "faults.h"

enum {
    UC_REPEATS_BEFORE_EXEMPTION = 2,
    UC_EXEMPTION_STEP_NS = UC_MILLISECOND,
    UC_EXEMPTION_MAX_NS = 50 * UC_MILLISECOND,
};

static void uc_copy_faulter(uc_faults *faults, pid_t thread, uc_faulter *copy, bool back)
{
    _Static_assert(UC_FAULTERS % UC_FAULT_STRIPES == 0, "one mutex guards each record");
    uc_faulter *const record = &faults->faulters[(uint32_t)thread % UC_FAULTERS];
    pthread_mutex_t *const mutex = &faults->stripes[(uint32_t)thread % UC_FAULT_STRIPES].thread_mutex;
    pthread_mutex_lock(mutex);
    if (back)
        *record = *copy;
    else
        *copy = record->thread == thread ? *record : (uc_faulter){.thread = thread};
    pthread_mutex_unlock(mutex);
}

bool uc_placement_is_exempt(const uc_placement *placement, uint64_t page)
{
    const uc_faults *const faults = placement->faults;
    for (size_t i = 0; i < UC_ACCESS_PAGES; i++)
        if (faults->exempt[i] == uc_watched_page(placement, page))
            return uc_os_now_ns() < faults->exempt_until_ns;
    return false;
}

/* One instruction may need several pages at once, and loading each may evict another, for ever. Only one thread
 * at a time has an exemption, so that its pages fit. */
void uc_placement_count_miss(const uc_placement *placement, const uc_access *access)
{
    uc_faults *const faults = placement->faults;
    uc_faulter *const faulter = access->faulter;
    const char *const data = uc_watched_page(placement, uc_watched_page_at(placement, access->address));
    size_t age = 0;
    while (age < UC_ACCESS_PAGES - 1 && faulter->recent[age] != data)
        age++;
    const bool was_thrashing = faulter->repeats >= UC_REPEATS_BEFORE_EXEMPTION;
    faulter->repeats = faulter->recent[age] == data ? faulter->repeats + 1 : 0;
    for (; age; age--)
        faulter->recent[age] = faulter->recent[age - 1];
    faulter->recent[0] = data;
    if (!was_thrashing && faulter->repeats < UC_REPEATS_BEFORE_EXEMPTION)
        return;
    const uint64_t now_ns = uc_os_now_ns();
    pthread_mutex_lock(&faults->mutex);
    if (faults->exempt_thread == faulter->thread || now_ns >= faults->exempt_until_ns) {
        faults->exempt_thread = faulter->thread;
        faults->exempt_until_ns =
            now_ns + uc_min((uint64_t)faulter->repeats * UC_EXEMPTION_STEP_NS, UC_EXEMPTION_MAX_NS);
        for (size_t i = 0; i < UC_ACCESS_PAGES; i++)
            faults->exempt[i] = faulter->recent[i];
    }
    pthread_mutex_unlock(&faults->mutex);
}

int uc_fault_serve(const uc_placement *placement, const uc_fault *fault, bool is_last_handler)
{
    uc_faulter faulter;
    uc_copy_faulter(placement->faults, fault->thread, &faulter, false);
    const uc_access access = {fault->address,  fault->thread, fault->is_store,
                              is_last_handler, faulter.notes, &faulter};
    const int error = placement->calls->serve(placement->owner, &access);
    uc_copy_faulter(placement->faults, fault->thread, &faulter, true);
    return error;
}
