//! Gemma 3's text model. It is Gemma 2 without the soft cap in attention, with norms on queries and keys, and with a RoPE
//! table of its own for the layers that have a window.

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::decoders::{self, Family};
use super::{Description, Names, check_layer_count, fill_in, with_defaults};
use crate::ops::{ModelConfig, Rope};

/// The keys in which it differs from Gemma 2.
#[derive(Deserialize)]
struct OwnKeys {
    num_hidden_layers: usize,
    /// Every layer whose number is a multiple of this has no window.
    sliding_window_pattern: usize,
    /// Transformers 5 writes this.
    rope_parameters: Option<RopeByLayerType>,
    /// Transformers 4 writes these three. The scaling is for the layers without a window.
    rope_theta: f32,
    rope_local_base_freq: f32,
    rope_scaling: Option<Value>,
    tie_word_embeddings: Option<bool>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RopeByLayerType {
    full_attention: Option<Value>,
    sliding_attention: Option<LocalRope>,
}

#[derive(Default, Deserialize)]
struct LocalRope {
    rope_type: Option<String>,
    rope_theta: Option<f32>,
}

/// The values that Transformers gives to the keys that a file lacks, where they are not Gemma 2's.
fn defaults() -> Value {
    json!({
        "vocab_size": 262_208, "num_hidden_layers": 26, "max_position_embeddings": 131_072, "final_logit_softcapping": null,
        "sliding_window_pattern": 6, "rope_theta": 1e6, "rope_local_base_freq": 1e4,
    })
}

/// A checkpoint that can also read images. Its vision tower stays in the file.
pub fn parse_multimodal(mut json: Value) -> Result<Description> {
    let mut text = json["text_config"].take();
    ensure!(text.is_object(), "it has no text_config");

    // This class ties the head itself, and applies no soft cap to the logits.
    text["tie_word_embeddings"] = json["tie_word_embeddings"].take();
    text["final_logit_softcapping"] = Value::Null;
    parse(text)
}

pub fn parse(mut json: Value) -> Result<Description> {
    fill_in(&mut json, defaults());
    let own: OwnKeys = with_defaults(Value::Null, json.clone())?;
    check_layer_count(own.num_hidden_layers)?;
    ensure!(own.sliding_window_pattern > 0, "sliding_window_pattern must be positive");

    if json["layer_types"].is_null() {
        let is_global = |number: usize| number.is_multiple_of(own.sliding_window_pattern);
        let layer_type = |number| if is_global(number) { "full_attention" } else { "sliding_attention" };
        json["layer_types"] = (1..=own.num_hidden_layers).map(layer_type).collect();
    }

    let RopeByLayerType { full_attention, sliding_attention } = own.rope_parameters.unwrap_or_default();
    let local = sliding_attention.unwrap_or_default();
    ensure!(local.rope_type.is_none_or(|kind| kind == "default"), "RoPE scaling in sliding_attention is not supported");

    // Gemma 2's parser is given the table of the layers without a window.
    let mut global = own.rope_scaling.unwrap_or(json!({}));
    fill_in(&mut global, full_attention.unwrap_or_default());
    json["rope_scaling"] = global;
    json["rope_theta"] = own.rope_theta.into();
    let Description { config, names, .. } = decoders::parse(Family::Gemma2, json)?;

    let local_theta = Some(local.rope_theta.unwrap_or(own.rope_local_base_freq));
    let rope = config.rope.map(|rope| Rope { local_theta, ..rope });
    let names = Names {
        prefixes: &["model.", "language_model.model.", "model.language_model.", ""],
        vocabulary_heads: &["lm_head", "language_model.lm_head"],
        tied_head: own.tie_word_embeddings != Some(false),
        ..names
    };
    Description::new(ModelConfig { qk_norm: true, attn_softcap: None, rope, ..config }, names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_4b_checkpoint_leaves_most_of_its_sizes_to_the_defaults() {
        let json = json!({"text_config": {
            "hidden_size": 2560, "intermediate_size": 10_240, "num_hidden_layers": 34, "sliding_window": 1024,
            "rope_scaling": {"factor": 8.0, "rope_type": "linear"},
        }});
        let config = parse_multimodal(json).unwrap().config;

        let global: Vec<usize> = (0..34).filter(|&layer| config.sliding_windows[layer].is_none()).collect();
        assert_eq!(global, [5, 11, 17, 23, 29]);
        assert_eq!([config.num_heads, config.num_kv_heads, config.head_dim, config.vocab_size], [8, 4, 256, 262_208]);
        assert_eq!([config.attn_softcap, config.final_softcap], [None; 2]);

        // The middle pair's frequency is the inverse root of theta.
        let [global, local] = [false, true].map(|is_local| config.rope.unwrap().frequencies(128, is_local)[64]);
        assert_eq!([global, local], [0.001 / 8.0, 0.01]);
    }

    #[test]
    fn names_what_it_cannot_run() {
        for (json, cause) in [
            (json!({}), "text_config"),
            (json!({"text_config": {"sliding_window_pattern": 0}}), "sliding_window_pattern"),
            (json!({"text_config": {"use_bidirectional_attention": true}}), "use_bidirectional_attention"),
            (json!({"text_config": {"rope_scaling": {"rope_type": "linear", "factor": 0}}}), "factor"),
            (json!({"text_config": {"rope_parameters": {"rope_theta": 5}}}), "rope_parameters"),
            (json!({"text_config": {"rope_parameters": {"sliding_attention": {"rope_type": "linear"}}}}), "sliding"),
        ] {
            let error = format!("{:#}", parse_multimodal(json).err().unwrap());
            assert!(error.contains(cause), "{error:?} does not name {cause}");
        }
    }
}
