//! Links, with a scheme or without.

use std::ops::Range;
use std::sync::LazyLock;

use regex_automata::Input;
use regex_automata::meta::Regex;

use super::email::{MAX_HOST_BYTES, is_top_level_domain};
use super::{IN_CONTEXT, SHAPED, URL};
use crate::scan::letters::is_unspaced;
use crate::scan::{Match, compile};

/// Nearly every English word is a top-level domain by now. Only these and the countries' make a bare name a link.
const COMMON_DOMAINS: [&str; 9] = ["com", "org", "net", "edu", "gov", "mil", "biz", "info", "dev"];

/// The countries' domains that are more often a file's extension, a field, or the first word of a sentence.
const AMBIGUOUS_DOMAINS: [&str; 38] = [
    "ac", "am", "as", "at", "be", "by", "bz", "cc", "cd", "cf", "cu", "do", "id", "im", "in", "is", "it", "la", "ly",
    "md", "me", "mk", "ml", "mm", "ms", "my", "no", "pl", "pm", "ps", "pt", "py", "re", "rs", "sh", "so", "to", "us",
];

const WITH_SCHEME: usize = 0;

static START: LazyLock<Regex> =
    LazyLock::new(|| compile(&[r"(?i:https?|ftps?)://", r"[A-Za-z\d][A-Za-z\d-]*(?:\.[A-Za-z\d][A-Za-z\d-]*)+"]));

pub fn find(text: &str, found: &mut Vec<Match>) {
    let mut from = 0;
    while let Some(start) = START.find(Input::new(text).range(from..)) {
        let link = if start.pattern().as_usize() == WITH_SCHEME {
            let end = link_end(text, start.end());
            (end > start.end()).then(|| Match::new(URL, start.start()..end, IN_CONTEXT))
        } else {
            bare_link(text, start.range()).map(|bytes| Match::new(URL, bytes, SHAPED))
        };

        from = link.as_ref().map_or(start.end(), |link| link.bytes.end);
        found.extend(link);
    }
}

/// The link that starts with this name, if the name is a host's.
fn bare_link(text: &str, name: Range<usize>) -> Option<Range<usize>> {
    let host = &text[name.clone()];
    let rest = &text[name.end..];

    // The scheme of a link may have been taken for the last label, as in "See this.https://example.com".
    if rest.starts_with("://") {
        let scheme_start = name.start + host.rfind('.')? + 1;
        return Some(scheme_start..link_end(text, name.end));
    }

    let is_in_address = text[..name.start].ends_with('@') || rest.starts_with('@');
    let is_code = rest.starts_with(['(', '_']) || text[..name.start].ends_with(['_', '\\']);
    if is_in_address || is_code || host.len() > MAX_HOST_BYTES {
        return None;
    }

    let has_path = rest.starts_with('/');
    let has_port = rest.strip_prefix(':').is_some_and(|port| port.starts_with(|first: char| first.is_ascii_digit()));
    let end = || if has_path || has_port || rest.starts_with('?') { link_end(text, name.end) } else { name.end };
    is_host(host, has_path).then(|| name.start..end())
}

fn is_host(name: &str, has_path: bool) -> bool {
    let Some((before, domain)) = name.rsplit_once('.') else { return false };
    if domain.starts_with(|first: char| first.is_ascii_digit()) {
        return false;
    }
    if name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("www.")) || has_path {
        return is_top_level_domain(domain);
    }

    let is_capitalised = domain.bytes().any(|byte| byte.is_ascii_uppercase());
    if is_capitalised {
        return domain == "COM";
    }

    let label = before.rsplit('.').next().unwrap_or(before);
    let is_under_common = before != label && (label == "co" || COMMON_DOMAINS.contains(&label));
    let is_named = label.len() > 2 && label.bytes().any(|byte| byte.is_ascii_alphabetic());
    let is_country = domain.len() == 2 && (is_under_common || is_named && !AMBIGUOUS_DOMAINS.contains(&domain));
    let is_code = domain == "info" && ["df", "log", "logger", "logging", "console", "self"].contains(&label);
    COMMON_DOMAINS.contains(&domain) && !is_code || is_country && is_top_level_domain(domain)
}

/// Where a link ends that goes on at `from`. The punctuation of the sentence around it is left out.
fn link_end(text: &str, from: usize) -> usize {
    let mut open_brackets = 0_usize;
    let mut previous = ' ';
    let ends_link = |character: char| {
        let starts_sentence = is_unspaced(character) && previous.is_ascii_alphanumeric();
        previous = character;
        match character {
            '(' | '[' | '{' => open_brackets += 1,
            ')' | ']' | '}' if open_brackets == 0 => return true,
            ')' | ']' | '}' => open_brackets -= 1,
            _ => {}
        }
        starts_sentence || character.is_whitespace() || character.is_control() || "<>\"`\\|、。«»…".contains(character)
    };

    let link = text[from..].split(ends_link).next().unwrap_or_default();
    from + link.trim_end_matches(['.', ',', ';', ':', '!', '?', '\'', '*']).len()
}
