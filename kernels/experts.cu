// A mixture of experts, in four launches however many experts there are. The host never learns where a token went.
//
//     route      chooses each token's experts, and adds each choice to the list of that expert's members
//     expand     multiplies the members' inputs by their expert's first matrix, and applies the activation
//     contract   multiplies that by the second matrix
//     mix        adds up each token's results by their shares, and empties the lists
//
// Choice `j` of token `t` has the number `t * per_token + j`, which is its row in the results of both matmuls. A list's
// order differs from run to run, and no result depends on it.
//
// The matmuls. A block takes one tile of one expert's members, and some of the outputs. An expert often has only one
// or two members, so they are the narrow side of each mma, and the weights are the wide side. Those go from global
// memory straight to registers, where MXFP4 is unpacked. The inputs go through shared memory.
//
// A dot product is the same in any order, so each lane takes a run of 32 inputs in every step. That is one block of
// MXFP4, with one scale. A lane has that run of four adjacent outputs, and a quad has the whole step of those:
//
//                   inputs 0..32   32..64    64..96    96..128
//     outputs 0..4     lane 0      lane 1    lane 2    lane 3
//     outputs 4..8     lane 4      lane 5    lane 6    lane 7
//     ...
//
// The outputs of `expand` are a gate and an up in turn, so the lane that has one of a pair has the other too.
#include "activation.cuh"
#include "mma.cuh"

// One matrix of every expert, with a row for each output. It is three words of 64 bits.
struct Weights {
    const void* values;        // BF16, or blocks of MXFP4.
    const uint8_t* exponents;  // In MXFP4, one for each block.
    const float* biases;
};

// Where the tokens went. It is three words of 64 bits.
struct Routes {
    uint32_t* counts;   // The members of each expert. They are 0 between layers.
    uint32_t* members;  // For each expert, the numbers of its choices, in room for one from every token.
    float* shares;      // For each choice, its share of its token's result.
};

namespace {

constexpr int RUN_SIZE = 32;
constexpr int RUN_CHUNKS = RUN_SIZE / CHUNK_SIZE;
constexpr int STEP_SIZE = QUAD_SIZE * RUN_SIZE;
constexpr int STEP_CHUNKS = STEP_SIZE / CHUNK_SIZE;

constexpr int LANE_OUTPUTS = 4;
constexpr int MEMBER_FRAGMENTS = EXPERT_TILE_MEMBERS / MMA_N;
static_assert(EXPERT_TILE_OUTPUTS == EXPERT_THREADS / QUAD_SIZE * LANE_OUTPUTS, "each quad has outputs of its own");

// Returns the products of two pairs of BF16 values.
__device__ __forceinline__ uint32_t multiply_pairs(uint32_t a, uint32_t b) {
    const __nv_bfloat162 product =
        __hmul2(*reinterpret_cast<const __nv_bfloat162*>(&a), *reinterpret_cast<const __nv_bfloat162*>(&b));
    return *reinterpret_cast<const uint32_t*>(&product);
}

// A run of one output's weights in MXFP4. Past the row's end it is zeros.
struct PackedRun {
    uint4 block;
    uint32_t exponent;

    __device__ __forceinline__ void load(const Weights& weights, size_t row, int inputs, int first) {
        const size_t index = (row * inputs + first) / RUN_SIZE;
        block = first < inputs ? __ldg(static_cast<const uint4*>(weights.values) + index) : uint4{};
        exponent = first < inputs ? __ldg(weights.exponents + index) : 0;
    }

    // Returns the values `2 * index` and `2 * index + 1` in BF16, which holds them exactly.
    __device__ __forceinline__ uint32_t pair(int index) const {
        const uint32_t words[] = {block.x, block.y, block.z, block.w};
        const uint32_t byte = words[index / 4] >> 8 * (index % 4) & 0xff;
        const uint32_t nibbles = (byte | byte << 12) & 0x000f000f;

        // The sign becomes BF16's sign. The other three bits become the two lowest of its exponent and the highest of its
        // mantissa, where they stand for the value times 2^-126.
        constexpr uint32_t TWO_TO_THE_126 = 0x7e807e80;
        const uint32_t values = multiply_pairs((nibbles << 12 | nibbles << 6) & 0x81c081c0, TWO_TO_THE_126);

        // The smallest scale, 2^-127, is subnormal.
        const uint32_t scale = max(exponent << 7, 0x40u);
        return multiply_pairs(values, scale | scale << 16);
    }
};

// The same in BF16, where a row may end after any chunk.
struct PlainRun {
    uint4 chunks[RUN_CHUNKS];

