/* The cache, a region and their parts, with the small functions that read them.
 *
 * The order of the locks. A thread that holds one takes only those further down. A hook or a store that uses
 * another region starts again from 2, with that region's locks.
 *
 *   1. a cache's setting_mutex, or a region's policy_mutex
 *   2. a page's latch
 *   3. a region's length.mutex, or its flush_mutex
 *   4. a page's claim (the IO bit)
 *   5. the cache's mutex, or a region's toolkit
 *   6. a region's length.tail_mutex, table.mutex or record_mutex
 *   7. any one of: the jobs' mutex, a queue of turns, a stripe of callouts, a region's failure_mutex
 *   8. the locks of src/memory, and then those of src/os
 *
 * From 5 on, no hook but a policy's rules and no store is called under them. A shrink waits for latches against
 * this order, and so only for a bounded time. */
#ifndef UCACHE_CORE_STRUCTURES_H
#define UCACHE_CORE_STRUCTURES_H

#include "../memory/placement.h"
#include "../policy/toolkit.h"
#include "state.h"

_Static_assert((int)UC_BATCH <= (int)UC_DROP_BATCH, "a batch of victims is dropped in one call");

enum {
    UC_MAX_REGIONS = 10000, /* at five mappings each, the host keeps a fifth of the usual vm.max_map_count */
    UC_MAX_WORKERS = 64,
    UC_MAX_THREADS = 256, /* workers, and those that stand in for stalled ones */
    UC_CHECKSUM_BYTES = 8,
    UC_LOCK_STRIPES = 64,
    UC_FORCED_FAILURES = 256,                   /* writes that are tried before a store is taken for broken */
    UC_WRITE_BACKOFF_NS = 100 * UC_MILLISECOND, /* for which it is then left alone, if there is any other way */
    UC_STALL_NS = 50 * UC_MILLISECOND,          /* that a transfer may keep other regions waiting for room */
    UC_RETRY = 1,                               /* a result: the page changed under us, so look again */
};

/* The first of several failures, kept with its message while later work overwrites the thread's. */
typedef struct uc_failure {
    int error;
    char message[768];
} uc_failure;

static inline void uc_failure_record(uc_failure *failure, int error, const char *message)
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

typedef enum uc_hook {
    UC_HOOK_EVICTION = 1,
    UC_HOOK_PREFETCH = 2,
    UC_HOOK_EVICTABLE = 4,
    UC_HOOK_BEFORE_WRITE = 8,
    UC_HOOK_HIT = 16,
    UC_HOOK_INSERT = 32,
    UC_HOOK_EVICT = 64,
    UC_HOOK_NEED = 128,
    UC_HOOK_REGIONS = 256,
    UC_HOOK_RULES = 512,
} uc_hook;

/* Two copies of a hook table, so that one can be replaced while the other is in use. */
typedef struct uc_hook_gate {
    _Atomic uint32_t current;
    _Atomic uint32_t custom; /* uc_hook bits: the hooks that are not the default */
    struct {
        _Alignas(UC_CACHE_LINE) _Atomic uint32_t users[2];
    } stripes[UC_STRIPES];
} uc_hook_gate;

/* One stripe of the statistics that move with each page. They only grow: see usage.c. */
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
    _Atomic uint64_t covered_pages; /* the most that the region has had, or was about to have */
    _Alignas(UC_CACHE_LINE) _Atomic int64_t live_spans;
    _Atomic int64_t idle_spans;
    _Atomic uint64_t version_floor; /* where a page of a new span starts: past all that were retired */
    pthread_mutex_t mutex;          /* to make a span live or retire it */
    uint64_t trim_span;
} uc_table;

/* What length.c keeps beside a region's size. */
typedef struct uc_length {
    _Atomic uint64_t cut_from;          /* no page is loaded from here on; UINT64_MAX but during a cut */
    _Atomic uint64_t store_bytes;       /* more than the size during an append, or after one that failed */
    pthread_mutex_t mutex;              /* for any change of the size */
    pthread_mutex_t tail_mutex;         /* for the bytes of the last page that lie past the end */
    _Atomic uint32_t waiting_appenders; /* that hold a latch and want the mutex */
} uc_length;

/* In order of urgency: someone waits for the first four. */
typedef enum uc_job_kind {
    UC_JOB_LOAD,    /* for a NOWAIT latch */
    UC_JOB_EVICT,   /* dirty victims that another region's miss has found */
    UC_JOB_SEARCH,  /* for any page that can go, on behalf of such a miss */
    UC_JOB_RESERVE, /* make room ahead of need */
    UC_JOB_WRITE,
    UC_JOB_PREFETCH,
    UC_JOB_KINDS
} uc_job_kind;

