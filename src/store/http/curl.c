/* The transport: one thread that drives libcurl, and the only file that knows of it. That thread makes every
 * call that can touch a socket, and blocks all signals, so SIGPIPE never reaches the host. */
#include "client.h"

#ifdef UCACHE_WITH_CURL

#include <curl/curl.h>
#include <stdlib.h>

#if !CURL_AT_LEAST_VERSION(7, 80, 0)
#error "UCACHE_WITH_CURL needs libcurl 7.80 or later."
#endif

enum { UC_PROGRESS_BYTES = 4 * UC_KIB, UC_CURL_BUFFER_BYTES = 128 * UC_KIB, UC_MAX_REDIRECTS = 5 };

typedef struct uc_transfer {
    uc_http *client;
    CURL *easy;
    struct curl_slist *headers;
    bool active;
    uint64_t deadline_ns;
    uint64_t unrewarded_bytes; /* moved since the deadline was last put off */
    uint32_t upload_part;
    size_t upload_offset;
    uc_http_attempt attempt;
} uc_transfer;

struct uc_transport {
    CURLM *multi;
    pthread_t thread;
    _Atomic bool stopping;
    uint32_t count;
    uc_transfer transfers[];
};

static void uc_transfer_progress(uc_transfer *transfer, size_t bytes)
{
    if ((transfer->unrewarded_bytes += bytes) < UC_PROGRESS_BYTES)
        return;
    transfer->unrewarded_bytes = 0;
    transfer->deadline_ns = uc_os_now_ns() + (uint64_t)transfer->client->config.timeout_ms * UC_MILLISECOND;
}

static size_t uc_curl_header(char *line, size_t size, size_t count, void *context)
{
    uc_transfer *const transfer = context;
    uc_http_reply_header(&transfer->attempt.reply, (uc_slice){line, size * count});
    return size * count;
}

static size_t uc_curl_receive(char *data, size_t size, size_t count, void *context)
{
    uc_transfer *const transfer = context;
    uc_transfer_progress(transfer, size * count);
    return uc_http_reply_body(&transfer->attempt.reply, (uc_slice){data, size * count}) ? size * count : 0;
}

static size_t uc_curl_send(char *buffer, size_t size, size_t count, void *context)
{
    uc_transfer *const transfer = context;
    const uc_http_request *const request = transfer->attempt.reply.request;
    size_t filled = 0;
    while (filled < size * count && transfer->upload_part < request->part_count) {
        const struct iovec *const part = &request->parts[transfer->upload_part];
        const size_t step = uc_min(size * count - filled, part->iov_len - transfer->upload_offset);
        if (step)
            memcpy(buffer + filled, (const char *)part->iov_base + transfer->upload_offset, step);
        filled += step;
        if ((transfer->upload_offset += step) == part->iov_len)
            transfer->upload_part++, transfer->upload_offset = 0;
    }
    transfer->client->bytes += filled;
    uc_transfer_progress(transfer, filled);
    return filled;
}

static int uc_curl_rewind(void *context, curl_off_t offset, int origin)
{
    uc_transfer *const transfer = context;
    transfer->upload_part = 0;
    transfer->upload_offset = 0;
    return !offset && origin == SEEK_SET ? CURL_SEEKFUNC_OK : CURL_SEEKFUNC_FAIL;
}

/* Runs once a connection stands, before each send. Until then the server has seen nothing. */
static int uc_curl_sending(void *context, char *server, char *local, int server_port, int local_port)
{
    (void)server, (void)local, (void)server_port, (void)local_port;
    uc_transfer *const transfer = context;
    transfer->attempt.sends++;
    return CURL_PREREQFUNC_OK;
}

static curl_socket_t uc_curl_open_socket(void *context, curlsocktype purpose, struct curl_sockaddr *address)
{
    (void)context, (void)purpose;
    const int fd = uc_os_open_socket(address->family, address->socktype, address->protocol);
    return fd < 0 ? CURL_SOCKET_BAD : fd;
}

static int uc_curl_close_socket(void *context, curl_socket_t fd)
{
    (void)context;
    uc_os_close(fd);
    return 0;
}

