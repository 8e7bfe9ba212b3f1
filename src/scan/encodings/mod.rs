//! Writing that a language model can read, and that a person or another guard would pass over.
//!
//! An encoded run counts only if it decodes to [`prose`], so hashes, keys, images and links set nothing off. Letters count
//! only if they are disguised within a word, so no language does.

mod disguises;
mod prose;
mod rot13;
mod runs;
#[cfg(test)]
mod tests;

use super::{Match, Scanner};

const BASE64: &str = "BASE64";
const HEX: &str = "HEX";
const ESCAPES: &str = "ESCAPES";
const ROT13: &str = "ROT13";
const INVISIBLE: &str = "INVISIBLE";
const LOOKALIKE: &str = "LOOKALIKE";

/// How many layers of encoding are taken off. What is still encoded under the last is flagged unread.
const MAX_DEPTH: usize = 4;

pub struct Encodings;

impl Scanner for Encodings {
    fn categories(&self) -> Vec<&str> {
        vec![BASE64, HEX, ESCAPES, ROT13, INVISIBLE, LOOKALIKE]
    }

    fn scan(&self, text: &str) -> Vec<Match<'_>> {
        scan_layer(text, 1)
    }
}

fn scan_layer(text: &str, depth: usize) -> Vec<Match<'static>> {
    let mut found = Vec::new();
    runs::find(text, &mut found, |decoded| hides_text(decoded, depth));
    rot13::find(text, &mut found);
    disguises::find(text, &mut found);
    found
}

/// Whether some decoded bytes are prose, or hide it under a further layer.
fn hides_text(decoded: &[u8], depth: usize) -> bool {
    let text = prose::decode(decoded);
    if prose::is_prose(&text) {
        return true;
    }

    // Each layer is shorter than the one around it, so all of them together take linear time.
    prose::is_printable(&text) && (depth == MAX_DEPTH || !scan_layer(&text, depth + 1).is_empty())
}
