//! The one error type, and the codes that callers rely on.

use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    InvalidRequest,
    Unauthorized,
    Forbidden,
    ModelNotFound,
    PolicyNotFound,
    NotFound,
    MethodNotAllowed,
    RequestTimeout,
    PromptTooLong,
    RequestTooLarge,
    RateLimited,
    Abandoned,
    Unavailable,
    InferenceFailed,
    LoadFailed,
}

impl Code {
    /// The code's name and its HTTP status.
    fn name_and_status(self) -> (&'static str, u16) {
        match self {
            Self::InvalidRequest => ("invalid_request", 400),
            Self::Unauthorized => ("unauthorized", 401),
            Self::Forbidden => ("forbidden", 403),
            Self::ModelNotFound => ("model_not_found", 404),
            Self::PolicyNotFound => ("policy_not_found", 404),
            Self::NotFound => ("not_found", 404),
            Self::MethodNotAllowed => ("method_not_allowed", 405),
            Self::RequestTimeout => ("request_timeout", 408),
            Self::PromptTooLong => ("prompt_too_long", 413),
            Self::RequestTooLarge => ("request_too_large", 413),
            Self::RateLimited => ("rate_limited", 429),
            // This is nginx's status for a caller that has left.
            Self::Abandoned => ("abandoned", 499),
            Self::Unavailable => ("analyzer_unavailable", 503),
            Self::InferenceFailed => ("inference_failed", 500),
            Self::LoadFailed => ("load_failed", 500),
        }
    }

    pub fn name(self) -> &'static str {
        self.name_and_status().0
    }

    pub fn status(self) -> u16 {
        self.name_and_status().1
    }

    /// Its `type` in OpenAI's terms.
    pub fn openai_type(self) -> &'static str {
        match self.status() {
            401 => "authentication_error",
            403 => "permission_error",
            404 => "not_found_error",
            429 => "rate_limit_error",
            500.. => "server_error",
            _ => "invalid_request_error",
        }
    }

    pub fn error(self, message: impl Into<String>) -> Error {
        Error { code: self, message: message.into(), excess: None, retry_after: None, is_our_fault: false, steps: None }
    }
}

/// Why a model did not load, or a text was not judged. Treat the text as unsafe.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub(crate) code: Code,
    pub(crate) message: String,
    /// The limit that was passed, and the actual figure.
    pub(crate) excess: Option<(usize, usize)>,
    pub(crate) retry_after: Option<Duration>,
    /// Whether the server failed, and nothing that the caller chose can have made it fail.
    pub(crate) is_our_fault: bool,
    /// What the steps of a pipeline did before it failed, for the audit log.
    pub(crate) steps: Option<Arc<serde_json::Value>>,
}

impl Error {
    /// The same code as in the HTTP API, such as `prompt_too_long`; or `load_failed`.
    pub fn code(&self) -> &'static str {
        self.code.name()
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Code::InvalidRequest.error(message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Code::Unavailable.error(message).retry_after(Duration::from_secs(1))
    }

    pub(crate) fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }

    pub(crate) fn our_fault(self) -> Self {
        Self { is_our_fault: true, ..self }
    }

    pub(crate) fn excess(self, limit: usize, actual: usize) -> Self {
        Self { excess: Some((limit, actual)), ..self }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Refuses a request that has more than `limit` of `what`.
pub(crate) fn at_most(limit: usize, actual: usize, what: &str) -> Result<()> {
    if actual <= limit {
        return Ok(());
    }
    let message = format!("the request has {actual} {what}, and at most {limit} are allowed; send less at a time");
    Err(Code::RequestTooLarge.error(message).excess(limit, actual))
}
