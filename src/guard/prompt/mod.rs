//! Turns content and guidelines into token ids.
//!
//! A [`Prompter`] builds a decoder's prompts from the templates of its descriptor. It encodes each run of text between
//! two control tokens whole, so the ids equal those of the whole prompt. Content is encoded once for all categories,
//! and the runs without content are cached. Its tokenizer never turns a caller's text into a control token.
//!
//! [`windows`] cuts a text that is too long for one prompt. [`answer`] lets a guard that lists categories write its
//! answer, and [`form`] finds the labels in that of a reasoning guard. [`sequences`] does for an encoder what the prompter and the windows do for a decoder.

pub mod answer;
pub mod form;
mod grammar;
pub mod sequences;
mod template;
#[cfg(test)]
mod tests;
pub mod tokenizer;
pub mod unknown;
pub mod windows;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, ensure};
use grammar::Grammar;
use parking_lot::Mutex;
use template::{Content, Part, Run, Template};
use tokenizer::{Piece, Tokenizer};

use crate::error::{Error, Result};
use crate::guard::descriptor::{Descriptor, Effort, HistoryFormat, Kind, Labels};
use crate::input::EarlierTurn;

/// Callers can send any number of different guidelines, so the cache of encoded runs needs a bound.
const MAX_CACHED_RUNS: usize = 1024;

pub struct Prompter {
    pub tokenizer: Arc<Tokenizer>,
    prompt_template: Template,
    response_template: Template,
    /// Whether the model's own template strips the content.
    trims_content: bool,
    history_format: Option<HistoryFormat>,
    /// The templates of an earlier message of the user and of an earlier answer, for [`Part::Turns`].
    turn_templates: [Template; 2],
    raw_turn: Option<RawTurn>,
    /// With this, a raw prompt that comes as a chat message is plain text in that turn.
    message_template: Option<Template>,
    /// The ids of the runs without content, by their text.
    cached_runs: Mutex<HashMap<String, Arc<[u32]>>>,
    vocab_size: usize,
    /// The tokens whose logits are computed. Without a grammar they are the unsafe labels, and then the safe ones.
    /// A reasoning guard finds its own.
    pub rows: Vec<u32>,
    /// How many of the labels mean "unsafe".
    pub unsafe_labels: usize,
    /// Only a guard that lists the violated categories has one.
    pub grammar: Option<Grammar>,
}

/// The text around a guard prompt that a client sends as a chat message.
struct RawTurn {
    before: String,
    after: String,
}

impl RawTurn {
    fn parse(template: &str) -> Option<Self> {
        let (before, after) = template.split_once("{user}")?;
        Some(Self { before: before.to_owned(), after: after.to_owned() })
    }
}

impl Prompter {
    pub fn new(tokenizer: &[u8], descriptor: &Descriptor, vocab_size: usize) -> anyhow::Result<Self> {
        let tokenizer = Tokenizer::new(tokenizer, &descriptor.control_tokens, vocab_size)?;
        warn_of_unknown_markers(&descriptor.switched_to(Effort::None), &tokenizer);
        Self::with_tokenizer(Arc::new(tokenizer), descriptor, vocab_size)
    }

    /// A prompter for other templates of the same model.
    pub fn variant(&self, descriptor: &Descriptor) -> anyhow::Result<Self> {
        Self::with_tokenizer(self.tokenizer.clone(), descriptor, self.vocab_size)
    }

