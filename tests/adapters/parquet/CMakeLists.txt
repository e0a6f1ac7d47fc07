add_executable(parquet_footer_test footer_test.c footer_fuzz.c sample.c)
add_executable(parquet_prefetch_test prefetch_test.c sample.c)
foreach(name footer prefetch)
  set_target_properties(parquet_${name}_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(parquet_${name}_test PRIVATE test_support)
  add_test(NAME parquet.${name} COMMAND parquet_${name}_test)
endforeach()

add_executable(parquet_remote_test remote_test.c sample.c ../../../bench/origin.c ../../../bench/trial.c)
add_executable(parquet_chunks chunks.c)
foreach(program parquet_remote_test parquet_chunks)
  set_target_properties(${program} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(${program} PRIVATE test_support)
endforeach()
add_test(NAME parquet.remote COMMAND parquet_remote_test)
set_tests_properties(parquet.remote PROPERTIES LABELS once)

add_test(NAME duckdb.fetch CONFIGURATIONS engines
  COMMAND ${PROJECT_SOURCE_DIR}/bench/duckdb/fetch.sh ${PROJECT_BINARY_DIR})
set_tests_properties(duckdb.fetch PROPERTIES LABELS engines FIXTURES_SETUP duckdb TIMEOUT 900)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS duckdb_test.sh)
file(STRINGS duckdb_test.sh functions REGEX "^test_")
list(TRANSFORM functions REPLACE "^test_([a-z0-9_]+).*" "\\1")
foreach(name ${functions})
  add_test(NAME duckdb.${name} CONFIGURATIONS engines
    COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/duckdb_test.sh ${PROJECT_BINARY_DIR} ${name})
  set_tests_properties(duckdb.${name} PROPERTIES LABELS engines FIXTURES_REQUIRED duckdb TIMEOUT 600)
endforeach()
