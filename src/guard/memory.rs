//! Recent verdicts on the turns of conversations, which come again with every later turn.

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};

use super::Options;
use crate::input::Fingerprint;
use crate::verdict::Verdict;

const CAPACITY_BYTES: u64 = 32 << 20;
/// About how many verdicts of four categories that holds.
const CAPACITY_VERDICTS: usize = 40_000;

#[derive(Clone)]
struct Bytes;

impl Weighter<Fingerprint, Verdict> for Bytes {
    fn weight(&self, key: &Fingerprint, verdict: &Verdict) -> u64 {
        (key.len() + verdict.size_in_bytes()) as u64
    }
}

/// It holds hashes and verdicts, and no text. The server starts a new one whenever its settings are reloaded.
pub struct Memory(Cache<Fingerprint, Verdict, Bytes>);

impl Default for Memory {
    fn default() -> Self {
        Self(Cache::with_weighter(CAPACITY_VERDICTS, CAPACITY_BYTES, Bytes))
    }
}

/// A hash of the tenant and of everything but the content that can change a verdict.
pub struct KeyPrefix(Sha256);

impl KeyPrefix {
    pub fn new(tenant: &str, guard: &str, options: &Options) -> Self {
        let described = serde_json::to_vec(&(tenant, guard, options)).expect("options are plain data");
        Self(Sha256::new_with_prefix(described))
    }

    pub fn key(&self, content: &Fingerprint) -> Fingerprint {
        self.0.clone().chain_update(content).finalize().into()
    }
}

impl Memory {
    pub fn recall(&self, key: &Fingerprint) -> Option<Verdict> {
        self.0.get(key)
    }

    /// A verdict that stood in for one which a fault prevented is not kept, so that the next turn gets the real one.
    pub fn keep(&self, key: Fingerprint, verdict: &Verdict) {
        if !verdict.is_fallback {
            self.0.insert(key, verdict.clone().remembered());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: usize) -> Fingerprint {
        Sha256::digest(number.to_le_bytes()).into()
    }

    #[test]
    fn it_stays_within_its_capacity() {
        let memory = Memory::default();
        let verdict = Verdict::new("model".into(), "p".repeat(10_000));
        for number in 0..10_000 {
            memory.keep(key(number), &verdict);
        }

        let kept = (0..10_000).filter(|&number| memory.recall(&key(number)).is_some()).count();
        assert!((1000..=CAPACITY_BYTES as usize / 10_000).contains(&kept), "{kept}");
    }

    #[test]
    fn a_fallback_is_not_kept() {
        let memory = Memory::default();
        memory.keep(key(0), &Verdict { is_fallback: true, ..Verdict::new("model".into(), String::new()) });
        assert!(memory.recall(&key(0)).is_none());
    }
}
