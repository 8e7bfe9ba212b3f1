//! Takes up changes to the configuration file, and to the lists that it names.

use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use metrics::{counter, gauge};
use sha2::{Digest, Sha256};
use tokio::sync::Notify;

use crate::config::{Config, Keys};
use crate::input::Fingerprint;
use crate::monitor::names;
use crate::options::ModelSpec;
use crate::service::Service;

/// How long a file must stay the same before it is read. Half a file may parse, and lack a tenant's limits.
const SETTLING_TIME: Duration = Duration::from_millis(400);

/// The file, or why it cannot be read, and a hash of each list that it names.
#[derive(Clone, PartialEq)]
struct Contents {
    file: Result<Vec<u8>, String>,
    lists: Vec<Option<Fingerprint>>,
}

/// The files at one moment.
#[derive(PartialEq)]
struct Snapshot {
    file: Result<Vec<u8>, String>,
    /// Those of the file and of its lists.
    modified: Vec<Option<SystemTime>>,
}

/// It reloads for a change of contents and not of times, so a ConfigMap's symlink swap is seen like any other change.
pub struct Reloader {
    path: PathBuf,
    /// The guards that flags name, and then the other models that were loaded.
    pinned: Vec<ModelSpec>,
    /// What was last loaded or refused. `None` makes the next settled file count as new.
    tried: Option<Contents>,
    /// The lists that the file named at the last look.
    lists: Vec<PathBuf>,
    /// What the last look found, and since when the files have been so. The time goes once they have been read.
    seen: Option<(Snapshot, Option<Instant>)>,
}

fn hashes(lists: &[PathBuf]) -> Vec<Option<Fingerprint>> {
    lists.iter().map(|path| Some(Sha256::digest(std::fs::read(path).ok()?).into())).collect()
}

impl Reloader {
    pub fn new(path: PathBuf, flagged: &[ModelSpec], models: &[ModelSpec], loaded: Vec<u8>) -> Self {
        let as_loaded = |flag: &ModelSpec| models.iter().find(|model| model.id == flag.id).unwrap_or(flag).clone();
        let unflagged = models.iter().filter(|model| flagged.iter().all(|flag| flag.id != model.id));
        let pinned = flagged.iter().map(as_loaded).chain(unflagged.cloned()).collect();

        let lists = Config::lists(&loaded, &path);
        Self { path, pinned, tried: Some(Contents { file: Ok(loaded), lists: hashes(&lists) }), lists, seen: None }
    }

    /// Looks at the files once in each `period`. After a hangup it reloads them even if they have not changed.
    pub async fn watch(mut self, service: &Service, hangups: &Notify, period: Duration) {
        loop {
            if tokio::time::timeout(period, hangups.notified()).await.is_ok() {
                self.tried = None;
                self.seen = None;
            }
            self.look(service).await;
        }
    }

    async fn snapshot(&mut self) -> Snapshot {
        let file = tokio::fs::read(&self.path).await.map_err(|error| error.to_string());
        if self.seen.as_ref().is_none_or(|(seen, _)| seen.file != file) {
            self.lists = Config::lists(file.as_deref().unwrap_or_default(), &self.path);
        }

        let mut modified = Vec::new();
        for path in [&self.path].into_iter().chain(&self.lists) {
            modified.push(tokio::fs::metadata(path).await.and_then(|metadata| metadata.modified()).ok());
        }
        Snapshot { file, modified }
    }

    /// Reloads files that have changed and then settled.
    async fn look(&mut self, service: &Service) {
        let found = self.snapshot().await;
        let Some((_, since)) = self.seen.as_mut().filter(|(seen, _)| *seen == found) else {
            self.seen = Some((found, Some(Instant::now())));
            return;
        };
        if since.take_if(|since| since.elapsed() >= SETTLING_TIME).is_none() {
            return;
        }

        let contents = Contents { file: found.file, lists: hashes(&self.lists) };
        if self.tried.as_ref() != Some(&contents) {
            report(service, self.apply(service, &contents.file).await);
            self.tried = Some(contents);
        }
    }

    async fn apply(&self, service: &Service, file: &Result<Vec<u8>, String>) -> Result<()> {
        let path = self.path.display();
        let bytes = file.clone().map_err(anyhow::Error::msg).with_context(|| format!("cannot read {path}"))?;
        ensure!(!crate::text::decode(&bytes)?.trim().is_empty(), "{path} is empty");

        let settings = Config::parse(&bytes, &self.path, &self.pinned, Keys::Required)?.settings;
        service.reload(settings).await.with_context(|| path.to_string())
    }
}

fn report(service: &Service, result: Result<()>) {
    counter!(names::RELOADS, "result" => if result.is_ok() { "ok" } else { "error" }).increment(1);
    gauge!(names::CONFIG_VALID).set(f64::from(result.is_ok()));

    match result {
        Ok(()) => {
            service.review();
            tracing::info!(
                "reloaded policies, tenants, aliases, detectors, cascades and pipelines; models and options change only at a restart"
            );
        }
        Err(error) => tracing::error!("the configuration was not reloaded, and the old settings stay: {error:#}"),
    }
}
