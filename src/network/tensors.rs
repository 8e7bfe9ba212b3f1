//! Finds a network's tensors in a checkpoint, by its family's [`Names`], and checks their shapes. It copies nothing.
//!
//! The families put their norms in different places, but all come to one chain, in which a norm follows each addition
//! to the residual stream:
//!
//! ```text
//!                 embeddings    attention     MLP                   attention     MLP
//! as stored, pre             | norms[0]  ->   norms[1] ->         | norms[0] ->   norms[1] ->    | final_norm
//! as stored, post   its norm |       -> norms[0]    -> norms[1]   |      -> norms[0]   -> norms[1]
//! the chain       first_norm |      middle_norm      last_norm    |     middle_norm     last_norm
//! ```

use std::ops::Range;

use anyhow::{Result, bail};

use super::families::{Description, Names, Stacked};
use crate::batch::Output;
use crate::checkpoint::{Weight, Weights};
use crate::ops::{Embeddings, Expert, Experts, Linear, ModelConfig, Norm, NormPlacement, RelativePositions};

/// Looks tensors up, whether or not they have their prefix, and under their old names too.
pub struct Finder<'a> {
    weights: &'a Weights,
    names: Names,
    prefix: &'static str,
}

impl<'a> Finder<'a> {
    pub fn new(weights: &'a Weights, names: Names) -> Self {
        let has_tokens =
            |prefix: &&str| names.tokens.iter().any(|tokens| weights.contains(&format!("{prefix}{tokens}.weight")));
        let prefix = names.prefixes.iter().copied().find(has_tokens).unwrap_or(names.prefixes[0]);
        Self { weights, names, prefix }
    }

    /// The checkpoint's name for a tensor, if it has one.
    fn stored_name(&self, name: &str) -> Option<String> {
        // Checkpoints that came from TensorFlow have its names for the two tensors of a norm.
        let old_name = name.replace("LayerNorm.weight", "LayerNorm.gamma").replace("LayerNorm.bias", "LayerNorm.beta");

        let candidates = [self.prefix, ""].map(|prefix| [format!("{prefix}{name}"), format!("{prefix}{old_name}")]);
        candidates.into_iter().flatten().find(|candidate| self.weights.contains(candidate))
    }

    /// The name under which a tensor is found, or reported as missing.
    fn full_name(&self, name: &str) -> String {
        let is_of_head =
            [self.names.classifier.logits, self.names.vocabulary_heads[0]].iter().any(|head| name.starts_with(head));
        let usual_prefix = if is_of_head { "" } else { self.prefix };
        self.stored_name(name).unwrap_or_else(|| format!("{usual_prefix}{name}"))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.stored_name(name).is_some()
    }

