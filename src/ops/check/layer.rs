//! The check's made-up layer, which is the same on the device and in the reference.

use anyhow::Result;
use candle_core::{Device, Module, Tensor};
use half::bf16;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::experts::Mixture;
use crate::batch::Output;
use crate::checkpoint::Weight;
use crate::ops::{
    Activation, Capacity, Embeddings, Head, Linear, ModelConfig, Norm, NormKind, NormPlacement, Ops, RelativePositions,
    RelativeTerms, Sublayer, reference,
};

const MAX_VOCAB_SIZE: usize = 61;
/// The matrices have the model's true shapes, since a library chooses its kernels by those. So that the reference is
/// quick, their rows repeat after this many, which is no multiple of any tile.
pub const DISTINCT_OUTPUTS: usize = 131;
const EMBEDDING_SCALE: f32 = 3.0;

pub fn vocab_size(config: &ModelConfig) -> usize {
    config.vocab_size.min(MAX_VOCAB_SIZE)
}

/// The same weights on the device and for the reference.
pub struct Mirrored<T, R> {
    pub device: T,
    pub reference: R,
}

pub type Matrix<O> = Mirrored<<O as Ops>::Matrix, RepeatingLinear>;
pub type MirroredNorm<O> = Mirrored<Norm<<O as Ops>::Vectors>, Norm<Tensor>>;

/// A linear layer whose outputs are copies of those of a smaller one.
pub struct RepeatingLinear {
    distinct: candle_nn::Linear,
    /// For each output, the one that it is a copy of.
    sources: Tensor,
}

impl<T> Mirrored<T, RepeatingLinear> {
    pub fn apply(&self, inputs: &Tensor) -> Result<Tensor> {
        let RepeatingLinear { distinct, sources } = &self.reference;
        Ok(distinct.forward(&inputs.contiguous()?)?.index_select(sources, 1)?)
    }
}

pub enum Mlp<O: Ops> {
    Dense {
        /// In a gated MLP, the reference has the outputs of the gate and then those of up.
        expand: Matrix<O>,
        output: Matrix<O>,
    },
    Experts(Box<Mirrored<O::Experts, Mixture>>),
}

/// One layer, with embeddings and a head, and with each further part that the model has.
pub struct Layer<O: Ops> {
    pub embeddings: Mirrored<Embeddings<O::Table>, Embeddings<Tensor>>,
    /// The first leaves the residual stream as it is. The second replaces it if the model's own norms do.
    pub first_norm: MirroredNorm<O>,
    pub second_norm: MirroredNorm<O>,
    pub qkv: Matrix<O>,
    /// A row for the queries and one for the keys.
    pub qk_norms: Option<Mirrored<O::Vectors, Tensor>>,
    pub relative: Option<Mirrored<O::Relative, reference::Relative>>,
    pub sinks: Option<Mirrored<O::Vectors, Tensor>>,
    pub attention_output: Matrix<O>,
    pub mlp: Mlp<O>,
    pub convolution: Option<Matrix<O>>,
    pub dense: Option<Matrix<O>>,
    pub head: Option<Mirrored<Head<O::Vectors>, Head<Tensor>>>,
    pub vocabulary: Option<Matrix<O>>,
    pub probe: Option<Mirrored<Head<O::Vectors>, Head<Tensor>>>,
}

impl<O: Ops> Layer<O> {
    pub fn random(ops: &O, config: &ModelConfig, capacity: &Capacity) -> Result<Self> {
        let hidden_size = config.hidden_size;
        let is_classifier = matches!(config.output, Output::PooledLogits | Output::TokenLogits);
        let has_head = is_classifier || config.output == Output::NextTokenLogits;
        let has_probe = config.has_kv_cache() && capacity.probe_outputs > 0;
        let has_vocabulary = config.vocabulary_rows(1) > 0;

        let mut maker = Maker { ops, config, random: SmallRng::seed_from_u64(0) };
        let convolution =
            |maker: &mut Maker<O>| maker.linear(Sublayer::Attention, hidden_size, config.convolution_width());

        Ok(Self {
            embeddings: maker.embeddings(capacity.context)?,
            first_norm: maker.norm(false)?,
            second_norm: maker.norm(config.norm_placement == NormPlacement::Post)?,
            qkv: maker.linear(Sublayer::Attention, config.qkv_width(), hidden_size)?,
            qk_norms: config.qk_norm.then(|| maker.around_one(2, config.head_dim)).transpose()?,
            relative: config.relative_positions.map(|positions| maker.relative(positions)).transpose()?,
            attention_output: maker.linear(Sublayer::AttentionOutput, hidden_size, config.q_width())?,
            sinks: config.attention_sinks.then(|| maker.sinks()).transpose()?,
            mlp: maker.mlp()?,
            convolution: config.convolution.map(|_| convolution(&mut maker)).transpose()?,
            dense: is_classifier.then(|| maker.linear(Sublayer::Head, hidden_size, hidden_size)).transpose()?,
            head: has_head.then(|| maker.head(capacity.labels, is_classifier)).transpose()?,
            vocabulary: has_vocabulary.then(|| maker.vocabulary()).transpose()?,
            probe: has_probe.then(|| maker.head(capacity.probe_outputs, false)).transpose()?,
        })
    }
}

