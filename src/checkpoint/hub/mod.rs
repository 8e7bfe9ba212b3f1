//! Files from the Hugging Face Hub, in the cache that Python's `huggingface_hub` uses.
//!
//! A [`Snapshot`] is one commit of a repository, and is all that the rest of the crate sees. It looks for a file in
//! the repository's `Cache`. For a file that is not there, it asks the `Remote` for the `Metadata`: the commit, the
//! size and the `Etag`. A `Download` then reads the file's `Body` from the `Remote`, checks it against the metadata,
//! and only then gives it its name in the cache. Each step can end in a `Failure`, which says whether to try again.
//!
//! hf-hub makes the first attempt at each transfer, by HTTP or Xet. It hides redirects and partial responses, so
//! metadata, later attempts and longer chains of redirects go through our own `Http`, which also decides where the
//! token goes. hf-hub's cache code stores whatever a GET returns, so the cache is written here.

mod cache;
mod download;
mod environment;
mod etag;
mod http;
mod metadata;
mod remote;
mod retry;
mod snapshot;

pub use environment::{cache_folder, offline, stay_offline, token};
pub use snapshot::Snapshot;
