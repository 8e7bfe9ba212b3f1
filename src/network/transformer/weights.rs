//! Brings a checkpoint's [`Tensors`] onto a device, a layer at a time, in the forms that the steps take.

use std::slice;
use std::sync::Arc;

use anyhow::Result;
use candle_core::{Device, Tensor};

use super::{Convolution, Ending, Layer, LoadedProbe, Mlp, Needed, Transformer};
use crate::batch::{Output, Pooling};
use crate::checkpoint::Weight;
use crate::network::families::Description;
use crate::network::forward::Results;
use crate::network::padding::Padding;
use crate::network::tensors::{
    ClassifierTensors, ConvolutionTensors, HeadTensors, LayerTensors, MlpTensors, RelativeTensors, StoredLinear,
    Tensors,
};
use crate::network::{Probe, Readout};
use crate::ops::{
    Embeddings, Head, Linear, ModelConfig, Norm, Ops, RelativePositions, RelativeTerms, Sublayer, Vocabulary,
};

impl<O: Ops> Transformer<O> {
    /// `ops` must have been made for the description's padded sizes.
    pub fn load(ops: O, tensors: &Tensors, description: &Description, readout: Readout) -> Result<Self> {
        let config = &description.config;
        let loader = Loader { ops: &ops, description, config };

        let embeddings = loader.embeddings(tensors)?;
        let first_norm = loader.norm(&tensors.first_norm)?;
        let convolution = tensors.convolution.as_ref().map(|stored| loader.convolution(stored)).transpose()?;

        let relative = tensors.relative.as_ref().map(|stored| loader.shared_relative(stored)).transpose()?;
        let layers = tensors.layers.iter().map(|layer| loader.layer(layer, relative.as_ref()));
        let layers = layers.collect::<Result<_>>()?;

        let (ending, bias) = loader.ending(&tensors.head, readout)?;
        let vocabulary = match (&tensors.head, config.vocabulary) {
            (_, Some(Vocabulary::Tied)) => Some(ops.vocabulary(&embeddings.tokens)?),
            (HeadTensors::Vocabulary(own), Some(Vocabulary::Own)) => Some(ops.vocabulary(&ops.table(own)?)?),
            _ => None,
        };
        let results = Results::new(config, bias);
        let needed = needed(description, readout);
        let probe = readout.probe.map(|probe| loader.probe(probe)).transpose()?;

        Ok(Self {
            ops,
            config: config.padded(),
            embeddings,
            first_norm,
            layers,
            convolution,
            needed,
            ending,
            vocabulary,
            results,
            probe,
            probed_tokens: 0,
            probe_values: Vec::new(),
        })
    }
}

fn needed(description: &Description, readout: Readout) -> Needed {
    let config = &description.config;
    let pooling = match config.output {
        Output::NextTokenLogits => return Needed::Outputs,
        Output::TokenLogits | Output::LogProbabilities => return Needed::All,
        Output::PooledLogits | Output::Embedding => readout.pooling_for(description),
    };

    // A convolution is added to every token of the first layer, so that layer cannot leave any out.
    let may_narrow = config.convolution.is_none() || config.layers() > 1;
    if pooling == Pooling::First && may_narrow { Needed::Outputs } else { Needed::Pooled(pooling) }
}

fn tensor(weight: &Weight) -> Result<Tensor> {
    Ok(Tensor::from_vec(weight.take(), (weight.rows, weight.columns), &Device::Cpu)?)
}

/// The rows of `inputs` through a linear layer, in FP32 on the host.
fn apply(linear: &Linear, inputs: &Tensor) -> Result<Vec<f32>> {
    let bias = linear.bias.as_deref().map(|bias| Tensor::new(bias, &Device::Cpu)).transpose()?;
    let layer = candle_nn::Linear::new(tensor(&linear.weight)?, bias);
    Ok(inputs.apply(&layer)?.flatten_all()?.to_vec1()?)
}

/// The vocabulary less its mean row, which changes no probability. GPT-2's rows have a large part in common, which
/// would otherwise leave BF16 too few bits for their differences.
fn centred(vocabulary: &Weight) -> Weight {
    let mut values = vocabulary.take();

    let mut sums = vec![0.0_f64; vocabulary.columns];
    for row in values.chunks(vocabulary.columns) {
        for (sum, &value) in sums.iter_mut().zip(row) {
            *sum += f64::from(value);
        }
    }

    let means: Vec<f32> = sums.iter().map(|sum| (sum / vocabulary.rows as f64) as f32).collect();
    for row in values.chunks_mut(vocabulary.columns) {
        for (value, mean) in row.iter_mut().zip(&means) {
            *value -= mean;
        }
    }
    Weight::from_f32(&values, vocabulary.columns)
}

