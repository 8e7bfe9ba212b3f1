//! The one path by which every route, the command line and the library have texts judged.

use std::sync::Arc;

use super::outcomes::Outcome;
use super::tenants::Tenant;
use super::{Ledger, State};
use crate::config::Settings;
use crate::error::{Code, Error, Result, at_most};
use crate::guard::detectors::Kind;
use crate::guard::passages::{self, Planned, nothing_to_judge};
use crate::guard::{Call, ChosenPolicy, Embeddable, Embeddings, Guard, Options, Registry, Target, Wants};
use crate::input::Input;
use crate::policy::{INLINE_POLICY, Policy};
use crate::text::{list, preview};
use crate::verdict::Verdict;

/// The most submissions in one call.
pub const MAX_ITEMS: usize = 256;
/// The most inputs to embed in one call, which is OpenAI's limit.
const MAX_EMBEDDINGS: usize = 2048;

#[derive(Clone, Debug, Default)]
pub enum PolicySource {
    /// The tenant's default.
    #[default]
    Default,
    Named(String),
    Inline(Policy),
    /// One guideline, at the threshold of the tenant's default.
    Guideline(String),
}

impl PolicySource {
    pub fn by_id(id: Option<impl Into<String>>) -> Self {
        id.map_or(Self::Default, |id| Self::Named(id.into()))
    }
}

/// A request for one verdict, whose caller's rights are not yet checked.
#[derive(Clone, Debug)]
pub struct Submission {
    pub input: Input,
    /// A guard's id. `None` is the default guard.
    pub guard: Option<String>,
    pub policy: PolicySource,
    /// Their policy is filled in from the one above.
    pub options: Options,
    /// Whether the `reasoning_tokens` of those are the caller's own, and not an alias's.
    pub sets_budget: bool,
}

impl Submission {
    pub fn new(input: Input) -> Self {
        Self { input, guard: None, policy: PolicySource::Default, options: Options::default(), sets_budget: false }
    }

    /// For the guard that a name stands for, with whatever its alias sets.
    pub fn to(target: &Target, input: Input) -> Self {
        let &Target { overflow, scope, reasoning_tokens, .. } = target;
        let wants = Wants { exact: target.exact == Some(true), ..Wants::default() };
        Self {
            input,
            guard: Some(target.guard.info().id.to_string()),
            policy: PolicySource::by_id(target.policy),
            options: Options { overflow, scope, wants, reasoning_tokens, ..Options::default() },
            sets_budget: false,
        }
    }

    /// As [`to`](Self::to), for a client that compares the scores with thresholds of its own. It gets no screen's
    /// estimates, unless its alias allows them.
    pub fn for_scores(target: &Target, input: Input) -> Self {
        Self::to(target, input).exact_if(target.exact.is_none())
    }

    /// With the caller's own budget for thinking, if it sent one.
    pub fn thinking_for(mut self, tokens: Option<usize>) -> Self {
        self.options.reasoning_tokens = tokens.or(self.options.reasoning_tokens);
        self.sets_budget |= tokens.is_some();
        self
    }

    /// Skips any screen if `is_wanted`.
    pub fn exact_if(mut self, is_wanted: bool) -> Self {
        self.options.wants.exact |= is_wanted;
        self
    }
}

/// An authenticated caller, with the settings as they were when its request arrived.
pub struct Caller {
    state: Arc<State>,
    tenant: Arc<Tenant>,
    pub ledger: Arc<Ledger>,
}

impl Caller {
    pub(super) fn new(state: Arc<State>, tenant: Arc<Tenant>, ledger: Arc<Ledger>) -> Self {
        ledger.set_tenant(&tenant.settings.id);
        Self { state, tenant, ledger }
    }

    pub fn settings(&self) -> &Settings {
        &self.state.settings
    }

    /// Fails while the models load.
    pub fn registry(&self) -> Result<&Registry> {
        self.state.registry()
    }

