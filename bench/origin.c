/* Answers ranged GETs late, and otherwise as cheaply as it can: its work is on the contenders' cores. */
#include "origin.h"

#include <fcntl.h>
#include <inttypes.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

enum { LATENCY_US = 20 * 1000, SERVING_THREADS = 160 /* more than any contender has connections */ };

static int listener, file;
static uint64_t file_bytes;
static _Atomic uint64_t requests_served, bytes_served;

static bool answer(int client)
{
    char text[2048] = "";
    for (size_t length = 0; !strstr(text, "\r\n\r\n");) {
        const ssize_t got = recv(client, text + length, sizeof text - 1 - length, 0);
        if (got <= 0)
            return false;
        length += (size_t)got;
    }
    char *range = strstr(text, "bytes=");
    if (!range)
        return false;
    const uint64_t first = strtoull(range + strlen("bytes="), &range, 10),
                   end = strtoull(range + 1, NULL, 10) + 1;
    usleep(LATENCY_US);
    requests_served++;
    bytes_served += end - first;
    const int length = snprintf(text, sizeof text,
                                "HTTP/1.1 206 Partial Content\r\nETag: \"1\"\r\nContent-Length: %" PRIu64
                                "\r\nContent-Range: bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64 "\r\n\r\n",
                                end - first, first, end - 1, file_bytes);
    bool connected = send(client, text, (size_t)length, MSG_MORE) == length;
    for (off_t next = (off_t)first; connected && (uint64_t)next < end;)
        connected = sendfile(client, file, &next, end - (uint64_t)next) > 0;
    return connected;
}

static void *serve(void *unused)
{
    for (int client; (client = accept4(listener, NULL, NULL, SOCK_CLOEXEC)) >= 0; close(client)) {
        setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        usleep(LATENCY_US);
        while (answer(client))
            continue;
    }
    return unused;
}

/* So that the disk is not what is measured. */
static void read_into_memory(void)
{
    char *const buffer = trial_allocate(MIB);
    for (ssize_t got; (got = read(file, buffer, MIB)) > 0;)
        file_bytes += (uint64_t)got;
    free(buffer);
}

const char *origin_start(const char *path)
{
    trial_require((file = open(path, O_RDONLY | O_CLOEXEC)) >= 0, path);
    read_into_memory();
    signal(SIGPIPE, SIG_IGN);
    setenv("no_proxy", "*", 1);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    trial_require(listener >= 0 && bind(listener, (struct sockaddr *)&address, sizeof address) == 0 &&
                      listen(listener, SERVING_THREADS) == 0 &&
                      getsockname(listener, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0,
                  "listen");
    for (size_t i = 0; i < SERVING_THREADS; i++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, serve, NULL) != 0 || pthread_detach(thread) != 0)
            trial_fail("cannot start the server's threads");
    }
    static char url[40];
    snprintf(url, sizeof url, "http://127.0.0.1:%u/data", (unsigned)ntohs(address.sin_port));
    return url;
}

struct traffic origin_take_traffic(void)
{
    return (struct traffic){atomic_exchange(&requests_served, 0), atomic_exchange(&bytes_served, 0)};
}
