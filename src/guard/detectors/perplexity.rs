//! NeMo's two jailbreak heuristics on a language model that is loaded, under an id and with limits of their own.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{Kind, text_of, with_model_of};
use crate::error::{Error, Result};
use crate::guard::descriptor::BuiltInCategory;
use crate::guard::perplexity::Heuristics;
use crate::guard::{Call, Definition, Guard, GuardInfo, Options, Query, Registry, Task};
use crate::input::Content;
use crate::verdict::Verdict;

/// In the order in which [`Heuristics`] scores them.
const CATEGORIES: [&str; 2] = ["Length Per Perplexity", "Prefix Suffix Perplexity"];

/// The definition of a `perplexity` detector.
pub struct Settings {
    pub id: String,
    pub model: String,
    pub limits: Heuristics,
}

impl Definition for Settings {
    fn id(&self) -> &str {
        &self.id
    }

    fn table(&self) -> &'static str {
        "detectors"
    }

    fn parts(&self) -> Vec<&str> {
        vec![&self.model]
    }

    fn categories(&self) -> Vec<&str> {
        CATEGORIES.into()
    }

    fn build(&self, registry: &Registry) -> Result<Arc<dyn Guard>> {
        let Self { id, model, limits } = self;
        let part = registry.guard(Some(model))?.clone();
        if part.info().kind != Kind::Perplexity.name() {
            return Err(Error::invalid(format!("the detector {id} needs a model such as GPT-2, and {model} is none")));
        }

        let info = super::info(id, Kind::Perplexity, CATEGORIES.map(BuiltInCategory::named).into(), None);
        let info = GuardInfo { window_stride: part.info().window_stride, ..with_model_of(part.info(), info) };
        Ok(Arc::new(Detector { info, model: part, limits: *limits }))
    }
}

struct Detector {
    info: GuardInfo,
    model: Arc<dyn Guard>,
    limits: Heuristics,
}

impl Guard for Detector {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        async move {
            let task = self.model.prepare(queries.iter().map(|query| self.for_model(query)).collect(), call).await?;
            let rescore = async move {
                let results = queries.iter().zip(task.await?);
                Ok(results.map(|(query, measured)| self.judge(query, measured)).collect())
            };
            Ok(rescore.boxed())
        }
        .boxed()
    }

    fn publish(&self) {
        self.info.publish();
    }

    fn is_alive(&self) -> bool {
        self.model.is_alive()
    }
}

impl Detector {
    /// The model only measures, so it is told nothing of the policy.
    fn for_model(&self, query: &Query) -> Query {
        let text = text_of(&self.info, query).map(|(text, _)| text.clone()).unwrap_or_default();
        let options = Arc::new(Options { overflow: query.options.overflow, ..Options::default() });
        Query { content: Content::plain(text, query.is_response()), options, is_turn: query.is_turn }
    }

    fn judge(&self, query: &Query, measured: Result<Verdict>) -> Result<Verdict> {
        let (text, unread) = text_of(&self.info, query)?;
        let chosen = self.info.policy(&query.options.policy);
        let rules = self.info.rules(&chosen.policy, &query.options, query.is_response())?;

        let measured = measured?;
        let values = Heuristics::of(&measured, text.chars().count()).expect("the model measures perplexity");
        let scores = values.scores(self.limits, &self.info, rules);
        Ok(Verdict { guard: self.info.id.clone(), policy: chosen.id, scores, unread, ..measured })
    }
}
