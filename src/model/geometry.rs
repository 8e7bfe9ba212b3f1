//! A decoder's sizes and constants, from its `config.json`.

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

#[derive(Clone, Debug)]
pub struct Geometry {
    pub vocabulary: usize,
    pub width: usize,
    pub mlp: usize,
    pub heads: usize,
    pub kv_heads: usize,
    pub head_size: usize,
    pub context: usize,
    /// For each layer, how many keys a query sees, itself included. `None` is all of them.
    pub windows: Vec<Option<usize>>,
    pub query_scalar: f32,
    pub attention_cap: Option<f32>,
    pub final_cap: Option<f32>,
    pub rope_theta: f32,
    pub epsilon: f32,
}

/// The keys of Transformers' `Gemma2Config`, with its defaults. An explicit `null` switches a feature off.
#[derive(Deserialize)]
#[serde(default)]
struct Gemma2 {
    vocab_size: usize,
    hidden_size: usize,
    intermediate_size: usize,
    num_hidden_layers: usize,
    num_attention_heads: usize,
    num_key_value_heads: usize,
    head_dim: usize,
    max_position_embeddings: usize,
    sliding_window: Option<usize>,
    layer_types: Option<Vec<String>>,
    query_pre_attn_scalar: f32,
    attn_logit_softcapping: Option<f32>,
    final_logit_softcapping: Option<f32>,
    rms_norm_eps: f32,
    rope_theta: f32,
    rope_parameters: Option<Rope>,
    rope_scaling: Option<Rope>,
    // Checkpoints have either of these or both, which rules out a serde alias.
    hidden_activation: Option<String>,
    hidden_act: Option<String>,
    attention_bias: bool,
    use_bidirectional_attention: Option<bool>,
    quantization_config: Option<serde_json::Value>,
}

impl Default for Gemma2 {
    fn default() -> Self {
        Self {
            vocab_size: 256_000,
            hidden_size: 2304,
            intermediate_size: 9216,
            num_hidden_layers: 26,
            num_attention_heads: 8,
            num_key_value_heads: 4,
            head_dim: 256,
            max_position_embeddings: 8192,
            sliding_window: Some(4096),
            layer_types: None,
            query_pre_attn_scalar: 256.0,
            attn_logit_softcapping: Some(50.0),
            final_logit_softcapping: Some(30.0),
            rms_norm_eps: 1e-6,
            rope_theta: 10_000.0,
            rope_parameters: None,
            rope_scaling: None,
            hidden_activation: None,
            hidden_act: None,
            attention_bias: false,
            use_bidirectional_attention: None,
            quantization_config: None,
        }
    }
}

#[derive(Deserialize)]
struct Rope {
    rope_theta: Option<f32>,
    rope_type: Option<String>,
    r#type: Option<String>,
}

