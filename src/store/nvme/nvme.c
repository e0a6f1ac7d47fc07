/* The NVMe store's table: cuts requests into commands, and sees each command to its end. */
#include "nvme.h"

#include <stdlib.h>

enum { UC_NVME_STEP = 16, UC_NVME_POLL_MS = 50 };

/* Lives in a request's scratch words. Only the submitting thread touches it. */
typedef struct uc_nvme_progress {
    uint32_t pending; /* commands, and one more while the request is still being cut */
    int32_t result;   /* of the first command that failed */
    uint64_t failed_block;
    uint32_t failed_block_count;
} uc_nvme_progress;

_Static_assert(sizeof(uc_nvme_progress) <= sizeof((ucache_io *)0)->scratch, "progress fits in a request");

/* Commands on their way to the thread's ring. */
typedef struct uc_nvme_sender {
    uc_queue_kind queue;
    size_t count;
    uc_nvme_command commands[UC_NVME_STEP];
} uc_nvme_sender;

static uc_nvme_opcode uc_nvme_opcode_of(const ucache_io *request)
{
    return request->op == UCACHE_OP_READ ? UC_NVME_READ : UC_NVME_WRITE;
}

/* Adds to the count of what the request waits for, and finishes it at zero. */
static void uc_nvme_advance(ucache_io *request, int32_t change, const uc_nvme_command *command, int32_t result)
{
    uc_nvme_progress progress;
    memcpy(&progress, request->scratch, sizeof progress);
    if (result && !progress.result)
        progress = (uc_nvme_progress){progress.pending, result, command->block, command->block_count};
    progress.pending += (uint32_t)change;
    memcpy(request->scratch, &progress, sizeof progress);
    if (progress.pending)
        return;
    const int error = progress.result ? uc_nvme_fail(uc_nvme_opcode_of(request), progress.failed_block,
                                                     progress.failed_block_count, progress.result)
                                      : 0;
    request->done(request, error ? error : (ssize_t)request->bytes, error ? ucache_last_error() : NULL);
}

static void uc_nvme_transfer_done(const uc_nvme_command *command, int32_t result)
{
    uc_nvme_advance(command->owner, -1, command, result ? uc_nvme_retry(command->device, command, result) : 0);
}

/* Every command gets a result: one that no ring will take gets the refusal, and so goes by ioctl. */
static void uc_nvme_send(uc_nvme_sender *sender, bool wait)
{
    for (size_t sent = 0; sent < sender->count;) {
        const uc_nvme_command *const next = &sender->commands[sent];
        const ssize_t taken = uc_queue_submit_commands(sender->queue, next, sender->count - sent, wait);
        if (taken == -ENOSPC) {
            uc_queue_poll(UC_NVME_POLL_MS);
        } else if (taken > 0) {
            sent += (size_t)taken;
        } else {
            next->done(next, taken ? (int32_t)taken : -EAGAIN);
            sent++;
        }
    }
    sender->count = 0;
}

/* Gives a command as much of the request's memory as fits in `limit`, from `skip` bytes into `*part`. The
 * kernel counts the OS pages that a command touches, so a piece that starts inside one gets less. */
static void uc_nvme_take_memory(const uc_nvme *nvme, uc_nvme_command *command, const struct iovec **part,
                                size_t *skip, uint64_t limit)
{
    const struct iovec *const first = *part;
    char *const start = (char *)first->iov_base + *skip;
    const uint64_t lost = uc_round_up((uintptr_t)start % uc_os_page_size(), nvme->block_bytes);
    limit = uc_min(limit, uc_max(nvme->max_transfer_bytes - lost, nvme->block_bytes));
    size_t bytes = 0;
    while (!*skip && bytes < limit && (*part)->iov_len <= limit - bytes)
        bytes += (*part)++->iov_len;
    if (*part - first > 1) {
        command->parts = first;
        command->part_count = (uint32_t)(*part - first);
    } else if (*part == first) {
        bytes = uc_min(first->iov_len - *skip, limit);
        *skip = (*skip + bytes) % first->iov_len;
        *part += !*skip;
    }
    command->piece = (struct iovec){start, bytes};
    command->block_count = (uint32_t)(bytes / nvme->block_bytes);
}

