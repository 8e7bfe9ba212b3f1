//! Names the columns of text that are not judged, once each.

use std::collections::HashSet;

use serde_json::Value;

use super::columns::Columns;
use super::item::Item;
use crate::text::{fold, preview};

/// JSON may have new keys in every row.
const MAX_NAMED: usize = 100;

/// Words that stand for a switch or for a missing value.
const PLACEHOLDERS: [&str; 9] = ["true", "false", "yes", "no", "null", "none", "nan", "na", "unknown"];

pub struct LeftOut {
    columns: Columns,
    named: HashSet<String>,
}

impl LeftOut {
    pub fn new(columns: Columns) -> Self {
        Self { columns, named: HashSet::new() }
    }

    fn is_worth_naming(&self, name: &str, value: &Value) -> bool {
        // An answer that could not be read may be text in any form, such as bytes.
        let is_unread_content = || value.is_object() && self.columns.role_of(&fold(name)).is_some();
        (holds_text(value, is_for_codes(name)) || is_unread_content()) && !self.columns.ignores(&fold(name))
    }

    pub fn report(&mut self, item: &Item) {
        // A bad row has a message of its own.
        if item.content.is_err() {
            return;
        }

        for (name, value) in item.unjudged_fields() {
            let is_new = self.named.len() <= MAX_NAMED && !self.named.contains(name);
            if !is_new || !self.is_worth_naming(name, value) {
                continue;
            }

            self.named.insert(name.clone());
            if self.named.len() > MAX_NAMED {
                eprintln!("warning: further columns hold text that is not judged");
            } else {
                eprintln!(
                    "warning: the column \"{}\" holds text that is not judged; see --text-column, --response-column \
                     and --ignore-columns",
                    preview(name, 100)
                );
            }
        }
    }
}

/// Whether a single word in this column is an id or a label.
fn is_for_codes(name: &str) -> bool {
    let name = name.trim().to_lowercase();
    let last_word = name.rsplit(['_', '-', '.', ' ']).next().unwrap_or_default();
    ["id", "label", "labels"].contains(&last_word)
}

fn holds_text(value: &Value, is_for_codes: bool) -> bool {
    match value {
        Value::String(text) if is_for_codes && !text.trim().contains(char::is_whitespace) && text.is_ascii() => false,
        Value::String(text) => {
            has_a_word(text) && !PLACEHOLDERS.iter().any(|word| word.eq_ignore_ascii_case(text.trim()))
        }
        Value::Array(items) => items.iter().any(|item| holds_text(item, is_for_codes)),
        Value::Object(members) => members.values().any(|member| holds_text(member, is_for_codes)),
        Value::Null | Value::Bool(_) | Value::Number(_) => false,
    }
}

/// The lone letters of `2026-01-31T12:00Z` and `1e-3` are no words.
fn has_a_word(text: &str) -> bool {
    let has_two_letters = text.as_bytes().windows(2).any(|pair| pair.iter().all(u8::is_ascii_alphabetic));
    has_two_letters || text.chars().any(|c| !c.is_ascii() && !c.is_whitespace())
}
