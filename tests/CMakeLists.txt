add_library(test_support STATIC c/support/scenario.c c/support/dense.c c/support/ranks.c)
target_include_directories(test_support PUBLIC c)
target_link_libraries(test_support PUBLIC dcp_archive)

# It needs no cmocka, so that it can be built for any target.
add_executable(portable_check c/portable_check.c)
target_link_libraries(portable_check PRIVATE test_support)
if(CMAKE_CROSSCOMPILING OR DCP_SIMDE)
  return()
endif()

find_package(PkgConfig REQUIRED)
pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)
foreach(name masks planner verifier attention ranks memory)
  add_executable(test_${name} c/test_${name}.c)
  target_link_libraries(test_${name} PRIVATE test_support PkgConfig::CMOCKA)
  add_test(NAME ${name} COMMAND test_${name})
  set_tests_properties(${name} PROPERTIES TIMEOUT 600)
endforeach()
target_link_options(test_memory PRIVATE LINKER:--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=aligned_alloc,--wrap=free)
set_tests_properties(planner attention ranks PROPERTIES LABELS threads)

find_package(MPI QUIET COMPONENTS C)
if(TARGET dcp_mpi)
  add_executable(mpi_cases c/mpi_cases.c)
  target_link_libraries(mpi_cases PRIVATE test_support MPI::MPI_C)
  # So that its MPI_Isend and MPI_Irecv stand in for the library's.
  set_target_properties(mpi_cases PROPERTIES ENABLE_EXPORTS ON)
  add_dependencies(mpi_cases dcp_mpi)
endif()

add_library(spoil MODULE c/spoil.c)
target_link_libraries(spoil PRIVATE dcp_private ${CMAKE_DL_LIBS})
