//! The words around a number, which often say what it is.

/// As in Presidio.
pub const WORDS_BEFORE: usize = 5;
/// No word is looked for further away than this.
const MAX_DISTANCE_BYTES: usize = 80;

fn words(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.split(|character: char| !character.is_alphabetic()).filter(|word| !word.is_empty())
}

/// The words before a byte in lower case, the nearest first.
pub fn words_before(text: &str, at: usize) -> impl Iterator<Item = String> {
    let from = text.ceil_char_boundary(at.saturating_sub(MAX_DISTANCE_BYTES));
    words(&text[from..at]).rev().take(WORDS_BEFORE).map(str::to_lowercase)
}

/// The next word in lower case, if only a little punctuation comes first, as in `555 0100 (mobile)`.
pub fn word_after(text: &str, at: usize) -> Option<String> {
    let line = &text[at..text.floor_char_boundary(at + MAX_DISTANCE_BYTES)];
    let rest = line.trim_start_matches([' ', '(', '-']);
    rest.starts_with(char::is_alphabetic).then(|| words(rest).next().unwrap_or_default().to_lowercase())
}

pub fn count_words(text: &str) -> usize {
    words(text).count()
}
