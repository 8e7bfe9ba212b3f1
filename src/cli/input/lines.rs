//! The formats with a row on each line: plain text and JSON Lines.

use std::io::BufRead;

use serde_json::Value;

use super::bytes::{Decoder, Stream};
use super::columns::{Columns, Fields};
use super::{Record, Records};
use crate::input::json;

pub fn plain_records(source: Stream, decoder: Decoder, columns: &Columns) -> Records {
    let name = columns.text_names().remove(0);
    records(source, decoder, move |line| Ok(vec![(name.clone(), line.into())]))
}

pub fn json_records(source: Stream, decoder: Decoder) -> Records {
    records(source, decoder, json_fields)
}

/// A record for each line that is not blank.
fn records(
    source: Stream,
    mut decoder: Decoder,
    parse: impl Fn(&str) -> Result<Fields, String> + Send + 'static,
) -> Records {
    let is_blank = |bytes: &std::io::Result<Vec<u8>>| bytes.as_ref().is_ok_and(|bytes| bytes.trim_ascii().is_empty());
    let lines = source.split(b'\n').zip(1..).filter(move |(bytes, _)| !is_blank(bytes));

    Box::new(lines.map(move |(bytes, line)| {
        let source = decoder.decode(&bytes?);
        let fields = source.as_deref().map_err(String::clone).and_then(&parse);
        Ok(Record { line, fields, source: source.unwrap_or_default() })
    }))
}

fn json_fields(line: &str) -> Result<Fields, String> {
    // The parser sees one line at a time, so its line number would mislead.
    let value = json::parse(line.as_bytes()).map_err(|error| error.message.replace(" line 1 column ", " column "))?;
    match value {
        Value::String(text) => Ok(vec![("text".to_owned(), text.into())]),
        Value::Object(members) => Ok(members.into_iter().collect()),
        _ => Err("a row must be a JSON object, such as {\"text\": \"...\"}".to_owned()),
    }
}
