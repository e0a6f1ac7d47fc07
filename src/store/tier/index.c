/* A tier's file and its index. The first user loads the index into shared memory, later ones attach it, and any
 * of them writes its changed pages back. */
#include "tier.h"

#include <stdlib.h>

#define UCACHE_TIER_MAGIC "uctier\r\n"

enum {
    UC_TIER_FORMAT = 1,
    UC_TIER_DEFAULT_BYTES = 1024 * UC_MIB,
    UC_TIER_PAGE_ENTRIES = UC_TIER_BLOCK_BYTES / sizeof(uc_tier_entry),
    UC_TIER_DATA_ALIGNMENT = 64 * UC_KIB,
    UC_TIER_BLANK_BYTES = UC_MIB, /* past the signature of any file system or partition table */
    UC_TIER_LOCK_WAIT_MS = 1000,
    UC_TIER_ATTACH_TRIES = 20
};

typedef struct uc_tier_header {
    char magic[8];
    uint64_t format;
    uint64_t sets;
    uint64_t salt;
    uint64_t segment; /* these two mean something only while the file has users */
    uint64_t nonce;
    uint64_t checksum;
} uc_tier_header;

bool uc_tier_index_lock(uc_tier_index *index)
{
    const uint64_t deadline_ns = uc_os_now_ns() + UC_TIER_LOCK_WAIT_MS * (uint64_t)UC_MILLISECOND;
    for (;;) {
        pthread_mutex_lock(&index->lock_mutex);
        const int error = uc_os_take_lock(index->fd, UC_TIER_LOCK_FILE, true);
        if (!error)
            return true;
        pthread_mutex_unlock(&index->lock_mutex);
        if (error != -EAGAIN || uc_os_now_ns() > deadline_ns)
            return false;
        uc_os_sleep(100 * UC_MICROSECOND);
    }
}

void uc_tier_index_unlock(uc_tier_index *index)
{
    uc_os_drop_lock(index->fd, UC_TIER_LOCK_FILE);
    pthread_mutex_unlock(&index->lock_mutex);
}

static void uc_tier_index_note_change(uc_tier_index *index, const uc_tier_entry *entry)
{
    index->changes[(entry - index->records) / UC_TIER_PAGE_ENTRIES]++;
}

void uc_tier_index_put(uc_tier_index *index, uc_tier_entry *entry, uint64_t tag, uint64_t value)
{
    entry->tag = 0;
    entry->value = value;
    entry->tag = tag;
    uc_tier_index_note_change(index, entry);
}

/* The page counts as changed even if the tag is not there: whoever removed it may have died before saying so,
 * and the file would keep it. */
void uc_tier_index_remove(uc_tier_index *index, uc_tier_entry *ways, uint64_t tag)
{
    for (size_t way = 0; way < UC_TIER_WAYS; way++) {
        uint64_t expected = tag;
        if (ways[way].tag == tag)
            atomic_compare_exchange_strong(&ways[way].tag, &expected, 0);
    }
    uc_tier_index_note_change(index, ways);
}

/* What lies past the end of the file is left as it is in `buffer`. */
static int uc_tier_index_move(const uc_tier_index *index, ucache_op op, void *buffer, size_t bytes,
                              uint64_t offset)
{
    if (op == UCACHE_OP_WRITE && offset + bytes > uc_os_file_size_limit())
        return -EFBIG;
    for (size_t done = 0; done < bytes;) {
        const ssize_t moved = uc_os_transfer(index->fd, op, (char *)buffer + done, bytes - done, offset + done);
        if (moved <= 0)
            return moved || op == UCACHE_OP_READ ? (int)moved : -EIO;
        done += (size_t)moved;
    }
    return 0;
}

int uc_tier_index_save(uc_tier_index *index)
{
    /* Pages in a file that was cut short, and so has no header, would make it look like somebody's data. */
    uint64_t length = 0;
    if (uc_os_length(index->fd, &length) || length < index->data_offset)
        return -EIO;
    for (uint64_t page = 0; page < index->pages; page++) {
        const uint32_t changes = index->changes[page];
        if (changes == index->saved[page])
            continue;
        uint64_t copy[UC_TIER_PAGE_ENTRIES][2];
        const uc_tier_entry *const entries = &index->records[page * UC_TIER_PAGE_ENTRIES];
        for (size_t i = 0; i < UC_TIER_PAGE_ENTRIES; i++) {
            copy[i][0] = entries[i].tag;
            copy[i][1] = entries[i].value;
        }
        const int error =
            uc_tier_index_move(index, UCACHE_OP_WRITE, copy, sizeof copy, (1 + page) * UC_TIER_BLOCK_BYTES);
        if (error)
            return error;
        index->saved[page] = changes;
    }
    return 0;
}

