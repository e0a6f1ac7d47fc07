/* The twins of mmap, munmap, mremap, msync and madvise. */
#include "mmap.h"

/* Not every C library names these yet. */
enum { UC_MADV_COLD = 20, UC_MADV_PAGEOUT = 21 };

static int uc_check_addresses(const char *call, const void *address, size_t length)
{
    if ((uintptr_t)address % uc_system_page_bytes() || (length && !uc_whole_system_pages(length)))
        return ucache_set_error(-EINVAL, "%s of %zu bytes at %p: the address must start an OS page", call,
                                length, address);
    return 0;
}

static int uc_check_mmap(size_t length, int protection, int flags, int fd, off_t offset, struct stat *status)
{
    const int harmless = MAP_TYPE | MAP_FIXED | MAP_POPULATE | MAP_NORESERVE | MAP_NONBLOCK | MAP_DENYWRITE;
    const int type = flags & MAP_TYPE;
    if ((uint64_t)offset % uc_system_page_bytes())
        return ucache_set_error(-EINVAL, "ucache_mmap: the offset must start an OS page");
    const int fd_flags = fcntl(fd, F_GETFL), access = fd_flags & O_ACCMODE;
    if (fd_flags < 0 || (fd_flags & O_PATH) || fstat(fd, status))
        return ucache_set_error(-EBADF, "ucache_mmap: descriptor %d is not open for I/O", fd);
    if (!length || (type != MAP_SHARED && type != MAP_PRIVATE && type != (MAP_SHARED | MAP_PRIVATE)))
        return ucache_set_error(-EINVAL, "ucache_mmap needs a length, and MAP_SHARED or MAP_PRIVATE");
    if (length > INT64_MAX / 2)
        return ucache_set_error(-ENOMEM, "ucache_mmap: there is no room for %zu bytes", length);
    if (offset < 0 || (uint64_t)offset > INT64_MAX - uc_whole_system_pages(length))
        return ucache_set_error(-EOVERFLOW, "ucache_mmap: offset + length overflows");
    if (access == O_WRONLY || (access == O_RDONLY && type != MAP_PRIVATE && (protection & PROT_WRITE)))
        return ucache_set_error(-EACCES, "ucache_mmap: descriptor %d lacks the access that is asked for", fd);
    if (!S_ISREG(status->st_mode))
        return ucache_set_error(-ENODEV, "ucache_mmap: descriptor %d is not a regular file", fd);
    if (!protection || (protection & ~(PROT_READ | PROT_WRITE)))
        return ucache_set_error(-ENOTSUP, "ucache_mmap takes only PROT_READ, PROT_WRITE or both");
    if (flags & ~harmless)
        return ucache_set_error(-ENOTSUP, "ucache_mmap does not take the flags %#x", flags & ~harmless);
    return 0;
}

static int uc_unmap_part(uc_view_part part)
{
    uc_view *const view = part.view;
    int error = 0;
    if (view->overlay) {
        uc_view_apply(part, ucache_discard); /* a pinned page just stays */
    } else if (uc_view_mapped_bytes(part, true)) {
        /* A refused file can still be unmapped if there is nothing to write. */
        uc_mapped_file_refresh(view->file);
        error = uc_view_apply(part, ucache_sync);
    }
    return error ? error : uc_view_change(part, UC_RANGE_UNMAP);
}

static int uc_map_part(uc_view_part part, bool writable, bool replace)
{
    int error = writable && !part.view->overlay ? uc_mapped_file_allow_writes(part.view->file) : 0;
    if (error || (replace && (error = uc_unmap_part(part))))
        return error;
    part.view->file->mapped = true;
    return uc_view_change(part, writable ? UC_RANGE_MAP_WRITABLE : UC_RANGE_MAP);
}

