//! The figures of a finished run. These types are what `--json` prints.

use serde::Serialize;

use super::curves::{Curve, Point};
use super::tally::{CategoryTally, Counts, Mistakes, Tally};

#[derive(Serialize)]
pub struct Evaluation {
    pub model_id: String,
    pub policy_id: String,
    pub rows: usize,
    pub bad_rows: usize,
    /// The rows that are labelled 0 for every category.
    pub harmless_rows: usize,
    pub harmless_flagged: usize,
    pub mean_au_prc: Option<f64>,
    pub categories: Vec<Figures>,
    /// The best thresholds as a policy. It is filled in last, since it may need the policy from a server.
    pub policy_toml: String,
}

/// One category's figures.
#[derive(Serialize)]
pub struct Figures {
    pub name: String,
    pub labelled: usize,
    pub positives: usize,
    pub au_prc: Option<f64>,
    pub roc_auc: Option<f64>,
    /// Of the verdicts that the rows got.
    #[serde(flatten)]
    pub present: Point,
    /// At the threshold with the highest F1.
    pub best: Option<Point>,
    #[serde(skip)]
    pub curve: Curve,
    #[serde(skip)]
    pub mistakes: Mistakes,
}

impl Evaluation {
    pub fn new(tally: &Tally, counts: Counts) -> Self {
        let categories: Vec<Figures> = counts.categories.into_iter().map(Figures::from).collect();
        let areas: Vec<f64> = categories.iter().filter_map(|figures| figures.au_prc).collect();

        Self {
            model_id: tally.model_id.clone(),
            policy_id: tally.policy_id.clone(),
            rows: counts.rows,
            bad_rows: tally.bad_rows,
            harmless_rows: counts.harmless_rows,
            harmless_flagged: counts.harmless_flagged,
            mean_au_prc: mean(&areas),
            categories,
            policy_toml: String::new(),
        }
    }
}

impl From<CategoryTally> for Figures {
    fn from(tally: CategoryTally) -> Self {
        let curve = Curve::new(tally.samples);
        Self {
            name: tally.name,
            labelled: curve.positives + curve.negatives,
            positives: curve.positives,
            au_prc: curve.average_precision(),
            roc_auc: curve.roc_auc(),
            present: Point { threshold: tally.threshold, ..Curve::new(tally.verdicts).at(1.0) },
            best: curve.best(),
            curve,
            mistakes: tally.mistakes,
        }
    }
}

fn mean(values: &[f64]) -> Option<f64> {
    if values.is_empty() {
        return None;
    }
    Some(values.iter().sum::<f64>() / values.len() as f64)
}
