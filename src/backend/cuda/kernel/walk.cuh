/* What both passes share: an item's walk through its visits, the mask, and the choice of a kernel's shape. */
#ifndef DCP_BACKEND_CUDA_KERNEL_WALK_CUH
#define DCP_BACKEND_CUDA_KERNEL_WALK_CUH

#include "backend/cuda/kernel/panel.cuh"

constexpr float LOG2_E = 1.44269504F;

/* ROWS rows of one head of the other side. */
template <int ROWS> struct step {
  int visit, head, row;

  static DEVICE step first_of(const dcp_cuda_launch &l, const dcp_cuda_item &item, int visit) {
    step s = {visit, 0, 0};
    if (s.is_in(item)) s.row = load(&l.visits[visit].other0);
    return s;
  }

  DEVICE bool is_in(const dcp_cuda_item &item) const { return visit < item.first_visit + item.visits; }

  DEVICE step next(const dcp_cuda_launch &l, const dcp_cuda_item &item) const {
    const dcp_cuda_visit v = load(l.visits + visit);
    if (row + ROWS < v.other1) return {visit, head, row + ROWS};
    return head + 1 < v.heads ? step{visit, head + 1, v.other0} : first_of(l, item, visit + 1);
  }

  DEVICE int rows(const dcp_cuda_launch &l) const { return load(&l.visits[visit].other1) - row; }

  DEVICE array input(const dcp_cuda_launch &l, int field, int width) const {
    const dcp_cuda_visit v = load(l.visits + visit);
    return resolve(l, &l.blocks[v.block].in[field], width, row, v.head + head);
  }

  DEVICE array output(const dcp_cuda_launch &l, int field, int width) const {
    const dcp_cuda_visit v = load(l.visits + visit);
    return resolve(l, &l.blocks[v.block].out[field], width, row, v.head + head);
  }

  template <int WIDTH>
  DEVICE void fetch(const dcp_cuda_launch &l, int field, int width, panel<ROWS, WIDTH> to) const {
    to.fetch(input(l, field, width), rows(l), width);
  }
};

/* One of the thread's lanes of an item: row `half` of its two in strip `m`. */
struct own_lane {
  int row, head; /* from the item's first */
  bool exists;

  template <int M> static DEVICE own_lane of(const dcp_cuda_item &item, int m, int half) {
    const int lane = 16 * (M * warp_index() + m) + 8 * half + sum_row();
    const int row = lane >> item.head_shift;
    return {row, lane & ((1 << item.head_shift) - 1), row < item.rows};
  }
};

template <int LANES, int WIDTH>
DEVICE void fetch_own(const dcp_cuda_launch &l, const dcp_cuda_item &item, int field, int width,
                      panel<LANES, WIDTH> to) {
  to.fetch(resolve(l, &l.blocks[item.entry].in[field], width, item.row, item.head),
           item.rows << item.head_shift, width, item.head_shift);
}

/* Gives `hidden` to the pairs outside the visit. Only a step that an edge crosses does any work.
 * Lanes past the item's rows may keep their scores, unless `all_lanes` are summed. */
template <int M, int ROWS>
DEVICE void mask(const dcp_cuda_launch &l, const dcp_cuda_item &item, step<ROWS> s,
                 float (&scores)[M][ROWS / 8][4], float hidden, bool all_lanes = false) {
  const dcp_cuda_visit v = load(l.visits + s.visit);
  const int last = item.row + (all_lanes ? 16 * M * WARPS : item.rows) - 1;
  if (v.own0 <= item.row && last < v.own1 && s.row + ROWS <= v.other1 && s.row - last >= v.lo &&
      s.row + ROWS - 1 - item.row <= v.hi)
    return;
  UNROLL for (int r = 0; r < 2 * M; r++) {
    const int own = item.row + own_lane::of<M>(item, r / 2, r % 2).row, first = s.row + sum_column();
    const int start = own + v.lo - first;
    const int end = own >= v.own0 && own < v.own1 ? smaller(own + v.hi + 1, v.other1) - first : 0;
    UNROLL for (int i = 0; i < ROWS / 4; i++) {
      const int column = i / 2 * 8 + i % 2;
      if (column < start || column >= end) scores[r / 2][i / 2][r % 2 * 2 + i % 2] = hidden;
    }
  }
}

/* `Shape` is a template of the type and the two padded dimensions, with a function `describe`. */
template <template <int, int, int> class Shape, int TYPE>
dcp_cuda_kernel choose_shape(const dcp_operator *op) {
  if (op->head_dim <= 64 && op->value_dim <= 64) return Shape<TYPE, 64, 64>::describe();
  if (op->head_dim <= 128 && op->value_dim <= 128) return Shape<TYPE, 128, 128>::describe();
  if (op->head_dim <= 192 && op->value_dim <= 128) return Shape<TYPE, 192, 128>::describe();
  return Shape<TYPE, 256, 256>::describe();
}

template <template <int, int, int> class Shape> dcp_cuda_kernel choose_kernel(const dcp_operator *op) {
  return op->dtype == DCP_BF16 ? choose_shape<Shape, DCP_BF16>(op) : choose_shape<Shape, DCP_FP16>(op);
}

#endif
