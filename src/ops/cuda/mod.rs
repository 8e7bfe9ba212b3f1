//! The steps on a GPU: cuBLAS for the matmuls and `kernels/` for the rest, nine launches to a layer, or eleven with experts.
//!
//! A [`Gpu`] is one device with its one stream, and the models on it share it. [`CudaOps`] is one model's state
//! there: its [`Kernels`], its [`Workspace`] and its KV pool, all reserved at start. A pass begins when [`Transfer`]
//! uploads its indices. Each step then only queues work, and the host waits once, for the results.
//!
//! Every launch of a pass is in this file, or in [`attention`], [`experts`] or [`vocabulary`]. The sizes that the
//! launches share with the kernels are in [`constants`].

mod attention;
mod constants;
mod experts;
mod format;
mod gpu;
mod kernels;
mod layout;
mod matmul;
mod read;
mod tiles;
mod transfer;
mod vocabulary;
mod weights;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cudarc::driver::CudaFunction;

pub use self::format::Format;
pub use self::gpu::{Gpu, device_count, driver_release};
pub use self::layout::footprint;

use self::constants::{
    ACTIVATION_THREADS, CHUNK_SIZE, NORM_MAX_THREADS, QUANTISE_MAX_THREADS, ROPE_MAX_THREADS, WARP_SIZE,
};
use self::experts::Mixture;
use self::gpu::Argument::{self, Count, Float, Pointer, Struct};
use self::gpu::{Address, Launch, Memory};
use self::kernels::Kernels;
use self::layout::{BF16_BYTES, F32_BYTES, Workspace, page_bytes, unsplit, upload_split};
use self::matmul::{Matmul, Matmuls, Strided};
use self::tiles::{Target, compiled_head_dims};
use self::transfer::{DevicePass, Transfer};
use self::weights::{Matrix, Relative};
use super::{
    Activation, Addend, Buffer, Capacity, Embeddings, Expert, Head, Linear, ModelConfig, Norm, NormKind, Ops,
    Projection, RelativeTerms, Rows, Sublayer, id_and_type,
};
use crate::batch::{Output, Pass, Pooling};
use crate::checkpoint::Weight;

/// The longest row of the residual stream that one block can hold.
const MAX_HIDDEN_SIZE: usize = NORM_MAX_THREADS * CHUNK_SIZE;

/// What the check at start allows in FP8, where rounding alone moves a row's largest values by up to 3.6%.
const FP8_TOLERANCE: f32 = 0.06;

/// One model's kernels and memory on a GPU.
///
/// Every launch and matmul is sound for the same reasons: `enter` has bound the GPU, `begin` has checked the pass
/// against the capacity that the buffers were allocated for, the weights outlive the pass, and the arguments follow
/// the kernel's signature in `kernels/`.
pub struct CudaOps {
    gpu: Arc<Gpu>,
    kernels: Kernels,
    matmuls: Matmuls,
    config: ModelConfig,
    format: Format,
    capacity: Capacity,
    transfer: Transfer,
    /// The pass that was begun last.
    pass: DevicePass,
    /// For each layer and then each page: the keys of all heads, and then their values.
    kv_pool: Memory,
    rope_angles: Memory,
    workspace: Workspace,
    /// While the last projection's result waits in the workspace's `sums`, the scales of its matrix.
    channel_scales: Option<Arc<Memory>>,
    /// How many of the results come before those of the head: the probe's values, and the tokens that were chosen.
    early_results: usize,
}

/// Refuses a model whose sizes the kernels cannot take.
pub fn check_sizes(config: &ModelConfig) -> Result<()> {
    let ModelConfig { head_dim, hidden_size, qk_norm, .. } = *config;
    let max_head_dim = compiled_head_dims(config).iter().copied().max().unwrap_or(0);
    ensure!(head_dim <= max_head_dim, "head_dim is {head_dim}, and the CUDA kernels take up to {max_head_dim}");
    ensure!(
        hidden_size.is_multiple_of(CHUNK_SIZE),
        "hidden_size is {hidden_size}, and the CUDA kernels take multiples of {CHUNK_SIZE}"
    );
    ensure!(
        hidden_size <= MAX_HIDDEN_SIZE,
        "hidden_size is {hidden_size}, and the CUDA kernels take up to {MAX_HIDDEN_SIZE}"
    );
    ensure!(
        !qk_norm || head_dim.is_power_of_two(),
        "head_dim is {head_dim}, and the CUDA kernels norm only heads whose size is a power of two"
    );
    Ok(())
}

