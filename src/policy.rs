//! What to judge a text for, and how strictly. A guard turns a [`Policy`] into its own rules.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::error::{Error, Result, at_most};
use crate::text::fold;

pub const DEFAULT_POLICY: &str = "default";
/// The id of a policy that came with a request.
pub const INLINE_POLICY: &str = "inline";
/// The id under which a guard's own categories stand in for a default policy that it cannot judge.
pub const MODEL_POLICY: &str = "model";

pub const MAX_CATEGORIES: usize = 64;
pub const MAX_NAME_CHARS: usize = 200;
/// Most kinds of guard take fewer.
pub const MAX_GUIDELINE_CHARS: usize = 40_000;

/// Categories and thresholds.
#[derive(Clone, Debug, Default, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// For categories without one of their own. The default is 0.5.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<f64>,
    pub categories: Vec<Category>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Category {
    pub name: String,
    /// The rule for prompts, and for answers too without `response_guideline`. A built-in name needs none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guideline: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_guideline: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<f64>,
    /// If false, it is judged only when a request names it in `categories`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
}

pub fn check_threshold(threshold: Option<f64>) -> Result<()> {
    match threshold {
        Some(value) if !(0.0..=1.0).contains(&value) => {
            Err(Error::invalid(format!("a threshold must be from 0 to 1, not {value}")))
        }
        _ => Ok(()),
    }
}

impl Category {
    pub fn guidelines(&self) -> impl Iterator<Item = &String> {
        self.guideline.iter().chain(&self.response_guideline)
    }

    fn check_guideline_lengths(&self, max_chars: usize) -> Result<()> {
        self.guidelines()
            .try_for_each(|guideline| at_most(max_chars, guideline.chars().count(), "characters in a guideline"))
    }

    fn validate(&self) -> Result<()> {
        let name = &self.name;
        if fold(name).is_empty() || name.chars().count() > MAX_NAME_CHARS {
            return Err(Error::invalid(format!("a category needs a name of 1 to {MAX_NAME_CHARS} characters")));
        }

        self.check_guideline_lengths(MAX_GUIDELINE_CHARS)?;
        if self.guidelines().any(|guideline| guideline.trim().is_empty()) {
            let message = format!("the guideline of {name:?} is empty; write one, or leave the key out");
            return Err(Error::invalid(message));
        }
        check_threshold(self.threshold)
    }
}

impl Policy {
    /// One category, with a guideline that a caller sent alone.
    pub fn of_guideline(guideline: String) -> Self {
        let category = Category { name: "Guideline".to_owned(), guideline: Some(guideline), ..Category::default() };
        Self { threshold: None, categories: vec![category] }
    }

    pub fn check_guideline_lengths(&self, max_chars: usize) -> Result<()> {
        self.categories.iter().try_for_each(|category| category.check_guideline_lengths(max_chars))
    }

    pub fn validate(&self) -> Result<()> {
        at_most(MAX_CATEGORIES, self.categories.len(), "categories")?;
        if self.categories.is_empty() {
            return Err(Error::invalid("the policy has no category, so nothing would be judged; add one"));
        }

        let mut names = HashSet::new();
        for category in &self.categories {
            category.validate()?;

            let is_new = names.insert(fold(&category.name));
            if !is_new {
                let message = format!("the policy has the category {:?} twice; remove one", category.name);
                return Err(Error::invalid(message));
            }
        }
        check_threshold(self.threshold)
    }
}
