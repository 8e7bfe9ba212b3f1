//! What the chat and the completions route have in common.

use std::time::SystemTime;

use axum::Json;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::guard::Effort;
use crate::server::body;
use crate::service::Submission;
use crate::verdict::Verdict;

#[derive(Deserialize, ToSchema)]
pub struct StreamOptions {
    include_usage: Option<bool>,
}

#[derive(Default, Deserialize, ToSchema)]
pub struct Sampling {
    /// A model or alias.
    pub model: Option<String>,
    /// Must be 1.
    n: Option<u64>,
    /// Must be 1.
    best_of: Option<u64>,
    /// Must be false.
    echo: Option<bool>,
    /// Sends the finished verdict as server-sent events.
    pub stream: Option<bool>,
    stream_options: Option<StreamOptions>,
    /// The most tokens that a reasoning guard may think. The default is the alias's, or else the model's.
    reasoning_tokens: Option<usize>,
    /// Chooses within those: `none`, a quarter for `low`, half for `medium`, or all for `high`.
    #[schema(value_type = Option<Effort>)]
    reasoning_effort: Option<Value>,
}

impl Sampling {
    /// As [`body::request`], for a request that has these fields flattened into it.
    pub fn request<T: DeserializeOwned>(json: Value, content: &str) -> Result<T> {
        // Serde cannot say which of the flattened fields is wrong, so they are first read alone.
        body::check::<Self>(&json)?;
        body::request(json, content)
    }

    /// Adds what the request says about thinking. An effort that is unknown is ignored, as other unknown options are.
    pub fn apply_to(&self, mut submission: Submission) -> Submission {
        submission.options.effort = self.reasoning_effort.as_ref().and_then(|effort| Effort::deserialize(effort).ok());
        submission.thinking_for(self.reasoning_tokens)
    }

    pub fn check(&self) -> Result<()> {
        if self.n.is_some_and(|n| n != 1) || self.best_of.is_some_and(|n| n != 1) {
            return Err(Error::invalid(
                "n and best_of must be 1: this server gives one verdict for a prompt, and samples nothing",
            ));
        }
        if self.echo == Some(true) {
            return Err(Error::invalid("echo is not supported: this server gives verdicts and nothing else"));
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Serialize, ToSchema)]
pub struct TokenUsage {
    prompt_tokens: usize,
    completion_tokens: usize,
    total_tokens: usize,
    /// Those of the completion that a reasoning guard wrote while it thought.
    #[serde(skip_serializing_if = "Option::is_none")]
    reasoning_tokens: Option<usize>,
    /// The same, where OpenAI has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    completion_tokens_details: Option<CompletionDetails>,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
pub struct CompletionDetails {
    reasoning_tokens: usize,
}

#[derive(Clone, Serialize, ToSchema)]
pub struct Completion {
    id: String,
    object: &'static str,
    created: u64,
    model: String,
    /// Always `default`. LiteLLM's client for Groq fails on a reply without it.
    service_tier: &'static str,
    /// For a cascade, the model that decided the first choice.
    #[serde(skip_serializing_if = "Option::is_none")]
    decided_by: Option<String>,
    /// Whether the model's screen cleared the text, or one of several.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    screened: bool,
    /// What was sent and not judged, such as `messages[0]`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    not_judged: Vec<String>,
    /// In OpenAI's shape for the route, one for each prompt.
    choices: Vec<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    usage: Option<TokenUsage>,
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

impl Completion {
    pub fn new(prefix: &str, object: &'static str, request_id: &str, model: &str, verdicts: &[Verdict]) -> Self {
        let prompt_tokens = verdicts.iter().map(|verdict| verdict.prompt_tokens).sum();
        let reasoning_tokens = verdicts.iter().filter_map(Verdict::reasoning_tokens).reduce(|sum, tokens| sum + tokens);
        let completion_tokens = verdicts.len() + reasoning_tokens.unwrap_or(0);

        Self {
            id: format!("{prefix}-{request_id}"),
            object,
            created: now(),
            model: model.to_owned(),
            service_tier: "default",
            decided_by: verdicts.first().and_then(|verdict| verdict.decided_by.as_deref()).map(str::to_owned),
            screened: verdicts.iter().any(|verdict| verdict.is_screened),
            not_judged: verdicts.iter().flat_map(|verdict| verdict.not_judged.clone()).collect(),
            choices: Vec::new(),
            usage: Some(TokenUsage {
                prompt_tokens,
                completion_tokens,
                total_tokens: prompt_tokens + completion_tokens,
                reasoning_tokens,
                completion_tokens_details: reasoning_tokens
                    .map(|reasoning_tokens| CompletionDetails { reasoning_tokens }),
            }),
        }
    }

    /// One object, or with `stream` an event for each choice. Either way the verdict is known before the status goes
    /// out, so a stream never starts and then fails.
    pub fn respond(self, sampling: &Sampling, choices: Vec<Value>) -> Response {
        if sampling.stream != Some(true) {
            return Json(Self { choices, ..self }).into_response();
        }

        let event = |choice: Value| Self { choices: vec![choice], usage: None, ..self.clone() };
        let mut events: Vec<Self> = choices.into_iter().map(event).collect();
        if sampling.stream_options.as_ref().is_some_and(|options| options.include_usage == Some(true)) {
            events.push(self);
        }

        let lines: String = events.iter().map(|event| format!("data: {}\n\n", serde_json::json!(event))).collect();
        let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
        (headers, lines + "data: [DONE]\n\n").into_response()
    }
}
