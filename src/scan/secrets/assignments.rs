//! The secrets that are known by their name, as in `DB_PASSWORD=…`, `"api_key": "…"` or `Authorization: Bearer …`.

use std::ops::Range;
use std::sync::LazyLock;

use regex_automata::meta::{Config, Regex};
use regex_automata::util::prefilter::Prefilter;
use regex_automata::{Input, MatchKind};

use super::values::{self, MAX_QUOTED_BYTES, Value};
use super::{API_KEY, AWS_KEY, NAMED, PASSWORD, is_placeholder, looks_random};
use crate::scan::{Match, compile_with};

/// No name is read further back than this.
const MAX_NAME_BYTES: usize = 48;

const MIN_PASSWORD_LEN: usize = 4;
const MIN_KEY_LEN: usize = 16;
const AWS_SECRET_LEN: usize = 40;
/// A quoted text with more words than this is a message, and no passphrase.
const MAX_PASSPHRASE_WORDS: usize = 6;

/// What stands between a name and its value, in the order of the patterns.
#[derive(Clone, Copy, PartialEq)]
enum Link {
    /// An HTTP header, which has no name of its own.
    Header,
    /// As in code or in a file of settings.
    Sign,
    /// "is".
    Verb,
    Space,
}

const LINKS: [Link; 4] = [Link::Header, Link::Sign, Link::Verb, Link::Space];

/// The end of a name, and the link to its value.
static ASSIGNMENT: LazyLock<Regex> = LazyLock::new(|| {
    const WORDS: &str = r"pass(?:word|wd|wort|phrase)?|pwd?|secret|key|token|credentials?|contrase\xc3\xb1a";
    const STARTS: [&str; 9] = ["pass", "pw", "secret", "key", "token", "credential", "contrase", "bearer", "authoriz"];
    const SUFFIXES: &str = r"(?:[_-][a-z\d]+|(?-i:[A-Z][a-z]+)|\d+){0,3}";
    const SIGNS: [&str; 4] = [
        r": ?(?:str|string|&str) ?= ?",
        r#"\\?["'`\]*]{0,3}[ \t]*(?::=|=>|[:=]=?)\*{0,2}[ \t]*(?:\r?\n[ \t]*)?"#,
        // These are PHP's `define('NAME', 'value')`, and Kubernetes' `name:` and `value:`.
        r#"', ?|"?\r?\n +value: "#,
        r">\b",
    ];

    // In three cases each, the starts are few enough for a vectorised search. In every mixture of cases they are not.
    let in_cases = |start: &str| [start.to_owned(), start.to_uppercase(), start[..1].to_uppercase() + &start[1..]];
    let prefilter = Prefilter::new(MatchKind::LeftmostFirst, STARTS.map(in_cases).as_flattened());

    let linked = |link: &str| format!("(?i)(?:{WORDS}){SUFFIXES}(?:{link})");
    let header = "(?i)bearer |authorization: (?:basic|token) ".to_owned();
    compile_with(&[header, linked(&SIGNS.join("|")), linked(" is:? "), linked(" ")], Config::new().prefilter(prefilter))
});

/// What a name says that its value is.
#[derive(Clone, Copy, PartialEq)]
enum Named {
    Password,
    /// Any value that is long enough is one.
    Key,
    /// A bare `key` or `token` is often a dictionary's or a parser's, so its value must look the part.
    PerhapsKey,
}

fn kind_of(name: &str) -> Option<Named> {
    const NOT_SECRET: &str = "id name file path url type length field label hint prompt policy reset env public error \
                              timeout ttl expiry age count message hash";
    const OF_KEYS: [&str; 14] = [
        "api",
        "access",
        "auth",
        "priv",
        "client",
        "account",
        "service",
        "app",
        "master",
        "license",
        "cloudant",
        "iam",
        "softlayer",
        "refresh",
    ];

    let has = |word: &str| name.contains(word);
    let parts = || name.split(|character: char| !character.is_ascii_alphabetic()).filter(|part| !part.is_empty());
    let is_about_secret = || parts().next_back().is_some_and(|last| NOT_SECRET.split(' ').any(|word| word == last));
    let is_key_word = |part: &str| ["key", "token", "pass", "credential", "credentials"].contains(&part);

    let kind = if ["passw", "passphrase", "contrase", "pwd", "_pass", "_pw"].into_iter().any(has) {
        Named::Password
    } else if has("secret") || (has("key") || has("token")) && OF_KEYS.into_iter().any(has) {
        Named::Key
    } else {
        parts().any(is_key_word).then_some(Named::PerhapsKey)?
    };
    (!is_about_secret() && !has("public")).then_some(kind)
}

pub fn find(text: &str, found: &mut Vec<Match>) {
    let mut from = 0;
    while let Some(assignment) = ASSIGNMENT.find(Input::new(text).range(from..)) {
        from = assignment.end();
        let link = LINKS[assignment.pattern()];
        let value = values::at(text, from);
        if value.bytes.len() < MIN_PASSWORD_LEN {
            continue;
        }

        let name = name_at(text, assignment.range(), link);
        let category = category_of(&name, link, &text[value.bytes.clone()], &value);

        // A short value that is no secret may hold the name of one. A long one is passed over, so it is read only once.
        if category.is_some() || value.bytes.len() > MAX_QUOTED_BYTES {
            from = value.bytes.end;
        }
        found.extend(category.map(|category| Match::new(category, value.bytes, NAMED)));
    }
}

