/* A bank that survives crashes: accounts in pages, and a write-ahead log. Kill it whenever you like and start
 * it again. Every acknowledged transfer is there, and the total is unchanged.
 *
 *   example-wal DIRECTORY [TRANSFERS]
 *
 * Four rules make that so:
 *  1. A transfer is acknowledged only after the log is flushed.
 *  2. A page is written only after the log that describes it is flushed. before_write sees to that.
 *  3. A page's first change since the checkpoint logs the whole page, in case a crash tears it.
 *  4. The log starts over only after ucache_sync has made every page durable: that is a checkpoint. */
#include "ucache.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

/* ---- The log ----------------------------------------------------------------------------------------- */

typedef enum record_kind { RECORD_CHECKPOINT = 1, RECORD_IMAGE, RECORD_TRANSFER } record_kind;

typedef struct transfer {
    uint64_t number; /* counts from 1 */
    uint64_t from, to;
    int64_t amount;
} transfer;

/* The first record of every log. It lies in one sector, so a crash leaves the old one or the new one. */
typedef struct checkpoint {
    uint64_t epoch; /* seeds the hashes of the records that follow, so that leftovers do not pass for them */
    uint64_t last_transfer;
} checkpoint;

typedef struct record {
    uint64_t hash; /* of all that follows */
    uint32_t kind;
    uint32_t body_bytes;
    uint64_t page; /* of an image */
    char body[];
} record;

typedef struct wal {
    ucache_store store;
    checkpoint start;
    /* before_write may run on the cache's threads. It can wait for this lock, since nobody calls the cache
     * while holding it. */
    pthread_mutex_t mutex;
    char *bytes; /* the whole log */
    size_t capacity, end, flushed_end;
    uint64_t last_transfer, last_flushed_transfer;
    int error; /* sticks: after a failed flush, nobody knows what the device holds */
} wal;

static uint64_t record_hash(const record *entry, uint64_t epoch)
{
    return XXH3_64bits_withSeed(&entry->kind, sizeof *entry - sizeof entry->hash + entry->body_bytes,
                                entry->kind == RECORD_CHECKPOINT ? 0 : epoch);
}

/* Returns the record at the log's end and steps over it, or NULL if it is missing, torn or left over. */
static const record *wal_next(wal *log)
{
    const record *entry = (const void *)(log->bytes + log->end);
    const size_t left = log->capacity - log->end;
    if (left < sizeof *entry || entry->body_bytes > left - sizeof *entry ||
        entry->hash != record_hash(entry, log->start.epoch))
        return NULL;
    log->end += sizeof *entry + entry->body_bytes;
    return entry;
}

/* The caller has made sure of the room. */
static void wal_append(wal *log, record_kind kind, uint64_t page, const void *body, size_t body_bytes)
{
    pthread_mutex_lock(&log->mutex);
    record *entry = (void *)(log->bytes + log->end);
    *entry = (record){.kind = kind, .body_bytes = (uint32_t)body_bytes, .page = page};
    memcpy(entry->body, body, body_bytes);
    entry->hash = record_hash(entry, log->start.epoch);
    log->end += sizeof *entry + body_bytes;
    log->last_transfer += kind == RECORD_TRANSFER;
    pthread_mutex_unlock(&log->mutex);
}

/* Moves the OS pages that cover bytes `first` to `end` of the log. */
static int wal_move(wal *log, ucache_op op, size_t first, size_t end)
{
    const size_t unit = (size_t)sysconf(_SC_PAGESIZE);
    end = (end + unit - 1) / unit * unit;
    for (size_t at = first / unit * unit; at < end;) {
        const ssize_t moved = op == UCACHE_OP_READ
                                  ? log->store.read(log->store.context, log->bytes + at, end - at, at)
                                  : log->store.write(log->store.context, log->bytes + at, end - at, at);
        if (moved <= 0)
            return moved ? (int)moved : -EIO;
        at += (size_t)moved;
    }
    return 0;
}

static int wal_explain(const wal *log, int error)
{
    return error ? ucache_set_error(error, "cannot use the log %s: %s", log->store.name, strerror(-error)) : 0;
}

