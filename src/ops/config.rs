//! A transformer's sizes and constants, and the options in which the families differ.

use anyhow::{Result, ensure};

use super::{RelativePositions, Rope};
use crate::batch::{MAX_CHOICES, Output};

/// These limits are far above any real model's sizes, and keep absurd ones from being multiplied.
const MAX_SIZE: usize = 1 << 20;
const MAX_HEADS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activation {
    /// The exact form, with erf.
    Gelu,
    GeluTanh,
    Silu,
    Relu,
    Tanh,
}

/// Which tokens a token sees, and where their keys and values are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attention {
    /// Those up to itself, in the KV pool.
    Paged,
    /// Those up to itself, in a sequence that is computed whole.
    Causal,
    /// All of its sequence.
    Bidirectional,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NormKind {
    Rms,
    /// It subtracts the mean first.
    Layer,
}

/// Where a layer's norms are, for each sublayer `f`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NormPlacement {
    /// x + f(norm(x))
    Pre,
    /// norm(x + f(x))
    Post,
    /// x + norm(f(norm(x)))
    Sandwich,
}

/// DeBERTa-v2's convolution of the embeddings, which is added to the first layer's result.
#[derive(Clone, Copy, Debug)]
pub struct Convolution {
    /// The tokens that it reads at a time. The number is odd.
    pub kernel_size: usize,
    pub activation: Activation,
}

/// An MLP that is one of many. A router sends each token to a few, and their results are mixed by its softmax over those.
#[derive(Clone, Copy, Debug)]
pub struct Experts {
    pub count: usize,
    pub per_token: usize,
    /// A gate is held below this, and an up within plus and minus this.
    pub limit: f32,
    /// An inner activation is (up + 1) x gate x sigmoid(alpha x gate).
    pub alpha: f32,
    /// Whether their matrices are in MXFP4, and stay so on the device.
    pub is_packed: bool,
}

impl Experts {
    /// The kernel that routes a token keeps its logits and its choices in the registers of one warp.
    pub const MAX_COUNT: usize = 128;
    pub const MAX_PER_TOKEN: usize = 32;

    fn validate(&self) -> Result<()> {
        let Self { count, per_token, .. } = *self;
        let most_per_token = count.min(Self::MAX_PER_TOKEN);

        ensure!((1..=Self::MAX_COUNT).contains(&count), "num_local_experts must be from 1 to {}", Self::MAX_COUNT);
        ensure!((1..=most_per_token).contains(&per_token), "num_experts_per_tok must be from 1 to {most_per_token}");
        ensure!(self.limit > 0.0, "swiglu_limit must be positive");
        Ok(())
    }
}

/// The matrix that gives the logits of all tokens, for a model that chooses tokens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vocabulary {
    /// It is the table of tokens.
    Tied,
    Own,
}

/// Everything that the kernels need to know of a transformer. The names follow those of `config.json`.
#[derive(Clone, Debug)]
pub struct ModelConfig {
    pub vocab_size: usize,
    pub hidden_size: usize,
    pub intermediate_size: usize,
    pub num_heads: usize,
    pub num_kv_heads: usize,
    pub head_dim: usize,
    pub max_positions: usize,
    pub embedding_scale: f32,
    pub output: Output,
    /// Only a model that is to generate has this on its device.
    pub vocabulary: Option<Vocabulary>,

    pub attention: Attention,
    /// For each layer, a query sees only the keys that are less than this far away. `None` is no limit.
    pub sliding_windows: Vec<Option<usize>>,
    /// Attention's scores are divided by the square root of this.
    pub query_pre_attn_scalar: f32,
    /// The soft caps of attention's scores and of the logits: x becomes cap x tanh(x / cap).
    pub attn_softcap: Option<f32>,
    pub final_softcap: Option<f32>,
    /// Whether each head's queries and keys are normed.
    pub qk_norm: bool,
    /// Whether each head has a sink: one more score in its softmax, which has no value.
    pub attention_sinks: bool,
    pub rope: Option<Rope>,
    pub relative_positions: Option<RelativePositions>,

    pub norm: NormKind,
    pub norm_placement: NormPlacement,
    pub norm_eps: f32,

    pub activation: Activation,
    pub gated_mlp: bool,
    /// With these, `intermediate_size` is that of one expert.
    pub experts: Option<Experts>,
    pub convolution: Option<Convolution>,
}

impl ModelConfig {
    /// The kernels work on this many values of a head or of the MLP at a time, and have no code for a remainder.
    pub const SIZE_MULTIPLE: usize = 16;

    /// Refuses sizes and constants that make no sense. The messages name the keys of `config.json`.
    pub fn validate(&self) -> Result<()> {
        for (key, size) in self.sizes() {
            ensure!((1..=MAX_SIZE).contains(&size), "{key} is {size}, and must be from 1 to {MAX_SIZE}");
        }
        ensure!(
            (1..=MAX_HEADS).contains(&self.num_heads) && self.num_heads.is_multiple_of(self.num_kv_heads),
            "num_attention_heads ({}) must be a multiple of num_key_value_heads ({})",
            self.num_heads,
            self.num_kv_heads
        );
        ensure!((1..1 << 31).contains(&self.vocab_size), "vocab_size must be positive, and below 2^31");
        ensure!(
            self.vocabulary.is_none() || self.vocab_size <= 1 << f32::MANTISSA_DIGITS,
            "a token that is chosen comes back in FP32, so vocab_size must be at most 2^24"
        );
        ensure!(self.max_positions > 0, "max_position_embeddings must be positive");
        ensure!(!self.sliding_windows.contains(&Some(0)), "sliding_window must be positive");

        let constants = [
            ("query_pre_attn_scalar", Some(self.query_pre_attn_scalar)),
            ("attn_logit_softcapping", self.attn_softcap),
            ("final_logit_softcapping", self.final_softcap),
        ];
        for (key, value) in constants {
            ensure!(value.is_none_or(|value| value > 0.0), "{key} must be positive");
        }

        self.experts.as_ref().map_or(Ok(()), Experts::validate)?;

        let relative_rows = self.relative_positions.map_or(0, RelativePositions::rows);
        ensure!(relative_rows <= MAX_SIZE, "{relative_rows} buckets of relative positions are too many");
        self.rope.as_ref().map_or(Ok(()), Rope::validate)
    }

