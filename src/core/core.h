/* What the core's files offer each other, from the lowest up. A file calls only those that come before it in
 * src/ucache.c.
 *
 * A miss runs latch.c -> load.c -> room.c (-> reclaim.c -> evict.c -> write.c) -> batch.c -> the store. */
#ifndef UCACHE_CORE_H
#define UCACHE_CORE_H

#include "structures.h"

/* state.c, beside the transitions in state.h */

UCACHE_INTERNAL void uc_signal_event(const ucache *cache);

/* holders.c: which guards each thread holds */

/* Returns the record's number, which is below 2^24. Any thread may end the record. */
UCACHE_INTERNAL uint32_t uc_holder_add(const uint64_t *word);
UCACHE_INTERNAL void uc_holder_remove(uint32_t record, const uint64_t *word);
UCACHE_INTERNAL bool uc_thread_holds(const uint64_t *word); /* NULL: any guard at all */

/* callout.c: whether a thread is inside a hook or a store */

UCACHE_INTERNAL bool uc_inside(const ucache *cache, const ucache_region *region); /* NULL: any region */
/* Adds `change` to the blocked_callouts of each region that this thread is inside. Returns how many those are.
 */
UCACHE_INTERNAL uint32_t uc_callouts_block(const ucache *cache, int32_t change);
/* Whether another thread is inside any, and whose: `region` if it is inside one of that region's. */
UCACHE_INTERNAL bool uc_find_callout(ucache_region *region, pid_t thread, ucache_region **host);

/* usage.c: how much memory is used, and how much may be */

UCACHE_INTERNAL uint64_t uc_resident_bytes(const ucache_region *region);
UCACHE_INTERNAL uint64_t uc_resident_pages(const ucache_region *region);
UCACHE_INTERNAL uint64_t uc_spare_pages(const ucache_region *region); /* above its smallest share */
UCACHE_INTERNAL uint64_t uc_dirty_bytes(const ucache_region *region);
UCACHE_INTERNAL void uc_stats_add(ucache_stats *total, const ucache_region *region);
UCACHE_INTERNAL uint64_t uc_room_limit(const ucache *cache, uint64_t budget); /* less what tables take of it */
UCACHE_INTERNAL uint64_t uc_room_free(const ucache *cache);
UCACHE_INTERNAL bool uc_tables_crowd_pages(const ucache *cache, uint64_t budget);
UCACHE_INTERNAL void uc_room_give(ucache_region *region, const uint32_t *frames, size_t count);
UCACHE_INTERNAL int uc_pin_charge(ucache_region *region, uint64_t page); /* for a page's first pin */
UCACHE_INTERNAL void uc_pin_refund(ucache_region *region, uint64_t bytes);
UCACHE_INTERNAL void uc_trouble_ends(ucache_region *region);

/* table.c */

UCACHE_INTERNAL int uc_table_create(ucache_region *region, uint64_t pages);
UCACHE_INTERNAL int uc_table_extend(ucache_region *region, uint64_t pages);
UCACHE_INTERNAL void uc_table_destroy(ucache_region *region);
UCACHE_INTERNAL void uc_update_inline_pages(ucache_region *region);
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

/* arguments.c: checks at the door, and sets of pages */

typedef struct uc_pages {
    const uint64_t *list; /* NULL for a range */
    uint64_t first;       /* a page, or an index into the list */
    uint64_t end;
} uc_pages;

typedef enum uc_filter { UC_EVERY_PAGE, UC_PRESENT_PAGES, UC_DIRTY_PAGES } uc_filter;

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

/* jobs.c: what the workers are to do, and in which order */

typedef struct uc_work {
    struct uc_work *next;
    uint64_t number;
    uc_job_queue *queue;
    uc_pages pages; /* a list, or one long range */
    uint32_t page_count;
    uint64_t list[UC_BATCH];
} uc_work;

UCACHE_INTERNAL int uc_jobs_start(ucache *cache);
UCACHE_INTERNAL void uc_jobs_stop(ucache *cache); /* from now on, uc_jobs_take fails */
UCACHE_INTERNAL void uc_jobs_free(ucache *cache);
/* Queues what fits, and leaves the rest in `pages`. */
UCACHE_INTERNAL void uc_jobs_push(ucache_region *region, uc_job_kind kind, uc_pages *pages);
UCACHE_INTERNAL void uc_jobs_request(ucache_region *region, uc_job_kind kind); /* unless one is under way */
UCACHE_INTERNAL bool uc_jobs_take(ucache *cache, uc_work *work);               /* waits for some */
UCACHE_INTERNAL void uc_jobs_finish(ucache *cache, const uc_work *work);
/* Drops the region's queued jobs of this kind from `first` on, and waits for its running ones. */
UCACHE_INTERNAL void uc_jobs_cancel(ucache_region *region, uc_job_kind kind, uint64_t first);
/* Whether a queue has jobs, and no worker either serves it or is free. */
UCACHE_INTERNAL bool uc_jobs_lack_worker(ucache *cache, uint64_t *started);
UCACHE_INTERNAL bool uc_jobs_are_done(ucache *cache);

