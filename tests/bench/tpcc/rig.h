/* A small TPC-C database, freshly loaded, in a cache that holds a part of it or on mmap. */
#ifndef TPCC_RIG_H
#define TPCC_RIG_H

#include "rows.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum { WAREHOUSES = 3 };

struct rig {
    struct tpcc database;
    ucache *cache;
    ucache_region *region;
    int fd;
    char path[PATH_MAX];
};

/* A test finds its rig in *state. */
int rig_set_up_pool(void **state);
int rig_set_up_area(void **state);
int rig_set_up_mmap(void **state);
int rig_tear_down(void **state);

void rig_reopen_in_pool(struct rig *rig);
uint64_t rig_digest(const struct rig *rig); /* of every key and value */

#endif