/* A region's jobs of one kind. Changed under the jobs' mutex. */
typedef struct uc_job_queue {
    struct uc_job *first, *last;
    struct uc_job_queue *next_ready;
    ucache_region *region;
    uc_job_kind kind;
    bool is_ready;
    uint32_t queued, running, running_pages;
    _Atomic bool has_work; /* queued or running */
} uc_job_queue;

typedef struct uc_jobs {
    pthread_mutex_t mutex;
    pthread_cond_t wakeup;
    struct uc_job *memory, *spare;
    uint32_t made, queued;
    struct uc_ready_list {
        uc_job_queue *first, *last;
    } ready[2]; /* the queues that a worker could serve: urgent ones, and the others */
    struct uc_work *running;
    uint64_t started; /* pieces of work so far */
    uint32_t idle_workers;
    _Atomic uint32_t workers_per_queue;
    bool stopping;
} uc_jobs;

/* What a worker found when it last searched a region for others, and freed nothing. */
typedef struct uc_search_report {
    uint64_t started_ns;
    uint64_t good_until_ns; /* if writes failed: when they are worth trying again */
    uint64_t unwritable_bytes;
    uc_failure failure;
} uc_search_report;

/* Why a region keeps room from the others. */
typedef enum uc_trouble { UC_NO_TROUBLE, UC_WRITES_FAIL, UC_STORE_STALLS } uc_trouble;

/* One page under I/O, which is watched to see whether the store stalls. */
typedef struct uc_stall_probe {
    uint64_t page, state, since_ns;
} uc_stall_probe;

typedef struct uc_recording uc_recording;

struct ucache_region {
    struct ucache_region_head head;
    ucache *cache;
    _Atomic uint64_t size;
    uint64_t max_size;
    unsigned flags;
    bool temporary;
    _Atomic bool closing; /* the workers take no more jobs for it */
    _Atomic uc_trouble trouble;
    uint32_t slot;
    uc_placement placement;
    ucache_store store;
    uint64_t in_flight_bytes; /* as the store states it; zero unless it is far away */
    ucache_policy policies[2];
    uc_toolkit *toolkit;                       /* set before UC_HOOK_RULES first is, and kept to the end */
    uc_recording *_Atomic recording;           /* used under record_mutex */
    struct uc_hook_state *_Atomic hook_states; /* only grows, until the region ends */
    uint64_t min_share_bytes;
    uint64_t max_share_bytes;
    uc_length length;
    uc_table table;

    pthread_mutex_t policy_mutex;
    pthread_mutex_t record_mutex;
    pthread_mutex_t flush_mutex;
    uc_failure flush_failure; /* under flush_mutex; it sticks */
    pthread_mutex_t failure_mutex;
    uc_search_report report; /* under failure_mutex */
    uc_stall_probe probe;    /* the same */
    _Atomic bool search_may_take_share;

    bool (*on_fault_error)(void *context, ucache_region *region, void *address, int error);
    void *fault_context;
    _Atomic uint32_t fault_callbacks; /* that are running */

    _Atomic uint64_t write_again_at_ns;
    _Atomic uint64_t handed_off_at_ns; /* when dirty victims last went to the workers */
    _Atomic uint32_t blocked_callouts; /* its hooks and store calls that wait for room */
    _Atomic bool unflushed;

    uc_hook_gate hooks;
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t hand;
    _Atomic uint64_t credit;        /* see reclaim.c */
    _Atomic uint64_t share_bytes;   /* room taken; counted only if max_share_bytes is set */
    _Atomic uint64_t leaving_pages; /* that evictors have booked above min_share_bytes */
    uint64_t dropped_bytes;         /* of all that was loaded */
    ucache_stats stats;             /* those that move seldom, or once a batch. Changed only with uc_count */
    uc_job_queue queues[UC_JOB_KINDS];
    uc_counts counts[UC_STRIPES];
    char name[];
};

/* A region's place in its cache. Evictors visit it, so that it is not freed under them. */
typedef struct uc_slot {
    _Atomic uint32_t visitors;
    _Atomic uint32_t releases; /* moves when a page loses its last pin, or a latch that someone watches */
    ucache_region *_Atomic region;
} uc_slot;

