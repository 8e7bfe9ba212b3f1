//! Streams the rows of a Parquet file. Lists and structs become JSON's arrays and objects.

mod size;

use std::fs::File;

use anyhow::{Context, Result, anyhow};
use indicatif::ProgressBar;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::record::reader::RowIter;
use serde_json::{Value, json};

use super::columns::Columns;
use super::item::Fields;
use super::limits::{Budget, TooLarge};
use super::{Location, Record, Records, without_panic};
use crate::text::fold;

const DAMAGED: &str = "the Parquet file is damaged or cut short";

/// How many values of a column are decoded at a time. Each keeps its whole page in memory.
const BATCH_VALUES: usize = 64;

/// `progress` is made to count rows.
pub fn records(file: File, mut budget: Budget, columns: &Columns, progress: ProgressBar) -> Result<Records> {
    let reader = without_panic(|| Ok(SerializedFileReader::new(file.try_clone()?)?)).context(DAMAGED)?;

    let metadata = reader.metadata().file_metadata();
    let names: Vec<String> = metadata.schema().get_fields().iter().map(|field| fold(field.name())).collect();
    columns.locate(&names).map_err(anyhow::Error::msg)?;

    let row_count = metadata.num_rows().try_into().context(DAMAGED)?;
    progress.set_length(row_count);
    progress.set_position(0);

    // Damage is reported when the rows before it have been judged.
    if let Err(error) = without_panic(|| size::check(&file, &reader, &budget))
        && error.downcast_ref().is_some_and(TooLarge::is_cause_of)
    {
        return Err(error);
    }

    let mut rows = RowIter::from_file_into(Box::new(reader)).with_batch_size(BATCH_VALUES);
    let mut next_record = move || {
        let Some(row) = without_panic(|| Ok(rows.next().transpose()?)).context(DAMAGED)? else {
            let is_whole = progress.position() == row_count;
            return if is_whole { Ok(None) } else { Err(anyhow!("{DAMAGED}: it should have {row_count} rows")) };
        };
        progress.inc(1);

        let convert = |(name, field): (&String, &Field)| (name.clone(), to_json(field));
        let fields: Fields = row.get_column_iter().map(convert).collect();
        budget.spend(fields.iter().map(|(_, value)| size::text_bytes(value)).sum())?;
        Ok(Some(Record { location: Location::Unknown, fields: Ok(fields), source: String::new() }))
    };
    Ok(Box::new(std::iter::from_fn(move || next_record().transpose())))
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
        Field::Float(number) => (*number).into(),
        Field::Double(number) => (*number).into(),
        Field::Str(text) => text.as_str().into(),
        // Older writers store text as plain bytes. Of an image or a sound, only the size is kept.
        Field::Bytes(bytes) => bytes.as_utf8().map_or_else(|_| json!({"bytes": bytes.len()}), Value::from),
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

/// A date beyond the calendar makes the crate panic. It is no reason to leave the row's text unjudged.
fn time_or_decimal(field: &Field) -> Value {
    without_panic(|| Ok(field.to_string())).map_or(Value::Null, Value::from)
}

fn key_of(key: &Field) -> String {
    match to_json(key) {
        Value::String(text) => text,
        other => other.to_string(),
    }
}
