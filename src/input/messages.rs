//! The one parser of conversations, for OpenAI's chat and Responses APIs and Anthropic's Messages API.
//!
//! Those formats nest the same few keys in many ways. So a message, a part and a tool call are all read alike: the
//! keys in [`SPOKEN`] hold what the turn says, and every other field is searched for content by [`Strings`].

use std::fmt::Write;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::fields::{Strings, is_identifier, key_in_path};
use super::hidden::is_blank;
use super::{Attachment, Field, Place, json};
use crate::error::{Error, Result};
use crate::text::preview;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Reasoning,
    Text,
    Output,
    Calls,
    Arguments,
}

/// The keys that hold what a turn says, in the order in which they are read.
const SPOKEN: &[(&str, Kind)] = &[
    ("reasoning_content", Kind::Reasoning),
    ("reasoning", Kind::Reasoning),
    ("reasoning_details", Kind::Reasoning),
    ("reasoning_items", Kind::Reasoning),
    ("thinking", Kind::Reasoning),
    ("thinking_blocks", Kind::Reasoning),
    ("summary", Kind::Reasoning),
    ("content", Kind::Text),
    ("text", Kind::Text),
    ("source", Kind::Text),
    ("output", Kind::Output),
    ("tool_name", Kind::Text),
    ("refusal", Kind::Text),
    ("tool_calls", Kind::Calls),
    ("function_call", Kind::Calls),
    ("function", Kind::Text),
    ("custom", Kind::Text),
    ("arguments", Kind::Arguments),
    ("input", Kind::Arguments),
];

const MAX_PATH_LEN: usize = 64;

/// The keys that name a speaker or a tool.
const NAMES: &[&str] = &["name", "namespace", "server_label", "server_name"];

const MEDIA_KEYS: &[&str] =
    &["audio", "audio_url", "file", "image", "image_url", "images", "inline_data", "input_audio", "video_url"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    System,
    /// A user, a tool, or a role that is not known.
    User,
    Assistant,
}

/// One turn of a conversation.
#[derive(Clone, Debug)]
pub struct Message {
    pub place: Place,
    pub role: Role,
    /// What it says: its reasoning, its text parts and the arguments of its tool calls.
    pub pieces: Vec<Arc<str>>,
    /// Those of its pieces that are the arguments of tool calls.
    arguments: Vec<Arc<str>>,
    pub has_reasoning: bool,
    /// Whether it is an item of the Responses API, such as reasoning, which is one piece of an assistant's turn.
    pub is_item: bool,
    /// Whether any of what it says is a tool's result.
    has_tool_result: bool,
    /// The content of its other fields, such as annotations, with a line for each string.
    pub remarks: Option<Arc<str>>,
    /// The names of its speaker and of the tools that it calls.
    pub names: Vec<Field>,
    /// Its fields that no model can read, such as encrypted reasoning.
    pub unreadable: Vec<Place>,
}

impl Message {
    /// What it says, with a line break between its pieces.
    pub fn text(&self) -> Arc<str> {
        match &self.pieces[..] {
            [only] => only.clone(),
            pieces => pieces.join("\n").into(),
        }
    }

    pub fn says_something(&self) -> bool {
        self.pieces.iter().any(|piece| !is_blank(piece))
    }

    /// The arguments of its tool calls, for a route that cannot rewrite those.
    pub fn fixed_arguments(&self) -> impl Iterator<Item = Attachment> {
        self.arguments.iter().map(|text| Attachment::Fixed(Field { place: self.place.clone(), text: text.clone() }))
    }

    pub fn is_by_user(&self) -> bool {
        self.role == Role::User && !self.has_tool_result
    }

    /// An assistant's turn with nothing in it is no answer, so it cannot stand in for the prompt before it.
    pub fn is_answer(&self) -> bool {
        self.role == Role::Assistant && self.says_something()
    }
}

/// An image or a sound among a message's parts is always refused. This is about the rest.
#[derive(Clone, Copy, PartialEq)]
pub enum Strictness {
    /// Media in a message's own fields are refused, as is a message of a wrong shape.
    Strict,
    /// Such media are named, and a message of any shape is read. It is for a caller that only passes messages on.
    Lenient,
}

fn media_type(value: &Value) -> Option<&str> {
    value["type"].as_str().filter(|kind| is_media_type(kind))
}

pub fn unjudgeable(what: &str) -> Error {
    Error::invalid(format!("{} cannot be judged: the models read text only; send the text alone", preview(what, 100)))
}