impl Geometry {
    pub fn parse(json: &[u8]) -> Result<Self> {
        let json: serde_json::Value = serde_json::from_str(&crate::text::decode(json)?)?;
        let class = json["architectures"][0].as_str();
        let found = class.or(json["model_type"].as_str()).context("it names no architecture")?;
        ensure!(
            matches!(found, "Gemma2ForCausalLM" | "gemma2")
                && json["model_type"].as_str().is_none_or(|kind| kind == "gemma2"),
            "the architecture {found} (model_type {}) is not supported; supported: Gemma2ForCausalLM (gemma2)",
            json["model_type"]
        );
        let file: Gemma2 = serde_path_to_error::deserialize(json)?;
        ensure!(file.quantization_config.is_none(), "quantised checkpoints are not supported; use the BF16 weights");
        ensure!(!file.attention_bias, "attention_bias is not supported");
        ensure!(file.use_bidirectional_attention != Some(true), "use_bidirectional_attention is not supported");
        if let Some(name) = file.hidden_activation.as_ref().or(file.hidden_act.as_ref()) {
            ensure!(
                name == "gelu_pytorch_tanh",
                "the activation {name} is not supported; Gemma 2 has gelu_pytorch_tanh"
            );
        }
        let rope = file.rope_scaling.as_ref().or(file.rope_parameters.as_ref());
        if let Some(kind) = rope.and_then(|rope| rope.rope_type.as_ref().or(rope.r#type.as_ref())) {
            ensure!(kind == "default", "RoPE scaling of type {kind} is not supported");
        }
        ensure!((1..=1024).contains(&file.num_hidden_layers), "num_hidden_layers must be from 1 to 1024");
        let window = |layer: usize| match file.layer_types.as_ref().map(|types| types.get(layer).map(String::as_str)) {
            None => Ok(file.sliding_window.filter(|_| layer.is_multiple_of(2))),
            Some(Some("sliding_attention")) => Ok(file.sliding_window),
            Some(Some("full_attention")) => Ok(None),
            Some(_) => bail!("layer_types needs sliding_attention or full_attention for layer {layer}"),
        };
        let geometry = Self {
            vocabulary: file.vocab_size,
            width: file.hidden_size,
            mlp: file.intermediate_size,
            heads: file.num_attention_heads,
            kv_heads: file.num_key_value_heads,
            head_size: file.head_dim,
            context: file.max_position_embeddings,
            windows: (0..file.num_hidden_layers).map(window).collect::<Result<_>>()?,
            query_scalar: file.query_pre_attn_scalar,
            attention_cap: file.attn_logit_softcapping,
            final_cap: file.final_logit_softcapping,
            rope_theta: rope.and_then(|rope| rope.rope_theta).unwrap_or(file.rope_theta),
            epsilon: file.rms_norm_eps,
        };
        geometry.validate()?;
        Ok(geometry)
    }

    fn validate(&self) -> Result<()> {
        for (key, size) in [("hidden_size", self.width), ("intermediate_size", self.mlp), ("head_dim", self.head_size)]
        {
            ensure!((16..=1 << 20).contains(&size) && size % 16 == 0, "{key} is {size}, and must be a multiple of 16");
        }
        ensure!(
            (1..=1024).contains(&self.heads) && self.heads.is_multiple_of(self.kv_heads),
            "num_attention_heads ({}) must be a multiple of num_key_value_heads ({})",
            self.heads,
            self.kv_heads
        );
        ensure!(self.context > 0, "max_position_embeddings must be positive");
        ensure!(!self.windows.contains(&Some(0)), "sliding_window must be positive");
        for (key, value) in [
            ("query_pre_attn_scalar", Some(self.query_scalar)),
            ("attn_logit_softcapping", self.attention_cap),
            ("final_logit_softcapping", self.final_cap),
            ("rope_theta", Some(self.rope_theta)),
        ] {
            ensure!(value.is_none_or(|value| value > 0.0), "{key} must be positive");
        }
        Ok(())
    }

    pub fn layers(&self) -> usize {
        self.windows.len()
    }

    pub fn q_width(&self) -> usize {
        self.heads * self.head_size
    }

    pub fn kv_width(&self) -> usize {
        self.kv_heads * self.head_size
    }

    pub fn qkv_width(&self) -> usize {
        self.q_width() + 2 * self.kv_width()
    }

    /// Query heads to a key head.
    pub fn group(&self) -> usize {
        self.heads / self.kv_heads
    }

    /// The weights of all layers' products.
    pub fn layer_weights(&self) -> usize {
        self.layers() * self.width * (self.qkv_width() + self.q_width() + 3 * self.mlp)
    }

    /// The values that the KV pool holds for one token.
    pub fn kv_values(&self) -> usize {
        self.layers() * 2 * self.kv_width()
    }

    /// For each position, half a head of cosines and then half a head of sines. Angles are rounded to FP32 at the
    /// same steps as in Transformers.
    pub fn rope_table(&self, positions: usize) -> Vec<f32> {
        let exponents = (0..self.head_size / 2).map(|pair| (2 * pair) as f32 / self.head_size as f32);
        let frequencies: Vec<f32> = exponents.map(|exponent| 1.0 / self.rope_theta.powf(exponent)).collect();
        let mut table = Vec::with_capacity(positions * self.head_size);
        for position in 0..positions {
            table.extend(frequencies.iter().map(|frequency| (position as f32 * frequency).cos()));
            table.extend(frequencies.iter().map(|frequency| (position as f32 * frequency).sin()));
        }
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(members: &str) -> Result<Geometry> {
        Geometry::parse(format!(r#"{{"model_type": "gemma2", "num_hidden_layers": 3, {members}}}"#).as_bytes())
    }

    #[test]
    fn reads_the_spellings_of_transformers_4_and_5() {
        let old = parse(r#""hidden_act": "gelu", "hidden_activation": "gelu_pytorch_tanh", "rope_theta": 5"#).unwrap();
        assert_eq!((old.windows, old.rope_theta), (vec![Some(4096), None, Some(4096)], 5.0));
        let types = r#""layer_types": ["full_attention", "sliding_attention", "full_attention"]"#;
        let new =
            parse(&format!(r#"{types}, "rope_parameters": {{"rope_theta": 7}}, "final_logit_softcapping": null"#));
        let new = new.unwrap();
        assert_eq!((new.windows, new.rope_theta, new.final_cap), (vec![None, Some(4096), None], 7.0, None));
    }

    #[test]
    fn names_what_it_cannot_run() {
        for (members, cause) in [
            (r#""hidden_size": 100"#, "hidden_size"),
            (r#""num_key_value_heads": 0"#, "num_key_value_heads"),
            (r#""rope_scaling": {"type": "yarn"}"#, "yarn"),
            (r#""hidden_act": "relu""#, "relu"),
            (r#""head_dim": "wide""#, "head_dim"),
            (r#""architectures": ["Gemma2ForSequenceClassification"]"#, "Gemma2ForSequenceClassification"),
        ] {
            assert!(parse(members).unwrap_err().to_string().contains(cause), "{members}");
        }
    }
}
