/* Calling hooks, while another thread may be replacing them. */
#include "../policy/policy.h"
#include "core.h"

uint32_t uc_gate_enter(uc_hook_gate *gate)
{
    for (_Atomic uint32_t *const users = gate->stripes[uc_own_stripe()].users;;) {
        const uint32_t copy = gate->current;
        users[copy]++;
        if (gate->current == copy)
            return copy;
        users[copy]--;
    }
}

void uc_gate_leave(uc_hook_gate *gate, uint32_t copy)
{
    gate->stripes[uc_own_stripe()].users[copy]--;
}

typedef struct uc_hook_call {
    uc_callout callout;
    uc_hook_gate *gate;
    uint32_t copy;
} uc_hook_call;

static uint32_t uc_hook_begin(uc_hook_call *call, ucache *cache, ucache_region *region)
{
    uc_callout_begin(&call->callout, cache, region);
    call->gate = region ? &region->hooks : &cache->hooks;
    return call->copy = uc_gate_enter(call->gate);
}

static void uc_hook_end(const uc_hook_call *call)
{
    uc_gate_leave(call->gate, call->copy);
    uc_callout_end(&call->callout);
}

size_t uc_hook_victims(ucache_region *region, uint64_t *pages, size_t capacity)
{
    if (!uc_has_hook(&region->hooks, UC_HOOK_EVICTION))
        return uc_clock_choose(NULL, region, pages, capacity);
    memset(pages, 0xff, capacity * sizeof *pages); /* in case it returns more than it fills */
    uc_hook_call call;
    const ucache_policy *const policy = &region->policies[uc_hook_begin(&call, region->cache, region)];
    const size_t count = policy->choose_eviction_pages(policy->context, region, pages, capacity);
    uc_hook_end(&call);
    return uc_min(count, capacity);
}

void uc_hook_prefetch(ucache_region *region, uint64_t first, uint64_t count)
{
    uint64_t pages[UC_BATCH];
    size_t chosen;
    if (uc_has_hook(&region->hooks, UC_HOOK_PREFETCH)) {
        if (uc_inside(region->cache, region))
            return;
        memset(pages, 0xff, sizeof pages);
        uc_hook_call call;
        const ucache_policy *const policy = &region->policies[uc_hook_begin(&call, region->cache, region)];
        chosen = uc_min(policy->choose_prefetch_pages(policy->context, region, first, count, pages, UC_BATCH),
                        UC_BATCH);
        uc_hook_end(&call);
    } else {
        chosen = uc_readahead_choose(NULL, region, first, count, pages, UC_BATCH);
    }
    uc_pages valid = {pages, 0, 0};
    for (size_t i = 0; i < chosen; i++)
        if (uc_page_exists(region, pages[i]))
            pages[valid.end++] = pages[i];
    if (valid.end)
        uc_jobs_push(region, UC_JOB_PREFETCH, &valid);
}

bool uc_hook_allows(ucache_region *region, uc_hook hook, uint64_t page)
{
    if (!uc_has_hook(&region->hooks, hook))
        return true;
    UCACHE_ASSERT(I9, uc_state_of(region, page) & UCACHE_STATE_IO);
    UCACHE_FENCE(__ATOMIC_SEQ_CST); /* the hook's own loads must not pass the claim (I9) */
    uc_hook_call call;
    const ucache_policy *const policy = &region->policies[uc_hook_begin(&call, region->cache, region)];
    const bool allowed = hook == UC_HOOK_EVICTABLE
                             ? !policy->is_evictable || policy->is_evictable(policy->context, region, page)
                             : !policy->before_write || policy->before_write(policy->context, region, page,
                                                                             uc_page_data(region, page));
    uc_hook_end(&call);
    return allowed;
}

void uc_hook_event(ucache_region *region, uc_hook hook, uint64_t page)
{
    if (!uc_has_hook(&region->hooks, hook))
        return;
    uc_hook_call call;
    const ucache_policy *const policy = &region->policies[uc_hook_begin(&call, region->cache, region)];
    void (*const event)(void *, ucache_region *, uint64_t) = hook == UC_HOOK_HIT      ? policy->on_hit
                                                             : hook == UC_HOOK_INSERT ? policy->on_insert
                                                                                      : policy->on_evict;
    if (event)
        event(policy->context, region, page);
    uc_hook_end(&call);
}

/* A hook that looks at a page of its own region would otherwise call itself without end. */
void uc_hook_hit(ucache_region *region, uint64_t page, uint64_t before)
{
    if (before & UCACHE_STATE_UNUSED)
        uc_toolkit_hit(region, page, before & UCACHE_STATE_PREFETCHED);
    if (before & UCACHE_STATE_PREFETCHED) {
        uc_count(&uc_own_counts(region)->prefetch_hits, 1);
        uc_hook_prefetch(region, page, 1);
    }
    if (uc_has_hook(&region->hooks, UC_HOOK_HIT) && !uc_inside(region->cache, region))
        uc_hook_event(region, UC_HOOK_HIT, page);
}

bool uc_hook_need_to_evict(ucache *cache, size_t wanted_bytes)
{
    if (!uc_has_hook(&cache->hooks, UC_HOOK_NEED) || uc_inside(cache, NULL))
        return false;
    const uint64_t limit = uc_room_limit(cache, cache->budget),
                   used_bytes = limit - uc_min(limit, uc_room_free(cache));
    uc_hook_call call;
    const ucache_cache_policy *const policy = &cache->policies[uc_hook_begin(&call, cache, NULL)];
    const bool needed =
        policy->need_to_evict && policy->need_to_evict(policy->context, cache, used_bytes, wanted_bytes);
    uc_hook_end(&call);
    return needed;
}

size_t uc_hook_regions(ucache *cache, ucache_region **regions, size_t capacity)
{
    if (uc_inside(cache, NULL))
        return 0;
    memset(regions, 0, capacity * sizeof(ucache_region *));
    uc_hook_call call;
    const ucache_cache_policy *const policy = &cache->policies[uc_hook_begin(&call, cache, NULL)];
    const size_t count = policy->choose_eviction_regions
                             ? policy->choose_eviction_regions(policy->context, cache, regions, capacity)
                             : 0;
    uc_hook_end(&call);
    return uc_min(count, capacity);
}
