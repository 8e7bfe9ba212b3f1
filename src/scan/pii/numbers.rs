//! Rows of digit groups, and the cards and social security numbers in them. What is left goes to [`phones`].
//!
//! People write one number in several groups, and several numbers in a row. So a row such as `4111 1111 1111 1111 12/29`
//! is cut into its groups, and each kind of number is looked for in runs of those.

use std::ops::Range;

use super::context::words_before;
use super::{
    CHECKED, CREDIT_CARD, IN_CONTEXT, SHAPED, US_ITIN, US_SSN, digits, goes_on_after, goes_on_before, phones,
    stands_alone,
};
use crate::scan::Match;

/// What may stand between two groups of one number, besides a little white space.
const GAPS: [&str; 12] = ["-", ".", "/", " - ", "- ", " / ", ")", ") ", ")-", "(", " (", "-("];
const MAX_BLANK_GAP: usize = 4;
/// The shortest number of any kind, which is a local phone number.
const MIN_DIGITS: usize = 7;
const MAX_CARD_DIGITS: usize = 19;

/// A run of digits.
pub struct Group<'a> {
    pub digits: &'a str,
    pub start: usize,
    /// What stands between it and the group before. It is empty for the first of a row.
    pub gap: &'a str,
}

impl Group<'_> {
    pub fn len(&self) -> usize {
        self.digits.len()
    }
}

/// The bytes from the first digit of some groups to the last.
pub fn span(groups: &[Group]) -> Range<usize> {
    let last = &groups[groups.len() - 1];
    groups[0].start..last.start + last.len()
}

pub fn digit_count(groups: &[Group]) -> usize {
    groups.iter().map(Group::len).sum()
}

/// The runs that start a row and have at most so many digits, the longest first.
pub fn leading_runs<'a, 'b>(row: &'a [Group<'b>], max_digits: usize) -> impl Iterator<Item = &'a [Group<'b>]> {
    let mut total = 0;
    let fitting = row.iter().take_while(|group| {
        total += group.len();
        total <= max_digits
    });
    (1..=fitting.count()).rev().map(move |count| &row[..count])
}

/// `unclaimed` is the text with what has been found so far blanked out.
pub fn find(text: &str, unclaimed: &[u8], found: &mut Vec<Match>) {
    let mut row: Vec<Group> = Vec::new();
    let mut end = 0;
    while let Some(distance) = unclaimed[end..].iter().position(u8::is_ascii_digit) {
        let start = end + distance;
        let mut gap = &text[end..start];
        let is_blank = gap.len() <= MAX_BLANK_GAP && gap.trim_ascii().is_empty();
        if row.is_empty() || !is_blank && !GAPS.contains(&gap) {
            read_row(text, &row, found);
            row.clear();
            gap = "";
        }

        end = start + unclaimed[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        row.push(Group { digits: &text[start..end], start, gap });
    }
    read_row(text, &row, found);
}

fn read_row(text: &str, row: &[Group], found: &mut Vec<Match>) {
    if digit_count(row) < MIN_DIGITS {
        return;
    }

    // A card's digits may pass for a long phone number, and the reverse. Only a phone number has a plus.
    let mut at = usize::from(row.first().is_some_and(|first| text[..first.start].ends_with('+')));
    let mut unread = 0;
    while at < row.len() {
        let run = if let Some(card) = card_at(text, &row[at..]) {
            found.push(Match::new(CREDIT_CARD, span(card), CHECKED));
            card
        } else if let Some(run) = ssn_shape_at(text, &row[at..]) {
            found.extend(ssn_or_itin(text, span(run)));
            run
        } else {
            at += 1;
            continue;
        };

        phones::find(text, &row[unread..at], found);
        at += run.len();
        unread = at;
    }
    phones::find(text, &row[unread..], found);
}

fn card_at<'a, 'b>(text: &str, row: &'a [Group<'b>]) -> Option<&'a [Group<'b>]> {
    leading_runs(row, MAX_CARD_DIGITS).find(|run| {
        let number = &text[span(run)];
        is_grouped_like_card(run, row.len()) && has_issuer(number) && passes_luhn(number) && is_set_apart(text, run)
    })
}

