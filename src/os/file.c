/* System calls on files and block devices. */
#include "os.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <time.h>
#include <unistd.h>

enum { UC_STATX_TYPE = 0x1, UC_STATX_LINKS = 0x4, UC_STATX_INODE = 0x100, UC_STATX_SIZE = 0x200 };
enum { UC_STATX_DONT_SYNC = 0x4000 };

/* The kernel's struct statx, which not every C library declares. */
typedef struct uc_statx {
    uint32_t mask, block_bytes;
    uint64_t attributes;
    uint32_t links, user, group;
    uint16_t mode;
    uint64_t inode, bytes, blocks_and_times[11];
    uint32_t device_major, device_minor;
    uint64_t rest[14];
} uc_statx;

_Static_assert(sizeof(uc_statx) == 256, "the kernel fills in 256 bytes");

uc_fd_link uc_os_link_to(int fd)
{
    uc_fd_link link;
    snprintf(link.path, sizeof link.path, UCACHE_OWN_DESCRIPTORS "/%d", fd);
    return link;
}

int uc_os_stat(int fd, struct stat *status)
{
    return (int)UCACHE_SYSCALL("fstat", fstat(fd, status));
}

int uc_os_inode_status(int fd, uc_inode_status *status)
{
    const uint32_t wanted = UC_STATX_TYPE | UC_STATX_LINKS | UC_STATX_SIZE;
    uc_statx brief = {0};
    if (UCACHE_SYSCALL("statx", syscall(SYS_statx, fd, "", AT_EMPTY_PATH, wanted, &brief)) ||
        (brief.mask & wanted) != wanted) {
        struct stat full; /* some sandboxes deny statx */
        const int error = uc_os_stat(fd, &full);
        if (error)
            return error;
        brief = (uc_statx){
            .mode = (uint16_t)full.st_mode, .bytes = (uint64_t)full.st_size, .links = (uint32_t)full.st_nlink};
    }
    if (S_ISDIR(brief.mode)) /* the placeholder that a forked child has */
        return -EBADF;
    *status = (uc_inode_status){brief.bytes, brief.links};
    return 0;
}

int uc_os_file_id(int fd, uc_file_id *id)
{
    const uint32_t wanted = UC_STATX_TYPE | UC_STATX_INODE;
    uc_statx brief = {0};
    if (fd < 0) /* statx would take AT_FDCWD for the working directory */
        return -EBADF;
    if (!syscall(SYS_statx, fd, "", AT_EMPTY_PATH | UC_STATX_DONT_SYNC, wanted, &brief)) {
        *id = (uc_file_id){makedev(brief.device_major, brief.device_minor), brief.inode, S_ISREG(brief.mode)};
        return 0;
    }
    struct stat full;
    if (errno == EBADF || fstat(fd, &full))
        return uc_os_errno();
    *id = (uc_file_id){full.st_dev, full.st_ino, S_ISREG(full.st_mode)};
    return 0;
}

int uc_os_get_flags(int fd)
{
    return (int)UCACHE_SYSCALL("fcntl", fcntl(fd, F_GETFL));
}

int uc_os_set_flags(int fd, int flags)
{
    return (int)UCACHE_SYSCALL(flags & O_DIRECT ? "fcntl_direct" : "fcntl", fcntl(fd, F_SETFL, flags));
}

int uc_os_length(int fd, uint64_t *bytes)
{
    struct stat status;
    const int error = uc_os_stat(fd, &status);
    if (error)
        return error;
    *bytes = (uint64_t)status.st_size;
    return S_ISBLK(status.st_mode) ? (int)UCACHE_SYSCALL("ioctl", ioctl(fd, BLKGETSIZE64, bytes)) : 0;
}

int uc_os_truncate(int fd, uint64_t bytes)
{
    return (int)UCACHE_SYSCALL("ftruncate", ftruncate(fd, (off_t)bytes));
}

ssize_t uc_os_transfer(int fd, ucache_op op, void *buffer, size_t bytes, uint64_t offset)
{
    const int cut_bytes = UCACHE_FAULT("transfer_length");
    if (cut_bytes > 0)
        bytes = uc_min(bytes, (uint64_t)cut_bytes);
    return op == UCACHE_OP_READ ? UCACHE_SYSCALL("pread", pread(fd, buffer, bytes, (off_t)offset))
                                : UCACHE_SYSCALL("pwrite", pwrite(fd, buffer, bytes, (off_t)offset));
}

int uc_os_flush(int fd)
{
    return (int)UCACHE_SYSCALL("fdatasync", fdatasync(fd));
}

int uc_os_path_of(int fd, char *path, size_t capacity)
{
    const uc_fd_link link = uc_os_link_to(fd);
    const long bytes = UCACHE_SYSCALL("readlink", readlink(link.path, path, capacity - 1));
    path[bytes > 0 ? bytes : 0] = '\0';
    return bytes < 0 ? (int)bytes : 0;
}

int uc_os_flush_name(int fd)
{
    char path[PATH_MAX];
    char *const slash = uc_os_path_of(fd, path, sizeof path) ? NULL : strrchr(path, '/');
    int directory = -ENOENT;
    if (slash) {
        slash[1] = '\0';
        directory = uc_os_open(path, O_RDONLY | O_DIRECTORY);
    }
    if (directory < 0) /* unreadable, or no descriptor is left: the whole file system includes it */
        return (int)UCACHE_SYSCALL("syncfs", syncfs(fd));
    const int error = (int)UCACHE_SYSCALL("fsync", fsync(directory));
    uc_os_close(directory);
    return error == -EINVAL ? 0 : error; /* a file system that cannot sync a directory */
}

void uc_os_stop_readahead(int fd)
{
    posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
}

/* Stamps come from the clock that moves once a tick, and some file systems round them to two seconds. */
uint64_t uc_os_time_to_settle_ns(struct timespec stamp)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    if (stamp.tv_sec < now.tv_sec - 3 || stamp.tv_sec > now.tv_sec + 3)
        return 0;
    const int64_t grain_ns = stamp.tv_nsec ? 10 * UC_MILLISECOND : INT64_C(2) * UC_SECOND;
    const int64_t left_ns = (stamp.tv_sec - now.tv_sec) * UC_SECOND + stamp.tv_nsec - now.tv_nsec + grain_ns;
    return left_ns > 0 ? (uint64_t)left_ns : 0;
}

int uc_os_direct_alignment(int fd)
{
    const int pretended = UCACHE_FAULT("direct_alignment");
    if (pretended)
        return pretended;
#ifdef STATX_DIOALIGN
    struct statx status;
    if (!statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) && (status.stx_mask & STATX_DIOALIGN))
        return status.stx_dio_offset_align ? (int)status.stx_dio_offset_align : -ENOTSUP;
#endif
    struct stat device;
    int sector_bytes = 0;
    if (!fstat(fd, &device) && S_ISBLK(device.st_mode))
        ioctl(fd, BLKSSZGET, &sector_bytes);
    return sector_bytes;
}
