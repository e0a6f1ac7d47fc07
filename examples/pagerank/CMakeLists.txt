add_library(pagerank STATIC cached_graph.c graph.c)
target_include_directories(pagerank PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(pagerank PUBLIC ucache)

add_executable(example-pagerank main.c)
target_link_libraries(example-pagerank PRIVATE pagerank)
add_test(NAME example.pagerank COMMAND example-pagerank)