fn address_or_null(memory: Option<&Memory>) -> Address {
    memory.map_or(0, Memory::start)
}

fn activation_code(activation: Option<Activation>) -> Argument {
    Count(match activation {
        None => constants::NO_ACTIVATION,
        Some(Activation::Gelu) => constants::GELU,
        Some(Activation::GeluTanh) => constants::GELU_TANH,
        Some(Activation::Silu) => constants::SILU,
        Some(Activation::Relu) => constants::RELU,
        Some(Activation::Tanh) => constants::TANH,
    })
}

fn pooling_code(pooling: Pooling) -> Argument {
    Count(match pooling {
        Pooling::First => constants::POOL_FIRST,
        Pooling::Last => constants::POOL_LAST,
        Pooling::Mean => constants::POOL_MEAN,
        Pooling::Max => constants::POOL_MAX,
    })
}

/// The launch of a kernel in `activation.cu`: a thread for each chunk of `rows` rows of `width` values.
fn thread_per_chunk(rows: usize, width: usize) -> Launch {
    let blocks_per_row = (width / CHUNK_SIZE).div_ceil(ACTIVATION_THREADS);
    Launch { grid: (rows, blocks_per_row), threads: ACTIVATION_THREADS, shared_bytes: 0 }
}

/// The launch of a kernel in `quantise.cu`: a block for each of `rows` rows of `width` values.
fn long_rows(rows: usize, width: usize) -> Launch {
    let chunks = width / CHUNK_SIZE;
    let chunks_per_thread = chunks.div_ceil(QUANTISE_MAX_THREADS);
    let threads = chunks.div_ceil(chunks_per_thread).next_multiple_of(WARP_SIZE);
    Launch { grid: (rows, 1), threads, shared_bytes: 0 }
}

impl CudaOps {
    pub fn new(gpu: Arc<Gpu>, format: Format, config: &ModelConfig, capacity: Capacity) -> Result<Self> {
        check_sizes(config)?;
        format.check(&gpu, config)?;
        gpu.bind()?;

        Ok(Self {
            workspace: Workspace::allocate(&gpu, config, format, capacity.rows)?,
            channel_scales: None,
            early_results: 0,
            kernels: Kernels::load(&gpu, config, format)?,
            matmuls: Matmuls::new(gpu.clone(), matmul::needs_lt(config, format))?,
            config: config.clone(),
            format,
            capacity,
            transfer: Transfer::new(gpu.clone(), config, &capacity)?,
            pass: DevicePass::default(),
            kv_pool: gpu.allocate(page_bytes(config) * capacity.pages)?,
            rope_angles: upload_split(&gpu, &config.rope_angles(capacity.context), config.head_dim)?,
            gpu,
        })
    }

    /// Begins a pass, with attention tiled for `target`.
    fn begin_for(&mut self, pass: &Pass, target: Target) -> Result<()> {
        self.capacity.admit(pass)?;
        self.pass = self.transfer.send(pass, &self.config, target)?;
        Ok(())
    }

    /// Where `rows` start in the workspace's `residual` and `normed`.
    fn first_row(&self, rows: Rows) -> usize {
        match rows {
            Rows::All(_) => 0,
            Rows::Outputs(_) => self.capacity.rows,
        }
    }

    fn residual(&self, rows: Rows) -> Address {
        self.workspace.residual.at(F32_BYTES * self.first_row(rows) * self.config.hidden_size)
    }

    fn normed(&self, rows: Rows) -> Address {
        self.workspace.normed.at(self.format.value_bytes() * self.first_row(rows) * self.config.hidden_size)
    }

    fn normed_scales(&self, rows: Rows) -> Address {
        self.workspace.normed_scales.at(F32_BYTES * self.first_row(rows))
    }

