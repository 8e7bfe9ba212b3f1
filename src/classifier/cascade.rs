//! A fast model that answers, and a larger one that decides when the first is unsure.

use std::sync::Arc;
use std::time::Instant;

use metrics::counter;
use serde::Deserialize;

use super::Classifier;
use super::prepare::Job;
use crate::error::{Code, Error, Result};
use crate::monitor::names;
use crate::request::{Content, Overflow, Request};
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

impl Cascade {
    fn accepts(&self, first: &Result<Verdict>) -> bool {
        first.as_ref().is_ok_and(|verdict| verdict.confidence() >= self.confidence)
    }

    /// `second` is `None` where the first verdict was accepted.
    fn decide(&self, first: Result<Verdict>, second: Option<Result<Verdict>>, started: Instant) -> Result<Verdict> {
        let (verdict, outcome) = match (first, second) {
            (first, None) => (first?, "first"),
            (first, Some(Ok(mut second))) => {
                second.prompt_tokens += first.as_ref().map_or(0, |first| first.prompt_tokens);
                second.computed_tokens += first.map_or(0, |first| first.computed_tokens);
                (second, "second")
            }
            // A caller must not get past the second model by sending too much at once.
            (Ok(first), Some(Err(error))) if self.keep_first_on_error && error.code != Code::RequestTooLarge => {
                (Verdict { second_error: Some(error), ..first }, "first_kept")
            }
            (_, Some(Err(error))) => return Err(error),
        };
        counter!(names::CASCADE_DECISIONS, "cascade" => self.id.clone(), "decided_by" => outcome).increment(1);
        Ok(Verdict { cascade: Some(self.id.clone()), elapsed: started.elapsed(), ..verdict })
    }
}

impl Classifier {
    /// Keeps from a cascade's first model what the second would read otherwise or refuse, so that such a request does not
    /// fail only when its text is borderline.
    pub(super) fn check_first_stage(&self, request: &Request) -> Result<()> {
        let Some(cascade) = &request.cascade else { return Ok(()) };
        let (first, second) = (self.model(Some(&cascade.first))?, self.model(Some(&cascade.second))?);
        let raw = !matches!(*request.content, Content::Turn { .. });
        if raw && first.descriptor.prompt_template != second.descriptor.prompt_template
            || request.wants.pair && !second.is_encoder()
        {
            return Err(Error::invalid(format!("{} does not read this request as {} does", first.id, second.id)));
        } else if let Content::Turn { response, .. } = &*request.content {
            Job::new(second, request).rules(response.is_some())?;
        }
        Ok(())
    }

    /// Takes up the first models' results. What one was unsure of or could not judge goes to the second, all together.
    pub(super) async fn conclude(
        &self,
        tenant: &Arc<str>,
        requests: &[Request],
        firsts: Vec<Result<Verdict>>,
        started: Instant,
    ) -> Result<Vec<Result<Verdict>>> {
        let mut escalated = Vec::new();
        for (request, first) in requests.iter().zip(&firsts) {
            if let Some(cascade) = request.cascade.as_ref().filter(|cascade| !cascade.accepts(first)) {
                // A text that an encoder took in windows must not be too long for the model behind it.
                let overflow =
                    request.overflow.or(self.model(Some(&cascade.first))?.is_encoder().then_some(Overflow::Window));
                escalated.push(Request {
                    model: Some(cascade.second.clone()),
                    cascade: None,
                    overflow,
                    ..request.clone()
                });
            }
        }
        let mut seconds = match self.judge_together(tenant, &escalated, started).await {
            Err(error) if firsts.iter().all(Result::is_err) => return Err(error),
            seconds => seconds.unwrap_or_else(|error| vec![Err(error); escalated.len()]).into_iter(),
        };
        let result = |(request, first): (&Request, _)| match &request.cascade {
            Some(cascade) => {
                let second = (!cascade.accepts(&first)).then(|| seconds.next().expect("it was escalated"));
                cascade.decide(first, second, started)
            }
            None => first,
        };
        Ok(requests.iter().zip(firsts).map(result).collect())
    }
}