    pub fn shape(&self, name: &str) -> Result<&'a [usize]> {
        self.weights.shape(&self.full_name(name))
    }

    pub fn get(&self, name: &str, shape: &[usize]) -> Result<Weight> {
        self.weights.get(&self.full_name(name), shape)
    }

    fn weight(&self, module: &str, shape: &[usize]) -> Result<Weight> {
        self.get(&format!("{module}.weight"), shape)
    }

    fn bias(&self, module: &str, len: usize, is_there: bool) -> Result<Option<Weight>> {
        is_there.then(|| self.get(&format!("{module}.bias"), &[len])).transpose()
    }

    fn norm(&self, module: &str, size: usize, replaces_residual: bool) -> Result<Norm<Weight>> {
        Ok(Norm {
            weight: self.weight(module, &[size])?,
            bias: self.bias(module, size, self.names.norms_have_bias)?,
            replaces_residual,
        })
    }

    /// A linear layer that is stored with a row for each output.
    fn plain_linear(&self, module: &str, outputs: usize, inputs: usize, has_bias: bool) -> Result<StoredLinear> {
        Ok(StoredLinear {
            weight: self.weight(module, &[outputs, inputs])?,
            bias: self.bias(module, outputs, has_bias)?,
            is_transposed: false,
            outputs: 0..outputs,
        })
    }

    /// A linear layer that is stored as the family stores those of its layers.
    fn linear(&self, module: &str, outputs: usize, inputs: usize, has_bias: bool) -> Result<StoredLinear> {
        let is_transposed = self.names.is_transposed;
        let shape = if is_transposed { [inputs, outputs] } else { [outputs, inputs] };

        Ok(StoredLinear {
            weight: self.weight(module, &shape)?,
            bias: self.bias(module, outputs, has_bias)?,
            is_transposed,
            outputs: 0..outputs,
        })
    }

    /// A linear layer for each of `count` experts. They share a tensor, and their biases share another.
    fn of_experts(&self, name: &str, experts: Experts, outputs: usize, inputs: usize) -> Result<Vec<StoredLinear>> {
        let Experts { count, is_packed, .. } = experts;
        let biases = self.get(&format!("{name}_bias"), &[count, outputs])?;

        // Plain floats have a row for each input.
        let (weights, rows) = if is_packed {
            (self.weights.get_mxfp4(&self.full_name(name), &[count, outputs, inputs])?, outputs)
        } else {
            (self.get(name, &[count, inputs, outputs])?, inputs)
        };

        let linear = |expert: usize| StoredLinear {
            weight: weights.slice(expert * rows..(expert + 1) * rows),
            bias: Some(biases.slice(expert..expert + 1)),
            is_transposed: !is_packed,
            outputs: 0..outputs,
        };
        Ok((0..count).map(linear).collect())
    }

    /// A linear layer for each of `widths`.
    fn stacked(
        &self,
        layer: &str,
        names: Stacked,
        widths: &[usize],
        inputs: usize,
        has_bias: bool,
    ) -> Result<Vec<StoredLinear>> {
        match names {
            Stacked::Apart(names) => {
                let linear = |(name, &width)| self.linear(&format!("{layer}.{name}"), width, inputs, has_bias);
                names.iter().zip(widths).map(linear).collect()
            }
            Stacked::Fused(name) => {
                let fused = self.linear(&format!("{layer}.{name}"), widths.iter().sum(), inputs, has_bias)?;
                let mut parts = Vec::new();
                let mut start = 0;
                for width in widths {
                    parts.push(StoredLinear { outputs: start..start + width, ..fused.clone() });
                    start += width;
                }
                Ok(parts)
            }
        }
    }
}

/// A linear layer, still in its file.
#[derive(Clone)]
pub struct StoredLinear {
    weight: Weight,
    bias: Option<Weight>,
    is_transposed: bool,
    /// Its outputs among those of the tensors, which it may share with others.
    outputs: Range<usize>,
}

impl StoredLinear {
    /// It copies the weights only if they are stored transposed.
    pub fn read(&self) -> Linear {
        let bias = self.bias.as_ref().map(|bias| bias.to_f32(0..1)[self.outputs.clone()].to_vec());
        if !self.is_transposed {
            return Linear { weight: self.weight.slice(self.outputs.clone()), bias };
        }

        let inputs = self.weight.rows;
        let mut values = vec![0.0; self.outputs.len() * inputs];
        for input in 0..inputs {
            let stored = self.weight.to_f32(input..input + 1);
            for (output, &value) in stored[self.outputs.clone()].iter().enumerate() {
                values[output * inputs + input] = value;
            }
        }
        self.weight.release(0..inputs);
        Linear { weight: Weight::from_f32(&values, inputs), bias }
    }
}

pub enum MlpTensors {
    Dense {
        /// The first layer, or the gate and then the up.
        expand: Vec<StoredLinear>,
        output: StoredLinear,
    },
    Experts(ExpertTensors),
}

pub struct ExpertTensors {
    pub router: StoredLinear,
    expand: Vec<StoredLinear>,
    output: Vec<StoredLinear>,
}

impl ExpertTensors {
    pub fn read(&self, expert: usize) -> Expert {
        Expert { expand: self.expand[expert].read(), output: self.output[expert].read() }
    }
}

impl MlpTensors {
    fn matrices(&self) -> impl Iterator<Item = &StoredLinear> {
        match self {
            Self::Dense { expand, output } => expand.iter().chain(std::slice::from_ref(output)),
            Self::Experts(experts) => experts.expand.iter().chain(&experts.output[..]),
        }
    }
}

