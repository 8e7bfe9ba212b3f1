//! From model specs to guards that are ready. Whatever can be refused cheaply is refused before weights are fetched.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::descriptor::Kind;
use super::embedder::Embedder;
use super::fact_checker::FactChecker;
use super::hosted::Unhosted;
use super::listing::Listing;
use super::parts::{Checkpoint, ModelParts};
use super::perplexity::Perplexity;
use super::prompt::Prompter;
use super::reasoning::Reasoning;
use super::screen::{Identity, Screen};
use super::sequence_classifier::SequenceClassifier;
use super::token_classifier::TokenClassifier;
use super::yes_no::YesNo;
use super::{Descriptor, Guard, GuardInfo};
use crate::engine::memory::Demand;
use crate::engine::{Model, ModelToLoad, Placement};
use crate::network::Readout;
use crate::options::{EngineOptions, ModelSpec, Precision, ScreenSpec};
use crate::policy::Policy;

/// No character takes more tokens than this.
const MAX_TOKENS_PER_CHAR: usize = 4;

/// The guard that a descriptor stands for. It fails if the descriptor, the tokenizer and the network do not fit together.
fn guard_for(spec: &ModelSpec, descriptor: &Descriptor, checkpoint: &Checkpoint) -> Result<Box<dyn Unhosted>> {
    let architecture = checkpoint.network.architecture();
    let network = architecture.summary();
    let tokenizer = &checkpoint.tokenizer;
    let prompter = || Prompter::new(tokenizer, descriptor, network.vocab_size);

    Ok(match descriptor.kind() {
        Kind::YesNo => Box::new(YesNo { prompter: prompter()?, screen: None }),
        Kind::Listing => Box::new(Listing { prompter: prompter()? }),
        Kind::Reasoning => Box::new(Reasoning::new(&prompter()?, descriptor, spec.reasoning_tokens)?),
        Kind::SequenceClassifier => {
            Box::new(SequenceClassifier::new(tokenizer, descriptor, network, spec.unknown_letters)?)
        }
        Kind::FactChecker => Box::new(FactChecker::new(tokenizer, descriptor, network, spec.unknown_letters)?),
        Kind::TokenClassifier => Box::new(TokenClassifier::new(tokenizer, descriptor, network, spec.unknown_letters)?),
        Kind::Perplexity => Box::new(Perplexity::new(tokenizer, descriptor, network)?),
        Kind::Embedder => {
            let modules = checkpoint.modules.clone().expect("an embedding model's modules are read with its parts");
            Box::new(Embedder::new(tokenizer, descriptor, network, modules, spec.truncate)?)
        }
    })
}

/// Checks that a model's parts fit together, and loads nothing.
pub fn check_fit(spec: &ModelSpec, descriptor: &Descriptor, checkpoint: &Checkpoint) -> Result<()> {
    guard_for(spec, descriptor, checkpoint).map(drop)
}

fn cannot_load(spec: &ModelSpec) -> String {
    format!("cannot load {}", spec.id)
}

/// A guard for each spec, in order. A screen must fit its own among the `policies`.
pub async fn load(
    specs: Vec<ModelSpec>,
    options: EngineOptions,
    policies: BTreeMap<String, Arc<Policy>>,
) -> Result<Vec<Arc<dyn Guard>>> {
    let (placement, fetched) = fetch(specs, options).await?;
    tokio::task::spawn_blocking(move || {
        let policies: Vec<(&str, &Policy)> = policies.iter().map(|(id, policy)| (id.as_str(), &**policy)).collect();
        start(&placement, &fetched, &policies)
    })
    .await?
}

/// Opens the devices, and fetches the files of the models if they will fit there.
pub(super) async fn fetch(specs: Vec<ModelSpec>, options: EngineOptions) -> Result<(Placement, Vec<Fetched>)> {
    let specs: Arc<[ModelSpec]> = specs.into();
    let to_place = specs.clone();
    let placement = tokio::task::spawn_blocking(move || Placement::new(&to_place, options)).await??;

    let mut all_parts = Vec::new();
    let mut demands = Vec::new();
    for spec in specs.iter() {
        let parts = ModelParts::open(spec, false).await.with_context(|| cannot_load(spec))?;
        demands.push(parts.demand().with_context(|| cannot_load(spec))?);
        all_parts.push(parts);
    }
    placement.check_memory(&demands)?;

    let mut fetched = Vec::new();
    for ((spec, parts), demand) in specs.iter().zip(all_parts).zip(demands) {
        let checkpoint = parts.checkpoint().await.with_context(|| cannot_load(spec))?;
        fetched.push(Fetched { spec: spec.clone(), descriptor: parts.descriptor()?, checkpoint, demand });
    }
    Ok((placement, fetched))
}

