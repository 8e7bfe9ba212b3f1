//! OpenAI's completions route, for code that renders the guard's prompt itself.

use axum::response::Response;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::openai::{Completion, Sampling};
use super::reply::Answer;
use super::{descriptor_of, for_reply_in_words, with_attachments};
use crate::error::Result;
use crate::input::{self, Content, Input, Place, fields};
use crate::server::body::Body;
use crate::server::wire::ErrorResponse;
use crate::service::Caller;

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
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

/// A verdict on whole guard prompts
#[utoipa::path(post, path = "/v1/completions", request_body = CompletionRequest, responses(
    (status = 200, description = "The bare verdict for each prompt", body = Completion),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn completions(caller: Caller, body: Body) -> Result<Response> {
    let CompletionRequest { prompt, logprobs, sampling, others } = Sampling::request(body.json().await?, "prompt")?;
    sampling.check()?;
    let text = |text: String| Content::RawText(text.into());
    let ids = |ids: Vec<u32>| Content::RawIds(ids.into());
    let contents = match prompt {
        RawPrompts::Text(one) => vec![text(one)],
        RawPrompts::Texts(several) => several.into_iter().map(text).collect(),
        RawPrompts::Ids(one) => vec![ids(one)],
        RawPrompts::Lists(several) => several.into_iter().map(ids).collect(),
    };
    let input = |(index, content)| Input::new(input::Body::Raw(Place::field(&format!("prompt[{index}]")), content));
    let inputs = with_attachments(contents.into_iter().enumerate().map(input), fields::leftovers(&others));

    let target = caller.resolve(sampling.model.as_deref())?;
    let verdicts = caller.judge_all(inputs.map(|input| sampling.apply_to(for_reply_in_words(&target, input)))).await?;

    let wants_logprobs = logprobs.is_some_and(|wanted| wanted != false);
    let mut choices = Vec::new();
    for (index, verdict) in verdicts.iter().enumerate() {
        let answer = Answer::new(&target, descriptor_of(&caller, verdict)?, verdict);
        let logprobs = wants_logprobs.then(|| logprobs_of(&answer));
        let mut choice = json!({"index": index, "text": answer.text, "logprobs": logprobs, "finish_reason": "stop"});
        if let Some(reasoning) = verdict.reasoning() {
            choice["reasoning"] = reasoning.into();
        }
        choices.push(choice);
    }
    Ok(Completion::new("cmpl", "text_completion", &caller.ledger.request_id, target.name, &verdicts)
        .respond(&sampling, choices))
}

fn logprobs_of(answer: &Answer) -> Value {
    let (token, logprob) = &answer.labels[answer.chosen];
    let both: Map<_, _> = answer.labels.iter().map(|(token, logprob)| (token.clone(), json!(logprob))).collect();
    json!({"tokens": [token], "token_logprobs": [logprob], "text_offset": [0], "top_logprobs": [both]})
}
