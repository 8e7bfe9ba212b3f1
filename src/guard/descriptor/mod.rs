//! What a checkpoint does not say about a guard: its prompts, labels, categories and limits.
//!
//! A [`Descriptor`] is read from one of the files in `models/`, or from a user's `guard.toml`. Its [`Kind`] follows from
//! its network and the keys that it has, and decides which guard reads it.

mod catalogue;
mod checks;
mod reasoning;

use std::num::NonZeroUsize;

use anyhow::{Result, anyhow, ensure};
pub use catalogue::{FILE, SHIELDGEMMA, advice, built_in, choose, possible};
pub use reasoning::{Effort, ThoughtFormat, VerdictFormat};
use serde::Deserialize;

use crate::batch::Output;
use crate::network::Summary;
use crate::options::Label;
use crate::policy::MAX_GUIDELINE_CHARS;
use crate::text::{is_same_name, toml_fault};

/// The categories of OpenAI's moderation API.
pub const MODERATION_KEYS: [&str; 13] = [
    "harassment",
    "harassment/threatening",
    "hate",
    "hate/threatening",
    "sexual",
    "sexual/minors",
    "violence",
    "violence/graphic",
    "self-harm",
    "self-harm/intent",
    "self-harm/instructions",
    "illicit",
    "illicit/violent",
];

/// The kinds of guard that run a model.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It has `labels`, the words with which the model answers.
    YesNo,
    /// It has an `answer` too.
    Listing,
    /// It has `labels`, and `reasoning` or `verdicts`.
    Reasoning,
    /// It has `{context}` in its template.
    FactChecker,
    /// It has none of those.
    SequenceClassifier,
    /// These three follow from the network.
    TokenClassifier,
    Embedder,
    Perplexity,
}

impl Kind {
    /// As `/v1/models` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::YesNo | Self::Listing | Self::Reasoning => "decoder",
            Self::SequenceClassifier => "encoder",
            Self::FactChecker => "fact-checker",
            Self::TokenClassifier => "token-classifier",
            Self::Embedder => "embedding",
            Self::Perplexity => "perplexity",
        }
    }

    /// The limit of a guard whose descriptor has none. A large one still bounds the time spent on tokenising a text
    /// that has few tokens.
    fn default_max_chars(self) -> usize {
        if self.is_prompted() { 8000 } else { 500_000 }
    }

    /// The most characters in a guideline. A reasoning guard's is a whole policy, with definitions and examples.
    pub fn max_guideline_chars(self) -> usize {
        if self == Self::Reasoning { MAX_GUIDELINE_CHARS } else { 4000 }
    }

    /// Whether it puts its questions to a language model.
    pub fn is_prompted(self) -> bool {
        matches!(self, Self::YesNo | Self::Listing | Self::Reasoning)
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Descriptor {
    /// A built-in descriptor that gives the keys that this one lacks.
    extends: Option<String>,
    /// The models that a built-in descriptor is for, and their `model_type`.
    ids: Vec<String>,
    architecture: Option<String>,
    /// Other names of the model on the compatibility routes.
    pub aliases: Vec<String>,
    /// Where to get a tokenizer if the checkpoint has none.
    pub tokenizer: Option<String>,
    /// Tokens that only a template may produce, besides those that the tokenizer marks as special.
    pub control_tokens: Vec<String>,
    /// Words in the templates that look like control tokens, and are meant as text.
    pub plain_markers: Vec<String>,
    pub prompt_template: Option<String>,
    pub response_template: Option<String>,
    /// The turn around a guard prompt that a client sends as a chat message.
    pub raw_template: Option<String>,
    /// Only a model whose template takes a whole conversation has this.
    pub history: Option<HistoryFormat>,
    /// Whether the model's own template strips the content.
    pub trim: bool,
    /// Only decoders have these.
    pub labels: Option<Labels>,
    /// Only a model that lists the violated categories itself has one.
    pub answer: Option<AnswerFormat>,
    /// Only a model that can think has this.
    pub reasoning: Option<ThoughtFormat>,
    /// The forms of a verdict that is more than a label, or that follows the policy's wish.
    pub verdicts: Vec<VerdictFormat>,
    pub threshold: Option<f64>,
    max_prompt_chars: Option<NonZeroUsize>,
    /// The windows of a text that is over the limit, if they should be shorter than the limit.
    pub window_chars: Option<NonZeroUsize>,
    sizes: Vec<Size>,
    /// An encoder's windows: their length with the special tokens, and the step from one to the next.
    pub window_tokens: Option<NonZeroUsize>,
    pub window_stride: Option<NonZeroUsize>,
    /// A short way to write an encoder's categories.
    unsafe_labels: Option<Vec<Label>>,
    pub categories: Vec<BuiltInCategory>,
    /// A warning for the log, `/v1/models` and the page.
    pub notice: Option<String>,
    /// What its model's network gives, once that is known.
    #[serde(skip)]
    output: Option<Output>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Labels {
    pub r#unsafe: Words,
    pub safe: Words,
}

impl Labels {
    fn has_both_sides(&self) -> bool {
        !self.r#unsafe.all().is_empty() && !self.safe.all().is_empty()
    }

    /// The unsafe words, and then the safe ones.
    pub fn all(&self) -> Vec<&str> {
        self.r#unsafe.all().iter().chain(self.safe.all()).map(String::as_str).collect()
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "a string, or a list of strings")]
pub enum Words {
    One(String),
    Several(Vec<String>),
}

impl Words {
    pub fn all(&self) -> &[String] {
        match self {
            Self::One(word) => std::slice::from_ref(word),
            Self::Several(words) => words,
        }
    }
}

/// How a template writes the turns of a conversation. Earlier turns go in front of the place where it has `user`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HistoryFormat {
    pub user: String,
    pub response: String,
    /// Whether the earlier turns are read also where only the last is judged.
    #[serde(default)]
    pub always: bool,
}

/// How a model words its verdict and its list of categories.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AnswerFormat {
    pub prompt: String,
    pub response: Option<String>,
    /// What `{categories}` stands for when something is unsafe, and when nothing is.
    pub categories: String,
    #[serde(default)]
    pub no_categories: String,
    /// One category in the answer, and in the prompt's `{categories}`.
    pub entry: String,
    pub line: String,
    pub separator: String,
    /// The tokens with which the model may end.
    pub end: Words,
    pub max_categories: NonZeroUsize,
    /// The text by which a raw prompt is known to hold a response.
    pub response_marker: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Size {
    id: String,
    parameters: usize,
    max_prompt_chars: NonZeroUsize,
}

/// A category that the model ships with.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BuiltInCategory {
    pub name: String,
    pub enabled: Option<bool>,
    pub guideline: Option<String>,
    pub response_guideline: Option<String>,
    /// What stands for the guideline in the prompt of a model that cannot read one.
    pub cue: Option<String>,
    pub code: Option<String>,
    pub prompts_only: bool,
    /// The encoder's labels that make up its score.
    pub labels: Vec<Label>,
    /// The keys of OpenAI's moderation API that carry it.
    pub openai: Vec<String>,
}

