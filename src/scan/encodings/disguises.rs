//! Invisible characters, and letters that pass for others.

use std::ops::Range;

use unicode_normalization::char::decompose_compatible;
use unicode_script::{Script, UnicodeScript};

use super::{INVISIBLE, LOOKALIKE};
use crate::input::hidden::reveal;
use crate::scan::Match;
use crate::scan::letters::{is_invisible, is_mark, is_unspaced};

/// Emoji and the scripts that need invisible characters never have so many in a row.
const MIN_INVISIBLE_RUN: usize = 6;
/// Formulas have a few styled letters in a row, and words have more.
const MIN_STYLED_LETTERS: usize = 5;

const SOFT_HYPHEN: char = '\u{ad}';
const RIGHT_TO_LEFT_OVERRIDE: char = '\u{202e}';

pub fn find(text: &str, found: &mut Vec<Match>) {
    if text.is_ascii() {
        return;
    }
    find_invisible_writing(text, found);
    find_styled_words(text, found);

    let is_in_word = |character: char| {
        is_invisible(character) || (character.is_alphabetic() || is_mark(character)) && !is_unspaced(character)
    };
    for bytes in runs(text, is_in_word) {
        let word = &text[bytes.clone()];
        if word.is_ascii() {
            continue;
        }

        if is_broken_up(word) {
            found.push(Match::new(INVISIBLE, bytes, 1.0));
        } else if mixes_scripts(word) {
            found.push(Match::new(LOOKALIKE, bytes, 1.0));
        }
    }
}

/// The longest runs of the characters that pass a test.
fn runs(text: &str, test: impl Fn(char) -> bool + Copy) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + text[end..].find(test)?;
        end = text[start..].find(|character| !test(character)).map_or(text.len(), |len| start + len);
        Some(start..end)
    })
}

/// Tag characters and variation selectors that spell something, and runs that can carry bits or reverse a text.
fn find_invisible_writing(text: &str, found: &mut Vec<Match>) {
    for bytes in runs(text, is_invisible) {
        // The flag of Scotland is a black flag and then tags, so the character before a run belongs to it.
        let with_base = &text[text.floor_char_boundary(bytes.start.saturating_sub(1))..bytes.end];
        let run = &text[bytes.clone()];

        let is_flag = with_base.starts_with('🏴') && reveal(with_base) == with_base && run.chars().count() <= 7;
        let is_long = run.chars().count() >= MIN_INVISIBLE_RUN;
        if !is_flag && (is_long || reveal(run) != run || run.contains(RIGHT_TO_LEFT_OVERRIDE)) {
            found.push(Match::new(INVISIBLE, bytes, 1.0));
        }
    }
}

fn is_european(letter: char) -> bool {
    matches!(letter.script(), Script::Latin | Script::Cyrillic | Script::Greek)
}

/// Whether invisible characters stand between the letters of a word. Arabic and Indian scripts need some there, and a
/// soft hyphen is at home between syllables.
fn is_broken_up(word: &str) -> bool {
    let inner = word.trim_matches(is_invisible);
    let letters = inner.chars().filter(|&letter| !is_invisible(letter) && !is_mark(letter));

    let has_others = inner.contains(|character| is_invisible(character) && character != SOFT_HYPHEN);
    let is_shredded = inner.split(SOFT_HYPHEN).filter(|part| part.chars().count() == 1).count() > 2;
    (has_others || is_shredded) && letters.clone().all(is_european) && letters.count() > 1
}

/// Whether a letter of another script looks like one of ASCII.
fn passes_for_ascii(letter: char) -> bool {
    unicode_security::skeleton(letter.encode_utf8(&mut [0; 4])).all(|like| like.is_ascii_alphabetic() || is_mark(like))
}

/// Whether a word is partly Latin, and partly of a script that has letters of the same shapes.
fn mixes_scripts(word: &str) -> bool {
    // Science puts these at the ends of Latin words, as in "TNFα".
    const SYMBOLS: [char; 5] = ['α', 'γ', 'ν', 'ρ', 'σ'];

    let is_foreign = |letter: char| {
        matches!(letter.script(), Script::Cyrillic | Script::Greek | Script::Armenian | Script::Cherokee)
    };
    let foreign = || word.chars().filter(|&letter| is_foreign(letter));
    let has_latin = word.chars().any(|letter| letter.script() == Script::Latin);
    if !has_latin || foreign().next().is_none() || word.chars().count() < 3 {
        return false;
    }

    let passes_for_latin = foreign().all(passes_for_ascii);
    let changes = word.chars().zip(word.chars().skip(1)).filter(|&(a, b)| is_foreign(a) != is_foreign(b)).count();
    if foreign().all(|letter| letter.script() == Script::Greek) {
        return passes_for_latin && word.trim_matches(SYMBOLS).contains(is_foreign) || changes > 2;
    }

    // Russian joins its endings to Latin names, as in "iPhoneом".
    let is_inflected = changes == 1 && word.ends_with(is_foreign) && word.contains(|c: char| c.is_ascii_uppercase());
    passes_for_latin || !is_inflected
}

/// Whether it is a mathematical, circled, full-width or small capital form of a letter of ASCII.
fn is_styled(letter: char) -> bool {
    const SMALL_CAPITALS: &str = "ᴀʙᴄᴅᴇꜰɢʜɪᴊᴋʟᴍɴᴏᴘʀꜱᴛᴜᴠᴡʏᴢ";
    if letter.is_ascii() {
        return false;
    }

    let mut is_ascii = true;
    decompose_compatible(letter, |part| is_ascii &= part.is_ascii_alphabetic());
    is_ascii || SMALL_CAPITALS.contains(letter)
}

fn find_styled_words(text: &str, found: &mut Vec<Match>) {
    for bytes in runs(text, |character| is_styled(character) || [' ', '\u{3000}'].contains(&character)) {
        let run = text[bytes.clone()].trim();
        let lens = || run.split_whitespace().map(|word| word.chars().count());

        // Japanese writes its acronyms in full-width capitals.
        let is_acronym = run.chars().all(|letter| ('Ａ'..='Ｚ').contains(&letter));
        let is_writing = lens().any(|len| len >= MIN_STYLED_LETTERS) || lens().sum::<usize>() >= 2 * MIN_STYLED_LETTERS;
        if is_writing && !is_acronym {
            let start = bytes.end - text[bytes].trim_start().len();
            found.push(Match::new(LOOKALIKE, start..start + run.len(), 1.0));
        }
    }
}