static int uc_mmap_locked(char **address, size_t length, int protection, int flags, int fd, off_t offset)
{
    struct stat status = {0};
    int error = uc_check_mmap(length, protection, flags, fd, offset, &status);
    if (error)
        return error;
    const bool writable = protection & PROT_WRITE, copies = writable && (flags & MAP_TYPE) == MAP_PRIVATE;
    const uint64_t start = (uint64_t)offset, bytes = uc_whole_system_pages(length);
    uc_mapped_file *file = uc_registry_find(&status);
    if ((flags & MAP_FIXED) &&
        (copies || !file || !file->shared.base || (uintptr_t)*address != (uintptr_t)file->shared.base + start ||
         start + bytes > file->shared.reach_bytes))
        return ucache_set_error(-ENOTSUP,
                                "ucache_mmap takes MAP_FIXED only in line with a shared map of the same file");
    if ((error = uc_registry_attach(fd, &status, start + bytes, &file)))
        return error;
    uc_view_part part = {&file->shared, start, start + bytes};
    if (copies && !(error = uc_overlay_open(file, start, bytes, &part.view)))
        part = uc_view_whole(part.view);
    if (error || (error = uc_map_part(part, writable, flags & MAP_FIXED))) {
        uc_registry_release(part.view);
        return error;
    }
    if (flags & MAP_POPULATE)
        uc_view_apply(part, ucache_prefetch);
    *address = part.view->base + part.start;
    return 0;
}

void *ucache_mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    if (flags & MAP_ANONYMOUS) {
        if (!(flags & MAP_FIXED) || !ucache_mmap_region(address, length))
            return mmap(address, length, protection, flags, fd, offset);
        uc_posix(ucache_set_error(-ENOTSUP, "ucache_mmap cannot put anonymous memory over a file's map"));
        return MAP_FAILED;
    }
    char *start = address;
    uc_registry_write();
    const int error = uc_mmap_locked(&start, length, protection, flags, fd, offset);
    uc_registry_unlock();
    return uc_posix(error) ? MAP_FAILED : start;
}

typedef struct uc_range_call {
    const char *name;
    int (*ours)(uc_view_part part, int argument);
    int (*kernel)(void *address, size_t length, int argument);
    bool unmaps;
} uc_range_call;

/* Gives each piece of the range to its owner. As in Linux, a hole is reported after the rest is done. */
static int uc_call_on_range(const uc_range_call *call, char *address, size_t length, int argument)
{
    int error = uc_check_addresses(call->name, address, length), hole = 0;
    if (error)
        return uc_posix(error);
    if (call->unmaps)
        uc_registry_write();
    else
        uc_registry_read();
    size_t rest = uc_whole_system_pages(length);
    do {
        const uc_view_part part = uc_registry_locate(address, rest);
        size_t bytes = part.view ? (uintptr_t)part.view->base + part.start - (uintptr_t)address : rest;
        if (!part.view || bytes) {
            error = call->kernel(address, bytes, argument) ? uc_call_failed(call->name, "the kernel's map") : 0;
        } else {
            bytes = part.end - part.start;
            if (!call->unmaps && uc_view_mapped_bytes(part, false) < bytes)
                hole = ucache_set_error(-ENOMEM, "%s: not all of the range is mapped", call->name);
            error = call->ours(part, argument);
        }
        if (error == -ENOMEM && !call->unmaps) {
            hole = error;
            error = 0;
        }
        rest -= bytes;
        address = rest ? address + bytes : NULL;
    } while (rest && !error);
    uc_registry_unlock();
    return uc_posix(error ? error : hole);
}

static int uc_munmap_ours(uc_view_part part, int unused)
{
    (void)unused;
    const int error = uc_unmap_part(part);
    if (!error)
        uc_registry_release(part.view);
    return error;
}

static int uc_munmap_kernel(void *address, size_t length, int unused)
{
    (void)unused;
    return munmap(address, length);
}

int ucache_munmap(void *address, size_t length)
{
    static const uc_range_call call = {"munmap", uc_munmap_ours, uc_munmap_kernel, true};
    return uc_call_on_range(&call, address, length, 0);
}

static int uc_mremap_part(uc_view_part part, uint64_t old_bytes, uint64_t new_bytes, int flags)
{
    uc_view *const view = part.view;
    if ((flags & ~MREMAP_MAYMOVE) || !old_bytes || !new_bytes)
        return ucache_set_error(-EINVAL, "ucache_mremap needs two lengths, and takes only MREMAP_MAYMOVE");
    if (uc_view_mapped_bytes(part, false) != old_bytes)
        return ucache_set_error(-EFAULT, "ucache_mremap: not all of the old range is mapped");
    if (new_bytes <= old_bytes)
        return uc_unmap_part((uc_view_part){view, part.start + new_bytes, part.end});
    if (view->overlay || new_bytes > view->reach_bytes - part.start)
        return ucache_set_error(-ENOMEM, "cannot grow a map of %s that is private, or past its max_size",
                                view->file->name);
    const bool writable = uc_view_mapped_bytes(part, true) == old_bytes;
    const int error = uc_mapped_file_refresh(view->file);
    return error ? error : uc_map_part((uc_view_part){view, part.end, part.start + new_bytes}, writable, false);
}

