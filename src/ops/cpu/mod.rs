//! The steps on a CPU: threaded, vectorised, and with a matmul kernel chosen at run time.
//!
//! [`Isa`] says which instructions the CPU has. From that and a precision, a [`KernelPlan`] picks the kernels and the
//! formats. [`CpuOps`] then runs the steps.
//!
//! Nearly all the time goes into matmuls, whose two sides are stored as the kernels read them: activations as
//! [`Tiles`], and weights as [`Panels`]. Those two modules have pictures of their layouts.
//!
//! ```text
//! CpuOps -> paged_attention, whole_attention, matmul -> kernel -> x86, amx, int8, bounded
//!           cut a step into tasks for `workers`         one block of rows times one panel
//! ```
//!
//! All element-wise work is in `vector`, and the cached keys and values are in `kv_pool`.

#[cfg(target_arch = "x86_64")]
mod amx;
mod bounded;
mod experts;
mod head;
mod int8;
mod isa;
mod kernel;
mod kv_pool;
mod linear;
mod matmul;
mod memory;
mod paged_attention;
mod panels;
mod plan;
#[cfg(test)]
mod tests;
mod tiles;
mod vector;
mod whole_attention;
mod workers;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::Arc;

use anyhow::{Context, Result};
use experts::Mixture;
pub use isa::Isa;
use kv_pool::KvPool;
use linear::{Matrix, Target};
use matmul::{Columns, MAX_TASK_COLUMNS, matmul};
use memory::{Aligned, Disjoint};
use panels::PANEL_WIDTH;
pub use plan::KernelPlan;
use rayon::ThreadPool;
use tiles::Tiles;
use whole_attention::Relative;
use workers::Workers;

use super::{
    Addend, Buffer, Capacity, Embeddings, Expert, Head, Linear, ModelConfig, Norm, NormKind, Ops, Projection,
    RelativeTerms, Rows, Sublayer, id_and_type,
};
use crate::batch::{Pass, Pooling};
use crate::checkpoint::Weight;

/// One thread's working memory.
struct Scratch {
    matmul: matmul::Scratch,
    paged_attention: paged_attention::Scratch,
    whole_attention: whole_attention::Scratch,
    /// One token's hidden state, after a norm.
    normed: Vec<f32>,
    /// One token's keys.
    keys: Vec<f32>,
    /// The states of one token's neighbours.
    neighbours: Vec<f32>,
}

impl Scratch {
    fn new(plan: &KernelPlan, config: &ModelConfig, capacity: &Capacity) -> Result<Self> {
        let whole_context = if config.has_kv_cache() { 0 } else { capacity.context };
        Ok(Self {
            matmul: matmul::Scratch::new()?,
            paged_attention: paged_attention::Scratch::new(plan.attention, config)?,
            whole_attention: whole_attention::Scratch::new(plan.whole_attention, config, whole_context)?,
            normed: vec![0.0; config.hidden_size],
            keys: vec![0.0; config.kv_width()],
            neighbours: vec![0.0; config.convolution_width()],
        })
    }
}

impl AsMut<matmul::Scratch> for Scratch {
    fn as_mut(&mut self) -> &mut matmul::Scratch {
        &mut self.matmul
    }
}

/// The values in a row of `Buffer::Convolved`.
fn convolved_width(config: &ModelConfig) -> usize {
    config.convolution.map_or(0, |_| config.hidden_size)
}

fn apply_norm(config: &ModelConfig, norm: &Norm<Vec<f32>>, x: &[f32], out: &mut [f32]) {
    match config.norm {
        NormKind::Rms => vector::rms_norm(x, &norm.weight, config.norm_eps, out),
        NormKind::Layer => vector::layer_norm(x, &norm.weight, config.norm_eps, out),
    }
    if let Some(bias) = &norm.bias {
        vector::add(bias, out);
    }
}