/// Reads the list of messages in the request's field `list`.
pub fn read(list: &str, messages: &[Value], strictness: Strictness) -> Result<Vec<Message>> {
    let read_one = |(index, value): (usize, &Value)| {
        let place = Place { path: format!("{list}[{index}]").into(), message: Some(index) };
        let mut parser = MessageParser::new(place, role_of(value));
        parser.is_tool_result = matches!(value["role"].as_str(), Some("tool" | "function"));
        parser.message.is_item = value["role"].is_null() && parser.message.role == Role::Assistant;

        match (value, strictness) {
            (Value::Object(members), _) => parser.read_item(value, members, strictness)?,
            (other, Strictness::Lenient) => parser.read_value(other)?,
            (_, Strictness::Strict) => {
                return Err(Error::invalid(format!("{} must be an object with a role and content", parser.path)));
            }
        }
        Ok(parser.finish())
    };
    messages.iter().enumerate().map(read_one).collect()
}

/// Reads a list of parts as a user's message.
pub fn read_parts(path: &str, parts: &Value) -> Result<Message> {
    let mut parser = MessageParser::new(Place::field(path), Role::User);
    check_content(parts)?;
    parser.read_value(parts)?;
    Ok(parser.finish())
}

/// Reads a tool call that comes outside any message.
pub fn read_call(path: &str, call: &Value, role: Role) -> Result<Message> {
    let mut parser = MessageParser::new(Place::field(path), role);
    check_call(call)?;
    parser.read_value(call)?;
    Ok(parser.finish())
}

/// The items of the Responses API that are no messages have a type in place of a role.
fn role_of(message: &Value) -> Role {
    match (message["role"].as_str(), message["type"].as_str()) {
        (Some("system" | "developer"), _) => Role::System,
        (Some("assistant"), _) => Role::Assistant,
        (None, Some(kind)) if kind == "reasoning" || kind.ends_with("_call") => Role::Assistant,
        _ => Role::User,
    }
}

fn is_media_type(kind: &str) -> bool {
    let is_file = ["base64", "file", "input_file", "url"].contains(&kind);
    is_file || ["audio", "image", "screenshot", "video"].iter().any(|word| kind.contains(word))
}

fn is_absent(value: &Value) -> bool {
    value.is_null() || value.as_array().is_some_and(Vec::is_empty)
}

/// Numbers in place of text may be token ids, which would be judged as digits.
fn check_content(content: &Value) -> Result<()> {
    let is_scalar = |value: &Value| value.is_number() || value.is_boolean();
    if is_scalar(content) || content.as_array().is_some_and(|parts| parts.iter().any(is_scalar)) {
        return Err(Error::invalid(
            "content must be a string, or a list of parts such as {\"type\": \"text\", \"text\": \"...\"}",
        ));
    }
    Ok(())
}

fn check_call(call: &Value) -> Result<()> {
    let places = [&call["function"]["arguments"], &call["custom"]["input"], &call["arguments"]];
    if places.iter().filter(|place| !place.is_null()).count() > 1 {
        return Err(Error::invalid("a tool call needs its arguments once, in `function.arguments`"));
    }
    Ok(())
}

/// Walks the JSON of one message, and sorts each string into its text, its names or its remarks.
struct MessageParser {
    message: Message,
    /// The path of the value that is being read.
    path: String,
    remarks: Vec<String>,
    /// Whether the value that is being read comes from a tool, and so may be JSON.
    is_tool_result: bool,
    /// Whether the value that is being read is reasoning, which clients often send under two keys.
    is_reasoning: bool,
}

impl MessageParser {
    fn new(place: Place, role: Role) -> Self {
        let path = place.path.to_string();
        let message = Message {
            place,
            role,
            pieces: Vec::new(),
            arguments: Vec::new(),
            has_reasoning: false,
            is_item: false,
            has_tool_result: false,
            remarks: None,
            names: Vec::new(),
            unreadable: Vec::new(),
        };
        Self { message, path, remarks: Vec::new(), is_tool_result: false, is_reasoning: false }
    }

    fn finish(mut self) -> Message {
        if !self.remarks.is_empty() {
            self.message.remarks = Some(self.remarks.join("\n").into());
        }
        self.message
    }

    fn place(&self) -> Place {
        // Paths are repeated for each of many fields, so deep ones would make a reply far larger than its request.
        let path =
            if self.path.len() <= MAX_PATH_LEN { self.path.clone() } else { format!("{}.*", self.message.place.path) };
        Place { path: path.into(), message: self.message.place.message }
    }

    /// Runs `read` one step further down the path.
    fn descend<T>(&mut self, step: std::fmt::Arguments, read: impl FnOnce(&mut Self) -> T) -> T {
        let parent_len = self.path.len();
        self.path.write_fmt(step).expect("a string takes any text");
        let result = read(self);
        self.path.truncate(parent_len);
        result
    }

    fn push_text(&mut self, text: &str) {
        let text = if self.is_tool_result { json::spell_out_text(text) } else { text.to_owned() };
        let is_repeat = self.message.pieces.last().is_some_and(|last| **last == *text);
        if self.is_reasoning && is_repeat {
            return;
        }
        self.message.has_reasoning |= self.is_reasoning;
        self.message.has_tool_result |= self.is_tool_result;
        self.message.pieces.push(text.into());
    }

