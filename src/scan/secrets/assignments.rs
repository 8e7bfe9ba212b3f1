//! The secrets that are known by their name, as in `DB_PASSWORD=…`, `"api_key": "…"` or `Authorization: Bearer …`.

use std::ops::Range;
use std::sync::LazyLock;

use regex_automata::meta::{Config, Regex};
use regex_automata::util::prefilter::Prefilter;
use regex_automata::{Input, MatchKind};

use super::{API_KEY, AWS_KEY, NAMED, PASSWORD, is_placeholder, looks_random};
use crate::scan::{Match, compile_with};

/// No name is read further back than this.
const MAX_NAME_BYTES: usize = 48;
/// A quote that is not closed within so many bytes is taken for none.
const MAX_QUOTED_BYTES: usize = 512;

const MIN_PASSWORD_LEN: usize = 4;
const MIN_KEY_LEN: usize = 16;
const AWS_SECRET_LEN: usize = 40;

/// The end of a name, and what stands between it and its value.
static ASSIGNMENT: LazyLock<Regex> = LazyLock::new(|| {
    const WORDS: &str = "pass(?:word|wd|wort|phrase)?|pwd?|secret|key|token|credentials?|contrase\\xc3\\xb1a";
    const REST_OF_NAME: &str = r#"(?:[_-][a-z]{1,12}|\d{1,2})?\\?["'`\]*]{0,3}"#;
    const SIGN: &str = r"[ \t]{0,8}(?::=|=>|[:=]=?)\*{0,2}[ \t]{0,8}| is:? ";
    const STARTS: [&str; 9] = ["pass", "pw", "secret", "key", "token", "credential", "contrase", "bearer", "authoriz"];

    // In three cases each, the starts are few enough for a vectorised search. In every mixture of cases they are not.
    let in_cases = |start: &str| [start.to_owned(), start.to_uppercase(), start[..1].to_uppercase() + &start[1..]];
    let prefilter = Prefilter::new(MatchKind::LeftmostFirst, STARTS.map(in_cases).as_flattened());

    let patterns = [format!("(?i)(?:{WORDS}){REST_OF_NAME}(?:{SIGN})"), "(?i)bearer |authorization: basic ".to_owned()];
    compile_with(&patterns, Config::new().prefilter(prefilter))
});
const HEADER: usize = 1;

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
    const NOT_SECRET: [&str; 16] = [
        "id", "name", "file", "path", "url", "type", "length", "field", "label", "hint", "prompt", "policy", "reset",
        "env", "public", "error",
    ];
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
    let mut parts = name.split(|character: char| !character.is_ascii_alphabetic()).filter(|part| !part.is_empty());
    if parts.clone().next_back().is_some_and(|last| NOT_SECRET.contains(&last)) || has("public") {
        return None;
    }

    if has("passw") || has("passphrase") || has("contrase") || has("pwd") || has("_pass") || has("_pw") {
        Some(Named::Password)
    } else if has("secret") || has("credential") || (has("key") || has("token")) && OF_KEYS.into_iter().any(has) {
        Some(Named::Key)
    } else {
        parts.any(|part| ["key", "token", "pass"].contains(&part)).then_some(Named::PerhapsKey)
    }
}

pub fn find(text: &str, found: &mut Vec<Match>) {
    let mut from = 0;
    while let Some(sign) = ASSIGNMENT.find(Input::new(text).range(from..)) {
        from = sign.end();
        let name = name_at(text, sign.range());
        let kind = if sign.pattern().as_usize() == HEADER { Some(Named::PerhapsKey) } else { kind_of(&name) };
        let Some(kind) = kind else { continue };

        let (bytes, is_quoted) = value_at(text, sign.end(), kind);
        let value = &text[bytes.clone()];
        let is_in_prose = text[sign.range()].contains(" is");
        let category = category_of(kind, &name, value, is_quoted, is_in_prose).filter(|_| !is_placeholder(value));

        // A short value that is no secret may hold the name of one. A long one is passed over, so it is read only once.
        if category.is_some() || value.len() > MAX_QUOTED_BYTES {
            from = bytes.end;
        }
        found.extend(category.map(|category| Match::new(category, bytes, NAMED)));
    }
}

