//! One text's use of a model. All its jobs go to one replica, whose cache holds its prompt.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use metrics::counter;

use super::model::Replica;
use super::scheduler::Outcome;
use super::{Model, Ticket};
use crate::batch::{Generation, Job};
use crate::error::{Code, Error, Result};
use crate::monitor::names;

pub struct Session<'a> {
    model: &'a Model,
    replica: &'a Replica,
    tenant: &'a Arc<str>,
    computed_tokens: AtomicUsize,
    /// The distinct tokens of its largest job so far.
    needed_tokens: AtomicUsize,
    ticket: Ticket,
}

impl<'a> Session<'a> {
    pub fn open(model: &'a Model, tenant: &'a Arc<str>, ticket: Ticket) -> Result<Self> {
        Ok(Self {
            model,
            replica: model.least_loaded()?,
            tenant,
            computed_tokens: AtomicUsize::new(0),
            needed_tokens: AtomicUsize::new(0),
            ticket,
        })
    }

    /// A row of numbers for each of the job's sequences. Dropping the future cancels the work.
    pub async fn run(&self, job: Job) -> Result<Vec<Vec<f64>>> {
        let rows = self.rows_of(job).await?;
        Ok(rows.iter().map(|row| row.iter().map(|&logit| self.softcap(logit)).collect()).collect())
    }

    /// What the network's probe gives for each of the first `len` tokens of a prompt, one token after another.
    pub async fn probe(&self, prompt: &[u32], len: usize) -> Result<Vec<f32>> {
        Ok(self.rows_of(Job::probe(prompt, len)).await?.remove(0))
    }

    /// The tokens that follow a prompt. They and the prompt stay cached, as far as there is room.
    pub async fn generate(&self, prompt: Vec<u32>, generation: Generation) -> Result<Vec<u32>> {
        match self.outcome_of(Job::generating(prompt, generation)).await? {
            Outcome::Generated { tokens, computed } => {
                self.computed_tokens.fetch_add(computed, Ordering::Relaxed);
                counter!(names::GENERATED_TOKENS, "model" => self.model.id.clone()).increment(tokens.len() as u64);
                Ok(tokens)
            }
            _ => Err(self.not_finite()),
        }
    }

    async fn rows_of(&self, job: Job) -> Result<Vec<Vec<f32>>> {
        match self.outcome_of(job).await? {
            Outcome::Scored { logits, computed } => {
                self.computed_tokens.fetch_add(computed, Ordering::Relaxed);
                Ok(logits)
            }
            _ => Err(self.not_finite()),
        }
    }

    async fn outcome_of(&self, job: Job) -> Result<Outcome> {
        let Self { model, replica, tenant, .. } = self;
        if job.output() != model.summary.output {
            let message = format!("{} does not give {:?}, so the text was not judged", model.id, job.output());
            return Err(Code::InferenceFailed.error(message));
        }

        let budget = job.generation().map_or(0, |generation| generation.budget);
        self.needed_tokens.fetch_max(job.distinct_tokens() - budget, Ordering::Relaxed);

        let submission = replica.runner.submit(replica.index, tenant, job).ok_or_else(|| model.lost())?;
        submission.outcome().await.ok_or_else(|| model.lost())
    }

    fn not_finite(&self) -> Error {
        let id = &self.model.id;
        let message = format!("{id} gave a score that is not finite, so the text was not judged; check the checkpoint");
        Code::InferenceFailed.error(message).our_fault()
    }

    fn softcap(&self, logit: f32) -> f64 {
        let logit = f64::from(logit);
        match self.model.summary.final_softcap.map(f64::from) {
            Some(cap) => cap * (logit / cap).tanh(),
            None => logit,
        }
    }

    /// The size of its replica's KV pool.
    pub fn pages(&self) -> usize {
        self.replica.pages
    }

    /// Ends the session, and returns the tokens that went through the model.
    pub fn close(self) -> usize {
        let computed = self.computed_tokens.into_inner();
        let needed = self.ticket.tokens().min(self.needed_tokens.into_inner());
        let cached = needed.saturating_sub(computed);
        counter!(names::CACHED_TOKENS, "model" => self.model.id.clone()).increment(cached as u64);
        computed
    }
}
