# Programs that run under the preload library cannot carry a sanitizer.
add_compile_options(-fno-sanitize=all -fno-builtin)
add_link_options(-fno-sanitize=all)
add_test_program(run_host host.c LIBRARIES Threads::Threads)
add_test_program(run_static static.c LIBRARIES -static)

add_script_tests(run run_test.sh ${PROJECT_BINARY_DIR} PROPERTIES SKIP_RETURN_CODE 77 TIMEOUT 300 LABELS commands)
