add_executable(ucache-locked-down locked_down.c)
target_link_libraries(ucache-locked-down PRIVATE test_support)
# The rig names the io_uring variants "fallback" only if the kernel refused it a ring.
add_test(NAME locked_down COMMAND ucache-locked-down $<TARGET_FILE:test_files> "short_transfers*/pool/fallback")
set_tests_properties(locked_down PROPERTIES ENVIRONMENT CI=true PASS_REGULAR_EXPRESSION "PASSED  . 1 test")

add_executable(ucache-soak soak.c)
target_link_libraries(ucache-soak PRIVATE test_support)
add_test(NAME soak COMMAND ucache-soak 2)

if(NOT UCACHE_SANITIZE)
  add_test(NAME valgrind
    COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/valgrind.sh $<TARGET_FILE:test_limits> "defaults_work_untuned*")
  set_tests_properties(valgrind PROPERTIES SKIP_RETURN_CODE 77)
endif()
