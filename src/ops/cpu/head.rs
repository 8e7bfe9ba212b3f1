//! The steps after the last layer, which turn states into a pass's results.

use std::f32::consts::{LN_2, LOG2_E};

use super::linear::{Matrix, Target};
use super::memory::Disjoint;
use super::{CpuOps, apply_norm, vector};
use crate::batch::{Pass, Pooling};
use crate::ops::{Head, ModelConfig, Sublayer, id_and_type};

/// The tokens of the vocabulary whose logits are held at a time.
const VOCABULARY_SLICE: usize = 1536;

/// The logits that a workspace of `rows` holds.
pub fn slice_values(config: &ModelConfig, rows: usize) -> usize {
    config.vocabulary_rows(rows) * VOCABULARY_SLICE
}

/// A row's softmax over the slices so far, in units of log2.
#[derive(Clone, Copy)]
struct Softmax {
    max: f32,
    /// The sum of the weights, relative to `max`.
    total: f32,
    /// The logit of the token that follows, once its slice has come.
    wanted: f32,
}

impl CpuOps {
    /// Moves one pooled row for each sequence to the start of `residual`.
    pub(super) fn pool_residual(&mut self, pass: &Pass, pooling: Pooling) {
        let hidden_size = self.config.hidden_size;
        let mut pooled = vec![0.0; hidden_size];

        for (output, segment) in pass.segments.iter().enumerate() {
            let states = &self.residual[segment.row * hidden_size..][..segment.len * hidden_size];
            let (first, others) = states.split_at(hidden_size);
            pooled.copy_from_slice(first);

            match pooling {
                Pooling::First => {}
                Pooling::Last => pooled.copy_from_slice(&states[others.len()..]),
                Pooling::Max => {
                    for state in others.chunks(hidden_size) {
                        vector::raise(state, &mut pooled);
                    }
                }
                Pooling::Mean => {
                    for state in others.chunks(hidden_size) {
                        vector::add(state, &mut pooled);
                    }
                    vector::scale(&mut pooled, 1.0 / segment.len as f32);
                }
            }

            // No later sequence starts before this row.
            self.residual[output * hidden_size..][..hidden_size].copy_from_slice(&pooled);
        }
    }

    pub(super) fn logits(&mut self, rows: usize, head: &Head<Vec<f32>>) -> Vec<f32> {
        let config = &self.config;
        let hidden_size = config.hidden_size;
        let states = Disjoint::new(if head.activation.is_some() { &mut self.branch } else { &mut self.residual });

        let mut logits = vec![0.0; rows * head.labels];
        let out = Disjoint::new(&mut logits);
        self.workers.for_each_row(rows, |row, scratch| {
            // SAFETY: each row is visited once.
            let mut state = unsafe { states.part(row * hidden_size, hidden_size) };
            if let Some(activation) = head.activation {
                vector::activate(state, activation);
            }
            if let Some(norm) = &head.norm {
                apply_norm(config, norm, state, &mut scratch.normed);
                state = &mut scratch.normed;
            }

            // SAFETY: each row is visited once.
            let out = unsafe { out.part(row * head.labels, head.labels) };
            for (logit, label) in out.iter_mut().zip(head.weights.chunks(hidden_size)) {
                *logit = vector::dot(label, state);
            }
        });
        logits
    }

    /// Of equal logits, the first wins.
    pub(super) fn likeliest_tokens(&mut self, pass: &Pass, vocabulary: &Matrix) -> Vec<f32> {
        let hidden_size = self.config.hidden_size;
        let rows = pass.choices.len();
        let normed = self.normed.writer(self.plan.matmul(Sublayer::Head).kernel, hidden_size);
        for (row, &output) in pass.choices.iter().enumerate() {
            // SAFETY: no other thread has the tiles.
            unsafe { normed.store(row, 0, &self.residual[output as usize * hidden_size..][..hidden_size]) };
        }

        let vocab_size = vocabulary.panels.outputs;
        let mut highest = vec![f32::NEG_INFINITY; rows];
        let mut tokens = vec![f32::NAN; rows];

        for first in (0..vocab_size).step_by(VOCABULARY_SLICE) {
            let slice = first..vocab_size.min(first + VOCABULARY_SLICE);
            let target = Target { values: &mut self.logit_slice, stride: VOCABULARY_SLICE, first_column: first };
            vocabulary.apply(&mut self.workers, &self.normed, rows, slice.clone(), target);

            for row in 0..rows {
                let logits = &self.logit_slice[row * VOCABULARY_SLICE..][..slice.len()];
                let peak = vector::finite_peak(logits);

                // Nothing is higher than a NaN, so that stays.
                if peak > highest[row] || peak.is_nan() {
                    let place = logits.iter().position(|&logit| logit == peak);
                    highest[row] = peak;
                    tokens[row] = place.map_or(f32::NAN, |place| (first + place) as f32);
                }
            }
        }
        tokens
    }

    pub(super) fn next_token_log_probabilities(&mut self, pass: &Pass, vocabulary: &Matrix) -> Vec<f32> {
        let rows = pass.tokens.len();
        let vocab_size = vocabulary.panels.outputs;
        let mut softmaxes = vec![Softmax { max: f32::MIN, total: 0.0, wanted: f32::NAN }; rows];

        for first in (0..vocab_size).step_by(VOCABULARY_SLICE) {
            let slice = first..vocab_size.min(first + VOCABULARY_SLICE);
            let target = Target { values: &mut self.logit_slice, stride: VOCABULARY_SLICE, first_column: first };
            vocabulary.apply(&mut self.workers, &self.normed, rows, slice.clone(), target);

            let logits = Disjoint::new(&mut self.logit_slice);
            let softmaxes = Disjoint::new(&mut softmaxes);
            self.workers.for_each_row(rows, |row, _| {
                // SAFETY: each row is visited once.
                let logits = unsafe { logits.part(row * VOCABULARY_SLICE, slice.len()) };
                // SAFETY: each row is visited once.
                let softmax = unsafe { &mut softmaxes.part(row, 1)[0] };
                vector::scale(logits, LOG2_E);

                let (next_token, _) = id_and_type(pass.tokens[(row + 1).min(rows - 1)]);
                if slice.contains(&next_token) {
                    softmax.wanted = logits[next_token - first];
                }

                let earlier_max = softmax.max;
                let added = vector::softmax_step(logits, &mut softmax.max);
                softmax.total = softmax.total * (earlier_max - softmax.max).exp2() + added;
            });
        }

        softmaxes.iter().map(|Softmax { max, total, wanted }| (wanted - max) * LN_2 - total.ln()).collect()
    }
}
