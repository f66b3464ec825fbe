/* The instructions that a warp does together. */
#include "block.h"
#include "core/half.h"
#include "fragments.h"

static void ask(collective wanted, int option, void *result, const uint32_t *a, uint32_t b0, uint32_t b1) {
  thread *t = running->current;
  t->option = option;
  t->result = result;
  t->a = a;
  t->b[0] = b0;
  t->b[1] = b1;
  join_warp(wanted);
}

static void exchange(thread lanes[LANES]) {
  for (int i = 0; i < LANES; i++) *(float *)lanes[i].result = dcp_float_of(lanes[i ^ lanes->option].b[0]);
}

float emulated_exchange(float mine, int lane_bits) {
  float theirs = 0;
  ask(exchange, lane_bits, &theirs, NULL, dcp_bits_of(mine), 0);
  return theirs;
}

/* A conflict of banks would only be slow on a GPU. Here it is an error, since no clock could show it. */
static void load_matrices(thread lanes[LANES]) {
  uint16_t rows[LANES][8];
  for (unsigned i = 0, banks = 0; i < LANES; i++) {
    memcpy(rows[i], read_shared(lanes[i].b[0], 4, true), sizeof rows[i]);
    banks = (i % 8 ? banks : 0) | 1U << lanes[i].b[0] / 16 % 8;
    if (i % 8 == 7 && banks != 0xff) break_rule("the rows of a matrix meet in a bank of shared memory");
  }
  const int transposed = lanes->option;
  for (int i = 0; i < LANES; i++) {
    uint16_t values[8];
#pragma GCC unroll 8
    for (int v = 0; v < 8; v++)
      values[v] = rows[loaded_cell(i, v, transposed).row][loaded_cell(i, v, transposed).column];
    memcpy(lanes[i].result, values, sizeof values);
  }
}

void emulated_load_matrices(uint32_t to[4], uint32_t row, bool transposed) {
  ask(load_matrices, transposed, to, NULL, row, 0);
}

static float widened[2][1 << 16]; /* bf16, fp16 */

__attribute__((constructor)) static void widen_all(void) {
  for (uint32_t bits = 0; bits < 1 << 16; bits++) {
    widened[0][bits] = dcp_widen_bf16((uint16_t)bits);
    widened[1][bits] = dcp_widen_fp16((uint16_t)bits);
  }
}

static void multiply_add(thread lanes[LANES]) {
  typedef float row __attribute__((vector_size(32)));
  const float *wide = widened[lanes->option == DCP_FP16];
  float a[16][16], b[16][8], c[16][8];
#pragma GCC unroll 32
  for (int i = 0; i < LANES; i++) {
    uint16_t left[8], right[4];
    memcpy(left, lanes[i].a, sizeof left);
    memcpy(right, lanes[i].b, sizeof right);
    for (int v = 0; v < 8; v++) a[left_cell(i, v).row][left_cell(i, v).column] = wide[left[v]];
    for (int v = 0; v < 4; v++) b[right_cell(i, v).row][right_cell(i, v).column] = wide[right[v]];
  }
  for (int m = 0; m < 16; m++) {
    row sum = {0}, factor;
    for (int k = 0; k < 16; k++) sum += a[m][k] * *(const row *)memcpy(&factor, b[k], sizeof factor);
    memcpy(c[m], &sum, sizeof sum);
  }
  for (int i = 0; i < LANES; i++)
    for (int v = 0; v < 4; v++) ((float *)lanes[i].result)[v] += c[sum_cell(i, v).row][sum_cell(i, v).column];
}

void emulated_multiply_add(int type, float c[4], const uint32_t a[4], uint32_t b0, uint32_t b1) {
  ask(multiply_add, type, c, a, b0, b1);
}
