//! The tables that say which guards there are, and under which names.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use serde::Deserialize;
use toml::Spanned;

use super::lines::Lines;
use crate::guard::detectors::is_built_in;
use crate::guard::{Alias, Definition, Reply, cascade, descriptor, known};
use crate::options::{
    DEFAULT_MODEL, DescriptorSource, Devices, Label, ModelSpec, Precision, ScreenSpec, Source, UnknownLetters,
};
use crate::text::{list, suggestion};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ModelEntry {
    id: String,
    path: Option<PathBuf>,
    max_prompt_chars: Option<NonZeroUsize>,
    device: Option<Devices>,
    dtype: Option<Precision>,
    descriptor: Option<String>,
    tokenizer: Option<String>,
    base: Option<String>,
    unsafe_labels: Option<Vec<Label>>,
    window_tokens: Option<NonZeroUsize>,
    window_stride: Option<NonZeroUsize>,
    #[serde(default)]
    unknown_letters: UnknownLetters,
    #[serde(default)]
    truncate: bool,
    screen: Option<PathBuf>,
    screen_audit: Option<f64>,
    #[serde(default)]
    reasoning_tokens: usize,
}

fn screen(entry: &Spanned<ModelEntry>, folder: &Path, lines: Lines) -> Result<Option<ScreenSpec>> {
    const DEFAULT_AUDIT_SHARE: f64 = 0.01;

    let ModelEntry { screen, screen_audit, .. } = entry.get_ref();
    if screen.is_none() && screen_audit.is_some() {
        return Err(lines.error(entry, "screen_audit", "screen_audit needs a `screen`"));
    }

    if screen.as_ref().is_some_and(|file| file.as_os_str().is_empty()) {
        return Err(lines.error(entry, "screen", "screen is empty; name a file, or leave the key out"));
    }

    let audit_share = screen_audit.unwrap_or(DEFAULT_AUDIT_SHARE);
    if !(0.0..=1.0).contains(&audit_share) {
        return Err(lines.error(entry, "screen_audit", format!("screen_audit must be from 0 to 1, not {audit_share}")));
    }
    Ok(screen.as_ref().map(|file| ScreenSpec { file: folder.join(file), audit_share }))
}

fn model(entry: &Spanned<ModelEntry>, folder: &Path, lines: Lines) -> Result<ModelSpec> {
    let own = entry.get_ref();
    let source = match &own.path {
        Some(path) => Source::Folder(folder.join(path)),
        None => Source::named(&own.id)
            .map_err(|error| lines.error(entry, "id", format!("{error}; a folder goes in `path`")))?,
    };
    if own.unsafe_labels.as_ref().is_some_and(Vec::is_empty) {
        return Err(lines.error(entry, "unsafe_labels", "unsafe_labels is empty; name a label, or leave the key out"));
    }

    let other_source = |key: &str, name: &Option<String>| match name {
        Some(name) => Source::at(name, folder).map(Some).map_err(|error| lines.error(entry, key, error)),
        None => Ok(None),
    };
    let descriptor_source = |name: &String| match descriptor::built_in(name) {
        Ok(_) => Ok(DescriptorSource::BuiltIn(name.clone())),
        Err(_) if name.contains(['.', '/']) => Ok(DescriptorSource::File(folder.join(name))),
        Err(error) => Err(lines.error(entry, "descriptor", error)),
    };

    Ok(ModelSpec {
        max_prompt_chars: own.max_prompt_chars.map(Into::into),
        device: own.device.clone(),
        dtype: own.dtype,
        descriptor: own.descriptor.as_ref().map(descriptor_source).transpose()?,
        tokenizer: other_source("tokenizer", &own.tokenizer)?,
        base: other_source("base", &own.base)?,
        unsafe_labels: own.unsafe_labels.clone(),
        window_tokens: own.window_tokens,
        window_stride: own.window_stride,
        unknown_letters: own.unknown_letters,
        truncate: own.truncate,
        reasoning_tokens: own.reasoning_tokens,
        screen: screen(entry, folder, lines)?,
        ..ModelSpec::new(&own.id, source)
    })
}

