//! Gathers a model from its parts: configuration, descriptor, tokenizer, weights, and an adapter's base.

use std::num::NonZeroUsize;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use sha2::{Digest, Sha256};

use super::descriptor::{self, Descriptor};
use super::known;
use crate::batch::Output;
use crate::checkpoint::adapter::{self, Adapter};
use crate::checkpoint::files::{ADAPTER_WEIGHTS, CONFIG, TOKENIZER, WEIGHTS};
use crate::checkpoint::modules::Modules;
use crate::checkpoint::{Bytes, Files, vocabulary};
use crate::engine::memory::Demand;
use crate::network::{self, Architecture, Network};
use crate::options::{ModelSpec, Precision, Source};
use crate::text::suggestion;

/// What a model's small files say, so that one which cannot run is refused before its weights are fetched.
pub struct ModelParts {
    id: Arc<str>,
    files: Files,
    /// A LoRA adapter in `files`, with the files of its base model.
    adapter: Option<(Adapter, Files)>,
    architecture: Arc<Architecture>,
    config_digest: [u8; 32],
    descriptor: Option<Arc<Descriptor>>,
    modules: Option<Arc<Modules>>,
    /// The operator's choice of a tokenizer.
    tokenizer: Option<Source>,
    dtype: Option<Precision>,
    verify: bool,
}

/// Everything that is needed to load a model.
pub struct Checkpoint {
    pub tokenizer: Bytes,
    pub network: Network,
    /// A hash of its `config.json`.
    pub config_digest: [u8; 32],
    /// Only an embedding model has these.
    pub modules: Option<Arc<Modules>>,
}

/// A repository that cannot be opened may be a mistyped name of a built-in guard.
fn with_suggestion(error: anyhow::Error, source: &Source) -> anyhow::Error {
    let Source::Hub { repository, .. } = source else { return error };

    let suggestion = suggestion(repository, known::names());
    if suggestion.is_empty() { error } else { anyhow!("{error:#}{suggestion}") }
}

/// Whole weights beside an adapter may or may not have it merged in already.
async fn find_adapter(files: &Files, spec: &ModelSpec) -> Result<Option<Adapter>> {
    let Some(json) = files.optional(adapter::CONFIG).await? else { return Ok(None) };
    if spec.base.is_some() || !files.has(&WEIGHTS).await? {
        return Adapter::parse(&json).map(Some).with_context(|| files.unusable(adapter::CONFIG));
    }

    if files.has(&ADAPTER_WEIGHTS).await? {
        tracing::warn!(
            model = spec.id,
            "it has both whole weights and an adapter, which is taken to be merged into them already; to merge it, set \
             `base` in [[models]]"
        );
    }
    Ok(None)
}

async fn open_base(files: &Files, adapter: &Adapter, spec: &ModelSpec, verify: bool) -> Result<Files> {
    let source = match &spec.base {
        Some(source) => source.clone(),
        None => {
            let name = adapter.base_model_name_or_path.as_deref().context("it names none")?;
            Source::at(name, &files.folder().unwrap_or_default())?
        }
    };
    Files::open(&source, &[CONFIG], verify).await
}

/// The descriptor that lies beside the checkpoint, unless the configuration names another.
async fn descriptor_beside(files: &Files, spec: &ModelSpec) -> Result<Option<Descriptor>> {
    if spec.descriptor.is_some() {
        return Ok(None);
    }
    let Some(text) = files.optional(descriptor::FILE).await? else { return Ok(None) };
    Descriptor::parse(&text).map(Some).with_context(|| files.unusable(descriptor::FILE))
}

impl ModelParts {
    /// With `verify`, files that are in the Hub cache already are hashed again, and replaced if they are damaged.
    pub async fn open(spec: &ModelSpec, verify: bool) -> Result<Self> {
        let opening = Files::open(&spec.source, &[CONFIG, adapter::CONFIG], verify).await;
        let files = opening.map_err(|error| with_suggestion(error, &spec.source))?;

        let adapter = match find_adapter(&files, spec).await? {
            Some(adapter) => {
                let opening = open_base(&files, &adapter, spec, verify).await;
                let base =
                    opening.context("cannot open the adapter's base model; `base` in [[models]] names another")?;
                Some((adapter, base))
            }
            None => {
                ensure!(spec.base.is_none(), "`base` is set, but {} has no {}", files.location(), adapter::CONFIG);
                None
            }
        };

        let whole = adapter.as_ref().map_or(&files, |(_, base)| base);
        let config = whole.get(CONFIG).await?;
        let architecture = network::parse(&config).with_context(|| whole.unusable(CONFIG))?;

        let beside = descriptor_beside(&files, spec).await?;
        let network = architecture.summary();
        let mut descriptor = descriptor::choose(spec, beside, network)?;

        let mut modules = None;
        if let Some(descriptor) = descriptor.as_mut().filter(|_| network.output == Output::Embedding) {
            let read = Modules::read(&files, network.hidden_size).await?;
            let own_context = read.max_tokens.and_then(|tokens| NonZeroUsize::new(tokens.min(network.max_positions)));
            descriptor.window_tokens = descriptor.window_tokens.or(own_context);
            modules = Some(Arc::new(read));
        }

        let can_think = descriptor.as_ref().is_some_and(|descriptor| descriptor.reasoning.is_some());
        let architecture = if can_think { architecture.generating()? } else { architecture };

        let id = spec.id.as_str().into();
        Ok(Self {
            id,
            files,
            adapter,
            architecture,
            config_digest: Sha256::digest(&*config).into(),
            descriptor: descriptor.map(Arc::new),
            modules,
            tokenizer: spec.tokenizer.clone(),
            dtype: spec.dtype,
            verify,
        })
    }

