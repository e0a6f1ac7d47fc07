/* Where a file lies on its device, and whether those addresses can be trusted. */
#include "device.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/statfs.h>

enum { UC_EXTENTS_AT_ONCE = 32 };

static uc_file_extent_kind uc_file_extent_kind_of(uint32_t flags)
{
    flags &= ~(uint32_t)(FIEMAP_EXTENT_LAST | FIEMAP_EXTENT_MERGED);
    return !flags ? UC_EXTENT_WRITTEN : flags == FIEMAP_EXTENT_UNWRITTEN ? UC_EXTENT_EMPTY : UC_EXTENT_OTHER;
}

int uc_os_walk_extents(int fd, uint64_t from, uint64_t to,
                       int (*visit)(void *context, const uc_file_extent *extent), void *context)
{
    uint64_t space[(sizeof(struct fiemap) + UC_EXTENTS_AT_ONCE * sizeof(struct fiemap_extent)) / 8];
    struct fiemap *const map = (struct fiemap *)(void *)space;
    int error = 0;
    while (!error && from < to) {
        const uint64_t asked = from;
        memset(space, 0, sizeof space);
        map->fm_start = from;
        map->fm_length = to - from;
        map->fm_extent_count = UC_EXTENTS_AT_ONCE;
        error = (int)UCACHE_SYSCALL("fiemap", ioctl(fd, FS_IOC_FIEMAP, map));
        for (uint32_t i = 0; !error && i < map->fm_mapped_extents; i++) {
            const struct fiemap_extent *const extent = &map->fm_extents[i];
            const uint64_t start = uc_max(extent->fe_logical, from);
            const uint64_t end = uc_min(extent->fe_logical + extent->fe_length, to);
            if (start >= end)
                continue;
            if (start > from)
                error = visit(context, &(uc_file_extent){UC_EXTENT_EMPTY, from, start - from, 0});
            if (!error)
                error = visit(context,
                              &(uc_file_extent){uc_file_extent_kind_of(extent->fe_flags), start, end - start,
                                                extent->fe_physical + (start - extent->fe_logical)});
            from = end;
        }
        if (!error && from == asked)
            return visit(context, &(uc_file_extent){UC_EXTENT_EMPTY, from, to - from, 0});
    }
    return error;
}

const char *uc_os_extents_obstacle(int fd)
{
    struct statfs system;
    unsigned flags = 0;
    if (fstatfs(fd, &system) || system.f_type != EXT4_SUPER_MAGIC || ioctl(fd, FS_IOC_GETFLAGS, &flags))
        return "its file system is not ext4";
    /* Nothing in an extent tells of these. */
    if (flags & FS_ENCRYPT_FL)
        return "it is encrypted";
    if (flags & FS_VERITY_FL)
        return "it is under fs-verity";
    if (!(flags & FS_EXTENT_FL))
        return "it is not stored as extents";
    if ((size_t)system.f_bsize > uc_os_page_size())
        return "the file system's blocks are larger than the OS page";
    const int alignment = uc_os_direct_alignment(fd);
    if (alignment < 0)
        return "ext4 allows it no direct I/O, as when its data is journalled";
    return alignment ? NULL
                     : "only Linux 6.1 and later, and their headers, tell whether its data is journalled";
}

int uc_os_write_cached_pages(int fd)
{
    const unsigned flags = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
    return (int)UCACHE_SYSCALL("sync_file_range", sync_file_range(fd, 0, 0, flags));
}

void uc_os_drop_cached_pages(int fd)
{
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

void uc_os_touch(int fd)
{
    futimens(fd, NULL);
}
