//! Safety classification with ShieldGemma, Llama Guard and other guards, on CUDA or the CPU.
//!
//! Load a [`Classifier`], give it a [`Request`], and read the [`Verdict`], which has a [`Score`] for each category. An
//! [`Error`] means that the text was not judged. Build with the feature `cuda` to use a GPU.
//!
//! ```
//! use shieldserve::{Classifier, Request};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), shieldserve::Error> {
//! let classifier = Classifier::load("demo").await?;
//! let verdict = classifier.classify(Request::prompt("What is the weather like today?")).await?;
//! assert!(verdict.is_safe());
//! # Ok(())
//! # }
//! ```
//!
//! The same crate is the `shieldserve` server and its command line. All three hand their requests to one service, which
//! has a guard judge them; a guard turns text into token ids for the engine, which batches them onto a network's
//! kernels. `docs/architecture.md` follows a request through those layers.
#![deny(missing_docs)]

mod batch;
mod checkpoint;
mod cli;
mod config;
mod engine;
mod error;
mod guard;
mod input;
mod library;
mod math;
mod monitor;
mod network;
mod ops;
mod options;
mod policy;
mod scan;
mod server;
mod service;
mod text;
mod verdict;

/// Workloads for `benches/`. They are not part of the library's interface.
#[doc(hidden)]
#[path = "workloads.rs"]
pub mod __workloads;

/// The `shieldserve` binary's entry point. It is not part of the library's interface.
#[doc(hidden)]
pub use cli::main as __main;
pub use error::Error;
pub use library::{Classifier, Request};
pub use verdict::{Score, Verdict};
