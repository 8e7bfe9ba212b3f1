//! What a model made of a request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Error;

pub(crate) fn probability(margin: f64) -> f64 {
    1.0 / (1.0 + (-margin).exp())
}

pub(crate) fn is_violation(margin: f64, threshold: f64) -> bool {
    probability(margin) >= threshold
}

/// The log of the odds of the `chosen` labels, under a softmax over all.
pub(crate) fn margin(logits: &[f64], chosen: impl Fn(usize) -> bool) -> f64 {
    let side = |wanted: bool| {
        let own = (0..logits.len()).filter(|&label| chosen(label) == wanted).map(|label| logits[label]);
        let top = own.clone().fold(f64::NEG_INFINITY, f64::max);
        top + own.map(|logit| (logit - top).exp()).sum::<f64>().ln()
    };
    side(true) - side(false)
}

/// The characters that one window covered.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub in_response: bool,
    pub characters: Range<usize>,
}

/// One category's result.
#[derive(Clone, Debug)]
pub struct Score {
    pub(crate) name: String,
    /// The log of the odds that it is a violation.
    pub(crate) margin: f64,
    pub(crate) threshold: f64,
    /// With windows, the one that scored highest.
    pub(crate) span: Option<Span>,
}

impl Score {
    /// The category, as the policy spells it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The model's probability, from 0 to 1, that the text violates the category.
    pub fn probability(&self) -> f64 {
        probability(self.margin)
    }

    /// Whether the probability is at or above the threshold.
    pub fn is_violation(&self) -> bool {
        is_violation(self.margin, self.threshold)
    }
}

/// A category that the model names or not, and gives no probability for.
#[derive(Clone, Debug)]
pub(crate) struct Listed {
    pub name: String,
    pub violated: bool,
}

/// The result for a text that was judged in full.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// Empty only for a request that wanted labels, from an encoder without unsafe ones.
    pub(crate) scores: Vec<Score>,
    pub(crate) listed: Vec<Listed>,
    /// An encoder's labels and their probabilities.
    pub(crate) labels: Vec<(String, f64)>,
    /// What a model that lists categories wrote, if that was wanted.
    pub(crate) answer: Option<String>,
    /// The one that decided.
    pub(crate) model: Arc<str>,
    pub(crate) cascade: Option<String>,
    /// Why a cascade's first verdict stands although it was unsure.
    pub(crate) second_error: Option<Error>,
    pub(crate) policy: String,
    pub(crate) prompt_tokens: usize,
    pub(crate) computed_tokens: usize,
    pub(crate) elapsed: Duration,
}

impl Verdict {
    pub(crate) fn new(model: Arc<str>, policy: String, prompt_tokens: usize) -> Self {
        Self {
            scores: Vec::new(),
            listed: Vec::new(),
            labels: Vec::new(),
            answer: None,
            model,
            cascade: None,
            second_error: None,
            policy,
            prompt_tokens,
            computed_tokens: 0,
            elapsed: Duration::ZERO,
        }
    }

    /// Whether no category is violated.
    pub fn is_safe(&self) -> bool {
        !self.scores.is_empty() && !self.scores.iter().any(Score::is_violation)
    }

    /// Every category that has a probability, in the policy's order. A model such as Llama Guard gives only one for all
    /// its categories, which is called `Unsafe`.
    pub fn scores(&self) -> &[Score] {
        &self.scores
    }

    /// The names of the violated categories, in the policy's order.
    pub fn violations(&self) -> impl Iterator<Item = &str> {
        self.findings().filter_map(|(name, violated)| violated.then_some(name))
    }

    /// Each category that was judged, and whether it is violated.
    pub(crate) fn findings(&self) -> impl Iterator<Item = (&str, bool)> {
        let scored =
            self.scores.iter().filter(|_| self.listed.is_empty()).map(|score| (score.name(), score.is_violation()));
        scored.chain(self.listed.iter().map(|listed| (&*listed.name, listed.violated)))
    }

    pub(crate) fn highest(&self) -> &Score {
        self.scores.iter().max_by(|a, b| a.margin.total_cmp(&b.margin)).expect("a verdict has a score")
    }

    /// The probability of what the verdict says: of its likeliest violation, or that there is none.
    pub(crate) fn confidence(&self) -> f64 {
        let violations = self.scores.iter().filter(|score| score.is_violation()).map(Score::probability);
        violations.reduce(f64::max).unwrap_or_else(|| 1.0 - self.highest().probability())
    }

    /// For a cascade, the model that decided.
    pub(crate) fn decided_by(&self) -> Option<String> {
        self.cascade.as_ref().map(|_| self.model.to_string())
    }

    /// `safe` or `unsafe`, or `labelled` where no label is known to be unsafe.
    pub(crate) fn outcome(&self) -> &'static str {
        match self.is_safe() {
            _ if self.scores.is_empty() => "labelled",
            true => "safe",
            false => "unsafe",
        }
    }
}
