/* The mmap calls. */
#include "preload.h"

/* Which gibibytes of address space have ever held a cached map. Calls on all other addresses, an allocator's
 * among them, take no lock. */
enum { ZONE_SHIFT = 30, ZONES = 1 << (48 - ZONE_SHIFT) };
static atomic_bool zone_used[ZONES];

static void *note_map(void *address, size_t length)
{
    if (address == MAP_FAILED) {
        preload_tell_error();
        return address;
    }
    const uintptr_t start = (uintptr_t)address;
    for (uintptr_t zone = start >> ZONE_SHIFT; zone <= (start + length) >> ZONE_SHIFT && zone < ZONES; zone++)
        zone_used[zone] = true;
    return address;
}

/* If it returns true, the caller must leave. */
static bool enter_for(const void *address, size_t length)
{
    const uintptr_t start = (uintptr_t)address, end = length > ~start ? UINTPTR_MAX : start + length;
    uintptr_t zone = start >> ZONE_SHIFT;
    while (zone < ZONES && zone < end >> ZONE_SHIFT && !zone_used[zone])
        zone++;
    if (zone >= ZONES || !zone_used[zone] || !preload_enter())
        return false;
    if (ucache_mmap_region(address, length))
        return true;
    preload_leave();
    return false;
}

bool preload_is_mapped(const void *address, size_t length)
{
    const bool mapped = enter_for(address, length);
    if (mapped)
        preload_leave();
    return mapped;
}

static int leave_with(int result)
{
    if (result && errno != EINVAL && errno != ENOMEM)
        preload_tell_error();
    preload_leave();
    return result;
}

HOOK(void *, mmap, void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    const bool matches = !(flags & MAP_ANONYMOUS) && preload_matches(fd);
    if (matches ? !preload_enter() : !(flags & MAP_FIXED) || !enter_for(address, length))
        return NEXT(mmap)(address, length, protection, flags, fd, offset);
    void *const result =
        preload_cache() ? ucache_mmap(address, length, protection, flags, fd, offset) : MAP_FAILED;
    preload_leave();
    return note_map(result, length);
}
HOOK_ALIAS(mmap64, mmap);

HOOK(void *, mremap, void *address, size_t length, size_t new_length, int flags, void *new_address)
{
    if (!enter_for(address, 1) && !((flags & MREMAP_FIXED) && enter_for(new_address, new_length)))
        return NEXT(mremap)(address, length, new_length, flags, new_address);
    void *const result = ucache_mremap(address, length, new_length, flags);
    preload_leave();
    return note_map(result, new_length);
}

HOOK(int, munmap, void *address, size_t length)
{
    return enter_for(address, length) ? leave_with(ucache_munmap(address, length))
                                      : NEXT(munmap)(address, length);
}

HOOK(int, msync, void *address, size_t length, int flags)
{
    return enter_for(address, length) ? leave_with(ucache_msync(address, length, flags))
                                      : NEXT(msync)(address, length, flags);
}

static int refuse(int cause, const char *call)
{
    ucache_set_error(-cause, "the program called %s on memory that the cache manages, which is refused", call);
    preload_tell_error();
    errno = cause;
    return -1;
}

HOOK(int, madvise, void *address, size_t length, int advice)
{
    /* On the heap, advice that changes contents would go behind the cache's back. The rest are hints. */
    if (preload_is_heap(address))
        return advice == MADV_DONTNEED || advice == MADV_REMOVE ? refuse(EINVAL, "madvise") : 0;
    return enter_for(address, length) ? leave_with(ucache_madvise(address, length, advice))
                                      : NEXT(madvise)(address, length, advice);
}

HOOK(int, posix_madvise, void *address, size_t length, int advice)
{
    if (advice == POSIX_MADV_DONTNEED) /* unlike madvise's, it may not change contents */
        return NEXT(posix_madvise)(address, length, advice);
    return hook_madvise(address, length, advice) ? errno : 0;
}

HOOK(int, mprotect, void *address, size_t length, int protection)
{
    return preload_needs_bounce(&(struct iovec){address, length}, 1)
               ? refuse(EACCES, "mprotect")
               : NEXT(mprotect)(address, length, protection);
}

HOOK(int, mlock, void *address, size_t length)
{
    return preload_needs_bounce(&(struct iovec){address, length}, 1) ? refuse(EPERM, "mlock")
                                                                     : NEXT(mlock)(address, length);
}
