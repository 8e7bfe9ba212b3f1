//! `classify --redacted`: a copy of the input, in its own format, in which the findings are replaced.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use serde_json::value::RawValue;
use tempfile::NamedTempFile;

use super::client::Failure;
use super::input::{Item, Layout, Place};
use super::output::{cannot_write, draft_of};
use crate::scan::secrets::{PRIVATE_KEY, is_line_of_private_key};
use crate::server::wire::{ClassifyResponse, Finding};
use crate::text::{Cursor, list, preview, replace_ranges};
use crate::verdict::Action;

/// What stands for a whole text that cannot be made fit to pass, and for one that was not judged.
const BLOCKED: &str = "<BLOCKED>";
const NOT_JUDGED: &str = "<NOT_JUDGED>";

/// The `text` or the `response` of a request, as it may pass.
pub fn redact(field: &str, text: &str, result: &Result<ClassifyResponse, Failure>) -> String {
    let reply = match result {
        _ if text.is_empty() => return String::new(),
        Ok(reply) if reply.is_safe => return text.to_owned(),
        Ok(reply) => reply,
        Err(_) => return NOT_JUDGED.to_owned(),
    };

    let findings = reply.findings.as_deref().unwrap_or_default();
    match (reply.action, &reply.redacted) {
        (Some(Action::Redact), Some(redacted)) => redacted[field].as_str().unwrap_or(BLOCKED).to_owned(),
        (None, _) if !findings.is_empty() && !reply.more_findings && reply.decided_by.is_none() => {
            let mut cursor = Cursor::new(text);
            let replace = |found: &Finding| (cursor.bytes(found.start..found.end), format!("<{}>", found.category));
            replace_ranges(text, findings.iter().filter(|found| found.field == field).map(replace).collect())
        }
        _ => BLOCKED.to_owned(),
    }
}

pub struct RedactedCopy {
    path: PathBuf,
    file: BufWriter<NamedTempFile>,
    layout: Layout,
    /// The last line of the input that has been copied, for the formats with a row on each.
    line: usize,
    /// Whether the lines so far have left off inside a private key.
    is_in_key: bool,
    has_warned: bool,
}

impl RedactedCopy {
    pub fn create(path: &Path, layout: Layout) -> Result<Self> {
        let file = BufWriter::new(draft_of(path)?);
        let mut copy =
            Self { path: path.to_owned(), file, layout: layout.clone(), line: 0, is_in_key: false, has_warned: false };
        if let Layout::Table { names, delimiter } = &layout {
            copy.write_cells(names.iter().map(String::as_str), *delimiter)?;
        }
        Ok(copy)
    }

    /// A row that could not be read is left out.
    pub fn add(&mut self, place: Place, item: &Item, result: &Result<ClassifyResponse, Failure>) -> Result<()> {
        let redact_one = |(index, field, text)| (index, redact(field, text, result));
        let new_texts: BTreeMap<usize, String> = item.judged_fields().map(redact_one).collect();
        if new_texts.is_empty() {
            return Ok(());
        }
        self.warn_of_other_fields(item, &new_texts);

        match self.layout {
            Layout::Lines => self.add_line(place.line, &item.text, &new_texts[&0], result),
            Layout::JsonLines => self.write_line(place.line, &json_row(item, &new_texts)?),
            Layout::Table { delimiter, .. } => {
                let old = item.fields().iter().map(|(_, value)| value.as_str().unwrap_or_default());
                let cells = old.enumerate().map(|(index, old)| new_texts.get(&index).map_or(old, String::as_str));
                self.write_cells(cells, delimiter)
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
        writeln!(self.file, "{blank_lines}{text}").with_context(|| cannot_write(&self.path))
    }

    fn write_cells<'a>(&mut self, cells: impl Iterator<Item = &'a str>, delimiter: u8) -> Result<()> {
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(Vec::new());
        writer.write_record(cells)?;
        self.file.write_all(&writer.into_inner()?).with_context(|| cannot_write(&self.path))
    }

    fn warn_of_other_fields(&mut self, item: &Item, judged: &BTreeMap<usize, String>) {
        let others = item.fields().iter().enumerate().filter(|(index, _)| !judged.contains_key(index));
        let names: Vec<&String> =
            others.filter(|(_, (_, value))| !value.is_null()).map(|(_, (name, _))| name).collect();
        if !names.is_empty() && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!("these are copied without being judged: {}", preview(&list(names), 300));
        }
    }

    pub fn finish(self) -> Result<()> {
        let file =
            self.file.into_inner().map_err(|error| error.into_error()).with_context(|| cannot_write(&self.path))?;
        file.persist(&self.path).map(drop).with_context(|| cannot_write(&self.path))
    }
}

/// The row as it was written, but for the strings that change.
fn json_row(item: &Item, new_texts: &BTreeMap<usize, String>) -> Result<String> {
    let row = &item.source;
    if row.trim_start().starts_with('"') {
        return Ok(Value::from(&*new_texts[&0]).to_string());
    }

    let members: BTreeMap<String, &RawValue> = serde_json::from_str(row)?;
    let mut replacements = Vec::new();
    for (&index, new) in new_texts {
        let (name, old) = &item.fields()[index];
        let written = members[name].get();
        let start = written.as_ptr().addr() - row.as_ptr().addr();
        if old != new {
            replacements.push((start..start + written.len(), Value::from(&**new).to_string()));
        }
    }
    Ok(replace_ranges(row, replacements))
}
