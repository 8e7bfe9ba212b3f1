//! Several guards, and the rules by which their verdicts become one action: allow, redact or block.
//!
//! A pipeline is given each request whole, since its steps may need it cut into different passages. Each [`step`] plans
//! and judges it for itself. [`redaction`] rewrites what the redacting steps found, and [`refusal`] words a block.

mod redaction;
pub mod refusal;
mod step;

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use metrics::{counter, histogram};
use refusal::Refusals;
use serde::Deserialize;
use step::{Case, Done, Step};
pub use step::{StepAction, StepSettings};

use super::descriptor::{BuiltInCategory, Descriptor};
use super::{Call, Definition, Guard, GuardInfo, Options, Query, Registry, Task};
use crate::error::{Error, Result};
use crate::guard::passages::nothing_to_judge;
use crate::input::{Abilities, Scope};
use crate::math::logit;
use crate::monitor::names;
use crate::policy::{Policy, check_threshold};
use crate::text::{list, preview};
use crate::verdict::{Action, Decision, Listed, OVERALL, Score, StepOutcome, StepResult, Verdict};

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Parallel,
    /// It stops at the first step that blocks.
    Sequential,
}

/// An entry of `[[pipelines]]`.
#[derive(Clone)]
pub struct Settings {
    pub id: String,
    pub mode: Mode,
    /// The least that is judged, whatever a request says.
    pub scope: Scope,
    pub refusals: Refusals,
    pub steps: Vec<StepSettings>,
}

impl Definition for Settings {
    fn id(&self) -> &str {
        &self.id
    }

    fn table(&self) -> &'static str {
        "pipelines"
    }

    fn parts(&self) -> Vec<&str> {
        self.steps.iter().map(|step| step.guard.as_str()).collect()
    }

    fn has_findings(&self) -> bool {
        self.steps.iter().any(|step| step.action == StepAction::Redact)
    }

    fn build(&self, registry: &Registry) -> Result<Arc<dyn Guard>> {
        let mut steps = Vec::new();
        for (settings, number) in self.steps.iter().zip(1..) {
            let explain = |error| Error::invalid(format!("step {number} of the pipeline {}: {error}", self.id));
            steps.push(Step::new(settings, registry).map_err(explain)?);
        }
        Ok(Arc::new(Pipeline { info: self.info(&steps), steps, settings: self.clone() }))
    }
}

impl Settings {
    fn info(&self, steps: &[Step]) -> GuardInfo {
        let mut categories: Vec<BuiltInCategory> = Vec::new();
        for name in steps.iter().flat_map(|step| step.category_names(&Options::default())) {
            if categories.iter().all(|earlier| earlier.name != name) {
                categories.push(BuiltInCategory::named(&name));
            }
        }

        let parts = || steps.iter().map(|step| step.guard.info());
        let mut descriptor = Descriptor::for_plain_text(categories);
        descriptor.notice = parts().find_map(|part| part.descriptor.notice.clone());

        let own_policies = self.steps.iter().filter_map(|step| Some(step.policy.as_ref()?.id.clone()));
        GuardInfo {
            steps: parts().map(|part| part.id.clone()).collect(),
            policies: own_policies.chain(parts().flat_map(|part| part.policies.clone())).collect(),
            model: parts().rev().find_map(|part| part.model.clone()),
            max_chars: parts().map(|part| part.max_chars).min().unwrap_or(usize::MAX),
            max_tokens: parts().map(|part| part.max_tokens).min().unwrap_or(usize::MAX),
            reads_prompt_of_response: true,
            reads_evidence: parts().any(|part| part.reads_evidence),
            has_findings: parts().any(|part| part.has_findings),
            is_detector: parts().all(|part| part.is_detector),
            may_replace_default_policy: true,
            ..GuardInfo::new(self.id.as_str().into(), "pipeline", Arc::new(descriptor))
        }
    }
}

struct Pipeline {
    info: GuardInfo,
    steps: Vec<Step>,
    settings: Settings,
}

/// What each step did, for each case.
type DoneByStep = Vec<Vec<Done>>;

