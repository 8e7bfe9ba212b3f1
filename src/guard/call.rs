//! What the queries of one request share: a tenant, a start for their deadline, and the count of their tokens.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Memory;
use super::prompt::windows::MAX_DISTINCT_TOKENS;
use crate::error::{Result, at_most};

pub struct Call {
    /// Whose cache and whose share of the queue the work uses.
    pub tenant: Arc<str>,
    pub started: Instant,
    /// The verdicts that need not be reached again.
    pub memory: Option<Arc<Memory>>,
    /// The tokens of this stage, on all models.
    stage_tokens: AtomicUsize,
    /// All stages share this, since they may run side by side and meet in one queue.
    by_model: Arc<Mutex<HashMap<Arc<str>, Tokens>>>,
}

/// A request's tokens on one model.
#[derive(Clone, Copy, Default)]
pub(super) struct Tokens {
    /// All that it has asked the model for.
    pub spent: usize,
    /// Those that are admitted and not yet answered.
    pub queued: usize,
}

impl Call {
    pub fn new(tenant: Arc<str>) -> Self {
        Self {
            tenant,
            started: Instant::now(),
            memory: None,
            stage_tokens: AtomicUsize::new(0),
            by_model: Arc::default(),
        }
    }

    pub fn remembering(self, memory: Arc<Memory>) -> Self {
        Self { memory: Some(memory), ..self }
    }

    /// For work that follows on the results of this. It has the same deadline, and a bound of its own.
    pub fn next_stage(&self) -> Self {
        let Self { tenant, started, memory, by_model, .. } = self;
        Self { started: *started, memory: memory.clone(), by_model: by_model.clone(), ..Self::new(tenant.clone()) }
    }

    /// Counts tokens that a model is to compute. It fails once the stage has too many.
    pub(super) fn spend(&self, model: &Arc<str>, tokens: usize) -> Result<()> {
        self.by_model.lock().entry(model.clone()).or_default().spent += tokens;

        let earlier = self.stage_tokens.fetch_add(tokens, Ordering::Relaxed);
        at_most(MAX_DISTINCT_TOKENS, earlier + tokens, "distinct tokens")
    }

    pub(super) fn tokens_on(&self, model: &str) -> Tokens {
        self.by_model.lock().get(model).copied().unwrap_or_default()
    }

    /// Counts tokens as queued, until the result is dropped.
    pub(super) fn queue<'a>(&'a self, model: &'a Arc<str>, tokens: usize) -> Queued<'a> {
        self.by_model.lock().entry(model.clone()).or_default().queued += tokens;
        Queued { call: self, model, tokens }
    }
}

pub(super) struct Queued<'a> {
    call: &'a Call,
    model: &'a Arc<str>,
    tokens: usize,
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.call.by_model.lock().entry(self.model.clone()).or_default().queued -= self.tokens;
    }
}
