//! Private keys in PEM's armour or in PuTTY's format, from their first line to their last.

use std::sync::LazyLock;

use regex_automata::meta::Regex;
use regex_automata::{Anchored, Input};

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

/// A header such as `Proc-Type: 4,ENCRYPTED` or `Comment: …`, of which some keys have several before their body.
const HEADER: &str = r"[A-Z][A-Za-z-]+: [^\n\\]*";

static HEADERS: LazyLock<Regex> = LazyLock::new(|| compile(&[format!(r"(?:(?:\s|\\[rn])+{HEADER})*")]));

/// A line of a key's body. It takes the short last line with it.
static BODY_LINE: LazyLock<Regex> = LazyLock::new(|| {
    const DIGIT: &str = r"[A-Za-z\d+/=]";
    let last_line = format!(r"(?:\s|\\n)+{DIGIT}{{1,15}}=|(?:\r?\n|\\n)[ \t]*{DIGIT}{{1,15}}(?Rm:$)");
    compile(&[format!(r"{DIGIT}{{16,}}(?:{last_line}|\.\.\.)?")])
});

/// How far apart the lines of a body may be, with the quotes and the indentation of code between them.
const MAX_GAP_BYTES: usize = 40;

/// Whether a line that follows the start of a key can be a part of that key.
pub fn is_line_of_private_key(line: &str) -> bool {
    static LINE: LazyLock<Regex> =
        LazyLock::new(|| compile(&[format!(r#"^\W*(?:{HEADER}|[A-Za-z\d+/=]+(?:\\n)?\W*)$"#)]));
    LINE.is_match(line) || MARKERS.find(line).is_some_and(|marker| marker.pattern().as_usize() != BEGIN)
}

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
fn end_of_body(text: &str, start: usize) -> usize {
    let headers = HEADERS.find(Input::new(text).range(start..).anchored(Anchored::Yes));
    let mut end = headers.map_or(start, |headers| headers.end());

    for line in BODY_LINE.find_iter(Input::new(text).range(end..)) {
        if line.start() - end > MAX_GAP_BYTES {
            break;
        }
        end = line.end();
    }
    end
}