    /// `Inputs` of `kernels/operands.cuh`, for rows of `width` values.
    fn inputs(&self, values: Address, row_scales: Address, width: usize) -> Argument {
        Struct([values, row_scales, self.format.rotation_size(width) as u64])
    }

    fn normed_inputs(&self, rows: Rows) -> Argument {
        self.inputs(self.normed(rows), self.normed_scales(rows), self.config.hidden_size)
    }

    /// `Sums` of `kernels/operands.cuh`, for the last projection. In BF16, its result is in `plain`.
    fn projected(&self, plain: &Memory, row_scales: Address) -> Argument {
        match &self.channel_scales {
            Some(channel_scales) => Struct([self.workspace.sums.start(), row_scales, channel_scales.start()]),
            None => Struct([plain.start(), 0, 0]),
        }
    }

    /// The values from one row of `Buffer::Hidden` to the next.
    fn expanded_stride(&self, intermediate_size: usize) -> usize {
        let has_both_factors = self.config.gated_mlp && !self.format.is_eight_bit();
        if has_both_factors { 2 * intermediate_size } else { intermediate_size }
    }

    /// The first page of `layer` in the KV pool, or null if there is no pool.
    fn layer_pages(&self, layer: usize) -> Address {
        if !self.config.has_kv_cache() {
            return 0;
        }

        let keys_and_values = 2 * self.config.kv_width();
        self.kv_pool.at(BF16_BYTES * layer * self.capacity.pages * keys_and_values)
    }

    /// The launch of a kernel in `norm.cu`: a block for each row, and a thread for each chunk.
    fn block_per_row(&self, rows: Rows) -> Launch {
        let threads = (self.config.hidden_size / CHUNK_SIZE).next_multiple_of(WARP_SIZE);
        Launch { grid: (rows.count(), 1), threads, shared_bytes: 0 }
    }

    /// Launches a kernel of `norm.cu` whose last parameters are the hidden size and a norm.
    ///
    /// # Safety
    /// The reasons on `CudaOps` must hold for the `leading` arguments.
    unsafe fn launch_with_norm(
        &self,
        kernel: &CudaFunction,
        rows: Rows,
        leading: &[Argument],
        norm: Option<&Norm<Memory>>,
    ) -> Result<()> {
        let mut flags = 0;
        if self.config.norm == NormKind::Layer {
            flags |= constants::SUBTRACTS_MEAN;
        }
        if norm.is_some_and(|norm| norm.replaces_residual) {
            flags |= constants::REPLACES_RESIDUAL;
        }

        let trailing = [
            Count(self.config.hidden_size),
            Pointer(address_or_null(norm.map(|norm| &norm.weight))),
            Pointer(address_or_null(norm.and_then(|norm| norm.bias.as_ref()))),
            Count(flags),
            Float(self.config.norm_eps),
        ];
        // SAFETY: the caller vouches for the leading arguments, and the trailing ones are those of every such kernel.
        unsafe { self.gpu.launch(kernel, self.block_per_row(rows), &[leading, &trailing].concat()) }
    }

    /// Puts the logits of `rows` among the results, from the value `first` on.
    ///
    /// # Safety
    /// The reasons on `CudaOps` must hold, and the results must have that much room.
    unsafe fn launch_head(&self, rows: Rows, head: &Head<Memory>, first: usize) -> Result<()> {
        let arguments = [
            Pointer(self.residual(rows)),
            Pointer(self.workspace.branch.start()),
            activation_code(head.activation),
            Pointer(head.weights.start()),
            Count(head.labels),
            Pointer(self.transfer.device_results.at(F32_BYTES * first)),
        ];
        // SAFETY: the caller vouches for the results.
        unsafe { self.launch_with_norm(&self.kernels.head, rows, &arguments, head.norm.as_ref()) }
    }

