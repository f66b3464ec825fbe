/* Which value of a matrix a lane holds, as the PTX manual has it for mma.m16n8k16 and ldmatrix. Values are
 * counted through the lane's registers, low half first. A test compares these with CuTe's layouts. */
#ifndef DCP_EMULATED_FRAGMENTS_H
#define DCP_EMULATED_FRAGMENTS_H

typedef struct cell {
  int row, column;
} cell;

static inline cell cell_at(int row, int column) {
  const cell made = {row, column};
  return made;
}

/* Of A, [m][k]. */
static inline cell left_cell(int lane, int value) {
  return cell_at(lane / 4 + value / 2 % 2 * 8, lane % 4 * 2 + value % 2 + value / 4 * 8);
}

/* Of B, [k][n]. */
static inline cell right_cell(int lane, int value) {
  return cell_at(lane % 4 * 2 + value % 2 + value / 2 * 8, lane / 4);
}

/* Of C, [m][n]. */
static inline cell sum_cell(int lane, int value) {
  return cell_at(lane / 4 + value / 2 * 8, lane % 4 * 2 + value % 2);
}

/* Of ldmatrix. The row is the lane that gave its address. */
static inline cell loaded_cell(int lane, int value, int transposed) {
  const int major = lane / 4, minor = lane % 4 * 2 + value % 2;
  return cell_at(value / 2 * 8 + (transposed ? minor : major), transposed ? major : minor);
}

#endif