/* The node reaches the whole namespace, and root may write through any descriptor of it, so these checks are
 * all that there is. A request may reach to the end of the last block. */
static int uc_nvme_check(uc_nvme *nvme, const ucache_io *request)
{
    const uint64_t end = uc_round_up(nvme->bytes, nvme->block_bytes);
    uint64_t unaligned = request->offset, bytes = 0;
    for (uint32_t i = 0; i < request->part_count; bytes += request->parts[i++].iov_len)
        unaligned |= request->parts[i].iov_len ? request->parts[i].iov_len : 1;
    if (request->op != UCACHE_OP_READ && nvme->read_only)
        return UCACHE_FAIL(-EROFS, "it is open with UCACHE_READ_ONLY");
    if (request->offset > end || request->bytes > end - request->offset)
        return UCACHE_FAIL(-ERANGE, "%zu bytes at offset %" PRIu64 " reach past its end", request->bytes,
                           request->offset);
    if (unaligned % nvme->block_bytes || bytes != request->bytes)
        return UCACHE_FAIL(-EINVAL, "a transfer must be whole blocks of %" PRIu32 " bytes", nvme->block_bytes);
    return nvme->is_file ? uc_extents_check_transfer(nvme, request) : 0;
}

/* A command ends at the end of an extent and at the transfer limit. */
static void uc_nvme_cut(uc_nvme *nvme, ucache_io *request, uc_nvme_sender *sender)
{
    const int error = uc_nvme_check(nvme, request);
    if (error) {
        request->done(request, error, ucache_last_error());
        return;
    }
    memset(request->scratch, 0, sizeof request->scratch);
    uc_nvme_advance(request, 1, NULL, 0);
    const struct iovec *part = request->parts;
    size_t skip = 0;
    for (size_t cut = 0; cut < request->bytes;) {
        if (sender->count == UC_NVME_STEP)
            uc_nvme_send(sender, false);
        uint64_t limit = request->bytes - cut;
        const uint64_t place = uc_extents_find(nvme, request->offset + cut, &limit);
        uc_nvme_command *const command = &sender->commands[sender->count++];
        *command = (uc_nvme_command){.fd = nvme->fd,
                                     .namespace_id = nvme->namespace_id,
                                     .opcode = uc_nvme_opcode_of(request),
                                     .block = place / nvme->block_bytes,
                                     .done = uc_nvme_transfer_done,
                                     .device = nvme,
                                     .owner = request};
        uc_nvme_take_memory(nvme, command, &part, &skip, limit);
        cut += command->piece.iov_len;
        uc_nvme_advance(request, 1, NULL, 0);
    }
    uc_nvme_advance(request, -1, NULL, 0);
}

static size_t uc_nvme_start(uc_nvme *nvme, ucache_io *const *requests, size_t count, bool wait)
{
    uc_nvme_sender sender;
    sender.queue = nvme->queue;
    sender.count = 0;
    for (size_t i = 0; i < count; i++)
        uc_nvme_cut(nvme, requests[i], &sender);
    uc_nvme_send(&sender, wait);
    return count;
}

/* The ragged end is left to read and write. */
static size_t uc_nvme_submit(void *context, ucache_io *const *requests, size_t count)
{
    size_t whole = 0;
    while (whole < count && requests[whole]->bytes % uc_os_page_size() == 0)
        whole++;
    return uc_nvme_start(context, requests, whole, false);
}

static void uc_nvme_poll(void *context, uint32_t timeout_ms)
{
    (void)context;
    uc_queue_poll(timeout_ms);
}

typedef struct uc_nvme_outcome {
    bool done;
    ssize_t result;
    char cause[256]; /* the thread's message may change before the waiter looks */
} uc_nvme_outcome;

