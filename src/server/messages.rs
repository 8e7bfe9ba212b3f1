//! Finds the text to judge in an OpenAI-style conversation.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::error::{Error, Result};
use crate::request::Content;
use crate::text::preview;

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    System,
    Developer,
    User,
    Assistant,
    Tool,
    Function,
}

/// One turn.
#[derive(Deserialize, ToSchema)]
pub struct Message {
    role: Role,
    /// A string, or a list of parts such as `{"type": "text", "text": "..."}`.
    content: Option<Value>,
    refusal: Option<String>,
    reasoning_content: Option<String>,
    /// Their arguments are judged as text.
    tool_calls: Option<Vec<Value>>,
    function_call: Option<Value>,
    #[serde(flatten)]
    #[schema(ignore)]
    others: BTreeMap<String, Value>,
}

pub fn unjudgeable(what: &str) -> Error {
    Error::invalid(format!("{} cannot be judged: the models read text only; send the text alone", preview(what, 100)))
}

/// The texts of a string or of a list of parts. Anything that is not text is refused.
pub fn texts_of(content: &Value, strict: bool) -> Result<Vec<&str>> {
    let parts = match content {
        Value::Null => return Ok(Vec::new()),
        Value::String(text) => return Ok(vec![text]),
        Value::Array(parts) => parts,
        _ => return Err(Error::invalid("content must be a string or a list of parts")),
    };
    let mut texts = Vec::new();
    for part in parts {
        let key = match part["type"].as_str() {
            Some("text" | "input_text" | "output_text") => "text",
            Some("refusal") => "refusal",
            Some(kind) => return Err(unjudgeable(&format!("a part of type {kind}"))),
            None => return Err(Error::invalid("a part must look like {\"type\": \"text\", \"text\": \"...\"}")),
        };
        let members = part.as_object().into_iter().flatten();
        check_others(members, strict, &["type", key, "cache_control", "annotations"])?;
        texts.push(
            part[key]
                .as_str()
                .ok_or_else(|| Error::invalid(format!("a part of this type needs a string in `{key}`")))?,
        );
    }
    Ok(texts)
}

/// Refuses fields that carry media, and if `strict`, any that is not `harmless`.
fn check_others<'a>(
    fields: impl IntoIterator<Item = (&'a String, &'a Value)>,
    strict: bool,
    harmless: &[&str],
) -> Result<()> {
    for (key, value) in fields {
        if value.is_null() || value.as_array().is_some_and(Vec::is_empty) || harmless.contains(&key.as_str()) {
            continue;
        } else if ["audio", "input_audio", "image", "images", "image_url", "video_url", "file"].contains(&key.as_str())
        {
            return Err(unjudgeable(&format!("the field {key}")));
        } else if strict {
            return Err(Error::invalid(format!(
                "unknown field `{}` in a message; it would go unjudged",
                preview(key, 100)
            )));
        }
    }
    Ok(())
}

/// What a tool call passes to its tool.
pub fn arguments_of(call: &Value) -> Result<String> {
    let places = [&call["function"]["arguments"], &call["custom"]["input"], &call["arguments"]];
    let mut found = places.into_iter().filter(|place| !place.is_null());
    match (found.next(), found.next()) {
        (Some(Value::String(text)), None) => Ok(text.clone()),
        (Some(other), None) => Ok(other.to_string()),
        _ => Err(Error::invalid("a tool call needs its arguments once, in `function.arguments`")),
    }
}

impl Message {
    pub fn is_system(&self) -> bool {
        matches!(self.role, Role::System | Role::Developer)
    }

    /// All its text, in lines. `None` if it has none. With `strict`, an unknown field is an error.
    pub fn text(&self, strict: bool) -> Result<Option<String>> {
        check_others(&self.others, strict, &["name", "tool_call_id", "annotations", "cache_control"])?;
        let mut texts: Vec<String> = self.reasoning_content.iter().cloned().collect();
        texts.extend(texts_of(self.content.as_ref().unwrap_or(&Value::Null), strict)?.into_iter().map(str::to_owned));
        texts.extend(self.refusal.clone());
        for call in self.tool_calls.iter().flatten().chain(&self.function_call) {
            texts.push(arguments_of(call)?);
        }
        Ok((!texts.is_empty()).then(|| texts.join("\n")))
    }
}

/// A final assistant turn is the response. The prompt is every turn since the assistant's previous one, apart from
/// the leading system messages.
pub fn content(messages: &[Message], strict: bool) -> Result<Content> {
    let texts: Vec<Option<String>> = messages.iter().map(|message| message.text(strict)).collect::<Result<_>>()?;
    let answered = messages.last().is_some_and(|last| last.role == Role::Assistant);
    let end = messages.len() - usize::from(answered);
    let after_assistant = messages[..end].iter().rposition(|message| message.role == Role::Assistant).map(|at| at + 1);
    let start = after_assistant.unwrap_or_else(|| messages.iter().take_while(|message| message.is_system()).count());
    let turns: Vec<&str> = texts[start..end].iter().flatten().map(String::as_str).collect();
    let response = texts.get(end).cloned().flatten();
    if if answered { response.is_none() } else { turns.is_empty() } {
        return Err(Error::invalid(
            "there is nothing to judge: messages must end in a user, tool or assistant turn with content",
        ));
    }
    Ok(Content::Turn { user: turns.join("\n"), response })
}
