# These need Ceph and nginx, so run.sh runs them and CTest does not.
find_test_names(names)
foreach(name ${names})
  add_test_program(remote_${name}_test ${name}_test.c)
  set_target_properties(remote_${name}_test PROPERTIES OUTPUT_NAME ${name}_test)
endforeach()
target_compile_definitions(remote_volume_commit_test PRIVATE KV_COMMAND="$<TARGET_FILE:ucache-kv>")
