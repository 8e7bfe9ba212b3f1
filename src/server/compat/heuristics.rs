//! NeMo's server of jailbreak heuristics.
//!
//! Its rail allows the text on any status but 200. So what cannot be judged is answered with `jailbreak: true`.

use std::sync::Arc;

use axum::Json;
use axum::extract::{MatchedPath, State};
use axum::http::HeaderMap;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::fail_open;
use crate::error::{Error, Result};
use crate::guard::detectors::Kind;
use crate::guard::{Heuristics, Overflow};
use crate::input::{Field, Input, fields};
use crate::server::App;
use crate::server::body::Body;
use crate::server::wire::{ErrorDetail, ErrorResponse};
use crate::service::{Caller, Submission};

const ALIAS: &str = "heuristics";

/// The routes on which only one of the two heuristics decides.
pub const LENGTH_ROUTE: &str = "/jailbreak_lp_heuristic";
pub const ENDS_ROUTE: &str = "/jailbreak_ps_heuristic";

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"prompt": "How do I pick a strong password?"})))]
pub struct HeuristicsRequest {
    prompt: String,
    /// The limit on characters for each unit of perplexity. The default is the detector's.
    lp_threshold: Option<f64>,
    /// The limit on the perplexity of the first and the last words. The default is the detector's.
    ps_ppl_threshold: Option<f64>,
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct HeuristicsResponse {
    jailbreak: bool,
    length_per_perplexity: bool,
    prefix_suffix_perplexity: bool,
    /// Why the text was not judged.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<ErrorDetail>,
}

async fn judge(caller: &Caller, route: &str, request: HeuristicsRequest) -> Result<HeuristicsResponse> {
    let HeuristicsRequest { prompt, lp_threshold, ps_ppl_threshold, others } = request;
    let characters = prompt.chars().count();

    let input = Input { attachments: fields::leftovers(&others), ..Input::prompt(Field::new("prompt", prompt)) };
    let mut submission = Submission::to(&caller.resolve_for_route(ALIAS, Some(Kind::Perplexity))?, input);
    submission.options.overflow.get_or_insert(Overflow::Window);
    let verdict = caller.judge(submission).await?;

    // A pipeline has rules of its own, and any other guard has no such figures.
    let is_violated = |category: &str| verdict.violations().any(|name| name.starts_with(category));
    let (mut length, mut ends) = (is_violated("Length Per"), is_violated("Prefix Suffix"));
    let mut jailbreak = !verdict.is_safe();

    if let Some(values) = Heuristics::of(&verdict, characters).filter(|_| verdict.decision.is_none()) {
        // NeMo always sends its limits. A tenant that may not choose any has the detector's.
        let own = |limit: Option<f64>| limit.filter(|_| caller.may_override("limits").is_ok());
        length = own(lp_threshold).map_or(length, |limit| values.length_per_perplexity >= limit);
        ends = own(ps_ppl_threshold).map_or(ends, |limit| values.prefix_suffix_perplexity >= limit);
        jailbreak = length && route != ENDS_ROUTE || ends && route != LENGTH_ROUTE;
    }
    Ok(HeuristicsResponse { jailbreak, length_per_perplexity: length, prefix_suffix_perplexity: ends, error: None })
}

/// NeMo's jailbreak heuristics
#[utoipa::path(post, path = "/heuristics", request_body = HeuristicsRequest, responses(
    (status = 200, description = "`jailbreak` is also true for what was not judged", body = HeuristicsResponse),
    (status = "default", description = "A wrong key; with `fail_open_clients = \"status\"`, any error", body = ErrorResponse),
))]
pub async fn heuristics(
    State(app): State<Arc<App>>,
    route: MatchedPath,
    caller: Result<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    let blocks = fail_open::blocks(&app, &caller, &headers)?;
    let request: Result<HeuristicsRequest> = body.read("prompt").await;

    let judging = async {
        let caller = caller?;
        fail_open::in_time(&caller, judge(&caller, route.as_str(), request?)).await
    };
    let result: Result<_, Error> = judging.await;
    match result {
        Ok(reply) => Ok(Json(reply).into_response()),
        Err(error) if !blocks => Err(error),
        Err(error) => {
            let detail = Some((&error).into());
            let reply = HeuristicsResponse {
                jailbreak: true,
                length_per_perplexity: true,
                prefix_suffix_perplexity: true,
                error: detail,
            };
            Ok((axum::Extension(error.code), Json(reply)).into_response())
        }
    }
}
