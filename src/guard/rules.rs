//! Reads a policy as one guard judges it: which categories, in which words, and at which thresholds.

use super::Descriptor;
use crate::error::{Error, Result, at_most};
use crate::math::argmax;
use crate::policy::{Category, MAX_CATEGORIES, MAX_NAME_CHARS, Policy};
use crate::text::{is_same_name, list, preview};
use crate::verdict::{Score, Span};

const DEFAULT_THRESHOLD: f64 = 0.5;

/// A category as one request judges it.
pub struct Rule {
    pub name: String,
    /// What goes into the model's template.
    pub guideline: String,
    pub threshold: f64,
}

impl Rule {
    /// Its score in the window where it is highest. `spans` are the windows' characters, if the text was cut.
    pub fn score(self, log_odds_by_window: &[f64], spans: Option<&[Span]>) -> Score {
        let window = argmax(log_odds_by_window);
        Score {
            name: self.name,
            log_odds: log_odds_by_window[window],
            threshold: self.threshold,
            span: spans.map(|spans| spans[window].clone()),
            place: None,
        }
    }
}

impl Descriptor {
    /// The guard's own categories, as a policy.
    pub fn policy(&self) -> Policy {
        let categories = self.categories.iter().map(|built_in| Category {
            name: built_in.name.clone(),
            enabled: built_in.enabled,
            ..Category::default()
        });
        Policy { threshold: None, categories: categories.collect() }
    }

    /// The threshold for a category that has none of its own.
    pub fn threshold_under(&self, policy: &Policy) -> f64 {
        policy.threshold.or(self.threshold).unwrap_or(DEFAULT_THRESHOLD)
    }

    /// Fails unless it can judge a prompt under this policy.
    pub fn can_judge(&self, policy: &Policy) -> Result<()> {
        self.rules(policy, false, None, None).map(drop)
    }

    /// The enabled categories, or those `chosen`, in the policy's order. `threshold` overrides the policy's.
    pub fn rules(
        &self,
        policy: &Policy,
        of_response: bool,
        chosen: Option<&[String]>,
        threshold: Option<f64>,
    ) -> Result<Vec<Rule>> {
        if let Some(chosen) = chosen {
            self.check_choice(policy, chosen)?;
        }
        policy.check_guideline_lengths(self.kind().max_guideline_chars())?;

        let mut rules = Vec::new();
        for category in &policy.categories {
            let name = &category.name;
            let applies = !of_response || self.category(name).is_none_or(|built_in| !built_in.prompts_only);
            let is_wanted = match chosen {
                Some(chosen) => chosen.iter().any(|wanted| self.is_same_category(wanted, name)),
                None => applies && category.enabled != Some(false),
            };
            if !is_wanted {
                continue;
            }
            if !applies {
                let message = format!("this model judges {name:?} only in prompts; leave it out for a response");
                return Err(Error::invalid(message));
            }

            rules.push(Rule {
                name: name.clone(),
                guideline: self.template_text(category, of_response)?.to_owned(),
                threshold: threshold.or(category.threshold).unwrap_or_else(|| self.threshold_under(policy)),
            });
        }

        if rules.is_empty() {
            let message = "no category is chosen or enabled, so nothing would be judged; name at least one";
            return Err(Error::invalid(message));
        }
        Ok(rules)
    }

    /// A category's guideline in words: its own, or else the guard's for that name.
    pub fn wording<'a>(&'a self, category: &'a Category, of_response: bool) -> Result<&'a str> {
        let own = category.guideline.as_deref();
        let own_for_response = category.response_guideline.as_deref();
        let built_in = self.category(&category.name).and_then(|built_in| built_in.wording(of_response));

        let wording =
            if of_response { own_for_response.or(own).or(built_in) } else { own.or(built_in).or(own_for_response) };
        wording.ok_or_else(|| {
            if self.needs_policy() {
                return Error::invalid(format!(
                    "this model has no policy of its own, and the category {:?} has no guideline; send a policy, or name \
                     one with policy_id. On /v1/chat/completions, the model itself also takes it as the system message",
                    category.name
                ));
            }

            let names = self.category_names();
            Error::invalid(format!(
                "the category {:?} needs a guideline; this model has one only for: {names}",
                category.name
            ))
        })
    }

    fn category_names(&self) -> String {
        list(self.categories.iter().map(|built_in| &built_in.name))
    }

    /// Two names are of one category also if one is its code.
    fn is_same_category(&self, a: &str, b: &str) -> bool {
        is_same_name(a, b) || self.position(a).is_some_and(|position| self.position(b) == Some(position))
    }

    fn check_choice(&self, policy: &Policy, chosen: &[String]) -> Result<()> {
        at_most(MAX_CATEGORIES, chosen.len(), "categories")?;

        let names = || policy.categories.iter().map(|category| &category.name);
        match chosen.iter().find(|wanted| !names().any(|name| self.is_same_category(wanted, name))) {
            Some(unknown) => {
                let unknown = preview(unknown, MAX_NAME_CHARS);
                Err(Error::invalid(format!("unknown category \"{unknown}\"; the policy has: {}", list(names()))))
            }
            None => Ok(()),
        }
    }

    /// What stands for a category in the template: its guideline, its cue, or nothing.
    fn template_text<'a>(&'a self, category: &'a Category, of_response: bool) -> Result<&'a str> {
        if self.reads_guidelines() {
            self.wording(category, of_response)
        } else if self.has_cues() {
            self.cue(category, of_response)
        } else {
            self.check_built_in(category).map(|()| "")
        }
    }

    fn cue(&self, category: &Category, of_response: bool) -> Result<&str> {
        let wording = Some(self.wording(category, of_response)?.trim());
        let mut all = self.categories.iter();
        let built_in = all.find(|built_in| built_in.wording(false) == wording || built_in.wording(true) == wording);

        built_in.and_then(|built_in| built_in.cue.as_deref()).ok_or_else(|| {
            Error::invalid(format!(
                "this model cannot follow the guideline of {:?}: it knows only the built-in ones of {}. Leave the guideline \
                 out, or use ShieldGemma",
                category.name,
                self.category_names()
            ))
        })
    }

    /// For a guard that judges its own categories and no others.
    fn check_built_in(&self, category: &Category) -> Result<()> {
        let built_in = self.category(&category.name);
        let built_in_words = built_in.and_then(|built_in| built_in.guideline.as_ref());

        let cause = if category.guidelines().any(|guideline| Some(guideline) != built_in_words) {
            "this model cannot follow a guideline".to_owned()
        } else if built_in.is_none() {
            format!("this model does not know the category {:?}", category.name)
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!("{cause}; it judges only: {}", self.category_names())))
    }
}
