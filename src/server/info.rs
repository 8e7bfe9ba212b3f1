//! The routes that judge nothing: probes, metrics, listings and the page.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::{Html, IntoResponse};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::App;
use super::body::MAX_BYTES;
use super::wire::ErrorResponse;
use crate::error::{Error, Result};
use crate::guard::{ChosenPolicy, Descriptor, GuardInfo};
use crate::policy::Category;
use crate::service::{Caller, PolicySource};

#[derive(Serialize, ToSchema)]
pub struct Probe {
    /// `OK`.
    status: &'static str,
}

/// Whether the process is alive, also while it loads
#[utoipa::path(get, path = "/health", security(()), responses(
    (status = 200, description = "Alive", body = Probe),
    (status = 503, description = "Every device has failed", body = ErrorResponse),
))]
pub async fn health(State(app): State<Arc<App>>) -> Result<Json<Probe>> {
    if app.service.has_lost_every_device() {
        return Err(Error::unavailable("every device has failed, and the server is about to exit; see its log"));
    }
    Ok(Json(Probe { status: "OK" }))
}

/// Whether the server should be sent requests now
#[utoipa::path(get, path = "/ready", security(()), responses(
    (status = 200, description = "Ready", body = Probe),
    (status = 503, description = "Loading, shutting down or failed", body = ErrorResponse),
))]
pub async fn ready(State(app): State<Arc<App>>) -> Result<Json<Probe>> {
    app.service.check_ready()?;
    if app.is_draining() {
        return Err(Error::unavailable("the server is shutting down; use another replica"));
    }
    health(State(app)).await
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", security(()), responses(
    (status = 200, description = "The text format", body = String, content_type = "text/plain"),
))]
pub async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    app.service.publish();
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], app.metrics.render())
}

#[derive(Serialize, ToSchema)]
pub struct ModelEntry {
    id: String,
    /// `model`.
    object: &'static str,
    created: u64,
    owned_by: &'static str,
    /// For an alias, the model behind it.
    #[serde(skip_serializing_if = "Option::is_none")]
    alias_of: Option<String>,
    /// For a cascade, its two models. The other fields are those of the second.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(rename = "cascade")]
    parts: Option<Vec<String>>,
    /// For a pipeline, the guards of its steps.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    steps: Vec<String>,
    /// `decoder`, `encoder`, `token-classifier`, `fact-checker`, `perplexity`, `embedding`, `pipeline` or a detector's kind.
    kind: &'static str,
    /// The most characters of prompt plus response.
    max_prompt_chars: usize,
    /// The usable context in tokens, template included. For an encoder, the length of a window.
    max_model_len: usize,
    /// The tokens from the start of one of an encoder's windows to that of the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    window_stride: Option<usize>,
    /// An encoder's labels, in the order of `/classify`'s probabilities.
    #[serde(skip_serializing_if = "Option::is_none")]
    labels: Option<Vec<String>>,
    /// The length of an embedding model's vectors.
    #[serde(skip_serializing_if = "Option::is_none")]
    dimensions: Option<usize>,
    /// Whether an embedding model takes the start of a text that is too long.
    #[serde(skip_serializing_if = "Option::is_none")]
    truncate: Option<bool>,
    devices: Vec<String>,
    dtype: String,
    custom_guidelines: bool,
    /// Whether it gives one score and lists the violated categories. It then takes one threshold for all of them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    lists_categories: bool,
    /// Whether it thinks if it is given `reasoning_tokens`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    can_think: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    notice: Option<String>,
}