static void uc_nvme_note_request(ucache_io *request, ssize_t result, const char *cause)
{
    uc_nvme_outcome *const outcome = request->owner;
    outcome->done = true;
    outcome->result = result;
    if (cause)
        *stpncpy(outcome->cause, cause, sizeof outcome->cause - 1) = '\0';
}

static void uc_nvme_note_command(const uc_nvme_command *command, int32_t result)
{
    uc_nvme_outcome *const outcome = command->owner;
    outcome->done = true;
    outcome->result = result;
}

static ssize_t uc_nvme_await(const uc_nvme_outcome *outcome)
{
    while (!outcome->done)
        uc_queue_poll(UC_NVME_POLL_MS);
    return outcome->result;
}

static int uc_nvme_move_blocks(uc_nvme *nvme, ucache_op op, void *buffer, size_t bytes, uint64_t offset)
{
    uc_nvme_outcome outcome;
    outcome.done = false;
    const struct iovec part = {buffer, bytes};
    ucache_io request = {.op = op,
                         .part_count = bytes != 0,
                         .parts = &part,
                         .offset = offset,
                         .bytes = bytes,
                         .done = uc_nvme_note_request,
                         .owner = &outcome};
    ucache_io *const requests[] = {&request};
    uc_nvme_start(nvme, requests, 1, true);
    const ssize_t result = uc_nvme_await(&outcome);
    return result < 0 ? UCACHE_FAIL((int)result, "%s", outcome.cause) : 0;
}

/* The part of a last block goes through a spare one. The mutex also keeps out a resize, in which the file
 * system rewrites the end of the file from its own copy. */
static int uc_nvme_move_ragged(uc_nvme *nvme, ucache_op op, char *buffer, size_t bytes, uint64_t offset)
{
    const size_t rest = bytes % nvme->block_bytes, whole = bytes - rest;
    pthread_mutex_lock(&nvme->mutex);
    int error = uc_nvme_move_blocks(nvme, op, buffer, whole, offset);
    if (!error && rest)
        error = uc_nvme_move_blocks(nvme, UCACHE_OP_READ, nvme->spare_block, nvme->block_bytes, offset + whole);
    if (!error && rest && op == UCACHE_OP_READ) {
        memcpy(buffer + whole, nvme->spare_block, rest);
    } else if (!error && rest) {
        memcpy(nvme->spare_block, buffer + whole, rest);
        error = uc_nvme_move_blocks(nvme, op, nvme->spare_block, nvme->block_bytes, offset + whole);
    }
    pthread_mutex_unlock(&nvme->mutex);
    return error;
}

static ssize_t uc_nvme_move(uc_nvme *nvme, ucache_op op, void *buffer, size_t bytes, uint64_t offset)
{
    const int error = bytes % uc_os_page_size() ? uc_nvme_move_ragged(nvme, op, buffer, bytes, offset)
                                                : uc_nvme_move_blocks(nvme, op, buffer, bytes, offset);
    return error ? error : (ssize_t)bytes;
}

static ssize_t uc_nvme_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    return uc_nvme_move(context, UCACHE_OP_READ, buffer, bytes, offset);
}

static ssize_t uc_nvme_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    return uc_nvme_move(context, UCACHE_OP_WRITE, (void *)buffer, bytes, offset);
}

/* Sends one command through a ring, and returns its first result. */
static int32_t uc_nvme_run(const uc_nvme *nvme, uc_queue_kind queue, uc_nvme_command *command)
{
    uc_nvme_outcome outcome = {0};
    command->fd = nvme->fd;
    command->namespace_id = nvme->namespace_id;
    uc_nvme_sender sender = {.queue = queue, .count = 1, .commands = {*command}};
    sender.commands[0].done = uc_nvme_note_command;
    sender.commands[0].owner = &outcome;
    uc_nvme_send(&sender, true);
    return (int32_t)uc_nvme_await(&outcome);
}

