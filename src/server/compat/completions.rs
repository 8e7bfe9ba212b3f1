//! OpenAI's completions route, for code that renders the guard's prompt itself.

use axum::body::Body;
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::openai::{Completion, Sampling};
use super::reply::Answer;
use crate::error::Result;
use crate::request::Content;
use crate::server::app::Caller;
use crate::server::wire::ErrorResponse;

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a string, a list of strings, a list of token ids, or a list of such lists")]
enum RawPrompts {
    Text(String),
    Texts(Vec<String>),
    Ids(Vec<u32>),
    Lists(Vec<Vec<u32>>),
}

#[derive(Deserialize, ToSchema)]
pub struct CompletionRequest {
    prompt: RawPrompts,
    /// Any number lists both labels.
    logprobs: Option<Value>,
    #[serde(flatten)]
    sampling: Sampling,
}

/// A verdict on whole guard prompts
#[utoipa::path(post, path = "/v1/completions", request_body = CompletionRequest, responses(
    (status = 200, description = "The bare verdict for each prompt", body = Completion),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn completions(caller: Caller, body: Body) -> Result<Response> {
    let CompletionRequest { prompt, logprobs, sampling } = caller.read(body, "prompt").await?;
    sampling.check()?;
    let contents = match prompt {
        RawPrompts::Text(text) => vec![Content::RawText(text)],
        RawPrompts::Texts(texts) => texts.into_iter().map(Content::RawText).collect(),
        RawPrompts::Ids(ids) => vec![Content::RawIds(ids)],
        RawPrompts::Lists(lists) => lists.into_iter().map(Content::RawIds).collect(),
    };
    let target = caller.target(sampling.model.as_deref())?;
    let verdicts = caller.judge_all(contents.into_iter().map(|content| target.ask_for_reply(content))).await?;
    let choice = |(index, verdict)| {
        let Answer { text, labels, chosen } = Answer::new(&target, verdict);
        let logprobs = logprobs.as_ref().filter(|wanted| **wanted != false).map(|_| {
            let top: Map<_, _> = labels.iter().map(|(token, logprob)| (token.clone(), json!(logprob))).collect();
            json!({"tokens": [labels[chosen].0], "token_logprobs": [labels[chosen].1], "text_offset": [0], "top_logprobs": [top]})
        });
        json!({"index": index, "text": text, "logprobs": logprobs, "finish_reason": "stop"})
    };
    let choices = verdicts.iter().enumerate().map(choice).collect();
    Ok(Completion::new("cmpl", "text_completion", &caller, &target, &verdicts).respond(&sampling, choices))
}
