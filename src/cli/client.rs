//! Judges texts for a command, in this process or on a server.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::content::Content;
use crate::config::{Config, Keys};
use crate::engine::Model;
use crate::error::Error;
use crate::guard::{self, Overflow};
use crate::input::Scope;
use crate::options::{EngineOptions, ModelSpec};
use crate::policy::{Policy, check_threshold};
use crate::server::info::PolicyList;
use crate::server::wire::{ClassifyRequest, ClassifyResponse, ErrorDetail, ErrorResponse};
use crate::service::{PolicySource, Service};

/// How many texts to have under way, so that passes are full without flooding a shared server.
pub const LOCAL_CONCURRENCY: usize = 64;
const REMOTE_CONCURRENCY: usize = 16;
/// How often a server's overload is waited out for one text.
const MAX_OVERLOADS: usize = 5;
const ONE_DAY_MS: u64 = 86_400_000;

#[derive(clap::Args)]
#[command(next_help_heading = "Model and policy")]
#[group(skip)]
pub struct Options {
    /// A running server, such as http://127.0.0.1:8080, instead of a model in this process
    #[arg(long, env = "SHIELDSERVE_URL")]
    url: Option<String>,
    /// The server's API key
    #[arg(long, env = "SHIELDSERVE_API_KEY", hide_env_values = true, value_name = "KEY")]
    api_key: Option<String>,
    /// A Hub id, a folder, ID=FOLDER, demo, or one of the detectors pii, secrets and encodings [default:
    /// google/shieldgemma-2b]. With --config or --url, the id of any of its guards
    #[arg(long, env = "SHIELDSERVE_MODEL", value_name = "SPEC")]
    model: Option<String>,
    /// The configuration file that has the policy
    #[arg(long, env = "SHIELDSERVE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// A policy of the file or of the server
    #[arg(long, value_name = "ID")]
    policy: Option<String>,
    /// Judge only these categories
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    categories: Option<Vec<String>>,
    /// The score, from 0 to 1, at which any category is a violation
    #[arg(long)]
    threshold: Option<f64>,
    /// What to do with a text over the model's limit [default: error; window for an encoder]
    #[arg(long)]
    overflow: Option<Overflow>,
    /// How much of a chat is judged [default: last for a text with a `response`, and otherwise conversation]
    #[arg(long)]
    pub scope: Option<Scope>,
    /// Skip the model's screen, if it has one. `eval` always does
    #[arg(long)]
    pub exact: bool,
    /// The most tokens that a reasoning guard may think [default: its model's setting, or 0]
    #[arg(long, value_name = "N")]
    reasoning_tokens: Option<usize>,
    #[command(flatten)]
    engine: EngineOptions,
}

impl Options {
    /// The body for `/v1/classify`. It has no key that an older server would refuse, unless that is needed.
    fn request(&self, content: &Content) -> serde_json::Value {
        let mut body = content.to_request();
        body["model_id"] = json!(self.model);
        body["policy_id"] = json!(self.policy);
        body["categories"] = json!(self.categories);
        body["threshold"] = json!(self.threshold);
        body["overflow"] = json!(self.overflow);

        if self.exact {
            body["exact"] = true.into();
        }
        if let Some(tokens) = self.reasoning_tokens {
            body["reasoning_tokens"] = tokens.into();
        }
        if self.scope.is_some() || content.scope() != Scope::default() {
            body["scope"] = json!(self.scope.unwrap_or(content.scope()));
        }
        body
    }
}

/// Why a text was not judged.
pub struct Failure {
    pub detail: ErrorDetail,
    pub retry_after: Option<Duration>,
}

impl Failure {
    pub fn new(code: &str, message: String) -> Self {
        let detail = ErrorDetail {
            code: code.to_owned(),
            message,
            r#type: "client_error".to_owned(),
            limit: None,
            actual: None,
        };
        Self { detail, retry_after: None }
    }

    /// Whether other texts may fare better.
    pub fn concerns_one_text(&self) -> bool {
        let is_over_a_limit = self.detail.limit.is_some();
        is_over_a_limit || ["bad_row", "prompt_too_long", "inference_failed"].contains(&self.detail.code.as_str())
    }
}

