/* The cache, a region and their parts, with the small functions that read them. */
#ifndef UCACHE_CORE_STRUCTURES_H
#define UCACHE_CORE_STRUCTURES_H

#include "../memory/area.h"
#include "../memory/pool.h"
#include "../os/queue.h"
#include "state.h"

#define UCACHE_MAX_REGION_BYTES (UINT64_C(1) << 46)
#define UCACHE_MAX_BUDGET_BYTES (UINT64_C(1) << 43)

enum {
    UC_BATCH = UC_DROP_BATCH, /* pages that are loaded, written or evicted together */
    UC_MAX_REGIONS = 10000,   /* at five mappings each, the host keeps a fifth of the usual vm.max_map_count */
    UC_MAX_WORKERS = 64,
    UC_CHECKSUM_BYTES = 8,
    UC_ACCESS_PAGES = 4,         /* that one instruction can need: two operands, each across a boundary */
    UC_OVERDRAFT_BYTES = UC_MIB, /* see uc_room_make */
    UC_FORCED_FAILURES = 256,    /* writes that a caller tries before it takes a store for broken */
    UC_VERDICTS = 4,             /* a search is not atomic, so it can see one thread's latch on several pages */
    UC_RETRY = 1,                /* a result: the page changed under us, so look again */
};

/* The first of several failures, kept with its message while later work overwrites the thread's. */
typedef struct uc_failure {
    int error;
    char message[768];
} uc_failure;

static inline void uc_failure_note(uc_failure *failure, int error, const char *message)
{
    if (failure->error || !error)
        return;
    const size_t bytes = uc_min(strlen(message), sizeof failure->message - 1);
    memcpy(failure->message, message, bytes);
    failure->message[bytes] = '\0';
    failure->error = error;
}

static inline int uc_failure_raise(const uc_failure *failure)
{
    return failure->error ? UCACHE_FAIL(failure->error, "%s", failure->message) : 0;
}

/* Two copies of a hook table, so that one can be replaced while the other is in use. */
typedef struct uc_hook_gate {
    _Atomic uint32_t current;
    _Atomic uint32_t custom; /* uc_hook bits: the hooks that are not the default */
    struct {
        _Alignas(UC_CACHE_LINE) _Atomic uint32_t users[2];
    } stripes[UC_STRIPES];
} uc_hook_gate;

/* One stripe of the statistics that move with each page. They only grow: see stats.c. */
typedef struct uc_counts {
    _Alignas(UC_CACHE_LINE) uint64_t loaded_bytes;
    uint64_t misses, prefetches, prefetch_hits, read_requests, read_bytes, dirtied_bytes;
    uint64_t cleaned_bytes, write_requests, written_bytes, wasted_prefetches;
} uc_counts;

/* A region's state words, in spans of one OS page of words. A span is live from its first load until it is
 * retired; only live spans take memory, and only they are searched. */
typedef struct uc_table {
    char *memory;
    size_t bytes;
    _Atomic uint64_t *live;  /* one bit a span */
    _Atomic uint32_t *spans; /* for each: whether it is live, its dirty pages, and its users */
    uint32_t span_shift;
    _Atomic uint64_t covered_pages; /* the most that the region has had */
    _Alignas(UC_CACHE_LINE) _Atomic int64_t live_spans;
    _Atomic int64_t idle_spans;
    _Atomic uint64_t version_floor; /* where a page of a new span starts: past all that were retired */
    pthread_mutex_t mutex;          /* to make a span live or retire it */
    uint64_t trim_span;
} uc_table;

typedef struct uc_toolkit uc_toolkit;
typedef struct uc_recording uc_recording;
typedef struct uc_faults uc_faults;

struct ucache_region {
    struct ucache_region_head head;
    ucache *cache;
    _Atomic uint64_t size;
    _Atomic uint64_t cut_from; /* a shrink under way lets no page be loaded from here on; else UINT64_MAX */
    uint64_t max_size;
    unsigned flags;
    bool scratch;
    _Atomic bool closing; /* the workers take no more jobs for it */
    uint32_t slot;
    uc_pool *pool;     /* NULL in an area */
    uc_faults *faults; /* NULL unless transparent */
    uc_area area;
    ucache_store store;
    uint64_t in_flight_bytes; /* as the store states it; zero unless it is far away */
    ucache_policy policies[2];
    uc_toolkit *toolkit;                       /* set before UC_HOOK_RULES first is, and kept to the end */
    uc_recording *_Atomic recording;           /* used under record_mutex */
    struct uc_hook_state *_Atomic hook_states; /* only grows, until the region ends */
    uint64_t min_share_bytes;
    uint64_t max_share_bytes;
    uc_table table;

