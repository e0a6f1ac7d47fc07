/* Replacing the hooks of a live region or cache, and what a policy keeps for its region. */
#include "../policy/policy.h"
#include "core.h"

#include <stdlib.h>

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
    const int error = uc_toolkit_prepare(region, &region->toolkit, policy ? policy->rules : NULL);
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
    uc_toolkit_switch(region->toolkit, spare->rules, spare->context);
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

void uc_policy_free(ucache_region *region)
{
    for (uc_hook_state *kept = region->hook_states, *next; kept; kept = next) {
        next = kept->next;
        if (kept->release)
            kept->release(kept->state);
        free(kept);
    }
    uc_toolkit_free(region->toolkit);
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
