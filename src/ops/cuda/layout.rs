//! How a model's values lie in device memory, and how many bytes they take.

use anyhow::Result;
use half::bf16;

use super::constants::{CHUNK_SIZE, MAX_EXPERTS};
use super::format::Format;
use super::gpu::{Gpu, Memory};
use super::tiles::{MAX_PARTIAL_BLOCKS, partial_bytes};
use super::transfer::Transfer;
use super::{experts, matmul};
use crate::batch::MAX_OUTPUTS;
use crate::ops::{Footprint, ModelConfig, Vocabulary};

pub const BF16_BYTES: usize = size_of::<bf16>();
pub const F32_BYTES: usize = size_of::<f32>();

/// A bound on a layer's vectors, in FP32 rows of the residual stream: its norms, and its biases.
const VECTORS_PER_LAYER: usize = 4;
const BIAS_VECTORS_PER_LAYER: usize = 5;

/// The slices in which a vocabulary's logits are computed. Each takes two launches.
const VOCABULARY_SLICES: usize = 8;

/// The size of `Softmax` in `kernels/vocabulary.cu`.
const SOFTMAX_BYTES: usize = 2 * F32_BYTES;

/// The bytes that a model needs on a GPU, for passes of up to `rows` tokens in sequences of up to `context`.
pub fn footprint(config: &ModelConfig, format: Format, rows: usize, context: usize) -> Footprint {
    let has_learned_positions = config.rope.is_none();
    let table_rows = config.vocab_size + if has_learned_positions { context } else { 0 };
    let attention_outputs = config.layers() * config.q_width() * config.hidden_size;
    let scales =
        if format.is_eight_bit() { config.qkv_width() + config.expanded_width() + config.hidden_size } else { 0 };
    let head_weights = if config.vocabulary == Some(Vocabulary::Tied) { 0 } else { config.head_weights() };
    let bf16_values = attention_outputs
        + config.layers() * scales
        + head_weights
        + config.position_table_values()
        + table_rows * config.hidden_size;
    let mlp_bytes = match config.experts {
        Some(own) => experts::weight_bytes(own, config.mlp_weights()),
        None => format.value_bytes() * config.mlp_weights(),
    };
    let other_weights = config.layer_weights() - config.mlp_weights() - attention_outputs;
    let matrix_bytes = mlp_bytes + format.value_bytes() * other_weights + BF16_BYTES * bf16_values;

    let layer_vectors = VECTORS_PER_LAYER + if config.may_have_biases() { BIAS_VECTORS_PER_LAYER } else { 0 };
    let vector_values = (layer_vectors * config.layers() + 1) * config.hidden_size + config.expert_vector_values();
    let rope_values = config.rope.map_or(0, |rope| rope.tables() * context * config.head_dim);

    let library_bytes = if matmul::needs_lt(config, format) { matmul::WORKSPACE_BYTES } else { 0 };
    let buffer_bytes = Workspace::sizes(config, format, rows).total() + Transfer::upload_bytes(config, rows);

    Footprint {
        weights: matrix_bytes + F32_BYTES * vector_values,
        workspace: buffer_bytes + library_bytes + F32_BYTES * rope_values,
        page: page_bytes(config),
    }
}

/// The tokens in one slice of a vocabulary.
pub fn vocabulary_slice(vocab_size: usize) -> usize {
    vocab_size.div_ceil(VOCABULARY_SLICES).next_multiple_of(CHUNK_SIZE)
}

/// The bytes of one token's keys and values in all layers.
pub fn page_bytes(config: &ModelConfig) -> usize {
    BF16_BYTES * config.kv_values()
}

/// The activations of a pass, with a field for each [`Buffer`](crate::ops::Buffer), and what single steps need besides.
/// `T` is a field's memory, or its size.
///
/// `residual` and `normed` have room for a pass's rows, and behind those for the rows that the last layer keeps.
/// Gathering them in place would be a race between blocks.
pub struct Workspace<T = Memory> {
    /// Split rows of FP32. `normed` and `expanded` are in the model's [`Format`], and the others in BF16.
    pub residual: T,
    pub normed: T,
    pub qkv: T,
    /// `Buffer::Hidden`. In a gated MLP, a row has its gate and then its up, and the result replaces the gate. In
    /// eight bits it has only the result. A convolution has its inputs here. With experts, it has a row for each choice.
    pub expanded: T,
    pub branch: T,
    pub convolved: T,
    /// Each row's logits for one slice of the vocabulary, in FP32, and its softmax or its highest logit so far.
    pub logit_slice: T,
    pub softmaxes: T,
    /// In eight bits: the last such matmul's unscaled result, and the scale of each row of `normed` and of `expanded`.
    pub sums: T,
    pub normed_scales: T,
    pub hidden_scales: T,
    /// For the blocks of attention that share a tile's keys: their results, and the counts of those that are done.
    pub partials: T,
    pub finished_parts: T,
    /// With experts: each token's logits of the router, `Routes` of `kernels/experts.cu`, and each choice's result.
    pub router_logits: T,
    pub member_counts: T,
    pub members: T,
    pub shares: T,
    pub expert_results: T,
}