    pub fn sizes(&self) -> [(&'static str, usize); 3] {
        [("hidden_size", self.hidden_size), ("intermediate_size", self.intermediate_size), ("head_dim", self.head_dim)]
    }

    /// The same model in sizes that the kernels take. Its further weights are zeros, which change no result.
    pub fn padded(&self) -> Self {
        Self {
            head_dim: self.head_dim.next_multiple_of(Self::SIZE_MULTIPLE),
            intermediate_size: self.intermediate_size.next_multiple_of(Self::SIZE_MULTIPLE),
            ..self.clone()
        }
    }

    pub fn layers(&self) -> usize {
        self.sliding_windows.len()
    }

    pub fn has_kv_cache(&self) -> bool {
        self.attention == Attention::Paged
    }

    /// Whether its layers' matrices may have biases. Of the models with a cache, only gpt-oss does.
    pub fn may_have_biases(&self) -> bool {
        !self.has_kv_cache() || self.experts.is_some()
    }

    /// The size of one token's queries, in all heads.
    pub fn q_width(&self) -> usize {
        self.num_heads * self.head_dim
    }

    /// The size of one token's keys in all heads, and likewise of its values.
    pub fn kv_width(&self) -> usize {
        self.num_kv_heads * self.head_dim
    }

    pub fn qkv_width(&self) -> usize {
        self.q_width() + 2 * self.kv_width()
    }

    /// The outputs of the MLP's first matmul.
    pub fn expanded_width(&self) -> usize {
        if self.gated_mlp { 2 * self.intermediate_size } else { self.intermediate_size }
    }

    /// The inputs of the convolution's matmul, or 0.
    pub fn convolution_width(&self) -> usize {
        self.convolution.map_or(0, |convolution| convolution.kernel_size * self.hidden_size)
    }

    /// The query heads that share one KV head.
    pub fn group(&self) -> usize {
        self.num_heads / self.num_kv_heads
    }

    /// The number of weights in the MLPs of all layers.
    pub fn mlp_weights(&self) -> usize {
        let mlps = self.layers() * self.experts.map_or(1, |experts| experts.count);
        mlps * self.hidden_size * (self.expanded_width() + self.intermediate_size)
    }

    /// The values in the routers of all layers, and in the biases of their experts.
    pub fn expert_vector_values(&self) -> usize {
        let experts = self.layers() * self.experts.map_or(0, |experts| experts.count);
        experts * (2 * self.hidden_size + self.expanded_width() + 1)
    }

    /// The number of weights in the matrices of all layers.
    pub fn layer_weights(&self) -> usize {
        let attention = self.layers() * self.hidden_size * (self.qkv_width() + self.q_width());
        attention + self.mlp_weights() + self.convolution_width() * self.hidden_size
    }

    /// A bound on the weights of the matmul that follows the last layer.
    pub fn head_weights(&self) -> usize {
        match self.output {
            Output::NextTokenLogits if self.vocabulary.is_some() => self.vocab_size * self.hidden_size,
            Output::NextTokenLogits | Output::Embedding => 0,
            Output::PooledLogits | Output::TokenLogits => self.hidden_size * self.hidden_size,
            Output::LogProbabilities => self.vocab_size * self.hidden_size,
        }
    }

    /// The most rows of a pass of `rows` for which all tokens' logits are computed.
    pub fn vocabulary_rows(&self, rows: usize) -> usize {
        match self.output {
            Output::LogProbabilities => rows,
            _ if self.vocabulary.is_some() => rows.min(MAX_CHOICES),
            _ => 0,
        }
    }

    /// The rows of DeBERTa's tables of relative positions, or 0.
    pub fn position_table_rows(&self) -> usize {
        match self.relative_positions {
            Some(positions @ RelativePositions::Disentangled { .. }) => positions.rows(),
            _ => 0,
        }
    }

    /// The values in those tables, in all layers. Each row has a query and a key.
    pub fn position_table_values(&self) -> usize {
        self.layers() * self.position_table_rows() * 2 * self.q_width()
    }

    /// The values that the KV pool holds for one token.
    pub fn kv_values(&self) -> usize {
        if self.has_kv_cache() { self.layers() * 2 * self.kv_width() } else { 0 }
    }

    /// How far before a query, and how far after it, the keys that it sees may be.
    pub(super) fn reach(&self, window: Option<usize>) -> (usize, usize) {
        let before = window.map_or(usize::MAX, |window| window - 1);
        let after = if self.attention == Attention::Bidirectional { before } else { 0 };
        (before, after)
    }

    /// RoPE's tables for this many positions. They are empty without RoPE.
    pub(super) fn rope_angles(&self, positions: usize) -> Vec<f32> {
        self.rope.map(|rope| rope.angles(self.head_dim / 2, positions)).unwrap_or_default()
    }

    /// Where in those tables a layer's own starts.
    pub(super) fn rope_offset(&self, is_local: bool, positions: usize) -> usize {
        self.rope.map_or(0, |rope| rope.table_of(is_local)) * positions * self.head_dim
    }
}
