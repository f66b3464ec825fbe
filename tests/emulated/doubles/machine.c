/* The GPUs, their failures, and the controls of tests. */
#include "machine.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_SITES = 32 };

machine the = {.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
static char contexts[MOST_GPUS];
static _Thread_local char *context; /* the current GPU's */
static _Thread_local int64_t blocking_calls;
static emulated_site sites[MOST_SITES];
static atomic_int site_count;

void misuse(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  fputs("emulated GPU: ", stderr);
  vfprintf(stderr, format, arguments);
  fputc('\n', stderr);
  va_end(arguments);
  abort();
}

void *zeroed(size_t bytes) {
  void *memory = calloc(1, bytes);
  if (!memory) misuse("the host is out of memory");
  return memory;
}

static long setting(const char *name, long fallback) {
  const char *text = getenv(name);
  return text ? strtol(text, NULL, 10) : fallback;
}

int gpu_count(void) { return (int)dcp_clamp(setting("DCP_EMULATED_GPUS", 16), 0, MOST_GPUS); }
uint64_t first_seed(void) { return (uint64_t)setting("DCP_EMULATED_SEED", 0); }
int current_gpu(void) { return context ? (int)(context - contexts) : 0; }
void count_blocking_call(void) { blocking_calls++; }

cudaError_t begin_call(void) {
  pthread_mutex_lock(&the.lock);
  if (the.failed) return cudaErrorLaunchFailure;
  return current_gpu() == FAULTY_GPU && ++the.calls == the.faults.failing_call ? cudaErrorUnknown
                                                                               : cudaSuccess;
}

cudaError_t end_call(cudaError_t code) {
  pthread_mutex_unlock(&the.lock);
  return code;
}

const char *cudaGetErrorString(cudaError_t code) {
  if (code == cudaErrorLaunchFailure) return the.failure;
  if (code == cudaErrorMemoryAllocation) return "out of memory";
  return code == cudaErrorUnknown ? "a planted failure" : "no such device";
}

cudaError_t cudaGetDeviceCount(int *count) {
  *count = gpu_count();
  return *count ? cudaSuccess : cudaErrorInsufficientDriver;
}

cudaError_t cudaGetDeviceProperties(struct cudaDeviceProp *properties, int device) {
  *properties = (struct cudaDeviceProp){"emulated on the host", 8, 6, 132};
  return device >= 0 && device < gpu_count() ? cudaSuccess : cudaErrorInvalidDevice;
}

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= gpu_count()) return cudaErrorInvalidDevice;
  context = &contexts[device];
  return cudaSuccess;
}

int cuCtxGetCurrent(void **current) {
  *current = context;
  return 0;
}

int cuCtxSetCurrent(void *current) {
  context = current;
  return 0;
}

static bool same_site(emulated_site a, emulated_site b) {
  return a.line == b.line && a.file && b.file && strcmp(a.file, b.file) == 0;
}

static bool is_listed(emulated_site site) {
  for (int i = 0; i < site_count; i++)
    if (same_site(sites[i], site)) return true;
  return false;
}

bool reach_site(emulated_site site) {
  if (!is_listed(site)) {
    pthread_mutex_lock(&the.lock);
    if (!is_listed(site) && site_count < MOST_SITES) {
      sites[site_count] = site;
      site_count++;
    }
    pthread_mutex_unlock(&the.lock);
  }
  return same_site(site, the.faults.missing);
}

emulated_site emulated_site_at(int index) { return index < site_count ? sites[index] : (emulated_site){0}; }
int64_t emulated_calls(void) { return the.calls; }
int64_t emulated_launches(void) { return the.launches; }
int64_t emulated_blocking_calls(void) { return blocking_calls; }

int64_t emulated_live_objects(void) {
  pthread_mutex_lock(&the.lock);
  for (int gpu = 0; gpu < MOST_GPUS; gpu++) await_gpu(gpu);
  const int64_t count = the.live_objects;
  pthread_mutex_unlock(&the.lock);
  return count;
}

void emulated_plant(emulated_faults faults) {
  emulated_live_objects();
  pthread_mutex_lock(&the.lock);
  the.faults = faults;
  the.failed = false;
  the.calls = the.groups = the.launches = 0;
  pthread_mutex_unlock(&the.lock);
}
