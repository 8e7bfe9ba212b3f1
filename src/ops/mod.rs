//! The fused steps of a transformer, with a body for the CPU and one for CUDA.
//!
//! [`Ops`] lists the steps, and the transformer is written once in terms of them. An `Ops` owns a workspace and any KV
//! pool, both reserved at start for a [`ModelConfig`] and a [`Capacity`]. Each step works on some [`Rows`] of a pass, and
//! reads and writes the workspace's [`Buffer`]s, so a pass allocates no activations. One layer goes like this:
//!
//! ```text
//! step               reads               writes
//! project            Normed              Qkv
//! rotate_and_store   Qkv                 Qkv, the KV pool
//! attend             Qkv, the KV pool    Qkv
//! project            Qkv                 Branch
//! norm_add_norm      Branch, Residual    Residual, Normed
//! expand             Normed              Hidden
//! project            Hidden              Branch
//! norm_add_norm      Branch, Residual    Residual, Normed
//! ```
//!
//! Without a pool, keys and values stay in `Qkv`, and attention reads them there. In a mixture of experts, `mix_experts`
//! takes the place of `expand` and the `project` after it.
//!
//! At start, [`check`] runs every step on the device and compares it with the plain FP32 version in `reference`.

pub mod check;
mod config;
pub mod cpu;
#[cfg(feature = "cuda")]
pub mod cuda;
mod positions;
pub mod reference;
mod weights;

use std::ops::Range;

use anyhow::{Result, ensure};

pub use config::{Activation, Attention, Convolution, Experts, ModelConfig, NormKind, NormPlacement, Vocabulary};
pub use positions::{RelativePositions, Rope, RopeScaling};
pub use weights::{Embeddings, Expert, Head, Linear, Norm, RelativeTerms};

use crate::batch::{MAX_CHOICES, MAX_OUTPUTS, MAX_TABLE, Pass, Pooling, SECOND, Segment};
use crate::checkpoint::Weight;

/// What a workspace and a pool are sized for.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    /// Tokens in a pass.
    pub rows: usize,
    /// Tokens in the KV pool, if there is one.
    pub pages: usize,
    /// Tokens in a prompt.
    pub context: usize,
    /// The logits that the head gives for a row.
    pub labels: usize,
    /// The values that [`Ops::probe`] gives for a row.
    pub probe_outputs: usize,
}

impl Capacity {
    /// Checks the bounds that make every index in `pass` safe to use unchecked.
    fn admit(&self, pass: &Pass) -> Result<()> {
        let fits = pass.tokens.len() <= self.rows
            && pass.outputs.len() <= MAX_OUTPUTS
            && pass.choices.len() <= MAX_CHOICES.min(pass.outputs.len())
            && pass.choices.iter().all(|&output| (output as usize) < pass.outputs.len())
            && pass.table.len() <= MAX_TABLE
            && pass.table.iter().all(|&page| (page as usize) < self.pages)
            && pass.segments.iter().all(|segment| segment.context <= self.context);
        ensure!(fits, "a pass is larger than the workspace: {self:?}");
        Ok(())
    }
}

/// A token's row in the table of tokens, and its row in that of token types.
fn id_and_type(token: u32) -> (usize, usize) {
    ((token & !SECOND) as usize, usize::from(token & SECOND != 0))
}

/// The bytes that a model needs on a device.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    pub weights: usize,
    pub workspace: usize,
    /// One token's place in the KV pool.
    pub page: usize,
}

/// The rows of a pass that a step works on.
#[derive(Clone, Copy)]
pub enum Rows<'a> {
    All(&'a Pass),
    /// Those that [`Ops::keep_outputs`] kept, or that [`Ops::pool`] made. There may be none.
    Outputs(&'a Pass),
}

impl<'a> Rows<'a> {
    fn pass(self) -> &'a Pass {
        match self {
            Self::All(pass) | Self::Outputs(pass) => pass,
        }
    }

    fn segments(self) -> &'a [Segment] {
        match self {
            Self::All(pass) => &pass.segments,
            Self::Outputs(pass) => &pass.outputs,
        }
    }

    fn count(self) -> usize {
        self.segments().last().map_or(0, |segment| segment.row + segment.len)
    }

    /// Where a row's token is in its prompt.
    fn position(self, row: usize) -> usize {
        match self {
            Self::All(pass) => pass.positions[row] as usize,
            Self::Outputs(pass) => pass.positions[pass.output_rows[row] as usize] as usize,
        }
    }
}

