//! The form in which phrases are compared: decomposed, in one case, with single spaces and nothing invisible.

use std::ops::Range;
use std::sync::LazyLock;

use memchr::memchr;
use memchr::memmem::Finder;
use unicode_normalization::char::{canonical_combining_class, decompose_compatible};

use crate::input::hidden;
use crate::scan::blocks::ascii_len;
use crate::scan::letters::{is_invisible, is_unspaced, plain_punctuation};

/// Unicode's bound on the marks of one letter. Any more stay in the order in which they were written.
const MAX_MARKS: usize = 30;
const DOT_ABOVE: char = '\u{307}';

static TWO_SPACES: LazyLock<Finder> = LazyLock::new(|| Finder::new("  "));

/// For each character of the basic plane, the letter that it folds to, if that is a single one and not a mark.
static SIMPLE: LazyLock<Vec<Option<char>>> = LazyLock::new(|| {
    let simple = |code: u32| {
        let character = char::from_u32(code).filter(|&character| !is_invisible(character))?;
        let mut parts = Vec::new();
        decompose(character, |part| parts.push(part));
        let [only] = parts[..] else { return None };
        (only != ' ' && canonical_combining_class(only) == 0).then_some(only)
    };
    (0..=0xffff).map(simple).collect()
});

/// Upper and then lower case makes one of `ß` and `ss`, and of the two sigmas.
fn decompose(character: char, mut emit: impl FnMut(char)) {
    const BLANK_BRAILLE: char = '\u{2800}';
    const ARABIC_STRETCH: char = '\u{640}';

    // A trade mark or the number of a footnote would otherwise become letters of the word before it.
    let is_annotation = matches!(character, '™' | '℠' | '¹' | '²' | '³' | '⁴'..='⁹');
    if character.is_whitespace() || character.is_control() || character == BLANK_BRAILLE || is_annotation {
        return emit(' ');
    }
    if character == ARABIC_STRETCH {
        return;
    }

    decompose_compatible(character, |part| {
        let cases = part.to_lowercase().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
        cases.for_each(|folded| emit(plain_punctuation(folded).unwrap_or(folded)));
    });
}

pub struct Folded<'a> {
    pub text: String,
    /// Where the source has an invisible character after a letter or a digit.
    pub invisibles: Vec<usize>,
    pub keeps_spaces: bool,
    source: &'a str,
    anchors: Vec<Anchor>,
}

/// A byte of the folded text, and the byte of the source that it comes from. From there on, both advance together.
#[derive(Clone, Copy, Default)]
struct Anchor {
    folded: usize,
    source: usize,
}

impl<'a> Folded<'a> {
    pub fn new(source: &'a str) -> Self {
        Self::build(source, true)
    }

    pub fn without_spaces(source: &'a str) -> Self {
        Self::build(source, false)
    }

    fn build(source: &'a str, keeps_spaces: bool) -> Self {
        let mut writer = Writer::new(source, keeps_spaces);
        let mut invisibles = Vec::new();
        while let Some(character) = source[writer.at..].chars().next() {
            if character.is_ascii() {
                let len = ascii_len(&source[writer.at..]);
                writer.push_ascii(&source[writer.at..][..len]);
                writer.at += len;
                continue;
            }

            if is_invisible(character) && writer.letter.is_alphanumeric() {
                invisibles.push(writer.at);
            }
            writer.push(character);
            writer.at += character.len_utf8();
        }

        let text = String::from_utf8(writer.bytes).expect("whole characters were written");
        Self { text, invisibles, keeps_spaces, source, anchors: writer.anchors }
    }

    /// The characters of the source that some of the folded text comes from.
    pub fn source_of(&self, bytes: Range<usize>) -> Range<usize> {
        let source_byte = |folded: usize| {
            let anchors = &self.anchors[..self.anchors.partition_point(|anchor| anchor.folded <= folded)];
            let anchor = anchors.last().copied().unwrap_or_default();
            anchor.source + folded - anchor.folded
        };

        let last = source_byte(self.text.floor_char_boundary(bytes.end - 1));
        self.source.floor_char_boundary(source_byte(bytes.start))..self.source.ceil_char_boundary(last + 1)
    }
}

