//! Decides which tokens each forward pass computes. It deals in numbers only, and never waits.
//!
//! A [`Scheduler`] serves one model on one device. Its `Jobs` wait in flows, a few for each tenant, and a [`FairQueue`]
//! says which flow's turn it is. A `PassPlanner` then decides how much of that flow's first job fits in the `Plan` of
//! the next pass. There are two planners. The paged one leases pages from the KV `Cache`, so that prompts share their
//! prefixes and a long one can run in chunks. The other packs whole sequences, and has no cache.

mod cache;
mod fair;
mod jobs;
mod paged;
mod planner;
mod probe_values;
#[cfg(test)]
mod tests;
mod whole_sequences;

use std::sync::Arc;

use cache::{Cache, Lease};
pub use fair::FairQueue;
use jobs::{Entry, Flow, Jobs, Lane};
use paged::PagedPlanner;
use planner::{PassPlanner, Plan, Room, Turn};
use probe_values::ProbeValues;
use whole_sequences::WholeSequencePlanner;

use crate::batch::{Job, Pass};

pub type JobId = u64;

/// A job that computes more tokens than this, or than a pass has, waits with the long ones.
const SHORT_JOB_TOKENS: usize = 1024;

/// What became of a job.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// A row for each sequence, and the number of tokens computed for them.
    Scored { logits: Vec<Vec<f32>>, computed: usize },
    /// The tokens that followed its prompt, and the number of tokens computed for them.
    Generated { tokens: Vec<u32>, computed: usize },
    /// A logit was not finite. Where there is a cache, that happened again when the job ran alone on an empty one.
    NotFinite,
}

/// Call [`start`](Self::start), optionally [`prepare`](Self::prepare), then
/// [`keep_probe_values`](Self::keep_probe_values) and [`finish`](Self::finish), and repeat. Each job has an owner of type `T`, which tells the caller whose job has ended.
pub struct Scheduler<T> {
    /// The tokens of a full pass.
    budget: usize,
    /// The most that the budget may be.
    max_budget: usize,
    planner: Box<dyn PassPlanner>,
    /// Counts service in computed tokens.
    fair_queue: FairQueue<Flow>,
    jobs: Jobs<T>,
    running: Option<Plan>,
    /// The tokens that the running pass chooses.
    running_choices: usize,
    /// It may read what the running pass writes, so it is dropped unless that pass succeeds.
    prepared: Option<Plan>,
    probe_values: ProbeValues,
}

impl<T> Scheduler<T> {
    /// A pass computes at most `budget` tokens. No prompt, with all that it may generate, may be longer than `pages`, or
    /// than [`MAX_TABLE`](crate::batch::MAX_TABLE).
    pub fn paged(budget: usize, pages: usize) -> Self {
        Self::new(budget, Box::new(PagedPlanner::new(budget.min(SHORT_JOB_TOKENS), pages)))
    }

    /// A pass has at most `budget` tokens, or else a single sequence.
    pub fn whole_sequences(budget: usize) -> Self {
        Self::new(budget, Box::new(WholeSequencePlanner))
    }

    fn new(budget: usize, planner: Box<dyn PassPlanner>) -> Self {
        Self {
            budget,
            max_budget: budget,
            planner,
            fair_queue: FairQueue::new(),
            jobs: Jobs::new(),
            running: None,
            running_choices: 0,
            prepared: None,
            probe_values: ProbeValues::default(),
        }
    }

    /// Sets the tokens of the passes that are not planned yet. That is at most the first budget.
    pub fn set_budget(&mut self, budget: usize) {
        self.budget = budget;
    }

    /// The distinct tokens of all jobs.
    pub fn backlog(&self) -> usize {
        self.jobs.backlog()
    }

    pub fn pages_in_use(&self) -> usize {
        self.planner.cache().map_or(0, Cache::in_use)
    }

    pub fn submit(&mut self, tenant: &Arc<str>, job: Job, owner: T) -> JobId {
        let flow = self.planner.flow(tenant, &job);
        self.resume(&flow);
        self.jobs.insert(flow, job, owner)
    }

    fn resume(&mut self, flow: &Flow) {
        if self.jobs.is_idle(flow) {
            self.fair_queue.resume(flow);
        }
    }

    /// Drops a job, unless it has ended. What the running pass writes for it stays cached for others.
    pub fn cancel(&mut self, id: JobId) {
        let Some(entry) = self.jobs.remove(id) else { return };
        let Some(lease) = entry.progress.lease else { return };

        match &mut self.running {
            Some(plan) => plan.leases.push(lease),
            None => self.release([lease]),
        }
    }

