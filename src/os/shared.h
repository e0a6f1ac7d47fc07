/* What processes share, in ways that the kernel cleans up when one of them dies. */
#ifndef UCACHE_OS_SHARED_H
#define UCACHE_OS_SHARED_H

#include "os.h"

UCACHE_INTERNAL bool uc_os_is_private(const struct stat *status);

/* Makes the file `bytes` long, with its blocks set aside where the file system can. */
UCACHE_INTERNAL int uc_os_set_aside(int fd, uint64_t bytes);

/* Numbered locks, below 2^61, that belong to an open file. None waits: -EAGAIN if another open file is in the
 * way. uc_os_unlock_file releases them all. */
UCACHE_INTERNAL int uc_os_take_lock(int fd, uint64_t number, bool exclusive);
UCACHE_INTERNAL void uc_os_drop_lock(int fd, uint64_t number);
UCACHE_INTERNAL bool uc_os_others_hold_lock(int fd, uint64_t number); /* true if in doubt */

/* Zeroed memory that the user's other processes can attach by its id, and that goes with the last of them.
 * Unlike a mapped file, it cannot be cut short or fail to be read, so it never raises SIGBUS. */
UCACHE_INTERNAL int uc_os_create_segment(size_t bytes, void **memory); /* returns the id */
UCACHE_INTERNAL int uc_os_attach_segment(int id, size_t bytes, void **memory);
UCACHE_INTERNAL void uc_os_detach_segment(void *memory);

/* Never zero, and in practice never the same twice. Not for secrets. */
UCACHE_INTERNAL uint64_t uc_os_unique_number(void);

#endif
