/* The NVMe store: commands sent straight to a namespace, for all of it, a partition, a range or an ext4 file.
 * Each of these is a list of extents; only a file's has more than one, or ever changes. */
#ifndef UCACHE_STORE_NVME_H
#define UCACHE_STORE_NVME_H

#include "../file/file.h"

#define UCACHE_NVME_FLAGS (UCACHE_NVME | UCACHE_NVME_POLL | UCACHE_NVME_STRICT | UCACHE_NVME_EXTENTS)

#define UCACHE_NOT_ON_NVME "it is not directly on an NVMe namespace or a partition of one"

/* It ends where the next one starts. */
typedef struct uc_extent {
    _Atomic uint64_t offset;           /* in the store */
    _Atomic uint64_t namespace_offset; /* in bytes too */
} uc_extent;

/* Transfers read the list with no lock. It changes only at its end, where none of them is; when it outgrows its
 * array, the old one is kept until close. */
typedef struct uc_extent_array {
    struct uc_extent_array *older;
    size_t capacity;
    uc_extent extents[];
} uc_extent_array;

typedef struct uc_nvme {
    int fd; /* of the character node */
    uint32_t namespace_id;
    uint32_t block_bytes;
    uint32_t max_transfer_bytes;
    uint32_t retry_delays_ms[4]; /* by the delay field of a status */
    uc_queue_kind queue;
    bool write_cache;
    bool read_only;

    _Atomic uint64_t bytes; /* published after the extents that cover it */
    _Atomic size_t extent_count;
    uc_extent_array *_Atomic array;

    ucache_store under; /* the file store on the same bytes, for its locks and its length; or all zero */
    int kernel_fd;      /* the file or block device, whose pages the kernel may cache; or -1 */
    uint64_t volume_offset, volume_bytes; /* the partition, or the whole namespace */

    /* For a regular file. */
    bool is_file;
    uint64_t file_offset;
    _Atomic bool moved;
    _Atomic uint64_t check_at_ns;

    pthread_mutex_t mutex; /* for the length, and the ragged end */
    char *spare_block;
    char reason[256];
    char name[];
} uc_nvme;

/* nvme_open.c */

/* Opens the NVMe store if the path or the flags ask for it, and otherwise, or failing that, the file store. */
UCACHE_INTERNAL int uc_nvme_or_file_open(const uc_file_options *options, ucache_store *store);

/* nvme.c */

UCACHE_INTERNAL void uc_nvme_fill_table(uc_nvme *nvme, ucache_store *store);

/* Reads one block through the ring alone. Fails only if the kernel refuses. */
UCACHE_INTERNAL int uc_nvme_probe(const uc_nvme *nvme);

/* nvme_status.c */

/* Given a command's first result, repeats it as far as that is allowed, and returns the last. */
UCACHE_INTERNAL int32_t uc_nvme_retry(const uc_nvme *nvme, const uc_nvme_command *command, int32_t result);

/* Sets the thread's message for a failed command, and returns its errno. */
UCACHE_INTERNAL int uc_nvme_fail(uc_nvme_opcode opcode, uint64_t block, uint32_t block_count, int32_t result);

/* nvme_extents.c */

/* Where the byte at `offset` lies in the namespace. Cuts *bytes to what follows it there. */
UCACHE_INTERNAL uint64_t uc_extents_find(const uc_nvme *nvme, uint64_t offset, uint64_t *bytes);
UCACHE_INTERNAL int uc_extents_append(uc_nvme *nvme, uint64_t offset, uint64_t namespace_offset);
UCACHE_INTERNAL void uc_extents_free(uc_nvme *nvme);

/* Each of these sets the thread's message if it fails. The first two need the mutex. */
UCACHE_INTERNAL int uc_extents_follow_length(uc_nvme *nvme, uint64_t bytes);
UCACHE_INTERNAL int uc_extents_resize(uc_nvme *nvme, uint64_t bytes);
/* Gives -ESTALE, from then on, if the file is no longer where the list says. */
UCACHE_INTERNAL int uc_extents_check(uc_nvme *nvme, uint64_t offset, uint64_t bytes);
UCACHE_INTERNAL int uc_extents_check_transfer(uc_nvme *nvme, const ucache_io *request);

#endif
