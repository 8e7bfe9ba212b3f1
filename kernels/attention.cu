// Causal attention over KV pages, on tensor cores, with grouped queries, a soft cap, a sliding window and sinks.
//
// Global memory. A row of `qkv` is a token of the pass, and a page of `pool` is a token of the cache:
//
//     qkv           | query heads | key heads | value heads |     The result replaces the query heads.
//     pool                        | key heads | value heads |
//     page_table    | ... | page of key 0 | page of key 1 | ... |
//                         ^ tile.table
//
// Queries. The `group` query heads that share a KV head are rows of one matrix, so they share each read of the keys.
// A block takes one tile of those rows for one KV head, and no other block reads them. With a group of 2 and two warps:
//
//     query         0    1    2    3   ...  15 | 16  ...  31 | 32  ...
//     token         0    0    1    1   ...   7 |  8  ...  15 | 16  ...      query / group
//     head          0    1    0    1   ...   1 |  0  ...   1 |  0  ...      query % group
//                   +-------- warp 0 ----------+-- warp 1 ---+
//                   +---------------- tile 0 ----------------+-- tile 1
//
// A warp's 16 queries are a slab. In the wide kernels it has two, which halves its reads of shared memory.
//
// Keys. Where a long context has few queries, several blocks take a part of a tile's keys each. They leave their
// partial results in global memory, and the last of them to finish merges those.
//
// Shared memory. A row is one head in BF16, padded with zeros to PADDED_DIM, and with its chunks swizzled:
//
//     | keys               | values             | queries of warp 0     | queries of warp 1     | ...
//     | KEYS_PER_STEP rows | KEYS_PER_STEP rows | 16 rows for each slab | 16 rows for each slab |
//
// Registers. A warp holds its queries' scores for one step's keys, and their output so far, as the fragments that
// mma.cuh describes. In each slab, a lane has a share of two queries, one in each half of a fragment.
//
// Time. The block walks the keys in steps, with an online softmax in FP32. Each copy runs behind a computation:
//
//     copying       | keys 0 | values 0       | keys 1              | values 1       | keys 2
//     computing     |        | scores: keys 0 | softmax, values 0   | scores: keys 1 | softmax, values 1
#include "attention.cuh"

static_assert(KEYS_PER_STEP == WARP_SIZE, "each lane looks up the page of one key");

namespace {

// The kernel's arguments. A query sees `window` keys, its own included.
struct Problem {
    bf16* qkv;
    const bf16* pool;
    const uint32_t* page_table;
    const Tile* tiles;
    float4* partials;    // A slot for each block that has only a part of its tile's keys.
    uint32_t* finished;  // For each such tile, at its first slot, how many parts are done. It is 0 between launches.
    int num_heads;
    int num_kv_heads;
    int head_dim;
    int window;
    float scale;
    float softcap;
    const float* sinks;  // For each head, one more score in its softmax, which has no value. It may be null.
};

// What a lane has summed so far. For each of its queries it has the largest score, and its share of the weights' sum.
template <int PADDED_DIM, int SLABS>
struct Progress {
    static constexpr int SLAB_FRAGMENTS = PADDED_DIM / MMA_N;
    // A slot has this many vectors for each thread: for each slab its fragments, and then its peaks and totals.
    static constexpr int VECTORS = SLABS * (SLAB_FRAGMENTS + 1);

    Fragment output[SLABS * SLAB_FRAGMENTS];
    float peaks[SLABS][2];
    float totals[SLABS][2];

    __device__ __forceinline__ void clear() {
#pragma unroll
        for (int i = 0; i < 4 * SLABS * SLAB_FRAGMENTS; i++) output[i / 4][i % 4] = 0.f;
#pragma unroll
        for (int i = 0; i < 2 * SLABS; i++) {
            peaks[i / 2][i % 2] = LOWEST_SCORE;
            totals[i / 2][i % 2] = 0.f;
        }
    }

    // Where this thread has one of a slab's vectors in a slot. Neighbouring threads have theirs side by side.
    __device__ __forceinline__ static size_t index(int slot, int slab, int vector) {
        return (size_t(slot) * VECTORS + slab * (SLAB_FRAGMENTS + 1) + vector) * blockDim.x + threadIdx.x;
    }

