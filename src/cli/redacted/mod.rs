//! `classify --redacted`: a copy of the input in which the findings are replaced.
//!
//! A file of text keeps its format. A workbook becomes CSV, and a Parquet file JSON Lines.

mod values;

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde_json::Value;
use serde_json::value::RawValue;
use tempfile::NamedTempFile;
pub use values::redact;

use super::client::Failure;
use super::input::{Item, Layout, Place};
use super::output::{as_text_cell, cannot_write, draft_of};
use crate::scan::secrets::{PRIVATE_KEY, is_line_of_private_key};
use crate::server::wire::ClassifyResponse;
use crate::text::{list, preview, replace_ranges};

pub struct RedactedCopy {
    path: PathBuf,
    file: BufWriter<NamedTempFile>,
    layout: Layout,
    /// The last line of the input that has been copied, for the formats with a row on each.
    line: usize,
    /// Whether the lines so far have left off inside a private key.
    is_in_key: bool,
    has_rows: bool,
    has_warned: bool,
}

impl RedactedCopy {
    pub fn create(path: &Path, layout: Layout) -> Result<Self> {
        check_name(path, &layout)?;
        let mut copy = Self {
            path: path.to_owned(),
            file: BufWriter::new(draft_of(path)?),
            layout: layout.clone(),
            line: 0,
            is_in_key: false,
            has_rows: false,
            has_warned: false,
        };

        match &layout {
            Layout::Table { names, .. } | Layout::Sheet { names } => {
                copy.write_cells(names.iter().map(String::as_str))?
            }
            Layout::JsonArray => copy.write("[")?,
            Layout::Lines | Layout::JsonLines | Layout::Parquet { .. } => {}
        }
        Ok(copy)
    }

    /// A row that could not be read is left out.
    pub fn add(&mut self, place: Place, item: &Item, result: &Result<ClassifyResponse, Failure>) -> Result<()> {
        let new_values = values::redact_fields(item, result);
        if new_values.is_empty() {
            return Ok(());
        }
        self.warn_of_other_fields(item);

        let fields = item.fields.iter().enumerate();
        let mut fields = fields.map(|(index, (name, old))| (name, new_values.get(&index).unwrap_or(old)));
        let has_earlier_rows = std::mem::replace(&mut self.has_rows, true);

        match self.layout {
            Layout::Lines => {
                let new = fields.next().and_then(|(_, value)| value.as_str()).unwrap_or_default();
                self.add_line(place.line(), &item.source, new, result)
            }
            Layout::JsonLines => self.write_line(place.line(), &json_row(item, &new_values)?),
            Layout::JsonArray => {
                let comma = if has_earlier_rows { "," } else { "" };
                self.write(&format!("{comma}\n  {}", json_row(item, &new_values)?))
            }
            Layout::Parquet { .. } => {
                self.write(&format!("{}\n", Value::from_iter(fields.map(|(name, value)| (name, value.clone())))))
            }
            Layout::Table { .. } | Layout::Sheet { .. } => {
                self.write_cells(fields.map(|(_, value)| value.as_str().unwrap_or_default()))
            }
        }
    }

    /// Lines are judged one by one, and only the first of a private key is known for one. The rest go with it.
    fn add_line(
        &mut self,
        line: usize,
        old: &str,
        new: &str,
        result: &Result<ClassifyResponse, Failure>,
    ) -> Result<()> {
        let is_of_key = self.is_in_key && is_line_of_private_key(old);
        let mut findings = result.iter().flat_map(|reply| reply.findings.iter().flatten());
        let starts_key = findings.any(|finding| finding.category == PRIVATE_KEY);

        self.is_in_key = (is_of_key || starts_key) && !old.contains("-END ");
        self.write_line(line, if is_of_key { "" } else { new })
    }

    /// Each row keeps the number of its line.
    pub fn write_line(&mut self, line: usize, text: &str) -> Result<()> {
        let blank_lines = "\n".repeat(line - self.line - 1);
        self.line = line;
        self.write(&format!("{blank_lines}{text}\n"))
    }

    fn write(&mut self, text: &str) -> Result<()> {
        self.file.write_all(text.as_bytes()).with_context(|| cannot_write(&self.path))
    }

    fn write_cells<'a>(&mut self, cells: impl Iterator<Item = &'a str>) -> Result<()> {
        let (delimiter, cells): (u8, Vec<String>) = match self.layout {
            Layout::Table { delimiter, .. } => (delimiter, cells.map(str::to_owned).collect()),
            // A workbook knows its texts from its formulas, and CSV does not.
            _ => (b',', cells.map(|cell| as_text_cell(cell).into_owned()).collect()),
        };

        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(cells)?;
        self.write(&String::from_utf8(writer.into_inner()?)?)
    }

    fn warn_of_other_fields(&mut self, item: &Item) {
        let filled = item.unjudged_fields().filter(|(_, value)| !value.is_null());
        let names: Vec<&String> = filled.map(|(name, _)| name).collect();
        if !names.is_empty() && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("these are copied without being judged: {}", preview(&list(names), 300));
        }
    }

    pub fn finish(mut self) -> Result<()> {
        if matches!(self.layout, Layout::JsonArray) {
            self.write("\n]\n")?;
        }

        let file =
            self.file.into_inner().map_err(|error| error.into_error()).with_context(|| cannot_write(&self.path))?;
        file.persist(&self.path).map(drop).with_context(|| cannot_write(&self.path))
    }
}

/// Refuses a name that promises a format which the copy will not have.
fn check_name(path: &Path, layout: &Layout) -> Result<()> {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    match layout {
        Layout::Sheet { .. } if extension == "xlsx" => bail!("the copy of a workbook is CSV, so end its name in .csv"),
        Layout::Parquet { .. } if extension == "parquet" => {
            bail!("the copy of a Parquet file is JSON Lines, so end its name in .jsonl")
        }
        _ => Ok(()),
    }
}

/// The row as it was written, but for the values that change.
fn json_row(item: &Item, new_values: &BTreeMap<usize, Value>) -> Result<String> {
    let row = &item.source;
    let is_bare_value = row.trim_start().starts_with(['"', '[']);
    if is_bare_value {
        return Ok(new_values[&0].to_string());
    }

    let members: BTreeMap<String, &RawValue> = serde_json::from_str(row)?;
    let mut replacements = Vec::new();
    for (&index, new) in new_values {
        let (name, old) = &item.fields[index];
        let written = members[name].get();
        let start = written.as_ptr().addr() - row.as_ptr().addr();
        if old != new {
            replacements.push((start..start + written.len(), new.to_string()));
        }
    }
    Ok(replace_ranges(row, replacements))
}
