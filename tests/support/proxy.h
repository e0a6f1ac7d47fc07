/* A proxy for plain HTTP on 127.0.0.1, on threads of the test's own process, that misbehaves on request. */
#ifndef UCACHE_TESTS_PROXY_H
#define UCACHE_TESTS_PROXY_H

#include "rig.h"

typedef struct proxy proxy;

typedef enum proxy_fault {
    PROXY_PASS,
    PROXY_RESET,      /* the server never sees the request */
    PROXY_LOSE_REPLY, /* the server carries it out, and then the connection is reset */
    PROXY_TRUNCATE,   /* half of the reply's body */
    PROXY_STALL,      /* no reply until the client hangs up */
    PROXY_THROTTLE,   /* 503 SlowDown, as S3 does it */
    PROXY_TRICKLE,    /* the reply, a byte every 20 ms */
    PROXY_STRIP,      /* the request loses the header that starts with `text` */
    PROXY_ANSWER,     /* `text` is the reply, and the connection then ends */
    PROXY_GATHER      /* none is passed on until `count` of them wait at once */
} proxy_fault;

typedef struct proxy_rule {
    proxy_fault fault;
    const char *match; /* only requests whose head contains this, such as "PUT /bucket/key"; NULL: all */
    uint32_t skip;     /* of those, the first so many are spared */
    uint32_t every;    /* then only one in so many is hit; zero: each */
    uint32_t count;    /* until this many have been; zero: no end */
    const char *text;
    uint32_t delay_ms; /* before each request that is hit, PROXY_PASS included */
} proxy_rule;

typedef struct proxy_counts {
    uint32_t connections, requests, hits;
    char last_head[16 * KIB];
} proxy_counts;

proxy *proxy_start(uint16_t server_port); /* zero: there is no server, and rules must answer */
uint16_t proxy_port(const proxy *self);
const char *proxy_url(const proxy *self);     /* "http://127.0.0.1:port" */
void proxy_set(proxy *self, proxy_rule rule); /* its strings must last. Zeroes the counts */
proxy_counts proxy_count(proxy *self);
void proxy_stop(proxy *self);

#endif
