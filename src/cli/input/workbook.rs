//! Reads one sheet of an .xlsx workbook. Each cell becomes the text that an export to CSV would have.
//!
//! A workbook keeps its strings apart from its rows, so it cannot stream, and the sheet is read whole.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;

use anyhow::{Context, Result, anyhow, bail, ensure};
use calamine::{DataRef, ExcelDateTime, Reader, SheetType, Xlsx};
use zip::ZipArchive;

use super::columns::Columns;
use super::limits::{Budget, TooLarge};
use super::{Layout, Location, Record, Records, header, without_panic};
use crate::text::{is_same_name, list, preview};

/// What a cell takes in memory, beside its text.
const CELL_BYTES: usize = size_of::<(u32, Cell)>();

const DAMAGED: &str = "the workbook is damaged or cut short";

type Workbook = Xlsx<BufReader<File>>;

#[derive(Default)]
struct Cell {
    text: String,
    /// The formula behind a result of 0. Some writers take a text that starts with = for a formula, and save that result.
    doubtful_formula: Option<String>,
}

/// The cells of a row that are not empty, by their columns.
type Row = Vec<(u32, Cell)>;
/// The rows that are not empty. Rows and columns count from 0.
type Sheet = BTreeMap<u32, Row>;

pub fn records(file: File, mut budget: Budget, wanted: Option<&str>, columns: &Columns) -> Result<(Records, Layout)> {
    check_archive(&file, budget.clone())?;
    let mut workbook: Workbook = without_panic(|| Ok(Xlsx::new(BufReader::new(file))?)).context(DAMAGED)?;

    let mut chosen = None;
    let mut others = Vec::new();
    let mut first_fault = None;
    for name in sheet_names(&workbook, wanted)? {
        let max_rows = if chosen.is_some() { 1 } else { usize::MAX };
        let sheet = read_sheet(&mut workbook, &name, max_rows, &mut budget)?;
        if sheet.is_empty() {
            continue;
        }

        if chosen.is_some() {
            others.push(name);
            continue;
        }

        match find_header(&sheet, columns) {
            Ok(header_row) => chosen = Some((name, sheet, header_row)),
            Err(error) => {
                first_fault.get_or_insert(error.context(format!("the sheet \"{}\"", preview(&name, 100))));
                others.push(name);
            }
        }
    }

    let (name, sheet, header_row) = chosen.ok_or_else(|| first_fault.unwrap_or(anyhow!("the workbook is empty")))?;
    if !others.is_empty() {
        let others = preview(&list(others), 300);
        eprintln!("warning: only the sheet \"{}\" is judged, and not: {others}; see --sheet", preview(&name, 100));
    }
    rows_below(header_row, sheet, columns)
}

/// Reads every part once. That measures an archive which gives no sizes, and tests the checksums, which the workbook's
/// reader stops short of.
fn check_archive(file: &File, mut budget: Budget) -> Result<()> {
    let mut archive = ZipArchive::new(BufReader::new(file)).context(DAMAGED)?;

    let has_part = |ending: &str| archive.file_names().flatten().any(|name| name.to_lowercase().ends_with(ending));
    ensure!(
        has_part("workbook.xml"),
        "it is a ZIP archive, but no .xlsx workbook; unpack it, or if it is another kind of spreadsheet, save it as .xlsx"
    );

    let declared_bytes = archive.decompressed_size().unwrap_or_default();
    budget.clone().spend(declared_bytes.try_into().unwrap_or(u64::MAX))?;

    for index in 0..archive.len() {
        match budget.measure(archive.by_index(index).context(DAMAGED)?) {
            Err(error) if TooLarge::is_cause_of(&error) => return Err(error.into()),
            result => result.context(DAMAGED)?,
        }
    }
    Ok(())
}

/// The sheet that the user has named, or else all that have cells.
fn sheet_names(workbook: &Workbook, wanted: Option<&str>) -> Result<Vec<String>> {
    let sheets = workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let names: Vec<String> = sheets.map(|sheet| sheet.name.clone()).collect();
    let Some(wanted) = wanted else { return Ok(names) };

    let exact = names.iter().find(|name| *name == wanted);
    match exact.or_else(|| names.iter().find(|name| is_same_name(name, wanted))) {
        Some(name) => Ok(vec![name.clone()]),
        None => bail!("there is no sheet \"{}\" among: {}", preview(wanted, 100), preview(&list(names), 300)),
    }
}

