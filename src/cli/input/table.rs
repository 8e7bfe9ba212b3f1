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
pub const TITLE_LINES: usize = 20;
/// Follows the file. If it turns up inside a cell, a quote was never closed.
const END: &[u8] = b"\0end of input\0";

fn reader<R: Read>(source: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(source)
}

#[derive(Clone, Copy)]
enum Quoting {
    CellStart,
    Bare,
    Open { spans_lines: bool },
    Closed { spans_lines: bool },
}

/// Puts a zero byte where a quote that spans lines closes in the middle of a cell. Those are two stray quotes, and the
/// lenient parser would hide the rows between them in one cell.
struct Quotes<R> {
    source: R,
    delimiter: u8,
    state: Quoting,
}

impl<R: Read> Read for Quotes<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.source.read(buffer)?;
        for byte in &mut buffer[..count] {
            self.state = match (self.state, *byte) {
                (Quoting::Open { spans_lines }, b'"') => Quoting::Closed { spans_lines },
                (Quoting::Open { spans_lines }, byte) => Quoting::Open { spans_lines: spans_lines || byte == b'\n' },
                (Quoting::CellStart, b'"') => Quoting::Open { spans_lines: false },
                (Quoting::Closed { spans_lines }, b'"') => Quoting::Open { spans_lines },
                (_, byte) if byte == self.delimiter || byte == b'\n' => Quoting::CellStart,
                (Quoting::Closed { spans_lines: true }, _) => {
                    *byte = 0;
                    Quoting::Bare
                }
                _ => Quoting::Bare,
            };
        }
        Ok(count)
    }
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
    let (skipped, mut start) = (lines.len() - 1, lines.pop().unwrap_or_default());
    let (width, header_end) = (cells(&start, delimiter).len(), start.len());
    source.read_until(b'\n', &mut start)?;
    // A row with a cell that says "text" looks like a header too, and then the wrong column would be judged.
    let filled = |line: &Vec<u8>| cells(line, delimiter).iter().filter(|cell| !cell.is_empty()).count();
    let below_a_header = width > 1 && lines.last().is_some_and(|above| filled(above) == width);
    if columns.text_column.is_none() && (below_a_header || is_delimited_header(&start[header_end..], columns)) {
        bail!("line {} or its neighbour could be the header; name the column of text with --text-column", skipped + 1);
    }
    let whole = Quotes { source: Cursor::new(start).chain(source), delimiter, state: Quoting::CellStart }
        .chain(&b"\n"[..])
        .chain(END);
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

    // Otherwise even an empty surplus cell may mean that an unquoted delimiter has cut the text.
    let ends_in_text = names.last().is_some_and(|name| columns.names_content(name));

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
        } else if breaks > 1 && record.as_slice().contains(&0) {
            Err(format!(
                "a stray quote swallows the next {} lines, which are not judged; double it, or remove it",
                breaks - 1
            ))
        } else if record.iter().skip(names.len()).any(|cell| !(ends_in_text && cell.trim_ascii().is_empty())) {
            Err(format!(
                "it has {} cells and the header {}; put quotes around text that holds the delimiter",
                record.len(),
                names.len()
            ))
        } else {
            names.iter().zip(&record).map(|(name, cell)| Ok((name.clone(), decoder.decode(cell)?.into()))).collect()
        };
        Some(Ok(Record { line, fields }))
    }))
}
