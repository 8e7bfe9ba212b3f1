//! Phone numbers. One counts by its shape, by a word beside it, or by fitting a country's numbering plan.
//!
//! A number need not be in service. People mistype theirs, and the rest of it is personal all the same.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{LazyLock, OnceLock};

use phonenumber::metadata::DATABASE;
use regex_automata::meta::Regex;
use regex_automata::{Anchored, Input};

use super::context::{word_after, words_before};
use super::numbers::{Group, digit_count, leading_runs, span};
use super::{IN_CONTEXT, PHONE_NUMBER, SHAPED, stands_alone};
use crate::scan::{Match, compile};

const MIN_DIGITS: usize = 7;
/// E.164's fifteen, after an exit code.
const MAX_DIGITS: usize = 17;

const NORTH_AMERICA: u16 = 1;
const INDIA: u16 = 91;
/// The countries whose numbers are known without their code: the UK, Germany, France, Israel, India and Brazil.
const OTHER_COUNTRIES: [u16; 6] = [44, 49, 33, 972, INDIA, 55];

/// The words that announce a phone number, the starts of more such words, and what they are in scripts without spaces.
const PHONE_WORDS: &str = "tel tél ph cell mob fax ring dial text txt sms reach reached handy тел hotline landline helpline \
    whatsapp voicemail portable texted ruf";
const PHONE_STEMS: &str = "phone call mobil cellp contact telep telef télép teléf appel llam anruf rufn celul cellul móvil \
    телефон звон позвон هاتف";
const UNSPACED_PHONE_WORDS: &str = "电话 電話 手机 携帯 전화 โทร";
/// These say less, so the number beside them must come in groups.
const HINTS: &str = "number office home work desk message messages número numéro answering called t f m";
/// The words that announce another kind of number.
const OTHER_WORDS: &str = "order invoice id ref reference tracking ticket serial isbn sku account acct routing passport license \
    licence ssn nhs card transaction timestamp case part confirmation booking policy model total code \
    patent";

static EXTENSION: LazyLock<Regex> = LazyLock::new(|| compile(&[r"(?i),? ?(?:x|ext\.?|extension) ?\d{1,6}\b"]));

/// libphonenumber's patterns for each calling code. The crate would match them under one lock for the whole process.
static PLANS: LazyLock<HashMap<u16, OnceLock<Regex>>> =
    LazyLock::new(|| DATABASE.iter().map(|country| (country.country_code(), OnceLock::new())).collect());

fn compile_plan(code: u16) -> Regex {
    let mut patterns = Vec::new();
    for country in DATABASE.by_code(&code).unwrap_or_default() {
        let kinds = country.descriptors();
        let kinds = [kinds.fixed_line(), kinds.mobile(), kinds.toll_free(), kinds.voip()].into_iter().flatten();
        patterns.extend(kinds.map(|kind| format!("(?x)^(?:{})$", kind.national_number().as_str())));
    }
    compile(&patterns)
}

/// Whether a country has such a number. It may start with the 0 that is dialled within the country.
fn is_in_plan(code: u16, number: &str) -> bool {
    let Some(plan) = PLANS.get(&code) else { return false };
    let plan = plan.get_or_init(|| compile_plan(code));
    plan.is_match(number) || number.strip_prefix('0').is_some_and(|number| plan.is_match(number))
}

/// Whether the digits start with a calling code, and go on with a number of that country.
fn is_international(digits: &str) -> bool {
    (1..=3).any(|len| digits[..len].parse().is_ok_and(|code| is_in_plan(code, &digits[len..])))
}

/// What the nearest telling word says that a number is.
#[derive(Clone, Copy, PartialEq)]
enum Context {
    Phone,
    Hint,
    Other,
    None,
}