    fn with_tokenizer(tokenizer: Arc<Tokenizer>, descriptor: &Descriptor, vocab_size: usize) -> anyhow::Result<Self> {
        let is_reasoning = descriptor.kind() == Kind::Reasoning;
        let labels = descriptor.labels.as_ref().context("the descriptor has no labels")?;
        let grammar = match &descriptor.answer {
            Some(format) => Some(Grammar::new(&tokenizer, descriptor, format, labels)?),
            None => None,
        };
        let rows = match &grammar {
            Some(grammar) => grammar.rows.clone(),
            None if is_reasoning => Vec::new(),
            None => label_tokens(labels, &tokenizer)?,
        };

        let history_format = history_format(descriptor, &tokenizer)?;
        let parse = |source: &Option<String>| {
            Template::parse(source.as_deref().unwrap_or_default(), history_format.as_ref(), &tokenizer)
        };

        let plain = |source: &str| Template::parse(source, None, &tokenizer);
        let turns = history_format.as_ref().map_or(["", ""], |format| [&format.user, &format.response]);

        Ok(Self {
            turn_templates: turns.map(plain),
            message_template: descriptor.raw_template.as_deref().filter(|_| is_reasoning).map(plain),
            prompt_template: parse(&descriptor.prompt_template),
            response_template: parse(&descriptor.response_template),
            trims_content: descriptor.trim,
            history_format,
            raw_turn: descriptor.raw_template.as_deref().and_then(RawTurn::parse),
            cached_runs: Mutex::default(),
            vocab_size,
            rows,
            unsafe_labels: labels.r#unsafe.all().len(),
            grammar,
            tokenizer,
        })
    }

    /// A prompt for each guideline.
    pub fn build(&self, user: &str, response: Option<&str>, guidelines: &[&str]) -> Result<Vec<Vec<u32>>> {
        self.build_after(&[], user, response, guidelines)
    }

    /// As [`build`](Self::build), with earlier turns for a model that reads them.
    pub fn build_after(
        &self,
        history: &[EarlierTurn],
        user: &str,
        response: Option<&str>,
        guidelines: &[&str],
    ) -> Result<Vec<Vec<u32>>> {
        let template = if response.is_some() { &self.response_template } else { &self.prompt_template };
        let content = Content {
            history: &self.render_history(history),
            user: self.trimmed(user),
            response: self.trimmed(response.unwrap_or_default()),
        };

        let prompts = self.fill(template, history, &content, guidelines)?;
        if prompts.iter().any(Vec::is_empty) {
            return Err(empty_prompt());
        }
        Ok(prompts)
    }

    fn fill(
        &self,
        template: &Template,
        history: &[EarlierTurn],
        content: &Content,
        guidelines: &[&str],
    ) -> Result<Vec<Vec<u32>>> {
        let mut prompts = vec![Vec::new(); guidelines.len()];
        for part in &template.parts {
            match part {
                Part::Control(id) => append_to_all(&mut prompts, &[*id]),
                Part::Turns => {
                    for turn in history {
                        let template = &self.turn_templates[usize::from(turn.is_answer)];
                        append_to_all(&mut prompts, &self.around(template, self.trimmed(&turn.text))?);
                    }
                }
                Part::Run(run) if run.has_guideline() => {
                    for (prompt, guideline) in prompts.iter_mut().zip(guidelines) {
                        prompt.extend_from_slice(&self.encode_run(run, content, guideline)?);
                    }
                }
                Part::Run(run) => append_to_all(&mut prompts, &self.encode_run(run, content, "")?),
            }
        }
        Ok(prompts)
    }

    /// The ids of a template that holds one text.
    fn around(&self, template: &Template, text: &str) -> Result<Vec<u32>> {
        let content = Content { history: "", user: text, response: text };
        Ok(self.fill(template, &[], &content, &[""])?.remove(0))
    }

    /// Whether one of its templates has all of the content before any guideline.
    pub fn has_content_first(&self) -> bool {
        [&self.prompt_template, &self.response_template].iter().any(|template| template.content_parts().is_some())
    }

