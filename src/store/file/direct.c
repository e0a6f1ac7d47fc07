/* Direct transfers of any bytes, to or from any memory. What is not aligned goes through a bounce buffer. */
#include "file.h"

enum { UC_STACK_BOUNCE_ALIGNMENT = 4 * UC_KIB, UC_STACK_BOUNCE_BYTES = 8 * UC_KIB, UC_BOUNCE_BYTES = UC_MIB };

/* The whole sectors around a caller's bytes. */
typedef struct uc_bounce {
    char *memory;
    uint64_t start; /* in the file */
    size_t bytes;
    size_t head, end; /* where the caller's bytes lie in it */
} uc_bounce;

bool uc_file_is_aligned(const uc_file *file, const void *memory, size_t bytes, uint64_t offset)
{
    return !((uintptr_t)memory % uc_os_page_size()) &&
           !((bytes | (file->offset + offset)) % file->sector_bytes);
}

static ssize_t uc_direct_call(const uc_file *file, ucache_op op, char *memory, size_t bytes, uint64_t position)
{
    if (file->needs_present_memory)
        uc_os_fault_in(op, memory, bytes);
    return uc_os_transfer(file->fd, op, memory, bytes, position);
}

/* Moves the bounce's sectors from `from` to `to`, and returns how far it got. It stops at `enough`, since the
 * file may end there, inside a sector. A call from such a place can be refused instead of moving nothing. */
static ssize_t uc_bounce_move(const uc_file *file, ucache_op op, const uc_bounce *bounce, size_t from,
                              size_t to, size_t enough)
{
    while (from < enough) {
        const ssize_t moved = uc_direct_call(file, op, bounce->memory + from, to - from, bounce->start + from);
        if (!moved || (moved == -EINVAL && from % file->sector_bytes))
            break;
        if (moved < 0)
            return moved;
        from += (size_t)moved;
    }
    return (ssize_t)from;
}

static ssize_t uc_bounce_callers_share(const uc_bounce *bounce, ssize_t reached)
{
    return reached < 0 ? reached
                       : (ssize_t)(uc_max(uc_min((uint64_t)reached, bounce->end), bounce->head) - bounce->head);
}

static ssize_t uc_bounce_read(const uc_file *file, const uc_bounce *bounce, char *buffer)
{
    const ssize_t moved = uc_bounce_callers_share(
        bounce, uc_bounce_move(file, UCACHE_OP_READ, bounce, 0, bounce->bytes, bounce->end));
    if (moved > 0)
        memcpy(buffer, bounce->memory + bounce->head, (size_t)moved);
    return moved;
}

static int uc_bounce_fetch_sector(const uc_file *file, const uc_bounce *bounce, size_t from)
{
    const size_t to = from + file->sector_bytes;
    const ssize_t reached = uc_bounce_move(file, UCACHE_OP_READ, bounce, from, to, to);
    if (reached < 0)
        return (int)reached;
    return (size_t)reached == to ? 0 : UCACHE_FAIL(-EIO, "the file was cut short from outside");
}

static ssize_t uc_bounce_write(const uc_file *file, const uc_bounce *bounce, const char *buffer)
{
    const size_t last = bounce->bytes - file->sector_bytes;
    int error = bounce->head ? uc_bounce_fetch_sector(file, bounce, 0) : 0;
    if (!error && bounce->end < bounce->bytes && (last || !bounce->head))
        error = uc_bounce_fetch_sector(file, bounce, last);
    if (error)
        return error;
    memcpy(bounce->memory + bounce->head, buffer, bounce->end - bounce->head);
    return uc_bounce_callers_share(
        bounce, uc_bounce_move(file, UCACHE_OP_WRITE, bounce, 0, bounce->bytes, bounce->bytes));
}

/* Writes never overlap, so only two that each change a part of a sector can meet in it. */
static ssize_t uc_bounce_transfer(uc_file *file, ucache_op op, const uc_bounce *bounce, char *buffer)
{
    if (op == UCACHE_OP_READ)
        return uc_bounce_read(file, bounce, buffer);
    if (!bounce->head && bounce->end == bounce->bytes)
        return uc_bounce_write(file, bounce, buffer);
    pthread_mutex_lock(&file->partial_sector_mutex);
    const ssize_t moved = uc_bounce_write(file, bounce, buffer);
    pthread_mutex_unlock(&file->partial_sector_mutex);
    return moved;
}

/* Not inlined, so that aligned transfers do not pay for its stack. */
static __attribute__((noinline)) ssize_t uc_bounce_on_stack(uc_file *file, ucache_op op, uc_bounce bounce,
                                                            char *buffer)
{
    _Alignas(UC_STACK_BOUNCE_ALIGNMENT) char memory[UC_STACK_BOUNCE_BYTES];
    bounce.memory = memory;
    return uc_bounce_transfer(file, op, &bounce, buffer);
}

/* Not malloc: a transfer may run in a signal handler. */
static ssize_t uc_bounce_in_mapping(uc_file *file, ucache_op op, uc_bounce bounce, char *buffer)
{
    const size_t mapped_bytes = uc_round_up(bounce.bytes, uc_os_page_size());
    const int error = uc_os_reserve_table(mapped_bytes, &bounce.memory);
    const ssize_t moved = error ? error : uc_bounce_transfer(file, op, &bounce, buffer);
    uc_os_unreserve(bounce.memory, mapped_bytes);
    return moved;
}

size_t uc_file_direct_step(const uc_file *file, const void *buffer, size_t bytes, uint64_t offset)
{
    if (uc_file_is_aligned(file, buffer, bytes, offset))
        return bytes;
    const size_t whole = uc_round_down(bytes, file->alignment);
    if (bytes > UC_STACK_BOUNCE_BYTES && whole && uc_file_is_aligned(file, buffer, whole, offset))
        return whole;
    return uc_min(bytes,
                  UC_BOUNCE_BYTES - (file->offset + offset) % uc_min(file->sector_bytes, UC_BOUNCE_BYTES));
}

ssize_t uc_file_move_direct(uc_file *file, ucache_op op, char *buffer, size_t bytes, uint64_t offset)
{
    const uint64_t position = file->offset + offset;
    if (uc_file_is_aligned(file, buffer, bytes, offset))
        return uc_direct_call(file, op, buffer, bytes, position);
    const size_t head = position % file->sector_bytes;
    const uc_bounce bounce = {.start = position - head,
                              .bytes = uc_round_up(head + bytes, file->sector_bytes),
                              .head = head,
                              .end = head + bytes};
    return bounce.bytes <= UC_STACK_BOUNCE_BYTES && file->sector_bytes <= UC_STACK_BOUNCE_ALIGNMENT
               ? uc_bounce_on_stack(file, op, bounce, buffer)
               : uc_bounce_in_mapping(file, op, bounce, buffer);
}
