# The functions from which the lists in tests/ are made.

# Builds a program in the current folder of the build. It links test_support, unless LIBRARIES names others.
function(add_test_program name)
  cmake_parse_arguments(PARSE_ARGV 1 given "" "" LIBRARIES)
  if(NOT given_LIBRARIES)
    set(given_LIBRARIES test_support)
  endif()
  add_executable(${name} ${given_UNPARSED_ARGUMENTS})
  target_link_libraries(${name} PRIVATE ${given_LIBRARIES})
  set_target_properties(${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
endfunction()

# Lists the NAME of each NAME_test.c in the current folder.
function(find_test_names variable)
  file(GLOB names CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} *_test.c)
  list(TRANSFORM names REPLACE "_test.c$" "")
  set(${variable} ${names} PARENT_SCOPE)
endfunction()

# Each NAME_test.c in the current folder becomes the program SUITE_NAME_test, and the test SUITE.NAME.
function(add_program_tests suite)
  cmake_parse_arguments(PARSE_ARGV 1 given "" "" "LIBRARIES;PROPERTIES")
  find_test_names(names)
  foreach(name ${names})
    add_test_program(${suite}_${name}_test ${name}_test.c LIBRARIES ${given_LIBRARIES})
    add_test(NAME ${suite}.${name} COMMAND ${suite}_${name}_test)
    set_tests_properties(${suite}.${name} PROPERTIES COST 3 ${given_PROPERTIES})
  endforeach()
endfunction()

# Each function test_NAME of a script becomes the test SUITE.NAME, which runs `script argument NAME`.
# With ONLY_IN, the tests get that label, and run only when `ctest -C` names it.
function(add_script_tests suite script argument)
  cmake_parse_arguments(PARSE_ARGV 3 given "" ONLY_IN PROPERTIES)
  if(given_ONLY_IN)
    set(configurations CONFIGURATIONS ${given_ONLY_IN})
    list(APPEND given_PROPERTIES LABELS ${given_ONLY_IN})
  endif()
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${script})
  file(STRINGS ${script} names REGEX "^test_")
  list(TRANSFORM names REPLACE "^test_([a-z0-9_]+).*" "\\1")
  foreach(name ${names})
    add_test(NAME ${suite}.${name} ${configurations}
      COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/${script} ${argument} ${name})
    set_tests_properties(${suite}.${name} PROPERTIES ${given_PROPERTIES})
  endforeach()
endfunction()
