//! The transformer, written once for every family and device.
//!
//! A [`Transformer`] has a network's weights in the layout of one device's [`Ops`], and runs a pass as a list of that
//! device's fused steps. `weights` brings them there.

mod weights;

use std::sync::Arc;

use anyhow::{Context, Result};

use super::Forward;
use super::forward::Results;
use crate::batch::{Pass, Pooling};
use crate::ops::{Addend, Buffer, Embeddings, Head, ModelConfig, Norm, Ops, Projection, Rows, Sublayer};

enum Mlp<O: Ops> {
    Dense { expand: O::Matrix, output: O::Matrix },
    Experts(O::Experts),
}

struct Layer<O: Ops> {
    qkv: O::Matrix,
    qk_norms: Option<O::Vectors>,
    /// T5's layers all have the same.
    relative: Option<Arc<O::Relative>>,
    sinks: Option<O::Vectors>,
    attention_output: O::Matrix,
    mlp: Mlp<O>,
    /// In a sandwich, the norms of the results of attention and of the MLP.
    branch_norms: [Option<Norm<O::Vectors>>; 2],
    /// The norms that follow the two additions to the residual stream.
    middle_norm: Norm<O::Vectors>,
    last_norm: Norm<O::Vectors>,
}

/// DeBERTa-v2's, which is added to the first layer's result.
struct Convolution<O: Ops> {
    weights: O::Matrix,
    norm: Norm<O::Vectors>,
}

/// What turns the last states into results.
enum Ending<O: Ops> {
    Logits { dense: Option<O::Matrix>, head: Head<O::Vectors> },
    States,
    LogProbabilities { vocabulary: O::Matrix },
}

/// A [`Probe`](super::Probe) on the device.
enum LoadedProbe<O: Ops> {
    Linear(Head<O::Vectors>),
    States,
}

/// The tokens whose last states are needed.
#[derive(Clone, Copy, PartialEq)]
enum Needed {
    /// Only those of the pass's output rows, so the last layer leaves out the others.
    Outputs,
    Pooled(Pooling),
    All,
}

pub struct Transformer<O: Ops> {
    ops: O,
    config: ModelConfig,
    embeddings: Embeddings<O::Table>,
    first_norm: Norm<O::Vectors>,
    layers: Vec<Layer<O>>,
    convolution: Option<Convolution<O>>,
    needed: Needed,
    ending: Ending<O>,
    /// Only a network that generates has it.
    vocabulary: Option<O::Matrix>,
    results: Results,
    probe: Option<LoadedProbe<O>>,
    /// The tokens of the last pass, and the probe's values for them.
    probed_tokens: usize,
    probe_values: Vec<f32>,
}

impl<O: Ops> Transformer<O> {
    fn run(&mut self, pass: &Pass) -> Result<()> {
        self.ops.begin(pass)?;
        self.ops.embed(pass, &self.embeddings, &self.first_norm)?;
        if let Some(convolution) = &self.convolution {
            self.ops.convolve(pass, &convolution.weights)?;
        }

        let mut rows = Rows::All(pass);
        for index in 0..self.layers.len() {
            if index + 1 == self.layers.len() {
                self.probe(pass)?;
            }
            rows = self.project_qkv(pass, index)?;
            self.attention(rows, index)?;
            self.mlp(rows, index)?;
        }

        if let Needed::Pooled(pooling) = self.needed {
            self.ops.pool(pass, pooling)?;
            rows = Rows::Outputs(pass);
        }
        if !pass.choices.is_empty() {
            let vocabulary = self.vocabulary.as_ref().context("this network was not loaded to generate")?;
            self.ops.choose_tokens(pass, vocabulary)?;
        }
        self.end(pass, rows)
    }

    fn probe(&mut self, pass: &Pass) -> Result<()> {
        self.probed_tokens = pass.tokens.len();
        match &self.probe {
            Some(LoadedProbe::Linear(rows)) => self.ops.probe(pass, rows)?,
            Some(LoadedProbe::States) => {
                self.probe_values = self.ops.read(Rows::All(pass), Buffer::Residual)?;
                for state in self.probe_values.chunks_mut(self.config.hidden_size) {
                    scale_to_unit_rms(state, self.config.norm_eps);
                }
            }
            None => {}
        }
        Ok(())
    }

