/* The one owner of the library's descriptors: nothing outside this folder opens or closes one. os.h has what it
 * offers the rest of the library, and this header is for its own files.
 *
 * 1. No descriptor is 0, 1 or 2.
 * 2. A number is closed only while it still names what we opened.
 * 3. Closing a file drops none of the host's fcntl locks.
 * 4. A forked child has nothing that can carry a lock or a claim, and never closes a number of its parent's. */
#ifndef UCACHE_OS_DESCRIPTOR_H
#define UCACHE_OS_DESCRIPTOR_H

#include "../os.h"

#include <fcntl.h>

typedef enum uc_fd_kind {
    UC_FD_NONE,
    UC_FD_PLAIN,    /* nothing that the host can lock */
    UC_FD_READER,   /* a file or device, on which we take no lock */
    UC_FD_WRITER,   /* one that may carry our lock or claim */
    UC_FD_INHERITED /* a reader's or writer's number in a forked child, where the parent's stores still name it
                     */
} uc_fd_kind;

typedef struct uc_fd_record {
    uc_file_id id;
    uc_fd_kind kind;
    int flags;   /* those of open that fcntl cannot change */
    int host_fd; /* if parked: the host's descriptor for the same file, or -1 if not looked for yet */
    bool marked;
    bool parked;  /* unused, and waiting until it is safe to close */
    bool plugged; /* a placeholder has the number for the moment */
} uc_fd_record;

/* table.c */

/* These go around each call that makes or closes a descriptor, and nest. A fork waits for the end. */
UCACHE_INTERNAL void uc_fd_begin(void);
UCACHE_INTERNAL void uc_fd_end(void);

/* Records what a call has just returned. Returns the number to use, or a negative errno. */
UCACHE_INTERNAL int uc_fd_adopt(int fd, uc_fd_kind kind, int flags);
UCACHE_INTERNAL bool uc_fd_find(int fd,
                                uc_fd_record *record); /* false if the number is not, or no longer, ours */
UCACHE_INTERNAL void uc_fd_discard(int fd);            /* forgets and closes it */

UCACHE_INTERNAL void uc_fd_park(int fd, int host_fd);
UCACHE_INTERNAL bool uc_fd_any_parked(void);
/* Takes the first parked descriptor from `first` on, or gives -ENOENT. If `like` is set, only one with its file
 * and flags. */
UCACHE_INTERNAL int uc_fd_unpark(int first, const uc_fd_record *like, uc_fd_record *record);

UCACHE_INTERNAL uint64_t uc_fd_last_fork_ns(void); /* zero if there was none */

/* close.c */

UCACHE_INTERNAL bool uc_fd_may_have_locks(int fd);
UCACHE_INTERNAL void uc_fd_close_abandoned(void); /* parked descriptors of files that the host has closed */

#endif
