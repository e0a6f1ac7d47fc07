/* Objects on the servers that tests/store/remote/servers.sh starts. Without its environment, these fail the
 * test. */
#ifndef UCACHE_TESTS_REMOTE_RIG_H
#define UCACHE_TESTS_REMOTE_RIG_H

#include "proxy.h"

typedef struct remote_text {
    char text[2 * KIB];
} remote_text;

remote_text remote_format(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* For tests without the servers: drops the user's keys and proxies, and points S3 at a closed local port. */
void remote_forget_environment(void);

const char *remote_setting(const char *name); /* UCACHE_TEST_name: "BUCKET", "CA", "WEB_ROOT" */
uint16_t remote_port(const char *name);       /* "S3", "S3_TLS", "HTTP", "HTTPS" */
const char *remote_name(const rig *t);        /* unique to the test: for keys and file names */

/* Each stores `pages` pages stamped with `counter` under the test's name, in place of what was there. */
remote_text remote_put_s3(const rig *t, uint64_t pages, uint64_t counter);  /* returns the URL */
remote_text remote_put_web(const rig *t, uint64_t pages, uint64_t counter); /* returns the file's path */

void remote_put_bytes(const char *url, const void *data, size_t bytes);

/* Read-only, into t->region, in a cache of 8 MiB unless there is one. */
int remote_map(rig *t, const char *url, ucache_remote_config config);

#endif
