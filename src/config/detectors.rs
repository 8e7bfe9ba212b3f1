//! `[[detectors]]`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use toml::Spanned;

use super::lines::Lines;
use crate::guard::detectors::scanning::Scanning;
use crate::guard::detectors::{Kind, perplexity, pii, similarity};
use crate::guard::{Definition, Heuristics};
use crate::input::hidden::is_blank;
use crate::policy::{MAX_CATEGORIES, MAX_NAME_CHARS, check_threshold};
use crate::scan::keywords::{KEYWORD, Pattern, Phrase, list};
use crate::scan::{Encodings, Keywords, Secrets};
use crate::text::is_same_name;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DetectorEntry {
    pub id: String,
    kind: Kind,
    model: Option<String>,
    entities: Option<Vec<String>>,
    allow: Option<Vec<String>>,
    words: Option<Vec<Spanned<String>>>,
    patterns: Option<Vec<Spanned<String>>>,
    file: Option<PathBuf>,
    examples: Option<Vec<Spanned<String>>>,
    threshold: Option<f64>,
    length_per_perplexity_threshold: Option<f64>,
    prefix_suffix_perplexity_threshold: Option<f64>,
}

impl DetectorEntry {
    /// The first key that is set, and that belongs to another kind.
    fn foreign_key(&self) -> Option<&'static str> {
        use Kind::{Keywords, Perplexity, Pii, Secrets, Similarity};

        let keys: [(&str, bool, &[Kind]); 10] = [
            ("model", self.model.is_some(), &[Pii, Similarity, Perplexity]),
            ("entities", self.entities.is_some(), &[Pii]),
            ("allow", self.allow.is_some(), &[Pii, Secrets]),
            ("words", self.words.is_some(), &[Keywords]),
            ("patterns", self.patterns.is_some(), &[Keywords]),
            ("file", self.file.is_some(), &[Keywords, Similarity]),
            ("examples", self.examples.is_some(), &[Similarity]),
            ("threshold", self.threshold.is_some(), &[Similarity]),
            ("length_per_perplexity_threshold", self.length_per_perplexity_threshold.is_some(), &[Perplexity]),
            ("prefix_suffix_perplexity_threshold", self.prefix_suffix_perplexity_threshold.is_some(), &[Perplexity]),
        ];
        keys.into_iter().find(|(_, is_set, kinds)| *is_set && !kinds.contains(&self.kind)).map(|(key, ..)| key)
    }

    pub fn model(&self) -> Option<&String> {
        self.model.as_ref()
    }
}

/// Reads one entry.
struct Reader<'a> {
    entry: &'a Spanned<DetectorEntry>,
    folder: &'a Path,
    lines: Lines<'a>,
}

/// Relative paths start at `folder`.
pub fn read(entry: &Spanned<DetectorEntry>, folder: &Path, lines: Lines) -> Result<Arc<dyn Definition>> {
    let DetectorEntry { id, kind, allow, .. } = entry.get_ref();
    if let Some(key) = entry.get_ref().foreign_key() {
        return Err(lines.error(entry, key, format!("a detector of the kind {} has no {key}", kind.name())));
    }

    let reader = Reader { entry, folder, lines };
    let allow = allow.as_deref().unwrap_or_default();
    Ok(match kind {
        Kind::Pii => Arc::new(reader.pii(allow)?),
        Kind::Secrets => Arc::new(Scanning::new(id, *kind, Secrets).allowing(allow)),
        Kind::Keywords => Arc::new(Scanning::new(id, *kind, reader.keywords()?)),
        Kind::Encodings => Arc::new(Scanning::new(id, *kind, Encodings)),
        Kind::Similarity => Arc::new(reader.similarity()?),
        Kind::Perplexity => Arc::new(reader.perplexity()?),
    })
}

