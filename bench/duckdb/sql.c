/* duckdb-sql [--costs] SQL...: runs each argument in one DuckDB and prints its rows. It knows nothing of
 * ucache, and finds DuckDB at run time, so it builds without it. --costs follows each result with a line that
 * has "#", the nanoseconds that it took, and the bytes that were read from devices. */
#include <dlfcn.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <time.h>

#ifndef DUCKDB_LIBRARY
#define DUCKDB_LIBRARY "libduckdb.so"
#endif

/* The npm package has no header. This is the part of DuckDB's C API that is needed. */
typedef struct result {
    void *words[6];
} result;

static struct {
    int (*open)(const char *path, void **database);
    int (*connect)(void *database, void **connection);
    int (*query)(void *connection, const char *sql, result *rows);
    const char *(*result_error)(result *rows);
    uint64_t (*row_count)(result *rows);
    uint64_t (*column_count)(result *rows);
    char *(*value_varchar)(result *rows, uint64_t column, uint64_t row);
    void (*free)(void *memory);
    void (*destroy_result)(result *rows);
    void (*disconnect)(void **connection);
    void (*close)(void **database);
} duckdb;

static _Noreturn void give_up(const char *cause, const char *remedy)
{
    fprintf(stderr, "duckdb-sql: %s%s\n", cause, remedy);
    exit(EXIT_FAILURE);
}

static void *found(void *address)
{
    if (!address)
        give_up(dlerror(), "; run bench/duckdb/fetch.sh");
    return address;
}

static void load_duckdb(void)
{
    void *const library = found(dlopen(DUCKDB_LIBRARY, RTLD_NOW));
#define FIND(name) duckdb.name = __extension__(__typeof__(duckdb.name)) found(dlsym(library, "duckdb_" #name))
    FIND(open), FIND(connect), FIND(query), FIND(result_error), FIND(row_count), FIND(column_count);
    FIND(value_varchar), FIND(free), FIND(destroy_result), FIND(disconnect), FIND(close);
}

typedef struct costs {
    int64_t ns, read_bytes;
} costs;

static costs costs_so_far(void)
{
    struct timespec now;
    struct rusage usage;
    clock_gettime(CLOCK_MONOTONIC, &now);
    getrusage(RUSAGE_SELF, &usage);
    return (costs){now.tv_sec * INT64_C(1000000000) + now.tv_nsec, usage.ru_inblock * INT64_C(512)};
}

static void run(void *connection, const char *sql, bool with_costs)
{
    result rows;
    const costs before = costs_so_far();
    if (duckdb.query(connection, sql, &rows))
        give_up(duckdb.result_error(&rows), "");
    const costs after = costs_so_far();
    const uint64_t columns = duckdb.column_count(&rows);
    for (uint64_t row = 0; row < duckdb.row_count(&rows); row++)
        for (uint64_t column = 0; column < columns; column++) {
            char *const text = duckdb.value_varchar(&rows, column, row);
            printf("%s%c", text ? text : "NULL", column + 1 < columns ? ' ' : '\n');
            duckdb.free(text);
        }
    duckdb.destroy_result(&rows);
    if (with_costs)
        printf("# %" PRId64 " %" PRId64 "\n", after.ns - before.ns, after.read_bytes - before.read_bytes);
}

int main(int argc, char **argv)
{
    const bool with_costs = argc > 1 && !strcmp(argv[1], "--costs");
    if (argc < 2 + with_costs)
        give_up("usage: duckdb-sql [--costs] SQL...", "");
    load_duckdb();
    void *database, *connection;
    if (duckdb.open(NULL, &database) || duckdb.connect(database, &connection))
        give_up("DuckDB does not start", "");
    run(connection, "SET autoinstall_known_extensions = false; SET autoload_known_extensions = false", false);
    for (int i = 1 + with_costs; i < argc; i++)
        run(connection, argv[i], with_costs);
    duckdb.disconnect(&connection);
    duckdb.close(&database);
    if (fflush(stdout) || ferror(stdout))
        give_up("cannot write the rows", "");
    return EXIT_SUCCESS;
}
