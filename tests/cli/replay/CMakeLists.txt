add_executable(trace_test trace_test.c memory_file.c)
target_link_libraries(trace_test PRIVATE cli_trace cmocka)
target_compile_definitions(trace_test PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
add_test(NAME replay.readers COMMAND trace_test)

add_executable(trace_fuzz trace_fuzz.c memory_file.c)
target_link_libraries(trace_fuzz PRIVATE cli_trace)
add_test(NAME replay.fuzz COMMAND trace_fuzz 1 500)
set_target_properties(trace_test trace_fuzz PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS command_test.sh)
file(STRINGS command_test.sh functions REGEX "^test_")
list(TRANSFORM functions REPLACE "^test_([a-z0-9_]+).*" "\\1")
foreach(name ${functions})
  add_test(NAME replay.${name}
    COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/command_test.sh $<TARGET_FILE:ucache_command> ${name})
  set_tests_properties(replay.${name} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300)
endforeach()
