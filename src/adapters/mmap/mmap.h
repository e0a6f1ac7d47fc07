/* What the files of the mmap calls share. They use the library through ucache.h only.
 *
 *  1. A file has one view for all its shared maps. Each writable private map has a view of its own.
 *  2. The lists and the ranges change only under the write lock. Stores and faults never take that lock.
 *  3. A view without a writable map has no dirty page.
 *  4. A file that has only been read through descriptors has a pooled view, with no base. Its first map
 * replaces it.
 *  5. Internal functions return 0 or a negative errno; uc_posix turns that into the twins' convention. */
#ifndef UCACHE_ADAPTERS_MMAP_H
#define UCACHE_ADAPTERS_MMAP_H

#include "../../../ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#ifdef UCACHE_UNITY
#define UCACHE_ADAPTER static __attribute__((unused))
#else
#define UCACHE_ADAPTER __attribute__((visibility("hidden")))
#endif

/* How many maps cover the bytes from `start` to the next range's start. */
typedef struct uc_map_range {
    struct uc_map_range *next;
    uint64_t start;
    uint64_t maps, writable_maps;
} uc_map_range;

typedef struct uc_mapped_file uc_mapped_file;
typedef struct uc_overlay uc_overlay;

typedef struct uc_view {
    struct uc_view *next;
    uc_mapped_file *file;
    uc_overlay *overlay; /* NULL in the shared view */
    ucache_region *region;
    char *base;
    uint64_t reach_bytes;
    uc_map_range ranges;
} uc_view;

/* Part of a view, in bytes from its base. */
typedef struct uc_view_part {
    uc_view *view;
    uint64_t start, end;
} uc_view_part;

struct uc_mapped_file {
    uc_view shared;
    size_t private_views;
    dev_t device;
    ino_t inode;
    int path_fd; /* O_PATH, the only kind whose close leaves the process's fcntl locks alone */
    ucache_store reader, writer;
    atomic_bool has_writer;        /* the writer is opened at first need */
    atomic_bool mapped;            /* the shared view has a map, or there is a private view */
    pthread_mutex_t change_mutex;  /* one change at a time, so that file and cache see them in one order */
    pthread_rwlock_t length_lock;  /* keeps write-back away from a change that may cut the file */
    pthread_rwlock_t reading_lock; /* shared by each ucache_pread, which takes it under change_mutex */

    /* The file as this process last left it. Any other length or time is someone else's change. */
    pthread_mutex_t stamp_mutex;
    struct stat stamp;
    size_t own_changes; /* in progress */
    bool changed_outside;
    char name[PATH_MAX];
};

typedef struct uc_map_registry {
    pthread_rwlock_t lock;
    uc_view *views;
    ucache_mmap_config config;
    ucache_policy policy;
    ucache_tier_config tier;
    char tier_path[PATH_MAX];
    bool owns_cache;
} uc_map_registry;

static inline int uc_posix(int error)
{
    if (error)
        errno = -error;
    return error ? -1 : 0;
}

static inline int uc_call_failed(const char *what, const char *name)
{
    const int cause = errno > 0 ? errno : EIO;
    ucache_set_error(-cause, "cannot %s %s: %s", what, name, strerror(cause));
    return -cause;
}

static inline uint64_t uc_system_page_bytes(void)
{
    return (uint64_t)sysconf(_SC_PAGESIZE);
}

/* Zero if it overflows. */
static inline uint64_t uc_whole_system_pages(uint64_t bytes)
{
    return (bytes + uc_system_page_bytes() - 1) & ~(uc_system_page_bytes() - 1);
}

/* mmap_registry.c */
UCACHE_ADAPTER uc_map_registry *uc_registry(void);
UCACHE_ADAPTER void uc_registry_read(void);
UCACHE_ADAPTER void uc_registry_write(void);
UCACHE_ADAPTER void uc_registry_unlock(void);
UCACHE_ADAPTER uc_mapped_file *uc_registry_find(const struct stat *status);
/* Finds or adds the file, with a shared view that reaches to the end of the file and of a map, if that is not
 * zero. */
UCACHE_ADAPTER int uc_registry_attach(int fd, const struct stat *status, uint64_t map_end,
                                      uc_mapped_file **file);
UCACHE_ADAPTER void uc_registry_add(uc_view *view);
/* The first view that these addresses touch, cut to it. Its view is NULL if there is none. */
UCACHE_ADAPTER uc_view_part uc_registry_locate(const void *address, size_t length);
/* Frees the view, and then its file, if nothing maps them. */
UCACHE_ADAPTER void uc_registry_release(uc_view *view);

/* mmap_view.c */
typedef enum uc_range_change { UC_RANGE_MAP, UC_RANGE_MAP_WRITABLE, UC_RANGE_UNMAP } uc_range_change;
typedef int uc_page_primitive(ucache_region *region, uint64_t first, uint64_t count);
UCACHE_ADAPTER int uc_view_open(uc_view *view, const ucache_store *store, size_t page_size, unsigned placement);
UCACHE_ADAPTER int uc_view_change(uc_view_part part, uc_range_change change);
UCACHE_ADAPTER uint64_t uc_view_mapped_bytes(uc_view_part part, bool writable);
UCACHE_ADAPTER uc_view_part uc_view_whole(uc_view *view);
/* Applies a primitive to the pages of the part that exist. */
UCACHE_ADAPTER int uc_view_apply(uc_view_part part, uc_page_primitive *primitive);
UCACHE_ADAPTER int uc_view_follow_size(uc_view *view);
UCACHE_ADAPTER int uc_view_store(uc_view_part part, const void *data);

/* mmap_file.c */
typedef struct uc_fd_path {
    char text[48];
} uc_fd_path;
UCACHE_ADAPTER uc_fd_path uc_path_of_descriptor(int fd);
UCACHE_ADAPTER int uc_mapped_file_open(int fd, uint64_t reach_bytes, unsigned placement, uc_mapped_file **file);
UCACHE_ADAPTER void uc_mapped_file_close(uc_mapped_file *file);
UCACHE_ADAPTER int uc_mapped_file_allow_writes(uc_mapped_file *file);
/* -ESTALE if the file is refused for a change from outside. */
UCACHE_ADAPTER int uc_mapped_file_check(uc_mapped_file *file);
/* Catches up with changes from outside. The caller holds change_mutex or the write lock. */
UCACHE_ADAPTER int uc_mapped_file_refresh(uc_mapped_file *file);
/* Under change_mutex. A reader's latch would keep a page from being dropped, and so leave it stale. */
UCACHE_ADAPTER void uc_mapped_file_await_readers(uc_mapped_file *file);
UCACHE_ADAPTER int uc_mapped_file_follow_size(uc_mapped_file *file);
/* These go round every change that this process makes. A begin that fails needs no end. */
UCACHE_ADAPTER int uc_mapped_file_begin_change(uc_mapped_file *file);
UCACHE_ADAPTER void uc_mapped_file_end_change(uc_mapped_file *file);

/* mmap_private.c */
UCACHE_ADAPTER int uc_overlay_open(uc_mapped_file *file, uint64_t offset, uint64_t length, uc_view **view);
UCACHE_ADAPTER int uc_overlay_follow_size(uc_view *view);
/* Takes the part back to what the file holds. */
UCACHE_ADAPTER int uc_overlay_revert(uc_view_part part);

#endif
