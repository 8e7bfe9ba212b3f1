//! Finds a file's format: from the flags, or else from its name, or else from its first lines.

use std::io::{BufRead, Read};
use std::path::Path;

use anyhow::{Result, bail};
use serde::de::IgnoredAny;
use serde_json::Value;

use super::bytes::Stream;
use super::columns::Columns;
use super::{Options, header, is_stdin, turns};

/// How much of a line is read to tell the format. A JSON array may be one line of any length.
const MAX_SAMPLED_BYTES: u64 = 1 << 20;

/// How an array of objects starts, but for white space.
const ARRAY_OPENING: &[u8] = b"[{\"";
const MESSAGES_OPENING: &[u8] = b"[{\"role\"";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Lines,
    Csv,
    Tsv,
    Jsonl,
    Json,
    Parquet,
    Xlsx,
}

/// The first lines of a file.
pub struct Start {
    bytes: Vec<u8>,
    /// Where the first line that is not blank ends.
    first_line_end: usize,
}

impl Start {
    pub fn read(source: &mut Stream, path: &Path) -> Result<Self> {
        let mut read_line = |bytes: &mut Vec<u8>| source.take(MAX_SAMPLED_BYTES).read_until(b'\n', bytes);

        let mut bytes = Vec::new();
        let mut line_start = 0;
        while read_line(&mut bytes)? > 0 && bytes[line_start..].trim_ascii().is_empty() {
            line_start = bytes.len();
        }
        let first_line_end = bytes.len();

        // A spreadsheet's "Unicode text" is a table in a .txt file, and may have a title above its header. Standard
        // input is not searched for one, because its writer may be waiting for the verdict on the first line.
        for _ in 1..header::MAX_LINES {
            let may_open_an_array = matches!(&*opening(&bytes, ARRAY_OPENING.len()), b"[" | b"[{");
            if !is_stdin(path) || may_open_an_array {
                read_line(&mut bytes)?;
            }
        }
        Ok(Self { bytes, first_line_end })
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    fn first_line(&self) -> &[u8] {
        self.bytes[..self.first_line_end].trim_ascii()
    }

    fn opens_a_json_object(&self) -> bool {
        self.first_line().strip_prefix(b"{").is_some_and(|members| members.trim_ascii_start().starts_with(b"\""))
    }

    fn opens_a_json_document(&self) -> bool {
        let is_one_of_many_lists = self.opens_a_list_of_messages() && self.goes_on_after_first_value() == Some(true);
        self.first_line().starts_with(b"[") && !is_one_of_many_lists || self.first_line() == b"{"
    }

    fn opens_a_list_of_messages(&self) -> bool {
        serde_json::from_slice::<Vec<Value>>(self.first_line()).is_ok_and(|list| turns::has_only_messages(&list))
    }

    /// If the first line starts with a whole JSON value, whether anything follows that.
    fn goes_on_after_first_value(&self) -> Option<bool> {
        let mut values = serde_json::Deserializer::from_slice(self.first_line()).into_iter::<IgnoredAny>();
        values.next()?.ok()?;

        let has_more_lines = !self.bytes[self.first_line_end..].trim_ascii().is_empty();
        Some(has_more_lines || values.byte_offset() < self.first_line().len())
    }

    /// Lines of text, and lines that each hold a list of messages, may start in the same way.
    fn opens_an_array_of_rows(&self) -> bool {
        let has_messages = opening(&self.bytes, MESSAGES_OPENING.len()) == MESSAGES_OPENING;
        let has_lines = self.goes_on_after_first_value().is_some_and(|goes_on| goes_on || has_messages);
        opening(&self.bytes, ARRAY_OPENING.len()) == ARRAY_OPENING && !has_lines
    }

    fn has_a_header(&self, columns: &Columns) -> bool {
        let mut lines = self.bytes.split(|&byte| byte == b'\n');
        let has_tabbed_header = lines.any(|line| header::delimiter_of(line, columns, None) == Some(b'\t'));
        has_tabbed_header || header::is_delimited(self.first_line(), columns)
    }
}

/// The first `count` bytes that are not white space.
fn opening(bytes: &[u8], count: usize) -> Vec<u8> {
    bytes.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).take(count).collect()
}

/// Refuses a file that should start with a format's mark, and does not.
pub fn check_is_text(declared: Option<Format>) -> Result<()> {
    let kind = match declared {
        Some(Format::Parquet) => "a Parquet file",
        Some(Format::Xlsx) => "an .xlsx workbook",
        _ => return Ok(()),
    };
    bail!(
        "it does not start as {kind} does, so it is empty, damaged or something else; if it is text, pass its --format"
    )
}

/// The format of a file of text. `declared` comes from the flag or from the file's name.
pub fn choose(options: &Options, declared: Option<Format>, start: &Start) -> Format {
    match declared {
        // People give either name to either kind.
        Some(Format::Json | Format::Jsonl) if start.opens_a_json_document() => Format::Json,
        Some(Format::Json | Format::Jsonl) => Format::Jsonl,
        Some(format) => format,
        None => guess(options, start),
    }
}

pub fn by_extension(path: &Path) -> Option<Format> {
    let name = path.to_string_lossy().to_lowercase();
    match name.trim_end_matches(".gz").rsplit('.').next()? {
        // A table's name says little about its delimiter, so that is left to the header.
        "csv" | "tsv" | "tab" => Some(Format::Csv),
        "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
        "parquet" | "pq" => Some(Format::Parquet),
        "xlsx" | "xlsm" => Some(Format::Xlsx),
        _ => None,
    }
}

fn guess(options: &Options, start: &Start) -> Format {
    if options.delimiter.is_some() {
        Format::Csv
    } else if start.opens_a_json_object() {
        Format::Jsonl
    } else if start.opens_an_array_of_rows() {
        Format::Json
    } else if options.columns.has_text_flag() || start.has_a_header(&options.columns) {
        Format::Csv
    } else {
        Format::Lines
    }
}
