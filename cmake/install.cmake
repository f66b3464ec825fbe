get_property(plugins GLOBAL PROPERTY DCP_PLUGINS)

# A wheel has the libraries, each under one name, and the command inside the package.
if(SKBUILD)
  set_property(TARGET dcp PROPERTY VERSION)
  set_property(TARGET dcp PROPERTY SOVERSION)
  set(package dcp_attn)
  # An editable install puts them beside the Python sources, and those on Python's path.
  if(SKBUILD_STATE STREQUAL "editable")
    set(package ${PROJECT_SOURCE_DIR}/python/dcp_attn)
    install(CODE "file(REMOVE \"${package}/libdcp.so\" \"${package}/libdcp_cuda.so\")")
    file(WRITE ${PROJECT_BINARY_DIR}/dcp_attn_sources.pth "${PROJECT_SOURCE_DIR}/python\n")
    install(FILES ${PROJECT_BINARY_DIR}/dcp_attn_sources.pth DESTINATION .)
  endif()
  install(TARGETS dcp ${plugins} DESTINATION ${package})
  if(TARGET dcp_command)
    set_property(TARGET dcp_command PROPERTY INSTALL_RPATH "$ORIGIN")
    install(TARGETS dcp_command DESTINATION ${package})
    # auditwheel copies Jansson (MIT) and libcsv (LGPL) into the wheel, so their licences go with them.
    set(licences ${SKBUILD_METADATA_DIR}/licenses)
    install(FILES /usr/share/doc/libjansson4/copyright DESTINATION ${licences}/jansson OPTIONAL)
    install(FILES /usr/share/doc/libcsv3/copyright /usr/share/common-licenses/LGPL-2.1
            DESTINATION ${licences}/libcsv OPTIONAL)
  endif()
  return()
endif()

if(TARGET dcp_command)
  file(RELATIVE_PATH lib_from_bin ${CMAKE_INSTALL_FULL_BINDIR} ${CMAKE_INSTALL_FULL_LIBDIR})
  set_property(TARGET dcp_command PROPERTY INSTALL_RPATH "$ORIGIN/${lib_from_bin}")
  install(TARGETS dcp_command)
endif()

# The library, its header, and the files by which pkg-config and CMake find them under any prefix.
include(CMakePackageConfigHelpers)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/dcp)

install(TARGETS dcp EXPORT dcp)
install(TARGETS ${plugins} DESTINATION ${CMAKE_INSTALL_LIBDIR})
install(DIRECTORY include/dcp TYPE INCLUDE)
install(EXPORT dcp NAMESPACE dcp:: FILE dcp-config.cmake DESTINATION ${package_folder})
write_basic_package_version_file(dcp-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/dcp-config-version.cmake DESTINATION ${package_folder})

file(RELATIVE_PATH include_from_lib ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(cmake/dcp.pc.in dcp.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/dcp.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
