/* The pool placement: see pool.h. */
#include "pool.h"

#include "../os/queue.h"
#include "area.h"

#include <stdlib.h>

enum { UC_GROUP_FRAMES = 32, UC_STACK_RUN_GROUPS = 16 };
#define UCACHE_GROUP_LISTED (UINT64_C(1) << UC_GROUP_FRAMES)

static uint32_t uc_pool_slab_frames(size_t frame_bytes)
{
    return (uint32_t)(UC_HUGE_PAGE_BYTES >> __builtin_ctzll(frame_bytes));
}

static char *uc_pool_frame(const uc_pool *pool, uint64_t frame)
{
    return pool->base + frame * pool->frame_bytes;
}

static size_t uc_pool_bytes(const uc_pool *pool, uint64_t frames)
{
    return frames * pool->frame_bytes + uc_round_up(UC_STRAY_BYTES, uc_os_page_size());
}

static int uc_pool_reserve(uc_pool *pool, uint64_t bytes)
{
    pool->capacity = (uint32_t)uc_divide_up(bytes, pool->frame_bytes);
    const size_t bitmap_bytes = uc_divide_up(pool->capacity, 64) * sizeof(uint64_t);
    const size_t group_count = uc_divide_up(pool->capacity, UC_GROUP_FRAMES);
    pool->table_bytes = bitmap_bytes + group_count * (sizeof *pool->groups + sizeof *pool->links);
    int error = uc_os_reserve_table(pool->table_bytes, &pool->tables);
    if (error)
        return error;
    pool->backed = (uint64_t *)(void *)pool->tables;
    pool->groups = (_Atomic uint64_t *)(void *)(pool->tables + bitmap_bytes);
    pool->links = (_Atomic uint32_t *)(void *)(pool->groups + group_count);
    error = uc_os_reserve(uc_pool_bytes(pool, pool->capacity), UC_MEMORY_PAGES, &pool->base);
    if (error)
        uc_os_unreserve(pool->tables, pool->table_bytes);
    return error;
}

int uc_pool_create(size_t frame_bytes, uint64_t needed_bytes, uint64_t wanted_bytes, uc_pool **pool)
{
    uc_pool *const made = uc_os_allocate(sizeof *made);
    if (!made)
        return -ENOMEM;
    made->frame_bytes = frame_bytes;
    made->slab_frames = uc_pool_slab_frames(frame_bytes);
    /* Registering counts against the locked-memory limit, and a small one is better left to the host. */
    made->offers_buffers = uc_os_may_lock_memory();
    int error = uc_pool_reserve(made, uc_max(needed_bytes, wanted_bytes));
    if (error && wanted_bytes > needed_bytes)
        error = uc_pool_reserve(made, needed_bytes);
    if (error) {
        free(made);
        return error;
    }
    pthread_mutex_init(&made->mutex, NULL);
    *pool = made;
    return 0;
}

void uc_pool_destroy(uc_pool *pool)
{
    uc_fixed_withdraw(pool->base, pool->committed * pool->frame_bytes);
    uc_os_unreserve(pool->base, uc_pool_bytes(pool, pool->capacity));
    uc_os_unreserve(pool->tables, pool->table_bytes);
    pthread_mutex_destroy(&pool->mutex);
    free(pool);
}

static uint64_t uc_pool_with_top(uint64_t warm, uint32_t top)
{
    return ((warm >> 32) + 1) << 32 | top;
}

static uc_pool_stack *uc_pool_stack_of(uc_pool *pool, uint32_t group)
{
    return &pool->stacks[group / UC_STACK_RUN_GROUPS % UC_STRIPES];
}

static void uc_pool_push(uc_pool *pool, uint32_t group)
{
    uc_pool_stack *const stack = uc_pool_stack_of(pool, group);
    uint64_t top = stack->top;
    do
        atomic_store_explicit(&pool->links[group], (uint32_t)top, memory_order_relaxed);
    while (!atomic_compare_exchange_weak(&stack->top, &top, uc_pool_with_top(top, group + 1)));
}

