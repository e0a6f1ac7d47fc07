/* What the client's front (http.c) shares with the thread that drives libcurl (http_curl.c). */
#ifndef UCACHE_STORE_HTTP_CLIENT_H
#define UCACHE_STORE_HTTP_CLIENT_H

#include "parts.h"

typedef struct uc_transport uc_transport;

struct uc_http {
    ucache_remote_config config; /* with its defaults filled in, and without its strings */
    uc_http_target target;
    char ca_file[PATH_MAX];
    uc_transport *transport;
    _Atomic uint64_t requests, bytes;

    pthread_mutex_t mutex; /* for the queue */
    uc_http_request *first, *last;

    /* The transport's thread alone uses these. */
    uc_s3_keys keys;
    uc_http_request *delayed; /* those that wait to be tried again, soonest first */
    uint64_t random;
};

/* One try at a request. */
typedef struct uc_http_attempt {
    uc_http_reply reply;
    uint32_t key_generation;
    uint32_t sends; /* libcurl sends again by itself when a reused connection dies in silence */
} uc_http_attempt;

/* For the transport's thread. */

/* Takes a request that is due, or returns NULL and brings `wake_ns` forward to when one will be. */
UCACHE_INTERNAL uc_http_request *uc_http_next(uc_http *client, uint64_t *wake_ns);
/* Returns false if the attempt has failed already. It must be ended either way. */
UCACHE_INTERNAL bool uc_http_attempt_begin(uc_http *client, uc_http_attempt *attempt, uc_http_request *request,
                                           uc_text *url, uc_text *headers);
UCACHE_INTERNAL void uc_http_attempt_end(uc_http *client, uc_http_attempt *attempt);

UCACHE_INTERNAL int uc_transport_start(uc_http *client);
UCACHE_INTERNAL void uc_transport_wake(uc_transport *transport);
UCACHE_INTERNAL void uc_transport_stop(uc_transport *transport);

#endif
