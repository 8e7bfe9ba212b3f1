//! A fast model that answers, and a larger one that decides when the first is unsure.

use std::sync::Arc;
use std::time::Instant;

use metrics::counter;
use serde::Deserialize;

use super::Classifier;
use crate::error::Result;
use crate::monitor::names;
use crate::request::{Overflow, Request};
use crate::verdict::Verdict;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cascade {
    pub id: String,
    pub first: String,
    pub second: String,
    /// The first verdict stands if its probability is at least this.
    #[serde(default = "default_confidence")]
    pub confidence: f64,
    #[serde(default)]
    pub keep_first_on_error: bool,
}

fn default_confidence() -> f64 {
    0.85
}

impl Classifier {
    /// Takes up the first model's result. Whatever that one could not judge goes to the second too.
    pub(super) async fn conclude(
        &self,
        cascade: &Cascade,
        tenant: &Arc<str>,
        request: &Request,
        first: Result<Verdict>,
        started: Instant,
    ) -> Result<Verdict> {
        let (verdict, outcome) = match first {
            Ok(verdict) if verdict.confidence() >= cascade.confidence => (verdict, "first"),
            first => match (self.ask_second(cascade, tenant, request, started).await, first) {
                (Ok(mut second), first) => {
                    second.prompt_tokens += first.as_ref().map_or(0, |first| first.prompt_tokens);
                    second.computed_tokens += first.map_or(0, |first| first.computed_tokens);
                    (second, "second")
                }
                (Err(error), Ok(first)) if cascade.keep_first_on_error => {
                    (Verdict { second_error: Some(error), ..first }, "first_kept")
                }
                (Err(error), _) => return Err(error),
            },
        };
        counter!(names::CASCADE_DECISIONS, "cascade" => cascade.id.clone(), "decided_by" => outcome).increment(1);
        Ok(Verdict { cascade: Some(cascade.id.clone()), elapsed: started.elapsed(), ..verdict })
    }

    async fn ask_second(
        &self,
        cascade: &Cascade,
        tenant: &Arc<str>,
        request: &Request,
        started: Instant,
    ) -> Result<Verdict> {
        // A text that an encoder took in windows must not be too long for the model behind it.
        let cut = self.model(Some(&cascade.first))?.is_encoder().then_some(Overflow::Window);
        let request = Request { overflow: request.overflow.or(cut), ..request.clone() };
        let index = self.index_of(Some(&cascade.second))?;
        let (model, prepared) = (&self.models[index], self.prepare_aside(index, request).await?);
        crate::error::at_most(super::MAX_DISTINCT_TOKENS, prepared.prompts.distinct(), "distinct tokens")?;
        let ticket = model.admit(tenant, &[prepared.prompts.distinct()])?.remove(0);
        super::judge::judge(model, tenant, prepared, ticket, started).await
    }
}
