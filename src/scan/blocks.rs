//! Tests many bytes at a time, to pass quickly over the text in which nothing can be found.

use std::ops::Range;

/// The bytes of a block, one for each bit of a word.
pub const BLOCK: usize = 64;

/// A bit for each byte of a block that passes a test, the first in the lowest.
pub fn bits(block: &[u8], test: impl Fn(u8) -> bool) -> u64 {
    // The tests go into vector registers, and one multiplication gathers eight of their results.
    let mut passed = [0; BLOCK];
    passed.iter_mut().zip(block).for_each(|(passed, &byte)| *passed = u8::from(test(byte)));

    let gather = |eight: &[u8; 8]| u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    passed.as_chunks().0.iter().rev().fold(0, |bits, eight| bits << 8 | gather(eight))
}

/// The places of the bits that are set, from the lowest.
pub fn places(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lowest
    })
}

/// The length of the ASCII that a text starts with.
pub fn ascii_len(text: &str) -> usize {
    let (blocks, _) = text.as_bytes().as_chunks::<16>();
    let whole = 16 * blocks.iter().take_while(|block| block.is_ascii()).count();
    whole + text.as_bytes()[whole..].iter().take_while(|byte| byte.is_ascii()).count()
}

/// The runs without ASCII's white space that have `MIN_LEN` bytes or more.
pub fn long_words<const MIN_LEN: usize>(text: &str) -> impl Iterator<Item = Range<usize>> {
    let bytes = text.as_bytes();
    let is_inside = |byte: u8| byte > b' ';

    let mut at = 0;
    std::iter::from_fn(move || {
        while at + MIN_LEN <= bytes.len() {
            let inside = bits(&bytes[at..], is_inside);
            let starts = (1..MIN_LEN).fold(inside, |starts, ahead| starts & inside >> ahead);
            let Some(place) = places(starts).next() else {
                // The next block overlaps this one, since a run may lie in both.
                at += BLOCK - MIN_LEN + 1;
                continue;
            };

            let start = at + place;
            at = start + bytes[start..].iter().take_while(|&&byte| is_inside(byte)).count();
            return Some(start..at);
        }
        None
    })
}
