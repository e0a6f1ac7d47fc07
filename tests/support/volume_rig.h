/* A volume for each test, on the S3 server that tests/store/remote/servers.sh starts. */
#ifndef UCACHE_TESTS_VOLUME_RIG_H
#define UCACHE_TESTS_VOLUME_RIG_H

#include "remote_rig.h"

remote_text volume_url(const rig *t);
remote_text volume_object(const rig *t, const char *key); /* its s3:// URL */
remote_text volume_put_of(const rig *t, const char *key); /* how a PUT of it starts, for a proxy's rule */

/* In t->cache, which has 4 MiB unless it is there already. `remote` may be NULL. */
int volume_try_map(rig *t, const char *url, unsigned flags, const ucache_remote_config *remote,
                   ucache_region **region);
ucache_region *volume_writer(rig *t, const ucache_remote_config *remote); /* creates it if need be */
ucache_region *volume_reader(rig *t, const char *snapshot);               /* NULL: the newest commit */

/* Makes the region `pages` long, all stamped with `counter`. It does not sync. */
void volume_fill(ucache_region *region, uint64_t pages, uint64_t counter);
void volume_expect(ucache_region *region, uint64_t pages, uint64_t counter);
void volume_expect_commit(rig *t, const char *snapshot, uint64_t pages, uint64_t counter);
uint64_t volume_commit_number(const rig *t);
ucache_volume_usage volume_collect(const rig *t);

char *volume_get(const rig *t, const char *key, size_t *bytes); /* release with free */
void volume_delete(const rig *t, const char *key);
void volume_remove(const rig *t); /* every object: the server keeps them in memory */

#endif
