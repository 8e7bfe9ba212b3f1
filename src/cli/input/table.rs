//! Reads the records of CSV and its kin by column name, and refuses a row of which a part would go unjudged.

use std::io::Read;

use anyhow::{Result, anyhow};

use super::bytes::{Decoder, Stream};
use super::columns::Columns;
use super::item::Fields;
use super::quotes::{MarkStrayQuotes, STRAY_QUOTE_MARK};
use super::{Layout, Location, Record, Records, header};

/// A last line that is appended to the file. If it turns up inside a cell, a quote was never closed.
const END_MARK: &[u8] = b"\0end of input\0";

type Reader = csv::Reader<Box<dyn Read + Send>>;

pub fn records(
    source: Stream,
    mut decoder: Decoder,
    columns: &Columns,
    delimiter: Option<u8>,
) -> Result<(Records, Layout)> {
    let (header, source) = header::find(source, columns, delimiter)?;
    let source = MarkStrayQuotes::new(source, header.delimiter).chain(&b"\n"[..]).chain(END_MARK);
    let mut reader: Reader = header::csv_reader(Box::new(source), header.delimiter);

    let names = read_names(&mut reader, &mut decoder)?;
    let judged = header::check_names(&names, columns)?;

    // A table of one column has no delimiter that a spreadsheet knows.
    let layout =
        Layout::Table { names: names.clone(), delimiter: if names.len() > 1 { header.delimiter } else { b',' } };
    let table = Table {
        reader,
        decoder,
        record: csv::ByteRecord::new(),
        ends_in_content: judged.contains(&(names.len() - 1)),
        names,
        lines_above_header: header.lines_above,
    };
    Ok((Box::new(table), layout))
}

fn read_names(reader: &mut Reader, decoder: &mut Decoder) -> Result<Vec<String>> {
    let mut record = csv::ByteRecord::new();
    reader.read_byte_record(&mut record)?;

    let mut names = Vec::new();
    for cell in &record {
        let name = decoder.decode(cell).map_err(|why| anyhow!("the header: {why}"))?;
        names.push(header::unquote(&name).to_owned());
    }
    Ok(names)
}

/// The rows below a header.
struct Table {
    reader: Reader,
    decoder: Decoder,
    /// The row that was read last.
    record: csv::ByteRecord,
    /// The names of the columns.
    names: Vec<String>,
    /// Whether the last column is one to judge.
    ends_in_content: bool,
    lines_above_header: usize,
}

impl Iterator for Table {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_record().transpose()
    }
}

impl Table {
    /// The next row that is not blank.
    fn read_record(&mut self) -> Result<Option<Record>> {
        loop {
            let has_more = self.reader.read_byte_record(&mut self.record)?;
            let bytes = self.record.as_slice();
            if !has_more || bytes == END_MARK {
                return Ok(None);
            }
            if !bytes.trim_ascii().is_empty() {
                let location = Location::Line(self.first_line());
                return Ok(Some(Record { location, fields: self.fields(), source: String::new() }));
            }
        }
    }

    fn has_unclosed_quote(&self) -> bool {
        self.record.as_slice().ends_with(END_MARK)
    }

    fn line_breaks_in_cells(&self) -> usize {
        self.record.as_slice().iter().filter(|&&byte| byte == b'\n').count()
    }

    /// The position that the parser gives a record lies before any blank lines, so this counts back from its end.
    fn first_line(&self) -> usize {
        let closing_line_break = usize::from(!self.has_unclosed_quote());
        let current_line = self.lines_above_header + self.reader.position().line() as usize;
        current_line - closing_line_break - self.line_breaks_in_cells()
    }

    /// Whether a cell beyond the last column may mean that an unquoted delimiter has cut the text. Even an empty one
    /// may, unless the text comes last.
    fn has_surplus_cell(&self) -> bool {
        let mut surplus = self.record.iter().skip(self.names.len());
        surplus.any(|cell| !self.ends_in_content || !cell.trim_ascii().is_empty())
    }

    fn check_record(&self) -> Result<(), String> {
        if self.has_unclosed_quote() {
            return Err(
                "a quote opens here and never closes, so the rest of the file is not judged; close it".to_owned()
            );
        }

        let more_lines = self.line_breaks_in_cells();
        if more_lines > 0 && self.record.as_slice().contains(&STRAY_QUOTE_MARK) {
            return Err(format!(
                "a stray quote swallows the next {more_lines} lines, which are not judged; double it, or remove it"
            ));
        }

        if self.has_surplus_cell() {
            return Err(format!(
                "it has {} cells and the header {}; put quotes around text that holds the delimiter",
                self.record.len(),
                self.names.len()
            ));
        }
        Ok(())
    }

    fn fields(&mut self) -> Result<Fields, String> {
        self.check_record()?;

        let mut fields = Fields::new();
        for (name, cell) in self.names.iter().zip(&self.record) {
            let text = self.decoder.decode(cell)?;
            fields.push((name.clone(), text.into()));
        }
        Ok(fields)
    }
}
