cmake_minimum_required(VERSION 3.18)
project(attend LANGUAGES C)

find_package(dcp 0.1 REQUIRED)
find_package(Threads REQUIRED)
add_executable(attend attend.c)
target_link_libraries(attend PRIVATE dcp::dcp Threads::Threads)