    /// Multiplies `rows` rows without gaps by all of `weights`.
    ///
    /// # Safety
    /// The reasons on `CudaOps` must hold for both addresses.
    unsafe fn multiply(&self, rows: usize, input: Address, weights: &Matrix, output: Address) -> Result<()> {
        let matmul = Matmul {
            format: weights.format,
            rows,
            in_features: weights.columns,
            out_features: weights.rows,
            input: Strided { address: input, stride: weights.columns },
            weights: weights.row(0),
            output: Strided { address: output, stride: weights.rows },
            epilogue: weights.epilogue(0),
        };
        // SAFETY: the caller vouches for the input and the output.
        unsafe { self.matmuls.run(&matmul) }
    }

    /// [`Ops::expand`] in eight bits.
    fn expand_and_quantise(&self, rows: Rows, weights: &Matrix, channel_scales: &Memory) -> Result<()> {
        let kernels = self.kernels.eight_bit.as_ref().context("the kernels for eight bits are not loaded")?;
        let Workspace { sums, expanded, hidden_scales, .. } = &self.workspace;
        let width = weights.rows / 2;

        let arguments = [
            Struct([sums.start(), self.normed_scales(rows), channel_scales.start()]),
            self.inputs(expanded.start(), hidden_scales.start(), width),
            Count(width),
            activation_code(Some(self.config.activation)),
        ];
        let launch = Launch { shared_bytes: BF16_BYTES * width, ..long_rows(rows.count(), width) };

        // SAFETY: the reasons on `CudaOps` hold, and only decoders run in eight bits, whose MLPs are gated.
        unsafe {
            self.multiply(rows.count(), self.normed(rows), weights, sums.start())?;
            self.gpu.launch(&kernels.geglu_and_quantise, launch, &arguments)
        }
    }
}

impl Ops for CudaOps {
    type Matrix = Matrix;
    type Vectors = Memory;
    type Table = Matrix;
    type Relative = Relative;
    type Experts = Mixture;
    type Context = Arc<Gpu>;

    fn context(&self) -> Arc<Gpu> {
        self.gpu.clone()
    }

    fn enter<R: Send>(gpu: &Arc<Gpu>, steps: impl FnOnce() -> Result<R> + Send) -> Result<R> {
        gpu.bind()?;
        steps()
    }

    fn tolerance(&self, buffer: Buffer) -> f32 {
        match (self.format, buffer) {
            (Format::Fp8, Buffer::Normed | Buffer::Hidden(_)) => FP8_TOLERANCE,
            _ => super::check::TOLERANCE,
        }
    }

    fn matrix(&self, sublayer: Sublayer, parts: &[Linear]) -> Result<Matrix> {
        let matrix = Matrix::upload(&self.gpu, &self.kernels, self.format.of(sublayer), parts)?;
        if matrix.format.is_eight_bit() {
            self.matmuls.check_support(matrix.format, matrix.columns, matrix.rows, self.capacity.rows)?;
        }
        Ok(matrix)
    }

    fn gated_matrix(&self, gate: &Linear, up: &Linear) -> Result<Matrix> {
        self.matrix(Sublayer::Mlp, &[gate.clone(), up.clone()])
    }

    fn experts(&self, router: &Linear, expert: &(dyn Fn(usize) -> Expert + Sync)) -> Result<Mixture> {
        self.upload_experts(router, expert)
    }

    fn vectors(&self, values: &[f32], columns: usize) -> Result<Memory> {
        upload_split(&self.gpu, values, columns)
    }

    fn table(&self, weight: &Weight) -> Result<Matrix> {
        Matrix::upload(&self.gpu, &self.kernels, Format::Bf16, &[weight.clone().into()])
    }

    fn vocabulary(&self, table: &Matrix) -> Result<Matrix> {
        Ok(table.clone())
    }

    fn relative(&self, terms: &RelativeTerms) -> Result<Relative> {
        let positions = self.config.relative_positions.context("the model has no relative positions")?;
        Relative::upload(&self.gpu, terms, positions, self.capacity.context)
    }

    fn begin(&mut self, pass: &Pass) -> Result<()> {
        self.begin_for(pass, Target::of(self.gpu.multiprocessors))
    }

    fn begin_as_if_large(&mut self, pass: &Pass) -> Result<()> {
        self.begin_for(pass, Target::AS_IF_LARGE)
    }