pub fn models(entries: &[Spanned<ModelEntry>], folder: &Path, lines: Lines) -> Result<Vec<ModelSpec>> {
    lines.check_unique(entries, "id", |model| &model.id)?;
    entries.iter().map(|entry| model(entry, folder, lines)).collect()
}

/// A flag's name that stands for nothing. It is no fault of the file.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UnknownGuard(String);

impl UnknownGuard {
    fn new(name: &str, ids_of_file: &[&str]) -> Self {
        if known::DETECTORS.iter().any(|(kind, ..)| kind.name() == name) {
            return Self(format!(
                "a {name} detector needs settings; add it to [[detectors]] in a file, and pass --config"
            ));
        }

        let error = Source::named(name).expect_err("a flag that names a checkpoint has its source");
        let suggestion = suggestion(name, ids_of_file.iter().copied().chain(known::names()));
        match ids_of_file {
            [] => Self(format!("{error}{suggestion}")),
            ids => Self(format!("{error}, nor one of the file's: {}{suggestion}", list(ids))),
        }
    }
}

/// The models to serve. Flags pick them if they name any, and the file still describes them. `others` are the ids of the
/// guards that are no models, which a flag may name too.
pub fn served(listed: &[ModelSpec], flagged: &[ModelSpec], others: &[&str]) -> Result<Vec<ModelSpec>> {
    let mut models = Vec::new();
    for flag in flagged {
        let is_bare_name = matches!(flag.source, Source::Hub { revision: None, .. } | Source::Configured);
        match listed.iter().find(|model| model.id == flag.id) {
            Some(model) if is_bare_name => models.push(model.clone()),
            Some(model) => models.push(ModelSpec { source: flag.source.clone(), ..model.clone() }),
            None if is_bare_name && (others.contains(&&*flag.id) || is_built_in(&flag.id)) => {}
            None if flag.source == Source::Configured => {
                let ids: Vec<&str> = listed.iter().map(|model| &*model.id).chain(others.iter().copied()).collect();
                return Err(UnknownGuard::new(&flag.id, &ids).into());
            }
            None => models.push(flag.clone()),
        }
    }
    Ok(if models.is_empty() { listed.to_vec() } else { models })
}

pub fn default_model() -> Result<ModelSpec> {
    Ok(ModelSpec::new(DEFAULT_MODEL, Source::named(DEFAULT_MODEL)?))
}

pub fn cascade(entry: &Spanned<cascade::Settings>, lines: Lines) -> Result<Arc<dyn Definition>> {
    let cascade::Settings { first, second, confidence, .. } = entry.get_ref();
    if first == second {
        return Err(lines.error(entry, "second", "first and second are the same model"));
    }
    if !(0.0..=1.0).contains(confidence) {
        return Err(lines.error(entry, "confidence", format!("confidence must be from 0 to 1, not {confidence}")));
    }
    Ok(Arc::new(entry.get_ref().clone()))
}

pub fn aliases(entries: &[Spanned<Alias>], guards: &[&str], policies: &[&str], lines: Lines) -> Result<Vec<Alias>> {
    lines.check_unique(entries, "name", |alias| &alias.name)?;

    let mut aliases = Vec::new();
    for entry in entries {
        let mut alias = entry.get_ref().clone();
        lines.check_guard(entry, "model", alias.model.as_ref(), guards)?;
        lines.check_known(entry, "policy", alias.policy.as_ref(), policies)?;

        if let Some(Reply::Words { safe, r#unsafe }) = &alias.reply
            && (safe == r#unsafe || safe.is_empty() || r#unsafe.is_empty())
        {
            return Err(lines.error(entry, "reply", "the two replies must differ, and neither may be empty"));
        }

        // An alias that takes a guard's own name means that guard, and not the first.
        if alias.model.is_none() && guards.contains(&alias.name.as_str()) {
            alias.model = Some(alias.name.clone());
        }
        aliases.push(alias);
    }
    Ok(aliases)
}