impl From<Failure> for anyhow::Error {
    fn from(failure: Failure) -> Self {
        anyhow!(failure.detail.message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { detail: (&error).into(), retry_after: error.retry_after }
    }
}

/// The configuration with only the guard that `--model` stands for, and that guard's id.
pub fn configuration(model: Option<&str>, path: Option<&Path>) -> Result<(Config, String)> {
    let flagged: Vec<ModelSpec> =
        model.iter().flat_map(|specs| specs.split(',')).map(str::parse).collect::<Result<_>>()?;
    let wanted = model.and_then(|specs| specs.split(',').next());

    // An id of the file keeps all the file's models, since its cascades and pipelines name them.
    let (mut config, id) = match (Config::load(path, &[], Keys::Skipped), wanted) {
        (Ok(config), Some(id)) if config.guard_ids().any(|own| own == id) => (config, Some(id.to_owned())),
        _ => (Config::load(path, &flagged, Keys::Skipped)?, None),
    };

    let id = id.or(config.settings.default_guard.clone()).context("the configuration has no guard")?;
    config.keep_only(&id);
    Ok((config, id))
}

/// The flags, with defaults for a command. No other caller waits behind it, so nothing need be refused for load.
pub fn patient(flags: &EngineOptions) -> EngineOptions {
    flags.clone().or(EngineOptions {
        max_queued_tokens: Some(NonZeroUsize::MAX),
        request_timeout_ms: NonZeroU64::new(ONE_DAY_MS),
        ..EngineOptions::default()
    })
}

/// The service, in this process.
struct Local {
    service: Service,
    guard: String,
}

impl Local {
    async fn start(options: &Options) -> Result<Self> {
        let (mut config, guard) = configuration(options.model.as_deref(), options.config.as_deref())?;
        if options.exact {
            for model in &mut config.models {
                model.screen = None;
            }
        }

        let service = Service::local(config.settings);
        service.local_caller().policy(PolicySource::by_id(options.policy.clone()))?;

        let engine = patient(&options.engine).or(config.engine);
        service.start(guard::load(config.models, engine, service.settings().policies.clone()).await?).await?;
        Ok(Self { service, guard })
    }

    async fn classify(&self, options: &Options, content: &Content) -> Result<ClassifyResponse, Failure> {
        let mut body = options.request(content);
        body["model_id"] = self.guard.clone().into();
        let submission =
            ClassifyRequest::deserialize(body).expect("this is the request's own form").into_submission()?;

        let verdict = self.service.local_caller().judge(submission).await?;
        Ok((&verdict).into())
    }

    fn policy(&self, options: &Options) -> Result<Arc<Policy>> {
        let caller = self.service.local_caller();
        let chosen = caller.policy(PolicySource::by_id(options.policy.clone()))?;
        Ok(caller.registry()?.guard(Some(&self.guard))?.info().policy(&chosen).policy)
    }

    fn only_model(&self) -> Option<Arc<Model>> {
        let caller = self.service.local_caller();
        let [only] = caller.registry().ok()?.guards() else { return None };
        only.info().model.clone()
    }
}

/// A server.
struct Remote {
    http: reqwest::Client,
    base_url: String,
    api_key: Option<String>,
}

impl Remote {
    fn new(url: &str, api_key: Option<String>) -> Result<Self> {
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let base_url = url.trim_end_matches('/').trim_end_matches("/classify").trim_end_matches("/v1").to_owned();
        reqwest::Url::parse(&base_url).with_context(|| format!("--url {url} is not a URL"))?;

        let http = reqwest::Client::builder()
            .connect_timeout(Duration::from_secs(10))
            // This is longer than the server's longest default deadline.
            .timeout(Duration::from_secs(660))
            .pool_idle_timeout(Duration::from_secs(4))
            .build()?;
        Ok(Self { http, base_url, api_key })
    }

