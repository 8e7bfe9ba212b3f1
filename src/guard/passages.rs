//! From a request to the queries for its passages, and from their verdicts back to one.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

use super::memory::KeyPrefix;
use super::{Call, Guard, Options, Overflow, Query};
use crate::error::{Error, Result, at_most};
use crate::input::{Content, Fingerprint, Input, Passage, Plan, Scope};
use crate::verdict::{Finding, Unread, Verdict};

/// The most bytes of evidence for one guard in one call. Evidence is read again with each claim, and counts each time.
const MAX_EVIDENCE_BYTES: usize = 16 << 20;

/// A request that is cut into passages.
pub struct Planned {
    pub guard: Arc<dyn Guard>,
    pub plan: Plan,
    pub options: Arc<Options>,
    /// The options for the passages that allow windows.
    windowed: Arc<Options>,
}

impl Planned {
    pub fn new(guard: Arc<dyn Guard>, input: &Arc<Input>, options: Options) -> Self {
        let abilities = guard.abilities(&options);
        let plan = Plan::new(input, options.scope, abilities);

        let is_whole = abilities.takes_whole_input && !plan.passages.is_empty();
        Self::of(guard, if is_whole { Plan::whole(input) } else { plan }, options)
    }

    pub fn of(guard: Arc<dyn Guard>, plan: Plan, mut options: Options) -> Self {
        options.evidence = plan.evidence.as_ref().map(|evidence| evidence.text.clone());

        let windowed = Options { overflow: options.overflow.or(Some(Overflow::Window)), ..options.clone() };
        Self { guard, plan, options: Arc::new(options), windowed: Arc::new(windowed) }
    }

    fn query(&self, passage: &Passage) -> Query {
        let options = if passage.allows_windows { &self.windowed } else { &self.options };
        Query { content: passage.content.clone(), options: options.clone(), is_turn: passage.fingerprint.is_some() }
    }

    /// The one verdict of the request, from those of its passages.
    pub fn conclude(&self, results: &[Result<Verdict>]) -> Result<Verdict> {
        if let [Passage { content: Content::Whole(_), .. }] = self.plan.passages[..] {
            return results[0].clone();
        }

        let mut not_judged = self.plan.not_judged.clone();
        let mut findings: Option<Vec<Finding>> = None;
        let mut verdicts = Vec::new();
        for (passage, result) in self.plan.passages.iter().zip(results) {
            let verdict = result.as_ref().map_err(Error::clone)?;
            not_judged.extend(unread_paths(passage, &verdict.unread));
            if let Some(own) = &verdict.findings {
                findings.get_or_insert_default().extend(own.iter().flat_map(|finding| finding.placed_in(passage)));
            }
            verdicts.push((passage.place(), verdict));
        }

        // Every passage is read with the same evidence.
        if let (Some(evidence), Some((_, verdict))) = (&self.plan.evidence, verdicts.first()) {
            not_judged.extend(verdict.unread.unknown_in_evidence.iter().map(|run| evidence.place.span(run.clone())));
        }
        not_judged.dedup();

        let verdict = match verdicts[..] {
            [] => return Err(nothing_to_judge()),
            [(_, only)] if self.options.scope == Scope::Last => only.clone(),
            _ => Verdict::merge(&verdicts),
        };
        Ok(Verdict { not_judged, findings, ..verdict })
    }
}

pub fn nothing_to_judge() -> Error {
    Error::invalid("there is nothing to judge: messages must end in a user, tool or assistant turn with content")
}

/// Where a passage's verdict comes from.
enum Source {
    Memory(Box<Verdict>),
    /// The index of its query.
    OwnQuery(usize),
    /// That of an earlier passage with the same content.
    Repeat(usize),
}

/// A result for each passage of each request. An error of the whole means that none was judged.
pub type Judging<'a> = BoxFuture<'a, Result<Vec<Vec<Result<Verdict>>>>>;

