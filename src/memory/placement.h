/* Where a region's pages lie in memory: all that this folder offers the core.
 *
 * An area gives each page a fixed address. A pool lends it a frame. A transparent area also takes faults, and
 * hands them to its owner. */
#ifndef UCACHE_MEMORY_PLACEMENT_H
#define UCACHE_MEMORY_PLACEMENT_H

#include "area.h"

#define UCACHE_MAX_BUDGET_BYTES (UINT64_C(1) << 43) /* frame numbers have 32 bits */
#define UCACHE_PLACEMENT_FLAGS (UCACHE_POOLED | UCACHE_TRANSPARENT | UCACHE_SIGNAL_FAULTS)

/* The memory of one cache. */
typedef struct uc_memory {
    const char *alive; /* points at 1, which a forked child sees as 0 */
    uc_log log;
    int dropper;
    struct uc_pool *_Atomic pools;
    struct uc_faults *_Atomic faults; /* NULL until a transparent region is mapped */
    /* Pages, room taken for pages, and free frames. A miss in a full pool only reads this line. */
    _Alignas(UC_CACHE_LINE) _Atomic uint64_t used_bytes;
} uc_memory;

enum { UC_ACCESS_NOTES_WORDS = 64 };

/* A plain load or store that has faulted. */
typedef struct uc_access {
    char *address;
    pid_t thread;
    bool is_store;
    bool on_last_handler; /* no thread is left to serve another fault meanwhile */
    void *notes;          /* UC_ACCESS_NOTES_WORDS, zero at first, that the owner keeps for this thread */
    struct uc_faulter *faulter;
} uc_access;

struct uc_placement;

/* What a transparent placement needs of its owner. */
typedef struct uc_fault_calls {
    /* Makes the access possible, or fails with a message. */
    int (*serve)(void *owner, const uc_access *access);
    /* Tells the log and the caller's callback. Returns whether the access is to be tried again. */
    bool (*report)(void *owner, char *address, int error);
    /* Runs `action` while the address is kept absent, if that can be done now and `error` still holds. Fails if
     * the action does, or if it can never be run. */
    int (*while_absent)(void *owner, char *address, int error,
                        int (*action)(const struct uc_placement *placement, char *address));
} uc_fault_calls;

/* The memory of one region. The core reads the first group of fields. */
typedef struct uc_placement {
    char *base;
    bool has_frames;   /* a page lies where the region's table says, and not at its own offset from `base` */
    bool plain_access; /* loads and stores need no call first, so clean pages are write-protected */

    uc_memory *memory;
    const char *name;
    size_t page_size;
    unsigned flags;
    struct uc_pool *pool;
    uc_area area;
    struct uc_faults *faults;
    const struct uc_userfault *fault_source;
    const uc_fault_calls *calls;
    void *owner;
    struct uc_placement *next_watched;
    _Atomic uint32_t faults_in_hand;
    _Atomic uint32_t stages_taken;
} uc_placement;

/* Adds to an account, unless that would take it past the limit. */
static inline bool uc_charge(_Atomic uint64_t *account, uint64_t bytes, uint64_t limit)
{
    uint64_t used = atomic_load_explicit(account, memory_order_relaxed);
    while (used + bytes <= limit)
        if (atomic_compare_exchange_weak(account, &used, used + bytes))
            return true;
    return false;
}

/* ---- A cache's memory: memory.c ---- */

UCACHE_INTERNAL void uc_memory_start(uc_memory *memory, const char *alive, uc_log log);
UCACHE_INTERNAL void uc_memory_stop(uc_memory *memory); /* also one that is all zeros */
UCACHE_INTERNAL bool uc_memory_drops_in_batches(const uc_memory *memory);
UCACHE_INTERNAL bool uc_memory_takes_faults(const uc_memory *memory);
/* Lets one of the library's threads touch any transparent region, as its hooks and stores may. */
UCACHE_INTERNAL void uc_memory_allow_faults(void);
UCACHE_INTERNAL pid_t uc_faulting_thread_id(void); /* this thread, as a uc_access would name it */
UCACHE_INTERNAL int uc_memory_check_budget(const uc_memory *memory, size_t bytes);
UCACHE_INTERNAL uint64_t uc_memory_idle_bytes(const uc_memory *memory); /* of used_bytes, in free frames */
/* Gives back free frames until `taker`, which may be NULL, has room for a page under the limit. Returns the
 * bytes that went, or a negative errno. */
