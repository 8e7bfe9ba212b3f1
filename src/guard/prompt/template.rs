//! A descriptor's prompt template, parsed into control tokens and the runs of text between them.

use super::tokenizer::{Piece, Tokenizer};
use crate::guard::descriptor::HistoryFormat;

/// Marks where earlier turns go. [`Template::parse`] inserts it; a descriptor never writes it.
const HISTORY_PLACEHOLDER: &str = "\0history\0";

const PLACEHOLDERS: [(&str, Fragment); 5] = [
    (HISTORY_PLACEHOLDER, Fragment::History),
    ("{user}", Fragment::User),
    ("{response}", Fragment::Response),
    ("{guideline}", Fragment::Guideline),
    ("{categories}", Fragment::Guideline),
];

pub struct Template {
    pub parts: Vec<Part>,
}

pub enum Part {
    Control(u32),
    Run(Run),
    /// The earlier turns, if each starts with a control token. Otherwise they are part of a run.
    Turns,
}

/// The text between two control tokens. It is encoded as one string, because a token may span two of its fragments.
pub struct Run {
    fragments: Vec<Fragment>,
}

#[derive(Clone, PartialEq)]
enum Fragment {
    Literal(String),
    User,
    Response,
    Guideline,
    History,
}

/// The caller's texts, which are the same for every guideline.
#[derive(Default)]
pub struct Content<'a> {
    pub history: &'a str,
    pub user: &'a str,
    pub response: &'a str,
}

impl Template {
    /// With a `history` format, earlier turns go in front of the user's turn.
    pub fn parse(source: &str, history: Option<&HistoryFormat>, tokenizer: &Tokenizer) -> Self {
        let mut source = source.to_owned();
        if let Some(format) = history
            && let Some(user_turn) = source.find(&format.user)
        {
            if tokenizer.starts_with_control(&format.user) {
                let (before, after) = source.split_at(user_turn);
                let [before, after] = [before, after].map(|side| Self::parse(side, None, tokenizer).parts);
                return Self { parts: before.into_iter().chain([Part::Turns]).chain(after).collect() };
            }
            source.insert_str(user_turn, HISTORY_PLACEHOLDER);
        }

        let parts = tokenizer.split(&source).into_iter().map(|piece| match piece {
            Piece::Control(id) => Part::Control(id),
            Piece::Text(text) => Part::Run(Run::parse(text)),
        });
        Self { parts: parts.collect() }
    }

    /// The first and the last part that have content, unless a guideline comes before the content's end.
    pub fn content_parts(&self) -> Option<(usize, usize)> {
        let has_content = |part: &Part| matches!(part, Part::Run(run) if run.has_content());
        let first = self.parts.iter().position(has_content)?;
        let last = self.parts.iter().rposition(has_content)?;

        let runs = self.parts[..=last].iter().filter_map(|part| match part {
            Part::Run(run) => Some(run),
            Part::Control(_) | Part::Turns => None,
        });
        let mut from_guideline = runs.flat_map(|run| &run.fragments).skip_while(|own| **own != Fragment::Guideline);
        (!from_guideline.any(Fragment::is_content)).then_some((first, last))
    }
}

impl Fragment {
    fn is_content(&self) -> bool {
        matches!(self, Self::User | Self::Response | Self::History)
    }
}

impl Run {
    fn parse(text: &str) -> Self {
        Self { fragments: split_at_placeholders(text, &PLACEHOLDERS, Fragment::Literal) }
    }

    pub fn has_content(&self) -> bool {
        self.fragments.iter().any(Fragment::is_content)
    }

    /// What follows its last content.
    pub fn tail(&self) -> Self {
        let start = self.fragments.iter().rposition(Fragment::is_content).map_or(0, |last| last + 1);
        Self { fragments: self.fragments[start..].to_vec() }
    }

    pub fn has_guideline(&self) -> bool {
        self.fragments.contains(&Fragment::Guideline)
    }

    pub fn render(&self, content: &Content, guideline: &str) -> String {
        let texts = self.fragments.iter().map(|fragment| match fragment {
            Fragment::Literal(text) => text,
            Fragment::User => content.user,
            Fragment::Response => content.response,
            Fragment::Guideline => guideline,
            Fragment::History => content.history,
        });
        texts.collect()
    }
}

/// Returns literal text and placeholders in turn. The first and the last item are text, which may be empty.
pub fn split_at_placeholders<T: Clone>(mut text: &str, placeholders: &[(&str, T)], literal: fn(String) -> T) -> Vec<T> {
    let mut items = Vec::new();
    loop {
        let found = placeholders.iter().filter_map(|(name, item)| Some((text.find(name)?, name, item)));
        let Some((start, name, item)) = found.min_by_key(|(start, ..)| *start) else { break };

        items.push(literal(text[..start].to_owned()));
        items.push(item.clone());
        text = &text[start + name.len()..];
    }
    items.push(literal(text.to_owned()));
    items
}

/// The words of a template that look like a placeholder or a control token, and are neither. They are likely typos.
pub fn unknown_markers<'a>(source: &'a str, tokenizer: &Tokenizer) -> Vec<&'a str> {
    let is_placeholder = |word: &str| PLACEHOLDERS.iter().any(|(name, _)| *name == word);
    source
        .match_indices(['{', '<'])
        .filter_map(|(start, _)| leading_marker(&source[start..]))
        .filter(|word| !is_placeholder(word) && tokenizer.id(word).is_err())
        .collect()
}

/// The `{name}` or `<name>` at the start of `text`, which begins with one of the two brackets.
fn leading_marker(text: &str) -> Option<&str> {
    let closing_bracket = if text.starts_with('{') { '}' } else { '>' };
    let is_in_name = |c: char| c.is_ascii_lowercase() || c == '_' || c == '|';

    let name_len = text[1..].find(|c| !is_in_name(c))?;
    let marker = text.get(..name_len + 2)?;
    (name_len > 0 && marker.ends_with(closing_bracket)).then_some(marker)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::prompt::tests::small_prompter;

    #[test]
    fn a_placeholder_in_the_content_is_not_filled_in() {
        let content = Content { history: "", user: "{response}", response: "{guideline}" };
        let rendered = Run::parse("{user}, {response}: {guideline}.").render(&content, "{user}");
        assert_eq!(rendered, "{response}, {guideline}: {user}.");
    }

    #[test]
    fn only_misspelt_placeholders_and_tokens_are_unknown_markers() {
        let source = "<bos><start_of_trun>{user} {usr} {} {\"a\": 1} a<b {user> <|eot_id|> <é";
        let markers = unknown_markers(source, &small_prompter().tokenizer);
        assert_eq!(markers, ["<start_of_trun>", "{usr}", "<|eot_id|>"]);
    }
}
