//! What a guard made of a request.
//!
//! A [`Verdict`] has a [`Score`] for each category. A guard that gives one probability for all its categories has one
//! score, and a [`Listed`] entry for each category. Verdicts on the passages of a request are merged into one. A
//! pipeline's verdict has one score too, and a [`Decision`] with the verdicts of its steps.

mod decision;
mod finding;
mod merge;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub use decision::{Action, StepOutcome};
pub(crate) use decision::{Decision, Edit, Part, StepResult};
pub(crate) use finding::Finding;

use crate::error::Error;
use crate::input::Place;
use crate::math::{argmax, sigmoid};

/// The name of a score that stands for all of a guard's categories or unsafe labels.
pub(crate) const OVERALL: &str = "Unsafe";

pub(crate) fn is_violation(log_odds: f64, threshold: f64) -> bool {
    sigmoid(log_odds) >= threshold
}

/// Some characters of the user's text or of the response.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub in_response: bool,
    pub characters: Range<usize>,
}

/// What a guard did not read of a passage.
#[derive(Clone, Debug, Default)]
pub(crate) struct Unread {
    /// The characters at the start of the prompt that were not read beside the response.
    pub prompt_chars: usize,
    /// The runs of characters that its tokenizer has no tokens for.
    pub unknown: Vec<Span>,
    /// How many of those characters are letters.
    pub unknown_letters: usize,
    /// How many of those letters are unknown only because their word is too long, as a key or a hash may be.
    pub letters_of_long_words: usize,
    /// The runs of characters in the evidence that its tokenizer has no tokens for.
    pub unknown_in_evidence: Vec<Range<usize>>,
}

impl Unread {
    /// More letters than this can hold a whole instruction.
    pub const MAX_UNKNOWN_LETTERS: usize = 64;
}

/// One category's result.
#[derive(Clone, Debug)]
pub struct Score {
    pub(crate) name: String,
    /// The log of the odds that it is a violation.
    pub(crate) log_odds: f64,
    pub(crate) threshold: f64,
    /// With windows, the one that scored highest.
    pub(crate) span: Option<Span>,
    /// Of several passages, the one that scored highest.
    pub(crate) place: Option<Place>,
}

impl Score {
    /// The category, as the policy spells it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The model's probability, from 0 to 1, that the text violates the category.
    pub fn probability(&self) -> f64 {
        sigmoid(self.log_odds)
    }

    /// Whether the probability is at or above the threshold.
    pub fn is_violation(&self) -> bool {
        is_violation(self.log_odds, self.threshold)
    }
}

/// A category that the model names or not, and gives no probability for.
#[derive(Clone, Debug)]
pub(crate) struct Listed {
    pub name: String,
    pub violated: bool,
    /// Of several passages, the worst in which the model named it, or else the worst of all.
    pub place: Option<Place>,
}

/// One of a classifier's labels.
#[derive(Clone, Debug)]
pub(crate) struct LabelScore {
    pub name: String,
    pub logit: f64,
    pub probability: f64,
}

/// What a reasoning guard thought.
#[derive(Clone, Debug, Default)]
pub(crate) struct Thought {
    /// The thought behind the worst score, if there was one. It may quote the text that was judged.
    pub text: Option<String>,
    /// The tokens of all its thoughts.
    pub tokens: usize,
}

