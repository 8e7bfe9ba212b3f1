//! Text Embeddings Inference's `/predict`: every label with its score, the highest first.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::labels::{LabelItem, labels_of, submissions};
use crate::error::{Code, Error, Result};
use crate::guard::GuardInfo;
use crate::server::App;
use crate::server::body::Body;
use crate::service::Caller;
use crate::verdict::Verdict;

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a string, a pair [string, string], or a batch [[string], [string, string], ...]")]
enum PredictInput {
    Text(String),
    /// One text, or one pair.
    Item(Vec<String>),
    Batch(Vec<Vec<String>>),
}

#[derive(Deserialize, ToSchema)]
pub struct PredictRequest {
    inputs: PredictInput,
    /// A model, cascade or alias. The default is the first model.
    model: Option<String>,
    /// Whether to give logits, and not probabilities.
    raw_scores: Option<bool>,
    /// Whatever else is sent. Its content is named as not judged. Nothing is truncated, whatever `truncate` says.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct Prediction {
    score: f64,
    /// An encoder's label. For any other guard, `safe` or `unsafe`.
    label: String,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum PredictResponse {
    Single(Vec<Prediction>),
    Batch(Vec<Vec<Prediction>>),
}

#[derive(Serialize, ToSchema)]
pub struct PredictError {
    error: String,
    /// `Empty`, `Validation`, `Overloaded`, `Unhealthy` or `Backend`.
    error_type: &'static str,
    /// As on the other routes.
    code: &'static str,
}

fn item(texts: Vec<String>) -> Result<LabelItem> {
    let mut texts = texts.into_iter();
    match (texts.next(), texts.next(), texts.next()) {
        (Some(text), None, _) => Ok(LabelItem::Text(text)),
        (Some(first), Some(second), None) => Ok(LabelItem::pair(first, second)),
        _ => Err(Error::invalid("a list of strings is one text or one pair; send a batch as [[\"a\"], [\"b\"]]")),
    }
}

fn predictions(verdict: &Verdict, wants_logits: bool) -> Vec<Prediction> {
    let mut predictions = Vec::new();
    for label in labels_of(verdict) {
        let score = if wants_logits { label.logit } else { label.probability };
        predictions.push(Prediction { score, label: label.name });
    }
    predictions.sort_by(|a, b| b.score.total_cmp(&a.score));
    predictions
}

async fn judge(caller: &Caller, request: PredictRequest) -> Result<PredictResponse> {
    let PredictRequest { inputs, model, raw_scores, others } = request;
    let target = caller.resolve(model.as_deref())?;
    let GuardInfo { id, has_findings, is_detector, steps, .. } = target.guard.info();
    if *has_findings && !is_detector && steps.is_empty() {
        return Err(Error::invalid(format!(
            "{id} labels spans and not whole texts; use /v1/classify for its findings"
        )));
    }

    let is_batch = matches!(inputs, PredictInput::Batch(_));
    let items = match inputs {
        PredictInput::Text(text) => vec![LabelItem::Text(text)],
        PredictInput::Item(texts) => vec![item(texts)?],
        PredictInput::Batch(lists) => lists.into_iter().map(item).collect::<Result<_>>()?,
    };
    let verdicts = caller.judge_all(submissions(target, "inputs", items, &others)).await?;

    let mut all: Vec<_> = verdicts.iter().map(|verdict| predictions(verdict, raw_scores == Some(true))).collect();
    Ok(if is_batch { PredictResponse::Batch(all) } else { PredictResponse::Single(all.remove(0)) })
}

/// TEI's status and type for an error. Those that it does not have keep our status.
fn status_and_type(app: &App, error: &Error) -> (u16, &'static str) {
    let is_healthy = || app.service.check_ready().is_ok() && !app.service.has_lost_every_device();
    match error.code {
        Code::InvalidRequest => (422, "Validation"),
        Code::InferenceFailed => (424, "Backend"),
        Code::RateLimited => (429, "Overloaded"),
        Code::Unavailable if is_healthy() => (429, "Overloaded"),
        Code::Unavailable => (503, "Unhealthy"),
        other => (other.status(), "Validation"),
    }
}

/// It keeps the headers that the error has on other routes.
fn refusal(error: Error, (status, error_type): (u16, &'static str)) -> Response {
    let body = PredictError { error: error.message.clone(), error_type, code: error.code.name() };
    let (mut parts, _) = error.into_response().into_parts();
    parts.status = StatusCode::from_u16(status).expect("TEI's statuses are valid");
    (parts, Json(body)).into_response()
}

/// Text Embeddings Inference's classification API
#[utoipa::path(post, path = "/predict", request_body = PredictRequest, responses(
    (status = 200, description = "The labels, highest first; for a batch, a list of those", body = PredictResponse),
    (status = "default", description = "Not judged", body = PredictError),
))]
pub async fn predict(State(app): State<Arc<App>>, caller: Result<Caller>, body: Body) -> Result<Response, Response> {
    let refuse = |error: Error| {
        let kind = status_and_type(&app, &error);
        refusal(error, kind)
    };
    let caller = caller.map_err(refuse)?;
    let request: PredictRequest = body.read("inputs").await.map_err(refuse)?;

    if matches!(&request.inputs, PredictInput::Item(texts) if texts.is_empty()) {
        return Err(refusal(Error::invalid("there is nothing to judge: the list is empty"), (400, "Empty")));
    }
    Ok(Json(judge(&caller, request).await.map_err(refuse)?).into_response())
}
