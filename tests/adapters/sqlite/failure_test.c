/* Writes, syncs and their failures are those of stock SQLite, call for call. Failed loads lose nothing. */
#include "sql_rig.h"
#include "system_calls.h"

typedef struct outcome {
    int result;
    calls_seen calls;
    int64_t v;
} outcome;

static outcome commit_once(const rig *t, const char *parameters, const char *mode, int level, uint64_t nth,
                           int error)
{
    sqlite3 *const db = sql_open(t, parameters);
    SQL(db, "PRAGMA page_size = 2048; PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = %s", mode);
    sql_fill(db, 20);
    SQL(db, "PRAGMA synchronous = %d; PRAGMA wal_checkpoint(TRUNCATE)", level);
    calls_watch(nth, error);
    outcome seen = {
        .result = sql_try(db, "BEGIN;" BUMP "; DELETE FROM t WHERE id > 12; COMMIT; PRAGMA wal_checkpoint")};
    seen.calls = calls_stop();
    if (!sqlite3_get_autocommit(db))
        SQL(db, "ROLLBACK");
    seen.v = sql_number(db, COMMON_V);
    sql_close(db);
    OK(unlink(t->path));
    return seen;
}

static outcome commit_as_stock_does(rig *t, const char *mode, int level, uint64_t nth, int error)
{
    t->placement = UCACHE_POOLED;
    const outcome stock = commit_once(t, NULL, mode, level, nth, error);
    const outcome ours = commit_once(t, "&budget=256K", mode, level, nth, error);
    EXPECT(stock.result, ours.result);
    EXPECT(stock.calls.digest, ours.calls.digest);
    EXPECT(stock.v, ours.v);
    CHECK(ours.v == 1 || (ours.v == 0 && ours.result != SQLITE_OK));
    return ours;
}

/* What a power failure can leave depends on that order alone. */
static void writes_and_syncs_come_in_stock_order(rig *t)
{
    const char *const modes[] = {"DELETE", "TRUNCATE", "PERSIST", "WAL"};
    for (size_t i = 0; i < COUNT_OF(modes); i++)
        for (int level = 0; level <= 3; level++)
            EXPECT(level > 0, commit_as_stock_does(t, modes[i], level, 0, 0).calls.syncs > 0);
}

/* Each call fails in turn, with one of the two errors. The seed chooses which. */
static void a_full_or_failing_disk_gives_stock_codes(rig *t)
{
    const char *const modes[] = {"DELETE", "WAL"};
    const int codes[] = {SQLITE_FULL, SQLITE_IOERR_WRITE, SQLITE_IOERR_FSYNC, SQLITE_IOERR_TRUNCATE};
    for (size_t i = 0; i < COUNT_OF(modes); i++) {
        bool met[COUNT_OF(codes)] = {false};
        const uint64_t count = commit_as_stock_does(t, modes[i], 2, 0, 0).calls.count;
        for (uint64_t nth = 1; nth <= count; nth++) {
            const int result =
                commit_as_stock_does(t, modes[i], 2, nth, (nth + t->random) % 2 ? ENOSPC : EIO).result;
            for (size_t code = 0; code < COUNT_OF(codes); code++)
                met[code] |= result == codes[code];
        }
        for (size_t code = 0; code < COUNT_OF(codes); code++)
            CHECK(met[code]);
    }
}

static int fail_loads(const char *call)
{
    return strcmp(call, "pread") != 0 ? 0 : -EIO;
}

static void a_failed_load_is_logged_and_left_to_the_stock_vfs(rig *t)
{
    sqlite3 *const stock = sql_open(t, NULL);
    sql_fill(stock, 1000);
    sqlite3 *const db = sql_open(t, "&budget=1M");
    uc_test_fault = fail_loads;
    EXPECT(500, sql_number(db, "SELECT padding FROM t WHERE id = 500"));
    CHECK(sql_logged("ucache: cannot read page"));
    calls_fail_reads(EIO);
    const int result = sql_try(stock, "SELECT padding FROM t WHERE id = 100");
    CHECK(result != SQLITE_OK);
    EXPECT(result, sql_try(db, "SELECT padding FROM t WHERE id = 100"));
    calls_fail_reads(0);
    uc_test_fault = NULL;
    EXPECT(0, sql_number(db, COMMON_V));
    sql_close(db);
    sql_close(stock);
}

static atomic_int calls_left;

static int fail_nth_call(const char *call)
{
    (void)call;
    return --calls_left ? 0 : -ENOMEM;
}

static void any_call_of_the_library_may_fail(rig *t)
{
    sqlite3 *const stock = sql_open(t, NULL);
    sql_fill(stock, 20);
    char uri[PATH_MAX + 64];
    snprintf(uri, sizeof uri, "file:%s?vfs=ucache&budget=256K", t->path);
    int commits = 0, nth = 0;
    do {
        sqlite3 *db;
        calls_left = ++nth;
        uc_test_fault = fail_nth_call;
        const int result = sqlite3_open(uri, &db);
        if (result == SQLITE_OK) {
            SQL(db, BUMP);
            EXPECT(++commits, sql_number(db, "PRAGMA shrink_memory;" COMMON_V));
        } else {
            EXPECT(SQLITE_CANTOPEN, result);
            CHECK(sql_logged("ucache: "));
        }
        sql_close(db);
        uc_test_fault = NULL;
    } while (calls_left <= 0);
    CHECK(commits < nth);
    EXPECT(commits, sql_number(stock, COMMON_V));
    sql_close(stock);
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(writes_and_syncs_come_in_stock_order),
        ONCE(a_full_or_failing_disk_gives_stock_codes),
        EACH_PLACEMENT(a_failed_load_is_logged_and_left_to_the_stock_vfs),
        ONCE(any_call_of_the_library_may_fail),
    };
    return sql_main(argc, argv, tests, COUNT_OF(tests));
}