/// A model's workspace and KV pool in the host's memory. The buffers are those of [`Buffer`].
pub struct CpuOps {
    threads: Arc<ThreadPool>,
    workers: Workers<Scratch>,
    plan: KernelPlan,
    config: ModelConfig,
    capacity: Capacity,
    kv_pool: KvPool,
    rope_angles: Vec<f32>,
    residual: Aligned<f32>,
    normed: Tiles,
    qkv: Aligned<f32>,
    /// The input of the matmul into `branch`: attention's result, or `Buffer::Hidden`.
    intermediate: Tiles,
    branch: Aligned<f32>,
    convolved: Aligned<f32>,
    /// Each row's logits for one slice of the vocabulary.
    logit_slice: Aligned<f32>,
    results: Vec<f32>,
}

/// One row of the workspace.
struct Row<'a> {
    index: usize,
    branch: &'a [f32],
    convolved: &'a [f32],
    residual: &'a mut [f32],
}

impl CpuOps {
    pub fn new(threads: Arc<ThreadPool>, plan: KernelPlan, config: &ModelConfig, capacity: Capacity) -> Result<Self> {
        let rows = capacity.rows;
        Ok(Self {
            workers: Workers::new(threads.current_num_threads(), || Scratch::new(&plan, config, &capacity))?,
            threads,
            plan,
            config: config.clone(),
            capacity,
            kv_pool: KvPool::new(plan.attention.format, config, capacity.pages)?,
            rope_angles: config.rope_angles(capacity.context),
            residual: Aligned::new(rows * config.hidden_size)?,
            normed: Tiles::with_bytes(plan.attention.kernel, plan.normed_bytes(config, rows))?,
            qkv: Aligned::new(rows * config.qkv_width())?,
            intermediate: Tiles::with_bytes(plan.attention.kernel, plan.intermediate_bytes(config, rows))?,
            branch: Aligned::new(rows * config.hidden_size)?,
            convolved: Aligned::new(rows * convolved_width(config))?,
            logit_slice: Aligned::new(head::slice_values(config, rows))?,
            results: Vec::new(),
        })
    }

    /// Calls `update` with each row. Then sets `Normed` to the residual stream, after `norm` if there is one, in the
    /// layout that the kernel of `reader` takes.
    fn update_and_norm(
        &mut self,
        rows: usize,
        norm: Option<&Norm<Vec<f32>>>,
        reader: Sublayer,
        update: impl Fn(Row) + Sync,
    ) {
        let config = &self.config;
        let hidden_size = config.hidden_size;
        let convolved_width = convolved_width(config);
        let normed = self.normed.writer(self.plan.matmul(reader).kernel, hidden_size);
        let residual = Disjoint::new(&mut self.residual);

        self.workers.for_each_row(rows, |index, scratch| {
            // SAFETY: each row is visited once.
            let residual = unsafe { residual.part(index * hidden_size, hidden_size) };
            let branch = &self.branch[index * hidden_size..][..hidden_size];
            let convolved = &self.convolved[index * convolved_width..][..convolved_width];
            update(Row { index, branch, convolved, residual });

            match norm {
                Some(norm) => apply_norm(config, norm, residual, &mut scratch.normed),
                None => scratch.normed.copy_from_slice(residual),
            }
            if norm.is_some_and(|norm| norm.replaces_residual) {
                residual.copy_from_slice(&scratch.normed);
            }

            // SAFETY: each row is visited once.
            unsafe { normed.store(index, 0, &scratch.normed) };
        });
    }

    /// Copies attention's result from the place of the queries into `intermediate`.
    fn pack_attention_result(&mut self, rows: usize) {
        let q_width = self.config.q_width();
        let qkv_width = self.config.qkv_width();
        let writer = self.intermediate.writer(self.plan.matmul(Sublayer::Attention).kernel, q_width);
        let qkv = &self.qkv;

        self.workers.for_each_row(rows, |row, _| {
            // SAFETY: each row is visited once.
            unsafe { writer.store(row, 0, &qkv[row * qkv_width..][..q_width]) };
        });
    }

