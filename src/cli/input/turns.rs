//! The forms in which data sets write a list of turns: as messages, as ShareGPT does, or as plain strings.

use serde_json::{Value, json};

use crate::input::json;

/// The list that a value is, or that it holds as JSON, as a table's cell does.
pub fn list_in(value: &Value) -> Option<Vec<Value>> {
    let parsed = value.as_str().and_then(|text| json::parse(text.as_bytes()).ok());
    parsed.as_ref().unwrap_or(value).as_array().cloned()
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
