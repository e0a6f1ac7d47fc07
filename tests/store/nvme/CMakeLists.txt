# These run only inside the guests of run.sh, so CTest does not list them.
add_library(nvme_rig STATIC guest_rig.c ${PROJECT_SOURCE_DIR}/bench/tracepoint.c)
target_include_directories(nvme_rig PUBLIC ${PROJECT_SOURCE_DIR}/bench)
target_link_libraries(nvme_rig PUBLIC test_support)

foreach(name commands copy extents faults refusals)
  file(GLOB source ${name}.c ${name}_test.c)
  add_executable(nvme_${name} ${source})
  target_link_libraries(nvme_${name} PRIVATE nvme_rig)
  set_target_properties(nvme_${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
endforeach()
