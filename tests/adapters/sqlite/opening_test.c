/* Opening and closing: the URI's parameters, the tier, and what connections share. */
#include "sql_rig.h"

static void expect_refusal(const char *path, const char *parameters, const char *cause)
{
    char uri[2 * PATH_MAX];
    snprintf(uri, sizeof uri, "file:%s?vfs=ucache&%s", path, parameters);
    sqlite3 *db;
    EXPECT(SQLITE_CANTOPEN, sqlite3_open(uri, &db));
    CHECK(sql_logged(cause));
    sql_close(db);
}

static void bad_parameters_are_refused_with_a_cause(rig *t)
{
    expect_refusal(t->path, "budget=lots", "budget=lots: write a size");
    expect_refusal(t->path, "budget=0", "more than zero");
    expect_refusal(t->path, "budgte=4M", "no parameter 'budgte'");
    expect_refusal(t->path, "policy=best", "choose from sweep");
    expect_refusal(t->path, "placement=heap", "pool or area");
    expect_refusal(t->path, "tier=", "needs a path");
    expect_refusal(t->path, "tier_size=1G", "tier_size needs tier");
    expect_refusal(t->path, "nolock=1", "only under a lock");
    CHECK(access(t->path, F_OK) != 0);
    expect_refusal(t->path, "budget=100", "budget");
    expect_refusal(t->path, "cache_page_size=5000", "multiple of the OS page");
    expect_refusal(t->path, "tier=unmade&tier_size=1K", "256 KiB");
    sql_close(sql_open(t, "&mode=rwc&psow=0&_driver=1"));
}

static void a_path_too_long_for_the_stock_vfs_is_refused(rig *t)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%0250d", t->directory, 0);
    OK(mkdir(path, 0700));
    snprintf(path, sizeof path, "%s/%0250d/%0240d", t->directory, 0, 0);
    expect_refusal(path, "", "");
    CHECK(access(path, F_OK) != 0);
}

static void connections_share_a_region_whatever_the_name(rig *t)
{
    const size_t descriptors = open_descriptors();
    sqlite3 *const first = sql_open(t, "&budget=1M&policy=lru");
    sql_fill(first, 300);
    expect_refusal(t->path, "policy=fifo", "already open with another policy");
    expect_refusal(t->path, "cache_page_size=64K&budget=9M", "another cache_page_size");
    EXPECT(MIB, sql_stat(first, "budget"));
    snprintf(t->path, sizeof t->path, "%s/link", t->directory);
    OK(symlink("data", t->path));
    sqlite3 *const second = sql_open(t, "&budget=2M");
    CHECK(sql_database(first) == sql_database(second));
    EXPECT(2 * MIB, sql_stat(first, "budget"));
    sql_close(first);
    EXPECT(0, sql_number(second, COMMON_V));
    EXPECT(0, sql_stat(second, "misses"));
    sql_close(second);
    EXPECT(descriptors, open_descriptors());
}

static void read_only_and_immutable_databases_are_cached(rig *t)
{
    sqlite3 *db = sql_open(t, NULL);
    SQL(db, "PRAGMA page_size = 16384");
    sql_fill(db, 300);
    sql_close(db);
    const char *const ways[] = {"&mode=ro", "&immutable=1"};
    for (size_t i = 0; i < COUNT_OF(ways); i++) {
        db = sql_open(t, ways[i]);
        EXPECT(0, sql_number(db, COMMON_V));
        EXPECT(SQLITE_READONLY, sql_try(db, BUMP));
        EXPECT(16384, sql_stat(db, "cache_page_size"));
        EXPECT(file_size(t->path), sql_stat(db, "resident_bytes"));
        sql_close(db);
    }
}

static void a_tier_is_warm_at_the_next_opening_and_never_stale(rig *t)
{
    char parameters[PATH_MAX];
    snprintf(parameters, sizeof parameters, "&budget=64K&tier=%s/tier&tier_size=4M", t->directory);
    sqlite3 *const stock = sql_open(t, NULL);
    sql_fill(stock, 1000);
    for (int v = 0; v < 2; v++) {
        sqlite3 *db = sql_open(t, parameters);
        while (!sql_stat(db, "tier_read_bytes"))
            EXPECT(v, sql_number(db, COMMON_V));
        sql_close(db);
        db = sql_open(t, parameters);
        EXPECT(0, sql_number(db, "SELECT sum(v - %d) FROM t", v));
        CHECK(sql_stat(db, "tier_read_bytes") > 0);
        SQL(v ? db : stock, BUMP);
        EXPECT(v + 1, sql_number(db, COMMON_V));
        CHECK(sql_logged("goes without its tier"));
        sql_close(db);
    }
    sql_close(stock);
}

static void closing_keeps_the_locks_of_other_connections(rig *t)
{
    const peer other = peer_start(t, NULL);
    sqlite3 *const stock = sql_open(t, NULL);
    sql_fill(stock, 20);
    SQL(stock, "BEGIN IMMEDIATE");
    for (int i = 0; i < 2; i++) {
        sql_close(sql_open(t, ""));
        EXPECT(-SQLITE_BUSY, peer_ask(&other, "BEGIN IMMEDIATE"));
    }
    sql_close(stock);
    sqlite3 *const db = sql_open(t, "");
    SQL(db, "BEGIN IMMEDIATE");
    sql_close(sql_open(t, "&immutable=1"));
    EXPECT(-SQLITE_BUSY, peer_ask(&other, "BEGIN IMMEDIATE"));
    sql_close(db);
    OK(peer_ask(&other, "BEGIN IMMEDIATE"));
    peer_kill(&other);
}

static void no_descriptor_is_closed_while_a_connection_could_be_locking(rig *t)
{
    const size_t before = open_descriptors();
    const char *const ways[] = {"", "&immutable=1"};
    for (size_t i = 0; i < COUNT_OF(ways); i++) {
        sqlite3 *const staying = sql_open(t, ways[i]), *const going = sql_open(t, ways[!i]);
        const size_t descriptors = open_descriptors();
        sql_close(going);
        EXPECT(descriptors - 1, open_descriptors()); /* the unix VFS's, which it closes under its own mutex */
        sql_close(staying);
        EXPECT(before, open_descriptors());
    }
}

#ifndef UCACHE_THREAD_SANITIZER
static void a_forked_child_gets_a_cache_of_its_own(rig *t)
{
    sqlite3 *const db = sql_open(t, "&budget=1M");
    snprintf(t->path, sizeof t->path, "%s/other", t->directory);
    const peer child = peer_start(t, "&budget=2M");
    EXPECT(7, peer_ask(&child, "CREATE TABLE t AS SELECT 7; SELECT * FROM t"));
    peer_kill(&child);
    sql_close(db);
}
#endif

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(bad_parameters_are_refused_with_a_cause),
        ONCE(a_path_too_long_for_the_stock_vfs_is_refused),
        ONCE(connections_share_a_region_whatever_the_name),
        EACH_PLACEMENT(read_only_and_immutable_databases_are_cached),
        ONCE(a_tier_is_warm_at_the_next_opening_and_never_stale),
        ONCE(closing_keeps_the_locks_of_other_connections),
        ONCE(no_descriptor_is_closed_while_a_connection_could_be_locking),
#ifndef UCACHE_THREAD_SANITIZER /* which forbids new threads after such a fork */
        ONCE(a_forked_child_gets_a_cache_of_its_own),
#endif
    };
    return sql_main(argc, argv, tests, COUNT_OF(tests));
}