/* Makes the log durable up to the given transfer at least. */
static int wal_flush(wal *log, uint64_t number)
{
    pthread_mutex_lock(&log->mutex);
    if (!log->error && number > log->last_flushed_transfer && log->flushed_end < log->end) {
        log->error = wal_move(log, UCACHE_OP_WRITE, log->flushed_end, log->end);
        if (!log->error)
            log->error = log->store.sync(log->store.context);
        log->flushed_end = log->end;
        log->last_flushed_transfer = log->last_transfer;
    }
    const int error = log->error;
    pthread_mutex_unlock(&log->mutex);
    return wal_explain(log, error);
}

/* Forgets every record. No page may be dirty, so before_write cannot be running. */
static int wal_restart(wal *log)
{
    log->start = (checkpoint){log->start.epoch + 1, log->last_transfer};
    log->end = log->flushed_end = 0;
    wal_append(log, RECORD_CHECKPOINT, 0, &log->start, sizeof log->start);
    return wal_flush(log, UINT64_MAX);
}

/* Reads the log, and leaves its end after the checkpoint. Only a bank with no pages yet may lack one. */
static int wal_load(wal *log, size_t capacity, bool bank_is_new)
{
    uint64_t size = 0;
    int error = log->store.size(log->store.context, &size);
    if (!error && size < capacity)
        error = log->store.resize(log->store.context, size = capacity);
    log->capacity = size;
    if (!error)
        error = -posix_memalign((void **)&log->bytes, (size_t)sysconf(_SC_PAGESIZE), size);
    /* A killed process can leave records that are readable but not durable, and rule 2 binds recovery too. */
    if (error || (error = log->store.sync(log->store.context)) ||
        (error = wal_move(log, UCACHE_OP_READ, 0, size)))
        return wal_explain(log, error);
    const record *first = wal_next(log);
    if (!first)
        return bank_is_new ? wal_restart(log)
                           : ucache_set_error(-EBADMSG, "the log %s is missing or damaged", log->store.name);
    memcpy(&log->start, first->body, sizeof log->start);
    log->last_transfer = log->start.last_transfer;
    log->flushed_end = log->capacity; /* all that recovery will read is durable */
    return 0;
}

/* ---- The bank ---------------------------------------------------------------------------------------- */

enum { OPENING_BALANCE = 1000, ACCOUNTS_PER_PAGE = 500 };

/* Balances are kept as gains, so that a page of zeros is a page of new accounts. */
typedef struct account_page {
    uint64_t last_transfer;
    int64_t gains[ACCOUNTS_PER_PAGE];
} account_page;

typedef struct bank_config {
    uint64_t pages;
    size_t log_pages; /* at least 3; a checkpoint is made whenever the log is full */
    unsigned flags;   /* 0 or UCACHE_POOLED */
} bank_config;

typedef struct bank {
    ucache_region *accounts;
    wal log;
    uint64_t repaired_pages;
} bank;

static bool flush_log_first(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)region, (void)page;
    const account_page *accounts = data;
    return wal_flush(context, accounts->last_transfer) == 0;
}

static int bank_checkpoint(bank *self)
{
    const int error = ucache_sync(self->accounts, 0, UCACHE_ALL);
    return error ? error : wal_restart(&self->log);
}

/* Applies a page's share of a transfer, unless the page has it already. */
static void apply(const ucache_guard *guard, const transfer *move)
{
    account_page *accounts = guard->data;
    if (accounts->last_transfer >= move->number)
        return;
    if (move->from / ACCOUNTS_PER_PAGE == guard->page)
        accounts->gains[move->from % ACCOUNTS_PER_PAGE] -= move->amount;
    if (move->to / ACCOUNTS_PER_PAGE == guard->page)
        accounts->gains[move->to % ACCOUNTS_PER_PAGE] += move->amount;
    accounts->last_transfer = move->number;
}

/* No crash leaves a page ahead of the log, but damage to the log can. */
static int latch_to_change(bank *self, uint64_t page, ucache_guard *guard)
{
    const int error = ucache_latch(self->accounts, page, UCACHE_EXCLUSIVE, guard);
    if (error || ((const account_page *)guard->data)->last_transfer <= self->log.last_transfer)
        return error;
    ucache_unlatch_unchanged(guard);
    return ucache_set_error(-EBADMSG, "page %" PRIu64 " is ahead of the log, which must be damaged", page);
}

