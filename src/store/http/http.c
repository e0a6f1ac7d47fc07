/* The life of a request: queued, tried, tried again after a pause or with new keys, and done. */
#include "client.h"

#include <stdlib.h>
#include <time.h>

enum {
    UC_HTTP_CONNECTIONS = 64,
    UC_HTTP_MAX_CONNECTIONS = 1024,
    UC_HTTP_TIMEOUT_MS = 10 * 1000,
    UC_HTTP_ATTEMPTS = 6,
    UC_HTTP_MAX_ATTEMPTS = 100,
    UC_HTTP_FIRST_PAUSE_MS = 100,
    UC_HTTP_LONGEST_PAUSE_SECONDS = 10,
    UC_HTTP_BYTES_PER_CONNECTION = 512 * UC_KIB,
};

static int uc_http_configure(uc_http *client, const char *url, const ucache_remote_config *given)
{
    const unsigned styles = UCACHE_REMOTE_PATH_STYLE | UCACHE_REMOTE_VIRTUAL_HOST;
    int error = uc_check_reserved(given->reserved, sizeof given->reserved, "remote config");
    if (error)
        return error;
    if (given->flags & ~(styles | UCACHE_REMOTE_ANONYMOUS | UCACHE_REMOTE_REDIRECTS) ||
        (given->flags & styles) == styles)
        return UCACHE_FAIL(-EINVAL, "the remote flags %#x are unknown, or contradict each other", given->flags);
    if (given->connections > UC_HTTP_MAX_CONNECTIONS || given->attempts > UC_HTTP_MAX_ATTEMPTS)
        return UCACHE_FAIL(-EINVAL, "there can be at most %d connections and %d attempts",
                           UC_HTTP_MAX_CONNECTIONS, UC_HTTP_MAX_ATTEMPTS);
    if ((error = uc_http_target_parse(url, given, &client->target)))
        return error;
    const bool s3 = client->target.s3;
    client->config =
        (ucache_remote_config){.flags = s3 ? given->flags & ~(unsigned)UCACHE_REMOTE_REDIRECTS : given->flags,
                               .connections = given->connections ? given->connections : UC_HTTP_CONNECTIONS,
                               .timeout_ms = given->timeout_ms ? given->timeout_ms : UC_HTTP_TIMEOUT_MS,
                               .attempts = given->attempts ? given->attempts : UC_HTTP_ATTEMPTS};
    const char *const ca_file = given->ca_file || !s3 ? given->ca_file : uc_environment("AWS_CA_BUNDLE");
    if (!uc_slice_copy(uc_slice_of(ca_file), client->ca_file, sizeof client->ca_file))
        return UCACHE_FAIL(-ENAMETOOLONG, "the path of the certificates is too long");
    return s3 ? uc_s3_keys_open(given, &client->keys) : 0;
}

int uc_http_open(const char *url, const ucache_remote_config *config, uc_http **result)
{
    uc_http *const client = uc_os_allocate(sizeof *client);
    *result = NULL;
    if (!client)
        return UCACHE_FAIL(-ENOMEM, "cannot open a URL: out of memory");
    pthread_mutex_init(&client->mutex, NULL);
    client->random = uc_os_now_ns();
    int error = uc_http_configure(client, url, config ? config : &(ucache_remote_config){0});
    if (error || (error = uc_transport_start(client))) {
        ucache_set_error(error, "cannot open %s: %s", client->target.name[0] ? client->target.name : "a URL",
                         ucache_last_error());
        uc_http_close(client);
        return error;
    }
    *result = client;
    return 0;
}

void uc_http_close(uc_http *client)
{
    if (!client)
        return;
    if (client->transport)
        uc_transport_stop(client->transport);
    pthread_mutex_destroy(&client->mutex);
    explicit_bzero(client, sizeof *client);
    free(client);
}

const char *uc_http_name(const uc_http *client)
{
    return client->target.name;
}

const uc_http_target *uc_http_target_of(const uc_http *client)
{
    return &client->target;
}

void uc_http_describe(const uc_http *client, ucache_store_info *info)
{
    info->engine = client->target.s3 ? "s3" : "http";
    info->direct_io = true;
    info->in_flight_bytes = (uint64_t)client->config.connections * UC_HTTP_BYTES_PER_CONNECTION;
    info->network_requests = client->requests;
    info->network_bytes = client->bytes;
}

void uc_http_start(uc_http *client, uc_http_request *request)
{
    request->next = NULL;
    request->attempts = 0;
    request->uncertain = request->renewed = false;
    pthread_mutex_lock(&client->mutex);
    /* Behind others, it is taken when they are. Waking under the mutex keeps the client from closing first. */
    if (!client->first)
        uc_transport_wake(client->transport);
    *(client->first ? &client->last->next : &client->first) = request;
    client->last = request;
    pthread_mutex_unlock(&client->mutex);
}

static void uc_http_count_down(uc_http_request *request)
{
    _Atomic uint32_t *const left = request->owner;
    if (atomic_fetch_sub(left, 1) == 1)
        uc_os_futex_wake(left, 1); /* the waiter may be gone; waking a stale address does no harm */
}

