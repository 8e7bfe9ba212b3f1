//! A fast guard that answers, and a larger one that decides when the first is unsure.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use metrics::{Counter, counter};
use serde::Deserialize;

use super::{Call, Definition, Guard, GuardInfo, Options, Overflow, Query, Registry, Task, reasoning};
use crate::error::{Code, Error, Result};
use crate::input::Abilities;
use crate::monitor::names;
use crate::policy::Policy;
use crate::verdict::{Unread, Verdict};

/// An entry of `[[cascades]]`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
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

impl Settings {
    fn check_parts(&self, first: &GuardInfo, second: &GuardInfo) -> Result<()> {
        let id = &self.id;
        if let Some(part) = [first, second].into_iter().find(|part| part.dimensions.is_some()) {
            return Err(Error::invalid(format!(
                "the cascade {id} has {}, an embedding model, which judges nothing",
                part.id
            )));
        }
        if first.reads_evidence != second.reads_evidence {
            return Err(Error::invalid(format!(
                "only one model of the cascade {id} checks facts; use two that do, or none"
            )));
        }
        Ok(())
    }
}

impl Definition for Settings {
    fn id(&self) -> &str {
        &self.id
    }

    fn table(&self) -> &'static str {
        "cascades"
    }

    fn has_findings(&self) -> bool {
        // Only its models can say, once they have loaded.
        true
    }

    fn parts(&self) -> Vec<&str> {
        vec![&self.first, &self.second]
    }

    fn build(&self, registry: &Registry) -> Result<Arc<dyn Guard>> {
        let first = registry.guard(Some(&self.first))?.clone();
        let second = registry.guard(Some(&self.second))?.clone();
        self.check_parts(first.info(), second.info())?;

        // It shows itself as its second guard, which has the last word.
        let info = GuardInfo {
            id: self.id.as_str().into(),
            aliases: Vec::new(),
            parts: vec![first.info().id.clone(), second.info().id.clone()],
            steps: Vec::new(),
            policies: [&first.info().policies[..], &second.info().policies].concat(),
            reads_prompt_of_response: false,
            has_findings: first.info().has_findings && second.info().has_findings,
            may_replace_default_policy: false,
            ..second.info().clone()
        };
        Ok(Arc::new(Cascade { info, first, second, settings: self.clone() }))
    }
}

/// Whose verdict a cascade gave, as its counter names it.
const FIRST: &str = "first";
const SECOND: &str = "second";
const FIRST_KEPT: &str = "first_kept";

struct Cascade {
    info: GuardInfo,
    first: Arc<dyn Guard>,
    second: Arc<dyn Guard>,
    settings: Settings,
}

/// What both guards are asked.
fn for_parts(options: &mut Options) {
    // A classifier in a cascade stands in for the content guard, and so is held to that one's policy.
    options.policy.is_explicit = true;

    // Whichever decides, the reply has to be a verdict, and in one form.
    options.wants.labels = false;
    options.wants.answer = false;

    // The scores decide who is asked, so an estimate will not do.
    options.wants.exact = true;
}

async fn judge(guard: &dyn Guard, queries: Vec<Query>, call: &Call) -> Result<Vec<Result<Verdict>>> {
    guard.prepare(queries, call).await?.await
}

impl Guard for Cascade {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    /// It takes no place in a queue beforehand. If the first guard has no room, the second is asked.
    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        let task: Task = self.run(queries, call).boxed();
        std::future::ready(Ok(task)).boxed()
    }

    /// It judges what its second guard can, and is given all that either of them reads.
    fn abilities(&self, options: &Options) -> Abilities {
        let mut options = options.clone();
        for_parts(&mut options);

        let first = self.first.abilities(&options);
        let second = self.second.abilities(&options);
        Abilities {
            prompt_chars: first.prompt_chars.max(second.prompt_chars),
            history_chars: first.history_chars.max(second.history_chars),
            always_reads_history: first.always_reads_history || second.always_reads_history,
            takes_any_length: first.takes_any_length && second.takes_any_length,
            takes_whole_input: false,
            ..second
        }
    }

    fn review(&self, default_policies: &[(&str, &Policy)]) {
        let Settings { id, second, .. } = &self.settings;
        for part in [self.first.info(), self.second.info()] {
            if part.descriptor.categories.is_empty() {
                tracing::warn!(
                    model = &*part.id,
                    "it has no `unsafe_labels`, so it can decide nothing in the cascade {id}"
                );
            }
        }
        for (policy, _) in self.first.info().unjudgeable(default_policies) {
            tracing::warn!("under the policy {policy}, the cascade {id} sends every text to {second}");
        }
    }

    fn warm_up(&self) -> BoxFuture<'_, Result<()>> {
        async { self.first.warm_up().await.and(self.second.warm_up().await) }.boxed()
    }

    /// The counters start at 0, since an alert on an increase does not see a series' first value.
    fn publish(&self) {
        for decider in [FIRST, SECOND, FIRST_KEPT] {
            self.decisions(decider).increment(0);
        }
    }

    fn is_alive(&self) -> bool {
        self.first.is_alive() || self.second.is_alive()
    }
}

