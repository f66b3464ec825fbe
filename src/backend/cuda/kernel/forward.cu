/* Forward attention. An item keeps its queries in shared memory and their outputs in registers, while keys
 * and values stream past: V arrives during Q K', and the next K during the softmax and P V. */
#include "backend/cuda/kernel/walk.cuh"

namespace {

/* The largest of a row's scores so far, and this thread's part of the sum of their exponentials. */
struct running {
  float max_score = -FLT_MAX, sum = 0;
};

template <int TYPE, int D, int DV> struct forward {
  /* Two strips to a warp halve the reads of K and V from shared memory, if the sums fit in the registers. A
   * step has as many keys as then fit beside them. */
  static constexpr int M = DV <= 128 ? 2 : 1, LANES = 16 * M * WARPS, KEYS = D <= 128 ? 64 : 32;
  using queries = panel<LANES, D>;
  using keys = panel<KEYS, D>;
  using values = panel<KEYS, DV>;
  using scores = float[M][KEYS / 8][4];
  using outputs = float[M][DV / 8][4];

  /* A positive scale keeps the order of the scores, so it can wait until the exponential. */
  static DEVICE bool scales_late(const dcp_cuda_launch &l) { return l.softcap == 0 && l.scale > 0; }

  static DEVICE void rewrite(const dcp_cuda_launch &l, scores &s) {
    const float factor = l.softcap == 0 ? l.scale : l.scale / l.softcap;
    UNROLL for (int i = 0; i < M * KEYS / 2; i++) {
      float &score = s[i / (KEYS / 2)][i / 4 % (KEYS / 8)][i % 4];
      score = rounded_product(score, factor);
      if (l.softcap != 0) score = rounded_product(l.softcap, tanhf(score));
    }
  }

  static DEVICE void softmax(scores &s, outputs &o, running (&rows)[2 * M], float log2_scale) {
    float max_score[2 * M];
    bool rises = false;
    UNROLL for (int r = 0; r < 2 * M; r++) {
      max_score[r] = rows[r].max_score;
      UNROLL for (int i = 0; i < KEYS / 4; i++) max_score[r] =
          fmaxf(max_score[r], s[r / 2][i / 2][r % 2 * 2 + i % 2]);
      max_score[r] = fmaxf(max_score[r], exchange(max_score[r], 1));
      max_score[r] = fmaxf(max_score[r], exchange(max_score[r], 2));
      rises |= max_score[r] > rows[r].max_score;
    }
    if (rises) { /* seldom, after the first few steps */
      UNROLL for (int r = 0; r < 2 * M; r++) {
        const float rescale = power_of_two((rows[r].max_score - max_score[r]) * log2_scale);
        rows[r] = {max_score[r], rows[r].sum * rescale};
        UNROLL for (int i = 0; i < DV / 4; i++) o[r / 2][i / 2][r % 2 * 2 + i % 2] *= rescale;
      }
    }
    UNROLL for (int i = 0; i < M * KEYS / 2; i++) {
      running &row = rows[i / (KEYS / 2) * 2 + i % 4 / 2];
      float &score = s[i / (KEYS / 2)][i / 4 % (KEYS / 8)][i % 4];
      score = power_of_two((score - row.max_score) * log2_scale);
      row.sum += score;
    }
  }

  /* Merges the item's results with those of earlier instructions, by their LSE. */
  static DEVICE void finish(const dcp_cuda_launch &l, const dcp_cuda_item &item, const outputs &o,
                            const running (&rows)[2 * M], float late_scale) {
    const dcp_block *block = l.blocks + item.entry;
    const bool fresh = load(&block->fresh) != 0;
    const array out = resolve(l, &block->out[0], l.value_dim, item.row, item.head);
    const array lse = resolve(l, &block->out[1], 1, item.row, item.head);
    UNROLL for (int r = 0; r < 2 * M; r++) {
      const own_lane lane = own_lane::of<M>(item, r / 2, r % 2);
      const float old = fresh || !lane.exists ? -INFINITY : load(lse.floats(lane.row, lane.head));
      float sum = rows[r].sum + exchange(rows[r].sum, 1);
      sum += exchange(sum, 2);
      const float own = sum == 0 ? -INFINITY : rounded_product(rows[r].max_score, late_scale);
      const float max_score = fmaxf(fmaxf(old, own), -FLT_MAX), old_weight = expf(old - max_score),
                  weight = expf(own - max_score), total = old_weight + weight * sum;
      const float inverse = total == 0 ? 0 : 1 / total;
      warp_barrier(); /* four threads read each LSE, and one writes it */
      if (!lane.exists) continue;
      store_row(out.floats(lane.row, lane.head), l.value_dim, fresh, old_weight * inverse, weight * inverse,
                o[r / 2], r % 2);
      if (sum_column() == 0) store(lse.floats(lane.row, lane.head), max_score + logf(total));
    }
  }

  static DEVICE void run(const dcp_cuda_launch &l) {
    const dcp_cuda_item item = own_item(l);
    const queries q = {shared_base()};
    const keys k = {q.base + queries::BYTES};
    const values v = {k.base + keys::BYTES};
    const float late_scale = scales_late(l) ? l.scale : 1;
    outputs o;
    running rows[2 * M];
    clear(o);
    step<KEYS> now = step<KEYS>::first_of(l, item, item.first_visit);
    if (now.is_in(item)) {
      fetch_own(l, item, 0, l.head_dim, q);
      now.fetch(l, 0, l.head_dim, k);
    }
    while (now.is_in(item)) {
      scores s;
      await_copies();
      barrier();
      now.fetch(l, 1, l.value_dim, v);
      multiply_rows<TYPE>(s, q, k);
      if (!scales_late(l)) rewrite(l, s);
      mask(l, own_item(l), now, s, -INFINITY);
      await_copies();
      barrier();
      now = now.next(l, own_item(l));
      if (now.is_in(item)) now.fetch(l, 0, l.head_dim, k);
      softmax(s, o, rows, late_scale * LOG2_E);
      add_weighted<TYPE>(o, s, v);
    }
    finish(l, own_item(l), o, rows, late_scale);
  }

  static dcp_cuda_kernel describe();
};

template <int TYPE, int D, int DV> KERNEL dcp_forward_kernel(LAUNCH l) { forward<TYPE, D, DV>::run(l); }

template <int TYPE, int D, int DV> dcp_cuda_kernel forward<TYPE, D, DV>::describe() {
  return {reinterpret_cast<const void *>(&dcp_forward_kernel<TYPE, D, DV>),
          queries::BYTES + keys::BYTES + values::BYTES,
          LANES,
          KEYS,
          {2}};
}

} // namespace

dcp_cuda_kernel dcp_cuda_forward_kernel(const dcp_operator *op) { return choose_kernel<forward>(op); }
