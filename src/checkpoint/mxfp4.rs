//! MXFP4, in which a value has four bits, and a block of values shares a power of two.
//!
//! A byte holds two values, the first in its low half. A value is a sign, two bits of exponent and one of mantissa.

use serde_json::Value;

/// The values that share a scale.
pub const BLOCK: usize = 32;
pub const BLOCK_BYTES: usize = BLOCK / 2;

/// Whether `config.json` says that the checkpoint's experts are stored so.
pub fn is_named_in(config_json: &Value) -> bool {
    config_json["quantization_config"]["quant_method"] == "mxfp4"
}

/// The value of the low four bits, before its scale. Its magnitude is 0, 0.5, 1, 1.5, 2, 3, 4 or 6.
///
/// It uses no table, so that loops over it are vectorised.
#[inline(always)]
pub fn value(bits: u32) -> f32 {
    /// The exponent and the first bit of the mantissa of 0.5, in FP32.
    const HALF: u32 = 252;

    let magnitude = match bits & 7 {
        0 => 0,
        1 => HALF,
        normal => HALF + normal,
    };
    f32::from_bits((bits & 8) << 28 | magnitude << 22)
}

/// A block's scale, which is 2 to the power of `exponent` - 127.
pub fn scale(exponent: u8) -> f32 {
    if exponent == 0 { f32::MIN_POSITIVE / 2.0 } else { f32::from_bits(u32::from(exponent) << 23) }
}

/// The values of whole blocks.
pub fn unpack(blocks: &[u8], exponents: &[u8]) -> Vec<f32> {
    let mut values = Vec::with_capacity(2 * blocks.len());
    for (block, &exponent) in blocks.chunks(BLOCK_BYTES).zip(exponents) {
        let halves = block.iter().flat_map(|&byte| [byte, byte >> 4]);
        values.extend(halves.map(|bits| value(bits.into()) * scale(exponent)));
    }
    values
}

#[cfg(test)]
mod tests {
    use candle_core::{Device, safetensors};

    use crate::checkpoint::{Bytes, Weights};

    /// The file has every value under scales from the smallest to the largest, and what Transformers makes of them.
    #[test]
    fn weights_unpack_to_the_bits_that_transformers_gives() {
        let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/mxfp4.safetensors");
        let expected = &safetensors::load(&path, &Device::Cpu).unwrap()["unpacked"];
        let mut weights = Weights::default();
        weights.add(Bytes::map(&path).unwrap()).unwrap();

        let found = weights.get_mxfp4("packed", expected.dims()).unwrap().take();
        let expected: Vec<f32> = expected.flatten_all().unwrap().to_vec1().unwrap();
        assert_eq!(bytemuck::cast_slice::<f32, u32>(&found), bytemuck::cast_slice::<f32, u32>(&expected));
    }
}
