//! Guards, which turn a text into a verdict. They know nothing of HTTP, of tenants' rights or of devices.
//!
//! Every kind implements [`Guard`], in a file of its own. The [`Registry`] finds one by name, and its [`GuardInfo`] says
//! what it can do, so that nothing above asks which kind it is.
//!
//! A guard that runs a model implements the narrower `ModelGuard`, and `Hosted` does the rest: tokenising off the
//! server's threads, admission and the deadline. Its [`Descriptor`] has what the checkpoint does not say, such as the
//! templates and the categories. Detectors, cascades and pipelines are built from a [`Definition`], anew at each reload.
//!
//! A guard is asked about one passage at a time. [`passages`] cuts a request into those, and merges their verdicts.

mod alias;
mod call;
pub mod cascade;
pub mod descriptor;
pub mod detectors;
mod embedder;
mod fact_checker;
#[cfg(test)]
pub mod held;
mod hosted;
mod info;
pub mod known;
mod listing;
mod load;
mod memory;
mod parts;
pub mod passages;
mod perplexity;
pub mod pipeline;
pub mod prompt;
mod prompted;
mod query;
mod reasoning;
mod registry;
mod rules;
pub mod screen;
mod sequence_classifier;
mod token_classifier;
mod yes_no;

pub use alias::{Alias, Reply, ReplyName};
pub use call::Call;
pub use descriptor::{Descriptor, Effort};
pub use embedder::{Embeddable, Embeddings};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
pub use info::GuardInfo;
pub use load::{check_fit, load};
pub use memory::Memory;
pub use parts::ModelParts;
pub use perplexity::Heuristics;
pub use query::{ChosenPolicy, Options, Overflow, Query, Wants};
pub use registry::{Definition, Registry, Target};

use crate::error::{Error, Result};
use crate::input::Abilities;
use crate::policy::Policy;
use crate::verdict::Verdict;

/// Work that is admitted and has not started. Awaiting it gives a result for each query, in order, or an error of the
/// whole. Dropping it cancels the work.
pub type Task<'a> = BoxFuture<'a, Result<Vec<Result<Verdict>>>>;

pub trait Guard: Send + Sync {
    fn info(&self) -> &GuardInfo;

    /// Checks the queries, tokenises them and takes their places in the queue, and runs nothing. So a call that needs
    /// several guards is admitted as a whole or not at all. A query that cannot be judged fails alone, in the task.
    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>>;

    /// A vector for each input, or its first `dimensions` values. Only a guard whose info has dimensions can.
    fn embed<'a>(
        &'a self,
        _inputs: Vec<Embeddable>,
        _dimensions: Option<usize>,
        _call: &'a Call,
    ) -> BoxFuture<'a, Result<Embeddings>> {
        let message = format!("{} is not an embedding model; /v1/models gives the kind of each", self.info().id);
        std::future::ready(Err(Error::invalid(message))).boxed()
    }

    /// How a conversation is to be put to it, under these options.
    fn abilities(&self, options: &Options) -> Abilities {
        self.info().abilities(options)
    }

    /// Warns in the log of settings under which it cannot work as the operator expects. `default_policies` are those of
    /// the tenants, each with its id.
    fn review(&self, default_policies: &[(&str, &Policy)]) {
        self.info().review(default_policies);
    }

    /// Does whatever its first query would otherwise wait for.
    fn warm_up(&self) -> BoxFuture<'_, Result<()>> {
        std::future::ready(Ok(())).boxed()
    }

    /// Brings its metrics up to date, for a scrape.
    fn publish(&self) {}

    /// False once every device that it needs has failed.
    fn is_alive(&self) -> bool {
        true
    }
}
