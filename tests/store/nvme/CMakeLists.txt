# These run only inside the guests of run.sh, so CTest does not list them.
add_library(nvme_rig STATIC guest_rig.c ${PROJECT_SOURCE_DIR}/bench/tracepoint.c)
target_include_directories(nvme_rig PUBLIC ${PROJECT_SOURCE_DIR}/bench)
target_link_libraries(nvme_rig PUBLIC test_support)

add_test_program(nvme_copy copy.c LIBRARIES nvme_rig)
find_test_names(names)
foreach(name ${names})
  add_test_program(nvme_${name} ${name}_test.c LIBRARIES nvme_rig)
endforeach()
