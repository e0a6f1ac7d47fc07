/* What the core's files offer each other.
 *
 * A miss runs latch.c -> load.c -> room.c (-> evict.c -> write.c) -> batch.c -> the store. */
#ifndef UCACHE_CORE_H
#define UCACHE_CORE_H

#include "structures.h"

/* arguments.c: checks at the door, and sets of pages */

typedef struct uc_pages {
    const uint64_t *list; /* NULL for a range */
    uint64_t first;       /* a page, or an index into the list */
    uint64_t end;
} uc_pages;

typedef enum uc_filter { UC_EVERY_PAGE, UC_PRESENT_PAGES, UC_DIRTY_PAGES } uc_filter;

UCACHE_INTERNAL int uc_check_cache(const ucache *cache, const void *argument, const char *call);
UCACHE_INTERNAL int uc_check_region(const ucache_region *region, const void *argument, const char *call);
UCACHE_INTERNAL int uc_check_writable(const ucache_region *region);
UCACHE_INTERNAL int uc_past_the_end(const ucache_region *region, uint64_t page);
UCACHE_INTERNAL int uc_pages_of_range(const ucache_region *region, uint64_t first, uint64_t count,
                                      const char *call, uc_pages *pages);
UCACHE_INTERNAL int uc_pages_of_list(const ucache_region *region, const uint64_t *list, size_t count,
                                     const char *call, uc_pages *pages);
/* Takes the next pages that pass the filter, sorted and without repeats. Returns 0 at the end. */
UCACHE_INTERNAL size_t uc_pages_next(const ucache_region *region, uc_pages *pages, uc_filter filter,
                                     uint64_t taken[UC_BATCH]);
UCACHE_INTERNAL size_t uc_sort_pages(uint64_t *pages, size_t count); /* drops repeats too */

/* table.c */

UCACHE_INTERNAL int uc_table_create(ucache_region *region, uint64_t pages);
UCACHE_INTERNAL int uc_table_extend(ucache_region *region, uint64_t pages);
UCACHE_INTERNAL void uc_table_destroy(ucache_region *region);
/* A span cannot be retired while it has users. Each page that is not evicted is one. */
UCACHE_INTERNAL void uc_span_use(ucache_region *region, uint64_t page);
UCACHE_INTERNAL void uc_span_leave(ucache_region *region, uint64_t page);
UCACHE_INTERNAL void uc_count_dirty(ucache_region *region, uint64_t page, int32_t change);
/* The state of any page number at all, without touching the table where no span is live. */
UCACHE_INTERNAL uint64_t uc_peek(const ucache_region *region, uint64_t page);
/* Finds pages from *from to `end` that have any of `bits`, and moves *from past what it searched. */
UCACHE_INTERNAL size_t uc_table_find(const ucache_region *region, uint64_t *from, uint64_t end, uint64_t bits,
                                     uint64_t *pages, size_t capacity);
UCACHE_INTERNAL void uc_table_trim(ucache_region *region, bool everything);
UCACHE_INTERNAL int uc_table_check(ucache_region *region);

/* wait.c */

typedef struct uc_waiter {
    uint32_t spins;
    bool insisted;
    uint64_t since_ns;
    uint64_t first_state;
} uc_waiter;

typedef enum uc_urge {
    UC_WAIT_QUIETLY,  /* for I/O, which always ends */
    UC_WAIT_IN_TURN,  /* insist after a while */
    UC_WAIT_INSISTING /* at once: sharers who overlap would never wake us */
} uc_urge;

/* Waits until the word may have changed from `seen`. Returns 0, or -EDEADLK. End every wait that was not quiet.
 */
UCACHE_INTERNAL int uc_wait(ucache_region *region, uint64_t page, uint64_t seen, uc_urge urge,
                            uc_waiter *waiter);
UCACHE_INTERNAL void uc_wait_end(ucache_region *region, uint64_t page, const uc_waiter *waiter);
UCACHE_INTERNAL bool uc_must_give_way(const ucache_region *region, uint64_t page, uint64_t state,
                                      const uc_waiter *waiter);
