//! The routes that judge nothing: probes, metrics, listings and the page.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::{Html, IntoResponse};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::app::{App, Caller};
use super::compat::other_names;
use super::wire::ErrorResponse;
use crate::classifier::policy_for;
use crate::engine::{Model, Reader};
use crate::error::{Error, Result};
use crate::policy::Category;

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
    /// For a cascade, its two models. The other fields are those of the second.
    #[serde(skip_serializing_if = "Option::is_none")]
    cascade: Option<[String; 2]>,
    /// `decoder` or `encoder`.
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

/// The models, cascades and aliases that are served
#[utoipa::path(get, path = "/v1/models", responses(
    (status = 200, description = "OpenAI's list, plus limits", body = ModelList),
    (status = "default", description = "An error", body = ErrorResponse),
))]
pub async fn models(caller: Caller) -> Result<Json<ModelList>> {
    let classifier = caller.app.classifier()?;
    let entry = |id: &str| {
        let model = caller.served(classifier, Some(id))?;
        let encoder = if let Reader::Encoder(sequencer, config) = &model.reader {
            Some((sequencer.stride, config.labels.clone()))
        } else {
            None
        };
        let (window_stride, labels) = encoder.unzip();
        Ok(ModelEntry {
            id: id.to_owned(),
            object: "model",
            created: 0,
            owned_by: "shieldserve",
            alias_of: None,
            cascade: caller.settings.cascade(id).map(|cascade| [cascade.first.clone(), cascade.second.clone()]),
            kind: if model.is_encoder() { "encoder" } else { "decoder" },
            max_prompt_chars: model.limits.characters,
            max_model_len: model.limits.tokens,
            window_stride,
            labels,
            devices: model.replicas.iter().map(|replica| replica.device()).collect(),
            dtype: model.replicas[0].dtype.clone(),
            custom_guidelines: model.descriptor.reads_guidelines(),
            notice: model.descriptor.notice.clone(),
        })
    };
    let mut data: Vec<ModelEntry> = caller.served_ids(classifier).map(entry).collect::<Result<_>>()?;
    let default = &*classifier.model(None)?.id;
    let configured = caller.aliases().map(|alias| (&*alias.name, alias.model.as_deref().unwrap_or(default)));
    for (name, id) in
        configured.chain(other_names(classifier).filter(|(name, _)| caller.settings.alias(name).is_none()))
    {
        if data.iter().all(|listed| listed.id != name) {
            data.push(ModelEntry { id: name.to_owned(), alias_of: Some(id.to_owned()), ..entry(id)? });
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
    let descriptor = &caller.served(caller.app.classifier()?, query.model_id.as_deref())?.descriptor;
    let of_cascade = query.model_id.as_ref().is_some_and(|id| caller.settings.cascade(id).is_some());
    let entry = |id| {
        let is_default = id == caller.tenant.default_policy;
        let (id, policy) =
            policy_for(descriptor, caller.settings.policy(&caller.tenant, Some(id))?, !is_default || of_cascade);
        let threshold = policy.threshold_for(descriptor, None, None);
        let category = |category: &Category| Category {
            name: category.name.clone(),
            guideline: category.wording(descriptor, false).ok().map(str::to_owned),
            response_guideline: category.wording(descriptor, true).ok().map(str::to_owned),
            threshold: category.threshold.or(Some(threshold)),
            enabled: category.enabled.or(Some(true)),
        };
        let categories = policy.categories.iter().map(category).collect();
        Ok(PolicyEntry { is_default, id, threshold, categories })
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
