//! The audit log: a JSON line for each text, judged or not.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::{mpsc, oneshot};

use crate::error::Code;
use crate::input::{Content, Passage};
use crate::monitor::names;
use crate::verdict::{StepResult, Verdict};

const MAX_WAITING_LINES: usize = 1024;

enum Message {
    Line(Value),
    /// Opens the path again, for log rotation, and reports when all earlier lines are written.
    Reopen(oneshot::Sender<()>),
}

pub enum Fate<'a> {
    Judged(&'a Verdict),
    Failed(Code),
    /// The request held nothing to judge.
    NotJudged,
    /// All texts of such a request share one line.
    Embedded {
        texts: usize,
    },
}

/// What became of one text.
pub struct Entry<'a> {
    pub request_id: &'a str,
    pub tenant: &'a str,
    pub model: &'a str,
    /// The guard that was asked, if it holds others.
    pub holder: Option<&'a str>,
    /// These two are missing for a request that failed before they were known.
    pub policy: Option<&'a str>,
    pub passage: Option<&'a Passage>,
    pub evidence: Option<&'a str>,
    pub fate: Fate<'a>,
    pub not_judged: &'a [String],
    /// If not, the line has no text, whatever the options say.
    pub is_clear_of_findings: bool,
    pub failed_steps: Option<&'a Value>,
}

pub struct Audit {
    writer: mpsc::Sender<Message>,
    with_text: bool,
}

fn open(path: &Path) -> Result<File> {
    let file = File::options().create(true).append(true).mode(0o600).open(path);
    file.with_context(|| format!("cannot open the audit log {}", path.display()))
}

fn write_lines(mut file: File, path: &Path, mut messages: mpsc::Receiver<Message>, failures: &metrics::Counter) {
    while let Some(message) = messages.blocking_recv() {
        match message {
            Message::Line(line) => {
                if let Err(error) = file.write_all(format!("{line}\n").as_bytes()) {
                    failures.increment(1);
                    tracing::error!("cannot write the audit log: {error}");
                }
            }
            // Dropping the sender tells whoever waits.
            Message::Reopen(_done) => match open(path) {
                Ok(reopened) => file = reopened,
                Err(error) => tracing::error!("cannot write the audit log: {error:#}"),
            },
        }
    }
}

impl Audit {
    pub fn start(path: PathBuf, with_text: bool) -> Result<Self> {
        let file = open(&path)?;
        let failures = metrics::counter!(names::AUDIT_FAILURES);
        let (writer, messages) = mpsc::channel(MAX_WAITING_LINES);

        let thread = std::thread::Builder::new().name("audit".to_owned());
        thread.spawn(move || write_lines(file, &path, messages, &failures))?;
        Ok(Self { writer, with_text })
    }

    /// Waits if the disk has fallen far behind, rather than lose the line.
    pub async fn record(&self, entry: Entry<'_>) {
        let line = entry.to_json(self.with_text && entry.is_clear_of_findings);

        // The thread ends only when this sender is dropped.
        let _ = self.writer.send(Message::Line(line)).await;
    }

    /// Writes out what is waiting, and opens the path again.
    pub async fn reopen(&self) {
        let (done, wait) = oneshot::channel();
        let _ = self.writer.send(Message::Reopen(done)).await;
        let _ = wait.await;
    }
}

impl Entry<'_> {
    fn to_json(&self, with_text: bool) -> Value {
        let mut line = json!({
            "time": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            "request_id": self.request_id,
            "tenant": self.tenant,
            "model": self.model,
            "policy": self.policy,
        });
        if let Some(holder) = self.holder {
            line["cascade"] = holder.into();
        }
        if !self.not_judged.is_empty() {
            line["not_judged"] = self.not_judged.into();
        }

        if let Some(steps) = self.failed_steps {
            line["steps"] = steps.clone();
        }

        match self.fate {
            Fate::Judged(verdict) => add_verdict(&mut line, verdict, with_text),
            Fate::Failed(code) => {
                line["verdict"] = "error".into();
                line["error"] = code.name().into();
            }
            Fate::NotJudged => line["verdict"] = "not_judged".into(),
            Fate::Embedded { texts } => {
                line["verdict"] = "embedded".into();
                line["texts"] = texts.into();
            }
        }

        if let Some(evidence) = self.evidence {
            add_text(&mut line, "context", evidence, with_text);
        }

        if let Some(passage) = self.passage {
            add_content(&mut line, &passage.content, with_text);

            let is_one_of_several = passage.fingerprint.is_some();
            if let Some(place) = passage.place().filter(|_| is_one_of_several) {
                line["field"] = (*place.path).into();
            }
        }
        line
    }
}

fn add_verdict(line: &mut Value, verdict: &Verdict, with_text: bool) {
    line["policy"] = verdict.policy.clone().into();
    line["verdict"] = verdict.outcome().into();
    if verdict.is_screened {
        line["screened"] = true.into();
    }
    if verdict.is_remembered {
        line["remembered"] = true.into();
    }
    if let Some(error) = &verdict.second_error {
        line["second_error"] = error.code().into();
    }
    if let Some(tokens) = verdict.reasoning_tokens() {
        line["reasoning_tokens"] = tokens.into();
    }
    if let Some(reasoning) = verdict.reasoning().filter(|_| with_text) {
        line["reasoning"] = reasoning.into();
    }
    if let Some(decision) = &verdict.decision {
        line["action"] = json!(decision.action);
        line["steps"] = StepResult::to_log(&decision.steps);
    }
    if let Some(findings) = &verdict.findings {
        line["findings"] = findings.len().into();
    }

    if verdict.scores().is_empty() {
        line["labels"] = verdict.labels.iter().map(|label| (&*label.name, label.probability)).collect();
        return;
    }
    let scores = verdict.scores().iter().map(|score| (score.name().to_owned(), score.probability().into()));
    line["scores"] = scores.collect::<Map<_, _>>().into();
    line["is_safe"] = verdict.is_safe().into();
    if !verdict.listed.is_empty() {
        line["violations"] = verdict.violations().collect();
    }
}

fn add_text(line: &mut Value, field: &str, text: &str, with_text: bool) {
    line[format!("{field}_sha256")] = hex::encode(Sha256::digest(text)).into();
    if with_text {
        line[field] = text.into();
    }
}

fn add_content(line: &mut Value, content: &Content, with_text: bool) {
    let mut add = |field: &str, text: &str| add_text(line, field, text, with_text);

    match content {
        Content::Turn { user, response, .. } => {
            add("text", user);
            if let Some(response) = response {
                add("response", response);
            }
        }
        Content::RawText(text) | Content::RawMessage(text) => add("text", text),
        Content::RawIds(ids) => add("text", &json!(ids).to_string()),
        Content::Whole(input) => add_content(line, &input.as_one_content(), with_text),
    }
}
