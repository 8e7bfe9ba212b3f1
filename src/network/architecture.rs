//! A network's shape, without its weights: what it gives, what runs it, and the memory that it needs.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::backend::Hardware;
use super::families::{self, Description};
use super::tensors::{HeadTensors, Tensors};
use super::{Backend, Network, candle};
use crate::batch::Output;
use crate::checkpoint::Weights;
use crate::checkpoint::quantised::{self, EightBit};
use crate::ops::cpu::KernelPlan;
#[cfg(feature = "cuda")]
use crate::ops::cuda::{self, Format, Gpu};
use crate::ops::{Footprint, ModelConfig, Vocabulary, check};
use crate::options::Precision;

/// What the layers above need to know of a network.
#[derive(Clone)]
pub struct Summary {
    pub model_type: &'static str,
    /// Without a cache, it computes whole sequences.
    pub has_kv_cache: bool,
    pub output: Output,
    pub vocab_size: usize,
    pub num_layers: usize,
    pub hidden_size: usize,
    /// The weights of all layers' matrices.
    pub layer_weights: usize,
    /// The most tokens in a sequence, and how many it is usually given.
    pub max_positions: usize,
    pub default_context: usize,
    pub query_pre_attn_scalar: Option<f32>,
    /// The soft cap of the logits, which the host applies.
    pub final_softcap: Option<f32>,
    /// Whether it tells the two texts of a pair apart by type.
    pub has_token_types: bool,
    /// A classifier's labels. They are known only once the weights are there.
    pub labels: Vec<String>,
    /// Whether each label has a probability of its own, where otherwise they add up to 1.
    pub has_independent_labels: bool,
}

#[derive(Clone)]
pub struct Architecture {
    summary: Summary,
    pub(super) description: Description,
    /// For attention and for the MLP, whether BF16 holds the weights exactly.
    bf16_weights: [bool; 2],
    /// The type of its matrices, in a quantised checkpoint.
    stored_type: Option<EightBit>,
}

/// What runs a network on a backend.
pub(super) enum Runtime {
    Cpu {
        threads: Arc<rayon::ThreadPool>,
        plan: KernelPlan,
        precision: Precision,
    },
    #[cfg(feature = "cuda")]
    Cuda(Arc<Gpu>, Format),
    /// candle-transformers' model, in FP32.
    #[cfg_attr(not(feature = "cuda"), expect(dead_code, reason = "it is chosen only on a GPU"))]
    Candle(candle_core::Device),
}

impl Runtime {
    pub fn precision(&self) -> Precision {
        match self {
            Self::Cpu { precision, .. } => *precision,
            #[cfg(feature = "cuda")]
            Self::Cuda(_, format) => match format {
                Format::Bf16 => Precision::Bf16,
                Format::Fp8 => Precision::Fp8,
                Format::Int8 { .. } => Precision::Int8,
            },
            Self::Candle(_) => Precision::F32,
        }
    }
}

pub fn parse(config_json: &[u8]) -> Result<Arc<Architecture>> {
    let json: serde_json::Value = serde_json::from_str(&crate::text::decode(config_json)?)?;
    let says_bf16 = json["dtype"].as_str().or(json["torch_dtype"].as_str()) == Some("bfloat16");
    let stored_type = quantised::stored_type(&json)?;
    let (model_type, description) = families::parse(json)?;

    let config = &description.config;
    let summary = Summary {
        model_type,
        has_kv_cache: config.has_kv_cache(),
        output: config.output,
        vocab_size: config.vocab_size,
        num_layers: config.layers(),
        hidden_size: config.hidden_size,
        layer_weights: config.layer_weights(),
        max_positions: config.max_positions,
        default_context: description.default_context,
        query_pre_attn_scalar: config.has_kv_cache().then_some(config.query_pre_attn_scalar),
        final_softcap: config.final_softcap,
        has_token_types: description.token_types > 1,
        labels: Vec::new(),
        has_independent_labels: description.labels.are_independent(None),
    };

    // Until the weights are there, a decoder's are taken to be BF16, and an encoder's to be what the file says.
    let is_bf16 = stored_type.is_none() && (config.has_kv_cache() || says_bf16);
    Ok(Arc::new(Architecture { summary, description, bf16_weights: [is_bf16; 2], stored_type }))
}

impl Architecture {
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The same language model, with what it needs in order to choose tokens.
    pub fn generating(&self) -> Result<Arc<Self>> {
        let mut architecture = self.clone();
        let Description { config, names, .. } = &mut architecture.description;

        config.vocabulary = Some(if names.tied_head { Vocabulary::Tied } else { Vocabulary::Own });
        config.validate()?;
        Ok(Arc::new(architecture))
    }

    /// The sizes that the kernels work on.
    pub fn config(&self) -> ModelConfig {
        self.description.config.padded()
    }

