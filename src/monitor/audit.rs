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

use super::names;
use crate::error::Error;
use crate::request::{Content, Request};
use crate::verdict::Verdict;

enum Message {
    Line(Value),
    /// Opens the path again, for log rotation, and reports when all earlier lines are written.
    Reopen(oneshot::Sender<()>),
}

pub struct Audit {
    writer: mpsc::Sender<Message>,
    with_text: bool,
}

fn open(path: &Path) -> Result<File> {
    let file = File::options().create(true).append(true).mode(0o600).open(path);
    file.with_context(|| format!("cannot open the audit log {}", path.display()))
}

impl Audit {
    pub fn start(path: PathBuf, with_text: bool) -> Result<Self> {
        let (mut file, failures) = (open(&path)?, metrics::counter!(names::AUDIT_FAILURES));
        let (writer, mut messages) = mpsc::channel(1024);
        std::thread::Builder::new().name("audit".to_owned()).spawn(move || {
            while let Some(message) = messages.blocking_recv() {
                let result = match message {
                    Message::Line(line) => file.write_all(format!("{line}\n").as_bytes()).map_err(|error| {
                        failures.increment(1);
                        error.into()
                    }),
                    Message::Reopen(_done) => open(&path).map(|reopened| file = reopened),
                };
                if let Err(error) = result {
                    tracing::error!("cannot write the audit log: {error:#}");
                }
            }
        })?;
        Ok(Self { writer, with_text })
    }

    /// Waits if the disk has fallen far behind, rather than lose the line.
    pub async fn record(
        &self,
        request_id: &str,
        tenant: &str,
        model: &str,
        request: &Request,
        result: Result<&Verdict, &Error>,
    ) {
        let mut line = json!({
            "time": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            "request_id": request_id,
            "tenant": tenant,
            "model": model,
            "policy": result.map_or(request.policy.as_ref().map(|(id, _)| id), |verdict| Some(&verdict.policy)),
            "verdict": result.map_or("error", Verdict::outcome),
        });
        if let Some(cascade) = &request.cascade {
            line["cascade"] = cascade.id.clone().into();
        }
        match result {
            Ok(verdict) if verdict.scores().is_empty() => {
                line["labels"] = verdict.labels.iter().cloned().collect();
            }
            Ok(verdict) => {
                let scores = verdict.scores().iter().map(|score| (score.name().to_owned(), score.probability().into()));
                line["scores"] = scores.collect::<Map<_, _>>().into();
                line["is_safe"] = verdict.is_safe().into();
                if !verdict.listed.is_empty() {
                    line["violations"] = verdict.violations().collect();
                }
            }
            Err(error) => line["error"] = error.code().into(),
        }
        let mut add = |field: &str, text: &str| {
            line[format!("{field}_sha256")] = hex::encode(Sha256::digest(text)).into();
            if self.with_text {
                line[field] = text.into();
            }
        };
        match &*request.content {
            Content::Turn { user, response } => {
                add("text", user);
                response.iter().for_each(|response| add("response", response));
            }
            Content::RawText(text) | Content::RawMessage(text) => add("text", text),
            Content::RawIds(ids) => add("text", &json!(ids).to_string()),
        }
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
