/* Lookups, scans and updates in SQLite: through the ucache VFS, and stock, with its own cache and with mmap. */
#include "data.h"
#include "size.h"
#include "source.h"
#include "timing.h"

#include <inttypes.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#ifndef BENCH_SQLITE_EXTENSION
#define BENCH_SQLITE_EXTENSION "ucache_sqlite"
#endif

enum {
    VALUE_WORDS = 15,
    ROWS_PER_PAGE = 30,
    ROWS_PER_TRANSACTION = 100,
    SMALL_CACHE_BYTES = 2000 * 1024, /* SQLite's default */
};

struct setup {
    const char *placement; /* NULL for the stock VFS */
    bool large_cache;      /* SQLite's own cache gets the memory */
    bool mmap;
};

struct task {
    const char *statement;
    void (*step)(struct worker *worker);
    bool scans;
    bool writes;
};

struct session {
    sqlite3 *db;
    sqlite3_stmt *statement;
    uint64_t rows;
};

static void require(sqlite3 *db, int result, int wanted)
{
    if (result != wanted)
        trial_fail("SQLite gave %d: %s", result, sqlite3_errmsg(db));
}

static void execute(sqlite3 *db, const char *sql)
{
    require(db, sqlite3_exec(db, sql, NULL, NULL, NULL), SQLITE_OK);
}

static sqlite3_stmt *compile(sqlite3 *db, const char *sql)
{
    sqlite3_stmt *statement;
    require(db, sqlite3_prepare_v2(db, sql, -1, &statement, NULL), SQLITE_OK);
    return statement;
}

static uint64_t data_bytes(const struct trial *trial)
{
    return trial->workload->out_of_memory ? 10 * trial->options->memory_bytes
                                          : trial->options->resident_bytes / 8;
}

static uint64_t rows_in(uint64_t bytes)
{
    return bytes / PAGE_BYTES * ROWS_PER_PAGE;
}

/* The first word of a value tells its row. Updates change the last. */
static void write_row(sqlite3 *db, sqlite3_stmt *statement, uint64_t row, uint64_t last_word)
{
    const uint64_t value[VALUE_WORDS] = {data_word(row), [VALUE_WORDS - 1] = last_word};
    sqlite3_bind_int64(statement, 1, (sqlite3_int64)row);
    sqlite3_bind_blob(statement, 2, value, sizeof value, SQLITE_STATIC);
    require(db, sqlite3_step(statement), SQLITE_DONE);
    require(db, sqlite3_changes(db), 1);
    sqlite3_reset(statement);
}

static void fill(const char *path, uint64_t bytes)
{
    sqlite3 *db;
    const int result = sqlite3_open(path, &db);
    require(db, result, SQLITE_OK);
    execute(db, "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; BEGIN;"
                "CREATE TABLE t(id INTEGER PRIMARY KEY, value BLOB)");
    sqlite3_stmt *const insert = compile(db, "INSERT INTO t VALUES (?1, ?2)");
    for (uint64_t row = 0; row < rows_in(bytes); row++)
        write_row(db, insert, row, 0);
    sqlite3_finalize(insert);
    execute(db, "COMMIT; PRAGMA journal_mode = WAL");
    require(db, sqlite3_close(db), SQLITE_OK);
}

static void prepare(const struct trial *trial)
{
    data_ensure("sqlite", data_bytes(trial), fill);
}

static uint64_t random_row(struct worker *worker)
{
    worker->random = random_next(worker->random);
    return random_below(worker->random, ((const struct session *)worker->context)->rows);
}

static void look_up(struct worker *worker)
{
    const struct session *session = worker->context;
    execute(session->db, "BEGIN");
    for (uint32_t i = 0; i < ROWS_PER_TRANSACTION; i++) {
        const uint64_t row = random_row(worker);
        uint64_t word = 0;
        sqlite3_bind_int64(session->statement, 1, (sqlite3_int64)row);
        require(session->db, sqlite3_step(session->statement), SQLITE_ROW);
        if (sqlite3_column_bytes(session->statement, 0) == VALUE_WORDS * sizeof word)
            memcpy(&word, sqlite3_column_blob(session->statement, 0), sizeof word);
        data_check(row, word);
        sqlite3_reset(session->statement);
    }
    execute(session->db, "COMMIT");
}

static void scan(struct worker *worker)
{
    const struct session *session = worker->context;
    require(session->db, sqlite3_step(session->statement), SQLITE_ROW);
    const uint64_t sum = (uint64_t)sqlite3_column_int64(session->statement, 0);
    if (sum != session->rows * (session->rows - 1) / 2 + session->rows * VALUE_WORDS * sizeof sum)
        trial_fail("a scan gave the wrong sum, %" PRIu64, sum);
    sqlite3_reset(session->statement);
}

/* SQLite does not write a value that is there already, so no two are alike, even across trials. */
static void update(struct worker *worker)
{
    const struct session *session = worker->context;
    const uint64_t now_ns = timing_now_ns();
    execute(session->db, "BEGIN");
    for (uint32_t i = 0; i < ROWS_PER_TRANSACTION; i++)
        write_row(session->db, session->statement, random_row(worker), now_ns + i);
    execute(session->db, "COMMIT");
}

static void checkpoint(const void *context)
{
    execute(((const struct session *)context)->db, "PRAGMA wal_checkpoint");
}

static void load_extension(void)
{
    sqlite3 *db;
    char *cause = NULL;
    const int result = sqlite3_open(":memory:", &db);
    require(db, result, SQLITE_OK);
    sqlite3_enable_load_extension(db, 1);
    if (sqlite3_load_extension(db, BENCH_SQLITE_EXTENSION, NULL, &cause) != SQLITE_OK)
        trial_fail("%s", cause);
    sqlite3_close(db);
}

