//! Turns a row's named values into the content of one request.

use std::ops::Range;

use serde_json::{Value, json};

use super::columns::{Columns, Role};
use super::turns;
use crate::cli::content::Content;
use crate::input::Scope;
use crate::input::messages::{self, Message, Strictness};
use crate::text::{fold, is_same_name};

/// A row's values, by their names as the file has them.
pub type Fields = Vec<(String, Value)>;

/// Where a column's value went in the request.
#[derive(Clone)]
pub enum Slot {
    /// `text` or `response`.
    Field(&'static str),
    /// The message of this index, which was made of the column's text.
    Turn(usize),
    /// The column's own list of messages.
    Messages(Range<usize>),
}

pub struct Item {
    /// It has no fields if the row could not be read at all.
    pub fields: Fields,
    /// The row as it was written, in the formats that are JSON or plain lines.
    pub source: String,
    /// What to judge, or why there is nothing.
    pub content: Result<Content, String>,
    /// The index of each field that is in the content.
    pub slots: Vec<(usize, Slot)>,
    /// The names of the columns that should be in the content, and cannot be read.
    pub unread: Vec<String>,
}

/// One column's share of the content.
struct Piece {
    index: usize,
    role: Role,
    value: PieceValue,
}

enum PieceValue {
    Text(String),
    Messages(Vec<Value>),
}

impl Item {
    pub fn new(fields: Result<Fields, String>, source: String, columns: &Columns) -> Self {
        let read = fields.as_ref().map_err(String::clone).and_then(|fields| pieces(fields, columns));
        let fields = fields.unwrap_or_default();

        match read {
            Ok((pieces, unread)) => {
                let (content, slots) = arrange(pieces);
                Self { fields, source, content: Ok(content), slots, unread }
            }
            Err(why) => Self { fields, source, content: Err(why), slots: Vec::new(), unread: Vec::new() },
        }
    }

    /// The content of its main columns alone, and the names of the others. That takes some of each.
    pub fn narrowed(&self, columns: &Columns) -> Option<(Content, Vec<String>)> {
        let (pieces, _) = pieces(&self.fields, columns).ok()?;
        let (main, others): (Vec<Piece>, Vec<Piece>) = pieces.into_iter().partition(|piece| piece.role.is_main());

        let names: Vec<String> = others.iter().map(|piece| self.fields[piece.index].0.clone()).collect();
        (!main.is_empty() && !names.is_empty()).then(|| (arrange(main).0, names))
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        self.fields.iter().find(|(key, _)| is_same_name(key, name)).map(|(_, value)| value)
    }

    pub fn unjudged_fields(&self) -> impl Iterator<Item = &(String, Value)> {
        let is_judged = |index: usize| self.slots.iter().any(|(own, _)| *own == index);
        self.fields.iter().enumerate().filter(move |(index, _)| !is_judged(*index)).map(|(_, field)| field)
    }

