/* What tests can ask of the emulated GPUs, and what a kernel's threads can.
 *
 * A kernel that breaks a rule fails as on a GPU: every later call returns an error, whose text says what it
 * did. A host call that breaks one ends the program. DCP_EMULATED_GPUS (16) and DCP_EMULATED_SEED (0) in the
 * environment set the number of GPUs and the orders in which streams, blocks, warps and lanes run. */
#ifndef DCP_EMULATED_EMULATED_H
#define DCP_EMULATED_EMULATED_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* ---- For tests ---- */

/* A barrier or a wait for copies, by its place in the kernels' source. */
typedef struct emulated_site {
  const char *file;
  int line;
} emulated_site;

/* Each makes the doubles act as if the product had that fault, or the machine that failure. Zero is none. */
typedef struct emulated_faults {
  emulated_site missing;          /* this barrier or wait does nothing */
  bool transfers_do_not_wait;     /* a stream of high priority ignores events */
  bool kernels_do_not_wait;       /* the default stream ignores events */
  bool others_do_not_wait;        /* all other streams do */
  bool events_seem_done;          /* asking about an event says that it has happened */
  bool swapped_sends;             /* a group's first two sends change buffers */
  int64_t failing_call;           /* this call fails, counted from 1 among those for GPU 1 */
  int64_t broken_link, dead_link; /* this group of GPU 1 ends in an error, or never ends */
} emulated_faults;

/* Also forgets an earlier failure, and counts calls afresh. Nothing may be running. */
void emulated_plant(emulated_faults faults);
/* The sites that kernels have reached, for index 0, 1, ... and then one without a file. */
emulated_site emulated_site_at(int index);
int64_t emulated_calls(void);
int64_t emulated_launches(void);
/* Of this thread: calls that allocate, free or wait for a GPU. */
int64_t emulated_blocking_calls(void);
/* Allocations, streams, events and communicators, once all GPUs are idle. */
int64_t emulated_live_objects(void);

/* ---- For kernels: see primitives.cuh ---- */

int emulated_thread_index(void);
int emulated_block_index(void);
void emulated_barrier(emulated_site site);
float emulated_exchange(float mine, int lane_bits);
/* Where device memory really is. */
void *emulated_reach(const void *address, size_t bytes, size_t alignment);
uint32_t emulated_shared_base(void);
uint32_t emulated_load_shared(uint32_t from);
void emulated_store_shared(uint32_t to, uint32_t word);
void emulated_copy(uint32_t to, const void *from, uint32_t bytes, bool present);
void emulated_await_copies(emulated_site site);
void emulated_load_matrices(uint32_t to[4], uint32_t row, bool transposed);
void emulated_multiply_add(int type, float c[4], const uint32_t a[4], uint32_t b0, uint32_t b1);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
