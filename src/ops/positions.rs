//! The ways in which attention is told where tokens are: RoPE, and terms for the distance between two tokens.

use std::f32::consts::TAU;

use anyhow::{Result, ensure};

/// How RoPE is stretched over a longer context than the model was first trained on.
#[derive(Clone, Copy, Debug)]
pub enum RopeScaling {
    /// Every wave is slowed by this factor.
    Linear(f32),
    Llama3(Llama3Scaling),
    Yarn(YarnScaling),
}

/// Waves that turn less than `beta_slow` times in the original context are slowed by `factor`, and those that turn more
/// than `beta_fast` times not at all. The sines and cosines are made larger too, which sharpens attention.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
pub struct YarnScaling {
    factor: f32,
    original_max_position_embeddings: f32,
    beta_fast: Option<f32>,
    beta_slow: Option<f32>,
    /// Whether the blend starts and ends on whole pairs.
    truncate: Option<bool>,
    attention_factor: Option<f32>,
}

impl YarnScaling {
    fn apply(self, frequency: f32, pair: usize, rope: &Rope) -> f32 {
        let pair_that_turns = |times: f32| {
            let wavelength = self.original_max_position_embeddings / times;
            rope.head_dim as f32 * (wavelength / TAU).ln() / (2.0 * rope.theta.ln())
        };
        let mut first = pair_that_turns(self.beta_fast.unwrap_or(32.0)).max(0.0);
        let mut last = pair_that_turns(self.beta_slow.unwrap_or(1.0)).min(rope.head_dim as f32 - 1.0);
        if self.truncate != Some(false) {
            (first, last) = (first.floor(), last.ceil());
        }

        let blend_width = if first == last { 0.001 } else { last - first };
        let scaled_share = ((pair as f32 - first) / blend_width).clamp(0.0, 1.0);
        scaled_share * frequency / self.factor + (1.0 - scaled_share) * frequency
    }

    fn amplitude(self) -> f32 {
        self.attention_factor.unwrap_or(1.0 + 0.1 * self.factor.max(1.0).ln())
    }
}

/// Waves that are longer than the original context are slowed by `factor`, and short ones not at all.
#[derive(Clone, Copy, Debug, serde::Deserialize)]
pub struct Llama3Scaling {
    factor: f32,
    low_freq_factor: f32,
    high_freq_factor: f32,
    original_max_position_embeddings: f32,
}

impl Llama3Scaling {
    fn apply(self, frequency: f32) -> f32 {
        let wavelength = TAU / frequency;
        let turns_in_context = self.original_max_position_embeddings / wavelength;

        // Between the two limits, the scaled and the unscaled frequency are blended.
        let blend = (turns_in_context - self.low_freq_factor) / (self.high_freq_factor - self.low_freq_factor);
        let unscaled_share = blend.clamp(0.0, 1.0);
        (1.0 - unscaled_share) * frequency / self.factor + unscaled_share * frequency
    }
}

/// Rotary position embeddings.
#[derive(Clone, Copy, Debug)]
pub struct Rope {
    pub theta: f32,
    /// The base of the layers that have a sliding window, if they have a table of their own. That one is not scaled.
    pub local_theta: Option<f32>,
    pub scaling: Option<RopeScaling>,
    /// The size of a head in the checkpoint, without any padding.
    pub head_dim: usize,
}

impl Rope {
    pub(super) fn validate(&self) -> Result<()> {
        let (factor, blend_width) = match self.scaling {
            Some(RopeScaling::Linear(factor)) => (Some(factor), None),
            Some(RopeScaling::Yarn(own)) => (Some(own.factor), None),
            Some(RopeScaling::Llama3(own)) => (Some(own.factor), Some(own.high_freq_factor - own.low_freq_factor)),
            None => (None, None),
        };
        let constants = [
            ("rope_theta", Some(self.theta)),
            ("the local rope_theta", self.local_theta),
            ("the RoPE factor", factor),
            ("high_freq_factor less low_freq_factor", blend_width),
        ];
        for (key, value) in constants {
            ensure!(value.is_none_or(|value| value > 0.0), "{key} must be positive");
        }

        ensure!(self.head_dim.is_multiple_of(2), "RoPE needs heads of an even size, and they have {}", self.head_dim);
        Ok(())
    }

    /// The frequency of each of a head's `pairs`. They are rounded to FP32 at the same steps as in Transformers.
    pub fn frequencies(&self, pairs: usize, is_local: bool) -> Vec<f32> {
        let (theta, scaling) = match self.local_theta {
            Some(local_theta) if is_local => (local_theta, None),
            _ => (self.theta, self.scaling),
        };
        let frequency = |pair: usize| {
            let unscaled = 1.0 / theta.powf((2 * pair) as f32 / self.head_dim as f32);
            match scaling {
                None => unscaled,
                Some(RopeScaling::Linear(factor)) => unscaled / factor,
                Some(RopeScaling::Llama3(own)) => own.apply(unscaled),
                Some(RopeScaling::Yarn(own)) => own.apply(unscaled, pair, self),
            }
        };
        (0..pairs).map(frequency).collect()
    }