impl Reader<'_> {
    fn error(&self, key: &str, message: impl std::fmt::Display) -> anyhow::Error {
        self.lines.error(self.entry, key, message)
    }

    fn required_model(&self) -> Result<String> {
        let DetectorEntry { model, kind, .. } = self.entry.get_ref();
        model.clone().ok_or_else(|| self.error("kind", format!("a {} detector needs a `model`", kind.name())))
    }

    /// Reads the entry's file, if it has one. A fault names both the line of the key and the line of the list.
    fn with_list<T: Default>(&self, read: impl FnOnce(Vec<list::Entry>) -> Result<T>) -> Result<T> {
        let Some(file) = &self.entry.get_ref().file else { return Ok(T::default()) };
        let path = self.folder.join(file);

        let result = list::read(&path).and_then(|entries| read(entries).with_context(|| path.display().to_string()));
        result.map_err(|error| self.error("file", format!("{error:#}")))
    }

    fn pii(&self, allow: &[String]) -> Result<pii::Settings> {
        let DetectorEntry { id, model, entities, .. } = self.entry.get_ref();
        if entities.as_ref().is_some_and(Vec::is_empty) {
            return Err(self.error("entities", "entities is empty; name one, or leave the key out"));
        }
        pii::Settings::new(id, model.clone(), entities.as_deref(), allow).map_err(|error| self.error("entities", error))
    }

    fn keywords(&self) -> Result<Keywords> {
        let DetectorEntry { words, patterns, .. } = self.entry.get_ref();

        let mut phrases = self.with_list(listed_phrases)?;
        for word in words.iter().flatten() {
            phrases.push(Phrase::new(word.get_ref(), KEYWORD).map_err(|error| self.lines.at(word, error))?);
        }

        let compile =
            |pattern: &Spanned<String>| Pattern::new(pattern.get_ref()).map_err(|error| self.lines.at(pattern, error));
        let patterns: Vec<Pattern> = patterns.iter().flatten().map(compile).collect::<Result<_>>()?;
        if phrases.is_empty() && patterns.is_empty() {
            return Err(self.error("kind", "a keywords detector needs `words`, `patterns` or a `file`"));
        }
        Keywords::new(phrases, patterns).map_err(|error| self.error("file", error))
    }

    fn similarity(&self) -> Result<similarity::Settings> {
        let DetectorEntry { id, examples, threshold, .. } = self.entry.get_ref();
        check_threshold(*threshold).map_err(|error| self.error("threshold", error))?;
        if let Some(blank) = examples.iter().flatten().find(|example| is_blank(example.get_ref())) {
            return Err(self.lines.at(blank, "an example is empty"));
        }

        let listed: Vec<String> =
            self.with_list(|entries| Ok(entries.into_iter().map(|entry| entry.text).collect()))?;
        let written = examples.iter().flatten().map(|example| example.get_ref().clone());
        let examples: Arc<[String]> = written.chain(listed).collect();
        if examples.is_empty() {
            return Err(self.error("kind", "a similarity detector needs `examples` or a `file`"));
        }

        let threshold = threshold.unwrap_or(similarity::DEFAULT_THRESHOLD);
        Ok(similarity::Settings { id: id.clone(), model: self.required_model()?, examples, threshold })
    }

    fn perplexity(&self) -> Result<perplexity::Settings> {
        let own = self.entry.get_ref();
        let limit = |key: &str, value: Option<f64>, default: f64| match value.unwrap_or(default) {
            limit if limit > 0.0 && limit.is_finite() => Ok(limit),
            other => Err(self.error(key, format!("{key} must be above 0, not {other}"))),
        };

        let Heuristics { length_per_perplexity: length, prefix_suffix_perplexity: ends } = Heuristics::LIMITS;
        let limits = Heuristics {
            length_per_perplexity: limit(
                "length_per_perplexity_threshold",
                own.length_per_perplexity_threshold,
                length,
            )?,
            prefix_suffix_perplexity: limit(
                "prefix_suffix_perplexity_threshold",
                own.prefix_suffix_perplexity_threshold,
                ends,
            )?,
        };
        Ok(perplexity::Settings { id: own.id.clone(), model: self.required_model()?, limits })
    }
}

/// The phrases of a list, in which `phrase=>name` gives one a category of its own, as in FlashText.
fn listed_phrases(entries: Vec<list::Entry>) -> Result<Vec<Phrase>> {
    let mut names = vec![KEYWORD];
    let mut phrases = Vec::new();
    for list::Entry { line, text } in &entries {
        let is_row = text.contains('\t') || entries.len() == 1 && text.matches([',', ';']).count() > 1;
        ensure!(!is_row, "line {line}: this looks like several entries; put each on a line of its own");

        let (phrase, name) = text.split_once("=>").map_or((&**text, KEYWORD), |(phrase, name)| (phrase, name.trim()));
        ensure!((1..=MAX_NAME_CHARS).contains(&name.len()), "line {line}: `=>` needs a short name after it");

        // A reply lists every category, so the names past the limit go under the common one.
        let known = names.iter().copied().find(|known| is_same_name(known, name));
        let is_added = known.is_none() && names.len() < MAX_CATEGORIES;
        names.extend(is_added.then_some(name));

        let category = known.unwrap_or(if is_added { name } else { KEYWORD });
        phrases.push(Phrase::new(phrase, category).map_err(|error| anyhow!("line {line}: {error}"))?);
    }
    Ok(phrases)
}

/// The lists that a file names, as far as that can be told from one that may have faults.
pub fn lists(text: &str, folder: &Path) -> Vec<PathBuf> {
    let table: toml::Table = text.parse().unwrap_or_default();
    let entries = table.get("detectors").and_then(toml::Value::as_array).into_iter().flatten();
    entries.filter_map(|entry| Some(folder.join(entry.get("file")?.as_str()?))).collect()
}
