//! Decides which tokens each forward pass computes. It deals in integers only and never waits.

mod batcher;
mod cache;
mod paged;
mod pass;

use std::sync::Arc;

pub use batcher::Batcher;
pub use paged::Scheduler;
pub use pass::{MAX_OUTPUTS, MAX_TABLE, Pass, Segment};

pub type JobId = u64;

/// The tokens of `prompts`, counting a shared start once. A last token is never shared.
pub fn distinct_tokens(prompts: &[Vec<u32>]) -> usize {
    let mut stems: Vec<&[u32]> = prompts.iter().map(|prompt| &prompt[..prompt.len().saturating_sub(1)]).collect();
    stems.sort_unstable();
    let common = |pair: &[&[u32]]| pair[0].iter().zip(pair[1]).take_while(|(a, b)| a == b).count();
    prompts.iter().map(Vec::len).sum::<usize>() - stems.windows(2).map(common).sum::<usize>()
}

/// The prompts of one request.
#[derive(Clone, Debug)]
pub struct Prompts {
    ids: Vec<Vec<u32>>,
    distinct: usize,
    continues: bool,
}

impl Prompts {
    /// There must be a prompt, and none may be empty.
    pub fn new(ids: Vec<Vec<u32>>) -> Self {
        Self::counted(distinct_tokens(&ids), ids)
    }

    fn counted(distinct: usize, ids: Vec<Vec<u32>>) -> Self {
        assert!(!ids.is_empty() && ids.iter().all(|prompt| !prompt.is_empty()), "a job needs tokens");
        Self { distinct, ids, continues: false }
    }

    /// An encoder's sequences, which share nothing.
    pub fn apart(ids: Vec<Vec<u32>>) -> Self {
        Self::counted(ids.iter().map(Vec::len).sum(), ids)
    }

    /// A prompt that has just been run, with some more tokens. It goes ahead of its tenant's other jobs, since its pages
    /// would be evicted while it waited behind them.
    pub fn continuation(ids: Vec<u32>) -> Self {
        Self { continues: true, ..Self::new(vec![ids]) }
    }

    pub fn ids(&self) -> &[Vec<u32>] {
        &self.ids
    }

    /// The tokens that a cold cache has to compute.
    pub fn distinct(&self) -> usize {
        self.distinct
    }

    pub fn total(&self) -> usize {
        self.ids.iter().map(Vec::len).sum()
    }
}

/// What became of a job.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// The label logits of each prompt, and the number of tokens computed for them.
    Scored { logits: Vec<Vec<f32>>, computed: usize },
    /// A logit was not finite, even when the job ran alone on an empty cache.
    NotFinite,
}

/// Call [`start`](Self::start), optionally [`prepare`](Self::prepare), then [`finish`](Self::finish), and repeat.
/// `T` tells the caller whose job has ended.
pub trait Schedule<T> {
    /// The distinct tokens of all jobs.
    fn backlog(&self) -> usize;
    fn pages_in_use(&self) -> usize {
        0
    }
    fn submit(&mut self, tenant: &Arc<str>, prompts: Prompts, owner: T) -> JobId;
    fn cancel(&mut self, id: JobId);
    /// Drops every job, for a device that will run no further pass.
    fn abort(&mut self);
    /// The next pass, if there is work. `included` gets the owners of its jobs.
    fn start(&mut self, included: &mut dyn FnMut(&mut T)) -> Option<Arc<Pass>>;
    /// May plan the following pass while this one runs.
    fn prepare(&mut self) {}
    /// Takes the running pass's logits, `labels` to an output, and returns the jobs that have ended.
    fn finish(&mut self, logits: &[f32], labels: usize) -> Vec<(T, Outcome)>;
}
