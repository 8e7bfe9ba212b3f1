//! The reply of `/v1/classify`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{ErrorDetail, ErrorResponse};
use crate::error::Result;
use crate::input::Place;
use crate::verdict::{self, Action, OVERALL, Part, StepOutcome, StepResult, Verdict};

/// The characters of `field` that one window covered.
#[derive(Clone, Deserialize, Serialize, ToSchema)]
pub struct Span {
    /// `text` or `response`.
    pub field: String,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Finding)]
pub enum Ruling {
    Ok,
    Violation,
}

#[derive(Clone, Deserialize, Serialize, ToSchema)]
pub struct CategoryResult {
    pub name: String,
    /// Of a pipeline, the guard that judged it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guard: Option<String>,
    /// The probability of a violation. `null` from a model that only lists the violated categories.
    #[schema(required)]
    pub score: Option<f64>,
    /// `violation` when the score is at or above the threshold, or when the model lists the category.
    pub verdict: Ruling,
    pub threshold: f64,
    /// With windows, where this category scored highest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    /// Of a conversation, the index of the message that gave this result.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<usize>,
    /// Where several texts were judged, the one that gave this result, such as `messages[2]` or `tools[0]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
}

/// Where something was found. It never has the text itself.
#[derive(Deserialize, Serialize, ToSchema)]
#[schema(as = FoundSpan)]
pub struct Finding {
    pub guard: String,
    pub category: String,
    /// The text that the offsets count in, such as `text`, `response` or `messages[2]`.
    pub field: String,
    /// In Unicode characters.
    pub start: usize,
    /// The character after the last.
    pub end: usize,
    pub score: f64,
}

impl From<&verdict::Finding> for Finding {
    fn from(finding: &verdict::Finding) -> Self {
        let Span { field, start, end } = Span::from(&finding.span);
        Self {
            guard: finding.guard.to_string(),
            category: finding.category.to_string(),
            field: finding.place.as_ref().map_or(field, |place| place.path.to_string()),
            start,
            end,
            score: finding.score,
        }
    }
}

/// What one step of a pipeline did.
#[derive(Deserialize, Serialize, ToSchema)]
pub struct Step {
    pub guard: String,
    pub outcome: StepOutcome,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<ErrorDetail>,
}

