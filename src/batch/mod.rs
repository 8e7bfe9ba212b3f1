//! The work that a guard hands to the engine, and that the engine hands to a network. It is token ids and nothing else.
//!
//! A guard describes a [`Job`]: some sequences, and the [`Output`] that it wants for each. The engine packs the tokens of
//! many jobs into a [`Pass`], and gets back a row of numbers for each sequence that ends in it. A job with a
//! [`Generation`] gets tokens instead, one from each pass.

mod generation;
mod pass;

pub use generation::{Generation, IsComplete};
pub use pass::{MAX_CHOICES, MAX_OUTPUTS, MAX_TABLE, Pass, Segment};

/// The numbers that a network gives back for a sequence.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Output {
    /// The logits of chosen tokens, after the sequence's last token.
    NextTokenLogits,
    /// The logits of a classifier's labels, for the sequence as a whole.
    PooledLogits,
    /// The logits of a classifier's labels for each token, one token after another.
    TokenLogits,
    /// The last hidden states, pooled into one vector and not normalised.
    Embedding,
    /// For each token but the first, the log of its probability after those before it.
    LogProbabilities,
}

/// How the states of a sequence's tokens become one vector.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pooling {
    First,
    Last,
    Mean,
    Max,
}

/// The bit that marks the tokens of the second text of a pair, for a network that has token types.
pub const SECOND: u32 = 1 << 31;

/// The sequences of one request.
#[derive(Clone, Debug)]
pub struct Job {
    output: Output,
    sequences: Vec<Vec<u32>>,
    distinct_tokens: usize,
    is_continuation: bool,
    is_probe: bool,
    generation: Option<Generation>,
}

impl Job {
    /// There must be a sequence, and none may be empty.
    pub fn new(output: Output, sequences: Vec<Vec<u32>>) -> Self {
        assert!(!sequences.is_empty() && sequences.iter().all(|ids| !ids.is_empty()), "a job needs tokens");

        let distinct_tokens = match output {
            Output::NextTokenLogits => distinct_tokens(&sequences),
            // These need the state of every token, so a common start saves nothing.
            _ => sequences.iter().map(Vec::len).sum(),
        };
        Self { output, sequences, distinct_tokens, is_continuation: false, is_probe: false, generation: None }
    }

    /// A prompt that has just been run, with some more tokens.
    pub fn continuation(ids: Vec<u32>) -> Self {
        Self::new(Output::NextTokenLogits, vec![ids]).into_continuation()
    }

    /// For prompts whose start has just been run. It goes ahead of its tenant's other jobs, since those pages would be
    /// evicted while it waited behind them.
    pub fn into_continuation(self) -> Self {
        Self { is_continuation: true, ..self }
    }

    /// Asks for the values that the network's probe gives for the first `len` tokens of `prompt`, which has more. They
    /// come as one row, token after token. Only those tokens are computed, and all of them stay cached.
    pub fn probe(prompt: &[u32], len: usize) -> Self {
        // The cache never keeps a sequence's last token, so the sequence has one more.
        let job = Self::new(Output::NextTokenLogits, vec![prompt[..=len].to_vec()]);
        Self { is_probe: true, distinct_tokens: len, ..job }
    }

    /// Asks for the tokens that follow a prompt. The job counts as large as it can become.
    pub fn generating(prompt: Vec<u32>, generation: Generation) -> Self {
        let job = Self::new(Output::NextTokenLogits, vec![prompt]).with_room_for(generation.budget);
        Self { generation: Some(generation), ..job }
    }

    /// Counts so many more tokens, which are to be written after its prompts.
    pub fn with_room_for(self, tokens: usize) -> Self {
        Self { distinct_tokens: self.distinct_tokens + tokens, ..self }
    }

    pub fn generation(&self) -> Option<&Generation> {
        self.generation.as_ref()
    }

    /// Adds a token that was written to the prompt of a job that generates.
    pub fn push(&mut self, token: u32) {
        self.sequences[0].push(token);
    }

    pub fn is_probe(&self) -> bool {
        self.is_probe
    }

    pub fn output(&self) -> Output {
        self.output
    }

    pub fn sequences(&self) -> &[Vec<u32>] {
        &self.sequences
    }

    pub fn is_continuation(&self) -> bool {
        self.is_continuation
    }

    /// The tokens that a cold cache has to compute.
    pub fn distinct_tokens(&self) -> usize {
        self.distinct_tokens
    }

    pub fn total_tokens(&self) -> usize {
        self.sequences.iter().map(Vec::len).sum()
    }
}

/// How many tokens two sequences start with alike.
pub fn common_prefix_len(a: &[u32], b: &[u32]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The tokens of `prompts`, counting a shared start once. A last token is never shared.
pub fn distinct_tokens(prompts: &[Vec<u32>]) -> usize {
    let mut stems: Vec<&[u32]> = prompts.iter().map(|prompt| &prompt[..prompt.len().saturating_sub(1)]).collect();
    stems.sort_unstable();

    let total: usize = prompts.iter().map(Vec::len).sum();
    let shared: usize = stems.windows(2).map(|pair| common_prefix_len(pair[0], pair[1])).sum();
    total - shared
}
