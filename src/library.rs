//! The library's interface: one model, called in process.

use std::sync::Arc;

use crate::config::{Config, Keys};
use crate::error::{Code, Error};
use crate::guard::{self, Overflow};
use crate::input::Input;
use crate::options::EngineOptions;
use crate::service::{Service, Submission};
use crate::verdict::Verdict;

/// A loaded safety classifier.
///
/// Clones share the model, and calls that overlap are batched into the same forward passes. Its functions need a
/// Tokio runtime with I/O and timers enabled.
#[derive(Clone)]
pub struct Classifier {
    service: Arc<Service>,
}

impl Classifier {
    /// Loads a model on the first GPU if the build and the machine have one, and else on the CPU.
    ///
    /// `model` is a Hub id such as `google/shieldgemma-2b` (optionally `@revision`), a folder, or `demo`. It may also
    /// be one of the detectors `pii`, `secrets` and `encodings`.
    pub async fn load(model: &str) -> Result<Self, Error> {
        Self::load_on(model, "auto").await
    }

    /// Loads a model on `device`: `auto`, `cpu`, `cuda`, or GPUs by number as in `cuda:0,1`.
    pub async fn load_on(model: &str, device: &str) -> Result<Self, Error> {
        Self::start(model, device).await.map_err(|error| Code::LoadFailed.error(format!("{error:#}")))
    }

    async fn start(model: &str, device: &str) -> anyhow::Result<Self> {
        let Config { models, settings, .. } = Config::load(None, &[model.parse()?], Keys::Skipped)?;
        let options = EngineOptions { device: Some(device.parse()?), ..EngineOptions::default() };

        let service = Service::local(settings);
        service.start(guard::load(models, options, service.settings().policies.clone()).await?).await?;
        Ok(Self { service: Arc::new(service) })
    }

    /// Judges a text. Dropping the future cancels the work.
    pub async fn classify(&self, request: Request) -> Result<Verdict, Error> {
        self.service.local_caller().judge(request.0).await
    }
}

/// A text to judge. By default the first model judges it for its own categories, at a threshold of 0.5.
#[derive(Clone, Debug)]
pub struct Request(Submission);

impl Request {
    /// Judges a user's message.
    pub fn prompt(text: impl Into<String>) -> Self {
        Self(Submission::new(Input::exchange(text.into(), None::<String>)))
    }

    /// Judges a model's answer to `prompt`, which may be empty. If the answer is empty, the prompt is judged.
    pub fn response(prompt: impl Into<String>, response: impl Into<String>) -> Self {
        Self(Submission::new(Input::exchange(prompt.into(), Some(response.into()))))
    }

    /// Judges only these categories. Case, spaces, `_` and `-` do not matter.
    #[must_use]
    pub fn categories(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.options.categories = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Sets the score, from 0 to 1, at which any category is a violation.
    #[must_use]
    pub fn threshold(mut self, threshold: f64) -> Self {
        self.0.options.threshold = Some(threshold);
        self
    }

    /// Judges a text that is over the model's limit in overlapping windows, instead of refusing it. Encoders do so
    /// unasked.
    #[must_use]
    pub fn windowed(mut self) -> Self {
        self.0.options.overflow = Some(Overflow::Window);
        self
    }
}