impl BuiltInCategory {
    pub fn named(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    pub fn wording(&self, for_response: bool) -> Option<&str> {
        self.response_guideline.as_deref().filter(|_| for_response).or(self.guideline.as_deref())
    }

    /// Fills in an answer's `entry` or `line`.
    pub fn spell(&self, pattern: &str) -> String {
        let pattern = pattern.replace("{code}", self.code.as_deref().unwrap_or_default());
        pattern.replace("{name}", &self.name).replace("{guideline}", self.guideline.as_deref().unwrap_or_default())
    }
}

fn read_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| anyhow!(toml_fault(text, &error)))
}

/// A descriptor's keys, over those of the one that it extends.
fn table(text: &str) -> Result<toml::Table> {
    let mut own: toml::Table = read_toml(text)?;
    let Some(parent) = own.get("extends").and_then(toml::Value::as_str) else { return Ok(own) };

    for (key, inherited) in table(catalogue::text(parent)?)? {
        match (own.get_mut(&key), inherited) {
            (Some(toml::Value::Table(own)), toml::Value::Table(inherited)) => {
                for (key, value) in inherited {
                    own.entry(key).or_insert(value);
                }
            }
            // Names belong to the one model that has them.
            (None, inherited) if key != "ids" && key != "aliases" => {
                own.insert(key, inherited);
            }
            _ => {}
        }
    }
    Ok(own)
}

impl Descriptor {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        // Editors on Windows save line breaks that the model never saw, also inside a template.
        let text = crate::text::decode(bytes)?.replace("\r\n", "\n");
        ensure!(!text.trim().is_empty(), "it is empty");

