//! What the engine asks of a network that is on a device.

use anyhow::Result;

use crate::batch::{Output, Pass};
use crate::ops::ModelConfig;

pub trait Forward: Send {
    /// Starts a pass. On a GPU it returns before the work is done.
    fn launch(&mut self, pass: &Pass) -> Result<()>;

    /// Waits for the pass, and returns a row for each sequence that ends in it, in the pass's order. Rows may differ
    /// in length. Logits come before any final soft cap. The row of one of the pass's choices is the id of a token.
    fn wait(&mut self) -> Result<Vec<Vec<f32>>>;

    /// The values of its [`Probe`](super::Probe) for each token of the pass that was waited for, one after another.
    fn probe_values(&self) -> &[f32] {
        &[]
    }
}

/// Cuts a pass's results into a row for each sequence.
pub(super) struct Results {
    output: Output,
    /// The values for a sequence, or for each of its tokens.
    width: usize,
    /// That of the logits. It is empty for other results.
    bias: Vec<f32>,
    /// The tokens of each sequence that ends in the pass.
    lengths: Vec<usize>,
    /// The sequences whose next tokens come before all other values.
    choices: Vec<u32>,
}

impl Results {
    pub fn new(config: &ModelConfig, bias: Vec<f32>) -> Self {
        let width = match config.output {
            Output::NextTokenLogits | Output::PooledLogits | Output::TokenLogits => bias.len(),
            Output::Embedding => config.hidden_size,
            Output::LogProbabilities => 1,
        };
        Self { output: config.output, width, bias, lengths: Vec::new(), choices: Vec::new() }
    }

    pub fn expect(&mut self, pass: &Pass) {
        self.lengths.clear();
        self.lengths.extend(pass.outputs.iter().map(|output| output.context));
        self.choices.clone_from(&pass.choices);
    }

    pub fn cut(&self, mut values: Vec<f32>) -> Vec<Vec<f32>> {
        let tokens: Vec<f32> = values.drain(..self.choices.len()).collect();
        for (value, bias) in values.iter_mut().zip(self.bias.iter().cycle()) {
            *value += bias;
        }

        let mut rows = Vec::new();
        let mut start = 0;
        for &tokens in &self.lengths {
            let (computed, wanted) = match self.output {
                Output::NextTokenLogits | Output::PooledLogits | Output::Embedding => (1, 1),
                Output::TokenLogits => (tokens, tokens),
                // No token follows a sequence's last.
                Output::LogProbabilities => (tokens, tokens - 1),
            };
            rows.push(values[start..][..wanted * self.width].to_vec());
            start += computed * self.width;
        }

        for (&sequence, token) in self.choices.iter().zip(tokens) {
            rows[sequence as usize] = vec![token];
        }
        rows
    }
}