    /// Returns the rows that have queries, and that the rest of the layer works on.
    fn project_qkv<'a>(&mut self, pass: &'a Pass, index: usize) -> Result<Rows<'a>> {
        let qkv = &self.layers[index].qkv;
        if index + 1 < self.layers.len() || self.needed != Needed::Outputs {
            self.ops.project(Rows::All(pass), Projection::QueriesKeysValues, qkv)?;
            return Ok(Rows::All(pass));
        }

        // Of the last layer, every token's key and value are needed. All else matters only for the outputs, whose
        // inputs are normed again unless the residual stream has that norm already.
        let norm = index.checked_sub(1).map_or(&self.first_norm, |before| &self.layers[before].last_norm);
        self.ops.project(Rows::All(pass), Projection::KeysValues, qkv)?;
        self.ops.keep_outputs(pass, Some(norm).filter(|norm| !norm.replaces_residual))?;
        self.ops.project(Rows::Outputs(pass), Projection::Queries, qkv)?;
        Ok(Rows::Outputs(pass))
    }

    fn attention(&mut self, rows: Rows, index: usize) -> Result<()> {
        let ops = &mut self.ops;
        let layer = &self.layers[index];
        let window = self.config.sliding_windows[index];

        if self.config.rope.is_some() {
            ops.rotate_and_store(rows, index, window.is_some(), layer.qk_norms.as_ref())?;
        }
        ops.attend(rows, index, window, layer.relative.as_deref(), layer.sinks.as_ref())?;
        ops.project(rows, Projection::AttentionOutput, &layer.attention_output)?;
        ops.norm_add_norm(rows, Addend::Branch(layer.branch_norms[0].as_ref()), &layer.middle_norm, Sublayer::Mlp)
    }

    fn mlp(&mut self, rows: Rows, index: usize) -> Result<()> {
        let ops = &mut self.ops;
        let layer = &self.layers[index];
        let reader = if index + 1 < self.layers.len() { Sublayer::Attention } else { Sublayer::Head };

        match &layer.mlp {
            Mlp::Dense { expand, output } => {
                ops.expand(rows, expand)?;
                ops.project(rows, Projection::MlpOutput, output)?;
            }
            Mlp::Experts(experts) => ops.mix_experts(rows, experts)?,
        }
        ops.norm_add_norm(rows, Addend::Branch(layer.branch_norms[1].as_ref()), &layer.last_norm, reader)?;

        match &self.convolution {
            Some(convolution) if index == 0 => ops.norm_add_norm(rows, Addend::Convolved, &convolution.norm, reader),
            _ => Ok(()),
        }
    }

    fn end(&mut self, pass: &Pass, rows: Rows) -> Result<()> {
        match &self.ending {
            Ending::Logits { dense, head } => {
                if let Some(dense) = dense {
                    self.ops.project(rows, Projection::Dense, dense)?;
                }
                self.ops.head(rows, head)
            }
            Ending::States => self.ops.output_states(pass),
            Ending::LogProbabilities { vocabulary } => self.ops.log_probabilities(pass, vocabulary),
        }
    }
}

fn scale_to_unit_rms(state: &mut [f32], epsilon: f32) {
    let mean_square = state.iter().map(|value| value * value).sum::<f32>() / state.len() as f32;
    let scale = (mean_square + epsilon).powf(-0.5);
    for value in state {
        *value *= scale;
    }
}

impl<O: Ops> Forward for Transformer<O> {
    fn launch(&mut self, pass: &Pass) -> Result<()> {
        self.results.expect(pass);
        O::enter(&self.ops.context(), || self.run(pass))
    }

    fn wait(&mut self) -> Result<Vec<Vec<f32>>> {
        let mut values = self.ops.results()?;
        if let Some(LoadedProbe::Linear(rows)) = &self.probe {
            self.probe_values = values.drain(..self.probed_tokens * rows.labels).collect();
        }
        Ok(self.results.cut(values))
    }

    fn probe_values(&self) -> &[f32] {
        &self.probe_values
    }
}
