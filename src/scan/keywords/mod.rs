//! Banned words, phrases and patterns.
//!
//! The phrases and the text are both [`Folded`], and an [`Index`] finds all phrases in one pass. A hit counts if it
//! starts and ends where words do.

mod fold;
mod index;
pub mod list;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::OnceLock;

use anyhow::{Result, anyhow, ensure};
use fold::Folded;
use index::Index;
use regex::{Regex, RegexBuilder};
use unicode_script::{Script, UnicodeScript};

use super::letters::{is_invisible, is_mark, is_unspaced, is_word_character};
use super::{MAX_FINDINGS, Match, Scanner, View};
use crate::text::merge_ranges;

/// The category of a phrase that has no name of its own, and of every pattern.
pub const KEYWORD: &str = "KEYWORD";

const MAX_EMPHASIS: usize = 3;
const MAX_COMPILED_PATTERN_BYTES: usize = 4 << 20;

pub struct Phrase {
    folded: String,
    category: String,
}

impl Phrase {
    pub fn new(text: &str, category: &str) -> Result<Self> {
        let folded = Folded::new(text).text.trim_matches(' ').to_owned();
        ensure!(!folded.is_empty(), "a word is empty, or has only invisible characters");
        Ok(Self { folded, category: category.to_owned() })
    }
}

/// A regular expression of an operator or a caller. It has no look-around and no back-references, so it cannot backtrack.
#[derive(Clone)]
pub struct Pattern(Regex);

impl Pattern {
    pub fn new(pattern: &str) -> Result<Self> {
        let regex = RegexBuilder::new(pattern).size_limit(MAX_COMPILED_PATTERN_BYTES).build().map_err(|error| {
            // The crate's message draws the pattern over several lines, and gives the cause on the last.
            let cause = error.to_string();
            anyhow!("the pattern is not valid: {}", cause.rsplit("error: ").next().unwrap_or(&cause))
        })?;
        ensure!(!regex.is_match(""), "the pattern matches the empty text; make it need a character");
        Ok(Self(regex))
    }

    /// Each search takes linear time, but some patterns read to the end of the text for every match. So the searches
    /// stop past the limit on findings, and the last match then covers the rest of the text.
    pub fn find(&self, text: &str) -> impl Iterator<Item = Range<usize>> {
        let matches = self.0.find_iter(text).take(MAX_FINDINGS + 1).enumerate();
        let ranges =
            matches.map(|(index, one)| one.start()..if index == MAX_FINDINGS { text.len() } else { one.end() });
        ranges.filter(|bytes| !bytes.is_empty())
    }
}

pub struct Keywords {
    phrases: Vec<Phrase>,
    index: Index,
    /// For the phrases without their spaces. Few texts need it.
    unspaced_index: OnceLock<Index>,
    /// The most bytes that a phrase is taken to have in a text.
    reach: usize,
    patterns: Vec<Pattern>,
}

/// Whether one word ends and another starts between two characters.
fn is_boundary(before: Option<char>, after: Option<char>) -> bool {
    let (Some(before), Some(after)) = (before, after) else { return true };
    if is_mark(after) {
        return false;
    }
    !is_word_character(before) || !is_word_character(after) || is_unspaced(before) || is_unspaced(after)
}

fn is_whole(text: &str, bytes: &Range<usize>) -> bool {
    let (first, last) = (text[bytes.clone()].chars().next(), text[bytes.clone()].chars().next_back());

    // Underscores join words in a name, but around a phrase they are Markdown's emphasis.
    let is_beyond_emphasis = |character: &char| *character != '_';
    let before = text[..bytes.start].chars().rev().take(MAX_EMPHASIS + 1).find(is_beyond_emphasis);
    let after = text[bytes.end..].chars().take(MAX_EMPHASIS + 1).find(is_beyond_emphasis);

    // Korean joins its particles to the end of a word.
    let takes_particle = || last.is_some_and(|last| last.script() == Script::Hangul) && !after.is_some_and(is_mark);
    is_boundary(before, first) && (is_boundary(last, after) || takes_particle())
}