/// The whole name in lower case, with `_` where it changes case. A name of several words, such as "API key", has three.
fn name_at(text: &str, assignment: Range<usize>, link: Link) -> String {
    let is_in_name = |character: char| character.is_ascii_alphanumeric() || "_-.".contains(character);
    let floor = text.ceil_char_boundary(assignment.start.saturating_sub(MAX_NAME_BYTES));

    let mut before = text[floor..assignment.start].trim_end_matches(is_in_name);
    if floor + before.len() == assignment.start {
        for _ in 0..2 {
            before = before.strip_suffix(' ').map_or(before, |before| before.trim_end_matches(is_in_name));
        }
    }

    let after = text[assignment.clone()].trim_start_matches(is_in_name);
    let end = if link == Link::Header { assignment.end } else { assignment.end - after.len() };
    let mut name = String::new();
    let mut follows_lower = false;
    for character in text[floor + before.len()..end].chars() {
        name.extend((follows_lower && character.is_ascii_uppercase()).then_some('_'));
        name.push(character.to_ascii_lowercase());
        follows_lower = character.is_ascii_lowercase();
    }
    name
}

/// `None` if the value is no secret.
fn category_of(name: &str, link: Link, text: &str, value: &Value) -> Option<&'static str> {
    let is_one_word = !text.contains(' ');
    let is_long_and_random = is_one_word && text.len() >= MIN_KEY_LEN && looks_random(text) && !is_code(text);

    // A space alone links much in prose, so it counts only after a flag, or before something random.
    let is_flag = name.rsplit(' ').next().is_some_and(|last| last.starts_with("--"));
    if link == Link::Space && !is_flag && !(is_long_and_random && has_long_run(text)) {
        return None;
    }

    let is_literal = value.is_quoted && link == Link::Sign && text.chars().any(char::is_alphabetic);
    let category = match if link == Link::Header { Named::PerhapsKey } else { kind_of(name)? } {
        _ if text.len() == AWS_SECRET_LEN && is_long_and_random && name.contains("aws") => AWS_KEY,
        _ if text.starts_with("-----") || !value.is_quoted && is_path(text) => return None,
        Named::Password if is_long_and_random || is_password(text, value, is_literal) => PASSWORD,
        Named::Key if is_long_and_random || is_one_word && is_literal || is_long_word(text) => API_KEY,
        Named::PerhapsKey if is_long_and_random && has_long_run(text) => API_KEY,
        Named::PerhapsKey if name.ends_with("basic ") && looks_random(text) => PASSWORD,
        _ => return None,
    };
    (!is_placeholder(text)).then_some(category)
}

fn is_password(text: &str, value: &Value, is_literal: bool) -> bool {
    let lower = text.to_lowercase();
    if ["true", "false"].contains(&&*lower) || text.contains(' ') && lower.contains("password") {
        return false;
    }
    if value.is_quoted {
        return is_literal && text.split(' ').count() <= MAX_PASSPHRASE_WORDS || !text.contains(' ');
    }

    // Without quotes, a plain word is more likely a variable or the rest of a sentence.
    let has_digit = text.bytes().any(|byte| byte.is_ascii_digit());
    let has_sign = text.trim_end_matches(['!', '?', ')', ':']).contains(|sign: char| "!@#$%^&*+".contains(sign));
    let is_pin = text.len() >= 6 && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_unusual = has_digit || has_sign || value.is_of_variable && !text.contains('_');
    is_pin || is_unusual && text.chars().any(char::is_alphabetic) && !is_code(text)
}

/// Cloudant's keys are 24 small letters.
fn is_long_word(text: &str) -> bool {
    text.len() >= 24 && text.bytes().all(|byte| byte.is_ascii_lowercase())
}

/// Base64 may start with a slash too, but has capitals.
fn is_path(text: &str) -> bool {
    text.starts_with('/') && !text.bytes().any(|byte| byte.is_ascii_uppercase()) || text.contains("://")
}

/// Whether it is an expression that fetches a secret, such as `os.environ["KEY"]` or `config.db2_password`.
fn is_code(value: &str) -> bool {
    let is_name = |part: &str| {
        let inner = part.trim_end_matches(|last: char| last.is_ascii_digit());
        let is_plain = part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let has_few_digits = inner.bytes().filter(u8::is_ascii_digit).count() <= 1;
        part.starts_with(|first: char| first.is_ascii_alphabetic()) && is_plain && has_few_digits && part.len() < 30
    };

    let callee = value.split(['(', '[']).next().unwrap_or(value);
    let is_call = callee.len() < value.len() && callee.split('.').all(is_name) && !looks_random(callee);
    let is_field = callee.contains('.') && callee.split('.').all(is_name);
    is_call || is_field && (callee.starts_with(char::is_lowercase) || !callee.ends_with(char::is_numeric))
}

fn has_long_run(value: &str) -> bool {
    value.split(|character: char| !character.is_ascii_alphanumeric()).any(|run| run.len() >= 12 && looks_random(run))
}
