//! What a job says about the tokens that it wants written after its prompts.

use std::sync::Arc;

/// Whether the tokens that have been written are all that is wanted. It runs between two passes, so it must be quick.
pub type IsComplete = Arc<dyn Fn(&[u32]) -> bool + Send + Sync>;

/// Each token is the likeliest after those before it.
#[derive(Clone)]
pub struct Generation {
    /// The most tokens to write. It is at least 1.
    pub budget: usize,
    pub is_complete: IsComplete,
}

impl Generation {
    pub fn ends_with(&self, written: &[u32]) -> bool {
        written.len() >= self.budget || (self.is_complete)(written)
    }
}

impl std::fmt::Debug for Generation {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "up to {} tokens", self.budget)
    }
}