    /// What the sines and the cosines are multiplied by.
    pub(super) fn amplitude(&self, is_local: bool) -> f32 {
        match self.scaling {
            Some(RopeScaling::Yarn(own)) if self.table_of(is_local) == 0 => own.amplitude(),
            _ => 1.0,
        }
    }

    /// How many tables of angles there are.
    pub(super) fn tables(&self) -> usize {
        1 + usize::from(self.local_theta.is_some())
    }

    /// Which of those tables a layer uses.
    pub(super) fn table_of(&self, is_local: bool) -> usize {
        usize::from(is_local && self.local_theta.is_some())
    }

    /// The tables, one after another. Each has a row for each position: `pairs` cosines, and then as many sines.
    pub(super) fn angles(&self, pairs: usize, positions: usize) -> Vec<f32> {
        let mut angles = Vec::with_capacity(self.tables() * positions * 2 * pairs);
        for table in 0..self.tables() {
            let frequencies = self.frequencies(pairs, table > 0);
            let amplitude = self.amplitude(table > 0);
            for position in 0..positions {
                angles.extend(frequencies.iter().map(|frequency| amplitude * (position as f32 * frequency).cos()));
                angles.extend(frequencies.iter().map(|frequency| amplitude * (position as f32 * frequency).sin()));
            }
        }
        angles
    }
}

/// Terms of a score that depend on how far a key is from the query. Their weights have a row for each bucket of
/// distances. Near distances have a bucket each, and far ones share buckets that widen logarithmically.
#[derive(Clone, Copy, Debug)]
pub enum RelativePositions {
    /// T5's: a number for each bucket and head, which is added to the scaled score.
    Bias { buckets: usize, max_distance: usize },
    /// DeBERTa's: each bucket has a query and a key, and adds two dot products to that of the tokens.
    ///
    /// ```text
    /// score[i][j] = query[i] . key[j]            content to content
    ///             + query[i] . bucket's key      content to position
    ///             + bucket's query . key[j]      position to content
    /// ```
    ///
    /// With no `buckets`, every distance up to `max_distance` has its own.
    Disentangled { buckets: Option<usize>, max_distance: usize },
}

impl RelativePositions {
    /// The rows of the weights.
    pub fn rows(self) -> usize {
        match self {
            Self::Bias { buckets, .. } => buckets,
            Self::Disentangled { buckets, max_distance } => 2 * buckets.unwrap_or(max_distance),
        }
    }

    /// The row for a key that is `distance` tokens after the query.
    pub fn row(self, distance: i64) -> usize {
        match self {
            Self::Bias { buckets, max_distance } => t5_bucket(distance, buckets, max_distance),
            Self::Disentangled { buckets, max_distance } => {
                let rows = self.rows() as i64;
                let bucket = deberta_bucket(-distance, buckets, max_distance);
                (bucket + rows / 2).clamp(0, rows - 1) as usize
            }
        }
    }

    /// The row for each distance within `context` tokens, from 1 - `context` up to `context` - 1.
    pub(super) fn row_by_distance(self, context: usize) -> Vec<u32> {
        let farthest = context as i64 - 1;
        (-farthest..=farthest).map(|distance| self.row(distance) as u32).collect()
    }

    /// For each head, T5's `bias` at each of those distances.
    pub(super) fn bias_by_distance(self, bias: &[f32], context: usize) -> Vec<f32> {
        let heads = bias.len() / self.rows();
        let rows = self.row_by_distance(context);
        (0..heads).flat_map(|head| rows.iter().map(move |&row| bias[row as usize * heads + head])).collect()
    }
}

/// The first half of the buckets is for keys up to the query, and the second for those after it. The logarithms are
/// taken in FP32, as in Transformers.
fn t5_bucket(distance: i64, buckets: usize, max_distance: usize) -> usize {
    let buckets_per_side = buckets / 2;
    let exact_buckets = buckets_per_side / 2;
    let first = if distance > 0 { buckets_per_side } else { 0 };

    let distance = distance.unsigned_abs() as usize;
    if distance < exact_buckets {
        return first + distance;
    }

    let log = |distance: usize| (distance as f32 / exact_buckets as f32).ln();
    let shared_bucket = (log(distance) / log(max_distance) * (buckets_per_side - exact_buckets) as f32) as usize;
    first + (exact_buckets + shared_bucket).min(buckets_per_side - 1)
}

/// The signed bucket of a query's position less a key's. The logarithms are taken in FP32, as in Transformers.
fn deberta_bucket(distance: i64, buckets: Option<usize>, max_distance: usize) -> i64 {
    let exact_buckets = buckets.unwrap_or(0) as i64 / 2;
    if exact_buckets == 0 || distance.abs() <= exact_buckets {
        return distance;
    }

    let log = |distance: i64| (distance as f32 / exact_buckets as f32).ln();
    let share_of_range = log(distance.abs()) / log(max_distance as i64 - 1);
    let shared_bucket = (share_of_range * (exact_buckets - 1) as f32).ceil() as i32;
    distance.signum() * (exact_buckets + i64::from(shared_bucket))
}
