/* The file store's read and write: which way each byte goes, by the rules in file.h. */
#include "file.h"

#include <fcntl.h>

/* So that a process can still map about as many files as it may open. */
enum { UC_MOST_SECOND_DESCRIPTORS = 32 };

static _Atomic uint32_t uc_second_descriptors;

/* The caller has closed the gate. Returns whether the file has a buffered_fd. */
static bool uc_file_open_buffered(uc_file *file)
{
    if (file->buffered_fd >= 0)
        return true;
    const int fd =
        uc_second_descriptors++ < UC_MOST_SECOND_DESCRIPTORS ? uc_os_reopen(file->fd, file->access) : -EMFILE;
    if (fd < 0) {
        uc_second_descriptors--;
        return false;
    }
    uc_os_stop_readahead(fd);
    file->buffered_fd = fd;
    return true;
}

void uc_file_close_buffered(uc_file *file)
{
    if (file->buffered_fd < 0 || file->buffered_fd == file->fd)
        return;
    uc_os_close(file->buffered_fd);
    uc_second_descriptors--;
}

/* The caller has closed the gate, so a buffered write can follow anywhere. Without a second descriptor, it has
 * taken the flag off the first. */
static void uc_file_note_no_direct_io(uc_file *file, const char *why)
{
    pthread_mutex_lock(&file->mutex);
    if (file->buffered_fd < 0)
        file->buffered_fd = file->fd;
    file->direct = false;
    uc_file_explain(file, UCACHE_NO_DIRECT_IO, why);
    pthread_mutex_unlock(&file->mutex);
}

static int uc_file_give_up_direct_io(uc_file *file)
{
    uc_write_gate_close(&file->gate);
    const int error = file->buffered_fd < 0 ? uc_os_set_flags(file->fd, 0) : 0;
    if (!error && file->direct)
        uc_file_note_no_direct_io(file, "the file system refused it in use");
    uc_write_gate_open(&file->gate);
    return error;
}

/* The caller has closed the gate, so no other write can find the flag missing. A read is right either way. */
static ssize_t uc_file_move_without_flag(uc_file *file, ucache_op op, char *buffer, size_t bytes,
                                         uint64_t position)
{
    const int error = uc_os_set_flags(file->fd, 0);
    if (error)
        return error;
    const ssize_t moved = uc_os_transfer(file->fd, op, buffer, bytes, position);
    if (uc_os_set_flags(file->fd, O_DIRECT))
        uc_file_note_no_direct_io(file, "the file system refused O_DIRECT in use");
    return moved;
}

static ssize_t uc_file_move_buffered(uc_file *file, ucache_op op, char *buffer, size_t bytes, uint64_t offset)
{
    const uint64_t position = file->offset + offset;
    if (!file->direct || (file->part && file->buffered_fd >= 0)) /* a part's edges need no gate (F4) */
        return uc_os_transfer(file->buffered_fd, op, buffer, bytes, position);
    uc_write_gate_close(&file->gate);
    const ssize_t moved = uc_file_open_buffered(file)
                              ? uc_os_transfer(file->buffered_fd, op, buffer, bytes, position)
                              : uc_file_move_without_flag(file, op, buffer, bytes, position);
    uc_write_gate_open(&file->gate);
    return moved;
}

static ssize_t uc_file_move_direct_or_fall_back(uc_file *file, ucache_op op, char *buffer, size_t bytes,
                                                uint64_t offset)
{
    const bool writes = op == UCACHE_OP_WRITE;
    if (writes)
        uc_write_gate_enter(&file->gate);
    /* Asked again inside the gate: a shrink may have made these bytes the ragged end. */
    const bool direct = file->direct && (!writes || offset + bytes <= uc_file_direct_writes(file).to);
    const ssize_t moved = direct ? uc_file_move_direct(file, op, buffer, bytes, offset) : 0;
    if (writes)
        uc_write_gate_leave(&file->gate);
    if (direct && moved != -EINVAL)
        return moved;
    const int error = direct ? uc_file_give_up_direct_io(file) : 0;
    return error ? error : uc_file_move_buffered(file, op, buffer, bytes, offset);
}

uc_file_range uc_file_direct_writes(const uc_file *file)
{
    const uint64_t bytes = file->bytes;
    if (!file->part)
        return (uc_file_range){0, file->device ? bytes : uc_round_down(bytes, file->alignment)};
    const uint64_t from = uc_round_up(file->offset, file->folio_bytes);
    const uint64_t to = uc_round_down(file->offset + bytes, file->folio_bytes);
    return from < to ? (uc_file_range){from - file->offset, to - file->offset} : (uc_file_range){bytes, bytes};
}

/* Cuts *bytes to what can go one way, and returns whether that is the direct one. */
static bool uc_file_choose_way(const uc_file *file, ucache_op op, const char *buffer, size_t *bytes,
                               uint64_t offset)
{
    if (!file->direct)
        return false;
    if (op == UCACHE_OP_WRITE) {
        const uc_file_range direct = uc_file_direct_writes(file);
        if (offset >= direct.to)
            return false;
        *bytes = uc_min(*bytes, (offset < direct.from ? direct.from : direct.to) - offset);
        if (offset < direct.from)
            return false;
    }
    *bytes = uc_file_direct_step(file, buffer, *bytes, offset);
    return true;
}

/* Comes back short only if the kernel does, or if a later step fails. */
static ssize_t uc_file_transfer(uc_file *file, ucache_op op, char *buffer, size_t bytes, uint64_t offset)
{
    size_t done = 0;
    while (done < bytes) {
        size_t step = bytes - done;
        const ssize_t moved =
            uc_file_choose_way(file, op, buffer + done, &step, offset + done)
                ? uc_file_move_direct_or_fall_back(file, op, buffer + done, step, offset + done)
                : uc_file_move_buffered(file, op, buffer + done, step, offset + done);
        if (moved < 0)
            return done ? (ssize_t)done : moved;
        done += (size_t)moved;
        if ((size_t)moved < step)
            break;
    }
    return (ssize_t)done;
}

ssize_t uc_file_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    return uc_file_transfer(context, UCACHE_OP_READ, buffer, bytes, offset);
}

ssize_t uc_file_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    const int error = uc_file_begin_write(context, offset + bytes);
    return error ? error : uc_file_transfer(context, UCACHE_OP_WRITE, (char *)buffer, bytes, offset);
}