UCACHE_INTERNAL int uc_wait_for_io(ucache_region *region, uint64_t page, uint64_t *state);
/* Every change that can end a wait goes through here. `next` replaces `seen`, and sleepers are woken. */
UCACHE_INTERNAL bool uc_state_publish(const ucache_region *region, uint64_t *word, uint64_t *seen,
                                      uint64_t next);
/* The same, whatever the word holds: clears `clear`, then adds `add`. Returns the new state. */
UCACHE_INTERNAL uint64_t uc_state_release(const ucache_region *region, uint64_t page, uint64_t clear,
                                          uint64_t add);
UCACHE_INTERNAL void uc_signal_event(const ucache *cache);
/* The thread's own latches, so that it neither waits for itself nor gives way to someone who waits for it. */
UCACHE_INTERNAL void uc_remember_latch(const uint64_t *word, uint64_t state);
UCACHE_INTERNAL void uc_forget_latch(const uint64_t *word);

/* hooks.c: each function calls the region's hook, or does the default */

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

/* A call from the core into a hook or a store, which may call back in. */
typedef struct uc_callout {
    const struct uc_callout *outer;
    const ucache *cache;
    const ucache_region *region;
    pid_t thread; /* set if it is listed for fault handlers to find */
    struct uc_callout *next;
} uc_callout;

UCACHE_INTERNAL void uc_callout_begin(uc_callout *callout, const ucache *cache, const ucache_region *region);
UCACHE_INTERNAL void uc_callout_end(const uc_callout *callout);
UCACHE_INTERNAL bool uc_inside(const ucache *cache, const ucache_region *region); /* NULL: any region */
UCACHE_INTERNAL int uc_check_outside(const ucache *cache, const char *call);

static inline bool uc_has_hook(const uc_hook_gate *gate, uc_hook hook)
{
    return atomic_load(&gate->custom) & hook;
}

UCACHE_INTERNAL int uc_check_policy(const ucache_policy *policy);
UCACHE_INTERNAL int uc_install_policy(ucache_region *region, const ucache_policy *policy);
UCACHE_INTERNAL void uc_hook_states_free(ucache_region *region);
UCACHE_INTERNAL void uc_update_inline_pages(ucache_region *region);
UCACHE_INTERNAL size_t uc_hook_victims(ucache_region *region, uint64_t *pages, size_t capacity);
UCACHE_INTERNAL void uc_hook_prefetch(ucache_region *region, uint64_t first, uint64_t count);
UCACHE_INTERNAL bool uc_hook_allows(ucache_region *region, uc_hook hook, uint64_t page);
UCACHE_INTERNAL void uc_hook_event(ucache_region *region, uc_hook hook, uint64_t page);
UCACHE_INTERNAL bool uc_hook_need_to_evict(ucache *cache, size_t wanted_bytes);
UCACHE_INTERNAL size_t uc_hook_regions(ucache *cache, ucache_region **regions, size_t capacity);

/* toolkit.c: but for the hits, each does nothing in a region without rules */

typedef enum uc_arrival {
    UC_ARRIVES_IN_USE,   /* the load is the use */
    UC_ARRIVES_EXPECTED, /* in a batch, and its first use will look like a hit */
    UC_ARRIVES_PREFETCHED
} uc_arrival;

UCACHE_INTERNAL uint64_t uc_access(uint64_t page); /* by this thread, as in a recording */
/* Returns the bits to publish the page with. */
UCACHE_INTERNAL uint64_t uc_toolkit_insert(ucache_region *region, uint64_t page, uc_arrival arrival);
UCACHE_INTERNAL void uc_toolkit_hit(ucache_region *region, uint64_t page, bool tell_now); /* never waits */
UCACHE_INTERNAL void uc_toolkit_hit_alone(ucache_region *region, uint64_t page);          /* in a replay */
UCACHE_INTERNAL void uc_toolkit_evict(ucache_region *region, const uint64_t *pages, size_t count);
/* Moves a hand over so many pages, and returns how many were not used since it last passed. */
UCACHE_INTERNAL size_t uc_toolkit_count_cold(ucache_region *region, size_t pages);
/* A change of rules, under policy_mutex: first all that can fail, then the change. */
UCACHE_INTERNAL int uc_toolkit_prepare(ucache_region *region, const ucache_rules *rules);
UCACHE_INTERNAL void uc_toolkit_switch(ucache_region *region, const ucache_rules *rules, void *context);
UCACHE_INTERNAL void uc_toolkit_free(ucache_region *region);
UCACHE_INTERNAL int uc_toolkit_check(ucache_region *region);