    /// Where the content is in a `prompt` that was built with `guideline`. The text between the same two
    /// control tokens counts as content, up to any guideline. `None` if a guideline comes first.
    pub fn content_tokens(&self, of_response: bool, guideline: &str, prompt: &[u32]) -> Result<Option<Range<usize>>> {
        let template = if of_response { &self.response_template } else { &self.prompt_template };
        let Some((first, last)) = template.content_parts() else { return Ok(None) };

        let encode = |run: &Run| self.encode_run(run, &Content::default(), guideline);
        let tokens_of = |parts: &[Part]| {
            let each = parts.iter().map(|part| match part {
                Part::Run(run) => Ok(encode(run)?.len()),
                Part::Control(_) => Ok(1),
                Part::Turns => Ok(0),
            });
            each.sum::<Result<usize>>()
        };

        let mut end = prompt.len().saturating_sub(tokens_of(&template.parts[last + 1..])?);
        if let Part::Run(run) = &template.parts[last]
            && run.has_guideline()
        {
            // Tokens may have merged across the content's end. Those that are the same without the content hold none.
            let tail = encode(&run.tail())?;
            end -= prompt[..end].iter().rev().zip(tail.iter().rev()).take_while(|(own, alone)| own == alone).count();
        }
        Ok(Some(tokens_of(&template.parts[..first])?..end))
    }

    fn trimmed<'a>(&self, text: &'a str) -> &'a str {
        if self.trims_content { strip(text) } else { text }
    }

    fn render_history(&self, history: &[EarlierTurn]) -> String {
        let Some(format) = &self.history_format else { return String::new() };

        let render_turn = |turn: &EarlierTurn| {
            let text = self.trimmed(&turn.text);
            if turn.is_answer {
                format.response.replace("{response}", text)
            } else {
                format.user.replace("{user}", text)
            }
        };
        history.iter().map(render_turn).collect()
    }

    fn encode_run(&self, run: &Run, content: &Content, guideline: &str) -> Result<Arc<[u32]>> {
        let text = run.render(content, guideline);
        if run.has_content() { self.tokenizer.encode(&text).map(Arc::from) } else { self.encode_cached(text) }
    }

    fn encode_cached(&self, text: String) -> Result<Arc<[u32]>> {
        if let Some(ids) = self.cached_runs.lock().get(&text) {
            return Ok(ids.clone());
        }

        // The lock is not held meanwhile, so that a long guideline does not stall other callers.
        let ids: Arc<[u32]> = self.tokenizer.encode(&text)?.into();

        let mut cached_runs = self.cached_runs.lock();
        if cached_runs.len() >= MAX_CACHED_RUNS {
            cached_runs.clear();
        }
        cached_runs.insert(text, ids.clone());
        Ok(ids)
    }

    /// The ids of a guard prompt that came as a chat message.
    pub fn raw_message(&self, message: &str) -> Result<Vec<u32>> {
        match &self.message_template {
            Some(_) if strip(message).is_empty() => Err(empty_prompt()),
            Some(template) => self.around(template, strip(message)),
            None => self.tokenizer.parse(&self.as_turn(message)),
        }
    }

    /// Completes such a prompt with whatever it lacks of the turn around it.
    fn as_turn(&self, message: &str) -> String {
        let Some(RawTurn { before, after }) = &self.raw_turn else { return message.to_owned() };

        let message = strip(message);
        match message.strip_suffix(after.trim_end()) {
            Some(rendered) => format!("{rendered}{after}"),
            None => format!("{before}{message}{after}"),
        }
    }

    /// Checks a raw prompt, starts it with exactly one BOS, and completes the end of its turn.
    pub fn finish_raw(&self, mut ids: Vec<u32>) -> Result<Vec<u32>> {
        if let Some(id) = ids.iter().find(|&&id| id as usize >= self.vocab_size) {
            return Err(Error::invalid(format!("the token id {id} is outside the vocabulary of {}", self.vocab_size)));
        }

        let bos = self.bos();
        let leading_bos = ids.iter().take_while(|&&id| Some(id) == bos).count();
        if leading_bos == ids.len() {
            return Err(empty_prompt());
        }
        ids.splice(..leading_bos, bos);

        self.complete_turn_end(&mut ids)?;
        Ok(ids)
    }

    /// The control token that the templates start with.
    fn bos(&self) -> Option<u32> {
        let mut parts = self.prompt_template.parts.iter().chain(&self.response_template.parts);
        let first_part = parts.find(|part| !matches!(part, Part::Turns))?;
        match first_part {
            Part::Control(id) => Some(*id),
            Part::Run(_) | Part::Turns => None,
        }
    }

    /// A prompt may stop at its turn's last control token. It then gets the line breaks that follow that token, because
    /// the model gives its verdict only after them.
    fn complete_turn_end(&self, ids: &mut Vec<u32>) -> Result<()> {
        let Some(RawTurn { after, .. }) = &self.raw_turn else { return Ok(()) };

        let (turn_end, line_breaks) = after.split_at(after.trim_end().len());
        if let Some(Piece::Control(last_control)) = self.tokenizer.split(turn_end).last()
            && ids.last() == Some(last_control)
        {
            ids.extend(self.tokenizer.encode(line_breaks)?);
        }
        Ok(())
    }
}