static void *map_for_random_use(void *address, size_t bytes, int protection, int flags, int fd, off_t offset)
{
    void *const memory = mmap(address, bytes, protection, flags, fd, offset);
    trial_require(memory != MAP_FAILED && madvise(memory, bytes, MADV_RANDOM) == 0, "mmap");
    return memory;
}

/* SQLite gives the kernel no advice, so each of its faults would read far around the page. */
static void advise_random_use(void)
{
    sqlite3_vfs *const stock = sqlite3_vfs_find("unix");
    if (stock->xSetSystemCall(stock, "mmap", (sqlite3_syscall_ptr)map_for_random_use) != SQLITE_OK)
        trial_fail("this SQLite does not use mmap");
}

/* Out of memory, every contender is in the same cgroup, since the WAL and all writes use the kernel's cache. */
static sqlite3 *open_database(const struct trial *trial, const char *path, uint64_t file_bytes)
{
    const struct setup *setup = trial->contender->detail;
    const uint64_t memory_bytes = trial->workload->out_of_memory ? trial->options->memory_bytes
                                                                 : source_budget_to_hold(file_bytes) + 4 * MIB;
    sqlite3_str *const uri = sqlite3_str_new(NULL);
    sqlite3_str_appendall(uri, "file:");
    for (const char *letter = path; *letter; letter++)
        sqlite3_str_appendf(uri, "%%%02x", (unsigned char)*letter);
    if (setup->placement) {
        load_extension();
        sqlite3_str_appendf(uri, "?vfs=ucache&placement=%s&budget=%llu", setup->placement,
                            (sqlite3_uint64)(memory_bytes - SMALL_CACHE_BYTES));
    }
    sqlite3 *db;
    const int result = sqlite3_open_v2(sqlite3_str_value(uri), &db,
                                       SQLITE_OPEN_READWRITE | SQLITE_OPEN_URI | SQLITE_OPEN_NOMUTEX, NULL);
    require(db, result, SQLITE_OK);
    sqlite3_free(sqlite3_str_finish(uri));
    char pragmas[128];
    snprintf(pragmas, sizeof pragmas,
             "PRAGMA synchronous = NORMAL; PRAGMA cache_size = -%" PRIu64 "; PRAGMA mmap_size = %" PRIu64,
             (setup->large_cache ? memory_bytes : SMALL_CACHE_BYTES) / KIB, setup->mmap ? 2 * file_bytes : 0);
    execute(db, pragmas);
    return db;
}

static void run(const struct trial *trial)
{
    const struct task *task = trial->workload->detail;
    const struct path path = data_path("sqlite", data_bytes(trial));
    const uint64_t file_bytes = data_make_cold(path.text);
    snprintf(trial->result->note, sizeof trial->result->note, "file of %s", size_format(file_bytes).text);
    if (trial->workload->out_of_memory && !task->scans)
        advise_random_use();
    struct session session = {.db = open_database(trial, path.text, file_bytes),
                              .rows = rows_in(data_bytes(trial))};
    session.statement = compile(session.db, task->statement);
    struct loop loop = {.context = &session,
                        .step = task->step,
                        .units_per_step = task->scans ? (double)session.rows : ROWS_PER_TRANSACTION,
                        .settle = task->writes ? checkpoint : NULL};
    if (!trial->workload->out_of_memory)
        execute(session.db, "SELECT sum(length(value)) FROM t; SELECT sum(length(value)) FROM t");
    else if (!task->scans)
        loop.warm_up_steps = data_visits_to_fill(trial) / ROWS_PER_TRANSACTION + 1;
    timing_measure(trial, &loop);
    sqlite3_finalize(session.statement);
    require(session.db, sqlite3_close(session.db), SQLITE_OK);
}

static const struct contender contenders[] = {
    {.name = "ucache", .way = WAY_SQLITE, .detail = &(const struct setup){.placement = "pool"}},
    {.name = "ucache-mmap",
     .way = WAY_SQLITE,
     .detail = &(const struct setup){.placement = "pool", .mmap = true}},
    {.name = "stock", .way = WAY_SQLITE, .detail = &(const struct setup){0}},
    {.name = "stock-cache", .way = WAY_SQLITE, .detail = &(const struct setup){.large_cache = true}},
    {.name = "stock-mmap", .way = WAY_SQLITE, .detail = &(const struct setup){.mmap = true}},
    {0},
};

static const struct comparison comparisons[] = {{"ucache", "stock*", 1}, {"ucache-mmap", "stock*", 1}, {0}};

static const struct task lookups = {.statement = "SELECT value FROM t WHERE id = ?1", .step = look_up};
static const struct task scans = {
    .statement = "SELECT sum(id + length(value)) FROM t", .step = scan, .scans = true};
static const struct task updates = {
    .statement = "UPDATE t SET value = ?2 WHERE id = ?1", .step = update, .writes = true};

#define WORKLOAD(kind, place, is_out, text)                                                                    \
    {                                                                                                          \
        .name = "sqlite-" place "-" #kind, .summary = "SQLite " #kind " " text, .unit = "rows/s",              \
        .threads = 1, .detail = &(kind), .out_of_memory = (is_out), .prepare = prepare, .run = run,            \
        .contenders = contenders, .comparisons = comparisons,                                                  \
    }

const struct workload sqlite_workloads[] = {
    WORKLOAD(lookups, "memory", false, "in memory"),
    WORKLOAD(scans, "memory", false, "in memory"),
    WORKLOAD(updates, "memory", false, "in memory"),
    WORKLOAD(lookups, "device", true, "at ten times memory"),
    WORKLOAD(scans, "device", true, "at ten times memory"),
    WORKLOAD(updates, "device", true, "at ten times memory"),
    {0},
};
