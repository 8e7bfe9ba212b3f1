//! Dates that have a day, a month and a year, with their time of day if one follows.

use std::sync::LazyLock;

use regex_automata::meta::Regex;

use super::{DATE_TIME, SHAPED, stands_alone};
use crate::scan::{Match, compile};

const DAY: &str = r"(?:3[01]|[12]\d|0?[1-9])";
const MONTH: &str = r"(?:1[0-2]|0?[1-9])";
const YEAR: &str = r"(?:19|20)\d\d";
const MONTH_NAME: &str = "(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?\
                          |sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)";
const TIME: &str = r"(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d{1,9})?)?(?:Z|[+-]\d\d:?\d\d| ?(?i:[ap]m)\b)?)?";

static DATE: LazyLock<Regex> = LazyLock::new(|| {
    let day_and_month = |gap: &str| format!("(?:{DAY}{gap}{MONTH}|{MONTH}{gap}{DAY}){gap}");
    let ordinal = format!("{DAY}(?i:st|nd|rd|th)?");

    let mut forms = Vec::new();
    for gap in ["/", "-", r"\."] {
        forms.push(format!("{YEAR}{gap}{MONTH}{gap}{DAY}"));
        forms.push(format!("{}{YEAR}", day_and_month(gap)));
    }

    // With dots or dashes, a short year needs leading zeros to differ from a version such as 1.2.10.
    forms.push(format!(r"{}\d\d", day_and_month("/")));
    forms.push(r"(?:0[1-9]|[12]\d|3[01])(?:\.0[1-9]\.|-(?:0[1-9]|1[0-2])-)\d\d".to_owned());

    forms.push(format!(r"{MONTH_NAME}\.? {ordinal},? {YEAR}"));
    forms.push(format!(r"{ordinal}\.? (?:of )?{MONTH_NAME}[.,]? {YEAR}"));
    forms.push(format!(r"{DAY}[-/]{MONTH_NAME}[-/](?:{YEAR}|\d\d)"));
    compile(&[format!("(?:{}){TIME}", forms.join("|"))])
});

pub fn find(text: &str, found: &mut Vec<Match>) {
    for date in DATE.find_iter(text).map(|date| date.range()) {
        // A dash between two dates makes a range, unless the dates have dashes themselves.
        let own_gap = text[date.clone()].bytes().find(|byte| b"/-.".contains(byte));
        if stands_alone(text, &date, own_gap.as_slice()) {
            found.push(Match::new(DATE_TIME, date, SHAPED));
        }
    }
}