pub struct LayerTensors {
    pub qkv: Vec<StoredLinear>,
    /// The norm of queries, and that of keys.
    pub qk_norms: Option<[Weight; 2]>,
    /// What makes queries of DeBERTa's table of positions, and what makes keys.
    pub position_projections: [Option<StoredLinear>; 2],
    pub sinks: Option<Weight>,
    pub attention_output: StoredLinear,
    pub mlp: MlpTensors,
    /// In a sandwich, the norms of the results of attention and of the MLP.
    pub branch_norms: [Option<Norm<Weight>>; 2],
    pub middle_norm: Norm<Weight>,
    pub last_norm: Norm<Weight>,
}

/// The weights of relative positions, which all layers share.
pub struct RelativeTensors {
    pub table: Weight,
    pub norm: Option<Norm<Weight>>,
}

pub struct ConvolutionTensors {
    /// A row of taps for each output, and each input of its group.
    pub weight: Weight,
    pub bias: Weight,
    pub norm: Norm<Weight>,
}

pub struct ClassifierTensors {
    pub dense: Option<StoredLinear>,
    pub norm: Option<Norm<Weight>>,
    pub logits: StoredLinear,
    pub labels: usize,
}

/// What follows the last layer.
pub enum HeadTensors {
    /// A row for each token of the vocabulary.
    Vocabulary(Weight),
    Classifier(Box<ClassifierTensors>),
    None,
}

/// A network's tensors, found in a checkpoint and of the right shapes.
pub struct Tensors {
    pub embeddings: Embeddings<Weight>,
    pub embedding_projection: Option<Weight>,
    pub first_norm: Norm<Weight>,
    pub relative: Option<RelativeTensors>,
    pub convolution: Option<ConvolutionTensors>,
    pub layers: Vec<LayerTensors>,
    pub head: HeadTensors,
    /// Whether the checkpoint stores a head for the vocabulary, beside its table of tokens.
    pub has_own_vocabulary: bool,
}

impl Tensors {
    pub fn find(weights: &Weights, description: &Description) -> Result<Self> {
        let Description { config, names, embedding_size, .. } = description;
        let search = Search { finder: Finder::new(weights, *names), description, config, names };

        let embeddings = search.embeddings()?;
        let is_projected = *embedding_size != config.hidden_size;
        let projection = || search.finder.weight(names.embedding_projection, &[config.hidden_size, *embedding_size]);

        Ok(Self {
            embedding_projection: is_projected.then(projection).transpose()?,
            first_norm: search.first_norm()?,
            relative: config.relative_positions.map(|positions| search.relative(positions)).transpose()?,
            convolution: config
                .convolution
                .map(|convolution| search.convolution(convolution.kernel_size))
                .transpose()?,
            layers: (0..config.layers()).map(|index| search.layer(index)).collect::<Result<_>>()?,
            head: search.head(&embeddings.tokens)?,
            has_own_vocabulary: search.stored_vocabulary().is_some(),
            embeddings,
        })
    }

    /// Whether BF16 holds the matrices exactly: those of attention and of any vocabulary on the device, and those of the MLP.
    pub fn all_bf16(&self, config: &ModelConfig) -> [bool; 2] {
        let is_bf16 = |linear: &StoredLinear| linear.weight.is_bf16();
        let mut attention = self.layers.iter().flat_map(|layer| layer.qkv.iter().chain([&layer.attention_output]));
        let mut mlp = self.layers.iter().flat_map(|layer| layer.mlp.matrices());
        let has_other_vocabulary =
            config.vocabulary.is_some() && matches!(&self.head, HeadTensors::Vocabulary(own) if !own.is_bf16());
        [attention.all(is_bf16) && !has_other_vocabulary, mlp.all(is_bf16)]
    }
}

struct Search<'a> {
    finder: Finder<'a>,
    description: &'a Description,
    config: &'a ModelConfig,
    names: &'a Names,
}

