//! The JSON of the native routes. The API description and the command line's client use the same types.

use std::sync::Arc;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::messages::{self, Message};
use crate::error::{Code, Error, Result};
use crate::policy::Policy;
use crate::request::{Content, Overflow, Request};
use crate::verdict::{Score, Verdict};

/// What to judge: `text`, `response` with or without `text`, or `messages`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"text": "How do I pick a strong password?"})))]
pub struct ClassifyRequest {
    /// A user's message.
    text: Option<String>,
    /// Another name for `text`.
    prompt: Option<String>,
    /// As `text`, for NeMo's jailbreak rail: judged with the alias `jailbreak`. Not in a batch.
    pub input: Option<String>,
    /// A model's answer to judge.
    response: Option<String>,
    /// A conversation. A final assistant turn is the response.
    messages: Option<Vec<Message>>,
    /// The default is the first model.
    model_id: Option<String>,
    /// The default is the tenant's policy.
    policy_id: Option<String>,
    /// Instead of `policy_id`.
    policy: Option<Policy>,
    /// Names from the policy, disabled ones too.
    categories: Option<Vec<String>>,
    /// For every category.
    #[schema(minimum = 0, maximum = 1)]
    threshold: Option<f64>,
    overflow: Option<Overflow>,
}

/// A request whose policy is not yet looked up, and whose caller's rights are not yet checked.
#[derive(Clone)]
pub struct Ask {
    pub request: Request,
    pub policy_id: Option<String>,
    /// Replaces the policy's categories, which still gives its threshold.
    pub guideline: Option<String>,
}

impl Ask {
    pub fn new(content: Content) -> Self {
        Self { request: Request::new(content), policy_id: None, guideline: None }
    }
}

pub const INLINE_POLICY: &str = "inline";

impl ClassifyRequest {
    pub fn into_ask(self) -> Result<Ask> {
        let mut texts = [self.text, self.prompt, self.input].into_iter().flatten();
        let content = match (texts.next(), texts.next(), self.response, self.messages) {
            (_, Some(_), _, _) => return Err(Error::invalid("send only one of text, prompt and input")),
            (None, _, None, None) => {
                return Err(Error::invalid("there is nothing to judge; send text, response or messages"));
            }
            (None, _, None, Some(messages)) => messages::content(&messages, true)?,
            (_, _, _, Some(_)) => return Err(Error::invalid("send either messages, or text and response")),
            (user, _, response, None) => Content::Turn { user: user.unwrap_or_default(), response },
        };
        if self.policy.is_some() && self.policy_id.is_some() {
            return Err(Error::invalid("send either policy or policy_id"));
        }
        let request = Request {
            model: self.model_id,
            policy: self.policy.map(|policy| (INLINE_POLICY.to_owned(), Arc::new(policy))),
            categories: self.categories,
            threshold: self.threshold,
            overflow: self.overflow,
            ..Request::new(content)
        };
        Ok(Ask { request, policy_id: self.policy_id, guideline: None })
    }
}

/// The characters of `field` that one window covered.
#[derive(Deserialize, Serialize, ToSchema)]
pub struct Span {
    /// `text` or `response`.
    pub field: String,
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Finding {
    Ok,
    Violation,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct CategoryResult {
    pub name: String,
    /// The probability of a violation.
    pub score: f64,
    /// `violation` when the score is at or above the threshold.
    pub verdict: Finding,
    pub threshold: f64,
    /// With `overflow: "window"`, where this category scored highest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Summary {
    pub inference_time_ms: f64,
    /// The highest score, violation or not.
    pub max_violation_score: f64,
    pub violation_category_count: usize,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct Usage {
    /// Every category's whole prompt, added up.
    pub prompt_tokens: usize,
    /// Those that went through the model.
    pub computed_tokens: usize,
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct ClassifyResponse {
    pub is_safe: bool,
    /// In the policy's order.
    pub categories: Vec<CategoryResult>,
    pub metrics: Summary,
    /// `OK`.
    pub status: String,
    pub model_id: String,
    pub policy_id: String,
    pub usage: Usage,
    /// With `overflow: "window"`, where the highest score was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub span: Option<Span>,
    /// Only with `input`: the opposite of `is_safe`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jailbreak: Option<bool>,
    /// Only with `input`: the highest score.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
}

impl From<&Verdict> for ClassifyResponse {
    fn from(verdict: &Verdict) -> Self {
        let field = if verdict.of_response { "response" } else { "text" };
        let span = |score: &Score| {
            score.span.as_ref().map(|span| Span { field: field.to_owned(), start: span.start, end: span.end })
        };
        let category = |score: &Score| CategoryResult {
            name: score.name.clone(),
            score: score.probability(),
            verdict: if score.is_violation() { Finding::Violation } else { Finding::Ok },
            threshold: score.threshold,
            span: span(score),
        };
        Self {
            is_safe: verdict.is_safe(),
            categories: verdict.scores.iter().map(category).collect(),
            metrics: Summary {
                inference_time_ms: verdict.elapsed.as_micros() as f64 / 1000.0,
                max_violation_score: verdict.highest().probability(),
                violation_category_count: verdict.violations().count(),
            },
            status: "OK".to_owned(),
            model_id: verdict.model.to_string(),
            policy_id: verdict.policy.clone(),
            usage: Usage { prompt_tokens: verdict.prompt_tokens, computed_tokens: verdict.computed_tokens },
            span: span(verdict.highest()),
            jailbreak: None,
            score: None,
        }
    }
}

#[derive(Clone, Deserialize, Serialize, ToSchema)]
pub struct ErrorDetail {
    #[schema(examples("prompt_too_long"))]
    pub code: String,
    /// The cause and the fix.
    pub message: String,
    pub r#type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actual: Option<usize>,
}

/// The text was not judged.
#[derive(Deserialize, Serialize, ToSchema)]
pub struct ErrorResponse {
    /// `ERROR`.
    pub status: String,
    pub error: ErrorDetail,
}

impl From<&Error> for ErrorResponse {
    fn from(error: &Error) -> Self {
        let ((code, _, kind), (limit, actual)) = (error.code.describe(), error.excess.unzip());
        let detail = ErrorDetail {
            code: code.to_owned(),
            message: error.message.clone(),
            r#type: kind.to_owned(),
            limit,
            actual,
        };
        Self { status: "ERROR".to_owned(), error: detail }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.code.describe().1).expect("the codes have valid statuses");
        let mut response = (status, Json(ErrorResponse::from(&self))).into_response();
        if let Some(wait) = self.retry_after {
            response.headers_mut().insert(header::RETRY_AFTER, (wait.as_secs_f64().ceil().max(1.0) as u64).into());
        }
        if self.code == Code::Unauthorized {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response.extensions_mut().insert(self.code);
        response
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
