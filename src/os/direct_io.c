/* System calls and kernel facts behind direct I/O. */
#include "direct_io.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>
#include <unistd.h>

enum { UC_LARGEST_FOLIO_ORDER = 11 }; /* the most that the page cache's index can split */

uint64_t uc_os_largest_folio_bytes(void)
{
    return uc_min(uc_os_page_table_reach(), (uint64_t)uc_os_page_size() << UC_LARGEST_FOLIO_ORDER);
}

void uc_os_drop_cached_range(int fd, uint64_t offset, uint64_t bytes)
{
    if (bytes) /* zero would mean all that follows */
        posix_fadvise(fd, (off_t)offset, (off_t)bytes, POSIX_FADV_DONTNEED);
}

/* Btrfs turns page faults off during direct I/O. An overlay hides what is under it, but ext4 and XFS state an
 * alignment through it, and Btrfs does not. */
bool uc_os_direct_needs_present_memory(int fd)
{
    struct statfs system;
    if (UCACHE_SYSCALL("fstatfs", fstatfs(fd, &system)))
        return true;
    const uint32_t type = (uint32_t)system.f_type;
    return type == BTRFS_SUPER_MAGIC || (type == OVERLAYFS_SUPER_MAGIC && !uc_os_direct_alignment(fd));
}

void uc_os_fault_in(ucache_op op, void *memory, size_t bytes)
{
    const size_t step = (size_t)sysconf(_SC_PAGESIZE);
    volatile char *const start = memory;
    ucache_racy_reads_begin();
    for (size_t at = 0; at < bytes; at += step)
        if (op == UCACHE_OP_READ)
            start[at] = 0;
        else
            (void)start[at];
    ucache_racy_reads_end();
}

bool uc_os_device_is_read_only(int fd)
{
    int read_only = 0;
    return !UCACHE_SYSCALL("ioctl", ioctl(fd, BLKROGET, &read_only)) && read_only;
}
