//! `classify --csv`: each row's own columns, with its verdict and scores beside them.
//!
//! A later row may bring a column that the first ones lack. So the rows wait in a temporary file until the header is known.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::client::Failure;
use super::input::{Item, Place};
use super::output::{as_text_cell, cannot_write, draft_of, folder_of};
use crate::server::wire::{ClassifyResponse, Ruling};
use crate::text::{BYTE_ORDER_MARK, list};
use crate::verdict::Action;

/// A spreadsheet has no more.
const MAX_COLUMNS: usize = 16_384;

/// The columns that every result has. Those of the scores follow.
const RESULT_NAMES: [&str; 5] = ["row", "verdict", "violations", "not_judged", "error"];

/// Goes before the name of a result's column if the input has that name too.
const PREFIX: &str = "shieldserve_";

/// Cells, each with the index of its column.
type Cells = Vec<(usize, String)>;

#[derive(Deserialize, Serialize)]
struct Row {
    own: Cells,
    result: [String; RESULT_NAMES.len()],
    scores: Cells,
}

/// Names of columns, in the order in which they first came.
#[derive(Default)]
struct Header {
    names: Vec<String>,
    /// A table may have several columns without a name, so a name can have several indices.
    indices: HashMap<String, Vec<usize>>,
}

impl Header {
    fn place(&mut self, named_cells: impl Iterator<Item = (String, String)>) -> Result<Cells> {
        let mut cells = Cells::new();
        let mut seen: HashMap<String, usize> = HashMap::new();

        for (name, cell) in named_cells {
            let occurrence = *seen.entry(name.clone()).and_modify(|count| *count += 1).or_default();
            let indices = self.indices.entry(name.clone()).or_default();
            if occurrence == indices.len() {
                indices.push(self.names.len());
                self.names.push(name);
            }
            cells.push((indices[occurrence], cell));
        }

        ensure!(self.names.len() <= MAX_COLUMNS, "the rows have over {MAX_COLUMNS} different keys; use --json");
        Ok(cells)
    }

    fn spread(&self, cells: Cells) -> Vec<String> {
        let mut row = vec![String::new(); self.names.len()];
        for (index, cell) in cells {
            row[index] = cell;
        }
        row
    }
}

pub struct ResultTable {
    path: PathBuf,
    /// `None` stands for standard output.
    draft: Option<NamedTempFile>,
    waiting: BufWriter<File>,
    own: Header,
    scores: Header,
}

impl ResultTable {
    /// `-` is standard output.
    pub fn create(path: &Path) -> Result<Self> {
        let draft = (path != Path::new("-")).then(|| draft_of(path)).transpose()?;
        let waiting = if draft.is_some() { tempfile::tempfile_in(folder_of(path)) } else { tempfile::tempfile() };
        let waiting = BufWriter::new(waiting.with_context(|| cannot_write(path))?);

        Ok(Self { path: path.to_owned(), draft, waiting, own: Header::default(), scores: Header::default() })
    }

    pub fn is_on_stdout(&self) -> bool {
        self.draft.is_none()
    }

    pub fn add(&mut self, place: Place, item: &Item, result: &Result<ClassifyResponse, Failure>) -> Result<()> {
        let own = self.own.place(item.fields.iter().map(|(name, value)| (name.clone(), cell_of(value))))?;

        let scored = result.iter().flat_map(ClassifyResponse::scored);
        let scores = scored.filter_map(|one| Some((format!("{} score", one.name), format!("{:.6}", one.score?))));
        let row = Row { own, result: result_cells(place, result), scores: self.scores.place(scores)? };

        serde_json::to_writer(&mut self.waiting, &row).with_context(|| cannot_write(&self.path))
    }

    pub fn finish(mut self) -> Result<()> {
        let Some(mut draft) = self.draft.take() else { return self.write_to(std::io::stdout()) };

        // Without the mark, Excel takes UTF-8 for the system's code page.
        let written = write!(draft, "{BYTE_ORDER_MARK}").map_err(Into::into).and_then(|()| self.write_to(&mut draft));
        written.with_context(|| cannot_write(&self.path))?;
        draft.persist(&self.path).map(drop).with_context(|| cannot_write(&self.path))
    }

    fn write_to(&mut self, out: impl Write) -> Result<()> {
        // Quotes around every text keep it in one cell, even for a spreadsheet that also cuts at semicolons.
        let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(out);
        let mut write_row = |cells: Vec<String>| {
            let cells = cells.iter().map(|cell| as_text_cell(cell)).map(Cow::into_owned);
            writer.write_record(cells).map_err(into_io_error)
        };

        let result_names = RESULT_NAMES.into_iter().chain(self.scores.names.iter().map(String::as_str));
        write_row(self.own.names.iter().cloned().chain(result_names.map(|name| self.unused(name))).collect())?;

        self.waiting.rewind()?;
        for row in serde_json::Deserializer::from_reader(BufReader::new(self.waiting.get_ref())).into_iter() {
            let Row { own, result, scores } = row?;
            write_row([self.own.spread(own), result.into(), self.scores.spread(scores)].concat())?;
        }
        Ok(writer.flush()?)
    }

    fn unused(&self, name: &str) -> String {
        let mut name = name.to_owned();
        while self.own.indices.contains_key(&name) {
            name.insert_str(0, PREFIX);
        }
        name
    }
}

/// Keeps the error's kind, by which a closed pipe is known.
fn into_io_error(error: csv::Error) -> std::io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => std::io::Error::new(cause.kind(), error),
        _ => error.into(),
    }
}

fn cell_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn result_cells(place: Place, result: &Result<ClassifyResponse, Failure>) -> [String; RESULT_NAMES.len()] {
    let row = place.row.to_string();
    let reply = match result {
        Ok(reply) => reply,
        Err(failure) => {
            return [row, "not_judged".into(), String::new(), String::new(), failure.detail.message.clone()];
        }
    };

    let verdict = match reply.action {
        _ if reply.is_safe => "safe",
        Some(Action::Redact) => "redacted",
        Some(_) => "blocked",
        None => "flagged",
    };
    let violated = reply.categories.iter().filter(|category| category.verdict == Ruling::Violation);
    let second_error = reply.second_error.as_ref().map(|error| error.message.clone());

    [
        row,
        verdict.into(),
        list(violated.map(|category| &category.name)),
        list(&reply.not_judged),
        second_error.unwrap_or_default(),
    ]
}
