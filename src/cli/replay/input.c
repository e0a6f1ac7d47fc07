/* Reads a file or a pipe. Compressed data goes through its format's own program, which checks its checksums. */
#include "input.h"

#include "ucache.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

/* What is queued for the unpacker counts as read, so a long queue would loosen the limit on expansion. */
enum { QUEUE_BYTES = 32768 };

static int fail_to_read(void)
{
    return ucache_set_error(-EIO, "cannot read: %s", strerror(errno));
}

static ssize_t read_file(input *self, void *buffer, size_t capacity)
{
    ssize_t bytes;
    do
        bytes = read(self->fd, buffer, capacity);
    while (bytes < 0 && errno == EINTR);
    if (bytes < 0)
        return fail_to_read();
    self->file_bytes += (size_t)bytes;
    progress_update(&self->display, self->file_bytes);
    return bytes;
}

static int feed_unpacker(input *self)
{
    input_block *const unsent = &self->unsent;
    if (unsent->offset == unsent->bytes) {
        const ssize_t bytes = read_file(self, unsent->data, sizeof unsent->data);
        if (bytes < 0)
            return (int)bytes;
        unsent->offset = 0;
        unsent->bytes = (size_t)bytes;
    }
    const ssize_t sent = send(self->socket, unsent->data + unsent->offset, unsent->bytes - unsent->offset,
                              MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent > 0) {
        unsent->offset += (size_t)sent;
    } else if (!unsent->bytes || (errno != EAGAIN && errno != EINTR)) {
        self->all_sent = true; /* if the unpacker has given up, its exit status says why */
        shutdown(self->socket, SHUT_WR);
    }
    return 0;
}

static ssize_t read_unpacked(input *self, void *buffer, size_t capacity)
{
    while (self->unpacker.id) {
        struct pollfd ready = {.fd = self->socket, .events = self->all_sent ? POLLIN : POLLIN | POLLOUT};
        if (poll(&ready, 1, -1) < 0 && errno != EINTR)
            return fail_to_read();
        if (!(ready.revents & ~POLLOUT)) {
            const int error = ready.revents ? feed_unpacker(self) : 0;
            if (error)
                return error;
            continue;
        }
        const ssize_t bytes = read(self->socket, buffer, capacity);
        if (bytes == 0 || (bytes < 0 && errno == ECONNRESET))
            return child_wait(&self->unpacker);
        if (bytes < 0)
            return fail_to_read();
        self->unpacked_bytes += (size_t)bytes;
        if (!input_expands_too_far(self, self->unpacked_bytes))
            return bytes;
        return ucache_set_error(-E2BIG,
                                "it unpacks to more than %d times its size, which is the limit; if you trust "
                                "it, pipe it through %s -dc",
                                INPUT_MAX_EXPANSION, self->unpacker.program);
    }
    return 0;
}

static ssize_t read_fully(input *self, unsigned char *buffer, size_t capacity)
{
    size_t filled = 0;
    for (ssize_t bytes = 1; bytes && filled < capacity; filled += (size_t)bytes)
        if ((bytes = (self->socket < 0 ? read_file : read_unpacked)(self, buffer + filled, capacity - filled)) <
            0)
            return bytes;
    return (ssize_t)filled;
}

static int read_head(input *self)
{
    const ssize_t bytes = read_fully(self, self->head.data, sizeof self->head.data);
    self->head.bytes = bytes < 0 ? 0 : (size_t)bytes;
    return bytes < 0 ? (int)bytes : 0;
}

static int start_unpacker(input *self, const char *program)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
        return fail_to_read();
    self->socket = ends[0];
    setsockopt(self->socket, SOL_SOCKET, SO_SNDBUF, &(int){QUEUE_BYTES}, sizeof(int));
    self->unsent = self->head;
    const int error = child_start(&self->unpacker, program, "-dc", ends[1], ends[1]);
    close(ends[1]);
    return error ? ucache_set_error(error, "it is compressed: %s", ucache_last_error()) : read_head(self);
}

int input_open(input *self, int fd)
{
    static const struct {
        const char *mark;
        const char *program;
    } packings[] = {{"\x1f\x8b\x08", "gzip"},     {"BZh", "bzip2"},    {"\xfd\x37zXZ", "xz"},
                    {"\x28\xb5\x2f\xfd", "zstd"}, {"P*M\x18", "zstd"}, {"\x04\x22\x4d\x18", "lz4"},
                    {"PK\x03\x04", NULL}};
    struct stat status;
    const uint64_t total = fstat(fd, &status) == 0 && S_ISREG(status.st_mode) ? (uint64_t)status.st_size : 0;
    *self = (input){.fd = fd, .socket = -1, .display = progress_start("reading", total, NULL)};
    const int error = read_head(self);
    for (size_t i = 0; !error && i < sizeof packings / sizeof *packings; i++) {
        if (memcmp(self->head.data, packings[i].mark, strlen(packings[i].mark)) != 0)
            continue;
        if (packings[i].program)
            return start_unpacker(self, packings[i].program);
        return ucache_set_error(-EINVAL, "it is a zip archive or a spreadsheet: unzip it, or save it as CSV");
    }
    return error;
}

void input_close(input *self)
{
    progress_finish(&self->display);
    child_stop(&self->unpacker);
    if (self->socket >= 0)
        close(self->socket);
}

ssize_t input_read(void *context, void *buffer, size_t bytes)
{
    input *const self = context;
    const size_t left = self->head.bytes - self->head.offset, copied = left < bytes ? left : bytes;
    memcpy(buffer, self->head.data + self->head.offset, copied);
    self->head.offset += copied;
    if (self->head.bytes < sizeof self->head.data)
        return (ssize_t)copied;
    const ssize_t more = read_fully(self, (unsigned char *)buffer + copied, bytes - copied);
    return more < 0 ? more : (ssize_t)copied + more;
}
