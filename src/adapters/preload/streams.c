/* Stdio and socket calls, which hand the caller's buffer to the kernel. They only need it bounced. */
#include "preload.h"

typedef struct stream_call {
    FILE *stream;
    bool writes;
    size_t (*read)(void *, size_t, size_t, FILE *);
    size_t (*write)(const void *, size_t, size_t, FILE *);
} stream_call;

static ssize_t move_on_stream(const void *context, void *buffer, size_t bytes, size_t done)
{
    (void)done;
    const stream_call *const call = context;
    return (ssize_t)(!call->writes ? call->read(buffer, 1, bytes, call->stream)
                                   : call->write(buffer, 1, bytes, call->stream));
}

static size_t move_items(stream_call call, void *buffer, size_t size, size_t count)
{
    struct iovec part = {buffer, 0};
    if (__builtin_mul_overflow(size, count, &part.iov_len) || !part.iov_len || !preload_needs_bounce(&part, 1))
        return !call.writes ? call.read(buffer, size, count, call.stream)
                            : call.write(buffer, size, count, call.stream);
    const ssize_t moved = preload_bounce(&(transfer){call.writes, true, &part, 1, move_on_stream, &call});
    return moved < 0 ? 0 : (size_t)moved / size;
}

#define STREAM_HOOKS(suffix)                                                                                   \
    HOOK(size_t, fread##suffix, void *buffer, size_t size, size_t count, FILE *stream)                         \
    {                                                                                                          \
        return move_items((stream_call){stream, false, NEXT(fread##suffix), NULL}, buffer, size, count);       \
    }                                                                                                          \
    HOOK(size_t, __fread##suffix##_chk, void *buffer, size_t capacity, size_t size, size_t count,              \
         FILE *stream)                                                                                         \
    {                                                                                                          \
        return hook_fread##suffix(buffer, size, size ? preload_within(count, capacity / size) : 0, stream);    \
    }                                                                                                          \
    HOOK(size_t, fwrite##suffix, void *buffer, size_t size, size_t count, FILE *stream)                        \
    {                                                                                                          \
        return move_items((stream_call){stream, true, NULL, NEXT(fwrite##suffix)}, buffer, size, count);       \
    }                                                                                                          \
    HOOK(int, fputs##suffix, char *text, FILE *stream)                                                         \
    {                                                                                                          \
        if (!preload_needs_bounce(&(struct iovec){text, 1}, 1))                                                \
            return NEXT(fputs##suffix)(text, stream);                                                          \
        const size_t length = strlen(text);                                                                    \
        return hook_fwrite##suffix(text, 1, length, stream) == length ? 1 : EOF;                               \
    }

STREAM_HOOKS()
STREAM_HOOKS(_unlocked)

/* The C library gives a stream's buffer to the kernel unseen, so it gets one of its own choosing. */
HOOK(int, setvbuf, FILE *stream, char *buffer, int mode, size_t bytes)
{
    return NEXT(setvbuf)(stream, preload_needs_bounce(&(struct iovec){buffer, bytes}, 1) ? NULL : buffer, mode,
                         bytes);
}

typedef struct socket_call {
    bool sends;
    int fd, flags;
    struct msghdr *message;
} socket_call;

static ssize_t move_on_socket(const void *context, void *buffer, size_t bytes, size_t done)
{
    const socket_call *const call = context;
    struct iovec part = {buffer, bytes};
    /* The address and any control data go with the first piece. */
    struct msghdr piece = done ? (struct msghdr){0} : *call->message;
    piece.msg_iov = &part;
    piece.msg_iovlen = 1;
    if (call->sends)
        return NEXT(sendmsg)(call->fd, &piece, call->flags);
    const ssize_t received = NEXT(recvmsg)(call->fd, &piece, call->flags);
    if (!done) {
        call->message->msg_namelen = piece.msg_namelen;
        call->message->msg_controllen = piece.msg_controllen;
        call->message->msg_flags = piece.msg_flags;
    }
    return received;
}

static ssize_t bounce_message(socket_call call)
{
    const bool fills = (call.flags & (MSG_WAITALL | MSG_PEEK)) == MSG_WAITALL;
    return preload_bounce(
        &(transfer){call.sends, fills, call.message->msg_iov, call.message->msg_iovlen, move_on_socket, &call});
}

static bool message_needs_bounce(const struct msghdr *message)
{
    return message && preload_needs_bounce(message->msg_iov, message->msg_iovlen);
}

HOOK(ssize_t, sendmsg, int fd, struct msghdr *message, int flags)
{
    return message_needs_bounce(message) ? bounce_message((socket_call){true, fd, flags, message})
                                         : NEXT(sendmsg)(fd, message, flags);
}

HOOK(ssize_t, recvmsg, int fd, struct msghdr *message, int flags)
{
    return message_needs_bounce(message) ? bounce_message((socket_call){false, fd, flags, message})
                                         : NEXT(recvmsg)(fd, message, flags);
}

HOOK(ssize_t, sendto, int fd, void *buffer, size_t bytes, int flags, struct sockaddr *to, socklen_t to_bytes)
{
    struct iovec part = {buffer, bytes};
    struct msghdr message = {.msg_name = to, .msg_namelen = to_bytes, .msg_iov = &part, .msg_iovlen = 1};
    return message_needs_bounce(&message) ? bounce_message((socket_call){true, fd, flags, &message})
                                          : __extension__ NEXT(sendto)(fd, buffer, bytes, flags, to, to_bytes);
}

HOOK(ssize_t, recvfrom, int fd, void *buffer, size_t bytes, int flags, struct sockaddr *from,
     socklen_t *from_bytes)
{
    struct iovec part = {buffer, bytes};
    struct msghdr message = {.msg_name = from,
                             .msg_namelen = from && from_bytes ? *from_bytes : 0,
                             .msg_iov = &part,
                             .msg_iovlen = 1};
    if (!message_needs_bounce(&message))
        return __extension__ NEXT(recvfrom)(fd, buffer, bytes, flags, from, from_bytes);
    const ssize_t received = bounce_message((socket_call){false, fd, flags, &message});
    if (received >= 0 && from && from_bytes)
        *from_bytes = message.msg_namelen;
    return received;
}

HOOK(ssize_t, send, int fd, void *buffer, size_t bytes, int flags)
{
    return hook_sendto(fd, buffer, bytes, flags, NULL, 0);
}

HOOK(ssize_t, recv, int fd, void *buffer, size_t bytes, int flags)
{
    return hook_recvfrom(fd, buffer, bytes, flags, NULL, NULL);
}

HOOK(ssize_t, __recv_chk, int fd, void *buffer, size_t bytes, size_t capacity, int flags)
{
    return hook_recv(fd, buffer, preload_within(bytes, capacity), flags);
}
