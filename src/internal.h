/* What the core offers the built-in policies and stores beyond ucache.h. Caches and regions stay opaque. */
#ifndef UCACHE_INTERNAL_H
#define UCACHE_INTERNAL_H

#include "os/queue.h"

#define UCACHE_MAX_REGION_BYTES (UINT64_C(1) << 46)

enum { UC_BATCH = 128 }; /* pages that are loaded, written or evicted together */

/* ---- Checks at the door. Each sets the message. ---- */

UCACHE_INTERNAL int uc_check_cache(const ucache *cache, const void *argument, const char *call);
UCACHE_INTERNAL int uc_check_region(const ucache_region *region, const void *argument, const char *call);
UCACHE_INTERNAL int uc_check_outside(const ucache *cache, const char *call); /* of its hooks and stores */
UCACHE_INTERNAL int uc_check_policy(const ucache_policy *policy);

/* ---- For stores ---- */

UCACHE_INTERNAL uc_engine uc_cache_engine(const ucache *cache);
UCACHE_INTERNAL uc_log uc_cache_log(const ucache *cache);
/* Fills in the defaults, and checks all but `store_flags` and the fields that only a store reads. */
UCACHE_INTERNAL int uc_resolve_config(const ucache *cache, const ucache_region_config *given,
                                      unsigned store_flags, ucache_region_config *config);
/* A temporary region is not synced at unmap. */
UCACHE_INTERNAL int uc_region_create(ucache *cache, const ucache_store *store,
                                     const ucache_region_config *config, bool temporary,
                                     ucache_region **result);
UCACHE_INTERNAL const ucache_store *uc_region_store(const ucache_region *region);
UCACHE_INTERNAL int uc_store_grow(const ucache_store *store, uint64_t bytes); /* one that is not mapped */
UCACHE_INTERNAL void uc_cancel_all_jobs(ucache_region *region);               /* and waits for running ones */
UCACHE_INTERNAL int uc_adopt_length(ucache_region *region);                   /* the store's */

/* ---- For the policy toolkit ---- */

/* A call from the core into a hook or a store, which may call back in. */
typedef struct uc_callout {
    const struct uc_callout *outer;
    ucache *cache;
    ucache_region *region; /* NULL for a hook of the cache */
    pid_t thread;          /* set if it is listed for fault handlers to find */
    struct uc_callout *next;
} uc_callout;

UCACHE_INTERNAL void uc_callout_begin(uc_callout *callout, ucache *cache, ucache_region *region);
UCACHE_INTERNAL void uc_callout_end(const uc_callout *callout);

typedef struct uc_page_status {
    bool evicted, held, busy, dirty, prefetched;
} uc_page_status;

typedef struct uc_region_facts {
    const char *name;
    bool plain_access;         /* hits are invisible */
    uint64_t max_pages;        /* that it can ever have */
    uint64_t max_cached_pages; /* under any budget that the machine could bear */
    uint64_t address_space;
} uc_region_facts;

UCACHE_INTERNAL uc_page_status uc_page_status_of(const ucache_region *region, uint64_t page);
/* Lists cached and loading pages from *from on, and moves it past them. */
UCACHE_INTERNAL size_t uc_find_present(const ucache_region *region, uint64_t *from, uint64_t pages[UC_BATCH]);
UCACHE_INTERNAL uc_region_facts uc_region_facts_of(const ucache_region *region);
UCACHE_INTERNAL struct uc_toolkit *uc_active_toolkit(const ucache_region *region); /* NULL without rules */
UCACHE_INTERNAL void uc_charge_policy(ucache_region *region, uint64_t total_bytes);

/* ---- For replay: a region with state words and a policy, but no store, memory or other threads ---- */

UCACHE_INTERNAL int uc_simulation_create(const ucache_policy *policy, uint64_t room_pages, uint64_t page_count,
                                         size_t page_size, ucache_region **result);
UCACHE_INTERNAL bool uc_simulation_access(ucache_region *region, uint64_t page); /* whether it missed */
UCACHE_INTERNAL void uc_simulation_destroy(ucache_region *region);

#endif
