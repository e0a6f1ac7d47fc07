find_library(LMDB_LIBRARY lmdb)
find_path(LMDB_INCLUDE_DIR lmdb.h)
find_package(SQLite3 QUIET)
if(NOT LMDB_LIBRARY OR NOT LMDB_INCLUDE_DIR OR NOT SQLite3_FOUND)
  message(STATUS "ucache-bench is not built: it needs LMDB and SQLite (liblmdb-dev, libsqlite3-dev)")
  return()
endif()

file(GLOB bench_sources CONFIGURE_DEPENDS *.c)
add_executable(ucache-bench ${bench_sources})
target_compile_definitions(ucache-bench PRIVATE
  BENCH_COMMAND="$<TARGET_FILE:ucache_command>" BENCH_SQLITE_EXTENSION="${PROJECT_BINARY_DIR}/ucache_sqlite.so")
add_dependencies(ucache-bench ucache_command ucache_sqlite)
target_include_directories(ucache-bench SYSTEM PRIVATE ${LMDB_INCLUDE_DIR})
target_link_libraries(ucache-bench PRIVATE ucache tpcc pagerank program_support ${LMDB_LIBRARY} SQLite::SQLite3 m)
if(UCACHE_SANITIZE)
  target_compile_definitions(ucache-bench PRIVATE BENCH_SANITIZED)
endif()

foreach(behaviour
    reports_every_workload
    accounts_for_the_time_of_a_miss
    compares_with_the_fastest_peer
    publishes_what_was_measured
    prints_a_table_of_the_chosen_contenders
    fails_a_contender_that_reads_wrong_bytes
    cleans_up_after_a_signal
    refuses_bad_arguments)
  add_test(NAME bench_${behaviour}
    COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/smoke_test.sh $<TARGET_FILE:ucache-bench> ${behaviour})
  set_tests_properties(bench_${behaviour} PROPERTIES TIMEOUT 600 LABELS once)
endforeach()
set_tests_properties(bench_reports_every_workload PROPERTIES COST 20)
