//! The answers that a guard which lists categories may write, and the tokens that they can hold.

use std::collections::BTreeSet;

use anyhow::ensure;

use super::template::split_at_placeholders;
use super::tokenizer::Tokenizer;
use crate::error::Result;
use crate::guard::descriptor::{AnswerFormat, Descriptor, Labels};

/// The words that can stand for `{refusal}`.
pub const REFUSAL_WORDS: [&str; 2] = ["Yes", "No"];

/// A part of an answer: fixed text, or a choice that the model makes.
#[derive(Clone, PartialEq)]
pub enum Step {
    Text(String),
    Verdict,
    /// The verdict on the user's message, when it is the response that is judged.
    UserVerdict,
    Categories,
    Refusal,
}

const PLACEHOLDERS: [(&str, Step); 4] = [
    ("{verdict}", Step::Verdict),
    ("{user_verdict}", Step::UserVerdict),
    ("{categories}", Step::Categories),
    ("{refusal}", Step::Refusal),
];

fn parse_steps(template: &str) -> Vec<Step> {
    split_at_placeholders(template, &PLACEHOLDERS, Step::Text)
}

/// One way to continue an answer.
pub struct Candidate<T> {
    /// What the model says by taking it.
    pub meaning: T,
    /// The whole answer from its start, since a token may span the old text and the new.
    pub ids: Vec<u32>,
}

/// A candidate for each word that may follow `text`. Its meaning is the word's index.
pub fn word_candidates(tokenizer: &Tokenizer, text: &str, words: &[&str]) -> Result<Vec<Candidate<usize>>> {
    let mut candidates = Vec::with_capacity(words.len());
    for (index, word) in words.iter().enumerate() {
        let ids = tokenizer.parse(&format!("{text}{word}"))?;
        candidates.push(Candidate { meaning: index, ids });
    }
    Ok(candidates)
}

/// How many tokens all candidates start with.
pub fn common_prefix_len<T>(candidates: &[Candidate<T>]) -> usize {
    let first = &candidates[0].ids;
    let in_common = |other: &Candidate<T>| other.ids.iter().zip(first).take_while(|(a, b)| a == b).count();
    candidates.iter().map(in_common).min().unwrap_or(0)
}

/// Whether each candidate has a token of its own right after the common prefix.
pub fn differ_in_one_token<T>(candidates: &[Candidate<T>]) -> bool {
    let position = common_prefix_len(candidates);
    let tokens: BTreeSet<&u32> = candidates.iter().filter_map(|candidate| candidate.ids.get(position)).collect();
    tokens.len() == candidates.len()
}

pub struct Grammar {
    pub(super) format: AnswerFormat,
    pub(super) labels: Labels,
    prompt_steps: Vec<Step>,
    response_steps: Vec<Step>,
    /// How the answer spells each of the descriptor's categories.
    pub(super) entries: Vec<String>,
    /// Every token that an answer can hold, in ascending order. They are the rows of the head.
    pub rows: Vec<u32>,
    /// An upper bound on the number of tokens in an answer.
    pub longest: usize,
}

impl Grammar {
    pub fn new(
        tokenizer: &Tokenizer,
        descriptor: &Descriptor,
        format: &AnswerFormat,
        labels: &Labels,
    ) -> anyhow::Result<Self> {
        let mut grammar = Self {
            format: format.clone(),
            labels: labels.clone(),
            prompt_steps: parse_steps(&format.prompt),
            response_steps: parse_steps(format.response.as_ref().unwrap_or(&format.prompt)),
            entries: descriptor.categories.iter().map(|category| category.spell(&format.entry)).collect(),
            rows: Vec::new(),
            longest: 0,
        };

        let mut tokens = BTreeSet::new();
        let mut longest_sample = 0;
        for steps in [&grammar.prompt_steps, &grammar.response_steps] {
            for ids in grammar.sample_answers(tokenizer, steps, &mut tokens)? {
                longest_sample = longest_sample.max(ids.len());
                tokens.extend(ids);
            }
        }

        grammar.rows = tokens.into_iter().collect();
        // A sample lists two categories at most, and may lack the longest word of an earlier choice.
        grammar.longest = longest_sample + grammar.longest_list(tokenizer)?;
        Ok(grammar)
    }

    /// Whether a prompt that a caller rendered holds a response.
    pub fn has_response(&self, prompt: &str) -> bool {
        self.format.response_marker.as_ref().is_some_and(|marker| prompt.contains(marker))
    }

    pub(super) fn steps(&self, of_response: bool) -> &[Step] {
        if of_response { &self.response_steps } else { &self.prompt_steps }
    }

    /// Tries each alternative of each choice, and returns the ids of the answers that reach the end. The tokens that
    /// are met on the way go into `tokens`.
    ///
    /// Only a choice's first alternative is taken through the next choice, so that the work does not multiply.
    fn sample_answers(
        &self,
        tokenizer: &Tokenizer,
        steps: &[Step],
        tokens: &mut BTreeSet<u32>,
    ) -> anyhow::Result<Vec<Vec<u32>>> {
        let lists = self.sample_lists();
        let mut prefixes = vec![String::new()];

        for step in steps {
            let alternatives = match step {
                Step::Text(text) => {
                    for prefix in &mut prefixes {
                        prefix.push_str(text);
                    }
                    continue;
                }
                Step::Verdict | Step::UserVerdict => self.labels.all(),
                Step::Categories => lists.iter().map(String::as_str).collect(),
                Step::Refusal => REFUSAL_WORDS.to_vec(),
            };

            let candidates = word_candidates(tokenizer, &prefixes[0], &alternatives)?;
            ensure!(
                *step == Step::Categories || differ_in_one_token(&candidates),
                "the tokenizer does not tell {alternatives:?} apart by one token"
            );

            for prefix in &prefixes {
                tokens.extend(tokenizer.parse(prefix)?);
            }
            tokens.extend(candidates.into_iter().flat_map(|candidate| candidate.ids));
            prefixes = alternatives.iter().map(|alternative| format!("{}{alternative}", prefixes[0])).collect();
        }

        let mut answers = Vec::new();
        for prefix in &prefixes {
            for end in self.format.end.all() {
                answers.push(tokenizer.parse(&format!("{prefix}{end}"))?);
            }
        }
        Ok(answers)
    }

    /// Every list of two categories or one. Pairs are needed because a token may span two entries.
    fn sample_lists(&self) -> Vec<String> {
        let mut lists = Vec::new();
        for first in &self.entries {
            for second in &self.entries {
                lists.push(format!("{first}{}{second}", self.format.separator));
            }
        }
        lists.extend_from_slice(&self.entries);

        lists.iter().map(|list| self.format.categories.replace("{list}", list)).collect()
    }

    /// An upper bound on the number of tokens in a list of categories.
    fn longest_list(&self, tokenizer: &Tokenizer) -> Result<usize> {
        let mut longest_entry = 0;
        for entry in &self.entries {
            let ids = tokenizer.parse(&format!("{}{entry}", self.format.separator))?;
            longest_entry = longest_entry.max(ids.len());
        }

        let max_entries = self.format.max_categories.get().min(self.entries.len());
        Ok((longest_entry + 1) * max_entries)
    }
}
