/* The built-in policies and prefetchers. They use the public API only, and never their context pointer, so any
 * of their hooks can stand in a caller's table. */
#ifndef UCACHE_POLICY_H
#define UCACHE_POLICY_H

#include "../os/os.h"

enum { UC_STREAMS = 8 };

/* Runs of `width` pages, `stride` apart, from `origin` on. A position counts the stream's pages in that order.
 */
typedef struct uc_stream {
    const ucache_region *region;
    int64_t origin;
    int64_t width;
    int64_t stride; /* before the first step, a guess or 0 */
    uint64_t next;  /* the position that would continue it */
    uint64_t ahead; /* the first position not yet asked for */
    uint64_t steps;
    uint64_t in_flight_bytes; /* what the store wants */
} uc_stream;

typedef struct uc_streams {
    uc_stream each[UC_STREAMS]; /* most recently used first */
} uc_streams;

/* Makes this thread's readahead continue another's streams, or with NULL its own again. */
UCACHE_INTERNAL void uc_readahead_follow(uc_streams *streams);

UCACHE_INTERNAL size_t uc_clock_choose(void *context, ucache_region *region, uint64_t *pages, size_t capacity);
UCACHE_INTERNAL size_t uc_readahead_choose(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                           uint64_t *pages, size_t capacity);
UCACHE_INTERNAL size_t uc_strided_choose(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                         uint64_t *pages, size_t capacity);

/* In one translation unit the rules are static, so their files come before those that use them. */
#ifdef UCACHE_UNITY
#define UCACHE_RULES(name) static const ucache_rules name
#else
#define UCACHE_RULES(name) const ucache_rules name
extern UCACHE_INTERNAL const ucache_rules uc_clock_rules, uc_fifo_rules, uc_lru_rules, uc_mru_rules,
    uc_lfu_rules, uc_sieve_rules, uc_s3fifo_rules, uc_lirs_rules, uc_lhd_rules, uc_mglru_rules,
    uc_get_scan_rules, uc_auto_rules;
#endif

/* clock.c, on which sieve.c builds. An entry's data is whether it has had a hit since it was last judged. */
UCACHE_INTERNAL void uc_visit(ucache_toolkit *kit, ucache_entry *entry);
UCACHE_INTERNAL ucache_verdict uc_second_chance(ucache_toolkit *kit, ucache_entry *entry);

/* lirs.c, on which auto.c builds */
enum { UC_LIRS_HOT, UC_LIRS_COLD, UC_LIRS_GHOSTS };
enum { UC_LIRS_USED_AT, UC_LIRS_DEMOTED }; /* an entry's data */

typedef struct uc_lirs {
    uint64_t cold_pages; /* wanted */
    uint64_t demoted;    /* cached pages that were hot, and have not been used since */
    bool has_chosen;
} uc_lirs;

UCACHE_INTERNAL bool uc_lirs_in_stack(ucache_toolkit *kit, const ucache_entry *entry);
UCACHE_INTERNAL void uc_lirs_use(ucache_toolkit *kit, ucache_entry *entry);
UCACHE_INTERNAL ucache_entry *uc_lirs_choose(ucache_toolkit *kit);
UCACHE_INTERNAL void uc_lirs_leave(ucache_toolkit *kit, ucache_entry *entry, uint64_t most_ghosts);

/* Keeps an evicted page as the newest of at most `limit` ghosts on a list. */
static inline void uc_keep_ghost(ucache_toolkit *kit, unsigned list, ucache_entry *entry, uint64_t limit)
{
    ucache_list_push_back(kit, list, entry);
    while (ucache_list_length(kit, list) > limit)
        ucache_list_remove(kit, ucache_list_front(kit, list));
}

#endif