/* These return whether libcurl took every option. */
#define UCACHE_CURL_SET(option, value) (curl_easy_setopt(transfer->easy, CURLOPT_##option, value) == CURLE_OK)

static bool uc_transfer_set_route(uc_transfer *transfer, const char *url)
{
    const uc_http *const client = transfer->client;
    const bool tls = client->target.tls;
    return UCACHE_CURL_SET(URL, url) && UCACHE_CURL_SET(PATH_AS_IS, (long)client->target.s3) &&
#if CURL_AT_LEAST_VERSION(7, 85, 0)
           UCACHE_CURL_SET(PROTOCOLS_STR, tls ? "https" : "http,https") &&
#else
           UCACHE_CURL_SET(PROTOCOLS, (long)(tls ? CURLPROTO_HTTPS : CURLPROTO_HTTP | CURLPROTO_HTTPS)) &&
#endif
           UCACHE_CURL_SET(FOLLOWLOCATION, (long)!!(client->config.flags & UCACHE_REMOTE_REDIRECTS)) &&
           UCACHE_CURL_SET(MAXREDIRS, (long)UC_MAX_REDIRECTS) &&
           UCACHE_CURL_SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) &&
           UCACHE_CURL_SET(SUPPRESS_CONNECT_HEADERS, 1L) && UCACHE_CURL_SET(NOSIGNAL, 1L) &&
           (!client->ca_file[0] || UCACHE_CURL_SET(CAINFO, client->ca_file));
}

static bool uc_transfer_set_request(uc_transfer *transfer, const uc_http_request *request, char *headers)
{
    for (char *rest, *line = strtok_r(headers, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest)) {
        struct curl_slist *const longer = curl_slist_append(transfer->headers, line);
        if (!longer)
            return false;
        transfer->headers = longer;
    }
    return UCACHE_CURL_SET(HTTPHEADER, transfer->headers) && UCACHE_CURL_SET(PRIVATE, transfer) &&
           UCACHE_CURL_SET(USERAGENT, "ucache/" UCACHE_VERSION) &&
           UCACHE_CURL_SET(BUFFERSIZE, (long)UC_CURL_BUFFER_BYTES) &&
           UCACHE_CURL_SET(OPENSOCKETFUNCTION, uc_curl_open_socket) &&
           UCACHE_CURL_SET(CLOSESOCKETFUNCTION, uc_curl_close_socket) &&
           UCACHE_CURL_SET(PREREQFUNCTION, uc_curl_sending) && UCACHE_CURL_SET(PREREQDATA, transfer) &&
           UCACHE_CURL_SET(HEADERFUNCTION, uc_curl_header) && UCACHE_CURL_SET(HEADERDATA, transfer) &&
           UCACHE_CURL_SET(WRITEFUNCTION, uc_curl_receive) && UCACHE_CURL_SET(WRITEDATA, transfer) &&
           (request->method != UC_HTTP_HEAD || UCACHE_CURL_SET(NOBODY, 1L)) &&
           (request->method != UC_HTTP_DELETE || UCACHE_CURL_SET(CUSTOMREQUEST, "DELETE")) &&
           (request->method != UC_HTTP_PUT ||
            (UCACHE_CURL_SET(UPLOAD, 1L) &&
             UCACHE_CURL_SET(INFILESIZE_LARGE, (curl_off_t)uc_http_part_bytes(request)) &&
             UCACHE_CURL_SET(READFUNCTION, uc_curl_send) && UCACHE_CURL_SET(READDATA, transfer) &&
             UCACHE_CURL_SET(SEEKFUNCTION, uc_curl_rewind) && UCACHE_CURL_SET(SEEKDATA, transfer)));
}

