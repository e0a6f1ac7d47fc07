# Enables C++ in the folder that includes this, if there is a compiler. CMAKE_CXX_COMPILER then names it.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  unset(CMAKE_CXX_COMPILER CACHE) # so that the next run looks again
  return()
endif()

enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
# Sanitizers and coverage must match the library's.
string(APPEND CMAKE_CXX_FLAGS " ${CMAKE_C_FLAGS}")
