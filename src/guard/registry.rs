//! The one place where a name becomes a guard, for the server, the command line and the library.

use std::sync::Arc;

use super::detectors::{BUILT_IN, Kind};
use super::{Alias, Guard, Overflow, Reply};
use crate::error::{Code, Error, Result};
use crate::input::Scope;
use crate::text::{list, preview, suggestion};

const RAW_SUFFIX: &str = ":raw";
const MAX_QUOTED_CHARS: usize = 200;

/// A guard that the configuration file describes, and that loads no model of its own.
pub trait Definition: Send + Sync {
    fn id(&self) -> &str;

    /// The table of the file that it is in.
    fn table(&self) -> &'static str;

    /// The ids of the guards that it holds.
    fn parts(&self) -> Vec<&str> {
        Vec::new()
    }

    /// The categories that it has of its own, which a policy may name without a guideline.
    fn categories(&self) -> Vec<&str> {
        Vec::new()
    }

    /// False if it is sure not to say where it finds something.
    fn has_findings(&self) -> bool {
        false
    }

    /// The registry has the loaded guards, and those that are defined before this one.
    fn build(&self, registry: &Registry) -> Result<Arc<dyn Guard>>;
}

pub struct Registry {
    /// The default guard, then the other loaded ones, and then the defined ones.
    guards: Vec<Arc<dyn Guard>>,
    aliases: Vec<Alias>,
}

/// What a name stands for: a guard, and whatever its alias sets.
pub struct Target<'a> {
    /// As the caller wrote it.
    pub name: &'a str,
    pub guard: &'a Arc<dyn Guard>,
    pub policy: Option<&'a str>,
    pub reply: Option<&'a Reply>,
    pub is_raw: bool,
    pub overflow: Option<Overflow>,
    pub scope: Scope,
    pub exact: Option<bool>,
    pub reasoning_tokens: Option<usize>,
}

impl<'a> Target<'a> {
    /// A guard without an alias.
    pub fn of(name: &'a str, guard: &'a Arc<dyn Guard>) -> Self {
        Self {
            name,
            guard,
            policy: None,
            reply: None,
            is_raw: false,
            overflow: None,
            scope: Scope::Last,
            exact: None,
            reasoning_tokens: None,
        }
    }
}

impl Registry {
    /// Without a `default`, that is the first guard.
    pub fn new(
        loaded: &[Arc<dyn Guard>],
        definitions: &[Arc<dyn Definition>],
        aliases: &[Alias],
        default: Option<&str>,
    ) -> Result<Self> {
        let mut registry = Self { guards: loaded.to_vec(), aliases: aliases.to_vec() };
        for definition in definitions {
            let guard = definition.build(&registry)?;
            registry.guards.push(guard);
        }

        let is_default = |guard: &Arc<dyn Guard>| default.is_none_or(|id| *guard.info().id == *id);
        let Some(index) = registry.guards.iter().position(is_default) else {
            return Err(Error::invalid("its default guard is a model that is not loaded; that takes a restart"));
        };
        registry.guards[..=index].rotate_right(1);
        Ok(registry)
    }

    pub fn guards(&self) -> &[Arc<dyn Guard>] {
        &self.guards
    }

    /// The longest guideline that any of its guards takes.
    pub fn max_guideline_chars(&self) -> usize {
        self.guards.iter().map(|guard| guard.info().descriptor.kind().max_guideline_chars()).fold(0, usize::max)
    }

    fn ids(&self) -> impl Iterator<Item = &str> {
        self.guards.iter().map(|guard| &*guard.info().id)
    }

    fn find(&self, id: &str) -> Option<&Arc<dyn Guard>> {
        self.guards.iter().find(|guard| &*guard.info().id == id)
    }