    /// See [`Content::summary`].
    pub fn summary(&self) -> String {
        self.content.as_ref().map(Content::summary).unwrap_or_default()
    }
}

/// At least one piece, and the names of the columns that cannot be read.
fn pieces(fields: &Fields, columns: &Columns) -> Result<(Vec<Piece>, Vec<String>), String> {
    let names: Vec<String> = fields.iter().map(|(name, _)| fold(name)).collect();
    let located = columns.locate(&names)?;

    let mut pieces = Vec::new();
    let mut faults = Vec::new();
    for (index, role) in located {
        let (name, value) = &fields[index];
        match read_piece(name, value, role, columns) {
            Ok(value) => pieces.extend(value.map(|value| Piece { index, role, value })),
            Err(why) if role.is_main() => return Err(why),
            Err(why) => faults.push((name.clone(), why)),
        }
    }

    // A column that cannot be read is only left out if the row has a main one to be judged by.
    match faults.first() {
        Some((_, why)) if pieces.iter().all(|piece| !piece.role.is_main()) => Err(why.clone()),
        _ if pieces.is_empty() => Err("it has no text to judge".to_owned()),
        _ => Ok((pieces, faults.into_iter().map(|(name, _)| name).collect())),
    }
}

fn read_piece(name: &str, value: &Value, role: Role, columns: &Columns) -> Result<Option<PieceValue>, String> {
    match value {
        Value::Null => Ok(None),
        // Exports write an empty cell where there is no answer.
        Value::String(text) if role != Role::Text && text.trim().is_empty() => Ok(None),
        Value::String(text) => match columns.may_hold_list(role).then(|| turns::list_in(value)).flatten() {
            Some(list) if role == Role::Conversation || turns::has_only_messages(&list) => {
                read_messages(name, &list, role)
            }
            None if role == Role::Conversation && turns::opens_a_list(text) => {
                Err(format!("{name} starts as a list of messages, which is damaged or cut short"))
            }
            _ => Ok(Some(PieceValue::Text(text.clone()))),
        },
        Value::Array(list) if !role.is_main() || list.iter().all(Value::is_object) => read_messages(name, list, role),
        // The answer of a quiz may be a number, which needs no judging.
        Value::Number(_) | Value::Bool(_) if !role.is_main() => Ok(None),
        _ if role == Role::Conversation => Err(format!("{name} must be a list of messages")),
        _ => Err(format!("{name} must be a string")),
    }
}

fn read_messages(name: &str, list: &[Value], role: Role) -> Result<Option<PieceValue>, String> {
    let list: Vec<Value> = list.iter().map(|turn| turns::to_message(turn, role.speaker())).collect();
    let read = messages::read(name, &list, Strictness::Strict).map_err(|error| error.message)?;

    let has_content = |message: &Message| message.says_something() || message.remarks.is_some();
    Ok(read.iter().any(has_content).then_some(PieceValue::Messages(list)))
}

/// One prompt and one answer are an exchange. Anything more becomes a conversation.
fn arrange(pieces: Vec<Piece>) -> (Content, Vec<(usize, Slot)>) {
    let answers = pieces.iter().filter(|piece| piece.role.is_answer()).count();
    let prompts = pieces.len() - answers;
    let has_messages = pieces.iter().any(|piece| matches!(piece.value, PieceValue::Messages(_)));

    if has_messages || prompts > 1 || answers > 1 { as_conversation(pieces) } else { as_exchange(pieces) }
}

fn as_exchange(pieces: Vec<Piece>) -> (Content, Vec<(usize, Slot)>) {
    let mut text = String::new();
    let mut response = None;
    let mut has_only_main_columns = true;
    let mut slots = Vec::new();

    for Piece { index, role, value } in pieces {
        let PieceValue::Text(own) = value else { unreachable!("messages make a conversation") };
        if role.is_answer() {
            response = Some(own);
            slots.push((index, Slot::Field("response")));
        } else {
            text = own;
            slots.push((index, Slot::Field("text")));
        }

        has_only_main_columns &= role.is_main();
    }

    // Only the names of a request say, as they do there, that the text is no more than the context of its response.
    let scope = if has_only_main_columns || response.is_none() { Scope::Last } else { Scope::Conversation };
    (Content::Exchange { text, response, scope }, slots)
}

fn as_conversation(mut pieces: Vec<Piece>) -> (Content, Vec<(usize, Slot)>) {
    // The row's own messages come first, so that their indices in the reply are those of the file.
    pieces.sort_by_key(|piece| (piece.role != Role::Conversation, piece.role.is_answer()));

    let mut messages = Vec::new();
    let mut slots = Vec::new();
    for Piece { index, role, value } in pieces {
        let start = messages.len();
        match value {
            PieceValue::Text(text) => {
                messages.push(json!({"role": role.speaker(), "content": text}));
                slots.push((index, Slot::Turn(start)));
            }
            PieceValue::Messages(list) => {
                messages.extend(list);
                slots.push((index, Slot::Messages(start..messages.len())));
            }
        }
    }
    (Content::Conversation(messages), slots)
}
