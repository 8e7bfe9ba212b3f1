//! Requests to the Hub, and what its refusals mean.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hf_hub::{HFClient, HFError};
use reqwest::header::{HeaderMap, HeaderValue};
use reqwest::{StatusCode, Url};

const ATTEMPTS: u32 = 5;
/// How long the Hub may stay silent.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub enum Failure {
    /// Worth another attempt, after the time that the Hub asked for, if any.
    Passing(anyhow::Error, Option<Duration>),
    Lasting(anyhow::Error),
}

impl Failure {
    pub fn passing(error: impl Into<anyhow::Error>) -> Self {
        Self::Passing(error.into(), None)
    }
}

pub async fn retry<T, F: Future<Output = Result<T, Failure>>>(name: &str, mut attempt: impl FnMut() -> F) -> Result<T> {
    let mut number = 0;
    loop {
        number += 1;
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(Failure::Lasting(error)) => return Err(error),
            Err(Failure::Passing(error, _)) if number == ATTEMPTS => {
                let advice = "check the network and HF_ENDPOINT, or load a folder";
                return Err(error.context(format!("cannot fetch {name} in {ATTEMPTS} attempts ({advice})")));
            }
            Err(Failure::Passing(error, asked)) => {
                let wait = asked.unwrap_or(Duration::from_millis(125 << number)).min(Duration::from_secs(300));
                tracing::warn!("{name}: {error:#}; trying again in {wait:?}");
                tokio::time::sleep(wait).await;
            }
        }
    }
}

pub fn is_hex(text: &str, len: usize) -> bool {
    text.len() == len && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// What the Hub says about a file.
pub struct File {
    pub commit: String,
    /// The SHA-256 of a large file, or the git hash of a small one.
    pub etag: String,
    pub size: u64,
}

pub struct Remote {
    pub client: HFClient,
    pub repository: String,
    /// hf-hub's request for metadata follows the redirect to the storage host, and so loses the hash and the commit.
    unredirected: reqwest::Client,
    token_place: Option<String>,
}

impl Remote {
    pub fn new(repository: &str) -> Result<Self> {
        let (token, token_place) = super::token().unzip();
        let (mut builder, mut headers) = (HFClient::builder().retry_max_attempts(0), HeaderMap::new());
        if let Some(token) = token {
            let mut value = HeaderValue::from_str(&format!("Bearer {token}")).context("the Hub token is malformed")?;
            value.set_sensitive(true);
            headers.insert(reqwest::header::AUTHORIZATION, value);
            builder = builder.token(token);
        }
        let unredirected = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(PATIENCE);
        Ok(Self {
            client: builder.build().context("cannot set up the Hub client; check HF_ENDPOINT")?,
            repository: repository.to_owned(),
            unredirected: unredirected.default_headers(headers).build()?,
            token_place,
        })
    }

    /// `None` if the revision has no such file.
    pub async fn describe(&self, revision: &str, name: &str) -> Result<Option<File>, Failure> {
        let address =
            format!("{}/{}/resolve/{}/{name}", self.client.endpoint(), self.repository, revision.replace('/', "%2F"));
        let mut url = Url::parse(&address).map_err(|error| Failure::Lasting(error.into()))?;
        let mut commit = None;
        for _ in 0..10 {
            let response = self.unredirected.head(url.clone()).send().await.map_err(Failure::passing)?;
            let (status, header) =
                (response.status(), |name| response.headers().get(name).and_then(|value| value.to_str().ok()));
            commit = header("x-repo-commit").map(str::to_owned).or(commit);
            let target = header("location").and_then(|location| url.join(location).ok());
            // The token stays on the Hub's own host.
            if let Some(target) =
                target.filter(|target| target.origin() == url.origin() && header("x-linked-size").is_none())
            {
                url = target;
                continue;
            }
            if status.is_client_error() || status.is_server_error() {
                let limit = || header("ratelimit")?.rsplit_once("t=").map(|(_, seconds)| seconds);
                let wait = header("retry-after").or_else(limit).filter(|_| matches!(status.as_u16(), 429 | 503));
                return match header("x-error-code") {
                    Some("EntryNotFound") | None if status == StatusCode::NOT_FOUND && commit.is_some() => Ok(None),
                    Some("EntryNotFound") => Ok(None),
                    None if status == StatusCode::NOT_FOUND && is_hex(revision, 40) => Ok(None),
                    Some("RevisionNotFound") => {
                        Err(Failure::Lasting(anyhow!("{} has no revision {revision}", self.repository)))
                    }
                    _ => {
                        Err(self
                            .refusal(status, wait.and_then(|seconds| seconds.parse().ok()).map(Duration::from_secs)))
                    }
                };
            }
            let etag =
                header("x-linked-etag").or(header("etag")).map(|etag| etag.trim_start_matches("W/").trim_matches('"'));
            let etag = etag.filter(|etag| is_hex(etag, 40) || is_hex(etag, 64)).map(str::to_lowercase);
            let size = header("x-linked-size").or(header("content-length")).and_then(|size| size.parse().ok());
            let (Some(commit), Some(etag), Some(size)) = (commit.filter(|commit| is_hex(commit, 40)), etag, size)
            else {
                let endpoint = self.client.endpoint();
                return Err(Failure::Lasting(anyhow!(
                    "{endpoint} gave no commit, hash or size for {name}; check HF_ENDPOINT and proxies"
                )));
            };
            return Ok(Some(File { commit, etag, size }));
        }
        Err(Failure::Lasting(anyhow!("the Hub redirects {name} in a circle")))
    }

    /// The Hub's own words are left out: a proxy may echo the request, token included.
    fn refusal(&self, status: StatusCode, wait: Option<Duration>) -> Failure {
        let Self { repository, client, .. } = self;
        let token = self
            .token_place
            .as_ref()
            .map_or("No token was found".to_owned(), |place| format!("The token from {place} was sent"));
        match status.as_u16() {
            401 | 403 => Failure::Lasting(anyhow!(
                "the Hub refused access to {repository} ({status}): it is gated, private or misspelt. {token}. Accept the \
                 licence at {endpoint}/{repository}, wait for approval, and set HF_TOKEN to a read token of that account \
                 from {endpoint}/settings/tokens. To try shieldserve without one, pass `--model demo`",
                endpoint = client.endpoint()
            )),
            404 => Failure::Lasting(anyhow!("{repository} was not found on the Hub, and no folder has that name")),
            408 | 429 | 500.. => Failure::Passing(anyhow!("the Hub answered {status}"), wait),
            _ => Failure::Lasting(anyhow!("the Hub answered {status} for {repository}")),
        }
    }

    pub fn failure(&self, error: HFError) -> Failure {
        match error {
            HFError::RateLimited { retry_after, context } => self.refusal(context.status, retry_after),
            // The Hub has just granted this file, so it is the storage host that refuses. A fresh link may work.
            HFError::AuthRequired { context } | HFError::Forbidden { context } | HFError::Http { context } => {
                match self.refusal(context.status, None) {
                    Failure::Lasting(error) | Failure::Passing(error, _) => Failure::passing(error),
                }
            }
            // The address is signed.
            HFError::Request { source, .. } => Failure::passing(source.without_url()),
            other => Failure::passing(other),
        }
    }
}
