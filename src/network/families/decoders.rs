//! Gemma 2, Llama and Qwen3, which answer with a token and keep their keys and values in a cache.

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Description, Names, Stacked, check_layer_count, with_defaults};
use crate::batch::Output;
use crate::ops::{Activation, Attention, ModelConfig, NormKind, NormPlacement, Rope, RopeScaling};

const DEFAULT_ROPE_THETA: f32 = 10_000.0;

const LLAMA: Names = Names {
    prefixes: &["model.", ""],
    tokens: &["embed_tokens"],
    final_norm: Some("norm"),
    layers: "layers",
    qkv: Stacked::Apart(&["self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"]),
    qk_norms: ["self_attn.q_norm", "self_attn.k_norm"],
    attention_output: "self_attn.o_proj",
    expand: Stacked::Apart(&["mlp.gate_proj", "mlp.up_proj"]),
    mlp_output: "mlp.down_proj",
    norms: ["input_layernorm", "post_attention_layernorm"],
    ..Names::NONE
};

/// In Gemma, the norm that follows attention has the name that Llama gives to the one before the MLP.
const GEMMA: Names = Names {
    norms: ["input_layernorm", "pre_feedforward_layernorm"],
    branch_norms: ["post_attention_layernorm", "post_feedforward_layernorm"],
    norm_offset: 1.0,
    ..LLAMA
};

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    Gemma2,
    Llama,
    Qwen3,
    /// Only what it has in common with the others is read here.
    GptOss,
}

impl Family {
    /// The values that Transformers gives to the keys that a file lacks.
    fn defaults(self) -> Value {
        match self {
            Self::Gemma2 => json!({
                "vocab_size": 256_000, "hidden_size": 2304, "intermediate_size": 9216, "num_hidden_layers": 26,
                "num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 256, "max_position_embeddings": 8192,
                "sliding_window": 4096, "query_pre_attn_scalar": 256, "attn_logit_softcapping": 50,
                "final_logit_softcapping": 30, "rms_norm_eps": 1e-6,
            }),
            Self::Llama => json!({
                "vocab_size": 32_000, "hidden_size": 4096, "intermediate_size": 11_008, "num_hidden_layers": 32,
                "num_attention_heads": 32, "max_position_embeddings": 2048, "rms_norm_eps": 1e-6,
            }),
            Self::GptOss => Value::Null,
            Self::Qwen3 => json!({
                "vocab_size": 151_936, "hidden_size": 4096, "intermediate_size": 22_016, "num_hidden_layers": 32,
                "num_attention_heads": 32, "num_key_value_heads": 32, "head_dim": 128, "sliding_window": 4096,
                "max_window_layers": 28, "max_position_embeddings": 32_768, "rms_norm_eps": 1e-6,
            }),
        }
    }
}

/// The keys of `config.json` that any family reads. An explicit `null` switches a feature off.
#[derive(Deserialize)]
struct ConfigFile {
    vocab_size: usize,
    hidden_size: usize,
    intermediate_size: usize,
    num_hidden_layers: usize,
    num_attention_heads: usize,
    num_key_value_heads: Option<usize>,
    head_dim: Option<usize>,
    max_position_embeddings: usize,
    sliding_window: Option<usize>,
    use_sliding_window: Option<bool>,
    max_window_layers: Option<usize>,
    layer_types: Option<Vec<String>>,
    query_pre_attn_scalar: Option<f32>,
    attn_logit_softcapping: Option<f32>,
    final_logit_softcapping: Option<f32>,
    rms_norm_eps: f32,
    rope_theta: Option<f32>,
    rope_parameters: Option<Value>,
    rope_scaling: Option<Value>,
    // Checkpoints have either of these or both, which rules out a serde alias.
    hidden_activation: Option<String>,
    hidden_act: Option<String>,
    tie_word_embeddings: Option<bool>,
}

impl ConfigFile {
    fn activation(&self, family: Family) -> Result<Activation> {
        let hidden_act = self.hidden_act.as_deref();
        let (name, activation, spellings) = match family {
            Family::Gemma2 => {
                (self.hidden_activation.as_deref().or(hidden_act), Activation::GeluTanh, &["gelu_pytorch_tanh"][..])
            }
            Family::Llama | Family::Qwen3 | Family::GptOss => (hidden_act, Activation::Silu, &["silu", "swish"][..]),
        };

        let name = name.unwrap_or(spellings[0]);
        ensure!(
            spellings.contains(&name),
            "the activation {name} is not supported; this architecture has {}",
            spellings[0]
        );
        Ok(activation)
    }

