//! The weights that the steps take. `V` is a device's vectors, and `T` its embedding tables.

use std::ops::Range;

use super::Activation;
use crate::checkpoint::Weight;

/// A linear layer that is not on a device yet. The weight has a row for each output.
#[derive(Clone)]
pub struct Linear {
    pub weight: Weight,
    pub bias: Option<Vec<f32>>,
}

impl From<Weight> for Linear {
    fn from(weight: Weight) -> Self {
        Self { weight, bias: None }
    }
}

impl Linear {
    /// Some of its outputs, as a layer of their own.
    pub fn outputs(&self, outputs: Range<usize>) -> Self {
        let bias = self.bias.as_ref().map(|bias| bias[outputs.clone()].to_vec());
        Self { weight: self.weight.slice(outputs), bias }
    }

    /// The biases of `parts`, one after another. It is empty if they have none.
    pub(super) fn joined_bias(parts: &[Self]) -> Vec<f32> {
        parts.iter().flat_map(|part| part.bias.iter().flatten()).copied().collect()
    }
}

/// One of a layer's [`Experts`](super::Experts), not on a device yet. Both its layers have a bias.
pub struct Expert {
    /// Its outputs are a gate and an up in turn.
    pub expand: Linear,
    pub output: Linear,
}

/// A norm of the model's kind.
pub struct Norm<V> {
    pub weight: V,
    pub bias: Option<V>,
    /// Whether its result also replaces the residual stream, as after a sublayer of BERT and after any last layer.
    pub replaces_residual: bool,
}

/// The tables whose rows add up to a token's first state.
pub struct Embeddings<T> {
    pub tokens: T,
    /// What a token's row is multiplied by.
    pub scale: f32,
    pub positions: Option<T>,
    pub token_types: Option<T>,
}

/// The weights for [`RelativePositions`](super::RelativePositions), with a row for each bucket.
pub enum RelativeTerms {
    /// A column for each head.
    Bias(Vec<f32>),
    /// Rows of all heads, as a token has them.
    Disentangled { queries: Vec<f32>, keys: Vec<f32> },
}

/// What turns a row into logits. It has no bias, which the host adds.
pub struct Head<V> {
    /// With an activation, it reads the dense layer's result in `Branch`. Without, it reads `Residual`.
    pub activation: Option<Activation>,
    /// It follows the activation.
    pub norm: Option<Norm<V>>,
    /// A row for each label.
    pub weights: V,
    pub labels: usize,
}