/* turns.c: who gets a contended page next */

typedef struct uc_waiter {
    ucache_region *region;
    uint64_t page;
    bool exclusive;
    bool polls;    /* it stands for NOWAIT latches, and belongs to its queue */
    bool starving; /* it is in its queue, and those that came later give way to it */
    bool prompted;
    uint32_t tries;
    uint64_t since_ns;
    /* Of a poller: whose it is, its last try, and how long it keeps its place without another. */
    pthread_t thread;
    uint64_t tried_ns, lease_ns;
    struct uc_waiter *next;
} uc_waiter;

enum { UC_STARVING_NS = UC_MILLISECOND, UC_GIVE_WAY_NS = UC_SECOND };

/* These two are for a page that is latched against the caller, or WANTED. They return 0 if the latch may be
 * taken, UC_RETRY, or -EAGAIN once the caller is sure to be told of the next release. */
UCACHE_INTERNAL int uc_turn_ask(uc_waiter *waiter, uint64_t seen, bool starving, bool gives_way);
UCACHE_INTERNAL int uc_turn_poll(ucache_region *region, uint64_t page, bool exclusive, uint64_t seen);
UCACHE_INTERNAL void uc_turn_end(uc_waiter *waiter);
UCACHE_INTERNAL void uc_turn_end_poll(ucache_region *region, uint64_t page, bool exclusive);
UCACHE_INTERNAL bool uc_turns_tick(ucache *cache);                                    /* whether to go on */
UCACHE_INTERNAL void uc_turns_drop_polls(ucache *cache, const ucache_region *region); /* NULL: of any */

/* wait.c: sleeping on a state word */

/* Waits until the word may have changed from `seen`: UC_RETRY, or -EDEADLK. If `seen` has no conflict it only
 * gives way, and returns 0 when it need not. Call uc_turn_end afterwards. */
UCACHE_INTERNAL int uc_wait(uc_waiter *waiter, uint64_t seen, uint64_t conflicts);
UCACHE_INTERNAL int uc_wait_for_io(ucache_region *region, uint64_t page, uint64_t *state);

/* record.c */

UCACHE_INTERNAL void uc_record_access(ucache_region *region, uint64_t page);

static inline void uc_record(ucache_region *region, uint64_t page)
{
    if (atomic_load_explicit(&region->recording, memory_order_relaxed))
        uc_record_access(region, page);
}

/* hooks.c: each function calls the region's hook, or does the default */

/* The first returns the copy of the hooks to use, which stays as it is until the second. */
UCACHE_INTERNAL uint32_t uc_gate_enter(uc_hook_gate *gate);
UCACHE_INTERNAL void uc_gate_leave(uc_hook_gate *gate, uint32_t copy);
UCACHE_INTERNAL size_t uc_hook_victims(ucache_region *region, uint64_t *pages, size_t capacity);
UCACHE_INTERNAL void uc_hook_prefetch(ucache_region *region, uint64_t first, uint64_t count);
UCACHE_INTERNAL bool uc_hook_allows(ucache_region *region, uc_hook hook, uint64_t page);
UCACHE_INTERNAL void uc_hook_event(ucache_region *region, uc_hook hook, uint64_t page);
/* Tells the policy of a use that has cleared UCACHE_STATE_UNUSED from `before`. */
UCACHE_INTERNAL void uc_hook_hit(ucache_region *region, uint64_t page, uint64_t before);
UCACHE_INTERNAL bool uc_hook_need_to_evict(ucache *cache, size_t wanted_bytes);
UCACHE_INTERNAL size_t uc_hook_regions(ucache *cache, ucache_region **regions, size_t capacity);

/* policy.c: replacing hooks */

UCACHE_INTERNAL int uc_install_policy(ucache_region *region, const ucache_policy *policy);
UCACHE_INTERNAL void uc_policy_free(ucache_region *region);

/* dirty.c: who may store to a page's memory */