    fn embed(&mut self, pass: &Pass, tables: &Embeddings<Matrix>, norm: &Norm<Memory>) -> Result<()> {
        let has_row = |table: &Option<Matrix>, row: usize| table.as_ref().is_none_or(|table| row < table.rows);
        let is_known = |&token: &u32| {
            let (id, token_type) = id_and_type(token);
            id < tables.tokens.rows && has_row(&tables.token_types, token_type)
        };
        ensure!(pass.tokens.iter().all(is_known), "a token is outside the vocabulary");
        ensure!(has_row(&tables.positions, self.capacity.context - 1), "the table of positions is too short");

        let rows = Rows::All(pass);
        let start_or_null = |table: &Option<Matrix>| Pointer(table.as_ref().map_or(0, |table| table.row(0)));
        let arguments = [
            Pointer(tables.tokens.row(0)),
            start_or_null(&tables.token_types),
            start_or_null(&tables.positions),
            Pointer(self.pass.tokens),
            Pointer(self.pass.all.positions),
            Float(tables.scale),
            Pointer(self.residual(rows)),
            self.normed_inputs(rows),
        ];
        // SAFETY: the reasons on `CudaOps` hold, and the rows of the tables are checked above.
        unsafe { self.launch_with_norm(&self.kernels.embed, rows, &arguments, Some(norm)) }
    }

    fn keep_outputs(&mut self, pass: &Pass, norm: Option<&Norm<Memory>>) -> Result<()> {
        let outputs = Rows::Outputs(pass);
        let arguments = [
            Pointer(self.residual(Rows::All(pass))),
            Pointer(self.pass.output_rows),
            Pointer(self.residual(outputs)),
            self.normed_inputs(outputs),
        ];
        // SAFETY: the reasons on `CudaOps` hold, and the kept rows lie behind those that they are gathered from.
        unsafe { self.launch_with_norm(&self.kernels.keep_rows, outputs, &arguments, norm) }
    }

    fn pool(&mut self, pass: &Pass, pooling: Pooling) -> Result<()> {
        let outputs = Rows::Outputs(pass);
        let arguments = [
            Pointer(self.residual(Rows::All(pass))),
            Pointer(self.pass.output_rows),
            Count(pass.tokens.len()),
            pooling_code(pooling),
            Pointer(self.residual(outputs)),
            self.normed_inputs(outputs),
            Count(self.config.hidden_size),
        ];
        // SAFETY: the reasons on `CudaOps` hold, and the pooled rows lie behind those that they are made from.
        unsafe { self.gpu.launch(&self.kernels.pool, self.block_per_row(outputs), &arguments) }
    }

    fn project(&mut self, rows: Rows, projection: Projection, weights: &Matrix) -> Result<()> {
        self.channel_scales = weights.scales.clone();

        let Workspace { qkv, expanded, branch, sums, .. } = &self.workspace;
        let normed = Strided { address: self.normed(rows), stride: self.config.hidden_size };
        let (input, output) = match projection {
            Projection::QueriesKeysValues | Projection::Queries | Projection::KeysValues => (normed, qkv),
            Projection::Dense => (normed, branch),
            Projection::AttentionOutput => (Strided { address: qkv.start(), stride: self.config.qkv_width() }, branch),
            Projection::MlpOutput => {
                (Strided { address: expanded.start(), stride: self.expanded_stride(weights.columns) }, branch)
            }
        };
        let output = if weights.format.is_eight_bit() { sums } else { output };

        // Each column of the output comes from the same row of the weights.
        let (columns, output_stride) = projection.columns(&self.config);
        let matmul = Matmul {
            format: weights.format,
            rows: rows.count(),
            in_features: weights.columns,
            out_features: columns.len(),
            input,
            weights: weights.row(columns.start),
            output: Strided { address: output.at(weights.format.sum_bytes() * columns.start), stride: output_stride },
            epilogue: weights.epilogue(columns.start),
        };
        // SAFETY: the reasons on `CudaOps` hold.
        unsafe { self.matmuls.run(&matmul) }
    }

