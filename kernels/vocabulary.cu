// The softmax over a vocabulary, and its likeliest token. The logits come a slice at a time, so that they are never all
// in memory.
#include "common.cuh"

// What is known of a row from the slices so far.
struct Softmax {
    float log_total;  // The log of the sum of the exponentials of the logits.
    float wanted;     // The logit of the token that follows, once its slice has come.
};

namespace {

// Returns the largest `value` of the block, in every thread. It drops a NaN, which the sum that follows does not.
__device__ float block_max(float value) {
    __shared__ float warp_maxima[VOCABULARY_THREADS / WARP_SIZE];

#pragma unroll
    for (int distance = WARP_SIZE / 2; distance > 0; distance /= 2) {
        value = fmaxf(value, __shfl_xor_sync(ALL_LANES, value, distance));
    }
    if (threadIdx.x % WARP_SIZE == 0) warp_maxima[threadIdx.x / WARP_SIZE] = value;
    __syncthreads();

#pragma unroll
    for (int warp = 0; warp < VOCABULARY_THREADS / WARP_SIZE; warp++) value = fmaxf(value, warp_maxima[warp]);
    return value;
}

// Returns the smallest `value` of the block, in thread 0.
__device__ uint32_t block_min(uint32_t value) {
    __shared__ uint32_t warp_minima[VOCABULARY_THREADS / WARP_SIZE];

    value = __reduce_min_sync(ALL_LANES, value);
    if (threadIdx.x % WARP_SIZE == 0) warp_minima[threadIdx.x / WARP_SIZE] = value;
    __syncthreads();

#pragma unroll
    for (int warp = 0; warp < VOCABULARY_THREADS / WARP_SIZE; warp++) value = min(value, warp_minima[warp]);
    return value;
}

}  // namespace

// Rounds `rows` of the split FP32 `states` to BF16, one after another. A block takes a row.
extern "C" __global__ void __launch_bounds__(VOCABULARY_THREADS)
    gather_states(const float* states, const uint32_t* rows, bf16* gathered, int hidden_size) {
    const int chunks = hidden_size / CHUNK_SIZE;
    const float* from = states + size_t(rows[blockIdx.x]) * hidden_size;
    bf16* to = gathered + size_t(blockIdx.x) * hidden_size;

    for (int chunk = threadIdx.x; chunk < chunks; chunk += VOCABULARY_THREADS) {
        store(to, chunk, load_split(from, chunk, chunks));
    }
}

// Takes in the `logits` of the `count` tokens from `first_token` on. A block takes a row. `peaks` has its highest logit
// so far, and `tokens` the first token with that logit. Both become a NaN once any logit is not finite.
extern "C" __global__ void __launch_bounds__(VOCABULARY_THREADS)
    choose_in_slice(const float* logits, int stride, int first_token, int count, float* peaks, float* tokens) {
    const int row = blockIdx.x;
    const float* own = logits + size_t(row) * stride;

    float highest = -INFINITY;
    uint32_t place = ~0u;
    bool is_broken = false;
#pragma unroll 8
    for (int i = threadIdx.x; i < count; i += VOCABULARY_THREADS) {
        const float logit = own[i];
        is_broken |= !isfinite(logit);
        place = logit > highest ? i : place;
        highest = fmaxf(highest, logit);
    }

    const float peak = block_max(highest);
    place = block_min(highest == peak ? place : ~0u);
    is_broken = __syncthreads_or(is_broken);
    if (threadIdx.x != 0) return;

    // Nothing is higher than a NaN, so that stays.
    if (is_broken || first_token == 0 || peak > peaks[row]) {
        peaks[row] = is_broken ? nanf("") : peak;
        tokens[row] = is_broken ? nanf("") : float(first_token + place);
    }
}

// Takes in the `logits` of the `count` tokens from `first_token` on. A block takes a row. After the last slice,
// `log_probabilities` has that of the next row's token. The last row takes its own token.
extern "C" __global__ void __launch_bounds__(VOCABULARY_THREADS)
    add_vocabulary_slice(const float* logits, int stride, int first_token, int count, const uint32_t* tokens,
                         Softmax* softmaxes, float* log_probabilities) {
    const int row = blockIdx.x;
    const float* own = logits + size_t(row) * stride;

    // Only thread 0 writes it, after the barriers below.
    Softmax softmax = first_token == 0 ? Softmax{-INFINITY, nanf("")} : softmaxes[row];

    float peak = softmax.log_total;
    for (int i = threadIdx.x; i < count; i += VOCABULARY_THREADS) peak = fmaxf(peak, own[i]);
    peak = block_max(peak);

    float total = 0.f;
    for (int i = threadIdx.x; i < count; i += VOCABULARY_THREADS) total += __expf(own[i] - peak);
    total = block_sum(total);
    if (threadIdx.x != 0) return;

    const int wanted = int(tokens[min(row + 1, int(gridDim.x) - 1)]) - first_token;
    if (wanted >= 0 && wanted < count) softmax.wanted = own[wanted];
    softmax.log_total = peak + logf(total + expf(softmax.log_total - peak));

    softmaxes[row] = softmax;
    log_probabilities[row] = softmax.wanted - softmax.log_total;
}
