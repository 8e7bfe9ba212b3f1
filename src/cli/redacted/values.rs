//! What each judged value of a row becomes in the copy.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::{Value, json};

use crate::cli::client::Failure;
use crate::cli::content::Content;
use crate::cli::input::{Item, Slot, turns};
use crate::input::messages::{self, Strictness};
use crate::server::wire::{ClassifyResponse, Finding};
use crate::text::{Cursor, replace_ranges};
use crate::verdict::Action;

/// What stands for a whole text that cannot be made fit to pass, and for one that was not judged.
const BLOCKED: &str = "<BLOCKED>";
const NOT_JUDGED: &str = "<NOT_JUDGED>";

/// What a result means for the texts of its request.
enum Treatment<'a> {
    Keep,
    /// A pipeline has sent them back redacted.
    TakeFrom(&'a Value),
    ReplaceFindings(&'a [Finding]),
    ReplaceWith(&'static str),
}

impl<'a> Treatment<'a> {
    fn of(result: &'a Result<ClassifyResponse, Failure>) -> Self {
        let Ok(reply) = result else { return Self::ReplaceWith(NOT_JUDGED) };
        let findings = reply.findings.as_deref().unwrap_or_default();
        let has_every_finding = !findings.is_empty() && !reply.more_findings && reply.decided_by.is_none();

        match (reply.action, &reply.redacted) {
            _ if reply.is_safe => Self::Keep,
            (Some(Action::Redact), Some(redacted)) => Self::TakeFrom(redacted),
            (None, _) if has_every_finding => Self::ReplaceFindings(findings),
            _ => Self::ReplaceWith(BLOCKED),
        }
    }
}

/// The `text` or the `response` of a request, as it may pass.
pub fn redact(field: &str, text: &str, result: &Result<ClassifyResponse, Failure>) -> String {
    match Treatment::of(result) {
        _ if text.is_empty() => String::new(),
        Treatment::Keep => text.to_owned(),
        Treatment::TakeFrom(redacted) => redacted[field].as_str().unwrap_or(BLOCKED).to_owned(),
        Treatment::ReplaceFindings(findings) => replace(text, findings.iter().filter(|found| found.field == field)),
        Treatment::ReplaceWith(mark) => mark.to_owned(),
    }
}

fn replace<'a>(text: &str, findings: impl Iterator<Item = &'a Finding>) -> String {
    let mut cursor = Cursor::new(text);
    let replacement = |found: &Finding| (cursor.bytes(found.start..found.end), format!("<{}>", found.category));
    replace_ranges(text, findings.map(replacement).collect())
}

fn redact_message(index: usize, message: &Value, treatment: &Treatment) -> Value {
    // Its role stays, unless that could be anything.
    let role = message["role"].as_str().filter(|role| ["system", "developer", "assistant", "tool"].contains(role));
    let replaced_with = |mark: &str| json!({"role": role.unwrap_or("user"), "content": mark});

    let findings = match treatment {
        Treatment::Keep => return message.clone(),
        Treatment::TakeFrom(redacted) => {
            return redacted["messages"].get(index).cloned().unwrap_or(replaced_with(BLOCKED));
        }
        Treatment::ReplaceWith(mark) => return replaced_with(mark),
        Treatment::ReplaceFindings(findings) => findings,
    };

    let path = format!("messages[{index}]");
    let own: Vec<&Finding> = findings.iter().filter(|found| found.field.starts_with(&path)).collect();
    if own.is_empty() {
        return message.clone();
    }

    // Offsets count in a text that was judged, which is only the content if the message holds nothing else.
    let is_all_there_is = |content: &&str| {
        let read = messages::read("messages", std::slice::from_ref(message), Strictness::Strict).unwrap_or_default();
        read.first().is_some_and(|one| *one.text() == **content && one.remarks.is_none() && one.names.is_empty())
    };
    let Some(content) = message["content"].as_str().filter(is_all_there_is) else { return replaced_with(BLOCKED) };

    let mut redacted = message.clone();
    redacted["content"] = replace(content, own.into_iter()).into();
    redacted
}

/// The new value of each judged field, by its index.
pub fn redact_fields(item: &Item, result: &Result<ClassifyResponse, Failure>) -> BTreeMap<usize, Value> {
    let sent: &[Value] = match &item.content {
        Ok(Content::Conversation(messages)) => messages,
        _ => &[],
    };
    let treatment = Treatment::of(result);
    let redact_list = |list: &[Value], range: Range<usize>| -> Value {
        let redact_one = |(written, index): (&Value, usize)| match redact_message(index, &sent[index], &treatment) {
            new if new == sent[index] => written.clone(),
            new => turns::in_form_of(written, new),
        };
        list.iter().zip(range).map(redact_one).collect()
    };

    let redact_field = |(index, slot): &(usize, Slot)| {
        let (_, old) = &item.fields[*index];
        let new = match slot {
            Slot::Field(field) => redact(field, old.as_str().unwrap_or_default(), result).into(),
            Slot::Turn(turn) => redact_message(*turn, &sent[*turn], &treatment)["content"].clone(),
            Slot::Messages(range) => {
                let list = turns::list_in(old).expect("the column was read as a list");
                match redact_list(&list, range.clone()) {
                    new if new.as_array() == Some(&list) => old.clone(),
                    new if old.is_string() => new.to_string().into(),
                    new => new,
                }
            }
        };
        (*index, new)
    };
    item.slots.iter().map(redact_field).collect()
}
