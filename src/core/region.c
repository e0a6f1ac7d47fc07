/* The life of a region: its address space, its place in the cache, and its end. */
#include "core.h"

#include <stdlib.h>

#define UCACHE_DEFAULT_MAX_BYTES (UINT64_C(1) << 40)

/* The first few regions get large shares of the address space, and thousands still fit. */
static uint64_t uc_default_max_size(const ucache *cache, uint64_t size)
{
    const uint64_t left = cache->address_space - uc_min(cache->address_space, uc_os_reserved_bytes());
    const uint64_t share = left / (cache->region_count < 8 ? 8 : cache->region_count < 64 ? 256 : 4096);
    const uint64_t wanted = uc_max(uc_min(share, UCACHE_DEFAULT_MAX_BYTES), size + uc_min(size, left / 4));
    return uc_min(uc_round_up(wanted + !wanted, UC_HUGE_PAGE_BYTES), UCACHE_MAX_REGION_BYTES);
}

static int uc_region_reserve_exactly(ucache_region *region, uint64_t max_size)
{
    const uint64_t pages = uc_divide_up(max_size, region->head.page_size);
    int error = uc_table_create(region, pages);
    if (!error && (error = uc_placement_reserve(&region->placement, pages)))
        uc_table_destroy(region);
    region->max_size = max_size;
    region->head.memory = region->placement.base;
    return error;
}

static int uc_region_reserve(ucache_region *region, uint64_t max_size, uint64_t size)
{
    uint64_t bytes = max_size ? max_size : uc_default_max_size(region->cache, size);
    int error;
    while ((error = uc_region_reserve_exactly(region, bytes)) && !max_size &&
           bytes > uc_max(size, UC_HUGE_PAGE_BYTES))
        bytes = uc_max(uc_round_up(bytes / 4, UC_HUGE_PAGE_BYTES), size);
    if (error)
        return UCACHE_FAIL(error == -EINVAL ? -ENOMEM : error,
                           "cannot reserve address space for %s with a max_size of %" PRIu64
                           " bytes: %s; %s, or see `ulimit -v`, vm.overcommit_memory and vm.max_map_count",
                           region->name, bytes, strerror(-error),
                           uc_placement_reserve_remedy(&region->placement));
    return 0;
}

/* The caller holds the cache's mutex. */
static int uc_region_join(ucache_region *region, const ucache_region_config *config, uint64_t size)
{
    ucache *const cache = region->cache;
    if (cache->region_count == UC_MAX_REGIONS)
        return UCACHE_FAIL(-EMFILE, "cannot map %s: a cache holds at most %d regions", region->name,
                           UC_MAX_REGIONS);
    int error = uc_placement_open(&region->placement, &cache->memory, region->name, config, cache->budget);
    if (error || (error = uc_region_reserve(region, config->max_size, size)))
        return error;
    uint32_t slot = cache->region_count == cache->slot_count ? cache->slot_count : 0;
    while (cache->slots[slot].region)
        slot++;
    region->slot = slot;
    cache->slots[slot].region = region;
    cache->slot_count = (uint32_t)uc_max(cache->slot_count, slot + 1);
    cache->region_count++;
    cache->least_budget =
        uc_max(cache->least_budget, config->page_size * uc_placement_least_pages(config->flags));
    cache->largest_page = uc_max(cache->largest_page, config->page_size);
    uc_workers_cover(region);
    return uc_placement_watch(&region->placement, uc_region_fault_calls(), region);
}

static void uc_region_mutexes(ucache_region *region, int (*action)(pthread_mutex_t *mutex))
{
    action(&region->length.mutex);
    action(&region->length.tail_mutex);
    action(&region->policy_mutex);
    action(&region->flush_mutex);
    action(&region->record_mutex);
    action(&region->failure_mutex);
}

static void uc_region_free(ucache_region *region)
{
    ucache *const cache = region->cache;
    if (ucache_record_stop(region))
        uc_log_write(&cache->log, UCACHE_LOG_ERROR, "%s", ucache_last_error());
    uc_policy_free(region);
    uc_pin_refund(region, uc_counted(&region->stats.pinned_bytes));
    uc_trouble_ends(region);
    uc_placement_drop_all(&region->placement);
    pthread_mutex_lock(&cache->mutex);
    uc_table_destroy(region);
    uc_placement_close(&region->placement);
    if (cache->slots[region->slot].region == region) {
        cache->slots[region->slot].region = NULL;
        cache->region_count--;
        uc_stats_add(&cache->unmapped_stats, region);
    }
    pthread_mutex_unlock(&cache->mutex);
    uc_region_mutexes(region, pthread_mutex_destroy);
    free(region);
}

