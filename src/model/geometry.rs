//! A decoder's sizes and constants, and the options in which the families differ.

use anyhow::{Result, ensure};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activation {
    GeluTanh,
    Silu,
}

/// Llama 3's: waves that are longer than the original context are slowed by `factor`, and short ones not at all.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
pub struct RopeScaling {
    factor: f32,
    low_freq_factor: f32,
    high_freq_factor: f32,
    original_max_position_embeddings: f32,
}

#[derive(Clone, Debug)]
pub struct Geometry {
    pub vocabulary: usize,
    pub width: usize,
    pub mlp: usize,
    pub heads: usize,
    pub kv_heads: usize,
    pub head_size: usize,
    pub context: usize,
    /// For each layer, how many keys a query sees, itself included. `None` is all of them.
    pub windows: Vec<Option<usize>>,
    pub query_scalar: f32,
    pub attention_cap: Option<f32>,
    pub final_cap: Option<f32>,
    pub rope_theta: f32,
    pub rope_scaling: Option<RopeScaling>,
    pub epsilon: f32,
    pub activation: Activation,
    /// Whether the results of attention and the MLP are normed before they join the residual stream.
    pub branch_norms: bool,
    /// Whether each head's queries and keys are normed.
    pub head_norms: bool,
    /// What is added to the stored weights of a norm.
    pub norm_offset: f32,
    pub embedding_scale: f32,
    /// Whether the embedding table may stand in for a head that the checkpoint lacks.
    pub tied_head: bool,
}

impl Geometry {
    pub(super) fn validate(&self) -> Result<()> {
        for (key, size) in [("hidden_size", self.width), ("intermediate_size", self.mlp), ("head_dim", self.head_size)]
        {
            ensure!((16..=1 << 20).contains(&size) && size % 16 == 0, "{key} is {size}, and must be a multiple of 16");
        }
        ensure!(
            (1..=1024).contains(&self.heads) && self.heads.is_multiple_of(self.kv_heads),
            "num_attention_heads ({}) must be a multiple of num_key_value_heads ({})",
            self.heads,
            self.kv_heads
        );
        ensure!(self.context > 0, "max_position_embeddings must be positive");
        ensure!(!self.windows.contains(&Some(0)), "sliding_window must be positive");
        for (key, value) in [
            ("query_pre_attn_scalar", Some(self.query_scalar)),
            ("attn_logit_softcapping", self.attention_cap),
            ("final_logit_softcapping", self.final_cap),
            ("rope_theta", Some(self.rope_theta)),
            ("the RoPE factor", self.rope_scaling.map(|scaling| scaling.factor)),
            (
                "high_freq_factor less low_freq_factor",
                self.rope_scaling.map(|scaling| scaling.high_freq_factor - scaling.low_freq_factor),
            ),
        ] {
            ensure!(value.is_none_or(|value| value > 0.0), "{key} must be positive");
        }
        Ok(())
    }

    pub fn layers(&self) -> usize {
        self.windows.len()
    }

    pub fn q_width(&self) -> usize {
        self.heads * self.head_size
    }

    pub fn kv_width(&self) -> usize {
        self.kv_heads * self.head_size
    }

    pub fn qkv_width(&self) -> usize {
        self.q_width() + 2 * self.kv_width()
    }

    /// Query heads to a key head.
    pub fn group(&self) -> usize {
        self.heads / self.kv_heads
    }

    /// The weights of all layers' products.
    pub fn layer_weights(&self) -> usize {
        self.layers() * self.width * (self.qkv_width() + self.q_width() + 3 * self.mlp)
    }

    /// The values that the KV pool holds for one token.
    pub fn kv_values(&self) -> usize {
        self.layers() * 2 * self.kv_width()
    }

    /// They are rounded to FP32 at the same steps as in Transformers.
    pub fn rope_frequencies(&self) -> Vec<f32> {
        let frequency = |pair: usize| {
            let plain = 1.0 / self.rope_theta.powf((2 * pair) as f32 / self.head_size as f32);
            let Some(scaling) = self.rope_scaling else { return plain };
            let turns = scaling.original_max_position_embeddings / (std::f32::consts::TAU / plain);
            let kept = ((turns - scaling.low_freq_factor) / (scaling.high_freq_factor - scaling.low_freq_factor))
                .clamp(0.0, 1.0);
            (1.0 - kept) * plain / scaling.factor + kept * plain
        };
        (0..self.head_size / 2).map(frequency).collect()
    }

    /// For each position, half a head of cosines and then half a head of sines.
    pub fn rope_table(&self, positions: usize) -> Vec<f32> {
        let frequencies = self.rope_frequencies();
        let mut table = Vec::with_capacity(positions * self.head_size);
        for position in 0..positions {
            table.extend(frequencies.iter().map(|frequency| (position as f32 * frequency).cos()));
            table.extend(frequencies.iter().map(|frequency| (position as f32 * frequency).sin()));
        }
        table
    }
}
