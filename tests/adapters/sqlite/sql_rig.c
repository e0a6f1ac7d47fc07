/* See sql_rig.h. */
#include "sql_rig.h"

#include "src/adapters/sqlite/ucache_sqlite.h"

#include <signal.h>
#include <sys/socket.h>
#include <xxhash.h>

enum { SQL_BYTES = 8192, LOG_BYTES = 16384 };

static pthread_mutex_t log_mutex = PTHREAD_MUTEX_INITIALIZER;
static char log_text[LOG_BYTES];

static void keep_log(void *context, int code, const char *message)
{
    (void)context, (void)code;
    pthread_mutex_lock(&log_mutex);
    const size_t used = strlen(log_text) < LOG_BYTES / 2 ? strlen(log_text) : 0;
    snprintf(log_text + used, sizeof log_text - used, "%s\n", message);
    pthread_mutex_unlock(&log_mutex);
}

bool sql_logged(const char *text)
{
    pthread_mutex_lock(&log_mutex);
    const bool found = strstr(log_text, text);
    *log_text = '\0';
    pthread_mutex_unlock(&log_mutex);
    return found;
}

int sql_main(int argc, char **argv, const rig_test *tests, size_t count)
{
    OK(sqlite3_config(SQLITE_CONFIG_LOG, keep_log, NULL));
    OK(sqlite3_config(SQLITE_CONFIG_URI, 1));
    OK(ucache_sqlite_register(0));
    return rig_main(argc, argv, tests, count);
}

sqlite3 *sql_open(const rig *t, const char *parameters)
{
    char uri[SQL_BYTES];
    if (parameters)
        snprintf(uri, sizeof uri, "file:%s?vfs=ucache&placement=%s%s", t->path, t->placement ? "pool" : "area",
                 parameters);
    sqlite3 *db;
    OK(sqlite3_open(parameters ? uri : t->path, &db));
    sqlite3_extended_result_codes(db, 1);
    sqlite3_busy_timeout(db, 60000);
    SQL(db, "PRAGMA cache_size = 4");
    sqlite3_busy_timeout(db, 0);
    return db;
}

void sql_close(sqlite3 *db)
{
    OK(sqlite3_close(db));
}

uc_sqlite_database *sql_database(sqlite3 *db)
{
    uc_sqlite_file *file;
    OK(sqlite3_file_control(db, "main", SQLITE_FCNTL_FILE_POINTER, &file));
    return file->database;
}

static int keep_number(void *number, int count, char **values, char **names)
{
    (void)count, (void)names;
    *(int64_t *)number = values[0] ? strtoll(values[0], NULL, 10) : 0;
    return 0;
}

__attribute__((format(printf, 3, 0))) static int run(sqlite3 *db, int64_t *number, const char *format,
                                                     va_list arguments)
{
    char sql[SQL_BYTES];
    CHECK(vsnprintf(sql, sizeof sql, format, arguments) < SQL_BYTES);
    const int result = sqlite3_exec(db, sql, keep_number, number, NULL);
    if (result != SQLITE_OK) /* for the rig to print */
        ucache_set_error(-EIO, "%s, in: %.200s", sqlite3_errmsg(db), sql);
    return result;
}

int sql_try(sqlite3 *db, const char *format, ...)
{
    int64_t number;
    va_list arguments;
    va_start(arguments, format);
    const int result = run(db, &number, format, arguments);
    va_end(arguments);
    return result;
}

int64_t sql_number(sqlite3 *db, const char *format, ...)
{
    int64_t number = 0;
    va_list arguments;
    va_start(arguments, format);
    const int result = run(db, &number, format, arguments);
    va_end(arguments);
    return result == SQLITE_OK ? number : -result;
}

static int add_to_digest(void *context, int count, char **values, char **names)
{
    (void)names;
    uint64_t *const digest = context;
    for (int i = 0; i < count; i++)
        *digest = XXH3_64bits_withSeed(values[i], values[i] ? strlen(values[i]) : 0, *digest);
    return 0;
}

uint64_t sql_digest(sqlite3 *db, const char *query)
{
    uint64_t digest = 0;
    OK(sqlite3_exec(db, query, add_to_digest, &digest, NULL));
    return digest;
}

int64_t sql_stat(sqlite3 *db, const char *name)
{
    sqlite3_stmt *pragma;
    OK(sqlite3_prepare_v2(db, "PRAGMA ucache_stats", -1, &pragma, NULL));
    EXPECT(SQLITE_ROW, sqlite3_step(pragma));
    const int64_t value =
        sql_number(db, "SELECT ifnull('%s' ->> '%s', -1)", sqlite3_column_text(pragma, 0), name);
    OK(sqlite3_finalize(pragma));
    CHECK(value >= 0);
    return value;
}

void sql_fill(sqlite3 *db, int rows)
{
    SQL(db,
        "CREATE TABLE t(id INTEGER PRIMARY KEY, v, padding);"
        "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d)"
        "INSERT INTO t SELECT i, 0, printf('%%0300d', i) FROM n",
        rows);
}

static _Noreturn void serve(const rig *t, const char *parameters, int socket)
{
    sqlite3 *db = NULL;
    char sql[SQL_BYTES];
    while (recv(socket, sql, sizeof sql, 0) > 0) {
        int64_t answer = 0;
        if (*sql) {
            db = db ? db : sql_open(t, parameters);
            answer = sql_number(db, "%s", sql);
        } else {
            sql_close(db);
            db = NULL;
        }
        EXPECT(sizeof answer, send(socket, &answer, sizeof answer, 0));
    }
    _exit(1);
}

peer peer_start(const rig *t, const char *parameters)
{
    int sockets[2];
    OK(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, sockets));
    const pid_t process = child_start();
    if (!process)
        serve(t, parameters, sockets[1]);
    close(sockets[1]);
    return (peer){process, sockets[0]};
}

int64_t peer_ask(const peer *other, const char *sql)
{
    int64_t answer;
    EXPECT(strlen(sql) + 1, send(other->socket, sql, strlen(sql) + 1, 0));
    EXPECT(sizeof answer, recv(other->socket, &answer, sizeof answer, 0));
    return answer;
}

void peer_reopen(const peer *other)
{
    OK(peer_ask(other, ""));
}

void peer_kill(const peer *other)
{
    OK(kill(other->process, SIGKILL));
    EXPECT(-SIGKILL, child_wait(other->process));
    close(other->socket);
}
