//! Keys, tokens and passwords. A match covers the whole secret, and not just what gives it away.
//!
//! Most [`tokens`] are known by how they start. Others are known only by the name that they are given in [`assignments`].

mod assignments;
mod private_keys;
#[cfg(test)]
mod tests;
mod tokens;
mod values;

pub use private_keys::is_line_of_private_key;

use super::{Match, Scanner, View};

const ANTHROPIC_KEY: &str = "ANTHROPIC_KEY";
const API_KEY: &str = "API_KEY";
const AWS_KEY: &str = "AWS_KEY";
const AZURE_KEY: &str = "AZURE_KEY";
const GITHUB_TOKEN: &str = "GITHUB_TOKEN";
const GITLAB_TOKEN: &str = "GITLAB_TOKEN";
const GOOGLE_KEY: &str = "GOOGLE_KEY";
const JWT: &str = "JWT";
const OPENAI_KEY: &str = "OPENAI_KEY";
const PASSWORD: &str = "PASSWORD";
pub const PRIVATE_KEY: &str = "PRIVATE_KEY";
const SLACK_TOKEN: &str = "SLACK_TOKEN";
const STRIPE_KEY: &str = "STRIPE_KEY";

/// The score of a secret that has a shape of its own.
const SHAPED: f64 = 1.0;
/// The score of one that is known by its name.
const NAMED: f64 = 0.8;

pub struct Secrets;

impl Scanner for Secrets {
    fn categories(&self) -> Vec<&str> {
        vec![
            ANTHROPIC_KEY,
            API_KEY,
            AWS_KEY,
            AZURE_KEY,
            GITHUB_TOKEN,
            GITLAB_TOKEN,
            GOOGLE_KEY,
            JWT,
            OPENAI_KEY,
            PASSWORD,
            PRIVATE_KEY,
            SLACK_TOKEN,
            STRIPE_KEY,
        ]
    }

    fn scan(&self, source: &str) -> Vec<Match<'_>> {
        let view = View::plain(source);

        let mut found = Vec::new();
        tokens::find(&view.text, &mut found);
        assignments::find(&view.text, &mut found);
        private_keys::find(&view.text, &mut found);

        for one in &mut found {
            one.bytes = view.source_of(one.bytes.clone());
        }
        found
    }
}

/// Whether a value stands where a secret would, as in a manual or a template: `<token>`, `${KEY}`, `xxxx` or `your-key`.
fn is_placeholder(value: &str) -> bool {
    const WORDS: [&str; 11] =
        ["your", "here", "placeholder", "changeme", "redacted", "example", "dummy", "todo", "insert", "none", "null"];
    const BRACKETS: [(char, char); 5] = [('<', '>'), ('{', '}'), ('[', ']'), ('%', '%'), ('$', ')')];

    let is_bracketed = BRACKETS.iter().any(|&(open, close)| value.starts_with(open) && value.ends_with(close));
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    let is_variable = value.strip_prefix('$').is_some_and(|name| name.starts_with('{') || is_name(name));

    let is_filler = |byte: u8| b"xX*._-#".contains(&byte);
    let is_masked = value.ends_with("...") || 2 * value.bytes().filter(|&byte| is_filler(byte)).count() > value.len();

    let mut words = value.split(['-', '_', ' ']);
    let is_wordy = words.clone().all(|word| word.len() < 16 && word.bytes().all(|byte| byte.is_ascii_alphabetic()));
    let is_instruction = is_wordy && words.any(|word| WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)));
    is_bracketed || is_variable || is_masked || is_instruction
}

/// Whether it mixes letters with digits or both cases, as words and names do not.
fn looks_random(value: &str) -> bool {
    let count = |is_kind: fn(&u8) -> bool| value.bytes().filter(is_kind).count();
    let upper = count(u8::is_ascii_uppercase);
    let lower = count(u8::is_ascii_lowercase);

    let has_both_cases = 4 * upper.min(lower) >= value.len();
    has_both_cases || count(u8::is_ascii_digit) > 0 && upper + lower > 0
}