    /// Drops every job, for a device that will run no further pass. No job may be submitted afterwards.
    pub fn abort(&mut self) {
        self.jobs.clear();
        self.running = None;
        self.prepared = None;
    }

    /// The next pass, if there is work. It has no tokens if it only ends jobs for the probe. `on_included` is called
    /// with the owners of its jobs, at least once each.
    pub fn start(&mut self, mut on_included: impl FnMut(&mut T)) -> Option<Pass> {
        assert!(self.running.is_none(), "a pass is still running");

        let holds_cancelled_job = |plan: &Plan| plan.jobs().any(|id| !self.jobs.contains(id));
        if self.prepared.as_ref().is_some_and(holds_cancelled_job) {
            self.rewind();
        }

        let prepared = self.prepared.take().unwrap_or_default();
        let room = Room { budget: self.budget, for_long_jobs: self.budget, workspace: self.max_budget };
        let mut plan = self.fill(prepared, room)?;
        for id in plan.jobs() {
            let entry = self.jobs.get_mut(id).expect("a plan holds live jobs");
            on_included(&mut entry.owner);
        }

        let pass = std::mem::take(&mut plan.pass);
        self.running_choices = pass.choices.len();
        self.running = Some(plan);
        Some(pass)
    }

    /// Plans the following pass while this one runs, which hides the time that the cache's lookups take. A pass that
    /// has no lookups, or is not full, is better planned at the last moment, with whatever has arrived by then.
    pub fn prepare(&mut self) {
        let running_tokens = self.running.as_ref().map_or(0, Plan::tokens);
        let can_fill_a_pass = self.backlog() >= running_tokens + self.budget;
        if self.has_cache() && can_fill_a_pass && self.prepared.is_none() {
            // All jobs leave room for the tokens that are being chosen. Long ones leave more, so that a short one that
            // comes meanwhile can still join this pass.
            let budget = self.budget.saturating_sub(self.running_choices);
            let for_long_jobs = budget - SHORT_JOB_TOKENS.min(budget / 2);
            let workspace = self.max_budget - self.running_choices;
            self.prepared = self.fill(Plan::default(), Room { budget, for_long_jobs, workspace });
        }
    }

    /// Takes the probe's values for each token of the running pass. They are empty if the network has no probe.
    pub fn keep_probe_values(&mut self, pass: &Pass, values: &[f32]) {
        if let Some(cache) = self.planner.cache() {
            self.probe_values.keep(cache.capacity(), &pass.pages, values);
        }
    }

    /// Takes a row for each sequence that ended in the running pass, and returns the jobs that have ended.
    pub fn finish(&mut self, rows: Vec<Vec<f32>>) -> Vec<(T, Outcome)> {
        let Some(plan) = self.running.take() else { return Vec::new() };
        assert_eq!(rows.len(), plan.outputs.len(), "a pass returns a row for each output");

        self.release(plan.leases);
        for (id, tokens) in plan.turns {
            if let Some(entry) = self.jobs.get_mut(id) {
                entry.progress.computed_tokens += tokens;
            }
        }

        let probed: Vec<_> = plan.probes.iter().map(|(id, pages)| (*id, self.probe_values.of(pages))).collect();

        let mut ended = Vec::new();
        let mut failed_jobs = Vec::new();
        for (id, row) in plan.outputs.into_iter().zip(rows).chain(probed) {
            // A job's rows are kept in order, so those that follow a bad one are of no use.
            if failed_jobs.contains(&id) {
                continue;
            }

            let end = if row.iter().all(|value| value.is_finite()) {
                self.record_row(id, row)
            } else {
                failed_jobs.push(id);
                self.retry_or_fail(id)
            };
            if let Some(end) = end {
                ended.push(end);
            }
        }

        if !failed_jobs.is_empty() {
            self.clear_cache();
        }
        ended
    }

    /// Ends the job if this is its last row.
    fn record_row(&mut self, id: JobId, row: Vec<f32>) -> Option<(T, Outcome)> {
        let progress = &mut self.jobs.get_mut(id)?.progress;
        if progress.job.generation().is_some() {
            return self.record_token(id, row[0] as u32);
        }

        progress.rows.push(row);
        if !progress.is_scored() {
            return None;
        }

        let Entry { progress, owner } = self.jobs.remove(id)?;
        Some((owner, Outcome::Scored { logits: progress.rows, computed: progress.computed_tokens }))
    }

