//! A model's files: in the binary, in a folder, or on the Hub.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;

use super::hub::Snapshot;
use super::weights::{self, Bytes, Weights};
use crate::options::Source;

pub const CONFIG: &str = "config.json";
pub const TOKENIZER: &str = "tokenizer.json";
/// The files that hold or list weights, in the order of preference.
pub const WEIGHTS: [&str; 4] =
    ["model.safetensors.index.json", "model.safetensors", "pytorch_model.bin.index.json", "pytorch_model.bin"];
pub const ADAPTER_WEIGHTS: [&str; 2] = ["adapter_model.safetensors", "adapter_model.bin"];

/// How a file of PyTorch before 1.6 starts. It is a bare pickle, where later ones are zip archives.
const LEGACY_PYTORCH_MAGIC: &[u8] = b"\x80\x02";

pub enum Files {
    Demo,
    Folder(PathBuf),
    Hub(Box<Snapshot>),
}

/// A file of the checkpoint is not there.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Missing(String);

impl Files {
    /// A repository must have one of `probes`. With `verify`, files that are in the Hub cache already are hashed
    /// again, and replaced if they are damaged.
    pub async fn open(source: &Source, probes: &[&str], verify: bool) -> Result<Self> {
        match source {
            Source::Demo => Ok(Self::Demo),
            Source::Configured => unreachable!("the configuration gives every model a checkpoint"),
            Source::Folder(path) => {
                ensure!(path.is_dir(), "{} is not a folder", path.display());
                Ok(Self::Folder(path.clone()))
            }
            Source::Hub { repository, revision } => {
                let revision = revision.as_deref().unwrap_or("main");
                let snapshot = Snapshot::open(repository, revision, probes, verify).await?;
                Ok(Self::Hub(Box::new(snapshot)))
            }
        }
    }

    /// From now on, the Hub is asked for nothing.
    pub fn disconnect(&mut self) {
        if let Self::Hub(snapshot) = self {
            snapshot.disconnect();
        }
    }

    /// Says that all that is needed has been fetched.
    pub fn complete(&self) {
        if let Self::Hub(snapshot) = self {
            snapshot.complete();
        }
    }

    pub fn folder(&self) -> Option<PathBuf> {
        match self {
            Self::Demo => None,
            Self::Folder(path) => Some(path.clone()),
            Self::Hub(snapshot) => Some(snapshot.folder()),
        }
    }

    /// Where the files are, in words for a message.
    pub fn location(&self) -> String {
        self.folder().map_or("the binary".to_owned(), |folder| folder.display().to_string())
    }

    /// Whether the file is there without a download.
    pub fn holds(&self, name: &str) -> bool {
        self.folder().is_some_and(|folder| folder.join(name).exists())
    }

    /// Reads a file, after downloading it if that is needed.
    async fn find(&self, name: &str) -> Result<Option<Bytes>> {
        let path = match self {
            Self::Demo => return Ok(demo_file(name)),
            Self::Folder(path) => Some(path.join(name)).filter(|path| path.exists()),
            Self::Hub(snapshot) => snapshot.file(name).await?,
        };
        path.map(|path| Bytes::map(&path)).transpose()
    }

    /// Weights are fetched last, so a pinned commit whose weights are in the cache has no file left to ask the Hub for.
    pub fn is_settled(&self) -> bool {
        matches!(self, Self::Hub(snapshot) if snapshot.is_pinned()) && self.holds_weights()
    }

    fn holds_weights(&self) -> bool {
        WEIGHTS.iter().chain(&ADAPTER_WEIGHTS).any(|weights| self.holds(weights))
    }