/* libcurl's detailed messages can quote the URL, so only its fixed ones are used. */
static void uc_transfer_judge(uc_transfer *transfer, CURLcode code)
{
    static const struct {
        CURLcode code;
        uc_http_verdict verdict;
        int error;
        const char *remedy;
    } known[] = {
        {CURLE_OPERATION_TIMEDOUT, UC_HTTP_TRANSIENT, -ETIMEDOUT, "; check the server, or raise timeout_ms"},
        {CURLE_COULDNT_RESOLVE_HOST, UC_HTTP_TRANSIENT, -EHOSTUNREACH, "; check the host's name"},
        {CURLE_COULDNT_RESOLVE_PROXY, UC_HTTP_TRANSIENT, -EHOSTUNREACH, "; check the proxy variables"},
        {CURLE_COULDNT_CONNECT, UC_HTTP_TRANSIENT, -ECONNREFUSED, "; check the address, and `ulimit -n`"},
        {CURLE_PEER_FAILED_VERIFICATION, UC_HTTP_FINAL, -EKEYREJECTED, "; name its authority in ca_file"},
        {CURLE_SSL_CACERT_BADFILE, UC_HTTP_FINAL, -EKEYREJECTED, "; check ca_file or AWS_CA_BUNDLE"},
        {CURLE_UNSUPPORTED_PROTOCOL, UC_HTTP_FINAL, -EPROTO, "; the reply is not HTTP, or redirects unsafely"},
        {CURLE_TOO_MANY_REDIRECTS, UC_HTTP_FINAL, -ELOOP, ""},
        {CURLE_URL_MALFORMAT, UC_HTTP_FINAL, -EINVAL, ""},
        {CURLE_FAILED_INIT, UC_HTTP_FINAL, -ENOMEM, "; memory is short, or libcurl lacks TLS"},
        {CURLE_OUT_OF_MEMORY, UC_HTTP_FINAL, -ENOMEM, ""},
        {CURLE_OK /* any other */, UC_HTTP_TRANSIENT, -ECONNRESET, ""},
    };
    if (code == CURLE_OK) {
        uc_http_reply_end(&transfer->attempt.reply);
        return;
    }
    size_t i = 0;
    while (known[i].code != code && known[i].code != CURLE_OK)
        i++;
    uc_http_reply_fail(&transfer->attempt.reply, known[i].verdict, known[i].error, "%.100s: %s%s",
                       transfer->client->target.host, curl_easy_strerror(code), known[i].remedy);
}

static void uc_transfer_end(uc_transport *transport, uc_transfer *transfer, CURLcode code)
{
    if (transfer->active)
        curl_multi_remove_handle(transport->multi, transfer->easy);
    if (transfer->easy)
        curl_easy_reset(transfer->easy);
    curl_slist_free_all(transfer->headers);
    transfer->headers = NULL;
    transfer->active = false;
    uc_transfer_judge(transfer, code);
    uc_http_attempt_end(transfer->client, &transfer->attempt);
}

static void uc_transfer_begin(uc_transport *transport, uc_transfer *transfer, uc_http_request *request)
{
    char url_buffer[UC_URL_BYTES], headers_buffer[UC_HEADERS_BYTES];
    uc_text url = uc_text_in(url_buffer, sizeof url_buffer);
    uc_text headers = uc_text_in(headers_buffer, sizeof headers_buffer);
    transfer->active = uc_http_attempt_begin(transfer->client, &transfer->attempt, request, &url, &headers) &&
                       (transfer->easy || (transfer->easy = curl_easy_init())) &&
                       uc_transfer_set_route(transfer, url.data) &&
                       uc_transfer_set_request(transfer, request, headers.data) &&
                       curl_multi_add_handle(transport->multi, transfer->easy) == CURLM_OK;
    uc_curl_rewind(transfer, 0, SEEK_SET);
    uc_transfer_progress(transfer, UC_PROGRESS_BYTES);
    if (!transfer->active)
        uc_transfer_end(transport, transfer, CURLE_FAILED_INIT);
}

/* Ends what is overdue and fills free places. Returns when to look again. */
static uint64_t uc_transport_tend(uc_transport *transport)
{
    const uint64_t now_ns = uc_os_now_ns();
    uint64_t wake_ns = now_ns + 60 * (uint64_t)UC_SECOND;
    uc_transfer *const first = transport->transfers, *const end = first + transport->count;
    for (uc_transfer *transfer = first; transfer < end; transfer++)
        if (transfer->active && transfer->deadline_ns <= now_ns)
            uc_transfer_end(transport, transfer, CURLE_OPERATION_TIMEDOUT);
    bool more = true;
    for (uc_transfer *transfer = first; transfer < end; transfer++) {
        while (more && !transfer->active) {
            uc_http_request *const request = uc_http_next(transfer->client, &wake_ns);
            if ((more = request != NULL))
                uc_transfer_begin(transport, transfer, request);
        }
        if (transfer->active)
            wake_ns = uc_min(wake_ns, transfer->deadline_ns);
    }
    return wake_ns;
}

