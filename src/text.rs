//! Helpers for text that several layers need: decoding a settings file, comparing names, cutting by characters, and
//! showing someone's text safely in a message. They are free functions, and depend on nothing else in the crate.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::ops::Range;

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub const BYTE_ORDER_MARK: char = '\u{feff}';

/// How many pairs of bytes are examined for the zeros of UTF-16.
const UTF_16_SAMPLE: usize = 64;

/// How much of a mistyped name is compared, since the time for that grows with its length.
const MAX_COMPARED_CHARS: usize = 100;

/// A shorter start of a name says too little to suggest the whole.
const MIN_START_BYTES: usize = 4;

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// The encoding that a file's first bytes mark: by a byte-order mark, or by the zero bytes of UTF-16.
pub fn marked_encoding(start: &[u8]) -> Result<Option<&'static Encoding>> {
    if start.starts_with(b"\xff\xfe\0\0") || start.starts_with(b"\0\0") {
        bail!("it is UTF-32 or not text; save it as UTF-8");
    }
    if let Some((encoding, _)) = Encoding::for_bom(start) {
        return Ok(Some(encoding));
    }

    // In UTF-16, the high byte of each ASCII character is zero.
    let (pairs, _) = start.as_chunks::<2>();
    let sample = &pairs[..pairs.len().min(UTF_16_SAMPLE)];
    let is_mostly_zero = |byte: usize| 2 * sample.iter().filter(|pair| pair[byte] == 0).count() > sample.len();
    if is_mostly_zero(1) {
        Ok(Some(UTF_16LE))
    } else if is_mostly_zero(0) {
        Ok(Some(UTF_16BE))
    } else {
        Ok(None)
    }
}

/// Decodes a settings file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let encoding = marked_encoding(bytes)?.unwrap_or(UTF_8);
    let (text, is_malformed) = encoding.decode_with_bom_removal(bytes);
    if is_malformed {
        let first_fault = text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0);
        let line = line_of(&text, first_fault);
        bail!("line {line}: this is not valid {}; save the file as UTF-8", encoding.name());
    }
    Ok(text)
}

/// The line, counted from 1, that a byte offset is in.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Describes a fault in `text` by the number of its line. toml's own message quotes the line, which may hold an API key
/// that was pasted in by mistake.
pub fn toml_fault(text: &str, error: &toml::de::Error) -> String {
    let offset = error.span().map_or(0, |span| span.start);
    format!("line {}: {}", line_of(text, offset), error.message().trim_end())
}

/// The form in which names are compared: in lower case, and without spaces, `_` and `-`.
pub fn fold(name: &str) -> String {
    folded(name).collect()
}

pub fn is_same_name(a: &str, b: &str) -> bool {
    a == b || folded(a).eq(folded(b))
}

fn folded(name: &str) -> impl Iterator<Item = char> {
    let is_ignored = |c: char| c.is_whitespace() || matches!(c, '_' | '-' | BYTE_ORDER_MARK);
    name.chars().filter(move |&c| !is_ignored(c)).flat_map(char::to_lowercase)
}

/// At most `limit` characters of someone's text, with everything escaped that a terminal would act on.
pub fn preview(text: &str, limit: usize) -> String {
    let start = head(text, limit);

    let mut shown = String::new();
    for character in start.chars() {
        if character.is_control() || changes_direction(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }

    if start.len() < text.len() {
        shown.push('…');
    }
    shown
}

/// Whether it is one of Unicode's bidirectional embeddings, overrides and isolates, which reorder the text around them.
fn changes_direction(character: char) -> bool {
    matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Joins names with commas.
pub fn list<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    let names: Vec<String> = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
    names.join(", ")
}

/// A sentence for the end of an error, which offers the known name that is nearest to a mistyped one. It is empty if
/// `name` is known, or if over a third of it would have to change and it is not the start of a known name.
pub fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let typed = head(name, MAX_COMPARED_CHARS).to_lowercase();
    let compare = |candidate: &'a str| {
        // A name without an owner is compared with the others without theirs.
        let start = candidate.find('/').filter(|_| !typed.contains('/')).map_or(0, |slash| slash + 1);
        let compared = candidate[start..].to_lowercase();

        let edits = strsim::osa_distance(&typed, &compared);
        let is_cut_short = typed.len() >= MIN_START_BYTES && compared.starts_with(&typed);
        (3 * edits <= compared.chars().count() || is_cut_short).then_some((edits, candidate))
    };

    match known.into_iter().filter_map(compare).min_by_key(|&(edits, candidate)| (edits, candidate != name)) {
        Some((_, nearest)) if nearest != name => format!(". Did you mean {nearest}?"),
        _ => String::new(),
    }
}

/// A size in GiB, or in MiB if it is small.
pub fn gib(bytes: usize) -> String {
    if bytes < GIB { format!("{} MiB", bytes.div_ceil(MIB)) } else { format!("{:.1} GiB", bytes as f64 / GIB as f64) }
}

/// At most `count` characters from the start.
pub fn head(text: &str, count: usize) -> &str {
    let end = text.char_indices().nth(count).map_or(text.len(), |(offset, _)| offset);
    &text[..end]
}

/// At most `count` characters from the end.
pub fn tail(text: &str, count: usize) -> &str {
    let start = text.char_indices().rev().take(count).last().map_or(text.len(), |(offset, _)| offset);
    &text[start..]
}

/// Converts between the bytes and the characters of one text. It walks from where it last was, so ranges that come in
/// order take linear time together.
pub struct Cursor<'a> {
    text: &'a str,
    byte: usize,
    character: usize,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, byte: 0, character: 0 }
    }

    pub fn characters(&mut self, bytes: Range<usize>) -> Range<usize> {
        self.move_to_byte(bytes.start)..self.move_to_byte(bytes.end)
    }

    /// A character past the end stands for the end.
    pub fn bytes(&mut self, characters: Range<usize>) -> Range<usize> {
        self.move_to_character(characters.start)..self.move_to_character(characters.end)
    }

    fn move_to_byte(&mut self, byte: usize) -> usize {
        if byte >= self.byte {
            self.character += self.text[self.byte..byte].chars().count();
        } else {
            self.character -= self.text[byte..self.byte].chars().count();
        }
        self.byte = byte;
        self.character
    }

    fn move_to_character(&mut self, character: usize) -> usize {
        let byte = match character.checked_sub(self.character) {
            Some(ahead) => self.byte + head(&self.text[self.byte..], ahead).len(),
            None => self.byte - tail(&self.text[..self.byte], self.character - character).len(),
        };
        self.move_to_byte(byte);
        byte
    }
}

/// Puts ranges in order, and makes one of those that overlap. That one keeps the label of the first, or of the longest
/// among those that start together.
pub fn merge_ranges<T>(mut ranges: Vec<(Range<usize>, T)>) -> Vec<(Range<usize>, T)> {
    ranges.sort_by_key(|(range, _)| (range.start, Reverse(range.end)));
    ranges.dedup_by(|(later, _), (kept, _)| {
        let overlaps = later.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(later.end);
        }
        overlaps
    });
    ranges
}

/// The text with some ranges of bytes replaced. They are merged first.
pub fn replace_ranges(text: &str, replacements: Vec<(Range<usize>, String)>) -> String {
    let mut result = String::with_capacity(text.len());
    let mut copied = 0;
    for (bytes, replacement) in merge_ranges(replacements) {
        result.push_str(&text[copied..bytes.start]);
        result.push_str(&replacement);
        copied = bytes.end;
    }
    result + &text[copied..]
}
