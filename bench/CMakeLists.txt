add_executable(partition_file partition_file.c)
target_link_libraries(partition_file PRIVATE dcp_archive)

if(DCP_HAS_CUDA)
  add_executable(kernel_shapes kernel_shapes.c $<TARGET_OBJECTS:dcp_kernels>)
  target_link_libraries(kernel_shapes PRIVATE dcp_cuda_runtime dcp_private)
endif()
