/* The life of a cache: its settings, its I/O engine, its budget. */
#include "core.h"

#include <stdio.h>
#include <stdlib.h>

enum { UC_DEFAULT_BUDGET_SHARE = 4, UC_FEWEST_WORKERS = 4, UC_MOST_WORKERS = 16 };

static const char *uc_engine_obstacle(uc_engine engine, int error)
{
    if (error == -ENOPKG)
        return "it was left out of this build";
    if (error == -EPERM || error == -EACCES)
        return engine == UC_ENGINE_URING ? "a seccomp filter or kernel.io_uring_disabled forbids it"
                                         : "a seccomp filter forbids it";
    if (error == -ENOSYS)
        return "the kernel lacks it, or a seccomp filter hides it";
    if (error == -EAGAIN && engine == UC_ENGINE_AIO)
        return "fs.aio-max-nr is used up";
    return error == -ENOMEM ? "out of memory, or `ulimit -l` is too low" : strerror(-error);
}

static int uc_choose_engine(ucache *cache, const char *wanted)
{
    for (cache->engine = UC_ENGINE_URING; cache->engine <= UC_ENGINE_SYNC; cache->engine++) {
        const char *const name = uc_engine_name(cache->engine);
        if (wanted && strcmp(wanted, name) != 0)
            continue;
        const int error = uc_engine_probe(cache->engine);
        if (!error) {
            if (*cache->engine_reason)
                uc_log_write(&cache->log, UCACHE_LOG_NOTICE, "using the %s engine: %s", name,
                             cache->engine_reason);
            return 0;
        }
        const char *const obstacle = uc_engine_obstacle(cache->engine, error);
        if (wanted)
            return UCACHE_FAIL(error == -ENOPKG ? -ENOTSUP : error,
                               "cannot use the %s engine: %s; leave io_engine NULL to get the best that works",
                               name, obstacle);
        const size_t used = strlen(cache->engine_reason);
        snprintf(cache->engine_reason + used, sizeof cache->engine_reason - used, "%sno %s, as %s",
                 used ? "; " : "", name, obstacle);
    }
    return UCACHE_FAIL(-EINVAL, "there is no io_engine \"%s\": give \"uring\", \"aio\", \"sync\" or NULL",
                       wanted);
}

static int uc_check_budget(size_t bytes)
{
    if (bytes < uc_os_page_size() || bytes > UCACHE_MAX_BUDGET_BYTES)
        return UCACHE_FAIL(
            -EINVAL, "a budget of %zu bytes cannot be: the least is one page of %zu, and the most is 8 TiB",
            bytes, uc_os_page_size());
    return 0;
}

static void uc_cache_mutexes(ucache *cache, int (*action)(pthread_mutex_t *mutex))
{
    action(&cache->mutex);
    action(&cache->setting_mutex);
    for (size_t i = 0; i < UC_LOCK_STRIPES; i++) {
        action(&cache->turn_queues[i].mutex);
        action(&cache->callout_stripes[i].mutex);
    }
}

static void uc_cache_free(ucache *cache)
{
    uc_workers_stop(cache);
    uc_memory_stop(&cache->memory);
    uc_queue_close_idle(false);
    uc_os_close_unlocked();
    uc_os_close(cache->event_fd);
    uc_os_unreserve(cache->alive, 1);
    uc_cache_mutexes(cache, pthread_mutex_destroy);
    free(cache);
}

static int uc_cache_start(ucache *cache, const ucache_config *config)
{
    cache->log = (uc_log){config->log, config->log_context};
    cache->memory_limit = uc_os_memory_limit();
    cache->max_pinned_bytes = config->max_pinned_bytes ? config->max_pinned_bytes : UINT64_MAX;
    cache->address_space = uc_os_address_space();
    cache->budget = config->budget
                        ? config->budget
                        : uc_round_up(cache->memory_limit / UC_DEFAULT_BUDGET_SHARE + 1, uc_os_page_size());
    if (cache->budget > cache->memory_limit)
        uc_log_write(&cache->log, UCACHE_LOG_NOTICE,
                     "the budget of %zu bytes is more than the %zu that this process can have", config->budget,
                     cache->memory_limit);
    int error = uc_os_reserve_table(1, &cache->alive);
    if (error)
        return UCACHE_FAIL(error, "cannot create a cache: cannot map memory: %s", strerror(-error));
    *cache->alive = 1;
    if ((error = uc_choose_engine(cache, config->io_engine)) ||
        (error = ucache_set_cache_policy(cache, config->policy)))
        return error;
    uc_memory_start(&cache->memory, cache->alive, cache->log);
    const size_t threads = uc_min(uc_max(uc_os_core_count() / 2, UC_FEWEST_WORKERS), UC_MOST_WORKERS);
    return uc_workers_start(cache, config->io_threads ? config->io_threads : threads, !config->io_threads);
}