/* Returns false, with the state that it saw, if the page is not resident or is under I/O. The caller holds the
 * page, or a use of its span. */
UCACHE_INTERNAL bool uc_set_dirty(ucache_region *region, uint64_t page, uint64_t *state);
UCACHE_INTERNAL int uc_set_dirty_for_fault(ucache_region *region, uint64_t page); /* or UC_RETRY */
/* After a claim, and before the page's memory is dropped or protected: waits for stores by the library that
 * began before the claim. The page is then writable if it is dirty. */
UCACHE_INTERNAL void uc_await_tail(ucache_region *region, uint64_t page);
UCACHE_INTERNAL void uc_await_protection(const ucache_region *region, uint64_t page);
UCACHE_INTERNAL void uc_clear_tail(ucache_region *region,
                                   uint64_t page); /* under an exclusive latch or a claim */

/* checksum.c */

UCACHE_INTERNAL void uc_checksum_seal(char *data, size_t page_size, uint64_t page);
UCACHE_INTERNAL bool uc_checksum_holds(const char *data, size_t page_size, uint64_t page);

/* batch.c: moving claimed pages to or from the store */

typedef struct uc_batch {
    ucache_region *region;
    ucache_op op;
    /* Called on the batch's own thread as soon as a page's transfer has ended; must end its claim. */
    void (*finish)(struct uc_batch *batch, uint64_t page, int error);
    uint64_t published_state;   /* for loads: added to the state of each page */
    uc_arrival arrival;         /* for loads */
    char *stage;                /* with plain access, holds the pages in the order of their adding */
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
/* Moves all of one piece of memory with the store's plain calls. On failure the message is the cause alone. */
UCACHE_INTERNAL int uc_store_move(const ucache_store *store, ucache_op op, char *data, size_t bytes,
                                  uint64_t offset);

/* write.c and evict.c */

typedef enum uc_dirty_victims { UC_DIRTY_STAYS, UC_DIRTY_IS_WRITTEN, UC_DIRTY_IS_DROPPED } uc_dirty_victims;

typedef struct uc_eviction {
    uc_dirty_victims dirty;
    const ucache_region *own; /* the only region whose pages this thread writes (I12); workers do the others */
    uint64_t forced_failures; /* how many more writes may fail before a failing store is left alone */
    bool caller_waits;
    bool pages_are_named;       /* by a caller, and not chosen to make room */
    bool may_take_share;        /* pages within min_share_bytes too */
    uint64_t search_past_bytes; /* a search goes on until it has freed more than this */
    bool is_search;             /* it watches latched pages, and hands no victims to the workers */
    uint32_t patience;          /* how many more times it may pause for another evictor's claim */

    uint64_t freed_bytes;
    uint64_t held_bytes;   /* latched, pinned, or kept by is_evictable */
    uint64_t dirty_bytes;  /* that could not be written, or not by this thread */
    uint64_t busy_bytes;   /* under someone else's I/O */
    uint64_t exempt_bytes; /* spared for a faulting thread */
    uint64_t stuck_page;   /* a held or dirty one */
    bool met_dirty;
    uint64_t troubled_bytes; /* the most that one region in trouble was seen to keep */
    bool own_write_failed;
    bool awaits_worker; /* one has only just been given victims */
    uc_failure failure;
} uc_eviction;

/* Returns how many of the pages failed, were refused, or were not tried. */
UCACHE_INTERNAL size_t uc_write_victims(ucache_region *region, const uint64_t *pages, size_t count,
                                        uc_eviction *eviction);
/* Goes on after a failure. Only a sync waits for busy pages, or minds refused ones. */
UCACHE_INTERNAL int uc_write_pages(ucache_region *region, uc_pages pages, bool for_sync);
UCACHE_INTERNAL void uc_write_back(ucache_region *region, uc_pages pages); /* logs its failure */

typedef enum uc_victim {
    UC_VICTIM_CLAIMED,
    UC_VICTIM_GONE,
    UC_VICTIM_BUSY,
    UC_VICTIM_DIRTY,
    UC_VICTIM_HELD
} uc_victim;

/* `seen` is the state that the result is about. */
UCACHE_INTERNAL uc_victim uc_claim_victim(ucache_region *region, uint64_t page, bool even_dirty,
                                          uint64_t *seen);
/* Evicts sorted pages that the caller has claimed. Returns how many went; the others are unclaimed. */
UCACHE_INTERNAL size_t uc_evict_claimed(ucache_region *region, const uint64_t *pages, size_t count,
                                        bool must_go);
/* Whether the workers can take dirty victims of this region now. If not, it may set awaits_worker. */
UCACHE_INTERNAL bool uc_may_hand_off(ucache_region *region, uc_eviction *eviction);
UCACHE_INTERNAL void uc_evict_pages(ucache_region *region, const uint64_t *pages, size_t count,
                                    uc_eviction *eviction);

/* reclaim.c: asking the policies for victims */

UCACHE_INTERNAL void uc_slot_open(ucache_region *region);
UCACHE_INTERNAL void uc_slot_close(ucache_region *region);   /* waits for visitors to leave */
UCACHE_INTERNAL ucache_region *uc_slot_visit(uc_slot *slot); /* NULL if it is closed */
UCACHE_INTERNAL void uc_slot_leave(uc_slot *slot);
UCACHE_INTERNAL uint64_t uc_step_pages(const ucache_region *region); /* the most to examine at a time */
/* Evicts pages that the core has chosen itself. */
UCACHE_INTERNAL void uc_evict_fallback(ucache_region *region, const uint64_t *pages, size_t count,
                                       uc_eviction *eviction);
/* Both stop at the first batch that frees anything. */
UCACHE_INTERNAL void uc_reclaim(ucache *cache, uc_eviction *eviction);
UCACHE_INTERNAL void uc_reclaim_region(ucache_region *region, uint64_t most_pages, uc_eviction *eviction);

/* search.c: trying every page, when the policies have freed nothing */

/* What a search that freed nothing found in the way. */
typedef struct uc_obstacles {
    uint64_t stuck_bytes;   /* that no waiting will free */
    uint64_t transit_bytes; /* under I/O, or with a worker */
    uint64_t stalled_bytes; /* the same, in a region whose store stalls */
    uint64_t failed_bytes;  /* of the stuck ones, those that a store refuses to write */
    /* These two are only for a thread inside a hook or a store. */
    uint64_t outer_bytes;   /* of the regions that it is inside */
    uint64_t blocked_bytes; /* under the I/O of other such threads, which wait for room too */
    uint64_t dropped_bytes; /* moves if anyone evicts */
    uint32_t releases;      /* moves if one of the held pages is released */
} uc_obstacles;

typedef struct uc_search {
    uc_eviction eviction;
    uint64_t started_ns;  /* older reports of the workers do not count, unless writes failed */
    bool trusts_refusals; /* a report said that a hook holds pages back */
    uint64_t limit;
    uc_obstacles obstacles;
} uc_search;

static inline bool uc_search_is_over(const uc_eviction *eviction)
{
    return eviction->freed_bytes > eviction->search_past_bytes;
}

UCACHE_INTERNAL void uc_search_region(ucache_region *region, uint64_t most_pages, uc_search *search);
/* The first tries what lies above the regions' smallest shares. The second goes on to the rest, where it may.
 */
UCACHE_INTERNAL void uc_search_above_shares(ucache *cache, uc_search *search);
UCACHE_INTERNAL void uc_search_within_shares(ucache *cache, uc_search *search);
UCACHE_INTERNAL bool uc_all_stalls_go_on(ucache *cache);          /* false too if no store was known to stall */
UCACHE_INTERNAL void uc_search_for_others(ucache_region *region); /* a worker's job */

/* overdraft.c, reserve.c and room.c: the budget */

typedef enum uc_need {
    UC_NEED_NOW,      /* only what can be had without I/O */
    UC_NEED_AHEAD,    /* may write, but gives up where the policy does */
    UC_NEED_TO_WRITE, /* a caller waits */
    UC_NEED_TO_READ,  /* the same, and the page will stay clean */
} uc_need;

UCACHE_INTERNAL uint64_t uc_overdraft_unit(const ucache *cache);
/* Whether the cache has an overdraft, and how much of it this request may use. */
UCACHE_INTERNAL bool uc_overdraft_offer(const ucache_region *region, uc_need need, uint64_t *bytes);
/* Starts or extends it. Returns the limit that the request then has. */
UCACHE_INTERNAL uint64_t uc_overdraft_renew(const ucache_region *region, uc_need need, uint64_t troubled_bytes);

UCACHE_INTERNAL void uc_room_keep_reserve(ucache_region *region); /* after it has taken room */
UCACHE_INTERNAL void uc_room_make_ahead(ucache_region *region);   /* a worker's job */

UCACHE_INTERNAL int uc_room_make(ucache_region *region, uc_need need, uint32_t *frame); /* for one page */
UCACHE_INTERNAL int uc_room_fit(ucache *cache, uint64_t budget);

/* load.c */

/* The steps of a load. Reserving takes room and a use of the page's span. The claim takes both over, or gives
 * them back and fails. A claimed page is then published, or else aborted. */
UCACHE_INTERNAL int uc_load_reserve(ucache_region *region, uint64_t page, uc_need need, uint32_t *frame);
UCACHE_INTERNAL void uc_load_unreserve(ucache_region *region, uint64_t page, uint32_t frame);
UCACHE_INTERNAL bool uc_load_claim(ucache_region *region, uint64_t page, uint32_t frame, bool past_the_end);
UCACHE_INTERNAL void uc_load_publish(ucache_region *region, uint64_t page, uint64_t bits, uc_arrival arrival);
UCACHE_INTERNAL void uc_load_abort(ucache_region *region, uint64_t page, int kept_error);
UCACHE_INTERNAL void uc_evict_if_asked(ucache_region *region, size_t pages); /* by need_to_evict */

/* Loads an evicted page as a latch of this mode needs it, and publishes it with `hold` added to its state. Or
 * returns UC_RETRY. */
UCACHE_INTERNAL int uc_load_page(ucache_region *region, uint64_t page, unsigned mode, uint64_t hold);
/* Loads those of the pages that are evicted, and does not wait for others' loads. */
UCACHE_INTERNAL int uc_load_pages(ucache_region *region, uc_pages pages, uc_need need);
UCACHE_INTERNAL void uc_load_for_nowait(ucache_region *region, const uint64_t *pages, size_t count);

/* latch.c */

/* ucache_latch for a checked mode. A fresh page is not zeroed: the caller must fill all of it. */
UCACHE_INTERNAL int uc_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard);
/* Releases and dirties an exclusive guard under which nothing was stored past the region's end. */
UCACHE_INTERNAL void uc_unlatch_within_end(ucache_guard *guard);

