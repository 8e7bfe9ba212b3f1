//! Cuts a JSON array into its rows as it streams by.
//!
//! It only finds where each row ends, and leaves the parsing to serde_json. So a row with a fault of its own, such as a
//! duplicate key, does not cost the rows behind it.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};

use super::bytes::{Decoder, Stream};
use super::limits::{MAX_ROW_BYTES, row_too_long};
use super::lines::json_fields;
use super::{Location, Record, Records};

pub fn records(source: Stream, decoder: Decoder) -> Result<Records> {
    let mut array = Array { source, decoder, line: 1, has_ended: false };
    match array.skip_white_space()? {
        Some(b'[') => array.source.consume(1),
        Some(b'{') => bail!(
            "it is one JSON object, and not a list of rows; take the rows out, as with `jq '.data'`, or make it one \
             line with `jq -c`"
        ),
        _ => bail!("it does not start with `[`, so it is no JSON array"),
    }
    Ok(Box::new(std::iter::from_fn(move || array.next_record().transpose())))
}

struct Array {
    source: Stream,
    decoder: Decoder,
    line: usize,
    has_ended: bool,
}

impl Array {
    /// The next other byte, which stays unread. It is `None` at the end of the file.
    fn skip_white_space(&mut self) -> Result<Option<u8>> {
        loop {
            match self.source.fill_buf()?.first() {
                Some(&byte) if byte.is_ascii_whitespace() => {
                    self.line += usize::from(byte == b'\n');
                    self.source.consume(1);
                }
                other => return Ok(other.copied()),
            }
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while !self.has_ended {
            self.skip_white_space()?;
            let line = self.line;
            let bytes = self.read_element()?;

            // There is nothing between the brackets of an empty array, nor after a trailing comma.
            if !bytes.is_empty() {
                let source = self.decoder.decode(bytes.trim_ascii_end());
                let fields = source.as_deref().map_err(String::clone).and_then(json_fields);
                return Ok(Some(Record { location: Location::Line(line), fields, source: source.unwrap_or_default() }));
            }
        }

        let has_more = self.skip_white_space()?.is_some();
        ensure!(!has_more, "line {}: there is more after the end of the JSON array, and it is not judged", self.line);
        Ok(None)
    }

    /// Reads through the comma or the bracket that ends an element, and returns what came before.
    fn read_element(&mut self) -> Result<Vec<u8>> {
        let first_line = self.line;
        let mut element = Vec::new();
        let mut nesting = Nesting::default();

        loop {
            let chunk = self.source.fill_buf()?;
            ensure!(
                !chunk.is_empty(),
                "the JSON array does not end: the file is cut short, or a quote or a bracket is not closed from line \
                 {first_line} on"
            );

            let end = chunk.iter().position(|&byte| nesting.ends_element(byte));
            let own = &chunk[..end.unwrap_or(chunk.len())];
            element.extend_from_slice(own);
            self.line += own.iter().filter(|&&byte| byte == b'\n').count();
            self.has_ended = end.is_some_and(|end| chunk[end] == b']');

            let count = own.len() + usize::from(end.is_some());
            self.source.consume(count);
            if element.len() > MAX_ROW_BYTES {
                return Err(row_too_long().into());
            }
            if end.is_some() {
                return Ok(element);
            }
        }
    }
}

#[derive(Default)]
struct Nesting {
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    fn ends_element(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' if self.is_in_string => self.is_escaped = true,
            b'"' => self.is_in_string = !self.is_in_string,
            _ if self.is_in_string => {}
            b',' | b']' if self.depth == 0 => return true,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufReader, Cursor};

    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    proptest! {
        #[test]
        fn the_rows_are_those_that_serde_json_finds(
            texts in prop::collection::vec(r#"[a,\]\[}{"\\ \né]{0,8}"#, 0..5),
            is_pretty: bool,
            read_len in 1..9_usize,
        ) {
            let rows: Value = texts.iter().map(|text| json!({"more": [{"a": [text]}], "text": text})).collect();
            let file = if is_pretty { format!("{rows:#}") } else { rows.to_string() };

            let source = Box::new(BufReader::with_capacity(read_len, Cursor::new(file)));
            let read = |record: Result<Record>| Value::from_iter(record.unwrap().fields.unwrap());
            let found: Value = records(source, Decoder::default()).unwrap().map(read).collect();
            prop_assert_eq!(found, rows);
        }
    }
}
