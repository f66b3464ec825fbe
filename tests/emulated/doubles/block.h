/* The thread block that this GPU is running. */
#ifndef DCP_EMULATED_BLOCK_H
#define DCP_EMULATED_BLOCK_H

#include "fiber.h"
#include "machine.h"

enum { LANES = 32, SHARED_BASE = 1024, SHARED_WORDS = MOST_SHARED_BYTES / 4, MOST_COPIES = 256 };

typedef struct thread thread;
/* What a warp does together, once all its lanes have asked for it. */
typedef void (*collective)(thread *lanes);

struct thread {
  fiber fiber;
  enum { RUNNING, IN_COLLECTIVE, AT_BARRIER, ENDED } state;
  int index;
  collective wanted;
  /* Its operands. */
  int option;
  const uint32_t *a;
  uint32_t b[2];
  void *result;
  /* The words that its copies have yet to deliver. */
  struct copy {
    uint32_t word, words, data[4];
  } copies[MOST_COPIES];
  int copy_count;
};

/* Who last used a word of shared memory. An epoch is the time between two barriers. */
typedef struct history {
  uint32_t written_in, read_in;
  uint8_t writer, reader;
  bool awaited;
} history;

typedef struct block {
  const kernel_launch *launch;
  int gpu, index;
  thread threads[DCP_CUDA_THREADS], *current;
  thread *lanes; /* of the warp that runs, which take turns from the first one by the stride */
  unsigned turn, first_lane, lane_stride;
  fiber scheduler;
  uint32_t epoch, first_epoch, shared[SHARED_WORDS];
  history histories[SHARED_WORDS];
  bool broken;
  char *why;
} block;

extern _Thread_local block *running;

/* Notes that the kernel broke a rule. Its threads go on to their ends, with zeros for what they cannot have.
 */
void break_rule(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Returns when the current thread's warp has done it. */
void join_warp(collective wanted);

/* shared.c: `words` words that the current thread, or else its whole warp, may read now. */
const uint32_t *read_shared(uint32_t address, uint32_t words, bool by_warp);

#endif
