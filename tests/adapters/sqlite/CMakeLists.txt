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

add_library(sqlite_system_calls OBJECT system_calls.c)
target_link_libraries(sqlite_system_calls PUBLIC sqlite_rig)

find_test_names(names)
foreach(name ${names})
  add_test_program(sqlite_${name}_test ${name}_test.c LIBRARIES sqlite_system_calls)
endforeach()
list(REMOVE_ITEM names crash)
foreach(name ${names})
  add_test(NAME sqlite.${name} COMMAND sqlite_${name}_test)
endforeach()
# Hundreds of processes are too many for each of the sanitized runs.
add_test(NAME sqlite.crash CONFIGURATIONS engines COMMAND sqlite_crash_test)
set_tests_properties(sqlite.crash PROPERTIES LABELS engines COST 30)

add_script_tests(sqlite shell_test.sh ${PROJECT_BINARY_DIR} ONLY_IN engines PROPERTIES TIMEOUT 600)
