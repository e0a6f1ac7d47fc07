find_path(CMOCKA_INCLUDE_DIR cmocka.h)
if(NOT CMOCKA_INCLUDE_DIR)
  message(STATUS "The tests are not built: they need cmocka (libcmocka-dev), which `make test` installs")
  return()
endif()

# The tests link the library file by file, with the switches in src/os/os.h that let them fail any system call.
set(parts core memory os policy store adapters/mmap adapters/parquet)
list(TRANSFORM parts REPLACE ".+" "${PROJECT_SOURCE_DIR}/src/\\0/*.c")
file(GLOB_RECURSE testing_sources CONFIGURE_DEPENDS ${parts})
add_library(ucache_testing STATIC ${testing_sources})
target_compile_definitions(ucache_testing PUBLIC UCACHE_TESTING)
target_include_directories(ucache_testing PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(ucache_testing PUBLIC ${UCACHE_LIBRARIES})

file(GLOB support_sources CONFIGURE_DEPENDS support/*.c)
add_library(test_support STATIC ${support_sources})
target_include_directories(test_support PUBLIC support)
target_link_libraries(test_support PUBLIC ucache_testing cmocka)

# Each test_NAME.c here is one program, and one CTest test called NAME.
file(GLOB test_sources CONFIGURE_DEPENDS test_*.c)
foreach(source ${test_sources})
  get_filename_component(program ${source} NAME_WE)
  string(REGEX REPLACE "^test_" "" name ${program})
  add_executable(${program} ${source})
  set_target_properties(${program} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(${program} PRIVATE test_support)
  add_test(NAME ${name} COMMAND ${program})
  set_tests_properties(${name} PROPERTIES LABELS library)
endforeach()

# Suites that need more than that have a folder and a list of their own.
file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
foreach(suite ${suites})
  get_filename_component(folder ${suite} DIRECTORY)
  add_subdirectory(${folder})
endforeach()
