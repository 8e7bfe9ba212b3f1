//! Each step in plain FP32 tensor operations, to check the kernels against.

use candle_core::{D, Device, Result, Tensor};

use super::{Activation, Experts, ModelConfig, Norm, NormKind, Rows};
use crate::batch::{Pass, Pooling, Segment};

impl Activation {
    pub fn apply(self, x: &Tensor) -> Result<Tensor> {
        match self {
            Self::Gelu => x.gelu_erf(),
            Self::GeluTanh => x.gelu(),
            Self::Silu => x.silu(),
            Self::Relu => x.relu(),
            Self::Tanh => x.tanh(),
        }
    }
}

pub fn rms_norm(x: &Tensor, weight: &Tensor, config: &ModelConfig) -> Result<Tensor> {
    candle_nn::ops::rms_norm_slow(x, weight, config.norm_eps)
}

pub fn norm(x: &Tensor, norm: &Norm<Tensor>, config: &ModelConfig) -> Result<Tensor> {
    let centred = match config.norm {
        NormKind::Rms => x.clone(),
        NormKind::Layer => x.broadcast_sub(&x.mean_keepdim(D::Minus1)?)?,
    };
    let scaled = rms_norm(&centred, &norm.weight, config)?;

    match &norm.bias {
        Some(bias) => scaled.broadcast_add(bias),
        None => Ok(scaled),
    }
}

/// `weights` has a row for each output, as in a checkpoint.
pub fn matmul(x: &Tensor, weights: &Tensor) -> Result<Tensor> {
    x.matmul(&weights.t()?)
}

/// The MLP's inner activations, from the result of its first matmul.
pub fn activate(expanded: &Tensor, config: &ModelConfig) -> Result<Tensor> {
    if !config.gated_mlp {
        return config.activation.apply(expanded);
    }
    let halves = expanded.chunk(2, 1)?;
    config.activation.apply(&halves[0])? * &halves[1]
}

/// An expert's inner activations, from the result of its first matmul.
pub fn activate_expert(expanded: &Tensor, experts: Experts) -> Result<Tensor> {
    let pairs = expanded.reshape((expanded.dim(0)?, (), 2))?;
    let gate = pairs.get_on_dim(2, 0)?.minimum(experts.limit)?;
    let up = pairs.get_on_dim(2, 1)?.clamp(-experts.limit, experts.limit)?;
    (up + 1.0)? * &gate * candle_nn::ops::sigmoid(&(&gate * f64::from(experts.alpha))?)?
}

/// RoPE on rows of whole heads, after their norm if there is one. Without RoPE it returns them as they are.
pub fn rope(x: &Tensor, norm: Option<&Tensor>, rows: Rows, is_local: bool, config: &ModelConfig) -> Result<Tensor> {
    let Some(rope) = config.rope else { return Ok(x.clone()) };

    let frequencies = rope.frequencies(config.head_dim / 2, is_local);
    let mut angles = Vec::new();
    for row in 0..rows.count() {
        angles.extend(frequencies.iter().map(|frequency| rows.position(row) as f32 * frequency));
    }
    let angles = Tensor::from_vec(angles, (rows.count(), frequencies.len()), &Device::Cpu)?;

    let mut heads = x.reshape((1, rows.count(), (), config.head_dim))?.transpose(1, 2)?;
    if let Some(norm) = norm {
        heads = rms_norm(&heads, norm, config)?;
    }

    let rotated = candle_nn::rotary_emb::rope_slow(&heads, &angles.cos()?, &angles.sin()?)?;
    rotated.transpose(1, 2)?.reshape(x.shape())? * f64::from(rope.amplitude(is_local))
}

/// [`RelativeTerms`](super::RelativeTerms) as tensors.
pub enum Relative {
    Bias(Tensor),
    Disentangled { queries: Tensor, keys: Tensor },
}

/// One step of attention. `keys` and `values` have a row for each token of the pass, which must have written every
/// page that it reads.
pub struct Attention<'a> {
    pub queries: &'a Tensor,
    pub keys: &'a Tensor,
    pub values: &'a Tensor,
    pub rows: Rows<'a>,
    pub window: Option<usize>,
    pub relative: Option<&'a Relative>,
    /// A row for each head.
    pub sinks: Option<&'a Tensor>,
    pub config: &'a ModelConfig,
}

