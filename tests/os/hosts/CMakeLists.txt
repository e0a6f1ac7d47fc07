# Hosts that take more than one program: one that unloads a plug-in, and gVisor.
add_library(unloaded_plugin MODULE plugin.c)
target_link_libraries(unloaded_plugin PRIVATE ucache)
add_executable(plugin_host plugin_host.c)
set_target_properties(plugin_host PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(plugin_host PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
foreach(behaviour a_thread_can_exit the_caches_threads_go_on the_hosts_sigbus_handler_runs)
  add_test(NAME after_dlclose.${behaviour} COMMAND plugin_host $<TARGET_FILE:unloaded_plugin> ${behaviour})
endforeach()

add_test(NAME a_cache_works_under_gvisor COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/gvisor.sh $<TARGET_FILE:test_host>)
add_test(NAME descriptors_have_one_owner COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/one_owner.sh ${PROJECT_SOURCE_DIR})
set_tests_properties(a_cache_works_under_gvisor descriptors_have_one_owner
  PROPERTIES LABELS once SKIP_RETURN_CODE 77 TIMEOUT 300)
