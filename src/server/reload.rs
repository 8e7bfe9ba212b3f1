//! Takes up changes to the configuration file.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use metrics::{counter, gauge};

use super::app::App;
use crate::config::Config;
use crate::monitor::names;
use crate::options::ModelSpec;

/// Compares contents and not times, so a ConfigMap's symlink swap is seen like any other change.
pub struct Reloader {
    pub path: PathBuf,
    pub models: Vec<ModelSpec>,
    /// What was last loaded or refused. `None` is a file that cannot be read.
    pub tried: Option<Vec<u8>>,
    /// What the last look found.
    pub seen: Option<Vec<u8>>,
}

impl Reloader {
    /// Reloads a file that has changed and then stayed the same for one look: half a file may parse, with no tenants.
    pub async fn look(&mut self, app: &App) {
        let found = tokio::fs::read(&self.path).await.ok();
        if std::mem::replace(&mut self.seen, found) == self.seen && self.seen != self.tried {
            self.reload(app);
        }
    }

    pub fn reload(&mut self, app: &App) {
        let result = self.apply(app);
        counter!(names::RELOADS, "result" => if result.is_ok() { "ok" } else { "error" }).increment(1);
        gauge!(names::CONFIG_VALID).set(f64::from(result.is_ok()));
        match result {
            Ok(()) => {
                app.review();
                tracing::info!(
                    "reloaded policies, tenants, aliases and cascades; models and options change only at a restart"
                )
            }
            Err(error) => tracing::error!(
                "the configuration was not reloaded, and the old settings stay: {error:#} (models change only at a restart)"
            ),
        }
    }

    fn apply(&mut self, app: &App) -> Result<()> {
        self.tried = None;
        let bytes = self.tried.insert(Config::read(&self.path)?);
        ensure!(!crate::text::decode(bytes)?.trim().is_empty(), "{} is empty", self.path.display());
        let mut settings = Config::parse(bytes, &self.path, &self.models)?.settings;
        let mut current = app.settings.write();
        if settings.tenants.all.is_empty() && !current.tenants.all.is_empty() {
            tracing::warn!("the file has no tenants any more, so the server is open to everyone");
        }
        settings.tenants.inherit(&current.tenants);
        *current = Arc::new(settings);
        Ok(())
    }
}