    /// One of the detectors that need no settings, by its id or by a client's name for it. They are listed only if the
    /// configuration uses them.
    fn unlisted(name: &str) -> Option<&'static Arc<dyn Guard>> {
        BUILT_IN.iter().find(|guard| *guard.info().id == *name || guard.info().aliases.iter().any(|own| own == name))
    }

    /// The first detector of a kind. A language model will do for `perplexity`.
    pub fn first_of(&self, kind: Kind) -> Option<&Arc<dyn Guard>> {
        let is_of_kind = |guard: &&Arc<dyn Guard>| guard.info().kind == kind.name() && guard.info().parts.is_empty();
        self.guards.iter().chain(&*BUILT_IN).filter(is_of_kind).min_by_key(|guard| !guard.info().is_detector)
    }

    /// The guard of this id, or the default.
    pub fn guard(&self, id: Option<&str>) -> Result<&Arc<dyn Guard>> {
        let Some(id) = id else { return Ok(&self.guards[0]) };
        self.find(id).or_else(|| Self::unlisted(id)).ok_or_else(|| {
            let advice = Self::advice(id, &self.ids().collect::<Vec<_>>());
            let id = preview(id, MAX_QUOTED_CHARS);
            Code::ModelNotFound.error(format!("the model \"{id}\" is not served; {advice}"))
        })
    }

    /// What to tell a caller whose `name` is none of those that are `known`.
    fn advice(name: &str, known: &[&str]) -> String {
        let unlisted = BUILT_IN.iter().map(|guard| &*guard.info().id);
        format!("use one of: {}{}", list(known), suggestion(name, known.iter().copied().chain(unlisted)))
    }

    pub fn alias(&self, name: &str) -> Option<&Alias> {
        self.aliases.iter().find(|alias| alias.name == name)
    }

    /// The names that guards have by their descriptors.
    fn built_in_names(&self) -> impl Iterator<Item = (&str, &Arc<dyn Guard>)> {
        self.guards.iter().flat_map(|guard| guard.info().aliases.iter().map(move |name| (name.as_str(), guard)))
    }

    /// Each alias with its guard, but for those whose policy the caller `may_use` not.
    pub fn aliases(&self, may_use: impl Fn(&str) -> bool) -> Vec<(&str, &Arc<dyn Guard>)> {
        let usable = self.aliases.iter().filter(|alias| alias.policy.as_deref().is_none_or(&may_use));
        let configured = usable.filter_map(|alias| Some((&*alias.name, self.guard(alias.model.as_deref()).ok()?)));
        let built_in = self.built_in_names().filter(|(name, _)| self.alias(name).is_none());
        configured.chain(built_in).collect()
    }

    /// Looks up an alias first, then an id, and then a guard's built-in names. Each may be followed by `:raw`. Without
    /// a name, it is the default guard. The error lists only the aliases whose policy the caller `may_use`.
    pub fn resolve<'a>(&'a self, name: Option<&'a str>, may_use: impl Fn(&str) -> bool) -> Result<Target<'a>> {
        let name = name.filter(|name| !name.is_empty()).unwrap_or(&self.guards[0].info().id);
        let without_suffix = name.strip_suffix(RAW_SUFFIX).filter(|_| self.alias(name).is_none());
        let wanted = without_suffix.unwrap_or(name);

        let alias = self.alias(wanted);
        let guard = match alias {
            Some(alias) => Some(self.guard(alias.model.as_deref())?),
            None => self.find(wanted).or_else(|| Some(self.built_in_names().find(|(own, _)| *own == wanted)?.1)),
        };
        let Some(guard) = guard.or_else(|| Self::unlisted(wanted)) else {
            let known: Vec<&str> = self.ids().chain(self.aliases(may_use).into_iter().map(|(name, _)| name)).collect();
            let advice = Self::advice(wanted, &known);
            let name = preview(name, MAX_QUOTED_CHARS);
            return Err(Code::ModelNotFound.error(format!("there is no model or alias \"{name}\"; {advice}")));
        };

        Ok(Target {
            name,
            guard,
            policy: alias.and_then(|alias| alias.policy.as_deref()),
            reply: alias.and_then(|alias| alias.reply.as_ref()),
            is_raw: without_suffix.is_some() || alias.is_some_and(|alias| alias.raw),
            overflow: alias.and_then(|alias| alias.overflow),
            scope: alias.map(|alias| alias.scope).unwrap_or_default(),
            exact: alias.and_then(|alias| alias.exact),
            reasoning_tokens: alias.and_then(|alias| alias.reasoning_tokens),
        })
    }
}