    /// Transformers 4 writes `rope_scaling`, and Transformers 5 `rope_parameters`.
    fn rope(&self) -> &Value {
        self.rope_scaling.as_ref().or(self.rope_parameters.as_ref()).unwrap_or(&Value::Null)
    }

    fn rope_theta(&self) -> f32 {
        let nested = self.rope()["rope_theta"].as_f64().map(|theta| theta as f32);
        nested.or(self.rope_theta).unwrap_or(DEFAULT_ROPE_THETA)
    }

    fn rope_scaling(&self) -> Result<Option<RopeScaling>> {
        let rope = self.rope();
        let scaling = match rope["rope_type"].as_str().or(rope["type"].as_str()) {
            None | Some("default") => return Ok(None),
            Some("linear") => f32::deserialize(&rope["factor"]).map(RopeScaling::Linear),
            Some("llama3") => Deserialize::deserialize(rope).map(RopeScaling::Llama3),
            Some("yarn") if rope["mscale"].is_null() => Deserialize::deserialize(rope).map(RopeScaling::Yarn),
            Some("yarn") => bail!("RoPE scaling of type yarn is not supported with mscale"),
            Some(kind) => bail!("RoPE scaling of type {kind} is not supported; supported: linear, llama3, yarn"),
        };
        scaling.map(Some).context("the RoPE scaling is incomplete")
    }

    fn sliding_windows(&self, family: Family) -> Result<Vec<Option<usize>>> {
        let size = match family {
            Family::Gemma2 | Family::GptOss => self.sliding_window,
            Family::Qwen3 if self.use_sliding_window == Some(true) => self.sliding_window,
            Family::Qwen3 | Family::Llama => None,
        };

        let window = |layer| Ok(if self.is_sliding_layer(family, layer)? { size } else { None });
        (0..self.num_hidden_layers).map(window).collect()
    }

    fn is_sliding_layer(&self, family: Family, layer: usize) -> Result<bool> {
        let Some(layer_types) = &self.layer_types else {
            return Ok(match family {
                Family::Gemma2 | Family::GptOss => layer.is_multiple_of(2),
                Family::Llama | Family::Qwen3 => layer >= self.max_window_layers.unwrap_or(0),
            });
        };

        match layer_types.get(layer).map(String::as_str) {
            Some("sliding_attention") => Ok(true),
            Some("full_attention") => Ok(false),
            _ => bail!("layer_types needs sliding_attention or full_attention for layer {layer}"),
        }
    }
}

