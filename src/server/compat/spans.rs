//! What the routes share whose clients redact a text themselves, by the spans that they are given.

use crate::error::{Code, Error, Result};
use crate::guard::Target;
use crate::guard::detectors::pii::too_many_findings;
use crate::input::{Attachment, Input, Scope};
use crate::service::{Caller, Submission};
use crate::verdict::{Action, Finding};

/// What a client asks to have found in one text.
pub struct Search {
    pub text: std::sync::Arc<str>,
    pub attachments: Vec<Attachment>,
    pub categories: Option<Vec<String>>,
    pub threshold: Option<f64>,
}

/// The findings, in order of position. It fails wherever removing them would not make the text fit to pass.
pub async fn find(caller: &Caller, mut target: Target<'_>, search: Search) -> Result<Vec<Finding>> {
    let id = &target.guard.info().id;
    if !target.guard.info().has_findings {
        return Err(Error::invalid(format!("{id} does not say where it finds something; use a detector such as pii")));
    }

    // The reply can only be about the one text.
    target.scope = Scope::Last;
    let input = Input { attachments: search.attachments, ..Input::rewritable_text(search.text) };
    let mut submission = Submission::for_scores(&target, input);
    submission.options.categories = search.categories;
    submission.options.threshold = search.threshold;

    // A client may block one entity, and only mask the one around it.
    submission.options.wants.inner_findings = true;

    let verdict = caller.judge(submission).await?;
    if verdict.has_more_findings {
        return Err(too_many_findings());
    }
    if let Some(decision) = verdict.decision.as_ref().filter(|decision| decision.action == Action::Block) {
        return Err(Code::Forbidden.error(decision.message.clone().unwrap_or_default()));
    }

    let decisive = verdict.parts().into_iter().filter(|part| part.is_decisive);
    let mut findings: Vec<Finding> = decisive.filter_map(|part| part.verdict.findings.clone()).flatten().collect();
    findings.sort_by_key(|finding| finding.span.characters.start);
    Ok(findings)
}
