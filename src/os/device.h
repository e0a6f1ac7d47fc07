/* What lies under a file: block devices, NVMe namespaces, and a file's extents. Results are as in os.h. */
#ifndef UCACHE_OS_DEVICE_H
#define UCACHE_OS_DEVICE_H

#include "os.h"

enum { UC_SECTOR_BYTES = 512 }; /* the unit of sysfs, whatever the device's own */

/* device.c */

typedef struct uc_node {
    dev_t number;
    char path[64]; /* under /dev */
} uc_node;

/* A number from a block device's folder in sysfs, or `otherwise`. */
UCACHE_INTERNAL uint64_t uc_os_device_number(dev_t device, const char *attribute, uint64_t otherwise);
UCACHE_INTERNAL dev_t uc_os_whole_disk(dev_t device); /* of a partition; otherwise the device itself */

/* An NVMe namespace has a block node and a character node. Given one, finds the other; or gives -ENODEV. */
UCACHE_INTERNAL int uc_os_nvme_twin(dev_t device, bool is_block, uc_node *twin);

/* Says who has mounted or claimed the device, a partition of it or the disk around it. False if nobody that we
 * can see has; a plain exclusive open leaves no trace. */
UCACHE_INTERNAL bool uc_os_device_holder(dev_t device, char *text, size_t capacity);

/* nvme.c */

enum { UC_NVME_IDENTIFY_BYTES = 4096 };

typedef enum uc_nvme_opcode { UC_NVME_FLUSH = 0, UC_NVME_WRITE = 1, UC_NVME_READ = 2 } uc_nvme_opcode;

typedef struct uc_nvme_command {
    int fd;
    uint32_t namespace_id;
    uc_nvme_opcode opcode;
    uint32_t block_count;
    uint64_t block;
    struct iovec piece;        /* the memory; with `parts`, only its length counts */
    const struct iovec *parts; /* NULL, or several pieces that outlive the command */
    uint32_t part_count;
    /* `result` is 0, a positive NVMe status, or the kernel's negative errno. */
    void (*done)(const struct uc_nvme_command *command, int32_t result);
    const void *device;
    void *owner;
} uc_nvme_command;

/* Writes the kernel's form of a command, as a ring entry carries it. Returns the operation's number. */
UCACHE_INTERNAL uint32_t uc_os_nvme_encode(const uc_nvme_command *command, void *place);

/* Runs a command without a ring, and returns its result. -EINTR means that the kernel cancelled it. */
UCACHE_INTERNAL int32_t uc_os_nvme_run(const uc_nvme_command *command);

UCACHE_INTERNAL int uc_os_nvme_namespace_id(int fd);
/* Fetches a namespace's Identify data, or with an id of zero the controller's. Results are as for a command. */
UCACHE_INTERNAL int32_t uc_os_nvme_identify(int fd, uint32_t namespace_id,
                                            uint8_t data[UC_NVME_IDENTIFY_BYTES]);

UCACHE_INTERNAL const char *uc_os_nvme_build_obstacle(void); /* NULL if this build has passthrough */
UCACHE_INTERNAL bool uc_os_nvme_polling_is_safe(void);

/* extents.c */

typedef enum uc_file_extent_kind {
    UC_EXTENT_WRITTEN, /* the device holds the file's bytes there, as they are, for this file alone */
    UC_EXTENT_EMPTY,   /* a hole, or allocated and never written */
    UC_EXTENT_OTHER    /* not yet placed, inline, encoded or shared */
} uc_file_extent_kind;

typedef struct uc_file_extent {
    uc_file_extent_kind kind;
    uint64_t offset;
    uint64_t bytes;
    uint64_t device_offset;
} uc_file_extent;

/* Visits extents that cover the file from `from` to `to` exactly, in order, until a visit fails. */
UCACHE_INTERNAL int uc_os_walk_extents(int fd, uint64_t from, uint64_t to,
                                       int (*visit)(void *context, const uc_file_extent *extent),
                                       void *context);

/* Why the file's extents cannot be used as device addresses; NULL if they can. */
UCACHE_INTERNAL const char *uc_os_extents_obstacle(int fd);

UCACHE_INTERNAL int uc_os_write_cached_pages(int fd); /* and waits; flushes nothing */
UCACHE_INTERNAL void uc_os_drop_cached_pages(int fd); /* the kernel's clean ones */
UCACHE_INTERNAL void uc_os_touch(int fd);             /* sets the time of last change */

#endif
