# What `cmake --install` and CPack deliver. No installed file holds the prefix, so the tree can be moved.
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

# The soname never changes: scripts/abi.sh refuses whatever would break an old binary. The library stays loaded
# after dlclose, since threads that used it run its destructors when they exit.
add_library(ucache_shared SHARED $<TARGET_OBJECTS:ucache>)
add_dependencies(ucache_shared ucache)
set_target_properties(ucache_shared PROPERTIES OUTPUT_NAME ucache EXPORT_NAME ucache LINKER_LANGUAGE C
  SOVERSION 0 VERSION ${PROJECT_VERSION})
target_link_libraries(ucache_shared PRIVATE ${UCACHE_LIBRARIES})
target_link_options(ucache_shared PRIVATE LINKER:-z,nodelete)
set_target_properties(ucache PROPERTIES EXPORT_NAME static)
install(TARGETS ucache ucache_shared EXPORT ucache INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})

install(TARGETS ucache_command ucache-kv)
# `ucache run` looks in ../lib/ucache from its own folder, whatever the folder of public libraries is.
get_filename_component(above_command "./${CMAKE_INSTALL_BINDIR}" DIRECTORY)
string(REGEX REPLACE "^\\./" "" preload_folder "${above_command}/lib/ucache")
install(TARGETS ucache_preload DESTINATION ${preload_folder})
if(TARGET ucache_sqlite)
  install(TARGETS ucache_sqlite DESTINATION ${CMAKE_INSTALL_LIBDIR})
endif()

# Makes build/FILE from what `script` prints, given the remaining arguments, and installs it.
function(install_generated file destination script)
  cmake_parse_arguments(PARSE_ARGV 3 given "" "" "ARGUMENTS;DEPENDS")
  set(output ${PROJECT_BINARY_DIR}/${file})
  get_filename_component(folder ${output} DIRECTORY)
  file(MAKE_DIRECTORY ${folder})
  add_custom_command(OUTPUT ${output} VERBATIM DEPENDS ${script} ${given_DEPENDS}
    COMMAND ${PROJECT_SOURCE_DIR}/${script} ${given_ARGUMENTS} > ${output})
  string(MAKE_C_IDENTIFIER ${file} name)
  add_custom_target(${name} ALL DEPENDS ${output})
  install(FILES ${output} DESTINATION ${destination})
endfunction()

# The installed header is the single one, so that UCACHE_IMPLEMENTATION works with it too.
install_generated(single/ucache.h ${CMAKE_INSTALL_INCLUDEDIR} scripts/single-header.sh DEPENDS ucache.h ucache)
install(FILES ucache.hpp TYPE INCLUDE)

install_generated(man/ucache.3 ${CMAKE_INSTALL_MANDIR}/man3 man/library.sh DEPENDS ucache.h man/roff.awk)
# These two are the programs' own help, so a cross build has them only with an emulator.
if(NOT CMAKE_CROSSCOMPILING OR CMAKE_CROSSCOMPILING_EMULATOR)
  install_generated(man/ucache.1 ${CMAKE_INSTALL_MANDIR}/man1 man/command.sh DEPENDS ucache_command man/roff.awk
    ARGUMENTS ucache "check a host, run programs in a page cache, and look after its files"
      ${CMAKE_CROSSCOMPILING_EMULATOR} $<TARGET_FILE:ucache_command>)
  install_generated(man/ucache-kv.1 ${CMAKE_INSTALL_MANDIR}/man1 man/command.sh DEPENDS ucache-kv man/roff.awk
    ARGUMENTS ucache-kv "an example key-value store on ucache"
      ${CMAKE_CROSSCOMPILING_EMULATOR} $<TARGET_FILE:ucache-kv>)
endif()
install(DIRECTORY docs TYPE DOC)
install(FILES README.md LICENSE TYPE DOC)

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/ucache)
install(EXPORT ucache NAMESPACE ucache:: FILE ucacheConfig.cmake DESTINATION ${package_folder})
write_basic_package_version_file(ucacheConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/ucacheConfigVersion.cmake DESTINATION ${package_folder})

set(summary "A page cache of your own, for Linux")
file(RELATIVE_PATH libraries_to_headers ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
list(TRANSFORM UCACHE_LIBRARIES REPLACE "^.<INSTALL_INTERFACE:(.*)>" "\\1" OUTPUT_VARIABLE private_libraries)
list(FILTER private_libraries EXCLUDE REGEX BUILD_INTERFACE)
list(JOIN private_libraries " -l" private_libraries)
configure_file(cmake/ucache.pc.in ucache.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/ucache.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The ucache authors")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY ${summary})
set(CPACK_PACKAGE_DESCRIPTION "A buffer manager with a hard memory budget, optimistic latches and direct I/O.
This package has the libraries, their headers and the commands.")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION libs)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
file(WRITE ${PROJECT_BINARY_DIR}/debian/shlibs "libucache 0 ucache (>= ${PROJECT_VERSION})\n")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${PROJECT_BINARY_DIR}/debian/shlibs)
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "liburing-dev, libaio-dev, libxxhash-dev, libcurl4-openssl-dev")
include(CPack)
