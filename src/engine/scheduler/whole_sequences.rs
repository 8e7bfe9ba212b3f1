//! Fills passes with whole sequences, for networks in which every token attends to all others. Nothing can be cached.

use std::sync::Arc;

use super::cache::Cache;
use super::jobs::{Flow, Lane, Progress};
use super::planner::{PassPlanner, Plan, Room, Turn};
use crate::batch::{Job, MAX_OUTPUTS};

/// A pass is within its budget, unless it holds a single sequence.
pub struct WholeSequencePlanner;

impl PassPlanner for WholeSequencePlanner {
    fn flow(&mut self, tenant: &Arc<str>, job: &Job) -> Flow {
        let lane = if job.sequences().len() > 1 { Lane::Long } else { Lane::Short };
        Flow { lane, tree: 0, tenant: tenant.clone() }
    }

    /// A turn is one sequence, so the windows of a long text share their passes with other jobs.
    fn add(&mut self, progress: &mut Progress, plan: &mut Plan, room: Room) -> Turn {
        let sequence = &progress.job.sequences()[progress.next_sequence];
        let planned = plan.pass.tokens.len();
        let is_over_budget = planned > 0 && planned + sequence.len() > room.budget;
        if is_over_budget || plan.outputs.len() == MAX_OUTPUTS {
            return Turn::PassFull;
        }

        plan.pass.push_whole(sequence);
        plan.outputs.push(progress.id);
        progress.next_sequence += 1;

        if progress.is_planned() { Turn::JobPlanned } else { Turn::Yielded }
    }

    fn cache(&self) -> Option<&Cache> {
        None
    }

    fn cache_mut(&mut self) -> Option<&mut Cache> {
        None
    }
}
