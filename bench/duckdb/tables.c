/* Three tables shaped like TPC-H's, as Parquet files in DuckDB's default layout. Each value is a hash of its
 * row. */
#include "engine.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* A line, with its share of the orders and parts, takes a little more than this. */
enum { LINE_BYTES = 49, LINES_PER_ORDER = 4, LINES_PER_PART = 30 };

static const char macros[] =
    "CREATE MACRO pick(n, salt, bound) AS (hash(n * 64 + salt) % bound)::INTEGER;"
    "CREATE MACRO one_of(n, salt, words) AS words[1 + pick(n, salt, len(words))];"
    "CREATE MACRO money(n, salt, cents) AS (pick(n, salt, cents) / 100)::DECIMAL(15, 2);"
    "CREATE MACRO ordered(o) AS DATE '1992-01-01' + pick(o, 0, 2400);"
    "CREATE MACRO remark(n, salt) AS one_of(n, salt, ['quick', 'final', 'special', 'pending', 'bold', 'even'])"
    " || ' requests ' || hex(hash(n * 64 + salt + 32));";

static void write_table(const char *path, const char *columns, uint64_t rows, uint64_t lines)
{
    char *const sql = engine_text("CREATE MACRO parts() AS %" PRIu64 "; COPY (SELECT %s FROM range(%" PRIu64
                                  ") AS t(n)) TO '%s' (FORMAT parquet)",
                                  lines / LINES_PER_PART, columns, rows, path);
    free(engine_run((const char *const[]){BENCH_SQL, macros, sql, NULL}));
    free(sql);
}

static void fill_lineitem(const char *path, uint64_t bytes)
{
    write_table(
        path,
        "n // 4 AS l_orderkey, pick(n, 1, parts()) AS l_partkey, pick(n, 2, parts() // 20) AS l_suppkey,"
        "(n % 4)::INTEGER AS l_linenumber, (1 + pick(n, 3, 50))::DECIMAL(15, 2) AS l_quantity,"
        "money(n, 4, 10000000) AS l_extendedprice, money(n, 5, 11) AS l_discount, money(n, 6, 9) AS l_tax,"
        "one_of(n, 7, ['A', 'N', 'R']) AS l_returnflag, one_of(n, 8, ['F', 'O']) AS l_linestatus,"
        "ordered(n // 4) + 1 + pick(n, 9, 121) AS l_shipdate,"
        "ordered(n // 4) + 30 + pick(n, 10, 61) AS l_commitdate,"
        "l_shipdate + 1 + pick(n, 11, 30) AS l_receiptdate,"
        "one_of(n, 12, ['AIR', 'FOB', 'MAIL', 'RAIL', 'REG AIR', 'SHIP', 'TRUCK']) AS l_shipmode,"
        "remark(n, 13) AS l_comment",
        bytes / LINE_BYTES, bytes / LINE_BYTES);
}

static void fill_orders(const char *path, uint64_t bytes)
{
    write_table(path,
                "n AS o_orderkey, pick(n, 21, parts()) AS o_custkey, money(n, 22, 50000000) AS o_totalprice,"
                "ordered(n) AS o_orderdate, one_of(n, 23, ['1-URGENT', '2-HIGH', '3-MEDIUM', '5-LOW'])"
                " AS o_orderpriority, remark(n, 24) AS o_comment",
                bytes / LINE_BYTES / LINES_PER_ORDER, bytes / LINE_BYTES);
}

static void fill_part(const char *path, uint64_t bytes)
{
    write_table(
        path,
        "n::INTEGER AS p_partkey, one_of(n, 25, ['PROMO', 'SMALL', 'LARGE', 'ECONOMY', 'STANDARD']) AS p_type,"
        "1 + pick(n, 26, 50) AS p_size, remark(n, 27) AS p_comment",
        bytes / LINE_BYTES / LINES_PER_PART, bytes / LINE_BYTES);
}

static const struct {
    const char *name;
    void (*fill)(const char *path, uint64_t bytes);
} tables[] = {{"lineitem", fill_lineitem}, {"orders", fill_orders}, {"part", fill_part}};

void tables_prepare(const struct trial *trial)
{
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        data_ensure(tables[i].name, trial->options->file_bytes, tables[i].fill);
}

struct path tables_path(const struct trial *trial, const char *table)
{
    return data_path(table, trial->options->file_bytes);
}

char *tables_as_views(const struct trial *trial)
{
    char *sql = trial_allocate(1);
    for (size_t i = 0; i < COUNT_OF(tables); i++) {
        char *const before = sql;
        sql = engine_text("%sCREATE VIEW %s AS FROM read_parquet('%s');", before, tables[i].name,
                          tables_path(trial, tables[i].name).text);
        free(before);
    }
    return sql;
}

void tables_make_cold(const struct trial *trial)
{
    for (size_t i = 0; i < COUNT_OF(tables); i++)
        data_make_cold(tables_path(trial, tables[i].name).text);
}