/// After a dot it is a fraction, and after a dash or a letter a part of a serial number. An expiry date may follow either.
fn is_set_apart(text: &str, run: &[Group]) -> bool {
    let Range { start, end } = span(run);
    let word_before = &text[text.ceil_char_boundary(start.saturating_sub(4))..start];

    let starts_apart = word_before.eq_ignore_ascii_case("card") || !goes_on_before(text, start, b".-");
    let joiners: &[u8] = if matches!(digit_count(run), 15 | 16) { b"" } else { b".-" };
    starts_apart && !goes_on_after(text, end, joiners)
}

/// Cards come whole, in blocks that start with one of four or more digits, or dictated in singles or pairs.
fn is_grouped_like_card(run: &[Group], row_len: usize) -> bool {
    let (last, others) = run.split_last().expect("a run has a group");
    let is_in_blocks = run[0].len() >= 4 && others.iter().all(|group| (4..=8).contains(&group.len()));
    let is_dictated =
        run.len() == row_len && run[0].gap.is_empty() && run.iter().all(|group| group.len() == last.len());

    let has_brackets = run[1..].iter().any(|group| group.gap.contains(['(', ')']));
    digit_count(run) >= 12 && (is_in_blocks || is_dictated) && !has_brackets
}

/// Whether some network issues numbers of this length that start so.
fn has_issuer(number: &str) -> bool {
    let prefix = digits(number).take(4).fold(0, |prefix, digit| 10 * prefix + digit);
    match (digits(number).count(), prefix) {
        // These are Maestro's.
        (12, 604 | 5018 | 5020 | 5038 | 5600..=5899 | 6304 | 6390 | 6759..=6763) => true,
        (12, _) => false,
        // These are the airlines' and JCB's. A time in milliseconds or microseconds starts with a 1 as well.
        (15, 1000..=1999 | 2131) => true,
        (16, 2200..=2720 | 8100..=8171) => true,
        (_, prefix) => (3000..=6999).contains(&prefix),
    }
}

fn passes_luhn(number: &str) -> bool {
    let value = |(place, digit): (usize, u32)| if place % 2 == 1 { digit * 2 / 10 + digit * 2 % 10 } else { digit };
    digits(number).rev().enumerate().map(value).sum::<u32>() % 10 == 0
}

/// Three groups of 3, 2 and 4 digits, with one kind of gap that does not go on beside them.
fn ssn_shape_at<'a, 'b>(text: &str, row: &'a [Group<'b>]) -> Option<&'a [Group<'b>]> {
    let run @ [area, group, serial] = row.get(..3)? else { return None };
    let has_shape = (area.len(), group.len(), serial.len()) == (3, 2, 4) && group.gap == serial.gap;

    let is_whole = || stands_alone(text, &span(run), group.gap.as_bytes());
    (has_shape && [" ", "-", ".", " - "].contains(&group.gap) && is_whole()).then_some(run)
}

fn ssn_or_itin(text: &str, bytes: Range<usize>) -> Option<Match<'static>> {
    const WORDS: [&str; 6] = ["ssn", "social", "security", "itin", "tax", "taxpayer"];

    let number = &text[bytes.clone()];
    let entity = if is_itin(number) { US_ITIN } else { is_ssn(number).then_some(US_SSN)? };
    let is_named = words_before(text, bytes.start).any(|word| WORDS.contains(&word.as_str()));
    Some(Match::new(entity, bytes, if is_named { IN_CONTEXT } else { SHAPED }))
}

/// The area, the group and the serial of nine digits.
fn ssn_parts(number: &str) -> (u32, u32, u32) {
    let value = digits(number).fold(0, |value, digit| 10 * value + digit);
    (value / 1_000_000, value / 10_000 % 100, value % 10_000)
}

pub fn is_ssn(number: &str) -> bool {
    let is_one_digit = digits(number).all(|digit| Some(digit) == digits(number).next());
    !is_one_digit && !matches!(ssn_parts(number), (0 | 666, _, _) | (_, 0, _) | (_, _, 0) | (123, 45, 6789))
}

pub fn is_itin(number: &str) -> bool {
    matches!(ssn_parts(number), (900.., 50..=65 | 70..=88 | 90..=92 | 94..=99, _))
}