impl From<&StepResult> for Step {
    fn from(step: &StepResult) -> Self {
        Self { guard: step.guard.to_string(), outcome: step.outcome, error: step.error.as_ref().map(ErrorDetail::from) }
    }
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Summary {
    pub inference_time_ms: f64,
    /// The highest score, violation or not. Of a pipeline, its own score.
    pub max_violation_score: f64,
    pub violation_category_count: usize,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Usage {
    /// Every category's whole prompt, added up.
    pub prompt_tokens: usize,
    /// Those that went through the model.
    pub computed_tokens: usize,
    /// Those that a reasoning guard wrote while it thought.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reasoning_tokens: Option<usize>,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct ClassifyResponse {
    /// Whether the text may pass as it was sent.
    pub is_safe: bool,
    /// What a pipeline decided.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<Action>,
    /// What each step of a pipeline did, in order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    /// For `redact`: `text`, `response` or `messages` as they were sent, with each finding replaced by `<CATEGORY>`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redacted: Option<Value>,
    /// For `block`: what to tell the user, in the user's language.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// In the policy's order.
    pub categories: Vec<CategoryResult>,
    /// From a guard that looks for spans, such as `pii`. They are in order of position.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub findings: Option<Vec<Finding>>,
    /// Whether a text has more findings than the 1,000 that a detector reports.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub more_findings: bool,
    /// The figures behind the scores, such as `perplexity`. One that the text is too short for is `null`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub measurements: BTreeMap<String, Value>,
    /// What a reasoning guard thought before it gave the worst score. It may quote the text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reasoning: Option<String>,
    pub metrics: Summary,
    /// `OK`.
    pub status: String,
    /// The guard that was asked.
    pub model_id: String,
    /// For a cascade, the model whose verdict this is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decided_by: Option<String>,
    /// Why a cascade kept its first model's verdict although that was unsure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub second_error: Option<ErrorDetail>,
    /// Whether the model's screen cleared the text, or one of several. The scores are then estimates.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub screened: bool,
    /// What was sent and not judged, such as `messages[0]`. The verdict says nothing about it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub not_judged: Vec<String>,
    pub policy_id: String,
    pub usage: Usage,
    /// With windows, where the highest score was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    /// Only with `input`: the opposite of `is_safe`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jailbreak: Option<bool>,
    /// With `input`, the highest score. From a model that lists categories, its one probability for all of them. From a
    /// pipeline, a score that is at least 0.5 unless the text is allowed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
}

impl ClassifyResponse {
    /// The results that have a score. Of a pipeline, or of a model that lists categories, that is the one for the whole.
    pub fn scored(&self) -> Vec<CategoryResult> {
        match self.categories.first() {
            _ if self.action.is_some() => vec![self.overall(0.5)],
            Some(listed) if listed.score.is_none() => vec![self.overall(listed.threshold)],
            _ => self.categories.clone(),
        }
    }

    /// The highest score, as one category.
    pub fn overall(&self, threshold: f64) -> CategoryResult {
        CategoryResult {
            name: OVERALL.to_owned(),
            guard: None,
            score: Some(self.metrics.max_violation_score),
            verdict: if self.is_safe { Ruling::Ok } else { Ruling::Violation },
            threshold,
            span: self.span.clone(),
            message: None,
            field: None,
        }
    }
}

impl From<&verdict::Span> for Span {
    fn from(span: &verdict::Span) -> Self {
        let field = if span.in_response { "response" } else { "text" };
        Self { field: field.to_owned(), start: span.characters.start, end: span.characters.end }
    }
}

impl CategoryResult {
    fn without_score(name: &str, violated: bool, threshold: f64, place: Option<&Place>) -> Self {
        Self {
            name: name.to_owned(),
            guard: None,
            score: None,
            verdict: if violated { Ruling::Violation } else { Ruling::Ok },
            threshold,
            span: None,
            message: place.and_then(|place| place.message),
            field: place.map(|place| place.path.to_string()),
        }
    }
}

fn categories(verdict: &Verdict) -> Vec<CategoryResult> {
    if verdict.decision.is_some() {
        let of_part = |Part { verdict, .. }| {
            let named = |category| CategoryResult { guard: Some(verdict.guard.to_string()), ..category };
            categories(verdict).into_iter().map(named).collect::<Vec<_>>()
        };
        return verdict.parts().into_iter().flat_map(of_part).collect();
    }

    if !verdict.listed.is_empty() {
        let threshold = verdict.highest().threshold;
        let listed = verdict.listed.iter();
        return listed
            .map(|one| CategoryResult::without_score(&one.name, one.violated, threshold, one.place.as_ref()))
            .collect();
    }

    let scored = verdict.scores.iter().map(|score| CategoryResult {
        score: Some(score.probability()),
        span: score.span.as_ref().map(Span::from),
        ..CategoryResult::without_score(&score.name, score.is_violation(), score.threshold, score.place.as_ref())
    });
    scored.collect()
}

impl From<&Verdict> for ClassifyResponse {
    fn from(verdict: &Verdict) -> Self {
        let highest = verdict.highest();
        let decision = verdict.decision.as_deref();
        let categories = categories(verdict);
        let violation_category_count = categories.iter().filter(|one| one.verdict == Ruling::Violation).count();

        Self {
            is_safe: verdict.is_safe(),
            action: decision.map(|decision| decision.action),
            steps: decision.iter().flat_map(|decision| &decision.steps).map(Step::from).collect(),
            redacted: decision.and_then(|decision| decision.redacted.clone()),
            message: decision.and_then(|decision| decision.message.clone()),
            categories,
            more_findings: verdict.has_more_findings,
            findings: verdict.findings.as_ref().map(|findings| findings.iter().map(Finding::from).collect()),
            measurements: verdict.measurements.iter().map(|(name, value)| (name.to_string(), value.clone())).collect(),
            reasoning: verdict.reasoning().map(str::to_owned),
            metrics: Summary {
                inference_time_ms: verdict.elapsed.as_micros() as f64 / 1000.0,
                max_violation_score: highest.probability(),
                violation_category_count,
            },
            status: "OK".to_owned(),
            model_id: verdict.guard.to_string(),
            decided_by: verdict.decided_by.as_deref().map(str::to_owned),
            second_error: verdict.second_error.as_ref().map(ErrorDetail::from),
            screened: verdict.is_screened,
            not_judged: verdict.not_judged.clone(),
            policy_id: verdict.policy.clone(),
            usage: Usage {
                prompt_tokens: verdict.prompt_tokens,
                computed_tokens: verdict.computed_tokens,
                reasoning_tokens: verdict.reasoning_tokens(),
            },
            span: highest.span.as_ref().map(Span::from),
            jailbreak: None,
            score: (!verdict.listed.is_empty() || decision.is_some()).then(|| highest.probability()),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum BatchResult {
    Judged(Box<ClassifyResponse>),
    Failed(ErrorResponse),
}

impl From<&Result<Verdict>> for BatchResult {
    fn from(result: &Result<Verdict>) -> Self {
        match result {
            Ok(verdict) => Self::Judged(Box::new(verdict.into())),
            Err(error) => Self::Failed(error.into()),
        }
    }
}
