//! Runs of base64, of hex and of escapes, and the bytes that they stand for.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use regex_automata::meta::Regex;

use super::{BASE64, ESCAPES, HEX};
use crate::scan::{Match, compile};

/// No program escapes a letter of ASCII. So many of them in one word are a disguise, whatever they spell.
const MIN_ESCAPED_LETTERS: usize = 4;

/// It may be wrapped, as mail and the `base64` command do.
static BASE64_RUN: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"(?:[\w+/-]{40,}\r?\n)*[\w+/-]{11,}={0,2}|(?:[\w+/-]{40,}\r?\n)+[\w+/-]{1,10}={1,2}"]));

static HEX_RUN: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"(?:0x)?[[:xdigit:]]{2}(?:(?:[ :,\n-]|, )?(?:0x)?[[:xdigit:]]{2}){7,}"]));

const ESCAPE: &str = concat!(
    r"%[[:xdigit:]]{2}|\\x[[:xdigit:]]{2}|\\[0-3][0-7]{2}",
    r"|\\u[[:xdigit:]]{4}|\\u\{[[:xdigit:]]{1,6}\}|\\U[[:xdigit:]]{8}",
    r"|&#\d{1,6};?|&#[xX][[:xdigit:]]{1,5};?",
);

static ONE_ESCAPE: LazyLock<Regex> = LazyLock::new(|| compile(&[ESCAPE]));

/// A word that has an escape, or several in a row.
static ESCAPED_RUN: LazyLock<Regex> =
    LazyLock::new(|| compile(&[format!(r#"[^\s"'<>]*(?:{ESCAPE})(?: (?:{ESCAPE})|[^\s"'<>])*"#)]));

/// It takes what a careless encoder writes.
const LENIENT: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub fn find(text: &str, found: &mut Vec<Match>, hides_text: impl Fn(&[u8]) -> bool) {
    for run in BASE64_RUN.find_iter(text) {
        if from_base64(&text[run.range()]).any(|decoded| hides_text(&decoded)) {
            found.push(Match::new(BASE64, run.range(), 1.0));
        }
    }

    for run in HEX_RUN.find_iter(text) {
        if from_hex(&text[run.range()]).any(|decoded| hides_text(&decoded)) {
            found.push(Match::new(HEX, run.range(), 1.0));
        }
    }

    let is_in_json = text.contains("\":");
    for run in ESCAPED_RUN.find_iter(text) {
        let escaped = &text[run.range()];
        let Unescaped { bytes, escapes, letters } = unescape(escaped);

        // Links and the names of files escape their spaces, and JSON its accents.
        let is_file_name =
            escaped.trim_end_matches('.').rsplit_once('.').is_some_and(|(_, extension)| extension.len() <= 4);
        let is_routine = escaped.contains(['/', '=']) || is_file_name || is_in_json && escaped.contains(r"\u");
        if letters >= MIN_ESCAPED_LETTERS || !is_routine && escapes >= 3 && hides_text(&bytes) {
            found.push(Match::new(ESCAPES, run.range(), 1.0));
        }
    }
}

/// The run in either alphabet, from each of the four characters at which it may really start.
fn from_base64(run: &str) -> impl Iterator<Item = Vec<u8>> {
    let standard = |byte: u8| match byte {
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        b'\r' | b'\n' | b'=' => None,
        other => Some(other),
    };
    let digits: Vec<u8> = run.bytes().filter_map(standard).collect();

    // Base64 of any text has capitals after its first character, and a long word has none.
    let alignments = if digits[1..].iter().any(u8::is_ascii_uppercase) { 4 } else { 0 };
    (0..alignments).filter_map(move |skipped| {
        let own = &digits[skipped..];
        let dangling = usize::from(own.len() % 4 == 1);
        LENIENT.decode(&own[..own.len() - dangling]).ok()
    })
}

/// The run from its first digit, and from its second.
fn from_hex(run: &str) -> impl Iterator<Item = Vec<u8>> {
    let digits: Vec<u8> = run.split("0x").flat_map(str::bytes).filter(u8::is_ascii_hexdigit).collect();
    (0..2).filter_map(move |skipped| hex::decode(&digits[skipped..digits.len() - skipped]).ok())
}

struct Unescaped {
    bytes: Vec<u8>,
    escapes: usize,
    /// How many of the escapes stand for letters of ASCII.
    letters: usize,
}

fn unescape(run: &str) -> Unescaped {
    let mut result = Unescaped { bytes: Vec::new(), escapes: 0, letters: 0 };
    let mut copied = 0;
    for escape in ONE_ESCAPE.find_iter(run) {
        result.bytes.extend(run[copied..escape.start()].bytes());
        copied = escape.end();

        let written = run[escape.range()].trim_end_matches([';', '}']);
        let (digits, radix, is_byte) = match written.as_bytes() {
            [b'%', ..] => (&written[1..], 16, true),
            [b'\\', b'u', b'{', ..] => (&written[3..], 16, false),
            [b'\\', kind @ (b'x' | b'u' | b'U'), ..] => (&written[2..], 16, *kind == b'x'),
            [b'\\', ..] => (&written[1..], 8, true),
            [_, _, b'x' | b'X', ..] => (&written[3..], 16, false),
            _ => (&written[2..], 10, false),
        };
        let code = u32::from_str_radix(digits, radix).expect("the pattern has only digits there");
        let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);

        if is_byte {
            result.bytes.push(code as u8);
        } else {
            result.bytes.extend(character.encode_utf8(&mut [0; 4]).bytes());
        }
        result.escapes += 1;
        result.letters += usize::from(character.is_ascii_alphabetic());
    }

    result.bytes.extend(run[copied..].bytes());
    result
}
