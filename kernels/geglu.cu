#include "common.cuh"

// Each row is `width` values of gate, then as many of up. GELU(gate) * up, or SiLU(gate) * up, replaces the gate.
extern "C" __global__ void __launch_bounds__(256) geglu(bf16* rows, int width, int silu) {
    const int part = blockIdx.y * blockDim.x + threadIdx.x;
    if (part >= width / 8) return;
    bf16* row = rows + size_t(blockIdx.x) * 2 * width;
    Eight gate = load(row, part);
    const Eight up = load(row + width, part);
#pragma unroll
    for (int i = 0; i < 8; i++) {
        // GELU's 0.5 (1 + tanh(u)) is the logistic function of 2u, where SiLU has that of x.
        const float x = gate.at[i], twice_u = silu ? x : 1.5957691216f * (x + 0.044715f * x * x * x);
        gate.at[i] = __fdividef(x, 1.f + __expf(-twice_u)) * up.at[i];
    }
    store(row, part, gate);
}