impl Context {
    fn of_word(word: &str) -> Self {
        static WORDS: LazyLock<HashMap<&str, Context>> = LazyLock::new(|| {
            let kinds = [(PHONE_WORDS, Context::Phone), (HINTS, Context::Hint), (OTHER_WORDS, Context::Other)];
            kinds.into_iter().flat_map(|(words, kind)| words.split(' ').map(move |word| (word, kind))).collect()
        });
        static PARTS: LazyLock<Regex> = LazyLock::new(|| {
            let any_of = |words: &str| words.replace(' ', "|");
            compile(&[format!("(?u)^(?:{})|phone$|{}", any_of(PHONE_STEMS), any_of(UNSPACED_PHONE_WORDS))])
        });

        WORDS.get(word).copied().unwrap_or_else(|| if PARTS.is_match(word) { Self::Phone } else { Self::None })
    }

    fn around(text: &str, bytes: &Range<usize>) -> Self {
        // A number on a line of its own is most often a part of a signature.
        let has_own_line = text[..bytes.start].ends_with('\n') && text[bytes.end..].lines().take(1).all(str::is_empty);
        let mut context = if has_own_line { Self::Hint } else { Self::None };

        // Another kind of number is named right before it, as in "order number is".
        let mut is_label = true;

        // A letter, as in "T: 612 345 678", is a label only before a colon.
        let is_labelled = text[..bytes.start].trim_end_matches(' ').ends_with(':');
        for word in words_before(text, bytes.start).filter(|word| word.len() > 1 || is_labelled) {
            match Self::of_word(&word) {
                Self::Phone => return Self::Phone,
                Self::Other if is_label => return Self::Other,
                Self::Hint => context = Self::Hint,
                Self::Other | Self::None => is_label &= ["is", "was", "no", "nr"].contains(&&*word),
            }
        }

        match word_after(text, bytes.end).filter(|word| word.len() > 2) {
            // A plural after one run of digits, as in "1000000 calls", makes it a count.
            Some(word) if word.len() > 3 && word.ends_with('s') => {
                if text[bytes.clone()].bytes().all(|byte| byte.is_ascii_digit()) { Self::Other } else { context }
            }
            Some(word) if Self::of_word(&word) == Self::Phone => Self::Phone,
            Some(word) if Self::of_word(&word) == Self::Hint => Self::Hint,
            _ => context,
        }
    }
}

/// Some groups of a row, which may be a phone number.
struct Candidate<'a> {
    groups: &'a [Group<'a>],
    digits: String,
    /// With its plus, its opening bracket and its extension.
    bytes: Range<usize>,
    has_plus: bool,
    has_bracket: bool,
}