impl Workspace<usize> {
    fn total(&self) -> usize {
        let activations = self.residual + self.normed + self.qkv + self.expanded + self.branch + self.convolved;
        let eight_bit = self.sums + self.normed_scales + self.hidden_scales;
        let experts = self.router_logits + self.member_counts + self.members + self.shares + self.expert_results;
        activations + self.logit_slice + self.softmaxes + eight_bit + experts + self.partials + self.finished_parts
    }
}

impl Workspace {
    pub fn allocate(gpu: &Gpu, config: &ModelConfig, format: Format, rows: usize) -> Result<Self> {
        let sizes = Self::sizes(config, format, rows);
        Ok(Self {
            residual: gpu.allocate(sizes.residual)?,
            normed: gpu.allocate(sizes.normed)?,
            qkv: gpu.allocate(sizes.qkv)?,
            expanded: gpu.allocate(sizes.expanded)?,
            branch: gpu.allocate(sizes.branch)?,
            convolved: gpu.allocate(sizes.convolved)?,
            logit_slice: gpu.allocate(sizes.logit_slice)?,
            softmaxes: gpu.allocate(sizes.softmaxes)?,
            sums: gpu.allocate(sizes.sums)?,
            normed_scales: gpu.allocate(sizes.normed_scales)?,
            hidden_scales: gpu.allocate(sizes.hidden_scales)?,
            partials: gpu.allocate(sizes.partials)?,
            finished_parts: gpu.copy_of(&vec![0_u8; sizes.finished_parts])?,
            router_logits: gpu.allocate(sizes.router_logits)?,
            member_counts: gpu.copy_of(&vec![0_u8; sizes.member_counts])?,
            members: gpu.allocate(sizes.members)?,
            shares: gpu.allocate(sizes.shares)?,
            expert_results: gpu.allocate(sizes.expert_results)?,
        })
    }

    /// The bytes of each buffer.
    fn sizes(config: &ModelConfig, format: Format, rows: usize) -> Workspace<usize> {
        let residual_rows = rows + MAX_OUTPUTS.min(rows);
        let convolved_rows = if config.convolution.is_some() { rows } else { 0 };
        let vocabulary_rows = config.vocabulary_rows(rows);

        let (expert_count, per_token) = config.experts.map_or((0, 0), |own| (own.count, own.per_token));

        let widest_result = config.expanded_width().max(config.qkv_width()).max(config.hidden_size);
        let (expanded_width, sums_width) = if format.is_eight_bit() {
            (config.intermediate_size, widest_result)
        } else if config.experts.is_some() {
            (per_token * config.intermediate_size, 0)
        } else {
            (config.expanded_width().max(config.convolution_width()), 0)
        };

        Workspace {
            residual: F32_BYTES * residual_rows * config.hidden_size,
            normed: format.value_bytes() * residual_rows * config.hidden_size,
            qkv: BF16_BYTES * rows * config.qkv_width(),
            expanded: format.value_bytes() * rows * expanded_width,
            branch: BF16_BYTES * rows * config.hidden_size,
            convolved: BF16_BYTES * convolved_rows * config.hidden_size,
            logit_slice: F32_BYTES * vocabulary_rows * vocabulary_slice(config.vocab_size),
            softmaxes: SOFTMAX_BYTES * vocabulary_rows,
            sums: format.sum_bytes() * rows * sums_width,
            normed_scales: F32_BYTES * residual_rows,
            hidden_scales: F32_BYTES * rows,
            partials: partial_bytes(config),
            finished_parts: size_of::<u32>() * MAX_PARTIAL_BLOCKS,
            router_logits: F32_BYTES * rows * config.experts.map_or(0, experts::logit_stride),
            member_counts: size_of::<u32>() * MAX_EXPERTS,
            members: size_of::<u32>() * expert_count * rows,
            shares: F32_BYTES * rows * per_token,
            expert_results: BF16_BYTES * rows * per_token * config.hidden_size,
        }
    }
}

/// Where value `index` of FP32 rows of `columns` values lies on the device.
///
/// Such rows are split: first the low half of every chunk, then the high half of every chunk. `load_split` in
/// `kernels/common.cuh` has a picture, and the reason.
fn split_index(index: usize, columns: usize) -> usize {
    const HALF_CHUNK: usize = CHUNK_SIZE / 2;

    let column = index % columns;
    let row_start = index - column;
    let chunk = column / CHUNK_SIZE;
    let half = column % CHUNK_SIZE / HALF_CHUNK;
    row_start + half * (columns / 2) + chunk * HALF_CHUNK + column % HALF_CHUNK
}

/// Puts FP32 rows of `columns` values on the device, in the split order.
pub fn upload_split(gpu: &Gpu, values: &[f32], columns: usize) -> Result<Memory> {
    let mut split = vec![0.0_f32; values.len()];
    for (index, &value) in values.iter().enumerate() {
        split[split_index(index, columns)] = value;
    }

    gpu.copy_of(&split)
}

/// Puts split rows of `columns` values back in their plain order.
pub fn unsplit(split: &[f32], columns: usize) -> Vec<f32> {
    (0..split.len()).map(|index| split[split_index(index, columns)]).collect()
}
