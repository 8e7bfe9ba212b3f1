//! Where in a text a guard found something. A finding never holds the text itself.

use std::cmp::Reverse;
use std::sync::Arc;

use super::Span;
use crate::input::{Passage, Place};

#[derive(Clone, Debug)]
pub(crate) struct Finding {
    /// The guard that found it, and not one that holds that guard.
    pub guard: Arc<str>,
    pub category: Arc<str>,
    /// From 0 to 1.
    pub score: f64,
    /// A guard counts in the text of its query. Once the finding has a place, it counts in the text that stood there.
    pub span: Span,
    pub place: Option<Place>,
}

impl Finding {
    /// Puts one guard's findings in one text in order of position, less the empty ones and those inside another. Of
    /// several with the same characters, the likeliest stays.
    pub fn outermost(mut findings: Vec<Self>) -> Vec<Self> {
        let position = |finding: &Self| (finding.span.characters.start, Reverse(finding.span.characters.end));
        findings.retain(|finding| !finding.span.characters.is_empty());
        findings.sort_by(|a, b| position(a).cmp(&position(b)).then(b.score.total_cmp(&a.score)));

        findings.dedup_by(|later, kept| later.span.characters.end <= kept.span.characters.end);
        findings
    }

    /// What findings are ordered by: the text or the messages, then the response, and within each the start.
    pub fn position(&self) -> impl Ord + use<> {
        let path = self.place.as_ref().map(|place| place.path.clone());
        let message = self.place.as_ref().and_then(|place| place.message);
        let is_late = self.span.in_response && message.is_none() || path.as_deref() == Some("response");

        // The shorter path comes first, so that `tools[9]` is before `tools[10]`.
        let path = path.map(|path| (path.len(), path));
        (is_late, message.unwrap_or(usize::MAX), path, self.span.characters.start, Reverse(self.span.characters.end))
    }

    /// The finding as the caller's request has it. One that runs across several messages becomes one for each.
    pub fn placed_in(&self, passage: &Passage) -> impl Iterator<Item = Self> {
        let Span { in_response, characters } = self.span.clone();
        passage.locate(in_response, characters).into_iter().map(move |(place, characters)| Self {
            span: Span { in_response, characters },
            place: Some(place.clone()),
            ..self.clone()
        })
    }
}