    /// The tokens that its workspace must hold, for passes of `batch_tokens` and sequences of `context`.
    pub fn workspace_rows(&self, batch_tokens: usize, context: usize) -> usize {
        // A whole sequence has a pass to itself if it is over the budget, and the check at start has one beside others.
        let longest_pass = if self.summary.has_kv_cache { 0 } else { context };
        batch_tokens.max(longest_pass + check::TOKENS)
    }

    /// The memory that it needs for a workspace of `rows`, and sequences of at most `context` tokens. It fails if the
    /// backend cannot run it in its precision.
    pub fn footprint(&self, backend: &Backend, rows: usize, context: usize) -> Result<Footprint> {
        Ok(match self.runtime(backend)? {
            Runtime::Cpu { plan, .. } => plan.footprint(&self.config(), rows),
            #[cfg(feature = "cuda")]
            Runtime::Cuda(_, format) => cuda::footprint(&self.config(), format, rows, context),
            Runtime::Candle(_) => candle::footprint(&self.description.config, rows, context),
        })
    }

    /// The arithmetic that it would run in.
    pub fn precision(&self, backend: &Backend) -> Result<Precision> {
        Ok(self.runtime(backend)?.precision())
    }

    /// The arithmetic in which its weights are stored, for a quantised checkpoint.
    pub fn stored_precision(&self) -> Option<Precision> {
        self.stored_type.map(|stored| match stored {
            EightBit::Fp8 => Precision::Fp8,
            EightBit::Int8 => Precision::Int8,
        })
    }

    /// Finds its tensors, and checks their shapes.
    pub fn bind(&self, weights: Weights) -> Result<Network> {
        let mut architecture = self.clone();

        // A checkpoint that was packed or unpacked later may still have its first config.json.
        if let Some(experts) = &mut architecture.description.config.experts {
            experts.is_packed = weights.names().any(|name| name.ends_with("_blocks"));
        }

        let tensors = Tensors::find(&weights, &architecture.description)?;
        let config = &mut architecture.description.config;
        if tensors.has_own_vocabulary {
            config.vocabulary = config.vocabulary.and(Some(Vocabulary::Own));
        }
        architecture.bf16_weights = tensors.all_bf16(config);

        if let HeadTensors::Classifier(classifier) = &tensors.head {
            let labels = &self.description.labels;
            architecture.summary.labels = labels.names(classifier.labels)?;
            architecture.summary.has_independent_labels = labels.are_independent(Some(classifier.labels));
        }
        Ok(Network { architecture: Arc::new(architecture), weights, tensors })
    }

    pub(super) fn runtime(&self, backend: &Backend) -> Result<Runtime> {
        match &backend.hardware {
            Hardware::Cpu { threads, isa } => {
                let precision = backend.default_precision();
                ensure!(precision != Precision::Fp8, "fp8 needs a GPU; the CPU can use f32, bf16 or int8");

                let plan = KernelPlan::new(*isa, precision, self.bf16_weights, &self.config());
                Ok(Runtime::Cpu { threads: threads.clone(), plan, precision })
            }
            #[cfg(feature = "cuda")]
            Hardware::Cuda(gpu) => self.cuda_runtime(gpu, backend),
        }
    }

    #[cfg(feature = "cuda")]
    fn cuda_runtime(&self, gpu: &Arc<Gpu>, backend: &Backend) -> Result<Runtime> {
        let Summary { model_type, has_kv_cache, .. } = self.summary;
        let has_f32 = candle::runs(model_type);
        let has_eight_bits = has_kv_cache && self.description.config.experts.is_none();

        let format = match backend.precision {
            Precision::F32 => {
                ensure!(
                    has_f32,
                    "CUDA runs {model_type} in bf16 only{}; drop `dtype`, set it in [[models]] for the encoders alone, \
                     or use the CPU",
                    if has_eight_bits { ", or with products in fp8 or int8" } else { "" }
                );
                return Ok(Runtime::Candle(gpu.for_tensors()?));
            }
            Precision::Fp8 if has_eight_bits => Format::Fp8,
            Precision::Int8 if has_eight_bits => Format::Int8 { is_rotated: self.stored_type != Some(EightBit::Int8) },
            // Eight bits for all models are meant for the decoders among them.
            eight_bits @ (Precision::Fp8 | Precision::Int8) => {
                let which = if has_kv_cache { " without experts" } else { "" };
                ensure!(
                    !backend.is_own_precision,
                    "on CUDA, {eight_bits} is for decoders{which}; give {model_type} bf16"
                );
                Format::Bf16
            }
            Precision::Auto | Precision::Bf16 => Format::Bf16,
        };

        let config = self.config();
        format.check(gpu, &config)?;
        match cuda::check_sizes(&config) {
            Ok(()) => Ok(Runtime::Cuda(gpu.clone(), format)),
            // An encoder of sizes that the kernels do not take still runs.
            Err(_) if has_f32 => Ok(Runtime::Candle(gpu.for_tensors()?)),
            Err(error) => Err(error),
        }
    }
}
