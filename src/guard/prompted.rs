//! What the guards that prompt a language model share: filling the template within the model's limits.

use super::hosted::{check_length, template};
use super::prompt::windows::{self, Limits};
use super::prompt::{Prompter, unknown};
use super::rules::Rule;
use super::{GuardInfo, Overflow, Query};
use crate::batch::{Job, Output};
use crate::error::{Error, Result};
use crate::input::{Content, EarlierTurn};
use crate::policy::Policy;
use crate::text::list;
use crate::verdict::{Span, Unread};

/// A raw prompt holds a template and a guideline too, and so may have this many characters more.
const RAW_ALLOWANCE: usize = 4000;
const RAW_RULE: &str = "Raw Prompt";

/// The prompts of one text.
pub struct Prompts {
    /// By window, and within it by guideline.
    pub job: Job,
    /// With windows, each one's characters.
    pub spans: Option<Vec<Span>>,
    pub unread: Unread,
    /// Whether the template holds the whole text and nothing else: no earlier turns, and no part of several.
    pub is_plain: bool,
}

/// The rules for a text that is not a raw prompt. It first refuses what is cheap to refuse, since tokenising is slow.
pub fn rules(info: &GuardInfo, policy: &Policy, query: &Query) -> Result<Vec<Rule>> {
    if query.options.overflow != Some(Overflow::Window) {
        check_length(info, "characters", info.max_chars, query.content.chars(), true)?;
    }
    template(info, query.is_response())?;
    if query.options.wants.pair {
        return Err(Error::invalid(format!("{} takes no text_pair; send text and response to /v1/classify", info.id)));
    }
    info.rules(policy, &query.options, query.is_response())
}

/// The one rule of a raw prompt, which brings its own guideline.
pub fn raw_rule(info: &GuardInfo, policy: &Policy, query: &Query) -> Rule {
    let threshold = query.options.threshold.unwrap_or_else(|| info.descriptor.threshold_under(policy));
    Rule { name: RAW_RULE.to_owned(), guideline: String::new(), threshold }
}

/// A prompt for each of the rules, in each window of the text. A raw prompt has one.
pub fn build(prompter: &Prompter, info: &GuardInfo, query: &Query, rules: &[Rule]) -> Result<Prompts> {
    let builder = Builder { prompter, info, guidelines: rules.iter().map(|rule| &*rule.guideline).collect() };
    if query.is_raw() {
        check_length(info, "characters", info.max_chars + RAW_ALLOWANCE, query.content.chars(), true)?;
    }

    match &query.content {
        Content::Turn { user, response, history } => {
            builder.turn(history.turns(), user, response.as_deref(), query.options.overflow)
        }
        Content::RawText(text) => builder.raw(prompter.tokenizer.parse(text)?, text),
        Content::RawMessage(text) => builder.raw(prompter.raw_message(text)?, text),
        Content::RawIds(ids) => builder.raw(ids.to_vec(), ""),
        Content::Whole(_) => unreachable!("only a guard that asks for a whole input is given one"),
    }
}

struct Builder<'a> {
    prompter: &'a Prompter,
    info: &'a GuardInfo,
    guidelines: Vec<&'a str>,
}

