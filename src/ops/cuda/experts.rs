//! A mixture of experts on a GPU: its weights, and its five launches. `kernels/experts.cu` says how they work.

use anyhow::{Context, Result};

use super::constants::{CHUNK_SIZE, EXPERT_THREADS, EXPERT_TILE_MEMBERS, EXPERT_TILE_OUTPUTS, MAX_EXPERTS, WARP_SIZE};
use super::gpu::Argument::{self, Count, Float, Pointer, Struct};
use super::gpu::{Gpu, Launch, Memory};
use super::layout::{BF16_BYTES, F32_BYTES, Workspace};
use super::matmul::{Epilogue, Matmul, Strided};
use super::weights::Matrix;
use super::{CudaOps, Format, address_or_null, thread_per_chunk};
use crate::checkpoint::mxfp4;
use crate::ops::{Expert, Experts, Linear, Rows};

const _: () = assert!(MAX_EXPERTS == Experts::MAX_COUNT && WARP_SIZE == Experts::MAX_PER_TOKEN);

/// The size of this many of the experts' weights.
pub fn weight_bytes(experts: Experts, weights: usize) -> usize {
    if experts.is_packed { weights / 2 + weights / mxfp4::BLOCK } else { BF16_BYTES * weights }
}

/// The values from one token's logits of the router to the next's.
pub fn logit_stride(experts: Experts) -> usize {
    experts.count.next_multiple_of(CHUNK_SIZE)
}

/// One matrix of every expert.
struct Matrices {
    values: Memory,
    exponents: Option<Memory>,
    biases: Memory,
    outputs: usize,
    inputs: usize,
}

impl Matrices {
    fn allocate(gpu: &Gpu, experts: Experts, outputs: usize, inputs: usize) -> Result<Self> {
        let weights = experts.count * outputs * inputs;
        Ok(Self {
            values: gpu.allocate(if experts.is_packed { weights / 2 } else { BF16_BYTES * weights })?,
            exponents: experts.is_packed.then(|| gpu.allocate(weights / mxfp4::BLOCK)).transpose()?,
            biases: gpu.allocate(F32_BYTES * experts.count * outputs)?,
            outputs,
            inputs,
        })
    }

    fn fill(&self, gpu: &Gpu, expert: usize, Linear { weight, bias }: &Linear) -> Result<()> {
        let upload = |memory: &Memory, bytes: &[u8]| gpu.upload(memory, expert * bytes.len(), bytes);
        let rows = 0..self.outputs;

        match &self.exponents {
            Some(memory) => {
                let (blocks, exponents) = weight.mxfp4(rows.clone()).context("an expert is not in MXFP4")?;
                upload(&self.values, blocks)?;
                upload(memory, exponents)?;
            }
            None => upload(&self.values, &weight.bf16_bytes(rows.clone()))?,
        }
        weight.release(rows);
        upload(&self.biases, bytemuck::cast_slice(bias.as_ref().context("an expert has a bias")?))
    }

    /// `Weights` of the kernels.
    fn argument(&self) -> Argument {
        Struct([self.values.start(), address_or_null(self.exponents.as_ref()), self.biases.start()])
    }

    /// Any routing fits: only the last tile of each expert that is used may be short of members.
    fn launch(&self, experts: Experts, tokens: usize) -> Launch {
        let choices = tokens * experts.per_token;
        let tiles = choices / EXPERT_TILE_MEMBERS + experts.count.min(choices);
        let blocks = tiles * self.outputs.div_ceil(EXPERT_TILE_OUTPUTS);
        Launch { grid: (blocks, 1), threads: EXPERT_THREADS, shared_bytes: 0 }
    }
}

pub struct Mixture {
    /// Its bias is apart, because the logits stay in FP32.
    router: Matrix,
    router_bias: Memory,
    expand: Matrices,
    contract: Matrices,
}

impl CudaOps {
    pub(super) fn upload_experts(&self, router: &Linear, expert: &dyn Fn(usize) -> Expert) -> Result<Mixture> {
        let Self { gpu, config, .. } = self;
        let experts = config.experts.context("the model has no experts")?;

        let expand = Matrices::allocate(gpu, experts, config.expanded_width(), config.hidden_size)?;
        let contract = Matrices::allocate(gpu, experts, config.hidden_size, config.intermediate_size)?;
        for index in 0..experts.count {
            let own = expert(index);
            expand.fill(gpu, index, &own.expand)?;
            contract.fill(gpu, index, &own.output)?;
        }

        Ok(Mixture {
            router: Matrix::upload(gpu, &self.kernels, Format::Bf16, &[router.weight.clone().into()])?,
            router_bias: gpu.copy_of(router.bias.as_ref().context("a router has a bias")?)?,
            expand,
            contract,
        })
    }

    pub(super) fn launch_experts(&self, rows: Rows, mixture: &Mixture) -> Result<()> {
        let experts = self.config.experts.context("the model has no experts")?;
        let kernels = self.kernels.experts.as_ref().context("the kernels for experts are not loaded")?;
        let Workspace { expanded, branch, expert_results, router_logits, .. } = &self.workspace;
        let Workspace { member_counts, members, shares, .. } = &self.workspace;

        let tokens = rows.count();
        let hidden_size = self.config.hidden_size;
        let routes = Struct([member_counts.start(), members.start(), shares.start()]);
        let (count, per_token) = (Count(experts.count), Count(experts.per_token));

        let router = Matmul {
            format: Format::Bf16,
            rows: tokens,
            in_features: hidden_size,
            out_features: experts.count,
            input: Strided { address: self.normed(rows), stride: hidden_size },
            weights: mixture.router.row(0),
            output: Strided { address: router_logits.start(), stride: logit_stride(experts) },
            epilogue: Epilogue::F32,
        };
        let logits = Pointer(router_logits.start());
        let routing =
            [logits, Count(logit_stride(experts)), Pointer(mixture.router_bias.start()), routes, count, per_token];

        let multiplying = |from, to, matrices: &Matrices| {
            let sizes = [tokens, matrices.inputs, matrices.outputs].map(Count);
            [&[Pointer(from), Pointer(to), matrices.argument(), routes, count], &sizes[..]].concat()
        };
        let mut expanding = multiplying(self.normed(rows), expanded.start(), &mixture.expand);
        expanding.extend([per_token, Float(experts.limit), Float(experts.alpha)]);
        let contracting = multiplying(expanded.start(), expert_results.start(), &mixture.contract);

        let mixing =
            [Pointer(expert_results.start()), Pointer(branch.start()), routes, count, per_token, Count(hidden_size)];

        // SAFETY: the reasons on `CudaOps` hold, and `route` gives each token that many different experts that exist.
        unsafe {
            self.matmuls.run(&router)?;
            self.gpu.launch(
                &kernels.route,
                Launch { grid: (tokens, 1), threads: WARP_SIZE, shared_bytes: 0 },
                &routing,
            )?;
            self.gpu.launch(&kernels.expand, mixture.expand.launch(experts, tokens), &expanding)?;
            self.gpu.launch(&kernels.contract, mixture.contract.launch(experts, tokens), &contracting)?;
            self.gpu.launch(&kernels.mix, thread_per_chunk(tokens, hidden_size), &mixing)
        }
    }
}