impl Guard for Pipeline {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        async move {
            let checked: Vec<Result<Case>> = queries.iter().map(|query| self.case(query)).collect();
            let cases: Vec<Case> = checked.iter().flatten().cloned().collect();
            let running = match self.settings.mode {
                Mode::Parallel => self.admit_together(&cases, call).await,
                Mode::Sequential => self.one_by_one(cases, call).boxed(),
            };

            let deciding = async move {
                let mut by_step: Vec<_> = running.await.into_iter().map(Vec::into_iter).collect();
                let mut next_case = || by_step.iter_mut().map(|done| done.next().expect("each case is done")).collect();
                Ok(checked.into_iter().map(|case| self.decide(&case?, next_case(), call)).collect())
            };
            Ok(deciding.boxed())
        }
        .boxed()
    }

    fn abilities(&self, options: &Options) -> Abilities {
        Abilities { takes_whole_input: true, ..self.info.abilities(options) }
    }

    /// Each step's guard reviews its own settings.
    fn review(&self, _default_policies: &[(&str, &Policy)]) {}

    fn warm_up(&self) -> BoxFuture<'_, Result<()>> {
        async { join_all(self.steps.iter().map(|step| step.guard.warm_up())).await.into_iter().collect() }.boxed()
    }

    /// The counters start at 0, since an alert on an increase does not see a series' first value.
    fn publish(&self) {
        for step in 0..self.steps.len() {
            for outcome in [StepOutcome::Blocked, StepOutcome::Failed] {
                self.step_counter(step, outcome).increment(0);
            }
        }
    }

    fn is_alive(&self) -> bool {
        self.steps.iter().all(|step| step.guard.is_alive())
    }
}

impl Pipeline {
    /// It refuses what no step would honour.
    fn case(&self, query: &Query) -> Result<Case> {
        let id = &self.info.id;
        let mut options = (*query.options).clone();
        check_threshold(options.threshold)?;
        if options.wants.pair {
            return Err(Error::invalid(format!("{id} takes no pair of texts; send it to /v1/classify")));
        }
        if self.settings.scope == Scope::Conversation {
            options.scope = Scope::Conversation;
        }

        let chosen = &options.policy;
        if chosen.is_explicit
            && !chosen.policy.categories.is_empty()
            && !self.steps.iter().any(|step| step.follows(chosen))
        {
            let message = format!("no step of {id} would judge under the policy {}; leave the policy out", chosen.id);
            return Err(Error::invalid(message));
        }

        let is_known = |name: &&String| self.steps.iter().any(|step| step.has_category(name, &options));
        if let Some(unknown) = options.categories.iter().flatten().find(|name| !is_known(name)) {
            let known = list(self.steps.iter().flat_map(|step| step.category_names(&options)));
            return Err(Error::invalid(format!("unknown category \"{}\"; {id} has: {known}", preview(unknown, 200))));
        }
        Ok(Case { input: query.input(), options })
    }

    /// No model is asked unless all have room. The steps that need none run all the same, since one of them may block.
    async fn admit_together<'a>(&'a self, cases: &[Case], call: &'a Call) -> BoxFuture<'a, DoneByStep> {
        let cases: Vec<Option<&Case>> = cases.iter().map(Some).collect();
        let count = cases.len();

        let mut is_refused = false;
        let mut admissions = Vec::new();
        for step in &self.steps {
            let admission = if is_refused && step.runs_model() { None } else { Some(step.admit(&cases, call).await) };
            is_refused |= matches!(admission, Some(Err(_)));
            admissions.push(admission);
        }

        let run = |(step, admission): (&Step, _)| match admission {
            Some(Ok(task)) if !is_refused || !step.runs_model() => task,
            Some(Err(error)) => std::future::ready(vec![Done::failed(error); count]).boxed(),
            _ => std::future::ready(vec![Done::skipped(); count]).boxed(),
        };
        join_all(self.steps.iter().zip(admissions).map(run).collect::<Vec<_>>()).boxed()
    }

