/* The file store's read and write: which way each byte goes, by the rules in file.h. */
#include "file.h"

/* The caller holds the mutex. Every direct write has ended, so a buffered one can follow anywhere. */
static void uc_file_note_no_direct_io(uc_file *file, const char *why)
{
    file->direct = false;
    uc_file_explain(file, UCACHE_NO_DIRECT_IO, why);
}

static int uc_file_open_again(const uc_file *file)
{
    const int fd = uc_os_reopen(file->fd, file->access);
    if (fd < 0)
        return fd;
    const int error = uc_os_set_flags(fd, 0);
    if (error)
        uc_os_close(fd);
    return error ? error : fd;
}

/* Without a second descriptor, the first loses its flag, once and for good. No write is under way then, and a
 * read is right either way. The caller has closed the gate, and holds the mutex. */
static int uc_file_open_buffered(uc_file *file)
{
    const int second = uc_file_open_again(file);
    const int error = second < 0 ? uc_os_set_flags(file->fd, 0) : 0;
    if (error)
        return error;
    file->buffered_fd = second < 0 ? file->fd : second;
    if (second < 0)
        uc_file_note_no_direct_io(file, "the file cannot be opened a second time, to write its edges");
    else
        uc_os_stop_readahead(second);
    return 0;
}

/* Provides buffered_fd. With a reason, it serves every transfer from now on. */
static int uc_file_prepare_buffered(uc_file *file, const char *why_for_all)
{
    uc_write_gate_close(&file->gate);
    pthread_mutex_lock(&file->mutex);
    const int error = file->buffered_fd < 0 ? uc_file_open_buffered(file) : 0;
    if (!error && why_for_all && file->direct)
        uc_file_note_no_direct_io(file, why_for_all);
    pthread_mutex_unlock(&file->mutex);
    uc_write_gate_open(&file->gate);
    return error;
}

static ssize_t uc_file_move_buffered(uc_file *file, ucache_op op, char *buffer, size_t bytes, uint64_t offset)
{
    const int error = file->buffered_fd < 0 ? uc_file_prepare_buffered(file, NULL) : 0;
    if (error)
        return error;
    const bool alone = file->direct && !file->fixed_size; /* F3; a part's edges need no gate (F4) */
    if (alone)
        uc_write_gate_close(&file->gate);
    const ssize_t moved = uc_os_transfer(file->buffered_fd, op, buffer, bytes, file->offset + offset);
    if (alone)
        uc_write_gate_open(&file->gate);
    return moved;
}

static ssize_t uc_file_move_direct_or_fall_back(uc_file *file, ucache_op op, char *buffer, size_t bytes,
                                                uint64_t offset)
{
    if (op == UCACHE_OP_WRITE)
        uc_write_gate_enter(&file->gate);
    const ssize_t moved = file->direct ? uc_file_move_direct(file, op, buffer, bytes, offset) : -EINVAL;
    if (op == UCACHE_OP_WRITE)
        uc_write_gate_leave(&file->gate);
    if (moved != -EINVAL)
        return moved;
    const int error = uc_file_prepare_buffered(file, "the file system refused it in use");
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
