//! The TOML file's keys, and the checks that name a line.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use toml::Spanned;

use super::tenant::{Rate, Tenant, Tenants, hash_key};
use super::{Config, Settings};
use crate::model::descriptor::SHIELDGEMMA;
use crate::options::{DEFAULT_MODEL, Devices, EngineOptions, ModelSpec, Precision, Source};
use crate::policy::{Category, DEFAULT_POLICY, Policy, check_threshold};
use crate::request::Overflow;
use crate::text::{line_of, list};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Server")]
pub struct ServerOptions {
    /// The address to listen on [default: 127.0.0.1]
    #[arg(long, env = "SHIELDSERVE_HOST")]
    pub host: Option<String>,
    /// 0 picks a free port [default: 8080]
    #[arg(long, env = "SHIELDSERVE_PORT", value_parser = parse_port)]
    pub port: Option<u16>,
    /// How long requests are still admitted after SIGTERM has dropped readiness [default: 5000]
    #[arg(long, env = "SHIELDSERVE_DRAIN_DELAY_MS", value_name = "N")]
    pub drain_delay_ms: Option<u64>,
    /// How long a connection may idle, or take to send its headers, or its body [default: 30000]
    #[arg(long, env = "SHIELDSERVE_CLIENT_TIMEOUT_MS", value_name = "N")]
    pub client_timeout_ms: Option<NonZeroU64>,
    /// Append a JSON line for each judgement to this file
    #[arg(long, env = "SHIELDSERVE_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,
    /// Put the text itself into the audit log, and not only its hash
    #[arg(long, env = "SHIELDSERVE_AUDIT_TEXT", value_parser = clap::builder::BoolishValueParser::new(),
          num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    pub audit_text: Option<bool>,
}

fn parse_port(text: &str) -> Result<u16> {
    // Kubernetes sets SHIELDSERVE_PORT itself when a Service is called shieldserve.
    anyhow::ensure!(
        !text.starts_with("tcp://"),
        "this is a Kubernetes service link; set `enableServiceLinks: false` on the pod"
    );
    Ok(text.parse()?)
}

impl ServerOptions {
    /// These options, with `fallback`'s where they are not set.
    pub fn or(self, fallback: Self) -> Self {
        Self {
            host: self.host.or(fallback.host),
            port: self.port.or(fallback.port),
            drain_delay_ms: self.drain_delay_ms.or(fallback.drain_delay_ms),
            client_timeout_ms: self.client_timeout_ms.or(fallback.client_timeout_ms),
            audit_log: self.audit_log.or(fallback.audit_log),
            audit_text: self.audit_text.or(fallback.audit_text),
        }
    }
}

/// How to answer clients that let content through on an HTTP error.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FailOpen {
    /// With 200 and a verdict that blocks.
    #[default]
    Block,
    Status,
}

/// A name that some client insists on.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub name: String,
    pub model: Option<String>,
    pub policy: Option<String>,
    pub reply: Option<Reply>,
    #[serde(default)]
    pub raw: bool,
    pub overflow: Option<Overflow>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, deny_unknown_fields)]
