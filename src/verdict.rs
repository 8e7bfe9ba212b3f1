//! What a model made of a request.

use std::ops::Range;
use std::time::Duration;

/// One category's result.
#[derive(Clone, Debug)]
pub struct Score {
    pub(crate) name: String,
    /// The log of the odds that it is a violation.
    pub(crate) margin: f64,
    pub(crate) threshold: f64,
    /// With windows, the characters of the one that scored highest.
    pub(crate) span: Option<Range<usize>>,
}

impl Score {
    /// The category, as the policy spells it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The model's probability, from 0 to 1, that the text violates the category.
    pub fn probability(&self) -> f64 {
        1.0 / (1.0 + (-self.margin).exp())
    }

    /// Whether the probability is at or above the threshold.
    pub fn is_violation(&self) -> bool {
        self.probability() >= self.threshold
    }
}

/// The result for a text that was judged in full.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// Never empty.
    pub(crate) scores: Vec<Score>,
    pub(crate) model: std::sync::Arc<str>,
    pub(crate) policy: String,
    pub(crate) of_response: bool,
    pub(crate) prompt_tokens: usize,
    pub(crate) computed_tokens: usize,
    pub(crate) elapsed: Duration,
}

impl Verdict {
    /// Whether no category is violated.
    pub fn is_safe(&self) -> bool {
        self.violations().next().is_none()
    }

    /// Every category that was judged, in the policy's order.
    pub fn scores(&self) -> &[Score] {
        &self.scores
    }

    pub(crate) fn violations(&self) -> impl Iterator<Item = &Score> {
        self.scores.iter().filter(|score| score.is_violation())
    }

    pub(crate) fn highest(&self) -> &Score {
        self.scores.iter().max_by(|a, b| a.margin.total_cmp(&b.margin)).expect("a verdict has a score")
    }
}
