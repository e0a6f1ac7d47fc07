include(${PROJECT_SOURCE_DIR}/cmake/cxx.cmake)
if(NOT CMAKE_CXX_COMPILER)
  add_test(NAME cpp COMMAND sh -c "echo 'this test cannot run: install g++'; [ -z \"$CI\" ] && exit 77")
  set_tests_properties(cpp PROPERTIES SKIP_RETURN_CODE 77)
  return()
endif()

add_test_program(test_cpp cpp_test.cpp LIBRARIES ucache)
add_test(NAME cpp COMMAND test_cpp)
set_tests_properties(cpp PROPERTIES TIMEOUT 300)

# compilers.sh builds these its own way. The target gives clang-tidy their flags.
add_library(cpp_checks OBJECT EXCLUDE_FROM_ALL cost.cpp refused.cpp)
target_link_libraries(cpp_checks PRIVATE ucache)

if(NOT UCACHE_SANITIZE)
  foreach(compiler g++ clang++)
    add_test(NAME cpp.${compiler} CONFIGURATIONS engines
      COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/compilers.sh ${compiler} $<TARGET_FILE:ucache> -luring -laio -lxxhash
        -pthread ${CURL_LIBRARIES})
    set_tests_properties(cpp.${compiler} PROPERTIES LABELS engines SKIP_RETURN_CODE 77 TIMEOUT 300)
  endforeach()
endif()
