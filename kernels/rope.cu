#include "common.cuh"

// RoPE and the KV write. A row of `qkv` is the query heads, the key heads and the value heads.
//
// Block r rotates row r's keys into their page and copies the values behind them. If r < query_rows it also rotates
// the row's queries in place. In the last layer those belong to other tokens, so they have positions of their own.
// A row of `angles` is half a head of cosines and half a head of sines, split as one row.
extern "C" __global__ void __launch_bounds__(256)
    rope_and_store(bf16* qkv, bf16* pool, const float* angles, const uint32_t* positions, const uint32_t* pages,
                   const uint32_t* query_positions, int query_rows, int heads, int kv_heads, int head_size) {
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
    const int first = has_queries ? 0 : heads * half_parts;
    for (int i = first + threadIdx.x; i < (heads + kv_heads) * half_parts; i += blockDim.x) {
        const int head = i / half_parts, part = i % half_parts;
        const float* table = staged[head < heads ? query_angles : 0];
        const Eight cos = load_split(table, part, 2 * half_parts), sin = load_split(table, half_parts + part, 2 * half_parts);
        bf16* from = source + head * head_size;
        const Eight x = load(from, part), y = load(from, half_parts + part);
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
