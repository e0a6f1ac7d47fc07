/* The SSD tier: copies of a slower store's blocks, in a file that processes share. docs/tier.md has the format.
 *
 * T1  An epoch is a random number that stands for one content of one source. An entry names a block of an
 *     epoch by its tag, and its checksum is seeded with that tag. So a read takes no lock: whatever a race, a
 *     crash or damage has put in the slot, it is the right block or it fails the checksum.
 * T2  A record leads from a source and version to an epoch. While it stands, the epoch's content is fixed.
 * T3  Before its first write a store removes the record, durably, and owns the epoch. It removes each block's
 *     entry before it writes the block. If it dies, nothing leads to the epoch any more.
 * T4  An owner makes a new record only at close, when the source is synced and its removals are durable.
 * T5  Entries and records are added only under the file's lock, and only if the store's view has not changed
 *     since before the data was read. Anyone may remove either at any time.
 * T6  Nobody waits for another process without a limit, and every lock between processes dies with its holder.
 * T7  A staged block is known to its own store alone, until it has been written to the source.
 *
 * Locks are taken in this order: commit_mutex, takeover_mutex, the file's lock, mutex. */
#ifndef UCACHE_STORE_TIER_H
#define UCACHE_STORE_TIER_H

#include "../../os/shared.h"
#include "../file/file.h"

#include <xxhash.h>

enum {
    UC_TIER_BLOCK_BYTES = 4096,
    UC_TIER_WAYS = 8,
    UC_TIER_FIRST_LENT_WAY = 4, /* this way and the later ones can each be one store's stage */
    UC_TIER_RECORDS = 1024,
    UC_TIER_BATCH = 512, /* blocks that a worker moves at once */
    UC_TIER_LEAST_BYTES = 256 * UC_KIB,
    UC_TIER_CAUSE_BYTES = 1024
};

#define UCACHE_TIER_MOST_BYTES (UINT64_C(1) << 44)

/* The numbered locks on the file. */
enum {
    UC_TIER_LOCK_FILE,
    UC_TIER_LOCK_USERS,
    UC_TIER_LOCK_WAYS,
    UC_TIER_LOCK_WRITERS = UC_TIER_LOCK_WAYS + UC_TIER_WAYS /* plus a hash of the source */
};

/* tier_index.c: the file, and its index in shared memory. */

/* A record has the same shape: half of its key, then the epoch XOR the other half. A tag of zero is free. */
typedef struct uc_tier_entry {
    _Atomic uint64_t tag;
    _Atomic uint64_t value;
} uc_tier_entry;

typedef struct uc_tier_shared {
    uint64_t nonce;
    _Atomic uint64_t lent_ways; /* a bit for each, as last seen under the file's lock */
} uc_tier_shared;

typedef struct uc_tier_index {
    int fd;
    pthread_mutex_t lock_mutex; /* the file's lock does not keep this store's own threads apart */
    uint64_t sets;
    uint64_t salt;
    uint64_t pages; /* of records and entries */
    uint64_t data_offset;
    uc_tier_shared *shared;
    uc_tier_entry *records;
    uc_tier_entry *entries;    /* set by set */
    _Atomic uint32_t *changes; /* of each page */
    _Atomic uint32_t *saved;   /* the count of changes that the file has */
    _Atomic uint32_t *ghosts;  /* blocks that missed lately, as many to a set as it has ways */
    _Atomic uint8_t *heat;     /* of each entry */
} uc_tier_index;

/* On failure the message is the cause. Close it either way. */
UCACHE_INTERNAL int uc_tier_index_open(uc_tier_index *index, const ucache_tier_config *config);
UCACHE_INTERNAL void uc_tier_index_close(uc_tier_index *index);
UCACHE_INTERNAL bool uc_tier_index_lock(uc_tier_index *index); /* false after a short wait */
UCACHE_INTERNAL void uc_tier_index_unlock(uc_tier_index *index);
UCACHE_INTERNAL int uc_tier_index_save(uc_tier_index *index); /* under the lock */
UCACHE_INTERNAL void uc_tier_index_put(uc_tier_index *index, uc_tier_entry *entry, uint64_t tag,
                                       uint64_t value);