/* Takes the top group off the stack, since it looked empty. A frame given meanwhile puts it back. */
static void uc_pool_pop(uc_pool *pool, uc_pool_stack *stack, uint64_t top)
{
    const uint32_t group = (uint32_t)top - 1;
    const uint32_t next = atomic_load_explicit(&pool->links[group], memory_order_relaxed);
    uint64_t empty = UCACHE_GROUP_LISTED;
    if (atomic_compare_exchange_strong(&stack->top, &top, uc_pool_with_top(top, next)) &&
        !atomic_compare_exchange_strong(&pool->groups[group], &empty, 0))
        uc_pool_push(pool, group);
}

static bool uc_pool_take_from(uc_pool *pool, uc_pool_stack *stack, uint32_t *frame)
{
    for (uint64_t top; (uint32_t)(top = stack->top); uc_pool_pop(pool, stack, top)) {
        const uint32_t group = (uint32_t)top - 1;
        for (uint64_t bits = pool->groups[group]; (uint32_t)bits;)
            if (atomic_compare_exchange_weak(&pool->groups[group], &bits, bits & (bits - 1))) {
                atomic_fetch_sub_explicit(&stack->frames, 1, memory_order_relaxed);
                *frame = group * UC_GROUP_FRAMES + (uint32_t)__builtin_ctzll(bits);
                return true;
            }
    }
    return false;
}

bool uc_pool_take(uc_pool *pool, uint32_t *frame)
{
    static _Thread_local uint32_t stacks_emptied;
    for (uint32_t i = 0; i < UC_STRIPES; i++, stacks_emptied++)
        if (uc_pool_take_from(pool, &pool->stacks[(uc_own_stripe() + stacks_emptied) % UC_STRIPES], frame))
            return true;
    return false;
}

/* Last first, so that neighbouring groups come out in order too. */
void uc_pool_give(uc_pool *pool, const uint32_t *frames, size_t count)
{
    while (count) {
        const uint32_t group = frames[count - 1] / UC_GROUP_FRAMES;
        uint64_t bits = 0;
        for (; count && frames[count - 1] / UC_GROUP_FRAMES == group; count--)
            bits |= UINT64_C(1) << frames[count - 1] % UC_GROUP_FRAMES;
        if (!(atomic_fetch_or(&pool->groups[group], bits | UCACHE_GROUP_LISTED) & UCACHE_GROUP_LISTED))
            uc_pool_push(pool, group);
        atomic_fetch_add_explicit(&uc_pool_stack_of(pool, group)->frames, __builtin_popcountll(bits),
                                  memory_order_relaxed);
    }
}

bool uc_pool_is_warm(const uc_pool *pool, uint32_t frame)
{
    return pool->groups[frame / UC_GROUP_FRAMES] >> frame % UC_GROUP_FRAMES & 1;
}

uint64_t uc_pool_warm_bytes(const uc_pool *pool)
{
    int64_t count = 0;
    for (size_t i = 0; i < UC_STRIPES; i++)
        count += atomic_load_explicit(&pool->stacks[i].frames, memory_order_relaxed);
    return count > 0 ? (uint64_t)count * pool->frame_bytes : 0;
}

static bool uc_pool_is_backed(const uc_pool *pool, uint64_t frame)
{
    return pool->backed[frame / 64] >> frame % 64 & 1;
}

static void uc_pool_flip(uc_pool *pool, uint64_t frame)
{
    pool->backed[frame / 64] ^= UINT64_C(1) << frame % 64;
}

static bool uc_pool_starts_cold_slab(const uc_pool *pool, uint32_t first)
{
    if (first % pool->slab_frames || pool->capacity - first < pool->slab_frames)
        return false;
    for (uint32_t i = 0; i < pool->slab_frames; i++)
        if (uc_pool_is_backed(pool, first + i))
            return false;
    return true;
}

static int64_t uc_pool_back(uc_pool *pool, uint32_t first, bool slab)
{
    const uint32_t count = slab ? pool->slab_frames : 1;
    if (first + count > pool->committed) {
        const uint64_t step = slab ? count : UC_HUGE_PAGE_BYTES / pool->frame_bytes;
        const uint32_t end = (uint32_t)uc_min(first + step, pool->capacity);
        const int error =
            uc_os_commit(uc_pool_frame(pool, pool->committed), uc_pool_bytes(pool, end - pool->committed));
        if (error)
            return error;
        pool->committed = end;
    }
    for (uint32_t frame = first; frame < first + count; frame++)
        uc_pool_flip(pool, frame);
    pool->backed_count += count;
    if (slab) {
        uc_os_fill_huge(uc_pool_frame(pool, first), count * pool->frame_bytes);
        if (pool->offers_buffers)
            uc_fixed_offer(uc_pool_frame(pool, first), count * pool->frame_bytes);
    }
    for (uint32_t frame = first + count - 1; frame > first; frame--)
        uc_pool_give(pool, &frame, 1);
    return (int64_t)(count * pool->frame_bytes);
}

