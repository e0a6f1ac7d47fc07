/* The built-in policies and prefetchers, by name. */
#include "policy.h"

#define UCACHE_BY_RULES(policy_name, policy_rules)                                                             \
    {                                                                                                          \
        .name = (policy_name), .choose_eviction_pages = ucache_choose_by_rules,                                \
        .choose_prefetch_pages = uc_readahead_choose, .rules = &(policy_rules)                                 \
    }

static const ucache_policy uc_named_policies[] = {
    {.name = "sweep", .choose_eviction_pages = uc_clock_choose, .choose_prefetch_pages = uc_readahead_choose},
    UCACHE_BY_RULES("clock", uc_clock_rules),
    UCACHE_BY_RULES("fifo", uc_fifo_rules),
    UCACHE_BY_RULES("lru", uc_lru_rules),
    UCACHE_BY_RULES("mru", uc_mru_rules),
    UCACHE_BY_RULES("lfu", uc_lfu_rules),
    UCACHE_BY_RULES("sieve", uc_sieve_rules),
    UCACHE_BY_RULES("s3fifo", uc_s3fifo_rules),
    UCACHE_BY_RULES("lirs", uc_lirs_rules),
    UCACHE_BY_RULES("lhd", uc_lhd_rules),
    UCACHE_BY_RULES("mglru", uc_mglru_rules),
    UCACHE_BY_RULES("get-scan", uc_get_scan_rules),
    UCACHE_BY_RULES("auto", uc_auto_rules),
};

const ucache_policy *ucache_policy_at(size_t index)
{
    return index < sizeof uc_named_policies / sizeof *uc_named_policies ? &uc_named_policies[index] : NULL;
}

const ucache_policy *ucache_policy_named(const char *name)
{
    const ucache_policy *policy;
    for (size_t i = 0; name && (policy = ucache_policy_at(i)); i++)
        if (!strcmp(name, policy->name))
            return policy;
    ucache_set_error(-ENOENT, "there is no policy named \"%.64s\"; there are", name ? name : "");
    for (size_t i = 0; (policy = ucache_policy_at(i)); i++)
        ucache_set_error(-ENOENT, "%s%s \"%s\"", ucache_last_error(), i ? "," : "", policy->name);
    return NULL;
}

static size_t uc_prefetch_nothing(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                  uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)first, (void)count, (void)pages, (void)capacity;
    return 0;
}

ucache_prefetcher ucache_prefetcher_named(const char *name)
{
    name = name ? name : "";
    if (!strcmp(name, "none"))
        return uc_prefetch_nothing;
    if (!strcmp(name, "sequential"))
        return uc_readahead_choose;
    if (!strcmp(name, "strided"))
        return uc_strided_choose;
    if (!strcmp(name, "parquet"))
        return ucache_parquet_prefetcher;
    ucache_set_error(
        -ENOENT,
        "there is no prefetcher named \"%.64s\"; there are \"none\", \"sequential\", \"strided\", \"parquet\"",
        name);
    return NULL;
}
