/* Backward attention. Items of queries sum dQ, and items of keys sum dK and dV, in the same launch:
 *
 *   queries   S  = Q K',  dP  = dO V',  dQ += dS K
 *   keys      S' = K Q',  dP' = V dO',  dK += dS' Q,  dV += P' dO
 *
 * So both keep two panels of their own and stream two of the other side, through two buffers. S and dP are
 * computed twice, which is the price of a fixed order of sums without any block waiting for another.
 *
 * The FUSED form has no items of queries. Those of keys also add dS K to dQ, atomically and in no fixed
 * order, which makes five products in place of seven. */
#ifndef DCP_BACKEND_CUDA_KERNEL_BACKWARD_CUH
#define DCP_BACKEND_CUDA_KERNEL_BACKWARD_CUH

#include "backend/cuda/kernel/query_gradient.cuh"

enum { LSE_FIELD = 2, DELTA_FIELD = 3 };

template <int TYPE, int D, int DV, bool FUSED> struct backward {
  static constexpr int LANES = 16 * WARPS, ROWS = D <= 64 ? 64 : D <= 192 ? 32 : 16;
  static constexpr bool DV_APART = D + DV > 320; /* dV has items of its own */
  using scores = float[1][ROWS / 8][4];
  using shared_dq = query_gradient<TYPE, D, ROWS>;

  /* Q and dO with their LSE and delta, or K and V. */
  struct buffer {
    static constexpr int BYTES = panel<ROWS, D>::BYTES + panel<ROWS, DV>::BYTES + 8 * ROWS;
    panel<ROWS, D> first;
    panel<ROWS, DV> second;
    uint32_t stats; /* [2][ROWS] */
  };
  static constexpr int OWN_BYTES = panel<LANES, D>::BYTES + panel<LANES, DV>::BYTES,
                       BYTES = OWN_BYTES + 2 * buffer::BYTES;

  static DEVICE buffer buffer_at(int index) {
    const uint32_t first = shared_base() + OWN_BYTES + index * buffer::BYTES;
    const uint32_t second = first + panel<ROWS, D>::BYTES;
    return {{first}, {second}, second + panel<ROWS, DV>::BYTES};
  }

  template <bool OF_KEYS> static DEVICE void fetch(const dcp_cuda_launch &l, step<ROWS> s, buffer to) {
    s.fetch(l, 0, l.head_dim, to.first);
    s.fetch(l, 1, l.value_dim, to.second);
    if (!OF_KEYS || thread_index() >= 2 * ROWS) return;
    const array from = s.input(l, LSE_FIELD + thread_index() / ROWS, 1);
    const int row = thread_index() % ROWS;
    const bool present = row < s.rows(l);
    copy_4_bytes(to.stats + 4 * thread_index(), from.at(present ? row : 0, 0), present);
  }

  /* The LSE or the delta of the query of a thread's pair `i`. */
  template <bool OF_KEYS>
  static DEVICE float stat_of(int field, int i, const float (&own_stats)[2][2], buffer other) {
    if (!OF_KEYS) return own_stats[field - LSE_FIELD][i % 4 / 2];
    return load_shared(other.stats + 4 * ((field - LSE_FIELD) * ROWS + i / 4 * 8 + sum_column() + i % 2));
  }

  /* Turns S into P, and dP into dS over P. The score is rounded as it was for the LSE before that is taken
   * off, so that huge scores still cancel. */
  template <bool OF_KEYS, bool WITH_SLOPES>
  static DEVICE void differentiate(const dcp_cuda_launch &l, scores &s, scores &dp,
                                   const float (&own_stats)[2][2], buffer other) {
    if constexpr (WITH_SLOPES) {
      UNROLL for (int i = 0; i < ROWS / 2; i++) dp[0][i / 4][i % 4] -=
          stat_of<OF_KEYS>(DELTA_FIELD, i, own_stats, other);
    }
    if (l.softcap != 0) {
      const float factor = l.scale / l.softcap;
      UNROLL for (int i = 0; i < ROWS / 2; i++) {
        const float t = s[0][i / 4][i % 4] = tanhf(rounded_product(s[0][i / 4][i % 4], factor));
        if constexpr (WITH_SLOPES) dp[0][i / 4][i % 4] *= (1 - t) * (1 + t);
      }
    }
    const float scale = l.softcap != 0 ? l.softcap : l.scale;
    UNROLL for (int i = 0; i < ROWS / 2; i++) {
      float &score = s[0][i / 4][i % 4];
      const float lse = stat_of<OF_KEYS>(LSE_FIELD, i, own_stats, other);
      score = power_of_two(fminf(rounded_product(score, scale) - lse, 0) * LOG2_E);
    }
  }

  static DEVICE void load_own_stats(const dcp_cuda_launch &l, const dcp_cuda_item &item,
                                    float (&own_stats)[2][2]) {
    UNROLL for (int i = 0; i < 4; i++) {
      const own_lane lane = own_lane::of<1>(item, 0, i % 2);
      const array from = resolve(l, &l.blocks[item.entry].in[LSE_FIELD + i / 2], 1, item.row, item.head);
      if (lane.exists) own_stats[i / 2][i % 2] = load(from.floats(lane.row, lane.head));
    }
  }

  template <int N>
  static DEVICE void finish(const dcp_cuda_launch &l, const dcp_cuda_item &item, int field, int width,
                            float weight, const float (&sums)[1][N][4]) {
    const dcp_block *block = l.blocks + item.entry;
    const bool fresh = load(&block->fresh) != 0;
    const array out = resolve(l, &block->out[field], width, item.row, item.head);
    UNROLL for (int half = 0; half < 2; half++) {
      const own_lane lane = own_lane::of<1>(item, 0, half);
      if (lane.exists) store_row(out.floats(lane.row, lane.head), width, fresh, 1, weight, sums[0], half);
    }
  }

  /* The first sums are dQ or dK, and the second are dV. */
  template <bool OF_KEYS, bool FIRST, bool SECOND>
  static DEVICE void sum(const dcp_cuda_launch &l, const dcp_cuda_item &item) {
    const panel<LANES, D> own_first = {shared_base()};
    const panel<LANES, DV> own_second = {own_first.base + panel<LANES, D>::BYTES};
    float first[1][D / 8][4], second[1][DV / 8][4], own_stats[2][2] = {};
    clear(first);
    clear(second);
    step<ROWS> now = step<ROWS>::first_of(l, item, item.first_visit);
    if (now.is_in(item)) {
      fetch_own(l, item, 0, l.head_dim, own_first);
      if (FIRST) fetch_own(l, item, 1, l.value_dim, own_second);
      fetch<OF_KEYS>(l, now, buffer_at(0));
      if (!OF_KEYS) load_own_stats(l, item, own_stats);
    }
    for (int turn = 0; now.is_in(item); turn ^= 1) {
      const step<ROWS> next = now.next(l, own_item(l));
      const buffer other = buffer_at(turn);
      scores s, dp;
      await_copies();
      barrier();
      if (next.is_in(item)) fetch<OF_KEYS>(l, next, buffer_at(turn ^ 1));
      multiply_rows<TYPE>(s, own_first, other.first);
      if constexpr (FIRST) multiply_rows<TYPE>(dp, own_second, other.second);
      differentiate<OF_KEYS, FIRST>(l, s, dp, own_stats, other);
      mask(l, own_item(l), now, s, 0, FUSED);
      if constexpr (SECOND) add_weighted<TYPE>(second, s, other.second);
      if constexpr (FIRST) {
        UNROLL for (int i = 0; i < ROWS / 2; i++) dp[0][i / 4][i % 4] *= s[0][i / 4][i % 4];
        if constexpr (FUSED) shared_dq{shared_base() + BYTES}.put(dp);
        add_weighted<TYPE>(first, dp, other.first);
      }
      if constexpr (FIRST && FUSED) {
        barrier();
        shared_dq{shared_base() + BYTES}.add_to_queries(l, now, own_first);
      }
      now = FUSED ? now.next(l, own_item(l)) : next; /* dQ has needed the registers of `next` */
    }
    if constexpr (FIRST) finish(l, own_item(l), 0, l.head_dim, l.scale, first);
    if constexpr (SECOND) finish(l, own_item(l), 1, l.value_dim, 1, second);
  }

  static DEVICE void run(const dcp_cuda_launch &l) {
    const dcp_cuda_item item = own_item(l);
    if constexpr (!FUSED)
      if (item.role == DCP_ROLE_QUERIES) return sum<false, true, false>(l, item);
    if constexpr (DV_APART)
      if (item.role == DCP_ROLE_VALUES) return sum<true, false, true>(l, item);
    sum<true, true, !DV_APART>(l, item);
  }

  static dcp_cuda_kernel describe(const void *function) {
    const int of_keys = (DV_APART ? 3 : 4) + (FUSED ? 1 : 0);
    return {function,
            BYTES + (FUSED ? shared_dq::BYTES : 0),
            LANES,
            ROWS,
            {FUSED ? 0 : 3, of_keys, DV_APART ? 2 : 0}};
  }
};

#endif