    __device__ __forceinline__ void load(const Weights& weights, size_t row, int inputs, int first) {
        const uint4* run = static_cast<const uint4*>(weights.values) + (row * inputs + first) / CHUNK_SIZE;
#pragma unroll
        for (int i = 0; i < RUN_CHUNKS; i++) chunks[i] = first + i * CHUNK_SIZE < inputs ? __ldg(run + i) : uint4{};
    }

    __device__ __forceinline__ uint32_t pair(int index) const {
        const uint4& chunk = chunks[index / 4];
        const uint32_t words[] = {chunk.x, chunk.y, chunk.z, chunk.w};
        return words[index % 4];
    }
};

// The members that one block takes.
struct Tile {
    int expert;
    const uint32_t* members;
    int count;
};

// The launch has as many tiles as any routing could need. Those that this one leaves over have no members.
__device__ __forceinline__ Tile find_tile(int index, const Routes& routes, int experts, int tokens) {
    for (int expert = 0; expert < experts; expert++) {
        const int count = routes.counts[expert];
        const int first = index * EXPERT_TILE_MEMBERS;
        if (first < count) {
            return {expert, routes.members + size_t(expert) * tokens + first, min(count - first, EXPERT_TILE_MEMBERS)};
        }
        index -= (count + EXPERT_TILE_MEMBERS - 1) / EXPERT_TILE_MEMBERS;
    }
    return {0, nullptr, 0};
}

// Returns where shared memory has a chunk of a member's inputs. Eight lanes go at a time. They write all chunks of two
// runs of one member, and read the same chunk of all runs of two members. In this order, both meet each bank once.
__device__ __forceinline__ int place_of(int member, int run, int chunk) {
    return member * STEP_CHUNKS + run * RUN_CHUNKS + (chunk ^ (member % 2 * 2 + run / 2));
}

// The arguments of a matmul. The choice `number` reads the row `number / choices_per_row` of `rows`.
struct Problem {
    const bf16* rows;
    int choices_per_row;
    Weights weights;
    Routes routes;
    int experts;
    int tokens;
    int inputs;
    int outputs;
};

// The work of one block. It calls `finish` with a choice, the first of this lane's outputs, and their four values.
template <typename Run, typename Finish>
__device__ __forceinline__ void multiply(const Problem& problem, Finish finish) {
    __shared__ uint4 staged[2][EXPERT_TILE_MEMBERS * STEP_CHUNKS];
    __shared__ uint32_t input_rows[EXPERT_TILE_MEMBERS];

    // The outputs are the fast index, so the blocks that run together read the same inputs, which then stay in L2.
    const int column_tiles = (problem.outputs + EXPERT_TILE_OUTPUTS - 1) / EXPERT_TILE_OUTPUTS;
    const Tile tile = find_tile(blockIdx.x / column_tiles, problem.routes, problem.experts, problem.tokens);
    if (tile.count == 0) return;

    if (threadIdx.x < tile.count) input_rows[threadIdx.x] = tile.members[threadIdx.x] / problem.choices_per_row;
    __syncthreads();

    const int inputs = problem.inputs;
    const int run = threadIdx.x % QUAD_SIZE;
    const int member_in_fragment = threadIdx.x % WARP_SIZE / QUAD_SIZE;
    const int fragments = (tile.count + MMA_N - 1) / MMA_N;
    const int output = blockIdx.x % column_tiles * EXPERT_TILE_OUTPUTS + threadIdx.x / QUAD_SIZE * LANE_OUTPUTS;
    const bool has_outputs = output < problem.outputs;
    const size_t first_row = size_t(tile.expert) * problem.outputs + output;

    // Starts to bring the step that begins with the input `first`. Whole fragments are filled, with zeros if need be.
    const auto fetch = [&](int first, Run (&weights)[LANE_OUTPUTS]) {
#pragma unroll
        for (int i = 0; i < LANE_OUTPUTS; i++) {
            weights[i].load(problem.weights, first_row + i, inputs, has_outputs ? first + run * RUN_SIZE : inputs);
        }

        const int chunk = threadIdx.x % STEP_CHUNKS;
        const int input = first + chunk * CHUNK_SIZE;
        for (int member = threadIdx.x / STEP_CHUNKS; member < fragments * MMA_N; member += EXPERT_THREADS / STEP_CHUNKS) {
            const bool valid = member < tile.count && input < inputs;
            const bf16* from = valid ? problem.rows + size_t(input_rows[member]) * inputs + input : problem.rows;
            const uint4* to = staged[first / STEP_SIZE % 2] + place_of(member, chunk / RUN_CHUNKS, chunk % RUN_CHUNKS);
            copy_async(uint32_t(__cvta_generic_to_shared(to)), from, valid);
        }
    };

    // The two halves of a fragment are two of the lane's outputs, so there are two fragments for eight members.
    Fragment sums[MEMBER_FRAGMENTS][2] = {};
    Run next[LANE_OUTPUTS];
    fetch(0, next);

    for (int first = 0; first < inputs; first += STEP_SIZE) {
        const Run weights[LANE_OUTPUTS] = {next[0], next[1], next[2], next[3]};
        await_copies();
        if (first + STEP_SIZE < inputs) fetch(first + STEP_SIZE, next);

#pragma unroll
        for (int chunk = 0; chunk < RUN_CHUNKS; chunk++) {
            // Each of a chunk's two halves is one mma.
            Matrices unpacked[2][2];
#pragma unroll
            for (int i = 0; i < 4 * LANE_OUTPUTS; i++) {
                const int own = i / 4;
                const int pair = i % 4;
                unpacked[own / 2][pair / 2][own % 2 + pair % 2 * 2] = weights[own].pair(4 * chunk + pair);
            }

#pragma unroll
            for (int fragment = 0; fragment < MEMBER_FRAGMENTS; fragment++) {
                if (fragment >= fragments) break;

                const int member = fragment * MMA_N + member_in_fragment;
                const uint4 x = staged[first / STEP_SIZE % 2][place_of(member, run, chunk)];
#pragma unroll
                for (int i = 0; i < 2; i++) {
                    mma(sums[fragment][i], unpacked[i][0], x.x, x.y);
                    mma(sums[fragment][i], unpacked[i][1], x.z, x.w);
                }
            }
        }
    }
    if (!has_outputs) return;

    // Of each fragment's eight members, a lane now has two.
    const float4 bias = *reinterpret_cast<const float4*>(problem.weights.biases + first_row);
#pragma unroll
    for (int i = 0; i < 2 * MEMBER_FRAGMENTS; i++) {
        const int side = i % 2;
        const int member = i / 2 * MMA_N + 2 * run + side;
        const Fragment& low = sums[i / 2][0];
        const Fragment& high = sums[i / 2][1];
        if (member < tile.count) {
            finish(size_t(tile.members[member]), output,
                   make_float4(low[side] + bias.x, low[2 + side] + bias.y, high[side] + bias.z, high[2 + side] + bias.w));
        }
    }
}

// An expert's inner activation. `fminf` and `fmaxf` would drop a NaN.
__device__ __forceinline__ float gated(float gate, float up, float limit, float alpha) {
    gate = gate > limit ? limit : gate;
    up = up > limit ? limit : up < -limit ? -limit : up;
    return (up + 1.f) * times_sigmoid(gate, alpha * gate);
}

// Returns a number that is larger for a larger `logit`, and never 0. A NaN gets the largest.
__device__ __forceinline__ uint32_t rank_of(float logit) {
    const uint32_t bits = __float_as_uint(logit);
    return isnan(logit) ? ~0u : bits >> 31 ? ~bits : bits | 1u << 31;
}

}  // namespace

