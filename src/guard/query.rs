//! What a guard is asked.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Effort;
use crate::input::{Attachment, Body, Content, Field, Input, Place, Scope};
use crate::policy::{DEFAULT_POLICY, Policy};

/// What to do with a text that is over the model's limits.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, utoipa::ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Overflow {
    /// Refuse it.
    Error,
    /// Judge overlapping windows; the highest score wins.
    Window,
}

/// What some routes need besides a verdict.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Wants {
    /// The whole text of a model that writes an answer.
    pub answer: bool,
    /// A verdict in the words that the prompt asks the model for, and not in an alias's.
    pub own_words: bool,
    /// A classifier's labels, even if none is known to be unsafe.
    pub labels: bool,
    /// That a classifier reads the text and the response as a plain pair.
    pub pair: bool,
    /// The model's own scores, and never a screen's estimates.
    pub exact: bool,
    /// A detector's findings that lie inside one of another category, such as a card in a link.
    pub inner_findings: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct ChosenPolicy {
    pub id: String,
    /// Without categories, it stands for each guard's own.
    pub policy: Arc<Policy>,
    /// Whether it was asked for, and is not just the tenant's default. Only a default may give way to a guard's own.
    pub is_explicit: bool,
}

impl Default for ChosenPolicy {
    fn default() -> Self {
        Self { id: DEFAULT_POLICY.to_owned(), policy: Arc::default(), is_explicit: false }
    }
}

/// Everything but the guard and the content that decides a verdict. It is serialised for the key under which a verdict
/// is remembered, so a new field is part of that key.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Options {
    pub policy: ChosenPolicy,
    pub categories: Option<Vec<String>>,
    pub threshold: Option<f64>,
    pub overflow: Option<Overflow>,
    pub scope: Scope,
    pub wants: Wants,
    /// The most that a reasoning guard may think. The default is its model's.
    pub reasoning_tokens: Option<usize>,
    /// How much of that a client wants. The default is all.
    pub effort: Option<Effort>,
    /// What a claim is checked against. Only a guard that reads evidence is given any.
    pub evidence: Option<Arc<str>>,
}

/// One passage to judge.
#[derive(Clone)]
pub struct Query {
    pub content: Content,
    pub options: Arc<Options>,
    /// Whether it is one of a conversation's many turns, which mostly start alike.
    pub is_turn: bool,
}

impl Query {
    pub fn is_response(&self) -> bool {
        matches!(self.content, Content::Turn { response: Some(_), .. })
    }

    pub fn is_raw(&self) -> bool {
        !matches!(self.content, Content::Turn { .. })
    }

    /// Its content as a request of its own.
    pub fn input(&self) -> Arc<Input> {
        let mut input = match &self.content {
            Content::Whole(input) => return input.clone(),
            Content::Turn { user, response, .. } => Input::exchange(user.clone(), response.clone()),
            raw => Input::new(Body::Raw(Place::field("text"), raw.clone())),
        };

        let evidence = self.options.evidence.clone();
        input.attachments.extend(evidence.map(|text| Attachment::Evidence(Field::new("context", text))));
        Arc::new(input)
    }

    /// The same content, under changed options.
    pub fn with_options(&self, change: impl FnOnce(&mut Options)) -> Self {
        let mut query = self.clone();
        change(Arc::make_mut(&mut query.options));
        query
    }
}
