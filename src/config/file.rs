//! The TOML file's top level.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use toml::Spanned;

use super::definitions::{self, Entries};
use super::detectors::{self, DetectorEntry};
use super::guards::{self, ModelEntry};
use super::lines::Lines;
use super::pipelines::{self, PipelineEntry};
use super::policies::{self, PolicyEntry};
use super::tenants::{self, TenantEntry};
use super::{Config, FailOpen, Keys, ServerOptions, Settings, StoreUrl};
use crate::guard::{Alias, cascade};
use crate::options::{DEFAULT_MODEL, EngineOptions, ModelSpec};
use crate::policy::DEFAULT_POLICY;
use crate::text::{line_of, toml_fault};

/// The keys that have no flag.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Tables {
    fail_open_clients: FailOpen,
    anonymous_tenant: Option<Spanned<String>>,
    models: Vec<Spanned<ModelEntry>>,
    detectors: Vec<Spanned<DetectorEntry>>,
    cascades: Vec<Spanned<cascade::Settings>>,
    pipelines: Vec<Spanned<PipelineEntry>>,
    policies: Vec<Spanned<PolicyEntry>>,
    tenants: Vec<Spanned<TenantEntry>>,
    aliases: Vec<Spanned<Alias>>,
}

impl Tables {
    const KEYS: &[&str] = &[
        "fail_open_clients",
        "anonymous_tenant",
        "models",
        "detectors",
        "cascades",
        "pipelines",
        "policies",
        "tenants",
        "aliases",
    ];

    fn entries(&self) -> Entries<'_> {
        Entries { detectors: &self.detectors, cascades: &self.cascades, pipelines: &self.pipelines }
    }
}

fn read<T: DeserializeOwned>(text: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let hint = if error.message().contains("escape") { "; put a Windows path in 'single quotes'" } else { "" };
        anyhow!("{}{hint}", toml_fault(text, &error))
    })
}

/// Three types read the top level, each its own keys, so none of them can tell that a key is unknown. With
/// `serde(flatten)` one type would do, but its errors would lose their lines.
fn check_keys(text: &str) -> Result<()> {
    let known = [EngineOptions::KEYS, ServerOptions::KEYS, Tables::KEYS].concat();
    let keys: BTreeMap<Spanned<String>, IgnoredAny> = read(text)?;

    let unknown = keys.keys().filter(|key| !known.contains(&key.get_ref().as_str()));
    let Some(first) = unknown.min_by_key(|key| key.span().start) else { return Ok(()) };

    let expected = crate::text::list(known.iter().map(|key| format!("`{key}`")));
    let line = line_of(text, first.span().start);
    Err(anyhow!("line {line}: unknown field `{first}`, expected one of {expected}"))
}

/// The URL is read a second time, for the line that it stands on.
fn check_store(text: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Key {
        rate_limit_store: Option<Spanned<StoreUrl>>,
    }

    let Some(url) = read::<Key>(text)?.rate_limit_store.filter(|url| !url.get_ref().is_empty()) else { return Ok(()) };
    url.get_ref().client().map(drop).map_err(|error| anyhow!("line {}: {error}", line_of(text, url.span().start)))
}

/// Relative paths start at `folder`.
pub fn parse(text: &str, folder: &Path, flagged: &[ModelSpec], keys: Keys) -> Result<Config> {
    check_keys(text)?;
    check_store(text)?;

    let engine: EngineOptions = read(text)?;
    let mut server: ServerOptions = read(text)?;
    server.audit_log = server.audit_log.map(|path| folder.join(path));
    let tables: Tables = read(text)?;
    let lines = Lines(text);

    let listed = guards::models(&tables.models, folder, lines)?;
    let models = served_models(&tables, &listed, flagged)?;
    let settings = settings(&tables, Models { served: &models, listed: &listed, flagged }, folder, keys, lines)?;
    Ok(Config { models, engine, server, settings })
}

fn served_models(tables: &Tables, listed: &[ModelSpec], flagged: &[ModelSpec]) -> Result<Vec<ModelSpec>> {
    let entries = tables.entries();

    // A server of detectors alone needs no model.
    let mut models = guards::served(listed, flagged, &entries.id_list())?;
    let has_other_guards = !flagged.is_empty() || !entries.detectors.is_empty() || !entries.pipelines.is_empty();
    if models.is_empty() && (!has_other_guards || entries.references().any(|id| id == DEFAULT_MODEL)) {
        models.push(guards::default_model()?);
    }
    Ok(models)
}

struct Models<'a> {
    served: &'a [ModelSpec],
    /// Those of the file, and whatever the flags name.
    listed: &'a [ModelSpec],
    flagged: &'a [ModelSpec],
}

fn settings(tables: &Tables, models: Models, folder: &Path, keys: Keys, lines: Lines) -> Result<Settings> {
    let entries = tables.entries();
    let model_ids: Vec<&str> = models.served.iter().map(|model| &*model.id).collect();
    let guard_ids = [&model_ids[..], &entries.id_list()].concat();
    let built_in = definitions::built_in(&guard_ids);
    entries.check_ids(&model_ids, lines)?;

    let read_detector = |entry| detectors::read(entry, folder, lines);
    let mut definitions: Vec<_> = entries.detectors.iter().map(read_detector).collect::<Result<_>>()?;

    let all_models: Vec<&ModelSpec> = models.served.iter().chain(models.listed).collect();
    let categories: Vec<&str> = definitions.iter().chain(&built_in).flat_map(|one| one.categories()).collect();
    let policies = policies::read(&tables.policies, &all_models, &categories, lines)?;
    let policy_ids: Vec<&str> = std::iter::once(DEFAULT_POLICY).chain(policies.keys().map(String::as_str)).collect();

    let tenants = tenants::read(&tables.tenants, tables.anonymous_tenant.as_ref(), &policy_ids, keys, lines)?;
    let aliases = guards::aliases(&tables.aliases, &guard_ids, &policy_ids, lines)?;

    // The detectors that need no settings are listed once something names them.
    let of_flags = models.flagged.iter().map(|flag| &*flag.id);
    let of_aliases = aliases.iter().filter_map(|alias| alias.model.as_deref());
    let named: Vec<&str> = of_flags.chain(of_aliases).chain(entries.references()).collect();
    definitions.extend(built_in.iter().filter(|definition| named.contains(&definition.id())).cloned());

    for entry in entries.cascades {
        definitions.push(guards::cascade(entry, lines)?);
    }
    for entry in entries.pipelines {
        definitions.push(Arc::new(pipelines::read(entry, &policies, lines)?));
    }
    entries.check_steps(models.served, &definitions, lines)?;

    let first_pipeline = entries.pipelines.first().map(|entry| &entry.get_ref().id);
    let default_guard = models.flagged.first().or(models.served.first()).map(|model| &model.id).or(first_pipeline);
    Ok(Settings {
        policies,
        tenants,
        anonymous_tenant: tables.anonymous_tenant.clone().map(Spanned::into_inner),
        default_guard: default_guard.or(entries.detectors.first().map(|entry| &entry.get_ref().id)).cloned(),
        definitions: entries.order(definitions, lines)?,
        aliases,
        fail_open_clients: tables.fail_open_clients,
    })
}
