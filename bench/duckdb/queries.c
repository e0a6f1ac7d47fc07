/* Queries after TPC-H's, each run three times in one DuckDB: once cold, and twice more. Every contender runs
 * under the same memory limit, and must give the rows that stock DuckDB gave. */
#include "../cgroup.h"
#include "engine.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

enum { RUNS = 3 };

/* DuckDB's own cache grows to its memory_limit, which does not count all that DuckDB takes. */
#define UNCOUNTED_BYTES (40 * MIB)

struct query {
    uint64_t engine_mib; /* of the memory limit, what DuckDB needs for itself. ucache gets the rest */
    const char *sql;
};

struct setup {
    const char *settings;
    const char *prefetch;
};

static char *expected_rows(const struct trial *trial)
{
    char *const views = tables_as_views(trial);
    const struct query *const query = trial->workload->detail;
    char *const rows = engine_run((const char *const[]){BENCH_SQL, views, query->sql, NULL});
    free(views);
    if (!*rows)
        trial_fail("the query has no result");
    return rows;
}

static struct path answer_path(const struct trial *trial)
{
    char name[64];
    snprintf(name, sizeof name, "temporary-%s", trial->workload->name);
    return data_path(name, 0);
}

static void prepare(const struct trial *trial)
{
    tables_prepare(trial);
    char *const rows = expected_rows(trial);
    FILE *const file = fopen(answer_path(trial).text, "we");
    trial_require(file && fputs(rows, file) >= 0 && fclose(file) == 0, "the answer's file");
    free(rows);
}

static char *run_engine(const struct trial *trial)
{
    const struct contender *const contender = trial->contender;
    const struct setup *const setup = contender->detail;
    const struct query *const query = trial->workload->detail;
    const uint64_t limit_bytes = data_memory_allowance(trial->options);
    char *const views = tables_as_views(trial);
    char *const start =
        engine_text("SET threads = %" PRIu32 "; SET memory_limit = '%" PRIu64 "B'; %s %s",
                    trial->workload->threads, limit_bytes - UNCOUNTED_BYTES, setup->settings, views);
    char *const budget = engine_text("--budget=%" PRIu64, limit_bytes - query->engine_mib * MIB);
    char *const page_size = engine_text("--page-size=%zu", contender->page_bytes);
    const char *const words[] = {
        BENCH_COMMAND, "run",           budget,     page_size,         "--match=*/ucache-bench.*/*",
        "--prefetch",  setup->prefetch, "--policy", contender->policy, BENCH_SQL,
        "--costs",     start,           query->sql, query->sql,        query->sql,
        NULL};
    char *const output = engine_run(contender->way == WAY_UCACHE ? words : words + 9);
    free(views), free(start), free(budget), free(page_size);
    return output;
}

struct cost {
    double seconds, read_kib;
};

/* Checks the next result, and moves past it. */
static struct cost take_result(char **output, const char *rows)
{
    const size_t length = strlen(rows);
    if (strncmp(*output, rows, length) != 0 || (*output)[length] != '#')
        trial_fail("the rows differ from stock DuckDB's: %.200s", *output);
    const double ns = strtod(*output + length + 1, output), bytes = strtod(*output, output);
    *output += **output == '\n';
    return (struct cost){ns / 1e9, bytes / KIB};
}

static void run(const struct trial *trial)
{
    char rows[PAGE_BYTES] = "";
    FILE *const file = fopen(answer_path(trial).text, "re");
    trial_require(file && fread(rows, 1, sizeof rows - 1, file) && fclose(file) == 0, "the answer's file");
    cgroup_enter();
    tables_make_cold(trial);
    char *const output = run_engine(trial), *next = output;
    take_result(&next, "");
    const struct cost cold = take_result(&next, rows);
    struct cost repeated = {0};
    for (uint32_t i = 1; i < RUNS; i++) {
        const struct cost again = take_result(&next, rows);
        repeated.seconds += again.seconds / (RUNS - 1);
        repeated.read_kib += again.read_kib / (RUNS - 1);
    }
    free(output);
    trial_add_figure("cold", 1 / cold.seconds)->measures[MEASURE_READ_KIB] = cold.read_kib;
    trial_add_figure("repeated", 1 / repeated.seconds)->measures[MEASURE_READ_KIB] = repeated.read_kib;
}

