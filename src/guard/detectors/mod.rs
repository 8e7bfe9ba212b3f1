//! Detectors: the guards that look for one kind of thing, and that `[[detectors]]` defines.
//!
//! [`scanning`] makes a guard of any scanner, and [`pii`] adds a token classifier's findings to one. [`similarity`] and
//! [`perplexity`] put their texts to a model that is loaded already.

pub mod perplexity;
pub mod pii;
pub mod scanning;
pub mod similarity;

use std::sync::{Arc, LazyLock};

use scanning::Scanning;

use super::descriptor::{BuiltInCategory, Descriptor};
use super::{Guard, GuardInfo, Query};
use crate::error::{Error, Result};
use crate::input::Content;
use crate::policy::check_threshold;
use crate::verdict::Unread;

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Pii,
    Secrets,
    Keywords,
    Encodings,
    Similarity,
    Perplexity,
}

impl Kind {
    /// As the file and `/v1/models` have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pii => "pii",
            Self::Secrets => "secrets",
            Self::Keywords => "keywords",
            Self::Encodings => "encodings",
            Self::Similarity => "similarity",
            Self::Perplexity => "perplexity",
        }
    }

    /// What Dome and NeMo call it. The first detector of a kind answers to these.
    fn clients_names(self) -> &'static [&'static str] {
        match self {
            Self::Pii => &["privacy-presidio", pii::GLINER_MODEL],
            Self::Secrets => &["detect-secrets"],
            Self::Keywords => &["moderation-flashtext"],
            Self::Encodings => &["encoding-heuristics"],
            Self::Similarity => &["security-embeddings"],
            Self::Perplexity => &["jb-length-per-perplexity", "jb-prefix-suffix-perplexity"],
        }
    }
}

/// The definitions of the detectors that need no settings. Each has its kind as its id.
pub fn built_in_definitions() -> [Scanning; 3] {
    [
        Scanning::new("pii", Kind::Pii, crate::scan::Pii),
        Scanning::new("secrets", Kind::Secrets, crate::scan::Secrets),
        Scanning::new("encodings", Kind::Encodings, crate::scan::Encodings),
    ]
}

/// Those detectors themselves, which every server has.
pub static BUILT_IN: LazyLock<[Arc<dyn Guard>; 3]> =
    LazyLock::new(|| built_in_definitions().map(|definition| definition.guard(None)));

pub fn is_built_in(id: &str) -> bool {
    BUILT_IN.iter().any(|detector| *detector.info().id == *id)
}

/// What every detector says about itself.
fn info(id: &str, kind: Kind, categories: Vec<BuiltInCategory>, threshold: Option<f64>) -> GuardInfo {
    let mut descriptor = Descriptor::for_plain_text(categories);
    descriptor.aliases = kind.clients_names().iter().map(|&name| name.to_owned()).collect();
    descriptor.threshold = threshold;

    let info = GuardInfo::new(id.into(), kind.name(), Arc::new(descriptor));
    GuardInfo { is_detector: true, may_replace_default_policy: true, ..info }
}

/// A detector's info, with the model and the limits of a guard that it asks.
fn with_model_of(part: &GuardInfo, info: GuardInfo) -> GuardInfo {
    GuardInfo { model: part.model.clone(), max_chars: part.max_chars, max_tokens: part.max_tokens, ..info }
}

/// The one text that a detector reads: the response if there is one. With it comes what that leaves unread.
fn text_of<'a>(info: &GuardInfo, query: &'a Query) -> Result<(&'a Arc<str>, Unread)> {
    check_threshold(query.options.threshold)?;
    match &query.content {
        _ if query.options.wants.pair => {
            Err(Error::invalid(format!("{} takes no pair of texts; send it to /v1/classify", info.id)))
        }
        Content::Turn { user, response: Some(response), .. } => {
            Ok((response, Unread { prompt_chars: user.chars().count(), ..Unread::default() }))
        }
        Content::Turn { user: text, .. } | Content::RawText(text) | Content::RawMessage(text) => {
            Ok((text, Unread::default()))
        }
        Content::RawIds(_) | Content::Whole(_) => {
            Err(Error::invalid(format!("{} reads text and no token ids; send the text itself", info.id)))
        }
    }
}
