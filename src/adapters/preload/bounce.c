/* Moves a transfer through an ordinary buffer: see preload.h. */
#include "preload.h"

#include <limits.h>

enum { BOUNCE_BYTES = 1024 * 1024 };

/* Mapped, not allocated: it is aligned for O_DIRECT, and a signal handler may need one. */
static char *_Atomic spare_buffer;

bool preload_needs_bounce(const struct iovec *parts, size_t count)
{
    if (!parts || count > IOV_MAX)
        return false;
    for (size_t i = 0; i < count; i++)
        if (preload_is_heap(parts[i].iov_base) || preload_is_mapped(parts[i].iov_base, parts[i].iov_len))
            return true;
    return false;
}

/* Copies between the buffer and the job's bytes from `skip` on. */
static void copy_parts(const transfer *job, size_t skip, char *buffer, size_t bytes)
{
    for (const struct iovec *part = job->parts; bytes; part++) {
        if (skip >= part->iov_len) {
            skip -= part->iov_len;
            continue;
        }
        char *const data = (char *)part->iov_base + skip;
        const size_t piece = part->iov_len - skip < bytes ? part->iov_len - skip : bytes;
        memcpy(job->writes ? buffer : data, job->writes ? data : buffer, piece);
        buffer += piece;
        bytes -= piece;
        skip = 0;
    }
}

static ssize_t move_pieces(const transfer *job, char *buffer, size_t total)
{
    size_t done = 0;
    do {
        const size_t piece = total - done < BOUNCE_BYTES ? total - done : BOUNCE_BYTES;
        if (job->writes)
            copy_parts(job, done, buffer, piece);
        const ssize_t moved = job->move(job->context, buffer, piece, done);
        if (moved < 0)
            return done ? (ssize_t)done : moved;
        if (!job->writes) /* MSG_TRUNC reports more than it moves */
            copy_parts(job, done, buffer, (size_t)moved < piece ? (size_t)moved : piece);
        done += (size_t)moved;
        if ((size_t)moved != piece)
            break;
    } while (done < total && (job->writes || job->fills));
    return (ssize_t)done;
}

ssize_t preload_bounce(const transfer *job)
{
    size_t total = 0;
    for (size_t i = 0; i < job->part_count; i++)
        if (__builtin_add_overflow(total, job->parts[i].iov_len, &total) || total > SSIZE_MAX) {
            errno = EINVAL;
            return -1;
        }
    char *buffer = atomic_exchange(&spare_buffer, NULL);
    if (!buffer)
        buffer = NEXT(mmap)(NULL, BOUNCE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (buffer == MAP_FAILED)
        return -1;
    const ssize_t result = move_pieces(job, buffer, total);
    if ((buffer = atomic_exchange(&spare_buffer, buffer)))
        NEXT(munmap)(buffer, BOUNCE_BYTES);
    return result;
}