/// Makes weights that BF16 holds exactly. They are the same in every run.
struct Maker<'a, O> {
    ops: &'a O,
    config: &'a ModelConfig,
    random: SmallRng,
}

fn values_of(tensor: &Tensor) -> Result<Vec<f32>> {
    Ok(tensor.flatten_all()?.to_vec1()?)
}

impl<O: Ops> Maker<'_, O> {
    /// Values that are spread evenly over a range of width `spread` around zero.
    fn matrix(&mut self, rows: usize, columns: usize, spread: f32) -> Result<(Weight, Tensor)> {
        let values: Vec<bf16> =
            (0..rows * columns).map(|_| bf16::from_f32((self.random.random::<f32>() - 0.5) * spread)).collect();
        let tensor = Tensor::from_iter(values.iter().map(|value| value.to_f32()), &Device::Cpu)?;
        Ok((Weight::from_bf16(&values, columns), tensor.reshape((rows, columns))?))
    }

    /// Weights under which a matmul's outputs are about as large as its inputs.
    fn weights(&mut self, outputs: usize, inputs: usize) -> Result<(Weight, Tensor)> {
        self.matrix(outputs, inputs, 4.0 / (inputs as f32).sqrt())
    }

    fn vectors(&self, reference: Tensor) -> Result<Mirrored<O::Vectors, Tensor>> {
        let width = reference.dim(candle_core::D::Minus1)?;
        Ok(Mirrored { device: self.ops.vectors(&values_of(&reference)?, width)?, reference })
    }

    fn around_one(&mut self, rows: usize, width: usize) -> Result<Mirrored<O::Vectors, Tensor>> {
        let (_, around_zero) = self.matrix(rows, width, 1.0)?;
        self.vectors((around_zero + 1.0)?)
    }

    /// They are about as large as the highest scores, so that a wrong one shows.
    fn sinks(&mut self) -> Result<Mirrored<O::Vectors, Tensor>> {
        let (_, sinks) = self.matrix(self.config.num_heads, 1, 8.0)?;
        self.vectors(sinks)
    }

    fn bias(&mut self, len: usize) -> Result<Option<Tensor>> {
        if !self.config.may_have_biases() {
            return Ok(None);
        }
        Ok(Some(self.matrix(1, len, 1.0)?.1.flatten_all()?))
    }

    /// Weights that FP8 holds exactly too, so that their rounding cannot hide a fault. The rows differ in size, so that
    /// a scale that is taken from another row shows.
    fn coarse_weights(&mut self, outputs: usize, inputs: usize) -> Result<Tensor> {
        /// FP8's largest value is this times a power of two, and it has three bits after the leading one.
        const LARGEST: f32 = 1.75;
        const LEADING_BITS: u32 = u32::MAX << 20;

        let size = (inputs as f32).powf(-0.5).log2().round().exp2();
        let mut values = Vec::with_capacity(outputs * inputs);
        for row_size in [size, size / 2.0, size].into_iter().cycle().take(outputs) {
            let random = (1..inputs).map(|_| self.random.random_range(-LARGEST..LARGEST));
            let row = random.map(|value: f32| f32::from_bits(value.to_bits() & LEADING_BITS)).chain([LARGEST]);
            values.extend(row.map(|value| value * row_size));
        }
        Ok(Tensor::from_vec(values, (outputs, inputs), &Device::Cpu)?)
    }

    fn unloaded_linear(&mut self, outputs: usize, inputs: usize) -> Result<(Linear, RepeatingLinear)> {
        let distinct = outputs.min(DISTINCT_OUTPUTS);
        let weights = self.coarse_weights(distinct, inputs)?;
        let bias = self.bias(distinct)?;

        let sources = Tensor::from_iter((0..outputs).map(|output| (output % distinct) as u32), &Device::Cpu)?;
        let linear = Linear {
            weight: Weight::from_f32(&values_of(&weights)?, inputs).repeated(outputs),
            bias: bias.as_ref().map(|bias| values_of(&bias.index_select(&sources, 0)?)).transpose()?,
        };
        Ok((linear, RepeatingLinear { distinct: candle_nn::Linear::new(weights, bias), sources }))
    }

    fn linear(&mut self, sublayer: Sublayer, outputs: usize, inputs: usize) -> Result<Matrix<O>> {
        let (linear, reference) = self.unloaded_linear(outputs, inputs)?;
        Ok(Mirrored { device: self.ops.matrix(sublayer, &[linear])?, reference })
    }

    fn mlp(&mut self) -> Result<Mlp<O>> {
        let ModelConfig { hidden_size, intermediate_size, .. } = *self.config;
        let Some(experts) = self.config.experts else {
            let expand = self.expand(intermediate_size)?;
            return Ok(Mlp::Dense { expand, output: self.linear(Sublayer::Mlp, hidden_size, intermediate_size)? });
        };

        let (_, router) = self.weights(experts.count, hidden_size)?;
        let reference = Mixture::random(&mut self.random, self.config, experts, router)?;
        let device = self.ops.experts(&reference.router()?, &|expert| reference.expert(expert))?;
        Ok(Mlp::Experts(Box::new(Mirrored { device, reference })))
    }

    fn expand(&mut self, intermediate_size: usize) -> Result<Matrix<O>> {
        let hidden_size = self.config.hidden_size;
        if !self.config.gated_mlp {
            return self.linear(Sublayer::Mlp, intermediate_size, hidden_size);
        }

        let (both, reference) = self.unloaded_linear(2 * intermediate_size, hidden_size)?;
        let [gate, up] = [0, intermediate_size].map(|start| both.outputs(start..start + intermediate_size));
        Ok(Mirrored { device: self.ops.gated_matrix(&gate, &up)?, reference })
    }

    /// It has no bias.
    fn vocabulary(&mut self) -> Result<Matrix<O>> {
        let rows = vocab_size(self.config);
        let (weight, reference) = self.weights(rows, self.config.hidden_size)?;
        let sources = Tensor::arange(0, rows as u32, &Device::Cpu)?;

        let device = self.ops.vocabulary(&self.ops.table(&weight)?)?;
        Ok(Mirrored {
            device,
            reference: RepeatingLinear { distinct: candle_nn::Linear::new(reference, None), sources },
        })
    }

    fn norm(&mut self, replaces_residual: bool) -> Result<MirroredNorm<O>> {
        let hidden_size = self.config.hidden_size;
        let weight = self.around_one(1, hidden_size)?;

        let bias = if self.config.norm == NormKind::Layer { self.bias(hidden_size)? } else { None };
        let device_bias = bias.clone().map(|bias| self.vectors(bias)).transpose()?;
        Ok(Mirrored {
            device: Norm { weight: weight.device, bias: device_bias.map(|bias| bias.device), replaces_residual },
            reference: Norm { weight: weight.reference, bias, replaces_residual },
        })
    }

    fn table(&mut self, rows: usize) -> Result<(O::Table, Tensor)> {
        let (weight, reference) = self.matrix(rows, self.config.hidden_size, 1.0)?;
        Ok((self.ops.table(&weight)?, reference))
    }

    /// A model without RoPE may have learned positions, and token types.
    fn embeddings(&mut self, context: usize) -> Result<Mirrored<Embeddings<O::Table>, Embeddings<Tensor>>> {
        let has_more_tables = self.config.rope.is_none();
        let tokens = self.table(vocab_size(self.config))?;
        let positions = has_more_tables.then(|| self.table(context)).transpose()?.unzip();
        let token_types = has_more_tables.then(|| self.table(2)).transpose()?.unzip();

        let scale = EMBEDDING_SCALE;
        Ok(Mirrored {
            device: Embeddings { tokens: tokens.0, scale, positions: positions.0, token_types: token_types.0 },
            reference: Embeddings { tokens: tokens.1, scale, positions: positions.1, token_types: token_types.1 },
        })
    }

    /// The terms are about as large as the scores, so that a wrong bucket shows.
    fn relative(&mut self, positions: RelativePositions) -> Result<Mirrored<O::Relative, reference::Relative>> {
        let (terms, reference) = match positions {
            RelativePositions::Bias { .. } => {
                let spread = 4.0 * (self.config.head_dim as f32 / self.config.query_pre_attn_scalar).sqrt();
                let (_, bias) = self.matrix(positions.rows(), self.config.num_heads, spread)?;
                (RelativeTerms::Bias(values_of(&bias)?), reference::Relative::Bias(bias))
            }
            RelativePositions::Disentangled { .. } => {
                let (_, queries) = self.matrix(positions.rows(), self.config.q_width(), 4.0)?;
                let (_, keys) = self.matrix(positions.rows(), self.config.q_width(), 4.0)?;
                let terms = RelativeTerms::Disentangled { queries: values_of(&queries)?, keys: values_of(&keys)? };
                (terms, reference::Relative::Disentangled { queries, keys })
            }
        };
        Ok(Mirrored { device: self.ops.relative(&terms)?, reference })
    }

    /// A classifier's has every part that any family's has.
    fn head(&mut self, labels: usize, is_classifier: bool) -> Result<Mirrored<Head<O::Vectors>, Head<Tensor>>> {
        let (_, weights) = self.weights(labels, self.config.hidden_size)?;
        let weights = self.vectors(weights)?;

        let activation = is_classifier.then_some(Activation::Tanh);
        let norm = is_classifier.then(|| self.norm(false)).transpose()?;
        let norm = norm.map(|norm| (norm.device, norm.reference)).unzip();
        Ok(Mirrored {
            device: Head { activation, norm: norm.0, weights: weights.device, labels },
            reference: Head { activation, norm: norm.1, weights: weights.reference, labels },
        })
    }
}
