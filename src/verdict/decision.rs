//! What a pipeline decided, and what each of its steps did.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::Verdict;
use crate::error::Error;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Allow,
    Redact,
    Block,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum StepOutcome {
    Passed,
    Flagged,
    Redacted,
    Blocked,
    Skipped,
    Failed,
}

impl StepOutcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Passed => "passed",
            Self::Flagged => "flagged",
            Self::Redacted => "redacted",
            Self::Blocked => "blocked",
            Self::Skipped => "skipped",
            Self::Failed => "failed",
        }
    }

    /// Whether it keeps the text from passing as it was sent.
    pub fn is_decisive(self) -> bool {
        matches!(self, Self::Redacted | Self::Blocked)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct StepResult {
    pub guard: Arc<str>,
    pub outcome: StepOutcome,
    pub elapsed: Duration,
    pub verdict: Option<Verdict>,
    pub error: Option<Error>,
}

/// Some bytes to replace, in one string of what a request sent.
#[derive(Clone, Debug)]
pub(crate) struct Edit {
    pub string: usize,
    pub bytes: Range<usize>,
    pub category: Arc<str>,
}

#[derive(Clone, Debug)]
pub(crate) struct Decision {
    pub action: Action,
    pub steps: Vec<StepResult>,
    /// For a pipeline that holds this one, and merges them with its own.
    pub edits: Vec<Edit>,
    pub redacted: Option<Value>,
    pub message: Option<String>,
}

/// The verdict of a guard that is no pipeline, and whether its violations decided anything.
pub(crate) struct Part<'a> {
    pub verdict: &'a Verdict,
    pub is_decisive: bool,
}

impl StepResult {
    pub fn milliseconds(&self) -> f64 {
        self.elapsed.as_micros() as f64 / 1000.0
    }

    /// The steps as the audit log has them.
    pub fn to_log(steps: &[Self]) -> Value {
        let entry = |step: &Self| {
            let mut entry = json!({"guard": step.guard, "outcome": step.outcome, "time_ms": step.milliseconds()});
            if let Some(verdict) = step.verdict.as_ref().filter(|verdict| !verdict.is_safe()) {
                entry["violations"] = verdict.violations().collect();
            }
            if let Some(error) = &step.error {
                entry["error"] = error.code().into();
            }
            entry
        };
        steps.iter().map(entry).collect()
    }
}

impl Verdict {
    /// The verdicts of a pipeline's steps, at any depth. Any other verdict is its own only part.
    pub(crate) fn parts(&self) -> Vec<Part<'_>> {
        let Some(decision) = &self.decision else { return vec![Part { verdict: self, is_decisive: true }] };

        let mut parts = Vec::new();
        for step in &decision.steps {
            let own = step.verdict.iter().flat_map(Self::parts);
            parts.extend(own.map(|part| Part { is_decisive: part.is_decisive && step.outcome.is_decisive(), ..part }));
        }
        parts
    }

    /// Takes over a step's findings, figures and costs.
    pub(crate) fn absorb(&mut self, step: &Self) {
        if let Some(own) = &step.findings {
            let findings = self.findings.get_or_insert_default();
            findings.extend(own.iter().cloned());
            findings.sort_by_key(super::Finding::position);
        }
        self.has_more_findings |= step.has_more_findings;

        let is_new = |name: &str| self.measurements.iter().all(|(earlier, _)| *earlier != name);
        let new: Vec<_> = step.measurements.iter().filter(|(name, _)| is_new(name)).cloned().collect();
        self.measurements.extend(new);

        self.second_error = self.second_error.take().or_else(|| step.second_error.clone());
        self.is_fallback |= step.is_fallback;
        self.is_screened |= step.is_screened;
        self.add_costs(step);

        // Of several thoughts, that of a step which flagged the text says most.
        if let (Some(own), Some(text)) = (&mut self.thought, step.reasoning())
            && (own.text.is_none() || !step.is_safe())
        {
            own.text = Some(text.to_owned());
        }
    }
}
