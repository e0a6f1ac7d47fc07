/* The fault proxy: a thread for each connection, and a new connection to the server for each request. */
#include "proxy.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

struct proxy {
    int listener;
    uint16_t port, server_port;
    char url[32];
    pthread_t acceptor;
    atomic_bool stopping;
    atomic_uint live_connections;
    pthread_mutex_t mutex;
    proxy_rule rule;
    uint32_t matches;
    proxy_counts counts;
};

typedef struct message {
    char *data; /* terminated */
    size_t bytes, capacity;
} message;

typedef struct connection {
    proxy *owner;
    int fd;
} connection;

static struct sockaddr_in loopback(uint16_t port)
{
    return (struct sockaddr_in){
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

static bool await_input(const proxy *self, int fd)
{
    while (!self->stopping)
        if (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 20) > 0)
            return true;
    return false;
}

static bool receive_more(const proxy *self, int fd, message *into)
{
    if (into->capacity - into->bytes < 16 * KIB) {
        char *const larger = realloc(into->data, into->capacity = 2 * into->capacity + 32 * KIB);
        CHECK(larger);
        into->data = larger;
    }
    const ssize_t got =
        await_input(self, fd) ? recv(fd, into->data + into->bytes, into->capacity - into->bytes - 1, 0) : 0;
    into->bytes += got > 0 ? (size_t)got : 0;
    into->data[into->bytes] = '\0';
    return got > 0;
}

static bool send_all(int fd, const char *data, size_t bytes)
{
    for (ssize_t sent; bytes && (sent = send(fd, data, bytes, MSG_NOSIGNAL)) > 0;)
        data += sent, bytes -= (size_t)sent;
    return !bytes;
}

static size_t head_bytes(const message *whole)
{
    const char *const end = whole->data ? memmem(whole->data, whole->bytes, "\r\n\r\n", 4) : NULL;
    return end ? (size_t)(end - whole->data) + 4 : 0;
}

static char *find_header(const message *whole, const char *start)
{
    const size_t head = head_bytes(whole);
    for (size_t i = 1; whole->data && i < head; i++)
        if (whole->data[i - 1] == '\n' && !strncasecmp(whole->data + i, start, strlen(start)))
            return whole->data + i;
    return NULL;
}

static void strip_header(message *whole, const char *start)
{
    char *const line = find_header(whole, start);
    if (!line)
        return;
    const char *const next = (char *)rawmemchr(line, '\n') + 1;
    memmove(line, next, whole->bytes + 1 - (size_t)(next - whole->data));
    whole->bytes -= (size_t)(next - line);
}

static bool receive_request(const proxy *self, int fd, message *request)
{
    while (!head_bytes(request))
        if (!receive_more(self, fd, request))
            return false;
    const char *const length = find_header(request, "content-length:");
    const size_t bytes = head_bytes(request) + (length ? strtoull(length + 15, NULL, 10) : 0);
    while (request->bytes < bytes)
        if (!receive_more(self, fd, request))
            return false;
    return true;
}

/* The server is asked to hang up, so that its reply ends with the connection, however it is framed. */
static bool ask_server(const proxy *self, const message *request, message *reply)
{
    static const char hang_up[] = "Connection: close\r\n";
    const struct sockaddr_in address = loopback(self->server_port);
    const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    CHECK(fd >= 0);
    OK(setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int)));
    const size_t split = head_bytes(request) - 2;
    if (self->server_port && !connect(fd, (const struct sockaddr *)&address, sizeof address) &&
        send_all(fd, request->data, split) && send_all(fd, hang_up, sizeof hang_up - 1)) {
        send_all(fd, request->data + split, request->bytes - split); /* a refusal may come before the end */
        while (receive_more(self, fd, reply))
            continue;
    }
    close(fd);
    strip_header(reply, "connection:");
    return head_bytes(reply);
}

static proxy_rule choose_rule(proxy *self, const message *request)
{
    pthread_mutex_lock(&self->mutex);
    proxy_rule rule = self->rule;
    self->counts.requests++;
    snprintf(self->counts.last_head, sizeof self->counts.last_head, "%.*s", (int)head_bytes(request),
             request->data);
    const bool hit = (!rule.match || strstr(self->counts.last_head, rule.match)) &&
                     ++self->matches > rule.skip &&
                     (!rule.every || (self->matches - rule.skip - 1) % rule.every == 0) &&
                     (!rule.count || self->counts.hits < rule.count);
    self->counts.hits += hit;
    pthread_mutex_unlock(&self->mutex);
    return hit ? rule : (proxy_rule){0};
}

