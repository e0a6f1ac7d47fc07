/* The data files: where they are, what each word of them holds, and the order in which to miss. */
#ifndef BENCH_DATA_H
#define BENCH_DATA_H

#include "trial.h"

enum { PAGE_WORDS = PAGE_BYTES / sizeof(uint64_t) };

struct path {
    char text[PATH_MAX];
};

/* Makes or finds the folder for this run's files. On failure, says why and returns false. */
bool data_open_folder(const struct options *options);
void data_close_folder(const struct options *options);

/* The size is part of the name, so a kept file is reused only for the same size. */
struct path data_path(const char *name, uint64_t bytes);

/* Unless the file is there already, has `fill` write it under another name, then renames it. */
void data_ensure(const char *name, uint64_t bytes, void (*fill)(const char *path, uint64_t bytes));
void data_fill_plain(const char *path, uint64_t bytes);
void data_fill_checksummed(const char *path, uint64_t bytes);

/* The large file that the reading workloads share. */
void data_prepare_large(const struct trial *trial);
struct path data_large_path(const struct trial *trial);

static inline size_t data_page_bytes(const struct trial *trial)
{
    const size_t bytes =
        trial->contender->page_bytes ? trial->contender->page_bytes : trial->workload->page_bytes;
    return bytes ? bytes : PAGE_BYTES;
}

/* The file that the updating workloads share. They change one word of a page, which no reader checks. */
enum { STAMP_SLOT = 1 };
void data_prepare_updated(const struct trial *trial);
struct path data_updated_path(const struct trial *trial);

/* Empties the kernel's cache of the file, and returns its size. */
uint64_t data_make_cold(const char *path);

/* Each word of a data file is a function of its place, so any read can be checked. */
static inline uint64_t data_word(uint64_t index)
{
    return (index + 1) * UINT64_C(0x9e3779b97f4a7c15);
}

_Noreturn void data_fail(uint64_t index, uint64_t found);

static inline void data_check(uint64_t index, uint64_t found)
{
    if (__builtin_expect(found != data_word(index), 0))
        data_fail(index, found);
}

/* Knuth's MMIX generator. Use the high bits. */
static inline uint64_t random_next(uint64_t state)
{
    return state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
}

/* `bound` is at most 2^32. */
static inline uint64_t random_below(uint64_t random, uint64_t bound)
{
    return (random >> 32) * bound >> 32;
}

/* The item at `position` in a seeded shuffle of 0 to count - 1. */
uint64_t shuffled(uint64_t position, uint64_t count, uint64_t seed);

/* The page of a thread's nth visit. Each thread goes round its own share of one shuffle of the large file,
 * so a page has long been evicted when its turn comes again. */
uint64_t data_cold_page(const struct trial *trial, uint32_t thread, uint64_t visit);

uint64_t data_visits_in_round(const struct trial *trial); /* of one thread, until its pages repeat */

/* How many such visits by each thread fill the cache and start eviction. */
uint64_t data_visits_to_fill(const struct trial *trial);

/* The most that ucache may use for its budget, and so the limit on its peers. */
uint64_t data_memory_allowance(const struct options *options);

#endif
