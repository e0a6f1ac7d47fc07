add_library(crash_support STATIC power.c victim.c)
target_link_libraries(crash_support PUBLIC test_support)

foreach(name power sync wal)
  add_executable(crash_${name}_test ${name}_test.c)
  target_link_libraries(crash_${name}_test PRIVATE crash_support)
  set_target_properties(crash_${name}_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  add_test(NAME crash.${name} COMMAND crash_${name}_test)
endforeach()
