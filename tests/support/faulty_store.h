/* A store, stacked on the file store, whose operations a test can count, fail and hold. */
#ifndef UCACHE_TESTS_FAULTY_STORE_H
#define UCACHE_TESTS_FAULTY_STORE_H

#include "rig.h"

typedef enum store_call { CALL_READ, CALL_WRITE, CALL_SYNC, CALL_RESIZE, CALL_SIZE, CALL_KINDS } store_call;

#define FOREVER INT_MAX
#define ANY_PAGE UINT64_MAX

typedef struct faulty_store {
    ucache_store inner;
    atomic_int calls[CALL_KINDS];
    atomic_int failures_left[CALL_KINDS]; /* or FOREVER */
    atomic_int error;                     /* what a failure returns; -EIO at first */
    _Atomic uint64_t only_page;           /* transfers fail or wait only if they cover it; ANY_PAGE at first */
    atomic_bool hold[CALL_KINDS];         /* while set, such calls wait inside the store */
    atomic_int held;                      /* how many do */
    /* If set, asked before every call; a non-zero result fails it. Set it before mapping. */
    int (*decide)(struct faulty_store *store, store_call call);
} faulty_store;

/* Stacks `store` on t->path and returns its table. A write fails the test if its buffer changes meanwhile.
 * The rig destroys the cache after the test has returned, so make the store static. */
ucache_store faulty_open(rig *t, faulty_store *store);

/* As rig_open, through a faulty store. */
void rig_open_faulty(rig *t, faulty_store *store, uint64_t budget_pages, uint64_t file_pages);

#endif
