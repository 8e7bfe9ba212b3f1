//! One step of a pipeline: what its guard is asked, and whether the verdict makes it fire.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Deserialize;
use tokio::time::Instant;

use super::redaction::Redaction;
use crate::error::{Error, Result};
use crate::guard::passages::{self, Planned};
use crate::guard::{Call, ChosenPolicy, Guard, Options, Registry, Wants};
use crate::input::Input;
use crate::math::logit;
use crate::text::is_same_name;
use crate::verdict::{Action, Edit, Score, StepOutcome, Verdict};

/// The log of the odds of a step that only just does not fire.
const NEAR_MISS: f64 = -0.001;

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StepAction {
    #[default]
    Block,
    Redact,
    /// It only reports.
    Flag,
}

#[derive(Clone)]
pub struct StepSettings {
    pub guard: String,
    pub action: StepAction,
    /// Without one, the step has the request's.
    pub policy: Option<ChosenPolicy>,
    pub categories: Option<Vec<String>>,
    pub threshold: Option<f64>,
    /// It fires only if a violation scores so much, and if so many categories are violated.
    pub min_score: f64,
    pub min_violations: usize,
}

/// One request to a pipeline.
#[derive(Clone)]
pub struct Case {
    pub input: Arc<Input>,
    pub options: Options,
}

/// What one step did for one case.
#[derive(Clone)]
pub struct Done {
    pub outcome: StepOutcome,
    /// How far it was from blocking or redacting, in log odds. It is negative if it did neither.
    pub margin: f64,
    pub verdict: Option<Verdict>,
    pub error: Option<Error>,
    pub edits: Vec<Edit>,
    pub not_judged: Vec<String>,
    pub elapsed: Duration,
}

impl Done {
    pub fn skipped() -> Self {
        Self {
            outcome: StepOutcome::Skipped,
            margin: logit(0.0),
            verdict: None,
            error: None,
            edits: Vec::new(),
            not_judged: Vec::new(),
            elapsed: Duration::ZERO,
        }
    }

    pub fn failed(error: Error) -> Self {
        Self { outcome: StepOutcome::Failed, error: Some(error), ..Self::skipped() }
    }
}

/// One case, cut into passages for the step's guard.
struct Work {
    planned: Planned,
    /// Only a step that redacts has this, where the reply can carry a rewritten text.
    redaction: Option<Redaction>,
}

pub struct Step {
    pub guard: Arc<dyn Guard>,
    settings: StepSettings,
}

impl Step {
    /// It fails for a step that could never do what it says.
    pub fn new(settings: &StepSettings, registry: &Registry) -> Result<Self> {
        let step = Self { guard: registry.guard(Some(&settings.guard))?.clone(), settings: settings.clone() };
        let info = step.guard.info();
        let id = &info.id;

        if info.dimensions.is_some() {
            return Err(Error::invalid(format!("{id} is an embedding model; name a similarity detector that uses it")));
        }
        if info.descriptor.lacks_unsafe_labels() {
            return Err(Error::invalid(format!("no label of {id} is known to be unsafe; set its `unsafe_labels`")));
        }
        if settings.action == StepAction::Redact && !info.has_findings {
            return Err(Error::invalid(format!("{id} does not say where it finds something, so it cannot redact")));
        }

        // The categories of a step without a policy may be those of a tenant's, unless the guard has only its own.
        let has_fixed_policy = settings.policy.is_some() || !info.descriptor.reads_guidelines();
        if has_fixed_policy && !step.is_pipeline() {
            let options = step.options(&Options::default()).expect("no category is ruled out");
            let categories = info.rules(&info.policy(&options.policy).policy, &options, false)?.len();
            if settings.min_violations > categories {
                let message = format!("min_violations counts categories, and the step has only {categories}");
                return Err(Error::invalid(message));
            }
        }
        Ok(step)
    }

    fn is_pipeline(&self) -> bool {
        !self.guard.info().steps.is_empty()
    }

    pub fn runs_model(&self) -> bool {
        self.guard.info().model.is_some()
    }

    /// A request's policy is written for its content guard, so it gives way in the others as a default does.
    fn policy(&self, options: &Options) -> ChosenPolicy {
        self.settings.policy.clone().unwrap_or_else(|| ChosenPolicy { is_explicit: false, ..options.policy.clone() })
    }

    /// Whether it would judge under a request's policy.
    pub fn follows(&self, chosen: &ChosenPolicy) -> bool {
        self.settings.policy.is_none() && self.guard.info().descriptor.can_judge(&chosen.policy).is_ok()
    }

    pub fn category_names(&self, options: &Options) -> Vec<String> {
        self.settings.categories.clone().unwrap_or_else(|| {
            let policy = self.guard.info().policy(&self.policy(options)).policy;
            let enabled = policy.categories.iter().filter(|category| category.enabled != Some(false));
            enabled.map(|category| category.name.clone()).collect()
        })
    }

