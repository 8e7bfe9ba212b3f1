//! The one way from a request to a verdict, for the library, the command line and every route.

mod cascade;
mod judge;
mod prepare;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use cascade::Cascade;
use futures_util::future::join_all;
use prepare::Prepared;
pub(crate) use prepare::policy_for;
use tokio::sync::Semaphore;

use crate::engine::{self, Model};
use crate::error::{Code, Error, Result, at_most};
use crate::options::{EngineOptions, ModelSpec};
use crate::prompt::windows::MAX_DISTINCT_TOKENS;
use crate::request::Request;
use crate::text::{list, preview};
use crate::verdict::Verdict;

/// A loaded safety classifier.
///
/// Clones share the model, and calls that overlap are batched into the same forward passes. Its functions need a
/// Tokio runtime with I/O and timers enabled.
#[derive(Clone)]
pub struct Classifier {
    models: Arc<[Model]>,
    /// Bounds the threads that tokenise.
    tokenisers: Arc<Semaphore>,
}

impl Classifier {
    /// Loads a model on the first GPU if the build and the machine have one, and else on the CPU.
    ///
    /// `model` is a Hub id such as `google/shieldgemma-2b` (optionally `@revision`), a folder, or `demo`.
    pub async fn load(model: &str) -> Result<Self, Error> {
        Self::load_on(model, "auto").await
    }

    /// Loads a model on `device`: `auto`, `cpu`, `cuda`, or GPUs by number as in `cuda:0,1`.
    pub async fn load_on(model: &str, device: &str) -> Result<Self, Error> {
        let loading = async {
            Self::start(vec![model.parse()?], EngineOptions { device: Some(device.parse()?), ..Default::default() })
                .await
        };
        loading.await.map_err(|error| Code::LoadFailed.error(format!("{error:#}")))
    }

    /// Judges a text. Dropping the future cancels the work.
    pub async fn classify(&self, request: Request) -> Result<Verdict, Error> {
        self.classify_all(&Arc::from(""), vec![request]).await?.pop().expect("each request has a result")
    }

    pub(crate) async fn start(specs: Vec<ModelSpec>, options: EngineOptions) -> anyhow::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(2, |count| count.get().max(2));
        Ok(Self { models: engine::load(specs, options).await?.into(), tokenisers: Arc::new(Semaphore::new(threads)) })
    }

    pub(crate) fn models(&self) -> &[Model] {
        &self.models
    }

    fn index_of(&self, id: Option<&str>) -> Result<usize> {
        let Some(id) = id else { return Ok(0) };
        self.models.iter().position(|model| &*model.id == id).ok_or_else(|| {
            let served = list(self.models.iter().map(|model| &model.id));
            Code::ModelNotFound.error(format!("the model \"{}\" is not served; use one of: {served}", preview(id, 200)))
        })
    }

    pub(crate) fn model(&self, id: Option<&str>) -> Result<&Model> {
        Ok(&self.models[self.index_of(id)?])
    }

    /// A result for each request, in order. They are admitted together: an error of the whole means that none ran.
    pub(crate) async fn classify_all(&self, tenant: &Arc<str>, requests: Vec<Request>) -> Result<Vec<Result<Verdict>>> {
        let started = Instant::now();
        let firsts = match self.judge_together(tenant, &requests, started).await {
            Err(error) if requests.iter().all(|request| request.cascade.is_some()) => vec![Err(error); requests.len()],
            firsts => firsts?,
        };
        self.conclude(tenant, &requests, firsts, started).await
    }

    /// Each request on the model that it names.
    async fn judge_together(
        &self,
        tenant: &Arc<str>,
        requests: &[Request],
        started: Instant,
    ) -> Result<Vec<Result<Verdict>>> {
        let (mut prepared, mut tokens) = (Vec::new(), 0);
        // One at a time, so that a large batch takes turns at the tokenisers with other callers.
        for request in requests {
            let one = async {
                self.check_first_stage(request)?;
                let index = self.index_of(request.model.as_deref())?;
                Ok((index, self.prepare_aside(index, request.clone()).await?))
            };
            let one: Result<(usize, Prepared)> = one.await;
            tokens += one.as_ref().map_or(0, |(_, one)| one.prompts.distinct());
            at_most(MAX_DISTINCT_TOKENS, tokens, "distinct tokens")?;
            prepared.push(one);
        }
        let mut tickets = Vec::new();
        for (index, model) in self.models.iter().enumerate() {
            let own = prepared.iter().flatten().filter(|(own, _)| *own == index);
            let sizes: Vec<usize> = own.map(|(_, one)| one.prompts.distinct()).collect();
            tickets.push(if sizes.is_empty() { Vec::new() } else { model.admit(tenant, &sizes)? }.into_iter());
        }
        let verdicts = prepared.into_iter().map(|one| {
            let admitted =
                one.map(|(index, one)| (index, one, tickets[index].next().expect("each request has a ticket")));
            async move {
                let (index, one, ticket) = admitted?;
                judge::judge(&self.models[index], tenant, one, ticket, started).await
            }
        });
        Ok(join_all(verdicts).await)
    }

    async fn prepare_aside(&self, index: usize, request: Request) -> Result<Prepared> {
        let models = self.models.clone();
        prepare::check_characters(&models[index], &request)?;
        let permit = self.tokenisers.clone().acquire_owned().await;
        let preparing = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            prepare::prepare(&models[index], &request)
        });
        preparing.await.map_err(|_| Code::InferenceFailed.error("tokenising failed, so the text was not judged"))?
    }
}
