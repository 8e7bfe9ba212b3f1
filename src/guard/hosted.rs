//! What all guards that run a model share: tokenising off the server's threads, admission, and the deadline.

use std::sync::{Arc, LazyLock};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tokio::sync::Semaphore;

use super::{Call, Guard, GuardInfo, Query, Task};
use crate::batch::{Job, Output, common_prefix_len};
use crate::engine::{Model, Session, Ticket};
use crate::error::{Code, Error, Result};
use crate::input::Content;
use crate::network::Readout;
use crate::policy::{Policy, check_threshold};
use crate::verdict::{Unread, Verdict};

/// Bounds the threads that tokenise.
static TOKENISERS: LazyLock<Semaphore> = LazyLock::new(threads);

/// A permit for each core.
pub fn threads() -> Semaphore {
    Semaphore::new(std::thread::available_parallelism().map_or(2, |count| count.get().max(2)))
}

/// A kind of guard that puts each text to one model.
pub trait ModelGuard: Send + Sync + 'static {
    /// What it needs to keep from preparing a text to reading the model's numbers.
    type Pending: Send + 'static;

    /// What it needs of the model's head.
    fn readout(&self) -> Readout<'_> {
        Readout::default()
    }

    /// Fills in what is special about its kind. `max_tokens` starts as the model's context.
    fn describe(&self, info: &mut GuardInfo);

    /// Turns a query into token ids, or says why it cannot be judged. It may block.
    fn prepare(&self, info: &GuardInfo, query: &Query) -> Result<(Job, Self::Pending)>;

    /// Runs the job, and any that follow from it. The tokens and the time are filled in afterwards.
    fn judge(
        &self,
        info: &GuardInfo,
        session: &Session,
        job: Job,
        pending: Self::Pending,
    ) -> impl Future<Output = Result<Verdict>> + Send;

    /// What it has to add to [`Guard::review`].
    fn review(&self, _info: &GuardInfo, _default_policies: &[(&str, &Policy)]) {}

    /// What it has to add to [`Guard::publish`].
    fn publish(&self) {}
}

/// A [`ModelGuard`] of any kind whose model is not loaded yet.
pub trait Unhosted: Send + Sync {
    fn readout(&self) -> Readout<'_>;

    fn host(self: Box<Self>, info: GuardInfo, model: Arc<Model>) -> Arc<dyn Guard>;
}

impl<G: ModelGuard> Unhosted for G {
    fn readout(&self) -> Readout<'_> {
        ModelGuard::readout(self)
    }

    fn host(self: Box<Self>, mut info: GuardInfo, model: Arc<Model>) -> Arc<dyn Guard> {
        info.max_tokens = model.context();
        info.model = Some(model.clone());
        self.describe(&mut info);
        Arc::new(Hosted { guard: Arc::new(*self), info: Arc::new(info), model })
    }
}

struct Hosted<G> {
    guard: Arc<G>,
    info: Arc<GuardInfo>,
    model: Arc<Model>,
}

impl<G: ModelGuard> Guard for Hosted<G> {
    fn info(&self) -> &GuardInfo {
        &self.info
    }

    fn prepare<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> BoxFuture<'a, Result<Task<'a>>> {
        self.admit(queries, call).boxed()
    }

    fn review(&self, default_policies: &[(&str, &Policy)]) {
        self.info.review(default_policies);
        self.guard.review(&self.info, default_policies);
    }

    fn publish(&self) {
        self.model.publish();
        self.guard.publish();
        self.info.publish();
    }

    fn is_alive(&self) -> bool {
        self.model.is_alive()
    }
}

impl<G: ModelGuard> Hosted<G> {
    async fn admit<'a>(&'a self, queries: Vec<Query>, call: &'a Call) -> Result<Task<'a>> {
        let model = &self.model;
        let mut latest_turns = LatestTurns::default();
        let mut prepared = Vec::new();
        let mut sizes = Vec::new();

        // One at a time, so that a large batch takes turns at the tokenisers with other callers.
        for query in &queries {
            let result = self.tokenise(query).await;
            if let Ok((job, _)) = &result {
                let size = job.distinct_tokens() - latest_turns.shared_start(query, job);
                call.spend(&model.id, size)?;
                sizes.push(size);
            }
            prepared.push(result);
        }

        // Overload and a missed deadline are our fault, unless the call is so large that it may have caused them.
        let blame = move |error: Error| {
            let is_modest = call.tokens_on(&model.id).spent <= self.info.max_tokens;
            if is_modest && error.code == Code::Unavailable { error.our_fault() } else { error }
        };

        let tickets = if sizes.is_empty() {
            Vec::new()
        } else {
            model.admit(&call.tenant, &sizes, call.tokens_on(&model.id).queued).map_err(blame)?
        };
        let mut tickets = tickets.into_iter().map(|ticket| (call.queue(&model.id, ticket.tokens()), ticket));

        let mut runs = Vec::new();
        for result in prepared {
            let admitted = result.map(|work| (work, tickets.next().expect("each job has a ticket")));
            runs.push(async move {
                let ((job, pending), (_queued, ticket)) = admitted?;
                self.run(job, pending, ticket, call).await.map_err(blame)
            });
        }
        Ok(join_all(runs).map(Ok).boxed())
    }