/// What the layers share of their relative terms.
enum SharedRelative<O: Ops> {
    /// T5's bias, ready for the device.
    Whole(Arc<O::Relative>),
    /// DeBERTa's table, which each layer projects with weights of its own.
    Table(Tensor),
}

struct Loader<'a, O: Ops> {
    ops: &'a O,
    description: &'a Description,
    /// The checkpoint's sizes, without padding.
    config: &'a ModelConfig,
}

impl<O: Ops> Loader<'_, O> {
    /// The weights of norms of one size, a row each, with the family's offset added.
    fn norm_weights(&self, weights: &[Weight]) -> Result<O::Vectors> {
        let stored = weights.iter().flat_map(|weight| weight.to_f32(0..1));
        let values: Vec<f32> = stored.map(|value| self.description.names.norm_offset + value).collect();
        self.ops.vectors(&values, weights[0].columns)
    }

    fn norm(&self, norm: &Norm<Weight>) -> Result<Norm<O::Vectors>> {
        Ok(Norm {
            weight: self.norm_weights(slice::from_ref(&norm.weight))?,
            bias: norm.bias.as_ref().map(|bias| self.ops.vectors(&bias.to_f32(0..1), bias.columns)).transpose()?,
            replaces_residual: norm.replaces_residual,
        })
    }

    fn optional_norm(&self, norm: &Option<Norm<Weight>>) -> Result<Option<Norm<O::Vectors>>> {
        norm.as_ref().map(|norm| self.norm(norm)).transpose()
    }

    fn embeddings(&self, tensors: &Tensors) -> Result<Embeddings<O::Table>> {
        // The projection of a sum of rows is the sum of their projections, so it can be applied to the tables.
        let table = |stored: &Weight| match &tensors.embedding_projection {
            Some(projection) => {
                let projected = apply(&projection.clone().into(), &tensor(stored)?)?;
                self.ops.table(&Weight::from_f32(&projected, projection.rows))
            }
            None => self.ops.table(stored),
        };

        let stored = &tensors.embeddings;
        Ok(Embeddings {
            tokens: table(&stored.tokens)?,
            scale: stored.scale,
            positions: stored.positions.as_ref().map(table).transpose()?,
            token_types: stored.token_types.as_ref().map(table).transpose()?,
        })
    }

    fn shared_relative(&self, stored: &RelativeTensors) -> Result<SharedRelative<O>> {
        if let Some(RelativePositions::Bias { .. }) = self.config.relative_positions {
            let bias = self.ops.relative(&RelativeTerms::Bias(stored.table.take()))?;
            return Ok(SharedRelative::Whole(Arc::new(bias)));
        }

        let mut table = tensor(&stored.table)?;
        if let Some(Norm { weight, bias: Some(bias), .. }) = &stored.norm {
            let [weight, bias] = [tensor(weight)?.flatten_all()?, tensor(bias)?.flatten_all()?];
            table = candle_nn::ops::layer_norm_slow(&table, &weight, &bias, self.config.norm_eps)?;
        }
        Ok(SharedRelative::Table(table))
    }

    fn relative(&self, layer: &LayerTensors, shared: &SharedRelative<O>) -> Result<Arc<O::Relative>> {
        let table = match shared {
            SharedRelative::Whole(relative) => return Ok(relative.clone()),
            SharedRelative::Table(table) => table,
        };

        // A term that the model lacks is a table of zeros.
        let padding = Padding::of_heads(self.config, self.config.num_heads);
        let project = |projection: &Option<StoredLinear>| match projection {
            Some(projection) => apply(&padding.outputs(projection.read()), table),
            None => Ok(vec![0.0; self.config.position_table_rows() * self.config.padded().q_width()]),
        };

        let [to_queries, to_keys] = &layer.position_projections;
        let terms = RelativeTerms::Disentangled { queries: project(to_queries)?, keys: project(to_keys)? };
        Ok(Arc::new(self.ops.relative(&terms)?))
    }

    fn layer(&self, stored: &LayerTensors, relative: Option<&SharedRelative<O>>) -> Result<Layer<O>> {
        let Self { ops, config, .. } = self;
        let query_padding = Padding::of_heads(config, config.num_heads);
        let kv_padding = Padding::of_heads(config, config.num_kv_heads);

        let paddings = [&query_padding, &kv_padding, &kv_padding];
        let qkv: Vec<Linear> =
            stored.qkv.iter().zip(paddings).map(|(part, padding)| padding.outputs(part.read())).collect();

        Ok(Layer {
            relative: relative.map(|shared| self.relative(stored, shared)).transpose()?,
            qkv: ops.matrix(Sublayer::Attention, &qkv)?,
            qk_norms: stored.qk_norms.as_ref().map(|both| self.norm_weights(both)).transpose()?,
            attention_output: ops
                .matrix(Sublayer::AttentionOutput, &[query_padding.inputs(stored.attention_output.read())])?,
            sinks: stored.sinks.as_ref().map(|sinks| ops.vectors(&sinks.take(), 1)).transpose()?,
            mlp: self.mlp(&stored.mlp)?,
            branch_norms: [self.optional_norm(&stored.branch_norms[0])?, self.optional_norm(&stored.branch_norms[1])?],
            middle_norm: self.norm(&stored.middle_norm)?,
            last_norm: self.norm(&stored.last_norm)?,
        })
    }

    fn mlp(&self, stored: &MlpTensors) -> Result<Mlp<O>> {
        let (expand, output) = match stored {
            MlpTensors::Dense { expand, output } => (expand, output),
            MlpTensors::Experts(experts) => {
                return self.ops.experts(&experts.router.read(), &|expert| experts.read(expert)).map(Mlp::Experts);
            }
        };

        let padding = Padding::of_mlp(self.config);
        let expand: Vec<Linear> = expand.iter().map(|part| padding.outputs(part.read())).collect();
        Ok(Mlp::Dense {
            expand: match &expand[..] {
                [gate, up] => self.ops.gated_matrix(gate, up)?,
                plain => self.ops.matrix(Sublayer::Mlp, plain)?,
            },
            output: self.ops.matrix(Sublayer::Mlp, &[padding.inputs(output.read())])?,
        })
    }

    /// As a linear layer whose inputs are the neighbours' states side by side. Other groups' inputs have zeros.
    fn convolution(&self, stored: &ConvolutionTensors) -> Result<Convolution<O>> {
        let hidden_size = self.config.hidden_size;
        let group_size = hidden_size / self.description.convolution_groups;
        let kernel_size = stored.weight.columns;
        let width = kernel_size * hidden_size;

        let mut values = vec![0.0; hidden_size * width];
        for (row, taps) in stored.weight.take().chunks(kernel_size).enumerate() {
            let output = row / group_size;
            let input = output - output % group_size + row % group_size;
            for (tap, &value) in taps.iter().enumerate() {
                values[output * width + tap * hidden_size + input] = value;
            }
        }

        let linear = Linear { weight: Weight::from_f32(&values, width), bias: Some(stored.bias.take()) };
        Ok(Convolution { weights: self.ops.matrix(Sublayer::Attention, &[linear])?, norm: self.norm(&stored.norm)? })
    }

    /// Returns the ending, and the bias of its logits.
    fn ending(&self, stored: &HeadTensors, readout: Readout) -> Result<(Ending<O>, Vec<f32>)> {
        match stored {
            HeadTensors::None => Ok((Ending::States, Vec::new())),
            HeadTensors::Classifier(classifier) => self.classifier(classifier),
            HeadTensors::Vocabulary(vocabulary) if self.config.output == Output::LogProbabilities => {
                let vocabulary = self.ops.matrix(Sublayer::Head, &[centred(vocabulary).into()])?;
                Ok((Ending::LogProbabilities { vocabulary }, Vec::new()))
            }
            HeadTensors::Vocabulary(vocabulary) => {
                let row_of = |&token: &u32| vocabulary.to_f32(token as usize..token as usize + 1);
                let scale = self.description.logit_scale;
                let rows: Vec<f32> = readout.tokens.iter().flat_map(row_of).map(|weight| scale * weight).collect();

                let labels = readout.tokens.len();
                let weights = self.ops.vectors(&rows, self.config.hidden_size)?;
                let head = Head { activation: None, norm: None, weights, labels };
                Ok((Ending::Logits { dense: None, head }, vec![0.0; labels]))
            }
        }
    }

    fn probe(&self, probe: Probe) -> Result<LoadedProbe<O>> {
        let Probe::Linear(rows) = probe else { return Ok(LoadedProbe::States) };
        let hidden_size = self.config.hidden_size;

        let ones = self.ops.vectors(&vec![1.0; hidden_size], hidden_size)?;
        Ok(LoadedProbe::Linear(Head {
            activation: None,
            norm: Some(Norm { weight: ones, bias: None, replaces_residual: false }),
            weights: self.ops.vectors(rows, hidden_size)?,
            labels: rows.len() / hidden_size,
        }))
    }

    fn classifier(&self, stored: &ClassifierTensors) -> Result<(Ending<O>, Vec<f32>)> {
        let dense = stored.dense.as_ref().map(|dense| self.ops.matrix(Sublayer::Head, &[dense.read()])).transpose()?;
        let Linear { weight, bias } = stored.logits.read();

        let head = Head {
            activation: dense.is_some().then_some(self.description.dense_activation),
            norm: self.optional_norm(&stored.norm)?,
            weights: self.ops.vectors(&weight.take(), weight.columns)?,
            labels: stored.labels,
        };
        Ok((Ending::Logits { dense, head }, bias.unwrap_or_else(|| vec![0.0; stored.labels])))
    }
}
