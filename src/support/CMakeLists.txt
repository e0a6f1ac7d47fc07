add_library(program_support STATIC lines.c policy_name.c progress.c size.c)
target_include_directories(program_support PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(program_support PUBLIC ucache)
