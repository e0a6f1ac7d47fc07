/* The table of memory that rings may register, one huge page to an entry. A chunk's address picks its entry;
 * a chunk whose entry is taken is simply not registered. */
#include "queue.h"

static char *_Atomic uc_fixed_chunks[UC_FIXED_CHUNKS];
static _Atomic uint64_t uc_fixed_withdrawals;

static size_t uc_fixed_index(const void *address)
{
    return (uintptr_t)address / UC_HUGE_PAGE_BYTES % UC_FIXED_CHUNKS;
}

void uc_fixed_offer(char *memory, size_t bytes)
{
    for (char *chunk = memory; chunk < memory + bytes; chunk += UC_HUGE_PAGE_BYTES) {
        char *none = NULL;
        atomic_compare_exchange_strong(&uc_fixed_chunks[uc_fixed_index(chunk)], &none, chunk);
    }
}

void uc_fixed_withdraw(const char *memory, size_t bytes)
{
    bool any = false;
    for (const char *chunk = memory; chunk < memory + bytes; chunk += UC_HUGE_PAGE_BYTES) {
        char *_Atomic *const entry = &uc_fixed_chunks[uc_fixed_index(chunk)];
        if (atomic_load(entry) != chunk)
            continue;
        /* Before, so that no ring takes the entry's next chunk for the one that it registered. After, so that
         * a ring which registered this chunk in between is stale too. */
        atomic_fetch_add(&uc_fixed_withdrawals, 1);
        atomic_store(entry, NULL);
        atomic_fetch_add(&uc_fixed_withdrawals, 1);
        any = true;
    }
    if (any)
        uc_queue_close_idle(true);
}

void uc_fixed_forget_all(void)
{
    for (size_t i = 0; i < UC_FIXED_CHUNKS; i++)
        atomic_store(&uc_fixed_chunks[i], NULL);
}

uint64_t uc_fixed_generation(void)
{
    return atomic_load(&uc_fixed_withdrawals);
}

int uc_fixed_find(const struct iovec *part, struct iovec *chunk)
{
    const size_t index = uc_fixed_index(part->iov_base);
    char *const offered = atomic_load(&uc_fixed_chunks[index]);
    const uintptr_t offset = (uintptr_t)part->iov_base - (uintptr_t)offered;
    if (!offered || offset >= UC_HUGE_PAGE_BYTES || part->iov_len > UC_HUGE_PAGE_BYTES - offset)
        return -1;
    *chunk = (struct iovec){offered, UC_HUGE_PAGE_BYTES};
    return (int)index;
}
