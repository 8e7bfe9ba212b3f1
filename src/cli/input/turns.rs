//! The forms in which data sets write a list of turns: as messages, as ShareGPT does, or as plain strings.

use serde_json::{Value, json};

use super::python;
use crate::input::json;

/// The list that a value is, or that it holds as JSON or as Python, as a table's cell does.
pub fn list_in(value: &Value) -> Option<Vec<Value>> {
    let parse = |text: &str| json::parse(text.as_bytes()).ok();
    let cell = value.as_str().filter(|text| text.trim_start().starts_with('['));
    let parsed = cell.and_then(|text| parse(text).or_else(|| parse(&python::to_json(text)?)));
    parsed.as_ref().unwrap_or(value).as_array().cloned()
}

/// Whether a cell starts as a list of objects does.
pub fn opens_a_list(cell: &str) -> bool {
    cell.trim_start().strip_prefix('[').is_some_and(|items| items.trim_start().starts_with('{'))
}

/// Whether it is a list of messages beyond doubt, and not some other JSON that a user or a model has written.
pub fn has_only_messages(list: &[Value]) -> bool {
    let is_message = |turn: &Value| turn["role"].is_string() && turn.get("content").is_some() || is_share_gpt(turn);
    !list.is_empty() && list.iter().all(is_message)
}

fn is_share_gpt(turn: &Value) -> bool {
    turn["from"].is_string() && turn["role"].is_null() && turn["content"].is_null()
}

fn rename(turn: &mut Value, old_key: &str, new_key: &str) {
    let value = turn.as_object_mut().and_then(|members| members.remove(old_key));
    turn[new_key] = value.unwrap_or_default();
}

/// A turn as the API takes it. A plain string gets `role`.
pub fn to_message(turn: &Value, role: &str) -> Value {
    if turn.is_string() {
        return json!({"role": role, "content": turn});
    }

    let mut message = turn.clone();
    if is_share_gpt(turn) {
        rename(&mut message, "from", "role");
        rename(&mut message, "value", "content");
        match turn["from"].as_str() {
            Some("human") => message["role"] = "user".into(),
            Some("gpt") => message["role"] = "assistant".into(),
            _ => {}
        }
    }
    message
}

/// Writes a changed message in the form that its turn had.
pub fn in_form_of(turn: &Value, mut message: Value) -> Value {
    if turn.is_string() {
        return message["content"].take();
    }

    if is_share_gpt(turn) {
        rename(&mut message, "content", "value");
        rename(&mut message, "role", "from");
        message["from"] = turn["from"].clone();
    }
    message
}