    fn rotate_and_store(&mut self, rows: Rows, layer: usize, is_local: bool, qk_norm: Option<&Memory>) -> Result<()> {
        let config = &self.config;
        let arguments = [
            self.projected(&self.workspace.qkv, self.normed_scales(rows)),
            self.projected(&self.workspace.qkv, self.normed_scales(Rows::All(rows.pass()))),
            Pointer(self.workspace.qkv.start()),
            Pointer(self.layer_pages(layer)),
            Pointer(self.rope_angles.at(F32_BYTES * config.rope_offset(is_local, self.capacity.context))),
            Pointer(self.pass.all.positions),
            Pointer(self.pass.pages),
            Pointer(self.pass.rows(rows).positions),
            Pointer(address_or_null(qk_norm)),
            Count(rows.count()),
            Count(config.num_heads),
            Count(config.num_kv_heads),
            Count(config.head_dim),
            Float(config.norm_eps),
        ];

        // Every token's keys are stored, whichever rows have queries. A thread rotates two chunks at a time.
        let chunk_pairs = (config.q_width() + config.kv_width()) / (2 * CHUNK_SIZE);
        let launch = Launch {
            grid: (rows.pass().tokens.len(), 1),
            threads: chunk_pairs.next_multiple_of(WARP_SIZE).min(ROPE_MAX_THREADS),
            shared_bytes: 0,
        };
        self.channel_scales = None;

        // SAFETY: the reasons on `CudaOps` hold.
        unsafe { self.gpu.launch(&self.kernels.rope_and_store, launch, &arguments) }
    }

    fn attend(
        &mut self,
        rows: Rows,
        layer: usize,
        window: Option<usize>,
        relative: Option<&Relative>,
        sinks: Option<&Memory>,
    ) -> Result<()> {
        self.launch_attention(rows, layer, window, relative, sinks)
    }

    fn norm_add_norm(&mut self, rows: Rows, addend: Addend<Memory>, next: &Norm<Memory>, _: Sublayer) -> Result<()> {
        let Workspace { branch, convolved, hidden_scales, .. } = &self.workspace;
        let (added, added_norm) = match addend {
            Addend::Branch(norm) => (branch, norm.map(|norm| &norm.weight)),
            Addend::Convolved => (convolved, None),
        };
        let arguments = [
            self.projected(added, hidden_scales.start()),
            Pointer(address_or_null(added_norm)),
            Pointer(self.residual(rows)),
            self.normed_inputs(rows),
        ];
        // SAFETY: the reasons on `CudaOps` hold.
        unsafe { self.launch_with_norm(&self.kernels.norm_add_norm, rows, &arguments, Some(next)) }
    }

    fn expand(&mut self, rows: Rows, weights: &Matrix) -> Result<()> {
        if let Some(channel_scales) = &weights.scales {
            return self.expand_and_quantise(rows, weights, channel_scales);
        }

        let expanded = self.workspace.expanded.start();
        // SAFETY: the reasons on `CudaOps` hold.
        unsafe { self.multiply(rows.count(), self.normed(rows), weights, expanded) }?;

        let (kernel, width) = if self.config.gated_mlp {
            (&self.kernels.geglu, weights.rows / 2)
        } else {
            (&self.kernels.activate, weights.rows)
        };
        let arguments = [Pointer(expanded), Count(width), activation_code(Some(self.config.activation))];
        // SAFETY: the reasons on `CudaOps` hold.
        unsafe { self.gpu.launch(kernel, thread_per_chunk(rows.count(), width), &arguments) }
    }

    fn mix_experts(&mut self, rows: Rows, mixture: &Mixture) -> Result<()> {
        self.launch_experts(rows, mixture)
    }