impl Attention<'_> {
    /// The result for one segment of the rows.
    pub fn of(&self, segment: &Segment) -> Result<Tensor> {
        let context_rows = self.context_rows(segment)?;
        let queries = self.queries.narrow(0, segment.row, segment.len)?;
        let keys = self.keys.contiguous()?.index_select(&context_rows, 0)?;
        let values = self.values.contiguous()?.index_select(&context_rows, 0)?;

        let distances = self.distances(segment);
        let mask = self.mask(&distances, segment)?;
        let buckets = self.buckets(&distances, segment)?;

        let mut heads = Vec::new();
        for head in 0..self.config.num_heads {
            let kv_head = head / self.config.group();
            let scores = self.scores(&self.head(&queries, head)?, &self.head(&keys, kv_head)?, head, &buckets)?;
            let mut scores = (scores + &mask)?;
            if let Some(sinks) = self.sinks {
                scores =
                    Tensor::cat(&[scores, sinks.narrow(0, head, 1)?.repeat((segment.len, 1))?], 1)?.contiguous()?;
            }
            let weights = candle_nn::ops::softmax_last_dim(&scores)?.narrow(1, 0, segment.context)?.contiguous()?;
            heads.push(weights.matmul(&self.head(&values, kv_head)?)?);
        }
        Tensor::cat(&heads, 1)
    }

    fn head(&self, rows: &Tensor, head: usize) -> Result<Tensor> {
        rows.narrow(1, head * self.config.head_dim, self.config.head_dim)?.contiguous()
    }

    fn scores(&self, queries: &Tensor, keys: &Tensor, head: usize, buckets: &Tensor) -> Result<Tensor> {
        let mut dots = matmul(queries, keys)?;
        if let Some(Relative::Disentangled { queries: position_queries, keys: position_keys }) = self.relative {
            let content_to_position = matmul(queries, &self.head(position_keys, head)?)?.gather(buckets, 1)?;
            let position_to_content = matmul(&self.head(position_queries, head)?, keys)?.gather(buckets, 0)?;
            dots = (dots + content_to_position + position_to_content)?;
        }

        let mut scores = (dots / f64::from(self.config.query_pre_attn_scalar).sqrt())?;
        if let Some(Relative::Bias(bias)) = self.relative {
            let own = bias.narrow(1, head, 1)?.contiguous()?.index_select(&buckets.flatten_all()?, 0)?;
            scores = (scores + own.reshape(buckets.shape())?)?;
        }
        if let Some(cap) = self.config.attn_softcap.map(f64::from) {
            scores = ((scores / cap)?.tanh()? * cap)?;
        }
        Ok(scores)
    }

    /// For each token that a segment attends to, the row of the pass that has its key.
    fn context_rows(&self, segment: &Segment) -> Result<Tensor> {
        let pass = self.rows.pass();
        let places = segment.table..segment.table + segment.context;
        if !self.config.has_kv_cache() {
            return Tensor::from_iter(places.map(|row| row as u32), &Device::Cpu);
        }

        let row_of = |page| pass.pages.iter().position(|written| written == page).expect("the pass wrote it") as u32;
        Tensor::from_iter(pass.table[places].iter().map(row_of), &Device::Cpu)
    }

    /// How far each key is after each query of the segment.
    fn distances(&self, segment: &Segment) -> Vec<i64> {
        let queries = segment.rows().map(|row| self.rows.position(row) as i64);
        queries.flat_map(|query| (0..segment.context as i64).map(move |key| key - query)).collect()
    }

    /// Zero where a query sees a key, and minus infinity elsewhere.
    fn mask(&self, distances: &[i64], segment: &Segment) -> Result<Tensor> {
        let sees_later_keys = self.config.attention == super::Attention::Bidirectional;
        let entry = |&distance: &i64| {
            let is_in_window = self.window.is_none_or(|window| distance.unsigned_abs() < window as u64);
            if is_in_window && (distance <= 0 || sees_later_keys) { 0.0 } else { f32::NEG_INFINITY }
        };
        Tensor::from_iter(distances.iter().map(entry), &Device::Cpu)?.reshape((segment.len, segment.context))
    }

    /// The row of the relative terms for each query and key.
    fn buckets(&self, distances: &[i64], segment: &Segment) -> Result<Tensor> {
        let bucket =
            |&distance: &i64| self.config.relative_positions.map_or(0, |positions| positions.row(distance) as u32);
        Tensor::from_iter(distances.iter().map(bucket), &Device::Cpu)?.reshape((segment.len, segment.context))
    }
}

/// For each row, the states of the `kernel_size` tokens around it in its sequence, side by side.
pub fn neighbours(states: &Tensor, pass: &Pass, kernel_size: usize) -> Result<Tensor> {
    let mut sequences = Vec::new();
    for segment in &pass.segments {
        let padded = states.narrow(0, segment.row, segment.len)?.pad_with_zeros(0, kernel_size / 2, kernel_size / 2)?;
        let taps = (0..kernel_size).map(|tap| padded.narrow(0, tap, segment.len)).collect::<Result<Vec<_>>>()?;
        sequences.push(Tensor::cat(&taps, 1)?);
    }
    Tensor::cat(&sequences, 0)
}

/// One vector from the states of one sequence's tokens.
pub fn pool(states: &Tensor, pooling: Pooling) -> Result<Tensor> {
    match pooling {
        Pooling::First => states.get(0),
        Pooling::Last => states.get(states.dim(0)? - 1),
        Pooling::Mean => states.mean(0),
        Pooling::Max => states.max(0),
    }
}

/// A column with each row's log-probability of the next row's token. The last row takes its own.
pub fn log_probabilities(logits: &Tensor, pass: &Pass) -> Result<Tensor> {
    let next_tokens = pass.tokens.iter().skip(1).chain(pass.tokens.last()).copied();
    let next_tokens = Tensor::from_iter(next_tokens, &Device::Cpu)?.unsqueeze(1)?;
    candle_nn::ops::log_softmax(logits, 1)?.gather(&next_tokens, 1)
}