    /// Ends the job if this is its last token, and otherwise lines it up for the next.
    fn record_token(&mut self, id: JobId, token: u32) -> Option<(T, Outcome)> {
        let progress = &mut self.jobs.get_mut(id)?.progress;
        progress.written.push(token);

        if progress.job.generation()?.ends_with(&progress.written) {
            let Entry { progress, owner } = self.jobs.remove(id)?;
            self.release(progress.lease);
            return Some((owner, Outcome::Generated { tokens: progress.written, computed: progress.computed_tokens }));
        }

        progress.job.push(token);
        progress.next_sequence = 0;
        // A sound token shows that the fault was another job's, so it need not go on alone.
        progress.was_retried = false;

        let flow = progress.flow.clone();
        if self.jobs.held_up_lanes().any(|lane| lane == Lane::Short) {
            self.step_aside(flow, id);
        } else {
            let flow = Flow { lane: Lane::Steps, ..flow };
            self.resume(&flow);
            self.jobs.wait_at_back(flow, id);
        }
        None
    }

    /// Makes a generation give its pages to a short job. It is the next to start again, and then computes anew what
    /// has been evicted. It has just written a token, so it gets on even if this happens every time.
    fn step_aside(&mut self, flow: Flow, id: JobId) {
        let lease = self.jobs.get_mut(id).and_then(|entry| entry.progress.lease.take());
        self.release(lease);

        self.resume(&flow);
        self.jobs.wait_in_front(flow, id);
    }

    /// Deals with a job that gave a score that is not finite.
    fn retry_or_fail(&mut self, id: JobId) -> Option<(T, Outcome)> {
        let shares_pages = self.has_cache();
        let progress = &mut self.jobs.get_mut(id)?.progress;

        // Another job's pages may have caused it, so the job runs once more, alone.
        if shares_pages && !progress.was_retried {
            progress.was_retried = true;
            return None;
        }

        let Entry { progress, owner } = self.jobs.remove(id)?;
        if let Some(lease) = progress.lease {
            self.release([lease]);
        }
        Some((owner, Outcome::NotFinite))
    }

    /// Gives the flows their turns until nothing more fits. Returns `None` if the plan then has no job.
    fn fill(&mut self, mut plan: Plan, room: Room) -> Option<Plan> {
        plan.a_job_waits_for_pages = false;
        plan.a_job_waits_for_generations = self.jobs.held_up_lanes().next().is_some();
        let mut round = self.fair_queue.round(self.jobs.waiting_flows());

        while !plan.is_closed
            && let Some(flow) = round.next()
        {
            let Some(progress) = self.jobs.front(&flow) else { continue };
            let runs_alone = progress.was_retried;
            let tokens_before = plan.pass.tokens.len();
            if runs_alone && tokens_before > 0 {
                continue;
            }

            let turn = self.planner.add(progress, &mut plan, room);
            let tokens = plan.pass.tokens.len() - tokens_before;
            if tokens > 0 || progress.is_planned() {
                plan.is_closed = runs_alone;
                plan.turns.push((progress.id, tokens));
                self.fair_queue.begin_turn(&flow);
                self.fair_queue.charge(&flow, tokens as u64);
            }

            match turn {
                Turn::JobPlanned => {
                    self.jobs.pop_front(&flow);
                    self.fair_queue.put_back(&mut round, flow);
                }
                Turn::Yielded => self.fair_queue.put_back(&mut round, flow),
                Turn::Blocked => {}
                Turn::PassFull => break,
            }
        }

        if plan.turns.is_empty() { None } else { Some(plan) }
    }

    /// Drops the prepared pass, and queues every job again. What the jobs have computed stays cached.
    fn rewind(&mut self) {
        let leases = self.jobs.rewind();
        self.release(leases);

        let Some(plan) = self.prepared.take() else { return };
        self.release(plan.leases);
        if let Some(cache) = self.planner.cache_mut() {
            cache.forget(&plan.pass.pages);
        }
    }

    /// An unfinished prompt gives no logits, so a NaN that it cached may have gone unnoticed. The whole cache goes.
    fn clear_cache(&mut self) {
        if self.has_cache() {
            self.rewind();
        }
        if let Some(cache) = self.planner.cache_mut() {
            cache.clear();
        }
    }

    fn has_cache(&self) -> bool {
        self.planner.cache().is_some()
    }

    fn release(&mut self, leases: impl IntoIterator<Item = Lease>) {
        let Some(cache) = self.planner.cache_mut() else { return };
        for lease in leases {
            cache.release(lease);
        }
    }
}