    async fn tokenise(&self, query: &Query) -> Result<(Job, G::Pending)> {
        check_threshold(query.options.threshold)?;
        let guard = self.guard.clone();
        let info = self.info.clone();
        let query = query.clone();
        off_thread(move || guard.prepare(&info, &query)).await
    }

    async fn run(&self, job: Job, pending: G::Pending, ticket: Ticket, call: &Call) -> Result<Verdict> {
        let session = Session::open(&self.model, &call.tenant, ticket)?;
        let prompt_tokens = job.total_tokens();

        let judging = self.guard.judge(&self.info, &session, job, pending);
        let verdict = before_deadline(&self.model, call, judging).await?;
        Ok(Verdict { prompt_tokens, computed_tokens: session.close(), elapsed: call.started.elapsed(), ..verdict })
    }
}

/// Runs work that blocks, such as tokenising, on one of a few threads.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    on_one_of(&TOKENISERS, work).await
}

pub async fn on_one_of<T: Send + 'static>(
    threads: &'static Semaphore,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    // The permit moves to the thread, which goes on even if the caller leaves.
    let permit = threads.acquire().await;
    let working = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        work()
    });
    working.await.map_err(|_| Code::InferenceFailed.error("reading the text failed, so it was not judged"))?
}

/// Cancels `work` once the call is older than the model's deadline.
pub async fn before_deadline<T>(model: &Model, call: &Call, work: impl Future<Output = Result<T>>) -> Result<T> {
    let deadline = model.deadline();
    tokio::time::timeout(deadline.saturating_sub(call.started.elapsed()), work).await.unwrap_or_else(|_| {
        Err(model.busy(format!("the text was not judged within the deadline of {deadline:?}; try again later")))
    })
}

/// The token ids of the latest prompt and of the latest answer of a conversation.
///
/// Each turn starts with the template's preamble, and perhaps with the history. That is computed once, and so counts
/// once against the limits.
#[derive(Default)]
struct LatestTurns {
    prompt: Vec<u32>,
    answer: Vec<u32>,
}

impl LatestTurns {
    /// How many tokens a job shares with the turn of its kind before it. A last token is never shared.
    fn shared_start(&mut self, query: &Query, job: &Job) -> usize {
        if !query.is_turn || job.output() != Output::NextTokenLogits {
            return 0;
        }

        let ids = &job.sequences()[0];
        let latest = if query.is_response() { &mut self.answer } else { &mut self.prompt };
        let before = std::mem::replace(latest, ids.clone());
        common_prefix_len(&before, &ids[..ids.len() - 1])
    }
}

/// Refuses a prompt that has more than `limit` of `unit`. `can_cut` says whether windows would help.
pub fn check_length(info: &GuardInfo, unit: &str, limit: usize, actual: usize, can_cut: bool) -> Result<()> {
    const ADVICE: &str =
        ", or set overflow to \"window\" in a /v1/classify request or an alias (raw prompts cannot be cut)";
    if actual <= limit {
        return Ok(());
    }

    let advice = if can_cut { ADVICE } else { "" };
    let message = format!("the prompt has {actual} {unit}, and {} takes {limit}; shorten it{advice}", info.id);
    Err(Code::PromptTooLong.error(message).excess(limit, actual))
}

/// For a guard that reads one plain text: the response if there is one, and else the prompt. With it comes what that
/// leaves unread.
pub fn only_text<'a>(info: &GuardInfo, query: &'a Query) -> Result<(&'a str, Unread)> {
    let Content::Turn { user, response, .. } = &query.content else {
        return Err(Error::invalid(format!("{} takes no raw prompt; send the text itself", info.id)));
    };
    if query.options.wants.pair {
        return Err(Error::invalid(format!("{} takes no pair of texts; send it to /v1/classify", info.id)));
    }
    check_length(info, "characters", info.max_chars, query.content.chars(), false)?;

    Ok(match response {
        Some(response) => (response, Unread { prompt_chars: user.chars().count(), ..Unread::default() }),
        None => (user, Unread::default()),
    })
}

/// The guard's template for a prompt, or for a response.
pub fn template(info: &GuardInfo, of_response: bool) -> Result<&str> {
    let (template, cause) = if of_response {
        let cause = "has no response_template and judges prompts only; send the text without a response";
        (&info.descriptor.response_template, cause)
    } else {
        (&info.descriptor.prompt_template, "judges a response beside its text; send both")
    };
    template.as_deref().ok_or_else(|| Error::invalid(format!("{} {cause}", info.id)))
}
