add_library(crash_support STATIC power.c victim.c)
target_link_libraries(crash_support PUBLIC test_support)
add_program_tests(crash LIBRARIES crash_support)