#define NO_OWN_CACHE "SET enable_external_file_cache = false;"
#define OWN_PREFETCH "SET prefetch_all_parquet_files = true;"
#define OURS(its_name, prefetch, policy_name)                                                                  \
    {                                                                                                          \
        .name = (its_name), .way = WAY_UCACHE, .page_bytes = 16 * KIB, .policy = (policy_name),                \
        .detail = &(const struct setup)                                                                        \
        {                                                                                                      \
            NO_OWN_CACHE, prefetch                                                                             \
        }                                                                                                      \
    }
#define STOCK(its_name, settings)                                                                              \
    {                                                                                                          \
        .name = (its_name), .way = WAY_PREAD, .detail = &(const struct setup)                                  \
        {                                                                                                      \
            settings, NULL                                                                                     \
        }                                                                                                      \
    }

static const struct contender contenders[] = {
    OURS("parquet", "parquet", "sweep"),
    OURS("parquet-mru", "parquet", "mru"),
    OURS("readahead", "sequential", "sweep"),
    STOCK("stock", ""),
    STOCK("stock-kernel", NO_OWN_CACHE),
    STOCK("stock-prefetch", OWN_PREFETCH),
    STOCK("stock-kernel-prefetch", NO_OWN_CACHE OWN_PREFETCH),
    {0},
};

static const struct comparison comparisons[] = {{"parquet", "stock", 0},
                                                {"parquet", "stock*", 0},
                                                {"parquet", "readahead", 0},
                                                {"parquet-mru", "stock", 0},
                                                {"parquet-mru", "stock*", 0},
                                                {"parquet-mru", "readahead", 0},
                                                {0}};

#define QUERY(its_name, its_summary, engine_mib, sql)                                                          \
    {                                                                                                          \
        .name = (its_name), .summary = (its_summary), .unit = "queries/s", .threads = 2,                       \
        .detail = &(const struct query){engine_mib, sql}, .prepare = prepare, .run = run,                      \
        .contenders = contenders, .comparisons = comparisons                                                   \
    }

const struct workload query_workloads[] = {
    QUERY("scan", "sums by group over seven columns, as Q1", 48,
          "SELECT l_returnflag, l_linestatus, sum(l_quantity), sum(l_extendedprice * (1 - l_discount)),"
          " sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)), count(*) FROM lineitem"
          " WHERE l_shipdate <= DATE '1998-09-02' GROUP BY ALL ORDER BY ALL"),
    QUERY("text", "a pattern in the widest column, as in Q13", 48,
          "SELECT l_shipmode, count(*), sum(l_extendedprice) FROM lineitem WHERE l_comment LIKE '%special%A1%'"
          " GROUP BY ALL ORDER BY ALL"),
    QUERY("filter", "a sum over 2% of the rows, as Q6", 48,
          "SELECT sum(l_extendedprice * l_discount) FROM lineitem WHERE l_shipdate >= DATE '1994-01-01'"
          " AND l_shipdate < DATE '1995-01-01' AND l_discount BETWEEN 0.05 AND 0.07 AND l_quantity < 24"),
    QUERY("join-orders", "late lines by their order's priority, as Q12", 48,
          "SELECT l_shipmode, o_orderpriority, count(*) FROM orders JOIN lineitem ON o_orderkey = l_orderkey"
          " WHERE l_shipmode IN ('MAIL', 'SHIP') AND l_commitdate < l_receiptdate AND l_shipdate < l_commitdate"
          " AND l_receiptdate >= DATE '1994-01-01' AND l_receiptdate < DATE '1995-01-01' GROUP BY ALL ORDER BY "
          "ALL"),
    QUERY(
        "join-parts", "a month's revenue by type of part, as Q14", 72,
        "SELECT p_type, sum(l_extendedprice * (1 - l_discount)) FROM lineitem JOIN part ON l_partkey = "
        "p_partkey"
        " WHERE l_shipdate >= DATE '1995-09-01' AND l_shipdate < DATE '1995-10-01' GROUP BY ALL ORDER BY ALL"),
    {0},
};