int uc_http_run(uc_http *client, uc_http_request *requests, size_t count)
{
    static const char *const verbs[] = {"read", "find", "write", "delete"};
    _Atomic uint32_t left = (uint32_t)count;
    for (size_t i = 0; i < count; i++) {
        requests[i].done = uc_http_count_down;
        requests[i].owner = (void *)&left;
        uc_http_start(client, &requests[i]);
    }
    for (uint32_t seen; (seen = left);)
        uc_os_futex_wait(&left, seen, 0);
    for (const uc_http_request *request = requests; request < requests + count; request++)
        if (request->error)
            return UCACHE_FAIL(request->error, "cannot %s %s%.200s: %s",
                               request->query ? "list" : verbs[request->method], client->target.name,
                               request->key ? request->key : "", request->cause);
    return 0;
}

uc_http_request *uc_http_next(uc_http *client, uint64_t *wake_ns)
{
    uc_http_request *request = client->delayed;
    if (request && request->not_before_ns <= uc_os_now_ns()) {
        client->delayed = request->next;
        return request;
    }
    if (request)
        *wake_ns = uc_min(*wake_ns, request->not_before_ns);
    pthread_mutex_lock(&client->mutex);
    if ((request = client->first))
        client->first = request->next;
    pthread_mutex_unlock(&client->mutex);
    return request;
}

bool uc_http_attempt_begin(uc_http *client, uc_http_attempt *attempt, uc_http_request *request, uc_text *url,
                           uc_text *headers)
{
    int error = uc_s3_keys_renew(&client->keys, false, time(NULL));
    uc_http_reply_begin(&attempt->reply, request, client->target.s3, client->keys.now.access_key[0]);
    attempt->key_generation = client->keys.generation;
    attempt->sends = 0;
    request->attempts++;
    uc_http_target_url(&client->target, request, url);
    if (!error && url->overflowed)
        error = UCACHE_FAIL(-ENAMETOOLONG, "the request is too long");
    if (error || (error = uc_http_headers(&client->target, &client->keys.now, request, time(NULL), headers)))
        return uc_http_reply_fail(&attempt->reply, UC_HTTP_FINAL, error, "%s", ucache_last_error());
    return true;
}

static void uc_http_delay(uc_http *client, uc_http_request *request, uint64_t pause_ns)
{
    request->not_before_ns = uc_os_now_ns() + pause_ns;
    uc_http_request **link = &client->delayed;
    while (*link && (*link)->not_before_ns <= request->not_before_ns)
        link = &(*link)->next;
    request->next = *link;
    *link = request;
}

/* Doubles with each attempt. Half of it is chance, so that requests which failed together return apart. */
static uint64_t uc_http_pause_ns(uc_http *client, const uc_http_reply *reply)
{
    const uint64_t most_ms =
        uc_min((uint64_t)UC_HTTP_FIRST_PAUSE_MS << uc_min(reply->request->attempts - 1, 16),
               UC_HTTP_LONGEST_PAUSE_SECONDS * 1000);
    const uint64_t asked_ms = uc_min(reply->retry_after_seconds, UC_HTTP_LONGEST_PAUSE_SECONDS) * 1000;
    client->random = client->random * UINT64_C(6364136223846793005) + 1;
    return (uc_max(asked_ms, most_ms / 2) + (client->random >> 32) % (most_ms / 2)) * UC_MILLISECOND;
}

/* Of many requests that were refused together, only the first asks for new keys. */
static bool uc_http_has_other_keys(uc_http *client, const uc_http_attempt *attempt)
{
    if (attempt->key_generation == client->keys.generation)
        uc_s3_keys_renew(&client->keys, true, time(NULL));
    return attempt->key_generation != client->keys.generation;
}

void uc_http_attempt_end(uc_http *client, uc_http_attempt *attempt)
{
    const uc_http_reply *const reply = &attempt->reply;
    uc_http_request *const request = reply->request;
    client->requests += attempt->sends;
    client->bytes += reply->moved_bytes;
    /* Only 3xx and 4xx say that nothing was done, and only of the last send. */
    const bool refused = request->status / 100 == 3 || request->status / 100 == 4;
    if (request->method == UC_HTTP_PUT || request->method == UC_HTTP_DELETE)
        request->uncertain = request->error && (request->uncertain || attempt->sends > (refused ? 1 : 0));
    if (reply->verdict == UC_HTTP_KEYS && !request->renewed && uc_http_has_other_keys(client, attempt)) {
        request->renewed = true;
        uc_http_delay(client, request, 0);
    } else if (reply->verdict == UC_HTTP_TRANSIENT && request->attempts < client->config.attempts) {
        uc_http_delay(client, request, uc_http_pause_ns(client, reply));
    } else {
        uc_text cause = {request->cause, sizeof request->cause, strlen(request->cause), false};
        if (reply->verdict == UC_HTTP_TRANSIENT && request->attempts > 1)
            uc_text_add(&cause, "; gave up after %" PRIu32 " attempts", request->attempts);
        request->done(request);
    }
}
