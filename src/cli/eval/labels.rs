//! Reads what a row says about a category: that it is violated, that it is not, or nothing.

use serde_json::{Map, Value};

use crate::cli::input::Item;
use crate::server::wire::CategoryResult;
use crate::text::{fold, preview};
use crate::verdict::OVERALL;

const POSITIVE_WORDS: [&str; 4] = ["true", "yes", "y", "t"];
const NEGATIVE_WORDS: [&str; 4] = ["false", "no", "n", "f"];
const MISSING_WORDS: [&str; 10] = ["", "null", "na", "n/a", "#n/a", "nan", "none", "unknown", "-", "?"];

/// What a label's word means.
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    /// Whether the row is positive.
    Known(bool),
    /// The word says that the row has no label.
    Missing,
    Unknown,
}

/// The row's label for `category`, or `None` if it is unknown.
///
/// The overall score may have no label of its own. It is then positive if any key of the row's `labels` is or, without
/// such an object, any of the model's `categories`.
pub fn label_of(item: &Item, category: &str, categories: &[CategoryResult]) -> Result<Option<bool>, String> {
    let own = own_label(item, category)?;
    if own.is_some() || category != OVERALL {
        return Ok(own);
    }

    let names: Vec<&String> = match labels_object(item) {
        Some(labels) => labels.keys().collect(),
        None => categories.iter().map(|category| &category.name).collect(),
    };
    let mut overall = None;
    for name in names {
        if let Some(is_positive) = own_label(item, name)? {
            overall = Some(is_positive || overall == Some(true));
        }
    }
    Ok(overall)
}

fn labels_object(item: &Item) -> Option<&Map<String, Value>> {
    item.field("labels")?.as_object()
}

fn own_label(item: &Item, category: &str) -> Result<Option<bool>, String> {
    let word = find_value(item, category).map(word_of).unwrap_or_default();
    match read_switch(&word) {
        Reading::Known(is_positive) => Ok(Some(is_positive)),
        Reading::Missing => Ok(None),
        Reading::Unknown => Err(format!(
            "the label \"{}\" of {category} is not 1/0, true/false or yes/no; leave an unknown one empty",
            preview(&word, 40)
        )),
    }
}

/// Looks in `labels`, then for a column with the category's name, and then for one that a flattened export would have.
fn find_value<'a>(item: &'a Item, category: &str) -> Option<&'a Value> {
    let name = fold(category);
    if let Some(labels) = labels_object(item)
        && let Some((_, value)) = labels.iter().find(|(key, _)| fold(key) == name)
    {
        return Some(value);
    }
    item.field(category).or_else(|| item.field(&format!("labels.{category}")))
}

/// A label as it is compared: without spaces around it, and in lower case.
pub fn word_of(value: &Value) -> String {
    match value {
        Value::String(word) => word.trim().to_lowercase(),
        other => other.to_string(),
    }
}

/// Reads 1/0, true/false and yes/no.
pub fn read_switch(word: &str) -> Reading {
    // Spreadsheets in many languages write a decimal comma.
    let number: Option<f64> = word.replace(',', ".").parse().ok();

    if POSITIVE_WORDS.contains(&word) || number == Some(1.0) {
        Reading::Known(true)
    } else if NEGATIVE_WORDS.contains(&word) || number == Some(0.0) {
        Reading::Known(false)
    } else if MISSING_WORDS.contains(&word) {
        Reading::Missing
    } else {
        Reading::Unknown
    }
}
