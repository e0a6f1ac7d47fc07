cmake_minimum_required(VERSION 3.16)
project(ucache VERSION 0.1.0 LANGUAGES C)

find_package(Threads REQUIRED)
set(UCACHE_LIBRARIES uring aio xxhash Threads::Threads)

# A project that embeds ucache opts in to URLs with -DUCACHE_WITH_CURL=ON. ucache's own build has them wherever
# libcurl is found.
if(NOT DEFINED UCACHE_WITH_CURL AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  find_package(CURL 7.80 QUIET)
  set(UCACHE_WITH_CURL ${CURL_FOUND})
endif()
if(UCACHE_WITH_CURL)
  find_package(CURL 7.80 REQUIRED)
  list(APPEND UCACHE_LIBRARIES CURL::libcurl)
  add_compile_definitions(UCACHE_WITH_CURL)
endif()

# One translation unit, as when vendored, so that the miss path inlines across files.
add_library(ucache src/ucache.c)
add_library(ucache::ucache ALIAS ucache)
target_compile_features(ucache PUBLIC c_std_11)
target_compile_definitions(ucache PRIVATE _GNU_SOURCE)
target_include_directories(ucache PUBLIC ${PROJECT_SOURCE_DIR})
target_link_libraries(ucache PUBLIC ${UCACHE_LIBRARIES})

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  include(cmake/development.cmake)
endif()
