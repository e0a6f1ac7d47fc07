# These need Ceph and nginx, so run.sh runs them and CTest does not.
file(GLOB remote_sources CONFIGURE_DEPENDS *_test.c)
foreach(source ${remote_sources})
  get_filename_component(program ${source} NAME_WE)
  add_executable(remote_${program} ${source})
  set_target_properties(remote_${program} PROPERTIES
    OUTPUT_NAME ${program} RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(remote_${program} PRIVATE test_support)
endforeach()

target_compile_definitions(remote_volume_test PRIVATE FIXTURES="${PROJECT_SOURCE_DIR}/tests/fixtures")
target_compile_definitions(remote_volume_commit_test PRIVATE KV_COMMAND="$<TARGET_FILE:ucache-kv>")
