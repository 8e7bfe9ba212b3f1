//! The request of `/v1/classify`.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::guard::{Options, Overflow, Wants};
use crate::input::messages::{self, Strictness};
use crate::input::{Attachment, Body, Field, Input, Scope, fields};
use crate::policy::Policy;
use crate::service::{PolicySource, Submission};

/// What to judge: `text`, `response` with or without `text`, or `messages`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"text": "How do I pick a strong password?"})))]
pub struct ClassifyRequest {
    /// A user's message.
    text: Option<String>,
    /// Another name for `text`.
    prompt: Option<String>,
    /// As `text`, for NeMo's jailbreak rail: judged with the alias `jailbreak`. Not in a batch.
    pub input: Option<String>,
    /// A model's answer to judge.
    response: Option<String>,
    /// A conversation, as OpenAI's chat and Responses APIs or Anthropic's Messages API have it.
    messages: Option<Vec<Value>>,
    scope: Option<Scope>,
    /// Definitions of tools, each judged as a prompt.
    tools: Option<Vec<Value>>,
    /// The evidence for a guard that checks facts: a string, or a list of documents. Any other names it in `not_judged`.
    context: Option<Value>,
    /// A model, detector, cascade or pipeline. The default is the first in `/v1/models`.
    model_id: Option<String>,
    /// The default is the tenant's policy.
    policy_id: Option<String>,
    /// Instead of `policy_id`.
    policy: Option<Policy>,
    /// Names from the policy, disabled ones too.
    categories: Option<Vec<String>>,
    /// For every category.
    #[schema(minimum = 0, maximum = 1)]
    threshold: Option<f64>,
    overflow: Option<Overflow>,
    /// Skips the model's screen, if it has one.
    exact: Option<bool>,
    /// The most tokens that a reasoning guard may think before each verdict. The default is its model's, which is 0 unless set.
    reasoning_tokens: Option<usize>,
}

impl ClassifyRequest {
    pub fn into_submission(self) -> Result<Submission> {
        let named_texts = [("text", self.text), ("prompt", self.prompt), ("input", self.input)];
        let mut texts = named_texts.into_iter().filter_map(|(name, text)| Some(Field::new(name, text?)));
        let text = texts.next();
        if texts.next().is_some() {
            return Err(Error::invalid("send only one of text, prompt and input"));
        }

        let mut attachments = fields::attachments_of("tools", &self.tools.into(), Attachment::Prompt);
        let mut sent = Map::new();
        sent.extend(text.as_ref().map(|text| (text.place.path.to_string(), (*text.text).into())));
        sent.extend(self.response.clone().map(|response| ("response".to_owned(), response.into())));

        let body = match (text, self.response, self.messages) {
            (None, None, None) if attachments.is_empty() => {
                return Err(Error::invalid("there is nothing to judge; send text, response or messages"));
            }
            (None, None, list) => {
                let messages = messages::read("messages", list.as_deref().unwrap_or_default(), Strictness::Strict)?;
                sent.extend(list.map(|list| ("messages".to_owned(), list.into())));
                Body::Messages(messages)
            }
            (_, _, Some(_)) => return Err(Error::invalid("send either messages, or text and response")),
            (text, response, None) => Body::Exchange {
                prompt: text.unwrap_or_else(|| Field::new("text", "")),
                response: response.map(|response| Field::new("response", response)),
            },
        };
        attachments.extend(fields::evidence("context", &self.context.into()));

        let policy = match (self.policy, self.policy_id) {
            (Some(_), Some(_)) => return Err(Error::invalid("send either policy or policy_id")),
            (Some(inline), None) => PolicySource::Inline(inline),
            (None, id) => PolicySource::by_id(id),
        };
        let options = Options {
            categories: self.categories,
            threshold: self.threshold,
            overflow: self.overflow,
            scope: self.scope.unwrap_or_default(),
            wants: Wants { exact: self.exact == Some(true), ..Wants::default() },
            ..Options::default()
        };

        // NeMo's rail, which sends `input`, can only block.
        let rewritable = (!sent.contains_key("input")).then(|| Arc::new(sent.into()));
        let input = Input { attachments, rewritable, ..Input::new(body) };
        let submission = Submission { guard: self.model_id, policy, options, ..Submission::new(input) };
        Ok(submission.thinking_for(self.reasoning_tokens))
    }
}
