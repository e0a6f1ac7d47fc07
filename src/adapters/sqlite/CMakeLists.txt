# The SQLite extension, with its own copy of ucache. It takes SQLite's functions from the program that loads it.
find_path(SQLITE_EXTENSION_INCLUDE_DIR sqlite3ext.h)
if(NOT SQLITE_EXTENSION_INCLUDE_DIR)
  message(STATUS "ucache_sqlite.so is not built: it needs sqlite3ext.h (libsqlite3-dev)")
  return()
endif()

file(GLOB vfs_sources CONFIGURE_DEPENDS *.c)
set(library $<TARGET_OBJECTS:ucache>)
if(UCACHE_SANITIZE)
  set(library ${PROJECT_SOURCE_DIR}/src/ucache.c)
endif()
add_library(ucache_sqlite MODULE ${vfs_sources} ${library}
  ${PROJECT_SOURCE_DIR}/src/support/policy_name.c ${PROJECT_SOURCE_DIR}/src/support/size.c)
add_dependencies(ucache_sqlite ucache)
set_target_properties(ucache_sqlite PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
target_include_directories(ucache_sqlite PRIVATE ${PROJECT_SOURCE_DIR})
target_include_directories(ucache_sqlite SYSTEM PRIVATE ${SQLITE_EXTENSION_INCLUDE_DIR})
target_link_libraries(ucache_sqlite PRIVATE ${UCACHE_LIBRARIES})

# It goes into programs that have no sanitizer. Their threads run its destructors at exit, so it stays loaded.
target_compile_options(ucache_sqlite PRIVATE -fno-sanitize=all -fno-semantic-interposition)
target_link_options(ucache_sqlite PRIVATE -fno-sanitize=all
  LINKER:-z,nodelete LINKER:-z,defs LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