/* Moves money, overdrafts allowed. One thread at a time. Not durable until bank_commit. */
static int bank_transfer(bank *self, uint64_t from, uint64_t to, int64_t amount)
{
    wal *log = &self->log;
    const size_t most_bytes = 3 * sizeof(record) + 2 * sizeof(account_page) + sizeof(transfer);
    int error = log->capacity - log->end < most_bytes ? bank_checkpoint(self) : 0;

    /* Both pages are latched before anything is logged, so that a failure changes nothing. */
    const uint64_t pages[2] = {from / ACCOUNTS_PER_PAGE, to / ACCOUNTS_PER_PAGE};
    const size_t count = pages[0] == pages[1] ? 1 : 2;
    ucache_guard guards[2] = {{0}};
    for (size_t i = 0; !error && i < count; i++)
        error = latch_to_change(self, pages[i], &guards[i]);
    if (error) {
        ucache_unlatch_unchanged(&guards[0]);
        return error;
    }
    for (size_t i = 0; i < count; i++) {
        const account_page *accounts = guards[i].data;
        if (accounts->last_transfer <= log->start.last_transfer)
            wal_append(log, RECORD_IMAGE, pages[i], accounts, sizeof *accounts);
    }
    const transfer move = {log->last_transfer + 1, from, to, amount};
    wal_append(log, RECORD_TRANSFER, 0, &move, sizeof move);
    for (size_t i = 0; i < count; i++) {
        apply(&guards[i], &move);
        ucache_unlatch(&guards[i]);
    }
    return 0;
}

static int bank_commit(bank *self)
{
    return wal_flush(&self->log, self->log.last_transfer);
}

/* A torn page fails its checksum. UCACHE_FRESH is the way to overwrite a page that cannot be read. */
static int repair_if_torn(bank *self, const record *image)
{
    ucache_guard guard;
    int error = ucache_ensure_cached(self->accounts, image->page, 1);
    if (error != -EBADMSG ||
        (error = ucache_latch(self->accounts, image->page, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard)))
        return error;
    memcpy(guard.data, image->body, sizeof(account_page));
    ucache_unlatch(&guard);
    self->repaired_pages++;
    return 0;
}

static int redo(bank *self, const transfer *move)
{
    const uint64_t sides[2] = {move->from, move->to};
    for (size_t i = 0; i < 2; i++) {
        ucache_guard guard;
        const int error = ucache_latch(self->accounts, sides[i] / ACCOUNTS_PER_PAGE, UCACHE_EXCLUSIVE, &guard);
        if (error)
            return error;
        apply(&guard, move);
        ucache_unlatch(&guard);
    }
    return 0;
}

/* The log stays as it is until the checkpoint, so after a crash in here recovery just runs again. */
static int bank_recover(bank *self)
{
    wal *log = &self->log;
    int error = 0;
    while (!error) {
        pthread_mutex_lock(&log->mutex);
        const record *entry = wal_next(log);
        log->last_transfer += entry && entry->kind == RECORD_TRANSFER;
        pthread_mutex_unlock(&log->mutex);
        if (!entry)
            return bank_checkpoint(self);
        error =
            entry->kind == RECORD_IMAGE ? repair_if_torn(self, entry) : redo(self, (const void *)entry->body);
    }
    return error;
}

/* Writes nothing: all that was committed is in the log. */
static void bank_close(bank *self)
{
    ucache_abandon(self->accounts);
    self->log.store.close(self->log.store.context);
    pthread_mutex_destroy(&self->log.mutex);
    free(self->log.bytes);
}

/* Opens or makes a bank, and recovers it. It owns both stores from now on, even if this fails. */
static int bank_open(bank *self, ucache *cache, const ucache_store *accounts, const ucache_store *log,
                     bank_config config)
{
    *self = (bank){.log = {.store = *log, .mutex = PTHREAD_MUTEX_INITIALIZER}};
    const ucache_policy policy = {.context = &self->log, .before_write = flush_log_first};
    const ucache_region_config region = {.flags = config.flags | UCACHE_CHECKSUMS, .policy = &policy};
    int error = ucache_map_store(cache, accounts, &region, &self->accounts);
    if (error)
        accounts->close(accounts->context);
    const size_t page_size = ucache_page_size(self->accounts);
    const uint64_t size = ucache_size(self->accounts);
    if (!error)
        error = wal_load(&self->log, config.log_pages * page_size, size == 0);
    if (!error && size < config.pages * page_size)
        error = ucache_resize(self->accounts, config.pages * page_size);
    if (error || (error = bank_recover(self)))
        bank_close(self);
    return error;
}