/// The activations in a workspace.
#[derive(Clone, Copy, Debug)]
pub enum Buffer {
    /// The residual stream, always in FP32.
    Residual,
    /// The residual stream after a norm.
    Normed,
    /// Queries, keys and values side by side. Attention replaces the queries with its result.
    Qkv,
    /// The MLP's inner activations, of this width.
    Hidden(usize),
    /// The output of attention or of the MLP, before it joins the residual stream.
    Branch,
    /// The result of [`Ops::convolve`].
    Convolved,
}

/// What [`Ops::norm_add_norm`] adds to the residual stream.
pub enum Addend<'a, V> {
    /// `Branch`, after its RMS norm if it has one.
    Branch(Option<&'a Norm<V>>),
    Convolved,
}

/// The parts of a layer, and what follows the last layer. A device may run their matmuls in different types.
#[derive(Clone, Copy)]
pub enum Sublayer {
    Attention,
    /// The matmul that follows attention.
    AttentionOutput,
    Mlp,
    Head,
}

/// The matmuls of a layer, except for that of [`Ops::expand`].
#[derive(Clone, Copy, PartialEq)]
pub enum Projection {
    /// `Normed` to `Qkv`.
    QueriesKeysValues,
    /// `Normed` to the queries of `Qkv`.
    Queries,
    /// `Normed` to the keys and values of `Qkv`.
    KeysValues,
    /// Attention's result to `Branch`.
    AttentionOutput,
    /// `Hidden` to `Branch`.
    MlpOutput,
    /// `Normed` to `Branch`, for the dense layer of a head.
    Dense,
}

impl Projection {
    /// The output columns that it computes, and the width of the buffer that they are in.
    fn columns(self, config: &ModelConfig) -> (Range<usize>, usize) {
        let q_width = config.q_width();
        let qkv_width = config.qkv_width();

        match self {
            Self::QueriesKeysValues => (0..qkv_width, qkv_width),
            Self::Queries => (0..q_width, qkv_width),
            Self::KeysValues => (q_width..qkv_width, qkv_width),
            Self::AttentionOutput | Self::MlpOutput | Self::Dense => (0..config.hidden_size, config.hidden_size),
        }
    }
}

/// The steps of a transformer on one device.
pub trait Ops: Send {
    /// Weights laid out for matmuls, with their bias.
    type Matrix: Send + Sync;
    /// FP32 rows.
    type Vectors: Send + Sync;
    /// An embedding table.
    type Table: Send + Sync;
    /// [`RelativeTerms`], laid out for attention.
    type Relative: Send + Sync;
    /// One layer's router and experts.
    type Experts: Send + Sync;
    /// What a thread needs in order to run steps.
    type Context;

    /// What [`enter`](Self::enter) takes.
    fn context(&self) -> Self::Context;

    /// The largest error that the check at start allows in a buffer, as a share of its largest value.
    fn tolerance(&self, _buffer: Buffer) -> f32 {
        check::TOLERANCE
    }

    /// Runs `steps` on a thread that can use the device.
    fn enter<R: Send>(context: &Self::Context, steps: impl FnOnce() -> Result<R> + Send) -> Result<R>;

    /// Loads the outputs of `parts`, one after another, as one matrix. Either all have a bias, or none has.
    fn matrix(&self, sublayer: Sublayer, parts: &[Linear]) -> Result<Self::Matrix>;

    /// Loads the weights with which a gated MLP [expands](Self::expand).
    fn gated_matrix(&self, gate: &Linear, up: &Linear) -> Result<Self::Matrix>;

    /// Loads a router, and an `expert` for each of its outputs. They are asked for one at a time, since each may be a copy.
    fn experts(&self, router: &Linear, expert: &(dyn Fn(usize) -> Expert + Sync)) -> Result<Self::Experts>;

    /// Loads rows of `width` values.
    fn vectors(&self, values: &[f32], width: usize) -> Result<Self::Vectors>;

    /// Loads an embedding table.
    fn table(&self, weight: &Weight) -> Result<Self::Table>;

    /// The same weights as a matrix that gives the logits of all tokens. The two may share their memory.
    fn vocabulary(&self, table: &Self::Table) -> Result<Self::Matrix>;

    /// Loads the weights of the model's kind of [`RelativePositions`].
    fn relative(&self, terms: &RelativeTerms) -> Result<Self::Relative>;

    /// Checks that the pass is within the capacity, and sends it to the device. The steps that follow rely on
    /// both, and must be given the same pass.
    fn begin(&mut self, pass: &Pass) -> Result<()>;

