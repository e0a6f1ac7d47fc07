# A project that finds an installed ucache.
cmake_minimum_required(VERSION 3.16)
project(user C)
find_package(ucache 0.1 REQUIRED)
add_executable(shared program.c)
target_link_libraries(shared PRIVATE ucache::ucache)
add_executable(static program.c)
target_link_libraries(static PRIVATE ucache::static)
