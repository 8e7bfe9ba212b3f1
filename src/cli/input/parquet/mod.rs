//! Streams the rows of a Parquet file. Lists and structs become JSON's arrays and objects.

mod size;

use std::fs::File;

use anyhow::{Context, Result, anyhow};
use indicatif::ProgressBar;
use parquet::file::metadata::FileMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use serde_json::{Value, json};
use uuid::{Uuid, Variant};

use super::columns::Columns;
use super::item::Fields;
use super::limits::{Budget, TooLarge};
use super::{Layout, Location, Record, Records, without_panic};
use crate::text::fold;

const DAMAGED: &str = "the Parquet file is damaged or cut short";

/// How many values of a column are decoded at a time. Each keeps its whole page in memory.
const BATCH_VALUES: usize = 64;

/// `progress` is made to count rows.
pub fn records(file: File, mut budget: Budget, columns: &Columns, progress: ProgressBar) -> Result<(Records, Layout)> {
    let reader = without_panic(|| Ok(SerializedFileReader::new(file.try_clone()?)?)).context(DAMAGED)?;

    let metadata = reader.metadata().file_metadata();
    let names: Vec<String> = metadata.schema().get_fields().iter().map(|field| fold(field.name())).collect();
    columns.locate(&names).map_err(anyhow::Error::msg)?;

    let layout = Layout::Parquet { class_names: class_names(metadata) };
    let row_count = metadata.num_rows().try_into().context(DAMAGED)?;
    progress.set_length(row_count);
    progress.set_position(0);

    // Damage is reported when the rows before it have been judged.
    if let Err(error) = without_panic(|| size::check(&file, &reader, &budget, columns))
        && error.downcast_ref().is_some_and(TooLarge::is_cause_of)
    {
        return Err(error);
    }

    let columns = columns.clone();
    let mut rows = RowIter::from_file_into(Box::new(reader)).with_batch_size(BATCH_VALUES);
    let mut next_record = move || {
        let Some(row) = without_panic(|| Ok(rows.next().transpose()?)).context(DAMAGED)? else {
            let is_whole = progress.position() == row_count;
            return if is_whole { Ok(None) } else { Err(anyhow!("{DAMAGED}: it should have {row_count} rows")) };
        };
        progress.inc(1);

        let convert = |(name, field): (&String, &Field)| (name.clone(), to_json(field));
        let fields: Fields = row.get_column_iter().map(convert).collect();
        budget.spend(fields.iter().map(|(name, value)| size::field_bytes(name, value, &columns)).sum())?;
        Ok(Some(Record { location: Location::Unknown, fields: Ok(fields), source: String::new() }))
    };
    Ok((Box::new(std::iter::from_fn(move || next_record().transpose())), layout))
}

/// Hugging Face's `datasets` stores a class as its number, and the names in the file's metadata.
fn class_names(metadata: &FileMetaData) -> Vec<(String, Vec<String>)> {
    let entry = metadata.key_value_metadata().into_iter().flatten().find(|entry| entry.key == "huggingface");
    let about: Value = entry.and_then(|entry| entry.value.as_deref()?.parse().ok()).unwrap_or_default();

    let names_of = |(column, feature): (&String, &Value)| {
        Some((column.clone(), serde_json::from_value(feature["names"].clone()).ok()?))
    };
    about["info"]["features"].as_object().into_iter().flatten().filter_map(names_of).collect()
}

fn to_json(field: &Field) -> Value {
    match field {
        Field::Null => Value::Null,
        Field::Bool(is_true) => (*is_true).into(),
        Field::Byte(number) => (*number).into(),
        Field::Short(number) => (*number).into(),
        Field::Int(number) => (*number).into(),
        Field::Long(number) => (*number).into(),
        Field::UByte(number) => (*number).into(),
        Field::UShort(number) => (*number).into(),
        Field::UInt(number) => (*number).into(),
        Field::ULong(number) => (*number).into(),
        Field::Float16(number) => number.to_f32().into(),
        // By way of its digits, 0.1 stays 0.1.
        Field::Float(number) => number.to_string().parse::<f64>().map_or(Value::Null, Value::from),
        Field::Double(number) => (*number).into(),
        Field::Str(text) => text.as_str().into(),
        Field::Bytes(bytes) => binary(bytes.data()),
        Field::Group(row) => row.get_column_iter().map(|(name, field)| (name, to_json(field))).collect(),
        Field::ListInternal(list) => list.elements().iter().map(to_json).collect(),
        Field::MapInternal(map) => map.entries().iter().map(|(key, field)| (key_of(key), to_json(field))).collect(),
        Field::Decimal(_)
        | Field::Date(_)
        | Field::TimeMillis(_)
        | Field::TimeMicros(_)
        | Field::TimestampMillis(_)
        | Field::TimestampMicros(_) => time_or_decimal(field),
    }
}

/// Older writers store text as plain bytes, and an id may be a UUID. Of an image or a sound, only the size is kept.
fn binary(bytes: &[u8]) -> Value {
    match (str::from_utf8(bytes), Uuid::from_slice(bytes)) {
        (Ok(text), _) => text.into(),
        (_, Ok(uuid)) if uuid.get_variant() == Variant::RFC4122 => uuid.to_string().into(),
        _ => json!({"bytes": bytes.len()}),
    }
}

/// A date beyond the calendar makes the crate panic. It is no reason to leave the row's text unjudged.
fn time_or_decimal(field: &Field) -> Value {
    without_panic(|| Ok(field.to_string().trim_end_matches('.').to_owned())).map_or(Value::Null, Value::from)
}

fn key_of(key: &Field) -> String {
    match to_json(key) {
        Value::String(text) => text,
        other => other.to_string(),
    }
}
