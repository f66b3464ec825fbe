/* Lets a destructor work on its GPU and leave the thread's current one as it was: a garbage collector calls
 * destructors on any thread, between any two calls of the program.
 *
 * This goes through the driver. With cudaSetDevice, a thread that had chosen no GPU would be "restored" to
 * GPU 0, and that would start a context there, of some hundred megabytes. */
#ifndef DCP_BACKEND_CUDA_CURRENT_H
#define DCP_BACKEND_CUDA_CURRENT_H

#include <cuda_runtime_api.h>
#include <dlfcn.h>
#include <string.h>

#ifndef DCP_CUDA_DRIVER
#define DCP_CUDA_DRIVER "libcuda.so.1"
#endif

typedef struct dcp_cuda_current {
  void *driver, *context;
  int (*set)(void *context); /* NULL if there is nothing to restore */
} dcp_cuda_current;

static inline dcp_cuda_current dcp_cuda_switch_to(int gpu) {
  dcp_cuda_current before = {dlopen(DCP_CUDA_DRIVER, RTLD_NOW | RTLD_NOLOAD)};
  if (before.driver) {
    void *getter = dlsym(before.driver, "cuCtxGetCurrent"), *setter = dlsym(before.driver, "cuCtxSetCurrent");
    int (*get)(void **context);
    memcpy(&get, &getter, sizeof get);
    if (get && get(&before.context) == 0) memcpy(&before.set, &setter, sizeof setter);
  }
  cudaSetDevice(gpu);
  return before;
}

static inline void dcp_cuda_switch_back(dcp_cuda_current before) {
  if (before.set) before.set(before.context);
  if (before.driver) dlclose(before.driver);
}

#endif
