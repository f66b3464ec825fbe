/* Stacks that take turns on one thread. */
#ifndef DCP_EMULATED_FIBER_H
#define DCP_EMULATED_FIBER_H

#include <stddef.h>
#include <ucontext.h>

/* Zero is the thread's own stack. */
typedef struct fiber {
  char *stack;
  size_t stack_bytes;
  void (*entry)(void);
#ifdef __x86_64__
  void *top;
#else
  ucontext_t context;
#endif
} fiber;

/* `entry` must never return. Whatever the fiber was doing is dropped. */
void restart_fiber(fiber *f, void (*entry)(void));
void switch_fiber(fiber *from, fiber *to);

#endif
