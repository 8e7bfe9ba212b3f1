//! OpenAI's chat route, with the verdict as the reply.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::openai::{Completion, Sampling};
use super::reply::Answer;
use super::{descriptor_of, dome_policy, fail_open, for_reply_in_words, gliner};
use crate::config::FailOpen;
use crate::error::{Error, Result};
use crate::guard::Target;
use crate::input::hidden::is_blank;
use crate::input::messages::{self, Role, Strictness};
use crate::input::{self, Attachment, Content, Input, Message, Place, Scope, fields};
use crate::policy::Policy;
use crate::server::App;
use crate::server::body::{self, Body};
use crate::server::wire::ErrorResponse;
use crate::service::{Caller, Ledger, PolicySource, Submission};

#[derive(Default, Deserialize, ToSchema)]
struct TemplateArguments {
    guideline: Option<String>,
    /// Whatever else is sent. Its content is named as not judged.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

#[derive(Deserialize, ToSchema)]
pub struct ChatRequest {
    messages: Vec<Value>,
    /// The default is the alias's.
    scope: Option<Scope>,
    chat_template_kwargs: Option<TemplateArguments>,
    /// Lists both labels, whatever `top_logprobs` says.
    logprobs: Option<bool>,
    /// Skips the model's screen, if it has one.
    exact: Option<bool>,
    #[serde(flatten)]
    sampling: Sampling,
    /// Whatever else is sent, such as `tools`. Its content is judged or named, by the scope.
    #[serde(flatten)]
    #[schema(ignore, value_type = Value)]
    others: Map<String, Value>,
}

impl ChatRequest {
    fn submission(&self, target: &Target) -> Result<Submission> {
        let mut messages = messages::read("messages", &self.messages, Strictness::Strict)?;
        let mut attachments = fields::leftovers(&self.others);

        let mut guideline = None;
        if let Some(arguments) = &self.chat_template_kwargs {
            let others = arguments.others.clone().into();
            attachments.extend(fields::attachments_of("chat_template_kwargs", &others, Attachment::Background));
            guideline = arguments.guideline.clone().filter(|guideline| !is_blank(guideline));
        }

        let is_raw = target.is_raw || is_whole_prompt(&messages, target);

        // A raw prompt brings its own guideline, and an alias's policy has the last word.
        let takes_guideline = !is_raw && target.policy.is_none();
        if !takes_guideline && guideline.is_some() {
            attachments.push(Attachment::Unread(Place::field("chat_template_kwargs.guideline")));
        }
        if is_raw {
            return Ok(for_reply_in_words(target, raw_input(&messages, attachments)?));
        }

        let guideline =
            if takes_guideline { guideline.or_else(|| take_guideline(&mut messages, target)) } else { None };
        let mut submission =
            for_reply_in_words(target, Input { attachments, ..Input::new(input::Body::Messages(messages)) });
        if let Some(guideline) = guideline {
            submission.policy = PolicySource::Guideline(guideline);
        }
        Ok(submission)
    }
}

/// Some clients put the policy and the text into one system message.
fn is_whole_prompt(messages: &[Message], target: &Target) -> bool {
    let descriptor = &target.guard.info().descriptor;
    let lacks_policy = descriptor.needs_policy() && target.policy.is_none();
    lacks_policy && descriptor.raw_template.is_some() && matches!(messages, [only] if only.role == Role::System)
}

/// Takes the text of a leading system message, if it can serve as the guideline. Otherwise it is content. A guard that has
/// no policy of its own always takes it.
fn take_guideline(messages: &mut [Message], target: &Target) -> Option<String> {
    let system = messages.first_mut().filter(|first| first.role == Role::System && first.says_something())?;
    let guideline = system.text().to_string();

    let descriptor = &target.guard.info().descriptor;
    let policy = Policy::of_guideline(guideline.clone());
    let can_follow = policy.validate().is_ok() && descriptor.can_judge(&policy).is_ok();
    if (target.scope == Scope::Conversation || !can_follow) && !descriptor.needs_policy() {
        return None;
    }

    system.pieces.clear();
    Some(guideline)
}

/// What a lone message has besides its text, named as not judged.
fn beside_text(message: &Message) -> impl Iterator<Item = Attachment> {
    let remarks = message.remarks.as_ref().map(|_| Place::field("messages[0].*"));
    let names = message.names.iter().map(|name| name.place.clone());
    names.chain(remarks).chain(message.unreadable.clone()).map(Attachment::Unread)
}

fn raw_input(messages: &[Message], mut attachments: Vec<Attachment>) -> Result<Input> {
    let [message] = messages else {
        return Err(Error::invalid("a raw prompt is exactly one message, which holds the whole guard prompt"));
    };

    attachments.extend(beside_text(message));
    let body = input::Body::Raw(message.place.clone(), Content::RawMessage(message.text()));
    Ok(Input { attachments, ..Input::new(body) })
}

/// A verdict as a chat reply
#[utoipa::path(post, path = "/v1/chat/completions", request_body = ChatRequest, responses(
    (status = 200, description = "The bare verdict", body = Completion),
    (status = "default", description = "Not judged", body = ErrorResponse),
))]
pub async fn chat(
    State(app): State<Arc<App>>,
    Extension(ledger): Extension<Arc<Ledger>>,
    caller: Result<Caller>,
    body: Body,
) -> Result<Response> {
    let (bytes, outcome) = match caller {
        Ok(caller) => {
            let (bytes, outcome) = body.bytes().await;
            (bytes, outcome.map(|()| caller))
        }
        Err(error) => (body.glimpse().await, Err(error)),
    };

    let is_from_dome = dome_policy::has_sent(&bytes);
    let judging = async {
        let caller = outcome?;
        let request = Sampling::request(input::json::parse(&bytes)?, "messages")?;
        drop(bytes);

        let judging = judge(&caller, request, is_from_dome);
        if is_from_dome { fail_open::within(dome_policy::DEADLINE, &caller, judging).await } else { judging.await }
    };

    match judging.await {
        Err(error) if is_from_dome && app.service.settings().fail_open_clients == FailOpen::Block => {
            let sampling = Sampling::default();
            let (object, choices) = choices(&sampling, &dome_policy::refusal(&error), None, None);
            let reply = Completion::new("chatcmpl", object, &ledger.request_id, "", &[]).respond(&sampling, choices);
            Ok((Extension(error.code), reply).into_response())
        }
        result => result,
    }
}