#[serde(
    expecting = "reply must be yes-no, safe-unsafe, llama-guard, nemoguard, nemotron, score, or { safe = \"...\", unsafe = \"...\" }"
)]
pub enum Reply {
    Named(ReplyName),
    Words { safe: String, r#unsafe: String },
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReplyName {
    YesNo,
    SafeUnsafe,
    LlamaGuard,
    Nemoguard,
    Nemotron,
    Score,
}

/// The options are listed again here because `serde(flatten)` would lose both the lines and the check for unknown keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    device: Option<Devices>,
    dtype: Option<Precision>,
    no_self_test: Option<bool>,
    max_batch_tokens: Option<NonZeroUsize>,
    max_queued_tokens: Option<NonZeroUsize>,
    kv_cache_mb: Option<NonZeroUsize>,
    request_timeout_ms: Option<NonZeroU64>,
    pass_timeout_ms: Option<NonZeroU64>,
    host: Option<String>,
    port: Option<u16>,
    drain_delay_ms: Option<u64>,
    client_timeout_ms: Option<NonZeroU64>,
    audit_log: Option<PathBuf>,
    audit_text: Option<bool>,
    fail_open_clients: FailOpen,
    anonymous_tenant: Option<Spanned<String>>,
    models: Vec<Spanned<ModelEntry>>,
    policies: Vec<Spanned<PolicyEntry>>,
    tenants: Vec<Spanned<TenantEntry>>,
    aliases: Vec<Spanned<Alias>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ModelEntry {
    id: String,
    path: Option<PathBuf>,
    max_prompt_chars: Option<NonZeroUsize>,
    device: Option<Devices>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyEntry {
    id: String,
    threshold: Option<f64>,
    /// Without any, the policy has the default categories.
    categories: Option<Vec<Spanned<Category>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TenantEntry {
    id: String,
    api_key_env: Option<String>,
    api_key_sha256: Option<String>,
    default_policy: Option<String>,
    policies: Option<Vec<String>>,
    requests_per_minute: Option<NonZeroU32>,
    allow_overrides: Option<bool>,
}

/// The file's text, for errors.
#[derive(Clone, Copy)]
struct Lines<'a>(&'a str);

impl Lines<'_> {
    /// An error at the line of `key` in a table, or at the table's own line if it lacks that key.
    fn error<T>(self, table: &Spanned<T>, key: &str, message: impl std::fmt::Display) -> anyhow::Error {
        let first = line_of(self.0, table.span().start);
        let mut body = self.0.lines().map(str::trim_start).skip(first).take_while(|line| !line.starts_with('['));
        let within =
            body.position(|line| line.strip_prefix(key).is_some_and(|rest| rest.trim_start().starts_with('=')));
        anyhow!("line {}: {message}", within.map_or(first, |offset| first + 1 + offset))
    }

    fn unique<T>(self, entries: &[Spanned<T>], key: &str, name: impl Fn(&T) -> &String) -> Result<()> {
        for (index, entry) in entries.iter().enumerate() {
            let own = name(entry.get_ref());
            if own.trim().is_empty() {
                return Err(self.error(entry, key, format!("{key} is empty")));
            } else if entries[..index].iter().any(|earlier| name(earlier.get_ref()) == own) {
                return Err(self.error(entry, key, format!("the {key} {own:?} is used twice")));
            }
        }
        Ok(())
    }

    fn known<T>(self, table: &Spanned<T>, key: &str, name: Option<&String>, known: &[&str]) -> Result<()> {
        match name {
            Some(name) if !known.contains(&name.as_str()) => {
                Err(self.error(table, key, format!("{key} names {name:?}, which is not one of: {}", list(known))))
            }
            _ => Ok(()),
        }
    }
}

/// Relative paths start at `folder`.
pub fn parse(text: &str, folder: &Path, flagged: &[ModelSpec]) -> Result<Config> {
    // toml's own rendering quotes the line, which may hold a key that was pasted in by mistake.
    let file: File = toml::from_str(text).map_err(|error| {
        let hint = if error.message().contains("escape") { "; put a Windows path in 'single quotes'" } else { "" };
        anyhow!(
            "line {}: {}{hint}",
            line_of(text, error.span().map_or(0, |span| span.start)),
            error.message().trim_end()
        )
    })?;
    let lines = Lines(text);
    let models = models(&file.models, folder, flagged, lines)?;
    let policies = policies(&file.policies, lines)?;
    let policy_ids: Vec<&str> = [DEFAULT_POLICY].into_iter().chain(policies.keys().map(String::as_str)).collect();
    let tenants = tenants(&file, &policy_ids, lines)?;
    lines.unique(&file.aliases, "name", |alias| &alias.name)?;
    for entry in &file.aliases {
        let alias = entry.get_ref();
        lines.known(
            entry,
            "model",
            alias.model.as_ref(),
            &models.iter().map(|model| &*model.id).collect::<Vec<_>>(),
        )?;
        lines.known(entry, "policy", alias.policy.as_ref(), &policy_ids)?;
        if let Some(Reply::Words { safe, r#unsafe }) = &alias.reply
            && (safe == r#unsafe || safe.is_empty() || r#unsafe.is_empty())
        {
            return Err(lines.error(entry, "reply", "the two replies must differ, and neither may be empty"));
        }
    }
    let File {
        device,
        dtype,
        no_self_test,
        max_batch_tokens,
        max_queued_tokens,
        kv_cache_mb,
        request_timeout_ms,
        pass_timeout_ms,
        ..
    } = file;
    let File {
        host, port, drain_delay_ms, client_timeout_ms, audit_log, audit_text, fail_open_clients, aliases, ..
    } = file;
    let mut aliases: Vec<Alias> = aliases.into_iter().map(Spanned::into_inner).collect();
    for alias in aliases.iter_mut().filter(|alias| models.iter().any(|model| model.id == alias.name)) {
        alias.model.get_or_insert_with(|| alias.name.clone());
    }
    Ok(Config {
        models,
        engine: EngineOptions {
            device,
            dtype,
            no_self_test,
            max_batch_tokens,
            max_queued_tokens,
            kv_cache_mb,
            request_timeout_ms,
            pass_timeout_ms,
        },
        server: ServerOptions {
            host,
            port,
            drain_delay_ms,
            client_timeout_ms,
            audit_log: audit_log.map(|path| folder.join(path)),
            audit_text,
        },
        settings: Settings { policies, tenants, aliases, fail_open_clients },
    })
}

fn models(
    entries: &[Spanned<ModelEntry>],
    folder: &Path,
    flagged: &[ModelSpec],
    lines: Lines,
) -> Result<Vec<ModelSpec>> {
    lines.unique(entries, "id", |model| &model.id)?;
    let spec = |entry: &Spanned<ModelEntry>| {
        let ModelEntry { id, path, max_prompt_chars, device } = entry.get_ref();
        let source = path.as_ref().map_or_else(|| Source::named(id), |path| Ok(Source::Folder(folder.join(path))));
        let source = source.map_err(|error| lines.error(entry, "id", format!("{error}; a folder goes in `path`")))?;
        Ok(ModelSpec {
            max_prompt_chars: max_prompt_chars.map(Into::into),
            device: device.clone(),
            ..ModelSpec::new(id, source)
        })
    };
    let listed: Vec<ModelSpec> = entries.iter().map(spec).collect::<Result<_>>()?;
    if flagged.is_empty() {
        return Ok(if listed.is_empty() {
            vec![ModelSpec::new(DEFAULT_MODEL, Source::named(DEFAULT_MODEL)?)]
        } else {
            listed
        });
    }
    // A flag picks the models, and the file still describes them.
    let describe = |flag: &ModelSpec| match listed.iter().find(|model| model.id == flag.id) {
        Some(model) if matches!(flag.source, Source::Hub { revision: None, .. }) => model.clone(),
        Some(model) => ModelSpec { source: flag.source.clone(), ..model.clone() },
        None => flag.clone(),
    };
    Ok(flagged.iter().map(describe).collect())
}

fn policies(entries: &[Spanned<PolicyEntry>], lines: Lines) -> Result<BTreeMap<String, Arc<Policy>>> {
    lines.unique(entries, "id", |policy| &policy.id)?;
    let policy = |entry: &Spanned<PolicyEntry>| {
        let PolicyEntry { id, threshold, categories } = entry.get_ref();
        check_threshold(*threshold).map_err(|error| lines.error(entry, "threshold", error))?;
        let mut policy = Policy { threshold: *threshold, categories: Vec::new() };
        for table in categories.iter().flatten() {
            let category = table.get_ref();
            check_threshold(category.threshold).map_err(|error| lines.error(table, "threshold", error))?;
            policy.categories.push(category.clone());
            let checked = policy.validate().and_then(|()| category.wording(&SHIELDGEMMA, false).map(drop));
            checked.map_err(|error| lines.error(table, "name", error))?;
        }
        if categories.is_none() {
            policy.categories = Policy::of(&SHIELDGEMMA).categories;
        }
        policy.rules(&SHIELDGEMMA, false, None, None).map_err(|error| lines.error(entry, "id", error))?;
        Ok((id.clone(), Arc::new(policy)))
    };
    entries.iter().map(policy).collect()
}

fn key(entry: &Spanned<TenantEntry>, lines: Lines) -> Result<Option<[u8; 32]>> {
    match (&entry.get_ref().api_key_env, &entry.get_ref().api_key_sha256) {
        (Some(_), Some(_)) => Err(lines.error(entry, "api_key_sha256", "set either api_key_env or api_key_sha256")),
        (Some(variable), None) => match std::env::var(variable) {
            // A secret made with `echo` ends in a line break, which no header can carry.
            Ok(key) if !key.trim().is_empty() => Ok(Some(hash_key(key.trim().as_bytes()))),
            _ => {
                // Anything but a conventional name may be the key itself.
                let conventional =
                    variable.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit() || byte == b'_');
                let name = if conventional { variable } else { "that api_key_env names" };
                Err(lines.error(entry, "api_key_env", format!("the variable {name} is unset or empty")))
            }
        },
        (None, Some(digits)) => {
            let mut hash = [0; 32];
            let malformed = |_| {
                lines.error(
                    entry,
                    "api_key_sha256",
                    "api_key_sha256 needs 64 hex digits, as from `printf %s KEY | sha256sum`",
                )
            };
            hex::decode_to_slice(digits.trim(), &mut hash).map_err(malformed)?;
            Ok(Some(hash))
        }
        (None, None) => Ok(None),
    }
}

fn tenants(file: &File, policy_ids: &[&str], lines: Lines) -> Result<Tenants> {
    const DEFAULT_RATE: NonZeroU32 = NonZeroU32::new(100).unwrap();
    lines.unique(&file.tenants, "id", |tenant| &tenant.id)?;
    let anonymous = file.anonymous_tenant.as_ref().map(Spanned::get_ref);
    if let Some(name) = &file.anonymous_tenant {
        lines.known(
            name,
            "anonymous_tenant",
            anonymous,
            &file.tenants.iter().map(|entry| &*entry.get_ref().id).collect::<Vec<_>>(),
        )?;
    }
    let mut all: Vec<Arc<Tenant>> = Vec::new();
    for entry in &file.tenants {
        let TenantEntry { id, default_policy, policies, requests_per_minute, allow_overrides, .. } = entry.get_ref();
        let key = key(entry, lines)?;
        if key.is_none() && anonymous != Some(id) {
            return Err(lines.error(entry, "id", format!("the tenant {id:?} needs api_key_env or api_key_sha256")));
        } else if let Some(twin) = all.iter().find(|other| key.is_some() && other.key == key) {
            return Err(lines.error(entry, "id", format!("the tenants {id:?} and {:?} have the same key", twin.id)));
        }
        lines.known(entry, "default_policy", default_policy.as_ref(), policy_ids)?;
        policies.iter().flatten().try_for_each(|policy| lines.known(entry, "policies", Some(policy), policy_ids))?;
        let tenant = Tenant {
            id: id.as_str().into(),
            key,
            default_policy: default_policy.as_deref().unwrap_or(DEFAULT_POLICY).to_owned(),
            policies: policies.clone(),
            allow_overrides: allow_overrides.unwrap_or(true),
            // The limiter counts in nanoseconds a request.
            rate: Some(Rate::per_minute(
                requests_per_minute.unwrap_or(DEFAULT_RATE).min(NonZeroU32::new(60_000_000).unwrap()),
            )),
        };
        if !tenant.may_use(&tenant.default_policy) {
            let message = format!(
                "policies lacks the tenant's default policy {:?}; add it, or set default_policy",
                tenant.default_policy
            );
            return Err(lines.error(entry, "policies", message));
        }
        all.push(Arc::new(tenant));
    }
    if all.is_empty() {
        return Ok(Tenants::default());
    }
    Ok(Tenants { anonymous: all.iter().find(|tenant| anonymous.is_some_and(|id| **id == *tenant.id)).cloned(), all })
}
