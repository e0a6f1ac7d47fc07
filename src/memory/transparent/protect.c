/* The memory of transparent pages: filling it, and protecting it from stores. */
#include "faults.h"

enum { UC_REFILL_TRIES = 100 };

static pthread_mutex_t *uc_protection_mutex(const uc_placement *placement, uint64_t page)
{
    const uint64_t salt = (uintptr_t)placement / sizeof *placement;
    return &placement->faults->stripes[(page + salt) % UC_FAULT_STRIPES].protection_mutex;
}

void uc_placement_lock_page(const uc_placement *placement, uint64_t page)
{
    pthread_mutex_lock(uc_protection_mutex(placement, page));
}

void uc_placement_unlock_page(const uc_placement *placement, uint64_t page)
{
    pthread_mutex_unlock(uc_protection_mutex(placement, page));
}

int uc_placement_protect(const uc_placement *placement, uint64_t page, bool on)
{
    return uc_userfault_protect(placement->fault_source, uc_watched_page(placement, page), placement->page_size,
                                on);
}

char *uc_placement_take_stage(uc_placement *placement)
{
    return uc_stage_take(&placement->faults->stages, &placement->stages_taken);
}

void uc_placement_give_stage(uc_placement *placement, char *stage, size_t used_bytes)
{
    uc_stage_give(&placement->faults->stages, &placement->stages_taken, stage, used_bytes);
}

int uc_placement_fill(uc_placement *placement, uint64_t page, const char *data)
{
    char *const zeros = data ? NULL : memset(uc_placement_take_stage(placement), 0, placement->page_size);
    /* It may have been discarded while another thread was making it writable. */
    uc_placement_lock_page(placement, page);
    uc_placement_unlock_page(placement, page);
    const int error = uc_userfault_fill(placement->fault_source, uc_watched_page(placement, page),
                                        data ? data : zeros, placement->page_size);
    if (zeros)
        uc_placement_give_stage(placement, zeros, placement->page_size);
    return error ? UCACHE_FAIL(error, "cannot put page %" PRIu64 " of %s in place: %s", page, placement->name,
                               strerror(-error))
                 : 0;
}

/* The page counts as cached, so no fault would fill it. If the kernel will not either, accesses are to fail. */
int uc_placement_replace(uc_placement *placement, uint64_t page, const char *data)
{
    char *const memory = uc_watched_page(placement, page);
    int error = -ENOMEM;
    const bool dropped = uc_placement_drop(placement, &page, 1);
    for (uint32_t tries = 0; dropped && error && tries < UC_REFILL_TRIES; tries++)
        if ((error = uc_userfault_fill(placement->fault_source, memory, data, placement->page_size)))
            uc_os_sleep(UC_MILLISECOND);
    for (size_t offset = 0; dropped && error && offset < placement->page_size; offset += uc_os_page_size())
        uc_userfault_poison(placement->fault_source, memory + offset);
    return error ? UCACHE_FAIL(error, "cannot renew page %" PRIu64 " of %s: %s", page, placement->name,
                               strerror(-error))
                 : 0;
}
