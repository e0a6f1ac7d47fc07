# Only `make test-packaging` runs these: they need more compilers and tools, and the build that `make deb` leaves.
foreach(script single_header library abi)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${script}_test.sh)
  file(STRINGS ${script}_test.sh functions REGEX "^test_")
  list(TRANSFORM functions REPLACE "^test_([a-z0-9_]+).*" "\\1")
  foreach(name ${functions})
    add_test(NAME packaging.${name} CONFIGURATIONS packaging
      COMMAND bash ${CMAKE_CURRENT_SOURCE_DIR}/${script}_test.sh ${PROJECT_BINARY_DIR} ${name})
    set_tests_properties(packaging.${name} PROPERTIES LABELS packaging TIMEOUT 900)
  endforeach()
endforeach()
