/* Connections to the test's file, through ucache or the stock VFS, in this process or another. */
#ifndef UCACHE_TESTS_SQL_RIG_H
#define UCACHE_TESTS_SQL_RIG_H

#include "host.h"

#include "src/adapters/sqlite/adapter.h"

#define SQL_FORMAT __attribute__((format(printf, 2, 3)))

/* As rig_main, with the VFS registered and SQLite's log kept. */
int sql_main(int argc, char **argv, const rig_test *tests, size_t count);
bool sql_logged(const char *text); /* since the last call */

/* Ours has the rig's placement, and `parameters`, as in "&budget=1M". NULL means the stock VFS. SQLite's own
 * cache is made tiny, so that pages come from the VFS. */
sqlite3 *sql_open(const rig *t, const char *parameters);
void sql_close(sqlite3 *db);
uc_sqlite_database *sql_database(sqlite3 *db);

int sql_try(sqlite3 *db, const char *format, ...) SQL_FORMAT; /* the extended result code */
#define SQL(db, ...) OK(sql_try(db, __VA_ARGS__))
int64_t sql_number(sqlite3 *db, const char *format, ...) SQL_FORMAT; /* minus the code, on failure */
uint64_t sql_digest(sqlite3 *db, const char *query);                 /* of every value in the result */
int64_t sql_stat(sqlite3 *db, const char *name);                     /* from PRAGMA ucache_stats */

/* Makes the table t, whose rows all have a `v` of 0. */
void sql_fill(sqlite3 *db, int rows);
#define BUMP "UPDATE t SET v = v + 1"
/* The `v` of all rows, or -1 if they differ or the database is damaged. */
#define COMMON_V                                                                                               \
    "SELECT iif(min(v) = max(v) AND (SELECT * FROM pragma_integrity_check) = 'ok', min(v), -1) FROM t"

/* A process with a connection of its own. Start it before this one opens any, as SQLite demands. */
typedef struct peer {
    pid_t process;
    int socket;
} peer;

peer peer_start(const rig *t, const char *parameters);
int64_t peer_ask(const peer *other, const char *sql); /* the last number in the result, as sql_number */
void peer_reopen(const peer *other);                  /* closes; the next question opens */
void peer_kill(const peer *other);

#endif
