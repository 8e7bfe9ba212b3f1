//! Running models: their replicas on devices, and the queue in front of each.

mod admission;
pub mod device;
mod load;
pub mod memory;
mod runner;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use admission::Admission;
pub use admission::Ticket;
pub use load::{Placement, load, place};
use metrics::{counter, gauge};
use runner::Runner;

use crate::error::{Code, Error, Result};
use crate::model::Geometry;
use crate::model::descriptor::Descriptor;
use crate::monitor::names;
use crate::prompt::Prompter;
use crate::prompt::windows::Limits;
use crate::scheduler::{Outcome, Prompts};

/// A model on one device.
pub struct Replica {
    runner: Arc<Runner>,
    lane: usize,
    pages: usize,
    pub hardware: String,
    pub dtype: String,
}

impl Replica {
    pub fn device(&self) -> String {
        self.runner.device.to_string()
    }
}

pub struct Model {
    pub id: Arc<str>,
    pub descriptor: &'static Descriptor,
    pub geometry: Geometry,
    pub prompter: Prompter,
    pub limits: Limits,
    pub replicas: Vec<Replica>,
    admission: Admission,
    /// Rotates the choice among replicas that are equally loaded.
    turn: AtomicUsize,
}

/// What a model made of a request's prompts.
pub struct Scored {
    /// For each prompt, the unsafe label's logit less the safe one's, after the soft cap.
    pub margins: Vec<f64>,
    pub computed: usize,
}

impl Model {
    fn loads(&self) -> impl Iterator<Item = runner::Load> {
        self.replicas.iter().filter_map(|replica| replica.runner.load(replica.lane))
    }

    /// Whether a device is left to run it.
    pub fn is_alive(&self) -> bool {
        self.loads().next().is_some()
    }

    pub fn deadline(&self) -> Duration {
        self.replicas[0].runner.limits.deadline
    }

    fn lost(&self) -> Error {
        Error::unavailable(format!(
            "the device that runs {} has failed, so the text was not judged; send it again",
            self.id
        ))
    }

    /// An error that asks the caller to come back when the present backlog should be gone.
    pub fn busy(&self, message: String) -> Error {
        let (tokens, rate) = self
            .loads()
            .fold((0, 0.0), |sum, load| (sum.0 + load.backlog, sum.1 + load.tokens_per_second.unwrap_or(0.0)));
        let seconds = if rate > 0.0 { tokens as f64 / rate } else { 1.0 };
        // Clients stop retrying when they are asked to wait for over a minute.
        Code::Unavailable.error(message).retry_after(Duration::from_secs_f64(seconds.min(60.0)))
    }

    /// Admits requests of these sizes together.
    pub fn admit(&self, tenant: &Arc<str>, sizes: &[usize]) -> Result<Vec<Ticket>> {
        let limit = self.loads().map(|load| load.queue_limit).fold(0, usize::saturating_add);
        if limit == 0 {
            return Err(self.lost());
        }
        self.admission.admit(tenant, sizes, limit).ok_or_else(|| {
            self.busy(format!(
                "{} is overloaded, with {} tokens queued; try again after Retry-After",
                self.id,
                self.admission.queued()
            ))
        })
    }

    /// Queues the prompts on the least loaded device at once. Dropping the future cancels them.
    pub fn score(
        &self,
        tenant: &Arc<str>,
        prompts: Prompts,
        ticket: Ticket,
    ) -> impl Future<Output = Result<Scored>> + use<'_> {
        let (first, distinct) = (self.turn.fetch_add(1, Ordering::Relaxed) % self.replicas.len(), prompts.distinct());
        let rotated = self.replicas[first..].iter().chain(&self.replicas[..first]);
        let least = rotated
            .filter_map(|replica| Some((replica.runner.backlog()?, replica)))
            .min_by_key(|(backlog, _)| *backlog);
        let submission = least.and_then(|(_, replica)| replica.runner.submit(replica.lane, tenant, prompts));
        async move {
            let _ticket = ticket;
            match submission.ok_or_else(|| self.lost())?.outcome().await.ok_or_else(|| self.lost())? {
                Outcome::Scored { logits, computed } => {
                    counter!(names::CACHED_TOKENS, "model" => self.id.clone())
                        .increment(distinct.saturating_sub(computed) as u64);
                    let cap = |logit: f32| {
                        self.geometry
                            .final_cap
                            .map(f64::from)
                            .map_or(logit.into(), |cap| cap * (f64::from(logit) / cap).tanh())
                    };
                    Ok(Scored { margins: logits.iter().map(|pair| cap(pair[0]) - cap(pair[1])).collect(), computed })
                }
                Outcome::NotFinite => Err(Code::InferenceFailed.error(format!(
                    "{} gave a score that is not finite, so the text was not judged; check the checkpoint",
                    self.id
                ))),
            }
        }
    }

    /// Brings the gauges up to date, for a scrape.
    pub fn publish(&self) {
        gauge!(names::QUEUED_TOKENS, "model" => self.id.clone()).set(self.admission.queued() as f64);
        counter!(names::CACHED_TOKENS, "model" => self.id.clone()).increment(0);
        for replica in &self.replicas {
            let (labels, load) =
                ([("model", self.id.to_string()), ("device", replica.device())], replica.runner.load(replica.lane));
            gauge!(names::DEVICE_UP, &labels).set(f64::from(load.is_some()));
            gauge!(names::KV_PAGES, &labels).set(replica.pages as f64);
            gauge!(names::KV_PAGES_IN_USE, &labels).set(load.map_or(0, |load| load.pages_in_use) as f64);
        }
    }
}

/// Models that share a device are only ever dropped together.
impl Drop for Replica {
    fn drop(&mut self) {
        self.runner.close();
    }
}
