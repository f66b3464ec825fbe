#include "fiber.h"

#include "machine.h"
#include <string.h>
#include <sys/mman.h>

enum { STACK_BYTES = 256 << 10, GUARD_BYTES = 64 << 10 };

/* AddressSanitizer must be told of each switch, if the program has it. */
/* NOLINTBEGIN(bugprone-reserved-identifier) */
#pragma GCC visibility push(default)
__attribute__((weak)) void __sanitizer_start_switch_fiber(void **fake_stack, const void *bottom, size_t size);
__attribute__((weak)) void __sanitizer_finish_switch_fiber(void *fake_stack, const void **bottom,
                                                           size_t *size);
#pragma GCC visibility pop
/* NOLINTEND(bugprone-reserved-identifier) */

static _Thread_local fiber *leaving, *entering;

static void arrive(void *fake_stack) {
  const void *bottom;
  if (!__sanitizer_finish_switch_fiber) return;
  __sanitizer_finish_switch_fiber(fake_stack, &bottom, &leaving->stack_bytes);
  leaving->stack = (char *)bottom;
}

static void begin(void) {
  arrive(NULL);
  entering->entry();
}

#ifdef __x86_64__
/* swapcontext makes a system call each time, and is twenty times slower. */
void emulated_switch_stacks(void **save, void *top);
__asm__(".text\n.hidden emulated_switch_stacks\n.globl emulated_switch_stacks\nemulated_switch_stacks:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "ret\n");
#endif

void restart_fiber(fiber *f, void (*entry)(void)) {
  if (!f->stack) {
    char *memory =
        mmap(NULL, GUARD_BYTES + STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED || mprotect(memory, GUARD_BYTES, PROT_NONE) != 0)
      misuse("no memory for a stack");
    *f = (fiber){.stack = memory + GUARD_BYTES, .stack_bytes = STACK_BYTES};
  }
  f->entry = entry;
#ifdef __x86_64__
  /* Six registers, the place to go, and where a call would have left its return address. The stacks start at
   * different offsets, or all would fall into one set of the cache. */
  void (*const frame[8])(void) = {[6] = begin};
  const size_t stagger = (uintptr_t)f / sizeof *f % 64 * 64;
  f->top = memcpy(f->stack + STACK_BYTES - stagger - sizeof frame, frame, sizeof frame);
#else
  getcontext(&f->context);
  f->context.uc_stack = (stack_t){.ss_sp = f->stack, .ss_size = STACK_BYTES};
  makecontext(&f->context, begin, 0);
#endif
}

void switch_fiber(fiber *from, fiber *to) {
  void *fake_stack = NULL;
  leaving = from;
  entering = to;
  if (__sanitizer_start_switch_fiber) __sanitizer_start_switch_fiber(&fake_stack, to->stack, to->stack_bytes);
#ifdef __x86_64__
  emulated_switch_stacks(&from->top, to->top);
#else
  swapcontext(&from->context, &to->context);
#endif
  arrive(fake_stack);
}