/* The starving and the polling waiters of some pages. */
typedef struct uc_turn_queue {
    _Alignas(UC_CACHE_LINE) pthread_mutex_t mutex;
    struct uc_waiter *waiters;
    _Atomic uint32_t pollers;
} uc_turn_queue;

typedef struct uc_callout_stripe {
    _Alignas(UC_CACHE_LINE) pthread_mutex_t mutex;
    uc_callout *callouts;
} uc_callout_stripe;

typedef enum uc_timer_state { UC_TIMER_IDLE, UC_TIMER_ARMED, UC_TIMER_STOPPING } uc_timer_state;

struct ucache {
    char *alive; /* points at 1, which a forked child sees as 0 */
    _Atomic size_t budget;
    _Atomic size_t budget_on_trial;     /* a lower one that is not yet in force; else zero */
    _Atomic bool trial_is_paused;       /* but for troubled regions, while it waits for those */
    _Atomic uint64_t least_budget;      /* that any region has needed */
    _Atomic uint64_t largest_page;      /* that any has had */
    _Atomic uint64_t overdraft_bytes;   /* for the other regions, while troubled ones fill the budget */
    _Atomic uint64_t overdraft_ends_ns; /* unless a search finds them still there */
    _Atomic uint64_t untroubled_bytes;  /* the rest of the budget, when it began */
    size_t memory_limit;
    uint64_t address_space;
    uint64_t max_pinned_bytes;
    uc_engine engine;
    char engine_reason[256];
    uc_log log;
    _Atomic int event_fd;
    ucache_cache_policy policies[2];
    _Atomic uint32_t slot_count;

    pthread_mutex_t mutex;            /* to map, unmap, start threads and add up */
    pthread_mutex_t setting_mutex;    /* to set the budget or the policy */
    _Atomic uint32_t waiting_setters; /* of the budget */
    uint32_t region_count;
    ucache_stats unmapped_stats;
    bool workers_may_grow;
    uint32_t thread_count;
    pthread_t threads[UC_MAX_THREADS];
    bool has_timer;
    pthread_t timer_thread;

    uc_hook_gate hooks;
    uc_memory memory;
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t table_bytes;
    _Atomic bool victims_are_dirty;
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t pinned_bytes;
    _Atomic uint32_t turn;
    _Alignas(UC_CACHE_LINE) _Atomic uint32_t timer; /* a uc_timer_state, and a futex */
    uc_jobs jobs;
    uc_turn_queue turn_queues[UC_LOCK_STRIPES];
    uc_callout_stripe callout_stripes[UC_LOCK_STRIPES];
    _Alignas(UC_CACHE_LINE) uc_slot slots[UC_MAX_REGIONS];
};

static inline int uc_mutex_init(pthread_mutex_t *mutex)
{
    return pthread_mutex_init(mutex, NULL);
}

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

static inline bool uc_has_hook(const uc_hook_gate *gate, uc_hook hook)
{
    return atomic_load(&gate->custom) & hook;
}

/* Asks for one tick of the cache's timer. */
static inline void uc_timer_arm(ucache *cache)
{
    uint32_t idle = UC_TIMER_IDLE;
    if (cache->timer == idle && atomic_compare_exchange_strong(&cache->timer, &idle, UC_TIMER_ARMED))
        uc_os_futex_wake(&cache->timer, 1);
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

static inline bool uc_page_passes_end(const ucache_region *region, uint64_t page)
{
    return (page + 1) * region->head.page_size > region->size;
}

static inline const uint64_t *uc_word(const ucache_region *region, uint64_t page)
{
    return &region->head.states[page];
}

/* For a page that the table covers. */
static inline uint64_t uc_state_of(const ucache_region *region, uint64_t page)
{
    return __atomic_load_n(uc_word(region, page), __ATOMIC_SEQ_CST);
}

static inline char *uc_page_data(const ucache_region *region, uint64_t page)
{
    if (!region->head.frames)
        return region->head.memory + page * region->head.page_size;
    return region->head.memory +
           ((uint64_t)__atomic_load_n(&region->head.frames[page], __ATOMIC_RELAXED) << UCACHE_FRAME_SHIFT);
}

/* Zero where pages have no frames. */
static inline uint32_t uc_frame_of(const ucache_region *region, uint64_t page)
{
    if (!region->head.frames)
        return 0;
    return __atomic_load_n(&region->head.frames[page], __ATOMIC_RELAXED) /
           (uint32_t)(region->head.page_size >> UCACHE_FRAME_SHIFT);
}

#endif
