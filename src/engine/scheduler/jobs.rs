//! The jobs that have not ended, and the order in which they wait within each flow.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::JobId;
use super::cache::Lease;
use crate::batch::Job;

/// The kinds of work that wait apart. A tie goes to the earlier kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Jobs that are generating, and want one more token.
    Steps,
    /// Jobs that run in a single pass.
    Short,
    /// Jobs that may be spread over several passes.
    Long,
    /// Jobs that are to generate, until their prompts are computed.
    Generations,
}

/// Jobs that wait in one line. Each tenant has a flow in each lane, so a flood does not starve another tenant, and short
/// jobs go between the parts of a long one.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    /// It comes first, so that it breaks ties.
    pub lane: Lane,
    /// The tenant's prefix tree in the KV cache, or 0 if there is no cache.
    pub tree: u32,
    pub tenant: Arc<str>,
}

/// A job, and how far it has come.
pub struct Progress {
    pub id: JobId,
    pub job: Job,
    pub flow: Flow,
    /// The first sequence that is not fully planned.
    pub next_sequence: usize,
    /// That sequence's pages, once it has begun.
    pub lease: Option<Lease>,
    /// A row for each sequence that has been scored.
    pub rows: Vec<Vec<f32>>,
    /// The tokens that it has generated. They are at the end of its sequence too.
    pub written: Vec<u32>,
    pub computed_tokens: usize,
    /// Whether it gave a score that is not finite, and now runs once more, alone.
    pub was_retried: bool,
    /// Whether it has lacked pages that generations hold. No generation starts until it is planned.
    pub is_held_up: bool,
}

impl Progress {
    pub fn is_planned(&self) -> bool {
        self.next_sequence == self.job.sequences().len()
    }

    pub fn is_scored(&self) -> bool {
        self.rows.len() == self.job.sequences().len()
    }
}

pub struct Entry<T> {
    pub progress: Progress,
    pub owner: T,
}

pub struct Jobs<T> {
    /// Ids rise, so this is in the order of arrival.
    entries: BTreeMap<JobId, Entry<T>>,
    /// The jobs of each flow that are not fully planned. A job that has ended stays until it reaches the front.
    waiting: BTreeMap<Flow, VecDeque<JobId>>,
    /// The distinct tokens of all entries.
    backlog: usize,
    last_id: JobId,
}

impl<T> Jobs<T> {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), waiting: BTreeMap::new(), backlog: 0, last_id: 0 }
    }

    pub fn backlog(&self) -> usize {
        self.backlog
    }

    pub fn contains(&self, id: JobId) -> bool {
        self.entries.contains_key(&id)
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Entry<T>> {
        self.entries.get_mut(&id)
    }

    pub fn is_idle(&self, flow: &Flow) -> bool {
        self.waiting.get(flow).is_none_or(VecDeque::is_empty)
    }

    pub fn waiting_flows(&self) -> impl Iterator<Item = Flow> {
        self.waiting.iter().filter(|(_, line)| !line.is_empty()).map(|(flow, _)| flow.clone())
    }

    /// Puts a job at the back of its flow, or near the front if it is a continuation.
    pub fn insert(&mut self, flow: Flow, job: Job, owner: T) -> JobId {
        self.last_id += 1;
        let id = self.last_id;
        self.backlog += job.distinct_tokens();

        if job.is_continuation() {
            self.wait_in_front(flow.clone(), id);
        } else {
            self.wait_at_back(flow.clone(), id);
        }

        let progress = Progress {
            id,
            job,
            flow,
            next_sequence: 0,
            lease: None,
            rows: Vec::new(),
            written: Vec::new(),
            computed_tokens: 0,
            was_retried: false,
            is_held_up: false,
        };
        self.entries.insert(id, Entry { progress, owner });
        id
    }

    pub fn wait_at_back(&mut self, flow: Flow, id: JobId) {
        self.waiting.entry(flow).or_default().push_back(id);
    }

    /// Lines a job up before all that may be overtaken.
    pub fn wait_in_front(&mut self, flow: Flow, id: JobId) {
        let line = self.waiting.entry(flow).or_default();
        let place = line.iter().take_while(|id| !may_be_overtaken(self.entries.get(id))).count();
        line.insert(place, id);
    }

    /// The lanes in which the first job is held up by generations.
    pub fn held_up_lanes(&self) -> impl Iterator<Item = Lane> {
        let fronts = self.waiting.values().filter_map(|line| line.iter().find_map(|id| self.entries.get(id)));
        fronts.filter(|entry| entry.progress.is_held_up).map(|entry| entry.progress.flow.lane)
    }

    pub fn remove(&mut self, id: JobId) -> Option<Entry<T>> {
        let entry = self.entries.remove(&id)?;
        self.backlog -= entry.progress.job.distinct_tokens();
        Some(entry)
    }

    /// The first job that waits in a flow.
    pub fn front(&mut self, flow: &Flow) -> Option<&mut Progress> {
        let line = self.waiting.get_mut(flow)?;
        while !self.entries.contains_key(line.front()?) {
            line.pop_front();
        }
        self.entries.get_mut(&line[0]).map(|entry| &mut entry.progress)
    }

    /// Takes the first job of a flow out of the line. It keeps its entry until it is scored.
    pub fn pop_front(&mut self, flow: &Flow) {
        if let Some(line) = self.waiting.get_mut(flow) {
            line.pop_front();
        }
    }

    /// Lines every job up again, from its first sequence that has no score. Returns the leases that the jobs held.
    pub fn rewind(&mut self) -> Vec<Lease> {
        self.waiting.clear();

        let mut leases = Vec::new();
        for Entry { progress, .. } in self.entries.values_mut() {
            if let Some(lease) = progress.lease.take() {
                leases.push(lease);
            }
            progress.next_sequence = progress.rows.len();
            self.waiting.entry(progress.flow.clone()).or_default().push_back(progress.id);
        }
        leases
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.waiting.clear();
        self.backlog = 0;
    }
}

/// Whether a new continuation may go ahead of a job. Continuations keep their order. A job that has begun holds pages,
/// and whatever went ahead of it could wait for those for ever.
fn may_be_overtaken<T>(entry: Option<&Entry<T>>) -> bool {
    entry.is_some_and(|Entry { progress, .. }| progress.lease.is_none() && !progress.job.is_continuation())
}
