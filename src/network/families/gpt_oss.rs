//! gpt-oss. It is a Llama with biases and sinks in attention, windows in every other layer, YaRN, and experts for an MLP.

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::decoders::{self, Family};
use super::{Description, Names, Stacked, fill_in, with_defaults};
use crate::checkpoint::mxfp4;
use crate::ops::{Experts, ModelConfig};

/// The keys in which it differs from Llama.
#[derive(Deserialize)]
struct OwnKeys {
    num_local_experts: usize,
    num_experts_per_tok: usize,
    swiglu_limit: f32,
    swiglu_alpha: f32,
    attention_bias: bool,
}

/// The values that Transformers gives to the keys that a file lacks.
fn defaults() -> Value {
    json!({
        "vocab_size": 201_088, "hidden_size": 2880, "intermediate_size": 2880, "num_hidden_layers": 36,
        "num_attention_heads": 64, "num_key_value_heads": 8, "head_dim": 64, "sliding_window": 128,
        "max_position_embeddings": 131_072, "rms_norm_eps": 1e-5, "attention_bias": true, "rope_theta": 150_000,
        "rope_parameters": {
            "rope_type": "yarn", "factor": 32, "truncate": false, "original_max_position_embeddings": 4096,
        },
        "num_local_experts": 128, "num_experts_per_tok": 4, "swiglu_limit": 7, "swiglu_alpha": 1.702,
    })
}

pub fn parse(mut json: Value) -> Result<Description> {
    fill_in(&mut json, defaults());
    let own: OwnKeys = with_defaults(Value::Null, json.clone())?;
    let experts = Experts {
        count: own.num_local_experts,
        per_token: own.num_experts_per_tok,
        limit: own.swiglu_limit,
        alpha: own.swiglu_alpha,
        is_packed: mxfp4::is_named_in(&json),
    };

    json["attention_bias"] = false.into();
    let Description { config, names, .. } = decoders::parse(Family::GptOss, json)?;
    ensure!(
        !experts.is_packed || [config.hidden_size, config.intermediate_size].map(|size| size % mxfp4::BLOCK) == [0; 2],
        "in MXFP4, hidden_size and intermediate_size must be multiples of {}",
        mxfp4::BLOCK
    );

    let names = Names {
        sinks: "self_attn.sinks",
        router: "mlp.router",
        expand: Stacked::Fused("mlp.experts.gate_up_proj"),
        mlp_output: "mlp.experts.down_proj",
        attention_has_bias: own.attention_bias,
        ..names
    };
    Description::new(ModelConfig { attention_sinks: true, experts: Some(experts), ..config }, names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn yarn_blends_between_the_pairs_that_the_published_code_names() {
        let config = parse(json!({"num_hidden_layers": 3})).unwrap().config;
        assert_eq!(config.sliding_windows, [Some(128), None, Some(128)]);

        for (pair, found) in config.rope.unwrap().frequencies(32, false).into_iter().enumerate() {
            let share = ((pair as f32 - 8.0928) / (17.3980 - 8.0928)).clamp(0.0, 1.0);
            let expected = 150_000_f32.powf(pair as f32 / -32.0) * (1.0 - share + share / 32.0);
            assert!((found / expected - 1.0).abs() < 1e-3, "pair {pair}");
        }
    }

    #[test]
    fn names_what_it_cannot_run() {
        for (json, cause) in [
            (json!({"num_local_experts": 129}), "num_local_experts"),
            (json!({"num_local_experts": 2}), "num_experts_per_tok"),
            (json!({"swiglu_limit": 0}), "swiglu_limit"),
            (json!({"hidden_size": 48, "quantization_config": {"quant_method": "mxfp4"}}), "multiples of 32"),
        ] {
            let error = format!("{:#}", parse(json).err().unwrap());
            assert!(error.contains(cause), "{error:?} does not name {cause}");
        }
    }
}