    /// What an alias, an id or a guard's built-in name stands for.
    pub fn resolve<'a>(&'a self, name: Option<&'a str>) -> Result<Target<'a>> {
        self.registry()?.resolve(name, |policy| self.may_use(policy))
    }

    /// For a route whose clients name no guard: the route's own alias, else the first detector of a kind, or the default.
    pub fn resolve_for_route<'a>(&'a self, alias: &'a str, kind: Option<Kind>) -> Result<Target<'a>> {
        let registry = self.registry()?;
        let Some(kind) = kind.filter(|_| registry.alias(alias).is_none()) else {
            return self.resolve(registry.alias(alias).map(|_| alias));
        };

        let advice = || format!("this route needs a {} detector, or the alias \"{alias}\"; add one", kind.name());
        let guard = registry.first_of(kind).ok_or_else(|| Code::ModelNotFound.error(advice()))?;
        Ok(Target::of(alias, guard))
    }

    pub fn may_use(&self, policy: &str) -> bool {
        self.tenant.settings.may_use(policy)
    }

    /// Refuses `what` unless the caller may override its policies.
    pub fn may_override(&self, what: &str) -> Result<()> {
        self.tenant.may_override(what)
    }

    /// The ids of the policies that the caller may use.
    pub fn policy_ids(&self) -> impl Iterator<Item = &str> {
        self.settings().policy_ids().filter(|id| self.may_use(id))
    }

    pub fn default_policy(&self) -> &str {
        &self.tenant.settings.default_policy
    }

    pub fn policy(&self, source: PolicySource) -> Result<ChosenPolicy> {
        let inline = match source {
            PolicySource::Default => return self.named_policy(self.default_policy(), false),
            PolicySource::Named(id) => return self.named_policy(&id, true),
            PolicySource::Inline(policy) => policy,
            PolicySource::Guideline(guideline) => {
                let threshold = self.policy(PolicySource::Default)?.policy.threshold;
                Policy { threshold, ..Policy::of_guideline(guideline) }
            }
        };
        inline.check_guideline_lengths(self.registry()?.max_guideline_chars())?;
        inline.validate()?;
        Ok(ChosenPolicy { id: INLINE_POLICY.to_owned(), policy: Arc::new(inline), is_explicit: true })
    }

    /// Unless the file defines `default`, that one has no categories, which stands for each guard's own.
    fn named_policy(&self, id: &str, is_explicit: bool) -> Result<ChosenPolicy> {
        if !self.policy_ids().any(|known| known == id) {
            let message =
                format!("there is no policy \"{}\"; use one of: {}", preview(id, 200), list(self.policy_ids()));
            return Err(Code::PolicyNotFound.error(message));
        }
        let policy = self.settings().policies.get(id).cloned().unwrap_or_default();
        Ok(ChosenPolicy { id: id.to_owned(), policy, is_explicit })
    }

    pub async fn judge(&self, submission: Submission) -> Result<Verdict> {
        Ok(self.judge_all(std::iter::once(submission)).await?.remove(0))
    }

    /// As [`judge`](Self::judge), but `None` for a submission that holds nothing to judge.
    pub async fn judge_if_any(&self, submission: Submission) -> Result<Option<Verdict>> {
        let planned = self.plan(submission)?;
        let is_empty = planned.plan.passages.is_empty();

        let result = self.run(&[Ok(planned)]).await?.remove(0);
        if is_empty { Ok(None) } else { result.map(Some) }
    }

    /// A verdict for each submission, or else the first error. The count is checked before the iterator is
    /// consumed, since a small body can expand to a million submissions.
    pub async fn judge_all(&self, submissions: impl ExactSizeIterator<Item = Submission>) -> Result<Vec<Verdict>> {
        self.registry()?;
        at_most(MAX_ITEMS, submissions.len(), "items")?;

        let mut requests = Vec::new();
        for submission in submissions {
            requests.push(Ok(self.plan_something(submission)?));
        }
        self.run(&requests).await?.into_iter().collect()
    }

