/* Nobody reads stale pages, whoever else writes; and what we write ourselves stays cached. */
#include "sql_rig.h"
#include "system_calls.h"

enum { ROWS = 300, ROUNDS = 4, THREADS = 4, BUMPS = 12 };

static sqlite3 *open_warm(const rig *t, const char *mode, int page_size)
{
    sqlite3 *const db = sql_open(t, "&budget=2M");
    SQL(db, "PRAGMA page_size = %d; PRAGMA journal_mode = %s", page_size, mode);
    sql_fill(db, ROWS);
    EXPECT(0, sql_number(db, "PRAGMA wal_checkpoint;" COMMON_V));
    return db;
}

static void commits_of_other_processes_are_seen(rig *t)
{
    const peer others[] = {peer_start(t, NULL), peer_start(t, "&budget=1M")};
    sqlite3 *const db = open_warm(t, "DELETE", 1024);
    for (int round = 0; round < ROUNDS; round++) {
        OK(peer_ask(&others[round % 2], BUMP));
        EXPECT(2 * round + 1, sql_number(db, COMMON_V));
        SQL(db, BUMP);
        EXPECT(2 * round + 2, peer_ask(&others[1], COMMON_V));
    }
    EXPECT(ROUNDS, sql_stat(db, "invalidations"));
    OK(peer_ask(&others[0], "PRAGMA locking_mode = EXCLUSIVE;" BUMP ";" BUMP));
    EXPECT(-SQLITE_BUSY, sql_number(db, COMMON_V));
    peer_reopen(&others[0]);
    EXPECT(2 * ROUNDS + 2, sql_number(db, COMMON_V));
    sql_close(db);
    peer_kill(&others[1]);
    peer_kill(&others[0]);
}

/* From the third round on, each checkpoint leaves the same count of frames as the last. */
static void checkpoints_of_other_processes_are_seen(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "WAL", 4096);
    int v = 0;
    for (int round = 0; round < 2 * ROUNDS; round++) {
        OK(peer_ask(&other, BUMP));
        OK(peer_ask(&other, round < ROUNDS ? "PRAGMA wal_checkpoint" : "PRAGMA wal_checkpoint(TRUNCATE)"));
        EXPECT(++v, sql_number(db, COMMON_V));
    }
    for (int round = 0; round < ROUNDS; round++) { /* the salt stays, and then we restart the WAL ourselves */
        SQL(db, BUMP);
        OK(peer_ask(&other, "PRAGMA wal_checkpoint"));
        EXPECT(++v, sql_number(db, COMMON_V));
    }
    sql_close(db);
    peer_kill(&other);
}

static void our_own_checkpoint_does_not_hide_one_before_it(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "WAL", 4096);
    OK(peer_ask(&other, BUMP "; PRAGMA wal_checkpoint; CREATE TABLE u(a)"));
    EXPECT(1, sql_number(db, "PRAGMA wal_checkpoint;" COMMON_V));
    sql_close(db);
    peer_kill(&other);
}

static void a_wal_that_came_and_went_is_seen(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "WAL", 4096);
    char uri[PATH_MAX + 32];
    snprintf(uri, sizeof uri, "file:%s?vfs=ucache", t->path);
    sqlite3 *idle; /* keeps the region, but no lock */
    OK(sqlite3_open(uri, &idle));
    SQL(db, "PRAGMA wal_checkpoint(TRUNCATE)");
    EXPECT(0, peer_ask(&other, COMMON_V));
    sql_close(db);
    OK(peer_ask(&other, BUMP));
    peer_reopen(&other);
    EXPECT(1, sql_number(idle, "PRAGMA locking_mode = EXCLUSIVE;" COMMON_V)); /* so with no WAL index */
    sql_close(idle);
    peer_kill(&other);
}

static void leaving_wal_mode_does_not_hide_a_checkpoint(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "WAL", 4096);
    OK(peer_ask(&other, BUMP "; PRAGMA wal_checkpoint"));
    peer_kill(&other);
    EXPECT(1, sql_number(db, "PRAGMA journal_mode = DELETE;" COMMON_V));
    sql_close(db);
}