    /// Whether one of these files is there, or can be fetched.
    pub async fn has(&self, names: &[&str]) -> Result<bool> {
        if names.iter().any(|name| self.holds(name)) {
            return Ok(true);
        }

        let Self::Hub(snapshot) = self else { return Ok(false) };
        if self.is_settled() {
            return Ok(false);
        }

        for name in names {
            let is_offered = snapshot.offers(name, self.holds_weights()).await?;
            if is_offered {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A file that a checkpoint need not have.
    pub async fn optional(&self, name: &str) -> Result<Option<Bytes>> {
        if self.has(&[name]).await? { self.find(name).await } else { Ok(None) }
    }

    pub async fn json<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let bytes = self.get(name).await?;
        let parsed = crate::text::decode(&bytes).and_then(|text| Ok(serde_json::from_str(&text)?));
        parsed.with_context(|| self.unusable(name))
    }

    pub async fn optional_json<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        if self.has(&[name]).await? { self.json(name).await.map(Some) } else { Ok(None) }
    }

    /// The first of `names` that is at hand, or else the first that can be fetched.
    pub async fn first_of<'a>(&self, names: &[&'a str]) -> Result<Option<(&'a str, Bytes)>> {
        let mut at_hand: Vec<&str> = names.iter().copied().filter(|name| self.holds(name)).collect();
        // A stale index may lie beside a single file, which is then the one that Transformers reads.
        at_hand.sort_by_key(|name| (name.contains(".bin"), name.contains(".index.")));

        for name in at_hand.into_iter().chain(names.iter().copied()) {
            if let Some(bytes) = self.find(name).await? {
                return Ok(Some((name, bytes)));
            }
        }
        Ok(None)
    }

    fn advice(&self) -> &'static str {
        match self {
            Self::Hub(_) => "`shieldserve pull`, run online, completes and repairs the cache",
            Self::Demo | Self::Folder(_) => "copy the checkpoint again",
        }
    }

    pub fn missing(&self, name: &str) -> anyhow::Error {
        Missing(format!("{name} is missing from {}; {}", self.location(), self.advice())).into()
    }

    pub async fn get(&self, name: &str) -> Result<Bytes> {
        self.find(name).await?.ok_or_else(|| self.missing(name))
    }

    pub fn unusable(&self, name: &str) -> String {
        format!("cannot use {name} in {}", self.location())
    }

    fn damaged(&self, name: &str) -> String {
        format!("{name} in {} is damaged or cut short; {}", self.location(), self.advice())
    }

    /// The tensors of the first of `names`, or of the shards that it lists.
    pub async fn weights(&self, names: &[&str]) -> Result<Weights> {
        let Some((name, bytes)) = self.first_of(names).await? else {
            let usual_name = names.iter().find(|name| !is_index(name)).expect("not all names are of indices");
            return Err(self.missing(usual_name));
        };

        let mut weights = Weights::default();
        if !is_index(name) {
            return self.add_tensors(weights, name, bytes).await;
        }

        let shards = weights::shard_names(&bytes).with_context(|| self.unusable(name))?;
        for shard in shards {
            let bytes = self.get(&shard).await?;
            weights = self.add_tensors(weights, &shard, bytes).await?;
        }
        Ok(weights)
    }

    /// Returns `weights` with the tensors of one more file. They come by value, to move to another thread.
    async fn add_tensors(&self, mut weights: Weights, name: &str, bytes: Bytes) -> Result<Weights> {
        let damaged = || self.damaged(name);
        let pytorch_path = match self.folder() {
            Some(folder) if name.ends_with(".bin") => folder.join(name),
            _ => {
                weights.add(bytes).with_context(damaged)?;
                return Ok(weights);
            }
        };

        ensure!(
            !bytes.starts_with(LEGACY_PYTORCH_MAGIC),
            "{name} in {} is in the format of PyTorch before 1.6; load it in Transformers and save it again",
            self.location()
        );
        let reading = tokio::task::spawn_blocking(move || {
            weights.add_pickled(&pytorch_path)?;
            anyhow::Ok(weights)
        });
        reading.await.with_context(damaged)?.with_context(damaged)
    }
}

fn is_index(name: &str) -> bool {
    name.ends_with(".json")
}

fn demo_file(name: &str) -> Option<Bytes> {
    let bytes: &[u8] = match name {
        CONFIG => include_bytes!("../../models/demo/config.json"),
        TOKENIZER => include_bytes!("../../models/demo/tokenizer.json"),
        "model.safetensors" => include_bytes!("../../models/demo/model.safetensors"),
        _ => return None,
    };
    Some(Bytes::Memory(bytes.into()))
}
