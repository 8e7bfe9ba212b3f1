//! LiteLLM's generic guardrail API.
//!
//! LiteLLM sends a chat's whole history on every turn, and most of it twice: in `texts` and `tool_calls`, and in
//! `structured_messages`. Neither holds everything, so both are judged, and what they share is judged once.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use axum::Json;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::error::Result;
use crate::input::hidden::is_blank;
use crate::input::messages::{self, Role, Strictness, unjudgeable};
use crate::input::{self, Attachment, Field, Input, Message, Scope, fields, json};
use crate::server::body::Body;
use crate::server::wire::ErrorResponse;
use crate::service::{Caller, Submission};
use crate::text::list;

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
    /// Skips the model's screen, if it has one.
    exact: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
pub struct GuardrailRequest {
    /// Whether `texts` and `tool_calls` are prompts or answers.
    input_type: InputType,
    texts: Option<Vec<String>>,
    tool_calls: Option<Vec<Value>>,
    /// Refused unless empty.
    images: Option<Vec<Value>>,
    /// The conversation. Every turn is judged, and each answer with its prompt.
    structured_messages: Option<Vec<Value>>,
    additional_provider_specific_params: Option<GuardrailParameters>,
    /// As among those parameters.
    exact: Option<bool>,

    // These describe the call and its caller, and never reach the LLM.
    #[serde(rename = "model")]
    #[schema(ignore, value_type = Value)]
    _model: Option<IgnoredAny>,
    #[serde(rename = "request_data")]
    #[schema(ignore, value_type = Value)]
    _request_data: Option<IgnoredAny>,
    #[serde(rename = "request_headers")]
    #[schema(ignore, value_type = Value)]
    _request_headers: Option<IgnoredAny>,

    /// `tools`, and whatever LiteLLM adds.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Serialize, ToSchema)]
pub struct GuardrailResponse {
    /// `NONE`, `BLOCKED`, or `GUARDRAIL_INTERVENED` where a pipeline has redacted.
    action: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocked_reason: Option<String>,
    /// The request's `texts`, redacted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    texts: Option<Value>,
    /// Whether the model's screen cleared any of the texts.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    screened: bool,
}

impl GuardrailRequest {
    fn input(&self) -> Result<Input> {
        if self.images.as_ref().is_some_and(|images| !images.is_empty()) {
            return Err(unjudgeable("an image"));
        }
        let structured = self.structured_messages.as_deref().unwrap_or_default();
        let conversation = messages::read("structured_messages", structured, Strictness::Lenient)?;

        let (role, attach): (Role, fn(Field) -> Attachment) = match self.input_type {
            InputType::Request => (Role::User, Attachment::Prompt),
            InputType::Response => (Role::Assistant, Attachment::Answer),
        };

        // An answer is judged as one, even if it repeats what the user said.
        let same_side = conversation.iter().filter(|message| role == Role::User || message.role == role);
        let mut seen: HashSet<Arc<str>> = same_side.flat_map(|message| message.pieces.iter().cloned()).collect();
        let mut attachments: Vec<Attachment> = conversation.iter().flat_map(Message::fixed_arguments).collect();
        let mut attach_if_new = |path: &str, text: Arc<str>| {
            let is_new = !is_blank(&text) && !seen.contains(&text);
            seen.insert(text.clone());
            is_new.then(|| attach(Field::new(path, text)))
        };

        for (index, text) in self.texts.iter().flatten().enumerate() {
            // A text may be a tool's result, which the reader of messages spells out if it is JSON.
            attachments.extend(attach_if_new(&format!("texts[{index}]"), json::spell_out_text(text).into()));
        }
        for (index, call) in self.tool_calls.iter().flatten().enumerate() {
            let path = format!("tool_calls[{index}]");
            let call = messages::read_call(&path, call, role)?;
            attachments.extend(call.pieces.iter().filter_map(|piece| attach_if_new(&path, piece.clone())));
            attachments.extend(call.fixed_arguments());
            attachments.extend(call.remarks.map(|remarks| Attachment::Prompt(Field::new(&path, remarks))));
            attachments.extend(call.names.into_iter().map(Attachment::Name));
            attachments.extend(call.unreadable.into_iter().map(Attachment::Unread));
        }
        attachments.extend(fields::leftovers(&self.others));

        // LiteLLM writes `texts` back into the messages. What stands anywhere else cannot be redacted.
        let rewritable = Some(Arc::new(json!({"texts": self.texts})));
        Ok(Input { body: input::Body::Messages(conversation), attachments, splits_messages: true, rewritable })
    }
}

/// LiteLLM's generic guardrail
#[utoipa::path(post, path = "/beta/litellm_basic_guardrail_api", request_body = GuardrailRequest, responses(
    (status = 200, description = "Blocked if any message, text, tool or tool call is unsafe", body = GuardrailResponse),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn guardrail(caller: Caller, body: Body) -> Result<Json<GuardrailResponse>> {
    let request: GuardrailRequest = body.read("texts").await?;
    let input = request.input()?;

    let parameters = request.additional_provider_specific_params.unwrap_or_default();
    let mut target = caller.resolve(parameters.model.as_deref())?;
    target.scope = Scope::Conversation;
    target.policy = parameters.policy.as_deref().or(target.policy);

    let submission = Submission::to(&target, input).exact_if([request.exact, parameters.exact].contains(&Some(true)));
    let verdict = caller.judge_if_any(submission).await?;

    let screened = verdict.as_ref().is_some_and(|verdict| verdict.is_screened);
    let allowed = GuardrailResponse { action: "NONE", blocked_reason: None, texts: None, screened };
    let Some(mut verdict) = verdict.filter(|verdict| !verdict.is_safe()) else { return Ok(Json(allowed)) };

    let (redacted, message) = verdict.decision.take().map(|own| (own.redacted, own.message)).unwrap_or_default();
    if let Some(mut redacted) = redacted {
        return Ok(Json(GuardrailResponse {
            action: "GUARDRAIL_INTERVENED",
            texts: Some(redacted["texts"].take()),
            ..allowed
        }));
    }

    let violated: BTreeSet<&str> = verdict.violations().collect();
    let reason = message.unwrap_or_else(|| format!("The content violates the safety policy: {}", list(violated)));
    Ok(Json(GuardrailResponse { action: "BLOCKED", blocked_reason: Some(reason), ..allowed }))
}