    pthread_mutex_t size_mutex;
    pthread_mutex_t policy_mutex;
    pthread_mutex_t record_mutex;
    pthread_mutex_t flush_mutex;
    uc_failure flush_failure; /* under flush_mutex; it sticks */

    bool (*on_fault_error)(void *context, ucache_region *region, void *address, int error);
    void *fault_context;
    const struct uc_userfault *fault_source;
    ucache_region *next_watched;
    _Atomic uint32_t faults_in_hand;
    _Atomic uint32_t fault_callbacks; /* that are running */

    _Atomic uint64_t write_again_at_ns;
    _Atomic bool unflushed;

    uc_hook_gate hooks;
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t hand;
    _Atomic uint64_t credit;      /* see reclaim.c */
    _Atomic uint64_t share_bytes; /* room taken; counted only if max_share_bytes is set */
    uint64_t dropped_bytes;       /* of all that was loaded */
    ucache_stats stats;           /* those that move seldom, or once a batch. Changed only with uc_count */
    uc_counts counts[UC_STRIPES];
    char name[];
};

/* A region's place in its cache. Evictors visit it, so that it is not freed under them. */
typedef struct uc_slot {
    _Atomic uint32_t visitors;
    ucache_region *_Atomic region;
} uc_slot;

typedef struct uc_workers uc_workers;

struct ucache {
    char *alive; /* points at 1, which a forked child sees as 0 */
    _Atomic size_t budget;
    size_t memory_limit;
    uint64_t address_space;
    uint64_t max_pinned_bytes;
    uc_engine engine;
    char engine_reason[256];
    uc_log log;
    int dropper;
    _Atomic int event_fd;
    uc_workers *workers;
    uc_faults *_Atomic faults; /* NULL until a transparent region is mapped */
    uc_pool *_Atomic pools;
    ucache_cache_policy policies[2];
    _Atomic uint32_t slot_count;

    pthread_mutex_t mutex;         /* to map, unmap and add up; never held around I/O or hooks */
    pthread_mutex_t setting_mutex; /* to set the budget or the policy */
    pthread_mutex_t search_mutex;  /* see uc_reclaim_anything */
    uint32_t region_count;
    ucache_stats unmapped_stats;

    uc_hook_gate hooks;
    /* A miss in a full pool only reads this line. */
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t page_bytes; /* pages, room taken for pages, and warm frames */
    _Atomic uint64_t table_bytes;
    _Atomic bool victims_are_dirty;
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t pinned_bytes;
    _Atomic uint32_t turn;
    _Alignas(UC_CACHE_LINE) uc_slot slots[UC_MAX_REGIONS];
};

static inline void uc_count(uint64_t *counter, int64_t change)
{
    __atomic_fetch_add(counter, (uint64_t)change, __ATOMIC_RELEASE);
}

static inline uint64_t uc_counted(const uint64_t *counter)
{
    return __atomic_load_n(counter, __ATOMIC_ACQUIRE);
}

static inline uc_counts *uc_own_counts(ucache_region *region)
{
    return &region->counts[uc_own_stripe()];
}

static inline bool uc_charge(_Atomic uint64_t *account, uint64_t bytes, uint64_t limit)
{
    uint64_t used = atomic_load_explicit(account, memory_order_relaxed);
    while (used + bytes <= limit)
        if (atomic_compare_exchange_weak(account, &used, used + bytes))
            return true;
    return false;
}

static inline uint64_t uc_page_count(const ucache_region *region)
{
    return uc_divide_up(region->size, region->head.page_size);
}

static inline bool uc_page_exists(const ucache_region *region, uint64_t page)
{
    uint64_t offset;
    return !__builtin_mul_overflow(page, region->head.page_size, &offset) && offset < region->size;
}

static inline uint64_t *uc_word(const ucache_region *region, uint64_t page)
{
    return &region->head.states[page];
}

static inline char *uc_page_data(const ucache_region *region, uint64_t page)
{
    if (!region->pool)
        return region->head.memory + page * region->head.page_size;
    return region->head.memory +
           ((uint64_t)__atomic_load_n(&region->head.frames[page], __ATOMIC_RELAXED) << UCACHE_FRAME_SHIFT);
}

static inline uint32_t uc_frame_of(const ucache_region *region, uint64_t page)
{
    return __atomic_load_n(&region->head.frames[page], __ATOMIC_RELAXED) /
           (uint32_t)(region->head.page_size >> UCACHE_FRAME_SHIFT);
}

static inline uint64_t uc_least_budget(uint64_t page_size, unsigned flags)
{
    return page_size * (flags & UCACHE_TRANSPARENT ? UC_ACCESS_PAGES : 1);
}

#endif