// A block is one warp, and takes a token. `logits` has a row of `stride` values for each.
extern "C" __global__ void __launch_bounds__(WARP_SIZE)
    route(const float* logits, int stride, const float* bias, Routes routes, int experts, int per_token) {
    constexpr int LANE_EXPERTS = MAX_EXPERTS / WARP_SIZE;
    const int lane = threadIdx.x;
    const float* own = logits + size_t(blockIdx.x) * stride;

    // An expert that is absent, or has been chosen, has the rank 0.
    uint32_t ranks[LANE_EXPERTS];
#pragma unroll
    for (int i = 0; i < LANE_EXPERTS; i++) {
        const int expert = i * WARP_SIZE + lane;
        ranks[i] = expert < experts ? rank_of(own[expert] + bias[expert]) : 0;
    }

    // Lane j keeps choice j. Of equal logits, the first wins.
    uint32_t chosen = 0;
    for (int choice = 0; choice < per_token; choice++) {
        uint32_t best = 0;
#pragma unroll
        for (int i = 0; i < LANE_EXPERTS; i++) best = max(best, ranks[i]);
        best = __reduce_max_sync(ALL_LANES, best);

        uint32_t expert = MAX_EXPERTS;
#pragma unroll
        for (int i = LANE_EXPERTS - 1; i >= 0; i--) expert = ranks[i] == best ? i * WARP_SIZE + lane : expert;
        expert = __reduce_min_sync(ALL_LANES, expert);

#pragma unroll
        for (int i = 0; i < LANE_EXPERTS; i++) ranks[i] = i * WARP_SIZE + lane == expert ? 0 : ranks[i];
        if (lane == choice) chosen = expert;
    }

    const float logit = own[chosen] + bias[chosen];
    const float highest = __shfl_sync(ALL_LANES, logit, 0);
    const float weight = lane < per_token ? expf(logit - highest) : 0.f;
    const float total = warp_sum(weight);
    if (lane >= per_token) return;

    const uint32_t number = blockIdx.x * per_token + lane;
    routes.shares[number] = weight / total;
    routes.members[size_t(chosen) * gridDim.x + atomicAdd(routes.counts + chosen, 1)] = number;
}