/* Odd, so that blocks a power of two apart do not crowd into a few sets. */
static uint64_t uc_tier_sets_in(uint64_t bytes)
{
    const uint64_t fixed_bytes =
        UC_TIER_BLOCK_BYTES + UC_TIER_RECORDS * sizeof(uc_tier_entry) + UC_TIER_DATA_ALIGNMENT;
    return ((bytes - fixed_bytes) / (UC_TIER_WAYS * (UC_TIER_BLOCK_BYTES + sizeof(uc_tier_entry))) - 1) | 1;
}

/* Returns the size of the segment. */
static size_t uc_tier_index_measure(uc_tier_index *index, const uc_tier_header *header)
{
    const uint64_t slots = header->sets * UC_TIER_WAYS;
    index->sets = header->sets;
    index->salt = header->salt;
    index->pages = uc_divide_up(UC_TIER_RECORDS + slots, UC_TIER_PAGE_ENTRIES);
    index->data_offset = uc_round_up((1 + index->pages) * UC_TIER_BLOCK_BYTES, UC_TIER_DATA_ALIGNMENT);
    return (1 + index->pages) * UC_TIER_BLOCK_BYTES + (2 * index->pages + slots) * sizeof(uint32_t) + slots;
}

static void uc_tier_index_lay_out(uc_tier_index *index, void *segment)
{
    index->shared = segment;
    index->records = (uc_tier_entry *)segment + UC_TIER_PAGE_ENTRIES;
    index->entries = index->records + UC_TIER_RECORDS;
    index->changes = (void *)(index->records + index->pages * UC_TIER_PAGE_ENTRIES);
    index->saved = index->changes + index->pages;
    index->ghosts = index->saved + index->pages;
    index->heat = (void *)(index->ghosts + index->sets * UC_TIER_WAYS);
}

static uint64_t uc_tier_header_checksum(const uc_tier_header *header)
{
    return XXH3_64bits(header, offsetof(uc_tier_header, checksum));
}

static bool uc_tier_header_is_sound(const uc_tier_header *header)
{
    return header->checksum == uc_tier_header_checksum(header) && header->sets &&
           header->sets <= uc_tier_sets_in(UCACHE_TIER_MOST_BYTES);
}

static int uc_tier_header_write(const uc_tier_index *index, uc_tier_header *header)
{
    header->checksum = uc_tier_header_checksum(header);
    return uc_tier_index_move(index, UCACHE_OP_WRITE, header, sizeof *header, 0);
}

static bool uc_tier_device_is_blank(const uc_tier_index *index)
{
    char *const start = uc_os_allocate(UC_TIER_BLANK_BYTES);
    const bool blank = start && !uc_tier_index_move(index, UCACHE_OP_READ, start, UC_TIER_BLANK_BYTES, 0) &&
                       !start[0] && !memcmp(start, start + 1, UC_TIER_BLANK_BYTES - 1);
    free(start);
    return blank;
}

/* Refuses whatever may be somebody's data. */
static int uc_tier_header_read(const uc_tier_index *index, bool device, uc_tier_header *header,
                               uint64_t *length)
{
    *header = (uc_tier_header){0};
    int error = uc_os_length(index->fd, length);
    if (error || (error = uc_tier_index_move(index, UCACHE_OP_READ, header, sizeof *header, 0)))
        return UCACHE_FAIL(error, "%s", strerror(-error));
    if (memcmp(header->magic, UCACHE_TIER_MAGIC, sizeof header->magic) != 0) {
        if (device ? uc_tier_device_is_blank(index) : !*length)
            return 0;
        return UCACHE_FAIL(-EEXIST, "it holds something else; to use it, %s",
                           device ? "zero its first MiB" : "remove it");
    }
    if (header->format != UC_TIER_FORMAT)
        return UCACHE_FAIL(-ENOTSUP, "it has format %" PRIu64 ", and ucache %s knows only %d", header->format,
                           UCACHE_VERSION, UC_TIER_FORMAT);
    return 0;
}

