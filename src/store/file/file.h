/* The file store: a regular file, a block device, or a part of either. */
#ifndef UCACHE_STORE_FILE_H
#define UCACHE_STORE_FILE_H

#include "../../os/queue.h"

#define UCACHE_CLAIMED "another mapping, program or mount holds it; release it, or pass UCACHE_READ_ONLY"

typedef enum uc_file_source { UC_FILE_AT_PATH, UC_FILE_BEHIND_FD, UC_FILE_NAMELESS } uc_file_source;

typedef struct uc_file_options {
    uc_file_source source;
    const char *path; /* of the file, or of a nameless file's directory */
    int fd;
    const ucache_region_config *config; /* with its page size resolved */
    uc_engine engine;
    uc_log log;
} uc_file_options;

typedef struct uc_file {
    int fd;
    int claim_fd;  /* holds a block device that is written */
    bool borrowed; /* the descriptor is the caller's: never closed, and its flags never set */
    bool locked;
    bool nameless;
    bool fixed_size; /* a device or a part */
    bool device;
    uint64_t offset;
    _Atomic uint64_t bytes; /* the size as we last set or saw it */
    uc_engine engine;
    uc_log log;
    _Atomic bool direct;
    _Atomic bool name_is_new;
    size_t alignment;
    pthread_mutex_t mutex; /* for the descriptor's flags, the length, and the reason */
    _Atomic uc_engine slowest_engine;
    char reason[256];
    char name[];
} uc_file;

UCACHE_INTERNAL int uc_file_open(const uc_file_options *options, ucache_store *store);
UCACHE_INTERNAL void uc_file_fill_table(uc_file *file, ucache_store *store);

/* Whether a caller's descriptor allows what the region's flags ask. */
UCACHE_INTERNAL int uc_file_check_access(int fd, const char *name, unsigned flags);

/* Refuses to write to a block device that is known to be mounted or held. The message is the cause alone. */
UCACHE_INTERNAL int uc_file_check_holder(dev_t device, unsigned flags);

/* Records and logs why a slower way was taken. The caller holds the mutex, or is the only user. */
UCACHE_INTERNAL void uc_file_explain(uc_file *file, const char *what, const char *why);

#endif
