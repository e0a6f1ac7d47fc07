/* The HTTP and S3 client: many requests in flight on reused connections, signed, checked and retried.
 * Without UCACHE_WITH_CURL these all exist, and uc_http_open refuses with the remedy. */
#ifndef UCACHE_STORE_HTTP_H
#define UCACHE_STORE_HTTP_H

#include "../../os/os.h"

enum { UC_HTTP_VERSION_BYTES = 128, UC_HTTP_CAUSE_BYTES = 512, UC_S3_KEY_BYTES = 1024 };

typedef struct uc_http uc_http;

typedef enum uc_http_method { UC_HTTP_GET, UC_HTTP_HEAD, UC_HTTP_PUT, UC_HTTP_DELETE } uc_http_method;

/* Start from {0}. The request, and all that it points to, must last until it is done. */
typedef struct uc_http_request {
    uc_http_method method;
    const char *key;      /* not encoded; added to the key in the client's URL. S3 only; may be NULL */
    const char *if_match; /* an `etag` from an earlier reply, or NULL */
    bool if_absent;       /* a PUT that must not replace anything */
    /* A PUT sends the parts. A GET fills them from `offset` on, exactly, or fails. A GET without parts fetches
     * the whole object into `body`, or gives -EFBIG if it is longer than max_body_bytes. */
    const struct iovec *parts;
    uint32_t part_count;
    uint64_t offset;
    size_t max_body_bytes;
    /* For uc_http_start. Called once, on the client's thread. It may start
     * requests, but must not wait for one. */
    void (*done)(struct uc_http_request *request);
    void *owner;

    /* The outcome. -ENOENT: no such object or bucket. -ESTALE: if_match or if_absent did not hold. -EACCES:
     * refused. -ERANGE: the object ends before the range does. Never -EAGAIN or -EINTR. */
    int error;
    /* A PUT or DELETE failed, but one of its attempts may have taken effect, or may yet: a reply was lost. Even
     * -ESTALE may then mean that the first attempt won. If false, a failed request changed nothing. */
    bool uncertain;
    uint32_t status;                      /* of the last reply; zero if there was none */
    uint64_t object_bytes;                /* after a GET or HEAD: the length of the whole object */
    int64_t date_seconds;                 /* the server's clock, since 1970; zero if it did not say */
    char etag[UC_HTTP_VERSION_BYTES];     /* as sent, with its quotes; may be empty */
    char modified[UC_HTTP_VERSION_BYTES]; /* Last-Modified, as sent; may be empty */
    char *body;                           /* after success: ends in an extra NUL; release with free */
    size_t body_bytes;
    char cause[UC_HTTP_CAUSE_BYTES]; /* after a failure: why, and the remedy, without the object's name */

    /* The client's own. */
    const char *query; /* encoded and sorted; makes it a request for the bucket */
    struct uc_http_request *next;
    uint32_t attempts;
    uint64_t not_before_ns;
    bool renewed;
} uc_http_request;

/* Whether a path is s3://, http:// or https://. */
UCACHE_INTERNAL bool uc_is_url(const char *path);

/* Reads the settings and starts the client's thread. Sends nothing. `config` may be NULL. */
UCACHE_INTERNAL int uc_http_open(const char *url, const ucache_remote_config *config, uc_http **client);
UCACHE_INTERNAL void uc_http_close(uc_http *client); /* no request may be under way; NULL is allowed */

/* The URL without its password and query: the only form fit for a message. */
UCACHE_INTERNAL const char *uc_http_name(const uc_http *client);

/* Sets the engine, the counts of requests and bytes, and the bytes wanted in flight. */
UCACHE_INTERNAL void uc_http_describe(const uc_http *client, ucache_store_info *info);

/* Queues a request, however many are under way. */
UCACHE_INTERNAL void uc_http_start(uc_http *client, uc_http_request *request);

/* Runs the requests side by side and waits for all; it sets their `done` and `owner`. Returns the first error,
 * with a message that names the object. */
UCACHE_INTERNAL int uc_http_run(uc_http *client, uc_http_request *requests, size_t count);

typedef struct uc_s3_entry {
    const char *key; /* less the key in the client's URL, so fit for a request */
    uint64_t bytes;
    int64_t modified_seconds; /* by the server's clock, since 1970 */
} uc_s3_entry;

/* Visits, in order and on the caller's thread, every object whose key starts with the client's key and then
 * `prefix`. A visit that returns other than zero ends the listing with that result. */
UCACHE_INTERNAL int uc_s3_list(uc_http *client, const char *prefix,
                               int (*visit)(void *context, const uc_s3_entry *entry), void *context);

/* remote.c: the read-only store of one object. `config` is resolved. */
UCACHE_INTERNAL int uc_remote_open(const char *url, const ucache_region_config *config, ucache_store *store);

#endif
