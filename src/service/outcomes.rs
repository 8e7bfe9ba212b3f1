//! What became of each text of a request. Every outcome is counted and audited here, when the request ends, so that it
//! cannot end in a way that leaves no trace.

use std::sync::{Arc, OnceLock};

use metrics::{counter, histogram};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Service;
use super::audit::{Entry, Fate};
use crate::error::{Code, Result};
use crate::guard::passages::Planned;
use crate::guard::{Descriptor, Guard, Options, Registry};
use crate::input::Passage;
use crate::monitor::names;
use crate::policy::INLINE_POLICY;
use crate::verdict::{OVERALL, Part, Verdict};

/// The label for a model or a tenant that is not known.
const UNKNOWN: &str = "none";

/// The record of one request, which is filled in while it is served.
pub struct Ledger {
    pub request_id: String,
    pub started: Instant,
    tenant: OnceLock<Arc<str>>,
    outcomes: Mutex<Vec<Outcome>>,
}

impl Ledger {
    pub fn new(request_id: String) -> Self {
        Self { request_id, started: Instant::now(), tenant: OnceLock::new(), outcomes: Mutex::default() }
    }

    pub fn tenant(&self) -> &str {
        self.tenant.get().map_or(UNKNOWN, |id| id)
    }

    pub(super) fn set_tenant(&self, id: &Arc<str>) {
        self.tenant.get_or_init(|| id.clone());
    }

    pub(super) fn set_outcomes(&self, outcomes: Vec<Outcome>) {
        *self.outcomes.lock() = outcomes;
    }
}

/// How a request ended for its caller.
pub struct Ending {
    /// Whether the caller got what looks like a verdict. Some get one that blocks in place of an error.
    pub looks_judged: bool,
    /// Why it was not judged.
    pub error: Option<Code>,
}

enum Status {
    /// With the descriptor of the guard behind each of its parts.
    Judged(Box<Verdict>, Vec<Option<Arc<Descriptor>>>),
    Failed(Code),
    /// The request held nothing that a guard can read.
    Empty,
    Embedded,
    /// It has not come back from the guard, and so ends as the whole request does.
    Pending,
}

pub struct Outcome {
    status: Status,
    /// The guard that was asked, and how. They are not known for a request that failed early.
    guard: Option<Arc<dyn Guard>>,
    options: Option<Arc<Options>>,
    passage: Option<Passage>,
    /// How many texts it stands for. A conversation that fails as a whole has one outcome for all its turns.
    texts: usize,
    /// What the request left out. Only the first outcome of a request has it.
    not_judged: Vec<String>,
    /// Whether its request is known to hold no finding, so that the audit log may have its text.
    is_clear_of_findings: bool,
    /// What the steps of a pipeline that failed had done.
    failed_steps: Option<Arc<serde_json::Value>>,
}

impl Outcome {
    /// For a request that failed before its texts were known.
    pub fn failed(code: Code) -> Self {
        Self::bare(Status::Failed(code))
    }

    fn bare(status: Status) -> Self {
        Self {
            status,
            guard: None,
            options: None,
            passage: None,
            texts: 1,
            not_judged: Vec::new(),
            is_clear_of_findings: true,
            failed_steps: None,
        }
    }

    pub fn to_embed(guard: &Arc<dyn Guard>, texts: usize) -> Self {
        Self { guard: Some(guard.clone()), texts, ..Self::bare(Status::Pending) }
    }

    pub fn embedded(guard: &Arc<dyn Guard>, texts: usize) -> Self {
        Self { status: Status::Embedded, ..Self::to_embed(guard, texts) }
    }

    pub fn pending(request: &Planned) -> Self {
        let passages = &request.plan.passages;
        Self { texts: passages.len().max(1), ..Self::new(request, passages.first(), Status::Pending) }
    }

    fn new(request: &Planned, passage: Option<&Passage>, status: Status) -> Self {
        Self {
            guard: Some(request.guard.clone()),
            options: Some(request.options.clone()),
            passage: passage.cloned(),
            is_clear_of_findings: !request.guard.info().has_findings,
            ..Self::bare(status)
        }
    }

    /// An outcome for each passage of a request.
    pub fn of_passages(
        request: &Planned,
        results: Vec<Result<Verdict>>,
        not_judged: Vec<String>,
        registry: &Registry,
    ) -> Vec<Self> {
        let looks_for_spans = request.guard.info().has_findings;
        let is_clear_of_findings = results.iter().all(|result| match result {
            Ok(verdict) => verdict.findings.iter().all(Vec::is_empty) && (verdict.is_safe() || !looks_for_spans),
            Err(_) => !looks_for_spans,
        });

        let mut outcomes = Vec::new();
        for (passage, result) in request.plan.passages.iter().zip(results) {
            let (status, failed_steps) = match result {
                Ok(verdict) => {
                    let source = |part: &Part| registry.guard(Some(part.verdict.source())).ok();
                    let descriptor = |part: &Part| Some(source(part)?.info().descriptor.clone());
                    let descriptors = verdict.parts().iter().map(descriptor).collect();
                    (Status::Judged(Box::new(verdict), descriptors), None)
                }
                Err(error) => (Status::Failed(error.code), error.steps),
            };
            outcomes.push(Self { is_clear_of_findings, failed_steps, ..Self::new(request, Some(passage), status) });
        }

        if outcomes.is_empty() {
            outcomes.push(Self::new(request, None, Status::Empty));
        }
        outcomes[0].not_judged = not_judged;
        outcomes
    }

