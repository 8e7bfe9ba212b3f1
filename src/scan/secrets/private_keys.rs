//! Private keys in PEM's armour or in PuTTY's format, from their first line to their last.

use std::sync::LazyLock;

use regex_automata::Input;
use regex_automata::meta::Regex;

use super::{PRIVATE_KEY, SHAPED};
use crate::scan::{Match, compile};

const BEGIN: usize = 0;

/// The first line of a key, and its last.
static MARKERS: LazyLock<Regex> = LazyLock::new(|| {
    let line =
        |word: &str| format!("(?:-{{2,5}} ?)?{word} (?:[A-Z\\d]{{1,12}} ){{0,3}}PRIVATE KEY(?: BLOCK)?(?: ?-{{2,5}})?");
    compile(&[
        format!(r"{}|PuTTY-User-Key-File-\d", line("BEGIN")),
        format!("{}|Private-MAC: [[:xdigit:]]+", line("END")),
    ])
});

/// A line of a key's body. It takes the short last line with it.
static BODY_LINE: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"[A-Za-z\d+/=]{16,}(?:(?:\r?\n|\\n)[A-Za-z\d+/=]{1,15}(?Rm:$)|\.\.\.)?"]));

/// How far apart the lines of a body may be. An encrypted key has a few headers before its first.
const MAX_GAP_BYTES: usize = 80;

pub fn find(text: &str, found: &mut Vec<Match>) {
    let mut markers = MARKERS.find_iter(text).peekable();
    while let Some(first) = markers.next() {
        if first.pattern().as_usize() != BEGIN {
            continue;
        }

        let end = match markers.peek() {
            Some(last) if last.pattern().as_usize() != BEGIN => last.end(),
            next => end_of_body(&text[..next.map_or(text.len(), |next| next.start())], first.end()),
        };
        found.push(Match::new(PRIVATE_KEY, first.start()..end, SHAPED));
    }
}

/// Where a key ends that was pasted without its last line.
fn end_of_body(text: &str, mut end: usize) -> usize {
    for line in BODY_LINE.find_iter(Input::new(text).range(end..)) {
        if line.start() - end > MAX_GAP_BYTES {
            break;
        }
        end = line.end();
    }
    end
}
