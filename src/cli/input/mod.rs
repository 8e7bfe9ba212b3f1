//! Streams the rows of a user's file: lines, CSV, TSV or JSON Lines, however it was saved.
//!
//! [`Options::open`] builds a pipeline. [`bytes`] unpacks and transcodes the file, [`format`] finds out what it is, and
//! [`lines`] or [`table`] cuts it into [`Record`]s. [`Columns`] picks the texts out of a record, which makes it an
//! [`Item`], and [`Rows::judge`] sends the items to the model.
//!
//! A fault in one row is a `String`: it is reported, and the other rows go on. An `anyhow::Error` ends the run.

mod bytes;
mod columns;
mod format;
mod header;
mod lines;
mod quotes;
mod rows;
mod table;

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::{Newlines, Stream};
pub use columns::Item;
use columns::{Columns, Fields};
use encoding_rs::Encoding;
use format::{Format, Start};
use indicatif::{ProgressBar, ProgressStyle};
pub use rows::{Place, Rows};

/// A small buffer keeps the count of bytes read, which the progress bar shows, close to the row that is judged.
const READ_BUFFER_BYTES: usize = 512;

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
    #[command(flatten)]
    columns: Columns,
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
    /// The line on which it starts, counted from 1.
    line: usize,
    fields: Result<Fields, String>,
    /// As it was written, in the formats that have one on each line.
    source: String,
}

/// How a file is written, for a copy of it.
#[derive(Clone)]
pub enum Layout {
    Lines,
    JsonLines,
    Table { names: Vec<String>, delimiter: u8 },
}

type Records = Box<dyn Iterator<Item = Result<Record>> + Send>;

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

impl Options {
    /// Opens `path`, or standard input for `-`, and reads as far as its header.
    pub fn open(&self, path: &Path) -> Result<Rows> {
        let cannot_read = || format!("cannot read {}", path.display());

        let (source, progress): (Box<dyn Read + Send>, _) = if is_stdin(path) {
            (Box::new(std::io::stdin()), ProgressBar::new_spinner())
        } else {
            let file = File::open(path).with_context(cannot_read)?;
            let style = ProgressStyle::with_template("{wide_bar} {percent}% {msg} {eta}")?;
            let progress = ProgressBar::new(file.metadata()?.len()).with_style(style);
            (Box::new(file), progress)
        };

        let bytes_read = ProgressBar::hidden();
        let source = BufReader::with_capacity(READ_BUFFER_BYTES, bytes_read.wrap_read(source));
        let (records, layout) = self.records(path, Box::new(source)).with_context(cannot_read)?;
        Ok(Rows { records, layout, columns: self.columns.clone(), bytes_read, progress })
    }

    /// All of standard input as one text, less the line break that ends it.
    pub fn whole_stdin(&self) -> Result<String> {
        let stdin = Box::new(BufReader::new(std::io::stdin()));
        let (mut source, mut decoder) = bytes::open(stdin, self.encoding)?;

        let mut bytes = Vec::new();
        source.read_to_end(&mut bytes)?;
        ensure!(!bytes.is_empty(), "there is nothing to judge: standard input is empty");

        let text = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(&bytes);
        decoder.decode(text).map_err(|why| anyhow!("standard input: {why}"))
    }

    fn records(&self, path: &Path, source: Stream) -> Result<(Records, Layout)> {
        let (source, decoder) = bytes::open(source, self.encoding)?;
        let mut source = Newlines::wrap(source);

        let start = Start::read(&mut source, path)?;
        let format = format::choose(self, path, &start)?;
        let source = bytes::put_back(start.into_bytes(), source);

        match format {
            Format::Lines => Ok((lines::plain_records(source, decoder, &self.columns), Layout::Lines)),
            Format::Jsonl => Ok((lines::json_records(source, decoder), Layout::JsonLines)),
            Format::Csv => table::records(source, decoder, &self.columns, self.delimiter),
            Format::Tsv => table::records(source, decoder, &self.columns, self.delimiter.or(Some(b'\t'))),
        }
    }
}
