//! The formats with a row on each line: plain text and JSON Lines.

use std::collections::HashMap;

use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::bytes::{Decoder, Stream};
use super::columns::Columns;
use super::item::Fields;
use super::limits::read_line;
use super::{Location, Record, Records, turns};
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
    mut source: Stream,
    mut decoder: Decoder,
    parse: impl Fn(&str) -> Result<Fields, String> + Send + 'static,
) -> Records {
    let lines = std::iter::repeat_with(move || read_line(&mut source));
    let lines = lines.take_while(|bytes| !bytes.as_ref().is_ok_and(Vec::is_empty)).zip(1..);
    let filled = lines.filter(|(bytes, _)| !bytes.as_ref().is_ok_and(|bytes| bytes.trim_ascii().is_empty()));

    Box::new(filled.map(move |(bytes, line)| {
        let bytes = bytes?;
        let source = decoder.decode(bytes.strip_suffix(b"\n").unwrap_or(&bytes));
        let fields = source.as_deref().map_err(String::clone).and_then(&parse);
        Ok(Record { location: Location::Line(line), fields, source: source.unwrap_or_default() })
    }))
}

pub fn json_fields(row: &str) -> Result<Fields, String> {
    // The parser sees one row at a time, so its line number would mislead.
    let within_row =
        |message: String| message.replace(" line 1 column ", " column ").replace(" at line ", " at its line ");
    let value = json::parse(row.as_bytes()).map_err(|error| within_row(error.message))?;
    match value {
        Value::String(text) => Ok(vec![("text".to_owned(), text.into())]),
        Value::Array(list) if turns::has_only_messages(&list) => Ok(vec![("messages".to_owned(), list.into())]),
        Value::Object(members) => Ok(in_written_order(members, row)),
        _ => Err("a row must be a JSON object, such as {\"text\": \"...\"}".to_owned()),
    }
}

/// A map sorts its keys. The order in the row is that of a table's columns, and of the turns that they become.
fn in_written_order(members: Map<String, Value>, row: &str) -> Fields {
    let written: HashMap<String, &RawValue> = serde_json::from_str(row).unwrap_or_default();

    let mut fields: Fields = members.into_iter().collect();
    fields.sort_by_cached_key(|(name, _)| written.get(name).map(|value| value.get().as_ptr()));
    fields
}
