/* The parameters of a database's URI. */
#include "adapter.h"

#include "../../support/policy_name.h"
#include "../../support/size.h"

#include <errno.h>
#include <string.h>

static int take_size(const char *key, const char *value, uint64_t *bytes)
{
    const char *cause = size_parse(value, bytes);
    if (!cause && !*bytes)
        cause = "it must be more than zero";
    return cause ? ucache_set_error(-EINVAL, "%s=%.40s: %s", key, value, cause) : 0;
}

static int take_placement(const char *value, uc_sqlite_settings *settings)
{
    if (strcmp(value, "pool") != 0 && strcmp(value, "area") != 0)
        return ucache_set_error(-EINVAL, "placement=%.40s: choose pool or area", value);
    settings->placement = *value == 'p' ? UC_SQLITE_POOL : UC_SQLITE_AREA;
    return 0;
}

/* Drivers start the names of their own parameters with an underscore. */
static bool is_for_others(const char *key)
{
    static const char *const sqlite_keys[] = {"vfs",    "mode",      "modeof",       "cache",    "psow",
                                              "nolock", "immutable", "readonly_shm", "8_3_names"};
    for (size_t i = 0; i < sizeof sqlite_keys / sizeof *sqlite_keys; i++)
        if (!strcmp(key, sqlite_keys[i]))
            return true;
    return *key == '_';
}

static int take(const char *key, const char *value, uc_sqlite_settings *settings)
{
    if (!strcmp(key, "budget"))
        return take_size(key, value, &settings->budget_bytes);
    if (!strcmp(key, "cache_page_size"))
        return take_size(key, value, &settings->page_bytes);
    if (!strcmp(key, "tier_size"))
        return take_size(key, value, &settings->tier.bytes);
    if (!strcmp(key, "placement"))
        return take_placement(value, settings);
    if (!strcmp(key, "policy"))
        return (settings->policy = ucache_policy_named(value)) ? 0 : policy_refuse(value);
    if (!strcmp(key, "tier"))
        return *(settings->tier.path = value) ? 0 : ucache_set_error(-EINVAL, "tier needs a path");
    if (is_for_others(key))
        return 0;
    return ucache_set_error(-EINVAL,
                            "there is no parameter '%.40s'; besides SQLite's, there are budget, policy, "
                            "placement, cache_page_size, tier and tier_size",
                            key);
}

int uc_sqlite_parse(const char *name, uc_sqlite_settings *settings)
{
    *settings = (uc_sqlite_settings){.immutable = sqlite3_uri_boolean(name, "immutable", 0)};
    const char *key;
    for (int i = 0; (key = sqlite3_uri_key(name, i)); i++) {
        const int error = take(key, sqlite3_uri_parameter(name, key), settings);
        if (error)
            return error;
    }
    if (settings->tier.bytes && !settings->tier.path)
        return ucache_set_error(-EINVAL, "tier_size needs tier");
    if (sqlite3_uri_boolean(name, "nolock", 0) && !settings->immutable)
        return ucache_set_error(-EINVAL, "nolock: pages are cached only under a lock; try immutable=1");
    return 0;
}

static const char *first_difference(const uc_sqlite_settings *wanted, const uc_sqlite_settings *in_use)
{
    if (wanted->policy && wanted->policy != in_use->policy)
        return "policy";
    if (wanted->placement && wanted->placement != in_use->placement)
        return "placement";
    if (wanted->page_bytes && wanted->page_bytes != in_use->page_bytes)
        return "cache_page_size";
    if (wanted->tier.path && (!in_use->tier.path || strcmp(wanted->tier.path, in_use->tier.path) != 0))
        return "tier";
    return wanted->tier.bytes && wanted->tier.bytes != in_use->tier.bytes ? "tier_size" : NULL;
}

int uc_sqlite_check_agreement(const uc_sqlite_settings *wanted, const uc_sqlite_settings *in_use)
{
    const char *const key = first_difference(wanted, in_use);
    return key ? ucache_set_error(-EINVAL, "it is already open with another %s; leave that out", key) : 0;
}
