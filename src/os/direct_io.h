/* What the file store must know of a file system to use direct I/O on it safely. Results are as in os.h. */
#ifndef UCACHE_OS_DIRECT_IO_H
#define UCACHE_OS_DIRECT_IO_H

#include "os.h"

/* No piece of the kernel's cache, be it a page, a block or a large folio, crosses a multiple of this. */
UCACHE_INTERNAL uint64_t uc_os_largest_folio_bytes(void);
UCACHE_INTERNAL void uc_os_drop_cached_range(int fd, uint64_t offset, uint64_t bytes); /* what is clean */

/* Whether a direct transfer goes through the kernel's cache if its memory is not faulted in. */
UCACHE_INTERNAL bool uc_os_direct_needs_present_memory(int fd);
/* Faults in the memory of a transfer. That of a read loses its contents. */
UCACHE_INTERNAL void uc_os_fault_in(ucache_op op, void *memory, size_t bytes);

UCACHE_INTERNAL bool uc_os_device_is_read_only(int fd);

#endif
