/* A tree in a tiny cache over a disk that a test can break, and a plain model to compare it with. */
#ifndef KV_RIG_H
#define KV_RIG_H

#include "btree.h"

#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

enum { PAGE_BYTES = 4096, BUDGET_PAGES = 64, DISK_BYTES = 32 << 20, MODEL_KEYS = 4000 };

#define assert_ok(call)                                                                                        \
    do {                                                                                                       \
        const int result_ = (call);                                                                            \
        if (result_)                                                                                           \
            fail_msg("%s gave %d: %s", #call, result_, ucache_last_error());                                   \
    } while (0)

/* Runs a test on both placements. It finds its rig in *state. */
#define ON_BOTH(test)                                                                                          \
    {#test " (pool)", test, rig_set_up_pool, rig_tear_down, NULL},                                             \
    {                                                                                                          \
#test " (area)", test, rig_set_up_area, rig_tear_down, NULL                                            \
    }

typedef struct rig {
    ucache_region_config config;
    ucache *cache;
    ucache_region *region;
    btree *tree;
    uint64_t random;

    pthread_mutex_t lock; /* for the disk, which is the rest */
    uint8_t *disk;
    uint64_t disk_bytes;
    uint64_t disk_random;
    unsigned failure_percent; /* of reads, writes and resizes */
    void (*before_flush)(struct rig *);
    void *context;
} rig;

int rig_set_up_pool(void **state);
int rig_set_up_area(void **state);
int rig_tear_down(void **state);

rig *rig_new(unsigned flags);
void rig_free(rig *self);

/* Maps the disk as `config` says, and opens the tree. After a failure nothing is open. */
int rig_open(rig *self);
void rig_close(rig *self);
void rig_set_failures(rig *self, unsigned percent);
btree_summary rig_check(rig *self);

uint64_t next_random(uint64_t *state);

/* Keys sort as their numbers do. They come in runs: short, with a long common start, and of full length. */
size_t make_key(uint32_t number, uint8_t *key);
uint32_t key_number(const uint8_t *key, size_t bytes);
size_t make_value(uint32_t number, uint32_t version, uint8_t *value);
bool is_value(uint32_t number, uint32_t version, const void *value, size_t bytes);

/* Version 0 deletes. */
int write_key(btree *tree, uint32_t number, uint32_t version);

/* Returns 0 if the key has that version, or is absent and the version is 0; 1 if not; or an error. */
int compare_key(btree *tree, uint32_t number, uint32_t version);

typedef struct model {
    uint32_t versions[MODEL_KEYS];
} model;

/* Changes the tree, and the model too unless that fails. Deleting what the model lacks must give -ENOENT. */
int model_write(model *expected, btree *tree, uint32_t number, uint32_t version);
void model_fill(model *expected, rig *self, uint32_t count);

/* Scans from key `first` on. Returns 0 if tree and model agree, 1 if not, or an error. */
int model_compare(const model *expected, btree *tree, uint32_t first);

/* The same for the keys from `first` up to `end`, either way. 0 and MODEL_KEYS leave that side open. */
int model_compare_range(const model *expected, btree *tree, uint32_t first, uint32_t end, bool descending);

/* The same for one btree_get_many. */
int model_compare_many(const model *expected, btree *tree, const uint32_t *numbers, size_t count);

#endif
