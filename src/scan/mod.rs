//! Scanners, which find things in a text by rules and need no model.
//!
//! Each is a [`Scanner`]: [`Pii`] for personal data, [`Secrets`], [`Keywords`] and [`Encodings`]. They know nothing of
//! policies or requests, and take time and memory in proportion to the text, whatever it holds. A [`View`] lets them read
//! a tidied text, and still report where things stand in the one that was sent.

mod blocks;
pub mod encodings;
pub mod keywords;
mod letters;
pub mod pii;
pub mod secrets;
#[cfg(test)]
mod tests;
mod view;

use std::ops::Range;

pub use encodings::Encodings;
pub use keywords::Keywords;
pub use pii::Pii;
use regex_automata::meta;
use regex_automata::util::syntax;
pub use secrets::Secrets;
pub use view::View;

/// The most findings that a guard reports for one text.
pub const MAX_FINDINGS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Match<'a> {
    pub category: &'a str,
    /// In the text that was scanned. It starts and ends between characters.
    pub bytes: Range<usize>,
    /// From 0.5 to 1.
    pub score: f64,
}

impl<'a> Match<'a> {
    fn new(category: &'a str, bytes: Range<usize>, score: f64) -> Self {
        Self { category, bytes, score }
    }
}

pub trait Scanner: Send + Sync + 'static {
    /// Every category that a match may have.
    fn categories(&self) -> Vec<&str>;

    /// The matches, in any order. They may overlap.
    fn scan(&self, text: &str) -> Vec<Match<'_>>;
}

/// Compiles patterns of our own into one search, which tells which of them matched.
///
/// Their classes and word boundaries are those of ASCII, which keeps the search in a DFA on text in any script.
fn compile<P: AsRef<str>>(patterns: &[P]) -> meta::Regex {
    compile_with(patterns, meta::Config::new())
}

fn compile_with<P: AsRef<str>>(patterns: &[P], config: meta::Config) -> meta::Regex {
    const DFA_CACHE_BYTES: usize = 8 << 20;

    let mut builder = meta::Regex::builder();
    builder.syntax(syntax::Config::new().unicode(false).utf8(false));
    builder.configure(config.utf8_empty(false).hybrid_cache_capacity(DFA_CACHE_BYTES));
    builder.build_many(patterns).expect("the built-in patterns are valid")
}

/// Whether the word that starts at this byte has an escaped line break or tab before it, of which it took the letter.
/// That happens in JSON and in logs, as in `Regards,\njohn@example.com`.
fn follows_backslash(text: &str, start: usize) -> bool {
    text[..start].ends_with('\\') && text[start..].starts_with(['n', 'r', 't'])
}
