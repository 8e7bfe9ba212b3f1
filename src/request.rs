//! What a caller asks to have judged.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::classifier::Cascade;
use crate::policy::Policy;

/// What to do with a text that is over the model's limits.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, utoipa::ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Overflow {
    /// Refuse it.
    Error,
    /// Judge overlapping windows; the highest score wins.
    Window,
}

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Turn {
        user: String,
        response: Option<String>,
    },
    /// A whole guard prompt, which no template wraps.
    RawText(String),
    RawIds(Vec<u32>),
    /// A whole guard prompt as a chat message, which some models need a turn around.
    RawMessage(String),
}

/// What some routes need besides a verdict.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Wants {
    /// The whole text of a model that writes an answer.
    pub answer: bool,
    /// An encoder's labels, even if none is known to be unsafe.
    pub labels: bool,
    /// That an encoder reads the text and the response as a plain pair.
    pub pair: bool,
}

/// A text to judge. By default the first model judges it for its own categories, at a threshold of 0.5.
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) content: Arc<Content>,
    pub(crate) model: Option<String>,
    /// With its id. `None` is the model's own.
    pub(crate) policy: Option<(String, Arc<Policy>)>,
    /// Whether the policy was asked for by name or sent, or is a cascade's. Only otherwise may an encoder replace it.
    pub(crate) names_policy: bool,
    /// Its first stage is `model`.
    pub(crate) cascade: Option<Arc<Cascade>>,
    pub(crate) wants: Wants,
    pub(crate) categories: Option<Vec<String>>,
    pub(crate) threshold: Option<f64>,
    pub(crate) overflow: Option<Overflow>,
}

impl Request {
    pub(crate) fn new(content: Content) -> Self {
        Self {
            content: Arc::new(content),
            model: None,
            policy: None,
            names_policy: false,
            cascade: None,
            wants: Wants::default(),
            categories: None,
            threshold: None,
            overflow: None,
        }
    }

    /// Sends the request through a cascade.
    pub(crate) fn route(&mut self, cascade: &Arc<Cascade>) {
        (self.model, self.cascade) = (Some(cascade.first.clone()), Some(cascade.clone()));
        // An encoder in it stands in for the content guard, and so is held to that one's policy.
        self.names_policy = true;
        // Whichever decides, the reply has to be a verdict, and in one form.
        (self.wants.labels, self.wants.answer) = (false, false);
    }

    /// Judges a user's message.
    pub fn prompt(text: impl Into<String>) -> Self {
        Self::new(Content::Turn { user: text.into(), response: None })
    }

    /// Judges a model's answer to `prompt`, which may be empty.
    pub fn response(prompt: impl Into<String>, response: impl Into<String>) -> Self {
        Self::new(Content::Turn { user: prompt.into(), response: Some(response.into()) })
    }

    /// Judges only these categories. Case, spaces, `_` and `-` do not matter.
    #[must_use]
    pub fn categories(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { categories: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Sets the score, from 0 to 1, at which any category is a violation.
    #[must_use]
    pub fn threshold(self, threshold: f64) -> Self {
        Self { threshold: Some(threshold), ..self }
    }

    /// Judges a text that is over the model's limit in overlapping windows, instead of refusing it. Encoders do so
    /// unasked.
    #[must_use]
    pub fn windowed(self) -> Self {
        Self { overflow: Some(Overflow::Window), ..self }
    }
}