/// The whole name in lower case. A name of two words, such as "API key", has the first too.
fn name_at(text: &str, sign: Range<usize>) -> String {
    let is_in_name = |character: char| character.is_ascii_alphanumeric() || "_-.".contains(character);
    let floor = text.ceil_char_boundary(sign.start.saturating_sub(MAX_NAME_BYTES));

    let mut before = text[floor..sign.start].trim_end_matches(is_in_name);
    if floor + before.len() == sign.start {
        before = before.strip_suffix(' ').map_or(before, |before| before.trim_end_matches(is_in_name));
    }

    let name = &text[floor + before.len()..sign.end];
    name.split(" is").next().unwrap_or(name).to_ascii_lowercase()
}

/// The value that starts at a byte, and whether it is in quotes.
fn value_at(text: &str, start: usize, kind: Named) -> (Range<usize>, bool) {
    let rest = &text[start..];
    let Some(quote) = ["\\\"", "\"", "'", "`"].into_iter().find(|quote| rest.starts_with(quote)) else {
        return (bare_value(text, start, kind), false);
    };

    let start = start + quote.len();
    let line = &text[start..text.floor_char_boundary(start + MAX_QUOTED_BYTES)];
    let mut closings = line.match_indices(quote).map(|(at, _)| at);
    match closings.find(|&at| !line[..at].ends_with('\\')).filter(|&at| !line[..at].contains('\n')) {
        Some(len) => (start..start + len, true),
        None => (bare_value(text, start, kind), false),
    }
}

/// A password may hold nearly any sign, so it runs to the next space.
fn bare_value(text: &str, start: usize, kind: Named) -> Range<usize> {
    let is_inside = |character: char| match kind {
        Named::Password => !character.is_whitespace() && !"\"`\\;".contains(character),
        _ => character.is_ascii_alphanumeric() || "_-+/=.~".contains(character),
    };

    let rest = text[start..].trim_start_matches(is_inside);
    start..start + text[start..text.len() - rest.len()].trim_end_matches(['.', ',', '\'']).len()
}

/// `None` if the value is no secret.
fn category_of(kind: Named, name: &str, value: &str, is_quoted: bool, is_in_prose: bool) -> Option<&'static str> {
    let has_letter = value.chars().any(char::is_alphabetic);
    let has_digit = value.bytes().any(|byte| byte.is_ascii_digit());
    let is_one_word = !value.contains(' ');
    let is_literal = is_quoted && !is_in_prose && has_letter && value.split(' ').count() <= 4;
    let is_long_and_random = is_one_word && value.len() >= MIN_KEY_LEN && looks_random(value) && !is_code(value);

    match kind {
        _ if value.len() == AWS_SECRET_LEN && is_long_and_random && name.contains("aws") => Some(AWS_KEY),
        _ if value.len() < MIN_PASSWORD_LEN || value.starts_with("-----") => None,
        Named::Password => {
            let has_sign = value.trim_end_matches(['!', '?', ')', ':']).contains(|c: char| "!@#$%^&*+".contains(c));
            let is_variable = name.contains('_') && name.ends_with('=') && !name.contains(' ') && !value.contains('_');
            let is_unusual = has_digit || has_sign || is_long_and_random || is_variable;
            let is_bare_password = is_unusual && has_letter && (is_quoted || !is_code(value));
            let is_pin = value.len() >= 6 && value.bytes().all(|byte| byte.is_ascii_digit());
            (is_literal || is_bare_password || is_pin || is_quoted && is_one_word && has_letter).then_some(PASSWORD)
        }
        Named::Key => {
            let is_letters = value.len() >= 24 && value.bytes().all(|byte| byte.is_ascii_lowercase());
            (is_literal && is_one_word || is_long_and_random || is_letters).then_some(API_KEY)
        }
        Named::PerhapsKey => (is_long_and_random && !value.starts_with('/') && has_long_run(value)).then_some(API_KEY),
    }
}

/// Whether it is an expression that fetches a secret, such as `os.environ["KEY"]` or `config.db2_password`.
fn is_code(value: &str) -> bool {
    let is_name = |part: &str| {
        let digits =
            part.trim_end_matches(|last: char| last.is_ascii_digit()).bytes().filter(u8::is_ascii_digit).count();
        let is_plain = part.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        part.starts_with(|first: char| first.is_ascii_alphabetic()) && is_plain && digits <= 1 && part.len() < 30
    };

    let callee = value.split(['(', '[']).next().unwrap_or(value);
    let is_call = callee.len() < value.len() && value.ends_with([')', ']', '(', '[']);
    is_call || callee.contains('.') && callee.split('.').all(is_name)
}

fn has_long_run(value: &str) -> bool {
    value.split(['-', '_', '.']).any(|run| run.len() >= 12 && looks_random(run))
}
