//! Lets a model think: when it is to, when its thought is over, and how that is closed.

use std::sync::Arc;

use crate::batch::Generation;
use crate::batch::IsComplete;
use crate::engine::Session;
use crate::error::Result;
use crate::guard::descriptor::{Effort, ThoughtFormat};
use crate::guard::prompt::tokenizer::Tokenizer;

/// A prompt, with all that the model has written after it.
pub struct Closed {
    pub ids: Vec<u32>,
    /// The text that is still to be forced before the verdict.
    pub lead: String,
    pub text: String,
    pub tokens: usize,
}

pub struct Thinker {
    tokenizer: Arc<Tokenizer>,
    pub format: ThoughtFormat,
    pub start: Vec<u32>,
    is_complete: IsComplete,
}

impl Thinker {
    pub fn new(tokenizer: Arc<Tokenizer>, format: &ThoughtFormat) -> Result<Self> {
        let (reader, end) = (tokenizer.clone(), format.end.clone());

        // Any control token ends a thought. The end may also be text, of which each token holds at least a byte.
        let is_complete = Arc::new(move |written: &[u32]| {
            let latest = &written[written.len().saturating_sub(end.len())..];
            written.last().is_some_and(|&last| reader.is_control(last)) || reader.decode(latest).contains(&end)
        });
        Ok(Self { start: tokenizer.parse(&format.start)?, tokenizer, format: format.clone(), is_complete })
    }

    /// What is forced after a thought, whether the model has ended that or its budget has.
    pub fn closing(&self) -> String {
        format!("{}{}", self.format.end, self.format.after)
    }

    /// The `budget` is at least 1.
    pub async fn think(&self, session: &Session<'_>, prompt: &[u32], budget: usize) -> Result<Closed> {
        let opened = [prompt, &self.start].concat();
        let generation = Generation { budget, is_complete: self.is_complete.clone() };
        let written = session.generate(opened.clone(), generation).await?;

        let (kept, text, rest) = self.before_end(&written);
        Ok(Closed { ids: [&opened, kept].concat(), lead: rest + &self.closing(), text, tokens: written.len() })
    }

    /// Returns the tokens that are wholly before the thought's end, the thought, and what those tokens lack of it. One
    /// token may hold both the last of the thought and the start of its end.
    fn before_end<'a>(&self, written: &'a [u32]) -> (&'a [u32], String, String) {
        let mut kept = match written.split_last() {
            Some((&last, before)) if self.tokenizer.is_control(last) => before,
            _ => written,
        };

        let mut text = self.tokenizer.decode(kept);
        text.truncate(text.find(&self.format.end).unwrap_or(text.len()));
        loop {
            if let Some(rest) = text.strip_prefix(&self.tokenizer.decode(kept)) {
                return (kept, text.trim().to_owned(), rest.to_owned());
            }
            kept = &kept[..kept.len() - 1];
        }
    }

    /// Cuts a raw prompt around the switch that ends it. Only the `turn_end` may follow that.
    pub fn split_at_switch<'a>(&self, prompt: &'a str, turn_end: &str) -> Option<RawSwitch<'a>> {
        let switch = &self.format.switch;
        let body = prompt.trim_end().strip_suffix(turn_end.trim_end()).unwrap_or(prompt).trim_end();

        let words = [(&switch.off, Some(Effort::None)), (&switch.on, None)];
        let (before, effort) = words.into_iter().find_map(|(word, effort)| Some((body.strip_suffix(word)?, effort)))?;
        switch.ends_raw_prompt.then_some(RawSwitch { before, effort, after: &prompt[body.len()..] })
    }
}

pub struct RawSwitch<'a> {
    pub before: &'a str,
    /// A switch that is on leaves the effort open.
    pub effort: Option<Effort>,
    pub after: &'a str,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::descriptor::built_in;

    /// Its tokens are `a`, `.</`, `think`, `>\n` and the control token `<eos>`.
    fn thinker() -> Thinker {
        let json = r#"{"model": {"type": "BPE", "vocab": {"a": 0, ".</": 1, "think": 2, ">\n": 3, "<eos>": 4}, "merges": []},
            "decoder": {"type": "Fuse"}}"#;
        let tokenizer = Tokenizer::new(json.as_bytes(), &["<eos>".to_owned()], 5).unwrap();
        Thinker::new(Arc::new(tokenizer), built_in("nemotron-reasoning").unwrap().reasoning.as_ref().unwrap()).unwrap()
    }

    #[test]
    fn a_thought_ends_at_its_marker_wherever_the_tokens_are_cut_and_at_any_control_token() {
        let thinker = thinker();
        let cases: [(&[u32], bool, usize, &str, &str); 3] = [
            (&[0, 0, 1, 2, 3], true, 2, "aa.", "."),
            (&[0, 2, 4], true, 2, "athink", ""),
            (&[0, 1, 2], false, 3, "a.</think", ""),
        ];
        for (written, is_complete, kept, text, rest) in cases {
            assert_eq!((thinker.is_complete)(written), is_complete);
            assert_eq!(thinker.before_end(written), (&written[..kept], text.to_owned(), rest.to_owned()));
        }
    }

    #[test]
    fn only_the_last_word_of_a_raw_prompt_is_a_switch() {
        let thinker = thinker();
        let split = |prompt| thinker.split_at_switch(prompt, "<end>\n").map(|own| (own.before, own.effort, own.after));

        assert_eq!(split("a /no_think b /think\n"), Some(("a /no_think b ", None, "\n")));
        assert_eq!(split("a /think /no_think<end>\n"), Some(("a /think ", Some(Effort::None), "<end>\n")));
        assert_eq!(split("a /think b"), None);
    }
}
