/* Compares two things with CuTe, which states them independently: the emulated fragment layouts, when this
 * runs, and our inline PTX, by pairs of kernels that must compile to the same instructions. */
#include "backend/cuda/kernel/primitives.cuh"
#include "doubles/fragments.h"
#include <cstdio>
#include <cute/atom/copy_traits_sm75.hpp>
#include <cute/atom/mma_traits_sm80.hpp>

using words = uint32_t[4];

#define PAIR(name, ours, theirs)                                                                             \
  extern "C" __global__ void ours_##name(uint4 *memory) { BODY(ours); }                                      \
  extern "C" __global__ void theirs_##name(uint4 *memory) { BODY(theirs); }

#define BODY(call)                                                                                           \
  const uint4 x = memory[0], y = memory[1];                                                                  \
  const float4 z = reinterpret_cast<float4 *>(memory)[2];                                                    \
  const words a = {x.x, x.y, x.z, x.w};                                                                      \
  float c[4] = {z.x, z.y, z.z, z.w};                                                                         \
  call;                                                                                                      \
  reinterpret_cast<float4 *>(memory)[3] = {c[0], c[1], c[2], c[3]}
#define OPERANDS c[0], c[1], c[2], c[3], a[0], a[1], a[2], a[3], y.x, y.y, c[0], c[1], c[2], c[3]
PAIR(bf16, multiply_add<DCP_BF16>(c, a, y.x, y.y), cute::SM80_16x8x16_F32BF16BF16F32_TN::fma(OPERANDS))
PAIR(fp16, multiply_add<DCP_FP16>(c, a, y.x, y.y), cute::SM80_16x8x16_F32F16F16F32_TN::fma(OPERANDS))
#undef BODY

#define BODY(call)                                                                                           \
  extern __shared__ cute::uint128_t rows[];                                                                  \
  const auto &row = rows[threadIdx.x];                                                                       \
  words r;                                                                                                   \
  call;                                                                                                      \
  *memory = {r[0], r[1], r[2], r[3]}
PAIR(load, load_matrices(r, __cvta_generic_to_shared(&row)),
     cute::SM75_U32x4_LDSM_N::copy(row, r[0], r[1], r[2], r[3]))
PAIR(transposed, load_matrices_transposed(r, __cvta_generic_to_shared(&row)),
     cute::SM75_U16x8_LDSM_T::copy(row, r[0], r[1], r[2], r[3]))
#undef BODY

/* Here the peer is CUDA's own header. */
#define BODY(call)                                                                                           \
  const float2 x = *reinterpret_cast<float2 *>(memory);                                                      \
  const auto pair = call;                                                                                    \
  memory[1].x = reinterpret_cast<const uint32_t &>(pair)
PAIR(narrow_bf16, narrow_two<DCP_BF16>(x.x, x.y), __float22bfloat162_rn(x))
PAIR(narrow_fp16, narrow_two<DCP_FP16>(x.x, x.y), __float22half2_rn(x))

static int compared = 0, wrong = 0;

static void expect(int ours, int theirs) {
  compared++;
  wrong += ours != theirs;
}

/* CuTe numbers A as [m][k], B as [n][k] and C as [m][n], with the first index fastest. */
template <typename Operation> static void compare_product() {
  using traits = cute::MMA_Traits<Operation>;
  for (int lane = 0; lane < 32; lane++) {
    for (int v = 0; v < 8; v++)
      expect(left_cell(lane, v).row + 16 * left_cell(lane, v).column, typename traits::ALayout{}(lane, v));
    for (int v = 0; v < 4; v++)
      expect(right_cell(lane, v).column + 8 * right_cell(lane, v).row, typename traits::BLayout{}(lane, v));
    for (int v = 0; v < 4; v++)
      expect(sum_cell(lane, v).row + 16 * sum_cell(lane, v).column, typename traits::CLayout{}(lane, v));
  }
}

/* CuTe says which bit each lane supplies, and which it gets. */
template <typename Operation> static void compare_load(int transposed) {
  using traits = cute::Copy_Traits<Operation>;
  for (int lane = 0; lane < 32; lane++)
    for (int v = 0; v < 8; v++) {
      const cell from = loaded_cell(lane, v, transposed);
      expect(typename traits::SrcLayout{}(from.row, 16 * from.column),
             typename traits::DstLayout{}(lane, 16 * v));
    }
}

int main() {
  compare_product<cute::SM80_16x8x16_F32BF16BF16F32_TN>();
  compare_product<cute::SM80_16x8x16_F32F16F16F32_TN>();
  compare_load<cute::SM75_U32x4_LDSM_N>(0);
  compare_load<cute::SM75_U16x8_LDSM_T>(1);
  std::printf("%d of %d places differ\n", wrong, compared);
  return wrong != 0;
}
