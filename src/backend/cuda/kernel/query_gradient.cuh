/* The fused backward's fifth product: a step's share of dQ, from all keys of the item.
 *
 * A warp has dS' for its own 16 keys only, so dS' goes through shared memory. Then each warp computes a
 * quarter of the rows of dQ' = K' dS'. In that form a warp's atomic additions fill whole sectors of 32 bytes.
 */
#ifndef DCP_BACKEND_CUDA_KERNEL_QUERY_GRADIENT_CUH
#define DCP_BACKEND_CUDA_KERNEL_QUERY_GRADIENT_CUH

#include "backend/cuda/kernel/walk.cuh"

template <int TYPE, int D, int ROWS> struct query_gradient {
  static constexpr int KEYS = 16 * WARPS, BYTES = 2 * KEYS * ROWS, STRIPS = D / (16 * WARPS);
  /* As many strips of 16 dimensions at once as fit in the registers that S and dP have left. */
  static constexpr int M = STRIPS * ROWS <= 64 ? STRIPS : 1;
  uint32_t base; /* of dS', as [KEYS / 8][ROWS / 8] matrices of 8 by 8 */

  DEVICE uint32_t matrix_at(int row, int column) const { return base + (row * (ROWS / 8) + column) * 128; }

  DEVICE void put(const float (&ds)[1][ROWS / 8][4]) const {
    const uint32_t own = matrix_at(2 * warp_index(), 0) + 4 * lane_index() - base;
    UNROLL for (int i = 0; i < ROWS / 4; i++) {
      const float(&four)[4] = ds[0][i / 2];
      store_shared(own + matrix_at(i % 2, i / 2), narrow_two<TYPE>(four[i % 2 * 2], four[i % 2 * 2 + 1]));
    }
  }

  /* For the dimensions from `first` on. */
  DEVICE void multiply(float (&sums)[M][ROWS / 8][4], panel<KEYS, D> keys, int first) const {
    const int lane = lane_index();
    const uint32_t own = matrix_at(lane / 8 % 2, lane / 16) + lane % 8 * 16 - base;
    clear(sums);
    UNROLL for (int key = 0; key < KEYS; key += 16) {
      uint32_t left[M][4], right[4];
      UNROLL for (int m = 0; m < M; m++) load_matrices_transposed(
          left[m], keys.piece_at(lane % 8 + lane / 16 * 8, first / 8 + 2 * m + lane / 8 % 2) + key * 2 * D);
      UNROLL for (int n = 0; n < ROWS / 8; n += 2) {
        load_matrices_transposed(right, own + matrix_at(key / 8, n));
        UNROLL for (int m = 0; m < M; m++) {
          multiply_add<TYPE>(sums[m][n], left[m], right[0], right[1]);
          multiply_add<TYPE>(sums[m][n + 1], left[m], right[2], right[3]);
        }
      }
    }
  }

  /* A test of the bounds costs more than the addition, so a WHOLE step has none. */
  template <bool WHOLE>
  static DEVICE void add(const dcp_cuda_launch &l, const array &dq, int rows, int first,
                         const float (&sums)[M][ROWS / 8][4]) {
    UNROLL for (int i = 0; i < ROWS / 4; i++) {
      const int row = i / 2 * 8 + i % 2;
      float *const to = dq.floats(sum_column(), 0) + first + sum_row() + row * (dq.row_bytes >> 2);
      UNROLL for (int j = 0; j < 2 * M; j++) {
        if (WHOLE || (row + sum_column() < rows && first + sum_row() + 8 * j < l.head_dim))
          add_atomically(to + 8 * j, l.scale * sums[j / 2][i / 2][j % 2 * 2 + i % 2]);
      }
    }
  }

  /* After a barrier since all warps' `put`. */
  DEVICE void add_to_queries(const dcp_cuda_launch &l, step<ROWS> s, panel<KEYS, D> keys) const {
    KEEP_LOOP for (int strip = 0; strip < STRIPS; strip += M) {
      float sums[M][ROWS / 8][4];
      const int first = 16 * (STRIPS * warp_index() + strip);
      multiply(sums, keys, first);
      const array dq = s.output(l, 0, l.head_dim);
      const int rows = s.rows(l);
      if (rows >= ROWS && first + 16 * M <= l.head_dim)
        add<true>(l, dq, rows, first, sums);
      else
        add<false>(l, dq, rows, first, sums);
    }
  }
};

#endif
