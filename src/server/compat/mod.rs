//! Other servers' routes. Each turns its client's JSON into submissions, and verdicts into the reply that the client
//! expects. They ignore options that they do not know, and judge or name any other content that they find.

pub mod analyze;
pub mod anonymize;
pub mod chat;
pub mod completions;
pub mod detect;
mod dome_policy;
pub mod embeddings;
mod fail_open;
pub mod gliner;
pub mod heuristics;
pub mod jailbreak;
pub mod labels;
pub mod litellm;
pub mod moderations;
mod openai;
pub mod perspective;
pub mod predict;
mod reply;
mod spans;

use crate::error::Result;
use crate::guard::{Descriptor, Reply, ReplyName, Target};
use crate::input::{Attachment, Input};
use crate::service::{Caller, Submission};
use crate::verdict::Verdict;

/// For a reply in words. A model that writes an answer of its own finishes it, unless an alias has another format.
fn for_reply_in_words(target: &Target, input: Input) -> Submission {
    let is_score = matches!(target.reply, Some(Reply::Named(ReplyName::Score)));
    let mut submission = if is_score { Submission::for_scores(target, input) } else { Submission::to(target, input) };
    submission.options.wants.answer = target.reply.is_none();
    submission.options.wants.own_words = target.reply.is_none();
    submission
}

/// That of the guard whose verdict this is.
fn descriptor_of<'a>(caller: &'a Caller, verdict: &Verdict) -> Result<&'a Descriptor> {
    Ok(&caller.registry()?.guard(Some(verdict.source()))?.info().descriptor)
}

/// The inputs of a request that has several. Its other content goes with the first.
fn with_attachments(
    inputs: impl ExactSizeIterator<Item = Input>,
    mut attachments: Vec<Attachment>,
) -> impl ExactSizeIterator<Item = Input> {
    inputs.map(move |input| Input { attachments: std::mem::take(&mut attachments), ..input })
}
