//! Reads a request's body as JSON, strictly enough that no part of it can go unjudged.

use std::borrow::Cow;
use std::time::Duration;

use axum::body::Body;
use http_body_util::BodyExt;
use serde::de::{self, DeserializeOwned, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::{Map, Value};

use crate::error::{Code, Error, Result};
use crate::text::preview;

pub const MAX_BYTES: usize = 4 << 20;

/// The body, up to the limit, and whether that is all of it.
///
/// The rest of a longer one is read and dropped. A client that is cut off while it sends sees a broken connection
/// instead of our answer, and some clients then let the text through.
pub async fn read(mut body: Body, patience: Duration) -> (Vec<u8>, Result<()>) {
    let (mut bytes, mut total) = (Vec::new(), 0);
    let reading = async {
        while let Some(frame) = body.frame().await {
            let data = frame
                .map_err(|error| Error::invalid(format!("the body broke off: {error}")))?
                .into_data()
                .unwrap_or_default();
            total += data.len();
            bytes.extend(&data[..data.len().min(MAX_BYTES - bytes.len())]);
        }
        Ok(())
    };
    let late =
        |_| Err(Code::RequestTimeout.error(format!("the body did not arrive within {patience:?}; send it faster")));
    let result = tokio::time::timeout(patience, reading).await.unwrap_or_else(late);
    (bytes, crate::error::at_most(MAX_BYTES, total, "bytes in its body").and(result))
}

pub fn parse(bytes: &[u8]) -> Result<Value> {
    let text = std::str::from_utf8(bytes).map_err(|error| Error::invalid(format!("the body is not UTF-8: {error}")))?;
    let text = mend_surrogates(text.trim_start_matches('\u{feff}'));
    let Strict(value) =
        serde_json::from_str(&text).map_err(|error| Error::invalid(format!("invalid JSON: {error}")))?;
    Ok(value)
}

/// Reads an object's fields. The error names the field.
pub fn fields<T: DeserializeOwned>(value: Value) -> Result<T> {
    if !value.is_object() {
        return Err(Error::invalid("a request must be a JSON object, such as {\"text\": \"...\"}"));
    }
    serde_path_to_error::deserialize(value).map_err(|error| Error::invalid(preview(&error.to_string(), 400)))
}

/// Replaces the escape of each lone surrogate with that of U+FFFD. Clients cut streams in the middle of an emoji.
fn mend_surrogates(text: &str) -> Cow<'_, str> {
    let unit = |at: usize| u16::from_str_radix(text.get(at..at + 6)?.strip_prefix("\\u")?, 16).ok();
    let (mut mended, mut at) = (Cow::Borrowed(text), 0);
    while let Some(offset) = text.as_bytes().get(at..).and_then(|rest| rest.iter().position(|&byte| byte == b'\\')) {
        at += offset;
        at += match (unit(at), unit(at + 6)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => 12,
            (Some(0xd800..0xe000), _) => {
                mended.to_mut().replace_range(at..at + 6, "\\ufffd");
                6
            }
            _ => 2,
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
    use super::*;

    #[test]
    fn only_lone_surrogates_are_replaced() {
        let parsed =
            parse(br#"["\ud83d\ude00", "a\ud83d", "\ude00\ud83d\ud83d\ude00", "\\ud83d", "\ud83d\n"]"#).unwrap();
        assert_eq!(parsed, serde_json::json!(["😀", "a\u{fffd}", "\u{fffd}\u{fffd}😀", "\\ud83d", "\u{fffd}\n"]));
    }
}