static bool reset(int fd)
{
    OK(setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger)));
    return false;
}

/* Returns whether the connection goes on. */
static bool serve(proxy *self, int fd, message *request, message *reply)
{
    static const char slow_down[] = "HTTP/1.1 503 Slow Down\r\nContent-Length: 36\r\n\r\n"
                                    "<Error><Code>SlowDown</Code></Error>";
    const proxy_rule rule = choose_rule(self, request);
    if (rule.delay_ms)
        usleep(rule.delay_ms * 1000);
    if (rule.fault == PROXY_RESET)
        return reset(fd);
    if (rule.fault == PROXY_STALL)
        return await_input(self, fd);
    if (rule.fault == PROXY_THROTTLE)
        return send_all(fd, slow_down, sizeof slow_down - 1);
    if (rule.fault == PROXY_ANSWER) {
        send_all(fd, rule.text, strlen(rule.text));
        return false;
    }
    if (rule.fault == PROXY_STRIP)
        strip_header(request, rule.text);
    AWAIT(rule.fault != PROXY_GATHER || self->stopping || proxy_count(self).hits >= rule.count);
    if (!ask_server(self, request, reply) || rule.fault == PROXY_LOSE_REPLY)
        return reset(fd);
    const size_t head = head_bytes(reply);
    if (rule.fault == PROXY_TRUNCATE) {
        send_all(fd, reply->data, head + (reply->bytes - head) / 2);
        return false;
    }
    size_t sent = 0;
    while (rule.fault == PROXY_TRICKLE && sent < reply->bytes && send_all(fd, reply->data + sent++, 1))
        usleep(20 * 1000);
    return send_all(fd, reply->data + sent, reply->bytes - sent);
}

static void *connection_main(void *argument)
{
    const connection self = *(connection *)argument;
    free(argument);
    message request = {0}, reply = {0};
    while (receive_request(self.owner, self.fd, &request) && serve(self.owner, self.fd, &request, &reply))
        request.bytes = reply.bytes = 0;
    close(self.fd);
    free(request.data);
    free(reply.data);
    self.owner->live_connections--;
    return NULL;
}

static void *acceptor_main(void *argument)
{
    proxy *const self = argument;
    while (await_input(self, self->listener)) {
        const int fd = accept4(self->listener, NULL, NULL, SOCK_CLOEXEC);
        if (fd < 0)
            continue;
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        connection *const accepted = malloc(sizeof *accepted);
        CHECK(accepted);
        *accepted = (connection){self, fd};
        pthread_mutex_lock(&self->mutex);
        self->counts.connections++;
        pthread_mutex_unlock(&self->mutex);
        self->live_connections++;
        pthread_t thread;
        OK(pthread_create(&thread, NULL, connection_main, accepted));
        OK(pthread_detach(thread));
    }
    return NULL;
}

proxy *proxy_start(uint16_t server_port)
{
    proxy *const self = calloc(1, sizeof *self);
    CHECK(self);
    struct sockaddr_in address = loopback(0);
    CHECK((self->listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0)) >= 0);
    OK(bind(self->listener, (struct sockaddr *)&address, sizeof address));
    OK(listen(self->listener, 1024));
    OK(getsockname(self->listener, (struct sockaddr *)&address, &(socklen_t){sizeof address}));
    self->port = ntohs(address.sin_port);
    self->server_port = server_port;
    snprintf(self->url, sizeof self->url, "http://127.0.0.1:%u", self->port);
    OK(pthread_mutex_init(&self->mutex, NULL));
    OK(pthread_create(&self->acceptor, NULL, acceptor_main, self));
    return self;
}

uint16_t proxy_port(const proxy *self)
{
    return self->port;
}

const char *proxy_url(const proxy *self)
{
    return self->url;
}

void proxy_set(proxy *self, proxy_rule rule)
{
    pthread_mutex_lock(&self->mutex);
    self->rule = rule;
    self->matches = 0;
    self->counts = (proxy_counts){0};
    pthread_mutex_unlock(&self->mutex);
}

proxy_counts proxy_count(proxy *self)
{
    pthread_mutex_lock(&self->mutex);
    const proxy_counts counts = self->counts;
    pthread_mutex_unlock(&self->mutex);
    return counts;
}

void proxy_stop(proxy *self)
{
    self->stopping = true;
    OK(pthread_join(self->acceptor, NULL));
    AWAIT(!self->live_connections);
    OK(close(self->listener));
    OK(pthread_mutex_destroy(&self->mutex));
    free(self);
}
