/* The parts of the HTTP client that touch no network, and so build and are tested without libcurl. */
#ifndef UCACHE_STORE_HTTP_PARTS_H
#define UCACHE_STORE_HTTP_PARTS_H

#include "http.h"

#include <limits.h>

/* http_text.c */

/* Text in a fixed buffer, always terminated. What does not fit is dropped, and remembered. */
typedef struct uc_text {
    char *data;
    size_t capacity, length;
    bool overflowed;
} uc_text;

/* Bytes that someone else wrote: not terminated, not trusted. `start` is NULL if there is no such piece. */
typedef struct uc_slice {
    const char *start;
    size_t length;
} uc_slice;

#define UCACHE_ALPHANUMERIC "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

UCACHE_INTERNAL uc_text uc_text_in(char *buffer, size_t capacity);
UCACHE_INTERNAL void uc_text_add(uc_text *text, const char *format, ...) __attribute__((format(printf, 2, 3)));
/* Percent-encodes all but letters, digits, "-._~" and the characters of `kept`. */
UCACHE_INTERNAL void uc_text_add_encoded(uc_text *text, const char *raw, const char *kept);

UCACHE_INTERNAL uc_slice uc_slice_of(const char *text);
UCACHE_INTERNAL uc_slice uc_slice_trim(uc_slice slice);
UCACHE_INTERNAL bool uc_slice_is(uc_slice slice, const char *word); /* in either case */
UCACHE_INTERNAL bool uc_slice_has_only(uc_slice slice, const char *characters);
UCACHE_INTERNAL bool uc_slice_is_printable(uc_slice slice);                        /* so, safe in a header */
UCACHE_INTERNAL bool uc_slice_copy(uc_slice slice, char *buffer, size_t capacity); /* or leaves it empty */
/* These consume from the front of `rest`. */
UCACHE_INTERNAL uc_slice uc_slice_take_until(uc_slice *rest, char separator);
UCACHE_INTERNAL bool uc_slice_take_word(uc_slice *rest, const char *word);       /* in either case */
UCACHE_INTERNAL bool uc_slice_take_number(uc_slice *rest, uint64_t *number);     /* below 2^63 */
UCACHE_INTERNAL uc_slice uc_slice_take_element(uc_slice *rest, const char *tag); /* the next one's contents */

/* Seconds since 1970, or zero: from "Sun, 06 Nov 1994 08:49:37 GMT" and from "1994-11-06T08:49:37.000Z". */
UCACHE_INTERNAL int64_t uc_parse_http_date(uc_slice date);
UCACHE_INTERNAL int64_t uc_parse_iso_date(uc_slice date);

/* sha256.c */

enum { UC_SHA256_BYTES = 32 };

UCACHE_INTERNAL void uc_sha256(const struct iovec *parts, size_t count, uint8_t digest[UC_SHA256_BYTES]);
/* `digest` may be `key`. */
UCACHE_INTERNAL void uc_hmac_sha256(const void *key, size_t key_bytes, const char *message,
                                    uint8_t digest[UC_SHA256_BYTES]);

/* s3_profile.c */

/* The value of `name` under [section] in the text of a shared credentials or config file. */
UCACHE_INTERNAL uc_slice uc_ini_find(uc_slice text, const char *section, const char *name);

typedef struct uc_s3_profile {
    char name[128];
    bool named;                      /* by the user, so it must exist */
    char credentials_path[PATH_MAX]; /* either may be empty */
    char config_path[PATH_MAX];
} uc_s3_profile;

typedef struct uc_s3_keys {
    ucache_credentials now; /* an empty access key means anonymous access */
    uint32_t generation;    /* moves when they change */
    int64_t renew_at_seconds;
    int (*get)(void *context, ucache_credentials *credentials); /* NULL if they never change */
    void *context;
    uc_s3_profile profile;
} uc_s3_keys;

UCACHE_INTERNAL const char *uc_environment(const char *name); /* NULL if unset or empty */
UCACHE_INTERNAL int uc_s3_profile_choose(const ucache_remote_config *config, uc_s3_profile *profile);
/* From the config file. Leaves `value` empty if it is not set. */
UCACHE_INTERNAL int uc_s3_profile_setting(const uc_s3_profile *profile, const char *name, char *value,
                                          size_t capacity);
