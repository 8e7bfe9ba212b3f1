//! E-mail addresses, in any script that has spaces between its words.

use std::sync::LazyLock;

use regex_automata::meta::Regex;
use unicode_script::{Script, UnicodeScript};

use super::{CHECKED, EMAIL_ADDRESS, IN_CONTEXT};
use crate::scan::letters::{is_mark, is_unspaced, is_word_character};
use crate::scan::{Match, compile, follows_backslash};

/// The longest name of a host. No more than this is read on either side of an `@`.
pub const MAX_HOST_BYTES: usize = 253;

/// An address as people write it to keep it from robots, such as `jo [at] example [dot] org`.
static DISGUISED: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"(?i)[\w.+-]+ ?[\[({]at[\])}] ?[\w-]+(?:(?:\.| ?[\[({]dot[\])}] ?)[\w-]+)*"]));

/// Chinese, Japanese and Korean text runs right up to an address.
fn is_letter(character: char) -> bool {
    if character.is_ascii() {
        return is_word_character(character);
    }
    (character.is_alphabetic() || is_mark(character)) && !is_unspaced(character) && character.script() != Script::Hangul
}

pub fn find(text: &str, found: &mut Vec<Match>) {
    for at in memchr::memchr_iter(b'@', text.as_bytes()) {
        let start = local_start(text, at);
        if start < at
            && let Some(len) = host_len(&text[at + 1..])
        {
            found.push(Match::new(EMAIL_ADDRESS, start..at + 1 + len, CHECKED));
        }
    }

    for address in DISGUISED.find_iter(text) {
        let last_label = text[address.range()].rsplit(|character: char| !character.is_alphabetic()).next();
        if last_label.is_some_and(is_top_level_domain) {
            found.push(Match::new(EMAIL_ADDRESS, address.range(), IN_CONTEXT));
        }
    }
}

/// Where the part before an `@` starts. It is read no further than the `@` before, so each byte is read once.
fn local_start(text: &str, at: usize) -> usize {
    let before = text[..at].trim_end_matches(|character| is_letter(character) || ".+-%'".contains(character));
    let local = &text[before.len()..at];

    let after_ellipsis = local.rsplit("..").next().unwrap_or(local);
    let start = at - after_ellipsis.trim_start_matches(['.', '+', '-', '%', '\'']).len();
    if follows_backslash(text, start) { start + 1 } else { start }
}

/// The length of the host name that a text starts with. A sentence may follow its last label without a space.
fn host_len(text: &str) -> Option<usize> {
    let text = &text[..text.floor_char_boundary(MAX_HOST_BYTES)];
    let rest = text.trim_start_matches(|character| is_letter(character) || ".-".contains(character));
    let candidate = &text[..text.len() - rest.len()];

    let mut host = candidate.split("..").next()?;
    loop {
        let (before, last_label) = host.rsplit_once('.')?;
        let without_word = last_label.split(|next: char| "-_".contains(next) || next.is_uppercase()).next()?;
        let suffix = [last_label, without_word].into_iter().find(|suffix| is_top_level_domain(suffix));
        if let Some(suffix) = suffix.filter(|_| !before.is_empty()) {
            return Some(before.len() + 1 + suffix.len());
        }
        host = before;
    }
}

/// Tor's `onion` counts too, although it is not in the root zone.
pub fn is_top_level_domain(label: &str) -> bool {
    let label = label.to_lowercase();
    if label.is_ascii() {
        return tld::exist(&label) || label == "onion";
    }
    idna::punycode::encode_str(&label).is_some_and(|encoded| tld::exist(&format!("xn--{encoded}")))
}
