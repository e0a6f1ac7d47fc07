/* The memory of one cache: its pools, its fault handlers, and what they hold between them. */
#include "pool.h"
#include "transparent/faults.h"

#include <stdlib.h>

void uc_memory_start(uc_memory *memory, const char *alive, uc_log log)
{
    memory->alive = alive;
    memory->log = log;
    memory->dropper = uc_os_open_dropper();
}

void uc_memory_stop(uc_memory *memory)
{
    if (!memory->alive)
        return;
    uc_faults_stop(memory->faults);
    for (uc_pool *pool = memory->pools, *next; pool; pool = next) {
        next = pool->next;
        uc_pool_destroy(pool);
    }
    uc_os_close(memory->dropper);
}

bool uc_memory_drops_in_batches(const uc_memory *memory)
{
    return memory->dropper >= 0;
}

bool uc_memory_takes_faults(const uc_memory *memory)
{
    return memory->faults;
}

pid_t uc_faulting_thread_id(void)
{
    return uc_os_thread_id();
}

int uc_memory_check_budget(const uc_memory *memory, size_t bytes)
{
    for (const uc_pool *pool = memory->pools; pool; pool = pool->next)
        if (bytes + UC_HUGE_PAGE_BYTES > pool->capacity * pool->frame_bytes)
            return UCACHE_FAIL(-ENOMEM,
                               "cannot raise the budget to %zu bytes: the pool has address space for %zu; "
                               "create the cache with the larger budget",
                               bytes, pool->capacity * pool->frame_bytes - UC_HUGE_PAGE_BYTES);
    return 0;
}

uint64_t uc_memory_idle_bytes(const uc_memory *memory)
{
    uint64_t bytes = 0;
    for (const uc_pool *pool = memory->pools; pool; pool = pool->next)
        bytes += uc_pool_warm_bytes(pool);
    return bytes;
}

/* The taker's own pool only gets it down to the limit, since a warm frame there is room already. */
int64_t uc_memory_shed(uc_memory *memory, const uc_placement *taker, uint64_t limit)
{
    int64_t bytes = 0;
    for (uc_pool *pool = memory->pools; pool && !bytes; pool = pool->next) {
        const uint64_t needed = memory->used_bytes + (taker && taker->pool != pool ? taker->page_size : 0);
        bytes = needed > limit ? uc_pool_shed(pool, memory->dropper, needed - limit) : 0;
    }
    if (bytes > 0)
        memory->used_bytes -= (uint64_t)bytes;
    return bytes;
}

int uc_memory_audit_begin(uc_memory *memory)
{
    uc_faults_settle(memory->faults);
    for (uc_pool *pool = memory->pools; pool; pool = pool->next)
        if (!(pool->audited = uc_os_allocate((pool->capacity / 64 + 1) * sizeof(uint64_t))))
            return UCACHE_FAIL(-ENOMEM, "cannot check the cache: out of memory");
    return 0;
}

static bool uc_audit_frame(const uc_pool *pool, uint32_t frame)
{
    const uint64_t bit = UINT64_C(1) << frame % 64;
    if (frame >= pool->committed || !(pool->backed[frame / 64] & bit) || (pool->audited[frame / 64] & bit))
        return false;
    pool->audited[frame / 64] |= bit;
    return true;
}

bool uc_memory_audit_frame(const uc_placement *placement, uint32_t frame)
{
    return uc_audit_frame(placement->pool, frame);
}

static bool uc_audit_pool(const uc_pool *pool)
{
    uint64_t warm_bytes = 0, frames = 0;
    for (uint32_t frame = 0; frame < pool->committed; frame++) {
        if (uc_pool_is_warm(pool, frame) && uc_audit_frame(pool, frame))
            warm_bytes += pool->frame_bytes;
        frames += pool->audited[frame / 64] >> frame % 64 & 1;
    }
    return warm_bytes == uc_pool_warm_bytes(pool) && frames == pool->backed_count;
}

bool uc_memory_audit_end(uc_memory *memory)
{
    bool sound = true;
    for (uc_pool *pool = memory->pools; pool; pool = pool->next) {
        sound &= pool->audited && uc_audit_pool(pool);
        free(pool->audited);
        pool->audited = NULL;
    }
    return sound;
}
