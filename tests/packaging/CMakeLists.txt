# Only `make test-packaging` runs these: they need more compilers and tools, and the build that `make deb` leaves.
foreach(script single_header library abi)
  add_script_tests(packaging ${script}_test.sh ${PROJECT_BINARY_DIR} ONLY_IN packaging PROPERTIES TIMEOUT 900)
endforeach()
