//! What a guard says about itself.

use std::sync::Arc;

use super::rules::Rule;
use super::{ChosenPolicy, Descriptor, Options};
use crate::engine::Model;
use crate::error::{Error, Result};
use crate::input::{Abilities, Scope};
use crate::monitor::names;
use crate::options::UnknownLetters;
use crate::policy::{MODEL_POLICY, Policy};

#[derive(Clone)]
pub struct GuardInfo {
    pub id: Arc<str>,
    /// Its kind, as `/v1/models` shows it.
    pub kind: &'static str,
    /// Its categories, its templates and its words for a verdict.
    pub descriptor: Arc<Descriptor>,
    /// Its other names on the compatibility routes.
    pub aliases: Vec<String>,
    /// The ids of the guards that it holds, in the order in which it asks them.
    pub parts: Vec<Arc<str>>,
    /// The ids of the guards of a pipeline's steps.
    pub steps: Vec<Arc<str>>,
    /// The ids of the policies that it applies whatever a request says.
    pub policies: Vec<String>,
    /// The model that has the last word, if it runs any.
    pub model: Option<Arc<Model>>,

    /// The most characters of prompt plus response.
    pub max_chars: usize,
    /// The most tokens in a prompt with its template, or in a window.
    pub max_tokens: usize,
    /// The tokens from the start of one window to that of the next, for a guard that uses windows unasked.
    pub window_stride: Option<usize>,
    /// A classifier's labels, in the order of their probabilities.
    pub labels: Option<Vec<String>>,
    /// The length of its vectors, for an embedding model. Such a model gives no verdicts.
    pub dimensions: Option<usize>,
    /// Whether it embeds the start of a text that is too long.
    pub truncates: bool,
    /// What becomes of a text with many letters that its model has no tokens for.
    pub unknown_letters: UnknownLetters,

    /// Whether it is sure to read the prompt beside a response.
    pub reads_prompt_of_response: bool,
    /// Whether it checks a text against the request's evidence, and needs some.
    pub reads_evidence: bool,
    /// Whether its verdicts say where in the text it found something.
    pub has_findings: bool,
    /// Whether it looks for one kind of thing, so that finding none says nothing about other harm.
    pub is_detector: bool,
    /// Whether it takes two texts as a plain pair.
    pub takes_pairs: bool,
    /// Whether its own categories stand in for a default policy that it cannot judge. A tenant's default is written for
    /// its content guard, and must not shut it out of a guard that looks for something else.
    pub may_replace_default_policy: bool,
}

impl GuardInfo {
    /// For a guard that runs no model, and has no limits.
    pub fn new(id: Arc<str>, kind: &'static str, descriptor: Arc<Descriptor>) -> Self {
        Self {
            id,
            kind,
            aliases: descriptor.aliases.clone(),
            parts: Vec::new(),
            steps: Vec::new(),
            policies: Vec::new(),
            model: None,
            max_chars: usize::MAX,
            max_tokens: usize::MAX,
            window_stride: None,
            labels: None,
            dimensions: None,
            truncates: false,
            unknown_letters: UnknownLetters::default(),
            reads_prompt_of_response: descriptor.reads_prompt_of_response(),
            reads_evidence: false,
            has_findings: false,
            is_detector: false,
            takes_pairs: false,
            may_replace_default_policy: false,
            descriptor,
        }
    }

    /// The policy that applies to this guard, where `chosen` is asked for.
    pub fn policy(&self, chosen: &ChosenPolicy) -> ChosenPolicy {
        let own = |id: &str, threshold: Option<f64>| ChosenPolicy {
            id: id.to_owned(),
            policy: Arc::new(Policy { threshold, ..self.descriptor.policy() }),
            is_explicit: chosen.is_explicit,
        };

        // A tenant's default threshold is meant for a model's probabilities, and a detector's scores are none.
        let threshold = chosen.policy.threshold.filter(|_| chosen.is_explicit || !self.is_detector);

        if chosen.policy.categories.is_empty() {
            return own(&chosen.id, threshold);
        }
        if self.may_replace_default_policy && !chosen.is_explicit && self.descriptor.can_judge(&chosen.policy).is_err()
        {
            // The default's threshold still holds if it is the stricter.
            let own_threshold = self.descriptor.threshold_under(&Policy::default());
            return own(MODEL_POLICY, threshold.filter(|&threshold| threshold < own_threshold));
        }
        chosen.clone()
    }

    /// The categories to judge under `policy`, which is the one that [`policy`](Self::policy) gave.
    pub fn rules(&self, policy: &Policy, options: &Options, of_response: bool) -> Result<Vec<Rule>> {
        let rules = self.descriptor.rules(policy, of_response, options.categories.as_deref(), options.threshold);
        rules.map_err(|error| Error { message: error.message.replacen("this model", &self.id, 1), ..error })
    }

    /// Fails if it refuses these options whatever the text.
    pub fn check(&self, options: &Options, of_response: bool) -> Result<()> {
        self.rules(&self.policy(&options.policy).policy, options, of_response).map(drop)
    }

    pub(super) fn abilities(&self, options: &Options) -> Abilities {
        // A policy may have only categories that are for prompts.
        let lacks_response_rules = options.scope == Scope::Conversation && self.check(options, true).is_err();
        Abilities {
            judges_prompts: self.descriptor.prompt_template.is_some() && !options.wants.pair,
            judges_responses: self.descriptor.response_template.is_some() && !lacks_response_rules,
            prompt_chars: if self.reads_prompt_of_response { self.max_chars } else { 0 },
            history_chars: if self.descriptor.reads_history() { self.max_chars } else { 0 },
            always_reads_history: self.descriptor.history.as_ref().is_some_and(|format| format.always),
            reads_evidence: self.reads_evidence,
            takes_any_length: self.max_chars == usize::MAX,
            takes_whole_input: false,
        }
    }

    /// The counters of violations start at 0, since an alert on an increase does not see a series' first value.
    pub(super) fn publish(&self) {
        for category in &self.descriptor.categories {
            let labels = [("model", self.id.to_string()), ("category", category.name.clone())];
            metrics::counter!(names::VIOLATIONS, &labels).increment(0);
        }
    }

    /// The default policies that have categories which it cannot judge, each with the reason.
    pub(super) fn unjudgeable<'a>(&self, default_policies: &[(&'a str, &Policy)]) -> Vec<(&'a str, Error)> {
        if self.descriptor.categories.is_empty() || self.is_detector {
            return Vec::new();
        }
        let with_categories = default_policies.iter().filter(|(_, policy)| !policy.categories.is_empty());
        with_categories.filter_map(|(id, policy)| Some((*id, self.descriptor.can_judge(policy).err()?))).collect()
    }

    pub(super) fn review(&self, default_policies: &[(&str, &Policy)]) {
        let effect = if self.may_replace_default_policy {
            "judges its own categories instead"
        } else {
            "refuses requests that use it"
        };
        for (id, error) in self.unjudgeable(default_policies) {
            tracing::warn!(model = &*self.id, "it cannot judge the default policy {id}, and {effect}: {error}");
        }
    }
}