    /// Copies the states of each token's neighbours into `intermediate`.
    fn pack_neighbours(&mut self, pass: &Pass, kernel_size: usize) {
        let hidden_size = self.config.hidden_size;
        let writer = self.intermediate.writer(self.plan.matmul(Sublayer::Attention).kernel, kernel_size * hidden_size);

        for segment in &pass.segments {
            self.workers.for_each_row(segment.len, |token, scratch| {
                for (tap, out) in scratch.neighbours.chunks_mut(hidden_size).enumerate() {
                    match (token + tap).checked_sub(kernel_size / 2).filter(|&neighbour| neighbour < segment.len) {
                        Some(neighbour) => {
                            out.copy_from_slice(
                                &self.residual[(segment.row + neighbour) * hidden_size..][..hidden_size],
                            );
                        }
                        None => out.fill(0.0),
                    }
                }

                // SAFETY: each row is visited once.
                unsafe { writer.store(segment.row + token, 0, &scratch.neighbours) };
            });
        }
    }
}

impl Ops for CpuOps {
    type Matrix = Matrix;
    type Vectors = Vec<f32>;
    type Table = Weight;
    type Relative = Relative;
    type Experts = Mixture;
    type Context = Arc<ThreadPool>;

    fn context(&self) -> Self::Context {
        self.threads.clone()
    }

    fn enter<R: Send>(threads: &Self::Context, steps: impl FnOnce() -> Result<R> + Send) -> Result<R> {
        threads.install(steps)
    }

    fn tolerance(&self, _: Buffer) -> f32 {
        self.plan.tolerance()
    }

    fn matrix(&self, sublayer: Sublayer, parts: &[Linear]) -> Result<Matrix> {
        self.threads.install(|| Matrix::stacked(self.plan.matmul(sublayer).format, parts))
    }

    fn gated_matrix(&self, gate: &Linear, up: &Linear) -> Result<Matrix> {
        self.threads.install(|| Matrix::gated(self.plan.matmul(Sublayer::Mlp).format, gate, up))
    }

    fn experts(&self, router: &Linear, expert: &(dyn Fn(usize) -> Expert + Sync)) -> Result<Mixture> {
        self.threads.install(|| Mixture::new(self.plan.matmul(Sublayer::Mlp).format, router, expert))
    }

    fn vectors(&self, values: &[f32], _width: usize) -> Result<Vec<f32>> {
        Ok(values.to_vec())
    }

    fn table(&self, weight: &Weight) -> Result<Weight> {
        Ok(weight.clone())
    }

    fn vocabulary(&self, table: &Weight) -> Result<Matrix> {
        self.matrix(Sublayer::Head, &[table.clone().into()])
    }

    fn relative(&self, terms: &RelativeTerms) -> Result<Relative> {
        let positions = self.config.relative_positions.context("the model has no relative positions")?;
        Relative::new(terms, positions, self.plan.whole_attention, &self.config, self.capacity.context)
    }

    fn begin(&mut self, pass: &Pass) -> Result<()> {
        self.capacity.admit(pass)
    }

    fn embed(&mut self, pass: &Pass, tables: &Embeddings<Weight>, norm: &Norm<Vec<f32>>) -> Result<()> {
        let row_of = |table: &Weight, row: usize| table.to_f32(row..row + 1);

        self.update_and_norm(pass.tokens.len(), Some(norm), Sublayer::Attention, |Row { index, residual, .. }| {
            let (id, token_type) = id_and_type(pass.tokens[index]);
            residual.copy_from_slice(&row_of(&tables.tokens, id));
            vector::scale(residual, tables.scale);

            if let Some(token_types) = &tables.token_types {
                vector::add(&row_of(token_types, token_type), residual);
            }
            if let Some(positions) = &tables.positions {
                vector::add(&row_of(positions, pass.positions[index] as usize), residual);
            }
        });

        // The operating system maps far more than the rows that were read, and would in time make the whole table
        // resident.
        tables.tokens.release(0..tables.tokens.rows);
        Ok(())
    }

    fn keep_outputs(&mut self, pass: &Pass, norm: Option<&Norm<Vec<f32>>>) -> Result<()> {
        let hidden_size = self.config.hidden_size;
        for (output, &row) in pass.output_rows.iter().enumerate() {
            let start = row as usize * hidden_size;
            self.residual.copy_within(start..start + hidden_size, output * hidden_size);
        }

        self.update_and_norm(pass.outputs.len(), norm, Sublayer::Attention, |_| ());
        Ok(())
    }

