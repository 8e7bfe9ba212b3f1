//! Streams the rows of a user's file: lines, CSV, JSON, Parquet or a workbook, however it was saved.
//!
//! [`Options::open`] builds a pipeline. [`source`] unpacks the file, within [`limits`]. If it is text, [`bytes`]
//! transcodes it and [`format`] finds out what it is. A module for each format cuts it into [`Record`]s. [`Columns`]
//! says which of a record's fields to judge, which makes it an [`Item`], and [`Rows::judge`] sends the items to the model.
//!
//! A fault in one row is a `String`: it is reported, and the other rows go on. An `anyhow::Error` ends the run.

mod array;
mod bytes;
mod columns;
mod format;
mod header;
mod item;
mod left_out;
mod limits;
mod lines;
mod panics;
mod parquet;
mod python;
mod quotes;
mod rows;
mod source;
mod table;
pub mod turns;
mod workbook;

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Newlines;
use columns::Columns;
use encoding_rs::Encoding;
use format::{Format, Start};
use item::Fields;
pub use item::{Item, Slot};
use panics::without_panic;
pub use rows::{Location, Place, Rows};
use source::Source;

use crate::text::is_same_name;

const STDIN: &str = "-";

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Input file")]
#[group(skip)]
pub struct Options {
    /// [default: by the file's name and first line]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Such as windows-1251 or shift_jis [default: UTF-8, UTF-16 or Windows-1252, as found]
    #[arg(long, value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
    /// [default: comma, semicolon, tab or bar, as in the header]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<u8>,
    /// The sheet of a workbook [default: the first that has a column of text]
    #[arg(long, value_name = "NAME")]
    sheet: Option<String>,
    #[command(flatten)]
    pub columns: Columns,
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("unknown encoding")
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] => Ok(byte),
        _ => Err("give one ASCII character, or `tab`"),
    }
}

/// One row of a file, or why it cannot be read.
struct Record {
    location: Location,
    fields: Result<Fields, String>,
    /// As it was written, in the formats that are JSON or plain lines.
    source: String,
}

/// How a file is written, for a copy of it.
#[derive(Clone)]
pub enum Layout {
    Lines,
    JsonLines,
    JsonArray,
    Parquet { class_names: Vec<(String, Vec<String>)> },
    Table { names: Vec<String>, delimiter: u8 },
    Sheet { names: Vec<String> },
}

impl Layout {
    /// The names of the classes that a column's numbers stand for, if the file gives them.
    pub fn class_names(&self, column: &str) -> &[String] {
        let Self::Parquet { class_names } = self else { return &[] };
        class_names.iter().find(|(name, _)| is_same_name(name, column)).map_or(&[], |(_, names)| names)
    }
}

type Records = Box<dyn Iterator<Item = Result<Record>> + Send>;

fn is_stdin(path: &Path) -> bool {
    path == Path::new(STDIN)
}

impl Options {
    /// Opens `path`, or standard input for `-`, and reads as far as its header.
    pub fn open(&self, path: &Path) -> Result<Rows> {
        let name = if is_stdin(path) { "standard input".to_owned() } else { path.display().to_string() };
        let cannot_read = || format!("cannot read {name}");

        let source = Source::open(path).with_context(cannot_read)?;
        let position = source.bytes_read.clone();
        let (records, layout) = self.records(path, source).with_context(cannot_read)?;
        Ok(Rows { name, records, layout, columns: self.columns.clone(), position })
    }

    /// All of standard input as one text, less the line break that ends it.
    pub fn whole_stdin(&self) -> Result<String> {
        let source = Source::open(Path::new(STDIN))?;
        ensure!(source.marked_format.is_none(), "standard input is a workbook or a Parquet file; pass --input -");
        let (mut stream, mut decoder) = bytes::transcode(source.stream, self.encoding)?;

        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes)?;
        ensure!(!bytes.is_empty(), "there is nothing to judge: standard input is empty");

        let text = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes);
        decoder.decode(text).map_err(|why| anyhow!("standard input: {why}"))
    }

    fn records(&self, path: &Path, source: Source) -> Result<(Records, Layout)> {
        match source.marked_format {
            Some(Format::Parquet) => {
                let position = source.bytes_read.clone();
                let (file, budget) = source.into_file()?;
                parquet::records(file, budget, &self.columns, position)
            }
            Some(_) => {
                // The sheet is read whole, so the bytes say nothing of how far its rows have come.
                let position = source.bytes_read.clone();
                let (file, budget) = source.into_file()?;
                position.unset_length();
                workbook::records(file, budget, self.sheet.as_deref(), &self.columns)
            }
            None => self.text_records(path, source),
        }
    }

    fn text_records(&self, path: &Path, source: Source) -> Result<(Records, Layout)> {
        ensure!(self.sheet.is_none(), "it is no workbook, so leave out --sheet");
        let declared = self.format.or(format::by_extension(path));
        format::check_is_text(declared)?;

        let (stream, decoder) = bytes::transcode(source.stream, self.encoding)?;
        let mut stream = Newlines::wrap(stream);

        let start = Start::read(&mut stream, path)?;
        let format = format::choose(self, declared, &start);
        let stream = bytes::put_back(start.into_bytes(), stream);

        match format {
            Format::Lines => Ok((lines::plain_records(stream, decoder, &self.columns), Layout::Lines)),
            Format::Jsonl => Ok((lines::json_records(stream, decoder), Layout::JsonLines)),
            Format::Json => Ok((array::records(stream, decoder)?, Layout::JsonArray)),
            Format::Csv => table::records(stream, decoder, &self.columns, self.delimiter),
            Format::Tsv => table::records(stream, decoder, &self.columns, self.delimiter.or(Some(b'\t'))),
            Format::Parquet | Format::Xlsx => unreachable!("the format was checked to be text"),
        }
    }
}
