/* Panels of 16-bit rows in shared memory, and their products on the tensor cores.
 *
 * A warp's sums are [16-row strips][8-column strips][4]. Of each 16 by 8, a thread has two neighbouring
 * columns of two rows that are 8 apart. */
#ifndef DCP_BACKEND_CUDA_KERNEL_PANEL_CUH
#define DCP_BACKEND_CUDA_KERNEL_PANEL_CUH

#include "backend/cuda/kernel/array.cuh"

/* Of the thread's first sum, within a strip. */
DEVICE int sum_row() { return lane_index() / 4; }
DEVICE int sum_column() { return lane_index() % 4 * 2; }

/* A row's 16-byte pieces are swizzled by its number, so that eight rows never meet in a bank. */
template <int ROWS, int WIDTH> struct panel {
  static constexpr int ROW_BYTES = 2 * WIDTH, BYTES = ROWS * ROW_BYTES;
  uint32_t base;

  DEVICE uint32_t piece_at(int row, int piece) const {
    return base + row * ROW_BYTES + (piece ^ row % 8) * 16;
  }

  /* As piece_at(first_row + row, first_piece + piece), for a multiple of 8 rows and of 2 pieces. Written so
   * that the lane's part, `row` and `piece`, is worked out once and the rest is constant. */
  DEVICE uint32_t piece_at(int first_row, int first_piece, int row, int piece) const {
    const uint32_t own = row * ROW_BYTES + (piece ^ row % 8) * 16;
    return base + (own ^ first_piece % 8 * 16) + first_row * ROW_BYTES + first_piece / 8 * 128;
  }

  /* Starts to load the first `lanes` rows, of `width` values. All else becomes zero. Lane i is token
   * i >> head_shift, and the rest of i is its head. */
  DEVICE void fetch(const array &from, int lanes, int width, int head_shift = 0) const {
    if (!from.is_aligned(2 * width)) return fetch_slowly(from, lanes, width, head_shift);
    const int own_row = thread_index() / 8, own_piece = thread_index() % 8;
    UNROLL for (int first = 0; first < ROWS; first += DCP_CUDA_THREADS / 8) {
      const int row = first + own_row;
      const char *source = from.at(row >> head_shift, row & ((1 << head_shift) - 1)) + 16 * own_piece;
      UNROLL for (int piece = 0; piece < WIDTH / 8; piece += 8) {
        const bool present = row < lanes && 8 * (piece + own_piece) < width;
        copy_16_bytes(piece_at(first, piece, own_row, own_piece), source + 16 * piece, present);
      }
    }
  }

  DEVICE void fetch_slowly(const array &from, int lanes, int width, int head_shift) const {
    KEEP_LOOP for (int word = thread_index(); word < ROWS * WIDTH / 2; word += DCP_CUDA_THREADS) {
      const int row = word / (WIDTH / 2), column = word % (WIDTH / 2) * 2;
      const auto *source =
          reinterpret_cast<const uint16_t *>(from.at(row >> head_shift, row & ((1 << head_shift) - 1)));
      const uint32_t low = row < lanes && column < width ? load(source + column) : 0;
      const uint32_t high = row < lanes && column + 1 < width ? load(source + column + 1) : 0;
      store_shared(piece_at(row, column / 8) + column % 8 * 2, low | high << 16);
    }
  }
};

template <int M, int N> DEVICE void clear(float (&sums)[M][N][4]) {
  UNROLL for (int i = 0; i < M * N * 4; i++) sums[i / (N * 4)][i / 4 % N][i % 4] = 0;
}

/* S = A B', for this warp's 16 M rows of A. */
template <int TYPE, int M, int ROWS, int WIDTH>
DEVICE void multiply_rows(float (&s)[M][ROWS / 8][4], panel<16 * M * WARPS, WIDTH> a, panel<ROWS, WIDTH> b) {
  const int lane = lane_index();
  clear(s);
  UNROLL for (int piece = 0; piece < WIDTH / 8; piece += 2) {
    uint32_t left[M][4], right[4];
    UNROLL for (int m = 0; m < M; m++)
        load_matrices(left[m], a.piece_at(16 * m, piece, 16 * M * warp_index() + lane % 16, lane / 16));
    UNROLL for (int n = 0; n < ROWS / 8; n += 2) {
      load_matrices(right, b.piece_at(8 * n, piece, lane % 8 + lane / 16 * 8, lane / 8 % 2));
      UNROLL for (int m = 0; m < M; m++) {
        multiply_add<TYPE>(s[m][n], left[m], right[0], right[1]);
        multiply_add<TYPE>(s[m][n + 1], left[m], right[2], right[3]);
      }
    }
  }
}

/* Sums += W B. The weights W are rounded to the type; as sums they already lie where a left operand does. */
template <int TYPE, int M, int ROWS, int WIDTH>
DEVICE void add_weighted(float (&sums)[M][WIDTH / 8][4], const float (&w)[M][ROWS / 8][4],
                         panel<ROWS, WIDTH> b) {
  const int lane = lane_index();
  UNROLL for (int k = 0; k < ROWS / 8; k += 2) {
    uint32_t left[M][4], right[4];
    UNROLL for (int m = 0; m < M; m++) {
      UNROLL for (int i = 0; i < 4; i++) left[m][i] =
          narrow_two<TYPE>(w[m][k + i / 2][i % 2 * 2], w[m][k + i / 2][i % 2 * 2 + 1]);
    }
    UNROLL for (int n = 0; n < WIDTH / 8; n += 2) {
      load_matrices_transposed(right, b.piece_at(8 * k, n, lane % 16, lane / 16));
      UNROLL for (int m = 0; m < M; m++) {
        multiply_add<TYPE>(sums[m][n], left[m], right[0], right[1]);
        multiply_add<TYPE>(sums[m][n + 1], left[m], right[2], right[3]);
      }
    }
  }
}

/* to = old_weight * to + weight * sums, for the thread's columns of one row. `half` picks which of its two.
 */
template <int N>
DEVICE void store_row(float *to, int width, bool fresh, float old_weight, float weight,
                      const float (&sums)[N][4], int half) {
  to += sum_column();
  width -= sum_column();
  UNROLL for (int i = 0; i < 2 * N; i++) {
    const int column = i / 2 * 8 + i % 2;
    if (column < width)
      store(to + column,
            (fresh ? 0 : old_weight * load(to + column)) + weight * sums[i / 2][2 * half + i % 2]);
  }
}

#endif
