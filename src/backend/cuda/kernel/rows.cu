/* Reductions and copies. One launch does all of an instruction, and a warp takes one head of one row at a
 * time. */
#include "backend/cuda/kernel/array.cuh"

namespace {

constexpr int PER_LANE = DCP_CUDA_MAX_HEAD_DIM / WARP;

/* One head of one row of a reduction. */
struct place {
  const dcp_reduction *reduction;
  const dcp_part *parts, *end;
  int row, head;

  DEVICE bool is_in(const dcp_part *p) const {
    return row >= load(&p->row) && row - load(&p->row) < load(&p->rows);
  }
  DEVICE array part(const dcp_cuda_launch &l, const dcp_part *p, int field, int width) const {
    return resolve(l, &p->in[field], width, row - load(&p->row), head);
  }
  DEVICE array out(const dcp_cuda_launch &l, int field, int width) const {
    return resolve(l, &reduction->out[field], width, row, head);
  }
};

DEVICE void add_row(float (&sums)[PER_LANE], float weight, const array &from, int width) {
  UNROLL for (int i = 0; i < PER_LANE; i++) if (i * WARP + lane_index() < width) sums[i] +=
      weight * from.read(0, 0, i * WARP + lane_index());
}

DEVICE void write_row(const array &to, int width, float weight, const float (&sums)[PER_LANE]) {
  UNROLL for (int i = 0; i < PER_LANE; i++) if (i * WARP + lane_index() < width)
      to.write(0, 0, i * WARP + lane_index(), weight * sums[i]);
}

DEVICE void sum_parts(const dcp_cuda_launch &l, const place &at, int field, int width) {
  float sums[PER_LANE] = {};
  for (const dcp_part *p = at.parts; p < at.end; p++)
    if (at.is_in(p)) add_row(sums, 1, at.part(l, p, field, width), width);
  write_row(at.out(l, field, width), width, 1, sums);
}

/* Without a sink, `sink` is minus infinity. */
DEVICE void merge_parts(const dcp_cuda_launch &l, const place &at, float sink) {
  float max_lse = fmaxf(sink, -FLT_MAX), sums[PER_LANE] = {};
  for (const dcp_part *p = at.parts; p < at.end; p++)
    if (at.is_in(p)) max_lse = fmaxf(max_lse, at.part(l, p, 1, 1).read(0, 0, 0));
  float total = expf(sink - max_lse);
  for (const dcp_part *p = at.parts; p < at.end; p++) {
    if (!at.is_in(p)) continue;
    const float weight = expf(at.part(l, p, 1, 1).read(0, 0, 0) - max_lse);
    total += weight;
    add_row(sums, weight, at.part(l, p, 0, l.value_dim), l.value_dim);
  }
  write_row(at.out(l, 0, l.value_dim), l.value_dim, total == 0 ? 0 : 1 / total, sums);
  warp_barrier(); /* the LSE that all have read may be the one that is written */
  if (lane_index() == 0) at.out(l, 1, 1).write(0, 0, 0, max_lse + logf(total));
}

DEVICE void write_delta(const dcp_cuda_launch &l, const place &at) {
  const array o = whole_tensor(l, DCP_BUFFER_O, l.dtype), d_o = whole_tensor(l, DCP_BUFFER_DO, l.dtype),
              dlse = whole_tensor(l, DCP_BUFFER_DLSE, DCP_FP32);
  float dot = 0;
  for (int i = lane_index(); i < l.value_dim; i += WARP)
    dot += o.read(at.row, at.head, i) * d_o.read(at.row, at.head, i);
  for (int bit = 1; bit < WARP; bit *= 2) dot += exchange(dot, bit);
  if (lane_index() == 0)
    at.out(l, 0, 1).write(0, 0, 0, dlse.data ? dot - dlse.read(at.row, at.head, 0) : dot);
}

DEVICE float sink_of(const dcp_cuda_launch &l, int head) {
  const array sinks = whole_tensor(l, DCP_BUFFER_SINKS, DCP_FP32);
  return sinks.data ? sinks.read(0, head, 0) : -INFINITY;
}

/* A sink is a key whose value is zero, so its score's gradient is -P * delta. The item is one head. */
DEVICE void write_sink_gradient(const dcp_cuda_launch &l, const dcp_reduction &r, int head) {
  const array dsinks = whole_tensor(l, DCP_BUFFER_DSINKS, DCP_FP32);
  if (!dsinks.data) return;
  const float sink = sink_of(l, head);
  double sum = 0;
  if (sink != -INFINITY && r.parts > 0) {
    const dcp_part *part = l.parts + r.first_part;
    const array lse = resolve(l, &part->in[0], 1), delta = resolve(l, &part->in[1], 1);
    for (int row = thread_index(); row < r.rows; row += DCP_CUDA_THREADS)
      sum -= static_cast<double>(expf(sink - lse.read(row, head, 0)) * delta.read(row, head, 0));
  }
  store_shared(shared_base() + 4 * thread_index(), bits_of(static_cast<float>(sum)));
  barrier();
  if (thread_index() != 0) return;
  for (int i = 1; i < DCP_CUDA_THREADS; i++) sum += static_cast<double>(load_shared(shared_base() + 4 * i));
  dsinks.write(0, head, 0, static_cast<float>(sum));
}

KERNEL dcp_reduce_kernel(LAUNCH l) {
  const dcp_cuda_item item = own_item(l);
  const dcp_reduction r = load(l.reductions + item.entry);
  if (r.kind == DCP_REDUCE_SINKS) return write_sink_gradient(l, r, item.head);
  for (int i = warp_index(); i < item.rows * r.heads; i += WARPS) {
    const place at = {l.reductions + item.entry, l.parts + r.first_part, l.parts + r.first_part + r.parts,
                      item.row + i / r.heads, i % r.heads};
    if (r.kind == DCP_REDUCE_DELTA) {
      write_delta(l, at);
    } else if (r.kind == DCP_REDUCE_MERGE || r.kind == DCP_REDUCE_FINISH) {
      merge_parts(l, at, r.kind == DCP_REDUCE_FINISH ? sink_of(l, r.head + at.head) : -INFINITY);
    } else {
      if (r.kind != DCP_CUDA_REDUCE_DV) sum_parts(l, at, 0, l.head_dim);
      if (r.kind != DCP_REDUCE_DQ) sum_parts(l, at, 1, l.value_dim);
    }
  }
}

struct alignas(16) sixteen_bytes {
  uint32_t words[4];
};

template <typename Unit>
DEVICE void copy_rows(const array &from, const array &to, int rows, int heads, int bytes) {
  const int units = bytes / static_cast<int>(sizeof(Unit));
  for (int i = thread_index(); i < rows * heads * units; i += DCP_CUDA_THREADS) {
    const int row = i / units / heads, head = i / units % heads;
    store(reinterpret_cast<Unit *>(to.at(row, head)) + i % units,
          load(reinterpret_cast<const Unit *>(from.at(row, head)) + i % units));
  }
}

KERNEL dcp_copy_kernel(LAUNCH l) {
  const dcp_cuda_item item = own_item(l);
  const dcp_copy *in_table = l.copies + item.entry, c = load(in_table);
  const int bytes = static_cast<int>(c.width_bytes), width = bytes / value_bytes(c.to.dtype);
  const array from = resolve(l, &in_table->from, width, item.row),
              to = resolve(l, &in_table->to, width, item.row);
  if (from.is_aligned(bytes) && to.is_aligned(bytes))
    copy_rows<sixteen_bytes>(from, to, item.rows, c.heads, bytes);
  else
    copy_rows<uint16_t>(from, to, item.rows, c.heads, bytes);
}

} // namespace

dcp_cuda_kernel dcp_cuda_reduce_kernel(void) {
  return {reinterpret_cast<const void *>(&dcp_reduce_kernel), 4 * DCP_CUDA_THREADS, 0, 0, {}};
}

dcp_cuda_kernel dcp_cuda_copy_kernel(void) {
  return {reinterpret_cast<const void *>(&dcp_copy_kernel), 0, 0, 0, {}};
}
