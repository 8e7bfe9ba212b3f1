//! `[[policies]]`.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use serde::Deserialize;
use toml::Spanned;

use super::lines::Lines;
use crate::guard::descriptor::{self, SHIELDGEMMA};
use crate::options::ModelSpec;
use crate::policy::{Category, Policy, check_threshold};
use crate::text::{is_same_name, list};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyEntry {
    id: String,
    threshold: Option<f64>,
    /// Without any, the policy has each model's own.
    categories: Option<Vec<Spanned<Category>>>,
}

/// A category without a guideline has to be ShieldGemma's, one of these models', or one of the `detected`.
fn check_name(category: &Category, models: &[&ModelSpec], detected: &[&str]) -> Result<()> {
    let Err(error) = SHIELDGEMMA.wording(category, false) else { return Ok(()) };
    if detected.iter().any(|name| is_same_name(name, &category.name)) {
        return Ok(());
    }

    let mut other_names: Vec<String> = Vec::new();
    for model in models {
        for descriptor in descriptor::possible(model)? {
            if descriptor.category(&category.name).is_some() {
                return Ok(());
            }
            for built_in in descriptor.categories {
                if !other_names.contains(&built_in.name) && SHIELDGEMMA.category(&built_in.name).is_none() {
                    other_names.push(built_in.name);
                }
            }
        }
    }

    if other_names.is_empty() {
        bail!("{error}");
    }
    bail!("{error}; the other models know: {}", list(other_names))
}

fn policy(entry: &Spanned<PolicyEntry>, models: &[&ModelSpec], detected: &[&str], lines: Lines) -> Result<Policy> {
    let PolicyEntry { threshold, categories, .. } = entry.get_ref();
    check_threshold(*threshold).map_err(|error| lines.error(entry, "threshold", error))?;

    // The policy is checked as it grows, so that an error has the line of the category that caused it.
    let mut policy = Policy { threshold: *threshold, categories: Vec::new() };
    for table in categories.iter().flatten() {
        let category = table.get_ref();
        check_threshold(category.threshold).map_err(|error| lines.error(table, "threshold", error))?;
        policy.categories.push(category.clone());
        policy.validate().map_err(|error| lines.error(table, "name", error))?;
        check_name(category, models, detected).map_err(|error| lines.error(table, "name", format!("{error:#}")))?;
    }

    let has_enabled = policy.categories.iter().any(|category| category.enabled != Some(false));
    if categories.is_some() && !has_enabled {
        return Err(lines.error(entry, "id", "no category is enabled, so nothing would be judged; name at least one"));
    }
    Ok(policy)
}

pub fn read(
    entries: &[Spanned<PolicyEntry>],
    models: &[&ModelSpec],
    detected: &[&str],
    lines: Lines,
) -> Result<BTreeMap<String, Arc<Policy>>> {
    lines.check_unique(entries, "id", |policy| &policy.id)?;

    let mut policies = BTreeMap::new();
    for entry in entries {
        policies.insert(entry.get_ref().id.clone(), Arc::new(policy(entry, models, detected, lines)?));
    }
    Ok(policies)
}
