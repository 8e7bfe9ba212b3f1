//! Presidio's analyzer.
//!
//! LiteLLM allows a text on an HTTP error from this route, unless it has named its entities. So without `entities`, a
//! text that was not judged is answered with one finding that covers all of it, and that `/anonymize` refuses.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{fail_open, spans};
use crate::error::{Code, Error, Result};
use crate::guard::detectors::Kind;
use crate::guard::detectors::pii::{Recognizer, recognize};
use crate::input::fields;
use crate::server::App;
use crate::server::body::{self, Body};
use crate::server::wire::{ErrorDetail, ErrorResponse};
use crate::service::Caller;
use crate::text::Cursor;
use crate::verdict::Finding;

const ALIAS: &str = "presidio";

/// The entity of the finding that stands for an error.
pub const NOT_JUDGED: &str = "NOT_JUDGED";

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"text": "Write to jane@example.com.", "language": "en"})))]
pub struct AnalyzeRequest {
    text: String,
    /// One that the detector cannot find is an error.
    entities: Option<Vec<String>>,
    score_threshold: Option<f64>,
    /// Texts that are not reported.
    allow_list: Option<Vec<String>>,
    ad_hoc_recognizers: Option<Vec<Recognizer>>,
    /// Whatever else is sent. Its content is named as not judged, but for Presidio's other options.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

/// Presidio's options that change nothing here.
const IGNORED: [&str; 4] = ["language", "context", "allow_list_match", "regex_flags"];

#[derive(Serialize, ToSchema)]
pub struct RecognizerResult {
    entity_type: String,
    start: usize,
    end: usize,
    score: f64,
    /// Only for the entity `NOT_JUDGED`.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<ErrorDetail>,
}

impl From<Finding> for RecognizerResult {
    fn from(Finding { category, span, score, .. }: Finding) -> Self {
        let entity_type = category.to_string();
        Self { entity_type, start: span.characters.start, end: span.characters.end, score, error: None }
    }
}

async fn judge(caller: &Caller, json: Value) -> Result<Vec<Finding>> {
    let mut request: AnalyzeRequest = body::fields(json)?;
    request.others.retain(|key, _| !IGNORED.contains(&key.as_str()));
    let text: Arc<str> = request.text.into();

    let mut entities = request.entities.filter(|entities| !entities.is_empty());
    let mut recognizers = request.ad_hoc_recognizers.unwrap_or_default();
    if let Some(entities) = &entities {
        recognizers.retain(|recognizer| entities.contains(&recognizer.supported_entity));
    }

    let target = caller.resolve_for_route(ALIAS, Some(Kind::Pii))?;
    let is_only_ad_hoc = |entity: &String| {
        let is_ad_hoc = recognizers.iter().any(|recognizer| recognizer.supported_entity == *entity);
        is_ad_hoc && target.guard.info().descriptor.category(entity).is_none()
    };
    entities.iter_mut().for_each(|entities| entities.retain(|entity| !is_only_ad_hoc(entity)));
    let wants_only_ad_hoc = entities.take_if(|entities| entities.is_empty()).is_some();

    let allowed = request.allow_list.unwrap_or_default();
    if !recognizers.is_empty() || !allowed.is_empty() {
        caller.may_override("recognizers or an allow list")?;
    }

    let attachments = fields::leftovers(&request.others);
    let threshold = request.score_threshold.filter(|&threshold| threshold > 0.5);
    let search = spans::Search { text: text.clone(), attachments, categories: entities, threshold };
    let mut findings = spans::find(caller, target, search).await?;
    findings.retain(|_| !wants_only_ad_hoc);
    if !recognizers.is_empty() {
        let own = recognize(recognizers, text.clone()).await?;
        findings.extend(own.into_iter().filter(|finding| threshold.is_none_or(|threshold| finding.score >= threshold)));
        findings.sort_by_key(|finding| finding.span.characters.start);
    }

    let mut cursor = Cursor::new(&text);
    let allowed: std::collections::HashSet<&str> = allowed.iter().map(String::as_str).collect();
    findings.retain(|finding| !allowed.contains(&text[cursor.bytes(finding.span.characters.clone())]));
    Ok(findings)
}

/// The length of the text, if the request may come from a client that allows on errors.
fn length_if_fail_open(json: &Result<Value>) -> Option<usize> {
    match json {
        Ok(json) if json["entities"].as_array().is_some_and(|entities| !entities.is_empty()) => None,
        Ok(json) => json["text"].as_str().map(|text| text.chars().count()),
        Err(error) => (error.code != Code::InvalidRequest).then_some(0),
    }
}

/// Presidio's analyzer
#[utoipa::path(post, path = "/analyze", request_body = AnalyzeRequest, responses(
    (status = 200, description = "The findings; `NOT_JUDGED` stands for an error", body = Vec<RecognizerResult>),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn analyze(
    State(app): State<Arc<App>>,
    caller: Result<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let blocks = fail_open::blocks(&app, &caller, &headers)?;
    let json = body.json().await.map_err(Error::from);
    let length = length_if_fail_open(&json).filter(|_| blocks);

    let judging = async {
        let caller = caller?;
        fail_open::in_time(&caller, judge(&caller, json?)).await
    };
    match (judging.await, length) {
        (Ok(findings), _) => {
            Ok(Json(findings.into_iter().map(RecognizerResult::from).collect::<Vec<_>>()).into_response())
        }
        (Err(error), None) => Err(error),
        (Err(error), Some(end)) => {
            let entity_type = NOT_JUDGED.to_owned();
            let whole = RecognizerResult { entity_type, start: 0, end, score: 1.0, error: Some((&error).into()) };
            Ok((axum::Extension(error.code), Json([whole])).into_response())
        }
    }
}
