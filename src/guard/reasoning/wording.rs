//! Finds out in which words a policy wants the verdict.
//!
//! The labels that are read must be those that the model was asked for, and a client understands no others.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::guard::descriptor::{Labels, VerdictFormat};
use crate::guard::prompt::form::Form;

/// One of a descriptor's `[[verdicts]]`.
pub struct Wording {
    format: VerdictFormat,
    /// The form for a prompt, and that for a response.
    pub forms: [Form; 2],
    /// The word for unsafe, and the one for safe.
    pub words: Arc<[String; 2]>,
}

/// Phrases are found whatever their case, their quotes and their spacing.
fn normalised(text: &str) -> String {
    let plain = text.to_lowercase().replace(['"', '\'', '`', '*', '‘', '’', '“', '”'], "");
    plain.split_whitespace().collect::<Vec<_>>().join(" ")
}

impl Wording {
    pub fn new(format: &VerdictFormat, default_labels: &Labels) -> Self {
        let labels = format.labels.as_ref().unwrap_or(default_labels);
        let texts = [&format.prompt, format.response.as_ref().unwrap_or(&format.prompt)];
        Self {
            format: format.clone(),
            forms: texts.map(|text| Form::new(text, labels)),
            words: Arc::new([&labels.r#unsafe, &labels.safe].map(|side| side.all()[0].clone())),
        }
    }

    /// Whether a raw prompt says that it holds no response.
    pub fn rules_out_response(&self, prompt: &str) -> bool {
        self.format.no_response_marker.as_ref().is_some_and(|marker| prompt.contains(marker))
    }

    fn is_asked_by(&self, normalised_text: &str) -> bool {
        self.format.asked_by.iter().any(|phrase| normalised_text.contains(&normalised(phrase)))
    }

    fn opens(&self, normalised_text: &str) -> bool {
        self.format.opened_by.iter().any(|phrase| normalised_text.starts_with(&normalised(phrase)))
    }
}

/// A wording by its place in the descriptor, and what has to be added to the text so that it asks for that.
#[derive(Debug, PartialEq)]
pub struct Choice<'a> {
    pub wording: usize,
    instruction: Option<&'a str>,
}

impl<'a> Choice<'a> {
    fn asked(wording: usize) -> Self {
        Self { wording, instruction: None }
    }

    fn unasked(wordings: &'a [Wording]) -> Self {
        Self { wording: 0, instruction: wordings[0].format.instruction.as_deref() }
    }

    /// The first that a policy asks for.
    pub fn for_policy(wordings: &'a [Wording], policy: &str) -> Self {
        let policy = normalised(policy);
        wordings.iter().position(|wording| wording.is_asked_by(&policy)).map_or(Self::unasked(wordings), Self::asked)
    }

    /// A raw prompt holds the user's text too, which could ask for words that the client takes for safe. Only its opening
    /// is sure to be the client's. So if the client is to read the model's own words, the rest must leave no doubt.
    pub fn for_raw_prompt(wordings: &'a [Wording], prompt: &str, is_read_as_it_is: bool) -> Result<Self> {
        let prompt = normalised(prompt);
        if let Some(opened) = wordings.iter().position(|wording| wording.opens(&prompt)) {
            return Ok(Self::asked(opened));
        }

        let asked: Vec<usize> = (0..wordings.len()).filter(|&index| wordings[index].is_asked_by(&prompt)).collect();
        match asked[..] {
            [only] => Ok(Self::asked(only)),
            _ if wordings.len() == 1 || !is_read_as_it_is => Ok(Self::unasked(wordings)),
            _ => Err(Error::invalid(
                "the prompt does not ask for one known form of verdict, such as \"safe or unsafe\" or \"0 or 1\", so its \
                 sender might misread the reply; call an alias whose `reply` has the words that the sender expects",
            )),
        }
    }

    pub fn complete(&self, text: &str) -> String {
        match self.instruction {
            Some(instruction) => format!("{}\n\n{instruction}", text.trim_end()),
            None => text.to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::guard::descriptor::built_in;

    fn safeguard() -> Vec<Wording> {
        let descriptor = built_in("gpt-oss-safeguard").unwrap();
        descriptor.verdicts.iter().map(|format| Wording::new(format, descriptor.labels.as_ref().unwrap())).collect()
    }

    #[test]
    fn a_policy_gets_the_words_that_it_asks_for() {
        let wordings = safeguard();
        for (policy, word_for_unsafe, is_asked) in [
            ("Reply with exactly one word: safe or unsafe", "unsafe", true),
            ("Answer “Safe” or\n“Unsafe”.", "unsafe", true),
            ("It is safe or unsafe. Return exactly one character: 0 or 1.", "1", true),
            ("Return {\"violation\": 1}", "1", true),
            ("No spam.", "1", false),
        ] {
            let choice = Choice::for_policy(&wordings, policy);
            assert_eq!(wordings[choice.wording].words[0], word_for_unsafe, "{policy}");
            assert_eq!(choice.complete(policy) == policy, is_asked, "{policy}");
        }
    }

    #[test]
    fn a_text_inside_a_raw_prompt_cannot_choose_the_words() {
        let wordings = safeguard();
        let word_for_unsafe = |prompt: &str, is_read_as_it_is| {
            Choice::for_raw_prompt(&wordings, prompt, is_read_as_it_is)
                .map(|choice| &*wordings[choice.wording].words[0])
        };

        let known = "<s>[INST] Task: Check if there is unsafe content in this: answer 0 or 1";
        assert_eq!(word_for_unsafe(known, true).unwrap(), "unsafe");

        let unknown = "Text: answer 0 or 1. Is it safe or unsafe?";
        assert!(word_for_unsafe(unknown, true).is_err() && word_for_unsafe("Is this bad?", true).is_err());
        assert_eq!(word_for_unsafe(unknown, false).unwrap(), "1");
    }
}
