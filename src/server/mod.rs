//! The HTTP server. Its routes only translate: from a client's JSON to submissions, and from verdicts back.
//!
//! [`serve`] runs it from start to exit. A connection comes in through `connections`, and `observe` gives each request
//! its id and records how it ended. `routes` lists the handlers: the native ones in `classify` and `info`, with their
//! JSON in [`wire`], and those of other servers' protocols in `compat`. All of them share one [`App`].

mod body;
mod caller;
mod classify;
mod compat;
mod connections;
mod cors;
mod docs;
mod idle;
pub mod info;
mod lifecycle;
mod observe;
mod reload;
mod routes;
#[cfg(test)]
mod tests;
pub mod wire;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use lifecycle::serve;

use crate::monitor::Metrics;
use crate::monitor::traces::Traces;
use crate::service::Service;

pub struct App {
    service: Service,
    /// Set once the server is shutting down, and should be sent no more.
    draining: AtomicBool,
    client_timeout: Duration,
    metrics: Metrics,
    traces: Option<Traces>,
}

impl App {
    fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    fn start_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }
}
