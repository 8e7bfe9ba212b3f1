//! For clients that allow the content on any HTTP error, and when they tire of waiting.

use std::time::Duration;

use axum::http::{HeaderMap, header};

use crate::config::FailOpen;
use crate::error::{Error, Result};
use crate::server::App;
use crate::server::caller::API_KEY;
use crate::service::Caller;

/// They give up after 30 s.
const DEADLINE: Duration = Duration::from_secs(25);

/// Whether an error is to be answered with a verdict that blocks. A wrong key is an error at once: these clients cannot
/// send one, so whoever does is another client, and can read a 401.
pub fn blocks(app: &App, caller: &Result<Caller>, headers: &HeaderMap) -> Result<bool> {
    let blocks = app.service.settings().fail_open_clients == FailOpen::Block;
    let has_key = headers.contains_key(header::AUTHORIZATION) || headers.contains_key(API_KEY);

    match caller {
        Err(error) if has_key || !blocks => Err(error.clone()),
        _ => Ok(blocks),
    }
}

/// Ends `judging` while the client still listens, unless the operator wants ordinary errors.
pub async fn in_time<T>(caller: &Caller, judging: impl Future<Output = Result<T>>) -> Result<T> {
    within(DEADLINE, caller, judging).await
}

/// The same for a client that waits for another time.
pub async fn within<T>(deadline: Duration, caller: &Caller, judging: impl Future<Output = Result<T>>) -> Result<T> {
    if caller.settings().fail_open_clients == FailOpen::Status {
        return judging.await;
    }

    tokio::time::timeout_at(caller.ledger.started + deadline, judging).await.unwrap_or_else(|_| {
        let message = format!("the text was not judged within {deadline:?}, which is as long as this caller waits");
        Err(Error::unavailable(message))
    })
}
