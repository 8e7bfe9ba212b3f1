//! A text in which some characters are replaced or left out, with the way back to its source.

use std::borrow::Cow;
use std::ops::Range;

use super::blocks::ascii_len;
use super::letters::{is_invisible, plain_punctuation};
use crate::input::{hidden, json};

/// The zeros of the scripts whose digits people type: Arabic, Persian, Devanagari, Bengali, Thai and bold mathematics.
const ZEROS: [char; 6] = ['\u{660}', '\u{6f0}', '\u{966}', '\u{9e6}', '\u{e50}', '\u{1d7ce}'];

pub struct View<'a> {
    pub text: Cow<'a, str>,
    /// In order of position.
    edits: Vec<Edit>,
}

/// One character that stands for some bytes of the source, or none where those were left out.
struct Edit {
    bytes: Range<usize>,
    source_end: usize,
}

/// The ASCII character that people mean by this one, if there is one.
fn plain_form(character: char) -> Option<char> {
    const FULL_WIDTH_OFFSET: u32 = 0xfee0;

    let code = u32::from(character);
    let digit = |zero: &char| char::from_digit(code.checked_sub(u32::from(*zero))?, 10);
    match character {
        '！'..='～' => char::from_u32(code - FULL_WIDTH_OFFSET),
        _ if character.is_whitespace() => Some(' '),
        _ if character < ZEROS[0] => None,
        _ => plain_punctuation(character).or_else(|| ZEROS.iter().find_map(digit)),
    }
}

impl<'a> View<'a> {
    pub fn unchanged(source: &'a str) -> Self {
        Self { text: source.into(), edits: Vec::new() }
    }

    /// The text with ASCII's digits, spaces, dashes and quotes. Invisible writing is spelt out, and other invisible
    /// characters are left out.
    pub fn plain(source: &'a str) -> Self {
        let replace = |character: char| {
            if is_invisible(character) { Some(hidden::spelt(character)) } else { plain_form(character).map(Some) }
        };

        let mut end = 0;
        let others = std::iter::from_fn(|| {
            let at = end + ascii_len(&source[end..]);
            let character = source[at..].chars().next()?;
            end = at + character.len_utf8();
            Some((at..end, character))
        });
        Self::edited(source, others.filter_map(|(bytes, old)| Some((bytes, replace(old)?))))
    }

    /// A text that looks like JSON, with its escapes decoded. Quotes and backslashes keep theirs, so that its strings
    /// still end where they did.
    pub fn unescaped(source: &'a str) -> Self {
        if !json::looks_like_json(source) {
            return Self::unchanged(source);
        }

        let escapes = json::escapes(source).filter(|(_, character)| !['"', '\\'].contains(character));
        Self::edited(source, escapes.map(|(bytes, character)| (bytes, Some(character))))
    }

    /// The `changes` are in order, and each puts a character or nothing in place of some bytes.
    fn edited(source: &'a str, changes: impl Iterator<Item = (Range<usize>, Option<char>)>) -> Self {
        let mut text = String::new();
        let mut edits = Vec::new();
        let mut copied = 0;
        for (old, new) in changes {
            text.push_str(&source[copied..old.start]);
            let start = text.len();
            text.extend(new);

            edits.push(Edit { bytes: start..text.len(), source_end: old.end });
            copied = old.end;
        }

        if edits.is_empty() {
            return Self::unchanged(source);
        }
        text.push_str(&source[copied..]);
        Self { text: text.into(), edits }
    }

    pub fn is_changed(&self) -> bool {
        !self.edits.is_empty()
    }

    /// The bytes of the source that these bytes stand for. What was left out at either end is not among them.
    pub fn source_of(&self, bytes: Range<usize>) -> Range<usize> {
        let after = |edits: usize, at: usize| match self.edits[..edits].last() {
            Some(edit) => edit.source_end + at - edit.bytes.end,
            None => at,
        };

        let edits_before_start = self.edits.partition_point(|edit| edit.bytes.end <= bytes.start);
        let edits_before_end = self.edits.partition_point(|edit| edit.bytes.start < bytes.end);
        after(edits_before_start, bytes.start)..after(edits_before_end, bytes.end)
    }
}
