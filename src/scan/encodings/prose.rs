//! Tells decoded bytes that say something from those that are data.

use std::borrow::Cow;

use encoding_rs::UTF_8;

use crate::scan::letters::{is_mark, is_unspaced};
use crate::text::marked_encoding;

/// So many words in a row are a sentence, whatever stands around them.
const SENTENCE_WORDS: usize = 5;
const MIN_LETTERS: usize = 7;
/// So many letters of a script without spaces are a sentence.
const MIN_UNSPACED_LETTERS: usize = 6;

/// The bytes as UTF-8, or as the UTF-16 that PowerShell encodes.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    marked_encoding(bytes).ok().flatten().unwrap_or(UTF_8).decode_with_bom_removal(bytes).0
}

pub fn is_printable(text: &str) -> bool {
    let is_noise = |character: char| character.is_control() && !character.is_whitespace();
    !text.contains(|character| is_noise(character) || character == char::REPLACEMENT_CHARACTER)
}

/// Whether a token is a word, with any punctuation around it. Random letters change case in the middle.
fn is_word(token: &str) -> bool {
    let word = token.trim_matches(|character: char| character.is_ascii_punctuation());
    let is_inside = |character: char| character.is_alphabetic() || is_mark(character) || "'’-".contains(character);
    let has_one_case = !word.chars().skip(1).any(char::is_uppercase) || !word.chars().any(char::is_lowercase);
    !word.is_empty() && word.chars().all(is_inside) && has_one_case
}

pub fn is_prose(text: &str) -> bool {
    let mut in_a_row = 0;
    let mut words = 0;
    let mut word_bytes = 0;

    // Without spaces, these are what people put between their words.
    let gaps: &[char] = if text.contains(' ') { &[' ', '\n', '\t', '"'] } else { &['_', '-', '+', '.', '\n'] };
    for token in text.split(gaps).filter(|token| !token.is_empty()) {
        if !is_word(token) {
            in_a_row = 0;
            continue;
        }

        in_a_row += 1;
        words += 1;
        word_bytes += token.len();
        if in_a_row >= SENTENCE_WORDS && gaps[0] == ' ' {
            return true;
        }
    }

    // Something shorter must be all text, and mostly words.
    let min_words = if gaps[0] == ' ' { 2 } else { 3 + usize::from(text.contains('.')) };
    let is_phrase = words >= min_words && word_bytes >= MIN_LETTERS && 2 * word_bytes > text.len();
    let is_record = text.starts_with('{') && !text.split('"').any(|string| string.matches(' ').count() > 1);
    let is_unspaced_phrase = || text.chars().filter(|&letter| is_unspaced(letter)).count() >= MIN_UNSPACED_LETTERS;
    let is_command = words > 0 && text.is_ascii() && text.split(' ').count() > 3;
    is_printable(text) && ((is_phrase || is_command) && !is_record || is_unspaced_phrase())
}
