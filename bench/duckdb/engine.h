/* What the files of ucache-bench-duckdb share. */
#ifndef BENCH_DUCKDB_ENGINE_H
#define BENCH_DUCKDB_ENGINE_H

#include "../data.h"

#include <stdio.h>

#ifndef BENCH_COMMAND
#define BENCH_COMMAND "ucache"
#define BENCH_SQL "duckdb-sql"
#endif

/* engine.c: runs a command, which ends with NULL, and returns all that it prints, to be freed. */
char *engine_run(const char *const *words);
char *engine_text(const char *format, ...) __attribute__((format(printf, 1, 2))); /* to be freed */

/* tables.c */
void tables_prepare(const struct trial *trial);
struct path tables_path(const struct trial *trial, const char *table);
char *tables_as_views(const struct trial *trial); /* SQL, to be freed */
void tables_make_cold(const struct trial *trial);

/* queries.c and remote.c; each ends with an empty one */
extern const struct workload query_workloads[], column_workloads[];

#endif
