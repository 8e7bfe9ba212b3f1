#include "common.cuh"

// RoPE and the KV write. A row of `qkv` is the query heads, the key heads and the value heads.
//
// Block r rotates row r's keys into their page and copies the values behind them. If r < query_rows it also rotates
// the row's queries in place. In the last layer those belong to other tokens, so they have positions of their own.
// A row of `angles` is half a head of cosines and half a head of sines, split as one row.
// `norms`, if given, are two rows: every query head is first normed with one, and every key head with the other.
// `head_size` is then a power of two, so that a head's threads are an aligned group of one warp.
extern "C" __global__ void __launch_bounds__(256)
    rope_and_store(bf16* qkv, bf16* pool, const float* angles, const uint32_t* positions, const uint32_t* pages,
                   const uint32_t* query_positions, const float* norms, int query_rows, int heads, int kv_heads,
                   int head_size, float epsilon) {
    __shared__ __align__(16) float staged[2][256];
    const int row = blockIdx.x, half_parts = head_size / 16;
    const bool has_queries = row < query_rows;
    const uint32_t position = positions[row], query_position = has_queries ? query_positions[row] : position;
    const int query_angles = query_position != position;
    for (int i = threadIdx.x; i < (1 + query_angles) * head_size / 4; i += blockDim.x) {
        const int which = i / (head_size / 4), quad = i % (head_size / 4);
        const float* source = angles + size_t(which ? query_position : position) * head_size;
        reinterpret_cast<float4*>(staged[which])[quad] = reinterpret_cast<const float4*>(source)[quad];
    }
    __syncthreads();

    bf16* source = qkv + size_t(row) * (heads + 2 * kv_heads) * head_size;
    bf16* page = pool + size_t(pages[row]) * 2 * kv_heads * head_size;
    const int first = has_queries ? 0 : heads * half_parts, end = (heads + kv_heads) * half_parts;
    // Whole warps go round, for the shuffles.
    for (int i = first + threadIdx.x; i - int(threadIdx.x % 32) < end; i += blockDim.x) {
        const int head = i / half_parts, part = i % half_parts;
        bf16* from = source + head * head_size;
        Eight x = i < end ? load(from, part) : Eight{}, y = i < end ? load(from, half_parts + part) : Eight{};
        if (norms) {
            float sum = 0.f;
#pragma unroll
            for (int j = 0; j < 8; j++) sum += x.at[j] * x.at[j] + y.at[j] * y.at[j];
            for (int distance = half_parts / 2; distance > 0; distance /= 2) sum += __shfl_xor_sync(ALL_LANES, sum, distance);
            const float scale = isfinite(sum) ? rsqrtf(sum / head_size + epsilon) : nanf("");
            const float* norm = norms + (head < heads ? 0 : head_size);
            const Eight for_x = load_split(norm, part, 2 * half_parts), for_y = load_split(norm, half_parts + part, 2 * half_parts);
#pragma unroll
            for (int j = 0; j < 8; j++) {
                x.at[j] *= scale * for_x.at[j];
                y.at[j] *= scale * for_y.at[j];
            }
        }
        if (i >= end) continue;
        const float* table = staged[head < heads ? query_angles : 0];
        const Eight cos = load_split(table, part, 2 * half_parts), sin = load_split(table, half_parts + part, 2 * half_parts);
        Eight low, high;
#pragma unroll
        for (int j = 0; j < 8; j++) {
            low.at[j] = x.at[j] * cos.at[j] - y.at[j] * sin.at[j];
            high.at[j] = y.at[j] * cos.at[j] + x.at[j] * sin.at[j];
        }
        bf16* to = head < heads ? from : page + (head - heads) * head_size;
        store(to, part, low);
        store(to, half_parts + part, high);
    }

    const uint4* values = reinterpret_cast<const uint4*>(source + (heads + kv_heads) * head_size);
    uint4* stored = reinterpret_cast<uint4*>(page + kv_heads * head_size);
    for (int i = threadIdx.x; i < kv_heads * head_size / 8; i += blockDim.x) stored[i] = values[i];
}
