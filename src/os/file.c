/* System calls on files and block devices. */
#include "os.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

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
