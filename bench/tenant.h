/* The two tenants of the policy workloads, a B+tree and a set of files to search, each opened under a
 * contender's policy or in the kernel's page cache. */
#ifndef BENCH_TENANT_H
#define BENCH_TENANT_H

#include "btree.h"
#include "source.h"
#include "timing.h"

/* A cache with all of --memory; for the kernel, the least that a tree needs to work in. */
ucache *tenant_create_cache(const struct trial *trial);

struct tenant {
    ucache *cache;
    const char *policy;    /* NULL for the kernel's */
    uint64_t memory_bytes; /* its share, from which its size follows */
};

struct tree {
    btree *keys;
    uint64_t records;
    int fd; /* through the kernel's cache, or -1 */
};

/* Ten times the memory. `tree` must not move. */
void tree_prepare(uint64_t memory_bytes);
void tree_open(struct tree *tree, struct tenant tenant);
void tree_close(struct tree *tree, ucache *cache); /* destroys the cache */

/* Checks each record. */
void tree_scan(const struct tree *tree, uint64_t first, uint64_t count);

uint64_t draw_uniform(struct worker *worker, uint64_t count);
uint64_t draw_zipfian_rank(struct worker *worker, uint64_t count); /* 0 is the commonest */
uint64_t draw_zipfian(struct worker *worker, uint64_t count);      /* the common ones are scattered */

struct corpus {
    struct source source;
    uint64_t files;
};

/* So many files that 70% of them fit. */
void corpus_prepare(uint64_t memory_bytes);
struct corpus corpus_open(struct tenant tenant);

/* Searches the file whose turn it is. Every pass has the same order. */
void corpus_search(const struct corpus *corpus, uint64_t turn);

#endif
