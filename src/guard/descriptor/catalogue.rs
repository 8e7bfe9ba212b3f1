//! The built-in descriptors, and the choice of a model's descriptor.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};

use super::{BuiltInCategory, Descriptor};
use crate::batch::Output;
use crate::network::Summary;
use crate::options::{DescriptorSource, Label, ModelSpec, Source};
use crate::text::list;
use crate::verdict::OVERALL;

/// The name of a descriptor that lies beside a checkpoint.
pub const FILE: &str = "guard.toml";

macro_rules! descriptors {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../../../models/", $name, ".toml")))),*] };
}

const TEXTS: &[(&str, &str)] = descriptors![
    "shieldgemma",
    "demo",
    "llama-guard-2",
    "llama-guard-3-1b",
    "llama-guard-3-8b",
    "nemoguard",
    "qwen3guard",
    "nemotron-reasoning",
    "gpt-oss-safeguard",
    "topic-control",
    "granite-guardian-3",
    "granite-guardian-4",
    "protectai-injection",
    "prompt-guard",
    "prompt-guard-2",
    "deberta-toxicity",
    "vijil-deberta-injection",
    "vijil-injection",
    "vijil-mbert-injection",
    "vijil-toxicity",
    "vijil-harmfulness",
    "vijil-stereotype",
    "roberta-fact-check",
    "hhem",
    "perplexity"
];

static ALL: LazyLock<Vec<Descriptor>> = LazyLock::new(|| {
    TEXTS
        .iter()
        .map(|(_, text)| Descriptor::parse(text.as_bytes()).expect("the descriptors in models/ are valid"))
        .collect()
});

pub static SHIELDGEMMA: LazyLock<&Descriptor> = LazyLock::new(|| &ALL[0]);

fn names() -> impl Iterator<Item = &'static str> {
    TEXTS.iter().map(|(name, _)| *name)
}

fn place(name: &str) -> Result<usize> {
    let unknown = || format!("there is no built-in descriptor {name:?}; they are: {}", list(names()));
    names().position(|known| known == name).with_context(unknown)
}

pub(super) fn text(name: &str) -> Result<&'static str> {
    Ok(TEXTS[place(name)?].1)
}

pub fn built_in(name: &str) -> Result<&'static Descriptor> {
    Ok(&ALL[place(name)?])
}

/// What to do about a language model that has no descriptor.
pub fn advice(model_type: &str) -> String {
    let fitting = names().zip(&*ALL).filter(|(_, descriptor)| descriptor.is_for(model_type));
    let fitting = list(fitting.map(|(name, _)| name));
    let built_in = if fitting.is_empty() { fitting } else { format!(" or to one of: {fitting}") };
    format!(
        "no known guard is a {model_type} with this id, so its prompts are unknown. Put a {FILE} beside the checkpoint, or set \
         `descriptor` in [[models]] to a file{built_in}"
    )
}

/// Whether two ids are the same but for their owner and case.
pub(super) fn same_model(a: &str, b: &str) -> bool {
    let without_owner = |id: &str| id.rsplit('/').next().unwrap_or(id).to_ascii_lowercase();
    without_owner(a) == without_owner(b)
}

/// The built-in descriptors for the model's id, and then those for the name of its folder.
fn by_id(spec: &ModelSpec) -> impl Iterator<Item = &'static Descriptor> {
    let folder_name = match &spec.source {
        Source::Folder(path) => path.file_name().and_then(|name| name.to_str()),
        _ => None,
    };
    let names = std::iter::once(spec.id.as_str()).chain(folder_name);
    names.flat_map(|name| ALL.iter().filter(move |descriptor| descriptor.ids.iter().any(|id| same_model(id, name))))
}

fn read(path: &Path) -> Result<Descriptor> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read the descriptor {}", path.display()))?;
    let unusable = || format!("cannot use {}", path.display());
    let descriptor = Descriptor::parse(&bytes).with_context(unusable)?;

    // A classifier's checks need its checkpoint.
    if descriptor.kind().is_prompted() {
        descriptor.check(Output::NextTokenLogits).with_context(unusable)?;
    }
    Ok(descriptor)
}

/// The descriptor that the configuration names.
fn configured(spec: &ModelSpec) -> Result<Option<Descriptor>> {
    Ok(match &spec.descriptor {
        Some(DescriptorSource::BuiltIn(name)) => Some(built_in(name)?.clone()),
        Some(DescriptorSource::File(path)) => Some(read(path)?),
        None => None,
    })
}

/// The built-in descriptor for a model, by its id or else by its network.
fn guess(spec: &ModelSpec, network: &Summary) -> Option<Descriptor> {
    let model_type = network.model_type;
    if let Some(expected) = by_id(spec).find_map(|descriptor| descriptor.architecture.as_deref())
        && expected != model_type
    {
        tracing::warn!(
            model = spec.id,
            "the guard of this name is a {expected}, but the checkpoint is a {model_type}; check the path"
        );
    }

    if spec.source == Source::Demo {
        return built_in("demo").ok().cloned();
    }

    let known = by_id(spec).find(|descriptor| descriptor.is_for(model_type));
    let found = match network.output {
        Output::NextTokenLogits => known.or((model_type == "gemma2").then(|| *SHIELDGEMMA)),
        Output::PooledLogits if model_type == "hhem" => built_in("hhem").ok(),
        Output::LogProbabilities => built_in("perplexity").ok(),
        Output::PooledLogits if known.is_some() => known,
        Output::PooledLogits | Output::TokenLogits | Output::Embedding => return Some(Descriptor::default()),
    };
    found.cloned()
}

