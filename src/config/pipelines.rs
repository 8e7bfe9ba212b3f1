//! `[[pipelines]]`.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use super::lines::Lines;
use crate::guard::ChosenPolicy;
use crate::guard::pipeline::refusal::Refusals;
use crate::guard::pipeline::{self, Mode, StepAction, StepSettings};
use crate::input::Scope;
use crate::policy::{DEFAULT_POLICY, Policy, check_threshold};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PipelineEntry {
    pub id: String,
    #[serde(default)]
    mode: Mode,
    #[serde(default)]
    scope: Scope,
    message: Option<Message>,
    pub steps: Vec<Spanned<StepEntry>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "message is a string, or a table such as { en = \"...\", fr = \"...\" }")]
enum Message {
    One(String),
    ByLanguage(BTreeMap<String, String>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StepEntry {
    pub guard: String,
    #[serde(default)]
    pub action: StepAction,
    policy: Option<String>,
    pub categories: Option<Vec<String>>,
    threshold: Option<f64>,
    min_score: Option<f64>,
    min_violations: Option<NonZeroUsize>,
}

type Policies = BTreeMap<String, Arc<Policy>>;

fn step(entry: &Spanned<StepEntry>, policies: &Policies, lines: Lines) -> Result<StepSettings> {
    let StepEntry { guard, action, policy, categories, threshold, min_score, min_violations } = entry.get_ref();
    check_threshold(*threshold).map_err(|error| lines.error(entry, "threshold", error))?;
    if let Some(score) = min_score.filter(|score| !(0.0..=1.0).contains(score)) {
        return Err(lines.error(entry, "min_score", format!("min_score must be from 0 to 1, not {score}")));
    }
    if categories.as_ref().is_some_and(Vec::is_empty) {
        return Err(lines.error(entry, "categories", "categories is empty; name one, or leave the key out"));
    }

    let ids: Vec<&str> = [DEFAULT_POLICY].into_iter().chain(policies.keys().map(String::as_str)).collect();
    lines.check_known(entry, "policy", policy.as_ref(), &ids)?;
    let chosen = |id: &String| ChosenPolicy {
        id: id.clone(),
        policy: policies.get(id).cloned().unwrap_or_default(),
        is_explicit: true,
    };

    Ok(StepSettings {
        guard: guard.clone(),
        action: *action,
        policy: policy.as_ref().map(chosen),
        categories: categories.clone(),
        threshold: *threshold,
        min_score: min_score.unwrap_or(0.0),
        min_violations: min_violations.map_or(1, Into::into),
    })
}

pub fn read(entry: &Spanned<PipelineEntry>, policies: &Policies, lines: Lines) -> Result<pipeline::Settings> {
    let PipelineEntry { id, mode, scope, message, steps } = entry.get_ref();
    if steps.is_empty() {
        return Err(lines.error(entry, "steps", "steps is empty, so nothing would be judged; add one"));
    }

    let refusals = match message {
        None => Ok(Refusals::default()),
        Some(Message::One(message)) => Refusals::always(message.clone()),
        Some(Message::ByLanguage(messages)) => Refusals::by_language(messages.clone()),
    };
    Ok(pipeline::Settings {
        id: id.clone(),
        mode: *mode,
        scope: *scope,
        refusals: refusals.map_err(|error| lines.error(entry, "message", error))?,
        steps: steps.iter().map(|entry| step(entry, policies, lines)).collect::<Result<_>>()?,
    })
}