    pub fn has_category(&self, name: &str, options: &Options) -> bool {
        self.category_names(options).iter().any(|own| is_same_name(own, name))
    }

    /// What its guard is asked. `None` if the request wants none of its categories.
    fn options(&self, requested: &Options) -> Option<Options> {
        let mut categories = self.settings.categories.clone();
        if let Some(wanted) = &requested.categories {
            let own: Vec<String> = wanted.iter().filter(|name| self.has_category(name, requested)).cloned().collect();
            categories = Some(Some(own).filter(|own| !own.is_empty())?);
        }

        Some(Options {
            policy: self.policy(requested),
            categories,
            threshold: requested.threshold.or(self.settings.threshold),
            wants: Wants { answer: false, labels: false, ..requested.wants },
            ..requested.clone()
        })
    }

    fn work(&self, case: &Case) -> Option<Work> {
        let options = self.options(&case.options)?;
        let redacts = self.settings.action == StepAction::Redact && !self.is_pipeline();

        Some(match case.input.rewritable.as_deref().filter(|_| redacts) {
            Some(sent) => {
                let (redaction, planned) = Redaction::plan(sent, &case.input, &self.guard, options);
                Work { planned, redaction: Some(redaction) }
            }
            None => Work { planned: Planned::new(self.guard.clone(), &case.input, options), redaction: None },
        })
    }

    /// Takes the places for those cases that are open, and runs nothing.
    pub async fn admit<'a>(&'a self, cases: &[Option<&Case>], call: &'a Call) -> Result<BoxFuture<'a, Vec<Done>>> {
        let admitting = Instant::now();
        let works: Vec<Option<Work>> = cases.iter().map(|case| self.work((*case)?)).collect();
        let requests: Vec<&Planned> = works.iter().flatten().map(|work| &work.planned).collect();
        let count = requests.len();
        let task = passages::admit(&*self.guard, &requests, call).await?;
        let admission_time = admitting.elapsed();

        let running = async move {
            let started = Instant::now();
            let judged = task.await.unwrap_or_else(|error| vec![vec![Err(error)]; count]);
            let elapsed = admission_time + started.elapsed();

            let mut judged = judged.into_iter();
            let finish = |work: Option<Work>| {
                let Some(work) = work else { return Done::skipped() };
                let done = self.finish(work, judged.next().expect("each request has results"));
                Done { elapsed, ..done.unwrap_or_else(Done::failed) }
            };
            works.into_iter().map(finish).collect()
        };
        Ok(running.boxed())
    }

    fn finish(&self, Work { planned, redaction }: Work, mut results: Vec<Result<Verdict>>) -> Result<Done> {
        if planned.plan.passages.is_empty() {
            return Ok(Done { not_judged: planned.plan.not_judged, ..Done::skipped() });
        }

        let mut edits = redaction.and_then(|redaction| redaction.edits(&planned, &mut results));
        let mut verdict = planned.conclude(&results)?;
        if let Some(inner) = verdict.decision.as_mut().filter(|_| self.is_pipeline()) {
            edits = (inner.action == Action::Redact).then(|| std::mem::take(&mut inner.edits));
        }

        let fires = self.fires(&verdict);
        let outcome = match self.settings.action {
            _ if !fires => StepOutcome::Passed,
            StepAction::Flag => StepOutcome::Flagged,
            StepAction::Redact if edits.is_some() => StepOutcome::Redacted,
            StepAction::Redact | StepAction::Block => StepOutcome::Blocked,
        };

        let margin = match self.settings.action {
            StepAction::Flag => logit(0.0),
            _ if fires => self.margin(&verdict).max(0.0),
            _ => self.margin(&verdict).min(NEAR_MISS),
        };
        Ok(Done {
            outcome,
            margin,
            edits: edits.filter(|_| outcome == StepOutcome::Redacted).unwrap_or_default(),
            not_judged: verdict.not_judged.clone(),
            verdict: Some(verdict),
            ..Done::skipped()
        })
    }

    fn fires(&self, verdict: &Verdict) -> bool {
        let StepSettings { min_score, min_violations, .. } = self.settings;
        let is_enough = |score: &Score| score.is_violation() && score.log_odds >= logit(min_score);

        // A guard that lists categories may find a text unsafe and name none.
        verdict.scores().iter().any(is_enough) && verdict.violations().count().max(1) >= min_violations
    }

    /// By how much the worst score is over what it takes to fire.
    fn margin(&self, verdict: &Verdict) -> f64 {
        let over = |score: &Score| score.log_odds - logit(score.threshold.max(self.settings.min_score));
        verdict.scores().iter().map(over).fold(logit(0.0), f64::max)
    }
}
