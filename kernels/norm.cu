// The kernels around the residual stream. A block takes a row, and each thread keeps eight of its values in
// registers. Threads past the row's end hold zeros, and take part in the sums.
#include "common.cuh"

namespace {

// A row as the block holds it.
struct Row {
    int parts;
    bool inside;

    __device__ Row(int width) : parts(width / 8), inside(threadIdx.x < width / 8) {}

    __device__ Eight get(const bf16* rows, size_t row) const {
        return inside ? load(rows + row * parts * 8, threadIdx.x) : Eight{};
    }

    __device__ Eight get(const float* rows, size_t row) const {
        return inside ? load_split(rows + row * parts * 8, threadIdx.x, parts) : Eight{};
    }

    // The dot product of two rows, in every thread.
    __device__ float dot(const Eight& a, const Eight& b) const {
        __shared__ float warp_sums[32];
        float sum = 0.f;
#pragma unroll
        for (int i = 0; i < 8; i++) sum += a.at[i] * b.at[i];
        sum = warp_sum(sum);
        const int lane = threadIdx.x % 32;
        if (lane == 0) warp_sums[threadIdx.x / 32] = sum;
        __syncthreads();
        sum = lane < blockDim.x / 32 ? warp_sums[lane] : 0.f;
        __syncthreads();  // The next call overwrites the sums.
        return warp_sum(sum);
    }

    __device__ Eight norm(Eight x, const float* weight, float epsilon) const {
        const Eight weights = get(weight, 0);
        const float mean = dot(x, x) / (parts * 8);
        // An overflow would scale the row to zeros, which score 0.5.
        const float scale = isfinite(mean) ? rsqrtf(mean + epsilon) : nanf("");
#pragma unroll
        for (int i = 0; i < 8; i++) x.at[i] = inside ? x.at[i] * scale * weights.at[i] : 0.f;
        return x;
    }

    // Stores this block's row of the residual stream, and its norm.
    __device__ void put(const Eight& x, const float* weight, float epsilon, float* residual, bf16* normed) const {
        const Eight result = norm(x, weight, epsilon);
        if (inside) {
            store_split(residual + size_t(blockIdx.x) * parts * 8, threadIdx.x, parts, x);
            store(normed + size_t(blockIdx.x) * parts * 8, threadIdx.x, result);
        }
    }

    static __device__ float warp_sum(float value) {
#pragma unroll
        for (int distance = 16; distance > 0; distance /= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
        return value;
    }
};

}  // namespace

extern "C" __global__ void __launch_bounds__(1024)
    embed(const bf16* table, const uint32_t* tokens, const float* norm, float* residual, bf16* normed, int width,
          float scale, float epsilon) {
    const Row row(width);
    Eight x = row.get(table, tokens[blockIdx.x]);
#pragma unroll
    for (int i = 0; i < 8; i++) x.at[i] *= scale;
    row.put(x, norm, epsilon, residual, normed);
}

// `residual` must not overlap `source`.
extern "C" __global__ void __launch_bounds__(1024)
    keep_rows(const float* source, const uint32_t* rows, const float* norm, float* residual, bf16* normed, int width,
              float epsilon) {
    const Row row(width);
    row.put(row.get(source, rows[blockIdx.x]), norm, epsilon, residual, normed);
}

// Without `norm`, the branch is added as it is.
extern "C" __global__ void __launch_bounds__(1024)
    norm_add_norm(const bf16* branch, const float* norm, const float* next_norm, float* residual, bf16* normed,
                  int width, float epsilon) {
    const Row row(width);
    Eight x = row.get(residual, blockIdx.x);
    Eight added = row.get(branch, blockIdx.x);
    if (norm) added = row.norm(added, norm, epsilon);
#pragma unroll
    for (int i = 0; i < 8; i++) x.at[i] += added.at[i];
    row.put(x, next_norm, epsilon, residual, normed);
}

extern "C" __global__ void __launch_bounds__(1024)
    head(const float* residual, const float* norm, const float* labels, float* logits, int width, int label_count,
         float epsilon) {
    const Row row(width);
    const Eight x = row.norm(row.get(residual, blockIdx.x), norm, epsilon);
    for (int label = 0; label < label_count; label++) {
        const float logit = row.dot(x, row.get(labels, label));
        if (threadIdx.x == 0) logits[size_t(blockIdx.x) * label_count + label] = logit;
    }
}