async fn judge(caller: &Caller, request: ChatRequest, is_from_dome: bool) -> Result<Response> {
    request.sampling.check()?;

    let mut target = caller.resolve(request.sampling.model.as_deref())?;
    if is_from_dome && !target.reply.is_some_and(dome_policy::reads) {
        target.reply = Some(&dome_policy::REPLY);
    }
    if gliner::is_from_rail(&target, &request.others) {
        return extract(caller, target, &request).await;
    }
    if target.scope == Scope::Conversation && request.scope == Some(Scope::Last) {
        caller.may_override("a narrower scope than its alias has")?;
    }
    target.scope = request.scope.unwrap_or(target.scope);

    let is_exact = request.exact == Some(true) || request.logprobs == Some(true);
    let verdict = caller.judge(request.sampling.apply_to(request.submission(&target)?.exact_if(is_exact))).await?;
    let answer = Answer::new(&target, descriptor_of(caller, &verdict)?, &verdict);
    let logprobs = (request.logprobs == Some(true)).then(|| logprobs_of(&answer));
    let (object, choices) = choices(&request.sampling, &answer.text, verdict.reasoning(), logprobs);
    Ok(Completion::new("chatcmpl", object, &caller.ledger.request_id, target.name, &[verdict])
        .respond(&request.sampling, choices))
}

/// The reply's `object`, and its choices.
fn choices(
    sampling: &Sampling,
    content: &str,
    reasoning: Option<&str>,
    logprobs: Option<Value>,
) -> (&'static str, Vec<Value>) {
    // The thought stays out of the content, where a word of it could be taken for the verdict. Clients know it by two names.
    let mut message = json!({"role": "assistant", "content": content});
    if let Some(reasoning) = reasoning {
        message["reasoning"] = reasoning.into();
        message["reasoning_content"] = reasoning.into();
    }

    if sampling.stream == Some(true) {
        let first = json!({"index": 0, "delta": message, "logprobs": logprobs, "finish_reason": null});
        let last = json!({"index": 0, "delta": {}, "logprobs": null, "finish_reason": "stop"});
        ("chat.completion.chunk", vec![first, last])
    } else {
        let only = json!({"index": 0, "message": message, "logprobs": logprobs, "finish_reason": "stop"});
        ("chat.completion", vec![only])
    }
}

/// For NeMo's GLiNER rail, whose reply has the entities as its content.
async fn extract(caller: &Caller, target: Target<'_>, request: &ChatRequest) -> Result<Response> {
    let [message] = &messages::read("messages", &request.messages, Strictness::Strict)?[..] else {
        return Err(Error::invalid("entities are found in exactly one message"));
    };

    let mut others = request.others.clone();
    let options = ["labels", "threshold"].into_iter().filter_map(|key| others.remove_entry(key));
    let extraction: gliner::Extraction = body::fields(options.collect::<Map<_, _>>().into())?;
    let mut attachments = fields::leftovers(&others);
    attachments.extend(beside_text(message));

    let name = target.name;
    let entities = extraction.run(caller, target, message.text(), attachments).await?;
    let (object, choices) = choices(&request.sampling, &json!(entities).to_string(), None, None);
    Ok(Completion::new("chatcmpl", object, &caller.ledger.request_id, name, &[]).respond(&request.sampling, choices))
}

fn logprobs_of(answer: &Answer) -> Value {
    let entry =
        |(token, logprob): &(String, f64)| json!({"token": token, "logprob": logprob, "bytes": token.as_bytes()});
    let mut chosen = entry(&answer.labels[answer.chosen]);
    chosen["top_logprobs"] = answer.labels.iter().map(entry).collect();
    json!({"content": [chosen], "refusal": null})
}
