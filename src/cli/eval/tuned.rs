//! Writes the best thresholds as a policy for the configuration file.

use anyhow::{Context, Result};

use super::evaluation::Figures;
use crate::guard::descriptor::SHIELDGEMMA;
use crate::policy::{Category, Policy};

const POLICY_HEADER: &str = "[[policies]]\nid = \"tuned\"\n";

/// The policy for a model whose one score stands for all categories.
pub fn with_one_threshold(overall: &Figures) -> String {
    format!("{POLICY_HEADER}threshold = {:?}\n", best_threshold(overall))
}

/// The categories of `policy` that were judged, each at the best threshold of the figures beside its name.
pub fn with_categories<'a>(policy: &Policy, judged: impl Iterator<Item = (&'a str, &'a Figures)>) -> Result<String> {
    let mut text = POLICY_HEADER.to_owned();
    for (name, figures) in judged {
        let original = policy.categories.iter().find(|category| category.name == name);
        let mut category = original.context("the policy has changed")?.clone();

        category.threshold = Some(best_threshold(figures));
        category.enabled = None;
        if has_built_in_guidelines(&category) {
            category.guideline = None;
            category.response_guideline = None;
        }

        text += "[[policies.categories]]\n";
        text += &toml::to_string(&category)?;
    }
    Ok(text)
}

/// A category without a positive row keeps its present threshold.
fn best_threshold(figures: &Figures) -> f64 {
    match figures.best {
        Some(best) => figures.curve.rounded(best.threshold),
        None => figures.present.threshold,
    }
}

/// Whether the category's name alone gives the same guidelines, so that they need not be written out.
fn has_built_in_guidelines(category: &Category) -> bool {
    let Some(built_in) = SHIELDGEMMA.category(&category.name) else { return false };
    category.guideline == built_in.guideline && category.response_guideline == built_in.response_guideline
}
