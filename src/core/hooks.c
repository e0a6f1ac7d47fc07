/* Calling hooks, replacing them while they run, and knowing when a thread is inside one. */
#include "../policy/policy.h"
#include "core.h"

#include <stdlib.h>

static _Thread_local const uc_callout *uc_innermost_callout;

void uc_callout_begin(uc_callout *callout, const ucache *cache, const ucache_region *region)
{
    *callout = (uc_callout){.outer = uc_innermost_callout, .cache = cache, .region = region};
    uc_innermost_callout = callout;
    if (cache->faults)
        uc_faults_enter_callout(callout);
}

void uc_callout_end(const uc_callout *callout)
{
    if (callout->thread)
        uc_faults_leave_callout(callout);
    uc_innermost_callout = callout->outer;
}

bool uc_inside(const ucache *cache, const ucache_region *region)
{
    for (const uc_callout *callout = uc_innermost_callout; callout; callout = callout->outer)
        if (callout->cache == cache && (!region || callout->region == region))
            return true;
    return false;
}

int uc_check_outside(const ucache *cache, const char *call)
{
    return uc_inside(cache, NULL)
               ? UCACHE_FAIL(-EDEADLK, "%s cannot be called from a hook or a store of its cache", call)
               : 0;
}

/* Returns the copy to use. It stays as it is until uc_gate_leave. */
static uint32_t uc_gate_enter(uc_hook_gate *gate)
{
    for (_Atomic uint32_t *const users = gate->stripes[uc_own_stripe()].users;;) {
        const uint32_t copy = gate->current;
        users[copy]++;
        if (gate->current == copy)
            return copy;
        users[copy]--;
    }
}

static void uc_gate_leave(uc_hook_gate *gate, uint32_t copy)
{
    gate->stripes[uc_own_stripe()].users[copy]--;
}

/* The spare copy has been filled in. The caller holds the mutex that keeps other writers out. */
static void uc_gate_switch(uc_hook_gate *gate, uint32_t custom)
{
    const uint32_t old = gate->current;
    gate->custom |= custom;
    gate->current = !old;
    for (size_t i = 0; i < UC_STRIPES; i++)
        while (gate->stripes[i].users[old])
            uc_os_sleep(50 * UC_MICROSECOND);
    gate->custom = custom;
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
        uc_workers_push(region, UC_JOB_PREFETCH, &valid);
}

