add_library(parquet_sample OBJECT sample.c)
target_link_libraries(parquet_sample PUBLIC test_support)
add_program_tests(parquet LIBRARIES parquet_sample)
target_sources(parquet_footer_test PRIVATE footer_fuzz.c)
target_sources(parquet_remote_test PRIVATE ${PROJECT_SOURCE_DIR}/bench/origin.c ${PROJECT_SOURCE_DIR}/bench/trial.c)
set_tests_properties(parquet.remote PROPERTIES LABELS once)

add_test_program(parquet_chunks chunks.c)
add_test(NAME duckdb.fetch CONFIGURATIONS engines
  COMMAND ${PROJECT_SOURCE_DIR}/bench/duckdb/fetch.sh ${PROJECT_BINARY_DIR})
set_tests_properties(duckdb.fetch PROPERTIES LABELS engines FIXTURES_SETUP duckdb TIMEOUT 900)
add_script_tests(duckdb duckdb_test.sh ${PROJECT_BINARY_DIR} ONLY_IN engines
  PROPERTIES FIXTURES_REQUIRED duckdb TIMEOUT 600)