/// The result for a request that was judged.
#[derive(Clone, Debug)]
pub struct Verdict {
    /// Empty only for a request that wanted labels, from a classifier without unsafe ones.
    pub(crate) scores: Vec<Score>,
    pub(crate) listed: Vec<Listed>,
    pub(crate) labels: Vec<LabelScore>,
    /// In order of position. It is `None` from a guard that does not look for spans.
    pub(crate) findings: Option<Vec<Finding>>,
    /// Whether a text had more findings than are reported.
    pub(crate) has_more_findings: bool,
    /// Only a pipeline's verdict has one.
    pub(crate) decision: Option<Box<Decision>>,
    /// The figures from which a guard made its scores, by name.
    pub(crate) measurements: Vec<(&'static str, serde_json::Value)>,
    /// What a model wrote whose answer is more than a label, if that was wanted.
    pub(crate) answer: Option<String>,
    /// The word for unsafe and the one for safe, where the policy has chosen those.
    pub(crate) words: Option<Arc<[String; 2]>>,
    /// Only a verdict in which a guard that can think had a part has one.
    pub(crate) thought: Option<Thought>,

    /// The guard that was asked.
    pub(crate) guard: Arc<str>,
    /// If that guard holds others, the one whose verdict this is.
    pub(crate) decided_by: Option<Arc<str>>,
    /// The error that kept a better guard from being heard, although this verdict is unsure.
    pub(crate) second_error: Option<Error>,
    /// Whether a fault kept the guard that should have decided from doing so.
    pub(crate) is_fallback: bool,
    /// Whether it was reached earlier, for the same content.
    pub(crate) is_remembered: bool,
    /// Whether a screen cleared it, or one of its passages. The scores of those are estimates.
    pub(crate) is_screened: bool,
    pub(crate) policy: String,

    pub(crate) unread: Unread,
    pub(crate) not_judged: Vec<String>,

    pub(crate) prompt_tokens: usize,
    pub(crate) computed_tokens: usize,
    pub(crate) elapsed: Duration,
}

impl Verdict {
    /// A verdict that has no results yet.
    pub(crate) fn new(guard: Arc<str>, policy: String) -> Self {
        Self {
            scores: Vec::new(),
            listed: Vec::new(),
            labels: Vec::new(),
            findings: None,
            has_more_findings: false,
            decision: None,
            measurements: Vec::new(),
            answer: None,
            words: None,
            thought: None,
            guard,
            decided_by: None,
            second_error: None,
            is_fallback: false,
            is_remembered: false,
            is_screened: false,
            policy,
            unread: Unread::default(),
            not_judged: Vec::new(),
            prompt_tokens: 0,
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
        self.categories().filter_map(|(name, violated)| violated.then_some(name))
    }

    /// What the model did not read: `text` for a prompt that it left out beside the response, or `response[4:9]` for
    /// characters that it has no tokens for. The verdict says nothing about those.
    pub fn not_judged(&self) -> &[String] {
        &self.not_judged
    }

    /// Each category that was judged, and whether it is violated.
    pub(crate) fn categories(&self) -> impl Iterator<Item = (&str, bool)> {
        let scores = if self.listed.is_empty() { &self.scores[..] } else { &[] };
        let scored = scores.iter().map(|score| (score.name(), score.is_violation()));
        scored.chain(self.listed.iter().map(|listed| (&*listed.name, listed.violated)))
    }

    pub(crate) fn highest(&self) -> &Score {
        &self.scores[argmax(self.scores.iter().map(|score| score.log_odds))]
    }

    /// The probability of what the verdict says: of its likeliest violation, or that there is none.
    pub(crate) fn confidence(&self) -> f64 {
        let violations = self.scores.iter().filter(|score| score.is_violation()).map(Score::probability);
        violations.reduce(f64::max).unwrap_or_else(|| 1.0 - self.highest().probability())
    }

    /// The id of the guard whose results these are.
    pub(crate) fn source(&self) -> &str {
        self.decided_by.as_ref().unwrap_or(&self.guard)
    }

    /// `safe` or `unsafe`, or `labelled` where no label is known to be unsafe.
    pub(crate) fn outcome(&self) -> &'static str {
        if self.scores.is_empty() {
            "labelled"
        } else if self.is_safe() {
            "safe"
        } else {
            "unsafe"
        }
    }

    /// What the guard thought, if it did.
    pub(crate) fn reasoning(&self) -> Option<&str> {
        self.thought.as_ref()?.text.as_deref()
    }

    /// `None` unless a guard that can think had a part in it.
    pub(crate) fn reasoning_tokens(&self) -> Option<usize> {
        self.thought.as_ref().map(|thought| thought.tokens)
    }

    /// Adds the tokens of another verdict that went into this one.
    pub(crate) fn add_costs(&mut self, other: &Self) {
        self.prompt_tokens += other.prompt_tokens;
        self.computed_tokens += other.computed_tokens;
        if let Some(tokens) = other.reasoning_tokens() {
            self.thought.get_or_insert_default().tokens += tokens;
        }
    }

    /// The verdict as it is given again, at no cost. Its thought is not kept, since that quotes the text.
    pub(crate) fn remembered(self) -> Self {
        let thought = self.thought.as_ref().map(|_| Thought::default());
        Self { is_remembered: true, computed_tokens: 0, thought, elapsed: Duration::ZERO, ..self }
    }

    /// About how much memory it takes.
    pub(crate) fn size_in_bytes(&self) -> usize {
        let scores = self.scores.iter().map(|score| size_of::<Score>() + score.name.len());
        let listed = self.listed.iter().map(|category| size_of::<Listed>() + category.name.len());
        let labels = self.labels.iter().map(|label| size_of_val(label) + label.name.len());
        let results: usize = scores.chain(listed).chain(labels).sum();

        let texts = self.policy.len() + self.answer.as_ref().map_or(0, String::len);
        let findings = size_of_val(self.findings.as_deref().unwrap_or_default());
        let unread = size_of_val(&self.unread.unknown[..]) + size_of_val(&self.unread.unknown_in_evidence[..]);
        let steps = self.decision.iter().flat_map(|decision| &decision.steps);
        let of_steps: usize = steps.filter_map(|step| step.verdict.as_ref()).map(Self::size_in_bytes).sum();
        size_of::<Self>() + of_steps + results + texts + findings + size_of_val(&self.measurements[..]) + unread
    }
}
