/* Runs a kernel, with a fiber for each thread. Blocks, warps and lanes take their turns in a drawn order. */
#include "block.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum { WARPS = DCP_CUDA_THREADS / LANES };

_Thread_local block *running;
static block *blocks[MOST_GPUS];

void break_rule(const char *format, ...) {
  if (running->broken) return;
  running->broken = true;
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(running->why, sizeof the.failure, format, arguments);
  va_end(arguments);
}

/* The fiber of the warp's next lane that can run, or else the scheduler's. */
static fiber *next_fiber(block *b) {
  while (b->turn < LANES) {
    b->current = &b->lanes[(b->first_lane + b->turn++ * b->lane_stride) % LANES];
    if (b->current->state == RUNNING) return &b->current->fiber;
  }
  return &b->scheduler;
}

/* Straight to the next lane: it stopped at the same place, so the CPU predicts its returns. */
static void pause_as(int state) {
  thread *self = running->current;
  self->state = state;
  switch_fiber(&self->fiber, next_fiber(running));
}

int emulated_thread_index(void) { return running->current->index; }
int emulated_block_index(void) { return running->index; }

void emulated_barrier(emulated_site site) {
  running->current->option = site.line;
  if (!reach_site(site)) pause_as(AT_BARRIER);
}

void join_warp(collective wanted) {
  running->current->wanted = wanted;
  pause_as(IN_COLLECTIVE);
}

void *emulated_reach(const void *address, size_t bytes, size_t alignment) {
  static _Thread_local char nothing[256];
  void *real = reach_memory(running->gpu, address, bytes);
  if (real && ((uintptr_t)address & (alignment - 1)) == 0) return real;
  break_rule("a kernel used %zu bytes at %p, which are %s", bytes, address,
             real ? "not aligned" : "not its GPU's");
  return memset(nothing, 0, sizeof nothing);
}

static void thread_entry(void) {
  running->launch->function(running->launch->argument);
  if (running->current->copy_count > 0) break_rule("a thread ended with copies in flight");
  pause_as(ENDED);
}

/* Runs each lane until it stops. False if the warp can then go no further by itself. */
static bool advance_warp(block *b, thread *lanes, uint64_t order) {
  int joined = 0;
  bool alike = true;
  b->lanes = lanes;
  b->turn = 0;
  b->first_lane = order % LANES;
  b->lane_stride = order / LANES % LANES | 1;
  fiber *first = next_fiber(b);
  if (first != &b->scheduler) switch_fiber(&b->scheduler, first);
  for (const thread *t = lanes; t < lanes + LANES; t++) {
    joined += t->state == IN_COLLECTIVE;
    alike &= t->wanted == lanes->wanted && t->option == lanes->option;
  }
  if (joined == 0) return false;
  if (joined == LANES && alike)
    lanes->wanted(lanes);
  else
    break_rule("the lanes of a warp part ways at an instruction that needs them all");
  for (int i = 0; i < LANES; i++)
    if (lanes[i].state == IN_COLLECTIVE) lanes[i].state = RUNNING;
  return true;
}

/* False if all threads have ended. */
static bool pass_barrier(block *b) {
  int waiting = 0;
  bool alike = true;
  for (thread *t = b->threads; t < b->threads + DCP_CUDA_THREADS; t++) {
    if (t->state != AT_BARRIER) continue;
    alike &= t->option == b->threads->option;
    t->state = RUNNING;
    waiting++;
  }
  if (waiting > 0 && (waiting < DCP_CUDA_THREADS || !alike)) break_rule("not all threads reach a barrier");
  b->epoch++;
  return waiting > 0;
}

static void run_block(block *b, dcp_random *random) {
  b->first_epoch = ++b->epoch;
  for (int i = 0; i < DCP_CUDA_THREADS; i++) {
    thread *t = &b->threads[i];
    restart_fiber(&t->fiber, thread_entry);
    t->state = RUNNING;
    t->index = i;
    t->copy_count = 0;
  }
  do {
    /* A warp runs either up to the barrier, or for one instruction at a time. */
    const bool mingled = dcp_random_below(random, 4) == 0;
    for (unsigned able = (1 << WARPS) - 1; able;) {
      const uint64_t order = dcp_random_bits(random), warp = order >> 32 & (WARPS - 1);
      bool goes_on = able >> warp & 1;
      while (goes_on && (goes_on = advance_warp(b, b->threads + warp * LANES, order)) && !mingled) continue;
      if (!goes_on) able &= ~(1U << warp);
    }
  } while (pass_barrier(b));
}

bool run_kernel(const kernel_launch *launch, int gpu, dcp_random *random, char why[512]) {
  if (!blocks[gpu]) blocks[gpu] = zeroed(sizeof(block));
  block *b = running = blocks[gpu];
  if (b->broken) memset(b->histories, 0, sizeof b->histories);
  b->launch = launch;
  b->gpu = gpu;
  b->broken = false;
  b->why = why;
  /* Steps of a prime that is larger than the count visit every block once. */
  static const uint64_t PRIMES[] = {2147483659U, 3000000019U, 4294967291U};
  const uint64_t first = dcp_random_bits(random) >> 32, stride = PRIMES[first % 3];
  for (uint64_t i = 0; i < launch->blocks && !b->broken; i++) {
    b->index = (int)((first + i * stride) % launch->blocks);
    run_block(b, random);
  }
  return !b->broken;
}
