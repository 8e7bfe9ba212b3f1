//! The networks of the reasoning guards against Transformers, each as a guard of one's own with ShieldGemma's prompts.

mod gemma3;
mod gpt_oss;

use std::path::Path;

use serde_json::Value;

use crate::harness::*;

/// The names of a small checkpoint, and of the file with its scores.
struct Checkpoint {
    name: &'static str,
    expected: &'static str,
}

impl Checkpoint {
    /// Each case, with the reply that it gets from the checkpoint in `folder`, in a batch of all.
    fn replies(&self, folder: &Path, arguments: &[&str]) -> impl Iterator<Item = (Value, Value)> {
        let config = format!("[[models]]\nid = 'mine'\npath = '{}'\ndescriptor = 'shieldgemma'", folder.display());
        let cases = expected(self.expected);
        let requests = cases.iter().map(|case| case["request"].clone()).collect();

        let replies = batch(&Server::configured(&config, arguments), requests);
        cases.into_iter().zip(replies)
    }

    fn largest_error(&self, folder: &Path, arguments: &[&str]) -> f64 {
        let replies = self.replies(folder, arguments);
        let errors = replies.flat_map(|(case, reply)| distances(&scores(&reply), &numbers(&case["f32"])));
        largest(&errors.collect::<Vec<_>>())
    }

    /// It runs in large passes, and then in chunks under eviction.
    fn assert_is_exact(&self) {
        for arguments in [&[][..], &["--kv-cache-mb", "8", "--max-batch-tokens", "53"]] {
            let error = self.largest_error(fixture(self.name).as_ref(), arguments);
            assert!(error <= 0.001, "{} is off by {error} with {arguments:?}", self.name);
        }
    }

    fn assert_is_as_close_as_bf16(&self, arguments: &[&str]) {
        let mut errors = Errors::default();
        for (case, reply) in self.replies(fixture(self.name).as_ref(), arguments) {
            errors.add(&scores(&reply), &numbers(&case["bf16"]), &numbers(&case["f32"]));
        }
        errors.assert_within(Bounds::bf16(self.name), &format!("{} with {arguments:?}", self.name));
    }
}
