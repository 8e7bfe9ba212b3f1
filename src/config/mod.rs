//! The configuration file: its keys, and the settings that a reload can change.

mod file;
mod tenant;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
pub use file::{Alias, FailOpen, Reply, ReplyName, ServerOptions};
pub use tenant::{Tenant, Tenants};

use crate::error::{Code, Result};
use crate::model::descriptor::Descriptor;
use crate::options::{EngineOptions, ModelSpec};
use crate::policy::{DEFAULT_POLICY, Policy};
use crate::text::{list, preview};

/// What a reload replaces.
#[derive(Default)]
pub struct Settings {
    pub policies: BTreeMap<String, Arc<Policy>>,
    pub tenants: Tenants,
    pub aliases: Vec<Alias>,
    pub fail_open_clients: FailOpen,
}

#[derive(Default)]
pub struct Config {
    pub models: Vec<ModelSpec>,
    pub engine: EngineOptions,
    pub server: ServerOptions,
    pub settings: Settings,
}

impl Config {
    pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    }

    /// `flagged` are the models named by flags, which replace the file's.
    pub fn parse(bytes: &[u8], path: &Path, flagged: &[ModelSpec]) -> anyhow::Result<Self> {
        let parsed =
            crate::text::decode(bytes).and_then(|text| file::parse(&text, path.parent().unwrap_or(path), flagged));
        parsed.with_context(|| path.display().to_string())
    }

    pub fn load(path: Option<&Path>, flagged: &[ModelSpec]) -> anyhow::Result<Self> {
        Self::parse(&path.map(Self::read).transpose()?.unwrap_or_default(), path.unwrap_or(Path::new("")), flagged)
    }
}

impl Settings {
    /// The ids of the policies that a tenant may use.
    pub fn policy_ids<'a>(&'a self, tenant: &'a Tenant) -> impl Iterator<Item = &'a str> {
        let named = self.policies.keys().map(String::as_str).filter(|&id| id != DEFAULT_POLICY);
        [DEFAULT_POLICY].into_iter().chain(named).filter(|id| tenant.may_use(id))
    }

    /// The policy called `id`, or the tenant's default. Unless the file defines `default`, that is the model's own.
    pub fn policy(&self, tenant: &Tenant, id: Option<&str>, descriptor: &Descriptor) -> Result<(String, Arc<Policy>)> {
        let id = id.unwrap_or(&tenant.default_policy);
        if !self.policy_ids(tenant).any(|known| known == id) {
            let known = list(self.policy_ids(tenant));
            return Err(
                Code::PolicyNotFound.error(format!("there is no policy \"{}\"; use one of: {known}", preview(id, 200)))
            );
        }
        Ok((id.to_owned(), self.policies.get(id).cloned().unwrap_or_else(|| Arc::new(Policy::of(descriptor)))))
    }

    pub fn alias(&self, name: &str) -> Option<&Alias> {
        self.aliases.iter().find(|alias| alias.name == name)
    }
}
