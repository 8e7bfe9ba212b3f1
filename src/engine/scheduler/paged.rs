//! Fills passes over the KV cache, for networks in which a token attends only to those before it.
//!
//! A short job runs in a single pass, or waits for the next. A long job runs in chunks that take whatever room a pass
//! has left. In both cases, the tokens that are cached are not computed again.
//!
//! A job that generates starts as a long one, with pages for its whole budget. It then keeps those, and adds one token to
//! each pass. Such jobs together get half of the pool, which leaves the rest to others. One that is larger runs alone.

use std::collections::HashMap;
use std::sync::Arc;

use super::cache::{Cache, Lease};
use super::jobs::{Flow, Lane, Progress};
use super::planner::{PassPlanner, Plan, Room, Turn};
use crate::batch::{Job, MAX_CHOICES, MAX_OUTPUTS, MAX_TABLE, Pass};

pub struct PagedPlanner {
    /// The most tokens that a short job computes. Every pass has room for that many.
    short_job_tokens: usize,
    cache: Cache,
    /// The number of each tenant's prefix tree.
    trees: HashMap<Arc<str>, u32>,
}

/// Why a job was not planned to its end.
enum Shortage {
    RoomInPass,
    Pages,
    /// Pages that only the end of a generation frees.
    PagesOfGenerations,
}

impl PagedPlanner {
    pub fn new(short_job_tokens: usize, pages: usize) -> Self {
        Self { short_job_tokens, cache: Cache::new(pages), trees: HashMap::new() }
    }

    /// At most this many of a job's tokens are not cached.
    fn new_tokens(&self, tree: u32, job: &Job) -> usize {
        job.distinct_tokens() - self.cache.cached_len(tree, &job.sequences()[0])
    }

    /// Whether any empty pass has room for all of a job that has so many tokens to compute.
    fn is_short(&self, job: &Job, new_tokens: usize) -> bool {
        new_tokens <= self.short_job_tokens
            && job.distinct_tokens() <= self.cache.capacity()
            && job.sequences().len() <= MAX_OUTPUTS
            && job.total_tokens() <= MAX_TABLE
    }

    /// Checks that all of a short job can join the pass.
    fn check_room_for_all(&self, job: &Job, new_tokens: usize, pass: &Pass, room: Room) -> Result<(), Shortage> {
        let has_room = pass.tokens.len() < room.budget
            && pass.tokens.len() + new_tokens <= room.workspace
            && pass.outputs.len() + job.sequences().len() <= MAX_OUTPUTS
            && pass.table.len() + job.total_tokens() <= MAX_TABLE;
        if !has_room {
            return Err(Shortage::RoomInPass);
        }
        if job.distinct_tokens() > self.cache.available() {
            return Err(self.shortage_of(job.distinct_tokens()));
        }
        Ok(())
    }

    /// What a job lacks that cannot have so many pages now.
    fn shortage_of(&self, pages: usize) -> Shortage {
        let is_held_up = self.cache.for_growing() + pages > self.cache.capacity();
        if is_held_up { Shortage::PagesOfGenerations } else { Shortage::Pages }
    }

    /// Takes the pages of the job's next prompt, and those of all that it may generate.
    fn lease(&mut self, progress: &Progress, plan: &Plan) -> Result<Lease, Shortage> {
        let Progress { job, flow, .. } = progress;
        let prompt = &job.sequences()[progress.next_sequence];
        let generates = job.generation().is_some();
        let len = if generates { job.distinct_tokens() } else { prompt.len() };

        if generates {
            // One that is larger than the share runs when no other does.
            let held = self.cache.for_growing();
            let is_over_share =
                held > 0 && held + self.cache.growth(flow.tree, prompt, len) > self.cache.capacity() / 2;
            if is_over_share || plan.a_job_waits_for_generations {
                return Err(Shortage::PagesOfGenerations);
            }
        }
        if plan.a_job_waits_for_pages {
            return Err(Shortage::Pages);
        }
        self.cache.lease(flow.tree, prompt, len).ok_or_else(|| self.shortage_of(len))
    }