bool uc_hook_allows(ucache_region *region, uc_hook hook, uint64_t page)
{
    if (!uc_has_hook(&region->hooks, hook))
        return true;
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

bool uc_hook_need_to_evict(ucache *cache, size_t wanted_bytes)
{
    if (!uc_has_hook(&cache->hooks, UC_HOOK_NEED) || uc_inside(cache, NULL))
        return false;
    const uint64_t limit = uc_room_limit(cache), used_bytes = limit - uc_min(limit, uc_room_free(cache));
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

void uc_update_inline_pages(ucache_region *region)
{
    /* A resize and a change of policy can race here, so each checks that what it stored is still right. */
    for (uint64_t stored = UINT64_MAX;;) {
        const uint64_t pages =
            uc_has_hook(&region->hooks, UC_HOOK_HIT) || region->recording ? 0 : uc_page_count(region);
        if (pages == stored)
            return;
        __atomic_store_n(&region->head.inline_pages, stored = pages, __ATOMIC_SEQ_CST);
    }
}

int uc_check_policy(const ucache_policy *policy)
{
    const int error = policy ? uc_check_reserved(policy->reserved, sizeof policy->reserved, "policy") : 0;
    const ucache_rules *const rules = policy ? policy->rules : NULL;
    if (error || !rules)
        return error;
    if (!rules->insert || !rules->choose || rules->state_bytes > UC_MIB)
        return UCACHE_FAIL(-EINVAL, "a policy's rules need insert and choose, and at most 1 MiB of state");
    return uc_check_reserved(rules->reserved, sizeof rules->reserved, "policy's rules");
}

int uc_install_policy(ucache_region *region, const ucache_policy *policy)
{
    pthread_mutex_lock(&region->policy_mutex);
    const int error = uc_toolkit_prepare(region, policy ? policy->rules : NULL);
    if (error) {
        pthread_mutex_unlock(&region->policy_mutex);
        return error;
    }
    ucache_policy *const spare = &region->policies[!region->hooks.current];
    *spare = *(policy ? policy : ucache_policy_named("sweep"));
    if (!spare->choose_eviction_pages || spare->choose_eviction_pages == uc_clock_choose ||
        spare->choose_eviction_pages == ucache_choose_by_rules)
        spare->choose_eviction_pages = spare->rules ? ucache_choose_by_rules : uc_clock_choose;
    if (!spare->choose_prefetch_pages)
        spare->choose_prefetch_pages = uc_readahead_choose;
    uc_gate_switch(&region->hooks,
                   (spare->choose_eviction_pages != uc_clock_choose ? UC_HOOK_EVICTION : 0U) |
                       (spare->choose_prefetch_pages != uc_readahead_choose ? UC_HOOK_PREFETCH : 0U) |
                       (spare->is_evictable ? UC_HOOK_EVICTABLE : 0U) |
                       (spare->before_write ? UC_HOOK_BEFORE_WRITE : 0U) | (spare->on_hit ? UC_HOOK_HIT : 0U) |
                       (spare->on_insert ? UC_HOOK_INSERT : 0U) | (spare->on_evict ? UC_HOOK_EVICT : 0U) |
                       (spare->rules ? UC_HOOK_RULES : 0U));
    uc_toolkit_switch(region, spare->rules, spare->context);
    uc_update_inline_pages(region);
    pthread_mutex_unlock(&region->policy_mutex);
    return 0;
}

int ucache_set_policy(ucache_region *region, const ucache_policy *policy)
{
    int error = uc_check_region(region, region, "ucache_set_policy");
    if (error || (error = uc_check_outside(region->cache, "ucache_set_policy")) ||
        (error = uc_check_policy(policy)))
        return error;
    return uc_install_policy(region, policy);
}

int ucache_set_eviction(ucache_region *region, const char *name)
{
    const ucache_policy *const named = ucache_policy_named(name);
    ucache_policy policy;
    const int error = named ? ucache_get_policy(region, &policy) : -ENOENT;
    if (error)
        return error;
    policy.name = named->name;
    policy.rules = named->rules;
    policy.choose_eviction_pages = named->choose_eviction_pages;
    return ucache_set_policy(region, &policy);
}

int ucache_get_policy(ucache_region *region, ucache_policy *policy)
{
    const int error = uc_check_region(region, policy, "ucache_get_policy");
    if (error)
        return error;
    const uint32_t copy = uc_gate_enter(&region->hooks);
    *policy = region->policies[copy];
    uc_gate_leave(&region->hooks, copy);
    return 0;
}

typedef struct uc_hook_state {
    struct uc_hook_state *next;
    const void *key;
    size_t bytes;
    void (*release)(void *state);
    _Alignas(max_align_t) char state[];
} uc_hook_state;

void *ucache_hook_state(ucache_region *region, const void *key, size_t bytes, void (*release)(void *state))
{
    if (uc_check_region(region, key, "ucache_hook_state"))
        return NULL;
    for (uc_hook_state *newest = region->hook_states;;) {
        uc_hook_state *found = newest;
        while (found && found->key != key)
            found = found->next;
        if (found && found->bytes >= bytes)
            return found->state;
        uc_hook_state *const made = found || bytes > SIZE_MAX / 2 ? NULL : uc_os_allocate(sizeof *made + bytes);
        if (!made) {
            ucache_set_error(-ENOMEM, "cannot keep %zu bytes for a hook of %s: %s", bytes, region->name,
                             found ? "its key was first given fewer" : "out of memory");
            return NULL;
        }
        made->next = newest;
        made->key = key;
        made->bytes = bytes;
        made->release = release;
        if (atomic_compare_exchange_strong(&region->hook_states, &newest, made))
            return made->state;
        free(made);
    }
}

void uc_hook_states_free(ucache_region *region)
{
    for (uc_hook_state *kept = region->hook_states, *next; kept; kept = next) {
        next = kept->next;
        if (kept->release)
            kept->release(kept->state);
        free(kept);
    }
}

void ucache_log(const ucache_region *region, ucache_log_level level, const char *message)
{
    if (!uc_check_region(region, message, "ucache_log"))
        uc_log_write(&region->cache->log, level, "%s: %s", region->name, message);
}

int ucache_set_cache_policy(ucache *cache, const ucache_cache_policy *policy)
{
    const ucache_cache_policy hooks = policy ? *policy : (ucache_cache_policy){0};
    int error = uc_check_cache(cache, cache, "ucache_set_cache_policy");
    if (error || (error = uc_check_outside(cache, "ucache_set_cache_policy")) ||
        (error = uc_check_reserved(hooks.reserved, sizeof hooks.reserved, "cache policy")))
        return error;
    pthread_mutex_lock(&cache->setting_mutex);
    cache->policies[!cache->hooks.current] = hooks;
    uc_gate_switch(&cache->hooks, (hooks.need_to_evict ? UC_HOOK_NEED : 0U) |
                                      (hooks.choose_eviction_regions ? UC_HOOK_REGIONS : 0U));
    pthread_mutex_unlock(&cache->setting_mutex);
    return 0;
}

int ucache_get_cache_policy(ucache *cache, ucache_cache_policy *policy)
{
    const int error = uc_check_cache(cache, policy, "ucache_get_cache_policy");
    if (error)
        return error;
    const uint32_t copy = uc_gate_enter(&cache->hooks);
    *policy = cache->policies[copy];
    uc_gate_leave(&cache->hooks, copy);
    return 0;
}