/* record.c */

UCACHE_INTERNAL void uc_record_access(ucache_region *region, uint64_t page);

static inline void uc_record(ucache_region *region, uint64_t page)
{
    if (atomic_load_explicit(&region->recording, memory_order_relaxed))
        uc_record_access(region, page);
}

/* batch.c: moving claimed pages to or from the store */

typedef struct uc_batch {
    ucache_region *region;
    ucache_op op;
    /* Called on the batch's own thread as soon as a page's transfer has ended; must end its claim. */
    void (*finish)(struct uc_batch *batch, uint64_t page, int error);
    uint64_t published_state;   /* for loads: added to the state of each page */
    uc_arrival arrival;         /* for loads */
    char *stage;                /* in a transparent region, holds the pages in the order of their adding */
    bool stays_dirty[UC_BATCH]; /* in that order: written while stores could go on */
    char *finished_data;        /* what was moved for the page that `finish` is given */
    uc_failure failure;
    size_t page_count, request_count, part_count;
    size_t failed_pages;
    _Atomic uint32_t done_count;
    ucache_io *_Atomic explained; /* the request that `cause` is about */
    char cause[256];
    ucache_io requests[UC_BATCH];
    _Atomic int64_t results[UC_BATCH];
    struct iovec parts[UC_BATCH];
} uc_batch;

UCACHE_INTERNAL void uc_batch_init(uc_batch *batch, ucache_region *region, ucache_op op,
                                   void (*finish)(uc_batch *, uint64_t, int));
/* In rising order, at most UC_BATCH. May run the pages before it. Returns the memory that will be moved. */
UCACHE_INTERNAL char *uc_batch_add(uc_batch *batch, uint64_t page);
UCACHE_INTERNAL void uc_batch_run(uc_batch *batch); /* leaves it empty, but for its failure */

/* checksum.c */

UCACHE_INTERNAL void uc_checksum_seal(char *data, size_t page_size, uint64_t page);
UCACHE_INTERNAL bool uc_checksum_holds(const char *data, size_t page_size, uint64_t page);

/* room.c: the budget */

typedef enum uc_need {
    UC_NEED_NOW,      /* only what can be had without I/O */
    UC_NEED_AHEAD,    /* may write, but gives up where the policy does */
    UC_NEED_TO_WRITE, /* a caller waits */
    UC_NEED_TO_READ,  /* the same, and the page will stay clean */
} uc_need;

UCACHE_INTERNAL uint64_t uc_room_limit(const ucache *cache); /* the budget, less what tables take of it */
UCACHE_INTERNAL uint64_t uc_room_free(const ucache *cache);
UCACHE_INTERNAL bool uc_tables_crowd_pages(const ucache *cache);
UCACHE_INTERNAL bool uc_room_allows_slabs(const uc_pool *pool, uint64_t limit);
UCACHE_INTERNAL int uc_room_make(ucache_region *region, uc_need need, uint32_t *frame); /* for one page */
UCACHE_INTERNAL void uc_room_give(ucache_region *region, const uint32_t *frames, size_t count);
UCACHE_INTERNAL int uc_room_fit_budget(ucache *cache);
UCACHE_INTERNAL void uc_room_make_ahead(ucache *cache); /* a worker's job */

/* shares.c */

UCACHE_INTERNAL int uc_check_shares(const ucache *cache, const ucache_region_config *config);
UCACHE_INTERNAL int uc_share_take(ucache_region *region, uc_need need);  /* one page of max_share_bytes */
UCACHE_INTERNAL int uc_pin_charge(ucache_region *region, uint64_t page); /* for a page's first pin */
UCACHE_INTERNAL void uc_pin_refund(ucache_region *region, uint64_t bytes);

/* evict.c and reclaim.c: evicting given pages, and finding which */