    __device__ __forceinline__ void save(float4* partials, int slot) const {
#pragma unroll
        for (int slab = 0; slab < SLABS; slab++) {
#pragma unroll
            for (int i = 0; i < SLAB_FRAGMENTS; i++) {
                const Fragment& sums = output[slab * SLAB_FRAGMENTS + i];
                partials[index(slot, slab, i)] = make_float4(sums[0], sums[1], sums[2], sums[3]);
            }
            partials[index(slot, slab, SLAB_FRAGMENTS)] =
                make_float4(peaks[slab][0], peaks[slab][1], totals[slab][0], totals[slab][1]);
        }
    }

    // Adds what another block has saved. The loads skip L1, which knows nothing of other blocks' stores.
    __device__ __forceinline__ void merge(const float4* partials, int slot) {
#pragma unroll
        for (int slab = 0; slab < SLABS; slab++) {
            const float4 state = __ldcg(partials + index(slot, slab, SLAB_FRAGMENTS));
            const float their_peaks[2] = {state.x, state.y};
            const float their_totals[2] = {state.z, state.w};

            float ours[2];
            float theirs[2];
#pragma unroll
            for (int half = 0; half < 2; half++) {
                const float peak = fmaxf(peaks[slab][half], their_peaks[half]);
                ours[half] = exp2f(peaks[slab][half] - peak);
                theirs[half] = exp2f(their_peaks[half] - peak);
                peaks[slab][half] = peak;
                totals[slab][half] = ours[half] * totals[slab][half] + theirs[half] * their_totals[half];
            }

#pragma unroll
            for (int i = 0; i < SLAB_FRAGMENTS; i++) {
                const float4 saved = __ldcg(partials + index(slot, slab, i));
                const Fragment their_sums = {saved.x, saved.y, saved.z, saved.w};
                Fragment& sums = output[slab * SLAB_FRAGMENTS + i];
#pragma unroll
                for (int j = 0; j < 4; j++) sums[j] = ours[j / 2] * sums[j] + theirs[j / 2] * their_sums[j];

                // Without this, the assembler starts all the loads at once, and runs out of registers.
                if (i % 4 == 3) __syncwarp();
            }
        }
    }
};

// Hands in this block's part of a tile. Returns whether it was the last, and `progress` now stands for all parts. They
// are merged in their own order, so the result does not depend on which block that is.
template <int PADDED_DIM, int SLABS>
__device__ __forceinline__ bool finish_part(Progress<PADDED_DIM, SLABS>& progress, const Problem& problem,
                                            const Tile& tile, int kv_head, bool has_queries) {
    const auto slot_of = [&](int part) { return (tile.first_slot + part) * problem.num_kv_heads + kv_head; };
    if (has_queries) progress.save(problem.partials, slot_of(tile.part));

    // The fence puts the results before the count. A part without keys has not yet waited for its queries' copies.
    __threadfence();
    await_copies();

    // The last increment takes the count back to 0.
    bool is_last = false;
    if (threadIdx.x == 0) is_last = atomicInc(problem.finished + slot_of(0), tile.parts - 1) == tile.parts - 1;
    if (!__syncthreads_or(is_last)) return false;
    __threadfence();

    progress.clear();
    for (int part = 0; has_queries && part < tile.parts; part++) progress.merge(problem.partials, slot_of(part));
    return true;
}

// Adds the dot products of the warp's `queries` with one step's `keys` to `scores`.
template <int PADDED_DIM, int SLABS>
__device__ __forceinline__ void add_scores(Fragment* scores, uint32_t queries, uint32_t keys, int lane) {
    const int key = lane / (2 * MATRIX_ROWS) * MMA_N + lane % MATRIX_ROWS;
    const uint32_t first_key = swizzle<PADDED_DIM>(key, lane / MATRIX_ROWS % 2);
    const uint32_t first_query = swizzle<PADDED_DIM>(lane % MMA_M, lane / MMA_M);

#pragma unroll
    for (int slice = 0; slice < PADDED_DIM / MMA_K; slice++) {
        // A slice is two chunks of a head.
        Matrices q[SLABS];
#pragma unroll
        for (int slab = 0; slab < SLABS; slab++) {
            load_matrices(q[slab], queries + further<PADDED_DIM>(first_query, slab * MMA_M, 2 * slice));
        }

        // One load brings the keys for a pair of fragments.
#pragma unroll
        for (int pair = 0; pair < SCORE_FRAGMENTS / 2; pair++) {
            Matrices k;
            load_matrices(k, keys + further<PADDED_DIM>(first_key, 2 * MMA_N * pair, 2 * slice));
#pragma unroll
            for (int slab = 0; slab < SLABS; slab++) {
                mma(scores[slab * SCORE_FRAGMENTS + 2 * pair], q[slab], k[0], k[1]);
                mma(scores[slab * SCORE_FRAGMENTS + 2 * pair + 1], q[slab], k[2], k[3]);
            }
        }
    }
}

// Turns a dot product into a score in units of log2, so that the softmax needs only exp2.
struct Scaling {
    float scale;
    float softcap;  // It is 0 where there is no cap.
    float inner;
    float outer;

