/* The records that both key-value stores hold, and the LMDB side of their workloads. */
#ifndef BENCH_KV_H
#define BENCH_KV_H

#include "btree.h"
#include "data.h"
#include "timing.h"

#include <endian.h>
#include <inttypes.h>
#include <string.h>

enum { VALUE_WORDS = 15 };

struct record {
    uint64_t key; /* big-endian, so that byte order is numeric order */
    uint64_t value[VALUE_WORDS];
};

static inline struct record record_numbered(uint64_t number)
{
    struct record record = {.key = htobe64(number)};
    for (size_t i = 0; i < VALUE_WORDS; i++)
        record.value[i] = data_word(number + i);
    return record;
}

static inline uint64_t kv_data_bytes(const struct trial *trial)
{
    return 10 * trial->options->memory_bytes;
}

static inline uint64_t kv_random_number(struct worker *worker)
{
    worker->random = random_next(worker->random);
    return random_below(worker->random, kv_data_bytes(worker->trial) / sizeof(struct record));
}

/* Checks the first and the last word of a value, which may be unaligned. */
static inline void kv_check_value(uint64_t number, const void *value, size_t bytes)
{
    uint64_t first = 0;
    uint64_t last = 0;
    if (bytes == VALUE_WORDS * sizeof last) {
        memcpy(&first, value, sizeof first);
        memcpy(&last, (const char *)value + bytes - sizeof last, sizeof last);
    }
    if (first != data_word(number) || last != data_word(number + VALUE_WORDS - 1))
        trial_fail("wrong value for record %" PRIu64, number);
}

void kv_fill_tree(const char *path, uint64_t bytes);
void kv_put(btree *tree, uint64_t number);     /* writes what the record always holds */
void kv_look_up(btree *tree, uint64_t number); /* and checks the value */

void kv_lmdb_prepare(const struct trial *trial);

/* Completes the loop with a context and a step of loop.units_per_step lookups, and measures it. */
void kv_lmdb_measure(const struct trial *trial, struct loop loop);

#endif