    /// A language model can be fetched without one, but not served.
    pub fn descriptor(&self) -> Result<Arc<Descriptor>> {
        self.descriptor.clone().with_context(|| descriptor::advice(self.architecture.summary().model_type))
    }

    /// The room that it needs, as far as that is known before the tokenizer and the weights are there.
    pub fn demand(&self) -> Result<Demand> {
        let context = self.descriptor()?.context(self.architecture.summary())?;
        Ok(Demand {
            id: self.id.clone(),
            architecture: self.architecture.clone(),
            context,
            dtype: self.dtype,
            label_tokens: 2,
            probe_outputs: 0,
        })
    }

    pub fn location(&self) -> String {
        self.files.location()
    }

    fn base(&self) -> Option<&Files> {
        self.adapter.as_ref().map(|(_, base)| base)
    }

    pub fn uses_hub(&self) -> bool {
        self.base().into_iter().chain([&self.files]).any(|files| matches!(files, Files::Hub(_)))
    }

    /// Its weights are from now on not downloaded.
    pub fn disconnect(&mut self) {
        self.files.disconnect();
        if let Some((_, base)) = &mut self.adapter {
            base.disconnect();
        }
    }

    /// Fetches the tokenizer and the weights.
    pub async fn checkpoint(&self) -> Result<Checkpoint> {
        let tokenizer = self.find_tokenizer().await?;

        let mut weights = self.base().unwrap_or(&self.files).weights(&WEIGHTS).await?;
        if let Some((adapter, _)) = &self.adapter {
            let tensors = self.files.weights(&ADAPTER_WEIGHTS).await?;
            adapter.merge(&tensors, &mut weights).with_context(|| self.files.unusable("the adapter"))?;
            tracing::info!("the adapter in {} is merged into its base model", self.location());
        }
        let network = self.architecture.bind(weights).with_context(|| format!("cannot use {}", self.location()))?;

        if let Some(base) = self.base() {
            base.complete();
        }
        self.files.complete();
        Ok(Checkpoint { tokenizer, network, config_digest: self.config_digest, modules: self.modules.clone() })
    }

    /// The operator's choice, else the checkpoint's own or its base's, else the one that the descriptor names.
    async fn find_tokenizer(&self) -> Result<Bytes> {
        if let Some(source) = &self.tokenizer {
            return self.tokenizer_from(source).await;
        }

        let named = self.descriptor.as_ref().and_then(|descriptor| descriptor.tokenizer.as_deref());
        if let Some(json) = self.tokenizer_in(&self.files, named.is_some() || self.base().is_some()).await? {
            return Ok(json);
        }
        if let Some(base) = self.base()
            && let Some(json) = self.tokenizer_in(base, named.is_some()).await?
        {
            return Ok(json);
        }

        let Some(name) = named else {
            let missing = self.files.missing(TOKENIZER);
            return Err(missing.context("no tokenizer was found; `tokenizer` in [[models]] names another's"));
        };
        self.tokenizer_from(&Source::at(name, &self.files.folder().unwrap_or_default())?).await
    }

    async fn tokenizer_in(&self, files: &Files, has_fallback: bool) -> Result<Option<Bytes>> {
        // Asking for a file that the repository never had would keep a pinned start from being offline.
        let never_had_one = files.is_settled() && !vocabulary::FILES.iter().any(|name| files.holds(name));
        if has_fallback && never_had_one {
            return Ok(None);
        }
        vocabulary::find(files, self.architecture.summary().model_type).await
    }

    async fn tokenizer_from(&self, source: &Source) -> Result<Bytes> {
        let files = Files::open(source, &vocabulary::FILES, self.verify).await.context("cannot open the tokenizer")?;
        let json = self.tokenizer_in(&files, false).await?.ok_or_else(|| files.missing(TOKENIZER))?;

        tracing::info!("{} has its tokenizer from {}", self.location(), files.location());
        files.complete();
        Ok(json)
    }
}