pub fn parse(family: Family, json: Value) -> Result<Description> {
    for key in ["attention_bias", "mlp_bias", "use_bidirectional_attention"] {
        ensure!(json[key] != true, "{key} is not supported");
    }

    let file: ConfigFile = with_defaults(family.defaults(), json)?;
    let activation = file.activation(family)?;
    let rope_scaling = file.rope_scaling()?;
    check_layer_count(file.num_hidden_layers)?;
    let head_dim = file.head_dim.unwrap_or(file.hidden_size / file.num_attention_heads.max(1));

    // The other families are described by how they differ from Llama.
    let llama = ModelConfig {
        vocab_size: file.vocab_size,
        hidden_size: file.hidden_size,
        intermediate_size: file.intermediate_size,
        num_heads: file.num_attention_heads,
        num_kv_heads: file.num_key_value_heads.unwrap_or(file.num_attention_heads),
        head_dim,
        max_positions: file.max_position_embeddings,
        embedding_scale: 1.0,
        output: Output::NextTokenLogits,
        vocabulary: None,
        attention: Attention::Paged,
        sliding_windows: file.sliding_windows(family)?,
        query_pre_attn_scalar: head_dim as f32,
        attn_softcap: None,
        final_softcap: None,
        qk_norm: false,
        attention_sinks: false,
        rope: Some(Rope { theta: file.rope_theta(), local_theta: None, scaling: rope_scaling, head_dim }),
        relative_positions: None,
        norm: NormKind::Rms,
        norm_placement: NormPlacement::Pre,
        norm_eps: file.rms_norm_eps,
        activation,
        gated_mlp: true,
        experts: None,
        convolution: None,
    };
    let config = match family {
        Family::Llama | Family::GptOss => llama,
        Family::Qwen3 => ModelConfig { qk_norm: true, ..llama },
        Family::Gemma2 => ModelConfig {
            query_pre_attn_scalar: file.query_pre_attn_scalar.unwrap_or(head_dim as f32),
            attn_softcap: file.attn_logit_softcapping,
            final_softcap: file.final_logit_softcapping,
            norm_placement: NormPlacement::Sandwich,
            embedding_scale: (file.hidden_size as f32).sqrt(),
            ..llama
        },
    };

    // Padding would change the norm of a head, and the size of the KV pool.
    let multiple = ModelConfig::SIZE_MULTIPLE;
    for (key, size) in config.sizes() {
        ensure!(size.is_multiple_of(multiple), "{key} is {size}, and must be a multiple of {multiple}");
    }

    let names = if family == Family::Gemma2 { GEMMA } else { LLAMA };
    let tied_head = family == Family::Gemma2 || file.tie_word_embeddings == Some(true);
    Description::new(config, Names { tied_head, ..names })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn three_layers(family: Family, mut json: Value) -> Result<ModelConfig> {
        json["num_hidden_layers"] = json!(3);
        Ok(parse(family, json)?.config)
    }

    #[test]
    fn reads_gemma_as_transformers_4_writes_it() {
        let json = json!({"hidden_act": "gelu", "hidden_activation": "gelu_pytorch_tanh", "rope_theta": 5});
        let config = three_layers(Family::Gemma2, json).unwrap();

        assert_eq!(config.sliding_windows, [Some(4096), None, Some(4096)]);
        assert_eq!(config.rope.unwrap().theta, 5.0);
        assert_eq!(config.final_softcap, Some(30.0));
    }

    #[test]
    fn reads_gemma_as_transformers_5_writes_it() {
        let json = json!({
            "layer_types": ["full_attention", "sliding_attention", "full_attention"],
            "rope_parameters": {"rope_theta": 7},
            "final_logit_softcapping": null,
        });
        let config = three_layers(Family::Gemma2, json).unwrap();

        assert_eq!(config.sliding_windows, [None, Some(4096), None]);
        assert_eq!(config.rope.unwrap().theta, 7.0);
        assert_eq!(config.final_softcap, None);
    }

    #[test]
    fn llama_has_its_own_defaults() {
        let config = three_layers(Family::Llama, json!({"hidden_size": 256, "num_attention_heads": 2})).unwrap();

        assert_eq!(config.head_dim, 128);
        assert_eq!(config.num_kv_heads, 2);
        assert_eq!(config.sliding_windows, [None; 3]);
        assert_eq!(config.attn_softcap, None);
    }

    #[test]
    fn reads_either_spelling_of_llamas_rope_scaling() {
        let mut rope = json!({
            "rope_type": "llama3", "factor": 8, "low_freq_factor": 1, "high_freq_factor": 4,
            "original_max_position_embeddings": 8192,
        });
        let old = three_layers(Family::Llama, json!({"rope_theta": 5e5, "rope_scaling": rope})).unwrap();
        rope["rope_theta"] = json!(5e5);
        let new = three_layers(Family::Llama, json!({"rope_parameters": rope})).unwrap();
        let [old, new] = [old, new].map(|config| config.rope.unwrap().frequencies(64, false));
        assert_eq!(old, new);

        // The longest wave is slowed by the whole factor.
        let expected = 5e5_f32.powf(-63.0 / 64.0) / 8.0;
        assert!((old[63] / expected - 1.0).abs() < 1e-5);
    }

    #[test]
    fn qwen_has_windows_only_when_they_are_switched_on() {
        let windows = |is_on: bool| {
            let json = json!({"use_sliding_window": is_on, "max_window_layers": 2});
            three_layers(Family::Qwen3, json).unwrap().sliding_windows
        };
        assert_eq!(windows(false), [None; 3]);
        assert_eq!(windows(true), [None, None, Some(4096)]);
    }

    #[test]
    fn names_what_it_cannot_run() {
        for (json, cause) in [
            (json!({"hidden_size": 100}), "hidden_size"),
            (json!({"num_key_value_heads": 0}), "num_key_value_heads"),
            (json!({"rope_scaling": {"type": "longrope"}}), "longrope"),
            (json!({"hidden_act": "relu"}), "relu"),
            (json!({"head_dim": "wide"}), "head_dim"),
            (json!({"layer_types": ["full_attention"]}), "for layer 1"),
        ] {
            let error = three_layers(Family::Gemma2, json).unwrap_err().to_string();
            assert!(error.contains(cause), "{error:?} does not name {cause}");
        }
    }
}