/* From the first write on, SQLite takes no lock of the WAL's, so nothing marks the next transaction. */
static void turning_exclusive_does_not_hide_a_checkpoint(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "WAL", 4096);
    SQL(db, "CREATE TABLE u(a)");
    OK(peer_ask(&other, BUMP));
    SQL(db, "PRAGMA locking_mode = EXCLUSIVE; BEGIN; SELECT * FROM u");
    OK(peer_ask(&other, "PRAGMA wal_checkpoint"));
    peer_kill(&other);
    EXPECT(1, sql_number(db, "INSERT INTO u VALUES (1); ROLLBACK;" COMMON_V));
    const int64_t read_bytes = sql_stat(db, "read_bytes");
    EXPECT(3, sql_number(db, BUMP "; PRAGMA wal_checkpoint;" BUMP "; PRAGMA wal_checkpoint;" COMMON_V));
    EXPECT(read_bytes, sql_stat(db, "read_bytes"));
    sql_close(db);
}

/* The refused connection has cached the first page, keeps its shared lock, and will never map an index. */
static void waiting_to_be_exclusive_does_not_hide_a_checkpoint(rig *t)
{
    const peer other = peer_start(t, NULL);
    sql_close(open_warm(t, "WAL", 4096));
    sqlite3 *holder, *db;
    sqlite3_file *held;
    OK(sqlite3_open(t->path, &holder));
    OK(sqlite3_file_control(holder, "main", SQLITE_FCNTL_FILE_POINTER, &held));
    OK(held->pMethods->xLock(held, SQLITE_LOCK_SHARED));
    char uri[PATH_MAX + 64];
    snprintf(uri, sizeof uri, "file:%s?vfs=ucache&cache_page_size=64K", t->path);
    OK(sqlite3_open(uri, &db));
    EXPECT(-SQLITE_BUSY, sql_number(db, "PRAGMA locking_mode = EXCLUSIVE;" COMMON_V));
    sql_close(holder);
    OK(peer_ask(&other, BUMP "; PRAGMA wal_checkpoint(TRUNCATE)"));
    peer_kill(&other);
    EXPECT(1, sql_number(db, COMMON_V));
    sql_close(db);
}

/* The lent page cannot be dropped, and holds other pages of SQLite's that the checkpoint changes. */
static void a_lent_page_does_not_keep_its_neighbours_stale(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "WAL", 1024);
    sqlite3 *const borrower = sql_open(t, "");
    OK(peer_ask(&other, "UPDATE t SET v = 1 WHERE id > 3"));
    sqlite3_stmt *scan;
    SQL(borrower, "PRAGMA mmap_size = 1000000");
    OK(sqlite3_prepare_v2(borrower, "SELECT v FROM t", -1, &scan, NULL));
    EXPECT(SQLITE_ROW, sqlite3_step(scan));
    OK(peer_ask(&other, "PRAGMA wal_checkpoint"));
    EXPECT(ROWS - 3, sql_number(db, "SELECT sum(v) FROM t"));
    CHECK(sql_database(db)->stale);
    OK(sqlite3_finalize(scan));
    EXPECT(ROWS - 3, sql_number(db, "SELECT sum(v) FROM t"));
    CHECK(!sql_database(db)->stale);
    sql_close(borrower);
    sql_close(db);
    peer_kill(&other);
}

static ssize_t (*real_read)(void *context, void *buffer, size_t bytes, uint64_t offset);
static sqlite3 *reader, *spiller;

static ssize_t read_across_an_unlock(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    sql_database(reader)->source.file.read = real_read;
    SQL(reader, "COMMIT");
    SQL(spiller, "BEGIN;" BUMP);
    const ssize_t result = real_read(context, buffer, bytes, offset);
    SQL(spiller, "ROLLBACK");
    SQL(reader, "BEGIN; PRAGMA shrink_memory; SELECT v FROM t WHERE id = 1");
    return result;
}

/* The test does the loads here, in place of readahead that is late. */
static void what_others_roll_back_is_never_loaded(rig *t)
{
    reader = open_warm(t, "DELETE", 4096);
    spiller = sql_open(t, NULL);
    uc_sqlite_database *const database = sql_database(reader);
    OK(ucache_discard(database->region, 0, UCACHE_ALL));
    SQL(spiller, "BEGIN;" BUMP);
    EXPECT(-ECANCELED, ucache_ensure_cached(database->region, 0, UCACHE_ALL));
    SQL(spiller, "ROLLBACK");
    EXPECT(0, sql_number(reader, "BEGIN;" COMMON_V));

    OK(ucache_discard(database->region, 10, 1));
    real_read = database->source.file.read;
    database->source.file.read = read_across_an_unlock;
    EXPECT(-ECANCELED, ucache_ensure_cached(database->region, 10, 1));
    EXPECT(0, sql_number(reader, COMMON_V));
    sql_close(spiller);
    sql_close(reader);
}

static task checkpointer;

