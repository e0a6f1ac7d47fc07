/* Staging buffers: see stage.h. */
#include "stage.h"

enum { UC_STAGES_KEPT_BYTES = 4 * UC_MIB }; /* what idle buffers may hold, all told */

int uc_stages_create(uc_stages *stages)
{
    return uc_os_reserve_table((size_t)UC_STAGES * UC_STAGE_BYTES, &stages->memory);
}

void uc_stages_destroy(uc_stages *stages)
{
    uc_os_unreserve(stages->memory, (size_t)UC_STAGES * UC_STAGE_BYTES);
}

/* The lowest that is free, so that few ever get memory. A region whose store hangs leaves some to the others.
 */
char *uc_stage_take(uc_stages *stages, _Atomic uint32_t *own)
{
    for (;; uc_os_sleep(100 * UC_MICROSECOND))
        for (size_t i = 0; i < UC_STAGES && *own / 4 + stages->taken < UC_STAGES; i++)
            if (!stages->each[i].taken && !atomic_exchange(&stages->each[i].taken, true)) {
                stages->taken++;
                ++*own;
                return stages->memory + i * UC_STAGE_BYTES;
            }
}

void uc_stage_give(uc_stages *stages, _Atomic uint32_t *own, char *stage, size_t used_bytes)
{
    const size_t index = (size_t)(stage - stages->memory) / UC_STAGE_BYTES;
    const size_t before = stages->each[index].backed_bytes;
    if (used_bytes > before) {
        const size_t added = used_bytes - before;
        if (atomic_fetch_add(&stages->backed_bytes, added) + added > UC_STAGES_KEPT_BYTES &&
            uc_os_drop(-1, &(struct iovec){stage + before, added}, 1))
            stages->backed_bytes -= added;
        else
            stages->each[index].backed_bytes = used_bytes;
    }
    --*own;
    stages->taken--;
    stages->each[index].taken = false;
}
