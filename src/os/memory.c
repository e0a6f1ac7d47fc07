/* Reserving address space, and giving memory back. */
#include "os.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { UC_MADV_DONTNEED_LOCKED = 24 }; /* Linux 5.18; older headers lack it */

/* A table that a forked child must wipe itself, as gVisor has no MADV_WIPEONFORK. */
typedef struct uc_unwiped_table {
    struct uc_unwiped_table *next;
    void *memory;
    size_t bytes;
} uc_unwiped_table;

static _Atomic uint64_t uc_reserved_total;
static pthread_mutex_t uc_unwiped_mutex = PTHREAD_MUTEX_INITIALIZER;
static uc_unwiped_table *_Atomic uc_unwiped_tables;

#ifdef UCACHE_TESTING
size_t uc_test_page_size;
#endif

size_t uc_os_page_size(void)
{
#ifdef UCACHE_TESTING
    if (uc_test_page_size)
        return uc_test_page_size;
#endif
    return (size_t)getpagesize();
}

size_t uc_os_page_table_reach(void)
{
    return uc_os_page_size() / sizeof(uint64_t) * uc_os_page_size();
}

void *uc_os_allocate(size_t bytes)
{
    void *const memory =
        UCACHE_FAULT("allocate") < 0 ? NULL : aligned_alloc(UC_CACHE_LINE, uc_round_up(bytes, UC_CACHE_LINE));
    return memory ? memset(memory, 0, bytes) : NULL;
}

uint64_t uc_os_reserved_bytes(void)
{
    return atomic_load_explicit(&uc_reserved_total, memory_order_relaxed);
}

static int uc_os_advise(void *memory, size_t bytes, int advice)
{
#ifdef UCACHE_TESTING
    if ((uintptr_t)memory % uc_os_page_size())
        return -EINVAL;
    bytes = uc_round_up(bytes, uc_os_page_size());
#endif
    return (int)UCACHE_SYSCALL("madvise", madvise(memory, bytes, advice));
}

/* A sanitizer's munlock does nothing, so this goes to the kernel itself. */
static void uc_os_unlock_memory(void *memory, size_t bytes)
{
    syscall(SYS_munlock, memory, bytes);
}

static int uc_os_map_unlocked(size_t bytes, char **memory)
{
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    int error = (int)UCACHE_SYSCALL(
        "mmap", (*memory = mmap(NULL, bytes, PROT_NONE, flags, -1, 0)) == MAP_FAILED ? -1 : 0);
    if (!error)
        uc_os_unlock_memory(*memory, bytes);
    if (error != -EAGAIN)
        return error;
    /* Under mlockall a new mapping counts against the locked-memory limit. An unlocked one that grows does not.
     */
    const size_t seed_bytes = uc_os_page_size();
    void *const seed = mmap(NULL, seed_bytes, PROT_NONE, flags, -1, 0);
    if (seed == MAP_FAILED)
        return error;
    uc_os_unlock_memory(seed, seed_bytes);
    error = (int)UCACHE_SYSCALL(
        "mremap", (*memory = mremap(seed, seed_bytes, bytes, MREMAP_MAYMOVE)) == MAP_FAILED ? -1 : 0);
    if (error)
        munmap(seed, seed_bytes);
    return error;
}

/* The table is also left out of the child, which so faults, and reads nothing stale, if it runs no handlers. */
static int uc_os_wipe_on_fork(void *memory, size_t bytes)
{
    int error = uc_os_advise(memory, bytes, MADV_WIPEONFORK);
    if (!error || error == -ENOMEM || (error = uc_os_advise(memory, bytes, MADV_DONTFORK)))
        return error;
    uc_unwiped_table *const table = uc_os_allocate(sizeof *table);
    if (!table)
        return -ENOMEM;
    uc_os_watch_forks();
    pthread_mutex_lock(&uc_unwiped_mutex);
    *table = (uc_unwiped_table){uc_unwiped_tables, memory, bytes};
    uc_unwiped_tables = table;
    pthread_mutex_unlock(&uc_unwiped_mutex);
    return 0;
}