fn read_sheet(workbook: &mut Workbook, name: &str, max_rows: usize, budget: &mut Budget) -> Result<Sheet> {
    let damaged = || format!("the sheet \"{}\" is damaged", preview(name, 100));
    let mut cells = without_panic(|| Ok(workbook.worksheet_cells_reader(name)?)).with_context(damaged)?;

    let mut sheet = Sheet::new();
    while sheet.len() < max_rows
        && let Some(cell) = without_panic(|| Ok(cells.next_cell_with_formula()?)).with_context(damaged)?
    {
        let is_zero = cell.value == DataRef::Float(0.0);
        let doubtful_formula = cell.formula.as_ref().filter(|_| is_zero).map(|formula| format!("={formula}"));
        let text = text_of(cell.value, cell.formula);
        if text.is_empty() {
            continue;
        }

        // One long string may stand in any number of cells.
        budget.spend((CELL_BYTES + doubtful_formula.as_ref().unwrap_or(&text).len()) as u64)?;
        let (row, column) = cell.pos;
        sheet.entry(row).or_default().push((column, Cell { text, doubtful_formula }));
    }

    sheet.retain(|_, row| row.iter().any(|(_, cell)| !cell.text.trim().is_empty()));
    Ok(sheet)
}

fn text_of(value: DataRef, formula: Option<String>) -> String {
    let text = match (value, formula) {
        // A text that starts with = is saved as a formula, which then has no result, or an error for one.
        (DataRef::Empty | DataRef::Error(_), Some(formula)) => format!("={formula}"),
        (DataRef::Empty, None) => String::new(),
        (DataRef::Error(error), None) => error.to_string(),
        (DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text), _) => text,
        (DataRef::SharedString(text), _) => text.to_owned(),
        (DataRef::Int(number), _) => number.to_string(),
        (DataRef::Float(number), _) => number.to_string(),
        (DataRef::Bool(is_true), _) => if is_true { "TRUE" } else { "FALSE" }.to_owned(),
        (DataRef::DateTime(time), _) => iso_time(time),
    };
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text }
}

fn iso_time(time: ExcelDateTime) -> String {
    // Excel counts in days, and its calendar ends with the year 9999.
    const LAST_DAY: f64 = 2_958_465.0;
    let days = time.as_f64();
    if time.is_duration() || !(0.0..=LAST_DAY).contains(&days) {
        return days.to_string();
    }

    let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    let clock = format!("{hour:02}:{minute:02}:{second:02}");
    match days {
        ..1.0 => clock,
        _ if days.fract() == 0.0 => date,
        _ => format!("{date} {clock}"),
    }
}

/// Searches the first rows as an export would have them, but with one blank row for each gap, and no empty column.
fn find_header(sheet: &Sheet, columns: &Columns) -> Result<u32> {
    let first_rows = || sheet.iter().take(header::MAX_LINES + 1);
    let used: BTreeSet<u32> = first_rows().flat_map(|(_, row)| row).map(|(column, _)| *column).collect();

    let mut numbers: Vec<u32> = Vec::new();
    for (&number, _) in first_rows() {
        if numbers.last().is_some_and(|last| last + 1 < number) {
            numbers.push(number - 1);
        }
        numbers.push(number);
    }

    let texts = |number: &u32| {
        let cells = sheet.get(number).into_iter().flatten();
        let cells: BTreeMap<u32, &str> = cells.map(|(column, cell)| (*column, cell.text.trim())).collect();
        used.iter().map(|column| cells.get(column).copied().unwrap_or_default().to_owned()).collect()
    };
    let mut rows: Vec<Vec<String>> = numbers.iter().map(texts).collect();
    if sheet.len() <= header::MAX_LINES {
        rows.push(Vec::new());
    }

    Ok(numbers[header::find_in_rows(&rows, columns)?])
}

fn rows_below(header_row: u32, mut sheet: Sheet, columns: &Columns) -> Result<(Records, Layout)> {
    let mut rows = sheet.split_off(&header_row);
    let titles: BTreeMap<u32, Cell> = rows.remove(&header_row).unwrap_or_default().into_iter().collect();

    // A column without a title gets its letters, so that it can be named if it is left out.
    let below = rows.values().flatten().map(|(column, _)| column);
    let used: Vec<u32> = titles.keys().chain(below).copied().collect::<BTreeSet<u32>>().into_iter().collect();
    let name_of =
        |column: &u32| titles.get(column).map_or_else(|| letters(*column), |title| title.text.trim().to_owned());
    let names: Vec<String> = used.iter().map(name_of).collect();
    let judged = header::check_names(&names, columns)?;

    let layout = Layout::Sheet { names: names.clone() };
    let records = rows.into_iter().map(move |(number, row)| {
        let mut cells: BTreeMap<u32, Cell> = row.into_iter().collect();
        let values = used.iter().enumerate().map(|(index, column)| {
            let Cell { text, doubtful_formula } = cells.remove(column).unwrap_or_default();
            doubtful_formula.filter(|_| judged.contains(&index)).unwrap_or(text).into()
        });
        let fields = Ok(names.iter().cloned().zip(values).collect());
        Ok(Record { location: Location::SheetRow(number as usize + 1), fields, source: String::new() })
    });
    Ok((Box::new(records), layout))
}

/// What a spreadsheet calls a column: `column A` for the first, and `column AA` for the 27th.
fn letters(column: u32) -> String {
    let mut letters = String::new();
    let mut rest = Some(column);
    while let Some(number) = rest {
        letters.insert(0, char::from(b'A' + (number % 26) as u8));
        rest = (number / 26).checked_sub(1);
    }
    format!("column {letters}")
}
