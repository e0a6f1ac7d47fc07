/* A region with state words and a policy, but no store, no memory for pages and no other threads. */
#include "../policy/policy.h"
#include "core.h"

#include <stdlib.h>

typedef struct uc_simulated_cache {
    ucache cache;
    char alive;
} uc_simulated_cache;

static void uc_simulation_evict(ucache_region *region, uint64_t page)
{
    uc_toolkit_evict(region, &page, 1);
    uc_hook_event(region, UC_HOOK_EVICT, page);
    uc_state_simulate(region, page, 0);
    uc_span_leave(region, page);
    region->dropped_bytes += region->head.page_size;
}

void uc_simulation_destroy(ucache_region *region)
{
    /* As at an unmap, so that a policy can let go of what it holds for each page. */
    for (uint64_t page = 0; ucache_cached_pages(region, page, &page, 1); page++)
        uc_simulation_evict(region, page);
    uc_policy_free(region);
    uc_table_destroy(region);
    pthread_mutex_destroy(&region->policy_mutex);
    free(region->cache);
    free(region);
}

int uc_simulation_create(const ucache_policy *policy, uint64_t room_pages, uint64_t page_count,
                         size_t page_size, ucache_region **result)
{
    static const char name[] = "the replay";
    uc_simulated_cache *const made = uc_os_allocate(sizeof *made);
    ucache_region *const region = made ? uc_os_allocate(sizeof *region + sizeof name) : NULL;
    if (!region) {
        free(made);
        return UCACHE_FAIL(-ENOMEM, "cannot start a replay: out of memory");
    }
    made->alive = 1;
    made->cache.alive = &made->alive;
    made->cache.budget = room_pages * page_size;
    made->cache.address_space = uc_os_address_space();
    memcpy(region->name, name, sizeof name);
    region->cache = &made->cache;
    region->head.page_size = page_size;
    region->size = region->max_size = page_count * page_size;
    pthread_mutex_init(&region->policy_mutex, NULL);
    int error;
    if ((error = uc_table_create(region, page_count)) || (error = uc_table_extend(region, page_count)))
        ucache_set_error(error, "cannot replay %" PRIu64 " pages: %s", page_count, strerror(-error));
    if (error || (error = uc_install_policy(region, policy)))
        uc_simulation_destroy(region);
    else
        *result = region;
    return error;
}

/* As in a live region, CLOCK stands in when the policy offers nothing of use. */
static uint64_t uc_simulation_victim(ucache_region *region)
{
    for (uint64_t page;;) {
        if (uc_hook_victims(region, &page, 1) && ucache_is_cached(region, page))
            return page;
        if (uc_has_hook(&region->hooks, UC_HOOK_EVICTION) && uc_clock_choose(NULL, region, &page, 1))
            return page;
    }
}

bool uc_simulation_access(ucache_region *region, uint64_t page)
{
    if (uc_state_of(region, page)) {
        if (uc_has_hook(&region->hooks, UC_HOOK_RULES))
            uc_toolkit_hit_alone(region->toolkit, page); /* the page stays marked, as if told at once */
        else
            uc_state_simulate(region, page, UCACHE_STATE_RESIDENT);
        uc_hook_event(region, UC_HOOK_HIT, page);
        return false;
    }
    uint64_t *const loaded_bytes = &region->counts[0].loaded_bytes;
    if (*loaded_bytes - region->dropped_bytes == region->cache->budget)
        uc_simulation_evict(region, uc_simulation_victim(region));
    uc_span_use(region, page);
    uc_hook_event(region, UC_HOOK_INSERT, page);
    const bool marked = uc_toolkit_insert(region, page, UC_ARRIVES_IN_USE);
    uc_state_simulate(region, page, UCACHE_STATE_RESIDENT | (marked ? UCACHE_STATE_MARKED : 0));
    *loaded_bytes += region->head.page_size;
    return true;
}
