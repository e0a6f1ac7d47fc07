# The preload library of `ucache run`. Its copy of ucache has no io_uring, whose descriptors it could not guard.
file(GLOB hook_sources CONFIGURE_DEPENDS *.c)
add_library(ucache_preload MODULE ${hook_sources} ${PROJECT_SOURCE_DIR}/src/ucache.c)
set_target_properties(ucache_preload PROPERTIES
  OUTPUT_NAME ucache-preload LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
target_include_directories(ucache_preload PRIVATE ${PROJECT_SOURCE_DIR})
target_compile_definitions(ucache_preload PRIVATE UCACHE_NO_URING)
target_link_libraries(ucache_preload PRIVATE aio xxhash Threads::Threads ${CMAKE_DL_LIBS})

# It goes into programs that have no sanitizer. Fortified calls would slip past --wrap.
target_compile_options(ucache_preload PRIVATE
  -UUCACHE_WITH_CURL -fno-sanitize=all -U_FORTIFY_SOURCE -fno-lto -fno-semantic-interposition)
target_link_options(ucache_preload PRIVATE -fno-sanitize=all
  LINKER:-z,now LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

set(wrapper "^(FORWARD|WRAP)\\([^,]+, ([a-z0-9_]+),.*")
foreach(source next.c process.c)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${source})
  file(STRINGS ${source} lines REGEX "${wrapper}")
  foreach(line ${lines})
    string(REGEX REPLACE "${wrapper}" "\\2" name "${line}")
    target_link_options(ucache_preload PRIVATE LINKER:--wrap=${name})
  endforeach()
endforeach()
