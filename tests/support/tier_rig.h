/* Tiers in the test's folder, used through the store table so that no page is cached in memory. */
#ifndef UCACHE_TESTS_TIER_RIG_H
#define UCACHE_TESTS_TIER_RIG_H

#include "faulty_store.h"

const char *tier_path(const rig *t);

/* Both stack on t->path, and make a cache unless there is one. The second has `source` in between. */
ucache_store tier_open(rig *t, uint64_t bytes, unsigned tier_flags, unsigned region_flags);
ucache_store tier_open_faulty(rig *t, faulty_store *source, uint64_t bytes, unsigned tier_flags);

void tier_close(const ucache_store *store);
void tier_sync_and_close(const ucache_store *store);
ucache_store_info tier_info(const ucache_store *store);

/* The page's counter, or a negative errno. */
int64_t tier_read(const ucache_store *store, uint64_t page);
int tier_write(const ucache_store *store, uint64_t page, uint64_t counter);

/* Checks that each page has this counter, and returns how many came from the SSD. */
uint64_t tier_expect(const ucache_store *store, uint64_t first, uint64_t count, uint64_t counter);

/* The same in a reader of its own. Closing it waits for its promotions. */
uint64_t tier_visit(rig *t, uint64_t bytes, uint64_t first, uint64_t count, uint64_t counter);

/* Overwrites a file in place, without the library. */
void file_overwrite(const char *path, uint64_t offset, const void *data, size_t bytes);
void file_overwrite_page(const char *path, uint64_t page, uint64_t counter);

#endif
