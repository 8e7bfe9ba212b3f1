//! Which family a `config.json` is of. Each family has a file that describes it as a [`Description`].

mod bert;
mod deberta;
mod decoders;
mod gemma3;
mod gpt2;
mod gpt_oss;
mod granite;
mod modernbert;
mod names;
mod t5;

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use decoders::Family::{Gemma2, Llama, Qwen3};
pub use names::{ClassifierNames, Names, PositionProjections, Stacked};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::batch::{Output, Pooling};
use crate::ops::{Activation, Attention, ModelConfig, NormKind, NormPlacement};
use crate::text::list;

const MAX_LAYERS: usize = 1024;

/// The endings of Transformers' classes, each with what such a network gives.
type Heads = &'static [(&'static str, Output)];

const CAUSAL_LM: Heads = &[("ForCausalLM", Output::NextTokenLogits)];
const MULTIMODAL: Heads = &[("ForConditionalGeneration", Output::NextTokenLogits)];
const CLASSIFIER: Heads = &[("ForSequenceClassification", Output::PooledLogits)];
const ENCODER: Heads = &[
    ("ForSequenceClassification", Output::PooledLogits),
    ("ForTokenClassification", Output::TokenLogits),
    ("Model", Output::Embedding),
    ("ForMaskedLM", Output::Embedding),
    ("ForPreTraining", Output::Embedding),
];
/// T5's sequence classifier reads its decoder, which is not run.
const T5: Heads = &[
    ("EncoderModel", Output::Embedding),
    ("Model", Output::Embedding),
    ("ForConditionalGeneration", Output::Embedding),
    ("WithLMHeadModel", Output::Embedding),
    ("ForTokenClassification", Output::TokenLogits),
];
const GPT2: Heads = &[("LMHeadModel", Output::LogProbabilities), ("Model", Output::LogProbabilities)];

struct Family {
    /// Its name here, and in `config.json`.
    name: &'static str,
    model_type: &'static str,
    /// What its classes start with.
    class: &'static str,
    /// The first is for a `config.json` that names no class.
    heads: Heads,
    parse: fn(Value, Output) -> Result<Description>,
}

impl Family {
    const fn new(
        name: &'static str,
        class: &'static str,
        heads: Heads,
        parse: fn(Value, Output) -> Result<Description>,
    ) -> Self {
        Self { name, model_type: name, class, heads, parse }
    }

    fn output_of(&self, class: &str) -> Option<Output> {
        let ending = class.strip_prefix(self.class)?;
        self.heads.iter().find(|(own, _)| *own == ending).map(|&(_, output)| output)
    }
}

const FAMILIES: &[Family] = &[
    Family::new("gemma2", "Gemma2", CAUSAL_LM, |json, _| decoders::parse(Gemma2, json)),
    Family { model_type: "gemma3_text", ..Family::new("gemma3", "Gemma3", CAUSAL_LM, |json, _| gemma3::parse(json)) },
    Family::new("gemma3", "Gemma3", MULTIMODAL, |json, _| gemma3::parse_multimodal(json)),
    Family::new("llama", "Llama", CAUSAL_LM, |json, _| decoders::parse(Llama, json)),
    Family::new("qwen3", "Qwen3", CAUSAL_LM, |json, _| decoders::parse(Qwen3, json)),
    Family::new("granite", "Granite", CAUSAL_LM, |json, _| granite::parse(json)),
    Family::new("gpt_oss", "GptOss", CAUSAL_LM, |json, _| gpt_oss::parse(json)),
    Family::new("bert", "Bert", ENCODER, bert::parse_bert),
    Family::new("distilbert", "DistilBert", ENCODER, bert::parse_distilbert),
    Family::new("roberta", "Roberta", ENCODER, bert::parse_roberta),
    Family::new("xlm-roberta", "XLMRoberta", ENCODER, bert::parse_roberta),
    Family::new("deberta-v2", "DebertaV2", ENCODER, deberta::parse),
    Family::new("modernbert", "ModernBert", ENCODER, modernbert::parse),
    Family::new("t5", "T5", T5, t5::parse),
    Family { model_type: "HHEMv2Config", ..Family::new("hhem", "HHEMv2", CLASSIFIER, t5::parse_hhem) },
    Family::new("gpt2", "GPT2", GPT2, gpt2::parse),
];