static int bank_total(const bank *self, uint64_t pages, int64_t *total)
{
    *total = 0;
    for (uint64_t page = 0; page < pages; page++) {
        ucache_guard guard;
        const int error = ucache_latch(self->accounts, page, UCACHE_SHARED, &guard);
        if (error)
            return error;
        const account_page *accounts = guard.data;
        for (size_t i = 0; i < ACCOUNTS_PER_PAGE; i++)
            *total += OPENING_BALANCE + accounts->gains[i];
        ucache_unlatch(&guard);
    }
    return 0;
}

/* ---- The program ------------------------------------------------------------------------------------- */

enum { BANK_PAGES = 64, BUDGET_PAGES = 16, LOG_PAGES = 96, TRANSFERS_PER_COMMIT = 100 };

/* Made up from its number alone, so that anyone can work out what the balances should be. */
static transfer made_up_transfer(uint64_t number, uint64_t pages)
{
    const uint64_t random = XXH3_64bits(&number, sizeof number), accounts = pages * ACCOUNTS_PER_PAGE;
    return (transfer){number, random % accounts, (random >> 24) % accounts, (int64_t)(random >> 58) + 1};
}

static int do_business(bank *self, uint64_t count)
{
    int64_t total;
    int error = bank_total(self, BANK_PAGES, &total);
    if (error)
        return error;
    printf("recovered %" PRIu64 " transfers, repaired %" PRIu64 " torn pages; the total is %" PRId64 "\n",
           self->log.last_transfer, self->repaired_pages, total);
    if (total != (int64_t)BANK_PAGES * ACCOUNTS_PER_PAGE * OPENING_BALANCE)
        return ucache_set_error(-EBADMSG, "the total has changed");
    for (uint64_t done = 1; !error && done <= count; done++) {
        const transfer move = made_up_transfer(self->log.last_transfer + 1, BANK_PAGES);
        error = bank_transfer(self, move.from, move.to, move.amount);
        if (!error && (done % TRANSFERS_PER_COMMIT == 0 || done == count) && !(error = bank_commit(self)))
            printf("acknowledged %" PRIu64 "\n", move.number);
        fflush(stdout);
    }
    return error;
}

static int open_store(ucache *cache, const char *directory, const char *name, ucache_store *store)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/%s", directory, name) >= (int)sizeof path)
        return ucache_set_error(-ENAMETOOLONG, "the directory's name is too long");
    return ucache_open_file_store(cache, path, &(ucache_region_config){.flags = UCACHE_CREATE}, store);
}

static int bank_open_in(bank *self, ucache *cache, const char *directory, unsigned flags)
{
    ucache_store accounts = {0}, log = {0};
    int error = open_store(cache, directory, "accounts", &accounts);
    if (!error && !(error = open_store(cache, directory, "log", &log)))
        return bank_open(self, cache, &accounts, &log, (bank_config){BANK_PAGES, LOG_PAGES, flags});
    if (accounts.close)
        accounts.close(accounts.context);
    return error;
}

static int run(const char *directory, unsigned flags, uint64_t count)
{
    ucache *cache;
    bank self = {0};
    int error = ucache_create(&(ucache_config){.budget = BUDGET_PAGES * (size_t)sysconf(_SC_PAGESIZE)}, &cache);
    if (!error && !(error = bank_open_in(&self, cache, directory, flags))) {
        if (!(error = do_business(&self, count)))
            error = bank_checkpoint(&self);
        bank_close(&self);
    }
    if (error)
        fprintf(stderr, "example-wal: %s\n", ucache_last_error());
    ucache_destroy(cache);
    return error != 0;
}

int main(int argc, char **argv)
{
    const char *count = argc == 3 ? argv[2] : "1000";
    if (argc < 2 || argc > 3 || argv[1][0] == '-' || !*count || count[strspn(count, "0123456789")]) {
        fprintf(stderr, "usage: example-wal DIRECTORY [TRANSFERS]\n");
        return 2;
    }
    return run(argv[1], 0, strtoull(count, NULL, 10));
}
