//! Finds a table's header, which may stand below a title, and with it the delimiter.

use std::io::Read;

use anyhow::{Result, anyhow, bail, ensure};

use super::bytes::{self, Stream};
use super::columns::{Columns, Role};
use super::limits::read_line;
use crate::text::{fold, list, preview};

/// How many lines are searched for a header.
pub const MAX_LINES: usize = 20;

/// A byte that text does not hold. It is the delimiter of a table with one column, whose cells a spreadsheet may have
/// left unquoted in spite of their commas.
const NO_DELIMITER: u8 = 0x1f;
/// Of those that cut a header into equally many cells, the last one wins.
const DELIMITERS: [u8; 5] = [b',', b';', b'\t', b'|', NO_DELIMITER];

pub struct Header {
    pub delimiter: u8,
    pub lines_above: usize,
}

pub fn csv_reader<R: Read>(source: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(source)
}

/// Strips a header's cell of spaces, and of the quotes that a space before them has hidden from the parser.
pub fn unquote(cell: &str) -> &str {
    cell.trim().trim_matches('"')
}

fn cells(line: &[u8], delimiter: u8) -> Vec<String> {
    let record = csv_reader(line, delimiter).byte_records().next().and_then(Result::ok).unwrap_or_default();
    record.iter().map(|cell| unquote(&String::from_utf8_lossy(cell)).to_owned()).collect()
}

fn roles(cells: &[String], columns: &Columns) -> impl Iterator<Item = Role> {
    cells.iter().filter_map(|cell| columns.role_of(&fold(cell)))
}

/// Whether a cell names the text or the response.
fn is_main_header(cells: &[String], columns: &Columns) -> bool {
    roles(cells, columns).any(Role::is_main)
}

fn width(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.is_empty()).count()
}

/// Of rows among which is no main header, the widest with the most cells that name other columns to judge. A word such as
/// `answer` may well be a value, so a header must also be wider than every row above it.
fn other_header(rows: &[Vec<String>], columns: &Columns) -> Option<usize> {
    let is_widest_yet = |&index: &usize| rows[..index].iter().all(|above| width(above) < width(&rows[index]));
    let counted = (0..rows.len()).filter(is_widest_yet).map(|index| (roles(&rows[index], columns).count(), index));
    counted.filter(|&(count, _)| count > 0).max().map(|(_, index)| index)
}

/// Whether the row `main` is only data of the table that the row `other` heads. It is only taken for that if nothing is
/// lost by it: each column that it would have judged is judged all the same.
fn is_data_of(rows: &[Vec<String>], main: usize, other: usize, columns: &Columns) -> bool {
    let has_role = |cell: &String| columns.role_of(&fold(cell)).is_some();
    let is_covered = |(column, cell)| !has_role(cell) || rows[other].get(column).is_some_and(has_role);

    let is_title = width(&rows[other]) < width(&rows[main]) || width(&rows[other + 1]) == 0;
    !is_title && rows[main].iter().enumerate().all(is_covered)
}

/// The index of the header, where `main` is that of the first row which looks like a main one.
fn choose(rows: &[Vec<String>], main: Option<usize>, columns: &Columns) -> Option<usize> {
    let other = other_header(&rows[..main.unwrap_or(rows.len())], columns);
    match main {
        Some(main) if other.is_none_or(|other| !is_data_of(rows, main, other, columns)) => Some(main),
        _ => other,
    }
}

fn delimiters(declared: Option<u8>) -> Vec<u8> {
    declared.map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter])
}

/// The delimiter under which `line` is a main header.
pub fn delimiter_of(line: &[u8], columns: &Columns, declared: Option<u8>) -> Option<u8> {
    delimiters(declared)
        .into_iter()
        .map(|delimiter| (delimiter, cells(line, delimiter)))
        .filter(|(_, cells)| is_main_header(cells, columns))
        .max_by_key(|(_, cells)| cells.len())
        .map(|(delimiter, _)| delimiter)
}

/// Whether `line` is a header with more than one column.
pub fn is_delimited(line: &[u8], columns: &Columns) -> bool {
    delimiter_of(line, columns, None).is_some_and(|delimiter| delimiter != NO_DELIMITER)
}

