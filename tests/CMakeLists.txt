find_path(CMOCKA_INCLUDE_DIR cmocka.h)
if(NOT CMOCKA_INCLUDE_DIR)
  message(STATUS "The tests are not built: they need cmocka (libcmocka-dev), which `make test` installs")
  return()
endif()

include(${PROJECT_SOURCE_DIR}/cmake/testing.cmake)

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

add_compile_definitions(FIXTURES="${CMAKE_CURRENT_SOURCE_DIR}/fixtures")

# In a folder with no list of its own, each NAME_test.c is the program test_NAME, and one CTest test called NAME.
file(GLOB_RECURSE test_sources CONFIGURE_DEPENDS *_test.c)
foreach(source ${test_sources})
  get_filename_component(folder ${source} DIRECTORY)
  if(EXISTS ${folder}/CMakeLists.txt)
    continue()
  endif()
  string(REGEX REPLACE ".*/(.*)_test.c" "\\1" name ${source})
  add_test_program(test_${name} ${source})
  add_test(NAME ${name} COMMAND test_${name})
  set_tests_properties(${name} PROPERTIES LABELS library COST 3)
endforeach()
# CTest starts the tests of highest cost first, so that no long one is left to run alone. A cost is roughly seconds.
set_tests_properties(footprint nth_failure stores threads PROPERTIES COST 15)

# Suites that need more than that have a list of their own, and a folder of the same name in the build.
file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt */*/CMakeLists.txt)
foreach(suite ${suites})
  get_filename_component(folder ${suite} DIRECTORY)
  get_filename_component(name ${folder} NAME)
  add_subdirectory(${folder} ${name})
endforeach()
