# Each NAME.c here becomes example-NAME.
file(GLOB example_sources CONFIGURE_DEPENDS *.c)
foreach(source ${example_sources})
  get_filename_component(name ${source} NAME_WE)
  add_executable(example-${name} ${source})
  target_link_libraries(example-${name} PRIVATE ucache)
endforeach()

add_test(NAME example.own_latches COMMAND example-own_latches)
add_test(NAME example.own_store COMMAND example-own_store)
add_test(NAME example.own_policy COMMAND example-own_policy)
