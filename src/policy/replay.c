/* Replay: a region with state words and a policy, but no store, no pages and no other threads. */
#include "../core/core.h"
#include "policy.h"

#include <stdlib.h>

enum { UC_REPLAY_PAGE_BYTES = 4 * UC_KIB };

struct ucache_replay {
    ucache cache;
    ucache_region *region;
    char alive;
};

int ucache_replay_create(const ucache_policy *policy, uint64_t room_pages, uint64_t page_count,
                         ucache_replay **replay)
{
    static const char name[] = "the replay";
    const uint64_t most_pages = UCACHE_MAX_REGION_BYTES / UC_REPLAY_PAGE_BYTES;
    if (!replay)
        return UCACHE_FAIL(-EINVAL, "ucache_replay_create was given no place for its result");
    *replay = NULL;
    if (!room_pages || page_count > most_pages)
        return UCACHE_FAIL(-EINVAL, "a replay needs room for one page or more, and has at most 2^34 pages");
    int error = uc_check_policy(policy);
    if (error)
        return error;
    ucache_replay *const made = uc_os_allocate(sizeof *made);
    ucache_region *const region = made ? uc_os_allocate(sizeof *region + sizeof name) : NULL;
    if (!region) {
        free(made);
        return UCACHE_FAIL(-ENOMEM, "cannot start a replay: out of memory");
    }
    made->region = region;
    made->alive = 1;
    made->cache.alive = &made->alive;
    made->cache.budget = uc_min(room_pages, most_pages) * UC_REPLAY_PAGE_BYTES;
    made->cache.address_space = uc_os_address_space();
    memcpy(region->name, name, sizeof name);
    region->cache = &made->cache;
    region->head.page_size = UC_REPLAY_PAGE_BYTES;
    region->size = region->max_size = page_count * UC_REPLAY_PAGE_BYTES;
    pthread_mutex_init(&region->policy_mutex, NULL);
    if ((error = uc_table_create(region, page_count)) || (error = uc_table_extend(region, page_count)))
        ucache_set_error(error, "cannot replay %" PRIu64 " pages: %s", page_count, strerror(-error));
    if (error || (error = uc_install_policy(region, policy)))
        ucache_replay_destroy(made);
    else
        *replay = made;
    return error;
}

/* As in a live region, CLOCK stands in when the policy offers nothing of use. */
static uint64_t uc_replay_victim(ucache_region *region)
{
    for (uint64_t page;;) {
        if (uc_hook_victims(region, &page, 1) && ucache_is_cached(region, page))
            return page;
        if (uc_has_hook(&region->hooks, UC_HOOK_EVICTION) && uc_clock_choose(NULL, region, &page, 1))
            return page;
    }
}

static void uc_replay_evict(ucache_region *region, uint64_t page)
{
    uc_toolkit_evict(region, &page, 1);
    uc_hook_event(region, UC_HOOK_EVICT, page);
    *uc_word(region, page) = 0;
    uc_span_leave(region, page);
    region->dropped_bytes += UC_REPLAY_PAGE_BYTES;
}

/* Returns whether it was a miss. */
static bool uc_replay_access(ucache_region *region, uint64_t page)
{
    uint64_t *const word = uc_word(region, page);
    if (*word) {
        if (uc_has_hook(&region->hooks, UC_HOOK_RULES))
            uc_toolkit_hit_alone(region, page); /* the page stays marked, as if told at once */
        else
            *word = UCACHE_STATE_RESIDENT;
        uc_hook_event(region, UC_HOOK_HIT, page);
        return false;
    }
    uint64_t *const loaded_bytes = &region->counts[0].loaded_bytes;
    if (*loaded_bytes - region->dropped_bytes == region->cache->budget)
        uc_replay_evict(region, uc_replay_victim(region));
    uc_span_use(region, page);
    uc_hook_event(region, UC_HOOK_INSERT, page);
    *word = UCACHE_STATE_RESIDENT | uc_toolkit_insert(region, page, UC_ARRIVES_IN_USE);
    *loaded_bytes += UC_REPLAY_PAGE_BYTES;
    return true;
}

int ucache_replay_run(ucache_replay *replay, const uint64_t *accesses, size_t count, uint64_t *misses)
{
    if (!replay || !misses || (count && !accesses))
        return UCACHE_FAIL(-EINVAL, "ucache_replay_run was given a NULL argument");
    const uint64_t page_count = uc_page_count(replay->region);
    const bool was_scanning = ucache_set_scanning(false);
    size_t i = 0;
    for (; i < count && (accesses[i] & ~UCACHE_TRACE_SCANNING) < page_count; i++) {
        ucache_set_scanning(accesses[i] & UCACHE_TRACE_SCANNING);
        *misses += uc_replay_access(replay->region, accesses[i] & ~UCACHE_TRACE_SCANNING);
    }
    ucache_set_scanning(was_scanning);
    if (i < count)
        return UCACHE_FAIL(-ERANGE, "page %" PRIu64 " is past the end of a replay of %" PRIu64 " pages",
                           accesses[i] & ~UCACHE_TRACE_SCANNING, page_count);
    return 0;
}

void ucache_replay_destroy(ucache_replay *replay)
{
    if (!replay)
        return;
    ucache_region *const region = replay->region;
    /* As at an unmap, so that a policy can let go of what it holds for each page. */
    for (uint64_t page = 0; ucache_cached_pages(region, page, &page, 1); page++)
        uc_replay_evict(region, page);
    uc_hook_states_free(region);
    uc_toolkit_free(region);
    uc_table_destroy(region);
    pthread_mutex_destroy(&region->policy_mutex);
    free(region);
    free(replay);
}
