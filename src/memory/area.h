/* The area placement: one reserved range, in which each page has its own fixed address. */
#ifndef UCACHE_MEMORY_AREA_H
#define UCACHE_MEMORY_AREA_H

#include "../os/os.h"

enum {
    UC_DROP_BATCH = 128,
    UC_STRAY_BYTES = 64 * UC_KIB /* readable past any page: a stale 16-bit offset reaches no further */
};

typedef struct uc_area {
    char *base;
    size_t page_size;
    size_t reserved_bytes;
    _Atomic size_t usable_bytes; /* never shrinks: an optimistic reader may still look past the end */
    uc_memory_kind kind;
} uc_area;

UCACHE_INTERNAL int uc_area_reserve(uc_area *area, uint64_t pages, size_t page_size, bool watched);
/* Makes all of a watched area accessible, so that an access past the end is a fault to report. */
UCACHE_INTERNAL int uc_area_open_to_faults(uc_area *area, bool writable);
UCACHE_INTERNAL void uc_area_free(uc_area *area);
UCACHE_INTERNAL int uc_area_extend(uc_area *area, uint64_t pages);

/* Frees a run of pages that are all evicted, with their page tables. */
UCACHE_INTERNAL void uc_area_release(uc_area *area, uint64_t first, uint64_t end);

/* Gives back up to UC_DROP_BATCH pages of `base`, neighbours merged. Returns how many went before any failure.
 */
UCACHE_INTERNAL size_t uc_drop_pages(int dropper, char *base, size_t page_size, const uint64_t *pages,
                                     size_t count);

#endif