impl Keywords {
    pub fn new(mut phrases: Vec<Phrase>, patterns: Vec<Pattern>) -> Result<Self> {
        let mut seen = std::collections::HashSet::new();
        phrases.retain(|phrase| seen.insert((phrase.folded.clone(), phrase.category.clone())));

        let folded: Vec<String> = phrases.iter().map(|phrase| phrase.folded.clone()).collect();
        let reach = char::MAX.len_utf8() * folded.iter().map(String::len).max().unwrap_or(0);
        Ok(Self { reach, index: Index::new(&folded)?, phrases, unspaced_index: OnceLock::new(), patterns })
    }

    /// The phrases in a text that has its spaces must be whole words.
    fn hits(&self, index: &Index, folded: &Folded) -> Vec<Match<'_>> {
        let mut found = Vec::new();
        index.find(&folded.text, folded.keeps_spaces, |phrase, bytes| {
            if !folded.keeps_spaces || is_whole(&folded.text, &bytes) {
                found.push(Match::new(&self.phrases[phrase].category, folded.source_of(bytes), 1.0));
            }
        });
        found
    }

    /// An invisible character may stand inside a word, or in place of a space. So where a word has one, the phrases are
    /// also looked for without any spaces.
    fn around_invisibles(&self, text: &str, invisibles: &[usize]) -> Vec<Match<'_>> {
        let surroundings = |&at: &usize| {
            (text.floor_char_boundary(at.saturating_sub(self.reach))..text.ceil_char_boundary(at + self.reach), ())
        };

        let mut found = Vec::new();
        for (window, ()) in merge_ranges(invisibles.iter().map(surroundings).collect()) {
            let index = self.unspaced_index.get_or_init(|| {
                let unspaced: Vec<String> = self.phrases.iter().map(|phrase| phrase.folded.replace(' ', "")).collect();
                Index::new(&unspaced).expect("these phrases are no longer than those that were built")
            });

            let hits = self.hits(index, &Folded::without_spaces(&text[window.clone()]));
            let in_text = |bytes: Range<usize>| window.start + bytes.start..window.start + bytes.end;
            found.extend(hits.into_iter().map(|hit| Match { bytes: in_text(hit.bytes), ..hit }));
        }

        found.retain(|hit| {
            // A soft hyphen only marks where a word may be broken.
            let is_inside_word =
                text[..hit.bytes.start].ends_with('\u{ad}') || text[hit.bytes.end..].starts_with('\u{ad}');
            let with_neighbours =
                text.floor_char_boundary(hit.bytes.start.saturating_sub(1))..text.ceil_char_boundary(hit.bytes.end + 1);
            is_whole(text, &hit.bytes) && !is_inside_word && text[with_neighbours].contains(is_invisible)
        });
        found
    }
}

impl Scanner for Keywords {
    fn categories(&self) -> Vec<&str> {
        let of_patterns = (!self.patterns.is_empty()).then_some(KEYWORD);
        let mut categories: Vec<&str> =
            self.phrases.iter().map(|phrase| &*phrase.category).chain(of_patterns).collect();
        categories.sort_unstable();
        categories.dedup();
        categories
    }

    fn scan(&self, text: &str) -> Vec<Match<'_>> {
        let mut found = Vec::new();
        if !self.phrases.is_empty() {
            let folded = Folded::new(text);
            found = self.hits(&self.index, &folded);
            found.extend(self.around_invisibles(text, &folded.invisibles));
        }

        if !self.patterns.is_empty() {
            let plain = Some(View::plain(text)).filter(View::is_changed);
            for view in plain.into_iter().chain([View::unchanged(text)]) {
                let hits = self.patterns.iter().flat_map(|pattern| pattern.find(&view.text));
                found.extend(hits.map(|bytes| Match::new(KEYWORD, view.source_of(bytes), 1.0)));
            }
        }
        found
    }
}