int ucache_create(const ucache_config *config, ucache **cache)
{
    if (!cache)
        return UCACHE_FAIL(-EINVAL, "ucache_create was given no place for its result");
    *cache = NULL;
    const ucache_config settings = config ? *config : (ucache_config){0};
    int error = uc_check_reserved(settings.reserved, sizeof settings.reserved, "cache config");
    if (error || (settings.budget && (error = uc_check_budget(settings.budget))))
        return error;
    if (settings.io_threads > UC_MAX_WORKERS)
        return UCACHE_FAIL(-EINVAL, "io_threads is %zu, and the most is %d", settings.io_threads,
                           UC_MAX_WORKERS);
    ucache *const made = uc_os_allocate(sizeof *made);
    if (!made)
        return UCACHE_FAIL(-ENOMEM, "cannot create a cache: out of memory");
    made->event_fd = -1;
    uc_cache_mutexes(made, uc_mutex_init);
    if ((error = uc_cache_start(made, &settings)))
        uc_cache_free(made);
    else
        *cache = made;
    return error;
}

int ucache_destroy(ucache *cache)
{
    if (!cache)
        return 0;
    int error = uc_check_cache(cache, cache, "ucache_destroy");
    if (error || (error = uc_check_outside(cache, "ucache_destroy")))
        return error;
    /* All are synced before any goes, since one region's before_write may need another. */
    uc_failure failure = {0};
    for (uint32_t slot = 0; slot < cache->slot_count; slot++) {
        error = cache->slots[slot].region ? uc_prepare_unmap(cache->slots[slot].region, true) : 0;
        uc_failure_record(&failure, error, ucache_last_error());
    }
    for (uint32_t slot = cache->slot_count; !failure.error && slot-- > 0;) {
        error = ucache_unmap(cache->slots[slot].region);
        uc_failure_record(&failure, error, ucache_last_error());
    }
    if (!failure.error)
        uc_cache_free(cache);
    return uc_failure_raise(&failure);
}

/* The caller holds the cache's mutex. */
static int uc_check_budget_suits_regions(const ucache *cache, size_t bytes)
{
    for (uint32_t slot = 0; slot < cache->slot_count; slot++) {
        const ucache_region *const region = cache->slots[slot].region;
        if (region && region->head.page_size * uc_placement_least_pages(region->flags) > bytes)
            return UCACHE_FAIL(-EINVAL, "a budget of %zu bytes cannot hold %s of %s", bytes,
                               uc_placement_least_text(region->flags), region->name);
    }
    return uc_memory_check_budget(&cache->memory, bytes);
}

static int uc_try_budget(ucache *cache, size_t bytes, bool takes_force)
{
    pthread_mutex_lock(&cache->mutex);
    const int error = uc_check_budget_suits_regions(cache, bytes);
    if (!error && takes_force)
        cache->budget = bytes;
    pthread_mutex_unlock(&cache->mutex);
    return error;
}

/* A lower budget is in force only once the cache has fitted it (I13). */
static int uc_lower_budget(ucache *cache, size_t bytes)
{
    int error = uc_try_budget(cache, bytes, false);
    if (error)
        return error;
    cache->budget_on_trial = bytes;
    if (!(error = uc_room_fit(cache, bytes)))
        error = uc_try_budget(cache, bytes, true); /* a region may have been mapped meanwhile */
    UCACHE_ASSERT(I13, !error || cache->budget > bytes);
    cache->budget_on_trial = 0;
    return error;
}

int ucache_set_budget(ucache *cache, size_t bytes)
{
    int error = uc_check_cache(cache, cache, "ucache_set_budget");
    if (error || (error = uc_check_outside(cache, "ucache_set_budget")) || (error = uc_check_budget(bytes)))
        return error;
    cache->waiting_setters++;
    pthread_mutex_lock(&cache->setting_mutex);
    cache->waiting_setters--;
    error = bytes < cache->budget ? uc_lower_budget(cache, bytes) : uc_try_budget(cache, bytes, true);
    pthread_mutex_unlock(&cache->setting_mutex);
    return error;
}

int ucache_event_fd(ucache *cache)
{
    const int error = uc_check_cache(cache, cache, "ucache_event_fd");
    if (error)
        return error;
    pthread_mutex_lock(&cache->mutex);
    if (cache->event_fd < 0)
        cache->event_fd = uc_os_open_event();
    const int fd = cache->event_fd;
    pthread_mutex_unlock(&cache->mutex);
    return fd < 0 ? UCACHE_FAIL(fd, "cannot make the cache's event descriptor: %s", strerror(-fd)) : fd;
}