int uc_nvme_probe(const uc_nvme *nvme)
{
    uc_nvme_command read = {.opcode = UC_NVME_READ,
                            .block = nvme->volume_offset / nvme->block_bytes,
                            .block_count = 1,
                            .piece = {nvme->spare_block, nvme->block_bytes}};
    const int32_t result = uc_nvme_run(nvme, nvme->queue, &read);
    return result < 0 && result != -EAGAIN && result != -EINTR ? result : 0;
}

/* A flush can take milliseconds, so it is never polled. */
static int uc_nvme_flush(const uc_nvme *nvme)
{
    uc_nvme_command flush = {.opcode = UC_NVME_FLUSH};
    const int32_t result = uc_nvme_retry(nvme, &flush, uc_nvme_run(nvme, UC_QUEUE_NVME, &flush));
    return result ? uc_nvme_fail(UC_NVME_FLUSH, 0, 0, result) : 0;
}

static int uc_nvme_sync(void *context)
{
    uc_nvme *const nvme = context;
    if (nvme->read_only)
        return 0;
    int error = nvme->write_cache ? uc_nvme_flush(nvme) : 0;
    if (!error && nvme->is_file) {
        uc_os_touch(nvme->kernel_fd);
        pthread_mutex_lock(&nvme->mutex);
        error = uc_extents_check(nvme, 0, nvme->bytes);
        pthread_mutex_unlock(&nvme->mutex);
        if (!error)
            error = nvme->under.sync(nvme->under.context);
    }
    uc_os_drop_cached_pages(nvme->kernel_fd);
    return error;
}

static int uc_nvme_size(void *context, uint64_t *bytes)
{
    uc_nvme *const nvme = context;
    int error = 0;
    pthread_mutex_lock(&nvme->mutex);
    if (nvme->is_file && !(error = nvme->under.size(nvme->under.context, bytes)))
        error = uc_extents_follow_length(nvme, *bytes);
    *bytes = nvme->bytes;
    pthread_mutex_unlock(&nvme->mutex);
    return error;
}

static int uc_nvme_resize(void *context, uint64_t bytes)
{
    uc_nvme *const nvme = context;
    pthread_mutex_lock(&nvme->mutex);
    const int error = uc_extents_resize(nvme, bytes);
    pthread_mutex_unlock(&nvme->mutex);
    return error;
}

static size_t uc_nvme_alignment(void *context)
{
    return ((const uc_nvme *)context)->block_bytes;
}

static void uc_nvme_close(void *context)
{
    uc_nvme *const nvme = context;
    if (nvme->array && !nvme->read_only)
        uc_os_drop_cached_pages(nvme->kernel_fd);
    if (nvme->under.close)
        nvme->under.close(nvme->under.context);
    else
        uc_os_close(nvme->kernel_fd);
    uc_os_close(nvme->fd);
    uc_extents_free(nvme);
    pthread_mutex_destroy(&nvme->mutex);
    free(nvme->spare_block);
    free(nvme);
}

static void uc_nvme_describe(void *context, ucache_store_info *info)
{
    const uc_nvme *const nvme = context;
    info->engine = nvme->queue == UC_QUEUE_NVME_POLLED ? "nvme-polled" : "nvme";
    info->direct_io = true;
    info->alignment = nvme->block_bytes;
    info->max_transfer_bytes = nvme->max_transfer_bytes;
    memcpy(info->reason, nvme->reason, sizeof info->reason);
}

void uc_nvme_fill_table(uc_nvme *nvme, ucache_store *store)
{
    *store = (ucache_store){
        .name = nvme->name,
        .context = nvme,
        .size = uc_nvme_size,
        .resize = nvme->under.resize ? uc_nvme_resize : NULL,
        .alignment = uc_nvme_alignment,
        .read = uc_nvme_read,
        .write = uc_nvme_write,
        .submit = uc_nvme_submit,
        .poll = uc_nvme_poll,
        .sync = uc_nvme_sync,
        .close = uc_nvme_close,
        .describe = uc_nvme_describe,
    };
}
