/* The ways to map, and the one place that picks a store by path or URL. */
#include "../internal.h"
#include "http/http.h"
#include "nvme/nvme.h"
#include "tier/tier.h"
#include "volume/volume.h"

#include <stdlib.h>

static int uc_resolve_map_config(const ucache *cache, const ucache_region_config *given,
                                 ucache_region_config *config)
{
    const int error = uc_resolve_config(cache, given, UCACHE_NO_LOCK | UCACHE_NVME_FLAGS, config);
    return error || !config->tier ? error : uc_tier_check_config(config->tier);
}

static int uc_check_map(const ucache *cache, const void *source, ucache_region **region, const char *call)
{
    if (region)
        *region = NULL;
    const int error = uc_check_cache(cache, region ? source : NULL, call);
    return error ? error : uc_check_outside(cache, call);
}

static int uc_open_source(const uc_file_options *options, ucache_store *store)
{
    if (options->source == UC_FILE_AT_PATH && uc_is_volume(options->path))
        return uc_volume_open(options->path, options->config, store);
    if (options->source != UC_FILE_AT_PATH || !uc_is_url(options->path))
        return uc_nvme_or_file_open(options, store);
    if (options->config->flags & UCACHE_NVME_FLAGS)
        return UCACHE_FAIL(-EINVAL, "the NVMe flags are for files and devices, not for a URL");
    return uc_remote_open(options->path, options->config, store);
}

static int uc_open_file(const ucache *cache, uc_file_options options, const ucache_region_config *given,
                        ucache_region_config *config, ucache_store *store)
{
    options.config = config;
    options.engine = uc_cache_engine(cache);
    options.log = uc_cache_log(cache);
    int error = uc_resolve_map_config(cache, given, config);
    if (error || (error = uc_open_source(&options, store)) || !config->tier)
        return error;
    ucache_tier_config tier = *config->tier;
    if (config->flags & UCACHE_READ_ONLY)
        tier.flags &= ~(unsigned)UCACHE_TIER_WRITE_BACK;
    if ((error = uc_tier_stack(&tier, uc_cache_engine(cache), uc_cache_log(cache), store)))
        store->close(store->context);
    return error;
}

static int uc_map_file(ucache *cache, uc_file_options options, const ucache_region_config *given,
                       ucache_region **region)
{
    ucache_region_config config;
    ucache_store store;
    int error = uc_open_file(cache, options, given, &config, &store);
    if (!error &&
        (error = uc_region_create(cache, &store, &config, options.source == UC_FILE_NAMELESS, region)))
        store.close(store.context);
    return error;
}

int ucache_map(ucache *cache, const char *path, const ucache_region_config *config, ucache_region **region)
{
    const int error = uc_check_map(cache, path, region, "ucache_map");
    return error
               ? error
               : uc_map_file(cache, (uc_file_options){.source = UC_FILE_AT_PATH, .path = path}, config, region);
}

int ucache_map_fd(ucache *cache, int fd, const ucache_region_config *config, ucache_region **region)
{
    const int error = uc_check_map(cache, cache, region, "ucache_map_fd");
    return error ? error
                 : uc_map_file(cache, (uc_file_options){.source = UC_FILE_BEHIND_FD, .fd = fd}, config, region);
}

int ucache_map_scratch(ucache *cache, const char *directory, const ucache_region_config *config,
                       ucache_region **region)
{
    const int error = uc_check_map(cache, cache, region, "ucache_map_scratch");
    if (error)
        return error;
    if (!directory)
        directory = secure_getenv("TMPDIR");
    /* Not /tmp, which is often memory itself. */
    const uc_file_options options = {.source = UC_FILE_NAMELESS,
                                     .path = directory && *directory ? directory : "/var/tmp"};
    return uc_map_file(cache, options, config, region);
}

int ucache_open_file_store(ucache *cache, const char *path, const ucache_region_config *config,
                           ucache_store *store)
{
    if (!store)
        return UCACHE_FAIL(-EINVAL, "ucache_open_file_store was given no place for its result");
    ucache_region_config resolved;
    int error = uc_check_cache(cache, path, "ucache_open_file_store");
    const uc_file_options options = {.source = UC_FILE_AT_PATH, .path = path, .for_host = true};
    uc_os_expect_inherited_stores();
    if (error || (error = uc_open_file(cache, options, config, &resolved, store)))
        return error;
    if (resolved.flags & UCACHE_READ_ONLY) { /* so that it cannot be mapped for writing */
        store->write = NULL;
        store->resize = NULL;
    }
    if (resolved.size && (error = uc_store_grow(store, resolved.size)))
        store->close(store->context);
    return error;
}

int ucache_open_tier_store(ucache *cache, const ucache_store *source, const ucache_tier_config *config,
                           ucache_store *store)
{
    if (!source || !store)
        return UCACHE_FAIL(-EINVAL, "ucache_open_tier_store was given a NULL store");
    int error = uc_check_cache(cache, config, "ucache_open_tier_store");
    if (error || (error = uc_tier_check_config(config)) ||
        (error = uc_check_reserved(source->reserved, sizeof source->reserved, "store")))
        return error;
    if (!source->size || !source->read)
        return UCACHE_FAIL(-EINVAL, "a store needs size and read");
    *store = *source;
    uc_os_expect_inherited_stores();
    return uc_tier_stack(config, uc_cache_engine(cache), uc_cache_log(cache), store);
}

int ucache_map_store(ucache *cache, const ucache_store *store, const ucache_region_config *config,
                     ucache_region **region)
{
    ucache_region_config resolved;
    int error = uc_check_map(cache, store, region, "ucache_map_store");
    if (error || (error = uc_resolve_map_config(cache, config, &resolved)) ||
        (error = uc_check_reserved(store->reserved, sizeof store->reserved, "store")))
        return error;
    if (!store->size || !store->read || (!store->write && !(resolved.flags & UCACHE_READ_ONLY)))
        return UCACHE_FAIL(-EINVAL,
                           "a store needs size and read, and write unless it is mapped with UCACHE_READ_ONLY");
    if (resolved.offset || resolved.length || (resolved.flags & UCACHE_NVME_FLAGS))
        return UCACHE_FAIL(
            -EINVAL, "offset, length and the NVMe flags are for files; give them to ucache_open_file_store");
    if (resolved.tier)
        return UCACHE_FAIL(-EINVAL, "to put a tier on a store, call ucache_open_tier_store");
    const size_t alignment = store->alignment ? store->alignment(store->context) : 0;
    if (alignment && resolved.page_size % alignment)
        return UCACHE_FAIL(-EINVAL, "the page_size, %zu, is not a multiple of the store's alignment, %zu",
                           resolved.page_size, alignment);
    return uc_region_create(cache, store, &resolved, false, region);
}
