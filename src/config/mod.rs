//! The configuration file.
//!
//! A [`Config`] is the whole file, checked, with every error naming its line. Its models and options are read once, at
//! start. Its [`Settings`] are plain data that a reload replaces.

mod definitions;
mod detectors;
mod file;
mod guards;
mod lines;
mod origin;
mod pipelines;
mod policies;
mod server;
mod store;
mod tenants;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
pub use origin::Origin;
pub use server::{FailOpen, ServerOptions};
pub use store::StoreUrl;
pub use tenants::{Keys, TenantSettings, hash_key};

use crate::guard::{Alias, Definition};
use crate::options::{EngineOptions, ModelSpec};
use crate::policy::{DEFAULT_POLICY, Policy};

#[derive(Default)]
pub struct Config {
    pub models: Vec<ModelSpec>,
    pub engine: EngineOptions,
    pub server: ServerOptions,
    pub settings: Settings,
}

/// What a reload replaces.
#[derive(Default)]
pub struct Settings {
    pub policies: BTreeMap<String, Arc<Policy>>,
    /// With none, the server is open.
    pub tenants: Vec<TenantSettings>,
    /// The id of the tenant that serves requests without a key.
    pub anonymous_tenant: Option<String>,
    /// The id of the guard for requests that name none. Without one, it is the first.
    pub default_guard: Option<String>,
    /// The guards that load no model of their own, each after those that it holds.
    pub definitions: Vec<Arc<dyn Definition>>,
    pub aliases: Vec<Alias>,
    pub fail_open_clients: FailOpen,
}

impl Config {
    pub fn read(path: &Path) -> Result<Vec<u8>> {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    }

    /// `flagged` are the guards named by flags. The first is the default, and the models among them replace the file's.
    pub fn parse(bytes: &[u8], path: &Path, flagged: &[ModelSpec], keys: Keys) -> Result<Self> {
        let folder = path.parent().unwrap_or(path);
        let parsed = crate::text::decode(bytes).and_then(|text| file::parse(&text, folder, flagged, keys));
        let is_of_flag = parsed.as_ref().is_err_and(|error| error.is::<guards::UnknownGuard>());
        if is_of_flag { parsed } else { parsed.with_context(|| path.display().to_string()) }
    }

    /// The other files that the one at `path` names, and that a reload reads again.
    pub fn lists(bytes: &[u8], path: &Path) -> Vec<PathBuf> {
        detectors::lists(&crate::text::decode(bytes).unwrap_or_default(), path.parent().unwrap_or(path))
    }

    /// No file is like an empty one.
    pub fn load(path: Option<&Path>, flagged: &[ModelSpec], keys: Keys) -> Result<Self> {
        match path {
            Some(path) => Self::parse(&Self::read(path)?, path, flagged, keys),
            None => Self::parse(&[], Path::new(""), flagged, keys),
        }
    }

    /// The ids of the models, and then those of the other guards.
    pub fn guard_ids(&self) -> impl Iterator<Item = &str> {
        let models = self.models.iter().map(|model| &*model.id);
        models.chain(self.settings.definitions.iter().map(|definition| definition.id()))
    }

    /// Drops every guard but this one, and those that it holds.
    pub fn keep_only(&mut self, id: &str) {
        // A guard holds only those that are defined before it.
        let mut needed = vec![id.to_owned()];
        for definition in self.settings.definitions.iter().rev() {
            if needed.iter().any(|id| id == definition.id()) {
                needed.extend(definition.parts().into_iter().map(str::to_owned));
            }
        }

        self.settings.definitions.retain(|definition| needed.iter().any(|id| id == definition.id()));
        self.settings.default_guard = Some(id.to_owned());
        self.models.retain(|model| needed.contains(&model.id));
        self.models.dedup_by(|a, b| a.id == b.id);
    }
}

impl Settings {
    /// The default comes first, whether or not the file defines it.
    pub fn policy_ids(&self) -> impl Iterator<Item = &str> {
        let named = self.policies.keys().map(String::as_str).filter(|&id| id != DEFAULT_POLICY);
        std::iter::once(DEFAULT_POLICY).chain(named)
    }

    /// Whether a request without a key is served.
    pub fn admits_anonymous(&self) -> bool {
        self.tenants.is_empty() || self.anonymous_tenant.is_some()
    }
}
