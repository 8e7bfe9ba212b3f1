//! A mixture of experts. Each expert takes all the rows that chose it at once, so its weights are read once in a pass.

use anyhow::{Context, Result};

use super::linear::{Matrix, Target};
use super::matmul::{Columns, MAX_TASK_COLUMNS, matmul};
use super::memory::Disjoint;
use super::panels::{Format, PANEL_WIDTH};
use super::{CpuOps, vector};
use crate::ops::{Expert, Experts, Linear, Sublayer};

pub struct Mixture {
    /// A row for each expert, in FP32.
    router: Vec<f32>,
    router_bias: Vec<f32>,
    /// Each expert's first matrix, and its second.
    matrices: Vec<[Matrix; 2]>,
}

/// A row that chose an expert, and that expert's share of its result.
#[derive(Clone, Copy)]
struct Member {
    row: usize,
    share: f32,
}

impl Mixture {
    pub fn new(format: Format, router: &Linear, expert: &dyn Fn(usize) -> Expert) -> Result<Self> {
        let mut matrices = Vec::new();
        for Expert { expand, output } in (0..router.weight.rows).map(expert) {
            matrices.push([Matrix::stacked(format, &[expand])?, Matrix::stacked(format, &[output])?]);
        }

        let router_bias = router.bias.clone().context("a router has a bias")?;
        Ok(Self { router: router.weight.take(), router_bias, matrices })
    }

    /// The members of each expert. A logit that is not a number makes its row's shares none either.
    fn route(&self, inputs: &[f32], hidden_size: usize, per_token: usize) -> Vec<Vec<Member>> {
        let mut members = vec![Vec::new(); self.matrices.len()];
        for (row, input) in inputs.chunks(hidden_size).enumerate() {
            let logit = |(weights, bias)| vector::dot(weights, input) + bias;
            let logits = self.router.chunks(hidden_size).zip(&self.router_bias).map(logit);

            let mut ranking: Vec<(usize, f32)> = logits.enumerate().collect();
            ranking.sort_by(|(_, a), (_, b)| b.total_cmp(a));
            let highest = if ranking.iter().any(|(_, logit)| logit.is_nan()) { f32::NAN } else { ranking[0].1 };

            let chosen = ranking[..per_token].iter().map(|&(expert, logit)| (expert, (logit - highest).exp()));
            let total: f32 = chosen.clone().map(|(_, weight)| weight).sum();
            for (expert, weight) in chosen {
                members[expert].push(Member { row, share: weight / total });
            }
        }
        members
    }
}

impl CpuOps {
    pub(super) fn mix(&mut self, rows: usize, experts: Experts, mixture: &Mixture) {
        let hidden_size = self.config.hidden_size;
        let inputs = self.normed.decode(rows, hidden_size);
        let members = mixture.route(&inputs, hidden_size, experts.per_token);

        let mut results = vec![0.0; rows * hidden_size];
        self.branch[..rows * hidden_size].fill(0.0);

        for ([expand, output], members) in mixture.matrices.iter().zip(&members) {
            if members.is_empty() {
                continue;
            }
            self.gather(&inputs, members);
            self.expand_expert(members.len(), experts, expand);

            let target = Target { values: &mut results, stride: hidden_size, first_column: 0 };
            output.apply(&mut self.workers, &self.intermediate, members.len(), 0..hidden_size, target);
            self.scatter(&mut results, members);
        }
    }

    /// Sets `normed` to the members' rows of `inputs`.
    fn gather(&mut self, inputs: &[f32], members: &[Member]) {
        let hidden_size = self.config.hidden_size;
        let normed = self.normed.writer(self.plan.matmul(Sublayer::Mlp).kernel, hidden_size);

        self.workers.for_each_row(members.len(), |index, _| {
            // SAFETY: each row is visited once.
            unsafe { normed.store(index, 0, &inputs[members[index].row * hidden_size..][..hidden_size]) };
        });
    }

    /// Sets `intermediate` to one expert's inner activations.
    fn expand_expert(&mut self, rows: usize, experts: Experts, weights: &Matrix) {
        let panels = &weights.panels;
        let intermediate = self.intermediate.writer(self.plan.matmul(Sublayer::Mlp).kernel, panels.outputs / 2);

        // A task must make whole chunks of the next matmul's inputs, and each input takes two columns.
        let alignment = 2 * panels.format.depth() / PANEL_WIDTH;
        let columns = Columns { panels: 0..panels.outputs / PANEL_WIDTH, alignment };

        matmul(&mut self.workers, &self.normed, rows, panels, columns, |row, column, sums| {
            weights.add_bias(column, sums);
            let gated = &mut [0.0; MAX_TASK_COLUMNS / 2][..sums.len() / 2];
            vector::gate_expert(sums, experts, gated);

            // SAFETY: each stretch of the result is reported once.
            unsafe { intermediate.store(row, column / 2, gated) };
        });
    }

    /// Adds each member's share of its row of `results` to `branch`.
    fn scatter(&mut self, results: &mut [f32], members: &[Member]) {
        let hidden_size = self.config.hidden_size;
        let results = Disjoint::new(results);
        let branch = Disjoint::new(&mut self.branch);

        self.workers.for_each_row(members.len(), |index, _| {
            let Member { row, share } = members[index];
            // SAFETY: each member is visited once, and no row is twice among the members of one expert.
            let (result, sum) = unsafe {
                (results.part(index * hidden_size, hidden_size), branch.part(row * hidden_size, hidden_size))
            };

            vector::scale(result, share);
            vector::add(result, sum);
        });
    }
}
