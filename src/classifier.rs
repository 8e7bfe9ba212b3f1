//! The one way from a request to a verdict, for the library, the command line and every route.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use tokio::sync::Semaphore;

use crate::engine::{self, Model};
use crate::error::{Code, Error, Result, at_most};
use crate::options::{EngineOptions, ModelSpec};
use crate::policy::{DEFAULT_POLICY, DEFAULT_THRESHOLD, Policy, Rule, check_threshold};
use crate::prompt::windows::{self, MAX_DISTINCT_TOKENS};
use crate::request::{Content, Overflow, Request};
use crate::scheduler::Prompts;
use crate::text::{list, preview};
use crate::verdict::{Score, Verdict};

/// A raw prompt holds a template and a guideline too.
const RAW_ALLOWANCE: usize = 4000;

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

/// A request as token ids.
struct Prepared {
    model: usize,
    policy: String,
    rules: Vec<Rule>,
    of_response: bool,
    /// With windows, each one's characters. The prompts are then by window, and by rule within it.
    spans: Option<Vec<Range<usize>>>,
    prompts: Prompts,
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
        let (started, count) = (Instant::now(), requests.len());
        let mut prepared = Vec::with_capacity(count);
        let mut tokens = 0;
        // One at a time, so that a large batch takes turns at the tokenisers with other callers.
        for request in requests {
            let one = self.prepare_aside(request).await;
            tokens += one.as_ref().map_or(0, |one| one.prompts.distinct());
            at_most(MAX_DISTINCT_TOKENS, tokens, "distinct tokens")?;
            prepared.push(one);
        }
        let mut tickets = Vec::new();
        for (index, model) in self.models.iter().enumerate() {
            let sizes: Vec<usize> =
                prepared.iter().flatten().filter(|one| one.model == index).map(|one| one.prompts.distinct()).collect();
            tickets.push(if sizes.is_empty() { Vec::new() } else { model.admit(tenant, &sizes)? }.into_iter());
        }
        let verdicts = prepared.into_iter().map(|one| {
            let admitted = one.map(|one| (tickets[one.model].next().expect("each request has a ticket"), one));
            async move { self.judge(tenant, admitted?, started).await }
        });
        Ok(join_all(verdicts).await)
    }

    async fn prepare_aside(&self, request: Request) -> Result<Prepared> {
        let (index, models) = (self.index_of(request.model.as_deref())?, self.models.clone());
        check_characters(&models[index], &request)?;
        let permit = self.tokenisers.clone().acquire_owned().await;
        let preparing = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            prepare(&models[index], index, request)
        });
        preparing.await.map_err(|_| Code::InferenceFailed.error("tokenising failed, so the text was not judged"))?
    }

    async fn judge(
        &self,
        tenant: &Arc<str>,
        (ticket, prepared): (engine::Ticket, Prepared),
        started: Instant,
    ) -> Result<Verdict> {
        let Prepared { model, policy, rules, of_response, spans, prompts } = prepared;
        let (model, prompt_tokens) = (&self.models[model], prompts.total());
        let scoring = tokio::time::timeout(
            model.deadline().saturating_sub(started.elapsed()),
            model.score(tenant, prompts, ticket),
        );
        let late = |_| {
            model
                .busy(format!("the text was not judged within the deadline of {:?}; try again later", model.deadline()))
        };
        let scored = scoring.await.map_err(late)??;
        let count = rules.len();
        let score = |(index, rule): (usize, Rule)| {
            let margins = scored.margins[index..].iter().step_by(count).enumerate();
            let (window, &margin) = margins.max_by(|a, b| a.1.total_cmp(b.1)).expect("each rule has a prompt");
            Score {
                name: rule.name,
                margin,
                threshold: rule.threshold,
                span: spans.as_ref().map(|spans| spans[window].clone()),
            }
        };
        Ok(Verdict {
            scores: rules.into_iter().enumerate().map(score).collect(),
            model: model.id.clone(),
            policy,
            of_response,
            prompt_tokens,
            computed_tokens: scored.computed,
            elapsed: started.elapsed(),
        })
    }
}

fn too_long(model: &Model, unit: &str, limit: usize, actual: usize) -> Result<()> {
    if actual <= limit {
        return Ok(());
    }
    let message = format!(
        "the prompt has {actual} {unit}, and {} takes {limit}; shorten it, or set overflow to \"window\" in a /v1/classify request or an alias (raw prompts cannot be cut)",
        model.id
    );
    Err(Code::PromptTooLong.error(message).excess(limit, actual))
}

/// Comes before tokenising, which takes far longer.
fn check_characters(model: &Model, request: &Request) -> Result<()> {
    let limit = model.limits.characters;
    match &*request.content {
        Content::Turn { user, response } if request.overflow != Some(Overflow::Window) => too_long(
            model,
            "characters",
            limit,
            user.chars().count() + response.as_deref().map_or(0, |text| text.chars().count()),
        ),
        Content::RawText(text) => too_long(model, "characters", limit + RAW_ALLOWANCE, text.chars().count()),
        _ => Ok(()),
    }
}

fn prepare(model: &Model, index: usize, request: Request) -> Result<Prepared> {
    check_threshold(request.threshold)?;
    let (id, policy) =
        request.policy.unwrap_or_else(|| (DEFAULT_POLICY.to_owned(), Arc::new(Policy::of(model.descriptor))));
    let raw = |ids: Vec<u32>| {
        let threshold = request.threshold.or(policy.threshold).unwrap_or(DEFAULT_THRESHOLD);
        Ok((
            vec![Rule { name: "Raw Prompt".to_owned(), guideline: String::new(), threshold }],
            None,
            vec![raw_prompt(model, ids)?],
        ))
    };
    let (rules, spans, ids) = match &*request.content {
        Content::RawText(text) => raw(model.prompter.parse_raw(text)?)?,
        Content::RawIds(ids) => raw(ids.clone())?,
        Content::Turn { user, response } => {
            let rules =
                policy.rules(model.descriptor, response.is_some(), request.categories.as_deref(), request.threshold)?;
            let guidelines: Vec<&str> = rules.iter().map(|rule| &*rule.guideline).collect();
            if request.overflow == Some(Overflow::Window) {
                let windows = windows::cut(&model.prompter, user, response.as_deref(), &guidelines, model.limits)?;
                let spans = windows.iter().map(|window| window.span.clone()).collect();
                (rules, Some(spans), windows.into_iter().flat_map(|window| window.prompts).collect())
            } else {
                let ids = model.prompter.build(user, response.as_deref(), &guidelines)?;
                (rules, None, ids)
            }
        }
    };
    too_long(model, "tokens with its template", model.limits.tokens, ids.iter().map(Vec::len).max().unwrap_or(0))?;
    let of_response = matches!(&*request.content, Content::Turn { response: Some(_), .. });
    Ok(Prepared { model: index, policy: id, rules, of_response, spans, prompts: Prompts::new(ids) })
}

fn raw_prompt(model: &Model, ids: Vec<u32>) -> Result<Vec<u32>> {
    let ids = model.prompter.finish_raw(ids)?;
    let cues = || model.descriptor.categories.iter().filter_map(|known| known.cue.as_deref());
    if !model.descriptor.reads_guidelines()
        && !cues().any(|cue| model.prompter.plain(cue).is_ok_and(|cue| ids.ends_with(&cue)))
    {
        return Err(Error::invalid(format!(
            "{} cannot follow a prompt written for another model: a raw prompt must be {:?}, with one of {} as the guideline",
            model.id,
            model.descriptor.prompt_template,
            list(cues())
        )));
    }
    Ok(ids)
}
