// Causal attention over KV pages, on tensor cores, with grouped queries, a soft cap and a sliding window.
//
// The query heads that share a KV head are rows of one matrix: query i of a segment is head i % group of token
// i / group. A block takes one tile of those queries, 16 to a warp, for one KV head. It walks the keys 32 at a time
// with an online softmax in FP32. Values arrive while scores are computed, and the next keys while values are used.
// The result replaces the queries, which no other block reads.
#include "common.cuh"

// Mirrors `push_tiles` in Rust.
struct Tile {
    int row;      // The segment's first row of `qkv`.
    int len;      // Its tokens.
    int table;    // Where its pages start in the page table.
    int context;  // The prompt's length at its end.
    int first;    // The tile's first query.
};

namespace {

constexpr int KEYS = 32;
constexpr float LOG2_E = 1.4426950408889634f;

// Copies 16 bytes to shared memory, or writes zeros there without reading.
__device__ __forceinline__ void copy_async(uint32_t to, const void* from, bool real) {
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;" ::"r"(to), "l"(from), "r"(real ? 16 : 0) : "memory");
}

// Waits for this thread's copies, and then for the block, after which every thread sees all of them.
__device__ __forceinline__ void await_copies() {
    asm volatile("cp.async.wait_all;" ::: "memory");
    __syncthreads();
}

__device__ __forceinline__ void load_matrices(uint32_t (&to)[4], uint32_t from) {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0,%1,%2,%3}, [%4];"
                 : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3]) : "r"(from) : "memory");
}

__device__ __forceinline__ void load_transposed(uint32_t (&to)[4], uint32_t from) {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0,%1,%2,%3}, [%4];"
                 : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3]) : "r"(from) : "memory");
}

// sum (16 x 8) += a (16 x 16) b (16 x 8). A lane holds columns 2 (lane % 4) and the next of rows lane / 4 and 8 on.
__device__ __forceinline__ void mma(float (&sum)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
    asm volatile("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
                 : "+f"(sum[0]), "+f"(sum[1]), "+f"(sum[2]), "+f"(sum[3])
                 : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1));
}

// Where a row's 16-byte part lies in shared memory. The XOR puts one part of eight rows in eight different banks.
template <int HEAD>
__device__ __forceinline__ uint32_t swizzle(int row, int part) {
    return row * (2 * HEAD) + ((part ^ (row & 7)) << 4);
}

