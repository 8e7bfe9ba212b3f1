//! Numbers that could be anything, and that count only after a word which says what they are.

use std::sync::LazyLock;

use regex_automata::Input;
use regex_automata::meta::Regex;

use super::context::{WORDS_BEFORE, count_words};
use super::numbers::{is_itin, is_ssn};
use super::{
    CHECKED, IN_CONTEXT, MEDICAL_LICENSE, UK_NHS, US_BANK_NUMBER, US_DRIVER_LICENSE, US_ITIN, US_PASSPORT, US_SSN,
    digits, stands_alone,
};
use crate::scan::{Match, compile};

/// How far a value may end from its label.
const REACH_BYTES: usize = 80;

struct Rule {
    entity: &'static str,
    label: &'static str,
    value: &'static str,
    is_valid: fn(&str) -> bool,
    score: f64,
}

const RULES: [Rule; 7] = [
    Rule { entity: US_SSN, label: "ssn|ss#|social security", value: r"\d{9}", is_valid: is_ssn, score: IN_CONTEXT },
    Rule { entity: US_ITIN, label: "itin|taxpayer|tax id", value: r"\d{9}", is_valid: is_itin, score: IN_CONTEXT },
    Rule {
        entity: US_PASSPORT,
        label: "passports?",
        value: r"[A-Za-z]{0,2}\d{7,9}",
        is_valid: |_| true,
        score: IN_CONTEXT,
    },
    Rule {
        entity: US_DRIVER_LICENSE,
        label: "driv(?:er'?s?|ing)[ _-]?(?:licen[cs]e|permit|id)|licen[cs]e (?:number|no)|c?dl",
        value: r"[A-Za-z]{0,3}\d[A-Za-z\d]*(?:-\d+)*",
        is_valid: |value| (5..=18).contains(&digits(value).count()),
        score: IN_CONTEXT,
    },
    Rule {
        entity: US_BANK_NUMBER,
        label: "bank|accounts?|acct|routing|checking|savings",
        value: r"\d{8,17}|\d{4}(?:[ -]\d{4}){1,2}(?:[ -]\d{1,4})?",
        is_valid: |_| true,
        score: IN_CONTEXT,
    },
    Rule {
        entity: UK_NHS,
        label: "nhs|national health",
        value: r"\d{3}[ -]?\d{3}[ -]?\d{4}",
        is_valid: is_nhs_number,
        score: CHECKED,
    },
    Rule {
        entity: MEDICAL_LICENSE,
        label: "dea|medical|prescriber|physician|doctor",
        value: r"[A-Za-z][A-Za-z9]\d{7}",
        is_valid: is_dea_number,
        score: CHECKED,
    },
];

/// A label may be a part of a field's name, such as `user_ssn`.
static LABELS: LazyLock<Regex> =
    LazyLock::new(|| compile(&RULES.map(|rule| format!(r"(?i)(?:\b|_)(?:{})(?:\b|[_ :])", rule.label))));

static VALUES: LazyLock<[Regex; RULES.len()]> = LazyLock::new(|| RULES.map(|rule| compile(&[rule.value])));

pub fn find(text: &str, found: &mut Vec<Match>) {
    for label in LABELS.find_iter(text) {
        let rule = &RULES[label.pattern()];
        let reach = Input::new(text).range(label.end()..text.len().min(label.end() + REACH_BYTES));

        for bytes in VALUES[label.pattern()].find_iter(reach).map(|value| value.range()) {
            let between = &text[label.end()..bytes.start];
            if count_words(between) >= WORDS_BEFORE || between.contains("balance") {
                break;
            }

            let is_amount = text[..bytes.start].ends_with(['$', '€', '£', '+']);
            if !is_amount && stands_alone(text, &bytes, b".-") && (rule.is_valid)(&text[bytes.clone()]) {
                found.push(Match::new(rule.entity, bytes, rule.score));
            }
        }
    }
}

/// Its digits, weighted from 10 down to 1, add up to a multiple of 11.
fn is_nhs_number(value: &str) -> bool {
    digits(value).rev().zip(1..).map(|(digit, weight)| digit * weight).sum::<u32>() % 11 == 0
}

/// Its seventh digit is the last of the sum of the others, in which every second one counts twice.
fn is_dea_number(value: &str) -> bool {
    let mut own = digits(&value[2..]);
    let check_digit = own.next_back();
    Some(own.zip([1, 2].into_iter().cycle()).map(|(digit, weight)| digit * weight).sum::<u32>() % 10) == check_digit
}
