//! Finds a model's files: in the binary, in a folder, or on the Hub.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::descriptor::{self, Descriptor};
use super::weights::{self, Bytes, INDEX, SINGLE, Weights};
use super::{Geometry, Tensors};
use crate::hub::Snapshot;
use crate::options::Source;

const CONFIG: &str = "config.json";
const TOKENIZER: &str = "tokenizer.json";

pub enum Files {
    Demo,
    Folder(PathBuf),
    Hub(Box<Snapshot>),
}

/// Everything that is needed to load a model, checked for shape.
pub struct Checkpoint {
    pub geometry: Geometry,
    pub descriptor: &'static Descriptor,
    pub tokenizer: Bytes,
    pub tensors: Tensors,
}

/// A file of the checkpoint is not there.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Missing(String);

impl Files {
    /// With `verify`, files that are in the Hub cache already are hashed again, and replaced if they are damaged.
    pub async fn open(source: &Source, verify: bool) -> Result<Self> {
        Ok(match source {
            Source::Demo => Self::Demo,
            Source::Folder(path) => {
                ensure!(path.is_dir(), "{} is not a folder", path.display());
                Self::Folder(path.clone())
            }
            Source::Hub { repository, revision } => Self::Hub(Box::new(
                Snapshot::open(repository, revision.as_deref().unwrap_or("main"), CONFIG, verify).await?,
            )),
        })
    }

    pub fn without_downloads(mut self) -> Self {
        if let Self::Hub(snapshot) = &mut self {
            snapshot.disconnect();
        }
        self
    }

    pub fn location(&self) -> String {
        match self {
            Self::Demo => "the binary".to_owned(),
            Self::Folder(path) => path.display().to_string(),
            Self::Hub(snapshot) => snapshot.folder().display().to_string(),
        }
    }

    async fn find(&self, name: &str) -> Result<Option<Bytes>> {
        let path = match self {
            Self::Demo => {
                let bytes: &[u8] = match name {
                    CONFIG => include_bytes!("../../models/demo/config.json"),
                    TOKENIZER => include_bytes!("../../models/demo/tokenizer.json"),
                    SINGLE => include_bytes!("../../models/demo/model.safetensors"),
                    _ => return Ok(None),
                };
                return Ok(Some(Bytes::Memory(bytes.into())));
            }
            Self::Folder(path) => Some(path.join(name)).filter(|path| path.exists()),
            Self::Hub(snapshot) => snapshot.file(name).await?,
        };
        path.map(|path| Bytes::map(&path)).transpose()
    }

    fn advice(&self) -> &'static str {
        match self {
            Self::Hub(_) => "`shieldserve pull`, run online, completes and repairs the cache",
            _ => "copy the checkpoint again",
        }
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        self.find(name)
            .await?
            .ok_or_else(|| Missing(format!("{name} is missing from {}; {}", self.location(), self.advice())).into())
    }

    /// Reads `config.json` alone, so that a model that cannot run is refused before its weights are fetched.
    pub async fn geometry(&self) -> Result<Geometry> {
        Geometry::parse(&self.get(CONFIG).await?).with_context(|| format!("cannot use {CONFIG} in {}", self.location()))
    }

    pub async fn checkpoint(&self, geometry: Geometry) -> Result<Checkpoint> {
        let tokenizer = self.get(TOKENIZER).await?;
        let single_is_cached = matches!(self, Self::Hub(snapshot) if snapshot.folder().join(SINGLE).exists());
        let index = if single_is_cached { None } else { self.find(INDEX).await? };
        let shards = index.map_or_else(|| Ok([SINGLE.to_owned()].into()), |index| weights::shard_names(&index))?;
        let mut weights = Weights::default();
        for name in shards {
            let damaged = || format!("{name} in {} is damaged or cut short; {}", self.location(), self.advice());
            weights.add(self.get(&name).await?).with_context(damaged)?;
        }
        let tensors = Tensors::find(&weights, &geometry).with_context(|| format!("cannot use {}", self.location()))?;
        if let Self::Hub(snapshot) = self {
            snapshot.complete();
        }
        let descriptor = if let Self::Demo = self { &*descriptor::DEMO } else { &*descriptor::SHIELDGEMMA };
        Ok(Checkpoint { geometry, descriptor, tokenizer, tensors })
    }
}