UCACHE_INTERNAL int64_t uc_memory_shed(uc_memory *memory, const uc_placement *taker, uint64_t limit);

/* For ucache_check. The first waits for the faults in hand. Between the two, show each frame in use once. */
UCACHE_INTERNAL int uc_memory_audit_begin(uc_memory *memory);
UCACHE_INTERNAL bool uc_memory_audit_frame(const uc_placement *placement, uint32_t frame);
UCACHE_INTERNAL bool uc_memory_audit_end(uc_memory *memory); /* whether no frame is lost or doubled */

/* ---- A region's memory: placement.c ---- */

UCACHE_INTERNAL int uc_placement_resolve_flags(unsigned *flags);
UCACHE_INTERNAL uint64_t uc_placement_least_pages(unsigned flags); /* that a budget must hold */
UCACHE_INTERNAL const char *uc_placement_least_text(unsigned flags);

/* Calls of open, watch and close on one uc_memory must take turns. Close it even after a failure. */
UCACHE_INTERNAL int uc_placement_open(uc_placement *placement, uc_memory *memory, const char *name,
                                      const ucache_region_config *config, size_t budget);
UCACHE_INTERNAL int uc_placement_reserve(uc_placement *placement, uint64_t max_pages); /* sets no message */
UCACHE_INTERNAL const char *uc_placement_reserve_remedy(const uc_placement *placement);
UCACHE_INTERNAL int uc_placement_watch(uc_placement *placement, const uc_fault_calls *calls, void *owner);
UCACHE_INTERNAL int uc_placement_extend(uc_placement *placement, uint64_t pages);
UCACHE_INTERNAL void uc_placement_unwatch(uc_placement *placement);  /* waits for its faults in hand */
UCACHE_INTERNAL void uc_placement_drop_all(uc_placement *placement); /* only give and close may follow */
UCACHE_INTERNAL void uc_placement_close(uc_placement *placement);
UCACHE_INTERNAL void uc_placement_describe(const uc_placement *placement, size_t budget,
                                           ucache_region_info *info); /* after the store has */

/* Room for one page. -ENOBUFS, with no message, if there is none under the limit. */
UCACHE_INTERNAL int uc_placement_take(uc_placement *placement, uint64_t limit, uint32_t *frame);
UCACHE_INTERNAL void uc_placement_give(uc_placement *placement, const uint32_t *frames, size_t count);
/* Ends the memory of sorted pages, before their room is given. Returns how many went before any failure. */
UCACHE_INTERNAL size_t uc_placement_drop(const uc_placement *placement, const uint64_t *pages, size_t count);
/* Frees the page tables of a run of pages that are all evicted. */
UCACHE_INTERNAL void uc_placement_release(uc_placement *placement, uint64_t first, uint64_t end);

/* ---- Only with plain access: transparent/ ---- */

/* The page's lock orders changes of its write protection. */
UCACHE_INTERNAL void uc_placement_lock_page(const uc_placement *placement, uint64_t page);
UCACHE_INTERNAL void uc_placement_unlock_page(const uc_placement *placement, uint64_t page);
UCACHE_INTERNAL int uc_placement_protect(const uc_placement *placement, uint64_t page, bool on);
/* Puts an absent page in place, whole and write-protected. NULL data is zeros. */
UCACHE_INTERNAL int uc_placement_fill(uc_placement *placement, uint64_t page, const char *data);

/* The same for a clean page that is present. The caller holds its lock. Accesses wait meanwhile. */
UCACHE_INTERNAL int uc_placement_replace(uc_placement *placement, uint64_t page, const char *data);

/* Pages are moved through a staging buffer, which holds one page or UC_STAGE_BATCH_BYTES of them. */
enum { UC_STAGE_BATCH_BYTES = 512 * UC_KIB };
UCACHE_INTERNAL char *uc_placement_take_stage(uc_placement *placement); /* may wait for others' I/O */
UCACHE_INTERNAL void uc_placement_give_stage(uc_placement *placement, char *stage, size_t used_bytes);

/* A thread that keeps missing the same few pages has them exempted from eviction for a moment. */
UCACHE_INTERNAL void uc_placement_count_miss(const uc_placement *placement, const uc_access *access);
UCACHE_INTERNAL bool uc_placement_is_exempt(const uc_placement *placement, uint64_t page);

#endif
