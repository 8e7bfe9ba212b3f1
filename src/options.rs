//! What to load, and where and how to run it.
//!
//! A [`ModelSpec`] names one model and its [`Source`], and [`EngineOptions`] apply to all of them. Both come from flags
//! or from the configuration file.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

pub const DEFAULT_MODEL: &str = "google/shieldgemma-2b";

/// Declares a struct of options, so that each is written once for its flag, its variable and its key in the file.
macro_rules! options {
    ($(#[$attribute:meta])* pub struct $name:ident {
        $($(#[$field_attribute:meta])* pub $field:ident: Option<$type:ty>,)*
    }) => {
        $(#[$attribute])*
        pub struct $name {
            $($(#[$field_attribute])* pub $field: Option<$type>,)*
        }

        impl $name {
            /// Their keys in the file.
            pub const KEYS: &[&str] = &[$(stringify!($field)),*];

            /// These options, with `fallback`'s where they are not set.
            pub fn or(self, fallback: Self) -> Self {
                Self { $($field: self.$field.or(fallback.$field),)* }
            }
        }
    };
}
pub(crate) use options;

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Precision {
    #[default]
    Auto,
    F32,
    Bf16,
    Fp8,
    Int8,
}

impl std::fmt::Display for Precision {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Devices {
    #[default]
    Auto,
    Cpu,
    Cuda(Vec<usize>),
}

impl FromStr for Devices {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "cpu" => Ok(Self::Cpu),
            "cuda" => Ok(Self::Cuda(vec![0])),
            other => {
                let unknown = || format!("unknown device {text:?}; use auto, cpu, cuda, cuda:1 or cuda:0,1");
                let mut ordinals = Vec::new();
                for item in other.strip_prefix("cuda:").with_context(unknown)?.split(',') {
                    let ordinal = item.trim().trim_start_matches("cuda:").parse().ok().with_context(unknown)?;
                    ensure!(!ordinals.contains(&ordinal), "{text} names a device twice");
                    ordinals.push(ordinal);
                }
                Ok(Self::Cuda(ordinals))
            }
        }
    }
}

impl TryFrom<String> for Devices {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

options! {
    /// How models run. What is not set depends on the device.
    #[derive(Clone, Debug, Default, clap::Args, Deserialize)]
    #[command(next_help_heading = "Engine")]
    pub struct EngineOptions {
        /// auto, cpu, cuda, or GPUs by number as in cuda:0,1 [default: auto]
        #[arg(long, env = "SHIELDSERVE_DEVICE")]
        pub device: Option<Devices>,
        /// The arithmetic. auto is bf16 on CUDA and f32 on the CPU [default: auto]
        #[arg(long, env = "SHIELDSERVE_DTYPE", ignore_case = true)]
        pub dtype: Option<Precision>,
        /// Skip the check of the kernels at start
        #[arg(long, env = "SHIELDSERVE_NO_SELF_TEST", value_parser = clap::builder::BoolishValueParser::new(),
              num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
        pub no_self_test: Option<bool>,
        /// Tokens in a forward pass [default: what takes 100 ms on CUDA, from 1024 to 8192; 1024 to 2048 on the CPU]
        #[arg(long, env = "SHIELDSERVE_MAX_BATCH_TOKENS", value_name = "N")]
        pub max_batch_tokens: Option<NonZeroUsize>,
        /// Tokens that may wait for each replica of a model [default: 262144 on CUDA, 65536 on the CPU]
        #[arg(long, env = "SHIELDSERVE_MAX_QUEUED_TOKENS", value_name = "N")]
        pub max_queued_tokens: Option<NonZeroUsize>,
        /// Each model's KV pool in MiB [default: 65536 tokens on CUDA, 16384 on the CPU, or what fits]
        #[arg(long, env = "SHIELDSERVE_KV_CACHE_MB", value_name = "N")]
        pub kv_cache_mb: Option<NonZeroUsize>,
        /// A request's deadline [default: 30 s on CUDA, 10 min on the CPU]
        #[arg(long, env = "SHIELDSERVE_REQUEST_TIMEOUT_MS", value_name = "N")]
        pub request_timeout_ms: Option<NonZeroU64>,
        /// The time after which a pass counts as stuck [default: 60 s on CUDA, 30 min on the CPU]
        #[arg(long, env = "SHIELDSERVE_PASS_TIMEOUT_MS", value_name = "N")]
        pub pass_timeout_ms: Option<NonZeroU64>,
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    Demo,
    Folder(PathBuf),
    Hub {
        repository: String,
        revision: Option<String>,
    },
    /// A flag's name for something that is no checkpoint: a detector, or an id of the configuration file.
    Configured,
}

impl Source {
    /// A folder, which may be relative to `folder`, or else a Hub id.
    pub fn at(name: &str, folder: &Path) -> Result<Self> {
        let path = folder.join(name);
        if path.is_dir() { Ok(Self::Folder(path)) } else { Self::named(name) }
    }

    /// `demo`, or `owner/name` with an optional `@revision`.
    pub fn named(name: &str) -> Result<Self> {
        if name == "demo" {
            return Ok(Self::Demo);
        }

        let (repository, revision) = match name.split_once('@') {
            Some((repository, revision)) => (repository, Some(revision)),
            None => (name, None),
        };
        let is_plain = |part: &str| {
            let is_allowed = |character: char| character.is_ascii_alphanumeric() || "-_.+".contains(character);
            !part.is_empty() && !part.starts_with('.') && part.chars().all(is_allowed)
        };
        let has_plain_parts = |path: &str| path.split('/').all(is_plain);
        ensure!(
            repository.split('/').count() == 2 && has_plain_parts(repository) && revision.is_none_or(has_plain_parts),
            "{name:?} is not a folder, a Hub id such as {DEFAULT_MODEL}[@revision], or demo"
        );

        Ok(Self::Hub { repository: repository.to_owned(), revision: revision.map(str::to_owned) })
    }
}

/// A model to serve.
#[derive(Clone, Debug, PartialEq)]
pub struct ModelSpec {
    pub id: String,
    pub source: Source,
    pub max_prompt_chars: Option<usize>,
    pub device: Option<Devices>,
    /// Instead of the engine's.
    pub dtype: Option<Precision>,
    /// Instead of the descriptor beside the checkpoint, or the one for its id.
    pub descriptor: Option<DescriptorSource>,
    /// Instead of the checkpoint's own.
    pub tokenizer: Option<Source>,
    /// Instead of the base model that an adapter names.
    pub base: Option<Source>,
    /// These three replace the descriptor's.
    pub unsafe_labels: Option<Vec<Label>>,
    pub window_tokens: Option<NonZeroUsize>,
    pub window_stride: Option<NonZeroUsize>,
    pub unknown_letters: UnknownLetters,
    /// Whether an embedding model takes the start of a text that is too long, and does not refuse it.
    pub truncate: bool,
    pub screen: Option<ScreenSpec>,
    /// The most that it may think, where neither the request nor its alias says.
    pub reasoning_tokens: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ScreenSpec {
    pub file: PathBuf,
    /// The share of cleared texts that are judged in full all the same.
    pub audit_share: f64,
}

/// What an encoder does with a text that has many letters for which its tokenizer has no token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum UnknownLetters {
    /// It refuses the text.
    #[default]
    Error,
    /// It judges the rest, and names those letters in `not_judged`.
    Report,
}

#[derive(Clone, Debug, PartialEq)]
pub enum DescriptorSource {
    BuiltIn(String),
    File(PathBuf),
}

/// One of an encoder's labels.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "a label is its name, or its number from 0")]
pub enum Label {
    Index(usize),
    Name(String),
}

impl ModelSpec {
    pub fn new(id: &str, source: Source) -> Self {
        let id = if let Source::Hub { repository, .. } = &source { repository } else { id };
        Self {
            id: id.to_owned(),
            source,
            max_prompt_chars: None,
            device: None,
            dtype: None,
            descriptor: None,
            tokenizer: None,
            base: None,
            unsafe_labels: None,
            window_tokens: None,
            window_stride: None,
            unknown_letters: UnknownLetters::default(),
            truncate: false,
            screen: None,
            reasoning_tokens: 0,
        }
    }
}

impl FromStr for ModelSpec {
    type Err = anyhow::Error;

    fn from_str(spec: &str) -> Result<Self> {
        let path = Path::new(spec);
        if spec != "demo" && path.is_dir() {
            let named = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
            let name = named.file_name().context("name this folder as ID=FOLDER")?.to_string_lossy();
            return Ok(Self::new(&name, Source::Folder(path.to_owned())));
        }
        match spec.split_once('=') {
            Some(("", _) | (_, "")) => bail!("{spec:?} needs both parts of ID=FOLDER"),
            Some((id, folder)) => Ok(Self::new(id, Source::Folder(folder.into()))),
            None => Ok(Self::new(spec, Source::named(spec).unwrap_or(Source::Configured))),
        }
    }
}