/// Skips the lines above the header. The stream that it returns starts with the header's line.
pub fn find(mut source: Stream, columns: &Columns, declared: Option<u8>) -> Result<(Header, Stream)> {
    let mut lines: Vec<Vec<u8>> = Vec::new();
    let mut main_delimiter = None;
    while main_delimiter.is_none() && lines.len() < MAX_LINES {
        let line = read_line(&mut source)?;
        main_delimiter = delimiter_of(&line, columns, declared);
        lines.push(line);
    }
    let main = main_delimiter.map(|_| lines.len() - 1);

    let header_under = |delimiter: u8| {
        let rows: Vec<Vec<String>> = lines.iter().map(|line| cells(line, delimiter)).collect();
        choose(&rows, main, columns).map(|index| (index, delimiter, rows))
    };
    let headers = delimiters(main_delimiter.or(declared)).into_iter().filter_map(header_under);
    let Some((index, delimiter, rows)) = headers.max_by_key(|(index, _, rows)| rows[*index].len()) else {
        let first_line = lines.iter().map(|line| line.trim_ascii()).find(|line| !line.is_empty()).unwrap_or_default();
        bail!("{}, or --format lines", no_header(&String::from_utf8_lossy(first_line), columns));
    };

    lines.push(read_line(&mut source)?);
    let may_be_below = is_delimited(&lines[index + 1], columns);
    check_neighbours(&rows[..=index], may_be_below, columns)
        .map_err(|advice| anyhow!("line {} {advice}", index + 1))?;

    Ok((Header { delimiter, lines_above: index }, bytes::put_back(lines[index..].concat(), source)))
}

/// The index of the header among the first rows of a sheet. The last of those only shows what is below it.
pub fn find_in_rows(rows: &[Vec<String>], columns: &Columns) -> Result<usize> {
    let shown = |index: usize| list(rows[index].iter().filter(|cell| !cell.is_empty()));
    let is_wide_header = |row: &Vec<String>| width(row) > 1 && is_main_header(row, columns);
    let names_text = |row: &Vec<String>| is_wide_header(row) && roles(row, columns).any(|role| role == Role::Text);

    // A title may be the one word "Prompt", so a wider row comes first.
    let searched = &rows[..rows.len() - 1];
    let main = searched.iter().position(names_text);
    let main = main.or_else(|| searched.iter().position(|row| is_main_header(row, columns)));
    let index = choose(searched, main, columns).ok_or_else(|| anyhow!(no_header(&shown(0), columns)))?;

    // What was found may also be a note such as "Prompt: v2", above a table that starts after a gap.
    let has_later_table = rows[index..].windows(2).any(|pair| width(&pair[0]) == 0 && names_text(&pair[1]));
    check_neighbours(&rows[..=index], is_wide_header(&rows[index + 1]) || has_later_table, columns)
        .map_err(|advice| anyhow!("the row \"{}\" {advice}", preview(&shown(index), 200)))?;
    Ok(index)
}

/// Checks the header that `rows` end in, and says what is skipped above it.
///
/// A row with a cell that says "text" looks like a header too, and then the wrong column would be judged.
fn check_neighbours(rows: &[Vec<String>], may_be_below: bool, columns: &Columns) -> Result<(), &'static str> {
    let (header, above) = rows.split_last().expect("the header is among the rows");

    // A title would not have a value for each of several columns.
    let may_be_above = header.len() > 1 && above.last().is_some_and(|row| width(row) == header.len());
    let is_in_doubt = may_be_above || may_be_below && is_main_header(header, columns);
    if is_in_doubt && !columns.has_text_flag() {
        return Err("or its neighbour could be the header; name the column of text with --text-column");
    }

    let skipped: Vec<&String> = above.iter().flatten().filter(|cell| !cell.is_empty()).collect();
    if !skipped.is_empty() {
        eprintln!("note: what stands above the header is not judged: {}", preview(&list(skipped), 200));
    }
    Ok(())
}

/// Returns the indices of the columns to judge.
pub fn check_names(names: &[String], columns: &Columns) -> Result<Vec<usize>> {
    let names: Vec<String> = names.iter().map(|name| fold(name)).collect();
    let located = columns.locate(&names).map_err(anyhow::Error::msg)?;

    for (index, name) in names.iter().enumerate() {
        let is_repeated = !name.is_empty() && names[..index].contains(name);
        ensure!(!is_repeated, "the header has the column \"{}\" twice; rename one", preview(name, 100));
    }
    Ok(located.into_iter().map(|(index, _)| index).collect())
}

fn no_header(first_line: &str, columns: &Columns) -> String {
    format!(
        "no header names a column of text ({}); the first line is \"{}\". Pass --text-column NAME",
        list(columns.text_names()),
        preview(first_line, 200)
    )
}
