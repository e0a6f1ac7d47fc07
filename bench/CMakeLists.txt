find_library(LMDB_LIBRARY lmdb)
find_path(LMDB_INCLUDE_DIR lmdb.h)
if(NOT LMDB_LIBRARY OR NOT LMDB_INCLUDE_DIR)
  message(STATUS "ucache-bench is not built: it needs LMDB (liblmdb-dev)")
  return()
endif()

add_executable(ucache-bench
  cgroup.c data.c fio.c main.c options.c report.c source.c timing.c tracepoint.c trial.c
  hit.c kv.c kv_lmdb.c miss.c nvme.c origin.c pagerank.c policy.c remote.c scale.c scan.c sort.c tenant.c tier.c update.c)
target_compile_definitions(ucache-bench PRIVATE BENCH_COMMAND="$<TARGET_FILE:ucache_command>")
add_dependencies(ucache-bench ucache_command)
target_include_directories(ucache-bench SYSTEM PRIVATE ${LMDB_INCLUDE_DIR})
target_link_libraries(ucache-bench PRIVATE ucache kvtree pagerank cli_support ${LMDB_LIBRARY} m)
if(UCACHE_SANITIZE)
  target_compile_definitions(ucache-bench PRIVATE BENCH_SANITIZED)
endif()

foreach(behaviour
    reports_every_workload
    prints_a_table_of_the_chosen_contenders
    fails_a_contender_that_reads_wrong_bytes
    cleans_up_after_a_signal
    refuses_bad_arguments)
  add_test(NAME bench_${behaviour}
    COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/smoke_test.sh $<TARGET_FILE:ucache-bench> ${behaviour})
  set_tests_properties(bench_${behaviour} PROPERTIES TIMEOUT 600 LABELS once)
endforeach()