typedef enum uc_dirty_victims { UC_DIRTY_STAYS, UC_DIRTY_IS_WRITTEN, UC_DIRTY_IS_DROPPED } uc_dirty_victims;

typedef struct uc_eviction {
    uc_dirty_victims dirty;
    uint64_t forced_failures; /* how many more writes may fail before a failing store is left alone */
    bool caller_waits;
    bool pages_are_named; /* by a caller, and not chosen to make room */
    uint64_t freed_bytes;
    uint64_t stuck_bytes;  /* held, refused by a hook, or dirty and staying so */
    uint64_t stuck_page;   /* one of those */
    uint64_t busy_pages;   /* under someone else's I/O */
    uint64_t graced_pages; /* of those, the ones that are only spared for a faulting thread */
    bool met_dirty;
    uc_failure failure;
} uc_eviction;

UCACHE_INTERNAL void uc_evict_pages(ucache_region *region, const uint64_t *pages, size_t count,
                                    uc_eviction *eviction);
/* Evicts pages that the caller has claimed. Returns how many went; the others are unclaimed. */
UCACHE_INTERNAL size_t uc_evict_claimed(ucache_region *region, const uint64_t *pages, size_t count,
                                        bool must_go);
/* Ends the claim on a page that has no memory any more; `note` goes in its sharers field. */
UCACHE_INTERNAL void uc_publish_evicted(ucache_region *region, uint64_t page, uint64_t note);
UCACHE_INTERNAL void uc_reclaim(ucache *cache, uc_eviction *eviction); /* asks the policies */
UCACHE_INTERNAL bool uc_reclaim_anything(ucache *cache,
                                         uc_eviction *eviction); /* false: another thread is at it */
/* Asks one region's policy; then, if `insist`, tries its every page and counts stuck_bytes. */
UCACHE_INTERNAL void uc_reclaim_region(ucache_region *region, bool insist, uc_eviction *eviction);
UCACHE_INTERNAL void uc_slot_open(ucache_region *region);
UCACHE_INTERNAL void uc_slot_close(ucache_region *region); /* waits for visitors to leave */

/* latch.c */

/* ucache_latch for a checked mode. A fresh page is not zeroed: the caller must fill all of it. */
UCACHE_INTERNAL int uc_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard);

/* Has an evicted page loaded in the background, or hands over the error from the last such load. */
UCACHE_INTERNAL int uc_latch_start_load(ucache_region *region, uint64_t page, uint64_t state);

/* load.c */

/* Loads an evicted page, and publishes it with `latch` added to its state. Or returns UC_RETRY. */
UCACHE_INTERNAL int uc_load_page(ucache_region *region, uint64_t page, unsigned mode, uint64_t latch);
/* Loads those of the pages that are evicted, and does not wait for others' loads. */
UCACHE_INTERNAL int uc_load_pages(ucache_region *region, uc_pages pages, uc_need need);
UCACHE_INTERNAL void uc_load_for_nowait(ucache_region *region, const uint64_t *pages, size_t count);
/* Claims an evicted page, which takes over the caller's use of its span; a failure ends that use. */
UCACHE_INTERNAL bool uc_claim_evicted(ucache_region *region, uint64_t page);
/* Tells the policy of a use that has cleared UCACHE_STATE_UNUSED from `before`. */
UCACHE_INTERNAL void uc_note_hit(ucache_region *region, uint64_t page, uint64_t before);

/* ensure.c */

/* Loads a range as one batch and tells the prefetcher, if any of it is evicted. Errors are left for the latches
 * that follow to find. */
UCACHE_INTERNAL void uc_load_ahead_of_latches(ucache_region *region, uint64_t first, uint64_t count);

/* write.c */

/* Returns false, with the state that it saw, if the page is not resident or is under I/O. The caller holds the
 * page, or a use of its span. */
UCACHE_INTERNAL bool uc_set_dirty(ucache_region *region, uint64_t page, uint64_t *state);
UCACHE_INTERNAL bool uc_set_dirty_bit(ucache_region *region, uint64_t page, uint64_t *state); /* and no more */
UCACHE_INTERNAL void uc_write_victims(ucache_region *region, const uint64_t *pages, size_t count,
                                      uc_eviction *eviction);
