file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
list(FILTER sources EXCLUDE REGEX "/backend/cpu/isa/[^/]*$|/backend/cuda/[^/]*$|/transport/(mpi|nccl)/[^/]*$")

# Each instruction set's file is the only one built with its flags.
set(isa backend/cpu/isa)
list(APPEND sources ${isa}/portable.c)
set(x86_sources ${isa}/avx2.c ${isa}/avx512.c ${isa}/avx512bf16.c)
if(DCP_SIMDE)
  list(APPEND sources ${x86_sources})
  set_source_files_properties(${x86_sources} PROPERTIES COMPILE_OPTIONS
                              "-isystem;${PROJECT_SOURCE_DIR}/tests/simde;-O1;-Wno-psabi")
  set_source_files_properties(backend/cpu/isa.c PROPERTIES COMPILE_DEFINITIONS DCP_SIMDE)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx512 -mavx512f -mavx512bw -mavx512dq -mavx512vl -mfma)
  list(APPEND sources ${x86_sources})
  set_source_files_properties(${isa}/avx2.c PROPERTIES COMPILE_OPTIONS "-mavx2;-mfma;-mf16c")
  set_source_files_properties(${isa}/avx512.c PROPERTIES COMPILE_OPTIONS "${avx512}")
  set_source_files_properties(${isa}/avx512bf16.c PROPERTIES COMPILE_OPTIONS "${avx512};-mavx512bf16")
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  list(APPEND sources ${isa}/neon.c)
endif()

add_library(dcp_private INTERFACE)
target_include_directories(dcp_private INTERFACE ${PROJECT_SOURCE_DIR}/include ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_definitions(dcp_private INTERFACE DCP_VERSION="${PROJECT_VERSION}")
if(DCP_TESTS)
  # Keeps `assert` active, whatever the build type.
  target_compile_options(dcp_private INTERFACE -UNDEBUG)
endif()

# Tests link these objects as an archive, to reach what the library does not export.
set(system_libraries Threads::Threads m ${CMAKE_DL_LIBS})
add_library(dcp_objects OBJECT ${sources})
target_link_libraries(dcp_objects PRIVATE dcp_private)
add_library(dcp_archive STATIC EXCLUDE_FROM_ALL $<TARGET_OBJECTS:dcp_objects>)
target_link_libraries(dcp_archive PUBLIC dcp_private ${system_libraries})

add_library(dcp SHARED $<TARGET_OBJECTS:dcp_objects>)
target_link_libraries(dcp PRIVATE ${system_libraries})
target_include_directories(dcp INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
                                         $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
set_target_properties(dcp PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)

# The optional parts, which plugins/ loads from beside libdcp.
function(add_plugin name runtime)
  add_library(${name} MODULE core/arena.c core/status.c ${ARGN})
  # The runtime comes first, since the emulated one replaces a header of ours.
  target_link_libraries(${name} PRIVATE ${runtime} dcp_private)
  set_target_properties(${name} PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
  set_property(GLOBAL APPEND PROPERTY DCP_PLUGINS ${name})
endfunction()

if(DCP_MPI)
  find_package(MPI QUIET COMPONENTS C)
endif()
if(MPI_C_FOUND)
  add_plugin(dcp_mpi MPI::MPI_C transport/mpi/mpi.c)
endif()
if(DCP_HAS_NCCL)
  add_plugin(dcp_nccl dcp_nccl_runtime transport/nccl/nccl.c)
endif()
if(DCP_HAS_CUDA)
  file(GLOB kernels CONFIGURE_DEPENDS backend/cuda/kernel/*.cu)
  add_library(dcp_kernels OBJECT ${kernels})
  target_link_libraries(dcp_kernels PRIVATE dcp_cuda_runtime dcp_private)
  set_target_properties(dcp_kernels PROPERTIES CUDA_STANDARD 17 CXX_STANDARD 17 CUDA_VISIBILITY_PRESET hidden
                        CXX_VISIBILITY_PRESET hidden CUDA_ARCHITECTURES "${DCP_CUDA_ARCHITECTURES}")
  file(GLOB host CONFIGURE_DEPENDS backend/cuda/*.c)
  add_plugin(dcp_cuda dcp_cuda_runtime ${host} core/heap.c core/sort.c $<TARGET_OBJECTS:dcp_kernels>)
endif()
if(DCP_EMULATED)
  set_source_files_properties(${kernels} PROPERTIES LANGUAGE CXX COMPILE_OPTIONS "-xc++")
endif()