/* Before its addresses are given up, or a child would wipe whatever gets them next. */
static void uc_os_forget_table(const void *memory)
{
    if (!uc_unwiped_tables)
        return;
    pthread_mutex_lock(&uc_unwiped_mutex);
    uc_unwiped_table *before = NULL, *table = uc_unwiped_tables;
    for (; table && table->memory != memory; table = table->next)
        before = table;
    if (table && before)
        before->next = table->next;
    else if (table)
        uc_unwiped_tables = table->next;
    pthread_mutex_unlock(&uc_unwiped_mutex);
    free(table);
}

void uc_os_memory_before_fork(void)
{
    pthread_mutex_lock(&uc_unwiped_mutex);
}

void uc_os_memory_after_fork(bool in_child)
{
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED;
    /* Strict overcommit may refuse a writable one. */
    for (const uc_unwiped_table *table = in_child ? uc_unwiped_tables : NULL; table; table = table->next)
        if (mmap(table->memory, table->bytes, PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED)
            (void)mmap(table->memory, table->bytes, PROT_READ, flags, -1, 0);
    pthread_mutex_unlock(&uc_unwiped_mutex);
}

static int uc_os_set_kind(void *memory, size_t bytes, uc_memory_kind kind)
{
    /* A kernel built without huge pages refuses that advice, and needs none. */
    const int error =
        uc_os_advise(memory, bytes, kind == UC_MEMORY_HUGE_PAGES ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    if (error && error != -EINVAL)
        return error;
    uc_os_advise(memory, bytes, MADV_DONTDUMP);
    return kind == UC_MEMORY_TABLE ? uc_os_wipe_on_fork(memory, bytes)
                                   : uc_os_advise(memory, bytes, MADV_DONTFORK);
}

int uc_os_reserve(size_t bytes, uc_memory_kind kind, char **memory)
{
    bytes = uc_round_up(bytes, uc_os_page_size());
    const size_t alignment = bytes < UC_HUGE_PAGE_BYTES ? uc_os_page_size() : UC_HUGE_PAGE_BYTES;
    /* A gap stays on each side, so that the kernel joins it to no neighbour: see uc_os_replace. */
    const size_t slack_bytes = alignment + uc_os_page_size();
    char *mapped;
    int error = uc_os_map_unlocked(bytes + slack_bytes, &mapped);
    if (error)
        return error;
    const size_t lead_bytes = alignment - (uintptr_t)mapped % alignment;
    munmap(mapped, lead_bytes);
    munmap(mapped + lead_bytes + bytes, slack_bytes - lead_bytes);
    atomic_fetch_add_explicit(&uc_reserved_total, bytes, memory_order_relaxed);
    error = uc_os_set_kind(mapped + lead_bytes, bytes, kind);
    if (error)
        uc_os_unreserve(mapped + lead_bytes, bytes);
    else
        *memory = mapped + lead_bytes;
    return error;
}

int uc_os_commit(void *memory, size_t bytes)
{
    bytes = uc_round_up(bytes, uc_os_page_size());
    uc_os_unlock_memory(memory, bytes); /* if the host has called mlockall since, mprotect would fill it all */
    return (int)UCACHE_SYSCALL("mprotect", mprotect(memory, bytes, PROT_READ | PROT_WRITE));
}

int uc_os_allow_reads(void *memory, size_t bytes)
{
    return (int)UCACHE_SYSCALL("mprotect", mprotect(memory, bytes, PROT_READ));
}

int uc_os_reserve_table(size_t bytes, char **memory)
{
    char *reserved = NULL;
    int error = uc_os_reserve(bytes, UC_MEMORY_TABLE, &reserved);
    if (!error)
        error = uc_os_commit(reserved, bytes);
    if (error)
        uc_os_unreserve(reserved, bytes);
    else
        *memory = reserved;
    return error;
}

void uc_os_unreserve(void *memory, size_t bytes)
{
    if (!memory)
        return;
    bytes = uc_round_up(bytes, uc_os_page_size());
    uc_os_forget_table(memory);
    munmap(memory, bytes);
    atomic_fetch_sub_explicit(&uc_reserved_total, bytes, memory_order_relaxed);
}

static long uc_os_drop_vector(int dropper, const struct iovec *ranges, size_t count)
{
#ifdef SYS_process_madvise
    return UCACHE_SYSCALL("process_madvise",
                          syscall(SYS_process_madvise, dropper, ranges, count, MADV_DONTNEED, 0));
#else
    (void)dropper, (void)ranges, (void)count;
    return -ENOSYS;
#endif
}

int uc_os_open_dropper(void)
{
    const int dropper = uc_os_open_own_process();
    if (dropper < 0)
        return dropper;
    char *page = NULL;
    int error = uc_os_reserve_table(uc_os_page_size(), &page);
    const struct iovec range = {page, uc_os_page_size()};
    if (!error && uc_os_drop_vector(dropper, &range, 1) != (long)range.iov_len)
        error = -ENOTSUP;
    uc_os_unreserve(page, range.iov_len);
    if (error)
        uc_os_close(dropper);
    return error ? error : dropper;
}

static int uc_os_drop_range(void *memory, size_t bytes)
{
    /* The host may have called mlockall since we mapped it. Unlocking comes last, because it splits the
     * mapping, and a process may have only so many. */
    if (!bytes || !uc_os_advise(memory, bytes, MADV_DONTNEED) ||
        !uc_os_advise(memory, bytes, UC_MADV_DONTNEED_LOCKED))
        return 0;
    uc_os_unlock_memory(memory, bytes);
    return uc_os_advise(memory, bytes, MADV_DONTNEED);
}

size_t uc_os_drop(int dropper, const struct iovec *ranges, size_t count)
{
    size_t dropped = 0;
    if (dropper >= 0 && count > 1)
        for (long bytes = uc_os_drop_vector(dropper, ranges, count);
             dropped < count && bytes >= (long)ranges[dropped].iov_len; dropped++)
            bytes -= (long)ranges[dropped].iov_len;
    while (dropped < count && !uc_os_drop_range(ranges[dropped].iov_base, ranges[dropped].iov_len))
        dropped++;
    return dropped;
}

/* MADV_DONTNEED frees no page tables before Linux 6.14, and upper ones never. Moving a fresh mapping over the
 * range frees both, in one step that a concurrent reader or fork cannot see halfway. The fresh one merges
 * with its new neighbours only if it was never joined to memory in use; else each call would leave one more
 * mapping behind, and a process may have only so many. */
static int uc_os_replace(void *memory, size_t bytes, uc_memory_kind kind)
{
    char *fresh = NULL;
    int error = uc_os_reserve(bytes, kind, &fresh);
    if (!error)
        error = uc_os_commit(fresh, bytes);
    uc_os_forget_table(fresh);
    if (!error)
        error = (int)UCACHE_SYSCALL(
            "mremap",
            mremap(fresh, bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, memory) == MAP_FAILED ? -1 : 0);
    if (error)
        uc_os_unreserve(fresh, bytes);
    else
        atomic_fetch_sub_explicit(&uc_reserved_total, bytes, memory_order_relaxed);
    return error;
}

void uc_os_release(void *memory, size_t bytes, uc_memory_kind kind)
{
    const size_t page_bytes = uc_os_page_size(), reach = uc_os_page_table_reach();
    const uintptr_t start = uc_round_up((uintptr_t)memory, page_bytes);
    const uintptr_t end = uc_round_down((uintptr_t)memory + bytes, page_bytes);
    if (start >= end)
        return;
    char *const first = (char *)memory + (start - (uintptr_t)memory);
    const bool covers_a_page_table = uc_round_up(start, reach) + reach <= end;
    if (!covers_a_page_table || kind == UC_MEMORY_WATCHED || uc_os_replace(first, end - start, kind))
        uc_os_drop_range(first, end - start);
}

void uc_os_fill_huge(char *memory, size_t bytes)
{
    if (uc_os_advise(memory, bytes, MADV_HUGEPAGE))
        return;
    /* A stale optimistic reader may be looking, as it may at any frame. */
    for (size_t offset = 0; offset < bytes; offset += UC_HUGE_PAGE_BYTES)
        __atomic_store_n(memory + offset, 0, __ATOMIC_RELAXED);
    uc_os_advise(memory, bytes, MADV_NOHUGEPAGE);
}
