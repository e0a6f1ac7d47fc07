/* Replay: running a trace through a policy, on a simulated region. */
#include "../internal.h"

enum { UC_REPLAY_PAGE_BYTES = 4 * UC_KIB };

/* A replay is its region under another name, so that the calls on real regions do not take it. */
static ucache_region *uc_replay_region(ucache_replay *replay)
{
    return (ucache_region *)(void *)replay;
}

int ucache_replay_create(const ucache_policy *policy, uint64_t room_pages, uint64_t page_count,
                         ucache_replay **replay)
{
    const uint64_t most_pages = UCACHE_MAX_REGION_BYTES / UC_REPLAY_PAGE_BYTES;
    if (!replay)
        return UCACHE_FAIL(-EINVAL, "ucache_replay_create was given no place for its result");
    *replay = NULL;
    if (!room_pages || page_count > most_pages)
        return UCACHE_FAIL(-EINVAL, "a replay needs room for one page or more, and has at most 2^34 pages");
    ucache_region *region = NULL;
    int error = uc_check_policy(policy);
    if (!error)
        error = uc_simulation_create(policy, uc_min(room_pages, most_pages), page_count, UC_REPLAY_PAGE_BYTES,
                                     &region);
    *replay = (ucache_replay *)(void *)region;
    return error;
}

int ucache_replay_run(ucache_replay *replay, const uint64_t *accesses, size_t count, uint64_t *misses)
{
    if (!replay || !misses || (count && !accesses))
        return UCACHE_FAIL(-EINVAL, "ucache_replay_run was given a NULL argument");
    ucache_region *const region = uc_replay_region(replay);
    const uint64_t page_count = ucache_size(region) / UC_REPLAY_PAGE_BYTES;
    const bool was_scanning = ucache_set_scanning(false);
    size_t i = 0;
    for (; i < count && (accesses[i] & ~UCACHE_TRACE_SCANNING) < page_count; i++) {
        ucache_set_scanning(accesses[i] & UCACHE_TRACE_SCANNING);
        *misses += uc_simulation_access(region, accesses[i] & ~UCACHE_TRACE_SCANNING);
    }
    ucache_set_scanning(was_scanning);
    if (i < count)
        return UCACHE_FAIL(-ERANGE, "page %" PRIu64 " is past the end of a replay of %" PRIu64 " pages",
                           accesses[i] & ~UCACHE_TRACE_SCANNING, page_count);
    return 0;
}

void ucache_replay_destroy(ucache_replay *replay)
{
    if (replay)
        uc_simulation_destroy(uc_replay_region(replay));
}
