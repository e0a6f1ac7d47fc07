/* Opens and closes a tree's file for a command, with its lock and a cache of its own. */
#include "command.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

static bool is_volume(const char *path)
{
    return strncmp(path, "volume://", strlen("volume://")) == 0;
}

/* The library keeps writers from each other. A reader must keep them out too: its cached pages would no
 * longer fit the ones in the file. */
static int lock_file(database *opened, const char *path, access_mode mode)
{
    if (is_volume(path))
        return 0; /* its readers stay at one commit, and its writers fence each other */
    const int flags = mode == ACCESS_READ ? O_RDONLY : mode == ACCESS_WRITE ? O_RDWR : O_RDWR | O_CREAT;
    opened->lock_fd = open(path, flags | O_CLOEXEC | O_NONBLOCK, 0666);
    if (opened->lock_fd < 0)
        return ucache_set_error(-EIO, "cannot open %s: %s", path, strerror(errno));
    if (flock(opened->lock_fd, (mode == ACCESS_READ ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0)
        return 0;
    if (errno == EWOULDBLOCK)
        return ucache_set_error(-EBUSY, "%s is in use by another process: try again when it has finished",
                                path);
    return ucache_set_error(-errno, "cannot lock %s: %s", path, strerror(errno));
}

/* It looks as a reader, so as not to fence off the writer of a volume that holds something else. */
static int probe_volume(ucache *cache, const char *path, ucache_region_config *config)
{
    ucache_region *region;
    int error = ucache_map(cache, path, &(ucache_region_config){.flags = UCACHE_READ_ONLY}, &region);
    if (error == -ENOENT) /* which the commands would take for a missing key */
        return config->flags & UCACHE_CREATE ? 0 : -EIO;
    if (error)
        return error;
    error = btree_probe_region(region, config);
    (void)ucache_abandon(region);
    return error;
}

static bool uses_nvme(const settings *chosen)
{
    return chosen->engine && strcmp(chosen->engine, "nvme") == 0;
}

static int map_tree(database *opened, const char *path, access_mode mode, const settings *chosen)
{
    ucache_region_config config = {.page_size = chosen->page_bytes, .flags = UCACHE_CHECKSUMS | UCACHE_NO_LOCK};
    config.policy = chosen->policy ? ucache_policy_named(chosen->policy) : NULL;
    if (mode != ACCESS_WRITE)
        config.flags |= mode == ACCESS_READ ? UCACHE_READ_ONLY : UCACHE_CREATE;
    if (strcmp(chosen->placement, "pool") == 0)
        config.flags |= UCACHE_POOLED;
    if (uses_nvme(chosen))
        config.flags |= UCACHE_NVME_EXTENTS;
    const bool writes_back = chosen->tier_writes && strcmp(chosen->tier_writes, "back") == 0;
    const ucache_tier_config tier = {
        .path = chosen->tier, .bytes = chosen->tier_bytes, .flags = writes_back ? UCACHE_TIER_WRITE_BACK : 0};
    config.tier = chosen->tier ? &tier : NULL;
    int error =
        is_volume(path) ? probe_volume(opened->cache, path, &config) : btree_probe(opened->lock_fd, &config);
    if (!error && (error = ucache_map(opened->cache, path, &config, &opened->region)))
        return error; /* the message names the file already */
    if (error || (error = btree_open(opened->region, &opened->tree)))
        return ucache_set_error(error, "%s: %s", path, ucache_last_error());
    return 0;
}

/* The library carries on without a tier that it cannot use, but whoever asked for one wants to know. */
static void warn_of_tier(const ucache_region *region, const char *path)
{
    ucache_region_info info;
    const char *const reason =
        ucache_describe_region(region, &info) ? NULL : strstr(info.store.reason, "tier: ");
    if (reason)
        fprintf(stderr, "ucache-kv: %s: %s\n", path, reason);
}

int database_open(database *opened, const char *path, access_mode mode, const settings *chosen)
{
    *opened = (database){.lock_fd = -1};
    if (mode != ACCESS_READ)
        interrupt_defer();
    const ucache_config config = {.budget = chosen->budget_bytes,
                                  .io_engine = uses_nvme(chosen) ? "uring" : chosen->engine};
    int error = ucache_create(&config, &opened->cache);
    if (error || (error = lock_file(opened, path, mode)) || (error = map_tree(opened, path, mode, chosen)))
        return database_close(opened, error);
    if (chosen->tier)
        warn_of_tier(opened->region, chosen->tier);
    return 0;
}

int database_close(database *opened, int error)
{
    char cause[1024];
    snprintf(cause, sizeof cause, "%s", error ? ucache_last_error() : "");
    const int close_error = btree_close(opened->tree);
    if (close_error) {
        error = close_error;
        snprintf(cause, sizeof cause, "the changes could not be saved: %s", ucache_last_error());
    }
    /* The tree has synced all that it could, so there is nothing to gain by writing. */
    (void)ucache_abandon(opened->region);
    (void)ucache_destroy(opened->cache);
    if (opened->lock_fd >= 0)
        close(opened->lock_fd);
    *opened = (database){.lock_fd = -1};
    return error ? ucache_set_error(error, "%s", cause) : 0;
}