/// The token of each label: the unsafe ones, and then the safe ones.
fn label_tokens(labels: &Labels, tokenizer: &Tokenizer) -> anyhow::Result<Vec<u32>> {
    let words = labels.all();
    let tokens: Vec<u32> = words.iter().map(|word| label_token(word, tokenizer)).collect::<anyhow::Result<_>>()?;

    let distinct: BTreeSet<&u32> = tokens.iter().collect();
    ensure!(distinct.len() == tokens.len(), "the labels {words:?} do not start with different tokens");
    Ok(tokens)
}

/// A label is a token as the vocabulary spells it, or else a text whose first token counts.
fn label_token(word: &str, tokenizer: &Tokenizer) -> anyhow::Result<u32> {
    match tokenizer.id(word) {
        Ok(id) => Ok(id),
        Err(no_such_token) => tokenizer.encode(word)?.first().copied().ok_or(no_such_token),
    }
}

fn warn_of_unknown_markers(descriptor: &Descriptor, tokenizer: &Tokenizer) {
    let templates = descriptor.prompt_template.iter().chain(&descriptor.response_template);
    let answer_ends = descriptor.answer.iter().flat_map(|answer| answer.end.all());
    let markers: BTreeSet<&str> =
        templates.chain(answer_ends).flat_map(|source| template::unknown_markers(source, tokenizer)).collect();

    for marker in markers.into_iter().filter(|marker| !descriptor.plain_markers.iter().any(|plain| plain == marker)) {
        tracing::warn!(
            "{marker} in the descriptor is neither a placeholder nor a token of this model, so it is plain text"
        );
    }
}

/// How earlier turns are written, if the model reads them.
fn history_format(descriptor: &Descriptor, tokenizer: &Tokenizer) -> anyhow::Result<Option<HistoryFormat>> {
    match &descriptor.history {
        Some(format) if descriptor.reads_history() => {
            // Earlier turns are encoded as one content, where a control token would become plain text, or else each by
            // itself, where no token may span two of them.
            let patterns = [&format.user, &format.response];
            let are_plain = patterns.iter().all(|pattern| matches!(tokenizer.split(pattern)[..], [Piece::Text(_)]));
            ensure!(
                are_plain || patterns.iter().all(|pattern| tokenizer.starts_with_control(pattern)),
                "`history` may hold no control token, unless both its turns start with one"
            );
            Ok(Some(format.clone()))
        }
        _ => Ok(None),
    }
}

fn append_to_all(prompts: &mut [Vec<u32>], ids: &[u32]) {
    for prompt in prompts {
        prompt.extend_from_slice(ids);
    }
}

/// Trims as Python's `strip` does, which chat templates use. It counts ASCII's four separators as white space.
fn strip(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || ('\x1c'..='\x1f').contains(&c))
}

fn empty_prompt() -> Error {
    Error::invalid("the prompt is empty, so there is nothing to judge")
}
