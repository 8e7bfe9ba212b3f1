//! Granite. It is a Llama with four constant factors.

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::decoders::{self, Family};
use super::{Description, with_defaults};
use crate::ops::ModelConfig;

#[derive(Deserialize)]
struct Factors {
    embedding_multiplier: f32,
    /// That of each sublayer's result.
    residual_multiplier: f32,
    /// That of attention's scores.
    attention_multiplier: f32,
    /// The logits are divided by this.
    logits_scaling: f32,
}

pub fn parse(json: Value) -> Result<Description> {
    let defaults =
        json!({"embedding_multiplier": 1, "residual_multiplier": 1, "attention_multiplier": 1, "logits_scaling": 1});
    let Factors { embedding_multiplier, residual_multiplier, attention_multiplier, logits_scaling } =
        with_defaults(defaults, json.clone())?;
    ensure!(
        residual_multiplier > 0.0 && attention_multiplier > 0.0 && logits_scaling > 0.0,
        "residual_multiplier, attention_multiplier and logits_scaling must be positive"
    );

    // The residual stream is kept divided by its multiplier, so that results are added to it as they are. Only RMS norms
    // read it, and those give the same values if their epsilon is scaled to match.
    let Description { config, names, .. } = decoders::parse(Family::Llama, json)?;
    let config = ModelConfig {
        embedding_scale: embedding_multiplier / residual_multiplier,
        norm_eps: config.norm_eps / residual_multiplier.powi(2),
        query_pre_attn_scalar: attention_multiplier.powi(-2),
        ..config
    };
    Ok(Description { logit_scale: logits_scaling.recip(), ..Description::new(config, names)? })
}