    async fn one_by_one(&self, cases: Vec<Case>, call: &Call) -> DoneByStep {
        let mut open: Vec<Option<&Case>> = cases.iter().map(Some).collect();

        let mut by_step = Vec::new();
        for step in &self.steps {
            let stage = call.next_stage();
            let done = match step.admit(&open, &stage).await {
                Ok(task) => task.await,
                Err(error) => {
                    open.iter().map(|case| case.map_or(Done::skipped(), |_| Done::failed(error.clone()))).collect()
                }
            };

            for (case, done) in open.iter_mut().zip(&done) {
                case.take_if(|_| done.outcome == StepOutcome::Blocked);
            }
            by_step.push(done);
        }
        by_step
    }

    fn decide(&self, case: &Case, done: Vec<Done>, call: &Call) -> Result<Verdict> {
        let has = |outcome| done.iter().any(|done| done.outcome == outcome);
        let action = match (has(StepOutcome::Blocked), has(StepOutcome::Redacted)) {
            (true, _) => Action::Block,
            (false, true) => Action::Redact,
            (false, false) => Action::Allow,
        };
        let failure = done.iter().find_map(|done| done.error.clone()).filter(|_| action != Action::Block);
        let margin = done.iter().map(|done| done.margin).fold(logit(0.0), f64::max);

        let mut edits = Vec::new();
        let mut not_judged = Vec::new();
        let mut steps = Vec::new();
        for (step, done) in self.steps.iter().zip(done) {
            edits.extend(done.edits);
            not_judged.extend(done.not_judged);
            steps.push(StepResult {
                guard: step.guard.info().id.clone(),
                outcome: done.outcome,
                elapsed: done.elapsed,
                verdict: done.verdict,
                error: done.error,
            });
        }
        self.count(&steps);

        if let Some(error) = failure {
            return Err(Error { steps: Some(Arc::new(StepResult::to_log(&steps))), ..error });
        }
        if steps.iter().all(|step| step.verdict.is_none()) {
            return Err(nothing_to_judge());
        }

        let rewritable = case.input.rewritable.as_deref().filter(|_| action == Action::Redact);
        let decision = Decision {
            action,
            redacted: rewritable.map(|sent| redaction::apply(sent, &edits)),
            message: (action == Action::Block).then(|| self.settings.refusals.answer(&case.input).to_owned()),
            edits,
            steps,
        };

        let mut seen = std::collections::HashSet::new();
        not_judged.retain(|path: &String| seen.insert(path.clone()));
        Ok(Verdict { not_judged, elapsed: call.started.elapsed(), ..self.verdict(case, decision, margin) })
    }

    /// Its one score is 0.5 where a step would just fire, so that a client which applies that threshold agrees with it.
    fn verdict(&self, case: &Case, decision: Decision, margin: f64) -> Verdict {
        let score = Score { name: OVERALL.to_owned(), log_odds: margin, threshold: 0.5, span: None, place: None };
        let mut verdict = Verdict::new(self.info.id.clone(), case.options.policy.id.clone());
        verdict.scores.push(score);

        for step in &decision.steps {
            let Some(own) = &step.verdict else { continue };
            verdict.absorb(own);

            for name in own.violations().filter(|_| step.outcome.is_decisive()) {
                if verdict.listed.iter().all(|earlier| earlier.name != name) {
                    verdict.listed.push(Listed { name: name.to_owned(), violated: true, place: None });
                }
            }
        }
        Verdict { decision: Some(Box::new(decision)), ..verdict }
    }

    fn labels(&self, step: usize) -> Vec<metrics::Label> {
        let guard = self.steps[step].guard.info().id.clone();
        let labels = [("pipeline", self.info.id.clone()), ("step", (step + 1).to_string().into()), ("guard", guard)];
        labels.into_iter().map(|(key, value)| metrics::Label::new(key, value)).collect()
    }

    fn step_counter(&self, step: usize, outcome: StepOutcome) -> metrics::Counter {
        let mut labels = self.labels(step);
        labels.push(metrics::Label::new("outcome", outcome.name()));
        counter!(names::PIPELINE_STEPS, labels)
    }

    fn count(&self, steps: &[StepResult]) {
        for (index, step) in steps.iter().enumerate() {
            self.step_counter(index, step.outcome).increment(1);
            if step.outcome != StepOutcome::Skipped {
                histogram!(names::PIPELINE_STEP_DURATION, self.labels(index)).record(step.elapsed);
            }
        }
    }
}
