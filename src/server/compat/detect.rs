//! Vijil Dome's inference-server protocol.
//!
//! Dome allows the content on an HTTP error, on a wrong number of results, and on a result that has an `error`. So long
//! texts are cut into windows, and what cannot be judged gets 200 and a score of 1, with the error beside it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::fail_open;
use crate::error::{Error, Result, at_most};
use crate::guard::{Overflow, Target};
use crate::input::{self, Attachment, Field, Input, Scope, fields};
use crate::server::App;
use crate::server::body::{self, Body};
use crate::server::wire::{ClassifyResponse, ErrorDetail, ErrorResponse};
use crate::service::{Caller, MAX_ITEMS, Submission};
use crate::verdict::Verdict;

#[derive(Deserialize, ToSchema)]
struct Detector {
    /// A model, cascade or alias.
    detector_name: String,
    /// Dome's options for its own model. Only `context` is read, as the evidence where the payload has none.
    #[serde(default)]
    config: Value,
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

/// `text`, or else `prompt`, `response` or both.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Payload {
    text: Option<String>,
    prompt: Option<String>,
    response: Option<String>,
    /// The evidence for a guard that checks facts. Any other names it in `not_judged`.
    #[serde(default)]
    context: Value,
}

#[derive(Deserialize, ToSchema)]
pub struct DetectRequest {
    detectors: Vec<Detector>,
    payload: Payload,
    /// Skips a model's screen even if the alias allows it.
    exact: Option<bool>,
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct Detection {
    detector_name: String,
    /// The highest score, or 1 if the content was not judged.
    score: f64,
    is_flagged: bool,
    /// The first violated category, or an empty string.
    category: String,
    /// The reply of `/v1/classify`, or its error.
    details: Value,
    latency_ms: f64,
}

#[derive(Serialize, ToSchema)]
pub struct DetectResponse {
    /// In the order of the detectors.
    results: Vec<Detection>,
    /// Why the first result that was not judged was not.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<ErrorDetail>,
}

impl Payload {
    fn submission(&self, target: &Target, attachments: Vec<Attachment>) -> Result<Submission> {
        // Offsets must count in the texts as they were sent, and a prompt is no claim.
        let guard = target.guard.info();
        let takes_both = guard.reads_prompt_of_response || guard.has_findings || guard.reads_evidence;

        let (prompt, response) = match (&self.text, &self.prompt, &self.response) {
            (None, None, None) => {
                return Err(Error::invalid("there is nothing to judge; send text, prompt or response in payload"));
            }
            (Some(text), None, None) => (Field::new("text", &**text), None),
            (Some(_), ..) => return Err(Error::invalid("send either text, or prompt and response")),
            (None, Some(prompt), Some(response)) if !takes_both => {
                (Field::new("text", format!("Input: {prompt}\nOutput: {response}")), None)
            }
            (None, prompt, response) => {
                (Field::new("prompt", prompt.as_deref().unwrap_or_default()), response.as_deref())
            }
        };
        let response = response.map(|response| Field::new("response", response));

        let mut submission = Submission::for_scores(
            target,
            Input { attachments, ..Input::new(input::Body::Exchange { prompt, response }) },
        );
        submission.options.overflow.get_or_insert(Overflow::Window);
        if (guard.has_findings || !guard.steps.is_empty()) && self.prompt.is_some() {
            submission.options.scope = Scope::Conversation;
        }
        Ok(submission)
    }
}

impl Detection {
    fn new((detector_name, result): (String, &Result<Verdict>)) -> Self {
        let verdict = match result {
            Ok(verdict) => verdict,
            Err(error) => {
                let details = json!(ErrorResponse::from(error));
                return Self {
                    detector_name,
                    score: 1.0,
                    is_flagged: true,
                    category: String::new(),
                    details,
                    latency_ms: 0.0,
                };
            }
        };

        let reply = ClassifyResponse::from(verdict);
        Self {
            detector_name,
            score: reply.metrics.max_violation_score,
            is_flagged: !reply.is_safe,
            category: verdict.violations().next().unwrap_or_default().to_owned(),
            latency_ms: reply.metrics.inference_time_ms,
            details: json!(reply),
        }
    }
}

async fn judge(caller: Result<Caller>, json: Result<Value>) -> Result<Vec<Result<Verdict>>> {
    let caller = caller?;
    let DetectRequest { detectors, payload, exact, others } = body::fields(json?)?;
    at_most(MAX_ITEMS, detectors.len(), "detectors")?;

    // Each detector gets a copy of the payload.
    let bytes: usize = [&payload.text, &payload.prompt, &payload.response].into_iter().flatten().map(String::len).sum();
    at_most(body::MAX_BYTES, bytes * detectors.len(), "bytes for all its detectors")?;

    let context = fields::evidence("context", &payload.context);
    let mut leftovers = fields::leftovers(&others);
    let submissions = detectors.iter().map(|detector| {
        let mut attachments = std::mem::take(&mut leftovers);
        attachments.extend(fields::leftovers(&detector.others));
        attachments.extend(context.clone());
        attachments.extend(fields::evidence("config.context", &detector.config["context"]));

        let submission = payload.submission(&caller.resolve(Some(&detector.detector_name))?, attachments)?;
        Ok(submission.exact_if(exact == Some(true)))
    });
    fail_open::in_time(&caller, caller.judge_each(submissions.collect())).await
}

/// The name for each result. Dome's guards send one detector a request, so a body that cannot be read gets one.
fn detector_names(json: &Result<Value>) -> Vec<String> {
    let name = |detector: &Value| detector["detector_name"].as_str().unwrap_or_default().to_owned();
    match json.as_ref().ok().and_then(|json| json["detectors"].as_array()) {
        Some(detectors) if (1..=MAX_ITEMS).contains(&detectors.len()) => detectors.iter().map(name).collect(),
        _ => vec![String::new()],
    }
}

/// Vijil Dome's detectors
#[utoipa::path(post, path = "/v1/detect", request_body = DetectRequest, responses(
    (status = 200, description = "A score for each detector, which is 1 for what was not judged", body = DetectResponse),
    (status = "default", description = "A wrong key; with `fail_open_clients = \"status\"`, any error", body = ErrorResponse),
))]
pub async fn detect(
    State(app): State<Arc<App>>,
    caller: Result<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let blocks = fail_open::blocks(&app, &caller, &headers)?;

    let json = body.json().await.map_err(Error::from);
    let names = detector_names(&json);
    let results = judge(caller, json).await.unwrap_or_else(|error| vec![Err(error); names.len()]);

    let failure = results.iter().find_map(|result| result.as_ref().err());
    if let Some(error) = failure
        && !blocks
    {
        return Err(error.clone());
    }

    let reply = DetectResponse {
        results: names.into_iter().zip(&results).map(Detection::new).collect(),
        error: failure.map(ErrorDetail::from),
    };
    Ok((failure.map(|error| axum::Extension(error.code)), Json(reply)).into_response())
}
