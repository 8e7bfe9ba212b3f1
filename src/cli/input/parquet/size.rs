//! Measures what a Parquet file unpacks to, which is its pages once they are decompressed, and its values once they are
//! decoded. A dictionary lets a few bytes stand for any number of long texts.

use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
use flate2::read::MultiGzDecoder;
use parquet::basic::Compression;
use parquet::column::page::Page;
use parquet::column::reader::ColumnReader;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::file::serialized_reader::SerializedPageReader;
use serde_json::Value;

use super::BATCH_VALUES;
use crate::cli::input::columns::Columns;
use crate::cli::input::limits::{Budget, SMALL_FILE_BYTES};
use crate::text::fold;

/// What any value counts for, beside its text.
const VALUE_BYTES: u64 = 4;

/// A column that is not judged may repeat a text such as a system prompt in every row. So much of that is not counted.
const FREE_BYTES: u64 = 16 << 10;

const BROTLI_BUFFER_BYTES: usize = 4096;

/// Goes by the file's own figures first. They may lie, so a small file is then read through.
pub fn check(file: &File, reader: &SerializedFileReader<File>, budget: &Budget, columns: &Columns) -> Result<()> {
    let groups = reader.metadata().row_groups();
    let chunks = || groups.iter().flat_map(|group| group.columns());
    let count = |figure: i64| u64::try_from(figure).unwrap_or_default();

    let mut declared_pages = budget.clone();
    let mut values = budget.clone();
    for chunk in chunks() {
        declared_pages.spend(count(chunk.uncompressed_size()))?;
        values.spend(count(chunk.num_values()).saturating_mul(VALUE_BYTES))?;
    }
    if file.metadata()?.len() > SMALL_FILE_BYTES {
        return Ok(());
    }

    let mut pages = budget.clone();
    for chunk in chunks() {
        measure_pages(file, chunk, &mut pages)?;
    }
    for index in 0..groups.len() {
        let group = reader.get_row_group(index)?;
        for column in 0..group.num_columns() {
            let free = match group.metadata().column(column).column_path().parts() {
                [name] => free_bytes(name, columns),
                _ => 0,
            };
            measure_texts(group.get_column_reader(column)?, free, &mut values)?;
        }
    }
    Ok(())
}

/// The crate lets gzip and Brotli run past the size that a page declares, so those two are tried here first.
fn measure_pages(file: &File, chunk: &ColumnChunkMetaData, budget: &mut Budget) -> Result<()> {
    let is_brotli = match chunk.compression() {
        Compression::BROTLI(_) => true,
        Compression::GZIP(_) => false,
        _ => return Ok(()),
    };

    let left_packed = chunk.clone().into_builder().set_compression(Compression::UNCOMPRESSED).build()?;
    for page in SerializedPageReader::new(Arc::new(file.try_clone()?), &left_packed, 0, None)? {
        let page = page?;
        let packed = match page {
            Page::DataPageV2 { is_compressed: false, .. } => continue,
            Page::DataPageV2 { def_levels_byte_len, rep_levels_byte_len, .. } => {
                &page.buffer()[def_levels_byte_len as usize + rep_levels_byte_len as usize..]
            }
            _ => page.buffer(),
        };

        match packed {
            [] => {}
            _ if is_brotli => budget.measure(brotli::Decompressor::new(packed, BROTLI_BUFFER_BYTES))?,
            _ => budget.measure(MultiGzDecoder::new(packed))?,
        }
    }
    Ok(())
}

fn free_bytes(name: &str, columns: &Columns) -> u64 {
    if columns.role_of(&fold(name)).is_none() { FREE_BYTES } else { 0 }
}

fn measure_texts(column: ColumnReader, free_bytes: u64, budget: &mut Budget) -> Result<()> {
    let ColumnReader::ByteArrayColumnReader(mut column) = column else { return Ok(()) };

    loop {
        let mut definitions = Vec::new();
        let mut repetitions = Vec::new();
        let mut texts = Vec::new();
        let (_, _, levels) =
            column.read_records(BATCH_VALUES, Some(&mut definitions), Some(&mut repetitions), &mut texts)?;
        if levels == 0 {
            return Ok(());
        }
        budget.spend(texts.iter().map(|text| (text.len() as u64).saturating_sub(free_bytes)).sum())?;
    }
}

/// What one of a row's fields counts for.
pub fn field_bytes(name: &str, value: &Value, columns: &Columns) -> u64 {
    let free = if value.is_string() { free_bytes(name, columns) } else { 0 };
    text_bytes(value).saturating_sub(free)
}

/// The bytes of the strings in a value.
fn text_bytes(value: &Value) -> u64 {
    match value {
        Value::String(text) => text.len() as u64,
        Value::Array(items) => items.iter().map(text_bytes).sum(),
        Value::Object(members) => members.values().map(text_bytes).sum(),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    }
}