/* A new salt cuts every old record off, so nothing has to be erased before the header is written. */
static int uc_tier_index_create(uc_tier_index *index, uc_tier_header *header, uint64_t bytes,
                                uint64_t device_bytes)
{
    const bool sound = uc_tier_header_is_sound(header);
    const uint64_t default_bytes = device_bytes ? device_bytes : UC_TIER_DEFAULT_BYTES;
    const uint64_t sets = sound && !bytes
                              ? header->sets
                              : uc_tier_sets_in(uc_min(bytes ? bytes : default_bytes, UCACHE_TIER_MOST_BYTES));
    const bool kept = sound && sets == header->sets;
    if (!kept) {
        *header = (uc_tier_header){.format = UC_TIER_FORMAT, .sets = sets, .salt = uc_os_unique_number()};
        memcpy(header->magic, UCACHE_TIER_MAGIC, sizeof header->magic);
    }
    const size_t segment_bytes = uc_tier_index_measure(index, header);
    const uint64_t end = uc_tier_slot_offset(index, 0, UC_TIER_WAYS);
    if (device_bytes && end > device_bytes)
        return UCACHE_FAIL(-ENOSPC, "the device has only %" PRIu64 " bytes", device_bytes);
    if (segment_bytes > uc_os_memory_limit() / 4)
        return UCACHE_FAIL(-ENOMEM, "its index would take over a quarter of memory; make it smaller");
    void *segment = NULL;
    const int id = uc_os_create_segment(segment_bytes, &segment);
    if (id < 0)
        return UCACHE_FAIL(id, "no shared memory for its index: %s; see kernel.shmmax", strerror(-id));
    uc_tier_index_lay_out(index, segment);
    header->segment = (uint64_t)id;
    header->nonce = index->shared->nonce = uc_os_unique_number();
    int error = uc_tier_header_write(index, header);
    if (!error && !device_bytes && (error = uc_os_set_aside(index->fd, end)))
        uc_os_truncate(index->fd, sizeof *header); /* gives back what it got of a full disk */
    if (!error && kept)
        error = uc_tier_index_move(index, UCACHE_OP_READ, index->records, index->pages * UC_TIER_BLOCK_BYTES,
                                   UC_TIER_BLOCK_BYTES);
    for (uint64_t page = 0; !kept && page < index->pages; page++)
        index->changes[page]++;
    return error ? UCACHE_FAIL(error, "%s", strerror(-error)) : 0;
}

static bool uc_tier_index_attach(uc_tier_index *index, const uc_tier_header *header)
{
    void *segment = NULL;
    if (!uc_tier_header_is_sound(header) ||
        uc_os_attach_segment((int)header->segment, uc_tier_index_measure(index, header), &segment))
        return false;
    if (((const uc_tier_shared *)segment)->nonce != header->nonce) {
        uc_os_detach_segment(segment);
        return false;
    }
    uc_tier_index_lay_out(index, segment);
    return true;
}

static int uc_tier_index_enter(uc_tier_index *index, uint64_t bytes, bool device)
{
    uc_tier_header header;
    uint64_t length = 0;
    const int error = uc_tier_header_read(index, device, &header, &length);
    if (error)
        return error;
    if (device && length < UC_TIER_LEAST_BYTES)
        return UCACHE_FAIL(-ENOSPC, "the device has only %" PRIu64 " bytes", length);
    /* A dying process loses its memory a moment before its locks. */
    for (uint32_t tries = 0; tries < UC_TIER_ATTACH_TRIES; tries++) {
        if (!uc_os_others_hold_lock(index->fd, UC_TIER_LOCK_USERS))
            return uc_tier_index_create(index, &header, bytes, device ? length : 0);
        if (uc_tier_index_attach(index, &header))
            return 0;
        uc_os_sleep(10 * UC_MILLISECOND);
    }
    return UCACHE_FAIL(-EBUSY, "its users' index is out of reach; are they in another IPC namespace?");
}

int uc_tier_index_open(uc_tier_index *index, const ucache_tier_config *config)
{
    struct stat status = {0};
    index->fd = uc_os_open_private(config->path);
    int error = index->fd < 0 ? index->fd : uc_os_stat(index->fd, &status);
    if (error)
        return UCACHE_FAIL(error, "%s", strerror(-error));
    const bool device = S_ISBLK(status.st_mode);
    if (!device && !S_ISREG(status.st_mode))
        return UCACHE_FAIL(-EINVAL, "it is not a regular file or a block device");
    if (!uc_os_is_private(&status))
        return UCACHE_FAIL(-EACCES, "it must belong to this user, with mode 0600");
    char holder[600];
    if (device && uc_os_device_holder(status.st_rdev, holder, sizeof holder))
        return UCACHE_FAIL(-EBUSY, "%s", holder);
    if (!uc_tier_index_lock(index))
        return UCACHE_FAIL(-EBUSY, "it cannot be locked; is one of its users stopped?");
    error = uc_tier_index_enter(index, config->bytes, device);
    if (!error && (error = uc_os_take_lock(index->fd, UC_TIER_LOCK_USERS, false)))
        ucache_set_error(error, "it cannot be locked: %s", strerror(-error));
    uc_tier_index_unlock(index);
    return error;
}

void uc_tier_index_close(uc_tier_index *index)
{
    if (index->fd >= 0) {
        uc_os_unlock_file(index->fd);
        uc_os_close(index->fd);
    }
    uc_os_detach_segment(index->shared);
    index->fd = -1;
    index->shared = NULL;
}
