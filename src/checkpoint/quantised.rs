//! Checkpoints in the compressed-tensors format, whose matrices are bytes with a scale for each output.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use half::f16;
use serde::Deserialize;
use serde_json::Value;

const SUPPORTED: &str = "only compressed-tensors checkpoints with eight-bit weights (FP8 or W8A8) are supported";

/// The type of a quantised weight.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub enum EightBit {
    /// E4M3.
    #[serde(rename = "float")]
    Fp8,
    #[serde(rename = "int")]
    Int8,
}

impl EightBit {
    pub fn decode(self, byte: u8) -> f32 {
        const SIGN: u8 = 0x80;
        /// F16's exponent has a bias of 15, and E4M3's of 7.
        const BIAS_FACTOR: f32 = 256.0;

        match self {
            Self::Int8 => f32::from(byte as i8),
            Self::Fp8 if byte | SIGN == u8::MAX => f32::NAN,
            Self::Fp8 => {
                let bits = u16::from(byte & SIGN) << 8 | u16::from(byte & !SIGN) << 7;
                f16::from_bits(bits).to_f32() * BIAS_FACTOR
            }
        }
    }
}

#[derive(Deserialize)]
struct QuantizationConfig {
    format: Option<String>,
    #[serde(default)]
    config_groups: BTreeMap<String, Group>,
    #[serde(default)]
    sparsity_config: Value,
    #[serde(default)]
    transform_config: Value,
}

/// How its inputs are quantised does not matter, because each token gets a scale of its own here.
#[derive(Deserialize)]
struct Group {
    weights: Option<Scheme>,
}

#[derive(Deserialize)]
struct Scheme {
    num_bits: u32,
    r#type: EightBit,
    symmetric: Option<bool>,
    strategy: Option<String>,
}

impl Scheme {
    fn check(&self) -> Result<()> {
        ensure!(self.num_bits == 8, "its weights have {} bits", self.num_bits);
        ensure!(self.symmetric != Some(false), "its weights have zero points");

        match self.strategy.as_deref() {
            None | Some("tensor" | "channel") => Ok(()),
            Some(other) => bail!("its weights have a scale for each {other}, and not for each channel"),
        }
    }
}

/// The type of the weights that `config.json` describes, or `None` if they are not in eight bits.
pub fn stored_type(config_json: &Value) -> Result<Option<EightBit>> {
    let config = &config_json["quantization_config"];
    let has_packed_experts = config_json["model_type"] == "gpt_oss" && super::mxfp4::is_named_in(config_json);
    if config.is_null() || has_packed_experts {
        return Ok(None);
    }
    read(config).with_context(|| format!("{SUPPORTED}, so use the original weights of this quantised one"))
}

fn read(config: &Value) -> Result<Option<EightBit>> {
    ensure!(config["quant_method"] == "compressed-tensors", "its quant_method is {}", config["quant_method"]);
    let config = QuantizationConfig::deserialize(config)?;

    let schemes: Vec<&Scheme> = config.config_groups.values().filter_map(|group| group.weights.as_ref()).collect();
    for scheme in &schemes {
        scheme.check()?;
    }

    let format = config.format.as_deref().unwrap_or("dense");
    let is_plain =
        ["dense", "float-quantized", "int-quantized", "naive-quantized", "mixed-precision"].contains(&format);
    ensure!(is_plain, "its format is {format}");
    ensure!(config.sparsity_config["format"].as_str().is_none_or(|format| format == "dense"), "it is stored sparse");
    ensure!(config.transform_config["config_groups"].is_null(), "it needs transforms at run time");

    Ok(schemes.first().map(|scheme| scheme.r#type))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fp8_has_the_values_of_its_specification() {
        // These are the corners in table 1 of "FP8 Formats for Deep Learning".
        let cases = [(0x7e, 448.0), (0x08, 2_f32.powi(-6)), (0x07, 0.875 / 64.0), (0x01, 2_f32.powi(-9)), (0xb8, -1.0)];
        for (byte, value) in cases {
            assert_eq!(EightBit::Fp8.decode(byte), value);
        }
        assert!(EightBit::Fp8.decode(0x7f).is_nan() && EightBit::Fp8.decode(0xff).is_nan());
    }
}
