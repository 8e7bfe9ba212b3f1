//! Other servers' routes, each a thin adapter onto [`Caller::judge_all`]. They ignore options that they do not know.

pub mod chat;
pub mod completions;
pub mod jailbreak;
pub mod litellm;
pub mod moderations;
mod openai;
mod reply;

use super::app::Caller;
use super::wire::Ask;
use crate::config::{Alias, Reply};
use crate::engine::Model;
use crate::error::{Code, Result};
use crate::request::{Content, Overflow};
use crate::text::{list, preview};

/// What the `model` of a compatibility request stands for.
pub struct Target<'a> {
    /// As the caller wrote it.
    name: &'a str,
    model: &'a Model,
    policy: Option<String>,
    reply: Option<&'a Reply>,
    raw: bool,
    overflow: Option<Overflow>,
}

impl Caller {
    /// The aliases whose policies this caller may use.
    pub fn aliases(&self) -> impl Iterator<Item = &Alias> {
        self.settings
            .aliases
            .iter()
            .filter(|alias| alias.policy.as_ref().is_none_or(|policy| self.tenant.may_use(policy)))
    }

    /// Looks up an alias first, and then a model. Either may be followed by `:raw`.
    fn target<'a>(&'a self, name: Option<&'a str>) -> Result<Target<'a>> {
        let classifier = self.app.classifier()?;
        let name = name.filter(|name| !name.is_empty()).unwrap_or(&classifier.model(None)?.id);
        let base = name.strip_suffix(":raw").filter(|_| self.settings.alias(name).is_none());
        let alias = self.settings.alias(base.unwrap_or(name));
        let model =
            classifier.model(alias.map_or(base.or(Some(name)), |alias| alias.model.as_deref())).map_err(|_| {
                let known =
                    classifier.models().iter().map(|model| &*model.id).chain(self.aliases().map(|alias| &*alias.name));
                Code::ModelNotFound.error(format!(
                    "there is no model or alias \"{}\"; use one of: {}",
                    preview(name, 200),
                    list(known)
                ))
            })?;
        Ok(Target {
            name,
            model,
            policy: alias.and_then(|alias| alias.policy.clone()),
            reply: alias.and_then(|alias| alias.reply.as_ref()),
            raw: base.is_some() || alias.is_some_and(|alias| alias.raw),
            overflow: alias.and_then(|alias| alias.overflow),
        })
    }
}

impl Target<'_> {
    fn ask(&self, content: Content) -> Ask {
        let mut ask = Ask { policy_id: self.policy.clone(), ..Ask::new(content) };
        (ask.request.model, ask.request.overflow) = (Some(self.model.id.to_string()), self.overflow);
        ask
    }

    fn ask_prompt(&self, user: String) -> Ask {
        self.ask(Content::Turn { user, response: None })
    }
}
