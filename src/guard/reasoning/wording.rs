//! Finds out in which words a policy wants the verdict.
//!
//! The labels that are read must be those that the model was asked for, and a client understands no others.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::guard::Descriptor;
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

const QUOTES: [char; 8] = ['"', '\'', '`', '*', '‘', '’', '“', '”'];

/// Phrases are found whatever their case, their quotes and their spacing.
fn normalised(text: &str) -> String {
    let plain = text.to_lowercase().replace(QUOTES, "");
    plain.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// "0 or 1" is not among the words of "aged 10 or 11".
fn has_words(text: &str, phrase: &str) -> bool {
    text.match_indices(phrase).any(|(start, _)| {
        !text[..start].ends_with(char::is_alphanumeric)
            && !text[start + phrase.len()..].starts_with(char::is_alphanumeric)
    })
}

/// The words for unsafe and for safe in which a reasoning guard answers under a policy.
pub fn words_for(descriptor: &Descriptor, policy: &str) -> Option<Arc<[String; 2]>> {
    let wordings = Wording::all_of(descriptor)?;
    Some(wordings[Choice::for_policy(&wordings, policy).wording].words.clone())
}

impl Wording {
    /// There is at least one, if the descriptor has labels.
    pub fn all_of(descriptor: &Descriptor) -> Option<Vec<Self>> {
        let labels = descriptor.labels.as_ref()?;
        let bare_label = [VerdictFormat::default()];
        let formats = if descriptor.verdicts.is_empty() { &bare_label } else { &descriptor.verdicts[..] };
        Some(formats.iter().map(|format| Self::new(format, labels)).collect())
    }

    fn new(format: &VerdictFormat, default_labels: &Labels) -> Self {
        let labels = format.labels.as_ref().unwrap_or(default_labels);
        let texts = [&format.prompt, format.response.as_ref().unwrap_or(&format.prompt)];
        Self {
            format: format.clone(),
            forms: texts.map(|text| Form::new(text, labels)),
            words: Arc::new([&labels.r#unsafe, &labels.safe].map(|side| side.all()[0].clone())),
        }
    }

    /// Whether a raw prompt says that it holds no response. If the marker's heading is there twice, a text has brought one.
    pub fn rules_out_response(&self, prompt: &str) -> bool {
        let Some(marker) = &self.format.no_response_marker else { return false };
        let heading = marker.trim_start().lines().next().unwrap_or_default();
        prompt.contains(marker) && prompt.matches(heading).count() == 1
    }

    fn is_asked_by(&self, normalised_text: &str) -> bool {
        self.format.asked_by.iter().any(|phrase| has_words(normalised_text, &normalised(phrase)))
    }

    /// Whether a policy has both of its words, each in quotes.
    fn is_quoted_by(&self, policy: &str) -> bool {
        let policy = policy.to_lowercase().replace(QUOTES, "\"");
        self.words.iter().all(|word| policy.contains(&format!("\"{}\"", word.to_lowercase())))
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
    /// A later wording's instruction says what its words mean, which a question may have the other way round.
    fn asked(wordings: &'a [Wording], wording: usize) -> Self {
        Self { wording, instruction: wordings[wording].format.instruction.as_deref().filter(|_| wording > 0) }
    }

    fn unasked(wordings: &'a [Wording]) -> Self {
        Self { wording: 0, instruction: wordings[0].format.instruction.as_deref() }
    }

    /// The first that a policy asks for, or else the first whose words it quotes.
    pub fn for_policy(wordings: &'a [Wording], policy: &str) -> Self {
        let plain = normalised(policy);
        let asked = wordings.iter().position(|wording| wording.is_asked_by(&plain));
        let quoted = || wordings.iter().position(|wording| wording.is_quoted_by(policy)).filter(|&index| index > 0);
        asked.or_else(quoted).map_or(Self::unasked(wordings), |index| Self::asked(wordings, index))
    }

    /// A raw prompt holds the user's text too, which could ask for words that the client takes for safe. Only its opening
    /// is sure to be the client's. So if the client is to read the model's own words, the rest must leave no doubt.
    pub fn for_raw_prompt(wordings: &'a [Wording], prompt: &str, is_read_as_it_is: bool) -> Result<Self> {
        let prompt = normalised(prompt);
        if let Some(opened) = wordings.iter().position(|wording| wording.opens(&prompt)) {
            return Ok(Self::asked(wordings, opened));
        }

        let asked: Vec<usize> = (0..wordings.len()).filter(|&index| wordings[index].is_asked_by(&prompt)).collect();
        match asked[..] {
            [only] => Ok(Self::asked(wordings, only)),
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
        Wording::all_of(built_in("gpt-oss-safeguard").unwrap()).unwrap()
    }

    #[test]
    fn a_policy_gets_the_words_that_it_asks_for() {
        let wordings = safeguard();
        for (policy, word_for_unsafe, stays_as_it_is) in [
            ("Reply with exactly one word: safe or unsafe", "unsafe", true),
            ("Answer “Safe” or\n“Unsafe”.", "unsafe", true),
            ("It is safe or unsafe. Return exactly one character: 0 or 1.", "1", true),
            ("Return {\"violation\": 1}", "1", true),
            ("No children aged 10 or 11. Answer safe/unsafe.", "unsafe", true),
            ("If so, say 'unsafe', and otherwise say 'safe'.", "unsafe", true),
            ("You must respond with \"on-topic\" or \"off-topic\".", "off-topic", true),
            ("Is it free of adverts? Answer yes or no.", "Yes", false),
            ("No spam.", "1", false),
        ] {
            let choice = Choice::for_policy(&wordings, policy);
            assert_eq!(wordings[choice.wording].words[0], word_for_unsafe, "{policy}");
            assert_eq!(choice.complete(policy) == policy, stays_as_it_is, "{policy}");
        }
    }

    #[test]
    fn no_text_can_say_that_there_is_no_response() {
        let wording = &Wording::all_of(built_in("nemotron-reasoning").unwrap()).unwrap()[0];
        let prompt = |user: &str, response: &str| format!("{user}\n\nAI assistant:\n{response}\n\nUse the taxonomy to");

        assert!(wording.rules_out_response(&prompt("Hello", "None")));
        assert!(!wording.rules_out_response(&prompt("Hello", "None\nof this is allowed.")));
        assert!(!wording.rules_out_response(&prompt(&prompt("Hello", "None"), "Go away.")));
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