/* ensure.c */

/* Loads a range as one batch and tells the prefetcher, if any of it is evicted. Errors are left for the latches
 * that follow to find. */
UCACHE_INTERNAL void uc_load_ahead_of_latches(ucache_region *region, uint64_t first, uint64_t count);

/* cut.c */

/* Sets the size once no page at or past the nearer end is in use, and after `change_store`, if that is given.
 * Without it, dirty pages are in the way too. The caller holds the length's mutex, and on UC_RETRY lets go. */
UCACHE_INTERNAL int uc_cut(ucache_region *region, uint64_t bytes,
                           int (*change_store)(ucache_region *region, uint64_t bytes));

/* length.c */

/* One page's part of a write that ends at or before `length`. */
typedef struct uc_piece {
    uint64_t page;
    size_t start;
    const void *data;
    size_t bytes;
    uint64_t length;
} uc_piece;

UCACHE_INTERNAL int uc_store_size(const ucache_store *store, const char *name, uint64_t *bytes);
UCACHE_INTERNAL uint64_t uc_length_to_hold(const ucache_region *region, uint64_t bytes);
UCACHE_INTERNAL int uc_length_grow(ucache_region *region, uint64_t bytes); /* to hold at least these */
/* Each grows the store to the piece's length, copies it, and only then makes it part of the region. One is for
 * a page under the caller's exclusive latch. The other is for a page past the end, or else gives UC_RETRY.
 * Reading the piece's data must not fault. */
UCACHE_INTERNAL int uc_length_append_in_page(ucache_region *region, const uc_piece *piece);
UCACHE_INTERNAL int uc_length_append_page(ucache_region *region, const uc_piece *piece);
UCACHE_INTERNAL int uc_length_trim_store(ucache_region *region);   /* of what a failed append left */
UCACHE_INTERNAL int uc_length_adopt_growth(ucache_region *region); /* for a fault past the end */

/* fault.c */

UCACHE_INTERNAL const uc_fault_calls *uc_region_fault_calls(void);

/* workers.c */

UCACHE_INTERNAL int uc_workers_start(ucache *cache, size_t count, bool may_grow);
/* Adds threads until they can keep the region's store busy. The caller holds the cache's mutex. */
UCACHE_INTERNAL void uc_workers_cover(const ucache_region *region);
UCACHE_INTERNAL void uc_workers_stop(ucache *cache);

/* region.c */

UCACHE_INTERNAL int uc_prepare_unmap(ucache_region *region, bool sync); /* all of an unmap that can fail */

#endif