UCACHE_INTERNAL void uc_tier_index_remove(uc_tier_index *index, uc_tier_entry *ways, uint64_t tag);

/* tier_batch.c: moving blocks to or from either store. */

typedef enum uc_tier_route { UC_TIER_DONE, UC_TIER_TO_SOURCE, UC_TIER_TO_SSD } uc_tier_route;

/* A block, or the part of one that a request covers. */
typedef struct uc_tier_piece {
    char *data;
    uint64_t offset;     /* in the source */
    uint64_t ssd_offset; /* these three are set while it is routed to the SSD */
    uint64_t tag;
    uint64_t checksum;
    uint32_t bytes;
    uc_tier_route route;
    int error;
} uc_tier_piece;

/* The store owns a request's scratch, so its result goes beside it. */
typedef struct uc_tier_request {
    ucache_io io;
    ssize_t result;
} uc_tier_request;

typedef struct uc_tier_batch {
    uc_tier_piece *pieces;
    uc_tier_request *requests; /* room for one of these and one part for each piece */
    struct iovec *parts;
    size_t count;
    _Atomic uint32_t done_count;
    atomic_bool explained;
    bool sleeps;
    char cause[UC_TIER_CAUSE_BYTES]; /* of the last move's first failure */
} uc_tier_batch;

UCACHE_INTERNAL bool uc_tier_batch_allocate(uc_tier_batch *batch, size_t capacity); /* free its `pieces` */

/* Moves the pieces that have this route, neighbours merged, and sets the error of each. Returns the first. */
UCACHE_INTERNAL int uc_tier_batch_move(uc_tier_batch *batch, const ucache_store *store, ucache_op op,
                                       uc_tier_route route);

static inline uint64_t uc_tier_checksum(const uc_tier_piece *piece)
{
    return XXH3_64bits_withSeed(piece->data, piece->bytes, piece->tag);
}

/* The store. */

typedef struct uc_tier_view {
    uint64_t epoch; /* zero: the tier is passed by */
    uint64_t turn;  /* moves whenever the epoch is set, even to what it once was */
} uc_tier_view;

typedef struct uc_tier_offer {
    uint64_t block;
    uint64_t turn;
    uint32_t bytes; /* zero once it is withdrawn */
    bool may_demote;
} uc_tier_offer;

typedef struct uc_tier_queue {
    char *data;
    size_t count;
    uc_tier_offer offers[UC_TIER_BATCH];
} uc_tier_queue;

/* A thread that sleeps until it is rung or its time is up. */
typedef struct uc_tier_worker {
    pthread_t thread;
    bool started;
    atomic_bool stopping;
    _Atomic uint32_t bell;
} uc_tier_worker;

typedef struct uc_tier {
    ucache_store source;
    ucache_store ssd;
    uc_tier_index index;
    uc_log log;
    bool usable;
    bool versioned;
    bool whole_requests; /* the source's alignment is more than a block */
    _Atomic uint64_t read_bytes;
    _Atomic uint64_t written_bytes;
    _Atomic uint64_t ghost_count;

    bool atomic_sync; /* as the source says */
    pthread_mutex_t commit_mutex;
    pthread_mutex_t takeover_mutex;
    atomic_bool may_write;

    pthread_mutex_t mutex; /* for the fields from here to the queues */
    uc_tier_view view;
    XXH128_hash_t key;       /* of the source and version that the view stands for */
    XXH128_hash_t first_key; /* at the takeover */
    uint64_t writer_lock;
    uint64_t join_at_ns;
    bool owner;
    bool spoiled; /* the epoch must never get a record */
    uint32_t changes_in_flight;
    uint64_t changes;
    uint64_t synced_changes;
    char reason[256];
    uint64_t rest_until_ns; /* promotion has failed, and takes no offers */
    pthread_cond_t queue_has_room;
    uc_tier_queue *filling; /* the worker has the other */
    uc_tier_queue queues[2];

    uc_tier_worker promoter;
    uc_tier_batch promotions;
    struct uc_tier_stage *stage; /* NULL if writes go through */
    uint64_t own_ways;           /* the bit of the stage's way */
    char path[];
} uc_tier;