// Defines the matmuls for one format, such as `expand_mxfp4`. The grid has a block for each tile of members and outputs.
#define DEFINE_MATMULS(FORMAT, RUN)                                                                                  \
    extern "C" __global__ void __launch_bounds__(EXPERT_THREADS)                                                     \
        expand_##FORMAT(const bf16* normed, bf16* hidden, Weights weights, Routes routes, int experts, int tokens,   \
                        int inputs, int outputs, int per_token, float limit, float alpha) {                          \
        const Problem problem = {normed, per_token, weights, routes, experts, tokens, inputs, outputs};              \
        multiply<RUN>(problem, [=](size_t choice, int output, float4 x) {                                            \
            *reinterpret_cast<uint32_t*>(hidden + (choice * outputs + output) / 2) =                                 \
                pack_pair(gated(x.x, x.y, limit, alpha), gated(x.z, x.w, limit, alpha));                             \
        });                                                                                                          \
    }                                                                                                                \
                                                                                                                     \
    extern "C" __global__ void __launch_bounds__(EXPERT_THREADS)                                                     \
        contract_##FORMAT(const bf16* hidden, bf16* results, Weights weights, Routes routes, int experts,            \
                          int tokens, int inputs, int outputs) {                                                     \
        const Problem problem = {hidden, 1, weights, routes, experts, tokens, inputs, outputs};                      \
        multiply<RUN>(problem, [=](size_t choice, int output, float4 x) {                                            \
            *reinterpret_cast<uint2*>(results + choice * outputs + output) =                                         \
                make_uint2(pack_pair(x.x, x.y), pack_pair(x.z, x.w));                                                \
        });                                                                                                          \
    }

DEFINE_MATMULS(mxfp4, PackedRun)
DEFINE_MATMULS(bf16, PlainRun)

// A thread takes a chunk of a token's row. The grid's x is the token, and its y covers the row.
extern "C" __global__ void __launch_bounds__(ACTIVATION_THREADS)
    mix(const bf16* results, bf16* branch, Routes routes, int experts, int per_token, int hidden_size) {
    static_assert(MAX_EXPERTS <= ACTIVATION_THREADS, "one block empties the lists");
    if (blockIdx.x == 0 && blockIdx.y == 0 && threadIdx.x < experts) routes.counts[threadIdx.x] = 0;

    const int chunk = blockIdx.y * blockDim.x + threadIdx.x;
    if (chunk >= hidden_size / CHUNK_SIZE) return;

    Chunk sum = {};
    for (int choice = 0; choice < per_token; choice++) {
        const size_t number = size_t(blockIdx.x) * per_token + choice;
        const float share = routes.shares[number];
        const Chunk result = load(results + number * hidden_size, chunk);
#pragma unroll
        for (int i = 0; i < CHUNK_SIZE; i++) sum.at[i] += share * result.at[i];
    }
    store(branch + size_t(blockIdx.x) * hidden_size, chunk, sum);
}
