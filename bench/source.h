/* A data file, opened in a contender's way. */
#ifndef BENCH_SOURCE_H
#define BENCH_SOURCE_H

#include "data.h"
#include "timing.h"

struct source {
    enum way way;
    uint64_t bytes;
    ucache *cache;
    ucache_region *region;
    int fd;
    uint64_t *words; /* the kernel's mapping, or a transparent region: either way is WAY_MMAP */
};

/* Starts cold. The budget applies to ucache; the others are held to theirs by the cgroup. */
struct source source_open(const struct trial *trial, const char *path, uint64_t budget_bytes, bool writable);
void source_sync(const struct source *source);
void source_close(const struct source *source);

static inline uint64_t source_budget_to_hold(uint64_t bytes)
{
    return bytes + bytes / 8 + 8 * MIB;
}

void source_pread(const struct source *source, void *buffer, size_t bytes, uint64_t offset);

/* Reads one word under an optimistic guard. The guard is inline, as in an engine's own loops. */
static inline __attribute__((always_inline)) uint64_t region_word(ucache_region *region, uint64_t page,
                                                                  uint64_t slot)
{
    for (;;) {
        ucache_guard guard;
        trial_require_ucache(ucache_latch(region, page, UCACHE_OPTIMISTIC, &guard));
        ucache_racy_reads_begin();
        const uint64_t word = ((const uint64_t *)guard.data)[slot];
        ucache_racy_reads_end();
        if (__builtin_expect(ucache_validate(&guard), 1))
            return word;
    }
}

/* Brings in a page, of the region's size or else of PAGE_BYTES, and checks one word of it. */
void source_check_page(const struct source *source, uint64_t page);

enum { SOURCE_LIST_PAGES = 64 };

/* The worker's next `count` cold pages, for a loop that takes as many in each step. */
void source_next_list(const struct worker *worker, uint64_t *pages, size_t count);

/* Asks for the pages all at once, then checks each. */
void source_check_list(const struct source *source, const uint64_t *pages, size_t count);

/* Fills the cache, until it evicts, with the pages that the threads will visit last. Returns how many visits
 * each thread should still make to warm up. */
uint64_t source_fill(const struct trial *trial, const struct source *source);

/* Fills the cache, then measures misses: single ones, or lists of SOURCE_LIST_PAGES. */
void source_measure_misses(const struct trial *trial, const struct source *source, bool in_lists);

#endif