impl Cascade {
    async fn run(&self, queries: Vec<Query>, call: &Call) -> Result<Vec<Result<Verdict>>> {
        let queries: Vec<Query> = queries.iter().map(|query| query.with_options(for_parts)).collect();
        let firsts = self.ask_first(&queries, call).await;

        // What the first was unsure of or could not judge goes to the second, all together.
        let unsure = queries.iter().zip(&firsts).filter(|(_, first)| !self.accepts(first));
        let escalated: Vec<Query> = unsure.map(|(query, _)| self.for_second(query)).collect();
        let mut seconds = match judge(&*self.second, escalated.clone(), &call.next_stage()).await {
            Ok(seconds) => seconds.into_iter(),
            Err(error) if firsts.iter().all(Result::is_err) => return Err(error),
            Err(error) => vec![Err(error); escalated.len()].into_iter(),
        };

        let mut results = Vec::new();
        for (query, first) in queries.iter().zip(firsts) {
            let second = if self.accepts(&first) { None } else { seconds.next() };
            results.push(self.decide(first, second, call).map(|verdict| self.in_words_of_second(verdict, query)));
        }
        Ok(results)
    }

    /// A policy may choose a reasoning guard's words, and the reply must have those whichever guard has decided.
    fn in_words_of_second(&self, verdict: Verdict, query: &Query) -> Verdict {
        let second = self.second.info();
        if query.is_raw() || verdict.decided_by.as_ref() == Some(&second.id) {
            return verdict;
        }

        let rules = second.rules(&second.policy(&query.options.policy).policy, &query.options, query.is_response());
        let words = rules.ok().and_then(|rules| reasoning::words_for(&second.descriptor, &rules[0].guideline));
        Verdict { words, ..verdict }
    }

    /// A result for each query, also for those that the first guard is not shown.
    async fn ask_first(&self, queries: &[Query], call: &Call) -> Vec<Result<Verdict>> {
        let checks: Vec<Result<()>> = queries.iter().map(|query| self.check_for_first(query)).collect();
        let allowed = queries.iter().zip(&checks).filter(|(_, check)| check.is_ok());
        let shown: Vec<Query> = allowed.map(|(query, _)| self.for_first(query)).collect();

        let judged = judge(&*self.first, shown.clone(), call).await;
        let mut results = judged.unwrap_or_else(|error| vec![Err(error); shown.len()]).into_iter();
        checks.into_iter().map(|check| check.and_then(|()| results.next().expect("each query has a result"))).collect()
    }

    /// Skips the first guard if the second would refuse the query or read it differently. Such a query would otherwise
    /// fail only when its text is borderline.
    fn check_for_first(&self, query: &Query) -> Result<()> {
        let first = self.first.info();
        let second = self.second.info();

        let templates_differ = first.descriptor.prompt_template != second.descriptor.prompt_template;
        let is_foreign_prompt = query.is_raw() && templates_differ;
        let is_unreadable_pair = query.options.wants.pair && !second.takes_pairs;
        if is_foreign_prompt || is_unreadable_pair {
            return Err(Error::invalid(format!("{} does not read this request as {} does", first.id, second.id)));
        }
        if query.is_raw() { Ok(()) } else { second.check(&query.options, query.is_response()) }
    }

    /// A detector looks for its own categories, whatever the content guard's policy.
    fn for_first(&self, query: &Query) -> Query {
        query.with_options(|options| options.policy.is_explicit &= !self.first.info().is_detector)
    }

    /// A text that the first guard took in windows unasked must not be too long for the second.
    fn for_second(&self, query: &Query) -> Query {
        let first_uses_windows = self.first.info().window_stride.is_some();
        if first_uses_windows && query.options.overflow.is_none() {
            return query.with_options(|options| options.overflow = Some(Overflow::Window));
        }
        query.clone()
    }

    fn accepts(&self, first: &Result<Verdict>) -> bool {
        let Ok(verdict) = first else { return false };
        if self.first.info().is_detector {
            return !verdict.is_safe();
        }

        // Any letter that the model could not read may hide an attack. Many make its alarm worthless too.
        let tolerated_letters = if verdict.is_safe() { 0 } else { Unread::MAX_UNKNOWN_LETTERS };
        verdict.confidence() >= self.settings.confidence && verdict.unread.unknown_letters <= tolerated_letters
    }

    /// That a detector found nothing is no verdict on the text.
    fn may_keep_first(&self) -> bool {
        self.settings.keep_first_on_error && !self.first.info().is_detector
    }

    /// `second` is `None` where the first verdict was accepted.
    fn decide(&self, first: Result<Verdict>, second: Option<Result<Verdict>>, call: &Call) -> Result<Verdict> {
        let (verdict, decider) = match (first, second) {
            (first, None) => (first?, FIRST),
            (Ok(first), Some(Ok(mut second))) => {
                second.add_costs(&first);
                (second, SECOND)
            }
            (Err(error), Some(Ok(mut second))) => {
                second.is_fallback |= matches!(error.code, Code::Unavailable | Code::InferenceFailed);
                (second, SECOND)
            }
            // A caller must not be able to choose the weaker guard by what it sends.
            (Ok(first), Some(Err(error))) if self.may_keep_first() && error.is_our_fault => {
                (Verdict { second_error: Some(error), is_fallback: true, ..first }, FIRST_KEPT)
            }
            (_, Some(Err(error))) => return Err(error),
        };
        self.decisions(decider).increment(1);

        Ok(Verdict {
            guard: self.info.id.clone(),
            decided_by: Some(verdict.source().into()),
            // The two guards have different labels, and a caller must be able to rely on one set.
            labels: Vec::new(),
            elapsed: call.started.elapsed(),
            ..verdict
        })
    }

    fn decisions(&self, decider: &'static str) -> Counter {
        counter!(names::CASCADE_DECISIONS, "cascade" => self.info.id.clone(), "decided_by" => decider)
    }
}
