/* A plug-in with its own copy of the library. Each function leaves something behind that points into it. */
#include "ucache.h"

#include <time.h>

static ucache *cache;
static ucache_region *region;

static int start(unsigned flags)
{
    return ucache_create(&(ucache_config){.budget = 1 << 20}, &cache) ||
           ucache_map_scratch(cache, NULL, &(ucache_region_config){.size = 1 << 20, .flags = flags}, &region);
}

int a_thread_can_exit(void)
{
    return start(0) || ucache_ensure_cached_list(region, (const uint64_t[]){1, 3}, 2) || ucache_destroy(cache);
}

static void dawdle(void *context, ucache_region *loading, uint64_t page)
{
    (void)context, (void)loading, (void)page;
    nanosleep(&(struct timespec){.tv_nsec = 5000000}, NULL);
}

int the_caches_threads_go_on(void)
{
    return start(0) || ucache_set_policy(region, &(ucache_policy){.on_insert = dawdle}) ||
           ucache_prefetch(region, 0, 16);
}

int the_hosts_sigbus_handler_runs(void)
{
    return start(UCACHE_SIGNAL_FAULTS) || ucache_destroy(cache);
}
