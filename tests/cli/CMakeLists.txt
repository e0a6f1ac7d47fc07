add_test_program(cli_test command_test.c)
target_compile_definitions(cli_test PRIVATE COMMAND="$<TARGET_FILE:ucache_command>")
add_dependencies(cli_test ucache_command)
add_test(NAME cli COMMAND cli_test)
