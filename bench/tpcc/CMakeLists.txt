file(GLOB tpcc_sources CONFIGURE_DEPENDS *.c)
add_library(tpcc OBJECT ${tpcc_sources})
target_include_directories(tpcc INTERFACE ${CMAKE_CURRENT_SOURCE_DIR})
target_link_libraries(tpcc PUBLIC kvtree)
