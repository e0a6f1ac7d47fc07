/* The same SQL gives the same content as stock SQLite, in every page size and journal mode. */
#include "sql_rig.h"

enum { CONNECTIONS = 3, STEPS = 20, KEYS = 200, MOST_PADDING = 1500 };

#define SCHEMA "CREATE TABLE t(id INTEGER PRIMARY KEY, v, padding); CREATE INDEX by_v ON t(v)"
#define CONTENT "SELECT * FROM t; SELECT id FROM t ORDER BY v, id; PRAGMA integrity_check"

static int below(rig *t, int bound)
{
    return (int)(rig_random(&t->random) % (uint64_t)bound);
}

static void random_change(rig *t, sqlite3_str *sql)
{
    const int first = below(t, KEYS), last = first + below(t, KEYS / 4), padding = below(t, MOST_PADDING);
    switch (below(t, 4)) {
    case 0:
        sqlite3_str_appendf(sql, "DELETE FROM t WHERE id BETWEEN %d AND %d;", first, last);
        break;
    case 1:
        sqlite3_str_appendf(sql, "UPDATE t SET v = (v * 31 + id) %% 1000 WHERE id %% %d = 0;", first % 40 + 1);
        break;
    default:
        sqlite3_str_appendf(sql,
                            "WITH n(i) AS (SELECT %d UNION ALL SELECT i + 1 FROM n WHERE i < %d) "
                            "REPLACE INTO t SELECT i, i * %d %% 1000, printf('%%0%dd', i) FROM n;",
                            first, last, padding, padding);
    }
}

static char *random_transaction(rig *t, bool can_roll_back)
{
    sqlite3_str *const sql = sqlite3_str_new(NULL);
    sqlite3_str_appendall(sql, "BEGIN;");
    random_change(t, sql);
    sqlite3_str_appendall(sql, "SAVEPOINT s;");
    random_change(t, sql);
    if (can_roll_back && !below(t, 4))
        sqlite3_str_appendall(sql, "ROLLBACK TO s;");
    sqlite3_str_appendall(sql, can_roll_back && !below(t, 5) ? "ROLLBACK;" : "COMMIT;");
    static const char *const chores[] = {"VACUUM", "PRAGMA incremental_vacuum", "PRAGMA wal_checkpoint",
                                         "PRAGMA wal_checkpoint(TRUNCATE)"};
    if (!below(t, 3))
        sqlite3_str_appendall(sql, chores[below(t, COUNT_OF(chores))]);
    return sqlite3_str_finish(sql);
}

/* Two connections of ours and a stock one take turns on one file, beside a stock database in memory. */
static void play(rig *t, int page_size, const char *mode)
{
    char parameters[80];
    const ucache_policy *const policy = ucache_policy_at((size_t)below(t, 8));
    snprintf(parameters, sizeof parameters, "&budget=%s&cache_page_size=%dK&policy=%s",
             below(t, 2) ? "256K" : "4M", 4 << 2 * below(t, 3), policy->name);
    sqlite3 *const all[CONNECTIONS] = {sql_open(t, parameters), sql_open(t, ""), sql_open(t, NULL)};
    sqlite3 *model;
    OK(sqlite3_open(":memory:", &model));
    SQL(model, SCHEMA);
    SQL(all[0], "PRAGMA page_size = %d; PRAGMA auto_vacuum = %d;" SCHEMA, page_size, below(t, 3));
    SQL(all[1], "PRAGMA mmap_size = 100000000");
    for (size_t i = 0; i < CONNECTIONS; i++)
        SQL(all[i], "PRAGMA journal_mode = %s; PRAGMA wal_autocheckpoint = 30", mode);
    for (int step = 0; step < STEPS; step++) {
        char *const sql = random_transaction(t, strcmp(mode, "OFF") != 0);
        SQL(model, "%s", sql);
        SQL(all[below(t, CONNECTIONS)], "%s", sql);
        sqlite3_free(sql);
        if (!below(t, 3))
            EXPECT(sql_digest(model, CONTENT), sql_digest(all[below(t, 2)], CONTENT));
    }
    EXPECT(page_size, sql_number(all[2], "PRAGMA page_size"));
    for (size_t i = 0; i < CONNECTIONS; i++) {
        EXPECT(sql_digest(model, CONTENT), sql_digest(all[i], CONTENT));
        sql_close(all[i]);
    }
    sql_close(model);
    OK(unlink(t->path));
}

