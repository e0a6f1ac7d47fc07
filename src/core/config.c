/* A region's config: its defaults, and what is refused before any store is opened. */
#include "core.h"

static int uc_check_shares(const ucache *cache, const ucache_region_config *config)
{
    const uint64_t least_pages = uc_placement_least_pages(config->flags);
    if (config->max_share_bytes &&
        config->max_share_bytes < uc_max(least_pages * config->page_size, config->min_share_bytes))
        return UCACHE_FAIL(-EINVAL, "max_share_bytes, %" PRIu64 ", is less than %s or than min_share_bytes",
                           config->max_share_bytes, uc_placement_least_text(config->flags));
    if (config->min_share_bytes > cache->budget)
        return UCACHE_FAIL(-EINVAL, "min_share_bytes, %" PRIu64 ", is more than the budget of %zu bytes",
                           config->min_share_bytes, ucache_budget(cache));
    return 0;
}

static int uc_check_sizes(const ucache *cache, const ucache_region_config *config)
{
    if (config->page_size % uc_os_page_size() || config->page_size > UC_HUGE_PAGE_BYTES)
        return UCACHE_FAIL(
            -EINVAL, "a page_size of %zu cannot be: it must be a multiple of the OS page, %zu, up to 2 MiB",
            config->page_size, uc_os_page_size());
    if (config->page_size * uc_placement_least_pages(config->flags) > cache->budget)
        return UCACHE_FAIL(-EINVAL, "the budget of %zu bytes cannot hold %s of %zu", ucache_budget(cache),
                           uc_placement_least_text(config->flags), config->page_size);
    if (uc_max(config->size, config->max_size) > UCACHE_MAX_REGION_BYTES)
        return UCACHE_FAIL(-EFBIG, "a %s of %" PRIu64 " bytes is past the limit of 64 TiB",
                           config->size > config->max_size ? "size" : "max_size",
                           uc_max(config->size, config->max_size));
    if (config->max_size && config->size > config->max_size)
        return UCACHE_FAIL(-EINVAL, "the size, %" PRIu64 ", is larger than max_size, %" PRIu64, config->size,
                           config->max_size);
    return 0;
}

int uc_resolve_config(const ucache *cache, const ucache_region_config *given, unsigned store_flags,
                      ucache_region_config *config)
{
    const unsigned known =
        UCACHE_CREATE | UCACHE_READ_ONLY | UCACHE_CHECKSUMS | UCACHE_PLACEMENT_FLAGS | store_flags;
    *config = given ? *given : (ucache_region_config){0};
    if (!config->page_size)
        config->page_size = uc_os_page_size();
    int error = uc_check_reserved(config->reserved, sizeof config->reserved, "region config");
    if (error || (error = uc_check_policy(config->policy)))
        return error;
    if (config->flags & ~known)
        return UCACHE_FAIL(-EINVAL, "the region flags %#x are unknown to ucache %s", config->flags & ~known,
                           UCACHE_VERSION);
    if ((config->flags & UCACHE_CREATE) && (config->flags & UCACHE_READ_ONLY))
        return UCACHE_FAIL(-EINVAL, "UCACHE_CREATE and UCACHE_READ_ONLY cannot go together");
    if ((error = uc_placement_resolve_flags(&config->flags)) || (error = uc_check_shares(cache, config)))
        return error;
    return uc_check_sizes(cache, config);
}
