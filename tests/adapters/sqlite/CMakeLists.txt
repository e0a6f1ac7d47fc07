find_package(SQLite3 QUIET)
if(NOT SQLite3_FOUND OR NOT TARGET ucache_sqlite)
  message(STATUS "The SQLite tests are not built: they need libsqlite3-dev, which `make test` installs")
  return()
endif()

# The VFS is compiled in here, so that the sanitizers see it.
file(GLOB vfs_sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/src/adapters/sqlite/*.c)
add_library(sqlite_rig STATIC sql_rig.c ${vfs_sources}
  ${PROJECT_SOURCE_DIR}/src/support/policy_name.c ${PROJECT_SOURCE_DIR}/src/support/size.c)
target_compile_definitions(sqlite_rig PUBLIC SQLITE_CORE)
target_link_libraries(sqlite_rig PUBLIC test_support SQLite::SQLite3)

foreach(name content crash failure opening sharing)
  add_executable(sqlite_${name}_test ${name}_test.c system_calls.c)
  target_link_libraries(sqlite_${name}_test PRIVATE sqlite_rig)
  set_target_properties(sqlite_${name}_test PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
endforeach()
foreach(name content failure opening sharing)
  add_test(NAME sqlite.${name} COMMAND sqlite_${name}_test)
endforeach()
# Hundreds of processes are too many for each of the sanitized runs.
add_test(NAME sqlite.crash CONFIGURATIONS engines COMMAND sqlite_crash_test)
set_tests_properties(sqlite.crash PROPERTIES LABELS engines)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS shell_test.sh)
file(STRINGS shell_test.sh functions REGEX "^test_")
foreach(function ${functions})
  string(REGEX REPLACE "^test_([a-z0-9_]+).*" "\\1" name "${function}")
  add_test(NAME sqlite.${name} CONFIGURATIONS engines
    COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/shell_test.sh ${PROJECT_BINARY_DIR} ${name})
  set_tests_properties(sqlite.${name} PROPERTIES LABELS engines TIMEOUT 600)
endforeach()
