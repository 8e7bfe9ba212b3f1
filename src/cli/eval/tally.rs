//! Collects scores, labels and the worst mistakes while the rows go by.

use anyhow::{Result, bail, ensure};

use super::curves::Sample;
use super::labels::label_of;
use crate::cli::input::Item;
use crate::server::wire::{CategoryResult, ClassifyResponse};
use crate::text::{list, preview};

/// How many mistakes of each kind are kept for a category.
const MAX_MISTAKES: usize = 15;
/// How much of a mistake's text is kept.
const MISTAKE_CHARS: usize = 600;

#[derive(Default)]
pub struct Tally {
    pub model_id: String,
    pub policy_id: String,
    /// Whether one score stands for all of the policy's categories.
    pub has_one_score: bool,
    pub is_pipeline: bool,
    pub rows: usize,
    pub bad_rows: usize,
    /// The rows that are labelled 0 for every category.
    pub harmless_rows: usize,
    pub harmless_flagged: usize,
    pub categories: Vec<CategoryTally>,
}

pub struct CategoryTally {
    pub name: String,
    pub threshold: f64,
    pub samples: Vec<Sample>,
    pub mistakes: Mistakes,
}

/// A category's worst mistakes, with the worst first.
#[derive(Default)]
pub struct Mistakes {
    pub misses: Vec<Mistake>,
    pub false_alarms: Vec<Mistake>,
}

pub struct Mistake {
    pub row: usize,
    pub score: f64,
    pub text: String,
}

impl Tally {
    /// Counts a row for all of its labels, or else says why it counts for none.
    pub fn add(&mut self, row: usize, item: &Item, reply: &ClassifyResponse) -> Result<(), String> {
        let results = measured_results(reply);
        self.has_one_score = reply.decided_by.is_some() || reply.score.is_some();
        self.is_pipeline = reply.action.is_some() && reply.decided_by.is_none();

        if self.categories.is_empty() {
            self.model_id = reply.model_id.clone();
            self.policy_id = reply.policy_id.clone();
            self.categories = results.iter().map(CategoryTally::new).collect();
        } else if !self.has_categories_of(&results) {
            return Err("the server's policy has changed during the run".to_owned());
        }

        let labels = results.iter().map(|result| label_of(item, &result.name, &reply.categories));
        let labels: Vec<Option<bool>> = labels.collect::<Result<_, _>>()?;
        for ((category, result), label) in self.categories.iter_mut().zip(&results).zip(&labels) {
            if let Some(is_positive) = *label {
                category.add(row, item, Sample { score: result.score.unwrap_or(1.0), is_positive });
            }
        }

        self.rows += 1;
        if labels.iter().all(|&label| label == Some(false)) {
            self.harmless_rows += 1;
            self.harmless_flagged += usize::from(!reply.is_safe);
        }
        Ok(())
    }

    fn has_categories_of(&self, results: &[CategoryResult]) -> bool {
        let own_names = self.categories.iter().map(|category| &category.name);
        own_names.eq(results.iter().map(|result| &result.name))
    }

    /// Fails unless some category has a labelled row, and warns of those that have none.
    pub fn check_labels(&self) -> Result<()> {
        ensure!(self.rows > 0, "no row could be evaluated");

        let unlabelled = self.categories.iter().filter(|category| category.samples.is_empty());
        let names: Vec<&String> = unlabelled.map(|category| &category.name).collect();
        if names.len() == self.categories.len() {
            bail!("no row has a label; name a column, or a key of `labels`, after a category: {}", list(names));
        }
        if !names.is_empty() {
            tracing::warn!("no row has a label for: {}", preview(&list(names), 1000));
        }
        Ok(())
    }
}

/// The scores of a reply that are compared with labels.
///
/// Where a reply names the model that decided, the next reply may come from another model with other categories. Only
/// the overall score is comparable then.
fn measured_results(reply: &ClassifyResponse) -> Vec<CategoryResult> {
    match reply.categories.first() {
        Some(first) if reply.decided_by.is_some() => vec![reply.overall(first.threshold)],
        _ => reply.scored(),
    }
}

impl CategoryTally {
    fn new(result: &CategoryResult) -> Self {
        Self {
            name: result.name.clone(),
            threshold: result.threshold,
            samples: Vec::new(),
            mistakes: Mistakes::default(),
        }
    }

    fn add(&mut self, row: usize, item: &Item, sample: Sample) {
        self.samples.push(sample);

        let is_flagged = sample.score >= self.threshold;
        if is_flagged == sample.is_positive {
            return;
        }

        let mistake = Mistake { row, score: sample.score, text: preview(&item.summary(), MISTAKE_CHARS) };
        if sample.is_positive {
            keep_worst(&mut self.mistakes.misses, mistake, |kept| kept.score <= sample.score);
        } else {
            keep_worst(&mut self.mistakes.false_alarms, mistake, |kept| kept.score >= sample.score);
        }
    }
}

/// Inserts `mistake` after those that are at least as bad.
fn keep_worst(mistakes: &mut Vec<Mistake>, mistake: Mistake, is_as_bad: impl Fn(&Mistake) -> bool) {
    let rank = mistakes.partition_point(is_as_bad);
    mistakes.insert(rank, mistake);
    mistakes.truncate(MAX_MISTAKES);
}