/// Has one guard prepare those passages of its requests whose verdicts are not remembered. Nothing runs yet.
pub async fn admit<'a>(guard: &'a dyn Guard, requests: &[&Planned], call: &'a Call) -> Result<Judging<'a>> {
    let evidence_bytes = requests.iter().map(|request| request.plan.evidence_bytes()).sum();
    at_most(MAX_EVIDENCE_BYTES, evidence_bytes, "bytes of evidence for all its claims")?;

    let mut queries = Vec::new();
    let mut query_by_key: HashMap<Fingerprint, usize> = HashMap::new();
    let mut sources_by_request = Vec::new();
    for request in requests {
        let mut key_prefix = None;
        let mut sources = Vec::new();
        for passage in &request.plan.passages {
            let key = passage.fingerprint.as_ref().map(|content| {
                let new_prefix = || KeyPrefix::new(&call.tenant, &guard.info().id, &request.windowed);
                key_prefix.get_or_insert_with(new_prefix).key(content)
            });

            if let Some(verdict) = key.and_then(|key| call.memory.as_ref()?.recall(&key)) {
                sources.push(Source::Memory(Box::new(verdict)));
            } else if let Some(&query) = key.and_then(|key| query_by_key.get(&key)) {
                sources.push(Source::Repeat(query));
            } else {
                query_by_key.extend(key.map(|key| (key, queries.len())));
                sources.push(Source::OwnQuery(queries.len()));
                queries.push(request.query(passage));
            }
        }
        sources_by_request.push(sources);
    }

    let task = if queries.is_empty() { None } else { Some(guard.prepare(queries, call).await?) };
    let judging = async move {
        let results = if let Some(task) = task { task.await? } else { Vec::new() };
        for (key, query) in query_by_key {
            if let (Some(memory), Ok(verdict)) = (&call.memory, &results[query]) {
                memory.keep(key, verdict);
            }
        }

        let result = |source| match source {
            Source::Memory(verdict) => Ok(*verdict),
            Source::OwnQuery(query) => results[query].clone(),
            Source::Repeat(query) => results[query].clone().map(Verdict::remembered),
        };
        Ok(sources_by_request.into_iter().map(|sources| sources.into_iter().map(result).collect()).collect())
    };
    Ok(judging.boxed())
}

/// Judges requests to any guards. Nothing runs unless every guard has admitted its share.
pub async fn judge(requests: &[&Planned], call: &Call) -> Result<Vec<Vec<Result<Verdict>>>> {
    let mut shares: Vec<Vec<&Planned>> = Vec::new();
    let mut share_by_request = Vec::new();
    for &request in requests {
        let share = shares.iter().position(|share| Arc::ptr_eq(&share[0].guard, &request.guard));
        share_by_request.push(share.unwrap_or(shares.len()));
        match share {
            Some(share) => shares[share].push(request),
            None => shares.push(vec![request]),
        }
    }

    let mut tasks = Vec::new();
    for share in &shares {
        tasks.push(admit(&*share[0].guard, share, call).await?);
    }

    let outcomes = join_all(tasks).await;
    if let [Err(error), ..] = &outcomes[..]
        && outcomes.iter().all(Result::is_err)
    {
        return Err(error.clone());
    }

    // One guard's failure leaves the verdicts of the others standing.
    let mut outcomes: Vec<_> = outcomes.into_iter().map(|outcome| outcome.map(Vec::into_iter)).collect();
    let results_of = |(request, share): (&&Planned, usize)| match &mut outcomes[share] {
        Ok(results) => results.next().expect("each request has results"),
        Err(error) => vec![Err(error.clone()); request.plan.passages.len()],
    };
    Ok(requests.iter().zip(share_by_request).map(results_of).collect())
}

/// Names what a guard did not read of a passage, by the places in the request.
fn unread_paths(passage: &Passage, unread: &Unread) -> Vec<String> {
    let lines = &passage.prompt_places;
    let read_lines = lines.partition_point(|(_, line)| line.start < unread.prompt_chars);
    let mut paths: Vec<String> = lines[..read_lines].iter().map(|(place, _)| place.path.to_string()).collect();

    for span in &unread.unknown {
        let mut characters = span.characters.clone();
        // The lines that were not read are named whole.
        if !span.in_response && read_lines > 0 {
            characters.start = characters.start.max(lines[read_lines - 1].1.end);
        }
        if !characters.is_empty() {
            let places = passage.locate(span.in_response, characters);
            paths.extend(places.into_iter().map(|(place, characters)| place.span(characters)));
        }
    }
    paths
}