UCACHE_INTERNAL int uc_s3_keys_open(const ucache_remote_config *config, uc_s3_keys *keys);
/* Asks the source again if that is due, or if the server has `refused` the present keys. */
UCACHE_INTERNAL int uc_s3_keys_renew(uc_s3_keys *keys, bool refused, int64_t now_seconds);

/* http_target.c */

enum { UC_URL_BYTES = 16 * UC_KIB, UC_REGION_BYTES = 64 };

/* Where requests go. */
typedef struct uc_http_target {
    bool s3, tls;
    char host[600];         /* with its port */
    char bucket_path[1024]; /* encoded; what precedes "/key" */
    char region[UC_REGION_BYTES];
    char key[UC_S3_KEY_BYTES + 1];
    char url[UC_URL_BYTES]; /* if not S3: as given, secrets and all */
    char name[512];
} uc_http_target;

UCACHE_INTERNAL int uc_http_target_parse(const char *url, const ucache_remote_config *config,
                                         uc_http_target *target);
UCACHE_INTERNAL void uc_http_target_url(const uc_http_target *target, const uc_http_request *request,
                                        uc_text *url);
UCACHE_INTERNAL void uc_s3_path(const uc_http_target *target, const uc_http_request *request, uc_text *path);

/* http_headers.c */

enum { UC_HEADERS_BYTES = 12 * UC_KIB };

UCACHE_INTERNAL uint64_t uc_http_part_bytes(const uc_http_request *request);
/* Adds the request's headers, each ended by "\n", signed if there are keys. */
UCACHE_INTERNAL int uc_http_headers(const uc_http_target *target, const ucache_credentials *keys,
                                    const uc_http_request *request, int64_t now_seconds, uc_text *headers);

/* http_reply.c */

typedef enum uc_http_verdict {
    UC_HTTP_FINAL,     /* success, or a failure that would only repeat */
    UC_HTTP_TRANSIENT, /* worth another attempt */
    UC_HTTP_KEYS       /* worth another with other keys */
} uc_http_verdict;

/* One attempt's reply, as it arrives. It writes the outcome into its request. */
typedef struct uc_http_reply {
    uc_http_request *request;
    bool s3, is_signed;
    bool has_length, has_range, chunked, malformed;
    uint64_t length, range_first, range_last, range_total;
    uint64_t retry_after_seconds;
    char bucket_region[UC_REGION_BYTES];
    uint64_t moved_bytes; /* of the body */
    uint32_t part;        /* where the next byte goes */
    size_t part_offset;
    size_t body_capacity;
    uc_http_verdict verdict;
    size_t complaint_bytes;
    char complaint[1024]; /* the start of an error's body */
} uc_http_reply;

UCACHE_INTERNAL void uc_http_reply_begin(uc_http_reply *reply, uc_http_request *request, bool s3,
                                         bool is_signed);
UCACHE_INTERNAL void uc_http_reply_header(uc_http_reply *reply, uc_slice line);
UCACHE_INTERNAL bool uc_http_reply_body(uc_http_reply *reply, uc_slice data); /* false: stop, it has failed */
UCACHE_INTERNAL void uc_http_reply_end(uc_http_reply *reply);                 /* the transport saw no fault */
/* Fails the attempt, unless it has failed already. Returns false. */
UCACHE_INTERNAL bool uc_http_reply_fail(uc_http_reply *reply, uc_http_verdict verdict, int error,
                                        const char *format, ...) __attribute__((format(printf, 4, 5)));

/* s3_list.c */

enum { UC_S3_TOKEN_BYTES = 4096 };

/* Visits one page of a listing, whose keys must all start with `base`. Leaves `token` empty after the last. */
UCACHE_INTERNAL int uc_s3_list_page(uc_slice page, const char *base,
                                    int (*visit)(void *context, const uc_s3_entry *entry), void *context,
                                    char token[UC_S3_TOKEN_BYTES]);

/* http.c */

UCACHE_INTERNAL const uc_http_target *uc_http_target_of(const uc_http *client);

#endif