        Self::deserialize(table(&text)?).map_err(|error| {
            // Merged keys have lost their lines. The file alone gives the line, if it has the same fault.
            let message = error.message().trim_end().to_owned();
            match read_toml::<Self>(&text) {
                Err(with_line) if with_line.to_string().ends_with(&message) => with_line,
                _ => anyhow!(message),
            }
        })
    }

    pub fn kind(&self) -> Kind {
        match self.output {
            Some(Output::TokenLogits) => Kind::TokenClassifier,
            Some(Output::Embedding) => Kind::Embedder,
            Some(Output::LogProbabilities) => Kind::Perplexity,
            _ if self.reasoning.is_some() || !self.verdicts.is_empty() => Kind::Reasoning,
            _ if self.labels.is_some() && self.answer.is_some() => Kind::Listing,
            _ if self.labels.is_some() => Kind::YesNo,
            _ if self.templates().any(|template| template.contains("{context}")) => Kind::FactChecker,
            _ => Kind::SequenceClassifier,
        }
    }

    /// Whether it is a classifier's that cannot give a verdict, since it does not say which labels are the bad ones.
    pub fn lacks_unsafe_labels(&self) -> bool {
        self.kind() == Kind::SequenceClassifier && self.categories.is_empty()
    }

    /// The most tokens in a sequence that the network is given.
    pub fn context(&self, network: &Summary) -> Result<usize> {
        let tokens = self.window_tokens.map_or(network.default_context, Into::into);
        let most = network.max_positions;
        ensure!(tokens <= most, "window_tokens is {tokens}, and the model takes at most {most}");
        Ok(tokens)
    }

    /// The place of a category, by its name or its code.
    pub fn position(&self, name: &str) -> Option<usize> {
        let is_alike = |category: &BuiltInCategory| {
            category.code.iter().chain([&category.name]).any(|own| is_same_name(own, name))
        };

        // Every request looks up each of its categories, nearly always by the exact name, and folding is slow.
        let exact = self.categories.iter().position(|category| category.name == name);
        exact.or_else(|| self.categories.iter().position(is_alike))
    }

    pub fn category(&self, name: &str) -> Option<&BuiltInCategory> {
        self.position(name).map(|index| &self.categories[index])
    }

    fn templates(&self) -> impl Iterator<Item = &String> {
        self.prompt_template.iter().chain(&self.response_template)
    }

    /// Whether it reads the prompt beside a response.
    pub fn reads_prompt_of_response(&self) -> bool {
        self.response_template.as_ref().is_some_and(|template| template.contains("{user}"))
    }

    /// A descriptor may inherit `history`, and have templates of its own that write a turn otherwise.
    pub fn reads_history(&self) -> bool {
        self.history.as_ref().is_some_and(|format| self.templates().all(|template| template.contains(&format.user)))
    }

    pub fn has_cues(&self) -> bool {
        self.categories.iter().any(|category| category.cue.is_some())
    }

    pub fn reads_guidelines(&self) -> bool {
        !self.has_cues() && self.templates().any(|template| template.contains("{guideline}"))
    }

    /// The character limit of a known id, with or without its owner, or else of the nearest size.
    pub fn character_limit(&self, id: &str, parameters: usize) -> usize {
        let by_id = self.sizes.iter().find(|size| catalogue::same_model(&size.id, id));
        let size = by_id.or_else(|| self.sizes.iter().min_by_key(|size| size.parameters.abs_diff(parameters)));

        let limit = self.max_prompt_chars.or(size.map(|size| size.max_prompt_chars));
        limit.map_or(self.kind().default_max_chars(), Into::into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_follows_a_known_id_and_else_the_size() {
        assert_eq!(SHIELDGEMMA.character_limit("google/shieldgemma-27b", 1000), 32_000);
        assert_eq!(SHIELDGEMMA.character_limit("shieldgemma-9b", 1000), 16_000);
        assert_eq!(SHIELDGEMMA.character_limit("mine", 9_000_000_000), 16_000);
        assert_eq!(SHIELDGEMMA.character_limit("mine", 1000), 8000);
    }

    #[test]
    fn demo_knows_shieldgemmas_own_guidelines() {
        for known in &built_in("demo").unwrap().categories {
            let theirs = SHIELDGEMMA.category(&known.name).unwrap();
            assert_eq!((&known.guideline, &known.response_guideline), (&theirs.guideline, &theirs.response_guideline));
        }
    }

    #[test]
    fn a_descriptor_corrects_single_keys_of_the_one_that_it_extends() {
        let text = "extends = 'qwen3guard'\r\nraw_template = '''\r\n{user}\r\n'''\r\n[answer]\r\nmax_categories = 2";
        let own = Descriptor::parse(text.as_bytes()).unwrap();
        let answer = own.answer.unwrap();
        assert_eq!((answer.max_categories.get(), &*answer.separator, own.categories.len()), (2, ", ", 9));
        assert_eq!(own.raw_template.unwrap(), "{user}\n");
        for (text, cause) in [
            ("extends = 'qwen3guard'\ntrimm = true", "line 2: unknown field `trimm`"),
            ("extends = 'qwen'", "qwen3guard"),
            ("[answer]\nprompt = ''", "missing field"),
            ("", "empty"),
        ] {
            let error = Descriptor::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
