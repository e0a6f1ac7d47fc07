/* Sync: writing the dirty pages, then making them and the length durable. */
#include "core.h"

/* One at a time, because the kernel reports a lost write to only one caller. The failure sticks for the same
 * reason: a second flush would succeed, with the data gone (I8). */
static void uc_flush(ucache_region *region, uc_failure *failure)
{
    pthread_mutex_lock(&region->flush_mutex);
    const bool failed_before = region->flush_failure.error;
    if (!failed_before && atomic_exchange(&region->unflushed, false) && region->store.sync) {
        uc_callout callout;
        uc_callout_begin(&callout, region->cache, region);
        const uint32_t mark = uc_error_mark();
        int error = region->store.sync(region->store.context);
        uc_callout_end(&callout);
        uc_count(&region->stats.flushes, 1);
        if (error) {
            error = error < 0 ? error : -EIO;
            ucache_set_error(error,
                             "a flush of %s failed: %s; writes since the last good sync may be lost, so call "
                             "ucache_abandon, map it again and recover",
                             region->name, uc_error_cause(mark, error));
            uc_failure_record(&region->flush_failure, error, ucache_last_error());
        }
    }
    if (region->flush_failure.error)
        *failure = region->flush_failure;
    UCACHE_ASSERT(I8, failure->error || !failed_before);
    pthread_mutex_unlock(&region->flush_mutex);
}

static bool uc_syncs_atomically(const ucache_region *region)
{
    ucache_store_info info = {0};
    if (region->store.describe)
        region->store.describe(region->store.context, &info);
    return info.atomic_sync;
}

static int uc_sync(ucache_region *region, uc_pages pages)
{
    if (uc_inside(region->cache, region))
        return UCACHE_FAIL(-EDEADLK, "cannot sync %s from inside its own hook or store", region->name);
    uc_failure failure = {0};
    int error = uc_write_pages(region, pages, true);
    uc_failure_record(&failure, error, ucache_last_error());
    error = uc_length_trim_store(region);
    uc_failure_record(&failure, error, ucache_last_error());
    if (!failure.error || !uc_syncs_atomically(region)) /* which would commit half of the caller's change */
        uc_flush(region, &failure);
    return uc_failure_raise(&failure);
}

int ucache_sync(ucache_region *region, uint64_t first, uint64_t count)
{
    uc_pages pages;
    const int error = uc_pages_of_range(region, first, count, "ucache_sync", &pages);
    return error ? error : uc_sync(region, pages);
}

int ucache_sync_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    uc_pages set;
    const int error = uc_pages_of_list(region, pages, count, "ucache_sync_list", &set);
    return error ? error : uc_sync(region, set);
}