    /// A result for each submission, in order. An error of the whole means that none was judged.
    pub async fn judge_each(&self, submissions: Vec<Result<Submission>>) -> Result<Vec<Result<Verdict>>> {
        self.registry()?;
        let requests: Vec<_> = submissions.into_iter().map(|submission| self.plan_something(submission?)).collect();
        self.run(&requests).await
    }

    /// A vector for each input. A client sends its whole corpus at once, so the call counts as one request.
    pub async fn embed(
        &self,
        guard: &Arc<dyn Guard>,
        inputs: Vec<Embeddable>,
        dimensions: Option<usize>,
    ) -> Result<Embeddings> {
        let count = inputs.len();
        at_most(MAX_EMBEDDINGS, count, "inputs")?;
        if count == 0 {
            return Err(Error::invalid("there is nothing to embed: the list is empty"));
        }

        self.ledger.set_outcomes(vec![Outcome::to_embed(guard, count)]);
        self.tenant.spend(1).await?;
        let embeddings = guard.embed(inputs, dimensions, &Call::new(self.tenant.settings.id.clone())).await?;

        self.ledger.set_outcomes(vec![Outcome::embedded(guard, count)]);
        Ok(embeddings)
    }

    /// Checks the caller's rights, looks up the guard and the policy, and finds the passages to judge.
    fn plan(&self, submission: Submission) -> Result<Planned> {
        let Submission { input, guard, policy, mut options, sets_budget } = submission;
        let overrides = [
            (matches!(policy, PolicySource::Inline(_)), "an inline policy"),
            (matches!(policy, PolicySource::Guideline(_)), "a guideline"),
            (input.is_raw(), "a raw prompt"),
            (options.threshold.is_some(), "a threshold"),
            (options.categories.is_some(), "a choice of categories"),
            (sets_budget, "reasoning_tokens"),
        ];
        for (is_sent, what) in overrides {
            if is_sent {
                self.may_override(what)?;
            }
        }

        let guard = self.registry()?.guard(guard.as_deref())?.clone();
        options.policy = self.policy(policy)?;
        for id in &guard.info().policies {
            self.named_policy(id, true)?;
        }
        Ok(Planned::new(guard, &Arc::new(input), options))
    }

    fn plan_something(&self, submission: Submission) -> Result<Planned> {
        let planned = self.plan(submission)?;
        if planned.plan.passages.is_empty() { Err(nothing_to_judge()) } else { Ok(planned) }
    }

    async fn run(&self, requests: &[Result<Planned>]) -> Result<Vec<Result<Verdict>>> {
        if requests.is_empty() {
            return Err(Error::invalid("there is nothing to judge: the list is empty"));
        }

        let planned: Vec<&Planned> = requests.iter().flatten().collect();

        // These stand if the call fails as a whole, or if someone gives up waiting for it.
        let pending = |request: &Result<Planned>| match request {
            Ok(planned) => Outcome::pending(planned),
            Err(error) => Outcome::failed(error.code),
        };
        self.ledger.set_outcomes(requests.iter().map(pending).collect());

        self.tenant.spend(requests.len()).await?;
        let call = Call::new(self.tenant.settings.id.clone()).remembering(self.state.memory.clone());
        let mut judged = passages::judge(&planned, &call).await?.into_iter();

        let mut verdicts = Vec::new();
        let mut outcomes = Vec::new();
        for request in requests {
            let planned = match request {
                Ok(planned) => planned,
                Err(error) => {
                    outcomes.push(Outcome::failed(error.code));
                    verdicts.push(Err(error.clone()));
                    continue;
                }
            };

            let results = judged.next().expect("each request has results");
            let verdict = planned.conclude(&results);
            let not_judged = verdict.as_ref().map_or(&planned.plan.not_judged, |verdict| &verdict.not_judged);
            outcomes.extend(Outcome::of_passages(planned, results, not_judged.clone(), self.registry()?));
            verdicts.push(verdict);
        }

        self.ledger.set_outcomes(outcomes);
        Ok(verdicts)
    }
}
