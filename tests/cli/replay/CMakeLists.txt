add_test_program(trace_test trace_test.c memory_file.c LIBRARIES cli_trace cmocka)
add_test_program(trace_fuzz trace_fuzz.c memory_file.c LIBRARIES cli_trace)
add_test(NAME replay.readers COMMAND trace_test)
add_test(NAME replay.fuzz COMMAND trace_fuzz 1 500)
set_tests_properties(replay.readers replay.fuzz PROPERTIES LABELS commands)

add_script_tests(replay command_test.sh $<TARGET_FILE:ucache_command>
  PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300 LABELS commands)
