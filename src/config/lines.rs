//! Errors that name a line of the file.

use anyhow::{Result, anyhow};
use toml::Spanned;

use crate::guard::detectors::is_built_in;
use crate::text::{line_of, list};

/// The file's text, for errors.
#[derive(Clone, Copy)]
pub struct Lines<'a>(pub &'a str);

impl Lines<'_> {
    /// An error at the line of `key` in a table, or at the table's own line if it lacks that key.
    pub fn error<T>(self, table: &Spanned<T>, key: &str, message: impl std::fmt::Display) -> anyhow::Error {
        let header_line = line_of(self.0, table.span().start);
        let after_header = self.0.lines().map(str::trim_start).skip(header_line);
        let mut body = after_header.take_while(|line| !line.starts_with('['));

        let sets_key = |line: &str| line.strip_prefix(key).is_some_and(|rest| rest.trim_start().starts_with('='));
        let line = body.position(sets_key).map_or(header_line, |offset| header_line + 1 + offset);
        anyhow!("line {line}: {message}")
    }

    /// An error at the line of one value.
    pub fn at<T>(self, value: &Spanned<T>, message: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("line {}: {message}", line_of(self.0, value.span().start))
    }

    /// Refuses entries whose `key`, which `name` reads, is empty or occurs twice.
    pub fn check_unique<T>(self, entries: &[Spanned<T>], key: &str, name: impl Fn(&T) -> &String) -> Result<()> {
        for (index, entry) in entries.iter().enumerate() {
            let own = name(entry.get_ref());
            if own.trim().is_empty() {
                return Err(self.error(entry, key, format!("{key} is empty")));
            }
            if entries[..index].iter().any(|earlier| name(earlier.get_ref()) == own) {
                return Err(self.error(entry, key, format!("the {key} {own:?} is used twice")));
            }
        }
        Ok(())
    }

    /// As [`check_known`](Self::check_known), for a guard. The detectors that need no settings are always known.
    pub fn check_guard<T>(self, table: &Spanned<T>, key: &str, value: Option<&String>, known: &[&str]) -> Result<()> {
        self.check_known(table, key, value.filter(|id| !is_built_in(id)), known)
    }

    /// Refuses a `key` whose value, if it has one, is not among the `known`.
    pub fn check_known<T>(self, table: &Spanned<T>, key: &str, value: Option<&String>, known: &[&str]) -> Result<()> {
        match value {
            Some(name) if !known.contains(&name.as_str()) => {
                Err(self.error(table, key, format!("{key} names {name:?}, which is not one of: {}", list(known))))
            }
            _ => Ok(()),
        }
    }
}