impl<'a> Candidate<'a> {
    fn new(text: &str, groups: &'a [Group<'a>]) -> Option<Self> {
        if digit_count(groups) < MIN_DIGITS {
            return None;
        }

        let Range { mut start, mut end } = span(groups);
        let has_bracket = groups[1..].iter().any(|group| group.gap.starts_with(')'));
        let closes_first = groups.get(1).is_some_and(|second| second.gap.starts_with(')'));

        let lead = ["(+", "+(", "+ ", "+", "("].into_iter().find(|lead| {
            // A plus between spaces is a sum, unless a calling code follows it.
            let is_fitting = if *lead == "+ " { groups[0].len() <= 3 } else { closes_first || !lead.contains('(') };
            is_fitting && text[..start].ends_with(lead)
        });
        start -= lead.map_or(0, str::len);
        end = EXTENSION.find(Input::new(text).range(end..).anchored(Anchored::Yes)).map_or(end, |more| more.end());

        let is_amount =
            text[..start].trim_end_matches(' ').ends_with(['$', '€', '£', '¥']) || text[end..].starts_with('%');
        if is_amount || !stands_alone(text, &(start..end), b".-") {
            return None;
        }

        let digits = groups.iter().map(|group| group.digits).collect();
        let has_plus = lead.is_some_and(|lead| lead.contains('+'));
        Some(Self { groups, digits, bytes: start..end, has_plus, has_bracket })
    }

    fn gaps(&self) -> impl Iterator<Item = &str> {
        self.groups[1..].iter().map(|group| group.gap)
    }

    /// Whether it reads as a quantity: with decimals, or in thousands.
    fn is_quantity(&self) -> bool {
        let is_decimal = self.gaps().eq(["."]) && self.groups[0].len() != 3;
        let is_in_threes = self.groups[0].len() <= 3 && self.groups[1..].iter().all(|group| group.len() == 3);
        let is_in_thousands = is_in_threes && self.gaps().all(|gap| gap == " " || gap == ".");
        !self.digits.starts_with('0') && is_in_thousands || is_decimal
    }

    /// Whether it is two years, or a calculation such as `1500 - 2500`.
    fn is_range(&self) -> bool {
        let is_year = |group: &Group| group.len() == 4 && ["18", "19", "20"].contains(&&group.digits[..2]);
        let is_round = |group: &Group| group.digits.ends_with("00");
        let are_alike = self.groups.iter().all(is_year) || self.groups.iter().all(is_round);
        self.groups.len() > 1 && are_alike || self.gaps().eq([" - "]) && !self.digits.starts_with('0')
    }

    /// Groups of 3, 3 and 4 digits, perhaps after the country's code.
    fn has_north_american_shape(&self) -> bool {
        let own = if ["1", "001"].contains(&self.groups[0].digits) { &self.groups[1..] } else { self.groups };
        own.iter().map(Group::len).eq([3, 3, 4])
    }

    /// Whether it could be nothing else, even among other numbers.
    fn is_unmistakable(&self) -> bool {
        let after_exit_code = self.digits.strip_prefix("00").or(self.digits.strip_prefix("011"));
        if self.has_plus {
            return is_international(&self.digits);
        }

        let is_punctuated = self.gaps().any(|gap| gap != " ");
        self.has_north_american_shape() && is_punctuated
            || after_exit_code.is_some_and(|digits| digits.len() > 9 && is_international(digits))
    }

    fn is_in_a_plan(&self) -> bool {
        // An ISBN ends in a group of one digit.
        if self.groups[self.groups.len() - 1].len() == 1 {
            return false;
        }
        is_in_plan(NORTH_AMERICA, self.digits.strip_prefix('1').unwrap_or(&self.digits))
            || self.digits.starts_with('0') && OTHER_COUNTRIES.iter().any(|&code| is_in_plan(code, &self.digits))
    }

    /// Whether it is written as phone numbers are, and as little else is.
    fn has_shape(&self) -> bool {
        let len = self.digits.len();
        let is_in_blocks = self.groups.len() > 1 && self.groups[1..].iter().all(|group| group.len() > 1);
        let has_trunk_code = self.digits.starts_with('0') && self.groups[0].len() > 1 && !self.digits.starts_with("00");
        let is_uneven =
            self.groups.iter().any(|group| group.len() > 2) && self.gaps().all(|gap| gap == "-" || gap == " ");
        let is_zip_code = self.groups.iter().map(Group::len).eq([5, 4]) && self.gaps().eq(["-"]);
        let is_mobile = self.groups.iter().map(Group::len).eq([5, 5]) && self.digits.as_str() >= "6";

        if self.has_plus {
            return (8..=15).contains(&len) && !self.is_quantity() && self.gaps().all(|gap| gap != " - ");
        }
        if self.has_bracket {
            return (8..=13).contains(&len) && self.groups[0].len() <= 5 && !self.is_citation();
        }
        self.has_north_american_shape()
            || is_mobile
            || is_in_blocks && has_trunk_code && (9..=12).contains(&len) && !is_zip_code
            || is_in_blocks && is_uneven && self.groups.len() > 2 && (9..=11).contains(&len) && !self.is_quantity()
            || (10..=12).contains(&len) && !self.is_quantity() && self.is_in_a_plan()
    }

    /// Whether it is a citation, such as `(2019) 123-145`.
    fn is_citation(&self) -> bool {
        let mut with_next = self.groups.iter().zip(self.gaps());
        with_next.any(|(group, gap)| gap.starts_with(')') && group.len() == 4 && !group.digits.starts_with('0'))
    }

    /// `is_whole` says that no other groups stand beside it.
    fn score(&self, text: &str, is_whole: bool) -> Option<f64> {
        let is_unmistakable = self.is_unmistakable();
        let is_marked = self.has_plus || self.has_bracket;
        if !is_unmistakable && !is_whole && !is_marked {
            return None;
        }

        let context = Context::around(text, &self.bytes);
        let before = &text[..self.bytes.start];
        let is_in_code = before.ends_with(['/', '#', '_']) && self.groups.len() == 1 || before.ends_with('[');
        let is_plain = !self.is_range() && self.digits.len() <= 15 && !self.digits.ends_with("00000");
        let is_phone = match context {
            _ if is_unmistakable => true,
            _ if is_marked && self.has_shape() => true,
            _ if !is_whole || !is_plain || is_in_code => false,
            Context::Phone => !self.gaps().eq(["."]) || !self.is_quantity(),
            Context::Hint if self.digits.len() == 10 && is_in_plan(INDIA, &self.digits) => true,
            Context::Hint => {
                self.has_shape() || self.groups.len() > 1 && (!self.is_quantity() || self.digits.len() == 9)
            }
            Context::Other => self.groups.len() > 2 && self.is_in_a_plan(),
            Context::None => self.has_shape(),
        };
        is_phone.then_some(if context == Context::Phone { IN_CONTEXT } else { SHAPED })
    }
}