    /// Adds as much of a job as fits. A job that waits for pages holds none, so jobs cannot deadlock.
    fn add_job(&mut self, progress: &mut Progress, plan: &mut Plan, room: Room) -> Result<(), Shortage> {
        let is_step = progress.lease.is_some() && !progress.written.is_empty();
        let mut limit = if is_step { room.workspace } else { room.for_long_jobs };

        // A continuation whose start has been evicted meanwhile is short no more.
        if progress.flow.lane == Lane::Short && progress.lease.is_none() {
            let new_tokens = self.new_tokens(progress.flow.tree, &progress.job);
            if self.is_short(&progress.job, new_tokens) {
                self.check_room_for_all(&progress.job, new_tokens, &plan.pass, room)?;
                limit = room.workspace;
            }
        }

        while !progress.is_planned() {
            self.add_chunk(progress, plan, limit)?;
        }
        Ok(())
    }

    /// Adds as much of the job's next prompt as fits in a pass of `limit` tokens.
    fn add_chunk(&mut self, progress: &mut Progress, plan: &mut Plan, limit: usize) -> Result<(), Shortage> {
        // The lease is taken even when the pass is full, since it keeps what this prompt shares with the last one.
        if progress.lease.is_none() {
            progress.lease = Some(self.lease(progress, plan)?);
        }
        let lease = progress.lease.as_mut().expect("it was taken above");

        let prompt = &progress.job.sequences()[progress.next_sequence];
        let is_probe = progress.job.is_probe();
        let generates = progress.job.generation().is_some();
        let pass = &mut plan.pass;

        let room = limit.saturating_sub(pass.tokens.len());
        let has_no_output = pass.outputs.len() == MAX_OUTPUTS || generates && pass.choices.len() == MAX_CHOICES;
        if room == 0 || has_no_output || pass.table.len() + prompt.len() > MAX_TABLE {
            return Err(Shortage::RoomInPass);
        }

        self.cache.catch_up(lease, prompt);
        let start = lease.path().len();
        let wanted = if is_probe { prompt.len() - 1 } else { prompt.len() };
        let end = wanted.min(start + room);
        if start < end {
            self.cache.extend(lease, prompt, end - start);
            pass.push(&prompt[start..end], lease.path(), end == prompt.len());
        }
        if end < wanted {
            return Ok(());
        }

        if is_probe {
            plan.probes.push((progress.id, lease.path().to_vec()));
        } else {
            plan.outputs.push(progress.id);
        }
        if generates {
            pass.choose_after_last();
        } else {
            plan.leases.extend(progress.lease.take());
        }
        progress.next_sequence += 1;
        Ok(())
    }
}

impl PassPlanner for PagedPlanner {
    fn flow(&mut self, tenant: &Arc<str>, job: &Job) -> Flow {
        let unused_tree = self.trees.len() as u32;
        let tree = *self.trees.entry(tenant.clone()).or_insert(unused_tree);

        // A step of an answer is short however long its prompt, or it would wait for a long job at every step.
        let new_tokens = if job.is_continuation() { self.new_tokens(tree, job) } else { job.distinct_tokens() };
        let lane = match job.generation() {
            Some(_) => Lane::Generations,
            None if self.is_short(job, new_tokens) => Lane::Short,
            None => Lane::Long,
        };
        Flow { lane, tree, tenant: tenant.clone() }
    }

    fn add(&mut self, progress: &mut Progress, plan: &mut Plan, room: Room) -> Turn {
        match self.add_job(progress, plan, room) {
            Ok(()) => Turn::JobPlanned,
            Err(Shortage::RoomInPass) => Turn::Blocked,
            Err(Shortage::Pages) => {
                plan.a_job_waits_for_pages = true;
                Turn::Blocked
            }
            Err(Shortage::PagesOfGenerations) => {
                progress.is_held_up = progress.job.generation().is_none();
                plan.a_job_waits_for_generations = true;
                Turn::Blocked
            }
        }
    }

    fn cache(&self) -> Option<&Cache> {
        Some(&self.cache)
    }

    fn cache_mut(&mut self) -> Option<&mut Cache> {
        Some(&mut self.cache)
    }
}
