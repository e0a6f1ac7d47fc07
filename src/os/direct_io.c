/* System calls and kernel facts behind direct I/O. */
#include "direct_io.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

enum { UC_STATX_LINKS = 0x4, UC_STATX_SIZE = 0x200 };
enum { UC_LARGEST_FOLIO_ORDER = 11 }; /* the most that the page cache's index can split */

/* The kernel's struct statx, which not every C library declares. */
typedef struct uc_statx {
    uint32_t mask, block_bytes;
    uint64_t attributes;
    uint32_t links, user, group, mode;
    uint64_t inode, bytes, rest[26];
} uc_statx;

_Static_assert(sizeof(uc_statx) == 256, "the kernel fills in 256 bytes");

int uc_os_inode_status(int fd, uc_inode_status *status)
{
    const uint32_t wanted = UC_STATX_LINKS | UC_STATX_SIZE;
    uc_statx brief = {0};
    if (!UCACHE_SYSCALL("statx", syscall(SYS_statx, fd, "", AT_EMPTY_PATH, wanted, &brief)) &&
        (brief.mask & wanted) == wanted) {
        *status = (uc_inode_status){brief.bytes, brief.links};
        return 0;
    }
    struct stat full; /* some sandboxes deny statx */
    const int error = uc_os_stat(fd, &full);
    if (!error)
        *status = (uc_inode_status){(uint64_t)full.st_size, full.st_nlink};
    return error;
}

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
