/* The CPU back end's table, and the memory behind it. */
#include "backend/cpu/cpu.h"

#include <stdlib.h>
#include <sys/mman.h>

enum { ALIGNMENT = 64, HUGE_PAGE = 2 << 20 };

static void release(void *self, void *prepared) {
  (void)self;
  if (prepared) dcp_arena_clear(&((dcp_cpu_prepared *)prepared)->arena);
  free(prepared);
}

static dcp_status take_memory(const dcp_cpu *cpu, const dcp_operator *op, const dcp_program *programs,
                              dcp_cpu_prepared *p) {
  const dcp_attention_kernels *k = &p->kernels->attention;
  /* A reduction has a row of sums, and two numbers for each head. */
  int64_t bytes = op->heads * (dcp_max(op->head_dim, op->value_dim) + 2) * (int64_t)sizeof(float);
  int64_t items = 0, tiles = 0;
  for (int pass = 0; pass < 2; pass++) {
    const dcp_program *program = &programs[pass];
    int64_t lanes = 0;
    for (int64_t i = 0; i < program->block_count; i++)
      lanes = dcp_max(lanes, (int64_t)program->blocks[i].rows * (op->heads / op->kv_heads));
    lanes = dcp_min(lanes, dcp_max(k->chunk_lanes[pass], op->heads));
    bytes = dcp_max(bytes, k->scratch_bytes(pass, op->head_dim, op->value_dim, (int32_t)lanes));
    for (int64_t i = 0; i < program->instruction_count; i++) {
      const dcp_instruction *in = &program->instructions[i];
      if (in->opcode != DCP_OP_ATTENTION) continue;
      items = dcp_max(items, dcp_cpu_list_items(p->kernels, op, program, pass, in, NULL));
      tiles = dcp_max(tiles, in->count);
    }
  }
  DCP_TRY(DCP_NEW(&p->arena, p->items, items));
  DCP_TRY(DCP_NEW(&p->arena, p->threads, cpu->threads));
  for (dcp_cpu_thread *t = p->threads; t < p->threads + cpu->threads; t++) {
    char *scratch;
    DCP_TRY(DCP_NEW(&p->arena, scratch, bytes + ALIGNMENT));
    t->scratch = (float *)(void *)(scratch + -(uintptr_t)scratch % ALIGNMENT);
    DCP_TRY(DCP_NEW(&p->arena, t->slices, tiles));
    DCP_TRY(DCP_NEW(&p->arena, t->elders, cpu->threads + 1));
  }
  return DCP_OK;
}

static dcp_status prepare(void *self, const dcp_operator *op, const dcp_program *programs, void **prepared,
                          dcp_error *error) {
  const dcp_cpu *cpu = self;
  dcp_cpu_prepared *p = calloc(1, sizeof *p);
  if (!p) return dcp_finish(DCP_ERR_MEMORY, error);
  p->kernels = dcp_isa_kernels(&cpu->isa, op->dtype);
  const dcp_status status = take_memory(cpu, op, programs, p);
  if (status == DCP_OK)
    *prepared = p;
  else
    release(self, p);
  return dcp_finish(status, error);
}

/* Touches the memory, so that the first pass does not pay for its pages. */
static dcp_status allocate(void *self, int64_t bytes, void **memory, dcp_error *error) {
  (void)self;
  const int64_t alignment = bytes >= 2 * (int64_t)HUGE_PAGE ? HUGE_PAGE : ALIGNMENT;
  const size_t size = (size_t)dcp_round_up(dcp_max(bytes, 1), alignment);
  *memory = aligned_alloc((size_t)alignment, size);
  if (!*memory) return DCP_FAIL(error, DCP_ERR_MEMORY, "out of memory for %" PRId64 " bytes", bytes);
#ifdef MADV_HUGEPAGE
  if (alignment == HUGE_PAGE) madvise(*memory, size, MADV_HUGEPAGE);
#endif
  memset(*memory, 0, size);
  return DCP_OK;
}

static void deallocate(void *self, void *memory) {
  (void)self;
  free(memory);
}

static void destroy(void *self) {
  dcp_pool_destroy(((dcp_cpu *)self)->pool);
  free(self);
}

dcp_status dcp_backend_cpu_create(int32_t threads, const char *name, dcp_backend **backend,
                                  dcp_error *error) {
  dcp_isa isa;
  if (!backend) return DCP_FAIL(error, DCP_ERR_ARGUMENT, "the place for the back end is NULL");
  if (threads < 1 || threads > DCP_MAX_THREADS)
    return DCP_FAIL(error, DCP_ERR_ARGUMENT, "threads (%d) must be from 1 to %d", threads, DCP_MAX_THREADS);
  DCP_TRY(dcp_isa_choose(name, &isa, error));
  dcp_cpu *cpu = calloc(1, sizeof *cpu);
  if (!cpu) return dcp_finish(DCP_ERR_MEMORY, error);
  *cpu = (dcp_cpu){.table = {sizeof cpu->table, cpu, "cpu", prepare, release, allocate, deallocate,
                             dcp_cpu_attention, dcp_cpu_reduce, dcp_cpu_copy, destroy},
                   .isa = isa,
                   .threads = threads};
  const dcp_status status = threads > 1 ? dcp_pool_create(threads, &cpu->pool, error) : DCP_OK;
  if (status == DCP_OK)
    *backend = &cpu->table;
  else
    destroy(cpu);
  return dcp_finish(status, error);
}
