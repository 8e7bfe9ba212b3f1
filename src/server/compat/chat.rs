//! OpenAI's chat route, with the verdict as the reply.

use axum::body::Body;
use axum::response::Response;
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use super::Target;
use super::openai::{Completion, Sampling};
use super::reply::Answer;
use crate::error::{Error, Result};
use crate::request::Content;
use crate::server::app::Caller;
use crate::server::messages::{self, Message};
use crate::server::wire::{Ask, ErrorResponse};

#[derive(Deserialize, ToSchema)]
struct TemplateArguments {
    guideline: Option<String>,
}

#[derive(Deserialize, ToSchema)]
pub struct ChatRequest {
    messages: Vec<Message>,
    chat_template_kwargs: Option<TemplateArguments>,
    /// Lists both labels, whatever `top_logprobs` says.
    logprobs: Option<bool>,
    #[serde(flatten)]
    sampling: Sampling,
}

impl ChatRequest {
    fn ask(&self, target: &Target) -> Result<Ask> {
        if target.raw {
            let [message] = &self.messages[..] else {
                return Err(Error::invalid("a raw prompt is exactly one message, which holds the whole guard prompt"));
            };
            return Ok(target.ask_for_reply(Content::RawMessage(message.text(false)?.unwrap_or_default())));
        }
        let mut ask = target.ask_for_reply(messages::content(&self.messages, false)?);
        if target.policy.is_none() {
            let system =
                self.messages.first().filter(|first| first.is_system()).map(|first| first.text(false)).transpose()?;
            let argument = self.chat_template_kwargs.as_ref().and_then(|arguments| arguments.guideline.clone());
            ask.guideline = argument.into_iter().chain(system.flatten()).find(|guideline| !guideline.trim().is_empty());
        }
        Ok(ask)
    }
}

/// A verdict as a chat reply
#[utoipa::path(post, path = "/v1/chat/completions", request_body = ChatRequest, responses(
    (status = 200, description = "The bare verdict", body = Completion),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn chat(caller: Caller, body: Body) -> Result<Response> {
    let request: ChatRequest = caller.read(body, "messages").await?;
    request.sampling.check()?;
    let target = caller.target(request.sampling.model.as_deref())?;
    let verdict = caller.judge(request.ask(&target)?).await?;
    let Answer { text, labels, chosen } = Answer::new(&target, &verdict);
    let logprobs = (request.logprobs == Some(true)).then(|| {
        let labels =
            labels.map(|(token, logprob)| json!({"token": token, "logprob": logprob, "bytes": token.as_bytes()}));
        let mut entry = labels[chosen].clone();
        entry["top_logprobs"] = json!(labels);
        json!({"content": [entry], "refusal": null})
    });
    let message = json!({"role": "assistant", "content": text});
    let (object, choices) = if request.sampling.stream == Some(true) {
        let first = json!({"index": 0, "delta": message, "logprobs": logprobs, "finish_reason": null});
        (
            "chat.completion.chunk",
            vec![first, json!({"index": 0, "delta": {}, "logprobs": null, "finish_reason": "stop"})],
        )
    } else {
        (
            "chat.completion",
            vec![json!({"index": 0, "message": message, "logprobs": logprobs, "finish_reason": "stop"})],
        )
    };
    Ok(Completion::new("chatcmpl", object, &caller, &target, &[verdict]).respond(&request.sampling, choices))
}