struct Writer {
    bytes: Vec<u8>,
    anchors: Vec<Anchor>,
    /// The byte of the source that is being folded.
    at: usize,
    keeps_spaces: bool,
    /// The last character that is no space and no mark.
    letter: char,
    /// The marks at the end, in their canonical order.
    marks: Vec<char>,
}

impl Writer {
    fn new(source: &str, keeps_spaces: bool) -> Self {
        let bytes = Vec::with_capacity(source.len());
        Self { bytes, anchors: Vec::new(), at: 0, keeps_spaces, letter: ' ', marks: Vec::new() }
    }

    fn ends_in_space(&self) -> bool {
        self.bytes.last() == Some(&b' ')
    }

    /// Notes where a folded byte comes from, unless that follows from the last note.
    fn anchor(&mut self, folded: usize, source: usize) {
        let last = self.anchors.last().copied().unwrap_or_default();
        if last.source + folded != source + last.folded {
            self.anchors.push(Anchor { folded, source });
        }
    }

    /// Most text is ASCII with single spaces, so that is folded in vector registers, and any other spaces are then closed up.
    fn push_ascii(&mut self, text: &str) {
        let start = self.bytes.len();
        let fold = |byte: u8| if byte.is_ascii_graphic() { byte.to_ascii_lowercase() } else { b' ' };
        self.bytes.extend(text.bytes().map(fold));

        let mut written = start;
        let mut read = start;
        loop {
            let follows_space = !self.keeps_spaces || self.bytes[..written].last() == Some(&b' ');
            read += self.bytes[read..].iter().take_while(|&&byte| follows_space && byte == b' ').count();
            let rest = &self.bytes[read..];
            if rest.is_empty() {
                break;
            }

            let kept = if self.keeps_spaces { TWO_SPACES.find(rest).map(|at| at + 1) } else { memchr(b' ', rest) };
            let kept = kept.unwrap_or(rest.len());
            self.anchor(written, self.at + read - start);
            if read != written {
                self.bytes.copy_within(read..read + kept, written);
            }
            written += kept;
            read += kept;
        }
        self.bytes.truncate(written);

        if let Some(&last) = self.bytes[start..].trim_ascii_end().last() {
            self.letter = char::from(last);
        }
        if written > start {
            self.marks.clear();
        }
    }

    fn push(&mut self, character: char) {
        if let Some(Some(letter)) = SIMPLE.get(character as usize) {
            self.push_letter(*letter);
        } else if !is_invisible(character) {
            decompose(character, |part| self.push_part(part));
        } else if let Some(spelt) = hidden::spelt(character) {
            self.push(spelt);
        }
    }

    fn push_part(&mut self, part: char) {
        if part == ' ' {
            self.push_ascii(" ");
        } else if canonical_combining_class(part) == 0 {
            self.push_letter(part);
        } else if part != DOT_ABOVE || self.letter != 'i' {
            self.push_mark(part);
        }
    }

    fn push_letter(&mut self, letter: char) {
        // Between the letters of a script that needs no spaces, a space is only layout.
        if self.ends_in_space() && is_unspaced(letter) && is_unspaced(self.letter) {
            self.bytes.pop();
        }

        self.anchor(self.bytes.len(), self.at);
        self.bytes.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        self.letter = letter;
        self.marks.clear();
    }

    fn push_mark(&mut self, mark: char) {
        if self.marks.len() == MAX_MARKS {
            self.marks.clear();
        }

        let class = canonical_combining_class(mark);
        let place = self.marks.partition_point(|&earlier| canonical_combining_class(earlier) <= class);
        let moved: usize = self.marks[place..].iter().map(|later| later.len_utf8()).sum();
        self.marks.insert(place, mark);

        let at = self.bytes.len() - moved;
        self.bytes.splice(at..at, mark.encode_utf8(&mut [0; 4]).bytes());

        // Whichever mark is now the last, it ends where this one does in the source.
        let last_len = self.marks[self.marks.len() - 1].len_utf8();
        self.anchor(self.bytes.len() - last_len, self.at);
    }
}