    __device__ __forceinline__ Scaling(float scale, float softcap)
        : scale(scale), softcap(softcap), inner(softcap > 0.f ? 2.f * scale / softcap : 0.f), outer(softcap * LOG2_E) {}

    // The cap is softcap tanh(scale x / softcap), with tanh(u) written as 1 - 2 / (exp(2u) + 1). The instruction
    // `tanh.approx` has too few bits to be multiplied by a cap of 50.
    __device__ __forceinline__ void apply(Fragment* scores) const {
        if (softcap > 0.f) {
#pragma unroll
            for (int i = 0; i < 4 * SCORE_FRAGMENTS; i++) {
                float& x = scores[i / 4][i % 4];
                x = outer - __fdividef(2.f * outer, __expf(x * inner) + 1.f);
            }
        } else {
#pragma unroll
            for (int i = 0; i < 4 * SCORE_FRAGMENTS; i++) scores[i / 4][i % 4] *= scale * LOG2_E;
        }
    }
};

// Hides the keys that the lane's two queries at `positions` do not see. `first_key` is that of the lane's first score.
__device__ __forceinline__ void mask(Fragment* scores, const int (&positions)[2], int first_key, int window) {
#pragma unroll
    for (int half = 0; half < 2; half++) {
#pragma unroll
        for (int i = 0; i < SCORES_PER_LANE; i++) {
            // A later key has a negative distance, which is huge when unsigned. So one comparison applies both the
            // causal mask and the window.
            const int distance = positions[half] - (first_key + i / 2 * MMA_N + i % 2);
            if (unsigned(distance) >= unsigned(window)) row_element(scores, half, i) = -INFINITY;
        }
    }
}

// The work of one block.
template <int PADDED_DIM, int SLABS>
__device__ __forceinline__ void attend(const Problem& problem) {
    constexpr int ROW_CHUNKS = PADDED_DIM / CHUNK_SIZE;
    constexpr int ROW_BYTES = BF16_BYTES * PADDED_DIM;
    constexpr int WARP_QUERIES = SLABS * QUERIES_PER_WARP;
    bf16* const qkv = problem.qkv;
    const int num_heads = problem.num_heads;
    const int num_kv_heads = problem.num_kv_heads;
    const int head_dim = problem.head_dim;
    const int window = problem.window;

    // Where things are in shared memory. `shared_bytes` in src/ops/cuda/tiles.rs gives its size.
    extern __shared__ __align__(128) unsigned char shared[];
    const uint32_t keys = uint32_t(__cvta_generic_to_shared(shared));
    const uint32_t values = keys + KEYS_PER_STEP * ROW_BYTES;
    const int lane = threadIdx.x % WARP_SIZE;
    const int warp = threadIdx.x / WARP_SIZE;
    const int queries_offset = (2 * KEYS_PER_STEP + WARP_QUERIES * warp) * ROW_BYTES;
    const uint32_t queries = keys + queries_offset;

    // The KV head is the slow index, so the blocks that run together read one head's keys, which then stay in L2.
    const int tile_count = gridDim.x / num_kv_heads;
    const int kv_head = blockIdx.x / tile_count;
    const Tile tile = problem.tiles[blockIdx.x % tile_count];

    // Which queries this warp has. A tile may reach past the segment's last query.
    const int group = num_heads / num_kv_heads;
    const int query_count = tile.len * group;
    const int past_tokens = tile.context - tile.len;
    const auto position_of = [&](int query) { return past_tokens + min(query, query_count - 1) / group; };
    const int warp_query = tile.first_query + WARP_QUERIES * warp;
    const bool has_queries = warp_query < query_count;
    const int warp_first_position = position_of(warp_query);
    const int warp_last_position = position_of(warp_query + (WARP_QUERIES - 1));

    // The tile needs only the keys that one of its queries sees, and the block walks its part of those steps.
    const int first_key = max(0, position_of(tile.first_query) - window + 1);
    const int last_key = position_of(tile.first_query + blockDim.x / WARP_SIZE * WARP_QUERIES - 1);
    const int steps = (last_key - first_key) / KEYS_PER_STEP + 1;
    const int keys_begin = first_key + steps * tile.part / tile.parts * KEYS_PER_STEP;
    const int keys_end = min(last_key + 1, first_key + steps * (tile.part + 1) / tile.parts * KEYS_PER_STEP);

    // Calls `visit` for this lane's share of the chunks of the warp's queries, with a chunk's address in `qkv`, its
    // offset from `queries`, and whether it is valid rather than padding.
    const auto for_each_query_chunk = [&](auto visit) {
        for (int i = lane; i < WARP_QUERIES * ROW_CHUNKS; i += WARP_SIZE) {
            const int query = warp_query + i / ROW_CHUNKS;
            const int chunk = i % ROW_CHUNKS;
            const bool valid = query < query_count && chunk * CHUNK_SIZE < head_dim;
            const size_t heads_before_row = size_t(tile.row + query / group) * (num_heads + 2 * num_kv_heads);
            const size_t head = heads_before_row + kv_head * group + query % group;
            bf16* address = valid ? qkv + head * head_dim + chunk * CHUNK_SIZE : qkv;
            visit(address, swizzle<PADDED_DIM>(i / ROW_CHUNKS, chunk), valid);
        }
    };

    // Gives each lane the page of key `start + lane`.
    const auto pages_from = [&](int start) {
        return start + lane < keys_end ? problem.page_table[tile.table + start + lane] : 0u;
    };

    // Starts to copy one step's keys or values, which are head `head` of their `pages`, to shared memory.
    const auto fetch = [&](uint32_t to, int head, int start, uint32_t pages) {
        const int chunk = threadIdx.x % ROW_CHUNKS;
        const bf16* column = problem.pool + head * head_dim + (chunk * CHUNK_SIZE < head_dim ? chunk * CHUNK_SIZE : 0);
#pragma unroll 4
        for (int key = threadIdx.x / ROW_CHUNKS; key < KEYS_PER_STEP; key += blockDim.x / ROW_CHUNKS) {
            const size_t page = __shfl_sync(ALL_LANES, pages, key);
            const bool valid = start + key < keys_end && chunk * CHUNK_SIZE < head_dim;
            copy_async(to + swizzle<PADDED_DIM>(key, chunk), column + page * (2 * num_kv_heads * head_dim), valid);
        }
    };

    for_each_query_chunk([&](const bf16* from, uint32_t offset, bool valid) {
        copy_async(queries + offset, from, valid);
    });
    uint32_t pages = pages_from(keys_begin);
    fetch(keys, kv_head, keys_begin, pages);

    Progress<PADDED_DIM, SLABS> progress;
    progress.clear();
    const Scaling scaling(problem.scale, problem.softcap);

    for (int start = keys_begin; start < keys_end; start += KEYS_PER_STEP) {
        const uint32_t next_pages = pages_from(start + KEYS_PER_STEP);

        // A warp that sees none of this step's keys computes nothing, but still copies and joins the barriers.
        const bool sees_keys =
            has_queries && start <= warp_last_position && start + KEYS_PER_STEP > warp_first_position - window + 1;

        await_copies();
        fetch(values, num_kv_heads + kv_head, start, pages);

        Fragment scores[SLABS * SCORE_FRAGMENTS] = {};
        if (sees_keys) add_scores<PADDED_DIM, SLABS>(scores, queries, keys, lane);

        await_copies();
        pages = next_pages;
        if (start + KEYS_PER_STEP < keys_end) fetch(keys, kv_head, start + KEYS_PER_STEP, pages);
        if (!sees_keys) continue;

        // Only a step that crosses the diagonal, or the window's far edge, has anything to mask.
        const bool is_on_edge = start + KEYS_PER_STEP - 1 > warp_first_position || warp_last_position - start >= window;

#pragma unroll
        for (int slab = 0; slab < SLABS; slab++) {
            Fragment* slab_scores = scores + slab * SCORE_FRAGMENTS;
            Fragment* slab_output = progress.output + slab * progress.SLAB_FRAGMENTS;
            scaling.apply(slab_scores);
            if (is_on_edge) {
                const int query = warp_query + slab * QUERIES_PER_WARP + lane / QUAD_SIZE;
                const int positions[2] = {position_of(query), position_of(query + MATRIX_ROWS)};
                mask(slab_scores, positions, start + lane % QUAD_SIZE * 2, window);
            }

#pragma unroll
            for (int half = 0; half < 2; half++) {
                float peak = progress.peaks[slab][half];
#pragma unroll
                for (int i = 0; i < SCORES_PER_LANE; i++) peak = fmaxf(peak, row_element(slab_scores, half, i));

                update_softmax<PADDED_DIM>(slab_scores, slab_output, half, quad_max(peak), progress.peaks[slab][half],
                                           progress.totals[slab][half]);
            }
        }
        add_values<PADDED_DIM, SLABS>(progress.output, scores, values, lane);
    }
    if (tile.parts > 1 && !finish_part(progress, problem, tile, kv_head, has_queries)) return;

    // The lanes of a quad add up their totals, so only one of them takes the sink.
    if (problem.sinks && lane % QUAD_SIZE == 0) {
#pragma unroll
        for (int i = 0; i < 2 * SLABS; i++) {
            const int query = warp_query + i * MATRIX_ROWS + lane / QUAD_SIZE;
            const float sink = problem.sinks[kv_head * group + query % group];
            progress.totals[i / 2][i % 2] += exp2f(sink * LOG2_E - progress.peaks[i / 2][i % 2]);
        }
    }

    // The output goes through the warp's own rows of shared memory, so that it reaches `qkv` in whole chunks.
    __syncwarp();
#pragma unroll
    for (int slab = 0; slab < SLABS; slab++) {
        unsigned char* rows = shared + queries_offset + slab * QUERIES_PER_WARP * ROW_BYTES;
        stage_output<PADDED_DIM>(rows, progress.output + slab * progress.SLAB_FRAGMENTS, progress.totals[slab], lane);
    }
    __syncwarp();
    for_each_query_chunk([&](bf16* to, uint32_t offset, bool valid) {
        if (valid) *reinterpret_cast<uint4*>(to) = *reinterpret_cast<const uint4*>(shared + queries_offset + offset);
    });
}

}  // namespace