static int64_t run_checkpoint(ucache_region *region, uint64_t page)
{
    (void)region, (void)page;
    return sql_try(reader, "PRAGMA wal_checkpoint");
}

static ssize_t read_before_a_checkpoint(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    sql_database(reader)->source.file.read = real_read;
    const ssize_t result = real_read(context, buffer, bytes, offset);
    task_start(&checkpointer, run_checkpoint, NULL, 0);
    task_await_sleep(&checkpointer);
    return result;
}

static void a_write_to_part_of_a_page_outlasts_its_load(rig *t)
{
    reader = open_warm(t, "WAL", 1024);
    uc_sqlite_database *const database = sql_database(reader);
    SQL(reader, BUMP);
    OK(ucache_discard(database->region, 10, 1));
    real_read = database->source.file.read;
    database->source.file.read = read_before_a_checkpoint;
    OK(ucache_ensure_cached(database->region, 10, 1));
    OK(task_join(&checkpointer));
    EXPECT(1, sql_number(reader, COMMON_V));
    sql_close(reader);
}

/* The rollback cannot read its journal, so no write of ours fails, and the hot journal is left to another. */
static void what_we_could_not_roll_back_is_forgotten(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const db = open_warm(t, "DELETE", 4096);
    SQL(db, "BEGIN;" BUMP);
    calls_fail_reads(EIO);
    sql_try(db, "ROLLBACK");
    calls_fail_reads(0);
    EXPECT(0, peer_ask(&other, COMMON_V));
    EXPECT(0, sql_number(db, COMMON_V));
    sql_close(db);
    peer_kill(&other);
}

static void our_own_changes_stay_cached(rig *t)
{
    const char *const modes[] = {"DELETE", "WAL"};
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        sqlite3 *const both[] = {open_warm(t, modes[i], 4096), sql_open(t, "")};
        const int64_t read_bytes = sql_stat(both[0], "read_bytes");
        for (int round = 0; round < 2 * ROUNDS; round++) {
            SQL(both[round % 2], BUMP "; PRAGMA wal_checkpoint(%s)", round < ROUNDS ? "PASSIVE" : "TRUNCATE");
            EXPECT(round + 1, sql_number(both[!(round % 2)], COMMON_V));
        }
        EXPECT(read_bytes, sql_stat(both[0], "read_bytes"));
        sql_close(both[1]);
        sql_close(both[0]);
        OK(unlink(t->path));
    }
}

static void bump_and_look(void *context, size_t index)
{
    sqlite3 *const db = sql_open(context, index ? "" : NULL);
    sqlite3_busy_timeout(db, 200000);
    SQL(db, "PRAGMA wal_autocheckpoint = 20; PRAGMA mmap_size = %zu", index % 2 * MIB);
    for (int64_t i = 0, last = 0; i < BUMPS; i++) {
        SQL(db, "BEGIN IMMEDIATE;" BUMP "; COMMIT");
        const int64_t v = sql_number(db, COMMON_V);
        CHECK(v > last);
        last = v;
    }
    sql_close(db);
}

static void threads_lose_no_update(rig *t)
{
    const char *const modes[] = {"DELETE", "WAL"};
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        sqlite3 *const db = sql_open(t, "&budget=64K");
        SQL(db, "PRAGMA page_size = %d; PRAGMA journal_mode = %s", t->placement ? 1024 : 4096, modes[i]);
        sql_fill(db, ROWS);
        run_threads(THREADS, bump_and_look, t);
        EXPECT(THREADS * BUMPS, sql_number(db, COMMON_V));
        sql_close(db);
        OK(unlink(t->path));
    }
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        EACH_PLACEMENT(commits_of_other_processes_are_seen),
        ONCE(checkpoints_of_other_processes_are_seen),
        ONCE(our_own_checkpoint_does_not_hide_one_before_it),
        ONCE(a_wal_that_came_and_went_is_seen),
        ONCE(leaving_wal_mode_does_not_hide_a_checkpoint),
        ONCE(turning_exclusive_does_not_hide_a_checkpoint),
        ONCE(waiting_to_be_exclusive_does_not_hide_a_checkpoint),
        EACH_PLACEMENT(a_lent_page_does_not_keep_its_neighbours_stale),
        ONCE(what_others_roll_back_is_never_loaded),
        ONCE(a_write_to_part_of_a_page_outlasts_its_load),
        ONCE(what_we_could_not_roll_back_is_forgotten),
        ONCE(our_own_changes_stay_cached),
        EACH_PLACEMENT(threads_lose_no_update),
    };
    return sql_main(argc, argv, tests, COUNT_OF(tests));
}
