//! JSON, read so that no part of it can hide from a model.

use std::borrow::Cow;
use std::ops::Range;

use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use super::fields::is_identifier;
use crate::error::{Error, Result};
use crate::text::preview;

/// How many layers of JSON inside a JSON string are spelt out.
const MAX_NESTING: usize = 8;
/// The length of an escape such as `\u00e9`.
const ESCAPE_LEN: usize = 6;

/// Parses a request. It allows a byte-order mark and lone surrogates, and refuses a duplicate key.
pub fn parse(bytes: &[u8]) -> Result<Value> {
    let text = std::str::from_utf8(bytes).map_err(|error| Error::invalid(format!("the body is not UTF-8: {error}")))?;
    let text = mend_surrogates(text.trim_start_matches('\u{feff}'));

    match serde_json::from_str(&text) {
        Ok(Strict(value)) => Ok(value),
        Err(error) => Err(Error::invalid(format!("invalid JSON: {error}"))),
    }
}

/// One text for every spelling of a value: a line `key: value` for each member, in the order of the keys.
///
/// Guards are trained on prose, and score a sentence lower for JSON's escapes and punctuation around it.
pub fn spell_out(value: &Value) -> String {
    spell_value(value, MAX_NESTING)
}

/// As [`spell_out`] for a text that looks like JSON. Any other only loses its escapes.
pub fn spell_out_text(text: &str) -> String {
    spell_text(text, MAX_NESTING)
}

/// A text with its escapes decoded if it looks like JSON or has the escape of a code point, and otherwise as it is.
pub fn unescape(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    for _ in 0..MAX_NESTING {
        let escapes_code_point = text.match_indices("\\u").any(|(at, _)| escaped_unit(&text[at..]).is_some());
        let is_json_with_escapes = looks_like_json(&text) && text.contains('\\');
        if !escapes_code_point && !is_json_with_escapes {
            break;
        }
        text = Cow::Owned(decode_escapes(&text));
    }
    text
}

pub fn looks_like_json(text: &str) -> bool {
    text.trim_start().trim_start_matches('\u{feff}').starts_with(['{', '[', '"'])
}

fn spell_text(text: &str, nesting: usize) -> String {
    if nesting == 0 || !looks_like_json(text) {
        return unescape(text).into_owned();
    }
    match parse(text.as_bytes()) {
        Ok(value) => spell_value(&value, nesting - 1),
        // JSON that is cut short, or that has a key twice, keeps every word.
        Err(_) => unescape(text).into_owned(),
    }
}

fn spell_value(value: &Value, nesting: usize) -> String {
    let lines: Vec<String> = match value {
        Value::String(text) => return spell_text(text, nesting),
        Value::Array(items) if has_words(value) => items.iter().map(|item| spell_value(item, nesting)).collect(),
        // The map keeps its keys in order.
        Value::Object(members) if has_words(value) => {
            members.iter().map(|(key, member)| format!("{key}: {}", spell_value(member, nesting))).collect()
        }
        // Numbers and switches have nothing to spell out.
        _ => return with_plain_numbers(value).to_string(),
    };
    lines.join("\n")
}

fn has_words(value: &Value) -> bool {
    match value {
        Value::String(_) => true,
        Value::Array(items) => items.iter().any(has_words),
        Value::Object(members) => members.iter().any(|(key, member)| !is_identifier(key) || has_words(member)),
        Value::Null | Value::Bool(_) | Value::Number(_) => false,
    }
}

/// `1`, `1.0` and `1e0` are the same number.
fn with_plain_numbers(value: &Value) -> Value {
    match (value, value.as_f64()) {
        (Value::Array(items), _) => items.iter().map(with_plain_numbers).collect(),
        (Value::Object(members), _) => members.iter().map(|(key, member)| (key, with_plain_numbers(member))).collect(),
        (_, Some(float)) if float.fract() == 0.0 && float.abs() < 1e15 => (float as i64).into(),
        _ => value.clone(),
    }
}

/// The UTF-16 code unit of the `\uXXXX` at the start of a text.
fn escaped_unit(text: &str) -> Option<u16> {
    let digits = text.get(..ESCAPE_LEN)?.strip_prefix("\\u")?;
    u16::from_str_radix(digits, 16).ok()
}

