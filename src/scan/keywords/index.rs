//! Finds any of many phrases in a folded text.
//!
//! The automaton of 10,000 phrases is far larger than a core's cache, and a walk through it for each byte of the text
//! waits on memory. So it is entered only where a word starts, and only if a small filter knows the bytes there.

use std::ops::Range;

use aho_corasick::automaton::OverlappingState;
use aho_corasick::{AhoCorasick, AhoCorasickKind, Anchored, Input, StartKind};
use anyhow::Result;

use crate::scan::blocks::{BLOCK, bits, places};

/// The filter knows a phrase by so many of its first bytes, and then by each further [`STEP`] that it has whole.
const FIRST_KEY: usize = 8;
const STEP: usize = 4;
/// A phrase that is too short for that is known by the most of these that it has.
const SHORT_KEYS: [usize; 5] = [6, 4, 3, 2, 1];

/// The filter has 2 to this power slots. It takes 128 KiB.
const FILTER_BITS: u32 = 19;
/// A slot's two bits say that some phrase goes on after its key, and that some phrase has no further key.
const GOES_ON: u8 = 1;
const ENDS: u8 = 2;

pub struct Index {
    automaton: AhoCorasick,
    filter: Filter,
    /// For each length of short key that is in use, the bits of eight bytes that belong to it.
    short_masks: Vec<u64>,
}

/// It may take a key for another, and never misses one.
struct Filter(Box<[u8; 1 << (FILTER_BITS - 2)]>);

impl Filter {
    /// The byte of a hash's slot, and the slot's first bit in it.
    fn slot(hash: u64) -> (usize, u64) {
        let slot = hash >> (u64::BITS - FILTER_BITS);
        (slot as usize / 4, slot % 4 * 2)
    }

    fn set(&mut self, hash: u64, flag: u8) {
        let (byte, shift) = Self::slot(hash);
        self.0[byte] |= flag << shift;
    }

    fn get(&self, hash: u64) -> u8 {
        let (byte, shift) = Self::slot(hash);
        self.0[byte] >> shift & (GOES_ON | ENDS)
    }
}

/// Fibonacci hashing, whose high bits are the good ones.
fn hash(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The hashes of the first key of some bytes, and of each longer one.
fn long_keys(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let first = hash(first_eight(bytes));
    let (steps, _) = bytes.get(FIRST_KEY..).unwrap_or_default().as_chunks::<STEP>();
    let later = steps.iter().scan(first, |key, step| {
        *key = hash(key.rotate_left(32) ^ u64::from(u32::from_le_bytes(*step)));
        Some(*key)
    });
    std::iter::once(first).chain(later)
}

fn first_eight(bytes: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|index| bytes.get(index).copied().unwrap_or(0));
    u64::from_le_bytes(bytes.first_chunk().copied().unwrap_or_else(padded))
}

impl Index {
    /// No phrase may be empty.
    pub fn new(phrases: &[String]) -> Result<Self> {
        let mut builder = AhoCorasick::builder();
        builder.kind(Some(AhoCorasickKind::ContiguousNFA)).start_kind(StartKind::Anchored).prefilter(false);

        let mut filter = Filter(vec![0; 1 << (FILTER_BITS - 2)].try_into().expect("this is its size"));
        let mut short_masks = Vec::new();
        for phrase in phrases.iter().map(String::as_bytes) {
            if phrase.len() >= FIRST_KEY {
                let mut keys = long_keys(phrase).peekable();
                while let Some(key) = keys.next() {
                    filter.set(key, if keys.peek().is_some() { GOES_ON } else { ENDS });
                }
                continue;
            }

            let key_len = SHORT_KEYS.into_iter().find(|&len| len <= phrase.len()).expect("a phrase has a byte");
            let mask = u64::MAX >> (64 - 8 * key_len);
            filter.set(hash(first_eight(phrase) & mask), ENDS);
            short_masks.push(mask);
        }

        short_masks.sort_unstable();
        short_masks.dedup();
        Ok(Self { automaton: builder.build(phrases)?, filter, short_masks })
    }

    /// Calls `found` with the index and the bytes of each phrase that starts anywhere, or with `skips_word_middles`
    /// anywhere but between two of ASCII's letters and digits.
    pub fn find(&self, text: &str, skips_word_middles: bool, mut found: impl FnMut(usize, Range<usize>)) {
        let mut ends_in_word = false;
        for (block, offset) in text.as_bytes().chunks(BLOCK).zip((0..).step_by(BLOCK)) {
            let in_word = bits(block, |byte| skips_word_middles & (byte.is_ascii_lowercase() | byte.is_ascii_digit()));
            let follows_word = in_word << 1 | u64::from(ends_in_word);
            ends_in_word = in_word >> (BLOCK - 1) == 1;

            let is_first_byte = |byte: u8| (byte != b' ') & (byte & 0xc0 != 0x80);
            let starts = bits(block, is_first_byte) & !(in_word & follows_word);

            // All first keys are looked up before any is acted on, so that the waits for the filter overlap.
            let rest = |place: usize| &text.as_bytes()[offset + place..];
            let mut short = 0;
            let mut long = 0;
            for place in places(starts) {
                let eight = first_eight(rest(place));
                short |= u64::from(self.has_short_key(eight)) << place;
                long |= u64::from(self.filter.get(hash(eight)) != 0) << place;
            }

            for place in places(short | long) {
                if short >> place & 1 == 1 || self.has_last_key(rest(place)) {
                    self.find_at(text, offset + place, &mut found);
                }
            }
        }
    }

    fn has_short_key(&self, eight: u64) -> bool {
        self.short_masks.iter().fold(0, |flags, mask| flags | self.filter.get(hash(eight & mask))) & ENDS != 0
    }

    fn has_last_key(&self, bytes: &[u8]) -> bool {
        let last_flags = long_keys(bytes).map(|key| self.filter.get(key)).find(|&flags| flags != GOES_ON);
        last_flags.is_some_and(|flags| flags & ENDS != 0)
    }

    fn find_at(&self, text: &str, start: usize, found: &mut impl FnMut(usize, Range<usize>)) {
        let mut state = OverlappingState::start();
        loop {
            self.automaton.find_overlapping(Input::new(text).range(start..).anchored(Anchored::Yes), &mut state);
            let Some(hit) = state.get_match() else { return };

            // The automaton also reports the phrases that are an end of the one that it has read.
            if hit.start() == start {
                found(hit.pattern().as_usize(), hit.range());
            }
        }
    }
}
