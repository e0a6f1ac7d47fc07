add_library(cli_trace STATIC child.c replay/input.c replay/optimal.c replay/trace.c replay/trace_binary.c
  replay/trace_fields.c replay/trace_text.c)
target_include_directories(cli_trace PUBLIC ${CMAKE_CURRENT_SOURCE_DIR}/replay)
target_link_libraries(cli_trace PUBLIC program_support)

# The library has the name ucache, so the command's target cannot.
add_executable(ucache_command main.c command.c doctor.c prepare.c replay/replay.c replay/report.c run.c
  run_watch.c verify.c volume.c)
add_dependencies(ucache_command ucache_preload)
set_target_properties(ucache_command PROPERTIES OUTPUT_NAME ucache)
target_link_libraries(ucache_command PRIVATE cli_trace)
