find_package(PkgConfig REQUIRED)
pkg_check_modules(JANSSON REQUIRED IMPORTED_TARGET jansson)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_executable(dcp_command ${sources})
# Of the library's sources it sees only core/names.h, which is all in its header.
target_include_directories(dcp_command PRIVATE . ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(dcp_command PRIVATE dcp PkgConfig::JANSSON Threads::Threads m)
file(RELATIVE_PATH lib_from_bin ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
set_target_properties(dcp_command PROPERTIES OUTPUT_NAME dcp BUILD_RPATH_USE_ORIGIN ON
                                             INSTALL_RPATH "$ORIGIN/${lib_from_bin}")
install(TARGETS dcp_command)