/* A run takes every size and every mode, paired by the seed. shell_test.sh takes all pairs. */
static void random_sql_gives_stock_content(rig *t)
{
    static const char *const modes[] = {"DELETE", "WAL", "TRUNCATE", "WAL", "PERSIST", "WAL", "MEMORY", "OFF"};
    size_t turn = (size_t)below(t, COUNT_OF(modes));
    for (int page_size = 512; page_size <= 65536; page_size *= 2) {
        t->placement = below(t, 3) ? UCACHE_POOLED : 0;
        play(t, page_size, modes[turn++ % COUNT_OF(modes)]);
    }
}

static void vacuum_changes_the_page_size(rig *t)
{
    sqlite3 *const db = sql_open(t, "&budget=1M");
    sql_fill(db, 300);
    const int sizes[] = {512, 65536, 2048};
    for (int i = 0; i < (int)COUNT_OF(sizes); i++) {
        SQL(db, "PRAGMA mmap_size = 100000000; PRAGMA page_size = %d; VACUUM;" BUMP, sizes[i]);
        EXPECT(i + 1, sql_number(db, COMMON_V));
        EXPECT(file_size(t->path), sql_number(db, "PRAGMA page_count") * sizes[i]);
    }
    sql_close(db);
}

static void attached_databases_commit_together_and_share_the_budget(rig *t)
{
    sqlite3 *const db = sql_open(t, "&budget=256K");
    sql_fill(db, 1000);
    SQL(db, "ATTACH '%s/other' AS other; CREATE TABLE other.u AS SELECT * FROM t", t->directory);
    SQL(db, "BEGIN;" BUMP "; UPDATE u SET v = v + 2; COMMIT");
    EXPECT(3000, sql_number(db, "SELECT sum(t.v + u.v) FROM u JOIN t USING (id)"));
    ucache_stats all;
    OK(ucache_cache_stats(ucache_cache_of(sql_database(db)->region), &all));
    SQL(db, "SELECT sum(v) FROM u");
    CHECK(all.resident_bytes <= 256 * KIB && sql_stat(db, "resident_bytes") < (int64_t)all.resident_bytes);
    sql_close(db);
}

static void copy(sqlite3 *to, sqlite3 *from)
{
    sqlite3_backup *const backup = sqlite3_backup_init(to, "main", from, "main");
    EXPECT(SQLITE_DONE, sqlite3_backup_step(backup, -1));
    OK(sqlite3_backup_finish(backup));
}

static void a_backup_restores_what_it_saved(rig *t)
{
    sqlite3 *const db = sql_open(t, "&budget=4M");
    sql_fill(db, 300);
    snprintf(t->path, sizeof t->path, "%s/backup", t->directory);
    sqlite3 *saved = sql_open(t, "");
    copy(saved, db);
    sql_close(saved);
    saved = sql_open(t, "");
    SQL(db, BUMP "; INSERT INTO t SELECT id + 300, v, padding FROM t");
    copy(db, saved);
    EXPECT(0, sql_number(db, COMMON_V));
    EXPECT(300, sql_number(db, "SELECT count(*) FROM t"));
    sql_close(saved);
    sql_close(db);
}

static void mmap_size_lends_pages_and_takes_them_back(rig *t)
{
    sqlite3 *const db = sql_open(t, "&budget=1M");
    sql_fill(db, 300);
    for (int bytes = 0; bytes <= 1000000; bytes += 1000000) {
        sqlite3_stmt *scan;
        EXPECT(bytes, sql_number(db, "PRAGMA mmap_size = %d", bytes));
        OK(sqlite3_prepare_v2(db, "SELECT v FROM t", -1, &scan, NULL));
        EXPECT(SQLITE_ROW, sqlite3_step(scan));
        EXPECT(bytes > 0, sql_stat(db, "pinned_bytes") > 0);
        OK(sqlite3_finalize(scan));
        EXPECT(0, sql_stat(db, "pinned_bytes"));
    }
    sql_close(db);
}

static void a_budget_of_one_page_is_enough(rig *t)
{
    sqlite3 *const db = sql_open(t, "&budget=4K");
    sql_fill(db, 300);
    SQL(db, "PRAGMA mmap_size = 1000000;" BUMP);
    EXPECT(1, sql_number(db, COMMON_V));
    sql_close(db);
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(random_sql_gives_stock_content),
        EACH_PLACEMENT(vacuum_changes_the_page_size),
        ONCE(attached_databases_commit_together_and_share_the_budget),
        ONCE(a_backup_restores_what_it_saved),
        EACH_PLACEMENT(mmap_size_lends_pages_and_takes_them_back),
        EACH_PLACEMENT(a_budget_of_one_page_is_enough),
    };
    return sql_main(argc, argv, tests, COUNT_OF(tests));
}
