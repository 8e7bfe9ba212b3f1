//! The server's state, and the one path by which every route has texts judged.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::header;
use axum::http::request::Parts;
use metrics::{counter, histogram};
use parking_lot::RwLock;
use serde::de::DeserializeOwned;

use super::body;
use super::observe::Exchange;
use super::wire::{Ask, INLINE_POLICY};
use crate::classifier::Classifier;
use crate::config::{Settings, Tenant};
use crate::engine::Model;
use crate::error::{Error, Result, at_most};
use crate::model::descriptor::OVERALL;
use crate::monitor::audit::Audit;
use crate::monitor::traces::Traces;
use crate::monitor::{Metrics, names};
use crate::policy::{Category, Policy};
use crate::request::{Content, Request};
use crate::text::{list, preview};
use crate::verdict::Verdict;

pub const MAX_ITEMS: usize = 256;

pub struct App {
    /// Set once the models have loaded.
    pub classifier: OnceLock<Classifier>,
    pub settings: RwLock<Arc<Settings>>,
    pub draining: AtomicBool,
    pub client_timeout: Duration,
    pub metrics: Metrics,
    pub audit: Option<Audit>,
    pub traces: Option<Traces>,
}

impl App {
    pub fn classifier(&self) -> Result<&Classifier> {
        let loading = || {
            Error::unavailable("the models are still loading; try again when /ready answers 200")
                .retry_after(Duration::from_secs(5))
        };
        self.classifier.get().ok_or_else(loading)
    }

    /// Warns of settings that do not fit the models, which only shows once those have loaded.
    pub fn review(&self) {
        let (Some(classifier), settings) = (self.classifier.get(), self.settings.read().clone()) else { return };
        let tenants = settings.tenants.all.iter().chain(&settings.tenants.anonymous);
        let defaults: std::collections::BTreeSet<&String> = tenants.map(|tenant| &tenant.default_policy).collect();
        for model in classifier.models() {
            let unlabelled = model.descriptor.categories.is_empty();
            for cascade in settings
                .cascades
                .iter()
                .filter(|cascade| unlabelled && [&*cascade.first, &cascade.second].contains(&&*model.id))
            {
                tracing::warn!(
                    model = &*model.id,
                    "it has no `unsafe_labels`, so it can decide nothing in the cascade {}",
                    cascade.id
                );
            }
            for (id, policy) in
                settings.policies.iter().filter(|(id, policy)| defaults.contains(id) && !policy.categories.is_empty())
            {
                if let Some(error) = policy.rules(&model.descriptor, false, None, None).err().filter(|_| !unlabelled) {
                    let effect = if model.is_encoder() {
                        "judges its own categories instead"
                    } else {
                        "refuses requests that use it"
                    };
                    tracing::warn!(
                        model = &*model.id,
                        "it cannot judge the default policy {id}, and {effect}: {error}"
                    );
                    for cascade in settings.cascades.iter().filter(|cascade| *cascade.first == *model.id) {
                        tracing::warn!(
                            "under the policy {id}, the cascade {} sends every text to {}",
                            cascade.id,
                            cascade.second
                        );
                    }
                }
            }
        }
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    pub fn has_lost_every_device(&self) -> bool {
        self.classifier.get().is_some_and(|classifier| !classifier.models().iter().any(|model| model.is_alive()))
    }
}

/// An authenticated caller, with the settings as they were when its request arrived.
pub struct Caller {
    pub app: Arc<App>,
    pub settings: Arc<Settings>,
    pub tenant: Arc<Tenant>,
    pub exchange: Arc<Exchange>,
}

impl FromRequestParts<Arc<App>> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self> {
        let bearer = parts.headers.get(header::AUTHORIZATION).and_then(|value| {
            let (scheme, key) = value.as_bytes().split_at_checked(7)?;
            scheme.eq_ignore_ascii_case(b"bearer ").then_some(key)
        });
        let keys = bearer.into_iter().chain(parts.headers.get("x-api-key").map(|value| value.as_bytes()));
        let settings = app.settings.read().clone();
        let tenant = settings
            .tenants
            .authenticate(&keys.map(<[u8]>::trim_ascii).filter(|key| !key.is_empty()).collect::<Vec<_>>())?;
        let exchange = parts.extensions.get::<Arc<Exchange>>().expect("`observe` wraps every route").clone();
        exchange.tenant.get_or_init(|| tenant.id.clone());
        Ok(Self { app: app.clone(), settings, tenant, exchange })
    }
}

impl Caller {
    /// Reads a request that has its text in the field `content`, and none in a field that another route would judge.
    pub async fn read<T: DeserializeOwned>(&self, body: axum::body::Body, content: &str) -> Result<T> {
        const CONTENT: [&str; 8] =
            ["text", "texts", "prompt", "input", "response", "messages", "suffix", "prompt_embeds"];
        let (bytes, whole) = body::read(body, self.app.client_timeout).await;
        let json = whole.and_then(|()| body::parse(&bytes))?;
        if let Some(other) = CONTENT.iter().find(|&&key| key != content && !json[key].is_null() && json[key] != "") {
            return Err(Error::invalid(format!(
                "{other} would go unjudged on this route; send all the content in {content}"
            )));
        }
        body::fields(json)
    }