/// A checkpoint, as far as its `config.json` tells.
#[derive(Clone)]
pub struct Description {
    /// The sizes are those of the checkpoint, without padding.
    pub config: ModelConfig,
    pub names: Names,
    /// How many tokens a sequence is usually given.
    pub default_context: usize,
    /// The width of the embedding tables, which DeBERTa may project to the hidden size.
    pub embedding_size: usize,
    /// The row of the table of positions that the first token has.
    pub first_position: usize,
    /// The rows of the table of token types.
    pub token_types: usize,
    /// The groups of channels in a convolution.
    pub convolution_groups: usize,
    /// What the logits of tokens are multiplied by. It is positive.
    pub logit_scale: f32,
    /// How a sequence classifier pools, and the activation after a classifier's dense layer.
    pub pooling: Pooling,
    pub dense_activation: Activation,
    pub labels: LabelKeys,
}

impl Description {
    fn new(config: ModelConfig, names: Names) -> Result<Self> {
        config.validate()?;
        Ok(Self {
            names,
            default_context: config.max_positions,
            embedding_size: config.hidden_size,
            first_position: 0,
            token_types: 0,
            convolution_groups: 1,
            logit_scale: 1.0,
            pooling: Pooling::First,
            dense_activation: Activation::Tanh,
            labels: LabelKeys::default(),
            config,
        })
    }
}

/// What `config.json` says about a classifier's labels.
#[derive(Clone, Default, Deserialize)]
pub struct LabelKeys {
    id2label: Option<BTreeMap<usize, String>>,
    problem_type: Option<String>,
}

impl LabelKeys {
    /// The names of a head's `count` labels. Those without a name get Transformers' `LABEL_n`.
    pub fn names(&self, count: usize) -> Result<Vec<String>> {
        match &self.id2label {
            Some(names) if names.keys().copied().eq(0..count) => Ok(names.values().cloned().collect()),
            Some(names) if !names.is_empty() => bail!("id2label does not name the classifier's {count} labels, from 0"),
            _ => Ok((0..count).map(|index| format!("LABEL_{index}")).collect()),
        }
    }

    /// Whether each label has a probability of its own. `count` is known only once the weights are there.
    pub fn are_independent(&self, count: Option<usize>) -> bool {
        let count = count.or(self.id2label.as_ref().map(BTreeMap::len));
        count == Some(1) || self.problem_type.as_deref() == Some("multi_label_classification")
    }
}

/// Returns the family's name, and the description.
pub fn parse(json: Value) -> Result<(&'static str, Description)> {
    let (family, output) = find(&json)?;

    let is_classifier = matches!(output, Output::PooledLogits | Output::TokenLogits);
    let labels = if is_classifier { with_defaults(Value::Null, json.clone())? } else { LabelKeys::default() };
    Ok((family.name, Description { labels, ..(family.parse)(json, output)? }))
}

/// As in Transformers, `model_type` decides the family. The class decides the head, and may be a sister family's.
fn find(json: &Value) -> Result<(&'static Family, Output)> {
    let class = json["architectures"][0].as_str();
    let model_type = json["model_type"].as_str();
    let name = class.or(model_type).context("it names no architecture")?;

    let family = FAMILIES.iter().find(|family| match model_type {
        Some(model_type) => family.model_type == model_type,
        None => family.output_of(name).is_some(),
    });
    let unsupported = || format!("the architecture {name} (model_type {}) is not supported", json["model_type"]);
    let Some(family) = family else {
        let mut names: Vec<&str> = FAMILIES.iter().map(|family| family.name).collect();
        names.dedup();
        bail!("{}; supported: {}", unsupported(), list(names));
    };
    let Some(class) = class else { return Ok((family, family.heads[0].1)) };

    let mut sisters = FAMILIES.iter().filter(|other| other.heads == family.heads);
    let is_encoder = family.heads == ENCODER;
    let output = if is_encoder { sisters.find_map(|sister| sister.output_of(class)) } else { family.output_of(class) };
    let Some(output) = output else {
        let classes = family.heads.iter().map(|(ending, _)| format!("{}{ending}", family.class));
        bail!("{}; supported: {}", unsupported(), list(classes));
    };
    Ok((family, output))
}

/// Gives `json` the values of `defaults` for the keys that it lacks.
fn fill_in(json: &mut Value, defaults: Value) {
    if let (Value::Object(defaults), Some(json)) = (defaults, json.as_object_mut()) {
        for (key, value) in defaults {
            json.entry(key).or_insert(value);
        }
    }
}

/// Reads `json`, with `defaults` for the keys that it lacks. An error names the key.
fn with_defaults<T: DeserializeOwned>(defaults: Value, mut json: Value) -> Result<T> {
    fill_in(&mut json, defaults);
    Ok(serde_path_to_error::deserialize(json)?)
}