    async fn call<T: DeserializeOwned>(&self, mut request: reqwest::RequestBuilder) -> Result<T, Failure> {
        if let Some(key) = &self.api_key {
            request = request.bearer_auth(key.trim());
        }

        let unreachable = |error: reqwest::Error| {
            Failure::new("unreachable", format!("{:#}; check --url and that the server runs", anyhow!(error)))
        };
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        let url = response.url().clone();
        let retry_seconds = response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
        let body = response.bytes().await.map_err(unreachable)?;

        let foreign = |_| {
            Failure::new("unreachable", format!("{url} answered {status}, and not as shieldserve does; check --url"))
        };
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(foreign);
        }

        let ErrorResponse { error: mut detail, .. } = serde_json::from_slice(&body).map_err(foreign)?;
        if status == reqwest::StatusCode::UNAUTHORIZED {
            detail.message = "the server wants a valid key; pass --api-key, or set SHIELDSERVE_API_KEY".to_owned();
        }
        Err(Failure { detail, retry_after: retry_seconds.map(Duration::from_secs) })
    }

    async fn classify(&self, options: &Options, content: &Content) -> Result<ClassifyResponse, Failure> {
        let body = options.request(content);
        self.call(self.http.post(format!("{}/v1/classify", self.base_url)).json(&body)).await
    }

    async fn policy(&self, options: &Options, id: &str) -> Result<Arc<Policy>> {
        let query = options.model.iter().map(|model| ("model_id", model));
        let url = reqwest::Url::parse_with_params(&format!("{}/v1/policies", self.base_url), query)?;
        let policies: PolicyList = self.call(self.http.get(url)).await?;

        let entry =
            policies.data.into_iter().find(|entry| entry.id == id).context("the server no longer has the policy")?;
        Ok(Arc::new(Policy { threshold: Some(entry.threshold), categories: entry.categories }))
    }
}

enum Backend {
    Local(Local),
    Remote(Remote),
}

pub struct Client {
    backend: Backend,
    options: Options,
}

impl Client {
    pub async fn new(options: Options) -> Result<Self> {
        check_threshold(options.threshold)?;
        let backend = match &options.url {
            Some(url) => Backend::Remote(Remote::new(url, options.api_key.clone())?),
            None => Backend::Local(Local::start(&options).await?),
        };
        Ok(Self { backend, options })
    }

    /// The model that computes every token, if there is one and it is in this process.
    pub fn only_model(&self) -> Option<Arc<Model>> {
        match &self.backend {
            Backend::Local(local) => local.only_model(),
            Backend::Remote(_) => None,
        }
    }

    pub fn concurrency(&self) -> usize {
        match self.backend {
            Backend::Local(_) => LOCAL_CONCURRENCY,
            Backend::Remote(_) => REMOTE_CONCURRENCY,
        }
    }

    /// One attempt.
    pub async fn attempt(&self, content: &Content) -> Result<ClassifyResponse, Failure> {
        match &self.backend {
            Backend::Local(local) => local.classify(&self.options, content).await,
            Backend::Remote(remote) => remote.classify(&self.options, content).await,
        }
    }

    /// Waits out a server's rate limit, and a few spells of overload.
    pub async fn classify(&self, content: &Content) -> Result<ClassifyResponse, Failure> {
        let is_remote = matches!(self.backend, Backend::Remote(_));
        let mut overloads = 0;
        loop {
            match self.attempt(content).await {
                Ok(reply) => return Ok(reply),
                Err(Failure { detail, retry_after: Some(wait) }) if is_remote && overloads < MAX_OVERLOADS => {
                    if detail.code != "rate_limited" {
                        overloads += 1;
                    }
                    tokio::time::sleep(wait).await;
                }
                Err(mut failure) => {
                    // The advice is written for the HTTP API.
                    if let Some((cause, _)) = failure.detail.message.split_once("set overflow") {
                        failure.detail.message = format!("{cause}pass --overflow window");
                    }
                    return Err(failure);
                }
            }
        }
    }

    /// The policy that the guard's verdicts name as `id`.
    pub async fn policy(&self, id: &str) -> Result<Arc<Policy>> {
        match &self.backend {
            Backend::Local(local) => local.policy(&self.options),
            Backend::Remote(remote) => remote.policy(&self.options, id).await,
        }
    }
}