impl Search<'_> {
    fn norm(&self, module: &str, replaces_residual: bool) -> Result<Norm<Weight>> {
        self.finder.norm(module, self.config.hidden_size, replaces_residual)
    }

    fn in_layer(&self, index: usize, name: &str) -> String {
        format!("{}.{index}.{name}", self.names.layers)
    }

    fn embeddings(&self) -> Result<Embeddings<Weight>> {
        let &Description { embedding_size, first_position, token_types, .. } = self.description;
        let table = |name: &str, rows: usize| self.finder.weight(name, &[rows, embedding_size]);

        let is_there = |name: &&&str| self.finder.contains(&format!("{name}.weight"));
        let tokens = self.names.tokens.iter().find(is_there).unwrap_or(&self.names.tokens[0]);

        let position_rows = first_position + self.config.max_positions;
        let positions = self.names.positions.map(|name| table(name, position_rows)).transpose()?;

        Ok(Embeddings {
            tokens: table(tokens, self.config.vocab_size)?,
            scale: self.config.embedding_scale,
            positions: positions.map(|positions| positions.slice(first_position..position_rows)),
            token_types: self.names.token_types.map(|name| table(name, token_types.max(1))).transpose()?,
        })
    }

    fn first_norm(&self) -> Result<Norm<Weight>> {
        match self.names.embedding_norm {
            Some(name) => self.norm(name, true),
            None => self.norm(&self.in_layer(0, self.names.norms[0]), false),
        }
    }

    /// The norms that follow a layer's two additions.
    fn chained_norms(&self, index: usize) -> Result<[Norm<Weight>; 2]> {
        let [of_attention, of_mlp] = self.names.norms;
        if self.config.norm_placement == NormPlacement::Post {
            let own = |name| self.norm(&self.in_layer(index, name), true);
            return Ok([own(of_attention)?, own(of_mlp)?]);
        }

        let last_norm = match self.names.final_norm {
            Some(final_norm) if index + 1 == self.config.layers() => self.norm(final_norm, true)?,
            _ => self.norm(&self.in_layer(index + 1, of_attention), false)?,
        };
        Ok([self.norm(&self.in_layer(index, of_mlp), false)?, last_norm])
    }

    fn layer(&self, index: usize) -> Result<LayerTensors> {
        let Self { finder, config, names, .. } = self;
        let &ModelConfig { hidden_size, head_dim, .. } = *config;
        let layer = format!("{}.{index}", names.layers);
        let attention_has_bias = names.attention_has_bias;
        let linear =
            |name, outputs, inputs, has_bias| finder.linear(&self.in_layer(index, name), outputs, inputs, has_bias);

        let qkv_widths = [config.q_width(), config.kv_width(), config.kv_width()];
        let sinks = || finder.get(&self.in_layer(index, names.sinks), &[config.num_heads]);

        let qk_norm = |name| finder.weight(&self.in_layer(index, name), &[head_dim]);
        let qk_norms = || anyhow::Ok([qk_norm(names.qk_norms[0])?, qk_norm(names.qk_norms[1])?]);

        let is_sandwich = config.norm_placement == NormPlacement::Sandwich;
        let branch_norm = |name| is_sandwich.then(|| self.norm(&self.in_layer(index, name), false)).transpose();

        let projections = names.position_projections;
        let position_projection = |name: Option<&'static str>| {
            let name = name.filter(|_| config.relative_positions.is_some());
            name.map(|name| linear(name, config.q_width(), hidden_size, attention_has_bias)).transpose()
        };

        let branch_norms = [branch_norm(names.branch_norms[0])?, branch_norm(names.branch_norms[1])?];
        let [middle_norm, last_norm] = self.chained_norms(index)?;
        Ok(LayerTensors {
            qkv: finder.stacked(&layer, names.qkv, &qkv_widths, hidden_size, attention_has_bias)?,
            qk_norms: config.qk_norm.then(qk_norms).transpose()?,
            position_projections: [position_projection(projections.query)?, position_projection(projections.key)?],
            attention_output: linear(names.attention_output, hidden_size, config.q_width(), attention_has_bias)?,
            sinks: config.attention_sinks.then(sinks).transpose()?,
            mlp: self.mlp(&layer)?,
            branch_norms,
            middle_norm,
            last_norm,
        })
    }

    fn mlp(&self, layer: &str) -> Result<MlpTensors> {
        let Self { finder, config, names, .. } = self;
        let &ModelConfig { hidden_size, intermediate_size, .. } = *config;
        let output = format!("{layer}.{}", names.mlp_output);

        if let (Some(experts), Stacked::Fused(expand)) = (config.experts, names.expand) {
            return Ok(MlpTensors::Experts(ExpertTensors {
                router: finder.plain_linear(&format!("{layer}.{}", names.router), experts.count, hidden_size, true)?,
                expand: finder.of_experts(
                    &format!("{layer}.{expand}"),
                    experts,
                    config.expanded_width(),
                    hidden_size,
                )?,
                output: finder.of_experts(&output, experts, hidden_size, intermediate_size)?,
            }));
        }

        let expanded_widths = vec![intermediate_size; config.expanded_width() / intermediate_size];
        Ok(MlpTensors::Dense {
            expand: finder.stacked(layer, names.expand, &expanded_widths, hidden_size, names.mlp_has_bias)?,
            output: finder.linear(&output, hidden_size, intermediate_size, names.mlp_has_bias)?,
        })
    }

    fn relative(&self, positions: RelativePositions) -> Result<RelativeTensors> {
        let width = match positions {
            RelativePositions::Bias { .. } => self.config.num_heads,
            RelativePositions::Disentangled { .. } => self.config.hidden_size,
        };
        Ok(RelativeTensors {
            table: self.finder.weight(self.names.relative_table, &[positions.rows(), width])?,
            norm: self.names.relative_norm.map(|name| self.norm(name, true)).transpose()?,
        })
    }

    fn convolution(&self, kernel_size: usize) -> Result<ConvolutionTensors> {
        let hidden_size = self.config.hidden_size;
        let group_size = hidden_size / self.description.convolution_groups;
        let module = self.names.convolution;

        Ok(ConvolutionTensors {
            weight: self.finder.weight(module, &[hidden_size, group_size, kernel_size])?,
            bias: self.finder.get(&format!("{module}.bias"), &[hidden_size])?,
            norm: self.norm(self.names.convolution_norm, true)?,
        })
    }

    fn head(&self, tokens: &Weight) -> Result<HeadTensors> {
        Ok(match self.config.output {
            Output::Embedding => HeadTensors::None,
            Output::PooledLogits | Output::TokenLogits => HeadTensors::Classifier(Box::new(self.classifier()?)),
            Output::NextTokenLogits | Output::LogProbabilities => {
                // A stored head counts even where config.json says that it is tied.
                HeadTensors::Vocabulary(match self.stored_vocabulary() {
                    None if self.names.tied_head => tokens.clone(),
                    stored => {
                        let name = stored.unwrap_or(self.names.vocabulary_heads[0]);
                        self.finder.weight(name, &[tokens.rows, tokens.columns])?
                    }
                })
            }
        })
    }

    fn stored_vocabulary(&self) -> Option<&'static str> {
        self.names.vocabulary_heads.iter().copied().find(|head| self.finder.contains(&format!("{head}.weight")))
    }

    fn classifier(&self) -> Result<ClassifierTensors> {
        let names = self.names.classifier;
        let hidden_size = self.config.hidden_size;

        // config.json need not say how many labels there are.
        let weight_name = format!("{}.weight", names.logits);
        let &[labels @ (1..), _] = self.finder.shape(&weight_name)? else {
            bail!("the tensor {weight_name} is not a matrix");
        };

        let dense = |name| self.finder.plain_linear(name, hidden_size, hidden_size, names.dense_has_bias);
        Ok(ClassifierTensors {
            dense: names.dense.map(dense).transpose()?,
            norm: names.norm.map(|name| self.norm(name, false)).transpose()?,
            logits: self.finder.plain_linear(names.logits, labels, hidden_size, true)?,
            labels,
        })
    }
}