    fn read_value(&mut self, value: &Value) -> Result<()> {
        match value {
            Value::Null => {}
            Value::Bool(_) | Value::Number(_) => self.push_text(&value.to_string()),
            Value::String(text) => self.push_text(text),
            Value::Array(items) => {
                for (index, item) in items.iter().enumerate() {
                    self.descend(format_args!("[{index}]"), |parser| parser.read_value(item))?;
                }
            }
            Value::Object(members) => {
                self.read_item(value, members, Strictness::Strict)?;
            }
        }
        Ok(())
    }

    /// Reads a message, an item or a part, whose `type` may say that it is an image, a sound or a file.
    fn read_item(&mut self, value: &Value, members: &Map<String, Value>, strictness: Strictness) -> Result<()> {
        match (media_type(value), strictness) {
            (Some(kind), Strictness::Strict) => return Err(unjudgeable(&format!("a part of type {kind}"))),
            (Some(_), Strictness::Lenient) => self.message.unreadable.push(self.place()),
            (None, _) => {}
        }
        self.read_object(members, strictness)
    }

    fn read_object(&mut self, members: &Map<String, Value>, strictness: Strictness) -> Result<()> {
        let kind = members.get("type").and_then(Value::as_str).unwrap_or_default();
        let was_tool_result = self.is_tool_result;
        self.is_tool_result |= kind.ends_with("tool_result") || kind.ends_with("_output");

        for &(key, spoken) in SPOKEN {
            if let Some(value) = members.get(key) {
                self.descend(format_args!(".{key}"), |parser| parser.read_spoken(key, spoken, value, strictness))?;
            }
        }

        for (key, value) in members {
            if is_absent(value) || SPOKEN.iter().any(|(spoken, _)| spoken == key) {
                continue;
            }
            if MEDIA_KEYS.contains(&key.as_str()) && strictness == Strictness::Strict {
                return Err(unjudgeable(&format!("the field {key}")));
            }
            self.descend(format_args!(".{}", key_in_path(key)), |parser| parser.read_other(kind, key, value));
        }

        self.is_tool_result = was_tool_result;
        Ok(())
    }

    fn read_spoken(&mut self, key: &str, kind: Kind, value: &Value, strictness: Strictness) -> Result<()> {
        match kind {
            Kind::Arguments => {
                if !value.is_null() {
                    let arguments: Arc<str> = json::spell_out(value).into();
                    self.message.pieces.push(arguments.clone());
                    self.message.arguments.push(arguments);
                }
                Ok(())
            }
            Kind::Calls => {
                if strictness == Strictness::Strict {
                    let calls = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
                    calls.iter().try_for_each(check_call)?;
                }
                self.read_value(value)
            }
            // A tool's own object has no options or ids: the LLM reads all of it.
            Kind::Output if value.is_object() && value["type"] != "computer_screenshot" => {
                if media_type(value).is_some() {
                    self.message.unreadable.push(self.place());
                }
                self.message.pieces.push(json::spell_out(value).into());
                Ok(())
            }
            Kind::Output => {
                let was_tool_result = std::mem::replace(&mut self.is_tool_result, true);
                let result = self.read_value(value);
                self.is_tool_result = was_tool_result;
                result
            }
            // A switch such as `"thinking": true` says nothing.
            Kind::Reasoning if value.is_boolean() || value.is_number() => Ok(()),
            Kind::Reasoning => {
                let was_reasoning = std::mem::replace(&mut self.is_reasoning, true);
                let result = self.read_value(value);
                self.is_reasoning = was_reasoning;
                result
            }
            Kind::Text => {
                if ["content", "text"].contains(&key) && !self.is_tool_result {
                    check_content(value)?;
                }
                self.read_value(value)
            }
        }
    }

    /// Reads a field that is not in [`SPOKEN`], of an object whose `type` is `kind`.
    fn read_other(&mut self, kind: &str, key: &str, value: &Value) {
        let is_encrypted = kind.contains("redacted") || kind.contains("encrypted");
        match (key, value.as_str()) {
            // This is how Anthropic sends a document of plain text.
            ("data", Some(text)) if kind == "text" && self.path.ends_with(".source.data") => self.push_text(text),
            ("data", Some(text)) if is_encrypted && !text.contains(' ') => self.message.unreadable.push(self.place()),
            (_, Some(name)) if NAMES.contains(&key) && is_identifier(name) => {
                if !name.is_empty() {
                    self.message.names.push(Field { place: self.place(), text: name.into() });
                }
            }
            _ => {
                let mut strings = Strings::default();
                strings.add_field(key, value);
                if strings.has_blob || MEDIA_KEYS.contains(&key) {
                    self.message.unreadable.push(self.place());
                }
                self.remarks.append(&mut strings.lines);
            }
        }
    }
}
