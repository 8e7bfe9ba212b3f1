//! How detectors, cascades and pipelines fit together: their ids, what they name, and the order in which they are built.

use std::sync::Arc;

use anyhow::Result;
use toml::Spanned;

use super::detectors::DetectorEntry;
use super::lines::Lines;
use super::pipelines::{PipelineEntry, StepEntry};
use crate::guard::descriptor;
use crate::guard::detectors::built_in_definitions;
use crate::guard::pipeline::StepAction;
use crate::guard::{Definition, cascade};
use crate::options::{ModelSpec, Source};
use crate::text::{is_same_name, list};

#[derive(Clone, Copy)]
pub struct Entries<'a> {
    pub detectors: &'a [Spanned<DetectorEntry>],
    pub cascades: &'a [Spanned<cascade::Settings>],
    pub pipelines: &'a [Spanned<PipelineEntry>],
}

impl<'a> Entries<'a> {
    /// Each id with the name of its kind, and the place of its table.
    fn ids(self) -> impl Iterator<Item = Spanned<(&'a str, &'static str)>> {
        let detectors = self.detectors.iter().map(|entry| (entry.span(), &entry.get_ref().id, "detector"));
        let cascades = self.cascades.iter().map(|entry| (entry.span(), &entry.get_ref().id, "cascade"));
        let pipelines = self.pipelines.iter().map(|entry| (entry.span(), &entry.get_ref().id, "pipeline"));
        detectors.chain(cascades).chain(pipelines).map(|(span, id, kind)| Spanned::new(span, (id.as_str(), kind)))
    }

    pub fn id_list(self) -> Vec<&'a str> {
        self.ids().map(|entry| entry.get_ref().0).collect()
    }

    fn steps(self) -> impl Iterator<Item = &'a Spanned<StepEntry>> {
        self.pipelines.iter().flat_map(|pipeline| &pipeline.get_ref().steps)
    }

    /// The ids that any of them names.
    pub fn references(self) -> impl Iterator<Item = &'a str> {
        let of_detectors = self.detectors.iter().filter_map(|entry| entry.get_ref().model());
        let of_cascades = self.cascades.iter().flat_map(|entry| [&entry.get_ref().first, &entry.get_ref().second]);
        let of_steps = self.steps().map(|step| &step.get_ref().guard);
        of_detectors.chain(of_cascades).chain(of_steps).map(String::as_str)
    }

    /// Refuses an id that is taken, and a name that is no guard's.
    pub fn check_ids(self, models: &[&str], lines: Lines) -> Result<()> {
        lines.check_unique(self.detectors, "id", |entry| &entry.id)?;
        lines.check_unique(self.cascades, "id", |entry| &entry.id)?;
        lines.check_unique(self.pipelines, "id", |entry| &entry.id)?;

        let mut taken: Vec<(&str, &str)> = models.iter().map(|&id| (id, "model")).collect();
        for entry in self.ids() {
            let (id, kind) = *entry.get_ref();
            if let Some((_, other)) = taken.iter().find(|(earlier, _)| *earlier == id) {
                return Err(lines.error(
                    &entry,
                    "id",
                    format!("{id:?} is the id of a {other}; give the {kind} another"),
                ));
            }
            taken.push((id, kind));
        }

        let ids_except = |excluded: &str| -> Vec<&str> {
            taken.iter().filter(|(_, kind)| *kind != excluded).map(|(id, _)| *id).collect()
        };
        for entry in self.detectors {
            lines.check_known(entry, "model", entry.get_ref().model(), models)?;
        }
        for entry in self.cascades {
            lines.check_guard(entry, "first", Some(&entry.get_ref().first), &ids_except("cascade"))?;
            lines.check_guard(entry, "second", Some(&entry.get_ref().second), &ids_except("cascade"))?;
        }
        self.steps().try_for_each(|step| lines.check_guard(step, "guard", Some(&step.get_ref().guard), &ids_except("")))
    }

    /// Refuses what is wrong with a step, as far as that is known before any model has loaded.
    pub fn check_steps(self, models: &[ModelSpec], definitions: &[Arc<dyn Definition>], lines: Lines) -> Result<()> {
        for step in self.steps() {
            let StepEntry { guard, action, categories, .. } = step.get_ref();
            if *action == StepAction::Redact && !may_have_findings(guard, models, definitions) {
                let message = format!("{guard} does not say where it finds something, so it cannot redact");
                return Err(lines.error(step, "action", message));
            }

            // A detector with a model may turn out to have more categories.
            let definition = definitions.iter().find(|definition| definition.id() == guard);
            let known = definition.map(|definition| definition.categories()).unwrap_or_default();
            let is_unknown = |name: &&String| !known.is_empty() && !known.iter().any(|own| is_same_name(own, name));
            if let Some(unknown) = categories.iter().flatten().find(is_unknown) {
                let message = format!("{guard} has no category {unknown:?}; it has: {}", list(known));
                return Err(lines.error(step, "categories", message));
            }
        }
        Ok(())
    }

    /// Puts each definition after those that it holds. It fails if some hold one another.
    pub fn order(self, mut waiting: Vec<Arc<dyn Definition>>, lines: Lines) -> Result<Vec<Arc<dyn Definition>>> {
        let mut ordered = Vec::new();
        while !waiting.is_empty() {
            let first_waiting_part = |holder: usize| {
                waiting[holder].parts().iter().find_map(|part| waiting.iter().position(|other| other.id() == *part))
            };

            // Going from holder to part ends either at one that can be built, or in a loop.
            let mut path = vec![0];
            while let Some(part) = first_waiting_part(path[path.len() - 1]) {
                if let Some(start) = path.iter().position(|&earlier| earlier == part) {
                    let ids: Vec<&str> =
                        path[start..].iter().chain([&part]).map(|&index| waiting[index].id()).collect();
                    return Err(self.loop_error(&ids, lines));
                }
                path.push(part);
            }
            ordered.push(waiting.remove(path[path.len() - 1]));
        }
        Ok(ordered)
    }

    fn loop_error(self, ids: &[&str], lines: Lines) -> anyhow::Error {
        let entry = self.ids().find(|entry| entry.get_ref().0 == ids[0]).expect("a loop is made of entries");
        lines.error(&entry, "id", format!("{} holds itself, in the loop {}", ids[0], ids.join(" -> ")))
    }
}

/// The detectors that need no settings, less those whose id is `taken`.
pub fn built_in(taken: &[&str]) -> Vec<Arc<dyn Definition>> {
    let free = built_in_definitions().into_iter().filter(|definition| !taken.contains(&definition.id()));
    free.map(|definition| Arc::new(definition) as Arc<dyn Definition>).collect()
}

fn may_have_findings(id: &str, models: &[ModelSpec], definitions: &[Arc<dyn Definition>]) -> bool {
    if let Some(definition) = definitions.iter().find(|definition| definition.id() == id) {
        return definition.has_findings();
    }
    let Some(model) = models.iter().find(|model| model.id == id) else { return true };

    if let Source::Folder(folder) = &model.source
        && let Ok(config) = std::fs::read_to_string(folder.join("config.json"))
    {
        return !config.contains("\"architectures\"") || config.contains("ForTokenClassification");
    }

    // No built-in descriptor is a token classifier's.
    let descriptors = descriptor::possible(model).unwrap_or_default();
    let is_known = |first: &descriptor::Descriptor| first.is_built_in() || first.kind().is_prompted();
    !descriptors.first().is_some_and(is_known)
}