UCACHE_INTERNAL void uc_write_back(ucache_region *region, uc_pages pages); /* a worker's job */

/* protect.c: for transparent regions only */

UCACHE_INTERNAL bool uc_set_dirty_and_unprotect(ucache_region *region, uint64_t page, uint64_t *state);
UCACHE_INTERNAL int uc_unprotect_for_fault(ucache_region *region, uint64_t page); /* or UC_RETRY */
/* The rest are for a page that the caller has claimed. After the first, it is writable if it is dirty. */
UCACHE_INTERNAL void uc_await_protection(const ucache_region *region, uint64_t page);
/* Returns false if stores can go on, so that the page must stay dirty. */
UCACHE_INTERNAL bool uc_protect_for_write(const ucache_region *region, uint64_t page, uint64_t state);
UCACHE_INTERNAL void uc_unprotect_unwritten(const ucache_region *region, uint64_t page);
UCACHE_INTERNAL int uc_fill_page(const ucache_region *region, uint64_t page, const char *data);
UCACHE_INTERNAL int uc_fill_page_with_zeros(const ucache_region *region, uint64_t page);

/* fault_threads.c and fault.c */

UCACHE_INTERNAL int uc_faults_watch(ucache_region *region);
UCACHE_INTERNAL void uc_faults_forget(ucache_region *region); /* waits for its faults in hand */
UCACHE_INTERNAL void uc_faults_settle(const uc_faults *faults);
UCACHE_INTERNAL void uc_faults_stop(uc_faults *faults);
UCACHE_INTERNAL const char *uc_fault_route(const ucache_region *region);
UCACHE_INTERNAL void uc_faults_enter_callout(uc_callout *callout);
UCACHE_INTERNAL void uc_faults_leave_callout(const uc_callout *callout);
UCACHE_INTERNAL bool uc_page_has_grace(const ucache_region *region, uint64_t page);

/* resize.c */

UCACHE_INTERNAL int uc_grow(ucache_region *region, uint64_t bytes); /* to at least this */
UCACHE_INTERNAL int uc_adopt_store_size(ucache_region *region, bool only_growth);
UCACHE_INTERNAL int uc_store_grow(const ucache_store *store, uint64_t bytes); /* one that is not mapped */
UCACHE_INTERNAL int uc_store_size(const ucache_store *store, const char *name, uint64_t *bytes);

/* workers.c */

typedef enum uc_job_kind {
    UC_JOB_PREFETCH = 1,
    UC_JOB_NOWAIT = 2,
    UC_JOB_WRITE = 4,
    UC_JOB_ANY = 7
} uc_job_kind;

UCACHE_INTERNAL int uc_workers_start(ucache *cache, size_t count, bool may_grow);
/* Adds threads until they can keep the region's store busy. The caller holds the cache's mutex. */
UCACHE_INTERNAL void uc_workers_cover(const ucache_region *region);
UCACHE_INTERNAL void uc_workers_stop(ucache *cache);
UCACHE_INTERNAL size_t uc_workers_count(const ucache *cache);
/* Queues what fits, and leaves the rest in `pages`. */
UCACHE_INTERNAL void uc_workers_push(ucache_region *region, uc_job_kind kind, uc_pages *pages);
UCACHE_INTERNAL void uc_workers_want_room(ucache *cache);
/* Drops the region's queued jobs of these kinds from `first` on, and waits for its running ones. */
UCACHE_INTERNAL void uc_workers_cancel(ucache_region *region, uc_job_kind kinds, uint64_t first);
UCACHE_INTERNAL void uc_workers_settle(ucache *cache); /* waits until nothing is queued or running */

/* region.c */

UCACHE_INTERNAL int uc_region_create(ucache *cache, const ucache_store *store,
                                     const ucache_region_config *config, bool scratch, ucache_region **result);
UCACHE_INTERNAL int uc_prepare_unmap(ucache_region *region, bool sync); /* all of an unmap that can fail */

/* stats.c */

UCACHE_INTERNAL void uc_stats_add(ucache_stats *total, const ucache_region *region);
UCACHE_INTERNAL uint64_t uc_resident_bytes(const ucache_region *region);

#endif
