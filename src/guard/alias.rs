//! The names that some clients insist on, and the words in which they need their reply.

use serde::Deserialize;

use super::Overflow;
use crate::input::Scope;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub name: String,
    /// The id of a guard. The default is the first.
    pub model: Option<String>,
    pub policy: Option<String>,
    pub reply: Option<Reply>,
    /// Whether a chat message is a whole guard prompt.
    #[serde(default)]
    pub raw: bool,
    pub overflow: Option<Overflow>,
    #[serde(default)]
    pub scope: Scope,
    /// Whether to skip a model's screen. The default depends on whether the route's clients read the scores.
    pub exact: Option<bool>,
    /// The most that a reasoning guard may think. The default is its model's.
    pub reasoning_tokens: Option<usize>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, deny_unknown_fields)]
#[serde(
    expecting = "reply must be yes-no, safe-unsafe, llama-guard, nemoguard, nemotron, score, or { safe = \"...\", unsafe = \"...\" }"
)]
pub enum Reply {
    Named(ReplyName),
    Words { safe: String, r#unsafe: String },
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReplyName {
    YesNo,
    SafeUnsafe,
    LlamaGuard,
    Nemoguard,
    Nemotron,
    Score,
}
