include(${PROJECT_SOURCE_DIR}/cmake/cxx.cmake)
if(NOT CMAKE_CXX_COMPILER)
  message(STATUS "The C++ example is not built: it needs a C++ compiler")
  return()
endif()

add_executable(example-cpp bank.cpp)
target_link_libraries(example-cpp PRIVATE ucache)
add_test(NAME example.cpp COMMAND example-cpp)
