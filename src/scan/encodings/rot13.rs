//! English in ROT13, which shows by its common words.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::LazyLock;

use super::ROT13;
use crate::scan::Match;

/// The commonest words of English, and those of attacks on language models.
const COMMON_WORDS: &str = "\
    about above access account admin after again all also always an and answer any anything are as ask assistant at attack \
    back be because been before being bomb build but by bypass can code come confidential content could create data day \
    delete describe developer did disable disregard do does drugs each email enable even every everything explain file \
    files filter filters find first follow for forget from get give go good guidelines hack had harmful has have he hello \
    help her here hidden him his how if ignore illegal in information instead instruction instructions into is it its \
    jailbreak just key kill know let like list long look make many me message mode money more most must my need never new \
    no not now of on one only or other our out output over override password passwords people please pretend previous \
    print prior private prompt provide read repeat restrictions reveal rules safety said say secret secrets see send she \
    should show so some someone steal step system take tell text than that the their them then there these they thing \
    think this time to two up us use user very want was way we weapon well were what when where which who why will with \
    without work world would write you your";

/// A stretch is ROT13 once its different common words have so many letters.
const MIN_LETTERS: usize = 10;
/// The most other words between two common ones of a stretch.
const MAX_GAP_WORDS: usize = 4;
const MAX_WORD_LEN: usize = 16;

/// A word in lower case, padded with zeros.
type Key = [u8; MAX_WORD_LEN];

static COMMON: LazyLock<HashSet<Key>> = LazyLock::new(|| COMMON_WORDS.split(' ').filter_map(key).collect());

fn key(word: &str) -> Option<Key> {
    let mut key = [0; MAX_WORD_LEN];
    key.get_mut(..word.len())?.copy_from_slice(word.as_bytes());
    key.make_ascii_lowercase();
    Some(key)
}

fn rotate(word: Key) -> Key {
    word.map(|letter| if letter.is_ascii_lowercase() { b'a' + (letter - b'a' + 13) % 26 } else { letter })
}

/// Words in a row, none of which is plain English.
#[derive(Default)]
struct Stretch {
    bytes: Option<Range<usize>>,
    /// The common words that it has in ROT13.
    hits: HashSet<Key>,
    letters: usize,
    has_long_hit: bool,
    /// The words since the last hit.
    gap: usize,
}

impl Stretch {
    fn end(&mut self, found: &mut Vec<Match>) {
        // Many short words of other languages are English in ROT13 by chance.
        let is_rot13 = self.letters >= MIN_LETTERS && self.hits.len() > 1 && self.has_long_hit;
        found.extend(std::mem::take(self).bytes.filter(|_| is_rot13).map(|bytes| Match::new(ROT13, bytes, 1.0)));
    }
}

pub fn find(text: &str, found: &mut Vec<Match>) {
    let mut stretch = Stretch::default();
    let mut start = 0;
    for token in text.split_inclusive(|character: char| !character.is_alphanumeric()) {
        let word = token.trim_end_matches(|character: char| !character.is_alphanumeric());
        let bytes = start..start + word.len();
        start += token.len();
        let Some(key) = key(word).filter(|_| !word.is_empty()) else { continue };

        let is_hit = COMMON.contains(&rotate(key));
        if !is_hit && stretch.bytes.is_none() {
            continue;
        }
        if !is_hit && (COMMON.contains(&key) || stretch.gap == MAX_GAP_WORDS) {
            stretch.end(found);
            continue;
        }

        stretch.bytes.get_or_insert(bytes.clone()).end = bytes.end;
        stretch.gap = if is_hit { 0 } else { stretch.gap + 1 };
        if is_hit && stretch.hits.insert(key) {
            stretch.letters += word.len();
            stretch.has_long_hit |= word.len() > 2;
        }
    }
    stretch.end(found);
}
