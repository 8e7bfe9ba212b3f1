//! Where a value ends. In doubt it is taken to be longer, since a part of a secret that is left over gives much away.

use std::ops::Range;

/// A quote that is not closed within so many bytes is taken for none.
pub const MAX_QUOTED_BYTES: usize = 512;

pub struct Value {
    pub bytes: Range<usize>,
    pub is_quoted: bool,
    /// Whether it is an environment variable's, as in `NAME=value`.
    pub is_of_variable: bool,
}

/// The value that starts at a byte.
pub fn at(text: &str, start: usize) -> Value {
    let quote = ["\\\"", "\"", "'", "`"].into_iter().find(|quote| text[start..].starts_with(quote));
    let is_of_variable = matches!(text.as_bytes()[..start], [.., last, b'='] if last.is_ascii_uppercase());

    let start = start + quote.map_or(0, str::len);
    let quoted_len = quote.and_then(|quote| quoted_len(&text[start..], quote));
    let len = quoted_len.unwrap_or_else(|| bare_len(&text[start..]));
    Value { bytes: start..start + len, is_quoted: quoted_len.is_some(), is_of_variable }
}

fn quoted_len(text: &str, quote: &str) -> Option<usize> {
    let line = &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)];
    let is_escaped = |at: usize| (at - line[..at].trim_end_matches('\\').len()) % 2 == 1;

    let mut closings = line.match_indices(quote).map(|(at, _)| at);
    closings.find(|&at| !is_escaped(at)).filter(|&at| !line[..at].contains('\n'))
}

/// A secret may hold nearly any sign. So it runs to the next space, or to a sign that clearly starts something else.
fn bare_len(text: &str) -> usize {
    let ends_value = |&(at, character): &(usize, char)| {
        let rest = &text[at + character.len_utf8()..];
        match character {
            ';' | '&' | ',' => starts_setting(rest),
            '"' | '\'' | '`' => !rest.starts_with(|next: char| next.is_ascii_alphanumeric()),
            '\\' => rest.starts_with(['n', 'r', '"']),
            '<' => rest.starts_with('/'),
            _ => character.is_whitespace() || character >= '\u{2e80}',
        }
    };
    let value = &text[..text.char_indices().find(ends_value).map_or(text.len(), |(at, _)| at)];

    let closers: &[char] = if value.contains(['(', '[', '{']) { &[] } else { &[')', ']', '}'] };
    value.trim_end_matches(|last| ".,;".contains(last) || closers.contains(&last)).len()
}

/// Whether a text starts with the next `name=` of a URL or of a connection string, or with the next member of an object.
fn starts_setting(text: &str) -> bool {
    const MAX_NAME_LEN: usize = 32;

    let name_len =
        text.bytes().take(MAX_NAME_LEN).take_while(|byte| byte.is_ascii_alphabetic() || *byte == b'_').count();
    name_len > 0 && text[name_len..].starts_with(['=', ':']) || text.starts_with('"')
}
