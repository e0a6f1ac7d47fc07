# Both build without DuckDB. fetch.sh gets it, and duckdb-sql loads it when it runs.
add_executable(duckdb-sql sql.c)
target_compile_definitions(duckdb-sql PRIVATE DUCKDB_LIBRARY="${PROJECT_BINARY_DIR}/duckdb/libduckdb.so")
target_link_libraries(duckdb-sql PRIVATE ${CMAKE_DL_LIBS})
# It runs under the preload library, so it cannot carry a sanitizer.
target_compile_options(duckdb-sql PRIVATE -fno-sanitize=all)
target_link_options(duckdb-sql PRIVATE -fno-sanitize=all)

add_executable(ucache-bench-duckdb engine.c options.c queries.c remote.c tables.c
  ../cgroup.c ../data.c ../main.c ../origin.c ../report.c ../timing.c ../trial.c)
target_compile_definitions(ucache-bench-duckdb PRIVATE
  BENCH_COMMAND="$<TARGET_FILE:ucache_command>" BENCH_SQL="$<TARGET_FILE:duckdb-sql>")
add_dependencies(ucache-bench-duckdb ucache_command duckdb-sql)
target_link_libraries(ucache-bench-duckdb PRIVATE program_support m)
if(UCACHE_SANITIZE)
  target_compile_definitions(ucache-bench-duckdb PRIVATE BENCH_SANITIZED)
endif()
