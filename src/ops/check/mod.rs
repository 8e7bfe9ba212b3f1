//! The check at start: one layer of made-up weights, step by step, in the model's own workspace and pool.
//!
//! Each step's inputs are read back from the device, so the FP32 reference sees the same rounded values.

mod experts;
mod layer;
mod steps;
#[cfg(test)]
pub mod tests;

use anyhow::{Result, ensure};
use candle_core::Tensor;

use super::{Attention, Capacity, ModelConfig, Ops};
use crate::batch::{Pass, SECOND};

/// The rows and pages that the check needs, besides the rows of one long sequence where there is no cache.
pub const TOKENS: usize = 128;
/// The largest error that is usually allowed, as a share of the output's largest value.
pub const TOLERANCE: f32 = 0.02;

/// The longest whole sequence. It is past ModernBERT's local window, and reaches the last bucket of DeBERTa and of T5.
const LONG_SEQUENCE: usize = 512;

/// Each step's largest error, as a share of its output's largest value.
#[derive(Debug, Default)]
pub struct Report(pub Vec<(&'static str, f32)>);

impl Report {
    /// Records a step's error, and fails if it is too large.
    fn compare(&mut self, step: &'static str, found: &Tensor, expected: &Tensor) -> Result<()> {
        self.compare_within(step, found, expected, expected, TOLERANCE)
    }

    /// The error may be `tolerance` times the largest value of `scale`.
    fn compare_within(
        &mut self,
        step: &'static str,
        found: &Tensor,
        expected: &Tensor,
        scale: &Tensor,
        tolerance: f32,
    ) -> Result<()> {
        let error = largest_magnitude(&(found - expected)?)? / largest_magnitude(scale)?;
        ensure!(
            error <= tolerance,
            "the kernel check failed: {step} is off by {:.1}% of its largest value, and {:.0}% is allowed. Scores \
             from this device would be wrong: try another device or driver, and report the output of `shieldserve doctor`",
            error * 100.0,
            tolerance * 100.0
        );

        match self.0.iter_mut().find(|(name, _)| *name == step) {
            Some((_, worst)) => *worst = worst.max(error),
            None => self.0.push((step, error)),
        }
        Ok(())
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let steps: Vec<String> = self.0.iter().map(|(step, error)| format!("{step} {:.2}%", error * 100.0)).collect();
        out.write_str(&steps.join(", "))
    }
}

fn largest_magnitude(tensor: &Tensor) -> Result<f32> {
    let magnitudes = tensor.abs()?.flatten_all()?.to_vec1::<f32>()?;

    // The bits of a NaN are above those of every number, so none is overlooked.
    let largest_bits = magnitudes.into_iter().map(f32::to_bits).max();
    Ok(f32::from_bits(largest_bits.unwrap_or(0)))
}

/// Runs the check. It overwrites pages, so it comes before the first request.
pub fn run<O: Ops>(ops: &mut O, config: &ModelConfig, capacity: &Capacity) -> Result<Report> {
    let vocab_size = layer::vocab_size(config);
    let pass = if config.has_kv_cache() {
        paged_pass(capacity, vocab_size)
    } else {
        with_token_types(whole_pass(capacity.context, vocab_size), config)
    };
    O::enter(&ops.context(), || steps::run(ops, config, capacity, &pass))
}

/// Three prompts of ragged lengths that fork from one another, on the last pages of the pool. Two want a token.
fn paged_pass(capacity: &Capacity, vocab_size: usize) -> Pass {
    /// For each prompt, the tokens that it shares with the one before, and its new ones.
    const PROMPTS: [(usize, usize); 3] = [(0, 71), (33, 1), (17, 37)];

    let mut free_pages = (0..capacity.pages as u32).rev();
    let mut pass = Pass::default();
    let mut path = Vec::new();

    for (shared, new) in PROMPTS {
        path.truncate(shared.min(capacity.context - 1));
        let new = new.min(capacity.context - path.len());
        path.extend(free_pages.by_ref().take(new));

        let tokens: Vec<u32> = (0..new).map(|index| ((index * 7 + shared) % vocab_size) as u32).collect();
        pass.push(&tokens, &path, true);
        if shared > 0 {
            pass.choose_after_last();
        }
    }
    pass
}

/// Whole sequences of ragged lengths, of which one is long, with tokens below `vocab_size`.
pub fn whole_pass(context: usize, vocab_size: usize) -> Pass {
    let mut pass = Pass::default();
    for len in [37, LONG_SEQUENCE, 1, 71] {
        let tokens: Vec<u32> = (0..len.min(context)).map(|index| ((index * index + len) % vocab_size) as u32).collect();
        pass.push_whole(&tokens);
    }
    pass
}

/// Makes every third token one of a pair's second text, for a model that may have token types.
fn with_token_types(mut pass: Pass, config: &ModelConfig) -> Pass {
    if config.rope.is_none() && config.attention == Attention::Bidirectional {
        for token in pass.tokens.iter_mut().step_by(3) {
            *token |= SECOND;
        }
    }
    pass
}