// Defines one kernel, such as `attention_128`. The grid has a block for each KV head and tile. A block has a power
// of two of warps, up to ATTENTION_MAX_WARPS.
#define DEFINE_KERNEL(NAME, PADDED_DIM, SLABS)                                                                       \
    extern "C" __global__ void __launch_bounds__(ATTENTION_MAX_WARPS * WARP_SIZE, 1)                                 \
        NAME(bf16* qkv, const bf16* pool, const uint32_t* page_table, const Tile* tiles, float4* partials,           \
             uint32_t* finished, int num_heads, int num_kv_heads, int head_dim, int window, float scale,             \
             float softcap, const float* sinks) {                                                                    \
        attend<PADDED_DIM, SLABS>({qkv, pool, page_table, tiles, partials, finished, num_heads, num_kv_heads,        \
                                   head_dim, window, scale, softcap, sinks});                                        \
    }

#define DEFINE_ATTENTION(PADDED_DIM) DEFINE_KERNEL(attention_##PADDED_DIM, PADDED_DIM, 1)
#define DEFINE_WIDE_ATTENTION(PADDED_DIM) DEFINE_KERNEL(wide_attention_##PADDED_DIM, PADDED_DIM, WIDE_SLABS)

FOR_EACH_ATTENTION_HEAD_DIM(DEFINE_ATTENTION)
FOR_EACH_WIDE_ATTENTION_HEAD_DIM(DEFINE_WIDE_ATTENTION)
