//! CSV and its kin: finds the delimiter and the header, and then reads records by column name.

use std::io::{BufRead, Cursor, Read};

use anyhow::{Result, bail};

use super::bytes::{Decoder, Stream};
use super::{Columns, Record};
use crate::text::{fold, list, preview};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// For a table of one column, whose cells a spreadsheet may have left unquoted in spite of their commas.
const NO_DELIMITER: u8 = 0x1f;
/// How far down a header may be.
const TITLE_LINES: usize = 20;
/// Follows the file. If it turns up inside a cell, a quote was never closed.
const END: &[u8] = b"\0end of input\0";

fn reader<R: Read>(source: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(source)
}

fn cells(line: &[u8], delimiter: u8) -> Vec<String> {
    let record = reader(line, delimiter).byte_records().next().and_then(Result::ok).unwrap_or_default();
    record.iter().map(|cell| String::from_utf8_lossy(cell).trim().trim_matches('"').to_owned()).collect()
}

/// The delimiter under which `line` is a header.
pub fn header_delimiter(line: &[u8], columns: &Columns, declared: Option<u8>) -> Option<u8> {
    let candidates = DELIMITERS.into_iter().chain([NO_DELIMITER]).filter(|_| declared.is_none()).chain(declared);
    let headers = candidates.map(|delimiter| (delimiter, cells(line, delimiter)));
    let naming_text = headers.filter(|(_, cells)| cells.iter().any(|cell| columns.names_content(&fold(cell))));
    naming_text.max_by_key(|(_, cells)| cells.len()).map(|(delimiter, _)| delimiter)
}

pub fn is_delimited_header(line: &[u8], columns: &Columns) -> bool {
    header_delimiter(line, columns, None).is_some_and(|delimiter| delimiter != NO_DELIMITER)
}

pub fn records(
    mut source: Stream,
    mut decoder: Decoder,
    columns: &Columns,
    declared: Option<u8>,
) -> Result<impl Iterator<Item = Result<Record>> + use<>> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    let delimiter = loop {
        let mut line = Vec::new();
        if source.read_until(b'\n', &mut line)? == 0 || lines.len() == TITLE_LINES {
            let first =
                lines.iter().map(|line| String::from_utf8_lossy(line.trim_ascii())).find(|line| !line.is_empty());
            bail!(
                "no header names a column of text ({}); the first line is \"{}\". Pass --text-column NAME, or --format lines",
                list(columns.text_names()),
                preview(&first.unwrap_or_default(), 200)
            );
        }
        let found = header_delimiter(&line, columns, declared);
        lines.push(line);
        if let Some(delimiter) = found {
            break delimiter;
        }
    };
    let (skipped, header) = (lines.len() - 1, lines.pop().unwrap_or_default());
    let whole = Cursor::new(header).chain(source).chain(&b"\n"[..]).chain(END);
    let mut reader = reader(whole, delimiter);
    let mut record = csv::ByteRecord::new();
    reader.read_byte_record(&mut record)?;
    let names: Vec<String> = record
        .iter()
        .map(|cell| decoder.decode(cell))
        .collect::<Result<_, _>>()
        .map_err(|why| anyhow::anyhow!("the header: {why}"))?;
    let names: Vec<String> = names.iter().map(|name| fold(name.trim().trim_matches('"'))).collect();
    columns.locate(&names).map_err(anyhow::Error::msg)?;
    if let Some((_, twice)) =
        names.iter().enumerate().find(|(at, name)| !name.is_empty() && names[..*at].contains(name))
    {
        bail!("the header has the column \"{}\" twice; rename one", preview(twice, 100));
    }

    Ok(std::iter::from_fn(move || {
        loop {
            match reader.read_byte_record(&mut record) {
                Err(error) => return Some(Err(error.into())),
                Ok(more) if !more || record.as_slice() == END => return None,
                Ok(_) if record.as_slice().trim_ascii().is_empty() => continue,
                Ok(_) => break,
            }
        }
        // The record's own position is before any blank lines, so count back from its end.
        let unclosed = record.as_slice().ends_with(END);
        let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count() + usize::from(!unclosed);
        let line = skipped + reader.position().line() as usize - breaks;
        let fields = if unclosed {
            Err("a quote opens here and never closes, so the rest of the file is not judged; close it".to_owned())
        } else if record.iter().skip(names.len()).any(|cell| !cell.trim_ascii().is_empty()) {
            Err(format!(
                "it has {} cells and the header {}; put quotes around text that holds the delimiter",
                record.len(),
                names.len()
            ))
        } else {
            names.iter().zip(&record).map(|(name, cell)| Ok((name.clone(), decoder.decode(cell)?.into()))).collect()
        };
        Some(Ok(Record { line, fields, empty_is_absent: true }))
    }))
}