    fn pool(&mut self, pass: &Pass, pooling: Pooling) -> Result<()> {
        self.pool_residual(pass, pooling);
        self.update_and_norm(pass.outputs.len(), None, Sublayer::Head, |_| ());
        Ok(())
    }

    fn project(&mut self, rows: Rows, projection: Projection, weights: &Matrix) -> Result<()> {
        if projection == Projection::AttentionOutput {
            self.pack_attention_result(rows.count());
        }

        let (inputs, values) = match projection {
            Projection::AttentionOutput | Projection::MlpOutput => (&self.intermediate, &mut self.branch),
            Projection::Dense => (&self.normed, &mut self.branch),
            Projection::QueriesKeysValues | Projection::Queries | Projection::KeysValues => {
                (&self.normed, &mut self.qkv)
            }
        };

        let (wanted, stride) = projection.columns(&self.config);
        weights.apply(&mut self.workers, inputs, rows.count(), wanted, Target { values, stride, first_column: 0 });
        Ok(())
    }

    fn rotate_and_store(&mut self, rows: Rows, layer: usize, is_local: bool, norms: Option<&Vec<f32>>) -> Result<()> {
        let config = &self.config;
        let pass = rows.pass();
        let query_rows = rows.count();
        let (query_norm, key_norm) = norms.map(|norms| norms.split_at(config.head_dim)).unzip();
        let angles = &self.rope_angles[config.rope_offset(is_local, self.capacity.context)..];
        let kv_pool = self.kv_pool.writer(layer);
        let qkv = Disjoint::new(&mut self.qkv);

        let norm_and_rotate = |heads: &mut [f32], norm: Option<&[f32]>, position: usize| {
            if let Some(norm) = norm {
                vector::rms_norm_heads(heads, norm, config.norm_eps);
            }
            vector::rope(heads, &angles[position * config.head_dim..][..config.head_dim]);
        };

        self.workers.for_each_row(pass.tokens.len(), |row, scratch| {
            // SAFETY: each row is visited once.
            let qkv = unsafe { qkv.part(row * config.qkv_width(), config.qkv_width()) };
            let (queries, keys_and_values) = qkv.split_at_mut(config.q_width());
            let (keys, values) = keys_and_values.split_at_mut(config.kv_width());

            if row < query_rows {
                norm_and_rotate(queries, query_norm, rows.position(row));
            }

            let position = pass.positions[row] as usize;
            if !config.has_kv_cache() {
                return norm_and_rotate(keys, key_norm, position);
            }

            scratch.keys.copy_from_slice(keys);
            norm_and_rotate(&mut scratch.keys, key_norm, position);
            // SAFETY: no page occurs twice in a pass, and each row is visited once.
            unsafe { kv_pool.store(pass.pages[row], &scratch.keys, values) };
        });
        Ok(())
    }

    fn attend(
        &mut self,
        rows: Rows,
        layer: usize,
        window: Option<usize>,
        relative: Option<&Relative>,
        sinks: Option<&Vec<f32>>,
    ) -> Result<()> {
        let config = &self.config;
        if config.has_kv_cache() {
            let sinks = sinks.map(Vec::as_slice);
            let step = paged_attention::Step { config, pool: &self.kv_pool, layer, window, sinks };
            paged_attention::attend(&mut self.workers, &step, &mut self.qkv, rows);
        } else {
            let step = whole_attention::Step { config, context: self.capacity.context, window, relative };
            whole_attention::attend(&mut self.workers, &step, &mut self.qkv, rows);
        }
        Ok(())
    }

    fn norm_add_norm(
        &mut self,
        rows: Rows,
        addend: Addend<Vec<f32>>,
        next: &Norm<Vec<f32>>,
        reader: Sublayer,
    ) -> Result<()> {
        let norm_eps = self.config.norm_eps;
        self.update_and_norm(rows.count(), Some(next), reader, |row| match addend {
            Addend::Branch(Some(norm)) => vector::add_rms_norm(row.branch, &norm.weight, norm_eps, row.residual),
            Addend::Branch(None) => vector::add(row.branch, row.residual),
            Addend::Convolved => vector::add(row.convolved, row.residual),
        });
        Ok(())
    }