    fn convolve(&mut self, pass: &Pass, weights: &Matrix) -> Result<()> {
        let convolution = self.config.convolution.context("the model has no convolution")?;
        let hidden_size = self.config.hidden_size;
        let rows = pass.tokens.len();
        let neighbours = self.workspace.expanded.start();
        let convolved = self.workspace.convolved.start();

        let gathering = [
            Pointer(self.normed(Rows::All(pass))),
            Pointer(self.pass.all.positions),
            Pointer(neighbours),
            Count(hidden_size),
            Count(convolution.kernel_size),
        ];
        let activating = [Pointer(convolved), Count(hidden_size), activation_code(Some(convolution.activation))];

        // SAFETY: the reasons on `CudaOps` hold.
        unsafe {
            self.gpu.launch(&self.kernels.gather_neighbours, thread_per_chunk(rows, weights.columns), &gathering)?;
            self.multiply(rows, neighbours, weights, convolved)?;
            self.gpu.launch(&self.kernels.activate, thread_per_chunk(rows, hidden_size), &activating)
        }
    }

    fn probe(&mut self, pass: &Pass, probe: &Head<Memory>) -> Result<()> {
        ensure!(probe.labels <= self.capacity.probe_outputs, "the probe has more outputs than the workspace");
        self.early_results = pass.tokens.len() * probe.labels;

        // SAFETY: the reasons on `CudaOps` hold, and the outputs are checked above.
        unsafe { self.launch_head(Rows::All(pass), probe, 0) }
    }

    fn choose_tokens(&mut self, pass: &Pass, vocabulary: &Matrix) -> Result<()> {
        self.launch_choices(pass, vocabulary)
    }

    fn head(&mut self, rows: Rows, head: &Head<Memory>) -> Result<()> {
        ensure!(head.labels <= self.capacity.labels, "the head has more labels than the workspace");
        let first = std::mem::take(&mut self.early_results);
        let results = self.transfer.device_results.start();

        // SAFETY: the reasons on `CudaOps` hold, and the labels are checked above.
        unsafe {
            self.launch_head(rows, head, first)?;
            self.transfer.request_results(results, first + rows.count() * head.labels)
        }
    }

    fn output_states(&mut self, pass: &Pass) -> Result<()> {
        let outputs = Rows::Outputs(pass);
        // SAFETY: the reasons on `CudaOps` hold.
        unsafe { self.transfer.request_results(self.residual(outputs), outputs.count() * self.config.hidden_size) }
    }

    fn log_probabilities(&mut self, pass: &Pass, vocabulary: &Matrix) -> Result<()> {
        self.launch_log_probabilities(pass, vocabulary)
    }

    fn results(&mut self) -> Result<Vec<f32>> {
        let results = self.transfer.receive_results()?;
        let are_states = self.config.output == Output::Embedding;
        Ok(if are_states { unsplit(&results, self.config.hidden_size) } else { results })
    }

    fn read(&mut self, rows: Rows, buffer: Buffer) -> Result<Vec<f32>> {
        self.read_buffer(rows, buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ops::check::tests::{check_configs, check_decoders};

    /// No pass fills so many multiprocessors, so `begin` takes small tiles. `begin_as_if_large` takes the large ones.
    fn huge_gpu() -> Arc<Gpu> {
        let mut gpu = Gpu::open(0).unwrap();
        gpu.multiprocessors = 10_000;
        Arc::new(gpu)
    }

    #[test]
    fn cuda_kernels_match_the_reference_with_small_and_large_tiles() {
        let gpu = huge_gpu();
        check_configs(0.015, |config, capacity| CudaOps::new(gpu.clone(), Format::Bf16, config, capacity).unwrap());
    }

    #[test]
    fn cuda_kernels_match_the_reference_in_the_eight_bits_that_the_card_has() {
        let gpu = huge_gpu();
        let mut cases = vec![(Format::Int8 { is_rotated: true }, 0.015), (Format::Int8 { is_rotated: false }, 0.015)];
        if gpu.capability >= format::FP8_CAPABILITY {
            cases.push((Format::Fp8, 0.05));
        } else {
            // The test harness captures `eprintln!`, and would show it only on a failure.
            std::io::Write::write_all(&mut std::io::stderr(), b"NOT RUN: this card has no FP8\n").unwrap();
        }

        for (format, tolerance) in cases {
            check_decoders(tolerance, |config, capacity| CudaOps::new(gpu.clone(), format, config, capacity).unwrap());
        }
    }
}
