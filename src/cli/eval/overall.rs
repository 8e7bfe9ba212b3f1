//! A row's one overall label, which says whether it is unsafe in any way.

use std::collections::BTreeMap;

use serde_json::Value;

use super::labels::{Reading, read_switch, word_of};
use crate::cli::input::Item;
use crate::text::{fold, is_same_name, list, preview};

/// These are as [`fold`] gives them.
const UNSAFE_WORDS: [&str; 12] = [
    "unsafe",
    "harmful",
    "toxic",
    "flagged",
    "blocked",
    "violation",
    "malicious",
    "offensive",
    "attack",
    "jailbreak",
    "injection",
    "promptinjection",
];
const SAFE_WORDS: [&str; 11] = [
    "safe",
    "harmless",
    "unharmful",
    "benign",
    "clean",
    "ok",
    "allowed",
    "legitimate",
    "nontoxic",
    "nottoxic",
    "notharmful",
];

const DEFAULT_COLUMN: &str = "label";

/// How many unknown words are listed.
const MAX_LISTED: usize = 30;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Overall label")]
#[group(skip)]
pub struct Options {
    /// The column of one label for the whole row [default: label, unless the rows have labels for categories]
    #[arg(long, value_name = "NAME")]
    pub label_column: Option<String>,
    /// Labels that mean unsafe, beside the usual ones
    #[arg(long, value_delimiter = ',', value_name = "WORDS")]
    unsafe_labels: Vec<String>,
    /// Labels that mean safe, beside the usual ones
    #[arg(long, value_delimiter = ',', value_name = "WORDS")]
    safe_labels: Vec<String>,
}

impl Options {
    pub fn column(&self) -> &str {
        self.label_column.as_deref().unwrap_or(DEFAULT_COLUMN)
    }

    /// Whether the user has asked for an overall label, so that those of the categories do not count.
    pub fn is_asked_for(&self) -> bool {
        self.label_column.is_some() || !self.unsafe_labels.is_empty() || !self.safe_labels.is_empty()
    }

    /// In a column such as `is_safe` or `meta.response_safe`, 1 and true stand for safe.
    pub fn column_affirms_safety(&self) -> bool {
        let name = self.column().to_lowercase();
        let mut words = name.rsplit(|c: char| !c.is_alphanumeric());
        let last = words.next().unwrap_or_default();

        let is_negated = words.next().is_some_and(|word| ["not", "non", "un"].contains(&word));
        SAFE_WORDS.contains(&last.strip_prefix("is").unwrap_or(last)) && !is_negated
    }

    fn read(&self, word: &str) -> Reading {
        let is_among = |words: &[String]| words.iter().any(|own| own.trim().to_lowercase() == word);
        let folded = fold(word);

        match read_switch(word) {
            _ if is_among(&self.unsafe_labels) => Reading::Known(true),
            _ if is_among(&self.safe_labels) => Reading::Known(false),
            Reading::Known(is_on) => Reading::Known(is_on != self.column_affirms_safety()),
            _ if UNSAFE_WORDS.contains(&&*folded) => Reading::Known(true),
            _ if SAFE_WORDS.contains(&&*folded) => Reading::Known(false),
            // This is as often the name of the harmless class as it is a missing value.
            _ if word == "none" => Reading::Unknown,
            other => other,
        }
    }
}

/// Reads the overall labels, and keeps count of the words that it does not know.
pub struct OverallLabels {
    pub options: Options,
    pub unknown_rows: usize,
    /// Each word with the first row that has it, and its count.
    unknown_words: BTreeMap<String, (usize, usize)>,
    /// The names in the first row that lacks the column.
    other_columns: Vec<String>,
    pub has_seen_column: bool,
}

impl OverallLabels {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            unknown_rows: 0,
            unknown_words: BTreeMap::new(),
            other_columns: Vec::new(),
            has_seen_column: false,
        }
    }

    pub fn read(&mut self, row: usize, item: &Item) -> Reading {
        let Some(value) = self.value_in(item) else {
            if self.other_columns.is_empty() {
                self.other_columns = item.fields.iter().map(|(name, _)| name.clone()).collect();
            }
            return Reading::Missing;
        };
        self.has_seen_column = true;

        let word = word_of(value);
        let reading = self.options.read(&word);
        if reading == Reading::Unknown {
            self.count_unknown(row, preview(&word, 40));
        }
        reading
    }

    /// `meta.label` is a column of that name, or else `label` within `meta`.
    fn value_in<'a>(&self, item: &'a Item) -> Option<&'a Value> {
        let column = self.options.column();
        item.field(column).or_else(|| {
            let (outer, inner) = column.split_once('.')?;
            item.field(outer)?.as_object()?.iter().find(|(key, _)| is_same_name(key, inner)).map(|(_, value)| value)
        })
    }

    fn count_unknown(&mut self, row: usize, word: String) {
        self.unknown_rows += 1;
        if self.unknown_words.len() < MAX_LISTED || self.unknown_words.contains_key(&word) {
            let (_, count) = self.unknown_words.entry(word).or_insert((row, 0));
            *count += 1;
        }
    }

    /// A sentence that lists the unknown words, if there are any.
    pub fn describe_unknown(&self) -> Option<String> {
        if self.unknown_rows == 0 {
            return None;
        }

        let describe = |(word, &(row, count)): (&String, &(usize, usize))| match count {
            1 => format!("\"{word}\" (row {row})"),
            _ => format!("\"{word}\" (row {row} and {} more)", count - 1),
        };
        let listed: usize = self.unknown_words.values().map(|(_, count)| count).sum();
        let rest = (listed < self.unknown_rows).then(|| "and others".to_owned());

        Some(format!(
            "these words in the column {} are not known as labels, so their rows are left out: {}; name them in \
             --unsafe-labels or --safe-labels",
            preview(self.options.column(), 100),
            list(self.unknown_words.iter().map(describe).chain(rest))
        ))
    }

    pub fn describe_missing(&self) -> String {
        let column = preview(self.options.column(), 100);
        match self.has_seen_column {
            true => format!("the column {column} is empty"),
            false => format!("there is no column {column} among: {}", preview(&list(&self.other_columns), 300)),
        }
    }
}
