//! Reads a list of words or of examples, as editors and spreadsheets save one.

use std::borrow::Cow;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::WINDOWS_1252;

use crate::input::hidden::is_blank;
use crate::text::{self, BYTE_ORDER_MARK};

const DELIMITERS: [char; 3] = [',', ';', '\t'];

/// One entry, and the line on which it starts.
pub struct Entry {
    pub line: usize,
    pub text: String,
}

/// The entries of a file. An error names the file.
pub fn read(path: &Path) -> Result<Vec<Entry>> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    parse(&bytes, &extension).with_context(|| path.display().to_string())
}

pub fn parse(bytes: &[u8], extension: &str) -> Result<Vec<Entry>> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    if let Some(at) = text.find('\0') {
        bail!(
            "line {}: this is not text; save the list as UTF-8, with one entry on each line",
            text::line_of(&text, at)
        );
    }

    let mut entries = match extension {
        "csv" | "tsv" => from_table(&text)?,
        "json" => from_json(&text)?,
        _ => from_lines(&text),
    };
    entries.retain(|entry| !is_blank(&entry.text));
    ensure!(!entries.is_empty(), "line 1: the list is empty, so nothing would be found");
    Ok(entries)
}

/// Excel saves Windows-1252. Western languages never have many accented letters in a row, as other code pages do.
fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    text::decode(bytes).or_else(|error| {
        let has_run = bytes.windows(3).any(|run| run.iter().all(|byte| !byte.is_ascii()));
        let has_utf_8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
        if has_run || has_utf_8 || text::marked_encoding(bytes)?.is_some() {
            return Err(error);
        }
        Ok(WINDOWS_1252.decode_without_bom_handling(bytes).0)
    })
}

/// A `#` starts a comment only before a space, so that a hashtag can be banned.
fn is_comment(line: &str) -> bool {
    line.starts_with('#') && line.trim_start_matches('#').chars().next().is_none_or(char::is_whitespace)
}

fn from_lines(text: &str) -> Vec<Entry> {
    let lines = text.lines().map(|line| line.trim_start_matches(BYTE_ORDER_MARK).trim());
    let entries = lines.zip(1..).filter(|(text, _)| !is_comment(text));
    entries.map(|(text, line)| Entry { line, text: unquote(text) }).collect()
}

/// A list that was copied from a spreadsheet or from code has quotes around its entries, and delimiters after them.
fn unquote(line: &str) -> String {
    let line = line.trim_end_matches(DELIMITERS).trim_end();
    let quoted_by = |quote: char| line.strip_prefix(quote)?.strip_suffix(quote);
    match quoted_by('"').or_else(|| quoted_by('\'')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => line.to_owned(),
    }
}

/// A table must have one column. Of several, nothing says which holds the entries.
fn from_table(text: &str) -> Result<Vec<Entry>> {
    let first_line = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let delimiter =
        DELIMITERS.into_iter().find(|&delimiter| first_line.contains(delimiter) && !first_line.ends_with('"'));

    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter.unwrap_or(',') as u8);

    let mut entries = Vec::new();
    for row in builder.from_reader(text.as_bytes()).records() {
        let row = row?;
        let line = row.position().map_or(1, |position| position.line() as usize);
        let cells: Vec<&str> = row.iter().map(str::trim).filter(|cell| !cell.is_empty()).collect();

        match cells[..] {
            [first, ..] if is_comment(first) || line == 1 && first.starts_with("sep=") => {}
            [] => {}
            [only] => entries.push(Entry { line, text: only.to_owned() }),
            _ => bail!("line {line}: it has {} cells; keep one column, with an entry in each row", cells.len()),
        }
    }
    Ok(entries)
}

fn from_json(text: &str) -> Result<Vec<Entry>> {
    let entries: Vec<String> = serde_json::from_str(text)
        .map_err(|error| anyhow!("line {}: a list in JSON must be an array of strings", error.line()))?;
    Ok(entries.into_iter().map(|text| Entry { line: 1, text }).collect())
}
