//! LiteLLM's generic guardrail API.

use axum::Json;
use axum::body::Body;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::error::Result;
use crate::request::Content;
use crate::server::app::Caller;
use crate::server::messages::{self, unjudgeable};
use crate::server::wire::ErrorResponse;
use crate::text::list;
use crate::verdict::Verdict;

#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum InputType {
    Request,
    Response,
}

#[derive(Default, Deserialize, ToSchema)]
struct GuardrailParameters {
    /// One of our models or aliases.
    #[serde(alias = "model_id")]
    model: Option<String>,
    #[serde(alias = "policy_id")]
    policy: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub struct GuardrailRequest {
    input_type: InputType,
    texts: Option<Vec<String>>,
    tool_calls: Option<Vec<Value>>,
    /// Refused unless empty.
    images: Option<Vec<Value>>,
    /// Only checked for parts that are not text.
    structured_messages: Option<Vec<Value>>,
    additional_provider_specific_params: Option<GuardrailParameters>,
}

#[derive(Serialize, ToSchema)]
pub struct GuardrailResponse {
    /// `NONE` or `BLOCKED`.
    action: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocked_reason: Option<String>,
}

/// LiteLLM's generic guardrail
#[utoipa::path(post, path = "/beta/litellm_basic_guardrail_api", request_body = GuardrailRequest, responses(
    (status = 200, description = "Blocked if any text or tool call is unsafe", body = GuardrailResponse),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn guardrail(caller: Caller, body: Body) -> Result<Json<GuardrailResponse>> {
    let request: GuardrailRequest = caller.read(body, "texts").await?;
    if request.images.is_some_and(|images| !images.is_empty()) {
        return Err(unjudgeable("an image"));
    }
    for message in request.structured_messages.iter().flatten() {
        messages::texts_of(&message["content"], false)?;
    }
    let mut texts = request.texts.unwrap_or_default();
    for call in request.tool_calls.iter().flatten() {
        texts.push(messages::arguments_of(call)?);
    }
    let parameters = request.additional_provider_specific_params.unwrap_or_default();
    let mut target = caller.target(parameters.model.as_deref())?;
    if let Some(id) = &parameters.policy {
        target.policy = Some(caller.settings.policy(&caller.tenant, Some(id))?.0);
    }
    let ask = |text| match request.input_type {
        InputType::Request => target.ask_prompt(text),
        InputType::Response => target.ask(Content::Turn { user: String::new(), response: Some(text) }),
    };
    let verdicts = caller.judge_all(texts.into_iter().map(ask)).await?;
    let violated: std::collections::BTreeSet<&str> = verdicts.iter().flat_map(Verdict::violations).collect();
    let blocked_reason = (!verdicts.iter().all(Verdict::is_safe))
        .then(|| format!("The content violates the safety policy: {}", list(violated)));
    Ok(Json(GuardrailResponse { action: if blocked_reason.is_some() { "BLOCKED" } else { "NONE" }, blocked_reason }))
}