    /// The ids of the models, and then those of the cascades.
    pub fn served_ids<'a>(&'a self, classifier: &'a Classifier) -> impl Iterator<Item = &'a str> {
        classifier
            .models()
            .iter()
            .map(|model| &*model.id)
            .chain(self.settings.cascades.iter().map(|cascade| &*cascade.id))
    }

    /// The model of that id, or the one that has the last word in the cascade of that id.
    pub fn served<'a>(&self, classifier: &'a Classifier, id: Option<&str>) -> Result<&'a Model> {
        let cascade = id.and_then(|id| self.settings.cascade(id));
        classifier.model(cascade.map_or(id, |cascade| Some(&cascade.second))).map_err(|error| {
            let (id, served) = (preview(id.unwrap_or_default(), 200), list(self.served_ids(classifier)));
            error.code.error(format!("the model \"{id}\" is not served; use one of: {served}"))
        })
    }

    /// Checks the caller's rights, and looks up its policy.
    fn authorise(&self, classifier: &Classifier, Ask { mut request, policy_id, guideline }: Ask) -> Result<Request> {
        let overrides = [
            (request.policy.is_some(), "an inline policy"),
            (guideline.is_some(), "a guideline"),
            (!matches!(*request.content, Content::Turn { .. }), "a raw prompt"),
            (request.threshold.is_some(), "a threshold"),
            (request.categories.is_some(), "a choice of categories"),
        ];
        overrides.into_iter().filter(|(sent, _)| *sent).try_for_each(|(_, what)| self.tenant.may_override(what))?;
        self.served(classifier, request.model.as_deref())?;
        request.names_policy = request.policy.is_some() || policy_id.is_some() || guideline.is_some();
        if let Some(cascade) = request.model.as_deref().and_then(|id| self.settings.cascade(id)) {
            request.route(cascade);
        }
        let (mut id, mut policy) = match request.policy {
            Some(inline) => inline,
            None => self.settings.policy(&self.tenant, policy_id.as_deref())?,
        };
        if guideline.is_some() {
            let categories = vec![Category { name: "Guideline".to_owned(), guideline, ..Category::default() }];
            (id, policy) = (INLINE_POLICY.to_owned(), Arc::new(Policy { threshold: policy.threshold, categories }));
        }
        if id == INLINE_POLICY {
            policy.validate()?;
        }
        request.policy = Some((id, policy));
        Ok(request)
    }

    /// A result for each ask, in order.
    pub async fn judge_each(&self, asks: Vec<Result<Ask>>) -> Result<Vec<Result<Verdict>>> {
        let classifier = self.app.classifier()?;
        let requests: Vec<Result<Request>> = asks.into_iter().map(|ask| self.authorise(classifier, ask?)).collect();
        let mut results =
            self.run(classifier, requests.iter().flatten().cloned().collect(), requests.len()).await?.into_iter();
        Ok(requests
            .into_iter()
            .map(|request| request.and_then(|_| results.next().expect("each request has a result")))
            .collect())
    }

    /// A verdict for each ask, or else the first error. Asks are counted before they are made: a small body can stand
    /// for a million of them.
    pub async fn judge_all(&self, asks: impl ExactSizeIterator<Item = Ask>) -> Result<Vec<Verdict>> {
        let (classifier, count) = (self.app.classifier()?, asks.len());
        at_most(MAX_ITEMS, count, "items")?;
        let requests = asks.map(|ask| self.authorise(classifier, ask)).collect::<Result<_>>()?;
        self.run(classifier, requests, count).await?.into_iter().collect()
    }

    pub async fn judge(&self, ask: Ask) -> Result<Verdict> {
        Ok(self.judge_all(std::iter::once(ask)).await?.remove(0))
    }

    async fn run(&self, classifier: &Classifier, requests: Vec<Request>, items: usize) -> Result<Vec<Result<Verdict>>> {
        if items == 0 {
            return Err(Error::invalid("there is nothing to judge: the list is empty"));
        }
        self.tenant.spend(items)?;
        let results = classifier.classify_all(&self.tenant.id, requests.clone()).await;
        for (index, request) in requests.iter().enumerate() {
            self.record(classifier, request, results.as_ref().and_then(|results| results[index].as_ref())).await?;
        }
        results
    }

    async fn record(&self, classifier: &Classifier, request: &Request, result: Result<&Verdict, &Error>) -> Result<()> {
        let model = classifier.model(result.map_or(request.model.as_deref(), |verdict| Some(&verdict.model)))?;
        let outcome = result.map_or_else(Error::code, Verdict::outcome);
        counter!(names::JUDGEMENTS, "model" => model.id.clone(), "tenant" => self.tenant.id.clone(), "outcome" => outcome).increment(1);
        if let Ok(verdict) = result {
            let labels = |name: &str| {
                // Callers choose the names in an inline policy, and labels must stay few.
                let configured = (verdict.policy != INLINE_POLICY || name == OVERALL).then_some(name);
                let category = model.descriptor.category(name).map(|known| &*known.name).or(configured);
                [("model", model.id.to_string()), ("category", category.unwrap_or("custom").to_owned())]
            };
            for score in verdict.scores() {
                histogram!(names::SCORE, &labels(score.name())).record(score.probability());
            }
            for (name, violated) in verdict.findings() {
                counter!(names::VIOLATIONS, &labels(name)).increment(violated.into());
            }
        }
        if let Some(audit) = &self.app.audit {
            audit.record(&self.exchange.id, &self.tenant.id, &model.id, request, result).await;
        }
        Ok(())
    }
}
