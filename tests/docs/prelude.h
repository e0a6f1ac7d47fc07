/* What the manual's fragments take for granted. Add what a new one needs here, not in its page. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif

#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#if __has_include(<sqlite3.h>)
#include <sqlite3.h>
#endif

#ifdef __cplusplus
#include "ucache.hpp"
#else
#include "btree.h"
#endif

/* The reader's own types and functions. */

struct account {
    int64_t balance;
};

typedef struct account_page {
    uint64_t last_transfer;
} account_page;

int wal_flush(void *log, uint64_t transfer);

/* The variables in scope around a fragment's statements, which may declare the same names again. */
#define GIVEN_VARIABLES                                                                                        \
    ucache *cache = NULL;                                                                                      \
    ucache_region *region = NULL, *accounts = NULL;                                                            \
    ucache_guard page;                                                                                         \
    int error = 0, fd = -1;                                                                                    \
    uint64_t id = 0, first = 0, count = 1, per_page = 1;                                                       \
    int64_t amount = 0, balance = 0;                                                                           \
    size_t page_size = 4096;                                                                                   \
    char *base = NULL;                                                                                         \
    GIVEN_IN_CPP

#ifdef __cplusplus
struct ledger {
    uint64_t last_transfer;
    int64_t balances[500];
};
bool flush_log(uint64_t transfer) noexcept;
#define GIVEN_IN_CPP ucachepp::pages<ledger> ledgers;
#else
#define GIVEN_IN_CPP
#endif
