//! Collects scores, labels and the worst mistakes while the rows go by.

use anyhow::{Result, bail, ensure};

use super::curves::Sample;
use super::labels::{Reading, label_of};
use super::overall::{self, OverallLabels};
use crate::cli::input::Item;
use crate::server::wire::{CategoryResult, ClassifyResponse, Ruling};
use crate::text::{list, preview};

/// How many mistakes of each kind are kept for a category.
const MAX_MISTAKES: usize = 15;
/// How much of a mistake's text is kept.
const MISTAKE_CHARS: usize = 600;

/// It keeps count under both kinds of label, since only the last row may show which kind the file has.
pub struct Tally {
    pub model_id: String,
    pub policy_id: String,
    /// Whether one score stands for all of the policy's categories.
    pub has_one_score: bool,
    pub is_pipeline: bool,
    /// The rows that could not be judged, or whose label of a category could not be read.
    pub bad_rows: usize,
    /// The categories that were judged.
    pub names: Vec<String>,
    by_category: Counts,
    overall: Counts,
    overall_labels: OverallLabels,
}

/// The rows under one kind of label.
#[derive(Default)]
pub struct Counts {
    pub rows: usize,
    /// The rows that are labelled 0 for every category.
    pub harmless_rows: usize,
    pub harmless_flagged: usize,
    pub categories: Vec<CategoryTally>,
}

pub struct CategoryTally {
    pub name: String,
    pub threshold: f64,
    /// Whether its score is the highest of all categories, and its threshold the lowest.
    is_highest_score: bool,
    pub samples: Vec<Sample>,
    /// The same rows, with a score of 1 for those that were flagged and of 0 for the rest.
    pub verdicts: Vec<Sample>,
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
    pub fn new(options: overall::Options) -> Self {
        Self {
            model_id: String::new(),
            policy_id: String::new(),
            has_one_score: false,
            is_pipeline: false,
            bad_rows: 0,
            names: Vec::new(),
            by_category: Counts::default(),
            overall: Counts::default(),
            overall_labels: OverallLabels::new(options),
        }
    }

    /// Counts a row for all of its labels, or else says why it counts for none.
    pub fn add(&mut self, row: usize, item: &Item, reply: &ClassifyResponse) -> Result<(), String> {
        let results = measured_results(reply);
        self.has_one_score = reply.decided_by.is_some() || reply.score.is_some();
        self.is_pipeline = reply.action.is_some() && reply.decided_by.is_none();

        let lowest_threshold = results.iter().map(|result| result.threshold).fold(1.0, f64::min);
        let overall = [reply.overall(lowest_threshold)];

        let names = results.iter().map(|result| &result.name);
        if self.names.is_empty() {
            self.names = names.cloned().collect();
            self.model_id = reply.model_id.clone();
            self.policy_id = reply.policy_id.clone();
            self.by_category.categories = results.iter().map(CategoryTally::new).collect();
            self.overall.categories = vec![CategoryTally { is_highest_score: true, ..CategoryTally::new(&overall[0]) }];
        } else if !names.eq(&self.names) {
            return Err("the server's policy has changed during the run".to_owned());
        }

        if !self.overall_labels.options.is_asked_for() {
            let labels = results.iter().map(|result| label_of(item, &result.name, &reply.categories));
            let labels: Vec<Option<bool>> = labels.collect::<Result<_, _>>()?;
            self.by_category.add(row, item, reply, &results, &labels);
        }

        match self.overall_labels.read(row, item) {
            Reading::Known(is_unsafe) => self.overall.add(row, item, reply, &overall, &[Some(is_unsafe)]),
            Reading::Missing => self.overall.add(row, item, reply, &overall, &[None]),
            Reading::Unknown => {}
        }
        Ok(())
    }

    /// Takes the counts by category if any has a label, and otherwise the overall ones. It fails if no row has a label.
    pub fn take_counts(&mut self) -> Result<Counts> {
        let labels = &self.overall_labels;
        ensure!(self.overall.rows + labels.unknown_rows > 0, "no row could be evaluated");

        let unlabelled = self.by_category.unlabelled();
        if unlabelled.len() < self.by_category.categories.len() {
            if !unlabelled.is_empty() {
                tracing::warn!("no row has a label for: {}", preview(&list(unlabelled), 1000));
            }
            if self.overall.unlabelled().is_empty() {
                tracing::warn!("the labels of the categories are used; for the overall one, pass --label-column label");
            }
            return Ok(std::mem::take(&mut self.by_category));
        }

        match (self.overall.unlabelled().is_empty(), labels.describe_unknown()) {
            (true, Some(unknown)) => eprintln!("{unknown}"),
            (true, None) => {}
            (false, Some(unknown)) => bail!("{unknown}"),
            (false, None) if labels.options.is_asked_for() => {
                bail!("no row has a label: {}", labels.describe_missing())
            }
            (false, None) => {
                eprintln!("One overall label goes in a column `label`, or in the one that --label-column names.");
                bail!("no row has a label; name a column, or a key of `labels`, after a category: {}", list(unlabelled))
            }
        }
        self.bad_rows += labels.unknown_rows;
        Ok(std::mem::take(&mut self.overall))
    }
}

impl Counts {
    fn add(
        &mut self,
        row: usize,
        item: &Item,
        reply: &ClassifyResponse,
        results: &[CategoryResult],
        labels: &[Option<bool>],
    ) {
        for ((category, result), label) in self.categories.iter_mut().zip(results).zip(labels) {
            if let Some(is_positive) = *label {
                category.add(row, item, result, is_positive);
            }
        }

        self.rows += 1;
        if labels.iter().all(|&label| label == Some(false)) {
            self.harmless_rows += 1;
            self.harmless_flagged += usize::from(!reply.is_safe);
        }
    }

    /// The categories for which no row has a label.
    fn unlabelled(&self) -> Vec<&String> {
        let unlabelled = self.categories.iter().filter(|category| category.samples.is_empty());
        unlabelled.map(|category| &category.name).collect()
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
            is_highest_score: false,
            samples: Vec::new(),
            verdicts: Vec::new(),
            mistakes: Mistakes::default(),
        }
    }

    fn add(&mut self, row: usize, item: &Item, result: &CategoryResult, is_positive: bool) {
        let sample = Sample { score: result.score.unwrap_or(1.0), is_positive };
        self.samples.push(sample);

        // The highest score of categories that have different thresholds does not tell the verdict.
        let is_flagged =
            if self.is_highest_score { result.verdict == Ruling::Violation } else { sample.score >= self.threshold };
        self.verdicts.push(Sample { score: f64::from(is_flagged), is_positive });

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