/// Gives the value of each of a family's own keys to the key that the other families use.
fn rename_keys(json: &mut Value, renames: &[(&str, &str)]) {
    for (own, usual) in renames {
        if !json[own].is_null() {
            json[usual] = json[own].clone();
        }
    }
}

fn refuse_flags(json: &Value, keys: &[&str]) -> Result<()> {
    for key in keys {
        ensure!(json[key] != true, "{key} is not supported");
    }
    Ok(())
}

fn check_layer_count(layers: usize) -> Result<()> {
    ensure!((1..=MAX_LAYERS).contains(&layers), "num_hidden_layers must be from 1 to {MAX_LAYERS}");
    Ok(())
}

/// The activation that Transformers knows by this name.
fn activation(name: &str) -> Result<Activation> {
    Ok(match name {
        "gelu" | "gelu_python" => Activation::Gelu,
        "gelu_new" | "gelu_fast" | "gelu_pytorch_tanh" => Activation::GeluTanh,
        "silu" | "swish" => Activation::Silu,
        "relu" => Activation::Relu,
        "tanh" => Activation::Tanh,
        _ => bail!("the activation {name} is not supported; supported: gelu, gelu_new, silu, relu, tanh"),
    })
}

/// The keys that the families without a KV cache share.
#[derive(Deserialize)]
struct Sizes {
    vocab_size: usize,
    hidden_size: usize,
    intermediate_size: usize,
    num_hidden_layers: usize,
    num_attention_heads: usize,
    attention_head_size: Option<usize>,
    max_position_embeddings: usize,
    layer_norm_eps: f32,
    hidden_act: String,
}

impl Sizes {
    /// A model like BERT. The other families are described by how they differ from it.
    fn like_bert(&self, output: Output) -> Result<ModelConfig> {
        check_layer_count(self.num_hidden_layers)?;
        ensure!(self.num_attention_heads > 0, "num_attention_heads must be positive");

        let heads_divide_evenly = self.hidden_size.is_multiple_of(self.num_attention_heads);
        ensure!(
            heads_divide_evenly || self.attention_head_size.is_some(),
            "hidden_size must be a multiple of num_attention_heads"
        );
        let head_dim = self.attention_head_size.unwrap_or(self.hidden_size / self.num_attention_heads);

        Ok(ModelConfig {
            vocab_size: self.vocab_size,
            hidden_size: self.hidden_size,
            intermediate_size: self.intermediate_size,
            num_heads: self.num_attention_heads,
            num_kv_heads: self.num_attention_heads,
            head_dim,
            max_positions: self.max_position_embeddings,
            embedding_scale: 1.0,
            output,
            attention: Attention::Bidirectional,
            sliding_windows: vec![None; self.num_hidden_layers],
            query_pre_attn_scalar: head_dim as f32,
            attn_softcap: None,
            final_softcap: None,
            qk_norm: false,
            attention_sinks: false,
            vocabulary: None,
            rope: None,
            relative_positions: None,
            norm: NormKind::Layer,
            norm_placement: NormPlacement::Post,
            norm_eps: self.layer_norm_eps,
            activation: activation(&self.hidden_act)?,
            gated_mlp: false,
            experts: None,
            convolution: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn output(class: &str, model_type: &str) -> Result<Output> {
        Ok(parse(json!({"architectures": [class], "model_type": model_type}))?.1.config.output)
    }

    #[test]
    fn the_class_decides_the_output() {
        assert_eq!(output("BertForTokenClassification", "bert").unwrap(), Output::TokenLogits);
        assert_eq!(output("DistilBertForMaskedLM", "distilbert").unwrap(), Output::Embedding);
        assert_eq!(output("RobertaForSequenceClassification", "xlm-roberta").unwrap(), Output::PooledLogits);
        assert_eq!(output("GPT2LMHeadModel", "gpt2").unwrap(), Output::LogProbabilities);
        assert_eq!(output("HHEMv2ForSequenceClassification", "HHEMv2Config").unwrap(), Output::PooledLogits);
    }

    #[test]
    fn a_refusal_names_what_would_work() {
        for (class, model_type, supported) in [
            ("Gemma2ForSequenceClassification", "gemma2", "Gemma2ForCausalLM"),
            ("LlamaForCausalLM", "gemma2", "Gemma2ForCausalLM"),
            ("BertForQuestionAnswering", "bert", "BertForTokenClassification"),
            ("JinaBertForMaskedLM", "bert", "BertModel"),
            ("MPNetModel", "mpnet", "modernbert"),
        ] {
            let error = output(class, model_type).unwrap_err().to_string();
            assert!(error.contains(class) && error.contains(supported), "{error}");
        }
    }
}