static void *uc_transport_main(void *argument)
{
    uc_transport *const transport = argument;
    while (!transport->stopping) {
        int count;
        uc_os_plug_streams(); /* the resolver and TLS open descriptors without asking */
        curl_multi_perform(transport->multi, &count);
        uc_os_unplug_streams();
        for (const CURLMsg *message; (message = curl_multi_info_read(transport->multi, &count));) {
            char *transfer = NULL;
            curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, &transfer);
            uc_transfer_end(transport, (uc_transfer *)(void *)transfer, message->data.result);
        }
        const uint64_t wake_ns = uc_transport_tend(transport);
        const uint64_t wait_ms = uc_divide_up(wake_ns - uc_min(wake_ns, uc_os_now_ns()), UC_MILLISECOND);
        if (curl_multi_poll(transport->multi, NULL, 0, (int)wait_ms, NULL) != CURLM_OK)
            uc_os_sleep(UC_MILLISECOND);
    }
    /* uc_transport_stop wakes this thread under the mutex, and must be done with the handle. */
    pthread_mutex_lock(&transport->transfers->client->mutex);
    pthread_mutex_unlock(&transport->transfers->client->mutex);
    for (uint32_t i = 0; i < transport->count; i++)
        curl_easy_cleanup(transport->transfers[i].easy);
    curl_multi_cleanup(transport->multi);
    return NULL;
}

static void uc_curl_initialize(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
}

/* No callback is asked for the pair of descriptors by which the handle is woken. */
static CURLM *uc_curl_open_multi(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    uc_os_plug_streams();
    pthread_once(&once, uc_curl_initialize);
    CURLM *const multi = curl_multi_init();
    uc_os_unplug_streams();
    return multi;
}

int uc_transport_start(uc_http *client)
{
    const uint32_t count = client->config.connections;
    uc_transport *const transport = uc_os_allocate(sizeof *transport + count * sizeof(uc_transfer));
    if (!transport)
        return UCACHE_FAIL(-ENOMEM, "out of memory");
    transport->count = count;
    for (uint32_t i = 0; i < count; i++)
        transport->transfers[i].client = client;
    transport->multi = uc_curl_open_multi();
    /* Without descriptors to spare, libcurl makes a handle that cannot be woken. */
    int error = !transport->multi || curl_multi_setopt(transport->multi, CURLMOPT_MAXCONNECTS, 2L * count)
                    ? -ENOMEM
                : curl_multi_wakeup(transport->multi) ? -EMFILE
                                                      : 0;
    if (error || (error = uc_os_start_thread(&transport->thread, uc_transport_main, transport))) {
        curl_multi_cleanup(transport->multi);
        free(transport);
        return UCACHE_FAIL(error, "cannot start libcurl and its thread: %s", strerror(-error));
    }
    client->transport = transport;
    return 0;
}

void uc_transport_wake(uc_transport *transport)
{
    curl_multi_wakeup(transport->multi);
}

void uc_transport_stop(uc_transport *transport)
{
    uc_http *const client = transport->transfers->client;
    pthread_mutex_lock(&client->mutex);
    transport->stopping = true;
    uc_transport_wake(transport);
    pthread_mutex_unlock(&client->mutex);
    pthread_join(transport->thread, NULL);
    free(transport);
}

#else

int uc_transport_start(uc_http *client)
{
    (void)client;
    return UCACHE_FAIL(-ENOTSUP, "this build has no libcurl; define UCACHE_WITH_CURL and link with -lcurl, or "
                                 "give CMake -DUCACHE_WITH_CURL=ON");
}

/* No client opens, so nothing calls these. */

void uc_transport_wake(uc_transport *transport)
{
    (void)transport;
}

void uc_transport_stop(uc_transport *transport)
{
    (void)transport;
}

#endif
