//! What the scheduler asks of a planner, and the plan that they fill together.

use std::sync::Arc;

use super::JobId;
use super::cache::{Cache, Lease};
use super::jobs::{Flow, Progress};
use crate::batch::{Job, Pass};

/// Decides what fits in a pass. Whose turn it is has been decided already.
pub trait PassPlanner: Send {
    /// The flow in which a new job waits.
    fn flow(&mut self, tenant: &Arc<str>, job: &Job) -> Flow;

    /// Gives a job a turn, which adds some of its tokens to the plan, or none.
    fn add(&mut self, progress: &mut Progress, plan: &mut Plan, room: Room) -> Turn;

    /// The KV cache, if the passes use one.
    fn cache(&self) -> Option<&Cache>;

    fn cache_mut(&mut self) -> Option<&mut Cache>;
}

/// How a job's turn ended.
pub enum Turn {
    /// All of the job is planned now.
    JobPlanned,
    /// More of the job may fit when its flow's turn comes again.
    Yielded,
    /// No more of the job fits in this pass, but the jobs of other flows may.
    Blocked,
    /// The pass takes nothing more.
    PassFull,
}

/// A pass, and what has to be settled when it ends.
#[derive(Default)]
pub struct Plan {
    /// It is moved out when the pass starts.
    pub pass: Pass,
    /// The job of each row that the pass will return.
    pub outputs: Vec<JobId>,
    /// The jobs for the probe that end with the pass, each with the pages of its tokens.
    pub probes: Vec<(JobId, Vec<u32>)>,
    /// The job of each turn, and the tokens that the turn added.
    pub turns: Vec<(JobId, usize)>,
    /// The leases that end with the pass.
    pub leases: Vec<Lease>,
    /// Once a job waits for pages, no job behind it may lease any. A large job would otherwise wait for ever.
    pub a_job_waits_for_pages: bool,
    /// Once a job waits for generations to end, which takes many passes, only further generations stay behind it.
    pub a_job_waits_for_generations: bool,
    /// Whether it has a job that must run alone.
    pub is_closed: bool,
}

/// How far a plan is filled.
#[derive(Clone, Copy)]
pub struct Room {
    /// The tokens at which the pass is full.
    pub budget: usize,
    /// The tokens at which long jobs stop adding to it.
    pub for_long_jobs: usize,
    /// The tokens that the workspace holds. The last short job may go past the budget, up to these.
    pub workspace: usize,
}

impl Plan {
    pub fn tokens(&self) -> usize {
        self.turns.iter().map(|(_, tokens)| tokens).sum()
    }

    pub fn jobs(&self) -> impl Iterator<Item = JobId> {
        self.turns.iter().map(|&(id, _)| id)
    }
}