/// Finds the phone numbers in a row of groups. A line break or a tab always parts two numbers.
pub fn find(text: &str, row: &[Group], found: &mut Vec<Match>) {
    for mut line in row.chunk_by(|_, next| !next.gap.contains(['\n', '\t'])) {
        let mut is_at_start = true;
        while !line.is_empty() {
            let first = first_number(text, line, is_at_start);
            is_at_start = first.is_some();
            line = &line[first.as_ref().map_or(1, |(groups, _)| *groups)..];
            found.extend(first.map(|(_, number)| number));
        }
    }
}

/// The number that a row starts with, and how many groups it has.
fn first_number(text: &str, row: &[Group], is_at_start: bool) -> Option<(usize, Match<'static>)> {
    let has_area_code = row.iter().take(2).any(|group| group.len() == 3);
    let has_prefix = row[0].len() > 1 && row[0].digits.starts_with('0') || text[..row[0].start].ends_with('(');
    if !is_at_start && !has_area_code && !has_prefix {
        return None;
    }

    let candidates: Vec<Candidate> =
        leading_runs(row, MAX_DIGITS).filter_map(|run| Candidate::new(text, run)).collect();
    let is_all = |candidate: &&Candidate| candidate.groups.len() == row.len();
    let scored = |candidate: &Candidate, is_whole: bool| {
        let score = candidate.score(text, is_whole)?;
        Some((candidate.groups.len(), Match::new(PHONE_NUMBER, candidate.bytes.clone(), score)))
    };

    // Where other numbers follow, a numbering plan is the best guide to where this one ends.
    let is_national = |candidate: &Candidate| {
        let has_trunk_code = candidate.digits.starts_with('0') && (10..=11).contains(&candidate.digits.len());
        let is_one_run = candidate.groups.len() == 1 && candidate.digits.len() == 10;
        is_at_start && (has_trunk_code && row[0].len() > 2 || is_one_run) && candidate.is_in_a_plan()
    };
    let whole = candidates.iter().filter(is_all).find_map(|candidate| scored(candidate, is_at_start));
    let known = || candidates.iter().filter(|candidate| candidate.is_unmistakable() || is_national(candidate));
    whole
        .or_else(|| known().find_map(|candidate| scored(candidate, true)))
        .or_else(|| candidates.iter().find_map(|candidate| scored(candidate, false)))
}
