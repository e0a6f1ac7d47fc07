include(${PROJECT_SOURCE_DIR}/cmake/cxx.cmake)

add_test(NAME docs COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/check.sh)
add_test(NAME docs.finds_planted_faults COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/planted.sh)
set_tests_properties(docs docs.finds_planted_faults PROPERTIES
  LABELS once SKIP_RETURN_CODE 77 ENVIRONMENT "CC=${CMAKE_C_COMPILER};CXX=${CMAKE_CXX_COMPILER}")