/// A model whose files are all at hand.
pub(super) struct Fetched {
    pub spec: ModelSpec,
    pub descriptor: Arc<Descriptor>,
    pub checkpoint: Checkpoint,
    pub demand: Demand,
}

fn start(placement: &Placement, fetched: &[Fetched], policies: &[(&str, &Policy)]) -> Result<Vec<Arc<dyn Guard>>> {
    let mut unhosted = Vec::new();
    for (index, own @ Fetched { spec, descriptor, checkpoint, demand }) in fetched.iter().enumerate() {
        let guard = match &spec.screen {
            Some(screen) => own.screened_guard(screen, placement.precisions(index, demand)?, policies),
            None => guard_for(spec, descriptor, checkpoint),
        };
        unhosted.push(guard.with_context(|| cannot_load(spec))?);
        warn_of_descriptor(spec, descriptor);
    }

    let to_load: Vec<_> = fetched.iter().zip(&unhosted).map(|(own, guard)| own.to_load(guard.readout())).collect();
    let models = placement.load(&to_load)?;

    let hosted = fetched.iter().zip(unhosted).zip(models);
    Ok(hosted.map(|((fetched, guard), model)| guard.host(fetched.info(&model), model)).collect())
}

fn warn_of_descriptor(spec: &ModelSpec, descriptor: &Descriptor) {
    if let Some(notice) = &descriptor.notice {
        tracing::warn!("{notice}");
    }
    if descriptor.lacks_unsafe_labels() {
        tracing::warn!(
            model = spec.id,
            "no label is known to be unsafe, so it answers only on /classify; set `unsafe_labels`"
        );
    }
}

impl Fetched {
    fn screened_guard(
        &self,
        screen: &ScreenSpec,
        dtypes: Vec<Precision>,
        policies: &[(&str, &Policy)],
    ) -> Result<Box<dyn Unhosted>> {
        let prompter = self.prompter_for_screen()?;
        let identity = self.identity(&prompter, dtypes)?;
        let info = GuardInfo::new(self.demand.id.clone(), self.descriptor.kind().name(), self.descriptor.clone());

        let screen = Screen::open(screen, &info, &identity, policies)?;
        Ok(Box::new(YesNo { prompter, screen: Some(screen) }))
    }

    /// It fails for a model that a screen would save nothing.
    pub fn prompter_for_screen(&self) -> Result<Prompter> {
        let id = &self.spec.id;
        let is_yes_no = matches!(self.descriptor.kind(), Kind::YesNo);
        ensure!(is_yes_no, "{id} can have no screen: only a guard that asks Yes or No for each category can");

        let vocab_size = self.demand.architecture.summary().vocab_size;
        let prompter = Prompter::new(&self.checkpoint.tokenizer, &self.descriptor, vocab_size)?;
        ensure!(prompter.has_content_first(), "{id} can have no screen: its template has a guideline before the text");
        Ok(prompter)
    }

    pub fn identity(&self, prompter: &Prompter, dtypes: Vec<Precision>) -> Result<Identity> {
        Identity::of(&self.checkpoint, &self.descriptor, prompter, dtypes)
    }

    pub fn to_load<'a>(&'a self, readout: Readout<'a>) -> ModelToLoad<'a> {
        let architecture = self.checkpoint.network.architecture();
        let demand = Demand {
            label_tokens: readout.tokens.len(),
            probe_outputs: readout.probe_outputs(architecture.summary().hidden_size),
            architecture,
            ..self.demand.clone()
        };
        ModelToLoad { demand, network: &self.checkpoint.network, readout }
    }

    pub fn info(&self, model: &Model) -> GuardInfo {
        let network = &model.summary;
        let parameters = network.layer_weights + network.vocab_size * network.hidden_size;
        let max_chars =
            self.spec.max_prompt_chars.unwrap_or_else(|| self.descriptor.character_limit(&self.spec.id, parameters));

        let wanted_context = self.demand.context;
        if model.context() < wanted_context.min(max_chars.saturating_mul(MAX_TOKENS_PER_CHAR)) {
            tracing::warn!(
                model = &*model.id,
                "the KV pool lowers the usable context from {wanted_context} to {} tokens",
                model.context()
            );
        }

        let kind = self.descriptor.kind().name();
        let unknown_letters = self.spec.unknown_letters;
        GuardInfo { max_chars, unknown_letters, ..GuardInfo::new(model.id.clone(), kind, self.descriptor.clone()) }
    }
}
