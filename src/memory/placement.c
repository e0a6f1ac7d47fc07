/* The memory of one region: each call goes to its area or its pool. */
#include "pool.h"
#include "transparent/faults.h"

enum { UC_HUGE_SLAB_SHARE = 4 }; /* a smaller budget gets no huge pages */

int uc_placement_resolve_flags(unsigned *flags)
{
    if (*flags & UCACHE_SIGNAL_FAULTS)
        *flags |= UCACHE_TRANSPARENT;
    if ((*flags & UCACHE_TRANSPARENT) && (*flags & UCACHE_POOLED))
        return UCACHE_FAIL(-EINVAL, "UCACHE_TRANSPARENT and UCACHE_POOLED cannot go together");
    return 0;
}

uint64_t uc_placement_least_pages(unsigned flags)
{
    return flags & UCACHE_TRANSPARENT ? UC_ACCESS_PAGES : 1;
}

const char *uc_placement_least_text(unsigned flags)
{
    return flags & UCACHE_TRANSPARENT ? "four transparent pages" : "one page";
}

/* A pool cannot move, so it reserves for any budget that the machine could bear, with its overdrafts. */
static int uc_join_pool(uc_placement *placement, size_t budget)
{
    uc_memory *const memory = placement->memory;
    uc_pool *pool = memory->pools;
    while (pool && pool->frame_bytes != placement->page_size)
        pool = pool->next;
    if (!pool) {
        const uint64_t spare =
            uc_min(uc_min(2 * uc_os_ram_bytes(), uc_os_address_space() / 8), UCACHE_MAX_BUDGET_BYTES);
        const int error = uc_pool_create(placement->page_size, budget + 4 * UC_HUGE_PAGE_BYTES,
                                         spare + 4 * UC_HUGE_PAGE_BYTES, &pool);
        if (error)
            return UCACHE_FAIL(error,
                               "cannot reserve a pool for %s with a budget of %zu bytes: %s; lower the budget, "
                               "or see `ulimit -v`",
                               placement->name, budget, strerror(-error));
        pool->next = memory->pools;
        memory->pools = pool;
    }
    pool->regions++;
    placement->pool = pool;
    placement->base = pool->base;
    return 0;
}

int uc_placement_open(uc_placement *placement, uc_memory *memory, const char *name,
                      const ucache_region_config *config, size_t budget)
{
    placement->memory = memory;
    placement->name = name;
    placement->page_size = config->page_size;
    placement->flags = config->flags;
    placement->has_frames = config->flags & UCACHE_POOLED;
    placement->plain_access = config->flags & UCACHE_TRANSPARENT;
    return placement->has_frames ? uc_join_pool(placement, budget) : 0;
}

int uc_placement_reserve(uc_placement *placement, uint64_t max_pages)
{
    if (placement->pool)
        return 0;
    const int error =
        uc_area_reserve(&placement->area, max_pages, placement->page_size, placement->plain_access);
    placement->base = placement->area.base;
    return error;
}

const char *uc_placement_reserve_remedy(const uc_placement *placement)
{
    return placement->pool ? "lower max_size" : "lower max_size, use UCACHE_POOLED";
}

int uc_placement_watch(uc_placement *placement, const uc_fault_calls *calls, void *owner)
{
    placement->calls = calls;
    placement->owner = owner;
    return placement->plain_access ? uc_faults_watch(placement) : 0;
}

int uc_placement_extend(uc_placement *placement, uint64_t pages)
{
    const int error = placement->pool ? 0 : uc_area_extend(&placement->area, pages);
    if (error)
        return UCACHE_FAIL(error,
                           "cannot make an area of %" PRIu64 " bytes for %s: %s; strict overcommit "
                           "(vm.overcommit_memory=2) and `ulimit -d` count all of it, so use UCACHE_POOLED",
                           pages * placement->page_size, placement->name, strerror(-error));
    return 0;
}

void uc_placement_unwatch(uc_placement *placement)
{
    if (placement->faults)
        uc_faults_forget(placement);
}

void uc_placement_drop_all(uc_placement *placement)
{
    uc_area_free(&placement->area);
}

void uc_placement_close(uc_placement *placement)
{
    if (placement->pool && !--placement->pool->regions)
        placement->memory->used_bytes -= uc_pool_empty(placement->pool);
}

static bool uc_limit_allows_slabs(const uc_pool *pool, uint64_t limit)
{
    return pool->slab_frames * pool->frame_bytes <= limit / UC_HUGE_SLAB_SHARE;
}

void uc_placement_describe(const uc_placement *placement, size_t budget, ucache_region_info *info)
{
    const uc_pool *const pool = placement->pool;
    const char *const engine = info->store.engine;
    info->huge_pages =
        pool ? uc_limit_allows_slabs(pool, budget) : placement->area.kind == UC_MEMORY_HUGE_PAGES;
    info->fault_route = uc_fault_route(placement);
    info->registered_buffers = info->huge_pages && pool && pool->offers_buffers && engine &&
                               (!strcmp(engine, "uring") || !strncmp(engine, "nvme", 4));
}

int uc_placement_take(uc_placement *placement, uint64_t limit, uint32_t *frame)
{
    _Atomic uint64_t *const used_bytes = &placement->memory->used_bytes;
    uc_pool *const pool = placement->pool;
    uint64_t bytes = placement->page_size;
    if (!pool)
        return uc_charge(used_bytes, bytes, limit) ? 0 : -ENOBUFS;
    if (*used_bytes <= limit && uc_pool_take(pool, frame))
        return 0;
    const uint64_t slab_bytes = pool->slab_frames * bytes;
    const bool slab = uc_limit_allows_slabs(pool, limit) && uc_charge(used_bytes, slab_bytes, limit);
    if (slab)
        bytes = slab_bytes;
    else if (!uc_charge(used_bytes, bytes, limit))
        return -ENOBUFS;
    const int64_t backed_bytes = uc_pool_grow(pool, slab, frame);
    *used_bytes -= bytes - (backed_bytes < 0 ? 0 : (uint64_t)backed_bytes);
    if (backed_bytes < 0)
        return UCACHE_FAIL((int)backed_bytes, "cannot get memory for a page of %s: %s; lower the budget",
                           placement->name, strerror((int)-backed_bytes));
    return 0;
}

void uc_placement_give(uc_placement *placement, const uint32_t *frames, size_t count)
{
    if (placement->pool)
        uc_pool_give(placement->pool, frames, count);
    else
        placement->memory->used_bytes -= count * placement->page_size;
}

size_t uc_placement_drop(const uc_placement *placement, const uint64_t *pages, size_t count)
{
    char *const base = placement->area.base;
    return base ? uc_drop_pages(placement->memory->dropper, base, placement->page_size, pages, count) : count;
}

void uc_placement_release(uc_placement *placement, uint64_t first, uint64_t end)
{
    if (placement->area.base)
        uc_area_release(&placement->area, first, end);
}