void *ucache_mremap(void *address, size_t old_length, size_t new_length, int flags)
{
    if (!(flags & ~MREMAP_MAYMOVE) && !ucache_mmap_region(address, 1))
        return mremap(address, old_length, new_length, flags);
    const uint64_t old_bytes = uc_whole_system_pages(old_length);
    uc_registry_write();
    const uc_view_part part = uc_registry_locate(address, old_bytes);
    int error = uc_check_addresses("mremap", address, old_length);
    if (!error)
        error = part.view
                    ? uc_mremap_part(part, old_bytes, uc_whole_system_pages(new_length), flags)
                    : ucache_set_error(-EINVAL, "ucache_mremap needs a map, and takes only MREMAP_MAYMOVE");
    uc_registry_unlock();
    return uc_posix(error) ? MAP_FAILED : address;
}

static int uc_refresh_beside_others(uc_mapped_file *file)
{
    pthread_mutex_lock(&file->change_mutex);
    const int error = uc_mapped_file_refresh(file);
    pthread_mutex_unlock(&file->change_mutex);
    return error;
}

static int uc_msync_ours(uc_view_part part, int flags)
{
    uc_mapped_file *const file = part.view->file;
    if (part.view->overlay)
        return 0;
    int error = uc_refresh_beside_others(file);
    if (error || (error = uc_view_apply(part, ucache_sync)))
        return error;
    const ucache_store *const store = file->has_writer ? &file->writer : &file->reader;
    if ((flags & MS_SYNC) && (error = store->sync(store->context)))
        return ucache_set_error(error, "cannot flush %s: %s", file->name, strerror(-error));
    if ((flags & MS_INVALIDATE) && (error = uc_view_apply(part, ucache_invalidate)) == -EBUSY)
        return 0; /* stored to since, or pinned */
    return error;
}

int ucache_msync(void *address, size_t length, int flags)
{
    static const uc_range_call call = {"msync", uc_msync_ours, msync, false};
    if ((flags & ~(MS_ASYNC | MS_SYNC | MS_INVALIDATE)) || ((flags & MS_ASYNC) && (flags & MS_SYNC)))
        return uc_posix(ucache_set_error(-EINVAL, "ucache_msync cannot take the flags %#x", flags));
    return uc_call_on_range(&call, address, length, flags);
}

static int uc_set_readahead(ucache_region *region, bool wanted)
{
    const ucache_prefetcher none = ucache_prefetcher_named("none");
    ucache_policy policy;
    const int error = ucache_get_policy(region, &policy);
    if (error || wanted == (policy.choose_prefetch_pages != none))
        return error;
    const ucache_policy *const configured = uc_registry()->config.policy;
    policy.choose_prefetch_pages = !wanted ? none : configured ? configured->choose_prefetch_pages : NULL;
    return ucache_set_policy(region, &policy);
}

static int uc_evict_what_can_go(uc_view_part part)
{
    const int error = uc_view_apply(part, ucache_evict);
    return error == -EBUSY ? 0 : error;
}

static int uc_madvise_ours(uc_view_part part, int advice)
{
    switch (advice) {
    case MADV_NORMAL:
    case MADV_SEQUENTIAL:
    case MADV_RANDOM:
        return uc_set_readahead(part.view->region, advice != MADV_RANDOM);
    case MADV_WILLNEED:
        return uc_view_apply(part, ucache_prefetch);
    case MADV_DONTNEED:
        return part.view->overlay ? uc_overlay_revert(part) : uc_evict_what_can_go(part);
    case UC_MADV_PAGEOUT:
        return uc_evict_what_can_go(part);
    case UC_MADV_COLD:
    case MADV_HUGEPAGE:
    case MADV_NOHUGEPAGE:
    case MADV_DONTDUMP:
    case MADV_DODUMP:
    case MADV_DONTFORK:
        return 0;
    default:
        return ucache_set_error(-EINVAL, "ucache_madvise does not take the advice %d", advice);
    }
}

int ucache_madvise(void *address, size_t length, int advice)
{
    static const uc_range_call call = {"madvise", uc_madvise_ours, madvise, false};
    return uc_call_on_range(&call, address, length, advice);
}