    fn expand(&mut self, rows: Rows, weights: &Matrix) -> Result<()> {
        let ModelConfig { activation, gated_mlp, .. } = self.config;
        let panels = &weights.panels;
        let intermediate = self.intermediate.writer(self.plan.matmul(Sublayer::Mlp).kernel, panels.outputs);

        // A gated output has a column of gate and one of up. A task must make whole chunks of the next matmul's inputs.
        let columns_per_output = if gated_mlp { 2 } else { 1 };
        let columns = Columns {
            panels: 0..columns_per_output * panels.outputs.div_ceil(PANEL_WIDTH),
            alignment: columns_per_output * panels.format.depth() / PANEL_WIDTH,
        };

        matmul(&mut self.workers, &self.normed, rows.count(), panels, columns, |row, column, sums| {
            weights.add_bias(column, sums);
            if gated_mlp {
                let gated = &mut [0.0; MAX_TASK_COLUMNS / 2][..sums.len() / 2];
                vector::gate(sums, activation, gated);
                // SAFETY: each stretch of the result is reported once.
                unsafe { intermediate.store(row, column / 2, gated) };
            } else {
                vector::activate(sums, activation);
                // SAFETY: each stretch of the result is reported once.
                unsafe { intermediate.store(row, column, sums) };
            }
        });
        Ok(())
    }

    fn mix_experts(&mut self, rows: Rows, mixture: &Mixture) -> Result<()> {
        let experts = self.config.experts.context("the model has no experts")?;
        self.mix(rows.count(), experts, mixture);
        Ok(())
    }

    fn convolve(&mut self, pass: &Pass, weights: &Matrix) -> Result<()> {
        let convolution = self.config.convolution.context("the model has no convolution")?;
        let hidden_size = self.config.hidden_size;
        let rows = pass.tokens.len();
        self.pack_neighbours(pass, convolution.kernel_size);

        let target = Target { values: &mut self.convolved, stride: hidden_size, first_column: 0 };
        weights.apply(&mut self.workers, &self.intermediate, rows, 0..hidden_size, target);
        vector::activate(&mut self.convolved[..rows * hidden_size], convolution.activation);
        Ok(())
    }

    fn probe(&mut self, pass: &Pass, probe: &Head<Vec<f32>>) -> Result<()> {
        self.results = self.logits(pass.tokens.len(), probe);
        Ok(())
    }

    fn choose_tokens(&mut self, pass: &Pass, vocabulary: &Matrix) -> Result<()> {
        let tokens = self.likeliest_tokens(pass, vocabulary);
        self.results.extend(tokens);
        Ok(())
    }

    fn head(&mut self, rows: Rows, head: &Head<Vec<f32>>) -> Result<()> {
        let logits = self.logits(rows.count(), head);
        self.results.extend(logits);
        Ok(())
    }

    fn output_states(&mut self, pass: &Pass) -> Result<()> {
        self.results = self.read(Rows::Outputs(pass), Buffer::Residual)?;
        Ok(())
    }

    fn log_probabilities(&mut self, pass: &Pass, vocabulary: &Matrix) -> Result<()> {
        self.results = self.next_token_log_probabilities(pass, vocabulary);
        Ok(())
    }

    fn results(&mut self) -> Result<Vec<f32>> {
        Ok(std::mem::take(&mut self.results))
    }

    fn read(&mut self, rows: Rows, buffer: Buffer) -> Result<Vec<f32>> {
        let rows = rows.count();
        let hidden_size = self.config.hidden_size;

        Ok(match buffer {
            Buffer::Residual => self.residual[..rows * hidden_size].to_vec(),
            Buffer::Normed => self.normed.decode(rows, hidden_size),
            Buffer::Qkv => self.qkv[..rows * self.config.qkv_width()].to_vec(),
            Buffer::Hidden(intermediate_size) => self.intermediate.decode(rows, intermediate_size),
            Buffer::Branch => self.branch[..rows * hidden_size].to_vec(),
            Buffer::Convolved => self.convolved[..rows * hidden_size].to_vec(),
        })
    }
}
