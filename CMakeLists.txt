cmake_minimum_required(VERSION 3.16)
file(STRINGS ucache.h version_line REGEX "^#define UCACHE_VERSION ")
string(REGEX MATCH "[0-9.]+" version "${version_line}")
project(ucache VERSION ${version} LANGUAGES C)

# One translation unit, as when vendored, so that the miss path inlines across files. It can go into a shared object.
add_library(ucache STATIC src/ucache.c)
add_library(ucache::ucache ALIAS ucache)
add_library(ucache::static ALIAS ucache)
set_target_properties(ucache PROPERTIES C_STANDARD 11 POSITION_INDEPENDENT_CODE ON)
target_compile_options(ucache PRIVATE -fno-semantic-interposition)
target_compile_definitions(ucache PRIVATE _GNU_SOURCE)
target_include_directories(ucache PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}>)
set(UCACHE_LIBRARIES uring aio xxhash pthread)

# A project that embeds ucache opts in to URLs with -DUCACHE_WITH_CURL=ON. ucache's own build has them wherever
# libcurl is found.
if(NOT DEFINED UCACHE_WITH_CURL AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  find_package(CURL 7.80 QUIET)
  set(UCACHE_WITH_CURL ${CURL_FOUND})
endif()
if(UCACHE_WITH_CURL)
  find_package(CURL 7.80 REQUIRED)
  list(APPEND UCACHE_LIBRARIES $<BUILD_INTERFACE:CURL::libcurl> $<INSTALL_INTERFACE:curl>)
  target_compile_definitions(ucache PRIVATE UCACHE_WITH_CURL)
endif()
target_link_libraries(ucache PUBLIC ${UCACHE_LIBRARIES})

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  include(cmake/development.cmake)
  include(cmake/install.cmake)
endif()