// HEAD is `head_size` rounded up to 64, 128 or 256; the padding is zeros. `cap` is 0 for none.
template <int HEAD>
__device__ __forceinline__ void attend(bf16* qkv, const bf16* pool, const uint32_t* page_table, const Tile* tiles,
                                       int heads, int kv_heads, int head_size, int window, float scale, float cap) {
    constexpr int PARTS = HEAD / 8;
    extern __shared__ __align__(128) unsigned char shared[];
    const uint32_t keys = uint32_t(__cvta_generic_to_shared(shared));
    const uint32_t values = keys + KEYS * 2 * HEAD;
    const int lane = threadIdx.x % 32, warp = threadIdx.x / 32;
    const int own_offset = (2 * KEYS + 16 * warp) * 2 * HEAD;
    const uint32_t queries = keys + own_offset;

    const Tile tile = tiles[blockIdx.x / kv_heads];
    const int kv_head = blockIdx.x % kv_heads, group = heads / kv_heads;
    const int count = tile.len * group, past = tile.context - tile.len;
    const auto position = [&](int query) { return past + min(query, count - 1) / group; };
    const int own = tile.first + 16 * warp;
    const int begin = max(0, position(tile.first) - window + 1);
    const int end = position(tile.first + blockDim.x / 2 - 1) + 1;
    const int own_first = position(own), own_last = position(own + 15);
    const int positions[2] = {position(own + lane / 4), position(own + lane / 4 + 8)};

    // Calls `visit` with each 16 bytes of this warp's queries: where they are in `qkv` and in shared memory.
    const auto for_own_queries = [&](auto visit) {
        for (int i = lane; i < 16 * PARTS; i += 32) {
            const int query = own + i / PARTS, part = i % PARTS;
            const bool real = query < count && part * 8 < head_size;
            const size_t head = size_t(tile.row + query / group) * (heads + 2 * kv_heads) + kv_head * group + query % group;
            visit(real ? qkv + head * head_size + part * 8 : qkv, swizzle<HEAD>(i / PARTS, part), real);
        }
    };
    // Lane l holds the page of key start + l.
    const auto pages_from = [&](int start) { return start + lane < end ? page_table[tile.table + start + lane] : 0u; };
    const auto fetch = [&](uint32_t to, int head, int start, uint32_t pages) {
        const int part = threadIdx.x % PARTS;
        const bf16* column = pool + head * head_size + (part * 8 < head_size ? part * 8 : 0);
#pragma unroll 4
        for (int key = threadIdx.x / PARTS; key < KEYS; key += blockDim.x / PARTS) {
            const size_t page = __shfl_sync(ALL_LANES, pages, key);
            const bool real = start + key < end && part * 8 < head_size;
            copy_async(to + swizzle<HEAD>(key, part), column + page * (2 * kv_heads * head_size), real);
        }
    };

    for_own_queries([&](const bf16* from, uint32_t offset, bool real) { copy_async(queries + offset, from, real); });
    uint32_t pages = pages_from(begin);
    fetch(keys, kv_head, begin, pages);

    float sums[HEAD / 8][4] = {};
    // The floor is finite so that a row whose keys are all masked so far gets weights of 0, not NaN.
    float peaks[2] = {-1e30f, -1e30f}, totals[2] = {0.f, 0.f};
    const float inner = cap > 0.f ? 2.f * scale / cap : 0.f, outer = cap * LOG2_E;

    for (int start = begin; start < end; start += KEYS) {
        const uint32_t next_pages = pages_from(start + KEYS);
        const bool seen = own < count && start <= own_last && start + KEYS > own_first - window + 1;
        await_copies();
        fetch(values, kv_heads + kv_head, start, pages);

        float scores[KEYS / 8][4] = {};
        if (seen) {
#pragma unroll
            for (int step = 0; step < HEAD / 16; step++) {
                uint32_t q[4], k[4];
                load_matrices(q, queries + swizzle<HEAD>(lane % 16, 2 * step + lane / 16));
#pragma unroll
                for (int pair = 0; pair < KEYS / 16; pair++) {
                    load_matrices(k, keys + swizzle<HEAD>(16 * pair + lane / 16 * 8 + lane % 8, 2 * step + lane / 8 % 2));
                    mma(scores[2 * pair], q, k[0], k[1]);
                    mma(scores[2 * pair + 1], q, k[2], k[3]);
                }
            }
        }
        await_copies();
        pages = next_pages;
        if (start + KEYS < end) fetch(keys, kv_head, start + KEYS, pages);
        if (!seen) continue;

#pragma unroll
        for (int half = 0; half < 2; half++) {
            float peak = peaks[half];
#pragma unroll
            for (int i = 0; i < KEYS / 4; i++) {
                float& score = scores[i / 2][2 * half + i % 2];
                // cap tanh(x / cap) in units of log2. `tanh.approx` has too few bits to be multiplied by 50.
                score = cap > 0.f ? outer - __fdividef(2.f * outer, __expf(score * inner) + 1.f) : score * scale * LOG2_E;
                const int distance = positions[half] - (start + i / 2 * 8 + lane % 4 * 2 + i % 2);
                if (unsigned(distance) >= unsigned(window)) score = -INFINITY;
                peak = fmaxf(peak, score);
            }
            peak = fmaxf(peak, __shfl_xor_sync(ALL_LANES, peak, 1));
            peak = fmaxf(peak, __shfl_xor_sync(ALL_LANES, peak, 2));
            const float shrink = exp2f(peaks[half] - peak);
            peaks[half] = peak;
            totals[half] *= shrink;
#pragma unroll
            for (int i = 0; i < KEYS / 4; i++) {
                float& score = scores[i / 2][2 * half + i % 2];
                score = exp2f(score - peak);
                totals[half] += score;
            }
#pragma unroll
            for (int i = 0; i < HEAD / 4; i++) sums[i / 2][2 * half + i % 2] *= shrink;
        }

#pragma unroll
        for (int step = 0; step < KEYS / 16; step++) {
            const float(&left)[4] = scores[2 * step], (&right)[4] = scores[2 * step + 1];
            const uint32_t weights[4] = {pack_pair(left[0], left[1]), pack_pair(left[2], left[3]),
                                         pack_pair(right[0], right[1]), pack_pair(right[2], right[3])};
#pragma unroll
            for (int pair = 0; pair < HEAD / 16; pair++) {
                uint32_t v[4];
                load_transposed(v, values + swizzle<HEAD>(16 * step + lane % 16, 2 * pair + lane / 16));
                mma(sums[2 * pair], weights, v[0], v[1]);
                mma(sums[2 * pair + 1], weights, v[2], v[3]);
            }
        }
    }

    // The result goes through this warp's own query rows, so that it leaves in 16-byte stores.
    __syncwarp();
#pragma unroll
    for (int half = 0; half < 2; half++) {
        float total = totals[half];
        total += __shfl_xor_sync(ALL_LANES, total, 1);
        total += __shfl_xor_sync(ALL_LANES, total, 2);
        const float inverse = 1.f / total;
#pragma unroll
        for (int part = 0; part < PARTS; part++) {
            unsigned char* to = shared + own_offset + swizzle<HEAD>(lane / 4 + 8 * half, part) + lane % 4 * 4;
            *reinterpret_cast<uint32_t*>(to) = pack_pair(sums[part][2 * half] * inverse, sums[part][2 * half + 1] * inverse);
        }
    }
    __syncwarp();
    for_own_queries([&](bf16* to, uint32_t offset, bool real) {
        if (real) *reinterpret_cast<uint4*>(to) = *reinterpret_cast<const uint4*>(shared + own_offset + offset);
    });
}

}  // namespace

// Blocks have 1, 2 or 4 warps, and (64 + 16 warps) x HEAD x 2 bytes of shared memory: at most 64 KiB.
#define ATTENTION(HEAD)                                                                                             \
    extern "C" __global__ void __launch_bounds__(128, 1)                                                            \
        attention_##HEAD(bf16* qkv, const bf16* pool, const uint32_t* page_table, const Tile* tiles, int heads,     \
                         int kv_heads, int head_size, int window, float scale, float cap) {                         \
        attend<HEAD>(qkv, pool, page_table, tiles, heads, kv_heads, head_size, window, scale, cap);                 \
    }

ATTENTION(64)
ATTENTION(128)
ATTENTION(256)