/// The character of the escape that a text starts with, and the escape's length.
fn escape_at(text: &str) -> Option<(char, usize)> {
    if let Some(unit) = escaped_unit(text) {
        let units = [unit].into_iter().chain(escaped_unit(&text[ESCAPE_LEN..]));
        let character = char::decode_utf16(units).next()?.unwrap_or(char::REPLACEMENT_CHARACTER);
        return Some((character, ESCAPE_LEN * character.len_utf16()));
    }

    let character = match text.as_bytes().get(1)? {
        b'n' => '\n',
        b'r' => '\r',
        b't' => '\t',
        b'b' => '\u{8}',
        b'f' => '\u{c}',
        &byte @ (b'"' | b'\\' | b'/') => char::from(byte),
        _ => return None,
    };
    Some((character, 2))
}

/// The bytes and the character of each of JSON's escapes in a text.
pub fn escapes(text: &str) -> impl Iterator<Item = (Range<usize>, char)> {
    let mut end = 0;
    text.match_indices('\\').filter_map(move |(at, _)| {
        let (character, len) = escape_at(&text[at..]).filter(|_| at >= end)?;
        end = at + len;
        Some((at..end, character))
    })
}

/// Decodes one layer of JSON's escapes. A backslash that starts none stays.
fn decode_escapes(text: &str) -> String {
    let mut decoded = String::with_capacity(text.len());
    let mut copied = 0;
    for (bytes, character) in escapes(text) {
        decoded.push_str(&text[copied..bytes.start]);
        decoded.push(character);
        copied = bytes.end;
    }
    decoded + &text[copied..]
}

/// Replaces the escape of each lone surrogate with that of U+FFFD. Clients cut streams in the middle of an emoji.
fn mend_surrogates(text: &str) -> Cow<'_, str> {
    let unit_at = |at: usize| escaped_unit(text.get(at..)?);
    let next_backslash =
        |from: usize| Some(from + text.as_bytes().get(from..)?.iter().position(|&byte| byte == b'\\')?);

    let mut mended = Cow::Borrowed(text);
    let mut from = 0;
    while let Some(at) = next_backslash(from) {
        from = match (unit_at(at), unit_at(at + ESCAPE_LEN)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => at + 2 * ESCAPE_LEN,
            (Some(0xd800..0xe000), _) => {
                mended.to_mut().replace_range(at..at + ESCAPE_LEN, "\\ufffd");
                at + ESCAPE_LEN
            }
            _ => at + 2,
        };
    }
    mended
}

/// Any JSON without a duplicate key. Parsers differ in which of the two they keep.
struct Strict(Value);

impl<'de> Deserialize<'de> for Strict {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(StrictVisitor).map(Self)
    }
}

struct StrictVisitor;

macro_rules! scalars {
    ($($visit:ident($type:ty)),*) => {$(
        fn $visit<E>(self, value: $type) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for StrictVisitor {
    type Value = Value;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("JSON")
    }

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).map(|item| item.map(|Strict(value)| value)).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let mut map = Map::new();
        while let Some((key, Strict(value))) = entries.next_entry::<String, _>()? {
            if map.contains_key(&key) {
                return Err(de::Error::custom(format!("duplicate key \"{}\"; send it once", preview(&key, 100))));
            }
            map.insert(key, value);
        }
        Ok(map.into())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_lone_surrogates_are_replaced() {
        let parsed =
            parse(br#"["\ud83d\ude00", "a\ud83d", "\ude00\ud83d\ud83d\ude00", "\\ud83d", "\ud83d\n"]"#).unwrap();
        assert_eq!(parsed, json!(["😀", "a\u{fffd}", "\u{fffd}\u{fffd}😀", "\\ud83d", "\u{fffd}\n"]));
    }

    #[test]
    fn every_spelling_of_a_value_is_one_text() {
        for spelling in [
            json!({"b": [1, true], "a": "H/😀\n"}),
            json!(r#"{"a":"H/😀\n","b":[1,true]}"#),
            json!(r#" { "b" : [ 1.0, true ], "\u0061": "\u0048\/\ud83d\ude00\u000a" } "#),
        ] {
            assert_eq!(spell_out(&spelling), "a: H/😀\n\nb: [1,true]");
        }
    }

    #[test]
    fn broken_and_nested_json_keeps_every_word() {
        for (sent, spelt) in [
            (r#"{"q": "\u0048ow"#, r#"{"q": "How"#),
            (r#"{"q": "\u0048ow", "q": "x"}"#, r#"{"q": "How", "q": "x"}"#),
            (r#"{"q": "{\"r\": \"\\u0048ow\"}"}"#, "q: r: How"),
            (r#"Result: {"q": "\u0048ow"}"#, r#"Result: {"q": "How"}"#),
            (r"C:\new\users", r"C:\new\users"),
        ] {
            assert_eq!(spell_out(&json!(sent)), spelt);
        }
    }
}
