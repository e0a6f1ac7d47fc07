/* --heap: large allocations are runs of whole pages in one scratch region. The list of runs is kept outside
 * it, so allocating never faults. */
#include "preload.h"

enum { LARGE_BYTES = 256 * 1024 };

typedef struct block {
    struct block *next; /* by address */
    size_t start, bytes;
} block;

/* The region ends where its last block does, so what it grows by is zero. */
static struct {
    pthread_mutex_t mutex;
    ucache_region *region;
    block *blocks;
    char *base;
    atomic_size_t reach_bytes; /* set last */
    bool inherited;            /* across fork: the addresses are dead, and there is no new heap */
} heap = {.mutex = PTHREAD_MUTEX_INITIALIZER};

bool preload_is_heap(const void *address)
{
    const size_t reach_bytes = heap.reach_bytes;
    return reach_bytes && (uintptr_t)address - (uintptr_t)heap.base < reach_bytes;
}

static void disown_in_child(void)
{
    heap.inherited = heap.reach_bytes;
    pthread_mutex_init(&heap.mutex, NULL);
    if (heap.inherited) /* so that no later allocation lands there */
        NEXT(mmap)(heap.base, heap.reach_bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, disown_in_child);
}

static bool lock_heap(void)
{
    if (heap.inherited || !preload_enter())
        return false;
    pthread_mutex_lock(&heap.mutex);
    return true;
}

static void unlock_heap(void)
{
    pthread_mutex_unlock(&heap.mutex);
    preload_leave();
}

static bool start_heap(void)
{
    const preload_settings *const settings = preload_session();
    const ucache_region_config config = {
        .page_size = settings->page_size, .flags = UCACHE_TRANSPARENT, .policy = settings->policy};
    ucache_region_info info;
    if (!preload_cache() || ucache_map_scratch(preload_cache(), NULL, &config, &heap.region) ||
        ucache_describe_region(heap.region, &info))
        return false;
    heap.base = ucache_base(heap.region);
    heap.reach_bytes = info.max_size;
    return true;
}

static size_t whole_pages(size_t bytes)
{
    const size_t page_size = ucache_page_size(heap.region);
    return bytes > heap.reach_bytes ? heap.reach_bytes + page_size
                                    : (bytes + page_size - 1) / page_size * page_size;
}

/* First fit. *stale tells whether the block may hold old data. */
static char *place(size_t bytes, bool *stale)
{
    size_t start = 0;
    block **link = &heap.blocks;
    for (; *link && (*link)->start - start < bytes; link = &(*link)->next)
        start = (*link)->start + (*link)->bytes;
    *stale = start < ucache_size(heap.region);
    block *const made = NEXT(malloc)(sizeof *made);
    if (!made || (!*link && ucache_resize(heap.region, start + bytes))) {
        NEXT(free)(made);
        return NULL;
    }
    *made = (block){*link, start, bytes};
    *link = made;
    return heap.base + start;
}

/* False if the allocation is not the heap's to make. */
static bool allocate(size_t bytes, size_t alignment, bool zeroed, void **memory)
{
    if (bytes < LARGE_BYTES || !preload_session()->heap || alignment > (size_t)getpagesize() ||
        (alignment & (alignment - 1)) || !lock_heap())
        return false;
    bool stale = false;
    const int before = errno;
    *memory = heap.reach_bytes || start_heap() ? place(whole_pages(bytes), &stale) : NULL;
    errno = *memory ? before : ENOMEM;
    if (*memory)
        preload_session()->tally->heap_allocations++;
    else
        preload_tell_error();
    unlock_heap();
    if (*memory && zeroed && stale)
        memset(*memory, 0, bytes);
    return true;
}

/* The link to the block at this address, which is NULL if there is none, and the end of the block before. */
static block **find(const void *memory, size_t *end_before)
{
    block **link = &heap.blocks;
    for (*end_before = 0; *link && heap.base + (*link)->start != memory; link = &(*link)->next)
        *end_before = (*link)->start + (*link)->bytes;
    return link;
}

