/* What the core tells the toolkit. A call that takes a region does nothing there unless it has rules. */
#ifndef UCACHE_POLICY_TOOLKIT_H
#define UCACHE_POLICY_TOOLKIT_H

#include "../os/os.h"

typedef struct uc_toolkit uc_toolkit;

typedef enum uc_arrival {
    UC_ARRIVES_IN_USE,   /* the load is the use */
    UC_ARRIVES_EXPECTED, /* in a batch, and its first use will look like a hit */
    UC_ARRIVES_PREFETCHED
} uc_arrival;

UCACHE_INTERNAL uint64_t uc_recorded_access(uint64_t page); /* by this thread, as in a recording */
/* Returns whether the page is to start out marked. */
UCACHE_INTERNAL bool uc_toolkit_insert(ucache_region *region, uint64_t page, uc_arrival arrival);
UCACHE_INTERNAL void uc_toolkit_hit(ucache_region *region, uint64_t page, bool tell_now); /* never waits */
UCACHE_INTERNAL void uc_toolkit_hit_alone(uc_toolkit *toolkit, uint64_t page);            /* in a replay */
UCACHE_INTERNAL void uc_toolkit_evict(ucache_region *region, const uint64_t *pages, size_t count);
/* Moves a hand over so many pages, and returns how many were not used since it last passed. */
UCACHE_INTERNAL size_t uc_toolkit_count_cold(ucache_region *region, size_t pages);
UCACHE_INTERNAL int uc_toolkit_check(ucache_region *region);

/* A change of rules, one at a time: first all that can fail, then the change. *kept is made at first need. */
UCACHE_INTERNAL int uc_toolkit_prepare(ucache_region *region, uc_toolkit **kept, const ucache_rules *rules);
UCACHE_INTERNAL void uc_toolkit_switch(uc_toolkit *toolkit, const ucache_rules *rules, void *context);
UCACHE_INTERNAL void uc_toolkit_free(uc_toolkit *toolkit);

#endif
