/* Opening and closing a tier. One that cannot be used says why, and passes every call to its source. */
#include "tier.h"

#include <stdio.h>
#include <stdlib.h>

void uc_tier_explain(uc_tier *tier, const char *what, const char *why)
{
    pthread_mutex_lock(&tier->mutex);
    const size_t used = strlen(tier->reason);
    const bool is_new = !strstr(tier->reason, what) && used + 1 < sizeof tier->reason;
    if (is_new)
        snprintf(tier->reason + used, sizeof tier->reason - used, "%stier: %s: %s", used ? "; " : "", what,
                 why);
    pthread_mutex_unlock(&tier->mutex);
    if (is_new)
        uc_log_write(&tier->log, UCACHE_LOG_NOTICE, "tier %s: %s: %s", tier->path, what, why);
}

int uc_tier_worker_start(uc_tier_worker *worker, void *(*run)(void *), uc_tier *tier)
{
    const int error = uc_os_start_thread(&worker->thread, run, tier);
    worker->started = !error;
    return error ? UCACHE_FAIL(error, "cannot start a thread: %s", strerror(-error)) : 0;
}

void uc_tier_worker_ring(uc_tier_worker *worker)
{
    worker->bell++;
    uc_os_futex_wake(&worker->bell, 1);
}

void uc_tier_worker_stop(uc_tier_worker *worker)
{
    if (!worker->started)
        return;
    worker->stopping = true;
    uc_tier_worker_ring(worker);
    pthread_join(worker->thread, NULL);
}

static void uc_tier_leave_file(uc_tier *tier)
{
    uc_tier_stage_close(tier);
    uc_tier_promoter_stop(tier);
    if (tier->usable)
        uc_tier_epoch_close(tier);
    if (tier->ssd.close)
        tier->ssd.close(tier->ssd.context);
    uc_tier_index_close(&tier->index);
}

void uc_tier_close(void *context)
{
    uc_tier *const tier = context;
    if (tier->usable)
        uc_tier_leave_file(tier);
    if (tier->source.close)
        tier->source.close(tier->source.context);
    pthread_cond_destroy(&tier->queue_has_room);
    pthread_mutex_destroy(&tier->mutex);
    pthread_mutex_destroy(&tier->commit_mutex);
    pthread_mutex_destroy(&tier->takeover_mutex);
    pthread_mutex_destroy(&tier->index.lock_mutex);
    free(tier);
}

static int uc_tier_enter_file(uc_tier *tier, const ucache_tier_config *config, uc_engine engine)
{
    int error = uc_tier_index_open(&tier->index, config);
    const ucache_region_config whole = {.page_size = uc_os_page_size(), .flags = UCACHE_NO_LOCK};
    const uc_file_options options = {.source = UC_FILE_BEHIND_FD,
                                     .fd = tier->index.fd,
                                     .config = &whole,
                                     .engine = engine,
                                     .log = tier->log};
    if (error || (error = uc_file_open(&options, &tier->ssd)) || (error = uc_tier_promoter_start(tier)))
        return error;
    if (uc_tier_index_lock(&tier->index)) {
        uc_tier_note_lent_ways(tier);
        uc_tier_index_unlock(&tier->index);
    }
    uc_tier_epoch_open(tier);
    if ((config->flags & UCACHE_TIER_WRITE_BACK) && tier->source.write && uc_tier_stage_open(tier)) {
        uc_tier_explain(tier, "writes go through", ucache_last_error());
        uc_tier_stage_close(tier);
    }
    return 0;
}

int uc_tier_check_config(const ucache_tier_config *config)
{
    if (!config->path || !*config->path)
        return UCACHE_FAIL(-EINVAL, "a tier needs a path");
    if (config->flags & ~(unsigned)UCACHE_TIER_WRITE_BACK)
        return UCACHE_FAIL(-EINVAL, "the tier flags %#x are unknown to ucache %s", config->flags,
                           UCACHE_VERSION);
    if (config->bytes && (config->bytes < UC_TIER_LEAST_BYTES || config->bytes > UCACHE_TIER_MOST_BYTES))
        return UCACHE_FAIL(-EINVAL, "a tier cannot have %" PRIu64 " bytes: the range is 256 KiB to 16 TiB",
                           config->bytes);
    return uc_check_reserved(config->reserved, sizeof config->reserved, "tier config");
}

int uc_tier_stack(const ucache_tier_config *config, uc_engine engine, uc_log log, ucache_store *store)
{
    const size_t path_bytes = strlen(config->path) + 1;
    uc_tier *const tier = uc_os_allocate(sizeof *tier + path_bytes);
    if (!tier)
        return UCACHE_FAIL(-ENOMEM, "cannot open the tier %s: out of memory", config->path);
    memcpy(tier->path, config->path, path_bytes);
    tier->source = *store;
    tier->log = log;
    ucache_store_info info = {0};
    if (store->describe)
        store->describe(store->context, &info);
    tier->atomic_sync = info.atomic_sync;
    tier->whole_requests = store->alignment && store->alignment(store->context) > UC_TIER_BLOCK_BYTES;
    pthread_mutex_init(&tier->index.lock_mutex, NULL);
    pthread_mutex_init(&tier->commit_mutex, NULL);
    pthread_mutex_init(&tier->takeover_mutex, NULL);
    pthread_mutex_init(&tier->mutex, NULL);
    pthread_cond_init(&tier->queue_has_room, NULL);
    tier->usable = !uc_tier_enter_file(tier, config, engine);
    if (!tier->usable) {
        uc_tier_explain(tier, "not used", ucache_last_error());
        uc_tier_leave_file(tier);
    }
    uc_tier_fill_table(tier, store);
    return 0;
}