impl ModelEntry {
    fn new(guard: &GuardInfo) -> Self {
        let replicas = guard.model.as_ref().map_or(&[][..], |model| &model.replicas);
        Self {
            id: guard.id.to_string(),
            object: "model",
            created: 0,
            owned_by: "shieldserve",
            alias_of: None,
            parts: (!guard.parts.is_empty()).then(|| guard.parts.iter().map(ToString::to_string).collect()),
            steps: guard.steps.iter().map(ToString::to_string).collect(),
            kind: guard.kind,
            max_prompt_chars: if guard.model.is_some() { guard.max_chars } else { MAX_BYTES },
            max_model_len: if guard.model.is_some() { guard.max_tokens } else { MAX_BYTES },
            window_stride: guard.window_stride,
            labels: guard.labels.clone(),
            dimensions: guard.dimensions,
            truncate: guard.dimensions.map(|_| guard.truncates),
            devices: replicas.iter().map(|replica| replica.device()).collect(),
            dtype: replicas.first().map(|replica| replica.dtype.clone()).unwrap_or_default(),
            custom_guidelines: guard.descriptor.reads_guidelines(),
            lists_categories: guard.descriptor.answer.is_some(),
            can_think: guard.descriptor.reasoning.is_some(),
            notice: guard.descriptor.notice.clone(),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct ModelList {
    /// `list`.
    object: &'static str,
    /// The default model comes first, and aliases last.
    data: Vec<ModelEntry>,
}

/// The guards and aliases that are served
#[utoipa::path(get, path = "/v1/models", responses(
    (status = 200, description = "OpenAI's list, plus limits", body = ModelList),
    (status = "default", description = "An error", body = ErrorResponse),
))]
pub async fn models(caller: Caller) -> Result<Json<ModelList>> {
    let registry = caller.registry()?;
    let mut data: Vec<ModelEntry> = registry.guards().iter().map(|guard| ModelEntry::new(guard.info())).collect();

    for (name, guard) in registry.aliases(|policy| caller.may_use(policy)) {
        if data.iter().all(|listed| listed.id != name) {
            let entry = ModelEntry::new(guard.info());
            data.push(ModelEntry { id: name.to_owned(), alias_of: Some(entry.id.clone()), ..entry });
        }
    }
    Ok(Json(ModelList { object: "list", data }))
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct PolicyEntry {
    pub id: String,
    /// Whether it applies when a request names none.
    pub is_default: bool,
    pub threshold: f64,
    /// With built-in guidelines and thresholds filled in.
    pub categories: Vec<Category>,
}

impl PolicyEntry {
    fn new(chosen: ChosenPolicy, is_default: bool, descriptor: &Descriptor) -> Self {
        let threshold = descriptor.threshold_under(&chosen.policy);
        let filled_in = |category: &Category| Category {
            name: category.name.clone(),
            guideline: descriptor.wording(category, false).ok().map(str::to_owned),
            response_guideline: descriptor.wording(category, true).ok().map(str::to_owned),
            threshold: category.threshold.or(Some(threshold)),
            enabled: category.enabled.or(Some(true)),
        };

        let categories = chosen.policy.categories.iter().map(filled_in).collect();
        Self { id: chosen.id, is_default, threshold, categories }
    }
}

#[derive(Deserialize, Serialize, ToSchema)]
pub struct PolicyList {
    /// `list`.
    pub object: String,
    pub data: Vec<PolicyEntry>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PolicyQuery {
    /// The default is the first model.
    model_id: Option<String>,
}

/// The policies that the caller may use
#[utoipa::path(get, path = "/v1/policies", params(PolicyQuery), responses(
    (status = 200, description = "The policies, as that model reads them", body = PolicyList),
    (status = "default", description = "An error", body = ErrorResponse),
))]
pub async fn policies(caller: Caller, query: Result<Query<PolicyQuery>, QueryRejection>) -> Result<Json<PolicyList>> {
    let query = query.map_err(|rejection| Error::invalid(rejection.body_text()))?;
    let guard = caller.registry()?.guard(query.model_id.as_deref())?.info();

    let mut data = Vec::new();
    for id in caller.policy_ids() {
        let is_default = id == caller.default_policy();
        let source = if is_default { PolicySource::Default } else { PolicySource::Named(id.to_owned()) };
        data.push(PolicyEntry::new(guard.policy(&caller.policy(source)?), is_default, &guard.descriptor));
    }
    Ok(Json(PolicyList { object: "list".to_owned(), data }))
}

pub async fn page() -> impl IntoResponse {
    const PAGE: &str = concat!(
        include_str!("page/index.html"),
        "<script>\n\"use strict\";\n",
        include_str!("page/elements.js"),
        include_str!("page/content.js"),
        include_str!("page/rules.js"),
        include_str!("page/result.js"),
        include_str!("page/page.js"),
        "</script>\n"
    );
    const POLICY: &str = "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                          img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
    ([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(PAGE))
}