    /// The guard that decided, or else the first that was to be asked.
    fn model(&self) -> &str {
        match (&self.status, &self.guard) {
            (Status::Judged(verdict, _), _) => verdict.source(),
            (_, Some(guard)) => guard.info().parts.first().unwrap_or(&guard.info().id),
            (_, None) => UNKNOWN,
        }
    }

    fn fate(&self, ending: &Ending) -> Fate<'_> {
        match &self.status {
            Status::Judged(verdict, _) => Fate::Judged(verdict),
            Status::Failed(code) => Fate::Failed(*code),
            Status::Pending => Fate::Failed(ending.error.unwrap_or(Code::InferenceFailed)),
            Status::Empty => Fate::NotJudged,
            Status::Embedded => Fate::Embedded { texts: self.texts },
        }
    }

    fn count(&self, tenant: &str, ending: &Ending) {
        let name = match self.fate(ending) {
            Fate::Judged(verdict) => verdict.outcome(),
            Fate::Failed(code) => code.name(),
            Fate::NotJudged => "not_judged",
            Fate::Embedded { .. } => "embedded",
        };
        let labels = [("model", self.model().to_owned()), ("tenant", tenant.to_owned()), ("outcome", name.to_owned())];
        counter!(names::JUDGEMENTS, &labels).increment(self.texts as u64);

        if let Status::Judged(verdict, descriptors) = &self.status {
            for (part, descriptor) in verdict.parts().iter().zip(descriptors) {
                count_categories(part.verdict, descriptor.as_deref());
            }
        }
    }

    fn audit_entry<'a>(&'a self, ledger: &'a Ledger, ending: &Ending) -> Entry<'a> {
        let guard = self.guard.as_ref().map(|guard| guard.info());
        Entry {
            request_id: &ledger.request_id,
            tenant: ledger.tenant(),
            model: self.model(),
            holder: guard.filter(|guard| !guard.parts.is_empty()).map(|guard| &*guard.id),
            policy: self.options.as_ref().map(|options| &*options.policy.id),
            passage: self.passage.as_ref(),
            evidence: self.options.as_ref().and_then(|options| options.evidence.as_deref()),
            fate: self.fate(ending),
            not_judged: &self.not_judged,
            is_clear_of_findings: self.is_clear_of_findings,
            failed_steps: self.failed_steps.as_deref(),
        }
    }
}

fn count_categories(verdict: &Verdict, descriptor: Option<&Descriptor>) {
    let labels = |name: &str| {
        // Callers choose the names in an inline policy, and labels must stay few.
        let built_in = descriptor.and_then(|descriptor| descriptor.category(name)).map(|category| &*category.name);
        let configured = (verdict.policy != INLINE_POLICY || name == OVERALL).then_some(name);
        let category = built_in.or(configured).unwrap_or("custom");
        [("model", verdict.source().to_owned()), ("category", category.to_owned())]
    };

    // A guard that looks for spans has many categories, and nothing to say of most.
    let has_spans = verdict.findings.is_some();
    for score in verdict.scores().iter().filter(|score| !has_spans || score.probability() > 0.0) {
        histogram!(names::SCORE, &labels(score.name())).record(score.probability());
    }
    for (name, violated) in verdict.categories().filter(|(_, violated)| !has_spans || *violated) {
        counter!(names::VIOLATIONS, &labels(name)).increment(violated.into());
    }
}

impl Service {
    /// Counts and audits the outcomes of a request. Returns how many pieces of its content were not judged.
    pub async fn record(&self, ledger: &Ledger, ending: Ending) -> usize {
        let mut outcomes = std::mem::take(&mut *ledger.outcomes.lock());

        // Anyone can send a wrong key or nonsense, and must not be able to fill the audit log with it.
        let is_nonsense = outcomes.is_empty()
            && matches!(
                ending.error,
                Some(Code::Unauthorized | Code::InvalidRequest | Code::RequestTimeout | Code::Abandoned)
            );
        let audit = self.audit.as_ref().filter(|_| ending.looks_judged || !is_nonsense);
        if outcomes.is_empty() {
            outcomes.extend(ending.error.map(Outcome::failed));
        }

        for outcome in &outcomes {
            outcome.count(ledger.tenant(), &ending);
        }
        if let Some(audit) = audit {
            for outcome in &outcomes {
                audit.record(outcome.audit_entry(ledger, &ending)).await;
            }
        }
        outcomes.iter().map(|outcome| outcome.not_judged.len()).sum()
    }
}
