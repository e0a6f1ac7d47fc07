/* The file store: a regular file, a block device, or a part of either.
 *
 * Before a direct write the kernel writes out and drops the pieces of its cache that the write touches, and it
 * drops them again afterwards. If one was dirtied in between, it stays, with old bytes, and the next flush
 * fails. A piece can be a large folio that an outside reader brought in. Hence, while a file is direct:
 *
 * F1. Every read is direct, but for the moment in F5. The kernel writes out what is dirty first.
 * F2. Every write is direct, but for the edges in F3 and F4. A part of a sector is read, changed and written.
 * F3. A direct write of a ragged last page would change the file's length. That page is written through the
 *     kernel's cache with the gate closed, so that no direct write is under way. So is a resize inside a block.
 * F4. No gate can stop whoever writes the bytes beside a part. So wherever a folio could hold both, the part is
 *     written only through the kernel's cache, which merges the two.
 * F5. Buffered writes have a descriptor of their own, opened when the first needs it. Only so many files get
 *     one. The others take O_DIRECT off theirs for each such write, with the gate closed.
 *
 * The order of locks: the gate, then either mutex. */
#ifndef UCACHE_STORE_FILE_H
#define UCACHE_STORE_FILE_H

#include "../../os/direct_io.h"
#include "gate.h"

#define UCACHE_NO_DIRECT_IO "no direct I/O, so the kernel caches pages too"
#define UCACHE_CLAIMED "another mapping, program or mount holds it; release it, or pass UCACHE_READ_ONLY"

typedef enum uc_file_source { UC_FILE_AT_PATH, UC_FILE_BEHIND_FD, UC_FILE_NAMELESS } uc_file_source;

typedef struct uc_file_options {
    uc_file_source source;
    const char *path; /* of the file, or of a nameless file's directory */
    int fd;
    const ucache_region_config *config; /* with its page size resolved */
    uc_engine engine;
    uc_log log;
    bool for_host; /* the host gets the store's table, and may stack on it */
} uc_file_options;

typedef struct uc_file {
    uc_write_gate gate;
    pthread_mutex_t mutex; /* for the length, the choice of descriptors, and the reason */
    pthread_mutex_t partial_sector_mutex;

    _Alignas(UC_CACHE_LINE) int fd; /* has O_DIRECT while `direct` is true, but for F5 */
    _Atomic int buffered_fd;        /* has not. It may be `fd`, and is -1 only while `direct` is true */
    int claim_fd;                   /* holds a block device that is written */
    int access;                     /* O_RDONLY or O_RDWR */
    bool borrowed;                  /* the descriptor is the caller's: never closed, and its flags never set */
    bool for_host;
    bool locked;
    bool nameless;
    bool device;
    bool part;
    bool fixed_size; /* a device or a part */
    uint64_t offset;
    _Atomic uint64_t bytes; /* the size as we last set or saw it */

    _Atomic bool direct; /* turns false only while the gate is closed */
    bool needs_present_memory;
    size_t sector_bytes; /* the least that a direct transfer can move */
    size_t alignment;    /* the sector or the OS page, whichever is larger */
    uint64_t block_bytes, folio_bytes;

    char *path; /* absolute; NULL unless its name is watched */
    _Atomic bool name_is_new, changed, deleted;

    uc_engine engine;
    _Atomic uc_engine slowest_engine;
    uc_log log;
    char reason[256];
    char name[];
} uc_file;

/* Offsets in the store. */
typedef struct uc_file_range {
    uint64_t from, to;
} uc_file_range;

UCACHE_INTERNAL int uc_file_open(const uc_file_options *options, ucache_store *store);
UCACHE_INTERNAL void uc_file_fill_table(uc_file *file, ucache_store *store);

/* Whether a caller's descriptor allows what the region's flags ask. */
UCACHE_INTERNAL int uc_file_check_access(int fd, const char *name, unsigned flags);

/* Refuses to write to a block device that is known to be mounted or held. The message is the cause alone. */
UCACHE_INTERNAL int uc_file_check_holder(dev_t device, unsigned flags);

/* Records and logs why a slower way was taken. The caller holds the mutex, or is the only user. */
UCACHE_INTERNAL void uc_file_explain(uc_file *file, const char *what, const char *why);

/* The rest is for the files of this folder. */

/* length.c */

UCACHE_INTERNAL int uc_file_size(void *context, uint64_t *bytes);
UCACHE_INTERNAL int uc_file_resize(void *context, uint64_t bytes);
UCACHE_INTERNAL int uc_file_begin_write(uc_file *file, uint64_t end); /* fails if it must not be made */

/* direct.c */

UCACHE_INTERNAL bool uc_file_is_aligned(const uc_file *file, const void *memory, size_t bytes, uint64_t offset);
/* How many of these bytes to give to one uc_file_move_direct. */
UCACHE_INTERNAL size_t uc_file_direct_step(const uc_file *file, const void *buffer, size_t bytes,
                                           uint64_t offset);
/* For a write, the thread is inside the gate and the bytes lie in uc_file_direct_writes. */
UCACHE_INTERNAL ssize_t uc_file_move_direct(uc_file *file, ucache_op op, char *buffer, size_t bytes,
                                            uint64_t offset);

/* transfer.c */

UCACHE_INTERNAL uc_file_range uc_file_direct_writes(const uc_file *file); /* all but the edges */
UCACHE_INTERNAL void uc_file_close_buffered(uc_file *file);
UCACHE_INTERNAL ssize_t uc_file_read(void *context, void *buffer, size_t bytes, uint64_t offset);
UCACHE_INTERNAL ssize_t uc_file_write(void *context, const void *buffer, size_t bytes, uint64_t offset);

/* submit.c */

UCACHE_INTERNAL size_t uc_file_submit(void *context, ucache_io *const *requests, size_t count);
UCACHE_INTERNAL void uc_file_poll(void *context, uint32_t timeout_ms);

/* name.c */

UCACHE_INTERNAL void uc_file_watch_name(uc_file *file, const char *path);
UCACHE_INTERNAL int uc_file_check_name(uc_file *file); /* -ESTALE if the file was changed, and replaced */

#endif
