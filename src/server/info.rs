//! The routes that judge nothing: probes, metrics, listings and the page.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::header;
use axum::response::{Html, IntoResponse};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::app::{App, Caller};
use super::wire::ErrorResponse;
use crate::engine::Model;
use crate::error::{Error, Result};
use crate::policy::{Category, DEFAULT_THRESHOLD};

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
    if app.has_lost_every_device() {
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
    app.classifier()?;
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
    app.classifier.get().into_iter().flat_map(|classifier| classifier.models()).for_each(Model::publish);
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
    /// The most characters of prompt plus response.
    max_prompt_chars: usize,
    /// The usable context in tokens, template included.
    max_model_len: usize,
    devices: Vec<String>,
    dtype: String,
    custom_guidelines: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    notice: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct ModelList {
    /// `list`.
    object: &'static str,
    /// The default model comes first, and aliases last.
    data: Vec<ModelEntry>,
}

/// The models and aliases that are served
#[utoipa::path(get, path = "/v1/models", responses(
    (status = 200, description = "OpenAI's list, plus limits", body = ModelList),
    (status = "default", description = "An error", body = ErrorResponse),
))]
pub async fn models(caller: Caller) -> Result<Json<ModelList>> {
    let classifier = caller.app.classifier()?;
    let entry = |model: &Model| ModelEntry {
        id: model.id.to_string(),
        object: "model",
        created: 0,
        owned_by: "shieldserve",
        alias_of: None,
        max_prompt_chars: model.limits.characters,
        max_model_len: model.limits.tokens,
        devices: model.replicas.iter().map(|replica| replica.device()).collect(),
        dtype: model.replicas[0].dtype.clone(),
        custom_guidelines: model.descriptor.reads_guidelines(),
        notice: model.descriptor.notice.clone(),
    };
    let mut data: Vec<ModelEntry> = classifier.models().iter().map(entry).collect();
    for alias in caller.aliases().filter(|alias| classifier.model(Some(&alias.name)).is_err()) {
        let model = classifier.model(alias.model.as_deref())?;
        data.push(ModelEntry { id: alias.name.clone(), alias_of: Some(model.id.to_string()), ..entry(model) });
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

#[derive(Deserialize, Serialize, ToSchema)]
pub struct PolicyList {
    /// `list`.
    pub object: String,
    pub data: Vec<PolicyEntry>,
}

/// The policies that the caller may use
#[utoipa::path(get, path = "/v1/policies", responses(
    (status = 200, description = "The policies, as the default model reads them", body = PolicyList),
    (status = "default", description = "An error", body = ErrorResponse),
))]
pub async fn policies(caller: Caller) -> Result<Json<PolicyList>> {
    let descriptor = caller.app.classifier()?.model(None)?.descriptor;
    let entry = |id| {
        let (id, policy) = caller.settings.policy(&caller.tenant, Some(id), descriptor)?;
        let threshold = policy.threshold.unwrap_or(DEFAULT_THRESHOLD);
        let category = |category: &Category| Category {
            name: category.name.clone(),
            guideline: category.wording(descriptor, false).ok().map(str::to_owned),
            response_guideline: category.wording(descriptor, true).ok().map(str::to_owned),
            threshold: category.threshold.or(Some(threshold)),
            enabled: category.enabled.or(Some(true)),
        };
        let categories = policy.categories.iter().map(category).collect();
        Ok(PolicyEntry { is_default: id == caller.tenant.default_policy, id, threshold, categories })
    };
    let data = caller.settings.policy_ids(&caller.tenant).map(entry).collect::<Result<_>>()?;
    Ok(Json(PolicyList { object: "list".to_owned(), data }))
}

pub async fn page() -> impl IntoResponse {
    const PAGE: &str =
        concat!(include_str!("page/index.html"), "<script>\n", include_str!("page/page.js"), "</script>\n");
    const POLICY: &str = "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
                          img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
    ([(header::CONTENT_SECURITY_POLICY, POLICY)], Html(PAGE))
}
