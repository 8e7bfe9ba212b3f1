// Helpers for moving eight values at a time, in 16-byte accesses, and computing on them in FP32.
#pragma once

#include <cuda_bf16.h>
#include <stdint.h>

typedef __nv_bfloat16 bf16;

constexpr unsigned ALL_LANES = 0xffffffffu;

struct Eight {
    float at[8];
};

__device__ __forceinline__ uint32_t pack_pair(float low, float high) {
    const __nv_bfloat162 pair = __floats2bfloat162_rn(low, high);
    return *reinterpret_cast<const uint32_t*>(&pair);
}

// Part `index` of a BF16 row.
__device__ __forceinline__ Eight load(const bf16* row, int index) {
    const uint4 bits = reinterpret_cast<const uint4*>(row)[index];
    const uint32_t pairs[4] = {bits.x, bits.y, bits.z, bits.w};
    Eight values;
#pragma unroll
    for (int i = 0; i < 4; i++) {
        values.at[2 * i] = __uint_as_float(pairs[i] << 16);
        values.at[2 * i + 1] = __uint_as_float(pairs[i] & 0xffff0000u);
    }
    return values;
}

__device__ __forceinline__ void store(bf16* row, int index, const Eight& values) {
    const float* at = values.at;
    reinterpret_cast<uint4*>(row)[index] =
        make_uint4(pack_pair(at[0], at[1]), pack_pair(at[2], at[3]), pack_pair(at[4], at[5]), pack_pair(at[6], at[7]));
}

// Part `index` of an FP32 row of `parts` parts. Such rows are stored split: the first four values of every part, then
// the last four of every part. Both of a warp's accesses are then contiguous. `split` in Rust makes this order.
__device__ __forceinline__ Eight load_split(const float* row, int index, int parts) {
    const float4 a = reinterpret_cast<const float4*>(row)[index];
    const float4 b = reinterpret_cast<const float4*>(row)[parts + index];
    return {{a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w}};
}

__device__ __forceinline__ void store_split(float* row, int index, int parts, const Eight& values) {
    const float* at = values.at;
    reinterpret_cast<float4*>(row)[index] = make_float4(at[0], at[1], at[2], at[3]);
    reinterpret_cast<float4*>(row)[parts + index] = make_float4(at[4], at[5], at[6], at[7]);
}