impl Builder<'_> {
    fn turn(
        &self,
        history: &[EarlierTurn],
        user: &str,
        response: Option<&str>,
        overflow: Option<Overflow>,
    ) -> Result<Prompts> {
        let user_chars = user.chars().count();
        let reads_user = response.is_none() || self.info.reads_prompt_of_response;
        let mut read_user_chars = if reads_user { user_chars } else { 0 };
        let mut spans = None;
        let mut has_history = false;

        let ids = if let Some(ids) = self.with_history(history, user, response)? {
            has_history = true;
            ids
        } else if overflow == Some(Overflow::Window) {
            let windows = windows::cut(self.prompter, user, response, &self.guidelines, self.limits())?;
            if response.is_some() {
                let most_context = windows.iter().map(|window| window.context_chars).max().unwrap_or(0);
                read_user_chars = read_user_chars.min(most_context);
            }

            let in_response = response.is_some();
            spans = Some(windows.iter().map(|window| Span { in_response, characters: window.span.clone() }).collect());
            windows.into_iter().flat_map(|window| window.prompts).collect()
        } else {
            self.prompter.build(user, response, &self.guidelines)?
        };

        let whole_user = if read_user_chars == user_chars { user } else { "" };
        let mut unread = self.unknown_characters(&ids, whole_user, response)?;
        unread.prompt_chars = user_chars - read_user_chars;
        let is_plain = !has_history && ids.len() == self.guidelines.len();
        Ok(Prompts { job: self.job(ids)?, spans, unread, is_plain })
    }

    fn limits(&self) -> Limits {
        let characters = self.info.max_chars;
        let window = self.info.descriptor.window_chars.map_or(characters, |window| window.get().min(characters));
        Limits { characters, tokens: self.info.max_tokens, window }
    }

    /// The prompts with as many of the latest turns as fit. `None` if the model reads no history, or none fits.
    fn with_history(
        &self,
        mut history: &[EarlierTurn],
        user: &str,
        response: Option<&str>,
    ) -> Result<Option<Vec<Vec<u32>>>> {
        if history.is_empty() || !self.info.descriptor.reads_history() {
            return Ok(None);
        }

        let own_chars = user.chars().count() + response.unwrap_or_default().chars().count();
        while !history.is_empty() {
            let history_chars: usize = history.iter().map(|turn| turn.text.chars().count()).sum();
            if own_chars + history_chars <= self.info.max_chars {
                let ids = self.prompter.build_after(history, user, response, &self.guidelines)?;
                if ids.iter().all(|prompt| prompt.len() <= self.info.max_tokens) {
                    return Ok(Some(ids));
                }
            }
            history = &history[history.len().div_ceil(2)..];
        }
        Ok(None)
    }

    fn raw(&self, ids: Vec<u32>, text: &str) -> Result<Prompts> {
        let ids = self.prompter.finish_raw(ids)?;
        self.check_cue(&ids)?;

        let ids = vec![ids];
        let unread = self.unknown_characters(&ids, text, None)?;
        Ok(Prompts { job: self.job(ids)?, spans: None, unread, is_plain: false })
    }

    /// A model that knows its categories by cues would give a meaningless score to a prompt without one.
    fn check_cue(&self, ids: &[u32]) -> Result<()> {
        let cues = || self.info.descriptor.categories.iter().filter_map(|category| category.cue.as_deref());
        let ends_the_prompt = |cue: &str| self.prompter.tokenizer.encode(cue).is_ok_and(|cue| ids.ends_with(&cue));
        if !self.info.descriptor.has_cues() || cues().any(ends_the_prompt) {
            return Ok(());
        }

        Err(Error::invalid(format!(
            "{} cannot follow a prompt written for another model: a raw prompt must be {:?}, with one of {} as the guideline",
            self.info.id,
            template(self.info, false)?,
            list(cues())
        )))
    }

    /// The characters that the model could not read. Most have a token for every byte, and are not searched.
    fn unknown_characters(&self, ids: &[Vec<u32>], user: &str, response: Option<&str>) -> Result<Unread> {
        let tokenizer = &self.prompter.tokenizer;
        let mut unread = Unread::default();
        if tokenizer.unknown.is_some_and(|unknown| ids.iter().any(|prompt| prompt.contains(&unknown))) {
            for (text, in_response) in [(user, false), (response.unwrap_or_default(), true)] {
                unknown::note(&mut unread, text, in_response, tokenizer.unknown_ranges(text)?);
            }
        }
        Ok(unread)
    }

    fn job(&self, ids: Vec<Vec<u32>>) -> Result<Job> {
        let longest = ids.iter().map(Vec::len).max().unwrap_or(0);
        check_length(self.info, "tokens with its template", self.info.max_tokens, longest, true)?;
        Ok(Job::new(Output::NextTokenLogits, ids))
    }
}