/* Nobody wants these bytes again, so they are not worth writing. A failure only leaves them there. */
static void give_back(size_t start, size_t bytes, bool at_end)
{
    const size_t page_size = ucache_page_size(heap.region);
    if (at_end)
        ucache_resize(heap.region, start);
    else
        ucache_discard(heap.region, start / page_size, bytes / page_size);
}

HOOK(void, free, void *memory)
{
    if (!preload_is_heap(memory)) {
        if (NEXT(free))
            NEXT(free)(memory);
        return;
    }
    if (!lock_heap())
        return;
    const int before = errno;
    size_t end_before;
    block **const link = find(memory, &end_before), *const found = *link;
    if (found) {
        *link = found->next;
        give_back(end_before, found->start + found->bytes - end_before, !*link);
        NEXT(free)(found);
    }
    errno = before;
    unlock_heap();
}

HOOK(void *, malloc, size_t bytes)
{
    void *memory;
    return allocate(bytes, 1, false, &memory) ? memory : NEXT(malloc) ? NEXT(malloc)(bytes) : NULL;
}

HOOK(void *, calloc, size_t count, size_t size)
{
    void *memory;
    size_t bytes;
    if (!__builtin_mul_overflow(count, size, &bytes) && allocate(bytes, 1, true, &memory))
        return memory;
    return NEXT(calloc) ? NEXT(calloc)(count, size) : NULL;
}

HOOK(size_t, malloc_usable_size, void *memory)
{
    if (!preload_is_heap(memory))
        return NEXT(malloc_usable_size)(memory);
    if (!lock_heap())
        return 0;
    size_t end_before;
    const block *const found = *find(memory, &end_before);
    const size_t bytes = found ? found->bytes : 0;
    unlock_heap();
    return bytes;
}

static bool resize_in_place(void *memory, size_t bytes)
{
    if (!lock_heap())
        return false;
    size_t end_before;
    block *const found = *find(memory, &end_before);
    bytes = whole_pages(bytes);
    const bool fits = found && (found->next ? bytes <= found->next->start - found->start
                                            : !ucache_resize(heap.region, found->start + bytes));
    if (fits && found->next && bytes < found->bytes)
        give_back(found->start + bytes, found->bytes - bytes, false);
    if (fits)
        found->bytes = bytes;
    unlock_heap();
    return fits;
}

HOOK(void *, realloc, void *memory, size_t bytes)
{
    const bool ours = preload_is_heap(memory);
    if (!ours && (bytes < LARGE_BYTES || !preload_session()->heap))
        return NEXT(realloc)(memory, bytes);
    if (ours && bytes >= LARGE_BYTES && resize_in_place(memory, bytes))
        return memory;
    /* An inherited block's size is unknown. Copying it faults, as any use of it does. */
    const size_t old_bytes = ours && heap.inherited ? bytes : memory ? hook_malloc_usable_size(memory) : 0;
    void *const moved = bytes ? hook_malloc(bytes) : NULL;
    if (moved && memory)
        memcpy(moved, memory, old_bytes < bytes ? old_bytes : bytes);
    if (moved || !bytes)
        hook_free(memory);
    return moved;
}

HOOK(int, posix_memalign, void **result, size_t alignment, size_t bytes)
{
    void *memory;
    if (alignment < sizeof memory || !allocate(bytes, alignment, false, &memory))
        return NEXT(posix_memalign)(result, alignment, bytes);
    if (memory)
        *result = memory;
    return memory ? 0 : ENOMEM;
}

HOOK(void *, aligned_alloc, size_t alignment, size_t bytes)
{
    void *memory;
    return allocate(bytes, alignment, false, &memory) ? memory : NEXT(aligned_alloc)(alignment, bytes);
}

HOOK(void *, memalign, size_t alignment, size_t bytes)
{
    void *memory;
    return allocate(bytes, alignment, false, &memory) ? memory : NEXT(memalign)(alignment, bytes);
}