/* tier_open.c */

/* Replaces `store` by a tier that owns it. A failure leaves it as it was. */
UCACHE_INTERNAL int uc_tier_stack(const ucache_tier_config *config, uc_engine engine, uc_log log,
                                  ucache_store *store);
UCACHE_INTERNAL int uc_tier_check_config(const ucache_tier_config *config);
UCACHE_INTERNAL void uc_tier_close(void *context);
UCACHE_INTERNAL void uc_tier_explain(uc_tier *tier, const char *what, const char *why); /* each `what` once */
UCACHE_INTERNAL int uc_tier_worker_start(uc_tier_worker *worker, void *(*run)(void *), uc_tier *tier);
UCACHE_INTERNAL void uc_tier_worker_ring(uc_tier_worker *worker);
UCACHE_INTERNAL void uc_tier_worker_stop(uc_tier_worker *worker);

/* tier.c */

UCACHE_INTERNAL void uc_tier_fill_table(uc_tier *tier, ucache_store *store);
UCACHE_INTERNAL int uc_tier_write_through(uc_tier *tier, uc_tier_batch *batch); /* those routed to the source */

/* Reads the pieces that are routed to the SSD. One that fails its checksum gets -EBADMSG. */
UCACHE_INTERNAL void uc_tier_read_ssd(uc_tier *tier, uc_tier_batch *batch);

/* tier_epoch.c */

UCACHE_INTERNAL void uc_tier_epoch_open(uc_tier *tier);
UCACHE_INTERNAL void uc_tier_epoch_close(uc_tier *tier);
UCACHE_INTERNAL void uc_tier_epoch_check(uc_tier *tier); /* under the mutex */
UCACHE_INTERNAL uc_tier_view uc_tier_look(uc_tier *tier);
UCACHE_INTERNAL bool uc_tier_view_holds(uc_tier *tier, uc_tier_view view); /* without asking the source */
UCACHE_INTERNAL void uc_tier_drop_epoch(uc_tier *tier);
UCACHE_INTERNAL uc_tier_view uc_tier_begin_change(uc_tier *tier);
UCACHE_INTERNAL void uc_tier_end_change(uc_tier *tier);
UCACHE_INTERNAL int uc_tier_sync_source(uc_tier *tier);

/* tier_promote.c */

UCACHE_INTERNAL int uc_tier_promoter_start(uc_tier *tier);
UCACHE_INTERNAL void uc_tier_promoter_stop(uc_tier *tier);  /* promotes what is queued first */
UCACHE_INTERNAL void uc_tier_note_lent_ways(uc_tier *tier); /* under the file's lock */
UCACHE_INTERNAL bool uc_tier_find(uc_tier *tier, uint64_t epoch, uc_tier_piece *piece);
UCACHE_INTERNAL void uc_tier_forget(uc_tier *tier, uint64_t first_block, uint64_t end_block);

/* Offers the pieces that the source has just read or written. `view` is from before that. */
UCACHE_INTERNAL void uc_tier_offer_batch(uc_tier *tier, uc_tier_view view, const uc_tier_batch *batch);

/* tier_stage.c */

UCACHE_INTERNAL int uc_tier_stage_open(uc_tier *tier);
UCACHE_INTERNAL void uc_tier_stage_close(uc_tier *tier);
UCACHE_INTERNAL int uc_tier_stage_drain(uc_tier *tier); /* all that was staged before the call */

/* Does a write whole, and of a read the blocks that are staged. What it has not tried stays routed to the
 * source. */
UCACHE_INTERNAL int uc_tier_stage_transfer(uc_tier *tier, uc_tier_batch *batch, ucache_op op);

static inline uint64_t uc_tier_slot_offset(const uc_tier_index *index, uint64_t set, uint64_t way)
{
    return index->data_offset + (way * index->sets + set) * UC_TIER_BLOCK_BYTES;
}

#endif
