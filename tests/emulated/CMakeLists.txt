# Doubles of CUDA and NCCL, under the names of the targets that cmake/cuda.cmake would make.
file(GLOB sources CONFIGURE_DEPENDS doubles/*.c)
add_library(dcp_doubles SHARED ${sources})
target_include_directories(dcp_doubles BEFORE PUBLIC include)
target_link_libraries(dcp_doubles PRIVATE dcp_private Threads::Threads)
# They check every access of a kernel themselves, and under a sanitizer would be ten times slower.
target_compile_options(dcp_doubles PRIVATE -O3 -fno-sanitize=all -ftls-model=initial-exec)

foreach(name cuda nccl)
  add_library(dcp_${name}_runtime INTERFACE)
  target_link_libraries(dcp_${name}_runtime INTERFACE dcp_doubles Threads::Threads ${CMAKE_DL_LIBS})
  target_compile_definitions(dcp_${name}_runtime INTERFACE DCP_CUDA_DRIVER="libdcp_doubles.so")
endforeach()
