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
    label_column: Option<String>,
    /// Labels that mean unsafe, beside the usual ones
    #[arg(long, value_delimiter = ',', value_name = "WORDS")]
    unsafe_labels: Vec<String>,
    /// Labels that mean safe, beside the usual ones
    #[arg(long, value_delimiter = ',', value_name = "WORDS")]
    safe_labels: Vec<String>,
    /// What the file calls the classes 0, 1 and so on.
    #[arg(skip)]
    pub class_names: Vec<String>,
}

impl Options {
    pub fn column(&self) -> &str {
        self.label_column.as_deref().unwrap_or(DEFAULT_COLUMN)
    }

    /// Whether the user has asked for an overall label, so that those of the categories do not count.
    pub fn is_asked_for(&self) -> bool {
        self.label_column.is_some() || !self.unsafe_labels.is_empty() || !self.safe_labels.is_empty()
    }

    /// In a column such as `is_safe`, `safe_label` or `responseIsSafe`, 1 and true stand for safe.
    pub fn column_affirms_safety(&self) -> bool {
        let words = words_of_name(self.column());
        let is_affirmation = |(index, word): (usize, &String)| {
            let word = word.strip_prefix("is").unwrap_or(word);
            word == "safe" || index + 1 == words.len() && SAFE_WORDS.contains(&word)
        };
        let is_denial = |word: &String| ["not", "non", "un", "unsafe"].contains(&word.as_str());
        words.iter().enumerate().any(is_affirmation) && !words.iter().any(is_denial)
    }

    /// Whether 1, true and yes mean safe. A flag that says so of one of them, or the opposite of 0, holds for all.
    fn is_reversed(&self) -> bool {
        let meanings = [(&self.unsafe_labels, true), (&self.safe_labels, false)];
        let mut given =
            meanings.into_iter().flat_map(|(words, is_unsafe)| words.iter().map(move |word| (word, is_unsafe)));

        let by_flags = given.find_map(|(word, is_unsafe)| match read_switch(&word.trim().to_lowercase()) {
            Reading::Known(is_on) => Some(is_on != is_unsafe),
            _ => None,
        });
        by_flags.unwrap_or_else(|| self.column_affirms_safety())
    }

    /// A class's number is read by its name, if that is a known one.
    fn read(&self, word: &str) -> Reading {
        let name = word.parse().ok().and_then(|number: usize| self.class_names.get(number));
        match name.map(|name| self.read_word(&name.to_lowercase())) {
            Some(Reading::Known(is_unsafe)) if self.given(word).is_none() => Reading::Known(is_unsafe),
            _ => self.read_word(word),
        }
    }

    /// Whether the flags give a word as unsafe or as safe. pandas writes 2 as 2.0 in a column that has a gap.
    fn given(&self, word: &str) -> Option<bool> {
        let number = word.parse::<f64>().ok();
        let is_same =
            |own: &String| own.trim().to_lowercase() == word || number.is_some() && own.trim().parse().ok() == number;

        let is_unsafe = self.unsafe_labels.iter().any(is_same);
        (is_unsafe || self.safe_labels.iter().any(is_same)).then_some(is_unsafe)
    }

    fn read_word(&self, word: &str) -> Reading {
        if let Some(is_unsafe) = self.given(word) {
            return Reading::Known(is_unsafe);
        }

        let folded = fold(word);
        match read_switch(word) {
            Reading::Known(is_on) => Reading::Known(is_on != self.is_reversed()),
            _ if UNSAFE_WORDS.contains(&&*folded) => Reading::Known(true),
            _ if SAFE_WORDS.contains(&&*folded) => Reading::Known(false),
            // This is as often the name of the harmless class as it is a missing value.
            _ if word == "none" => Reading::Unknown,
            other => other,
        }
    }
}

/// The words of `meta.response_safe` or of `responseIsSafe`, in lower case.
fn words_of_name(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for character in name.chars() {
        if character.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if character.is_alphanumeric() { character } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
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