/// The configuration's choice, else the file `beside` the checkpoint, else a built-in one.
pub fn choose(spec: &ModelSpec, beside: Option<Descriptor>, network: &Summary) -> Result<Option<Descriptor>> {
    let Some(mut descriptor) = configured(spec)?.or(beside).or_else(|| guess(spec, network)) else { return Ok(None) };

    // A stride belongs to the window that it was chosen for.
    if spec.window_tokens.is_some() {
        descriptor.window_tokens = spec.window_tokens;
        descriptor.window_stride = None;
    }
    descriptor.window_stride = spec.window_stride.or(descriptor.window_stride);
    descriptor.unsafe_labels = spec.unsafe_labels.clone().or(descriptor.unsafe_labels);
    descriptor.output = Some(network.output);

    match network.output {
        Output::PooledLogits => descriptor.complete_for_classifier(network.has_independent_labels)?,
        // Each type of entity is a category of its own.
        Output::TokenLogits => descriptor.complete_for_classifier(true)?,
        Output::LogProbabilities | Output::Embedding => descriptor.default_to_plain_text(),
        Output::NextTokenLogits => {}
    }
    descriptor.check(network.output).context("cannot use its descriptor")?;
    ensure!(
        spec.reasoning_tokens == 0 || descriptor.reasoning.is_some(),
        "`reasoning_tokens` is for a guard that can think, and its descriptor has no [reasoning]"
    );
    ensure!(
        !spec.truncate || network.output == Output::Embedding,
        "`truncate` is for embedding models; a guard judges the whole of a text, in windows if need be"
    );
    Ok(Some(descriptor))
}

/// The descriptors that a model may turn out to have, as far as that can be told without opening its checkpoint.
pub fn possible(spec: &ModelSpec) -> Result<Vec<Descriptor>> {
    let found = match (configured(spec)?, &spec.source) {
        (Some(descriptor), _) => vec![descriptor],
        (None, Source::Folder(folder)) if folder.join(FILE).exists() => vec![read(&folder.join(FILE))?],
        (None, Source::Demo) => vec![built_in("demo")?.clone()],
        (None, _) => by_id(spec).cloned().chain([Descriptor::default()]).collect(),
    };

    // Only the checkpoint says whether a classifier's labels are independent.
    let mut possible = Vec::new();
    for has_independent_labels in [true, false] {
        for mut descriptor in found.clone() {
            descriptor.unsafe_labels = spec.unsafe_labels.clone().or(descriptor.unsafe_labels);
            descriptor.expand_labels(has_independent_labels);
            possible.push(descriptor);
        }
    }
    Ok(possible)
}

impl Descriptor {
    /// For a guard that has no checkpoint, and reads a text as it is.
    pub fn for_plain_text(categories: Vec<BuiltInCategory>) -> Self {
        let mut descriptor = Self { categories, ..Self::default() };
        descriptor.default_to_plain_text();
        descriptor
    }

    pub fn is_built_in(&self) -> bool {
        !self.ids.is_empty()
    }

    fn is_for(&self, model_type: &str) -> bool {
        self.architecture.as_deref() == Some(model_type)
    }

    /// Fills in what a classifier's descriptor may leave out.
    fn complete_for_classifier(&mut self, has_independent_labels: bool) -> Result<()> {
        ensure!(self.unsafe_labels != Some(Vec::new()), "unsafe_labels is empty; name a label, or leave the key out");
        self.expand_labels(has_independent_labels);
        self.default_to_plain_text();
        Ok(())
    }

    fn default_to_plain_text(&mut self) {
        if self.templates().next().is_none() {
            self.prompt_template = Some("{user}".to_owned());
            self.response_template = Some("{response}".to_owned());
        }
    }

    /// Turns `unsafe_labels` into categories. Labels that exclude one another add up to one category, and independent
    /// ones are a category each.
    fn expand_labels(&mut self, are_independent: bool) {
        let Some(labels) = self.unsafe_labels.take() else { return };
        let category = |name: String, labels| BuiltInCategory { name, labels, ..BuiltInCategory::default() };

        if are_independent {
            let name = |label: &Label| match label {
                Label::Name(name) => name.clone(),
                Label::Index(index) => format!("LABEL_{index}"),
            };
            self.categories = labels.iter().map(|label| category(name(label), vec![label.clone()])).collect();
            return;
        }

        let only = match (&labels[..], &self.categories[..]) {
            (_, [existing]) => BuiltInCategory { labels, ..existing.clone() },
            ([Label::Name(name)], _) => category(name.clone(), labels),
            _ => category(OVERALL.to_owned(), labels),
        };
        self.categories = vec![only];
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::guard::descriptor::Kind;

    #[test]
    fn the_list_of_models_has_every_hub_id_of_a_built_in_descriptor() {
        let of_sizes = ALL.iter().flat_map(|descriptor| &descriptor.sizes).map(|size| &size.id);
        let described = ALL.iter().flat_map(|descriptor| &descriptor.ids).chain(of_sizes).map(String::as_str);
        let listed = crate::guard::known::MODELS.iter().map(|model| model.id);

        let is_of_hub = |id: &&str| id.contains('/');
        let described: BTreeSet<&str> = described.filter(is_of_hub).collect();
        assert_eq!(described, listed.filter(is_of_hub).collect());
    }

    #[test]
    fn every_file_in_models_is_built_in_and_passes_the_checks() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/models")).unwrap();
        assert_eq!(files.filter(|file| file.as_ref().unwrap().path().extension().is_some()).count(), TEXTS.len());
        for (name, descriptor) in names().zip(&*ALL) {
            let output = match descriptor.kind() {
                Kind::YesNo | Kind::Listing | Kind::Reasoning => Output::NextTokenLogits,
                _ if descriptor.is_for("gpt2") => Output::LogProbabilities,
                _ => Output::PooledLogits,
            };
            descriptor.check(output).unwrap_or_else(|error| panic!("{name}: {error}"));
        }
    }
}
