//! Each step in plain FP32 tensor operations, to check the kernels against.

use candle_core::{D, Device, Result, Tensor};

use super::Rows;
use crate::model::{Activation, Geometry};

pub fn norm(x: &Tensor, weight: &Tensor, geometry: &Geometry) -> Result<Tensor> {
    candle_nn::ops::rms_norm_slow(x, weight, geometry.epsilon)
}

pub fn product(x: &Tensor, weights: &Tensor) -> Result<Tensor> {
    x.matmul(&weights.t()?)
}

pub fn gate(x: &Tensor, gate: &Tensor, up: &Tensor, geometry: &Geometry) -> Result<Tensor> {
    let gate = product(x, gate)?;
    let activated = match geometry.activation {
        Activation::GeluTanh => gate.gelu(),
        Activation::Silu => gate.silu(),
    };
    activated? * product(x, up)?
}

/// RoPE on rows of whole heads, after their norm if there is one.
pub fn rotate(x: &Tensor, weight: Option<&Tensor>, rows: Rows, geometry: &Geometry) -> Result<Tensor> {
    let (count, half) = (rows.count(), geometry.head_size / 2);
    let frequencies = geometry.rope_frequencies();
    let angles =
        (0..count).flat_map(|row| frequencies.iter().map(move |frequency| rows.position(row) as f32 * frequency));
    let angles = Tensor::from_iter(angles, &Device::Cpu)?.reshape((count, half))?;
    let heads = x.reshape((1, count, (), geometry.head_size))?.transpose(1, 2)?;
    let heads = match weight {
        Some(weight) => norm(&heads, weight, geometry)?,
        None => heads,
    };
    candle_nn::rotary_emb::rope_slow(&heads, &angles.cos()?, &angles.sin()?)?.transpose(1, 2)?.reshape(x.shape())
}

/// `keys` and `values` have a row for each token of the pass, which must have written every page that it reads.
pub fn attend(
    [queries, keys, values]: [&Tensor; 3],
    rows: Rows,
    window: Option<usize>,
    geometry: &Geometry,
) -> Result<Tensor> {
    let pass = rows.pass();
    let by_head = |x: Tensor| x.reshape((x.dim(0)?, (), geometry.head_size))?.transpose(0, 1)?.contiguous();
    let kv_heads = Tensor::from_iter((0..geometry.heads).map(|head| (head / geometry.group()) as u32), &Device::Cpu)?;
    let mut results = Vec::new();
    for segment in rows.segments() {
        let writer = |page| pass.pages.iter().position(|written| written == page).expect("the pass wrote it") as u32;
        let writers =
            Tensor::from_iter(pass.table[segment.table..][..segment.context].iter().map(writer), &Device::Cpu)?;
        let gather = |x: &Tensor| by_head(x.contiguous()?.index_select(&writers, 0)?)?.index_select(&kv_heads, 0);
        let queries = by_head(queries.narrow(0, segment.row, segment.len)?)?;
        let mut scores = (queries.matmul(&gather(keys)?.t()?)? / f64::from(geometry.query_scalar).sqrt())?;
        if let Some(cap) = geometry.attention_cap.map(f64::from) {
            scores = ((scores / cap)?.tanh()? * cap)?;
        }
        let visible = |query: usize, key: usize| key <= query && window.is_none_or(|window| query - key < window);
        let mask = (segment.context - segment.len..segment.context).flat_map(|query| {
            (0..segment.context).map(move |key| if visible(query, key) { 0.0 } else { f32::NEG_INFINITY })
        });
        let mask = Tensor::from_iter(mask, &Device::Cpu)?.reshape((segment.len, segment.context))?;
        let weights = candle_nn::ops::softmax(&scores.broadcast_add(&mask)?, D::Minus1)?;
        results.push(weights.matmul(&gather(values)?)?.transpose(0, 1)?.reshape((segment.len, ()))?);
    }
    Tensor::cat(&results, 0)
}
