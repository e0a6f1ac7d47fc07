add_library(kvtree STATIC change.c check.c file.c get.c node.c retry.c scan.c shape.c)
target_include_directories(kvtree PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(kvtree PUBLIC ucache)

add_executable(ucache-kv command.c database.c demo.c interrupt.c main.c row.c)
target_link_libraries(ucache-kv PRIVATE kvtree program_support)