    /// As [`begin`](Self::begin), but with the launch shapes of a full pass of long prompts, for the check at start.
    fn begin_as_if_large(&mut self, pass: &Pass) -> Result<()> {
        self.begin(pass)
    }

    /// Sets `Residual` to the sum of the tokens' embeddings, and `Normed` to its norm.
    fn embed(&mut self, pass: &Pass, tables: &Embeddings<Self::Table>, norm: &Norm<Self::Vectors>) -> Result<()>;

    /// Narrows `Residual` to the pass's output rows, and sets `Normed` to it, after `norm` if there is one.
    fn keep_outputs(&mut self, pass: &Pass, norm: Option<&Norm<Self::Vectors>>) -> Result<()>;

    /// Narrows `Residual` to one pooled row for each whole sequence, and sets `Normed` to it for the head.
    fn pool(&mut self, pass: &Pass, pooling: Pooling) -> Result<()>;

    /// Multiplies one buffer by `weights` into another, and adds their bias. `projection` says which buffers.
    fn project(&mut self, rows: Rows, projection: Projection, weights: &Self::Matrix) -> Result<()>;

    /// Applies RoPE to the queries of `rows` and to all keys. With a pool, it stores all keys and values in their pages.
    /// With `norms`, one row for queries and one for keys, each head is normed first. `is_local` chooses the angles.
    fn rotate_and_store(
        &mut self,
        rows: Rows,
        layer: usize,
        is_local: bool,
        norms: Option<&Self::Vectors>,
    ) -> Result<()>;

    /// Replaces the queries with the result of attention. `sinks` has a row of one score for each head.
    fn attend(
        &mut self,
        rows: Rows,
        layer: usize,
        window: Option<usize>,
        relative: Option<&Self::Relative>,
        sinks: Option<&Self::Vectors>,
    ) -> Result<()>;

    /// Adds to `Residual`. Then sets `Normed` to the `next` norm of the sum, in the type that `reader` takes.
    fn norm_add_norm(
        &mut self,
        rows: Rows,
        addend: Addend<Self::Vectors>,
        next: &Norm<Self::Vectors>,
        reader: Sublayer,
    ) -> Result<()>;

    /// Sets `Hidden` to the activation of (`Normed` x up). In a gated MLP, it is the activation of (`Normed` x gate),
    /// times (`Normed` x up).
    fn expand(&mut self, rows: Rows, weights: &Self::Matrix) -> Result<()>;

    /// Routes each row of `Normed` to its [`Experts`], and sets `Branch` to the mix of their results. It may overwrite
    /// `Normed`.
    fn mix_experts(&mut self, rows: Rows, experts: &Self::Experts) -> Result<()>;

    /// Sets `Convolved` to the activation of a matmul, whose inputs are the states of each token's neighbours side by
    /// side. Beyond a sequence's ends they are zero. `Normed` must equal `Residual`.
    fn convolve(&mut self, pass: &Pass, weights: &Self::Matrix) -> Result<()>;

    /// Applies a head without an activation to every token. Its values go before the results of the next
    /// [`head`](Self::head).
    fn probe(&mut self, pass: &Pass, probe: &Head<Self::Vectors>) -> Result<()>;

    /// Finds the likeliest token after each of the pass's choices, from the narrowed `Residual`. Their ids go before the
    /// results of the next [`head`](Self::head), and after the probe's. Where a logit is not finite, the id is a NaN.
    fn choose_tokens(&mut self, pass: &Pass, vocabulary: &Self::Matrix) -> Result<()>;

    /// Makes the logits of `rows` the results, in FP32.
    fn head(&mut self, rows: Rows, head: &Head<Self::Vectors>) -> Result<()>;

    /// Makes the narrowed `Residual` the results.
    fn output_states(&mut self, pass: &Pass) -> Result<()>;

    /// Makes a number for each row the results: the log of the probability of the next row's token, under the logits
    /// (`Normed` x `vocabulary`). Those are computed a slice at a time. The last row takes its own token.
    fn log_probabilities(&mut self, pass: &Pass, vocabulary: &Self::Matrix) -> Result<()>;

    /// Waits for the steps so far, and returns the results.
    fn results(&mut self) -> Result<Vec<f32>>;

    /// A copy of a buffer, for the check at start and for fitting a probe.
    fn read(&mut self, rows: Rows, buffer: Buffer) -> Result<Vec<f32>>;
}