int uc_region_create(ucache *cache, const ucache_store *store, const ucache_region_config *config,
                     bool temporary, ucache_region **result)
{
    const char *const name = store->name ? store->name : "the caller's store";
    uint64_t size = 0;
    int error = uc_store_size(store, name, &size);
    if (error)
        return error;
    if (size > (config->max_size ? config->max_size : UCACHE_MAX_REGION_BYTES))
        return UCACHE_FAIL(-EFBIG, "cannot map %s: its %" PRIu64 " bytes are more than %s", name, size,
                           config->max_size ? "max_size" : "the limit of 64 TiB");
    const size_t name_bytes = strlen(name) + 1;
    ucache_region *const region = uc_os_allocate(sizeof *region + name_bytes);
    if (!region)
        return UCACHE_FAIL(-ENOMEM, "cannot map %s: out of memory", name);
    memcpy(region->name, name, name_bytes);
    region->cache = cache;
    region->head.page_size = config->page_size;
    region->flags = config->flags;
    region->temporary = temporary;
    region->min_share_bytes = config->min_share_bytes;
    region->max_share_bytes = config->max_share_bytes;
    region->length.cut_from = UINT64_MAX;
    for (uc_job_kind kind = UC_JOB_LOAD; kind < UC_JOB_KINDS; kind++) {
        region->queues[kind].region = region;
        region->queues[kind].kind = kind;
    }
    region->store = *store;
    ucache_store_info info = {0};
    if (store->describe)
        store->describe(store->context, &info);
    region->in_flight_bytes = info.in_flight_bytes;
    region->on_fault_error = config->on_fault_error;
    region->fault_context = config->fault_context;
    region->unflushed =
        !(config->flags & UCACHE_READ_ONLY); /* an earlier writer may have died before its sync */
    uc_region_mutexes(region, uc_mutex_init);
    pthread_mutex_lock(&cache->mutex);
    error = uc_region_join(region, config, uc_max(size, uc_round_up(config->size, config->page_size)));
    pthread_mutex_unlock(&cache->mutex);
    if (!error)
        error = uc_install_policy(region, config->policy);
    if (error || (error = uc_adopt_length(region)) || (error = uc_length_grow(region, config->size))) {
        uc_placement_unwatch(&region->placement);
        uc_region_free(region);
        return error;
    }
    uc_slot_open(region);
    *result = region;
    return 0;
}

int uc_prepare_unmap(ucache_region *region, bool sync)
{
    uint64_t pages[UC_BATCH], from = 0;
    const uint64_t latch_bits = UCACHE_STATE_EXCLUSIVE | UCACHE_STATE_SHARERS;
    for (size_t count; (count = uc_table_find(region, &from, UINT64_MAX, latch_bits, pages, UC_BATCH));)
        for (size_t i = 0; i < count; i++)
            if (uc_state_is_latched(uc_peek(region, pages[i])))
                return UCACHE_FAIL(-EBUSY, "cannot unmap %s: page %" PRIu64 " is still latched", region->name,
                                   pages[i]);
    return sync && !region->temporary ? ucache_sync(region, 0, UCACHE_ALL) : 0;
}

static int uc_unmap(ucache_region *region, bool sync, const char *call)
{
    if (!region)
        return 0;
    int error = uc_check_region(region, region, call);
    if (error || (error = uc_check_outside(region->cache, call)) || (error = uc_prepare_unmap(region, sync)))
        return error;
    region->closing = true;
    uc_update_inline_pages(region);
    uc_placement_unwatch(&region->placement);
    uc_cancel_all_jobs(region);
    uc_slot_close(region);
    uc_turns_drop_polls(region->cache, region);
    /* Nobody else can reach the pages now, so they need no claim. Their memory goes whole, and first, since
     * their room is about to be given to others. */
    uc_placement_drop_all(&region->placement);
    uint64_t pages[UC_BATCH], from = 0;
    for (size_t count;
         (count = uc_table_find(region, &from, UINT64_MAX, UCACHE_STATE_RESIDENT, pages, UC_BATCH));)
        uc_evict_claimed(region, pages, count, true);
    const ucache_store store = region->store;
    uc_region_free(region);
    if (store.close)
        store.close(store.context);
    return 0;
}

int ucache_unmap(ucache_region *region)
{
    return uc_unmap(region, true, "ucache_unmap");
}

int ucache_abandon(ucache_region *region)
{
    return uc_unmap(region, false, "ucache_abandon");
}
