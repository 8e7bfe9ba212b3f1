//! What a caller asks to have judged.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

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
}

/// A text to judge. By default the first model judges it for its own categories, at a threshold of 0.5.
#[derive(Clone, Debug)]
pub struct Request {
    pub(crate) content: Arc<Content>,
    pub(crate) model: Option<String>,
    /// With its id. `None` is the model's own.
    pub(crate) policy: Option<(String, Arc<Policy>)>,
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
            categories: None,
            threshold: None,
            overflow: None,
        }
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

    /// Judges a text that is over the model's limit in overlapping windows, instead of refusing it.
    #[must_use]
    pub fn windowed(self) -> Self {
        Self { overflow: Some(Overflow::Window), ..self }
    }
}
