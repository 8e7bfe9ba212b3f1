//! Which handler answers which path, and the API description that follows from their types.

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use serde_json::Value;
use utoipa::OpenApi;
use utoipa::openapi::security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme};

use super::caller::API_KEY;
use super::compat::{
    analyze, anonymize, chat, completions, detect, embeddings, gliner, heuristics, labels, litellm, moderations,
    perspective, predict,
};
use super::{App, classify, docs, info, observe};
use crate::error::Code;

#[derive(OpenApi)]
#[openapi(
    info(title = "shieldserve"),
    security(("bearer" = []), ("api_key" = []), ()),
    paths(
        classify::classify, classify::batch, moderations::moderations, chat::chat, completions::completions,
        embeddings::embeddings, labels::classify, predict::predict, detect::detect, litellm::guardrail,
        analyze::analyze, anonymize::anonymize, gliner::extract, heuristics::heuristics, perspective::analyze_comment,
        info::models, info::policies, info::health, info::ready, info::metrics,
    )
)]
struct Api;

fn description() -> Value {
    let mut api = Api::openapi();
    api.info.license = None;
    api.components.get_or_insert_default().add_security_schemes_from_iter([
        ("bearer", SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer))),
        ("api_key", SecurityScheme::ApiKey(ApiKey::Header(ApiKeyValue::new(API_KEY)))),
    ]);
    let mut description = serde_json::to_value(api).expect("a description is JSON");

    // These share the handler of /heuristics, and a handler can describe only one path.
    for (path, summary) in [
        (heuristics::LENGTH_ROUTE, "NeMo's heuristic of length per perplexity, alone"),
        (heuristics::ENDS_ROUTE, "NeMo's heuristic of prefix and suffix perplexity, alone"),
    ] {
        let mut operation = description["paths"]["/heuristics"]["post"].clone();
        operation["operationId"] = path.trim_start_matches('/').into();
        operation["summary"] = summary.into();
        description["paths"][path]["post"] = operation;
    }

    docs::add_examples(&mut description);
    description
}

pub fn router(app: Arc<App>) -> Router {
    Router::new()
        .route("/v1/classify", post(classify::classify))
        .route("/v1/classify/batch", post(classify::batch))
        .route("/v1/moderations", post(moderations::moderations))
        .route("/v1/chat/completions", post(chat::chat))
        .route("/v1/completions", post(completions::completions))
        .route("/v1/embeddings", post(embeddings::embeddings))
        .route("/classify", post(labels::classify))
        .route("/predict", post(predict::predict))
        .route("/v1/detect", post(detect::detect))
        .route("/beta/litellm_basic_guardrail_api", post(litellm::guardrail))
        .route("/analyze", post(analyze::analyze))
        .route("/anonymize", post(anonymize::anonymize))
        .route("/v1/extract", post(gliner::extract))
        .route("/heuristics", post(heuristics::heuristics))
        .route(heuristics::LENGTH_ROUTE, post(heuristics::heuristics))
        .route(heuristics::ENDS_ROUTE, post(heuristics::heuristics))
        .route(perspective::ROUTE, post(perspective::analyze_comment))
        .route("/v1/models", get(info::models))
        .route("/v1/policies", get(info::policies))
        .route("/health", get(info::health))
        .route("/ready", get(info::ready))
        .route("/metrics", get(info::metrics))
        .route("/openapi.json", get(async || Json(description())))
        .route("/docs", get(docs::page))
        .route("/docs/", get(docs::without_slash))
        .route("/docs/{name}", get(docs::file))
        .route("/", get(info::page))
        .fallback(async || Code::NotFound.error("there is no such route; /openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Code::MethodNotAllowed.error("the route takes another method; see /openapi.json")
        })
        .layer(middleware::from_fn_with_state(app.clone(), observe::observe))
        .with_state(app)
}