int64_t uc_pool_grow(uc_pool *pool, bool whole_slab, uint32_t *frame)
{
    pthread_mutex_lock(&pool->mutex);
    int64_t result = 0;
    /* Another thread may have backed a slab while this one waited. */
    if (!uc_pool_take(pool, frame)) {
        while (pool->first_cold < pool->capacity && uc_pool_is_backed(pool, pool->first_cold))
            pool->first_cold +=
                pool->backed[pool->first_cold / 64] == UINT64_MAX ? 64 - pool->first_cold % 64 : 1;
        *frame = pool->first_cold;
        result = *frame < pool->capacity
                     ? uc_pool_back(pool, *frame, whole_slab && uc_pool_starts_cold_slab(pool, *frame))
                     : -ENOMEM;
    }
    pthread_mutex_unlock(&pool->mutex);
    return result;
}

int64_t uc_pool_shed(uc_pool *pool, int dropper, uint64_t wanted_bytes)
{
    if (!uc_pool_warm_bytes(pool))
        return 0;
    const size_t slab_bytes = pool->slab_frames * pool->frame_bytes;
    uint64_t frames[UC_DROP_BATCH] = {0};
    size_t count = 0;
    pthread_mutex_lock(&pool->mutex);
    for (uint32_t frame;
         count < UC_DROP_BATCH && count * pool->frame_bytes < wanted_bytes && uc_pool_take(pool, &frame);) {
        frames[count++] = frame;
        uc_fixed_withdraw(
            uc_pool_frame(pool, uc_round_down(frame, pool->slab_frames)),
            pool->capacity - uc_round_down(frame, pool->slab_frames) < pool->slab_frames ? 0 : slab_bytes);
    }
    const size_t dropped = uc_drop_pages(dropper, pool->base, pool->frame_bytes, frames, count);
    for (size_t i = 0; i < count; i++) {
        const uint32_t frame = (uint32_t)frames[i], slab = (uint32_t)uc_round_down(frame, pool->slab_frames);
        if (i >= dropped) {
            uc_pool_give(pool, &frame, 1);
            continue;
        }
        uc_pool_flip(pool, frame);
        pool->backed_count--;
        pool->first_cold = (uint32_t)uc_min(pool->first_cold, frame);
        /* An empty page table would keep the slab from becoming a huge page again. */
        if (slab + pool->slab_frames <= pool->committed && uc_pool_starts_cold_slab(pool, slab))
            uc_os_release(uc_pool_frame(pool, slab), slab_bytes, UC_MEMORY_PAGES);
    }
    pthread_mutex_unlock(&pool->mutex);
    return count && !dropped ? -ENOMEM : (int64_t)(dropped * pool->frame_bytes);
}

uint64_t uc_pool_empty(uc_pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    const uint64_t bytes = pool->backed_count * pool->frame_bytes;
    for (uc_pool_stack *stack = pool->stacks; stack < pool->stacks + UC_STRIPES; stack++) {
        stack->top = uc_pool_with_top(stack->top, 0);
        stack->frames = 0;
    }
    for (uint64_t group = 0; group < uc_divide_up(pool->committed, UC_GROUP_FRAMES); group++)
        atomic_store_explicit(&pool->groups[group], 0, memory_order_relaxed);
    uc_fixed_withdraw(pool->base, pool->committed * pool->frame_bytes);
    uc_os_release(pool->base, pool->committed * pool->frame_bytes, UC_MEMORY_PAGES);
    memset(pool->backed, 0, uc_divide_up(pool->committed, 64) * sizeof(uint64_t));
    pool->backed_count = pool->first_cold = 0;
    pthread_mutex_unlock(&pool->mutex);
    return bytes;
}
